"""Run folders that released versions wrote open whole."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from skpd_cli.pipeline.predict import predict
from tests.folders import visible
from tests.helpers import ROOT, read_json, read_tsv, skpd_json

FIXTURES = ROOT / "tests/fixtures"


def test_format_version_1():
    fixture = FIXTURES / "format_1"
    run = Path(shutil.copytree(fixture / "run", "skpd_out"))
    old = read_json(run / "permutation.json")
    rows = skpd_json("predict", "--images", fixture / "new.nii.gz", "--table", fixture / "new.csv")["predictions"]
    np.testing.assert_allclose([row["prediction"] for row in rows], read_json(fixture / "predictions.json"), rtol=1e-5)
    assert skpd_json("permute", "--merge", "--method", "outcome") == old
    assert skpd_json("permute", "--n", 24, "--jobs", 1)["null_max"][:19] == old["null_max"]
    (region,) = skpd_json("export", "--alpha", 0.05)["regions"]
    assert region["p_fwe"] == 0.04 and "redetection_rate" in region
    assert skpd_json("fit", "--block", 2, "--force")["n_regions"] == 1


@pytest.mark.parametrize(
    ("name", "part", "images", "within"), [("scores", "b", "new", "site"), ("cells", "", "new-fine", "")]
)
def test_format_version_2(name, part, images, within):
    fixture = FIXTURES / "format_2"
    run = Path(shutil.copytree(fixture / name, "skpd_out"))
    before, old = visible(run), read_json(run / part / "permutation.json")
    for key, expected in read_json(fixture / "predictions.json")[name].items():
        rows = predict([fixture / f"{images}.nii.gz"], run, table=fixture / "new.csv", background=key == "both")
        np.testing.assert_allclose([row["prediction"] for row in rows], expected, rtol=1e-5)
    skpd_json("permute", "--merge")
    assert visible(run) == before
    shutil.rmtree(run / part / "permutations")
    new = skpd_json("permute", "--n", 24, "--within", within, "--out", run / part, "--jobs", 1)
    np.testing.assert_allclose(new["null_max"][:19], old["null_max"], rtol=1e-3)
    (region,) = skpd_json("export", "--specific", "--space", "input", "--out", run / part)["regions"]
    assert (region["p_specific"], region["status"], region["replication"]) == (0.04, "specific", 1)
    assert (
        read_tsv(run / part / "export/regions.tsv")[0]["effect"]
        == read_tsv(fixture / name / part / "regions.tsv")[0]["effect"]
    )
