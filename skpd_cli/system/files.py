"""Writes that leave a whole file or none, without locks, and fingerprints of content."""

import errno
import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from isal.isal_zlib import crc32

from skpd_cli.system.errors import InputError

SCRATCH_SUFFIX = ".part"
_CHUNK = 1 << 20


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch name beside `path`; on success, flush that file and rename it to `path`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}{SCRATCH_SUFFIX}")
    try:
        yield scratch
        with scratch.open("rb+") as handle:
            os.fsync(handle.fileno())
        scratch.replace(path)
    except OSError as error:
        if error.filename in (None, str(scratch)):
            error.filename = str(path)
        raise
    finally:
        scratch.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with atomic(path) as scratch:
        scratch.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode(errors="backslashreplace"))


def write_json(path: Path, document: Any) -> None:
    write_text(path, json.dumps(document, indent=2, allow_nan=False) + "\n")


def read_json(path: Path) -> Any:
    """None if the file does not hold JSON."""
    try:
        return json.loads(path.read_bytes(), parse_constant=int)  # which refuses NaN and Infinity
    except (ValueError, RecursionError):
        return None


def sync_folder(folder: Path) -> None:
    """Make the renames in a folder outlast a power cut, where the file system allows it."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_if_empty(*folders: Path) -> None:
    """Or if it holds only others of these that are."""
    for folder in sorted(folders, key=lambda folder: -len(folder.parts)):
        with suppress(OSError):
            folder.rmdir()


def reserve(path: Path, end: int, start: int = 0) -> None:
    """Take disk for those bytes of a file now: a full disk then raises an error, not a signal in a memory map."""
    # Not for appending: where the file system lacks fallocate, glibc writes at offsets instead.
    with path.open("rb+" if path.exists() else "wb+") as handle:
        try:
            with suppress(AttributeError):  # macOS
                os.posix_fallocate(handle.fileno(), start, end - start)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                error.filename = str(path)
                raise
        if handle.seek(0, os.SEEK_END) < end:
            handle.truncate(end)


def write_at(descriptor: int, position: int, values: np.ndarray) -> None:
    rest = values.reshape(-1).view(np.uint8).data
    while rest:
        written = os.pwrite(descriptor, rest, position)
        rest = rest[written:]
        position += written


def require_disk(folder: Path, size: int, remedy: str) -> None:
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    free = shutil.disk_usage(existing).free
    if size > free:
        raise InputError(
            f"Too little disk space for {folder}: {size / 1e9:.2f} GB needed, {free / 1e9:.2f} GB free. "
            f"Free some, give --out a folder on another disk, or {remedy}."
        )


def fingerprint(*parts: Any) -> str:
    """A short digest of values that JSON can hold."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:20]


def checksum(path: Path, length: int | None = None) -> str:
    """The length and CRC-32 of a file, or of its first `length` bytes."""
    size = crc = 0
    with path.open("rb") as handle:
        while chunk := handle.read(_CHUNK if length is None else min(_CHUNK, length - size)):
            size += len(chunk)
            crc = crc32(chunk, crc)
    return f"{size}-{crc:08x}"


def same_content(first: Path, second: Path) -> bool:
    """`filecmp` would remember its verdicts by size and time."""
    if not (first.is_file() and second.is_file()) or first.stat().st_size != second.stat().st_size:
        return False
    with first.open("rb") as one, second.open("rb") as other:
        while chunk := one.read(_CHUNK):
            if chunk != other.read(_CHUNK):
                return False
    return True


def write_arrays(path: Path, **arrays: Any) -> None:
    with atomic(path) as scratch, scratch.open("wb") as handle:
        np.savez(handle, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    """Empty if the file is missing or damaged."""
    try:
        with path.open("rb") as handle, np.load(handle, allow_pickle=False) as arrays:
            return dict(arrays)
    except PermissionError:
        raise
    except Exception:  # zipfile, zlib and NumPy's header parser each have other errors
        return {}
