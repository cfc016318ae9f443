"""The `skpd` command: registers the subcommands, and turns failures into a message and an exit status."""

import errno
import gc
import logging
import os
import signal
import sys
from typing import Annotated

import typer

from skpd_cli.cli import export, fit, permute, power, predict, preprocess, simulate
from skpd_cli.cli.options import ManyImages, show_version
from skpd_cli.system.errors import InputError, RunError, log
from skpd_cli.system.job import BLAS_VARIABLES, reuse_freed_memory
from skpd_cli.system.platforms import require_posix

app = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _module in (preprocess, fit, permute, export, predict, power, simulate):
    app.command(_module.__name__.rpartition(".")[2], cls=ManyImages)(_module.command)

_OUT_OF_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Find the brain regions tied to an outcome, with Sparse Kronecker Product Decomposition.

    \b
    Example:
      skpd fit --images dir/*.nii.gz --outcome tmt.csv --covariates age,sex
      skpd permute --n 500
      skpd export
    """


def main() -> None:
    # Set before NumPy loads. The work is parallel over grids, images and permutations instead.
    os.environ.update(dict.fromkeys(BLAS_VARIABLES, "1"))
    os.environ["MPLBACKEND"] = "Agg"
    gc.set_threshold(50_000)  # the default spends a tenth of a short command on the libraries' objects
    sys.setswitchinterval(0.0005)  # a thread that comes back from NumPy waits this long for its turn
    logging.raiseExceptions = False
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        require_posix()
        reuse_freed_memory()
        app(prog_name="skpd")
    except Exception as error:
        if os.environ.get("SKPD_DEBUG"):
            raise
        status, message = _explain(error)
        log.error(message)
        sys.exit(status)
    finally:
        _flush_quietly()
        gc.freeze()


def _explain(error: Exception) -> tuple[int, str]:
    if isinstance(error, InputError | RunError):
        return 2 if isinstance(error, InputError) else 1, str(error)
    if isinstance(error, OSError) and error.strerror:
        cause = f"{error.filename or 'Writing failed'}: {error.strerror}."
        if error.errno in _OUT_OF_SPACE:
            return 2, f"{cause} Finished work is kept: free some disk space and run the command again."
        return (2, f"{cause} Check the path and its permissions.") if error.filename else (1, cause)
    if isinstance(error, MemoryError):
        return 1, "Out of memory. Use fewer --jobs, a larger --block or a smaller --shape."
    return (
        1,
        f"Unexpected {type(error).__name__}: {error}. Please report it, with the trace that SKPD_DEBUG=1 prints.",
    )


def _flush_quietly() -> None:
    """A reader that has closed its pipe, such as `head`, is no failure."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
