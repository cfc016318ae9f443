"""A failure at every write, rename and removal leaves the old state or the new, never a mixture."""

import errno
import os
import shutil
import sys
from functools import cache
from itertools import count
from pathlib import Path

import pytest

from skpd_cli.pipeline.export import export, report
from skpd_cli.pipeline.fit import command as fitting
from skpd_cli.pipeline.permute import batches, permute
from skpd_cli.pipeline.predict import predict
from skpd_cli.pipeline.preprocess import command as preprocessing
from skpd_cli.pipeline.preprocess import preprocess
from skpd_cli.run.commit import journal, lock
from skpd_cli.run.commit.journal import is_pending
from skpd_cli.run.folder import RunFolder
from skpd_cli.system.errors import InputError
from tests.folders import RUN, fit_tiny, full_run, hidden, hurry, remember, tiny, visible, write_tiny

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

CHANGES = {"os.rename", "os.remove", "os.rmdir", "os.mkdir", "os.link", "os.symlink", "os.truncate"}
UNTOUCHED, SURVIVED, FAILED, KILLED = 10, 11, 12, 13
WATCHERS = []
RECORDS = {"cohort/cohort.json", "fit.json", "permutation.json", "export/export.json"}

SCENARIOS = {
    "first preprocess": (RUN.mkdir, lambda: preprocess(tiny(), RUN)),
    "preprocess other images": (full_run, lambda: preprocess(tiny(images="other.npy"), RUN, force=True)),
    "first fit": (RUN.mkdir, lambda: fit_tiny(cv=0)),
    "fit another outcome": (full_run, lambda: fit_tiny("b", force=True, cv=0)),
    "first permute": (fit_tiny, lambda: permute(RUN, n=3, alpha=0.5)),
    "permute another seed": (full_run, lambda: permute(RUN, n=4, alpha=0.5, seed=1, force=True)),
    "first export": (fit_tiny, lambda: export(RUN)),
    "export fewer regions": (full_run, lambda: export(RUN, alpha=0.01)),
}


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    write_tiny()
    hurry(monkeypatch)
    page = '<!DOCTYPE html>\n<html lang="en">{}</html>'
    monkeypatch.setattr(report, "render", lambda template, **content: page.format(content["export"]))
    monkeypatch.setattr(lock, "POLL_SECONDS", 0)
    monkeypatch.setattr(journal, "POLL_SECONDS", 0)


@cache
def watch_files():
    """Python reports most changes to an audit hook, which cannot be removed again."""

    def audit(event, arguments):
        if not WATCHERS or (event == "os.mkdir" and Path(arguments[0]).is_dir()):
            return
        if event in CHANGES or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)):
            WATCHERS[0](event, *arguments)

    sys.addaudithook(audit)


def watch(command, before_change, kill):
    """`before_change` gets the name and the arguments of each call that changes a file."""
    watch_files()

    def watched(name, call):
        return lambda *arguments: (before_change(name), call(*arguments))[1]

    with pytest.MonkeyPatch.context() as patch:
        # A kill at fsync leaves what a kill at the next call does.
        for name in {"pwrite", "posix_fallocate", *([] if kill else ["fsync"])} & set(dir(os)):
            patch.setattr(os, name, watched(name, getattr(os, name)))
        WATCHERS.append(before_change)
        try:
            command()
        finally:
            WATCHERS.clear()


def with_fault(command, strikes, kill):
    """`strikes` gets the number and the arguments of each call that changes a file. A kill happens in a fork."""
    if kill and (child := os.fork()):
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    calls, struck, status = count(), [], None

    def change(*arguments):
        if strikes(next(calls), arguments):
            if kill:
                os._exit(KILLED)
            struck.append(arguments)
            raise OSError(errno.EIO, "Injected")

    try:
        watch(command, change, kill)
        status = SURVIVED if struck else UNTOUCHED
    except OSError as error:
        assert error.strerror == "Injected"
        status = FAILED
    finally:
        if kill:
            os._exit(status or 1)
    return status


def kill_a_refit(before_placing):
    status = with_fault(lambda: fit_tiny("b", force=True), lambda _, call: places(before_placing, call), kill=True)
    assert status == KILLED


def places(name, call):
    return call[0] == "os.rename" and Path(call[2]) == RUN / name


