"""Which files in a run folder are skpd's own.

`.skpd/files.json` lists what was written, with checksums. Where that list is silent on a step, as in folders of the
first release, the step's JSON file implies the names. A file of such a name is ours unless its content says otherwise.
"""

import os
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from skpd_cli.cohort.store import image_store
from skpd_cli.cohort.store.selection import SELECTION
from skpd_cli.run import cohort
from skpd_cli.run.commit.signatures import array_names, is_broken, starts_like_ours
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.parts import OfSeries, Parts, is_part_name
from skpd_cli.run.record import Record
from skpd_cli.run.records import (
    AnatomyRecord,
    CohortRecord,
    ExportRecord,
    FitRecord,
    PermutationRecord,
    RedetectionRecord,
)
from skpd_cli.run.results import Results
from skpd_cli.system.errors import DamagedError, InputError, some
from skpd_cli.system.files import checksum

MAPS = ("probability", "association", "overlap")
_ARRAY_KEYS = {
    "model.npz": "fit",
    image_store.SUMMARY: "support",
    cohort.VARIABLES: "ids",
    cohort.GROUPS: "codes",
    SELECTION: "rows",
}


@dataclass(frozen=True, kw_only=True)
class Manifest(Record):
    files: dict[str, str | None]
    """A checksum for each name, or None: for the store, which is checked when used, and for implied names."""


def export_files(
    run: RunFolder, regions: Iterable[int], terms: Iterable[int], maps: Iterable[str], spatial: bool, effects: bool
) -> list[Path]:
    """All that an export of these regions, terms and further maps writes."""
    volumes = ["regions", "mask", "coef", *maps, *(f"region-{k:02d}_mask" for k in regions)]
    names = ["export.json", "report.html", "regions.tsv", "overlay.png"] + ["effects.png"] * effects
    for term in terms:
        volumes.append(f"term-{term:02d}_coef")
        names.append(f"term-{term:02d}_dictionary.png")
    names += [f"{name}.{ending}" for name in volumes for ending in ["nii.gz"] + ["npy"] * (not spatial)]
    return [run.export / name for name in names]


