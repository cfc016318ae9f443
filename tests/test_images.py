"""Images as people have them land on the same grid with the same values."""

import gzip
import shutil
from itertools import count, permutations
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from skpd_cli.cohort.images.recipe import Recipe, cut
from skpd_cli.cohort.images.space import Space, resample
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.system.errors import InputError
from tests.helpers import LAS, SHAPE, read_json, refused, skpd, stored_images, voxels, world, write_csv
from tests.test_failures import KILLED, with_fault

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
    n = N if form == "48 orientations" else 12
    study.save("images", change, "{id}." + suffix, n)
    cohort = store(study, ["images"])
    np.testing.assert_allclose(cohort.recipe.target.affine, clean.recipe.target.affine, atol=1e-4)
    np.testing.assert_allclose(cohort.images, clean.images[:n], atol=0.01)
    assert ("another grid" in caplog.text) == form.startswith("other")
    assert "Left and right" not in caplog.text
    assert (f"{(study.images[:n] == 0).sum():,} NaN" in caplog.text) == form.startswith("NaN")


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
    assert len(whole) == 48
    assert np.abs(np.array(whole) - whole[0]).max() < 1e-3 * whole[0].max()
    assert "another grid" not in result.stderr


@given(seed=st.integers(0, 999), orientation=st.sampled_from(ORIENTATIONS))
def test_turning_an_oblique_image_upright_moves_no_voxel_in_the_world(seed, orientation):
    affine = nib.affines.from_matvec(Rotation.random(random_state=seed).as_matrix() * [1, 2, 3], [5, -7, 9])
    space = Space((3, 4, 5), affine @ nib.orientations.inv_ornt_aff(orientation, (3, 4, 5)))
    upright = space.upright()
    np.testing.assert_allclose(
        space.turn_upright(world(space.shape, space.affine)), world(upright.shape, upright.affine), atol=1e-9
    )
    assert (upright.affine.diagonal() > 0).all()


def test_the_axes_of_a_steep_image_are_assigned_together():
    """Assigning one after another, as nibabel does, differs for about one rotation in 25."""
    for seed in range(100):
        affine = nib.affines.from_matvec(Rotation.random(random_state=seed).as_matrix())
        best = max(np.abs(affine[range(3), order]).sum() for order in permutations(range(3)))
        assert Space((3, 4, 5), affine).upright().affine[:3, :3].trace() == pytest.approx(best)


@pytest.mark.parametrize("order", "CF")
def test_an_array_is_copied_once_unless_it_must_be_transposed(order):
    values = np.arange(24, dtype=np.float32).reshape(2, 3, 4).copy(order)
    space = Space(values.shape, np.eye(4))
    piece = cut(values, None, None)
    image = Recipe(space, space, False, "none").prepare(piece, "a").image
    assert np.array_equal(image, values)
    assert image.flags.c_contiguous
    assert not np.shares_memory(image, values)
    assert np.shares_memory(image, piece.values) == (order == "C")


@pytest.mark.parametrize(("normalize", "divisor"), [("none", 1), ("max", 6), ("mean", 4)])
def test_normalising_divides_the_image_and_its_total(normalize, divisor):
    values = np.array([[0, 2], [4, 6]])
    space = Space(values.shape, np.eye(4))
    recipe = Recipe(space, space, False, normalize)
    piece = cut(values, None, None)
    image = recipe.prepare(piece, "a").image
    np.testing.assert_allclose(image, values / divisor)
    assert recipe.total(piece, image) == pytest.approx(12 / divisor)


@pytest.mark.parametrize(
    ("normalize", "values", "cause"), [("mean", [-3, 0, 2], "no positive mean"), ("zscore", [5, 0, 5], "all equal")]
)
def test_an_image_that_cannot_be_normalised_is_refused(normalize, values, cause):
    space = Space((3,), np.eye(4))
    with pytest.raises(InputError, match=f"sub-1: .*{cause}.*--normalize none"):
        Recipe(space, space, False, normalize).prepare(cut(np.array(values), None, None), "sub-1")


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

    cohort = store(study, study.save("images", stray, n=20), shape="native")
    corner = np.linalg.solve(cohort.recipe.target.affine, LAS[:, 3])[:3].round().astype(int)
    assert cohort.images[(slice(3), *corner)].tolist() == [0, 7, 0]
    np.testing.assert_allclose(
        cohort.images.sum(axis=(1, 2, 3)), study.images[:20].sum(axis=(1, 2, 3)) + 7 * (np.arange(20) == 1)
    )
    assert all(np.take(cohort.summary["support"], end, axis).any() for axis in range(3) for end in (0, -1))


