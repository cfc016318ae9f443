"""The bytes of an image file. No voxel leaves a compressed file before its whole stream has passed its checksum."""

import bz2
import gzip
import os
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import deflate
import numpy as np
from isal import igzip
from nibabel.openers import Opener

from skpd_cli.system.errors import InputError

GZIP_MAGIC = b"\x1f\x8b"
_CHUNK = 1 << 20
_BEST_DEFLATE_RATIO = 1032  # the format allows no better
_MOST_AT_ONCE = 1 << 27  # bytes; a larger file is streamed, to keep memory low
_MOST_TRAILING = 1 << 16  # bytes after the voxels, such as an MGZ's footer

_buffers = threading.local()


class BadImageError(InputError):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(f"{path}: {cause}")


def brief(error: Exception) -> str:
    return (str(error).splitlines() or [type(error).__name__])[0][:160]


@contextmanager
def _naming_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (MemoryError, BadImageError):
        raise
    except Exception as error:  # each compressor has other errors
        raise BadImageError(path, f"truncated or damaged ({brief(error)}); copy it again") from None


def _compression(path: Path) -> str | None:
    """By name, since raw voxels may begin with any bytes. MRIcron's `.voi` comes both ways."""
    suffix = path.suffix.lower()
    if suffix == ".voi":
        with path.open("rb") as handle:
            return "gzip" if handle.read(2) == GZIP_MAGIC else None
    return {".gz": "gzip", ".mgz": "gzip", ".bz2": "bzip2", ".zst": "zstd"}.get(suffix)


def _open(path: Path, gunzip: Any = igzip.open) -> Any:
    """ISA-L inflates about three times as fast as zlib."""
    openers = {"gzip": gunzip, "bzip2": bz2.open, "zstd": lambda name, mode: Opener(name, mode).fobj, None: open}
    return openers[_compression(path)](path, "rb")


def read_start(path: Path, size: int, verify: bool) -> bytes:
    """The first bytes of the content. With `verify`, the rest is run through its checksum."""
    with _naming_damage(path), _open(path, gzip.open) as stream:  # ISA-L would read far ahead
        start = stream.read(size)
        if verify:
            _discard(stream)
    return start


def _discard(stream: Any, count: float = np.inf) -> int:
    """Read on by `count` bytes or to the end, where decompressors compare checksums. Gives the bytes passed."""
    passed = 0
    while passed < count and (chunk := stream.read(int(min(_CHUNK, count - passed)))):
        passed += len(chunk)
    return passed


@dataclass(frozen=True)
class VoxelLayout:
    """What a header says of its voxels: `count` volumes of `shape` in Fortran order, from byte `offset`."""

    shape: tuple[int, ...]
    count: int
    file_shape: tuple[int, ...]
    dtype: np.dtype
    offset: int
    slope: float
    intercept: float

    @property
    def volume_bytes(self) -> int:
        return prod(self.shape) * self.dtype.itemsize

    @property
    def end(self) -> int:
        return self.offset + self.count * self.volume_bytes


class Volumes:
    """The volumes of one file, by index. Reading them in order is fastest."""

    def __init__(self, path: Path, layout: VoxelLayout) -> None:
        self.path = path
        self.layout = layout
        self._verified = False
        self._damage: BadImageError | None = None
        self._lock = threading.Lock()
        self._stream: Any = None
        self._close: Callable[[], object] = lambda: None
        self._position = 0

    def check_length(self) -> None:
        """Refuse a file that is too short for its header. Its size or its gzip trailer mostly settles that."""
        with _naming_damage(self.path), self.path.open("rb") as handle:
            size = handle.seek(0, os.SEEK_END)
            packed = _compression(self.path)
            if packed is None:
                self._require(size)
                self._verified = True
            elif packed == "gzip":
                self._require(size * _BEST_DEFLATE_RATIO, exact=False)
                handle.seek(size - 4)  # the trailer ends with the content's length, modulo 2³²
                if (int.from_bytes(handle.read(4), "little") - self.layout.end) % (1 << 32) < _MOST_TRAILING:
                    return
        self._verify()

    def __getitem__(self, index: int) -> np.ndarray:
        """The scaled values. They may lie in a buffer that this thread's next read overwrites."""
        layout = self.layout
        buffer = self._inflate_at_once()
        values = (self._from_stream(index) if buffer is None else buffer).view(layout.dtype)
        values = values.reshape(layout.shape, order="F")
        return values if (layout.slope, layout.intercept) == (1, 0) else values * layout.slope + layout.intercept

    def _inflate_at_once(self) -> np.ndarray | None:
        """libdeflate is quicker still, for one volume in one gzip member. The rest, and damage, is the stream's."""
        layout = self.layout
        with _naming_damage(self.path):
            size = max(layout.end, self.path.stat().st_size)
            if layout.count > 1 or size > _MOST_AT_ONCE or _compression(self.path) != "gzip":
                return None
            packed = self.path.read_bytes()
        length = int.from_bytes(packed[-4:], "little")
        if not layout.end <= length < layout.end + _MOST_TRAILING:
            return None
        try:
            content = deflate.gzip_decompress(packed, length)
        except deflate.DeflateError:
            return None
        return np.frombuffer(content, np.uint8)[layout.offset : layout.end] if len(content) == length else None

    def _from_stream(self, index: int) -> np.ndarray:
        layout = self.layout
        with self._lock:
            # A single volume is verified as it is read. A stack is used piecemeal, so it is verified first.
            if layout.count > 1:
                self._verify()
            try:
                buffer = _buffer(layout.volume_bytes)
            except MemoryError:
                self._verify()  # the header may be at fault rather than the machine
                raise
            with _naming_damage(self.path):
                self._read_into(buffer, layout.offset + index * layout.volume_bytes)
        return buffer

    def _read_into(self, buffer: np.ndarray, start: int) -> None:
        """The stream stays open only after a read that went well and left volumes to come."""
        stream = self._stream
        self._stream = None
        if stream is None or start < self._position:
            self._close()
            stream = _open(self.path)
            self._position = 0
            self._close = weakref.finalize(self, stream.close)
        try:
            packed = _compression(self.path)
            reached = self._position + _discard(stream, start - self._position) if packed else stream.seek(start)
            self._position = reached + stream.readinto(buffer)
            if self._position < start + len(buffer):
                self._require(self._position)
            if self._position < self.layout.end:
                self._stream = stream
            elif packed:
                _discard(stream)
        finally:
            if self._stream is None:
                self._close()

    def _verify(self) -> None:
        """One pass over the stream in constant memory. The verdict is remembered."""
        if not self._verified and self._damage is None:
            try:
                with _naming_damage(self.path), _open(self.path) as stream:
                    self._require(_discard(stream))
                self._verified = True
            except BadImageError as error:
                self._damage = error
        if self._damage is not None:
            raise self._damage.with_traceback(None)

    def _require(self, size: int, exact: bool = True) -> None:
        if size < self.layout.end:
            held = f"it holds {size:,}" if exact else "it is too small to hold them"
            cause = f"its header calls for {self.layout.end:,} bytes and {held}"
            raise BadImageError(self.path, f"truncated or damaged ({cause}); copy it again")


def _buffer(size: int) -> np.ndarray:
    if len(getattr(_buffers, "bytes", ())) < size:
        _buffers.bytes = np.empty(size, np.uint8)
    return _buffers.bytes[:size]
