"""One series of permutations in many processes: shards, kills, a full disk, Dask and Slurm."""

import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest

from skpd_cli.inference.permutation import BATCH
from skpd_cli.pipeline.permute import permute
from skpd_cli.system.errors import InputError
from skpd_cli.system.job import Shard
from tests.helpers import ROOT, SKPD, read_json, refused, skpd, skpd_json, start, wait_for, write_toy

ENDLESS = 50_000
"""Permutations that take minutes, so that a kill always comes first."""
HANG_IN_SECOND_BATCH = """
import itertools, pathlib, threading
from skpd_cli.pipeline.permute import batches

def dask_setup(worker):
    compute = batches.compute
    calls = itertools.count()

    def hang(batch):
        if next(calls):
            pathlib.Path("hanging").touch()
            threading.Event().wait()
        return compute(batch)

    batches.compute = hang
"""
"""For a Dask worker to load, so that it is sure to be killed in the middle of a batch."""
WITHOUT_THE_PACKAGE = """
import pathlib, sys

class Finder:
    def find_spec(self, name, *rest):
        if name == "skpd_cli" and not pathlib.Path(f"installed-for-{sys.argv[1]}").exists():
            raise ModuleNotFoundError("No module named 'skpd_cli'")

sys.meta_path.insert(0, Finder())
"""
"""For `dask scheduler` or `dask worker` to load. The package is missing until a file says otherwise."""


def parts():
    return sorted(Path("skpd_out/permutations").glob("outcome-*.json"))


def slurm_array(**values):
    return {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in values.items()}


@contextmanager
def killed_at_last(process):
    with process:
        try:
            yield process
        finally:
            process.kill()


def test_shards_in_any_order_merge_to_the_same_result(toy_run, uninterrupted):
    assert "missing" in refused("permute", "--merge")
    side_by_side = [start("permute", "--n", 37, "--shard", f"{k}/4", "--jobs", 1) for k in (4, 1)]
    for process in side_by_side:
        errors = process.communicate(timeout=120)[1]
        assert process.returncode == 0, errors
    assert "shards 2/4, 3/4" in refused("permute", "--merge")
    assert not (toy_run / "permutation.json").exists()
    for task, first in ((1, 0), (3, 1)):
        array = slurm_array(ID=task, MIN=first, MAX=first + 3, COUNT=4)
        skpd("permute", "--n", 37, "--shard", "auto", "--jobs", 1, variables=array)
    assert skpd_json("permute", "--merge") == uninterrupted(37)
    parts()[0].write_text('{"format_ver')
    assert "shard 1/4" in refused("permute", "--merge")


def test_parts_of_another_fit_are_named_and_never_used(toy_run):
    skpd("permute", "--n", 4, "--shard", "1/2")
    old = shutil.copytree(toy_run / "permutations", Path("old"))
    skpd("fit", "--block", 4, "--shifts", 1, "--extent", "blocks", "--cv", 0, "--force")
    skpd("permute", "--n", 4, "--shard", "2/2")
    shutil.copytree(old, toy_run / "permutations", dirs_exist_ok=True)
    message = refused("permute", "--merge")
    assert "another fit" in message
    assert next(old.glob("outcome-*")).name in message
    assert "Reusing 2 " in skpd("permute", "--n", 4).stderr


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"ID": 0, "MIN": 0, "MAX": 9}, "1/10"),
        ({"ID": 10, "MIN": 1, "MAX": 10, "COUNT": 10}, "10/10"),
        ({"ID": 4, "MIN": 0, "MAX": 8, "STEP": 2, "COUNT": 5}, "3/5"),
        ({"ID": 3, "MIN": 1, "MAX": 7, "COUNT": 3}, None),
        ({}, None),
    ],
)
def test_slurm_arrays(monkeypatch, variables, expected):
    monkeypatch.setattr(os, "environ", slurm_array(**variables))
    if expected:
        assert str(Shard.parse("auto")) == expected
    else:
        with pytest.raises(InputError, match="--shard"):
            Shard.parse("auto")


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_job_leaves_nothing_behind_and_continues(toy_run, uninterrupted, how):
    with killed_at_last(start("permute", "--n", ENDLESS, "--jobs", 2)) as process:
        wait_for(parts)
        workers = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(how)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == (128 + how if how == signal.SIGTERM else -how)
    assert len(workers) >= 2
    wait_for(lambda: not any(map(is_alive, workers)), seconds=10)
    assert not (toy_run / "permutation.json").exists()
    finished = [read_json(path) for path in parts()]
    done = sum(len(part["values"]) for part in finished)
    n = finished[-1]["first"] + BATCH + 5
    result = skpd("permute", "--n", n, "--jobs", 1, "--json")
    assert f"Reusing {done} " in result.stderr
    assert json.loads(result.stdout) == uninterrupted(n)


