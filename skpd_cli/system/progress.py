"""Notices and progress. Both go through the `skpd_cli` logger, which the command line sends to stderr."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

log = logging.getLogger("skpd_cli")

SECONDS_BETWEEN_LINES = 60


@contextmanager
def progress(label: str, total: int, done: int = 0) -> Iterator[Callable[[int], object]]:
    """Yield a function that counts finished work: a bar on a terminal, a line now and then in a log file."""
    if not (log.isEnabledFor(logging.INFO) and sys.stderr.isatty()):
        log.info("%s: %s to do", label, f"{total - done:,}")
        yield _Lines(label, total, done).advance
        return
    from tqdm import tqdm

    with tqdm(desc=label, total=total, initial=done, leave=False, unit="") as bar:
        yield bar.update


class _Lines:
    """The pace is taken from the first finished work on, since that includes the setting up."""

    def __init__(self, label: str, total: int, done: int) -> None:
        self.label, self.total, self.done = label, total, done
        self.last = time.monotonic()
        self.first: tuple[float, int] | None = None

    def advance(self, count: int) -> None:
        self.done, now = self.done + count, time.monotonic()
        start, before = self.first = self.first or (now, self.done)
        if now - self.last < SECONDS_BETWEEN_LINES or self.done >= self.total:
            return
        line = f"{self.label}: {self.done:,} of {self.total:,}"
        if now - start >= SECONDS_BETWEEN_LINES / 2 and self.done > before:
            minutes = (now - start) / (self.done - before) * (self.total - self.done) / 60
            line += f", about {max(minutes, 1):.0f} min left"
        log.info("%s", line)
        self.last = now
