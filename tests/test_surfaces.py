"""A study on a surface, from its files to its report."""

import os
import pickle
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nilearn.datasets import load_fsaverage
from nilearn.mass_univariate import permuted_ols
from nilearn.surface import SurfaceImage
from PIL import Image

from skpd_cli import SKPDRegressor
from skpd_cli.domain.meshes.standard import FS_LR, standard_mesh
from skpd_cli.simulate.planting import dice
from tests.folders import hurry_posterior, skip_drawing, skip_rendering
from tests.helpers import REPORT, read_json, read_tsv, refused, skpd, skpd_json
from tests.surfaces import (
    CENTRE,
    N_LEFT,
    QUICK,
    halves,
    on_fs_lr,
    read_map,
    save,
    save_cifti,
    table,
    thickness,
    write_study,
)

MAPS, TRUTH, ROWS = thickness()
Y = np.array([row["y"] for row in ROWS])


@pytest.fixture(scope="module")
def exported_once(tmp_path_factory):
    folder = tmp_path_factory.mktemp("surface")
    os.chdir(folder)
    skpd("fit", *write_study(n=80), "--covariates", "age", "--by", "sex", "--cv", 2, "--jobs", 1)
    for shard in ("1/2", "2/2"):
        skpd("permute", "--n", 39, "--shard", shard, "--jobs", 1)
    skpd("permute", "--merge")
    skpd("export", "--jobs", 1)
    return folder


@pytest.fixture
def exported(exported_once, tmp_path):
    os.chdir(tmp_path)
    shutil.copytree(exported_once, ".", dirs_exist_ok=True)


def workbench(*arguments):
    if not shutil.which("wb_command"):
        pytest.skip("Connectome Workbench is not on PATH")
    done = subprocess.run(["wb_command", *arguments], capture_output=True, text=True, check=True)
    assert "WARNING" not in done.stderr
    return " ".join(done.stdout.split())


def test_a_disc_is_found_named_drawn_and_written(exported):
    labels = read_map("regions")
    row = read_tsv("skpd_out/export/regions.tsv")[0]
    assert dice(labels == 1, TRUTH) > 0.7
    assert (row["hemisphere"], row["status"], row["sign"], row["volume_mm3"]) == ("R", "specific", "-1", "n/a")
    assert TRUTH[N_LEFT + int(row["vertex"])]
    assert np.linalg.norm([float(row[axis]) - at for axis, at in zip("xyz", CENTRE, strict=True)]) < 12
    assert float(row["area_low"]) < standard_mesh("fsaverage5").areas[TRUTH].sum() < float(row["area_high"])
    assert row["label"].startswith("right inferior parietal")
    assert np.array_equal(nib.freesurfer.read_annot("skpd_out/export/rh.regions.annot")[0].clip(0), halves(labels)["R"])
    assert np.array_equal(
        nib.load("skpd_out/export/rh.probability.mgh").get_fdata().ravel(), halves(read_map("probability"))["R"]
    )
    assert not list(Path("skpd_out").rglob("*.nii.gz"))
    assert read_tsv("skpd_out/export/clusters.tsv")[0]["hemisphere"] == "R"
    assert {row["level"] for row in read_tsv("skpd_out/differences.tsv")} == {"F", "M"}
    assert "on both hemispheres of fsaverage5, without the medial wall" in REPORT.read_text()
    red, _, blue = np.moveaxis(np.array(Image.open("skpd_out/export/figures/regions.png"), float)[:400, :, :3], 2, 0)
    assert 0.5 < np.median(np.nonzero(blue > red + 100)[1]) / red.shape[1] < 0.75, "in the third view, right lateral"

    cortex = standard_mesh("fsaverage5").cortex
    age = np.array([[row["age"]] for row in ROWS])
    reference = permuted_ols(Y[:, None], MAPS[:, cortex].astype(float), age, n_perm=0, verbose=0)["t"][0]
    assert read_json("skpd_out/fit.json")["transform"] == "none"
    np.testing.assert_allclose(read_map("association")[cortex], reference, atol=0.01)
    assert not read_map("association")[~cortex].any()

    assert "Structure: CortexRight" in workbench("-file-information", "skpd_out/export/regions_hemi-R.label.gii")
    total = workbench("-metric-stats", "skpd_out/export/region-01_mask_hemi-R.func.gii", "-reduce", "SUM")
    assert float(total) == np.count_nonzero(labels == 1)


def test_predictions_power_and_names_in_advance(exported):
    result = skpd_json("predict", "--images", "maps", "--table", "y.csv", "--background")
    assert result["replication"]["r2"] > 0.8
    assert "No subject has left and right" in refused("predict", "--images", "maps/*_lh.mgh", "--table", "y.csv")
    skpd("power", "--r2", 0.8, "--runs", 2, "--jobs", 1)
    assert float(read_tsv("skpd_out/power.tsv")[0]["dice"]) > 0.5

    vertices = np.flatnonzero(halves(TRUTH)["R"])
    Path("rh.disc.label").write_text(f"#!ascii label\n{len(vertices)}\n" + "".join(f"{k} 0 0 0 0\n" for k in vertices))
    arguments = ["fit", "--cohort", "skpd_out", *table(80), *QUICK, "--out", "named", "--named"]
    assert "marks nothing" in refused(*arguments, save("lh.empty.mgh", np.zeros(N_LEFT)))
    assert "a mesh of 32,492 vertices" in refused(*arguments, save("lh.other.mgh", np.ones(32_492)))
    skpd(*arguments, "rh.disc.label", "--named", "desikan")
    signals = {row["name"]: row for row in read_tsv("named/named.tsv")}
    assert len(signals) == 69
    assert float(signals["rh.disc"]["chance"]) > 0.5
    signal = MAPS[:, TRUTH].mean(axis=1)
    assert float(signals["rh.disc"]["effect_alone"]) == pytest.approx(
        np.polyfit(signal, Y, 1)[0] * signal.std(ddof=1), 1e-3
    )


