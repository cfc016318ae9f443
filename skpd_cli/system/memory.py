"""How the process gets its memory."""

import ctypes
from contextlib import suppress

_TRIM_THRESHOLD, _TOP_PAD, _MMAP_THRESHOLD = -1, -2, -3  # mallopt's options, from malloc.h


def reuse_freed_memory() -> None:
    """glibc hands an image's buffers back to the system as they are freed, and pays for fresh pages for the next."""
    with suppress(AttributeError, OSError, TypeError):  # another C library
        mallopt = ctypes.CDLL(None).mallopt
        for option, megabytes in ((_MMAP_THRESHOLD, 32), (_TOP_PAD, 64), (_TRIM_THRESHOLD, 128)):
            mallopt(option, megabytes << 20)
