"""What every layer shares: CPUs, progress and files."""

import os
from pathlib import Path
from types import SimpleNamespace

import pytest

from skpd_cli.system import progress
from skpd_cli.system.files import read_json
from skpd_cli.system.job import available_cpus


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_CPUS_ON_NODE": "6"}, 6),
        ({"NCPUS": "5"}, 5),
        ({"SLURM_CPUS_ON_NODE": "6", "SLURM_CPUS_PER_TASK": "2"}, 2),
        ({"NCPUS": "0", "SLURM_CPUS_ON_NODE": "many"}, 64),
    ],
)
def test_the_least_grant_of_a_scheduler_counts(variables, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    monkeypatch.setattr(os, "environ", variables)
    assert available_cpus(tmp_path) == expected


def test_a_log_file_gets_the_progress_and_the_time_left(monkeypatch, caplog):
    clock = iter([0, 600, 630, 720])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with caplog.at_level("INFO", "skpd_cli"), progress.progress("Permuting", 1100, 100) as advance:
        for _ in range(3):
            advance(50)
    assert caplog.messages == [
        f"Permuting: {line}" for line in ("1,000 to do", "150 of 1,100", "250 of 1,100, about 17 min left")
    ]


@pytest.mark.parametrize("word", ["NaN", "Infinity", "-Infinity"])
def test_numbers_that_json_lacks_count_as_damage(word, tmp_path):
    (tmp_path / "a.json").write_text(f'{{"p": {word}}}')
    assert read_json(tmp_path / "a.json") is None


def test_jobs_follow_the_scheduler_and_the_cgroup(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(64)), raising=False)
    monkeypatch.setattr(os, "environ", {})
    assert available_cpus(tmp_path) == 64
    files = {
        "proc/self/cgroup": "0::/job/step\n",
        "sys/fs/cgroup/job/step/cpu.max": "max 100000",
        "sys/fs/cgroup/job/cpu.max": "750000 100000",
    }
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert available_cpus(tmp_path) == 8
    os.environ["SLURM_CPUS_PER_TASK"] = "3"
    assert available_cpus(tmp_path) == 3
