"""Several commands on one run folder."""

import json
import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pytest

from skpd_cli.pipeline.export import export
from skpd_cli.pipeline.permute import batches, permute
from skpd_cli.pipeline.predict import predict
from skpd_cli.run.commit import lock
from skpd_cli.run.commit.lock import BusyError, Lock
from skpd_cli.run.commit.transaction import begin
from skpd_cli.run.folder import RunFolder
from skpd_cli.system.errors import InputError
from tests.folders import QUICK_FLAGS, RUN, fit_tiny, hurry, visible, write_tiny
from tests.helpers import ROOT, SKPD, read_json, read_tsv, refused, wait_for

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

HOLD = """
import pathlib
from skpd_cli.run.commit.lock import Lock
with Lock(pathlib.Path("run"), "fit"):
    print(flush=True)
    input()
"""


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    write_tiny()
    hurry(monkeypatch)


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("fork"))


def leave_lock(age=0, **changes):
    """A lock that nobody in this process holds."""
    with Lock(RUN, "fit"):
        (file,) = RUN.glob(".skpd/claim/*")
        holder = read_json(file)
    file.parent.mkdir(parents=True)
    file.write_text(json.dumps(holder | changes))
    os.utime(file, (time.time() - age,) * 2)


def test_a_live_holder_is_named_and_a_dead_one_gives_way_at_once():
    fit_tiny()
    with subprocess.Popen([sys.executable, "-c", HOLD], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        holder.send_signal(signal.SIGSTOP)
        try:
            os.utime(next(RUN.glob(".skpd/claim/*")), (0, 0))
            message = refused("fit", "--out", RUN, "--force", *QUICK_FLAGS)
            assert f"`skpd fit` (process {holder.pid} " in message
            assert "its own --out" in message
            for command in (lambda: export(RUN), lambda: permute(RUN, n=2)):
                with pytest.raises(BusyError):
                    command()
            assert predict(["stack.npy"], RUN)
            assert permute(RUN, n=4, shard="2/2")
            shutil.copytree(RUN, "copy")
            fit_tiny("b", out="copy", force=True)
        finally:
            holder.kill()
        os.waitid(os.P_PID, holder.pid, os.WEXITED | os.WNOWAIT)  # dead, though its parent has not yet noticed
        assert fit_tiny("b", force=True)["outcome"] == "b"


@pytest.mark.skipif(not Path("/proc/self/stat").exists(), reason="needs /proc")
def test_a_later_process_with_the_holders_number_is_not_the_holder():
    leave_lock(pid=os.getppid(), started="1")
    assert fit_tiny()


@pytest.mark.parametrize("skew", [-1e6, 1e6])
def test_a_holder_on_another_host_lives_while_its_heartbeat_changes_whatever_its_clock(monkeypatch, skew):
    leave_lock(age=skew, host="node7", job="4711")
    (file,) = RUN.glob(".skpd/claim/*")
    sleep = time.sleep

    def beat(seconds):
        os.utime(file, (file.stat().st_mtime + 2,) * 2)
        sleep(seconds)

    with monkeypatch.context() as patch, pytest.raises(BusyError, match="on node7, Slurm job 4711"):
        patch.setattr(time, "sleep", beat)
        fit_tiny()
    monkeypatch.setattr(lock, "STALE_SECONDS", 0.2)
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 0.1)
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.01)
    with Lock(RUN, "fit"):
        (file,) = RUN.glob(".skpd/claim/*")
        os.utime(file, (0, 0))
        wait_for(lambda: file.stat().st_mtime > 0, 10)


def test_of_many_that_break_a_stale_lock_one_holds_it_at_a_time(monkeypatch):
    monkeypatch.setattr(lock, "POLL_SECONDS", 0.001)
    monkeypatch.setattr(lock, "STALE_SECONDS", 0.1)
    inside = []

    def work(k):
        with Lock(RUN, "permute") as mine:
            inside.append(k)
            time.sleep(0.002)
            alone = inside == [k] and mine.held
            inside.remove(k)
        return alone

    for _ in range(5):
        leave_lock(age=1000, host="node7")
        with ThreadPoolExecutor(6) as pool:
            assert all(pool.map(work, range(6)))


def test_a_holder_that_was_taken_for_dead_commits_nothing():
    fit_tiny()
    with pytest.raises(BusyError, match="lost its lock"), begin(RunFolder(RUN), "fit") as transaction:
        next(RUN.glob(".skpd/claim/*")).unlink()
        fit_tiny("b", force=True)
        winner = visible()
        transaction.drop([RUN / "fit.json"])
        transaction.commit()
    assert visible() == winner


