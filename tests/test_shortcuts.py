"""What makes large cohorts and many permutations quick changes no result."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import affine_transform

from skpd_cli import SKPDRegressor
from skpd_cli.cohort.images.recipe import cut
from skpd_cli.cohort.images.space import Space, nonzero_box, resample_nearest
from skpd_cli.cohort.images.weights import apply_weights, area_weights
from skpd_cli.kronecker.fitted import Model
from skpd_cli.kronecker.settings import Options
from skpd_cli.kronecker.solvers import paper
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.permute import batches, permute
from skpd_cli.pipeline.preprocess import Inputs
from skpd_cli.regions import background
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.parts import Parts
from skpd_cli.simulate.brains import add_noise
from tests.helpers import planted, procedure_for, smooth_images, write_stack


def test_skipped_grids_and_gram_matrices_leave_the_statistic_as_it_is():
    images, rng = smooth_images(90, (12, 12, 12), 1), np.random.default_rng(0)
    covariates, signal = rng.standard_normal((90, 2)), images[:, 3:7, 3:7, 3:7].sum(axis=(1, 2, 3))
    plain = procedure_for(images, covariates)
    quick = procedure_for(images, covariates)
    quick.prepare_for_permutations()
    found = 0
    for r2 in np.linspace(0, 0.4, 10):
        y = add_noise(signal, r2, rng) + covariates[:, 0]
        expected = plain.run(y)
        assert quick.run(y, paths=False).statistic == pytest.approx(expected.statistic, rel=1e-5)
        found += expected.maps is not None
    assert quick.grids[0].flat.gram is not None
    assert 2 < found < 8


@pytest.mark.parametrize("near", [0, paper._NEAR])
def test_the_paper_preset_finds_a_block_that_only_matters_once_another_is_selected(near, monkeypatch):
    rng, truth = np.random.default_rng(0), np.zeros((48, 48))
    truth[4:8, 4:8], truth[36:40, 20:24] = 1, -1
    images = rng.standard_normal((500, 48, 48))
    images[:, 4:8, 4:8] += images[:, 36:40, 20:24]  # so that the second block, alone, says nothing of the outcome
    y = np.tensordot(images, truth) + rng.standard_normal(500)
    model = SKPDRegressor(preset="paper", block=4, lam=[3, 1, 0.3])
    monkeypatch.setattr(paper, "_NEAR", 144)
    whole = model.fit(images, y).coef_
    monkeypatch.setattr(paper, "_NEAR", near)
    np.testing.assert_allclose(model.fit(images, y).coef_, whole, atol=5e-3)
    np.testing.assert_array_equal(np.sign(model.coef_), truth)


@pytest.mark.parametrize("signs", [False, True], ids=["even", "texture"])
def test_reading_only_the_blocks_near_selection_finds_the_same_coefficients(signs, monkeypatch):
    rng, truth = np.random.default_rng(0), np.zeros((48, 48))
    truth[10:19, 21:28] = rng.choice([-1, 1], (9, 7)) if signs else 1
    images, y = planted(truth, 600, sigma=3)
    procedure = procedure_for(images, shifts=2)
    whole = Model.from_result(procedure, procedure.run(y)).coef
    monkeypatch.setattr("skpd_cli.domain.cells.LARGE_COHORT", 100)
    near = Model.from_result(procedure, procedure.run(y)).coef
    assert np.corrcoef(near.ravel(), whole.ravel())[0, 1] > 0.97


def test_a_large_cohorts_ways_with_threads(monkeypatch):
    monkeypatch.setattr("skpd_cli.domain.cells.LARGE_COHORT", 100)
    monkeypatch.setattr(background, "_SUBJECTS_AT_ONCE", 64)
    images = smooth_images(200, (24, 24), 1)
    write_stack(images, add_noise(images[:, 5:11, 12:18].sum(axis=(1, 2)), 0.5, np.random.default_rng(0)))
    result = fit(Options(block=4, shifts=2), inputs=Inputs(images=["stack.npy"], outcome="y.csv"), cv=3, jobs=2)
    assert result["regions"][0]["peak_voxel"] == pytest.approx([7.5, 14.5], abs=1.5)
    assert result["cv_r2_both"] > result["cv_r2_background"] > 0.2

    def draws(jobs):
        for part in Path("skpd_out/permutations").glob("*"):
            part.unlink()
        assert permute(n=20, jobs=jobs)["verdict"] == "located"
        run = RunFolder()
        done = Parts(run).finished(Parts(run).plans()[0].series)
        return np.array([[done[index].value, *done[index].specific] for index in range(20)])

    monkeypatch.setattr(batches, "_SUBJECTS_A_THREAD", 100)
    assert np.array_equal(draws(1), draws(2))


@given(st.integers(1, 256), st.integers(10, 200_000))
def test_workers_never_take_more_cpus_than_they_were_given(jobs, n):
    processes, threads = batches.share_out(jobs, n)
    assert jobs / 2 < processes * threads <= jobs
    if n < 10_000:
        assert threads == 1


@given(st.lists(st.integers(1, 20), min_size=1, max_size=4), st.randoms(use_true_random=False))
def test_resampling_is_the_same_product_however_the_array_lies_in_memory(shape, random):
    values = np.random.default_rng(0).random(shape, np.float32).transpose(random.sample(range(len(shape)), len(shape)))
    values = values[tuple(slice(None, None, random.choice([1, -1, 2])) for _ in shape)]
    weights = [area_weights(random.randint(1, 20), random.uniform(0.4, 3), -1, size) for size in values.shape]
    expected = values.astype(float)
    for matrix in weights:
        expected = np.tensordot(expected, matrix, (0, 1))
    for order in "CF":
        np.testing.assert_allclose(apply_weights(values, weights, order), expected, atol=1e-5)


@given(st.sampled_from(["?", "u1", ">i2", "<f4", ">f4", "f8", "g"]), st.randoms(use_true_random=False))
def test_the_box_and_the_peak_are_those_of_a_plain_search(kind, random):
    values = np.zeros((5, 6, 7), kind, order=random.choice("CF"))
    odd = [-0.0, np.nan, -np.inf, 0.5] if values.dtype.kind == "f" else []
    for _ in range(random.randint(0, 4)):
        values[tuple(map(random.randrange, values.shape))] = np.array(random.choice([1, -3, 2, *odd])).astype(kind)
    filled, box = np.argwhere(values != 0), nonzero_box(values)
    if len(filled):
        np.testing.assert_array_equal(box, [filled.min(axis=0), filled.max(axis=0) + 1])
    else:
        assert box is None
    piece = cut(values, np.eye(4), Space(values.shape, np.eye(4)))
    assert piece.level.peak == np.abs(np.nan_to_num(values.astype(float), neginf=0)).max()


@given(st.lists(st.sampled_from([-2.5, -1, 0.3, 1, 2]), min_size=3, max_size=3), st.floats(-4, 4))
def test_labels_go_to_a_parallel_grid_as_scipy_takes_them(steps, shift):
    labels, affine = np.random.default_rng(0).integers(1, 9, (5, 6, 7)), np.diag([*steps, 1.0])
    affine[:3, 3] = round(shift, 2) + 0.003
    expected = affine_transform(labels, affine, output_shape=(9, 8, 7), order=0, mode="grid-constant")
    assert np.array_equal(resample_nearest(labels, Space(labels.shape, np.eye(4)), Space((9, 8, 7), affine)), expected)
