"""A voxel outside the field of view is no evidence, and a true zero is no gap."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from skpd_cli.cohort.images.recipe import Recipe, cut
from skpd_cli.domain.cells import build_cells
from skpd_cli.kronecker.settings import Options
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.predict import predict
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from tests.folders import skip_rendering
from tests.gaps import treat_gaps
from tests.helpers import REPORT, read_json, skpd, smooth_images, write_csv

N = 40
GRID = (24, 24, 24)
AFFINE = nib.affines.from_matvec(6 * np.eye(3), [-69, -87, -60])
X, Y, Z = np.indices(GRID)
BRAIN = (X - 11.5) ** 2 + (Y - 11.5) ** 2 + (Z - 11.5) ** 2 < 11**2


def images_of(kind):
    noise = smooth_images(N, GRID, 0.7 if kind == "tissue" else 1.2)
    if kind == "lesions":
        return (noise > 1.3) * BRAIN.astype(np.float32)
    return {"intensity": 10 + noise, "contrast": noise, "tissue": (0.5 + noise).clip(0, 1)}[kind] * BRAIN


def save(images, **columns):
    Path("images").mkdir()
    for k, image in enumerate(images):
        nib.save(nib.Nifti1Image(image.astype(np.float32), AFFINE), f"images/sub-{k}.nii")
    columns = {"y": np.random.default_rng(0).standard_normal(N)} | columns
    write_csv("y.csv", [{"id": f"sub-{k}"} | {name: columns[name][k] for name in columns} for k in range(N)])


def store(out="run", **options):
    inputs = {"images": ["images"], "outcome": "y.csv", "column": "y", "shape": "native"} | options
    return preprocess(Inputs(**inputs), out)


@pytest.mark.parametrize("kind", ["intensity", "contrast", "tissue", "lesions"])
@pytest.mark.parametrize("background", [0, np.nan])
def test_whole_images_are_left_alone(kind, background):
    images = images_of(kind)
    for outside in (~BRAIN, images == 0):
        treated = treat_gaps(np.where(outside, np.float32(background), images), voxel_mm=6)
        assert np.array_equal(treated.images, images)


def test_a_stroke_in_a_tissue_map_is_no_gap():
    images = images_of("tissue")
    images[:5] *= (X - 2) ** 2 + (Y - 12) ** 2 + (Z - 12) ** 2 > 5**2
    assert not treat_gaps(images, voxel_mm=6).with_gaps.size


@pytest.mark.parametrize(
    ("kind", "value", "outside"),
    [
        ("intensity", 0, Z < 6),
        ("intensity", 0, (Z < 9) & (X < 12)),
        ("contrast", 0, (X - 12) ** 2 + (Y - 16) ** 2 + (Z - 8) ** 2 < 12),
        ("tissue", 0, Z + 0.3 * Y < 9),
        ("tissue", 0, (Z < 5) | (Z > 18)),
        ("lesions", np.nan, Z < 6),
    ],
)
def test_what_many_lack_is_left_out_and_what_one_lacks_is_filled(kind, value, outside):
    whole = images_of(kind)
    for count in (1, 16):
        images = whole.copy()
        images[:count, outside] = value
        treated = treat_gaps(images, voxel_mm=6)
        assert treated.with_gaps.tolist() == list(range(count))
        expected = whole[1:, outside].mean(axis=0) if count == 1 else 0
        np.testing.assert_allclose(treated.images[0, outside], expected, atol=1e-4)
        assert treated.left_out[BRAIN].mean() < (2.5 * outside[BRAIN].mean() + 0.1 if count > 1 else 1e-9)


def test_a_smoothed_cut_leaves_no_dim_edge():
    whole = images_of("tissue")
    images = whole.copy()
    images[:16, :, :, :7] = 0
    images, whole = (gaussian_filter(each, (0, 1, 1, 1), mode="constant") for each in (images, whole))
    treated = treat_gaps(images, voxel_mm=6)
    assert np.abs(treated.images - whole)[:, ~treated.left_out].max() < 0.02


def test_lesions_with_nan_around_the_brain_and_a_cut():
    images = np.where(BRAIN, images_of("lesions"), np.nan)
    images[:3, :, :, :6] = np.nan
    assert treat_gaps(images, voxel_mm=6).with_gaps.tolist() == [0, 1, 2]


def test_the_commands_tell_of_it_and_find_nothing_there():
    y = np.arange(N) + 10 * np.random.default_rng(0).standard_normal(N)
    images = images_of("intensity")
    images[25:, :, :, :6] = 0
    save(images, y=y)
    arguments = "--images images --outcome y.csv --shape native --block 4 --shifts 1 --extent blocks --cv 0"
    assert "Missing coverage in 15 images (sub-25" in skpd("fit", *arguments.split(), "--jobs", 1).stderr
    assert read_json("skpd_out/fit.json")["n_regions"] == 0
    skpd("export", shortcut=skip_rendering)
    assert "Coverage was incomplete in 15 images" in REPORT.read_text()
    assert 'alt="Missing coverage' in REPORT.read_text()


def test_every_store_and_every_score_gets_a_fill_without_residual():
    age = np.linspace(20, 80, N)
    images = images_of("intensity") * (age / 50)[:, None, None, None]
    images[-2:, :, :, :6] = 0
    save(images, age=age, part=["" if k < 15 else k % 7 for k in range(N)])
    options = {"covariates": ["age"], "adjust_total": True}
    full = store("full", **options)
    cells = full.cells((2, 2, 2))
    from_cells = store("cells", store="cells", **options).cells((2, 2, 2))
    np.testing.assert_allclose(from_cells.values, cells.values, atol=1e-3)
    from_voxels = build_cells(full.images, cells.cell, cells.mean, cells.support)
    np.testing.assert_allclose(from_voxels.values, cells.values, atol=1e-3)
    in_memory = treat_gaps(images[:, 1:-1, 1:-1, 1:-1].astype(np.float32), age[:, None], None, True, 6)
    np.testing.assert_allclose(full.images[:], in_memory.images, atol=1e-3)
    whole = (images_of("intensity") * (age / 50)[:, None, None, None]).sum(axis=(1, 2, 3)) * 6**3
    np.testing.assert_allclose(full.variables["covariates"][:, -1], whole, rtol=0.01)
    for cohort in (full, store("part", images=(), cohort="full", column="part", **options)):
        design = np.column_stack([np.ones(cohort.n), cohort.variables["covariates"]])
        values = cohort.images[:][:, 11, 11, 2]
        fitted = design @ np.linalg.lstsq(design, values, rcond=None)[0]
        np.testing.assert_allclose(fitted[-2:], values[-2:], rtol=1e-3)


def test_a_fill_makes_no_difference_within_a_subject():
    images = images_of("intensity")
    images[3, :, :, :6] = 0
    treated = treat_gaps(images, subjects=np.arange(N) // 2, voxel_mm=6)
    assert np.array_equal(treated.images[2, :, :, :6], treated.images[3, :, :, :6])


@pytest.mark.parametrize("normalize", ["mean", "zscore"])
def test_a_cut_does_not_shift_the_normalised_image(normalize):
    images = images_of("intensity") + BRAIN * Z
    images[1] = images[0] * (Z > 6)
    save(images)
    whole, with_cut = store(normalize=normalize).images[:2]
    np.testing.assert_allclose(with_cut[:, :, 10:], whole[:, :, 10:], atol=0.02)


def test_a_total_does_not_carry_a_cut_outside_the_mask():
    images = images_of("intensity")
    images[1] = images[0] * (Z > 6)
    save(images)
    nib.save(nib.Nifti1Image((BRAIN & (Z > 14)).astype(np.uint8), AFFINE), "mask.nii")
    totals = store(mask="mask.nii", adjust_total=True).variables["covariates"][:, -1]
    assert totals[1] == pytest.approx(totals[0])


def test_a_new_image_with_a_gap_is_filled(caplog):
    images = images_of("intensity")
    save(images)
    cohort = store()
    assert cohort.record.coverage is None
    recipe = Recipe.from_store(cohort.info, cohort.summary)
    piece = cut(images[0] * (Z > 6), AFFINE, recipe.source)
    prepared = recipe.prepare(piece, "new")
    image = recipe.filled(prepared)
    np.testing.assert_allclose(image[:, :, :5], cohort.summary["mean"][:, :, :5], rtol=1e-5)
    assert recipe.total(piece, image) == pytest.approx(cohort.summary["totals"][0], rel=0.01)
    fit(Options(block=4, shifts=1, extent="blocks"), cohort.folder.parent, cv=0)
    for k in range(3):
        nib.save(nib.Nifti1Image(images[k] * (Z > 6), AFFINE), f"new{k}.nii")
    predict(["new0.nii", "new1.nii", "new2.nii"], cohort.folder.parent)
    assert caplog.text.count("not measured") == caplog.text.count("Part of 3 images was not measured") == 1