class Ownership:
    def __init__(self, run: RunFolder) -> None:
        self.run = run
        manifest = Manifest.read_if_sound(run.manifest)
        self.written = {} if manifest is None else {run.root / name: own for name, own in manifest.files.items()}
        self._implied: set[Path] = set()
        self.records: dict[Path, type[Record]] = {
            run.cohort_record: CohortRecord,
            run.fit: FitRecord,
            run.permutation: PermutationRecord,
            run.redetection: RedetectionRecord,
            run.anatomy: AnatomyRecord,
            run.export_record: ExportRecord,
        }
        """The steps' JSON files, each before those that are made from it."""
        self._cohort, self._fit = CohortRecord.read_if_sound(run.cohort_record), FitRecord.read_if_sound(run.fit)
        if self._fit is not None and not os.path.lexists(run.cohort_record):
            self._implied.update(self._cohort_names())
        self.infer(run.cohort_record, self._cohort_names)
        self.infer(run.fit, lambda: run.fit_files(self._fit))
        self.infer(run.export_record, self._export_names)

    def infer(self, record: Path, names: Callable[[], Iterable[Path]]) -> None:
        """Take a step's files from its `record`, unless the list knows that very record."""
        if not self.owns(record):
            return
        if record in self.written:
            kind = self.records.get(record)
            if checksum(record) == self.written[record] or kind is None or kind.read_if_sound(record) is None:
                return
            for path in names():  # written since by an earlier release, or copied here
                self.written.pop(path, None)
        self._implied.update(names())

    def adopt(self, paths: Iterable[Path]) -> None:
        """Further names that skpd is known to have written."""
        self._implied.update(paths)

    def owns(self, path: Path) -> bool:
        """Whether skpd wrote the file that is there now. It may have been damaged since."""
        if not path.is_file():
            return False
        if kind := self.records.get(path):
            return kind.resembles(path, listed=path in self.written)
        if path.parent == self.run.parts:
            return is_part_name(path.name) and OfSeries.resembles(path, listed=False)
        if path.parent == self.run.cohort and image_store.is_cells_file(path.name):
            return any(self._known(self.run.cohort / name) for name in (image_store.IMAGES, image_store.SUMMARY))
        if not self._known(path):
            return False
        if path.name in _ARRAY_KEYS:
            names = array_names(path)
            return not names or _ARRAY_KEYS[path.name] in names
        if path == self.run.cohort / image_store.IMAGES:
            images, record = image_store.map_array(path), self._cohort
            return images is None or record is None or images.shape == (record.n_subjects, *record.grid.shape)
        if self.written.get(path) is None:
            return starts_like_ours(path)
        return self._is_as_written(path) or (starts_like_ours(path) and is_broken(path))

    def is_intact(self, path: Path) -> bool:
        if not self.owns(path):
            return False
        if self.written.get(path) is not None:
            return self._is_as_written(path)
        return path.suffix in (".json", ".npz") or not is_broken(path)

    def require_intact(self, path: Path, remedy: str) -> None:
        if not self.is_intact(path):
            if os.path.lexists(path) and not self.owns(path):
                raise DamagedError(f"{path} is not as skpd wrote it. Move it away or delete it first. {remedy}")
            raise DamagedError(f"{path} is missing or damaged. {remedy}")

    def require_free(self, paths: Iterable[Path]) -> None:
        """Refuse to write where someone else's file is."""
        paths = list(paths)
        blocked = {path.parent for path in paths if os.path.lexists(path.parent) and not path.parent.is_dir()}
        blocked |= {path for path in paths if os.path.lexists(path) and not self.owns(path)}
        if blocked:
            were, them = ("was", "it") if len(blocked) == 1 else ("were", "them")
            raise InputError(
                f"{some(sorted(blocked), 20)} {were} not written by skpd, or changed since, and would be overwritten. "
                f"Move or delete {them}, or give --out another folder."
            )

    def listing(self) -> dict[Path, str | None]:
        """What the next manifest starts from. It keeps the implied names, since their record may be replaced."""
        return {path: None for path in self._implied - self.records.keys() if path.exists()} | self.written

    def known_in(self, folder: Path) -> list[Path]:
        return sorted(path for path in {*self.written, *self._implied} if path.parent == folder)

    def store_files(self) -> list[Path]:
        cells = [path for path in self.run.cohort.glob("cells-*") if image_store.is_cells_file(path.name)]
        return [self.run.cohort / image_store.IMAGES, self.run.cohort / image_store.SUMMARY, *cells]

    def export_files(self) -> list[Path]:
        return [self.run.export_record, *self.known_in(self.run.export)]

    def made_from_fit(self) -> list[Path]:
        run = self.run
        return [
            run.permutation,
            run.redetection,
            run.anatomy,
            run.summary,
            run.index,
            *Parts(run).files(),
            *self.export_files(),
        ]

    def _is_as_written(self, path: Path) -> bool:
        if checksum(path) == self.written[path]:
            return True
        if path != self.run.regions or self._fit is None or self._cohort is None:
            return False
        # An earlier release may have tested the fit since, and brought the table up to date.
        results = Results.read(self.run, cohort.Cohort.at(self.run.cohort, self._cohort), self._fit)
        return path.read_bytes() == results.table.encode(errors="backslashreplace")

    def _known(self, path: Path) -> bool:
        return path in self.written or path in self._implied

    def _cohort_names(self) -> list[Path]:
        run, record = self.run, self._cohort
        names = [*cohort.OWN_FILES, SELECTION] + [image_store.SUMMARY] * (record is None or not record.store)
        names += [image_store.IMAGES] * (record is None or not (record.store or record.cells_only))
        return [run.cohort / name for name in names] + [run.summary, run.index] * bool(record and record.scores)

    def _export_names(self) -> list[Path]:
        record, spatial = (
            ExportRecord.read_if_sound(self.run.export_record),
            self._cohort is None or self._cohort.spatial,
        )
        if record is not None:
            return export_files(
                self.run,
                [row.region for row in record.regions],
                record.terms,
                record.maps,
                spatial,
                "effect" in record.columns,
            )
        regions, rank = (0, 0) if self._fit is None else (self._fit.n_regions, self._fit.rank)
        return export_files(self.run, range(1, regions + 1), range(1, rank + 1), MAPS, spatial, True)
