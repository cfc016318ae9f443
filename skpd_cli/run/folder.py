"""A run folder, and reading one state of it."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from skpd_cli.run.cohort import Cohort
from skpd_cli.run.commit.journal import is_pending, settle
from skpd_cli.run.commit.lock import PRIVATE
from skpd_cli.run.outputs import Layout
from skpd_cli.run.records.cohort import CohortRecord
from skpd_cli.run.records.derived import Series
from skpd_cli.run.records.fit import MEND_FIT, FitRecord
from skpd_cli.system.errors import DamagedError, InputError
from skpd_cli.system.files import SCRATCH_SUFFIX, read_arrays

DEFAULT_FOLDER = Path("skpd_out")
_HEX = "[0-9a-f]"
_ATTEMPTS = 20  # to read: each that fails means that another command has committed

Loaded = TypeVar("Loaded")


class RunFolder(Layout):
    """Paths inside are all relative to `root`, so the folder can be moved.

    Write through a `Transaction`. Read inside a `Transaction` or inside `read`.
    """

    def __init__(self, root: Path | str = DEFAULT_FOLDER) -> None:
        super().__init__(root)
        self.manifest = self.root / PRIVATE / "files.json"

    def staging(self, key: str, holder: str | None = None) -> Path:
        """Where images are stored before they take their place. It outlasts a kill, so that they can be resumed."""
        name = key if holder is None else f"{key}-{holder}"
        return self.root / f".cohort-{name}{SCRATCH_SUFFIX}"

    def stagings(self, key: str = _HEX * 20) -> list[Path]:
        return [path for holder in (None, _HEX * 32) for path in self.root.glob(self.staging(key, holder).name)]

    def require_writable(self) -> None:
        existing = next(path for path in (self.root, *self.root.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            cause = "cannot be written to" if existing.is_dir() else "is not a folder"
            raise InputError(f"--out {self.root}: {existing} {cause}. Give --out another folder.")

    def read(self, load: Callable[[], Loaded]) -> Loaded:
        """Call `load`, and again if a transaction was committed meanwhile. It must open all that it needs."""
        for _ in range(_ATTEMPTS):
            settle(self.root)
            before = self._generation()
            if is_pending(self.root):
                continue
            try:
                loaded = load()
            except (InputError, OSError):
                if self._is_still(before):
                    raise
            else:
                if self._is_still(before):
                    return loaded
        raise InputError(f"{self.root} keeps being replaced by other commands. Run this one when they have ended.")

    def _generation(self) -> list[object]:
        """Changes with every commit, even one that was taken back."""
        marks: list[object] = []
        for path in (self.cohort_record, self.fit, self.manifest):
            try:
                with path.open("rb") as handle:  # opening makes an NFS client ask the server
                    stat = os.fstat(handle.fileno())
                marks.append((stat.st_ino, stat.st_mtime_ns, stat.st_ctime_ns))
            except OSError:
                marks.append(None)
        return marks

    def _is_still(self, generation: list[object]) -> bool:
        return not is_pending(self.root) and self._generation() == generation

    def require_cohort(self) -> Cohort:
        record = CohortRecord.read(self.cohort_record)
        if record is None:
            raise InputError(
                f"{self.root} holds no cohort. Run `skpd fit --images … --outcome …` first, or give --out the "
                "folder of an earlier run."
            )
        return Cohort.at(self.cohort, record)

    def require_fit(self) -> tuple[Cohort, FitRecord]:
        fit = FitRecord.read(self.fit)
        if fit is None:
            raise InputError(
                f"{self.root} holds no fit. Run `skpd fit` first, or give --out the folder of an earlier run."
            )
        cohort = self.require_cohort()
        if fit.cohort != cohort.record.fingerprint:
            raise InputError(f"{self.fit} was made from another cohort than {self.cohort}. Run `skpd fit --force`.")
        return cohort, fit

    def require_series(self, series: Series) -> tuple[Cohort, FitRecord]:
        """For a test that began without the lock: its fit and its strata must still be there."""
        fit = FitRecord.read(self.fit)
        if fit is not None and fit.fingerprint == series.fit:
            cohort, fit = self.require_fit()
            if cohort.strata_key(series.within) == series.groups:
                return cohort, fit
        raise InputError(f"The fit in {self.root} was replaced while it was being tested. Run `skpd permute` again.")

    def model_arrays(self, fit: FitRecord) -> dict[str, np.ndarray]:
        arrays = read_arrays(self.model)
        if str(arrays.get("fit")) != fit.fingerprint:
            cause = f"belongs to another fit than {self.fit}" if "fit" in arrays else "is missing or damaged"
            raise DamagedError(f"{self.model} {cause}. {MEND_FIT}")
        return arrays
