"""Bundles of streamlines, from `.tck` and `.trk` files or the atlas that ships with skpd."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy.sparse import csr_array

from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.images.streams import brief
from skpd_cli.domain.signals import BUNDLE, Signals
from skpd_cli.system.errors import InputError

SUFFIXES = (".tck", ".trk")
SHIPPED = Path(__file__).parent / "tracts" / "hcp.npz"
STEPS_A_MM = 8  # of the shipped points
_MOST_STREAMLINES = 20_000  # of one file, evenly spread: a share is then right to about a third of a percent
_STRIDE = 0.5  # in voxels, between the points that show where a streamline runs
_FARTHEST_MM = 1000


@dataclass(frozen=True)
class Bundles:
    names: Sequence[str]
    points: np.ndarray  # in mm, one streamline after another
    lengths: np.ndarray  # how many of them each streamline has
    owners: np.ndarray  # each streamline's place in `names`

    def on(self, space: Space) -> Signals:
        """Each streamline as the voxels that it runs through."""
        points = apply_affine(np.linalg.inv(space.affine), self.points).astype(np.float32)
        steps = np.diff(points, axis=0, append=points[-1:])
        steps[np.cumsum(self.lengths) - 1] = 0
        parts = np.ceil(np.abs(steps).max(axis=1) / _STRIDE).astype(int).clip(1)
        source = np.repeat(np.arange(len(points)), parts)
        along = (np.arange(len(source)) - (np.cumsum(parts) - parts)[source]) / parts[source]
        voxels = np.rint(points[source] + along[:, None].astype(np.float32) * steps[source]).astype(np.int32)
        inside = ((voxels >= 0) & (voxels < space.shape)).all(axis=1)
        streamlines = np.repeat(np.arange(len(self.lengths)), self.lengths)[source[inside]]
        places = streamlines.astype(np.int32), np.ravel_multi_index(voxels[inside].T, space.shape).astype(np.int32)
        rows = csr_array((np.ones(len(streamlines), np.float32), places), (len(self.lengths), np.prod(space.shape)))
        rows.data[:] = 1
        return Signals(list(self.names), [BUNDLE] * len(self.names), rows, self.owners)


def shipped_bundles() -> Bundles:
    with np.load(SHIPPED) as atlas:
        points = np.cumsum(atlas["steps"], axis=1).T / STEPS_A_MM
        return Bundles(atlas["names"].tolist(), points, atlas["lengths"].astype(int), atlas["bundles"].astype(int))


def read_bundle(path: Path) -> Bundles:
    from nibabel import streamlines as formats

    try:
        with warnings.catch_warnings(action="error", category=formats.tractogram_file.HeaderWarning):
            streamlines = formats.load(str(path)).streamlines
    except formats.tractogram_file.HeaderWarning as doubt:
        raise InputError(
            f"--named {path}: its header leaves its place in doubt ({brief(doubt)}). Save it again with a reference "
            "image in the images' space."
        ) from None
    except Exception as error:
        raise InputError(f"--named {path} is not a whole .tck or .trk file ({brief(error)}). Save it again.") from None
    kept = [points for points in streamlines[:: 1 + len(streamlines) // _MOST_STREAMLINES] if len(points)]
    if not kept:
        raise InputError(f"--named {path} holds no streamline. Check the file, or leave it out.")
    points = np.concatenate(kept)
    if not (np.abs(points) < _FARTHEST_MM).all():
        raise InputError(f"--named {path}: its points are no millimetres in a head. Save it again in world space.")
    return Bundles([path.stem], points, np.array(list(map(len, kept))), np.zeros(len(kept), int))
