"""One writer at a time in a folder, by renames alone, so that it holds on NFS.

The lock is the directory `.skpd/claim` with one file in it, named by its holder's token. A bidder fills another
directory and renames it to that name, which succeeds only if no directory is there or it is empty. A dead holder's
lock is broken by deleting its file. That name is never used again, so a slow breaker cannot hit a new lock.

A holder keeps setting its file's time. That time is never compared with another, since hosts' clocks may differ.
"""

import errno
import os
import shutil
import socket
import threading
import time
import uuid
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from skpd_cli.run.record import Record
from skpd_cli.system.errors import InputError, log
from skpd_cli.system.files import remove_if_empty
from skpd_cli.system.job import FORK_SAFE

PRIVATE = ".skpd"  # the folder, inside a run folder, for what only skpd reads
BEAT_SECONDS = 2.0
STALE_SECONDS = 60.0  # a holder on another host is dead once its heartbeat has not changed for so long
PATIENCE_SECONDS = 30.0
POLL_SECONDS = 0.05
_BRIEF_COMMANDS = ("permute", "export", "summary", "repair")  # these hold the lock for seconds, so others wait for them

_held_here: set[str] = set()


class BusyError(InputError):
    """Another process holds the lock."""


@dataclass(frozen=True, kw_only=True)
class Holder(Record):
    command: str
    host: str
    pid: int
    job: str | None  # its Slurm job
    machine: str | None  # the boot and the namespace in which `pid` has a meaning
    started: str | None
    root: str
    inode: int  # Of the lock's directory. With `root`, it tells a lock from a copy of it.


class Lock:
    """Held inside a `with` block. It makes the folder, and removes it again if nothing was put there."""

    def __init__(self, root: Path, command: str) -> None:
        self.root = root
        self.command = command
        self.token = uuid.uuid4().hex
        self.private = root / PRIVATE
        self.dead_holders: set[str] = set()  # the tokens of those that were seen to be dead, and not just silent
        self._file = self.private / "claim" / f"{self.token}.json"
        self._made = [folder for folder in (root, *root.parents) if not os.path.lexists(folder)]
        self._beats: dict[Path, tuple[int, float]] = {}  # a rival's last time, and when that was first seen here
        self._beating: set[Path] = set()
        self._stop = threading.Event()
        self._heart = threading.Thread(target=self._beat, name=FORK_SAFE, daemon=True)

    def __enter__(self) -> Self:
        _held_here.add(self.token)
        try:
            self._acquire()
            self._heart.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *error: object) -> None:
        self._stop.set()
        if self._heart.is_alive():
            self._heart.join()
        with suppress(OSError):
            self._file.unlink()
        _held_here.discard(self.token)
        remove_if_empty(self._file.parent, self.private, *self._made)

    @property
    def held(self) -> bool:
        try:
            self._file.open("rb").close()  # opening makes an NFS client ask the server
        except FileNotFoundError:
            return False
        return True

    def require(self) -> None:
        if not self.held:
            raise BusyError(
                f"This command lost its lock on {self.root}: the folder was moved, or another command took it over "
                "while this one was suspended. Run it again."
            )

    def _beat(self) -> None:
        while not self._stop.wait(BEAT_SECONDS):
            with suppress(OSError):
                os.utime(self._file)

    def _acquire(self) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            late = time.monotonic() > deadline
            try:
                self._bid()
                if self.held:
                    return
                signs = {file: self._is_alive(file) for file in self._file.parent.glob("*.json")}
                for file in (file for file, alive in signs.items() if alive is False):
                    file.unlink(missing_ok=True)
                rivals = [file for file, alive in signs.items() if alive]
                holder = Holder.read_if_sound(rivals[0]) if rivals else None
            except (FileNotFoundError, FileExistsError):  # a holder tidied up just then
                if late:
                    raise
            else:
                if not all(signs.values()):  # the wait starts once a holder is known to live
                    deadline = time.monotonic() + PATIENCE_SECONDS
                elif late or (holder is not None and holder.command not in _BRIEF_COMMANDS):
                    raise self._busy(holder)
            time.sleep(POLL_SECONDS)

    def _bid(self) -> None:
        """Try once."""
        bid = self.private / f"bid-{self.token}"
        try:
            bid.mkdir(parents=True, exist_ok=True)
            Holder(
                command=self.command,
                host=socket.gethostname(),
                pid=os.getpid(),
                job=os.environ.get("SLURM_JOB_ID"),
                machine=_machine(),
                started=_started(os.getpid()),
                root=str(self.root.resolve()),
                inode=bid.stat().st_ino,
            ).write(bid / self._file.name)
            try:
                bid.rename(self._file.parent)
            except OSError as error:
                # NFS may report a failure for a rename that it carried out.
                if error.errno not in (errno.ENOTEMPTY, errno.EEXIST) and not self.held:
                    raise
        finally:
            shutil.rmtree(bid, ignore_errors=True)

    def _is_alive(self, file: Path) -> bool | None:
        """Of the holder with that file. None while that is not known yet."""
        holder = Holder.read_if_sound(file)
        if holder is not None and holder.root != str(self.root.resolve()) and holder.inode != file.parent.stat().st_ino:
            alive: bool | None = False  # it was copied here with the folder
        else:
            alive = None if holder is None else _is_running(holder, file.stem)
        if alive is False:
            self.dead_holders.add(file.stem)
        return self._has_heartbeat(file) if alive is None else alive

    def _has_heartbeat(self, file: Path) -> bool | None:
        now = time.monotonic()
        with file.open("rb") as handle:
            beat = os.fstat(handle.fileno()).st_mtime_ns
        if file not in self._beats:
            log.info("%s is locked from elsewhere. Waiting up to %.0f s for a sign of life.", self.root, STALE_SECONDS)
        last_beat, since = self._beats.setdefault(file, (beat, now))
        if beat != last_beat:
            self._beats[file] = beat, now
            self._beating.add(file)
        elif now - since >= STALE_SECONDS:
            return False
        return True if file in self._beating else None

    def _busy(self, holder: Holder | None) -> BusyError:
        who = f"another command (see {self._file.parent})"
        if holder is not None:
            job = f", Slurm job {holder.job}" if holder.job else ""
            who = f"`skpd {holder.command}` (process {holder.pid} on {holder.host}{job})"
        return BusyError(
            f"{self.root} is in use by {who}. Wait for it to end, or give --out another folder; in a job array, give "
            "each task its own --out."
        )


def _machine() -> str | None:
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return None


def _started(pid: int) -> str | None:
    """When a process began, in clock ticks, which tells it from a later one of the same number."""
    try:
        state, *rest = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    except (OSError, ValueError):
        return None
    return "ended" if state in "ZX" else rest[18]  # `starttime`, field 22 in proc(5)


def _is_running(holder: Holder, token: str) -> bool | None:
    """None if that cannot be seen from here."""
    if (holder.host, holder.machine) != (socket.gethostname(), _machine()) or os.name != "posix":
        return None
    if holder.pid == os.getpid():
        return token in _held_here
    try:
        os.kill(holder.pid, 0)
    except ProcessLookupError:
        return False
    except PermissionError:
        pass
    started = _started(holder.pid)
    return None if started is None else started == holder.started