def test_cifti_comes_back_as_cifti():
    for k, values in enumerate(on_fs_lr(MAPS[:50]), 1):
        save_cifti(f"maps/sub-{k:02d}.dscalar.nii", values)
    truth = on_fs_lr(TRUTH) > 0
    save_cifti("disc.dlabel.nii", truth, nib.cifti2.LabelAxis(["x"], [{0: ("???", (0,) * 4), 1: ("R_disc", (1,) * 4)}]))
    skpd("fit", "--images", "maps", *table(50), *QUICK, shortcut=hurry_posterior)
    skpd("export", "--atlas", "disc.dlabel.nii", "--jobs", 1, shortcut=skip_drawing)
    assert read_tsv("skpd_out/regions.tsv")[0]["label"].startswith("R_disc")
    labels = nib.load("skpd_out/export/regions.dlabel.nii").get_fdata()[0]
    assert dice(labels == 1, truth[standard_mesh(FS_LR).cortex]) > 0.6
    assert "or the subcortical voxels" in REPORT.read_text()
    workbench("-cifti-separate", "skpd_out/export/mask.dscalar.nii", "COLUMN", "-metric", "CORTEX_RIGHT", "r.func.gii")
    assert np.array_equal(nib.load("r.func.gii").agg_data(), halves(read_map("mask"))["R"])


def test_one_hemisphere_on_the_users_own_mesh_with_a_mask():
    arguments = write_study(n=60, sides="R")
    part = load_fsaverage()["pial"].parts["right"]
    nib.freesurfer.write_geometry("rh.pial", part.coordinates, part.faces)
    save("rh.mask.mgh", part.coordinates[:, 1] < 0)
    skpd("fit", *arguments, "--mesh", "rh.pial", "--mask", "rh.mask.mgh", *QUICK)
    Path("rh.pial").unlink()
    skpd("export", "--jobs", 1, shortcut=skip_rendering)
    assert dice(nib.load("skpd_out/export/regions_hemi-R.label.gii").agg_data() == 1, halves(TRUTH)["R"]) > 0.6
    assert not nib.load("skpd_out/export/association_hemi-R.func.gii").agg_data()[part.coordinates[:, 1] >= 0].any()
    assert not list(Path("skpd_out").rglob("*hemi-L*"))


def test_a_region_does_not_jump_a_sulcus():
    """The two banks of the central sulcus are 5 mm apart in space, and several times that along the cortex."""
    mesh = standard_mesh("fsaverage5")
    rng = np.random.default_rng(0)
    for vertex in rng.choice(np.flatnonzero(mesh.cortex), 30):
        patch = np.linalg.norm(mesh.unfolded - mesh.unfolded[vertex], axis=1) < 8
        assert not (patch & mesh.cortex & ~mesh.disc(vertex, 20)).any()


def test_the_estimators_take_nilearns_surface_images():
    meshes = load_fsaverage()["inflated"]
    left, right = halves(MAPS).values()
    images = SurfaceImage(meshes, {"left": left.T, "right": right.T})
    model = pickle.loads(pickle.dumps(SKPDRegressor().fit(images, Y)))
    assert dice(model.regions_img_.data.parts["right"] == 1, halves(TRUTH)["R"]) > 0.7
    assert abs(model.regions_[0].x - CENTRE[0]) < 10, "on the cortex, not on the inflated mesh"
    singles = [SurfaceImage(meshes, {"left": left[k], "right": right[k]}) for k in range(3)]
    np.testing.assert_allclose(model.predict(singles), MAPS[:3] @ model.coef_ + model.intercept_, rtol=1e-4)
    assert model.score(images, Y) > 0.7


def test_simulate_writes_a_surface_study():
    written = skpd_json("simulate", "--study", "surface", "--n", 12, "--r2", 1)
    skpd("preprocess", "--images", written["images"], "--outcome", written["outcome"])
    means = np.load("skpd_out/cohort/images.npy")[:, read_map("true_mask", "skpd_sim") > 0].mean(axis=1)
    rows = np.genfromtxt(written["outcome"], delimiter=",", names=True, dtype=None, encoding="utf-8")
    assert np.corrcoef(means, rows["tmt"] - 0.5 * rows["age"] - 1.5 * (rows["sex"] == "M"))[0, 1] < -0.999
    skpd("simulate", "--study", "surface", "--n", 2, "--force")
    assert len(list(Path("skpd_sim/images").iterdir())) == 4
