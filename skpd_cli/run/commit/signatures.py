"""How the files that skpd writes begin and end, to tell a damaged one from someone else's of the same name."""

import zipfile
from pathlib import Path

from isal import igzip

from skpd_cli.cohort.store.image_store import map_array
from skpd_cli.run.outputs import OUTPUTS

_STARTS = {
    ".gz": b"\x1f\x8b\x08\x00\x00\x00\x00\x00\x00\xff",  # no name, time, level or system: unlike nibabel's and FSL's
    ".npy": b"\x93NUMPY",
    ".png": b"\x89PNG",
    ".html": b'<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n<meta name="viewport"',
    ".csv": b"participant_id,",  # this and the next are written by `skpd simulate` alone
    ".md": b"# Simulated data\n",
} | {Path(output.name).name: output.signature for output in OUTPUTS if isinstance(output.signature, bytes)}
_ENDS = {".png": b"IEND\xaeB`\x82", ".html": b"</html>"}
ARRAY_KEYS = {Path(output.name).name: output.signature for output in OUTPUTS if isinstance(output.signature, str)}


def starts_like_ours(path: Path) -> bool:
    start = _STARTS.get(path.name) or _STARTS.get(path.suffix)
    with path.open("rb") as handle:
        return start is not None and start.startswith(handle.read(len(start)))


def has_arrays_like_ours(path: Path) -> bool:
    """For an `.npz` file. One that is damaged or empty may be ours."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
    except (zipfile.BadZipFile, ValueError, NotImplementedError):
        return True
    return not names or ARRAY_KEYS[path.name] in names


def is_broken(path: Path) -> bool:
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
