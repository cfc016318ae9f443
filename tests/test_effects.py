"""The regions' means, their effect sizes, and intervals for regions that were chosen on the same data."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from skpd_cli.inference.effects import after_selection, effect_sizes, slopes
from skpd_cli.model.families.binomial import Binomial
from skpd_cli.model.families.gaussian import Gaussian
from skpd_cli.model.sample import Sample
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.preprocess import Inputs
from tests.helpers import ONE_GRID, design_for, read_json, read_tsv, stored_images, voxels, write_csv


def test_a_slope_and_its_p_value_are_the_textbooks():
    rng = np.random.default_rng(1)
    x = np.resize([-1.0, 1], 50)
    y = 0.4 * x + rng.standard_normal(50)
    outcome = Gaussian(y, Sample(design_for(50)))
    found = slopes(x[None], outcome)
    line = stats.linregress(x, y)
    np.testing.assert_allclose(
        [found.fit.coef[0], found.errors[0], found.p_values[0]], [line.slope, line.stderr, line.pvalue], 1e-5
    )
    share = outcome.variance_shares(x[None], found.fit, found.information)[0]
    assert found.fit.coef[0] ** 2 * share == pytest.approx(line.rvalue**2)
    twice = Gaussian(np.repeat(y, 2), Sample(design_for(100, groups=np.arange(100) // 2)))
    assert slopes(np.repeat(x, 2)[None], twice).errors[0] == pytest.approx(line.stderr, 0.02)


@pytest.mark.parametrize(("true", "plain_coverage"), [(1.5, 0), (4, 0.92), (12, 0.95)])
def test_intervals_cover_an_effect_that_had_to_pass_a_bar(true, plain_coverage):
    """The plain interval, z ± 1.96, fails under the bar. Far above it, ours must be little wider."""
    bar = np.sqrt(np.log(200) + 2 * np.log(500))
    z = stats.truncnorm.rvs(bar - true, np.inf, true, size=200, random_state=0)
    estimate, low, high = np.transpose([after_selection(value, 200, 500) for value in z])
    assert np.mean((low <= true) & (true <= high)) > 0.92
    assert np.mean(np.abs(z - true) <= 1.96) == pytest.approx(plain_coverage, abs=0.04)
    assert (estimate < z).all()
    flattered = np.sqrt(z**2 + 8)  # by fitting the region's place and shape
    assert np.median([after_selection(value, 200, 500)[0] for value in flattered]) == pytest.approx(true, abs=0.7)
    assert np.median(high - low) < (4.5 if true > bar + 5 else 8)


@pytest.mark.parametrize(("n", "true"), [(60, 4), (150, 1.2)])
def test_odds_ratios_stay_large_where_two_classes_nearly_separate(n, true):
    rng = np.random.default_rng(0)
    sample = Sample(design_for(n))
    rows = []
    for _ in range(100):
        x = rng.standard_normal(n)
        y = 1.0 * (true * x + rng.logistic(size=n) > 0)
        rows.append(np.log(effect_sizes(Binomial(y, sample), x[None], 4)[0].size) / x.std(ddof=1))
    estimate, low, high = np.transpose(rows)
    assert np.mean((low <= true) & (true <= high)) > 0.9
    assert 0.7 * true < np.median(estimate) < 1.1 * true


def test_the_regions_means_and_effects_follow_from_the_mask(fitted, study):
    means = stored_images(fitted)[:, voxels(fitted / "regions.nii.gz") == 1].mean(axis=1, dtype=float)
    rows = read_tsv(fitted / "scores.tsv")
    np.testing.assert_allclose([float(row["region_1"]) for row in rows], means, rtol=1e-7)
    assert [row["id"] for row in rows] == [row["participant_id"] for row in study.rows]
    y = [row["score"] for row in study.rows]
    covariates = [[1, row["age"], row["sex"] == "M"] for row in study.rows]
    (slope, *_), (loss,) = np.linalg.lstsq(np.column_stack([means / means.std(ddof=1), covariates]), y)[:2]
    (loss_without,) = np.linalg.lstsq(covariates, y)[1]
    (region,) = read_json(fitted / "fit.json")["regions"]
    assert 0.98 * slope < region["effect"] < slope < region["effect_interval"][1] < 1.1 * slope
    assert region["variance_added"] == pytest.approx(1 - loss / loss_without, abs=0.03)


def test_a_table_with_the_name_of_the_means_file_is_left_alone(study):
    write_csv("scores.tsv", study.rows, "\t")
    before = Path("scores.tsv").read_bytes()
    inputs = Inputs(images=[study.folder], outcome="scores.tsv", column="score", shape="native")
    assert fit(ONE_GRID, ".", inputs=inputs, cv=0) == fit(ONE_GRID, ".", inputs=inputs, cv=0, force=True)
    assert Path("scores.tsv").read_bytes() == before
