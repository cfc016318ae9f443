"""The MNI152 template that ships inside nilearn, read without the cost of importing nilearn."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

from skpd_cli.cohort.images.reader import open_image, warn_of_doubts
from skpd_cli.cohort.images.space import Space, resample

_LEAST_MM = 30  # a smaller field of view holds no human brain
_BRAIN_INTENSITY = 0.2  # the T1 template is brighter than this inside the brain
_MOSTLY_INSIDE = 0.6  # lesions and brains have this share of their volume in the template's brain
_HOLDS_BRAIN, _PARTLY_INSIDE = 0.7, 0.05  # whole heads cover that share of the brain, with this share of their volume
_COMPARED_MM = 4
_DETAIL_CELLS = 5  # the width of the blur that is taken out, so that the comparison rests on edges and not on bulk
_LEAST_LIKENESS = 0.35  # a mean that correlates less with the template, wherever it is put, is of another kind
_LEAST_GAIN = 0.2  # in that correlation, for another position to be plainly the right one
_LEAST_SHIFT_MM = 6  # MNI's own templates differ by a few
_FLIPS = {(): "", (1,): "turned back to front", (2,): "turned upside down", (1, 2): "turned over"}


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
        values = image.get_fdata(dtype=np.float32)
        space = Space(image.shape, image.affine)
    return values / values.max(), space


def template_notice() -> str:
    """It must go with every copy of the template, and so with whatever shows it or is made from it."""
    return Path(__file__).with_name("ICBM_LICENSE").read_text(encoding="utf-8")


def anatomy(space: Space) -> tuple[np.ndarray, np.ndarray]:
    """The template's grey-matter share and its brain mask, resampled to `space`."""
    t1, mni = mni_template()
    return resample(mni_template("gm")[0], mni, space), resample(t1 > _BRAIN_INTENSITY, mni, space) >= 0.5


def mni_doubt(support: np.ndarray, space: Space, source: Space, t1: np.ndarray, mni: Space) -> str | None:
    """A warning if the voxels that vary plainly are no brain in MNI space.

    `source` is the space of the files. `t1` and `mni` are what `mni_template` gives.
    """
    coarse = mni.crop(mni.box, [size // 4 for size in mni.shape])
    brain = resample(t1 > _BRAIN_INTENSITY, mni, coarse)
    volume = support.sum() * abs(np.linalg.det(space.affine)) / abs(np.linalg.det(coarse.affine))
    shared = float((brain * resample(support, space, coarse)).sum())
    inside = shared / volume
    holds = shared / float(brain.sum())
    placed = source.affine[:3, 3].any() and source.field_of_view > _LEAST_MM
    if placed and (inside >= _MOSTLY_INSIDE or (holds >= _HOLDS_BRAIN and inside > _PARTLY_INSIDE)):
        return None
    return (
        f"The images do not look like MNI space: {inside:.0%} of their content lies in the template's brain, and it "
        f"covers {holds:.0%} of that brain. Register them to MNI152, or export with --template or --space input."
    )


def misplacement(mean: np.ndarray, space: Space, t1: np.ndarray, mni: Space) -> str | None:
    """A warning if the cohort's mean is a brain that would fit the template far better if it were moved."""
    from scipy.fft import irfftn, rfftn
    from scipy.ndimage import uniform_filter

    coarse = mni.crop(mni.box, [size // _COMPARED_MM for size in mni.shape])

    def detail(values: np.ndarray, source: Space) -> np.ndarray:
        placed = resample(values.astype(np.float32), source, coarse)
        placed -= uniform_filter(placed, _DETAIL_CELLS)
        return np.asarray(placed / (np.linalg.norm(placed) or 1))

    image = detail(mean / (np.abs(mean).max() or 1), space)
    templates = [np.conj(rfftn(detail(values, mni))) for values in (t1, mni_template("gm")[0])]
    spectra = [rfftn(np.flip(image, axes)) for axes in _FLIPS]
    # (flips, *shifts): the correlation with the template that is more like it.
    fits = np.array([np.max([irfftn(one * other, image.shape) for other in templates], axis=0) for one in spectra])
    if fits.max() < max(_LEAST_LIKENESS, fits[0, 0, 0, 0] + _LEAST_GAIN):
        return None
    flip, *shift = np.unravel_index(fits.argmax(), fits.shape)
    distance = np.linalg.norm(np.minimum(shift, np.subtract(image.shape, shift)) * coarse.voxel_sizes)
    if not flip and distance < _LEAST_SHIFT_MM:
        return None
    change = list(_FLIPS.values())[flip] or f"moved by about {distance:.0f} mm"
    return (
        f"The images do not look like MNI space: their mean would fit the template far better if it were {change}. "
        "Check their headers, register them to MNI152, or name their space with `skpd fit --space`."
    )