def is_alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_full_disk_loses_nothing(toy_run, uninterrupted):
    whole = shutil.copytree(toy_run, Path("whole"))
    permute(whole, n=128)
    largest_part = max(path.stat().st_size for path in (whole / "permutations").iterdir())

    def room_for_a_part_but_not_the_result():
        resource.setrlimit(resource.RLIMIT_FSIZE, (largest_part, largest_part))

    arguments = ["permute", "--n", 128, "--jobs", 1]
    no_bytecode = {"PYTHONDONTWRITEBYTECODE": "1"}  # the limit would hold for Python's cached files too
    message = refused(*arguments, variables=no_bytecode, preexec_fn=room_for_a_part_but_not_the_result)
    assert "permutation.json" in message
    assert "free some disk space" in message
    assert not (toy_run / "permutation.json").exists()
    assert not list(toy_run.rglob("*.part"))
    result = skpd(*arguments, "--json")
    assert "Reusing 128" in result.stderr
    assert json.loads(result.stdout) == uninterrupted(128)


def dask(*arguments, cwd=None):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    command = [sys.executable, "-m", "dask", *arguments, *local]
    return killed_at_last(subprocess.Popen(command, cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))


def start_scheduler(running, *arguments):
    """Returns its address."""
    if not find_spec("distributed"):
        pytest.skip("needs Dask")
    contact = Path("dask.json")
    running.enter_context(dask("scheduler", "--port", "0", "--scheduler-file", contact, *arguments))
    wait_for(lambda: contact.exists() and contact.read_text().strip().endswith("}"))
    return read_json(contact)["address"]


def test_dask_without_the_package_or_the_memory_says_so(toy_run):
    Path("bare.py").write_text(WITHOUT_THE_PACKAGE)
    with ExitStack() as running:
        address = start_scheduler(running, "--preload", "bare.py")
        command = ["permute", "--n", "4000", "--scheduler", address]
        worker = ["worker", address, "--nthreads", "1", "--no-nanny"]
        assert "the scheduler lacks skpd-cli" in refused(*command)
        Path("installed-for-scheduler").touch()
        with dask(*worker, "--preload", "bare.py"):
            assert "a worker lacks skpd-cli" in refused(*command)
        running.enter_context(dask(*worker, "--memory-limit", "1MB"))
        errors = Path("errors.txt")
        with errors.open("w") as log, killed_at_last(subprocess.Popen([SKPD, *command], stderr=log)):
            wait_for(lambda: "--memory-limit 0" in errors.read_text())
        assert "has paused the worker" in errors.read_text()


def test_dask_survives_a_lost_worker(toy_run, uninterrupted):
    Path("hang.py").write_text(HANG_IN_SECOND_BATCH)
    with ExitStack() as running:
        address = start_scheduler(running)
        worker = ["worker", address, "--nthreads", "1", "--no-nanny"]
        process = running.enter_context(killed_at_last(start("permute", "--n", 40, "--scheduler", address, "--json")))
        with dask(*worker, "--preload", "hang.py"):
            wait_for(lambda: (parts() and Path("hanging").exists()) or process.poll() is not None)
        assert process.poll() is None, process.communicate()[1]
        running.enter_context(dask(*worker, cwd=toy_run))  # where the command's relative path leads nowhere
        output, errors = process.communicate(timeout=200)
    assert process.returncode == 0, errors
    assert json.loads(output) == uninterrupted(40)


def test_the_documented_recipe_runs_on_slurm(tmp_path, uninterrupted):
    launcher = os.environ.get("SKPD_TEST_SLURM")
    if not (launcher and shutil.which("slurmctld") and os.geteuid() == 0):
        pytest.skip("needs root, Slurm, and SKPD_TEST_SLURM naming a script that starts a local cluster")
    out = "a run; $(touch oops)"
    settings = {"OUT": out, "N": "40", "SHARDS": "2", "CPUS": "1", "PATH": f"{Path(SKPD).parent}:{os.environ['PATH']}"}
    submit_and_wait = 'bash "$@" && while [ -n "$(squeue -h)" ]; do sleep 0.3; done'
    recipe = [ROOT / "docs/slurm/submit.sh", *map(str, write_toy(tmp_path))]
    command = ["bash", launcher, "bash", "-c", submit_and_wait, "-", *recipe]
    subprocess.run(command, env=os.environ | settings, check=True, timeout=280)
    assert Path(out, "export/report.html").exists(), [path.read_text() for path in Path().glob("slurm-*.out")]
    assert read_json(Path(out, "permutation.json"))["null_max"] == uninterrupted(40)["null_max"]
    assert not Path("oops").exists()


def test_a_merge_names_the_series_that_it_passes_over(toy_run):
    for seed in (1, 2):
        skpd("permute", "--n", 2, "--seed", seed, "--shard", "1/1")
    passed_over = skpd("permute", "--merge").stderr.partition("To merge another")[2]
    assert "--seed 1" in passed_over
    assert read_json(toy_run / "permutation.json")["seed"] == 2
    assert "only joins" in refused("permute", "--merge", "--shard", "1/2")
