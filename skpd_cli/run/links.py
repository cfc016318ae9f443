"""Runs that read their images from another run folder's store."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.pairing import Listing
from skpd_cli.cohort.store.image_store import ImageStore
from skpd_cli.cohort.store.ingest import place_mask
from skpd_cli.run.outputs import Layout
from skpd_cli.run.records.cohort import CohortRecord, StoreLink
from skpd_cli.run.tables import read_table
from skpd_cli.system.errors import DamagedError, InputError


@dataclass(frozen=True)
class Source:
    """A run folder that holds its images itself."""

    root: Path
    record: CohortRecord

    @classmethod
    def at(cls, root: Path) -> Self:
        """For `--cohort`. A folder that itself reads another's store stands for that one."""
        record = _read_settled(root, CohortRecord.read)
        if record is None:
            raise InputError(f"--cohort {root} holds no stored images. Run `skpd preprocess --out {root}` first.")
        return cls(root, record) if record.store is None else cls.of(record.store, root)

    @classmethod
    def of(cls, link: StoreLink, reader: Path) -> Self:
        """The folders may have been moved together, or the reader alone."""
        roots = [Path(os.path.normpath(reader.resolve() / link.relative)), Path(link.absolute)]
        replaced: list[Path] = []
        unfinished: InputError | OSError | None = None
        for root in dict.fromkeys(roots):
            try:
                record = _read_settled(root, CohortRecord.read_if_sound)
            except (InputError, OSError) as error:
                # An update that cannot be finished from here takes the record away before it touches the images.
                unfinished = unfinished or error
                record = CohortRecord.read_if_sound(Layout(root).cohort_record)
            if record is None:
                continue
            if record.store is None and record.store_key == link.key:
                return cls(root, record)
            replaced.append(root)
        if unfinished is not None:
            raise unfinished
        cause = f"in {replaced[0]} were replaced since" if replaced else f"are no longer in {link.absolute}"
        raise DamagedError(
            f"The stored images that {reader} was made from {cause}. Put them back, or run its `skpd fit` command "
            "again with --force."
        )

    @property
    def store(self) -> ImageStore:
        return self.record.store_in(Layout(self.root).cohort)

    @property
    def recipe(self) -> Recipe:
        return Recipe.from_json(self.record.to_json(), self.store.summary.get("mask"))

    def has_mask(self, path: Path) -> bool:
        recipe = self.recipe
        return recipe.mask is not None and np.array_equal(np.asarray(place_mask(path, recipe)), recipe.mask)

    def link(self, reader: Path) -> StoreLink:
        absolute = self.root.resolve()
        return StoreLink(os.path.relpath(absolute, reader.resolve()), str(absolute), self.record.store_key)

    def files(self) -> list[str]:
        """The stored images' names, in the store's order."""
        files = [row.get("file", "") for row in read_table(Layout(self.root).subjects)]
        if len(files) != self.record.n_subjects:
            raise DamagedError(f"{Layout(self.root).subjects} is damaged. {self.record.remedy}")
        return files

    def listing(self, paths: Sequence[Path] = ()) -> Listing:
        """Without `paths`, all the images that were offered to the store, so that IDs are matched as they were then."""
        stored = self.files()
        others = (row.get("file", "") for row in read_table(Layout(self.root).excluded))
        names = {*stored, *filter(None, others)}
        volumes = list(filter(None, (re.fullmatch(r"(.*)\[\d+\]", name, re.DOTALL) for name in names)))
        if len(volumes) == len(names):
            return Listing(paths or [Path(volumes[0][1])], len(names), stored=set(stored))
        return Listing(paths or [Path(name) for name in sorted(names)], stored=set(stored))


def _read_settled(root: Path, read: Callable[[Path], CohortRecord | None]) -> CohortRecord | None:
    """The folder's record, once any update that is under way there, or was interrupted, has been finished."""
    from skpd_cli.run.folder import RunFolder  # which imports this file

    run = RunFolder(root)
    return run.read(lambda: read(run.cohort_record))
