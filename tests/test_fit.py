import os
import random
import shutil
import subprocess
import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from skpd_cli import SKPDRegressor
from tests.folders import skip_rendering
from tests.helpers import (
    CENTRE,
    SKPD,
    read_json,
    read_tsv,
    refused,
    skpd,
    skpd_json,
    stored_images,
    voxels,
    write_csv,
)

ONE_GRID = ["--shifts", 1, "--extent", "blocks"]
"""For tests about neither the shifted grids nor the extents, which take most of a fit's time."""


def predictions(*arguments):
    return skpd_json("predict", *arguments)["predictions"]


def test_the_run_folder_holds_what_is_promised(fitted, study):
    fit = read_json(fitted / "fit.json")
    (region,) = read_tsv(fitted / "regions.tsv")
    assert (fit["format_version"], fit["n_subjects"], fit["n_regions"], fit["converged"]) == (4, 120, 1, True)
    assert 0.6 < fit["cv_r2"] < 0.9
    assert list(region)[:7] == ["region", "x", "y", "z", "volume_mm3", "sign", "stability"]
    peak = [float(region[axis]) for axis in "xyz"]
    labels = nib.load(fitted / "regions.nii.gz")
    assert np.linalg.norm(peak - CENTRE) < 12
    assert region["sign"] == "1"
    peak_voxel = np.rint(np.linalg.solve(labels.affine, [*peak, 1])[:3]).astype(int)
    assert voxels(fitted / "regions.nii.gz")[tuple(peak_voxel)] == 1
    assert float(region["volume_mm3"]) == 512 * voxels(fitted / "mask.nii.gz").sum()
    assert [voxels(fitted / f"{name}.nii.gz").dtype for name in ("coef", "regions", "mask")] == [
        "float32",
        "int16",
        "uint8",
    ]
    assert [(row["id"], row["file"]) for row in read_tsv(fitted / "cohort/subjects.tsv")] == [
        (row["participant_id"], str(path)) for row, path in zip(study.rows, study.paths, strict=True)
    ]


def test_the_order_of_rows_and_files_and_the_jobs_change_nothing(fitted, study):
    rng = random.Random(0)
    write_csv("score.csv", rng.sample(study.rows, 120))
    skpd(
        "fit",
        "--covariates",
        "age,sex",
        "--images",
        *rng.sample(study.paths, 120),
        *study.options,
        "--outcome",
        "score.csv",
        "--jobs",
        2,
    )
    for name in ("coef.nii.gz", "regions.tsv", "heldout.tsv"):
        assert Path("skpd_out", name).read_bytes() == (fitted / name).read_bytes()


def test_the_estimator_and_predict_agree_with_the_command(run, study):
    covariates = np.array([[row["age"], row["sex"] == "M"] for row in study.rows])
    model = SKPDRegressor(block=4, extent="blocks").fit(
        stored_images(run), [row["score"] for row in study.rows], covariates
    )
    np.testing.assert_allclose(voxels(run / "coef.nii.gz"), model.coef_, atol=1e-5 * model.coef_.max())
    flipped = study.save("new", lambda image, k: nib.as_closest_canonical(image), n=5)
    rows = predictions("--images", *flipped, "--table", write_csv("new.csv", study.rows[::-1]))
    assert [row["id"] for row in rows] == [row["participant_id"] for row in study.rows[:5]]
    np.testing.assert_allclose(
        [row["prediction"] for row in rows], model.predict(stored_images(run), covariates)[:5], atol=1e-3
    )
    assert skpd("predict", "--images", flipped[2], "--table", "new.csv").stdout.splitlines()[1].startswith("sub-003\t")
    assert "--table" in refused("predict", "--images", *flipped)
    write_csv("new.csv", [row | {"sex": "x"} for row in study.rows])
    assert "knows only f, m" in refused("predict", "--images", *flipped, "--table", "new.csv")


