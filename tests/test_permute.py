import json
import os
import resource
import shutil
import signal
import subprocess
import sys
from collections import Counter
from itertools import combinations
from pathlib import Path

import numpy as np
import psutil
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

from skpd_cli.inference.p_values import interval, p_value
from skpd_cli.model.designs import StudyDesign
from skpd_cli.model.families.binomial import Binomial
from skpd_cli.model.families.gaussian import Gaussian
from skpd_cli.model.sample import Sample
from skpd_cli.pipeline.permute.released import SwappingDesign
from skpd_cli.system.cpus import available_cpus
from skpd_cli.system.errors import InputError
from skpd_cli.system.shards import Shard
from tests.helpers import (
    ROOT,
    SKPD,
    design_for,
    permutation_test,
    planted,
    procedure_for,
    read_json,
    read_tsv,
    refused,
    skpd,
    skpd_json,
    start,
    wait_for,
)

LONG = 128


@pytest.fixture(scope="module")
def reference(fitted, tmp_path_factory):
    """The null distribution from one uninterrupted process."""
    folder = shutil.copytree(fitted, tmp_path_factory.mktemp("reference") / "run")
    return skpd_json("permute", "--n", LONG, "--jobs", 1, "--out", folder)["null_max"]


def parts():
    return sorted(Path("skpd_out/permutations").glob("outcome-*.json"))


def test_p_values_follow_from_the_null_distribution(run, reference):
    result = skpd("permute", "--n", 40, "--jobs", 2)
    test = read_json(run / "permutation.json")
    assert test["null_max"] == reference[:40] and len(set(reference)) == LONG
    assert test["p_global"] == test["regions"][0]["p_fwe"] == 1 / 41 and test["n_permutations"] == 40
    assert float(read_tsv(run / "regions.tsv")[0]["p_fwe"]) == pytest.approx(1 / 41)
    assert "Monte Carlo" in result.stdout and "too small" not in result.stderr
    assert "too small to reach --alpha 0.01" in skpd("permute", "--n", 40, "--alpha", 0.01).stderr


def test_raising_n_computes_only_the_new_ones_also_after_a_move(run, reference):
    skpd("permute", "--n", 21, "--jobs", 1)
    stamps = {path.name: path.stat().st_mtime_ns for path in parts()}
    run.rename("moved")
    result = skpd("permute", "--n", 50, "--out", "moved", "--jobs", 1)
    assert "Reusing 21" in result.stderr and "29 to do" in result.stderr
    assert read_json("moved/permutation.json")["null_max"] == reference[:50]
    assert all(Path("moved/permutations", name).stat().st_mtime_ns == stamp for name, stamp in stamps.items())
    assert "--force" in refused("permute", "--n", 5, "--seed", 1, "--out", "moved")
    assert skpd_json("permute", "--n", 5, "--seed", 1, "--out", "moved", "--force")["null_max"] != reference[:5]


def test_shards_in_any_order_merge_to_the_same_result(run, reference):
    assert "missing" in refused("permute", "--merge")
    shards = [start("permute", "--n", 37, "--shard", f"{k}/4", "--jobs", 1) for k in (4, 1)]
    assert [process.communicate() and process.returncode for process in shards] == [0, 0]
    assert "shards 2/4, 3/4" in refused("permute", "--merge") and not (run / "permutation.json").exists()
    for task, first in ((1, 0), (3, 1)):
        array = {"ID": task, "MIN": first, "MAX": first + 3, "COUNT": 4}
        skpd(
            "permute",
            "--n",
            37,
            "--shard",
            "auto",
            env=os.environ | {f"SLURM_ARRAY_TASK_{k}": str(v) for k, v in array.items()},
        )
    assert skpd_json("permute", "--merge")["null_max"] == reference[:37]
    parts()[0].write_text('{"format_ver')
    assert "shard 1/4" in refused("permute", "--merge")


