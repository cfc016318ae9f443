"""Skewed scores, curves in the covariates, uneven noise and thin evidence."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.interpolate import CubicSpline
from sklearn.linear_model import GammaRegressor

from skpd_cli import SKPDRegressor
from skpd_cli.outcomes import curves, noise
from skpd_cli.outcomes.influence import resting_on
from skpd_cli.outcomes.sample import Sample
from skpd_cli.outcomes.transforms import ResidualShape, normal_scores
from skpd_cli.pipeline.predict import predict
from tests.folders import skip_rendering
from tests.helpers import (
    LAS,
    REPORT,
    analysis_of,
    design_for,
    procedure_for,
    read_json,
    read_tsv,
    refused,
    skpd,
    skpd_json,
    smooth_images,
    voxels,
    write_csv,
    write_stack,
)

QUICK = ["--block", 2, "--shifts", 1, "--dictionary", "flat", "--extent", "blocks"]
IMAGES = np.random.default_rng(0).standard_normal((200, 8, 8), np.float32)
SIGNAL = IMAGES[:, 2:4, 4:6].sum(axis=(1, 2), dtype=float) / 2
LATENT = 0.7 * SIGNAL + 0.7 * np.random.default_rng(1).standard_normal(200)
TIME = np.exp(3.5 + 0.7 * LATENT)


def chosen(y, covariates=None, **options):
    procedure = procedure_for(IMAGES, covariates, **options)
    return procedure.working(y)


@given(st.lists(st.integers(0, 6), min_size=2, max_size=40))
def test_normal_scores_are_bloms_with_the_mean_for_ties(values):
    values = np.array(values, float)
    blom = stats.norm.ppf((stats.rankdata(values, "ordinal") - 3 / 8) / (len(values) + 1 / 4))
    expected = [blom[values == value].mean() for value in values]
    np.testing.assert_allclose(normal_scores(values), expected, atol=1e-12)
    np.testing.assert_allclose(normal_scores(-np.exp(values)), np.negative(expected), atol=1e-12)


def test_the_departure_from_normal_is_jarque_beras():
    assert len(TIME) * ResidualShape.of(TIME).departure == pytest.approx(stats.jarque_bera(TIME).statistic)


def test_the_spline_spans_the_natural_cubic_splines_on_its_knots():
    x = np.linspace(0, 1, 201)
    natural = CubicSpline(np.linspace(0, 1, 5), [0, 2, -1, 1, 3], bc_type="natural")(x)
    terms = np.column_stack([np.ones(len(x)), x, *curves.spline_terms(x, 5)])
    np.testing.assert_allclose(terms @ np.linalg.lstsq(terms, natural)[0], natural, atol=1e-8)


def test_the_noise_model_is_a_gamma_regression():
    rng = np.random.default_rng(0)
    x = np.linspace(-1, 1, 2000)
    sample = Sample(design_for(len(x), x[:, None]))
    residuals = sample.whiten(np.exp(0.8 * x - 0.5 * x**2) * rng.standard_normal(len(x)))
    terms = np.column_stack([x, x**2])
    reference = GammaRegressor(alpha=0, tol=1e-8).fit(terms, residuals**2).predict(terms) ** 0.5
    found = noise.noise_sd(residuals, sample, x[:, None])
    np.testing.assert_allclose(found / found.mean(), reference / reference.mean(), rtol=0.01)


@pytest.mark.parametrize(
    ("y", "transform"),
    [
        (LATENT, "none"),
        (TIME, "ranks"),
        (np.maximum(LATENT - 0.5, 0), "ranks"),
        (1.0 * np.digitize(LATENT, [-0.3, 0.4, 0.9, 1.4, 2]), "ranks"),
        (1.0 * np.random.default_rng(2).poisson(np.exp(LATENT)), "ranks"),
        (LATENT + 8 * (np.arange(200) < 4), "ranks"),
    ],
    ids=["normal", "time", "ceiling", "ordinal", "count", "outliers"],
)
def test_the_scale_follows_the_kind_of_score(y, transform):
    assert chosen(y).choice.transform == chosen(7 - 1e6 * y).choice.transform == transform
    assert chosen(y, preset="paper").choice.transform == "none"


def test_a_score_that_is_linear_in_a_skewed_covariate_is_left_as_it_is():
    volume = np.random.default_rng(3).lognormal(size=200)
    choice = chosen(2 * volume + LATENT, volume[:, None]).choice
    assert (choice.transform, choice.knots) == ("none", ())


def test_draws_keep_the_noise_of_each_site():
    site = 1.0 * (np.arange(200) < 50)
    working = chosen((1 + 2 * site) * LATENT, site[:, None])
    residuals = Sample(working.design).whiten(working.y)
    rng = np.random.default_rng(0)
    drawn = np.array([working.design.shuffle_residuals(residuals, rng) for _ in range(50)])
    assert working.choice.transform == "none"
    assert drawn[:, :50].std() / drawn[:, 50:].std() == pytest.approx(3, rel=0.25)


def test_a_time_is_searched_on_ranks_and_reported_in_its_units():
    arguments = [*write_stack(IMAGES, TIME), *QUICK]
    said = skpd("fit", *arguments).stdout
    fit = read_json("skpd_out/fit.json")
    assert fit["transform"] == "ranks"
    assert "normal scores" in said
    assert f"skewness {stats.skew(TIME):.2f}" in said
    line = stats.linregress(SIGNAL, TIME)
    assert fit["regions"][0]["effect"] == pytest.approx(line.slope * SIGNAL.std(ddof=1), rel=0.1)
    predictions = [row["prediction"] for row in predict(["stack.npy"])]
    np.testing.assert_allclose(predictions, line.intercept + line.slope * SIGNAL, atol=0.01)
    held_out = read_tsv("skpd_out/heldout.tsv")
    np.testing.assert_allclose([float(row["outcome"]) for row in held_out], TIME, rtol=1e-4)
    test = skpd_json("permute", "--n", 19, "--jobs", 1)
    assert test["verdict"] == "located"
    skpd("export", shortcut=skip_rendering)
    page = REPORT.read_text()
    assert page.count("since its residuals without the images were far from normal") == 2
    assert "as recorded" in page

    # Nothing but the order of the scores enters the test.
    skpd("fit", *write_stack(IMAGES, LATENT), *QUICK, "--transform", "ranks", "--cv", 0, "--out", "latent")
    np.testing.assert_allclose(skpd_json("permute", "--n", 19, "--out", "latent")["null_max"], test["null_max"], 1e-5)


def test_transform_overrides_the_choice():
    arguments = [*write_stack(IMAGES, TIME), *QUICK, "--cv", 0, "--force"]
    on_logarithm = skpd_json("fit", *arguments, "--transform", "log")
    as_it_is = skpd_json("fit", *arguments, "--transform", "none")
    latent = skpd_json("fit", *write_stack(IMAGES, LATENT), *QUICK, "--cv", 0, "--force")
    assert (on_logarithm["transform"], as_it_is["transform"]) == ("log", "none")
    assert on_logarithm["statistic"] == pytest.approx(latent["statistic"], rel=1e-4)
    assert as_it_is["statistic"] < latent["statistic"] - 1
    assert "--transform ranks" in refused("fit", *arguments, "--transform", "log")
    assert "continuous" in refused("fit", *arguments, "--transform", "ranks", "--family", "binomial")


def test_estimators_transform_only_when_asked():
    options = {"block": 2, "shifts": 1, "dictionary": "flat", "extent": "blocks"}
    assert SKPDRegressor(**options).fit(IMAGES, TIME).outcome_transform_ == "none"
    model = SKPDRegressor(**options, outcome_transform="auto").fit(IMAGES, TIME)
    assert model.outcome_transform_ == "ranks"
    assert model.predict(IMAGES).mean() == pytest.approx(TIME.mean())


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_curve_in_a_covariate_is_no_region(family):
    rng = np.random.default_rng(4)
    age = rng.uniform(-2, 2, 200)
    images = IMAGES.copy()
    images[:, :2, :2] += (age**2)[:, None, None].astype(np.float32)
    y = age**2 + rng.standard_normal(200)
    y = y if family == "gaussian" else 1.0 * (y > 1.3)
    arguments = [*write_stack(images, y, age=age), "--column", "y", "--covariates", "age", "--family", family]
    fit = skpd_json("fit", *arguments, *QUICK, "--cv", 0)
    assert (fit["curved"], fit["n_regions"]) == (["age"], 0)
    assert skpd_json("permute", "--n", 19, "--jobs", 1)["verdict"] == "none"


def rare_lesions(affected, n=120):
    """The first `affected` subjects have the corner; all have patches elsewhere."""
    images = 1.0 * (smooth_images(n, (8, 8, 8), 1) > 1.2)
    images[:, :2, :2, :2] = (np.arange(n) < affected)[:, None, None, None]
    return images.astype(np.float32)


@pytest.mark.parametrize("outliers", [0, 3])
def test_a_lesion_of_few_subjects_is_found_though_it_skews_the_score_and_others_score_higher(outliers):
    images = rare_lesions(8)
    y = 5 * images[:, 0, 0, 0] + np.random.default_rng(0).standard_normal(len(images))
    y[50 : 50 + outliers] += 15
    analysis = analysis_of(images, y, block=2, shifts=1, dictionary="flat")
    assert analysis.findings.maps.labels[0, 0, 0] == 1
    assert analysis.test(39).p_specific[0] <= 0.05


def test_noise_that_differs_between_sites_gets_weights():
    site = 1.0 * (np.arange(200) < 60)
    y = SIGNAL + (0.5 + 2 * site) * np.random.default_rng(0).standard_normal(200)
    weights = analysis_of(IMAGES, y, covariates=site[:, None], block=2, shifts=1).findings.null_model.weights
    assert weights[60:].mean() > 4 * weights[:60].mean()


def test_a_scan_that_is_there_twice_counts_once():
    twice = analysis_of(IMAGES.repeat(2, axis=0), LATENT.repeat(2), groups=np.arange(400) // 2, block=2, shifts=1)
    assert 1.4 < twice.findings.null_model.design_effect <= 2


@pytest.mark.parametrize(("affected", "store"), [(2, "full"), (15, "full"), (15, "cells")])
def test_lesions_are_counted_and_a_region_of_two_subjects_is_never_specific(affected, store):
    images = rare_lesions(affected).repeat(4, axis=1).repeat(4, axis=2).repeat(4, axis=3)
    y = 9 * images[:, 0, 0, 0] + np.random.default_rng(0).standard_normal(len(images))
    nib.save(nib.Nifti1Image(np.moveaxis(images, 0, -1), LAS @ np.diag([0.5, 0.5, 0.5, 1])), "all.nii")
    write_csv("t.csv", [{"id": f"p{k:03d}", "y": value} for k, value in enumerate(y)])
    arguments = ["--images", "all.nii", "--outcome", "t.csv", "--shape", "native", "--store", store]
    done = skpd("fit", *arguments, *QUICK[2:], "--cv", 0, "--transform", "none", "--jobs", 1)
    region = read_json("skpd_out/fit.json")["regions"][0]
    inside = voxels("skpd_out/regions.nii.gz")[::-1] == 1
    assert region["n_affected"] == images[:, inside].any(axis=1).sum() == affected
    skpd("permute", "--n", 19, "--jobs", 1)
    row = read_tsv("skpd_out/regions.tsv")[0]
    assert row["n_affected"] == str(affected)
    if affected == 2:
        assert sorted(region["rests_on"]) == ["p000", "p001"]
        assert "Region 1 rests on 2 subjects" in done.stderr
        assert (row["status"], row["p_specific"]) == ("candidate", "1")
    else:
        assert "rests on" not in done.stderr
        assert row["status"] == "specific"


def test_the_subjects_that_a_region_rests_on_are_left_out_with_their_groups():
    rng = np.random.default_rng(0)
    signal, y = rng.standard_normal((2, 200))
    signal[[10, 11, 51]] = y[[10, 11, 51]] = 9
    sample = Sample(design_for(200, groups=np.arange(200) // 2))
    assert resting_on(y, sample, signal[None]) == [[5, 25]]
    assert resting_on(y + signal, sample, signal[None]) == [[]]


@pytest.mark.parametrize("groups", [None, np.arange(400) // 2])
def test_tied_scores_trade_residuals_only_among_like_fitted_values(groups):
    rng = np.random.default_rng(0)
    age = np.repeat(rng.standard_normal(200), 2)
    counts = 1.0 * rng.poisson(np.exp(0.5 + 0.5 * age))
    procedure = procedure_for(smooth_images(400, (4, 4), 1), age[:, None], groups, block=2)
    working = procedure.working(counts)
    older = 1.0 * (age > np.median(age))
    design = working.design.with_noise(None)
    assert np.array_equal(design.shuffle_residuals(older, rng), older)
    assert np.mean(design.shuffle_residuals(age, rng) == age) < 0.1
    assert not procedure.working(counts + rng.random(400)).choice.banded
