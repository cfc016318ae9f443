"""How the files that skpd writes begin and end, to tell a damaged one from someone else's of the same name."""

import os
import zipfile
from pathlib import Path

from isal import igzip

from skpd_cli.cohort.store.image_store import map_array

_STARTS = {
    ".gz": b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff",  # no name, time, level or system: unlike nibabel's and FSL's
    ".npy": b"\x93NUMPY",
    ".png": b"\x89PNG",
    ".html": b'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n<meta name="viewport"',
    "regions.tsv": b"region\tx\ty\tz\tvolume_mm3\tsign\tstability",
    "heldout.tsv": b"id\tfold\toutcome\tprediction\tcovariates_only",
    "tuning.tsv": b"grid\tlambda\tcriterion\tchosen",
    "scores.tsv": b"id\tregion_1",
    "summary.tsv": b"outcome\tp_global\tp_study",
    "subjects.tsv": b"id\tfile\n",
    "excluded.tsv": b"id\tfile\treason\n",
    ".csv": b"participant_id,",
    "README.md": b"# Simulated data\n",
}
_ENDS = {".png": b"IEND\xaeB`\x82", ".html": b"</html>"}


def starts_like_ours(path: Path) -> bool:
    start = _STARTS.get(path.name) or _STARTS.get(path.suffix)
    with path.open("rb") as handle:
        return start is not None and start.startswith(handle.read(len(start)))


def array_names(path: Path) -> list[str]:
    """Those in an `.npz` file; none if it is damaged."""
    try:
        with zipfile.ZipFile(path) as archive:
            return [name.removesuffix(".npy") for name in archive.namelist()]
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return []


def is_broken(path: Path) -> bool:
    """Whether it is cut short, or fails its format's own check."""
    if path.suffix == ".npy":
        return map_array(path) is None
    with path.open("rb") as handle:
        size = handle.seek(0, os.SEEK_END)
        if size and path.suffix == ".gz":
            handle.seek(0)
            try:
                with igzip.open(handle) as stream:
                    while stream.read(1 << 20):
                        pass
            except Exception:  # of several kinds, by where the damage is
                return True
            return False
        handle.seek(max(0, size - 16))
        tail = handle.read()
    return not (_ENDS[path.suffix] in tail if path.suffix in _ENDS else tail.endswith(b"\n"))