def test_an_array_of_fits_on_one_folder_never_mixes_outcomes():
    alone = {column: fit_tiny(column, out=column)["regions"] for column in "ab"}
    assert alone["a"] != alone["b"]
    with processes(4) as pool:
        tasks = [(column, pool.submit(fit_tiny, column, force=True)) for column in "abab"]
    for column, task in tasks:
        if task.exception():
            assert isinstance(task.exception(), BusyError)
            assert "is in use by" in str(task.exception())
        else:
            assert (task.result()["outcome"], task.result()["regions"]) == (column, alone[column])
    winner = read_json(RUN / "fit.json")["outcome"]
    assert {name for name, data in visible().items() if data != visible(winner)[name]} <= {"fit.json"}


@pytest.mark.parametrize("method", ["outcome", "region"])
@pytest.mark.parametrize("moment", ["pipeline.permute.batches.compute", "pipeline.permute.command.summarise"])
def test_a_refit_during_permute_gets_nothing_of_the_old_fit(monkeypatch, moment, method):
    fit_tiny()
    module, name = f"skpd_cli.{moment}".rsplit(".", 1)
    original = getattr(sys.modules[module], name)

    def then_refit(*arguments):
        result = original(*arguments)
        fit_tiny("b", force=True)
        return result

    monkeypatch.setattr(sys.modules[module], name, then_refit)
    with pytest.raises(InputError, match="replaced while it was being tested"):
        permute(RUN, n=3, method=method)
    fit_tiny("b", out="alone")
    assert visible() == visible("alone")
    assert not batches.OPEN


def test_a_reader_that_meets_a_refit_sees_one_state(monkeypatch):
    fit_tiny("b", "other.npy", out="alone")
    fit_tiny()
    original = RunFolder.model_arrays

    def after_a_refit(run, fit):
        monkeypatch.setattr(RunFolder, "model_arrays", original)
        fit_tiny("b", "other.npy", force=True)
        return original(run, fit)

    monkeypatch.setattr(RunFolder, "model_arrays", after_a_refit)
    assert predict(["stack.npy"], RUN) == predict(["stack.npy"], "alone")


def test_two_tests_that_end_together_both_reach_the_table():
    fit_tiny()
    with processes(2) as pool:
        pool.submit(os.getpid).result()  # the forks are made before the lock has its thread
        with Lock(RUN, "permute"):
            tasks = [pool.submit(permute, RUN, n=2, method=method) for method in ("outcome", "region")]
            wait_for(lambda: len(list(RUN.glob("permutations/[or]*"))) == 2)
    assert [task.result()["n_permutations"] for task in tasks] == [2, 2]
    assert {"p_fwe", "redetection_rate"} <= read_tsv(RUN / "regions.tsv")[0].keys()


def test_a_merge_takes_the_newest_series_and_says_so(caplog):
    fit_tiny()
    permute(RUN, n=4, shard="1/1")
    permute(RUN, n=6, within="site", shard="1/2")
    for plan in RUN.glob("permutations/plan-*-6-2.json"):
        os.utime(plan, (0, 0))  # as a copy may leave it
    for n in (None, 4):
        with pytest.raises(InputError, match="--within site --shard 2/2"):
            permute(RUN, n=n, merge=True)
    assert "To merge another, give its options: `--method outcome --seed 0 --within ''`" in caplog.text
    assert permute(RUN, merge=True, within="")["n_permutations"] == 4
    with pytest.raises(InputError, match="--force"):
        permute(RUN, n=4, seed=1, shard="1/1")
    with pytest.raises(InputError, match="--force"):
        permute(RUN, n=4, merge=True)


@pytest.mark.parametrize(("older", "within"), [(None, "site"), ("site", "")])
def test_the_slurm_recipe_never_exports_an_older_series(older, within):
    fit_tiny()
    permute(RUN, n=4, within=older)
    # A stand-in for sbatch that runs the last job only, as if the fit had been reused and every shard had died.
    Path("sbatch").write_text('#!/bin/sh\ncase "$*" in *skpd-export*) sh >&2; echo $? > status;; esac\necho 1\n')
    Path("sbatch").chmod(0o755)
    path = f"{Path.cwd()}:{Path(SKPD).parent}:{os.environ['PATH']}"
    settings = {"OUT": str(RUN), "N": "4", "PATH": path} | ({"WITHIN": within} if within else {})
    result = subprocess.run(["bash", ROOT / "docs/slurm/submit.sh"], env=os.environ | settings, capture_output=True)
    assert Path("status").read_text() == "2\n"
    assert b"missing" in result.stderr
    assert not (RUN / "export").exists()
