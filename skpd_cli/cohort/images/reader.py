"""The one way to open an image: subjects, stacks, masks, templates and atlases.

What opens is within the limits, is long enough for its header, and has its coordinates in millimetres. What is read
has passed its checksum. Every other file is refused with a plain cause.
"""

import errno
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Protocol

import numpy as np

from skpd_cli.cohort.images.headers import Header, header_and_voxel_files, read_header
from skpd_cli.cohort.images.streams import GZIP_MAGIC, BadImageError, Volumes, brief
from skpd_cli.domain.mesh import Cortex
from skpd_cli.system.errors import InputError, log, plural, some

MAX_VOXELS = 1 << 28  # for one subject: 645³, which holds a whole head at 0.4 mm
MAX_VOLUMES = 2_000_000  # in one stack: as many as a table may have rows
_LEAST_VOXEL_VOLUME = 1e-12  # mm³; an affine that gives less is singular
_SURFACE = "a surface, where a volume is needed; surfaces cannot be mixed with volumes"
_DOUBTS = {
    "side_doubt": ("Left and right cannot be trusted", "Check one against a known landmark, and set the header right"),
    "unit_doubt": ("The unit of length is in doubt", "Check the voxel size, and set xyzt_units right"),
}


def refuse(errors: Sequence[BadImageError]) -> None:
    """One message for all the files that cannot be used."""
    lines = dict.fromkeys(f"\n  {error}" for error in errors)
    if lines:
        count = plural(len(lines), "image file")
        raise InputError(f"{count} cannot be used. Mend them or leave them out of --images:{''.join(lines)}")


class Stack(Protocol):
    def __getitem__(self, index: int, /) -> np.ndarray: ...


@dataclass(frozen=True, slots=True)
class Image:
    """One subject's image, not read yet. Arrays from `.npy` and surfaces have no header."""

    path: Path
    shape: tuple[int, ...]
    header: Header | None
    data: Stack
    volume: int | None = None  # its place in a stack
    cortex: Cortex | None = None  # if it is a surface
    partner: Path | None = None  # the file of the other hemisphere

    @property
    def name(self) -> str:
        return str(self.path) if self.volume is None else f"{self.path}[{self.volume}]"

    @property
    def affine(self) -> np.ndarray | None:
        return None if self.header is None else self.header.affine

    def read(self) -> np.ndarray:
        """The scaled values. They may lie in a buffer that this thread's next read overwrites."""
        return np.asarray(self.data[self.volume or 0])


def open_stack(path: Path) -> list[Image] | None:
    """The subjects of a `.npy` stack or a 4D file; None for a single volume."""
    if path.suffix.lower() == ".npy":
        stack = _open_array(path)
        shape = stack.shape[1:]
        return [Image(path, shape, None, stack, k) for k in range(len(stack))]
    header, volumes = _open_volumes(path)
    layout = header.layout
    if layout.count == 1:
        return None
    if layout.count not in layout.file_shape[3:]:  # AFNI puts its volumes on the fifth axis, and 1 on the fourth
        raise BadImageError(path, f"its shape {layout.file_shape} has over four axes; save the cohort as a .npy stack")
    volumes.check_length()
    return [Image(path, layout.shape, header, volumes, k) for k in range(layout.count)]


def open_image(path: Path) -> Image:
    """One volume, checked as far as its header and its length allow."""
    if path.suffix.lower() == ".npy":
        raise BadImageError(path, ".npy holds a whole cohort; give one stack of shape (subjects, *image shape)")
    header, volumes = _open_volumes(path)
    count = header.layout.count
    if count > 1:
        raise BadImageError(path, f"holds {count:,} volumes; give one for each subject, or one 4D file alone")
    volumes.check_length()
    return Image(path, header.layout.shape, header, volumes)


def open_images(paths: Sequence[Path]) -> list[Image]:
    images, errors = [], []
    for path in paths:
        try:
            images.append(open_image(path))
        except BadImageError as error:
            errors.append(error)
    refuse(errors)
    return images


