"""Reading surfaces: formats, hemispheres and meshes."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nilearn.datasets import load_fsaverage
from scipy.spatial import KDTree

from skpd_cli.cohort.surfaces.files import open_surface
from skpd_cli.cohort.surfaces.hemispheres import named_sides, spelled_for
from skpd_cli.domain.meshes.standard import FS_LR, VERTICES, desikan, standard_mesh
from tests.helpers import read_tsv, refused, skpd, stored_images
from tests.surfaces import N_LEFT, halves, on_fs_lr, save, save_cifti, table, thickness, write_study

MAPS = thickness()[0][:12]


@pytest.mark.parametrize(
    ("pattern", "meta"),
    [
        ("maps/{id}_{h}h2fsaverage5_20.mgh", False),
        ("maps/{id}/surf/{h}h.thickness.fsaverage5.mgz", False),
        ("maps/{id}/surf/{h}h.thickness", False),
        ("maps/{id}_hemi-{H}_space-fsaverage5_thickness.shape.gii", False),
        ("maps/{id}.{H}.thickness.func.gii", True),
        ("maps/{w}/{id}.mgh", False),
        ("maps/{w}/{id}_{h}h.mgh", False),
        ("maps/right/{id}_{h}h.mgh", False),
        ("maps/{id}_part{k}.shape.gii", True),
    ],
)
def test_each_subject_gets_their_own_two_hemispheres(pattern, meta):
    assert "warning" not in skpd("preprocess", *write_study(pattern, meta=meta)).stderr
    assert np.array_equal(stored_images("skpd_out"), MAPS)


def test_stacks_and_a_list_that_is_folded():
    for side, values in halves(MAPS[::-1]).items():
        folded = np.moveaxis(values, 0, -1).reshape(N_LEFT // 6, 1, 6, 12, order="F")
        nib.save(nib.MGHImage(folded, np.eye(4)), f"{side.lower()}h.stack.mgh")
    Path("ids.txt").write_text("\n".join(f"sub-{k:02d}" for k in range(12, 0, -1)))
    skpd("preprocess", "--images", "lh.stack.mgh", "rh.stack.mgh", "--ids", "ids.txt", *table())
    assert np.array_equal(stored_images("skpd_out"), MAPS)
    save("rh.stack.mgh", halves(MAPS[:11])["R"])
    assert "stacks 12 subjects" in refused("preprocess", "--images", "lh.stack.mgh", "rh.stack.mgh", *table())


def test_cifti_is_read_by_its_structures_and_says_what_it_leaves_out():
    for k, values in enumerate(on_fs_lr(MAPS), 1):
        save_cifti(f"maps/sub-{k:02d}.dscalar.nii", values, order=("RL", "LR")[k % 2])
    assert "subcortical voxels are left out" in skpd("preprocess", "--images", "maps", *table()).stderr
    assert np.array_equal(stored_images("skpd_out"), on_fs_lr(MAPS))


def test_a_missing_hemisphere_leaves_that_subject_out_and_one_alone_is_a_study():
    arguments = write_study(n=14)
    Path("maps/sub-13_lh.mgh").unlink()
    Path("maps/sub-14_rh.mgh").unlink()
    skpd("preprocess", *arguments)
    reasons = {row["id"]: row["reason"] for row in read_tsv("skpd_out/cohort/excluded.tsv")}
    assert reasons == {"sub-13": "missing the left hemisphere", "sub-14": "missing the right hemisphere"}
    assert np.array_equal(stored_images("skpd_out"), MAPS)
    skpd("preprocess", "--images", "maps/*_rh.mgh", *table(), "--out", "right")
    assert np.array_equal(stored_images("right"), MAPS * (np.arange(2 * N_LEFT) >= N_LEFT))


def test_a_change_in_the_right_file_is_a_change():
    arguments = write_study()
    skpd("preprocess", *arguments)
    save("maps/sub-03_rh.mgh", 1.01 * halves(MAPS[2])["R"])
    assert "--force" in refused("preprocess", *arguments)


def a_volume(name):
    nib.save(nib.Nifti1Image(np.ones((4, 4, 4), np.float32), np.eye(4)), name)


RIGHT = halves(MAPS[0])["R"]
FAULTS = {
    "own mesh": lambda: save("maps/sub-01_rh.gii", np.ones(12_345)),
    "different meshes": lambda: save("maps/sub-01_rh.gii", np.ones(40_962)),
    "mixed with 1 volume": lambda: a_volume("maps/sub-00.nii"),
    "a time series;": lambda: save("maps/sub-01_rh.gii", [RIGHT, RIGHT], intent="time series"),
    "holds 2 maps": lambda: save("maps/sub-01_rh.gii", [RIGHT, RIGHT]),
    "says right and its metadata left": lambda: save("maps/sub-01_rh.gii", RIGHT, "L"),
    "left and right look swapped": lambda: save("maps/sub-01_rh.gii", halves(MAPS[0])["L"]),
    "nothing says which hemisphere": lambda: save("maps/sub-13.gii", RIGHT),
    "on another mesh": lambda: save("maps/sub-13_space-onavg_rh.gii", RIGHT),
    "not a readable surface file": lambda: Path("maps/sub-01_rh.gii").write_text("<GIFTI"),
    "time series; reduce": lambda: save_cifti("maps/x.dtseries.nii", on_fs_lr(MAPS[0]), nib.cifti2.SeriesAxis(0, 1, 2)),
}


@pytest.mark.parametrize("message", FAULTS)
def test_what_cannot_be_one_study_is_refused(message):
    arguments = write_study("maps/{id}_{h}h.gii")
    FAULTS[message]()
    assert message in refused("preprocess", *arguments)
    assert not Path("skpd_out/cohort").exists()


@pytest.mark.parametrize("option", [["--shape", "8,8,8"], ["--store", "cells"], ["--cell", 2]])
def test_options_for_volumes_are_refused(option):
    assert option[0] in refused("fit", *write_study(), *option)


@given(
    st.sampled_from(["{}h.thickness.mgh", "s01_{}h.mgz", "{}h/s.mgh"]), st.sampled_from(["a", "lhasa", "RH_01", "left"])
)
def test_the_other_hemispheres_path_names_the_other_hemisphere(name, folder):
    left = Path("/study", folder, "x/y", name.format("l"))
    assert named_sides(left) == {"L"}
    assert spelled_for(left, "R") == Path("/study", folder, "x/y", name.format("r"))


@pytest.mark.parametrize("name", VERTICES)
def test_the_other_side_is_the_same_place_and_not_the_same_number(name):
    mesh = standard_mesh(name)
    areas, names = desikan(mesh)
    some = np.flatnonzero(mesh.cortex)[::37]
    opposite = KDTree(mesh.unfolded).query(mesh.unfolded[some] * [-1, 1, 1])[1]
    assert np.median(np.linalg.norm(mesh.anatomy[opposite] * [-1, 1, 1] - mesh.anatomy[some], axis=1)) < 4
    assert np.mean(np.abs(areas[opposite] - areas[some]) == 34) > 0.88
    assert np.allclose(mesh.anatomy[areas == names.index("left precentral") + 1].mean(axis=0), [-38, -10, 43], atol=2)


def test_a_finer_fsaverage_has_freesurfers_order(shared_data):
    """Smoothed curvature is smooth only along the right edges."""
    values = open_surface(shared_data / "surfaces/formats/lh.curv.fwhm10.fsaverage.mgz").read(0)[0]
    first, second = standard_mesh("fsaverage").faces_of("L")[:, :2].T
    assert np.corrcoef(values[first], values[second])[0, 1] > 0.98


def test_other_tools_files_open(shared_data):
    folder = shared_data / "surfaces"
    sulc = open_surface(folder / "fs_LR32k/S1200.sulc_MSMAll.32k_fs_LR.dscalar.nii")
    assert (sulc.sides, sulc.n_vertices) == ("LR", VERTICES[FS_LR])
    assert np.corrcoef(*sulc.read(0))[0, 1] > 0.9
    own = folder / "formats/lh.thickness"
    assert np.array_equal(open_surface(own).read(0)[0], nib.freesurfer.read_morph_data(own))


def test_the_users_mesh_must_fit_and_be_in_order():
    arguments = write_study()
    for side, part in load_fsaverage()["pial"].parts.items():
        nib.freesurfer.write_geometry(f"{side[0]}h.pial", part.coordinates, part.faces)
    assert "is not the left hemisphere" in refused("preprocess", *arguments, "--mesh", "rh.pial,lh.pial")
    save("maps/sub-01_lh.mgh", np.ones(500))
    assert "mesh has 10,242" in refused("preprocess", *arguments, "--mesh", "lh.pial,rh.pial")
