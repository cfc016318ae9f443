"""From `--images` and `--images-from` to a list of files."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path

from skpd_cli.cohort.tables.file import decode, read_content
from skpd_cli.system.errors import InputError, plural, some
from skpd_cli.system.progress import log

IMAGE_SUFFIXES = (
    ".nii.gz",
    ".nii.bz2",
    ".nii",
    ".hdr.gz",
    ".img.gz",
    ".hdr",
    ".img",
    ".mgz",
    ".mgh",
    ".npy",
    ".gii",
)
_COMPANIONS = (".json", ".txt", ".csv", ".tsv", ".xlsx", ".mat", ".md", ".bval", ".bvec")


def image_stem(name: str) -> str:
    return next((name[: -len(end)] for end in IMAGE_SUFFIXES if name.lower().endswith(end)), name)


def is_image_name(name: str) -> bool:
    return name.lower().endswith(IMAGE_SUFFIXES)


def find_images(images: Sequence[str | Path], listing: Path | None = None) -> list[Path]:
    """Absolute paths, sorted, each once. Links are kept as they are: their names hold the IDs."""
    entries = [str(entry) for entry in images]
    if listing is not None:
        lines = [line.strip() for line in decode(read_content(listing), listing).splitlines()]
        entries += [_listed(line.strip('"'), listing) for line in lines if line and not line.startswith("#")]
    found = {entry: _expand(entry) for entry in entries}
    if absent := [entry for entry, names in found.items() if not names]:
        raise InputError(f"No image found at: {some(absent, 50)}. Check the path, or the pattern.")
    names = {os.path.abspath(name) for group in found.values() for name in group}  # noqa: PTH100
    if companions := sorted(name for name in names if name.lower().endswith(_COMPANIONS)):
        log.info("Passed over %s, not images: %s", plural(len(companions), "file"), some(companions, 3))
    names -= {
        *companions,
        *(".img".join(name.rsplit(".hdr", 1)) for name in names if name.endswith((".hdr", ".hdr.gz"))),
    }
    if not names:
        raise InputError("No images were given. Use --images, or --images-from for a file that lists them.")
    return [Path(name) for name in sorted(names)]


def _listed(line: str, listing: Path) -> str:
    """A listed path counts from the working folder, and failing that from the list's own."""
    beside = listing.parent / line
    return str(beside) if not os.path.lexists(line) and os.path.lexists(beside) else line


def _expand(entry: str) -> list[str]:
    if not os.path.lexists(entry):
        matches = glob.glob(os.path.expanduser(entry), recursive=True)  # noqa: PTH111, PTH207
        return [name for match in matches for name in _expand(match)]
    if not entry or not Path(entry).is_dir():
        return [entry]
    for pattern in ("*", "**/*"):
        inside = [str(p) for p in Path(entry).glob(pattern) if is_image_name(p.name) and not p.name.startswith(".")]
        if inside:
            break
    return inside
