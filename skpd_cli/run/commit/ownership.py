"""Which files in a run folder are skpd's.

`.skpd/files.json` lists what was written, with checksums. Where that list is silent on a command, as in folders of the
first release, the command's JSON file implies the names. A file of such a name is ours unless its content differs.
"""

import os
import zipfile
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass
from pathlib import Path

from isal import igzip

from skpd_cli.cohort.store.image_store import is_cells_file, map_array
from skpd_cli.run.cohort import Cohort
from skpd_cli.run.folder import RunFolder
from skpd_cli.run.outputs import OUTPUTS
from skpd_cli.run.parts import OfSeries, Parts, is_part_name
from skpd_cli.run.record import Record
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.derived import ExportRecord
from skpd_cli.run.records.fit import FitRecord
from skpd_cli.run.results import Results
from skpd_cli.system.errors import DamagedError, InputError, some
from skpd_cli.system.files import checksum

_STARTS = {
    ".gz": b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff",  # no name, time, level or system: unlike nibabel's and FSL's
    ".npy": b"\x93NUMPY",
    ".png": b"\x89PNG",
    ".html": b'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n<meta name="viewport"',
    ".csv": b"participant_id,",  # this and the next are written by `skpd simulate` alone
    ".md": b"# Simulated data\n",
} | {Path(output.name).name: output.signature for output in OUTPUTS if isinstance(output.signature, bytes)}
_ENDS = {".png": b"IEND\xaeB`\x82", ".html": b"</html>"}
_ARRAY_KEYS = {Path(output.name).name: output.signature for output in OUTPUTS if isinstance(output.signature, str)}


@dataclass(frozen=True, kw_only=True)
class Manifest(Record):
    files: dict[str, str | None]  # checksums; None for implied names, and for the store, which is checked on use


