"""A group whose images are noisier."""

import numpy as np
import pytest

from skpd_cli.inference.association import t_maps, t_maps_of_cells
from skpd_cli.inference.sandwich import Sandwich
from skpd_cli.inference.strips import Strips
from skpd_cli.inference.voxelwise import largest_t, null_outcomes
from skpd_cli.outcomes.families.gaussian import Gaussian
from tests.folders import skip_drawing
from tests.helpers import procedure_for, read_json, read_tsv, skpd, smooth_images, write_stack

PATIENTS = 1.0 * (np.arange(80) % 5 == 0)


def cohort(seed, ratio=2, shape=(16, 16)):
    images = smooth_images(80, shape, 1, seed)
    return (images.T * (1 + (ratio - 1) * PATIENTS)).T.astype("f4")


def voxelwise(images, y, covariates=None, **options):
    procedure = procedure_for(images, covariates, cell=1, **options)
    working = procedure.working(y)
    sample = working.image_sample(lambda: procedure.cells.values)
    return working, sample, Strips(images, images.mean(axis=0), procedure.cells.support, sample.design), procedure.cells


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_no_more_voxels_pass_than_chance_allows(family):
    rejected = []
    for seed in range(60):
        working, sample, strips, _ = voxelwise(cohort(seed), PATIENTS, family=family)
        drawn = null_outcomes(Gaussian(working.y, sample), seed, range(19))
        observed, *null = largest_t(strips, np.vstack([working.y, drawn]), sample, 1, Sandwich.of(working.y, sample))
        rejected.append(observed > max(null))
    assert sum(rejected) <= 6


def test_even_images_and_lesions_are_permuted_as_ever():
    even = [voxelwise(cohort(seed, 1), PATIENTS, family="binomial")[0].design.flips for seed in range(30)]
    assert sum(even) <= 1
    lesions = (cohort(0).T + PATIENTS > 1.5).T.astype("f4")
    assert not voxelwise(lesions, PATIENTS, family="binomial")[0].design.flips


def test_the_t_is_weighted_least_squares_with_the_larger_standard_error():
    images = cohort(0)
    age = np.random.default_rng(0).normal(size=(80, 1))
    images += np.float32(age[:, :, None])
    working, sample, strips, cells = voxelwise(images, PATIENTS, age, family="binomial")
    assert sample.weights[PATIENTS == 0].mean() / sample.weights[PATIENTS == 1].mean() == pytest.approx(4, rel=0.2)
    columns = np.c_[np.ones(80), working.design.covariates] * sample.root[:, None]
    x, y = (
        values - columns @ np.linalg.lstsq(columns, values, rcond=None)[0]
        for values in (images.reshape(80, -1) * sample.root[:, None], PATIENTS * sample.root)
    )
    r = y @ x / np.sqrt(np.maximum((y @ y) * (x**2).sum(axis=0), 80 * y**2 @ x**2))
    expected = r * np.sqrt((79 - columns.shape[1]) / (1 - r**2))
    np.testing.assert_allclose(t_maps(strips, working.y, sample)[0].ravel(), expected, atol=1e-3)
    np.testing.assert_allclose(t_maps_of_cells(cells, working.y, sample)[0].ravel(), expected, atol=1e-3)
    largest = largest_t(strips, working.y[None], sample, 1, Sandwich.of(working.y, sample))
    assert largest[0] == pytest.approx(np.abs(expected).max(), abs=1e-3)


def test_a_true_difference_is_still_found_and_the_verdict_tells_of_the_spread():
    images = cohort(1, shape=(12, 12, 12))
    images[PATIENTS == 1, 4:8, 4:8, 4:8] += 4
    skpd("fit", *write_stack(images, PATIENTS), "--family", "binomial", "--block", 4, "--shifts", 1, "--cv", 0)
    assert read_json("skpd_out/fit.json")["working_model"]["uneven_images"]
    assert "differ in spread" in " ".join(skpd("permute", "--n", 39, "--jobs", 1).stdout.split())
    first = read_tsv("skpd_out/regions.tsv")[0]
    assert (first["status"], first["sign"]) == ("specific", "1")
    assert all(4 <= float(first[axis]) < 8 for axis in "xyz")
    skpd("export", "--jobs", 1, shortcut=skip_drawing)
    assert read_json("skpd_out/export/export.json")["association"]["n_voxels"] > 10
