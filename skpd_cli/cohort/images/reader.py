"""Opening and reading image files, with a plain cause for each that cannot be used."""

import logging
import os
import threading
import warnings
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip

from skpd_cli.system.errors import InputError, plural, some
from skpd_cli.system.progress import log

MAX_VOXELS = 1 << 28
"""For one subject: 645³, which holds a whole head at 0.4 mm."""

_buffers = threading.local()


class BadImageError(InputError):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {cause}")


def refuse(errors: Sequence[BadImageError]) -> None:
    """One message for all the files that cannot be used."""
    if lines := list(dict.fromkeys(f"\n  {error}" for error in errors)):
        raise InputError(
            f"{plural(len(lines), 'image file')} cannot be used. Mend them or leave them out of --images:"
            + "".join(lines)
        )


@dataclass(frozen=True)
class Image:
    """One subject's image, not read yet. Arrays from `.npy` have no affine."""

    path: Path
    shape: tuple[int, ...]
    affine: np.ndarray | None
    data: Any
    volume: int | None = None
    """Its place in a stack."""
    doubt: str | None = None
    """Why its left and right cannot be trusted."""

    @property
    def name(self) -> str:
        return str(self.path) if self.volume is None else f"{self.path}[{self.volume}]"

    def read(self) -> np.ndarray:
        """The scaled values. They may lie in a buffer that this thread's next read overwrites."""
        try:
            if self.volume is not None:
                values = self.data[self.volume] if self.affine is None else self.data[:, :, :, self.volume]
            elif self.path.name.endswith(".nii.gz"):
                values = _inflate(self.path, self.data)
            else:
                values = np.asanyarray(self.data)
        except Exception as error:  # each format and compressor has errors of its own
            raise BadImageError(self.path, f"truncated or damaged ({_brief(error)}); copy it again") from None
        return np.asarray(values).reshape(self.shape, order="A")


def _inflate(path: Path, proxy: Any) -> np.ndarray:
    """ISA-L inflates into a reused buffer, about three times as fast as zlib, and checks the CRC."""
    size = proxy.offset + prod(proxy.shape) * proxy.dtype.itemsize
    if len(getattr(_buffers, "bytes", ())) < size:
        _buffers.bytes = np.empty(size, np.uint8)
    buffer = _buffers.bytes[:size]
    with igzip.open(path, "rb") as stream:
        if stream.readinto(buffer) < size:
            raise EOFError("it ends early")
        stream.read(1)
    values = buffer[proxy.offset :].view(proxy.dtype).reshape(proxy.shape, order="F")
    return values if (proxy.slope, proxy.inter) == (1, 0) else values * float(proxy.slope) + float(proxy.inter)


def open_stack(path: Path) -> list[Image] | None:
    """The subjects of a `.npy` stack or a 4D file; None for a single volume."""
    if path.suffix.lower() != ".npy":
        image = _load(path, keep_file_open=True)
        if prod(image.shape[3:]) == 1:
            return None
        if prod(image.shape[4:]) > 1:
            raise BadImageError(path, f"its shape {image.shape} has over four axes; save the cohort as a .npy stack")
        doubt = _doubt(image)
        return [Image(path, image.shape[:3], image.affine, image.dataobj, k, doubt) for k in range(image.shape[3])]
    _check_file(path)
    try:
        stack = np.load(path, mmap_mode="r", allow_pickle=False)
        shape, kind = stack.shape, stack.dtype
    except Exception as error:
        raise BadImageError(path, f"not a whole .npy array of numbers ({_brief(error)}); save it again") from None
    if len(shape) < 2:
        raise BadImageError(path, f"its shape is {shape}; a stack is (subjects, *image shape)")
    _check_values(path, shape[1:], kind)
    return [Image(path, shape[1:], None, stack, k) for k in range(shape[0])]


