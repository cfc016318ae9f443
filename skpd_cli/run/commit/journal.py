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

from skpd_cli.run.commit import lock as claims
from skpd_cli.run.commit.lock import PRIVATE, BusyError, Lock
from skpd_cli.run.record import Record
from skpd_cli.system.errors import InputError
from skpd_cli.system.files import atomic, remove_if_empty, same_content, sync_folder
from skpd_cli.system.progress import log

_OUT, _IN = f"{PRIVATE}/swap-out.json", f"{PRIVATE}/swap-in.json"

Move = tuple[str, str]
"""From and to, relative to the run folder."""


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


def swap(claim: Lock, journal: Journal) -> None:
    """After an error the old files are back; if that fails too, the journal stays for the next command."""
    root = claim.root
    try:
        claim.require()
        journal.write(root / _OUT)
        _forward(claim, journal)
    except BaseException:
        with suppress(OSError, InputError):
            _backward(claim, journal)
        raise


def recover(claim: Lock) -> None:
    """Finish the swap of a command that was killed, if there is one."""
    if journal := Journal.read(claim.root / _OUT) or Journal.read(claim.root / _IN):
        log.info("Finishing an interrupted update of %s.", claim.root)
        _forward(claim, journal)


def settle(root: Path) -> None:
    """For readers: wait until no swap is under way, and finish it if its owner is dead."""
    deadline = time.monotonic() + claims.PATIENCE_SECONDS
    while is_pending(root):
        time.sleep(claims.POLL_SECONDS)
        if not is_pending(root):
            return
        try:
            with Lock(root, "repair") as claim:
                recover(claim)
        except BusyError:
            if time.monotonic() > deadline:
                raise
        except OSError as error:
            if is_pending(root):
                raise InputError(
                    f"{root} is halfway through an update that cannot be finished from here ({error.strerror}). If no "
                    "command is running there, run this one again with write access, or on a copy of the folder."
                ) from None


def _forward(claim: Lock, journal: Journal) -> None:
    root = claim.root
    if (root / _OUT).exists():
        sync_folder(root / PRIVATE)
        _move_all(claim, journal.outgoing)
        (root / _OUT).rename(root / _IN)
        sync_folder(root / PRIVATE)
    _move_all(claim, journal.incoming)
    _tidy(root, journal.outgoing)
    (root / _IN).unlink()


def _backward(claim: Lock, journal: Journal) -> None:
    root = claim.root
    claim.require()
    if (root / _IN).exists():
        _move_all(claim, [(to, origin) for origin, to in reversed(journal.incoming)])
        (root / _IN).rename(root / _OUT)
    if (root / _OUT).exists():
        _move_all(claim, [(to, origin) for origin, to in reversed(journal.outgoing)])
        _tidy(root, [(to, origin) for origin, to in journal.incoming])
        (root / _OUT).unlink()


def _tidy(root: Path, moves: list[Move]) -> None:
    """Remove the folders that these moves emptied."""
    remove_if_empty(*{(root / origin).parent for origin, _ in moves} - {root})


def _move_all(claim: Lock, moves: list[Move]) -> None:
    for origin, to in moves:
        claim.require()
        _move(claim.root / origin, claim.root / to)
    for folder in {(claim.root / name).parent for move in moves for name in move}:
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
