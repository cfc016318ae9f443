"""The one way to write to a run folder: claim it, build aside, check, swap, and only then drop what is stale."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from skpd_cli.cohort.store import image_store, ingest
from skpd_cli.run.commit.journal import Journal, is_pending, recover, swap
from skpd_cli.run.commit.lock import Lock
from skpd_cli.run.commit.ownership import Manifest, Ownership
from skpd_cli.run.folder import RunFolder
from skpd_cli.system.errors import InputError
from skpd_cli.system.files import checksum, same_content


@contextmanager
def begin(run: RunFolder, command: str) -> Iterator["Transaction"]:
    """Hold the folder's claim. Nothing that users see changes before `Transaction.commit`."""
    run.require_writable()
    with Lock(run.root, command) as claim:
        recover(claim)
        _sweep(run, claim)
        try:
            yield Transaction(run, claim)
        finally:
            with suppress(OSError):
                if claim.held and not is_pending(run.root):
                    _sweep(run, claim)


class Transaction:
    """Write new files to `aside`, which is laid out like the run folder, and name stale ones to `drop`."""

    def __init__(self, run: RunFolder, claim: Lock) -> None:
        self.run = run
        self.owned = Ownership(run)
        self._claim = claim
        self._work = claim.private / f"work-{claim.token}"
        self.aside = RunFolder(self._work / "new")
        self._inputs: dict[tuple[int, int], Path] = {}
        self._stale: set[Path] = set()
        self._stores: list[Path] = []

    def protect(self, inputs: Iterable[Path | str | None]) -> None:
        """Name the files that this command reads. They are known by inode, so under any name or link."""
        for path in map(Path, filter(None, inputs)):
            if identity := _identity(path):
                self._inputs[identity] = path

    def check(self, writes: Iterable[Path], drops: Iterable[Path] = ()) -> None:
        """Refuse what would harm an input or someone else's file. Call it before the work; `commit` calls it again."""
        writes = set(writes)
        for path in sorted(writes.union(drops)):
            given = self._inputs.get(_identity(path) or (0, 0))
            if given is not None and (path in writes or self.owned.owns(path)):
                same = "" if given.absolute() == path.absolute() else f" (as {given})"
                raise InputError(
                    f"{path} is an input of this command{same}, and would be overwritten or removed. Give a copy that "
                    "lies elsewhere, or give --out another folder."
                )
        self.owned.require_free(writes)

    def drop(self, paths: Iterable[Path]) -> None:
        """These go with the commit, as far as they are ours."""
        self._stale.update(paths)

    def drops(self, *paths: Path) -> bool:
        return self._stale.issuperset(paths)

    def take_store(self, staging: Path) -> None:
        """The store that was built in `staging` replaces the run's."""
        self._stores.append(staging)
        self.drop(self.owned.store_files())

    def commit(self) -> None:
        self._swap()
        for staging in self._stores:
            with suppress(OSError):
                ingest.discard(staging)

    def _swap(self) -> None:
        self._claim.require()
        root, new = self.run.root, self._new_files()
        self.check(new, self._stale)
        outgoing = {path for path in self._stale | new.keys() if self.owned.owns(path)}
        if not (new or outgoing):
            return
        files = {path: own for path, own in self.owned.listing().items() if path not in self._stale}
        for path, source in new.items():
            files[path] = (
                None if path.parent == self.run.cohort and image_store.is_store_file(path.name) else checksum(source)
            )
        names = {path.relative_to(root).as_posix(): files[path] for path in sorted(files)}
        Manifest(files=names).write(self._work / "files.json")
        new[self.run.manifest] = self._work / "files.json"
        if os.path.lexists(self.run.manifest):
            outgoing.add(self.run.manifest)

        # What comes out the same stays where it is. But a step's JSON file vouches for the rest: it goes first and
        # comes last whenever anything changes.
        unchanged = {path for path, source in new.items() if same_content(source, path)}
        if not (outgoing | new.keys()) - unchanged:
            return
        order = {path: k for k, path in enumerate(self.owned.records, 1)}
        unchanged -= order.keys()
        going = sorted(outgoing - unchanged, key=lambda path: (-order.get(path, 0), path))
        coming = sorted(new.keys() - unchanged, key=lambda path: (order.get(path, 0), path))
        journal = Journal(
            outgoing=[self._move(path, self._work / "old" / str(k)) for k, path in enumerate(going)],
            incoming=[self._move(new[path], path) for path in coming],
        )
        swap(self._claim, journal)

    def _new_files(self) -> dict[Path, Path]:
        """Each place in the run folder, and the file that is to take it."""
        new = {
            self.run.cohort / path.name: path
            for staging in self._stores
            for path in staging.iterdir()
            if image_store.is_store_file(path.name)
        }
        built = (path for path in self.aside.root.rglob("*") if path.is_file())
        return new | {self.run.root / path.relative_to(self.aside.root): path for path in built}

    def _move(self, origin: Path, to: Path) -> tuple[str, str]:
        return origin.relative_to(self.run.root).as_posix(), to.relative_to(self.run.root).as_posix()


def _identity(path: Path) -> tuple[int, int] | None:
    try:
        stat = path.stat()
    except (OSError, ValueError):
        return None
    return stat.st_dev, stat.st_ino


def _sweep(run: RunFolder, claim: Lock) -> None:
    """Remove what steps left behind, but for stored images that can be resumed."""
    for path in list(claim.private.iterdir()):
        if re.fullmatch(r"(work|bid)-[0-9a-f]{32}", path.name):
            shutil.rmtree(path, ignore_errors=True)
        elif re.fullmatch(r"\.swap-out\.json\.[0-9a-f]{32}\.part", path.name):
            path.unlink(missing_ok=True)
    for staging in run.stagings():
        if not ingest.can_resume(staging):
            ingest.discard(staging)
