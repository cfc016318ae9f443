"""How many CPUs this job was really given."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

BLAS_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
_SLURM_GRANTS = ("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE")
_OTHER_GRANTS = ("NSLOTS", "NCPUS", "PBS_NUM_PPN", "LSB_DJOB_NUMPROC")  # of Grid Engine, PBS, Torque and LSF


def available_cpus(root: Path = Path("/")) -> int:
    """The least of the affinity mask, the cgroup quotas and the batch scheduler's grant."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [int(os.environ[name]) for name in _SLURM_GRANTS + _OTHER_GRANTS if os.environ.get(name, "").isdigit()]
    limits += _cgroup_quotas(root)
    return min(limit for limit in limits if limit > 0)


def _cgroup_quotas(root: Path) -> Iterator[int]:
    """The quota of this process's cgroup and of each one above it, versions 1 and 2."""
    cgroups = {Path()}
    for line in _read(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            cgroups |= {Path(name.lstrip("/")), *Path(name.lstrip("/")).parents}
    mount = root / "sys/fs/cgroup"
    for cgroup in cgroups:
        old = mount / "cpu" / cgroup
        version_1 = f"{_read(old / 'cpu.cfs_quota_us')} {_read(old / 'cpu.cfs_period_us')}"
        for text in (version_1, _read(mount / cgroup / "cpu.max")):
            words = text.split()
            if len(words) == 2 and all(word.isdigit() for word in words):
                yield math.ceil(int(words[0]) / int(words[1]))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