def test_parts_of_another_fit_are_named_and_never_used(run):
    skpd("permute", "--n", 8, "--shard", "1/2")
    shutil.copytree(run / "permutations", "old")
    skpd("fit", "--block", 4, "--shifts", 1, "--cv", 0, "--force")
    skpd("permute", "--n", 8, "--shard", "2/2")
    shutil.copytree("old", run / "permutations", dirs_exist_ok=True)
    message = refused("permute", "--merge")
    assert "another fit" in message and next(Path("old").glob("outcome-*")).name in message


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
    monkeypatch.setattr(os, "environ", {f"SLURM_ARRAY_TASK_{name}": str(value) for name, value in variables.items()})
    if expected:
        assert str(Shard.parse("auto")) == expected
    else:
        with pytest.raises(InputError, match="--shard"):
            Shard.parse("auto")


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_a_killed_job_leaves_nothing_behind_and_continues(run, reference, how):
    process = start("permute", "--n", LONG, "--jobs", 2)
    wait_for(parts)
    workers = psutil.Process(process.pid).children(recursive=True)
    process.send_signal(how)
    assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode != 0
    assert all(worker.status() == psutil.STATUS_ZOMBIE for worker in psutil.wait_procs(workers, 3)[1])
    done = sum(len(read_json(path)["values"]) for path in parts())
    assert 0 < done < LONG and not (run / "permutation.json").exists()
    result = skpd("permute", "--n", LONG, "--json")
    assert f"Reusing {done} " in result.stderr and json.loads(result.stdout)["null_max"] == reference


def test_a_full_disk_loses_nothing(run, reference):
    message = refused(
        "permute", "--n", 128, "--jobs", 1, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
    )
    assert "permutation.json" in message and "disk" in message
    assert not (run / "permutation.json").exists() and not list(run.rglob("*.part"))
    result = skpd("permute", "--n", 128, "--json")
    assert "Reusing 128" in result.stderr and json.loads(result.stdout)["null_max"] == reference[:128]


