"""Replacing many files as one, by a journal.

All that goes is moved aside before anything comes in, so old and new files never stand side by side. The journal's
name says which half is under way. Every move can be repeated, so whoever finds a journal can finish it.
"""

import errno
import os
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from skpd_cli.run.commit.lock import PATIENCE_SECONDS, POLL_SECONDS, PRIVATE, BusyError, Lock
from skpd_cli.run.record import Record
from skpd_cli.system.errors import InputError, log
from skpd_cli.system.files import atomic, remove_if_empty, same_content, sync_folder

_OUT = f"{PRIVATE}/swap-out.json"
_IN = f"{PRIVATE}/swap-in.json"

Move = tuple[str, str]  # from and to, relative to the run folder


@dataclass(frozen=True, kw_only=True)
class Journal(Record):
    remedy = "Delete it, and run the last command again with --force."

    outgoing: list[Move]
    incoming: list[Move]

    def __post_init__(self) -> None:
        for name in (name for move in self.outgoing + self.incoming for name in move):
            if Path(name).is_absolute() or ".." in Path(name).parts:
                raise ValueError(f"{name} lies outside the run folder")


def is_pending(root: Path) -> bool:
    # In the order of the journal's own renaming, so that it cannot slip through.
    return (root / _OUT).exists() or (root / _IN).exists()


def carry_out(lock: Lock, journal: Journal) -> None:
    """After an error the old files are back; if that fails too, the journal stays for the next command."""
    try:
        lock.require()
        journal.write(lock.root / _OUT)
        _forward(lock, journal)
    except BaseException:
        with suppress(OSError, InputError):
            _backward(lock, journal)
        raise


def recover(lock: Lock) -> None:
    """Finish the journal of a command that was killed, if there is one."""
    journal = Journal.read(lock.root / _OUT) or Journal.read(lock.root / _IN)
    if journal is not None:
        log.info("Finishing an interrupted update of %s.", lock.root)
        _forward(lock, journal)


def settle(root: Path) -> None:
    """For readers: wait until no journal is pending, and finish it if its writer is dead."""
    deadline = time.monotonic() + PATIENCE_SECONDS
    while is_pending(root):
        time.sleep(POLL_SECONDS)
        if not is_pending(root):
            return
        try:
            with Lock(root, "repair") as lock:
                recover(lock)
        except BusyError:
            if time.monotonic() > deadline:
                raise
        except OSError as error:
            if is_pending(root):
                raise InputError(
                    f"{root} is halfway through an update that cannot be finished from here ({error.strerror}). If no "
                    "command is running there, run this one again with write access, or on a copy of the folder."
                ) from None


def _forward(lock: Lock, journal: Journal) -> None:
    root = lock.root
    if (root / _OUT).exists():
        sync_folder(root / PRIVATE)
        _move_all(lock, journal.outgoing)
        (root / _OUT).rename(root / _IN)
        sync_folder(root / PRIVATE)
    _move_all(lock, journal.incoming)
    remove_if_empty(*{(root / origin).parent for origin, _ in journal.outgoing} - {root})
    (root / _IN).unlink()


def _backward(lock: Lock, journal: Journal) -> None:
    root = lock.root
    lock.require()
    if (root / _IN).exists():
        _move_all(lock, [(to, origin) for origin, to in reversed(journal.incoming)])
        (root / _IN).rename(root / _OUT)
    if (root / _OUT).exists():
        _move_all(lock, [(to, origin) for origin, to in reversed(journal.outgoing)])
        remove_if_empty(*{(root / to).parent for _, to in journal.incoming} - {root})
        (root / _OUT).unlink()


def _move_all(lock: Lock, moves: list[Move]) -> None:
    for origin, to in moves:
        lock.require()
        _move(lock.root / origin, lock.root / to)
    for folder in {(lock.root / name).parent for move in moves for name in move}:
        sync_folder(folder)


def _move(origin: Path, to: Path) -> None:
    """Never overwrites, and does nothing if it was done before."""
    if not os.path.lexists(origin):
        return
    if os.path.lexists(to):
        if not same_content(origin, to):
            visible = origin if PRIVATE in to.parts else to
            raise InputError(f"{visible} is in the way of an unfinished update. Move it, and run the command again.")
        origin.unlink()
        return
    to.parent.mkdir(parents=True, exist_ok=True)
    try:
        origin.rename(to)
    except OSError as error:
        if error.errno != errno.EXDEV:  # as when `cohort` is a link to another disk
            raise
        with atomic(to) as scratch:
            shutil.copyfile(origin, scratch)
        origin.unlink()
