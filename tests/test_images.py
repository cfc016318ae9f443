"""Images as people have them land on the same grid with the same values."""

import gzip
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from skpd_cli.cohort.images.space import Space, resample
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.system.errors import InputError
from tests.helpers import LAS, SHAPE, read_json, refused, skpd, start, stored_images, voxels, wait_for, world, write_csv

N = 48
ORIENTATIONS = [
    np.column_stack([order, 1 - 2 * np.array(flips)])
    for order in ([0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0])
    for flips in np.ndindex(2, 2, 2)
]


def store(study, images, out="run", **options):
    return preprocess(Inputs(**{"images": images, "outcome": study.table, "shape": (12, 14, 11)} | options), out)


@pytest.fixture(scope="module")
def clean(study, tmp_path_factory):
    return store(study, study.paths[:N], tmp_path_factory.mktemp("clean"))


def scaled(image, k):
    result = nib.Nifti1Image((2 * (image.get_fdata() - 10)).astype(np.int16), LAS)
    result.header.set_slope_inter(0.5, 10)
    return result


def forms(qform=None, sform=None):
    def change(image, k):
        result = nib.Nifti1Image(image.dataobj, None)
        result.header.set_zooms((8, 8, 8))
        result.header.set_qform(qform, 0 if qform is None else 1)
        result.header.set_sform(sform, 0 if sform is None else 4)
        return result

    return change


def padded(image, k):
    return nib.Nifti1Image(np.pad(image.dataobj, (k % 3, 1)), LAS @ nib.affines.from_matvec(np.eye(3), [-(k % 3)] * 3))


def finer(image, k):
    affine = LAS @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    return image if k % 4 else nib.Nifti1Image(np.kron(image.dataobj, np.ones((2, 2, 2), np.float32)), affine)


