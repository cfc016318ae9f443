"""Several scores on one store."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from skpd_cli.kronecker.settings import Options
from skpd_cli.pipeline.export import export
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.permute import permute
from skpd_cli.pipeline.predict import predict
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.pipeline.scores import folder_names
from skpd_cli.regions.background import Field
from skpd_cli.system.errors import InputError
from tests.folders import fit_tiny, hurry, skip_drawing, tiny, visible, write_tiny
from tests.helpers import read_json, read_tsv, refused, skpd, skpd_json, write_csv

QUICK = Options(block=4, shifts=1)
ODD = "<b>time, s/min"


@pytest.fixture(autouse=True)
def table(study):
    rows = [
        {
            "id": row["participant_id"],
            "a": "n/a" if k % 7 == 0 else row["score"],
            "b": "n/a" if k % 5 == 0 else study.rows[k - 1]["noise"],
            ODD: round(row["score"] + row["noise"], 3),
            "few": row["noise"] if k < 6 else "n/a",
            "age": row["age"],
        }
        for k, row in enumerate(study.rows)
    ]
    write_csv("t.csv", rows)


@pytest.fixture
def inputs(study):
    return lambda **options: Inputs(**{"images": [study.folder], "outcome": "t.csv", "shape": "native"} | options)


def test_three_scores_from_fit_to_index(study, monkeypatch):
    skip_drawing(monkeypatch)
    common = ["--images", study.folder, "--outcome", "t.csv", "--shape", "native", "--covariates", "age"]
    common += ["--block", 4, "--shifts", 1, "--cv", 2, "--jobs", 1]
    assert "== b\nb: 96 subjects" in skpd("fit", *common, "--column", f"a,{ODD},b").stdout
    assert len(list(Path("skpd_out").rglob("*.npy"))) == 2
    for shard in ("1/2", "2/2"):
        skpd("permute", "--n", 39, "--shard", shard, "--jobs", 1)
    assert "p_study" in skpd("permute", "--merge").stdout
    rows = read_tsv("skpd_out/summary.tsv")
    assert [row["outcome"] for row in rows] == ["a", ODD, "b"]
    assert list(rows[0])[:3] == ["outcome", "p_global", "p_study"]
    assert [float(row["p_study"]) <= 0.05 for row in rows] == [True, True, False]
    assert all(float(row["p_study"]) >= float(row["p_global"]) for row in rows)
    export(space="input")
    page = Path("skpd_out/index.html").read_text()
    assert ">&lt;b&gt;time, s/min</a>" in page
    assert 'href="./%3Cb%3Etime%2C%20s_min/export/report.html"' in page
    assert Path("skpd_out", rows[1]["folder"], "export/report.html").exists()
    predicted = skpd_json("predict", "--images", *study.paths[:3], "--table", "t.csv")["predictions"]
    assert [row["outcome"] for row in predicted[::3]] == ["a", ODD, "b"]

    skpd("fit", *common, "--column", "a", "--out", "alone")
    skpd("permute", "--n", 39, "--out", "alone", "--jobs", 1)
    for name in ("coef.nii.gz", "probability.nii.gz", "regions.tsv", "scores.tsv", "heldout.tsv", "permutation.json"):
        assert Path("alone", name).read_bytes() == Path("skpd_out/a", name).read_bytes()

    before = visible("skpd_out")
    message = refused("fit", *common, "--column", "a,few", "--force")
    assert "Score 'few': Too few subjects" in message
    assert visible("skpd_out") == before


def test_scores_of_the_same_subjects_share_their_passes_and_come_out_as_alone(study, inputs, monkeypatch):
    """Two scores are curved in age, and cannot take over what was adjusted for a line. The last has two classes."""
    age = np.array([row["age"] for row in study.rows])
    curve = 3 * ((age - age.mean()) / age.std()) ** 2
    middle = np.median([row["score"] for row in study.rows])
    rows = [
        {"id": row["participant_id"], "age": row["age"], "a": row["score"], "b": row["score"] + bend}
        | {"c": row["score"] + 2 * bend + 0.3 * row["noise"], "d": int(row["score"] > middle)}
        for row, bend in zip(study.rows, curve, strict=True)
    ]
    write_csv("t.csv", rows)
    passes = []
    features = Field.features
    monkeypatch.setattr(Field, "features", lambda *arguments: passes.append(1) or features(*arguments))
    fit(QUICK, "run", inputs=inputs(column="b,c,a,d", covariates=["age"]), cv=2)
    assert len(passes) == 1
    classes = replace(QUICK, family="binomial")
    fit(classes, "run/d", cv=2, force=True)
    skpd("permute", "--n", 20, "--out", "run", "--jobs", 2)
    for name, options in (("c", QUICK), ("a", QUICK), ("d", classes)):
        fit(options, name, inputs=inputs(column=name, covariates=["age"]), cv=2)
        assert permute(name, n=20)["regions"]
        for file in ("probability.nii.gz", "regions.tsv", "heldout.tsv", "permutation.json"):
            assert Path(name, file).read_bytes() == Path("run", name, file).read_bytes()


def test_the_command_line_exports_each_score_and_names_the_index(monkeypatch):
    hurry(monkeypatch)
    write_tiny()
    fit_tiny("a,b", out="skpd_out", cv=0)
    lines = skpd("export", "--jobs", 1, shortcut=skip_drawing).stdout.splitlines()
    assert [line for line in lines if line.startswith("==")] == ["== a", "== b"]
    assert lines[-1] == "Index: skpd_out/index.html"


def test_a_name_with_a_comma_is_one_score(inputs, monkeypatch):
    hurry(monkeypatch)
    assert fit(QUICK, "run", inputs=inputs(column=ODD), cv=0)["outcome"] == ODD
    assert Path("run/fit.json").exists()


def test_finished_scores_outlast_a_wider_store_and_the_summary_follows_them(inputs, monkeypatch):
    hurry(monkeypatch)
    fit(QUICK, "run", inputs=inputs(column="a,b"), cv=0)
    permute("run", n=19)
    export("run", space="input")
    tested = Path("run/a/permutation.json").read_bytes()
    with pytest.raises(InputError, match="--force"):
        fit(QUICK, "run", inputs=inputs(column=["a", "b", ODD]), cv=0)
    result = fit(QUICK, "run", inputs=inputs(column=["a", "b", ODD]), cv=0, force=True)
    assert [score["n_subjects"] for score in result["scores"]] == [102, 96, 120]
    assert not Path("run/index.html").exists()
    assert Path("run/a/permutation.json").read_bytes() == tested
    assert [row["p_study"] for row in read_tsv("run/summary.tsv")] == ["n/a"] * 3
    permute(Path("run", result["summary"][2]["folder"]), n=19)
    assert read_tsv("run/summary.tsv")[0]["p_study"] == "0.05"
    shutil.move("run", "moved")
    assert fit(QUICK, "moved", cv=0)["scores"] == result["scores"]
    assert permute("moved", n=20)["summary"][0]["p_global"] == 1 / 21
    fit(QUICK, "moved/a", inputs=inputs(column="b", cohort="moved"), cv=0, force=True)
    with pytest.raises(InputError, match="does not hold the score 'a'"):
        permute("moved", n=20)


def test_a_shared_store_is_only_read_and_its_replacement_is_noticed(inputs, study, monkeypatch):
    hurry(monkeypatch)
    copies = study.save("copies")
    preprocess(inputs(column="a,b", images=copies), "store")
    shutil.rmtree("copies")
    before = visible("store")
    shared = Inputs(outcome="t.csv", column="b", cohort="store", adjust_total=True, min_overlap=2)
    result = fit(Options(block=4, shifts=1, cell=2), "run", inputs=shared, cv=0)
    alone = fit(
        Options(block=4, shifts=1, cell=2), "alone", inputs=inputs(column="b", adjust_total=True, min_overlap=2), cv=0
    )
    assert result["fingerprint"] == alone["fingerprint"]
    assert permute("run", n=3) == permute("alone", n=3)
    assert visible("store") == before
    assert not list(Path("run").rglob("*.npy"))
    fit(QUICK, "wider", inputs=Inputs(outcome="t.csv", column=ODD, cohort="run"), cv=0)
    assert [row["reason"] for row in read_tsv("wider/cohort/excluded.tsv")] == ["not among the stored images"] * 4
    with pytest.raises(InputError, match="another --shape"):
        fit(QUICK, "other", inputs=Inputs(outcome="t.csv", column="b", cohort="store", shape=(9, 9, 9)))
    with pytest.raises(InputError, match="holds no stored images"):
        fit(QUICK, "other", inputs=Inputs(outcome="t.csv", column="b", cohort="nowhere"))
    preprocess(inputs(column="a"), "store", force=True)
    with pytest.raises(InputError, match="were replaced"):
        permute("run", n=9)
    assert len(predict(study.paths[:2], "run")) == 2
    assert read_json("run/permutation.json")["n_permutations"] == 3


@pytest.mark.parametrize(("option", "value"), [("normalize", "max"), ("store", "full"), ("mask", "mask.npy")])
def test_options_beside_a_shared_store_cannot_change_it(option, value):
    write_tiny()
    np.save("mask.npy", np.eye(4))
    preprocess(tiny(store="cells"), "store")
    with pytest.raises(InputError, match=f"stored with another --{option}"):
        preprocess(tiny(cohort="store", **{option: value}), "run")


def test_the_index_goes_when_the_summary_changes_and_p_study_is_never_under_p_global(monkeypatch):
    hurry(monkeypatch)
    write_tiny()
    fit_tiny("a,b", cv=0)
    export("run")
    permute("run", n=3)
    assert not Path("run/index.html").exists()
    # As if the permutations that only this score has had all beaten it.
    path = Path("run/a/permutation.json")
    path.write_text(json.dumps(read_json(path) | {"p_global": 0.99}))
    assert export("run")["summary"][0]["p_study"] == 0.99


@given(
    st.lists(st.text(min_size=1) | st.sampled_from(["A", "a", "cohort", "..", "summary.tsv", "-x", "a/b"]), max_size=6)
)
def test_folder_names_are_safe_and_distinct(outcomes):
    names = folder_names(outcomes)
    assert len({name.casefold() for name in names} - {"cohort", "summary.tsv"}) == len(outcomes)
    assert not np.any([name[0] in ".-" or "/" in name or "\0" in name for name in names])
