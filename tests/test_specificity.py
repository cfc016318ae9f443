"""Which regions are specific, and how that is said."""

import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from skpd_cli.inference.p_values import p_value
from skpd_cli.inference.redetection import found_again
from skpd_cli.pipeline.export import export
from skpd_cli.simulate.brains import add_noise
from skpd_cli.simulate.studies import disc
from tests.folders import skip_drawing
from tests.helpers import (
    CENTRE,
    REPORT,
    analysis_of,
    centre_of,
    planted,
    procedure_for,
    read_json,
    read_tsv,
    refused,
    skpd,
    skpd_json,
    smooth_images,
    voxels,
    write_stack,
)


def test_a_planted_region_goes_from_candidate_to_specific(run, study, monkeypatch):
    skip_drawing(monkeypatch)
    assert "only candidates" in skpd("fit", "--block", 4).stdout
    (row,) = read_tsv(run / "regions.tsv")
    assert row["status"] == "candidate"
    assert float(row["volume_low"]) <= float(row["volume_mm3"]) <= float(row["volume_high"])
    assert "skpd permute" in refused("export", "--specific")

    assert "this cohort singles out region 1" in skpd("permute", "--n", 19, "--jobs", 1).stdout
    test = read_json(run / "permutation.json")
    assert test["verdict"] == "located"
    assert (test["regions"][0]["p_specific"], test["regions"][0]["replication"]) == (0.05, 1)
    (row,) = read_tsv(run / "regions.tsv")
    assert list(row)[7] == "p_fwe"
    assert (row["status"], row["p_specific"], row["replication"]) == ("specific", "0.05", "1")

    assert export(specific=True, space="input")["n_regions"] == 1
    page = REPORT.read_text()
    assert len(re.findall(r"singles out [^.:]+ \(region 1\): it adds", page)) == 2
    assert '<tr class="specific">' in page
    assert "Abney" in page
    assert float(row["chance"]) > 0.99
    chance = voxels(run / "export/probability.nii.gz")
    assert chance.dtype == np.float32
    assert chance[study.truth].mean() > 0.8
    assert chance[~study.truth].mean() < 0.002
    t = nib.load(run / "export/association.nii.gz")
    assert np.linalg.norm(nib.affines.apply_affine(t.affine, np.argwhere(t.get_fdata() > 5)).mean(axis=0) - CENTRE) < 8
    assert np.linalg.norm(centre_of(run / "export/mask.nii.gz") - CENTRE) < 3

    assert "too few" in skpd("permute", "--n", 19, "--alpha", 0.01).stdout
    assert read_tsv(run / "regions.tsv")[0]["status"] == "candidate"


@pytest.mark.parametrize(("family", "accuracy"), [("gaussian", "cv_r2"), ("binomial", "cv_auc")])
def test_a_whole_image_effect_is_unlocated(family, accuracy):
    rng = np.random.default_rng(1)
    images = smooth_images(300, (20, 20), 1.5) + rng.standard_normal((300, 1, 1), np.float32) / 2
    total = images.sum(axis=(1, 2))
    y = add_noise(total, 0.5, rng)
    inputs = write_stack(images, y if family == "gaussian" else 1 * (y > 0), age=y + 3 * rng.standard_normal(300))
    model = ["--block", 4, "--shifts", 1, "--dictionary", "flat", "--family", family, "--cv", 2]
    fit = skpd_json("fit", *inputs, "--column", "y", "--covariates", "age", *model)
    assert fit["n_regions"]
    assert fit[f"{accuracy}_background"] > fit[accuracy]
    assert fit[f"{accuracy}_both"] > fit[accuracy]
    assert "does not single out any region" in skpd("permute", "--n", 19, "--jobs", 1).stdout
    test = read_json("skpd_out/permutation.json")
    assert test["verdict"] == "unlocated"
    assert test["regions"][0]["p_fwe"] == 0.05
    assert skpd_json("export", "--specific", "--jobs", 1, shortcut=skip_drawing)["n_regions"] == 0
    assert not np.load("skpd_out/export/probability.npy").any()

    def correlation_with_total(*flags):
        rows = skpd_json("predict", "--images", "stack.npy", "--table", "y.csv", "--jobs", 1, *flags)["predictions"]
        return np.corrcoef([row["prediction"] for row in rows], total)[0, 1]

    assert correlation_with_total("--background") > correlation_with_total()


def test_shards_and_a_resumed_series_give_the_same_verdict(toy_run):
    shutil.copytree(toy_run, "whole")
    whole = skpd_json("permute", "--n", 21, "--within", "site", "--out", "whole", "--jobs", 1)
    skpd("permute", "--n", 5, "--within", "site", "--jobs", 1)
    for shard in ("2/2", "1/2"):
        skpd("permute", "--n", 21, "--within", "site", "--shard", shard, "--jobs", 1)
    assert skpd_json("permute", "--merge") == whole
    assert whole["n_halves"] == 20

    def draws(folder):
        return [
            row for path in sorted(Path(folder).glob("permutations/outcome-*")) for row in read_json(path)["specific"]
        ]

    assert draws(toy_run) == draws("whole")
    assert [row[0] for row in draws(toy_run)] == whole["null_specific"]


def test_a_model_without_the_test_says_so():
    inputs = write_stack(*planted(1.0 * disc((8, 8), (3, 3), 1.5), n=60))
    assert skpd_json("fit", *inputs, "--preset", "paper", "--block", 2, "--cv", 0)["n_regions"]
    assert "the paper preset has no valid test" in skpd("permute", "--n", 19, "--jobs", 1).stdout
    assert "verdict" not in read_json("skpd_out/permutation.json")
    assert not list(Path("skpd_out").glob("probability.*"))
    assert "no test of specificity" in refused("export", "--specific")
    assert "has none" in refused("predict", "--images", "stack.npy", "--background")


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_region_is_seldom_specific_under_a_patchy_signal(family):
    images = smooth_images(100, (16, 16), 1)
    false = []
    for seed in range(12):
        y = add_noise(
            np.tensordot(images, smooth_images(1, (16, 16), 1.5, seed + 1)[0]), 0.5, np.random.default_rng(seed)
        )
        analysis = analysis_of(images, y if family == "gaussian" else y > 0, family=family, shifts=1, dictionary="flat")
        null = analysis.specific_null(39)
        false.append(any(p_value(region.specific_statistic, null) <= 0.05 for region in analysis.findings.regions))
    assert sum(false) <= 2


def test_a_region_is_found_again_only_in_its_place_and_with_its_sign():
    labels = np.zeros((8, 8), int)
    labels[:2, :2] = 1
    labels[6:, 6:] = 2
    images, y = planted(1.0 * (labels == 1), n=80)
    procedure = procedure_for(images, block=2, shifts=1, dictionary="flat")
    half = np.arange(80) % 2 == 0
    assert found_again(procedure, y, half, labels, [1, 1]) == [1]
    assert found_again(procedure, y, half, labels, [-1, 1]) == []