FORMS = {
    "uncompressed": ("nii", lambda image, k: image),
    "NIfTI-2": ("nii.gz", lambda image, k: nib.Nifti2Image(image.dataobj, LAS)),
    "pair": ("img", lambda image, k: nib.Nifti1Pair(image.dataobj, LAS)),
    "MGZ": ("mgz", lambda image, k: nib.MGHImage(image.dataobj, LAS)),
    "big-endian": ("nii.gz", lambda image, k: nib.Nifti1Image(image.dataobj, LAS, nib.Nifti1Header(endianness=">"))),
    "scaled integers": ("nii.gz", scaled),
    "trailing axis": ("nii.gz", lambda image, k: nib.Nifti1Image(image.dataobj[..., None], LAS)),
    "qform only": ("nii.gz", forms(qform=LAS)),
    "NaN background": ("nii.gz", lambda image, k: nib.Nifti1Image(np.where(image.dataobj, image.dataobj, np.nan), LAS)),
    "48 orientations": ("nii.gz", lambda image, k: image.as_reoriented(ORIENTATIONS[k])),
    "rounding noise": (
        "nii.gz",
        lambda image, k: nib.Nifti1Image(image.dataobj, LAS + np.eye(4, k=3) * 1e-5 * (k % 5) + np.eye(4, k=1) * 1e-6),
    ),
    "other fields of view": ("nii.gz", padded),
    "other resolutions": ("nii.gz", finer),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_is_stored_as_the_clean_file(study, clean, form, caplog):
    suffix, change = FORMS[form]
    study.save("images", change, "{id}." + suffix, N)
    cohort = store(study, ["images"])
    np.testing.assert_allclose(cohort.recipe.target.affine, clean.recipe.target.affine, atol=1e-4)
    np.testing.assert_allclose(cohort.images, clean.images, atol=0.01)
    assert ("another grid" in caplog.text) == form.startswith("other") and "Left and right" not in caplog.text
    assert (f"{(study.images[:N] == 0).sum():,} NaN" in caplog.text) == form.startswith("NaN")


def test_one_4d_file_is_taken_in_row_order(study, clean):
    nib.save(nib.Nifti1Image(np.moveaxis(study.images[:N], 0, -1), LAS), "all.nii.gz")
    np.testing.assert_array_equal(
        store(study, ["all.nii.gz"], outcome=write_csv("score.csv", study.rows[:N])).images, clean.images
    )
    with pytest.raises(InputError, match=r"stacks 48 images but .* has 120 rows"):
        store(study, ["all.nii.gz"], "other")


def test_the_real_brain_is_the_same_in_all_orientations(shared_data):
    paths = sorted((shared_data / "orientations").glob("*.nii.gz"))
    source = nib.load(paths[0])
    nib.save(nib.Nifti1Image(source.get_fdata() / 2, source.affine), "half.nii.gz")
    table = write_csv("y.csv", [{"file": path, "y": k} for k, path in enumerate([*paths, "half.nii.gz"])])
    result = skpd("preprocess", "--outcome", table, "--shape", "30,36,30")
    whole = sorted(stored_images("skpd_out"), key=np.sum)[1:]
    assert len(whole) == 48 and np.abs(np.array(whole) - whole[0]).max() < 1e-3 * whole[0].max()
    assert "another grid" not in result.stderr


@given(seed=st.integers(0, 999), angle=st.sampled_from([0, 0, 5, 30]))
def test_resampling_keeps_a_blob_at_its_place_and_weight(seed, angle):
    rng = np.random.default_rng(seed)
    turn = Rotation.from_rotvec(np.radians(angle) * np.array([0.6, 0, 0.8])).as_matrix() * 2
    source = Space((40, 40, 40), nib.affines.from_matvec(turn, -turn @ np.full(3, 19.5)))
    target = Space((60, 60, 60), nib.affines.from_matvec(np.eye(3), [-29.5] * 3))
    target = target.crop(target.box, rng.integers(14, 50, 3))
    centre = rng.uniform(-6, 6, 3)
    blob = np.exp(-np.square(world(source.shape, source.affine) - centre).sum(axis=-1) / 50)
    moved = resample(blob, source, target)
    np.testing.assert_allclose(
        np.tensordot(moved, world(target.shape, target.affine), 3) / moved.sum(), centre, atol=0.1
    )
    assert moved.sum() * np.linalg.det(target.affine) == pytest.approx(blob.sum() * 8, rel=0.01)


def test_stripes_finer_than_the_grid_do_not_alias():
    space = Space((160, 4, 4), np.eye(4))
    stripes = np.indices(space.shape)[0] % 2.0
    np.testing.assert_allclose(resample(stripes, space, space.crop(space.box, (20, 2, 2))), 0.5, atol=1e-6)


def test_the_box_holds_a_voxel_that_only_one_unsampled_subject_has(study):
    def stray(image, k):
        image.dataobj[0, 0, 0] = 7 * (k == 1)
        return image

    cohort = store(study, study.save("images", stray), shape="native")
    corner = np.linalg.solve(cohort.recipe.target.affine, LAS[:, 3])[:3].round().astype(int)
    assert cohort.images[(slice(3), *corner)].tolist() == [0, 7, 0]
    np.testing.assert_allclose(
        cohort.images.sum(axis=(1, 2, 3)), study.images.sum(axis=(1, 2, 3)) + 7 * (np.arange(120) == 1)
    )
    assert all(np.take(cohort.summary["support"], end, axis).any() for axis in range(3) for end in (0, -1))


def test_mask_and_normalisation(study):
    nib.save(nib.as_closest_canonical(nib.Nifti1Image(study.truth.astype(np.uint8), LAS)), "mask.nii.gz")
    cohort = store(study, study.paths[:N], shape="native", mask="mask.nii.gz", normalize="zscore")
    inside = cohort.images[:, cohort.summary["support"]]
    expected = study.images[:N, study.truth]
    np.testing.assert_allclose(
        np.sort(inside), np.sort((expected.T - expected.mean(axis=1)) / expected.std(axis=1), axis=0).T, atol=1e-4
    )


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("{id}.img", lambda image, k: nib.AnalyzeImage(image.dataobj, LAS), "Analyze"),
        ("{id}.nii", forms(), "no qform or sform code"),
        ("{id}.nii", forms(np.diag([-1, 1, 1, 1]) @ LAS, LAS), "qform and sform disagree"),
    ],
)
def test_doubtful_left_and_right_is_said(study, name, change, words, caplog):
    assert words in store(study, study.save("images", change, name, 12)).info["notes"][0]
    assert "Left and right cannot be trusted in 12 files" in caplog.text