def open_image(path: Path) -> Image:
    """One volume, checked as far as its header and its length allow."""
    if path.suffix.lower() == ".npy":
        raise BadImageError(path, ".npy holds a whole cohort; give one stack of shape (subjects, *image shape)")
    loaded = _load(path)
    shape = tuple(int(size) for size in loaded.shape)
    if prod(shape[3:]) > 1:
        raise BadImageError(path, f"holds {prod(shape[3:])} volumes; give one for each subject, or one 4D file alone")
    image = Image(path, (*shape, 1, 1)[:3], loaded.affine, loaded.dataobj, doubt=_doubt(loaded))
    if not _has_expected_length(loaded.dataobj):
        image.read()
    return image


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
    doubts = defaultdict(dict)  # type: defaultdict[str, dict[Path, None]]
    for image in images:
        if image.doubt:
            doubts[image.doubt][image.path] = None
    notes = [
        f"Left and right cannot be trusted in {plural(len(paths), 'file')} ({doubt}): {some(paths, 3)}. "
        "Check one against a known landmark, and set the header right."
        for doubt, paths in doubts.items()
    ]
    for note in notes:
        log.warning(note)
    return notes


def _check_file(path: Path) -> None:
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
    if path.name.lower().endswith((".gii", ".gii.gz")):
        raise BadImageError(path, "a GIFTI surface; give a volume in MNI space")
    if path.suffix.lower() in (".gz", ".nii") and start.startswith(b"\x1f\x8b") != (path.suffix.lower() == ".gz"):
        raise BadImageError(path, "its content does not fit its name (.gz is for gzip data); rename or copy it again")


def _load(path: Path, **options: Any) -> Any:
    _check_file(path)
    logging.getLogger("nibabel.global").setLevel(logging.CRITICAL + 1)
    try:
        with warnings.catch_warnings(action="ignore"):
            image: Any = nib.load(path)
            if options and isinstance(image, nib.AnalyzeImage | nib.MGHImage):
                image = nib.load(path, **options)
    except Exception as error:
        raise BadImageError(path, f"not a readable NIfTI, Analyze or MGZ image ({_brief(error)})") from None
    intent = int(image.header["intent_code"]) if isinstance(image, nib.Nifti1Pair) else 0
    if isinstance(image, nib.Cifti2Image) or 3000 <= intent < 3100:
        raise BadImageError(path, "a CIFTI file of surface vertices; give a volume in MNI space")
    if not isinstance(image, nib.AnalyzeImage | nib.MGHImage):
        raise BadImageError(path, "not a NIfTI, Analyze or MGZ volume; convert it to NIfTI")
    _check_values(path, image.shape[:3], image.get_data_dtype())
    if sum(size > 1 for size in image.shape[:3]) < 2:
        raise BadImageError(path, "a list of surface vertices; give a volume in MNI space")
    if not np.isfinite(image.affine).all() or abs(np.linalg.det(image.affine)) < 1e-12:
        raise BadImageError(path, "its affine cannot be inverted; set the header right")
    return image


def _check_values(path: Path, shape: Sequence[int], kind: np.dtype) -> None:
    if min(shape) < 1 or prod(map(int, shape)) > MAX_VOXELS:
        raise BadImageError(
            path, f"its shape {tuple(shape)} is outside the limit of 1 to {MAX_VOXELS:,} voxels; resample it"
        )
    if kind.kind not in "biuf":
        raise BadImageError(path, f"its values are {kind}, not real numbers; convert it")


def _has_expected_length(proxy: Any) -> bool:
    """By the file's size or its gzip trailer, so that most truncated files show before any work."""
    size = proxy.offset + prod(map(int, proxy.shape)) * proxy.dtype.itemsize
    name = str(proxy.file_like)
    try:
        with Path(name).open("rb") as handle:
            length = handle.seek(0, os.SEEK_END)
            if not name.lower().endswith((".gz", ".mgz")):
                return length >= size
            handle.seek(length - 4)
            return 0 <= int.from_bytes(handle.read(4), "little") - size % (1 << 32) < 1 << 16
    except OSError:
        return False


def _doubt(image: Any) -> str | None:
    if not isinstance(image, nib.Nifti1Pair):
        return "the Analyze format stores no orientation" if isinstance(image, nib.AnalyzeImage) else None
    header = image.header
    if not header["sform_code"] and not header["qform_code"]:
        return "no qform or sform code"
    try:
        agree = not (header["sform_code"] and header["qform_code"]) or (
            nib.aff2axcodes(header.get_qform()) == nib.aff2axcodes(header.get_sform())
            and np.allclose(header.get_qform(), header.get_sform(), atol=0.5)
        )
    except (ValueError, nib.spatialimages.HeaderDataError):
        agree = False
    return None if agree else "qform and sform disagree; the sform was used"


def _brief(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0][:160]
