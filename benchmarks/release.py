"""The last release of format 3, taken from this clone's history, to be measured beside today's."""

import io
import shutil
import subprocess
import sys
import tarfile
from functools import cache
from pathlib import Path

from benchmarks.results import HERE, RUNS

RELEASE = "76ffd6a"
_LENT = ("benchmarks/cases.py", "benchmarks/truths.py", "benchmarks/format_3.py", "skpd_cli/simulate/planting.py")
"""So that both draw the same truths, and are scored alike."""


@cache
def release_folder() -> Path:
    folder = RUNS / RELEASE
    if not folder.exists():
        archive = subprocess.check_output(["git", "archive", RELEASE, "skpd_cli", "benchmarks"], cwd=HERE.parent)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
    for name in _LENT:
        shutil.copy(HERE.parent / name, folder / name)
    return folder


def release_command(module: str) -> list[object]:
    """Paths that follow it must be absolute."""
    return ["env", "-C", release_folder(), sys.executable, "-m", module]


def run_in_release(module: str, *arguments: object) -> None:
    subprocess.run([str(word) for word in (*release_command(module), *arguments)], check=True)
