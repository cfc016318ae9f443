"""Runs that read their images from another run folder's store."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.pairing import Listing
from skpd_cli.cohort.store.image_store import ImageStore
from skpd_cli.cohort.store.ingest import place_mask, read_conversion
from skpd_cli.run.outputs import Layout
from skpd_cli.run.records.cohort import CohortRecord, StoreLink
from skpd_cli.run.tables import read_table
from skpd_cli.system.errors import DamagedError, InputError


@dataclass(frozen=True)
class Source:
    """A run folder that holds its images itself. It is read without its lock, so they may be replaced at any time."""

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
            record, error = _record_in(root)
            unfinished = unfinished or error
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

    @contextmanager
    def unchanged(self) -> Iterator[None]:
        """What is opened inside belongs to this `record`'s images, and stays theirs while it is open."""
        try:
            yield
        finally:
            self.require_unchanged()

    def require_unchanged(self) -> None:
        record, unfinished = _record_in(self.root)
        if record is None or record.store is not None or record.store_key != self.record.store_key:
            raise unfinished or InputError(
                f"The stored images in {self.root} were replaced while this command was reading them. Run it again."
            )

    @property
    def store(self) -> ImageStore:
        return replace(self.record.store_in(Layout(self.root).cohort), reading=self.unchanged)

    @property
    def recipe(self) -> Recipe:
        return Recipe.from_json(self.record.to_json(), self.store.summary)

    def has_mask(self, path: Path) -> bool:
        recipe = self.recipe
        return recipe.mask is not None and np.array_equal(np.asarray(place_mask(path, recipe)), recipe.mask)

    def has_reference(self, path: Path) -> bool:
        recipe = self.recipe
        given = read_conversion(None, path, recipe, recipe.source.upright() if recipe.spatial else None)
        stored = self.store.summary
        return all(np.array_equal(values, stored.get(name, [])) for name, values in given.to_arrays().items())

    def link(self, reader: Path) -> StoreLink:
        absolute = self.root.resolve()
        return StoreLink(os.path.relpath(absolute, reader.resolve()), str(absolute), self.record.store_key)

    @cached_property
    def subjects(self) -> list[dict[str, str]]:
        """The `id` and the `file` of each stored image, in the store's order."""
        with self.unchanged():
            rows = read_table(Layout(self.root).subjects)
        if len(rows) != self.record.n_subjects or not all(row.keys() >= {"id", "file"} for row in rows):
            raise DamagedError(f"{Layout(self.root).subjects} is damaged. {self.record.remedy}")
        return rows

    def listing(self, paths: Sequence[Path] = ()) -> Listing:
        """Without `paths`, all the images that were offered to the store, so that IDs are matched as they were then."""
        stored = [row["file"] for row in self.subjects]
        if paths and (cortex := self.recipe.cortex):
            paths = Listing.of_files(paths, lambda _: cortex.mesh, cortex.sides).paths
        with self.unchanged():
            others = [row.get("file", "") for row in read_table(Layout(self.root).excluded)]
        names = {*stored, *filter(None, others)}
        volumes = list(filter(None, (re.fullmatch(r"(.*)\[\d+\]", name, re.DOTALL) for name in names)))
        if len(volumes) == len(names):
            return Listing(paths or [Path(volumes[0][1])], len(names), stored=set(stored))
        return Listing(paths or [Path(name) for name in sorted(names)], stored=set(stored))


def _record_in(root: Path) -> tuple[CohortRecord | None, InputError | OSError | None]:
    """With the reason, if an update of the folder cannot be finished from here."""
    try:
        return _read_settled(root, CohortRecord.read_if_sound), None
    except (InputError, OSError) as error:  # such an update takes the record away before it touches the images
        return CohortRecord.read_if_sound(Layout(root).cohort_record), error


def _read_settled(root: Path, read: Callable[[Path], CohortRecord | None]) -> CohortRecord | None:
    """The folder's record, once any update that is under way there, or was interrupted, has been finished."""
    from skpd_cli.run.folder import RunFolder  # which imports this file

    run = RunFolder(root)
    return run.read(lambda: read(run.cohort_record))
