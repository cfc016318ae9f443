"""Whether the images share one space, and which: by their names, their headers and their outlines."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from skpd_cli.cohort.images.cuts import SOLID
from skpd_cli.cohort.images.gaps import Scan, agreement, content_of
from skpd_cli.cohort.images.reader import Image
from skpd_cli.cohort.images.space import Space
from skpd_cli.system.errors import InputError, plural, some

NATIVE = "native"
_REMEDY = "Register them to one template first. If they do share a space, name it, as in --space MNI."
_MNI = re.compile(r"(mni|icbm)(?!.*(infant|pediatric))|ixi549|fsaverage|standard$|std$", re.IGNORECASE)
_OWN_SPACE = re.compile(
    r"t[12]w?|flair|(fs)?native.*|orig(inal)?|individual|scanner|subject|session|anat|acpc|dwi|func|bold(ref)?|pet",
    re.IGNORECASE,
)
_ENTITY = re.compile(r"(?:^|[_.])(?:space|tpl)-([a-zA-Z0-9]+)")
_WORDS = {
    "MNI": re.compile(r"(?<![a-z])(mni|icbm)|(to|in)mni|[2_]st(andar)?d(?![a-z])"),
    "Talairach": re.compile(r"talairach|(?<![a-z])tt_?n27"),  # AFNI's +tlrc and MINC's _tal_ are often MNI
    NATIVE: re.compile(r"(?<![a-z])(native(space)?|unregistered|(subject|orig|scanner)[_-]?space)(?![a-z])|\+orig"),
}
_LEAST_BRAIN_ML = 400  # grey matter alone is more, and the typical lesion of any cohort less
_LEAST_LIKENESS = 0.4  # brains overlap so much even as they lay in the scanner, and thresholded maps do not
_MOST_SCATTER_MM = 2.5  # of the centres along an axis, as a median. An affine registration leaves under 1.


def is_mni(space: str | None) -> bool:
    """Images of which nothing is said are taken to be."""
    return space is None or _MNI.match(space.strip()) is not None


def declared_spaces(images: Sequence[Image]) -> dict[str, list[str]]:
    """The spaces that names or else headers give, with their files. All of MNI's templates count as one."""
    spaces = defaultdict(list)
    for path, named, in_header in _declarations(images):
        if space := named or in_header:
            spaces[space].append(path.name)
    return dict(spaces)


def name_against_header(images: Sequence[Image]) -> str | None:
    """A warning, if names say MNI and headers do not."""
    found = [(path, header) for path, named, header in _declarations(images) if named == "MNI" and header]
    if not found:
        return None
    return (
        f"The names of {plural(len(found), 'file')} say MNI space, but the form code in their headers says "
        f"{found[0][1]}: {some((path.name for path, _ in found), 3)}. AFNI often writes that code for MNI too, so the "
        "names were followed. --space MNI ends this warning; if the headers are right, give --space that other name."
    )


def _declarations(images: Sequence[Image]) -> Iterator[tuple[Path, str | None, str | None]]:
    """Each file, with the space that its name gives, and any but MNI that its header does."""
    headers = {image.path: image.header for image in images if image.header}
    if not headers:
        return
    # Folders above the one that holds them all say nothing of these images.
    top = Path(os.path.commonpath([path.absolute().parent for path in headers])).parent
    for path, header in headers.items():
        named = next(filter(None, map(named_space, reversed(path.absolute().relative_to(top).parts))), None)
        yield path, named, header.space


def named_space(name: str) -> str | None:
    entity = _ENTITY.search(name)
    if entity is None:
        return next((space for space, words in _WORDS.items() if words.search(name.lower())), None)
    label = entity[1]
    if _OWN_SPACE.fullmatch(label):
        return NATIVE
    return "MNI" if is_mni(label) else "Talairach" if label.lower() in ("talairach", "tal", "tlrc") else label


def other_space(images: Sequence[Image]) -> str | None:
    """The space that is declared, unless that is MNI."""
    return next((space for space in declared_spaces(images) if not is_mni(space)), None)


def require_one_space(images: Sequence[Image]) -> None:
    """As far as names and headers can tell."""
    spaces = declared_spaces(images)
    if NATIVE in spaces:
        files = spaces[NATIVE]
        raise InputError(
            f"The names of {plural(len(files), 'file')} say that they are in each subject's native space, not "
            f"registered: {some(files, 3)}. {_REMEDY}"
        )
    if len(spaces) > 1:
        listed = "; ".join(f"{len(files):,} in {space} ({some(files, 2)})" for space, files in spaces.items())
        raise InputError(f"By their names or headers the images are in different spaces: {listed}. {_REMEDY}")
    tilts = [_tilt(Space(image.shape, image.affine)) for image in images if image.affine is not None]
    counts = Counter(tilts)
    alone = [image.name for image, tilt in zip(images, tilts, strict=False) if counts[tilt] == 1]
    if len(alone) > len(images) / 2 > 1:
        raise InputError(
            f"The images are not registered: {len(alone):,} of them are each tilted in another way, as they lay in "
            f"the scanner ({some(alone, 3)}). {_REMEDY}"
        )


def _tilt(space: Space) -> bytes:
    """The cosines of its axes with the world's, to a quarter of a degree, whatever their order and direction."""
    cosines = np.abs(space.affine[:3, :3] / space.voxel_sizes)
    return np.rint(200 * np.sort(cosines, axis=1)).tobytes()


def require_aligned(sample: Sequence[Scan], space: Space, first: str) -> None:
    """Whole brains must lie in one place. A cut moves their centres along one axis, so two must show it."""
    contents = [content for scan in sample if (content := content_of(scan.values)) is not None]
    if not contents:
        return
    cell_mm = space.voxel_sizes * space.shape / contents[0].shape
    outlines = [np.argwhere(content > SOLID) for content in contents]
    millilitres = np.median([len(outline) for outline in outlines]) * cell_mm.prod() / 1000
    if millilitres < _LEAST_BRAIN_ML or agreement(contents) < _LEAST_LIKENESS:
        return
    centres = np.array([outline.mean(axis=0) for outline in outlines]) * cell_mm
    offsets = centres - np.median(centres, axis=0)
    if np.sort(np.median(np.abs(offsets), axis=0))[-2] > _MOST_SCATTER_MM:
        distance = np.median(np.linalg.norm(offsets, axis=1))
        raise InputError(
            f"The images, from {first} on, are not registered: the typical brain lies {distance:.0f} mm from the "
            f"cohort's centre. {_REMEDY}"
        )