@pytest.mark.parametrize(
    "options",
    [
        "--preset paper --block 2 --rank 2",
        "--rank auto --criterion cv --shifts 1 --extent blocks",
        "--activation relu --shifts 1",
        "--activation sigmoid --shifts 1 --rank 1",
        "--family binomial --column group --extent blocks",
        "--family binomial --column group --preset paper --block 3,3,2 --dictionary flat",
        "--dictionary flat --lambda 0.5 --hard-threshold 0.01 --normalize mean --adjust outcome --shifts 1",
    ],
)
def test_each_model_works_from_fit_to_predict(study, options):
    fit = skpd_json("fit", *study.arguments, "--covariates", "age,sex", "--cv", 2, *options.split())
    assert np.linalg.norm([fit["regions"][0][axis] for axis in "xyz"] - CENTRE) < 25
    assert skpd_json("permute", "--n", 4, "--jobs", 1)["p_global"] == 0.2
    rows = predictions("--images", *study.paths[:40], "--table", study.table)
    known = study.rows[:40]
    assert np.corrcoef([row["prediction"] for row in rows], [row["score"] for row in known])[0, 1] > 0.65
    if "binomial" in options:
        assert fit["cv_auc"] > fit["cv_auc_covariates"] + 0.05
        assert np.mean([row["class"] == true["group"] for row, true in zip(rows, known, strict=True)]) > 0.75
    else:
        assert fit["cv_r2"] > 0.2
    assert skpd_json("export", "--space", "input", shortcut=skip_rendering)["n_regions"] == fit["n_regions"]


def test_covariates_earn_the_images_no_credit(study):
    write_csv("aged.csv", [row | {"aged": row["age"] + row["noise"]} for row in study.rows])
    fit = skpd_json("fit", *study.arguments, "--outcome", "aged.csv", "--covariates", "age", "--shifts", 1)
    assert fit["n_regions"] == 0
    assert fit["cv_r2"] <= 0
    assert fit["cv_r2_total"] > 0.98
    assert not voxels("skpd_out/mask.nii.gz").any()
    assert read_tsv("skpd_out/regions.tsv") == []


def test_regions_that_predict_nothing_come_with_a_warning(study):
    result = skpd("fit", *study.arguments, "--column", "noise", "--lambda", 0.5, *ONE_GRID)
    assert "may be noise" in result.stderr
    assert read_json("skpd_out/fit.json")["n_regions"]


@pytest.mark.parametrize(
    ("options", "words"),
    [("--lambda 1", "from 1 up no region is found"), ("--rank 3 --lambda 0.9", "of the 3 terms kept any weight")],
)
def test_options_that_come_to_nothing_get_a_warning(run, options, words):
    result = skpd("fit", "--block", 4, "--cv", 0, "--jobs", 1, "--force", *ONE_GRID, *options.split())
    (warning,) = read_json(run / "fit.json")["warnings"]
    assert words in warning
    assert warning in " ".join(result.stderr.split())


def test_finished_work_is_reused_and_different_work_needs_force(run, study):
    skpd("permute", "--n", 3, "--jobs", 1)
    stored_at = (run / "cohort/images.npy").stat().st_mtime_ns
    fitted_at = (run / "model.npz").stat().st_mtime_ns
    assert "Reusing the fit" in skpd("fit", *study.arguments, "--covariates", "age,sex").stderr
    assert "shifts" in refused("fit", "--block", 4, "--shifts", 1)
    assert "--force" in refused("fit", *study.arguments)
    assert "--block" in refused("fit", *study.arguments, "--block", "4,4", "--force")
    assert (run / "model.npz").stat().st_mtime_ns == fitted_at
    assert "p_fwe" in read_tsv(run / "regions.tsv")[0]
    stale = (run / "permutation.json").read_text()
    assert skpd_json("fit", *study.arguments, "--force", "--cv", 0, *ONE_GRID)["covariates"] == []
    assert (run / "cohort/images.npy").stat().st_mtime_ns == stored_at
    assert not (run / "permutation.json").exists()
    assert not (run / "heldout.tsv").exists()
    (run / "permutation.json").write_text(stale)
    assert "skpd permute" in refused("export", "--alpha", 0.05)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("--preset paper --block 8", "Too few subjects for a least-squares dictionary"),
        ("--preset paper --block 5,5,4", "--cv 0"),
        ("--column group", "--family binomial"),
        ("--family binomial", "two classes"),
        ("--rank many", "--rank must be"),
        ("--block 0", "--block must be"),
        ("--lambda -1", "--lambda must be"),
        ("--cv 1", "--cv must be"),
        ("--cv 0 --cv-repeats 2", "--cv 0 turns the folds off"),
        ("--cv-repeats 0", "--cv-repeats must be"),
        ("--preset paper --block 5,5,4 --criterion cv --cv 0", "96 subjects in each tuning fold"),
        ("--shape 10,10", "--shape must be"),
        ("--shape 2000,2000,2000", "past the limit"),
        ("--out /dev/null/run", "not a folder"),
    ],
)
def test_impossible_requests_stop_before_an_image_is_stored(study, options, words):
    assert words in refused("fit", *study.arguments, *options.split())
    assert not list(Path().rglob("*.npy"))


