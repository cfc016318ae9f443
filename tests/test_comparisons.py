"""`--reference`: the direction of two classes, and three or more."""

from pathlib import Path

import numpy as np
import pytest

from tests.folders import skip_rendering
from tests.helpers import REPORT, planted, read_json, read_tsv, refused, skpd, skpd_json, write_stack

QUICK = ["--column", "y", "--family", "binomial", "--block", 4, "--shifts", 1, "--extent", "blocks", "--cv", 0]


def classes(*names, n=120):
    """Only the first class differs: its images are higher in one block."""
    images = planted(np.zeros((12, 12)), n=n, seed=1)[0]
    y = np.resize(names, n)
    images[y == names[0], 4:8, 4:8] += 0.6
    return images, y


def test_the_reference_sets_the_direction_and_every_output_names_it():
    arguments = [*write_stack(*classes("Heat", "Warmth")), *QUICK]
    plain = skpd_json("fit", *arguments, "--out", "plain")["regions"][0]
    said = " ".join(skpd("fit", *arguments, "--reference", "warmth").stdout.split())
    result = read_json("skpd_out/fit.json")
    assert (result["outcome"], result["classes"]) == ("y", ["warmth", "heat"])
    assert (plain["sign"], result["regions"][0]["sign"]) == (-1, 1)
    assert result["regions"][0]["effect"] == pytest.approx(1 / plain["effect"], rel=1e-3)
    assert {read_tsv(f"{run}/regions.tsv")[0]["higher_in"] for run in ("plain", "skpd_out")} == {"heat"}
    assert "of heat against warmth" in said
    skpd("export", "--jobs", 1, shortcut=skip_rendering)
    assert "Odds ratio of heat against warmth" in REPORT.read_text()
    rows = skpd_json("predict", "--images", "stack.npy")["predictions"]
    assert np.mean([row["class"] == ("heat", "warmth")[k % 2] for k, row in enumerate(rows)]) > 0.8


@pytest.mark.parametrize("names", [("AD", "CN", "MCI"), (3, 1, 2)])
def test_each_class_is_compared_with_the_reference(names):
    first, reference, second = map(str, names)
    arguments = [*write_stack(*classes(*names)), *QUICK]
    assert "--reference" in refused("fit", *arguments)
    assert "warning" not in skpd("fit", *arguments, "--reference", reference).stderr
    skpd("permute", "--n", 39, "--jobs", 1)
    rows = {row["outcome"]: row for row in read_tsv("skpd_out/summary.tsv")}
    different, alike = rows.pop(f"{first}_vs_{reference}"), rows.pop(f"{second}_vs_{reference}")
    assert not rows
    assert (different["n_subjects"], different["verdict"], alike["verdict"]) == ("80", "located", "none")
    assert float(different["p_study"]) <= 0.05 < float(alike["p_study"])
    assert read_tsv(Path("skpd_out", different["folder"], "regions.tsv"))[0]["sign"] == "1"
    found = skpd_json("predict", "--images", "stack.npy", "--table", "y.csv")["replication"]["scores"]
    assert [score["n_subjects"] for score in found] == [80, 80]
    assert max(score["auc"] for score in found) > 0.9


def test_paired_conditions_are_compared_in_the_subjects_who_have_both():
    images, y = classes("pain", "rest", "touch")
    subjects = np.arange(120) // 3
    y[2] = "n/a"
    arguments = write_stack(images + 3 * subjects[:, None, None] % 7, y, person=subjects)
    result = skpd_json("fit", *arguments, *QUICK, "--paired", "person", "--reference", "rest")
    assert [(row["outcome"], row["n_subjects"]) for row in result["summary"]] == [
        ("pain_vs_rest", 80),
        ("touch_vs_rest", 78),
    ]
    assert result["scores"][0]["regions"][0]["sign"] == 1


def test_a_reference_that_is_no_class_is_refused():
    arguments = write_stack(*classes("control", "patient"))
    assert "Did you mean 'control'" in refused("fit", *arguments, *QUICK, "--reference", "controls")
    assert "Add --family binomial" in refused("fit", *arguments, "--reference", "control")