class Ownership:
    def __init__(self, run: RunFolder) -> None:
        self.run = run
        manifest = Manifest.read_if_sound(run.manifest) or Manifest(files={})
        self._checksums = {run.root / name: digest for name, digest in manifest.files.items()}
        self._known = set(self._checksums)
        self.records = {run.root / row.name: row.signature for row in OUTPUTS if isinstance(row.signature, type)}
        """The class of each JSON file, in the order in which they are made from each other."""
        self._cohort = CohortRecord.read_if_sound(run.cohort_record)
        self._fit = FitRecord.read_if_sound(run.fit)
        if self._fit is not None and not os.path.lexists(run.cohort_record):
            self.adopt(self._cohort_names())
        self._infer(run.cohort_record, self._cohort_names)
        self._infer(run.fit, lambda: run.files("fit", self._fit))
        self._infer(run.export_record, self._export_names)

    def _infer(self, record: Path, names: Callable[[], list[Path]]) -> None:
        """Take a command's files from its `record`, unless the list knows that very record."""
        if not self.owns(record):
            return
        if record in self._checksums:
            if checksum(record) == self._checksums[record] or self.records[record].read_if_sound(record) is None:
                return
            for path in names():  # written since by an earlier release, or copied here
                self._checksums.pop(path, None)
        self.adopt(names())

    def adopt(self, paths: Iterable[Path]) -> None:
        """Further names that skpd is known to have written."""
        self._known.update(paths)

    def owns(self, path: Path) -> bool:
        """Whether skpd wrote the file that is there now. It may have been damaged since."""
        if not path.is_file():
            return False
        if path in self.records:
            return self.records[path].resembles(path, listed=path in self._checksums)
        if path.parent == self.run.parts:
            return is_part_name(path.name) and OfSeries.resembles(path, listed=False)
        if path.parent == self.run.cohort and is_cells_file(path.name):
            return self.run.images in self._known or self.run.image_summary in self._known
        if path not in self._known:
            return False
        if path.name in _ARRAY_KEYS:
            return _has_arrays_like_ours(path)
        if path == self.run.images:
            images = map_array(path)
            return images is None or self._cohort is None or images.shape == self._cohort.store_in(path.parent).shape
        if self._checksums.get(path) is None:
            return _starts_like_ours(path)
        return self._is_as_written(path) or (_starts_like_ours(path) and _is_broken(path))

    def is_intact(self, path: Path) -> bool:
        if not self.owns(path):
            return False
        if self._checksums.get(path) is not None:
            return self._is_as_written(path)
        return path.suffix in (".json", ".npz") or not _is_broken(path)

    def require_intact(self, path: Path, remedy: str) -> None:
        if os.path.lexists(path) and not self.owns(path):
            raise DamagedError(f"{path} is not as skpd wrote it. Move it away or delete it first. {remedy}")
        if not self.is_intact(path):
            raise DamagedError(f"{path} is missing or damaged. {remedy}")

    def require_free(self, paths: Collection[Path]) -> None:
        """Refuse to write where someone else's file is."""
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
        return {path: None for path in self._known - self.records.keys() if path.exists()} | self._checksums

    def known_in(self, folder: Path) -> list[Path]:
        return sorted(path for path in self._known if path.parent == folder)

    def store_files(self) -> list[Path]:
        cells = [path for path in self.run.cohort.glob("cells-*") if is_cells_file(path.name)]
        return [self.run.images, self.run.image_summary, *cells]

    def export_files(self) -> list[Path]:
        return [self.run.export_record, *self.known_in(self.run.export), *self.known_in(self.run.figures)]

    def made_from_fit(self) -> list[Path]:
        later = [self.run.root / row.name for row in OUTPUTS if row.command not in ("preprocess", "fit", "export")]
        return [*later, *Parts(self.run).files(), *self.export_files()]

    def _is_as_written(self, path: Path) -> bool:
        if checksum(path) == self._checksums[path]:
            return True
        if path != self.run.regions or self._fit is None or self._cohort is None:
            return False
        # An earlier release may have tested the fit since, and brought the table up to date.
        results = Results.read(self.run, Cohort.at(self.run.cohort, self._cohort), self._fit)
        return path.read_bytes() == results.table.encode(errors="backslashreplace")

    def _cohort_names(self) -> list[Path]:
        paths = self.run.files("preprocess", self._cohort)
        return paths + self.run.files("summary", self._cohort) if self._cohort and self._cohort.scores else paths

    def _export_names(self) -> list[Path]:
        """If its record is damaged, all that an export of the fit may write."""
        export = ExportRecord.read_if_sound(self.run.export_record)
        is_array = self._cohort is not None and self._cohort.is_array
        if export is not None:
            return self.run.export_files(export, export.labels, export.terms, is_array)
        n_regions, rank = (0, 0) if self._fit is None else (self._fit.n_regions, self._fit.rank)
        return self.run.export_files(None, range(1, n_regions + 1), range(1, rank + 1), is_array)


def _starts_like_ours(path: Path) -> bool:
    start = _STARTS.get(path.name) or _STARTS.get(path.suffix)
    with path.open("rb") as handle:
        return start is not None and start.startswith(handle.read(len(start)))


def _has_arrays_like_ours(path: Path) -> bool:
    """For an `.npz` file. One that is damaged or empty may be ours."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return True
    return not names or _ARRAY_KEYS[path.name] in names


def _is_broken(path: Path) -> bool:
    """Whether it is cut short, or fails its format's check."""
    if path.suffix == ".npy":
        return map_array(path) is None
    if path.suffix == ".gz" and path.stat().st_size:
        try:
            with igzip.open(path) as stream:
                while stream.read(1 << 20):
                    pass
        except Exception:  # of several kinds, by where the damage is
            return True
        return False
    tail = path.read_bytes()[-16:]  # an end mark, and any line break after it
    return not (_ENDS[path.suffix] in tail if path.suffix in _ENDS else tail.endswith(b"\n"))
