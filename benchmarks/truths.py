"""Outcomes with a known truth, made from real images: the sum over a planted shape, plus noise."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.ndimage import affine_transform, binary_dilation, gaussian_filter

from benchmarks.common import Images
from skpd_cli.cohort.images.space import resample_nearest
from skpd_cli.report.atlas import Atlas, load_atlas, shipped_atlas
from skpd_cli.simulate.brains import add_noise
from skpd_cli.simulate.planting import Truth

AREAS = (
    "Putamen",
    "Hippocampus",
    "Insula",
    "Thalamus",
    "Precentral",
    "Temporal_Sup",
    "Caudate",
    "Postcentral",
    "SupraMarginal",
    "Rolandic_Oper",
    "Angular",
    "Frontal_Inf_Oper",
)
TRACTS = (
    "superior longitudinal fasciculus",
    "posterior limb of the internal capsule",
    "external capsule",
    "superior corona radiata",
    "posterior thalamic radiation",
    "sagittal stratum",
)
jhu = cache(shipped_atlas)
_APART = 36
"""The least distance between the centres of balls, in mm."""


def balls(images: Images, rng: np.random.Generator, radius: float, count: int = 1) -> Truth:
    """Each adds the same variance."""
    while True:
        planted = [images.plant(rng, radius) for _ in range(count)]
        centres = np.array([np.argwhere(mask).mean(axis=0) for mask, _ in planted]) * images.space.voxel_sizes
        if (np.linalg.norm(centres[:, None] - centres, axis=2) + _APART * np.eye(count)).min() >= _APART:
            return Truth([mask for mask, _ in planted], sum(total / total.std() for _, total in planted))


def both_sides(images: Images, rng: np.random.Generator, weaker: float = 1.0) -> Truth:
    """A ball and its mirror image, whose weight is `weaker` times the ball's."""
    while True:
        mask, _ = images.plant(rng, 12)
        mirrored = _mirrored(mask, images.space.affine) & images.cells.support
        if not (binary_dilation(mask, iterations=2) & mirrored).any() and images.places[mirrored].any():
            return Truth([mask, mirrored], images.total(mask) + weaker * images.total(mirrored))


def _mirrored(mask: np.ndarray, affine: np.ndarray) -> np.ndarray:
    mirror = np.linalg.inv(affine) @ np.diag([-1, 1, 1, 1]) @ affine
    return affine_transform(mask.astype(np.float32), mirror, order=1, mode="grid-constant") >= 0.5


@cache
def _aal() -> Atlas:
    return load_atlas("aal", None)


def atlas_area(images: Images, rng: np.random.Generator) -> Truth:
    return _named(images, _aal(), f"{rng.choice(AREAS)}_{rng.choice(['L', 'R'])}")


def tract(images: Images, rng: np.random.Generator) -> Truth:
    return _named(images, jhu(), f"{rng.choice(['left', 'right'])} {rng.choice(TRACTS)}")


def _named(images: Images, atlas: Atlas, name: str) -> Truth:
    area = resample_nearest((atlas.areas == atlas.names.index(name)).astype(np.uint8), atlas.space, images.space)
    mask = (area > 0) & images.cells.support
    return Truth([mask], images.total(mask))


def whole_brain(images: Images, rng: np.random.Generator) -> Truth:
    return Truth([], images.cells.values.sum(axis=0, dtype=float))


def patchy(images: Images, rng: np.random.Generator) -> Truth:
    """The weights are white noise, smoothed by a Gaussian of 4 voxels of the default grid."""
    weights = gaussian_filter(rng.standard_normal(images.space.shape, np.float32), images.block / 2, mode="wrap")
    return Truth([], (images.values.reshape(len(images.values), -1) @ weights.ravel()).astype(float))


def ball_and_patchy(images: Images, rng: np.random.Generator) -> Truth:
    """Each adds the same variance."""
    ball = balls(images, rng, 12)
    diffuse = patchy(images, rng).signal
    return Truth(ball.parts, ball.signal + diffuse / diffuse.std())


KINDS: dict[str, Callable[[Images, np.random.Generator], Truth]] = {
    "6 mm ball": partial(balls, radius=6),
    "12 mm ball": partial(balls, radius=12),
    "20 mm ball": partial(balls, radius=20),
    "Atlas area": atlas_area,
    "Three balls": partial(balls, radius=12, count=3),
    "Global": whole_brain,
    "Patchy": patchy,
    "Both sides": both_sides,
    "Tract": tract,
    "Unequal sides": partial(both_sides, weaker=0.5),
    "Ball and patchy": ball_and_patchy,
}


def draw(images: Images, kind: str, r2: float, stream: int, run: int) -> tuple[Truth, np.ndarray]:
    rng = np.random.default_rng([stream, list(KINDS).index(kind), run])
    truth = KINDS[kind](images, rng)
    return truth, add_noise(truth.signal, r2, rng)
