"""A run's cohort: its variables, and the store that holds its images."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.images.registration import is_mni
from skpd_cli.cohort.matching.ids import id_key
from skpd_cli.cohort.store.image_store import MEND_COHORT, ImageStore
from skpd_cli.cohort.store.selection import Selection
from skpd_cli.cohort.study import Study
from skpd_cli.cohort.tables.table import fold
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.domain.array import Array
from skpd_cli.domain.base import Domain
from skpd_cli.domain.cells import BinnedCells, Cells, Sizes, pool
from skpd_cli.domain.mesh import Mesh
from skpd_cli.domain.neighbours import Neighbours, OnLattice, OnMesh
from skpd_cli.domain.surface import Surface
from skpd_cli.domain.volume import Volume
from skpd_cli.inference.differences import Levels
from skpd_cli.outcomes.designs import StudyDesign, study_design
from skpd_cli.outcomes.families import family_named
from skpd_cli.outcomes.sample import Sample
from skpd_cli.run.links import Source
from skpd_cli.run.outputs import Layout
from skpd_cli.run.record import plain
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.surfaces import write_surface
from skpd_cli.run.tables import write_table
from skpd_cli.run.volumes import write_volume
from skpd_cli.system.errors import DamagedError, InputError, plural, some, suggestion
from skpd_cli.system.files import fingerprint, read_arrays, write_arrays

_FEWEST_IN_A_LEVEL = 10
_VERTEX = (1,)  # the cell in which a surface is stored


def variables_key(
    y: np.ndarray,
    columns: np.ndarray,
    groups: np.ndarray | None,
    variables: Sequence[Variable],
    adjust: str | None,
    paired: bool = False,
) -> str:
    """Of what the table gave. `variables` are the outcome, then the covariates of the `columns`."""
    described = [{"name": variable.name, "levels": variable.levels} for variable in variables]
    roles: dict[str, Any] = {"outcome": described[0], "covariates": described[1:]}
    if groups is not None:
        roles["paired" if paired else "groups"] = groups.tolist()
    return fingerprint(y.tolist(), columns.tolist(), adjust, roles)


def choose_column(columns: dict[str, np.ndarray], column: str, option: str, table: str) -> str:
    """Which of the `columns` that put subjects into groups, such as sites, the `option` names."""
    found = [name for name in columns if name == column] or [name for name in columns if fold(name) == fold(column)]
    if len(found) != 1:
        raise InputError(
            f"{option}: {table} had no column '{column}' that puts subjects into groups."
            f"{suggestion(column, columns)} The choices are: {some(columns, 40) or 'none'}."
        )
    return found[0]


def choose_levels(columns: dict[str, np.ndarray], column: str, table: str, subjects: np.ndarray | None) -> np.ndarray:
    """Each image's level of `--by`, or -1. `subjects` are those of paired scans."""
    codes = columns[choose_column(columns, column, "--by", table)]
    if np.count_nonzero(np.bincount(codes[codes >= 0]) >= _FEWEST_IN_A_LEVEL) < 2:
        raise InputError(
            f"--by: column '{column}' has no two levels with {_FEWEST_IN_A_LEVEL} or more images each. Merge levels "
            "with --recode, or choose another column."
        )
    if subjects is not None and _are_split(codes, subjects).any():
        raise InputError(
            f"--by: column '{column}' differs between the scans of one subject, which --paired compares with each "
            "other. Choose a column that has one value for each subject."
        )
    return codes


