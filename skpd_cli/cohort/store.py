"""The stored cohort, as later steps read it."""

import json
from dataclasses import dataclass
from functools import cached_property
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.tables.table import fold
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.model.cells import Cells, build_cells, pool
from skpd_cli.model.rearrange import Shape
from skpd_cli.system.errors import InputError, plural, some, suggestion
from skpd_cli.system.files import atomic, read_arrays, require_disk, reserve, write_arrays

IMAGES = "images.npy"
SUMMARY = "summary.npz"
VARIABLES = "variables.npz"
GROUPS = "groups.npz"


def cells_name(cell: Shape) -> str:
    return f"cells-{'x'.join(map(str, cell))}.npy"


def create_array(path: Path, shape: Shape) -> np.memmap:
    """A float32 `.npy` file with all its disk claimed."""
    array = np.lib.format.open_memmap(path, "w+", np.float32, shape)
    reserve(path, array.offset + array.nbytes)
    return array


def write_cells(path: Path, images: np.ndarray, cell: Shape, mean: np.ndarray, support: np.ndarray, jobs: int) -> None:
    with atomic(path) as scratch:
        build_cells(images, cell, mean, support, jobs, lambda shape: create_array(scratch, shape))


def write_groups(folder: Path, groups: dict[str, np.ndarray]) -> None:
    write_arrays(folder / GROUPS, names=np.array(json.dumps(list(groups))), codes=np.array(list(groups.values())))


@dataclass(frozen=True)
class Cohort:
    """`info` is the content of `cohort.json`."""

    folder: Path
    info: dict[str, Any]

    @property
    def n(self) -> int:
        return int(self.info["n_subjects"])

    @property
    def outcome(self) -> Variable:
        return Variable(**self.info["outcome"])

    @property
    def covariates(self) -> list[Variable]:
        return [Variable(**variable) for variable in self.info["covariates"]]

    @cached_property
    def variables(self) -> dict[str, np.ndarray]:
        """`ids`, `outcome` and the (n, terms) `covariates`."""
        return read_arrays(self.folder / VARIABLES)

    def response(self, family: str) -> np.ndarray:
        """The outcome as the model takes it: of two classes, the higher is 1."""
        y = self.variables["outcome"]
        return (y > y.min()).astype(float) if family == "binomial" else y

    @cached_property
    def summary(self) -> dict[str, np.ndarray]:
        """The `mean` image, the `support` of voxels that vary, and the user's `mask` if there is one."""
        return read_arrays(self.folder / SUMMARY)

    @cached_property
    def recipe(self) -> Recipe:
        return Recipe.from_json(self.info, self.summary.get("mask"))

    @property
    def images(self) -> np.ndarray:
        return self._map(IMAGES, "r")

    def cells(self, cell: Shape, jobs: int = 1, private: bool = False) -> Cells:
        """Made on first use and kept. Changes to a `private` copy stay in this process."""
        mean, support, name = self.summary["mean"], self.summary["support"], cells_name(cell)
        if not (self.folder / name).exists():
            size = 4 * self.n * int(pool(support, cell).sum())
            require_disk(self.folder, size, "use a larger --cell" if prod(cell) == 1 else "use a smaller --shape")
            write_cells(self.folder / name, self.images, cell, mean, support, jobs)
        return Cells(self._map(name, "c" if private else "r"), cell, mean, support)

    def groups(self, column: str) -> np.ndarray:
        """A group number for each subject, from a column of the table."""
        stored = read_arrays(self.folder / GROUPS)
        names = json.loads(str(stored["names"]))
        found = [k for k, name in enumerate(names) if name == column]
        found = found or [k for k, name in enumerate(names) if fold(name) == fold(column)]
        if len(found) != 1:
            raise InputError(
                f"--within: {self.info['table']} had no column '{column}' that puts subjects into groups."
                f"{suggestion(column, names)} The choices are: {some(names, 40) or 'none'}."
            )
        codes = stored["codes"][found[0]]
        if (codes < 0).any():
            raise InputError(
                f"--within: column '{column}' is missing for {plural(int((codes < 0).sum()), 'subject')} "
                f"({some(self.variables['ids'][codes < 0])}). Fill it in, or add it to --covariates, which "
                "leaves them out, and fit again."
            )
        return codes

    def _map(self, name: str, mode: Any) -> np.ndarray:
        try:
            return np.asarray(np.load(self.folder / name, mmap_mode=mode))
        except (OSError, ValueError, EOFError):
            raise InputError(
                f"{self.folder / name} is missing or cut short. Copy the run folder again, or run "
                "`skpd preprocess --force` with the original images."
            ) from None
