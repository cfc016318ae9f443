"""A run's cohort: its own variables, and the store that holds its images."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.store import MEND_COHORT, ImageStore
from skpd_cli.cohort.study import Study
from skpd_cli.cohort.tables.table import fold
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.model.cells import Cells
from skpd_cli.model.rearrange import Shape
from skpd_cli.run.record import plain
from skpd_cli.run.records import CohortRecord
from skpd_cli.run.tables import write_table
from skpd_cli.system.errors import DamagedError, InputError, plural, some, suggestion
from skpd_cli.system.files import fingerprint, read_arrays, write_arrays

RECORD = "cohort.json"
VARIABLES, GROUPS = "variables.npz", "groups.npz"
SUBJECTS, EXCLUDED = "subjects.tsv", "excluded.tsv"
OWN_FILES = (RECORD, VARIABLES, GROUPS, SUBJECTS, EXCLUDED)


def variables_key(
    y: np.ndarray, terms: np.ndarray, adjust: str | None, outcome: Variable, covariates: Sequence[Variable]
) -> str:
    described = [{"name": variable.name, "levels": variable.levels} for variable in (outcome, *covariates)]
    return fingerprint(y.tolist(), terms.tolist(), adjust, {"outcome": described[0], "covariates": described[1:]})


def write_study(folder: Path, study: Study, record: CohortRecord) -> None:
    """All of a cohort's files but the store's."""
    write_arrays(folder / VARIABLES, ids=np.array(study.ids), outcome=study.y, covariates=study.terms)
    names, codes = json.dumps(list(study.groups)), list(study.groups.values())
    write_arrays(folder / GROUPS, names=np.array(names), codes=np.array(codes))
    subjects = ({"id": id, "file": image.name} for id, image in zip(study.ids, study.images, strict=True))
    write_table(folder / SUBJECTS, ["id", "file"], subjects)
    write_table(folder / EXCLUDED, ["id", "file", "reason"], plain(study.excluded))
    record.write(folder / RECORD)


@dataclass(frozen=True)
class Cohort:
    """`folder` holds the variables; the images are wherever `store` is."""

    folder: Path
    record: CohortRecord
    store: ImageStore

    @classmethod
    def at(cls, folder: Path, record: CohortRecord, store: Path | None = None) -> Self:
        shape = (record.n_subjects, *record.grid.shape)
        return cls(folder, record, ImageStore(store or folder, shape, record.images_digest))

    @cached_property
    def info(self) -> dict[str, Any]:
        """The content of `cohort.json`."""
        return self.record.to_json()

    @property
    def n(self) -> int:
        return self.record.n_subjects

    @property
    def outcome(self) -> Variable:
        return self.record.outcome

    @property
    def covariates(self) -> list[Variable]:
        return self.record.covariates

    @cached_property
    def variables(self) -> dict[str, np.ndarray]:
        """`ids`, `outcome` and the (n, terms) `covariates`."""
        arrays, record = self._read(VARIABLES, "ids", "outcome", "covariates"), self.record
        key = variables_key(arrays["outcome"], arrays["covariates"], record.adjust, record.outcome, record.covariates)
        if key != record.variables_key:
            raise DamagedError(f"{self.folder / VARIABLES} does not belong with {self.folder / RECORD}. {MEND_COHORT}")
        return arrays

    def response(self, family: str) -> np.ndarray:
        """The outcome as the model takes it: of two classes, the higher is 1."""
        y = self.variables["outcome"]
        return (y > y.min()).astype(float) if family == "binomial" else y

    @property
    def summary(self) -> dict[str, np.ndarray]:
        return self.store.summary

    @property
    def images(self) -> np.ndarray:
        return self.store.images

    def cells(self, cell: Shape, jobs: int = 1, private: bool = False) -> Cells:
        cells = self.store.cells(cell, jobs)
        return self.store.existing_cells(cell, private=True) if private else cells

    @cached_property
    def recipe(self) -> Recipe:
        return Recipe.from_json(self.info, self.summary.get("mask"))

    def groups(self, column: str) -> np.ndarray:
        """A group number for each subject, from a column of the table."""
        stored = self._read(GROUPS, "names", "codes")
        names = json.loads(str(stored["names"]))
        found = [k for k, name in enumerate(names) if name == column]
        found = found or [k for k, name in enumerate(names) if fold(name) == fold(column)]
        if len(found) != 1:
            raise InputError(
                f"--within: {self.record.table} had no column '{column}' that puts subjects into groups."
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

    def groups_key(self, column: str | None) -> str | None:
        """A fingerprint of who is in which group."""
        return fingerprint(self.groups(column).tolist()) if column else None

    def _read(self, name: str, *keys: str) -> dict[str, np.ndarray]:
        arrays = read_arrays(self.folder / name)
        if not arrays.keys() >= set(keys):
            raise DamagedError(f"{self.folder / name} is missing or damaged. {MEND_COHORT}")
        return arrays
