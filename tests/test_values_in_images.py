"""Masks with labels or ringing, wild voxels, and the options that mend a file's values."""

import nibabel as nib
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, shift

from tests.helpers import LAS, SHAPE, read_json, refused, skpd, skpd_json, stored_images, write_csv

N = 30
RNG = np.random.default_rng(0)
PLACES = np.indices(SHAPE).T
MASKS = [1.0 * (np.linalg.norm(PLACES - RNG.uniform(4, 15, 3), axis=-1) < RNG.uniform(2.5, 5)).T for _ in range(N)]


def stored(images, *options, out="run", name="sub-{}.nii", status=0):
    for k, image in enumerate(images):
        nib.save(nib.Nifti1Image(image.astype("f4"), LAS), name.format(k))
    write_csv("score.csv", [{"id": f"sub-{k}", "score": k * 7 % 11 + k / 9} for k in range(N)])
    arguments = ["--images", name.format("*"), "--outcome", "score.csv", "--shape", "native", "--out", out]
    return skpd("preprocess", *arguments, *options, status=status).stderr


def moved(mask, order):
    return shift(mask, [0.4, -0.3, 0.2], order=order)


@pytest.mark.parametrize(
    ("change", "remedy"),
    [
        (lambda mask, k: mask * (1, 2, 3, 5)[k % 4], "--normalize max"),
        (lambda mask, k: mask * (10, 11)[k % 2], "--normalize max"),
        (lambda mask, k: mask * (1 + 3 * (np.arange(SHAPE[2]) % 2)), "--binarize 0 "),
        (lambda mask, k: moved(mask, 3), "--binarize 0.5"),
        (lambda mask, k: np.abs(moved(mask, 5)), "--binarize 0.5"),
        (lambda mask, k: moved(mask, 1 if k % 10 else 3), "--binarize 0.5"),
    ],
)
def test_masks_that_are_not_of_ones_get_their_remedy(change, remedy):
    images = [change(mask, k) for k, mask in enumerate(MASKS)]
    assert remedy in stored(images)
    assert "--force" not in stored(images, *remedy.split(), "--force")
    assert read_json("run/cohort/cohort.json")["lesions"]


@pytest.mark.parametrize("change", [lambda mask: mask, lambda mask: moved(mask, 1), lambda mask: 255 * mask])
def test_honest_masks_pass(change):
    assert "--force" not in stored(list(map(change, MASKS)))


def test_binarized_labels_are_the_masks_to_the_bit():
    stored(MASKS, out="masks")
    stored([mask * (1 + k % 3) for k, mask in enumerate(MASKS)], "--binarize", 0)
    assert np.array_equal(stored_images("run"), stored_images("masks"))
    assert "Add --force" in stored([], "--binarize", 1.5, status=2)
    assert "another --binarize" in refused("preprocess", "--cohort", "run", "--outcome", "score.csv", "--binarize", 1)
    assert "must be a number" in stored([], "--binarize", "nan", status=2)


@pytest.mark.parametrize(("level", "size"), [(50, 3e4), (50, -3e4), (0, 2e3)])
def test_wild_voxels_are_named_unless_the_mask_leaves_them_out(level, size):
    images = level + 30 * gaussian_filter(RNG.standard_normal((N, *SHAPE)), (0, 1, 1, 1))
    assert "warning" not in stored(images, out="clean")
    for image in images[::2]:
        image[0, RNG.integers(20, size=5), RNG.integers(20, size=5)] = size * RNG.uniform(0.3, 1, 5)
    said = stored(images)
    assert "are in 15 images" in said
    assert "scales" not in said
    nib.save(nib.Nifti1Image((PLACES.T[0] > 0).astype("u1"), LAS), "mask.nii")
    assert "warning" not in stored(images, "--mask", "mask.nii", "--force")


def test_each_image_is_divided_by_its_reference_region_in_the_fit_and_in_predictions(study):
    """The region is on a finer grid in another orientation, and outside the analysis mask."""
    region = np.zeros(SHAPE, bool)
    region[6:9, 8:12, 6:9] = True
    finer = nib.Nifti1Image(
        np.kron(region, np.ones((2, 2, 2))), LAS @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    )
    nib.save(nib.as_closest_canonical(finer), "pons.nii")
    nib.save(nib.Nifti1Image((PLACES.T[2] > 9).astype("u1"), LAS), "mask.nii")
    images = study.images[:N] * RNG.uniform(1, 20, (N, 1, 1, 1))
    stored([image / image[region].mean() for image in images], "--mask", "mask.nii", out="ratios", name="r_sub-{}.nii")
    assert "warning" not in stored(images, "--mask", "mask.nii", "--normalize-by", "pons.nii")
    np.testing.assert_allclose(stored_images("run"), stored_images("ratios"), rtol=1e-5)

    skpd("fit", "--out", "run", "--block", 4, "--lambda", 0.5, "--extent", "blocks", "--cv", 0)
    nib.save(nib.Nifti1Image(50 * images[3].astype("f4"), LAS), "brighter.nii")
    rows = skpd_json("predict", "--images", "sub-3.nii", "brighter.nii", "sub-4.nii", "--out", "run")["predictions"]
    found = {row["id"]: row["prediction"] for row in rows}
    assert found["brighter"] == pytest.approx(found["sub-3"], rel=1e-4)
    assert found["sub-4"] != pytest.approx(found["sub-3"], rel=1e-3)

    images[5][region] = 0
    assert "sub-5.nii has no positive mean" in stored(images, "--normalize-by", "pons.nii", "--force", status=2)
    assert "would undo" in stored([], "--normalize-by", "pons.nii", "--normalize", "mean", status=2)