def test_dask_survives_a_lost_worker(run, reference):
    pytest.importorskip("distributed")
    dask, quiet = [sys.executable, "-m", "dask"], {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    cluster = [subprocess.Popen([*dask, "scheduler", *local, "--port", "0", "--scheduler-file", "dask.json"], **quiet)]
    try:
        wait_for(lambda: Path("dask.json").exists() and Path("dask.json").read_text().strip().endswith("}"))
        address = read_json("dask.json")["address"]
        worker = [*dask, "worker", address, *local, "--nthreads", "1", "--no-nanny"]
        cluster += [subprocess.Popen(worker, cwd=run, **quiet) for _ in range(2)]
        process = start("permute", "--n", LONG, "--scheduler", address, "--json")
        wait_for(lambda: len(parts()) >= LONG // 32 or process.poll() is not None)
        cluster[1].kill()
        assert process.poll() is None
        output, errors = process.communicate(timeout=200)
        assert process.returncode == 0, errors
        assert json.loads(output)["null_max"] == reference
    finally:
        for member in cluster:
            member.kill()
            member.wait()


def test_the_documented_recipe_runs_on_slurm(study, reference):
    launcher = os.environ.get("SKPD_TEST_SLURM")
    if not (launcher and shutil.which("slurmctld") and os.geteuid() == 0):
        pytest.skip("needs root, Slurm, and SKPD_TEST_SLURM naming a script that starts a local cluster")
    recipe, out = ROOT / "docs/slurm/submit.sh", "a run; $(touch oops)"
    settings = {"OUT": out, "N": "40", "SHARDS": "3", "CPUS": "1", "PATH": f"{Path(SKPD).parent}:{os.environ['PATH']}"}
    script = 'bash "$@" && while [ -n "$(squeue -h)" ]; do sleep 1; done'
    arguments = [*map(str, study.arguments), "--covariates", "age,sex"]
    subprocess.run(
        ["bash", launcher, "bash", "-c", script, "-", recipe, *arguments],
        env=os.environ | settings,
        check=True,
        timeout=280,
    )
    assert Path(out, "export/report.html").exists(), [path.read_text() for path in Path().glob("slurm-*.out")]
    assert read_json(Path(out, "permutation.json"))["null_max"] == reference[:40] and not Path("oops").exists()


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


def test_within_needs_a_column_of_groups(run, reference):
    assert "Did you mean 'site'" in refused("permute", "--within", "sitte")
    test = skpd_json("permute", "--n", 5, "--within", "Site")
    assert test["within"] == "Site" and test["null_max"] != reference[:5]


def test_redetection_is_reported_beside_the_p_values(run):
    skpd("permute", "--n", 19, "--jobs", 1)
    before = (run / "permutation.json").read_bytes(), (run / "cohort/cells-1x1x1.npy").read_bytes()
    assert "not a p-value" in skpd("permute", "--method", "region", "--n", 10, "--jobs", 1).stdout
    (row,) = read_tsv(run / "regions.tsv")
    assert float(row["p_fwe"]) == 0.05 and float(row["redetection_rate"]) <= 0.2
    assert before == ((run / "permutation.json").read_bytes(), (run / "cohort/cells-1x1x1.npy").read_bytes())


def test_freedman_lane_moves_residuals_inside_their_groups():
    rng = np.random.default_rng(0)
    age, groups = rng.standard_normal(60), rng.integers(3, size=60)
    y = 5 * age + rng.standard_normal(60)
    fitted = np.polyval(np.polyfit(age, y, 1), age)
    drawn = Gaussian(y, Sample(StudyDesign(age[:, None], groups))).null_sampler()(rng)
    assert not np.allclose(drawn, y)
    for group in range(3):
        np.testing.assert_allclose(np.sort((drawn - fitted)[groups == group]), np.sort((y - fitted)[groups == group]))


@pytest.mark.parametrize("design", [StudyDesign, SwappingDesign])
def test_labels_are_permuted_with_the_covariates_odds(design):
    y, age = np.array([1.0, 0, 1, 0, 0]), np.array([2.0, 1.5, 0.5, 0, -1])
    outcome = Binomial(y, Sample(design(age[:, None])))
    sampler, rng = outcome.null_sampler(), np.random.default_rng(0)
    counts = Counter(tuple(np.flatnonzero(sampler(rng))) for _ in range(1500))
    pairs = list(combinations(range(5), 2))
    odds = np.exp([outcome.null.eta[list(pair)].sum() for pair in pairs])
    assert stats.chisquare([counts[pair] for pair in pairs], 1500 * odds / odds.sum()).pvalue > 0.01


def test_a_rare_class_keeps_its_labels_as_often_as_the_exact_law_says():
    rng = np.random.default_rng(0)
    age = rng.standard_normal(2000)
    y = 1.0 * (rng.random(2000) < expit(2.5 * age - 7))
    outcome = Binomial(y, Sample(StudyDesign(age[:, None])))
    sampler = outcome.null_sampler()
    odds, count = np.exp(outcome.null.eta), int(y.sum())

    def symmetric_sums(values):
        sums = np.eye(count + 1)[0]
        for value in values:
            sums[1:] += value * sums[:-1]
        return sums

    whole = symmetric_sums(odds)[count]
    exact = np.mean([odds[k] * symmetric_sums(np.delete(odds, k))[count - 1] / whole for k in np.flatnonzero(y)])
    draws = np.array([sampler(rng) for _ in range(600)])
    assert 10 < count < 40 and (draws.sum(axis=1) == count).all()
    assert draws[:, y == 1].mean() == pytest.approx(exact, abs=0.01)


@given(seed=st.integers(0, 999), count=st.integers(1, 30))
def test_drawn_labels_keep_each_groups_count(seed, count):
    rng = np.random.default_rng(seed)
    groups, y = rng.integers(count, size=40), 1.0 * (rng.random(40) < 0.3)
    drawn = design_for(40, strata=groups).label_sampler(y, 8 * rng.standard_normal(40), fitted=False)(rng)
    assert set(drawn) <= {0, 1} and np.array_equal(np.bincount(groups, drawn), np.bincount(groups, y))


def test_null_p_values_are_uniform_when_age_drives_images_and_outcome():
    values = []
    for seed in range(100):
        images, noise = planted(np.zeros((12, 12)), 50, seed=seed)
        age = np.random.default_rng([1, seed]).standard_normal(50)
        images, y = images + age[:, None, None], 2 * age + noise
        test = permutation_test(procedure_for(images, age[:, None], shifts=1, dictionary="flat"), y, seed)
        values.append(p_value(test.observed.statistic, [value for value, _ in test.null_statistics(range(9))]))
    assert stats.chisquare(np.bincount(np.rint(10 * np.array(values)).astype(int), minlength=11)[1:]).pvalue > 0.01


@pytest.mark.parametrize("count", [0, 7, 200])
def test_the_monte_carlo_interval_is_the_exact_binomial_one(count):
    assert interval(count, 200) == pytest.approx(list(stats.binomtest(count, 200).proportion_ci()))
