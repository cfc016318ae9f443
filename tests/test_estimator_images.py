"""The estimators take images in the forms that nilearn's do, and give images back."""

import nibabel as nib
import numpy as np
import pytest
from sklearn.model_selection import cross_val_score

from skpd_cli import SKPDRegressor
from tests.helpers import CENTRE, LAS, SHAPE


@pytest.fixture(scope="module")
def y(study):
    return [row["score"] for row in study.rows]


def test_paths_a_pattern_and_loaded_images_give_the_fit_of_the_array(study, y):
    paths = study.paths
    model = SKPDRegressor(block=4, shifts=1, dictionary="flat", extent="blocks")
    expected = model.fit(study.images, y).coef_
    assert expected.any()
    assert model.coef_img_ is None
    turned = [nib.load(paths[0]), *(nib.as_closest_canonical(nib.load(path)) for path in paths[1:])]
    stack = nib.Nifti1Image(np.moveaxis(study.images, 0, -1), LAS)
    for images in (paths, str(study.folder / "*.nii.gz"), turned, stack):
        np.testing.assert_allclose(model.fit(images, y).coef_img_.get_fdata(), expected, atol=1e-7)
    np.testing.assert_allclose(model.predict(turned[1]), model.predict(study.images[1:2]), atol=1e-4)


def test_the_regions_lie_where_the_truth_does_in_millimetres(study, y):
    regions = SKPDRegressor(block=4, shifts=1).fit(study.paths, y).regions_img_
    found = nib.affines.apply_affine(regions.affine, np.argwhere(regions.get_fdata() == 1))
    assert np.linalg.norm(found.mean(axis=0) - CENTRE) < 5


def test_a_mask_gives_the_fit_its_orientation_and_its_voxels(study, y):
    right = nib.as_closest_canonical(nib.Nifti1Image((np.indices(SHAPE)[0] < 10).astype("u1"), LAS))
    model = SKPDRegressor(block=4, shifts=1, extent="blocks", mask=right)
    model.fit(study.paths, y, groups=np.arange(120) // 2)
    assert np.array_equal(model.coef_img_.affine, right.affine)
    assert model.coef_[10:].any()
    assert not model.coef_[:10].any()
    assert cross_val_score(model, study.paths, y, cv=2).min() > 0.2
