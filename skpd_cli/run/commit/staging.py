"""The folder in which one holder of the lock stores images, and how it takes over what another left half done.

A holder that was suspended may wake at any time, with its files still open. So a folder is named by its holder's
token, and a file is taken over as it is only from a holder that has put it down or is known to be dead. Otherwise it is
copied. Whatever is removed or taken over was listed before the lock was checked, and so is no later holder's.
"""

import shutil
import uuid
from contextlib import suppress
from pathlib import Path

from skpd_cli.cohort.store.ingest import can_resume, discard
from skpd_cli.run.commit.lock import Lock
from skpd_cli.run.folder import RunFolder
from skpd_cli.system.files import SCRATCH_SUFFIX, atomic


def take_up(run: RunFolder, lock: Lock, key: str) -> Path:
    """This holder's folder for the images with that digest. It exists only if there is work to resume."""
    folder = run.staging(key, lock.token)
    earlier = [path for path in run.stagings(key) if can_resume(path)]
    lock.require()
    if not earlier or folder.exists():
        return folder
    left = earlier[0]
    if left not in [run.staging(key), *(run.staging(key, token) for token in lock.dead_holders)]:
        left = left.rename(run.staging(key, uuid.uuid4().hex))  # nobody's, in case this is stopped halfway
        _renew_files(left)
    if left.exists():
        left.rename(folder)
    return folder


def discard_others(run: RunFolder, lock: Lock, folder: Path) -> None:
    others = [path for path in run.stagings() if path != folder]
    lock.require()
    for other in others:
        discard(other)


def put_down(run: RunFolder, lock: Lock) -> None:
    """When this holder has stopped writing, so that the next need not copy."""
    for folder in run.stagings():
        key, _, holder = folder.name.removeprefix(".cohort-").removesuffix(SCRATCH_SUFFIX).partition("-")
        if holder == lock.token:
            with suppress(OSError):
                folder.rename(run.staging(key))


def _renew_files(folder: Path) -> None:
    """Put copies in their places. Without the disk for that, the work is begun again."""
    files = [path for path in folder.iterdir() if path.is_file() and not path.name.startswith(".")]
    if max((path.stat().st_size for path in files), default=0) > shutil.disk_usage(folder).free:
        discard(folder)
        return
    for path in files:
        with atomic(path) as scratch:
            shutil.copyfile(path, scratch)