def test_odd_subjects_are_flagged(study, clean):
    odd = {3: 0 * study.images[0], 7: study.images[6], 9: np.roll(study.images[9], 3, 1)}
    paths = study.save("images", lambda image, k: nib.Nifti1Image(odd[k], LAS) if k in odd else image, n=N)
    flags = {"empty": ["sub-004"], "identical": ["sub-007 = sub-008"], "far": ["sub-004", "sub-010"]}
    assert store(study, paths).info["flags"] == flags and clean.info["flags"] == {}


def test_copies_of_an_image_are_flagged_however_they_are_read(study):
    """The first image is one of those that are sampled for the crop box, and kept from then on."""
    images = np.random.default_rng(0).random((N, *SHAPE), np.float32)
    paths = study.save("images", lambda image, k: nib.Nifti1Image(images[0 if k == 1 else k], LAS), n=N)
    assert store(study, paths).info["flags"]["identical"] == ["sub-001 = sub-002"]


def test_one_message_lists_every_bad_file(study):
    paths = study.save("images", n=20)
    paths[0].write_bytes(paths[0].read_bytes()[:900])
    paths[1].unlink()
    paths[1].symlink_to("../.git/annex/objects/gone")
    paths[2].write_text("version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n")
    paths[3].write_bytes(b"")
    axes = nib.cifti2.ScalarAxis(["x"]), nib.cifti2.BrainModelAxis.from_mask(np.ones(9), "cortex_left")
    nib.Cifti2Image(np.ones((1, 9), np.float32), axes).to_filename("images/sub-021.dscalar.nii")
    nib.GiftiImage().to_filename("images/sub-022.func.gii")
    nib.save(nib.Nifti1Image(np.ones((*SHAPE, 2), np.uint8), LAS), paths[4])
    header = nib.Nifti1Header()
    header.set_data_shape((30000, 30000, 30000))
    paths[5].write_bytes(gzip.compress(header.binaryblock + bytes(99)))
    lines = (
        refused("preprocess", "--images", "images", "--outcome", study.table)
        .split("8 image files cannot be used")[1]
        .splitlines()[1:]
    )
    causes = ["truncated", "dangling link", "git lfs pull", "empty", "2 volumes", "limit", "CIFTI", "surface"]
    assert all(cause in line for cause, line in zip(causes, lines, strict=True)), lines
    assert not Path("skpd_out").exists()


def test_damage_inside_files_is_listed_whole_and_keeps_the_old_run(run, study):
    paths = study.save("images")
    for path in (paths[5], paths[110]):
        content = bytearray(path.read_bytes())
        content[-6] ^= 0xFF
        path.write_bytes(content)
    message = refused("fit", "--images", "images", *study.options, "--force")
    assert paths[5].name in message and paths[110].name in message
    assert voxels(run / "mask.nii.gz").any() and read_json(run / "fit.json")["n_subjects"] == 120


def test_too_little_disk_is_known_before_an_image_is_read(study, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(10**9, 0, 10**6))
    with pytest.raises(
        InputError, match=r"Too little disk space .* 0.34 GB needed.*--store cells, which needs 0.04 GB"
    ):
        store(study, study.paths, shape=None)
    assert not Path("run").exists()


def test_preprocessing_continues_after_a_kill(study):
    arguments = ["preprocess", "--images", study.folder, "--outcome", study.table, "--jobs", 1]
    process = start(*arguments)
    wait_for(lambda: any(path.read_text().count("\n") > 5 for path in Path().glob("skpd_out/.cohort*/journal.part")))
    process.kill()
    process.communicate()
    assert not Path("skpd_out/cohort").exists()
    damaged = np.load(next(Path().glob("skpd_out/.cohort*/images.npy")), mmap_mode="r+")
    damaged[1] = 0
    del damaged
    assert "Resuming" in skpd(*arguments).stderr
    skpd(*arguments, "--out", "whole")
    for name in ("images.npy", "cells-2x2x2.npy", "cohort.json"):
        assert Path("skpd_out/cohort", name).read_bytes() == Path("whole/cohort", name).read_bytes()
    assert stored_images("whole").shape == (120, 80, 96, 80) and not list(Path().rglob("*.part"))
    shutil.rmtree("whole"), shutil.rmtree("skpd_out")
