"""Ordered levels."""

import numpy as np
import pytest
from statsmodels.miscmodels.ordinal_model import OrderedModel

from skpd_cli.inference.effects import slopes
from skpd_cli.outcomes.families.ordinal import Ordinal
from skpd_cli.outcomes.sample import Sample
from tests.folders import skip_rendering
from tests.helpers import design_for, planted, read_tsv, refused, skpd, skpd_json, write_stack

LEVELS = np.array([0, 1, 2, 3, 4, 6])


def recorded(eta, rng):
    return LEVELS[np.digitize(eta + rng.logistic(size=len(eta)), [-1.5, -0.3, 0.8, 2, 4])].astype(float)


def reference(y, columns):
    return OrderedModel(y, columns, distr="logit").fit(method="bfgs", maxiter=500, gtol=1e-8, disp=False)


@pytest.mark.parametrize("size", [0, 1, 3])
def test_slopes_thresholds_and_errors_are_those_of_statsmodels(size):
    rng = np.random.default_rng(size)
    x, age = rng.normal(size=(2, 400)), rng.normal(60, 10, (400, 1))
    y = recorded(size * x[0] - 0.5 * x[1] + (age[:, 0] - 60) / 20, rng)
    expected = reference(y, np.c_[x.T, (age - 60) / 10])
    outcome = Ordinal(y, Sample(design_for(400, age)))
    found = slopes(x, outcome)
    np.testing.assert_allclose(found.fit.coef, expected.params[:2], rtol=0.01)  # ours has a weak prior
    assert (found.errors > 0.99 * expected.bse[:2]).all()
    np.testing.assert_allclose(found.information**-0.5, expected.bse[:2], rtol=0.02)
    assert found.fit.loss == pytest.approx(-2 * expected.llf, abs=0.02)
    rows = [Ordinal.prediction(eta, (), outcome.thresholds(found.fit.eta)) for eta in found.fit.eta[:20]]
    chances = [[row[f"p_{level}"] for level in LEVELS] for row in rows]
    np.testing.assert_allclose(chances, expected.predict()[:20], atol=0.005)


def test_held_out_subjects_have_no_say():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1, 200))
    y = recorded(x[0], rng)
    train = np.arange(200) < 150
    part = Ordinal(np.where(train, y, 99), Sample(design_for(200), 1.0 * train)).refit(x)
    assert part.coef == pytest.approx(Ordinal(y[train], Sample(design_for(150))).refit(x[:, train]).coef, rel=1e-4)


def test_a_rankin_scale_from_fit_to_predictions():
    truth = np.zeros((16, 16))
    truth[4:8, 8:12] = 0.5
    images, eta = planted(truth, n=300, sigma=0)
    rng = np.random.default_rng(1)
    age = rng.normal(size=300)
    y = recorded(eta + age, rng)
    arguments = [*write_stack(images, y, age=age), "--column", "y", "--covariates", "age", "--block", 4]
    result = skpd_json("fit", *arguments, "--family", "ordinal", "--cv", 3)
    means = np.array([float(row["region_1"]) for row in read_tsv("skpd_out/scores.tsv")])
    expected = np.exp(reference(y, np.c_[means / means.std(), age]).params[0])
    low, high = result["regions"][0]["effect_interval"]
    assert 1 < low < expected < high
    assert result["cv_r2"] > 0.3
    assert all(0 <= float(row["prediction"]) <= 6 for row in read_tsv("skpd_out/heldout.tsv"))
    assert skpd_json("permute", "--n", 19, "--jobs", 1)["verdict"] == "located"

    np.save("new.npy", images * np.where(np.arange(300) < 2, 20, 1)[:, None, None])
    for background in ([], ["--background"]):
        found = skpd_json("predict", "--images", "new.npy", "--table", "y.csv", *background)
        chances = np.array([[row[f"p_{level}"] for level in LEVELS] for row in found["predictions"]])
        np.testing.assert_allclose(chances.sum(axis=1), 1)
        np.testing.assert_allclose(chances.mean(axis=0), [np.mean(y == level) for level in LEVELS], atol=0.02)
        np.testing.assert_allclose([row["prediction"] for row in found["predictions"]], chances @ LEVELS)
        assert found["replication"]["r2"] > 0.3
    assert "could not be drawn" not in skpd("export", "--jobs", 1, shortcut=skip_rendering).stderr


@pytest.mark.parametrize(
    ("y", "options", "words"),
    [
        (np.arange(40) % 2, [], "--family binomial"),
        (np.arange(40) / 7, [], "needs a few levels"),
        (np.arange(40) % 3, ["--paired", "person"], "--paired"),
        (np.arange(40) % 3, ["--adjust", "outcome"], "--adjust both"),
    ],
)
def test_what_is_not_ordinal_is_refused(y, options, words):
    images = planted(np.zeros((8, 8)), n=40)[0]
    arguments = write_stack(images, y, person=np.arange(40) // 2)
    assert words in refused("fit", *arguments, "--column", "y", "--family", "ordinal", *options)
