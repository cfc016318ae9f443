"""Every name in a run folder, and which of its results are current."""

import os
import re
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.cohort.store import Cohort
from skpd_cli.system.errors import InputError
from skpd_cli.system.files import read_arrays, read_json

FORMAT_VERSION = 1
DEFAULT_FOLDER = Path("skpd_out")
COHORT_INFO, SUBJECTS, EXCLUDED = "cohort.json", "subjects.tsv", "excluded.tsv"


def read_versioned(path: Path) -> dict[str, Any] | None:
    if not path.exists():
        return None
    document = read_json(path)
    version = document.get("format_version")
    if not isinstance(version, int):
        raise InputError(f"{path} was not written by skpd. Give --out another folder.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format_version {version}, and this release reads up to {FORMAT_VERSION}. Upgrade skpd-cli."
        )
    return document


def remove(*paths: Path) -> None:
    for path in paths:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


class RunFolder:
    """Paths inside are all relative to `root`, so the folder can be moved.

    Each step writes its JSON file last and removes it first: a step is finished if that file is there.
    """

    def __init__(self, root: Path | str = DEFAULT_FOLDER) -> None:
        self.root = root = Path(root)
        self.cohort = root / "cohort"
        self.model = root / "model.npz"
        self.coef = root / "coef.nii.gz"
        self.labels = root / "regions.nii.gz"
        self.mask = root / "mask.nii.gz"
        self.regions = root / "regions.tsv"
        self.heldout = root / "heldout.tsv"
        self.tuning = root / "tuning.tsv"
        self.fit = root / "fit.json"
        self.parts = root / "permutations"
        self.permutation = root / "permutation.json"
        self.redetection = root / "redetection.json"
        self.anatomy = root / "anatomy.json"
        self.export = root / "export"

    def staging(self, key: str) -> Path:
        """Where a cohort is built before it takes its place."""
        return self.root / f".cohort-{key}.part"

    def require_writable(self) -> None:
        existing = next(path for path in (self.root, *self.root.absolute().parents) if os.path.lexists(path))
        if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
            cause = "cannot be written to" if existing.is_dir() else "is not a folder"
            raise InputError(f"--out {self.root}: {existing} {cause}. Give --out another folder.")

    def stored_cohort(self) -> Cohort | None:
        info = read_versioned(self.cohort / COHORT_INFO)
        return None if info is None else Cohort(self.cohort, info)

    def require_cohort(self) -> Cohort:
        cohort = self.stored_cohort()
        if cohort is None:
            raise InputError(
                f"{self.root} holds no cohort. Run `skpd fit --images … --outcome …` first, or give --out the "
                "folder of an earlier run."
            )
        return cohort

    def require_fit(self) -> tuple[Cohort, dict[str, Any]]:
        fit = read_versioned(self.fit)
        if fit is None:
            raise InputError(
                f"{self.root} holds no fit. Run `skpd fit` first, or give --out the folder of an earlier run."
            )
        cohort = self.require_cohort()
        if fit["cohort"] != cohort.info["fingerprint"]:
            raise InputError(f"{self.fit} was made from another cohort than {self.cohort}. Run `skpd fit --force`.")
        return cohort, fit

    def model_arrays(self, fit: dict[str, Any]) -> dict[str, np.ndarray]:
        arrays = read_arrays(self.model)
        if str(arrays.get("fit")) != fit["fingerprint"]:
            raise InputError(f"{self.model} belongs to another fit than {self.fit}. Run `skpd fit --force`.")
        return arrays

    def current(self, path: Path, fit: dict[str, Any]) -> dict[str, Any] | None:
        """A test's result, unless it was made from another fit."""
        result = read_versioned(path)
        return result if result is not None and result["fit"] == fit["fingerprint"] else None

    def clear_fit(self) -> None:
        """Remove the fit and all that was made from it."""
        remove(self.fit, self.permutation, self.redetection, self.anatomy, self.parts)
        self.clear_export()
        remove(self.model, self.coef, self.labels, self.mask, self.regions, self.heldout, self.tuning)

    def clear_export(self) -> None:
        """Only what `export` writes: the user's own files in that folder stay."""
        patterns = (
            "export.json",
            "report.html",
            "overlay.png",
            "regions.*",
            "mask.*",
            "coef.*",
            "region-*",
            "term-*",
        )
        for pattern in patterns:
            remove(*(path for path in self.export.glob(pattern) if _is_ours(path.name)))


def _is_ours(name: str) -> bool:
    return bool(
        re.fullmatch(r"(\w+|region-\d+_mask|term-\d+_(coef|mask|dictionary))\.(nii\.gz|npy|tsv|png|html|json)", name)
    )
