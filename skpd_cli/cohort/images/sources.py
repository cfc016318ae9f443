"""From `--images` and `--images-from` to a list of files."""

import os
import re
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from skpd_cli.cohort.images import folders
from skpd_cli.cohort.images.headers import header_and_voxel_files
from skpd_cli.cohort.tables.file import decode, read_content
from skpd_cli.system.errors import InputError, log, plural, some

_PACKABLE = [kind + packing for kind in (".nii", ".hdr", ".img") for packing in (".gz", ".bz2", "")]
_CURVATURES = (".thickness", ".area", ".curv", ".sulc", ".volume", ".pial_lgi", ".jacobian_white")
IMAGE_SUFFIXES = (*_PACKABLE, ".mgz", ".mgh", ".voi", ".npy", ".gii", ".gii.gz", *_CURVATURES)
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
    entries = _pass_over(entries, [entry for entry in entries if _is_litter(entry)], "side file", " of macOS")
    found = {entry: _expand(entry) for entry in entries}
    absent = [entry for entry, matches in found.items() if not matches]
    if absent:
        raise InputError(f"No image found at: {some(absent, 50)}. Check the path, or the pattern.")
    files = sorted({os.path.abspath(name) for matches in found.values() for name in matches})  # noqa: PTH100
    companions = [name for name in files if name.lower().endswith(_COMPANIONS)]
    names = set(_pass_over(files, companions, "file", ", not images"))
    # A pair goes by its header's name.
    pairs = (header_and_voxel_files(Path(name)) for name in names)
    names -= {str(voxels) for header, voxels in pairs if header != voxels and str(header) in names}
    if not names:
        raise InputError("No images were given. Use --images, or --images-from for a file that lists them.")
    return [Path(name) for name in sorted(names)]


def _pass_over(names: list[str], unwanted: list[str], noun: str, reason: str) -> list[str]:
    if unwanted:
        log.info("Passed over %s%s: %s", plural(len(unwanted), noun), reason, some(unwanted, 3))
    left_out = set(unwanted)
    return [name for name in names if name not in left_out]


def _listed(line: str, listing: Path) -> str:
    """A listed path counts from the working folder, and failing that from the list's folder."""
    beside = listing.parent / line
    return str(beside) if not os.path.lexists(line) and os.path.lexists(beside) else line


def _expand(entry: str) -> list[str]:
    if not os.path.lexists(entry):
        matches = folders.matches(os.path.expanduser(entry))  # noqa: PTH111
        return [name for match in matches if not _is_litter(match) for name in _expand(match)]
    if not entry or not Path(entry).is_dir():
        return [entry]
    for searched in ([Path(entry)], folders.folders_under(Path(entry))):
        paths = [path for folder in searched for path in folders.entries(folder)]
        inside = [name for name in map(str, paths) if is_image_name(name) and not _is_litter(name)]
        if inside:
            break
    return _without_converted_drawings(inside)


def _is_litter(name: str) -> bool:
    """What macOS leaves beside files on other file systems and in archives."""
    path = Path(name)
    return path.name.startswith("._") or path.name == ".DS_Store" or "__MACOSX" in path.parts


def _without_converted_drawings(names: list[str]) -> list[str]:
    """A folder often keeps the drawing `sub-1.voi` beside `sub-1.nii` or `wsub-1.nii`, which was made from it."""
    drawings = {name for name in names if name.lower().endswith(".voi")}
    stems = defaultdict(list)
    for path in (Path(name) for name in names if name not in drawings):
        stems[path.parent].append(image_stem(path.name))
    converted = {
        name
        for name in drawings
        if re.search(rf"(?<!\d){re.escape(Path(name).stem)}(?!\d)", "/".join(stems[Path(name).parent]))
    }
    return _pass_over(names, sorted(converted), ".voi drawing", " with an image of the same name")
