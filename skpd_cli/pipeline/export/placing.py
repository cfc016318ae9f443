"""An export's images, moved from the analysis grid to the exported one by world coordinates, and saved."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.images.space import Space, resample, resample_nearest
from skpd_cli.run.volumes import write_array, write_volume


@dataclass(frozen=True)
class Placing:
    folder: Path
    recipe: Recipe
    space: Space
    code: str
    """What the NIfTI header calls that space."""

    def labels(self, values: np.ndarray) -> np.ndarray:
        source, values = self.recipe.target, values.astype(np.int16)
        return resample_nearest(values, source, self.space) if self.recipe.spatial else self._stretch(values)

    def write(self, labels: np.ndarray, regions: Sequence[int], maps: Mapping[str, np.ndarray]) -> None:
        """`labels` have been placed already; the `maps` lie on the analysis grid."""
        self._write("regions", labels)
        self._write("mask", labels > 0)
        for region in regions:
            self._write(f"region-{region:02d}_mask", labels == region)
        for name, values in maps.items():
            self._write(name, self._values(values.astype(np.float32)))

    def _values(self, values: np.ndarray) -> np.ndarray:
        placed = resample(values, self.recipe.target, self.space, "F") if self.recipe.spatial else self._stretch(values)
        return placed.clip(min(values.min(), 0), max(values.max(), 0), out=placed)  # a mean can round past its parts

    def _stretch(self, values: np.ndarray) -> np.ndarray:
        sizes = zip(values.shape, self.space.shape, strict=True)
        return values[np.ix_(*(((np.arange(new) + 0.5) * old / new).astype(int) for old, new in sizes))]

    def _write(self, name: str, values: np.ndarray) -> None:
        write_volume(self.folder / f"{name}.nii.gz", values, self.space.affine, self.code)
        if not self.recipe.spatial:
            write_array(self.folder / f"{name}.npy", values)
