"""Lesion masks: their volume as a covariate, and the voxels that too few of them cover."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np

from tests.folders import skip_rendering
from tests.helpers import (
    LAS,
    REPORT,
    read_json,
    refused,
    skpd,
    skpd_json,
    voxels,
    write_csv,
)


def lesions(n=150):
    """Balls of all sizes around one artery. `volume` is their size plus noise."""
    rng = np.random.default_rng(0)
    rows = []
    Path("lesions").mkdir()
    for k in range(n):
        offsets = np.indices((20, 24, 20)) - rng.normal([6, 12, 10], 2.5)[:, None, None, None]
        mask = (np.linalg.norm(offsets, axis=0) < rng.uniform(1.5, 5)).astype(np.uint8)
        nib.save(nib.Nifti1Image(mask, LAS), f"lesions/sub-{k}.nii")
        rows.append({"id": f"sub-{k}", "volume": round(mask.sum() + 40 * rng.standard_normal(), 2)})
    inputs = ["--images", "lesions", "--outcome", write_csv("t.csv", rows), "--shape", "native"]
    return [*inputs, "--block", 4, "--shifts", 1, "--dictionary", "flat", "--extent", "blocks", "--cv", 0, "--jobs", 1]


def test_lesion_volume_gives_no_region_once_it_is_adjusted_for():
    arguments = lesions()
    plain = skpd("fit", *arguments, "--json")
    assert "look like lesion masks" in plain.stderr
    assert "--adjust-total" in plain.stderr
    assert json.loads(plain.stdout)["n_regions"]
    assert "--force" in refused("fit", *arguments, "--adjust-total")
    adjusted = skpd_json("fit", *arguments, "--adjust-total", "--min-overlap", "3%", "--force")
    assert adjusted["n_regions"] == 0
    assert adjusted["covariates"] == ["image total"]
    masks = np.array([voxels(f"lesions/sub-{k}.nii") for k in range(150)])
    assert np.load("skpd_out/model.npz")["support"].sum() == (masks.sum(axis=0) >= 5).sum()
    sizes = masks.sum(axis=(1, 2, 3))
    y = np.loadtxt("t.csv", delimiter=",", skiprows=1, usecols=1)
    rows = {row["id"]: row["prediction"] for row in skpd_json("predict", "--images", "lesions")["predictions"]}
    np.testing.assert_allclose([rows[f"sub-{k}"] for k in range(150)], np.polyval(np.polyfit(sizes, y, 1), sizes), 1e-5)
    assert skpd_json("permute", "--n", 19, "--jobs", 1)["verdict"] == "none"
    skpd("export", "--space", "input", "--jobs", 1, shortcut=skip_rendering)
    assert np.array_equal(voxels("skpd_out/export/overlap.nii.gz").round(), masks.sum(axis=0))
    assert "at least 5 images" in REPORT.read_text()
    assert "nothing could have been found" in REPORT.read_text()
    assert "Lower --min-overlap" in refused("fit", *arguments, "--min-overlap", 150, "--force")
    assert read_json("skpd_out/permutation.json")["verdict"] == "none"


def test_anatomical_images_are_not_taken_for_lesions(fitted):
    assert "lesions" not in read_json(fitted / "cohort/cohort.json")
