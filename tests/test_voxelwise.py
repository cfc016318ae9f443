"""The corrected voxel-wise map."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from nilearn.mass_univariate import permuted_ols
from scipy import stats

from skpd_cli.inference.strips import Strips
from skpd_cli.inference.voxelwise import largest_t, largest_t_of_cells
from skpd_cli.outcomes.sample import Sample
from tests.folders import skip_drawing
from tests.helpers import REPORT, design_for, procedure_for, read_json, skpd, skpd_json, smooth_images, write_stack

QUICK = ["--column", "y", "--block", 4, "--shifts", 1, "--dictionary", "flat", "--extent", "blocks", "--cv", 0]
LOGP = Path("skpd_out/export/association_logp.npy")


def aged(n=80):
    rng = np.random.default_rng(0)
    age = rng.standard_normal(n)
    images = smooth_images(n, (12, 12), 1) + 0.5 * age[:, None, None].astype(np.float32)
    return images, images[:, 4:8, 4:8].mean(axis=(1, 2)) + age + 0.5 * rng.standard_normal(n), age


def test_its_p_values_are_nilearns():
    images, y, age = aged()
    skpd("fit", *write_stack(images, y, age=age), "--covariates", "age", *QUICK)
    skpd("permute", "--n", 600, "--jobs", 1)
    assert "association_logp" in (export := skpd_json("export", shortcut=skip_drawing))["maps"]
    reference = permuted_ols(
        y[:, None], images.reshape(80, -1), age[:, None], n_perm=3000, random_state=0, output_type="dict"
    )
    t = np.load("skpd_out/export/association.npy").ravel()
    np.testing.assert_allclose(t, reference["t"][0], rtol=0.02, atol=1e-3)  # it counts the degrees of freedom otherwise
    p = 10 ** -np.load(LOGP).ravel()
    np.testing.assert_allclose(p, 10 ** -reference["logp_max_t"][0], atol=0.06)
    passed = p <= 0.05
    inside = np.load("skpd_out/export/mask.npy").ravel()[passed].mean()
    assert export["association"]["n_voxels"] == passed.sum() > 5
    assert export["association"]["share_inside"] == pytest.approx(inside)
    assert export["association"]["share_explained"] > 0.9
    assert f"Of those, {inside:.0%} lie inside the regions" in REPORT.read_text()


@pytest.mark.parametrize("paired", [False, True])
def test_the_largest_t_is_that_of_a_regression_at_each_voxel(paired):
    rng = np.random.default_rng(1)
    n = 600
    subjects = rng.permutation(n) // 2
    images = (100 + smooth_images(n, (4, 3), 0.5)).astype(np.float32)
    age = rng.standard_normal((n, 1))
    outcomes = rng.standard_normal((3, n))
    sample = Sample(design_for(n, age, groups=subjects, paired=paired))
    levels = np.eye(n // 2)[subjects] if paired else np.ones((n, 1))
    nuisance = np.hstack([levels, age])
    x, y = (v - nuisance @ np.linalg.lstsq(nuisance, v, rcond=None)[0] for v in (images.reshape(n, -1), outcomes.T))
    r = np.abs(np.corrcoef(y.T, x.T)[:3, 3:]).max(axis=1)
    expected = r * np.sqrt((n - nuisance.shape[1] - 1) / (1 - r**2))
    cells = procedure_for(images, block=2).cells
    strips = Strips(images, cells.mean, cells.support, sample.design)
    np.testing.assert_allclose(largest_t(strips, outcomes, sample, 2), expected, rtol=1e-3)
    np.testing.assert_allclose(largest_t_of_cells(cells, outcomes, sample), expected, rtol=1e-3)


def test_lesion_maps_need_no_centring():
    rng = np.random.default_rng(0)
    images = np.float32(rng.random((1100, 2, 40, 30)) < 0.01)  # two batches of subjects, and two strips
    images[1024:, :, 30:] = 0
    outcomes = rng.standard_normal((4, 1100))
    sample = Sample(design_for(1100))
    support = images.any(axis=0)
    r = np.abs(stats.zscore(outcomes, axis=1) @ stats.zscore(images[:, support])).max(axis=1) / 1100
    found = largest_t(Strips(images, np.zeros(support.shape), support, sample.design), outcomes, sample)
    np.testing.assert_allclose(found, r * np.sqrt(1098 / (1 - r**2)), rtol=1e-4)


def test_scans_of_one_subject_are_no_further_evidence():
    rng = np.random.default_rng(0)
    subjects = np.arange(120) // 4
    images = smooth_images(30, (12, 12), 1)[subjects] + 0.1 * smooth_images(120, (12, 12), 1, seed=1)
    skpd("fit", *write_stack(images, rng.standard_normal(30)[subjects], who=subjects), "--groups", "who", *QUICK)
    skpd("permute", "--n", 39, "--jobs", 1)
    assert skpd_json("export", shortcut=skip_drawing)["association"]["n_voxels"] == 0
    assert np.abs(np.load("skpd_out/export/association.npy")).max() > 4.5


def test_shards_and_a_longer_series_give_the_same_null_and_lost_images_only_cost_the_map():
    images, y, _ = aged(40)
    skpd("fit", *write_stack(images, y), *QUICK)
    skpd("export", shortcut=skip_drawing)
    assert not LOGP.exists()
    short = skpd_json("permute", "--n", 19, "--jobs", 1)["association"]["null_max"]
    shutil.rmtree("skpd_out/permutations")
    for shard in ("2/2", "1/2"):
        skpd("permute", "--n", 30, "--shard", shard, "--jobs", 2)
    assert skpd_json("permute", "--merge")["association"]["null_max"][:19] == short
    Path("skpd_out/cohort/images.npy").unlink()
    assert "gets no p-values" in skpd("permute", "--n", 31, "--jobs", 1).stderr
    assert "association" not in read_json("skpd_out/permutation.json")