def test_a_mask_keeps_the_voxels_that_it_half_fills(study):
    np.save("stack.npy", np.random.default_rng(0).random((12, 3, 4)))
    np.save("mask.npy", np.tri(3, 4))
    table = write_csv("score.csv", study.rows[:12])
    cohort = store(study, ["stack.npy"], outcome=table, mask="mask.npy", shape=(3, 1))
    assert cohort.summary["support"].ravel().tolist() == [False, True, True]


def test_the_default_grid(study):
    assert store(study, study.paths[:10], shape=None).images.shape == (10, 80, 96, 80)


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
        ("{id}.nii", forms(LAS + np.eye(4, k=3), LAS), "qform and sform disagree"),
    ],
)
def test_doubtful_left_and_right_is_said(study, name, change, words, caplog):
    assert words in store(study, study.save("images", change, name, 12)).info["notes"][0]
    assert "Left and right cannot be trusted in 12 files" in caplog.text


def test_odd_subjects_are_flagged(study, clean):
    odd = {3: 0 * study.images[0], 7: study.images[6], 9: np.roll(study.images[9], 3, 1)}
    paths = study.save("images", lambda image, k: nib.Nifti1Image(odd[k], LAS) if k in odd else image, n=N)
    flags = {"empty": ["sub-004"], "identical": ["sub-007 = sub-008"], "far": ["sub-004", "sub-010"]}
    assert store(study, paths).info["flags"] == flags
    assert clean.info["flags"] == {}


def test_copies_of_an_image_are_flagged_however_they_are_read(study):
    """The first image is one of those that are sampled for the crop box, and kept from then on."""
    images = np.random.default_rng(0).random((12, *SHAPE), np.float32)
    paths = study.save("images", lambda image, k: nib.Nifti1Image(images[0 if k < 8 else k], LAS), n=12)
    named = " = ".join(f"sub-00{k}" for k in range(1, 7))
    assert store(study, paths).info["flags"]["identical"] == [f"{named} = 2 more"]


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
    for cause, line in zip(causes, lines, strict=True):
        assert cause in line
    assert not Path("skpd_out").exists()


def test_damage_inside_files_is_listed_whole_and_keeps_the_old_run(run, study):
    paths = study.save("images", n=20)
    for path in (paths[5], paths[19]):
        content = bytearray(path.read_bytes())
        content[-6] ^= 0xFF
        path.write_bytes(content)
    message = refused("fit", "--images", "images", *study.options, "--force")
    assert paths[5].name in message
    assert paths[19].name in message
    assert voxels(run / "mask.nii.gz").any()
    assert read_json(run / "fit.json")["n_subjects"] == 120


def test_too_little_disk_is_known_before_an_image_is_read(study, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: shutil._ntuple_diskusage(10**9, 0, 10**6))
    with pytest.raises(
        InputError, match=r"Too little disk space .* 0.34 GB needed.*--store cells, which needs 0.04 GB"
    ):
        store(study, study.paths, shape=None)
    assert not Path("run").exists()


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_preprocessing_continues_after_a_kill(study, caplog):
    def command(out="run"):
        store(study, study.paths[:12], out, shape=(16, 24, 16))

    writes = count()
    assert with_fault(command, lambda _, call: call == ("pwrite",) and next(writes) == 15, kill=True) == KILLED
    assert not Path("run/cohort").exists()
    damaged = np.load(next(Path().glob("run/.cohort*/images.npy")), mmap_mode="r+")
    damaged[1] = 0
    del damaged
    with caplog.at_level("INFO", "skpd_cli"):
        command()
    assert "Resuming: 7 images" in caplog.text
    command("whole")
    for name in ("images.npy", "cells-2x2x2.npy", "cohort.json"):
        assert Path("run/cohort", name).read_bytes() == Path("whole/cohort", name).read_bytes()
    assert not list(Path().rglob("*.part"))
