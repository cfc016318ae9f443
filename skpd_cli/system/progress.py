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
    def __init__(self, label: str, total: int, done: int) -> None:
        self.label, self.total, self.done, self.resumed = label, total, done, done
        self.start = self.last = time.monotonic()

    def advance(self, count: int) -> None:
        self.done, now = self.done + count, time.monotonic()
        if now - self.last >= SECONDS_BETWEEN_LINES and self.resumed < self.done < self.total:
            minutes = (now - self.start) / (self.done - self.resumed) * (self.total - self.done) / 60
            log.info(
                "%s: %s of %s, about %d min left", self.label, f"{self.done:,}", f"{self.total:,}", max(minutes, 1)
            )
            self.last = now
