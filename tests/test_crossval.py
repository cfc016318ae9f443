"""Held-out accuracy from repeated folds."""

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

from skpd_cli.pipeline.fit import fit
from skpd_cli.system.errors import InputError
from tests.helpers import ONE_GRID, planted, read_tsv, skpd_json, write_stack


def test_repeated_folds_begin_with_the_usual_ones(run):
    once = fit(ONE_GRID, run, force=True)
    with pytest.raises(InputError, match="cv_repeats"):
        fit(ONE_GRID, run, cv_repeats=3)
    thrice = fit(ONE_GRID, run, cv_repeats=3, force=True)
    assert thrice["cv_each"][0] == once["cv_r2"]
    assert len(set(thrice["cv_each"])) == 3
    assert thrice["cv_r2"] == pytest.approx(np.mean(thrice["cv_each"]))
    assert thrice["cv_r2_interval"][0] < thrice["cv_r2"] < thrice["cv_r2_interval"][1]


@pytest.mark.parametrize("family", ["binomial", "gaussian"])
def test_held_out_sites_are_compared_inside_each(family):
    truth = np.zeros((8, 8))
    truth[2:4, 4:6] = 1
    images, y = planted(truth, n=120, sigma=1)
    site = np.array(["Bern", "Oslo", "Rome", "York"] * 30)
    y = 1 * ((y > 0) | (site == "Bern")) if family == "binomial" else y + 20 * (site == "Bern")
    options = ["--column", "y", "--covariates", "site", "--cv-by", "site", "--block", 2, "--extent", "blocks"]
    result = skpd_json("fit", *write_stack(images, y, site=site), *options, "--family", family)
    rows = read_tsv("skpd_out/heldout.tsv")
    predicted = np.array([float(row["prediction"]) for row in rows])
    folds = result["cv_folds"]
    assert [(fold["level"], fold["n"]) for fold in folds] == [(name, 30) for name in site[:4]]
    if family == "gaussian":
        assert min(result["cv_r2"], *(fold["accuracy"] for fold in folds)) > 0.5
        return
    each = [roc_auc_score(y[site == name], predicted[site == name]) for name in site[1:4]]
    assert [fold["accuracy"] for fold in folds] == [None, *map(pytest.approx, each)]
    pairs = [y[site == name].var() for name in site[1:4]]
    assert result["cv_auc"] == pytest.approx(np.average(each, weights=pairs))
    assert result["cv_auc_covariates"] == 0.5