def states_on_the_way(command):
    """What a kill would leave at each change: a copy of the folder as it is on disk just then."""
    copies = []

    def link_or_copy(origin, to):
        """Only files that are still being written change in place."""
        return (shutil.copyfile if ".part" in str(origin) else os.link)(origin, to)

    def copy(*arguments):
        WATCHERS.clear()
        copies.append(shutil.copytree(RUN, f"killed-{len(copies)}", copy_function=link_or_copy))
        WATCHERS.append(copy)

    watch(command, copy, kill=True)
    return copies


def results():
    """Finished batches are left out while their fit is there: each is a whole result of its own."""
    files = visible()
    if "fit.json" not in files:
        return files
    fit = RunFolder(RUN).require_fit()[1].fingerprint if "cohort/cohort.json" in files else "?"
    return {name: data for name, data in files.items() if "permutations/" not in name or fit.encode() not in data}


def leftovers():
    """A batch that is being written may be a live shard's, so it is never swept."""
    return {name for name in hidden() if not name.startswith("permutations/")}


def restore(saved):
    shutil.rmtree(RUN)
    shutil.copytree(saved, RUN, copy_function=os.link)  # files are replaced, never changed in place


def prepare(scenario, monkeypatch):
    """Returns the command, the results before it and after, and all files after. The old folder is kept as "before"."""
    remember(monkeypatch, preprocessing, "read_request", lambda inputs, out: repr(inputs), {})
    remember(monkeypatch, batches, "compute", lambda batch: batch, {})
    remember(monkeypatch, fitting.Analysis, "fit", lambda procedure, y, *rest: y.tobytes(), {})
    first, command = SCENARIOS[scenario]
    first()
    for name in ("notes.txt", "cohort/raw.npy", "permutations/mine.json", "export/mask.png"):
        (RUN / name).parent.mkdir(exist_ok=True)
        (RUN / name).write_text("mine")
    shutil.copytree(RUN, "before")
    old = results()
    command()
    new = results()
    assert old != new
    assert sum(data == b"mine" for data in new.values()) == 4
    return command, old, new, visible()


def assert_that_it_can_be_repeated(command, expected):
    command()
    assert visible() == expected
    assert leftovers() == {".skpd", ".skpd/files.json"}


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_an_error_anywhere_leaves_the_old_state_or_the_new(scenario, monkeypatch):
    command, old, new, all_new = prepare(scenario, monkeypatch)
    endings = []
    restore("before")
    for k in count():
        ending = with_fault(command, lambda number, arguments, k=k: number == k, kill=False)
        if ending == UNTOUCHED:
            break
        assert not is_pending(RUN), k
        assert results() == (old if ending == FAILED else new), k
        endings.append(ending)
        if k % 20 == 0:
            assert_that_it_can_be_repeated(command, all_new)
        restore("before")
    assert len(endings) > 20
    assert (endings[0], endings[-1]) == (FAILED, SURVIVED)


@pytest.mark.parametrize("scenario", [name for name in SCENARIOS if not name.startswith("first")])
def test_a_kill_anywhere_leaves_the_old_state_or_the_new(scenario, monkeypatch):
    command, old, new, all_new = prepare(scenario, monkeypatch)
    only_old, only_new = old.items() - new.items(), new.items() - old.items()
    restore("before")
    is_new = []
    for k, state in enumerate(states_on_the_way(command)):
        RUN.rename(f"checked-{k}")
        Path(state).rename(RUN)
        allowed = [old, new]
        if is_pending(RUN):
            raw = visible()
            assert not (raw.items() & only_old and raw.items() & only_new), k
            if "fit.json" in raw:
                assert {"model.npz", "cohort/cohort.json", "cohort/images.npy"} <= raw.keys(), k
            RunFolder(RUN).read(lambda: None)
            allowed = [new]
        found = results()
        assert found in allowed, k
        is_new.append(found == new)
        if k % 20 == 0:
            assert_that_it_can_be_repeated(command, all_new)
    assert len(is_new) > 20
    assert (is_new[0], is_new[-1]) == (False, True)
    assert is_new == sorted(is_new)


