"""An export's images, moved from the analysis grid to the exported one by world coordinates, and saved."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.images.space import Space, resample, resample_nearest
from skpd_cli.run.outputs import Layout, as_array, numbered
from skpd_cli.run.surfaces import write_surface
from skpd_cli.run.volumes import write_array, write_volume
from skpd_cli.system.parallel import thread_map

_MOST_WRITERS = 4


@dataclass(frozen=True)
class Placing:
    recipe: Recipe
    space: Space
    code: str  # what the NIfTI header calls that space

    def _nearest(self, values: np.ndarray) -> np.ndarray:
        if not self.recipe.spatial:
            return self._stretch(values)
        return resample_nearest(values, self.recipe.target, self.space)

    def write(
        self, run: Layout, labels: np.ndarray, regions: Sequence[int], maps: Mapping[Path, np.ndarray | None], jobs: int
    ) -> list[int]:
        """The `labels` and the `maps` lie on the analysis grid. Returns the regions that keep no voxel."""
        placed = self._nearest(labels.astype(np.int16))
        makers: dict[Path, Callable[[], np.ndarray]] = {
            run.export_labels: lambda: placed,
            run.export_mask: lambda: placed > 0,
        }
        makers |= {numbered(run.region_mask, region): partial(np.equal, placed, region) for region in regions}
        for path, values in maps.items():
            if values is not None:
                are_p = path in (run.export_logp, run.export_cluster_logp)  # a mean of p-values is none
                makers[path] = partial(self._nearest if are_p else self._values, values.astype(np.float32))
        for _ in thread_map(lambda path: self._write(path, makers[path]()), list(makers), min(jobs, _MOST_WRITERS)):
            pass
        return sorted(set(regions) - set(np.unique(placed.T[placed.T > 0]).tolist()))

    def _values(self, values: np.ndarray) -> np.ndarray:
        placed = resample(values, self.recipe.target, self.space, "F") if self.recipe.spatial else self._stretch(values)
        return placed.clip(min(values.min(), 0), max(values.max(), 0), out=placed)  # a mean can round past its parts

    def _stretch(self, values: np.ndarray) -> np.ndarray:
        sizes = zip(values.shape, self.space.shape, strict=True)
        return values[np.ix_(*(((np.arange(new) + 0.5) * old / new).astype(int) for old, new in sizes))]

    def _write(self, path: Path, values: np.ndarray) -> None:
        if (cortex := self.recipe.cortex) is not None:
            write_surface(path, values, cortex, cortex.format)
            return
        write_volume(path, values, self.space.affine, self.code)
        if not self.recipe.spatial:
            write_array(as_array(path), values)
