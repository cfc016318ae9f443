"""Both sides, and further regions beside the background."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from skpd_cli.domain.volume import Volume
from skpd_cli.simulate.brains import add_noise
from skpd_cli.simulate.studies import disc
from tests.folders import skip_rendering
from tests.helpers import (
    REPORT,
    analysis_of,
    procedure_for,
    read_tsv,
    skpd,
    skpd_json,
    smooth_images,
    voxels,
    world,
    write_csv,
)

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


def test_a_weaker_other_side_that_the_blocks_miss_is_tested_as_one_with_its_region():
    weights = ball(-18) + 0.4 * ball(18)
    fit, _ = study(weights, "--lambda", 0.9, likeness=0.3)
    assert [region["stability"] for region in fit["regions"]] == [1, None]
    first, second = read_tsv("skpd_out/regions.tsv")
    assert float(first["x"]) < -10 < 10 < float(second["x"])
    assert (first["tested_with"], second["tested_with"]) == ("2", "1")
    for column, expected in {
        "other_side": "adds",
        "status": "specific",
        "p_specific": "0.025",
        "p_fwe": "0.025",
    }.items():
        assert first[column] == second[column] == expected
    assert second["stability"] == second["replication"] == "n/a"
    assert 0 < float(second["effect_low"]) < float(second["effect"]) < float(first["effect"])
    assert "Region 2: Mostly in" in skpd("export", "--space", "input", shortcut=skip_rendering).stdout
    found = voxels("skpd_out/export/region-02_mask.nii.gz") > 0
    assert 2 * (found & ball(18)).sum() / (found.sum() + ball(18).sum()) > 0.5
    assert "This and region 2 are the two sides of one region" in REPORT.read_text()
    assert "The null distribution of p_specific" in REPORT.read_text()
    assert skpd_json("permute", "--method", "region", "--n", 1)["regions"][1]["redetection_rate"] is None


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
    domain = Volume(procedure_for(smooth_images(3, (21, 21, 21), 1)).cells, (4, 4, 4), affine)
    centre = points.reshape(-1, 3)[domain.mirrored(np.flatnonzero(inside))].mean(axis=0)
    np.testing.assert_allclose(centre, points[inside].mean(axis=0) * [-1, 1, 1], atol=abs(step) / 2 + 1e-6)


def test_the_posterior_adds_a_region_that_skpd_missed():
    images = smooth_images(150, (24, 24), 1)
    first, second = disc((24, 24), (6, 6), 3) > 0, disc((24, 24), (17, 17), 3) > 0
    y = add_noise(np.tensordot(images, first + 0.6 * second), 0.7, np.random.default_rng(0))
    analysis = analysis_of(images, y, shifts=1, lam=0.8)
    assert not analysis.search.result.maps.labels[second].any()
    labels = analysis.findings.maps.labels
    assert (labels[6, 6], labels[17, 17], labels.max()) == (1, 2, 2)
    assert [region.is_candidate for region in analysis.findings.regions] == [True, False]
    tested = analysis.test(19)
    assert tested.p_fwe == tested.p_specific == [0.05, 0.05]