@pytest.mark.parametrize("command", ["fit", "permute", "export", "predict"])
def test_a_missing_run_folder_says_what_to_run(command):
    assert "skpd fit" in refused(command)


def test_a_damaged_or_newer_run_folder_is_named(run):
    (run / "model.npz").write_bytes(b"PK")
    assert "model.npz" in refused("export")
    (run / "fit.json").write_text('{"format_version": 99}')
    assert "Upgrade" in refused("permute")


def test_help_has_examples_and_imports_no_numerical_library():
    for command in ("", "preprocess", "fit", "permute", "export", "predict", "simulate"):
        result = subprocess.run(
            [sys.executable, "-X", "importtime", SKPD, *command.split(), "--help"], capture_output=True, text=True
        )
        assert f"Example:\n    skpd {command}" in result.stdout
        imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
        assert "typer" in imported
        assert not imported & {"numpy", "scipy", "sklearn", "nibabel", "nilearn", "matplotlib"}
    assert skpd("--version").stdout.startswith("skpd 0.")


def test_shell_completion():
    for line, expected in (("skpd per", "permute"), ("skpd fit --images a b --cov", "--covariates")):
        words = {"_SKPD_COMPLETE": "complete_bash", "COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
        assert skpd(variables=words).stdout.split() == [expected]


def test_a_closed_pipe_ends_quietly(run, study):
    reader, writer = os.pipe()
    os.close(reader)
    command = [SKPD, "predict", "--images", study.folder, "--table", study.table]
    result = subprocess.run([*command, "--quiet"], stdout=writer, stderr=subprocess.PIPE)
    assert (result.returncode, result.stderr) == (0, b"")
    assert subprocess.run(command, stdout=writer, stderr=writer).returncode == 0
    os.close(writer)


def test_soop_from_files_to_regions(shared_data):
    soop = shared_data / "soop"
    arguments = ["fit", "--images", soop / "images", "--outcome", soop / "participants.tsv", "--column", "nihss"]
    message = refused(*arguments, "--covariates", "age")
    assert "'89+' (38×)" in message
    assert "--recode age:89+=90" in message
    assert "--missing" in message
    fit = skpd_json(*arguments, "--shape", "20,24,20", "--block", 2, "--jobs", 1)  # the default's blocks, in mm
    assert fit["n_subjects"] == 944
    assert fit["cv_r2"] >= 0.23
    assert fit["regions"][0]["x"] < 0
    assert all(
        row["file"].endswith(f"bwsr{row['id']}_lesion.nii.gz") for row in read_tsv("skpd_out/cohort/subjects.tsv")
    )
    shutil.rmtree("skpd_out")


def test_ixi_from_files_to_report(shared_data):
    ixi = shared_data / "ixi"
    inputs = ["--images", ixi / "grey", "--outcome", ixi / "participants.csv", "--column", "age", "--covariates", "sex"]
    fit = skpd_json("fit", *inputs, "--shape", "20,24,20", "--block", 2, "--cv", 3, "--jobs", 1)
    assert fit["n_subjects"] == 179
    assert fit["cv_r2_both"] > fit["cv_r2"] > 0.5
    assert skpd_json("permute", "--n", 9, "--jobs", 1)["p_global"] == 0.1
    assert skpd_json("export", "--space", "input", shortcut=skip_rendering)["warnings"] == []
