"""The operating systems on which run folders can be written."""

import os
import sys

from skpd_cli.system.errors import InputError


def require_posix() -> None:
    """The store writes at offsets, and the lock and the journal rename what is open. Windows allows neither."""
    if sys.platform == "win32" or not hasattr(os, "pwrite"):
        raise InputError(
            "skpd runs on Linux and macOS, and not on Windows itself. Install it in the Windows Subsystem for Linux "
            "(WSL): run `wsl --install` in PowerShell."
        )
