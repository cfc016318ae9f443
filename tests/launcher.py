"""The command's entry point in a process of its own, forked from one that has done the imports.

They take longer than most commands do on the tests' cohorts.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

_COMMANDS = ("export", "fit", "permute", "power", "predict", "preprocess", "simulate")
_PICTURES = ("arrays", "charts", "cortex", "pictures", "viewer")
_LOADED_ON_USE = ("contourpy", "pydantic.main", "pydantic.type_adapter", "scipy.ndimage", "scipy.optimize")
"""By the commands, Matplotlib or Typer. One that is not installed is passed over."""

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "pytest",  # each child runs the imports of the parent's script again
        "skpd_cli.cli.main",
        *(f"skpd_cli.pipeline.{name}" for name in _COMMANDS),
        *(f"skpd_cli.report.{name}" for name in _PICTURES),
        *_LOADED_ON_USE,
        "tests.folders",
        "tests.warm",
    ]
)


def launch(command, timeout, env=None, shortcut=None):
    """As `subprocess.run` with its output captured as text. What the libraries read on import misses `env`."""
    environment = dict(os.environ if env is None else env)
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_run, args=(command, environment, outputs, shortcut))
        process.start()
        process.join(timeout)
        if process.exitcode is None:
            process.kill()
            raise subprocess.TimeoutExpired(command, timeout)
        return subprocess.CompletedProcess(command, process.exitcode, *(path.read_text() for path in outputs))


def _run(command, environment, outputs, shortcut):
    from skpd_cli.cli.main import main

    sys.argv = command
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    if shortcut is not None:
        shortcut(pytest.MonkeyPatch())
    main()
