"""A fit's accuracy and its regions' effects in a new cohort: `skpd predict --replication`."""

import numpy as np
import pytest

from skpd_cli.kronecker.settings import Options
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.predict import predict
from skpd_cli.pipeline.preprocess import Inputs
from skpd_cli.system.errors import InputError
from tests.helpers import read_json, skpd, skpd_json, write_csv


def test_replication_in_a_new_cohort(study):
    inputs = Inputs(images=study.paths[:80], outcome=study.table, shape="native")
    fit(Options(block=4, shifts=1), "run", inputs=inputs, cv=0)
    new = ["predict", "--out", "run", "--images", *study.paths[80:], "--table"]
    result = skpd(*new, study.table, "--replication", "new.json")
    found = read_json("new.json")
    y = np.array([row["score"] for row in study.rows])
    predicted = np.array([float(line.split("\t")[2]) for line in result.stdout.splitlines()[1:]])
    assert result.stdout.startswith("id\tfile\tprediction\n")
    assert (found["n_subjects"], found["n_in_fit"]) == (40, 0)
    assert found["r2"] == pytest.approx(
        1 - np.square(y[80:] - predicted).sum() / np.square(y[80:] - y[:80].mean()).sum()
    )
    region = found["regions"][0]
    assert region["p"] < 1e-6
    assert region["same_sign"]
    assert 2 < region["effect"] < 4
    assert skpd_json(*new, study.table)["replication"] == found
    write_csv("bad.csv", [row | {"score": "?!"} for row in study.rows])
    assert len(predict(study.paths[80:], "run", table="bad.csv")) == 40
    with pytest.raises(InputError, match="no earlier replication"):
        predict(study.paths[80:], "run", table=study.table, replication="bad.csv")
    predict(study.paths[70:], "run", table=study.table, replication="new.json")
    assert read_json("new.json")["n_in_fit"] == 10
