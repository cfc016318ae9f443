"""The MNI152 template that ships inside nilearn, read without the cost of importing nilearn."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from skpd_cli.cohort.images.reader import open_image, warn_of_doubts
from skpd_cli.cohort.images.space import Space, resample

_LEAST_MM = 30


def read_volume(path: Path) -> tuple[np.ndarray, Space]:
    image = open_image(path)
    assert image.affine is not None
    warn_of_doubts([image])
    return np.nan_to_num(image.read().astype(np.float32), copy=False), Space(image.shape, image.affine)


def mni_template(tissue: str = "t1") -> tuple[np.ndarray, Space]:
    """`t1` or `gm`, from 0 to 1, on the 1 mm RAS grid of `nilearn.datasets.load_mni152_template`."""
    spec = find_spec("nilearn")
    assert spec is not None and spec.origin is not None
    path = Path(spec.origin).parent / "datasets" / "data" / f"mni_icbm152_{tissue}_tal_nlin_sym_09a_converted.nii.gz"
    if path.exists():
        values, space = read_volume(path)
    else:
        from nilearn import datasets

        image = (datasets.load_mni152_template if tissue == "t1" else datasets.load_mni152_gm_template)(resolution=1)
        values, space = image.get_fdata(dtype=np.float32), Space(image.shape, image.affine)
    return values / values.max(), space


def anatomy(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The template's grey-matter share and its brain mask, on another grid."""
    t1, own = mni_template()
    return resample(mni_template("gm")[0], own, space), resample(t1 > 0.2, own, space) >= 0.5


def mni_doubt(support: np.ndarray, space: Space, source: Space, t1: np.ndarray, own: Space) -> str | None:
    """A warning if the voxels that vary plainly are no brain in MNI space. `source` is the files' own grid.

    `t1` and `own` are what `mni_template` gives.
    """
    coarse = own.crop(own.box, [size // 4 for size in own.shape])
    brain, covered = resample(t1 > 0.2, own, coarse), resample(support, space, coarse)
    volume = support.sum() * abs(np.linalg.det(space.affine)) / abs(np.linalg.det(coarse.affine))
    shared = float((brain * covered).sum())
    # Lesions fill a part of the brain, and whole heads hold it; other images do neither.
    inside, holds = shared / volume, shared / float(brain.sum())
    placed = source.affine[:3, 3].any() and (source.voxel_sizes * source.shape).max() > _LEAST_MM
    if placed and (inside >= 0.6 or (holds >= 0.7 and inside > 0.05)):
        return None
    return (
        f"The images do not look like MNI space: {inside:.0%} of their content lies in the template's brain, and it "
        f"covers {holds:.0%} of that brain. Register them to MNI152, or export with --template or --space input."
    )