def _are_split(codes: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each image, whether its group's members have several codes."""
    first_members = np.unique(groups, return_index=True)[1]
    return np.isin(groups, groups[codes != codes[first_members][groups]])


def choose_strata(
    columns: dict[str, np.ndarray], column: str, option: str, table: str, ids: np.ndarray, groups: np.ndarray | None
) -> np.ndarray:
    """Each subject's stratum in one of the `columns`, for the `option` that names it."""
    codes = columns[choose_column(columns, column, option, table)]
    if (codes < 0).any():
        raise InputError(
            f"{option}: column '{column}' is missing for {plural(int((codes < 0).sum()), 'subject')} "
            f"({some(ids[codes < 0])}). Fill it in, or add it to --covariates, which leaves them out, and fit again."
        )
    if groups is not None and (split := _are_split(codes, groups)).any():
        raise InputError(
            f"{option}: some of the --groups are split between values of '{column}': {some(ids[split])}. Give "
            f"each group one value there, leave those groups out, or drop {option}."
        )
    return codes


def write_study(run: Layout, study: Study, record: CohortRecord) -> None:
    """All of a cohort's files but the store's."""
    related = {} if study.groups is None else {"related": study.groups}
    write_arrays(run.variables, ids=np.array(study.ids), outcome=study.y, covariates=study.covariate_columns, **related)
    names = json.dumps(list(study.strata))
    levels = np.array(json.dumps(study.levels).encode())
    write_arrays(run.strata, names=np.array(names), codes=np.array(list(study.strata.values())), levels=levels)
    subjects = ({"id": id, "file": file} for id, file in zip(study.ids, study.files, strict=True))
    write_table(run.subjects, ["id", "file"], subjects)
    write_table(run.excluded, ["id", "file", "reason"], plain(study.excluded))
    record.write(run.cohort_record)


@dataclass(frozen=True)
class Cohort:
    """`folder` holds the variables; the images are wherever `store` is."""

    folder: Path
    record: CohortRecord
    store: ImageStore | Selection

    @classmethod
    def at(cls, folder: Path, record: CohortRecord, store: ImageStore | None = None) -> Self:
        """`store` holds the images of a cohort that is not in its place yet."""
        shape = (record.n_subjects, *record.grid.shape)
        link = record.store
        whole = store or record.store_in(folder)
        if link is not None and store is None:
            return cls(folder, record, Selection(folder, shape, lambda: Source.of(link, folder.parent).store))
        selected = link is not None or record.min_overlap is not None or record.coverage is not None
        return cls(folder, record, Selection(folder, shape, lambda: whole) if selected else whole)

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
        """`ids`, `outcome`, the (n, columns) `covariates` and, with `--groups`, each image's group as `related`."""
        files = Layout(self.folder.parent)
        arrays = _read(files.variables, "ids", "outcome", "covariates")
        from_table = slice(-1 if self.record.adjust_total else None)
        columns = arrays["covariates"][:, from_table]
        variables = [self.outcome, *self.covariates[from_table]]
        paired = bool(self.record.paired)
        key = variables_key(arrays["outcome"], columns, arrays.get("related"), variables, self.record.adjust, paired)
        if key != self.record.variables_key:
            raise DamagedError(f"{files.variables} does not belong with {files.cohort_record}. {MEND_COHORT}")
        return arrays

    def design(self, within: str | None = None, keyed: bool = False) -> StudyDesign:
        """For permutations, `within` names the column of the strata, and `keyed` ties the draws to the IDs."""
        strata = self.strata(within) if within else None
        keys = self.keys if keyed else None
        groups = self.variables.get("related")
        return study_design(self.variables["covariates"], groups, strata, keys, bool(self.record.paired))

    @cached_property
    def sample(self) -> Sample:
        return Sample(self.design())

    @property
    def keys(self) -> np.ndarray:
        """A 64-bit number for each subject, from its ID alone."""
        seen: Counter[str] = Counter()
        keys = []
        for id in map(id_key, self.variables["ids"].tolist()):
            seen[id] += 1
            keys.append(int(fingerprint(id, seen[id])[:16], 16))
        return np.array(keys, np.uint64)

    def response(self, family: str) -> np.ndarray:
        """The outcome as that family takes it."""
        return family_named(family).encode(self.variables["outcome"])

    @property
    def summary(self) -> dict[str, np.ndarray]:
        return self.store.summary

    @property
    def images(self) -> Any:
        return self.store.images

    @property
    def map_unit(self) -> str:
        """What the voxel-wise map is made of."""
        return "cells" if self.store.cells_only else "voxels"

    @property
    def mesh(self) -> Mesh | None:
        return self.recipe.cortex.mesh if self.record.surface and self.recipe.cortex else None

    def cells(self, cell: Sizes, jobs: int = 1, build_in: Path | None = None) -> Cells:
        if self.mesh is None:
            return self.store.cells(cell, jobs, build_in=build_in)
        return BinnedCells.of(self.store.cells(_VERTEX, jobs, build_in=build_in), self.mesh.binning)

    def existing_cells(self, cell: Sizes) -> Cells:
        """For workers, after `cells` has checked the file."""
        if self.mesh is None:
            return self.store.existing_cells(cell)
        return BinnedCells.of(self.store.existing_cells(_VERTEX), self.mesh.binning)

    @cached_property
    def recipe(self) -> Recipe:
        return Recipe.from_store(self.info, self.summary)

    def write_map(self, path: Path, values: np.ndarray) -> None:
        """On the analysis grid. `path` is that of a volume."""
        if self.recipe.cortex is None:
            write_volume(path, values, self.recipe.target.affine)
        else:
            write_surface(path, values, self.recipe.cortex)

    def neighbours(self, cell: Sizes) -> Neighbours:
        """In the voxel-wise map, as its `map_unit` has them."""
        if self.mesh is not None:
            return OnMesh(self.mesh)
        support = self.summary["support"]
        return OnLattice((pool(support, cell) if self.store.cells_only else support).shape)

    def domain(self, cells: Cells, block: Sizes) -> Domain:
        """Only in MNI space is x = 0 known to be the midline."""
        if self.mesh is not None:
            return Surface(cells, block, self.mesh)
        if not self.record.spatial:
            return Array(cells, block)
        return Volume(cells, block, self.recipe.target.affine, is_mni(self.record.space))

    @property
    def unit_names(self) -> list[str]:
        """For each independent unit, the IDs of its members."""
        names: list[dict[str, None]] = [{} for _ in range(self.sample.design.n_units)]
        for unit, id in zip(self.sample.design.units, self.variables["ids"].tolist(), strict=True):
            names[unit][id] = None
        return [" + ".join(members) for members in names]

    def strata(self, column: str, option: str = "--within") -> np.ndarray:
        """Each subject's stratum, from a column of the table."""
        ids = self.variables["ids"]
        return choose_strata(self._columns(), column, option, self.record.table, ids, self.variables.get("related"))

    def by(self, column: str) -> Levels:
        subjects = self.variables["related"] if self.record.paired else None
        return Levels(self.levels(column, "--by"), choose_levels(self._columns(), column, self.record.table, subjects))

    @property
    def dividing_columns(self) -> list[str]:
        return list(self._columns())

    def codes(self, column: str) -> np.ndarray:
        """Each image's place in a column's `levels`, or -1."""
        columns = self._columns()
        return columns[choose_column(columns, column, "", self.record.table)]

    def _columns(self) -> dict[str, np.ndarray]:
        stored = _read(Layout(self.folder.parent).strata, "names", "codes")
        return dict(zip(json.loads(str(stored["names"])), stored["codes"], strict=True))

    def levels(self, column: str, option: str) -> list[str]:
        """The names of a column's strata. They are numbered from 1 if the folder does not have them."""
        columns = self._columns()
        name = choose_column(columns, column, option, self.record.table)
        count = columns[name].max() + 1
        stored = json.loads(read_arrays(Layout(self.folder.parent).strata).get("levels", np.array(b"{}")).item())
        found: list[str] = stored.get(name, [])
        return found if len(found) == count else [str(number) for number in range(1, count + 1)]

    def strata_key(self, column: str | None) -> str | None:
        """A fingerprint of who is in which stratum."""
        return fingerprint(self.strata(column).tolist()) if column else None


def _read(path: Path, *keys: str) -> dict[str, np.ndarray]:
    arrays = read_arrays(path)
    if not arrays.keys() >= set(keys):
        raise DamagedError(f"{path} is missing or damaged. {MEND_COHORT}")
    return arrays
