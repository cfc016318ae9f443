"""Both sides, and further regions beside the background."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skpd_cli.inference.p_values import Elimination, Mirror, Observed, PValues
from skpd_cli.model.extent.maps import find_extents
from skpd_cli.model.frame import Frame
from skpd_cli.simulate.brains import add_noise
from skpd_cli.simulate.studies import disc
from tests.helpers import REPORT, procedure_for, read_tsv, skpd, skpd_json, smooth_images, voxels, world, write_csv

SHAPE = (16, 12, 12)
OFF_CENTRE = np.array([[-4.0, 0, 0, 34], [0, 4, 0, -22], [0, 0, 4, -22], [0, 0, 0, 1]])  # x = 0 is not the middle


def ball(x):
    return np.linalg.norm(world(SHAPE, OFF_CENTRE) - [x, 2, 2], axis=-1) < 8


def study(weights, *options, likeness=0.0):
    """With `likeness`, the two sides of each image are correlated, as those of a brain are."""
    images = smooth_images(150, SHAPE, 0.8)
    images[:, 2:] = np.sqrt(1 - likeness) * images[:, 2:] + np.sqrt(likeness / 2) * (images[:, 2:] + images[:, :1:-1])
    y = add_noise(np.tensordot(images, weights, 3), 0.65, np.random.default_rng(0))
    nib.save(nib.Nifti1Image(np.moveaxis(images, 0, -1), OFF_CENTRE), "all.nii")
    write_csv("y.csv", [{"y": value} for value in y])
    inputs = ["--images", "all.nii", "--outcome", "y.csv", "--shape", "native", "--jobs", 1]
    fit = skpd_json("fit", *inputs, "--block", 4, "--shifts", 1, "--dictionary", "flat", "--cv", 0, *options)
    return fit, skpd_json("permute", "--n", 39, "--jobs", 1)


def test_a_weaker_other_side_that_the_blocks_miss_becomes_a_specific_region():
    weights = ball(-18) + 0.16 * ball(18)
    fit, test = study(weights, "--lambda", 0.8, likeness=0.3)
    assert [region["stability"] for region in fit["regions"]] == [1, 0]
    first, second = read_tsv("skpd_out/regions.tsv")
    assert float(first["x"]) < -10 < 10 < float(second["x"])
    assert (first["other_side"], second["status"], fit["regions"][1]["mirror_of"]) == ("adds", "specific", 1)
    assert test["regions"][1]["p_specific"] >= test["regions"][0]["p_specific"]
    assert float(second["effect"]) > 0
    assert "The other side is involved as well (region 2)." in skpd("export", "--space", "input").stdout
    found = voxels("skpd_out/export/region-02_mask.nii.gz") > 0
    assert 2 * (found & ball(18)).sum() / (found.sum() + ball(18).sum()) > 0.5
    assert "involved as well" in REPORT.read_text()


@pytest.mark.parametrize(
    ("x", "options", "expected"), [(-18, [], "smaller"), (0, [], "n/a"), (-18, ["--space", "my-template"], "n/a")]
)
def test_one_side_the_midline_and_a_space_without_sides(x, options, expected):
    _, test = study(1.0 * ball(x), *options, likeness=0.1)
    row, *others = read_tsv("skpd_out/regions.tsv")
    assert all(other["status"] == "candidate" for other in others)
    assert (row["status"], row["other_side"], test["regions"][0]["other_side"]) == ("specific", expected, expected)


def test_a_side_that_was_not_analysed_is_undecided():
    nib.save(nib.Nifti1Image(np.uint8(world(SHAPE, OFF_CENTRE)[..., 0] < 0), OFF_CENTRE), "left.nii")
    assert study(1.0 * ball(-18), "--mask", "left.nii")[1]["regions"][0]["other_side"] == "undecided"


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.permutations(range(3)), st.sampled_from([-2.0, 3.0]), st.floats(-3, 3))
def test_a_mirror_image_lies_at_minus_x_however_the_voxels_are_stored(order, step, shift):
    affine = np.eye(4)
    affine[:3, :3] = step * np.eye(3)[:, order]
    affine[:3, 3] = -10 * step + shift
    points = world((21, 21, 21), affine)
    inside = np.linalg.norm(points - [8, 3, -2], axis=-1) < 5
    mirrored = Frame.of(affine).mirrored(inside)
    centre = np.tensordot(mirrored, points, 3) / mirrored.sum()
    np.testing.assert_allclose(centre, points[inside].mean(axis=0) * [-1, 1, 1], atol=1e-3)


def test_a_mirror_image_passes_only_after_its_region_and_shares_the_level_with_the_others():
    draws = np.arange(99) / 99
    eliminations = [Elimination(2, 0.0), Elimination(1, 9.0), Elimination(0, 9.0)]
    mirrors = [Mirror(0, 2, 0.965, 0.0), Mirror(1, None, 0.0, 0.0)]
    observed = Observed(9.0, [9.0, 9.0, 0.0], eliminations, mirrors=mirrors)
    found = PValues.of(observed, draws, [draws] * 3, [draws, draws[::-1]])
    assert found.p_fwe[2] == 0.04  # three draws reach its z
    assert found.p_specific == {0: 0.01, 1: 0.01, 2: 0.07}  # and three more of the other mirror image's
    assert PValues.of(observed, draws, [draws + 9] * 3, [draws, 0 * draws]).p_specific[2] == 1
    assert PValues.of(observed, draws, [draws + 9] * 3, [draws, 0 * draws]).p_mirror[0] == 1


def test_windows_find_the_region_that_one_block_stood_in_for():
    images = smooth_images(150, (24, 24), 1)
    first, second = disc((24, 24), (6, 6), 3) > 0, disc((24, 24), (17, 17), 3) > 0
    y = add_noise(np.tensordot(images, first + 0.6 * second), 0.7, np.random.default_rng(0))
    procedure = procedure_for(images, shifts=1, lam=0.8)
    result = procedure.run(y)
    assert not result.maps.labels[second].any()
    extents = find_extents(procedure, y, result)
    assert (extents.labels[6, 6], extents.labels[17, 17], extents.labels.max()) == (1, 2, 2)
    assert extents.regions[1].statistic <= extents.regions[0].statistic == result.statistic
