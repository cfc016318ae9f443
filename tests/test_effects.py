"""The regions' means, their effect sizes, and the intervals of those."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from skpd_cli.inference.effects import simultaneous_effects, slopes
from skpd_cli.outcomes.families.gaussian import Gaussian
from skpd_cli.outcomes.sample import Sample
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.preprocess import Inputs
from tests.helpers import (
    ONE_GRID,
    analysis_of,
    design_for,
    read_json,
    read_tsv,
    smooth_images,
    stored_images,
    voxels,
    write_csv,
)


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


def test_without_a_posterior_intervals_hold_for_the_best_of_many_places():
    rng = np.random.default_rng(0)
    covered = []
    for _ in range(200):
        y, *places = rng.standard_normal((51, 60))
        best = max(places, key=lambda place: abs(np.corrcoef(place, y)[0, 1]))
        (((_, low, high), _),) = simultaneous_effects(Gaussian(y, Sample(design_for(60))), best[None], 50)
        covered.append(low <= 0 <= high)
    assert np.mean(covered) > 0.92


@pytest.mark.parametrize(
    "recorded", [lambda z: 3 - 2 * z, np.exp, lambda z: np.maximum(z, 0.5)], ids=["line", "time", "floor"]
)
def test_an_effect_is_the_slope_of_the_recorded_score(recorded):
    images = smooth_images(400, (12, 12), 1)
    signal = stats.zscore(images[:, 3:6, 5:8].mean(axis=(1, 2)))
    y = recorded(0.6 * signal + 0.4 * np.random.default_rng(0).standard_normal(400))
    region = analysis_of(images, y, shifts=1).findings.regions[0]
    line = stats.linregress(signal, y)
    assert region.effect == pytest.approx(line.slope, rel=0.1)
    assert region.variance_added == pytest.approx(line.rvalue**2, abs=0.08)


@pytest.mark.parametrize("true", [1.2, 4])
def test_an_odds_ratio_is_that_of_the_logistic_model_also_where_classes_nearly_separate(true):
    images = smooth_images(400, (12, 12), 1)
    signal = stats.zscore(images[:, 3:6, 5:8].mean(axis=(1, 2)))
    y = true * signal + np.random.default_rng(0).logistic(size=400) > 0
    region = analysis_of(images, y, shifts=1, family="binomial").findings.regions[0]
    low, high = np.log(region.effect_interval)
    assert 0.6 * true < low < true < high < 1.5 * true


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
    assert 0.85 * slope < region["effect_interval"][0] < slope < region["effect_interval"][1] < 1.15 * slope
    assert region["variance_added"] == pytest.approx(1 - loss / loss_without, abs=0.03)


def test_a_table_with_the_name_of_the_means_file_is_left_alone(study):
    write_csv("scores.tsv", study.rows, "\t")
    before = Path("scores.tsv").read_bytes()
    inputs = Inputs(images=[study.folder], outcome="scores.tsv", column="score", shape="native")
    assert fit(ONE_GRID, ".", inputs=inputs, cv=0) == fit(ONE_GRID, ".", inputs=inputs, cv=0, force=True)
    assert Path("scores.tsv").read_bytes() == before
