"""Notices and progress. Both go through the `skpd_cli` logger, which the command line sends to stderr."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("skpd_cli")


@contextmanager
def progress(label: str, total: int, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts finished work: a bar on a terminal, one line in a log file."""
    if not (log.isEnabledFor(logging.INFO) and sys.stderr.isatty()):
        log.info("%s: %s to do", label, f"{total - done:,}")
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, initial=done, leave=False, unit="") as bar:
        yield bar.update
