"""The command's entry point in a process of its own, forked from one that has done the imports.

They take longer than most commands do on the tests' cohorts.
"""

import multiprocessing
import os
import subprocess
import sys
import tempfile
from pathlib import Path

_COMMANDS = ("export", "fit", "permute", "predict", "simulate")
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        "skpd_cli.cli.main",
        *(f"skpd_cli.pipeline.{name}" for name in _COMMANDS),
        *("skpd_cli.report.brain", "scipy.ndimage", "scipy.optimize"),
    ]
)


def launch(command, timeout):
    """As `subprocess.run` with its output captured as text."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = [Path(folder, name) for name in ("stdout", "stderr")]
        process = _CONTEXT.Process(target=_run, args=(command, dict(os.environ), outputs))
        process.start()
        process.join(timeout)
        if process.exitcode is None:
            process.kill()
            raise subprocess.TimeoutExpired(command, timeout)
        return subprocess.CompletedProcess(command, process.exitcode, *(path.read_text() for path in outputs))


def _run(command, environment, outputs):
    from skpd_cli.cli.main import main

    sys.argv = command
    os.environ.clear()
    os.environ.update(environment)
    for descriptor, path in enumerate(outputs, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    main()
