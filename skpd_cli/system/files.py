"""Writes that leave a whole file or none, without locks, and fingerprints of content."""

import errno
import hashlib
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from skpd_cli.system.errors import InputError

SCRATCH_SUFFIX = ".part"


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


def read_json(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(path.read_bytes())
    except ValueError:
        document = None
    if not isinstance(document, dict):
        raise InputError(f"{path} is damaged. Delete it and run the command that made it again.")
    return document


def reserve(path: Path, size: int) -> None:
    """Claim disk for a file now: a full disk then raises an error, not a signal in a memory map."""
    with path.open("ab") as handle:
        try:
            os.posix_fallocate(handle.fileno(), 0, size)
        except AttributeError:  # macOS
            handle.truncate(size)
        except OSError as error:
            if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                error.filename = str(path)
                raise
            handle.truncate(size)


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


def write_arrays(path: Path, **arrays: Any) -> None:
    with atomic(path) as scratch, scratch.open("wb") as handle:
        np.savez(handle, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    try:
        with np.load(path, allow_pickle=False) as arrays:
            return dict(arrays)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is missing or damaged. Run the command that made it again with --force.") from None