def warn_of_doubts(images: Sequence[Image]) -> list[str]:
    """Warn of headers whose sides or units cannot be trusted, and give the warnings."""
    headers = {image.path: image.header for image in images if image.header}
    notes = []
    for kind, (problem, remedy) in _DOUBTS.items():
        doubts = {path: getattr(header, kind) for path, header in headers.items()}
        for cause in dict.fromkeys(filter(None, doubts.values())):
            paths = [path for path, doubt in doubts.items() if doubt == cause]
            notes.append(f"{problem} in {plural(len(paths), 'file')} ({cause}): {some(paths, 3)}. {remedy}.")
            log.warning(notes[-1])
    return notes


def _open_volumes(path: Path) -> tuple[Header, Volumes]:
    header_file, voxel_file = header_and_voxel_files(path)
    for file in dict.fromkeys((path, header_file, voxel_file)):
        check_file(file)
    if path.name.lower().endswith((".gii", ".gii.gz")):
        raise BadImageError(path, _SURFACE)
    header = read_header(header_file)
    if header.is_cifti:
        raise BadImageError(path, f"a CIFTI file, so {_SURFACE}")
    layout = header.layout
    check_limits(path, layout.shape, layout.count, layout.dtype)
    if sum(size > 1 for size in layout.shape) < 2:
        raise BadImageError(path, _SURFACE)
    if not np.isfinite(header.affine).all() or abs(np.linalg.det(header.affine)) < _LEAST_VOXEL_VOLUME:
        raise BadImageError(path, "its affine cannot be inverted; set the header right")
    return header, Volumes(voxel_file, layout)


def _open_array(path: Path) -> np.ndarray:
    check_file(path)
    npy = np.lib.format
    try:
        with path.open("rb") as handle:
            read = npy.read_array_header_1_0 if npy.read_magic(handle) == (1, 0) else npy.read_array_header_2_0
            shape, _, kind = read(handle)
            offset = handle.tell()
    except Exception as error:
        raise BadImageError(path, f"not a whole .npy array of numbers ({brief(error)}); save it again") from None
    if len(shape) < 2:
        raise BadImageError(path, f"its shape is {shape}; a stack is (subjects, *image shape)")
    check_limits(path, shape[1:], shape[0], kind)
    if path.stat().st_size < offset + prod(shape) * kind.itemsize:
        raise BadImageError(path, f"not a whole .npy array (truncated, too short for its shape {shape}); save it again")
    try:
        return np.load(path, mmap_mode="r", allow_pickle=False)
    except OSError as error:
        if error.errno == errno.ENOMEM:
            raise BadImageError(path, "too large to map into this job's address space; raise `ulimit -v`") from None
        raise


def check_file(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise BadImageError(path, "a dangling link; fetch its content (`git annex get` or `datalad get`)")
    try:
        with path.open("rb") as handle:
            start = handle.read(32)
    except OSError as error:
        raise BadImageError(path, f"{error.strerror}; check the path and its permissions") from None
    if not start:
        raise BadImageError(path, "an empty file; copy it again")
    if start.startswith(b"version https://git-lfs"):
        raise BadImageError(path, "a Git LFS pointer; fetch its content with `git lfs pull`")
    if start.startswith(b"/annex/objects"):
        raise BadImageError(path, "a git-annex pointer; fetch its content with `git annex get`")
    if path.suffix.lower() in (".gz", ".nii") and start.startswith(GZIP_MAGIC) != (path.suffix.lower() == ".gz"):
        raise BadImageError(path, "its content does not fit its name (.gz is for gzip data); rename or copy it again")


def check_limits(path: Path, shape: Sequence[int], count: int, kind: np.dtype) -> None:
    if min(shape) < 1 or prod(map(int, shape)) > MAX_VOXELS:
        cause = f"its shape {tuple(shape)} is outside the limit of 1 to {MAX_VOXELS:,} voxels"
        raise BadImageError(path, f"{cause}; resample it")
    if not 1 <= count <= MAX_VOLUMES:
        cause = f"its header claims {count:,} volumes, outside the limit of 1 to {MAX_VOLUMES:,}"
        raise BadImageError(path, f"{cause}; copy or save it again")
    if kind.kind not in "biuf":
        raise BadImageError(path, f"its values are {kind}, not real numbers; convert it")
