import os

import pytest

from skpd_cli.system.cpus import available_cpus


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
