"""The one way to write to a run folder: lock it, build aside, check, and exchange the stale files for the new."""

import os
import re
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from pathlib import Path

from skpd_cli.cohort.store.image_store import is_store_file
from skpd_cli.cohort.store.ingest import can_resume, discard
from skpd_cli.run.commit.journal import Journal, carry_out, is_pending, recover
from skpd_cli.run.commit.lock import PRIVATE, Lock
from skpd_cli.run.commit.ownership import Manifest, Ownership
from skpd_cli.run.commit.staging import discard_others, put_down, take_up
from skpd_cli.run.folder import RunFolder
from skpd_cli.system.errors import DamagedError, InputError
from skpd_cli.system.files import checksum, same_content
from skpd_cli.system.platforms import require_posix

_held: ContextVar[tuple[Lock, ...]] = ContextVar("held", default=())


@contextmanager
def holding(run: RunFolder, command: str) -> Iterator[None]:
    """Keep the folder's lock through several transactions, in it or in others. If it is lost, none of them commits."""
    with _locked(run, command) as lock:
        before = _held.set((*_held.get(), lock))
        try:
            yield
        finally:
            _held.reset(before)


def _locked(run: RunFolder, command: str) -> AbstractContextManager[Lock]:
    require_posix()
    run.require_writable()
    held = [lock for lock in _held.get() if lock.root.resolve() == run.root.resolve()]
    return nullcontext(held[0]) if held else Lock(run.root, command)


@contextmanager
def begin(run: RunFolder, command: str) -> Iterator["Transaction"]:
    """Hold the folder's lock. Nothing that users see changes before `Transaction.commit`."""
    with _locked(run, command) as lock:
        recover(lock)
        _sweep(run, lock)
        try:
            yield Transaction(run, lock)
        except (OSError, DamagedError):
            lock.require()  # the likelier cause: the next holder has taken this one's files away
            raise
        finally:
            with suppress(OSError):
                if lock.held and not is_pending(run.root):
                    _sweep(run, lock)
                    put_down(run, lock)


class Transaction:
    """Write new files to `aside`, which is laid out like the run folder, and name stale ones to `drop`."""

    def __init__(self, run: RunFolder, lock: Lock) -> None:
        self.run = run
        self.owned = Ownership(run)
        self._lock = lock
        self._work = run.root / PRIVATE / f"work-{lock.token}"
        self.aside = RunFolder(self._work / "new")
        self._inputs: dict[object, Path] = {}
        self._stale: set[Path] = set()
        self._stagings: list[Path] = []
        self._conditions: list[Callable[[], object]] = [held.require for held in (*_held.get(), lock)]

    def protect(self, inputs: Iterable[Path | str | None]) -> None:
        """Name the files that this command reads. They are known by inode, so under any name or link."""
        self._inputs |= {_identity(path): path for path in map(Path, filter(None, inputs))}

    def check(self, writes: Iterable[Path], drops: Iterable[Path] = ()) -> None:
        """Refuse what would harm an input or someone else's file. Call it before the work; `commit` calls it again."""
        writes = set(writes)
        for path in sorted(writes.union(drops)):
            given = self._inputs.get(_identity(path))
            if given is not None and (path in writes or self.owned.owns(path)):
                same = "" if given.absolute() == path.absolute() else f" (as {given})"
                raise InputError(
                    f"{path} is an input of this command{same}, and would be overwritten or removed. Give a copy that "
                    "lies elsewhere, or give --out another folder."
                )
        self.owned.require_free(writes)

    def only_if(self, condition: Callable[[], object]) -> None:
        """It is called just before the commit, which it may refuse."""
        self._conditions.append(condition)

    def drop(self, paths: Iterable[Path]) -> None:
        """These go with the commit, as far as they are ours."""
        self._stale.update(paths)

    def drops(self, *paths: Path) -> bool:
        return self._stale.issuperset(paths)

    def take_up_staging(self, key: str) -> Path:
        """A folder that no other holder can write to, with any work on these images that can be resumed."""
        return take_up(self.run, self._lock, key)

    def discard_stagings(self, but: Path) -> None:
        discard_others(self.run, self._lock, but)

    def take_store(self, staging: Path) -> None:
        """The store that was built in `staging` replaces the run's."""
        self._stagings.append(staging)
        self.drop(self.owned.store_files())

    def commit(self) -> None:
        for condition in self._conditions:
            condition()
        new = self._new_files()
        self.check(new, self._stale)
        outgoing = {path for path in self._stale | new.keys() if self.owned.owns(path)}
        if new or outgoing:
            new[self.run.manifest] = self._write_manifest(new)
            if os.path.lexists(self.run.manifest):
                outgoing.add(self.run.manifest)
            self._replace(outgoing, new)
        for staging in self._stagings:
            with suppress(OSError):
                discard(staging)

    def _write_manifest(self, new: dict[Path, Path]) -> Path:
        files = {path: digest for path, digest in self.owned.listing().items() if path not in self._stale}
        for path, source in new.items():
            files[path] = None if path.parent == self.run.cohort and is_store_file(path.name) else checksum(source)
        Manifest(files={self._name(path): files[path] for path in sorted(files)}).write(self._work / "files.json")
        return self._work / "files.json"

    def _replace(self, outgoing: set[Path], new: dict[Path, Path]) -> None:
        """What comes out the same stays. But a JSON file vouches for the rest: it goes first and comes last."""
        unchanged = {path for path, source in new.items() if same_content(source, path)}
        if unchanged >= outgoing | new.keys():
            return
        order = {path: k for k, path in enumerate(self.owned.records, 1)}
        unchanged -= order.keys()
        going = sorted(outgoing - unchanged, key=lambda path: (-order.get(path, 0), path))
        coming = sorted(new.keys() - unchanged, key=lambda path: (order.get(path, 0), path))
        moves_out = [(self._name(path), self._name(self._work / "old" / str(k))) for k, path in enumerate(going)]
        moves_in = [(self._name(new[path]), self._name(path)) for path in coming]
        carry_out(self._lock, Journal(outgoing=moves_out, incoming=moves_in))

    def _new_files(self) -> dict[Path, Path]:
        """Each place in the run folder, and the file that is to take it."""
        staged = (path for staging in self._stagings for path in staging.iterdir())
        new = {self.run.cohort / path.name: path for path in staged if is_store_file(path.name)}
        built = (path for path in self.aside.root.rglob("*") if path.is_file())
        return new | {self.run.root / path.relative_to(self.aside.root): path for path in built}

    def _name(self, path: Path) -> str:
        return path.relative_to(self.run.root).as_posix()


def _identity(path: Path) -> object:
    """Where there is no file, it equals nothing else."""
    try:
        stat = path.stat()
    except (OSError, ValueError):
        return object()
    return stat.st_dev, stat.st_ino


def _sweep(run: RunFolder, lock: Lock) -> None:
    """Remove what transactions left behind, but for stored images that can be resumed."""
    private = list(lock.private.iterdir())
    stagings = run.stagings()
    if not lock.held:  # checked after the listing, which therefore has nothing of a later holder's
        return
    for path in private:
        if re.fullmatch(r"(work|bid)-[0-9a-f]{32}", path.name):
            shutil.rmtree(path, ignore_errors=True)
        elif re.fullmatch(r"\.swap-out\.json\.[0-9a-f]{32}\.part", path.name):
            path.unlink(missing_ok=True)
    for staging in stagings:
        if not can_resume(staging):
            discard(staging)