@pytest.mark.parametrize(
    "reader",
    [
        lambda: predict(["stack.npy"], RUN),
        lambda: permute(RUN, n=2, shard="1/2"),
        lambda: export(RUN),
        lambda: fit_tiny("b"),
        lambda: preprocess(tiny("b"), RUN),
    ],
)
def test_any_command_finishes_the_journal_of_a_killed_one(reader):
    full_run()
    kill_a_refit("model.npz")
    assert not RECORDS & visible().keys()
    reader()
    assert RunFolder(RUN).require_fit()[1].outcome == "b"
    assert not (RUN / "permutation.json").exists()


def test_a_commit_that_cannot_be_taken_back_is_finished_later():
    full_run()
    begun = []

    def from_then_on(number, arguments):
        if places("model.npz", arguments):
            begun.append(number)
        return bool(begun)

    assert with_fault(lambda: fit_tiny("b", force=True), from_then_on, kill=False) == FAILED
    assert is_pending(RUN)
    assert predict(["stack.npy"], RUN)
    assert RunFolder(RUN).require_fit()[1].outcome == "b"


def test_a_half_committed_folder_that_is_read_only_says_so_and_its_copy_opens(monkeypatch):
    full_run()
    kill_a_refit("fit.json")
    shutil.copytree(RUN, "copy")

    def refuse(*arguments, **options):
        raise OSError(errno.EROFS, "Read-only file system")

    with monkeypatch.context() as patch, pytest.raises(InputError, match=r"halfway .*Read-only.*write access"):
        patch.setattr(os, "mkdir", refuse)
        predict(["stack.npy"], RUN)
    assert predict(["stack.npy"], "copy")
    assert RunFolder("copy").require_fit()[1].outcome == "b"


def test_finishing_a_commit_overwrites_nothing_that_was_put_there_meanwhile():
    full_run()
    kill_a_refit("coef.nii.gz")
    (RUN / "mask.nii.gz").write_text("mine")
    with pytest.raises(InputError, match=r"mask\.nii\.gz is in the way"):
        predict(["stack.npy"], RUN)
    assert (RUN / "mask.nii.gz").rename("mine").read_text() == "mine"
    assert predict(["stack.npy"], RUN)


def test_a_journal_moves_nothing_from_outside_the_folder():
    fit_tiny(cv=0)
    (RUN / ".skpd/swap-in.json").write_text('{"format_version": 2, "outgoing": [], "incoming": [["../y.csv", "y"]]}')
    with pytest.raises(InputError, match="lies outside the run folder"):
        predict(["stack.npy"], RUN)
    assert Path("y.csv").exists()


def test_a_failed_refit_keeps_the_old_run_and_the_images_it_stored(monkeypatch, caplog):
    before = visible(full_run())
    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(
            "skpd_cli.pipeline.fit.command.cross_validate", lambda *arguments: (_ for _ in ()).throw(MemoryError)
        )
        fit_tiny("b", "other.npy", force=True)
    assert visible() == before
    with caplog.at_level("INFO", "skpd_cli"):
        fit_tiny("b", "other.npy", force=True)
    assert "Resuming: 14 images" in caplog.text


def test_folders_on_another_disk_are_filled_by_copying(monkeypatch):
    expected = visible(full_run("elsewhere"))
    rename = os.rename

    def across_disks(origin, to):
        if (Path(origin).parent == RUN / "cohort") != (Path(to).parent == RUN / "cohort"):
            raise OSError(errno.EXDEV, "Invalid cross-device link")
        rename(origin, to)

    monkeypatch.setattr(os, "rename", across_disks)
    fit_tiny("b", "other.npy")
    fit_tiny(force=True)
    assert {name: data for name, data in visible().items() if "cohort/" in name}.items() <= expected.items()


def test_a_file_system_without_fallocate(monkeypatch):
    import fcntl

    def as_glibc_emulates_it(descriptor, offset, size):
        flags = fcntl.fcntl(descriptor, fcntl.F_GETFL)
        if flags & os.O_APPEND or not flags & os.O_RDWR:
            raise OSError(errno.EBADF, "Bad file descriptor")
        os.ftruncate(descriptor, size)

    monkeypatch.setattr(os, "posix_fallocate", as_glibc_emulates_it, raising=False)
    assert preprocess(tiny(), RUN).images.shape == (14, 4, 4)
