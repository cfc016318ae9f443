"""`skpd permute` in one go: its options, what it reports, and what it reuses."""

import numpy as np
import pytest

from skpd_cli.inference.redetection import Redetection
from skpd_cli.pipeline.permute import batches, permute
from skpd_cli.system.errors import InputError
from tests.helpers import planted, procedure_for, read_json, read_tsv, refused, skpd, skpd_json, write_stack


def test_p_values_follow_from_the_null_distribution(toy_run, uninterrupted):
    result = skpd("permute", "--n", 40, "--jobs", 2)
    test = read_json(toy_run / "permutation.json")
    assert test == uninterrupted(40)
    assert test["n_permutations"] == len(set(test["null_max"])) == 40
    assert test["p_global"] == test["regions"][0]["p_fwe"] == 1 / 41
    assert test["p_global_interval"] == pytest.approx([0, 1 - 0.025 ** (1 / 40)])
    assert float(read_tsv(toy_run / "regions.tsv")[0]["p_fwe"]) == pytest.approx(1 / 41)
    assert "Monte Carlo" in result.stdout
    assert "too small" not in result.stderr
    assert "too small to reach --alpha 0.01" in skpd("permute", "--n", 40, "--alpha", 0.01).stderr


def test_raising_n_computes_only_the_new_ones_also_after_a_move(toy_run, uninterrupted):
    skpd("permute", "--n", 21, "--jobs", 1)
    stamps = {path.name: path.stat().st_mtime_ns for path in toy_run.glob("permutations/outcome-*")}
    assert len(stamps) == 2
    moved = toy_run.rename("moved")
    result = skpd("permute", "--n", 40, "--out", moved, "--jobs", 1)
    assert "Reusing 21" in result.stderr
    assert "19 to do" in result.stderr
    assert read_json(moved / "permutation.json") == uninterrupted(40)
    assert {name: (moved / "permutations" / name).stat().st_mtime_ns for name in stamps} == stamps


def test_another_seed_replaces_a_test_only_by_force(toy_run):
    first = skpd_json("permute", "--n", 3)
    assert "--force" in refused("permute", "--n", 3, "--seed", 1)
    assert skpd_json("permute", "--n", 3, "--seed", 1, "--force")["null_max"] != first["null_max"]


def test_within_needs_a_column_of_strata(toy_run, uninterrupted):
    assert "Did you mean 'site'" in refused("permute", "--within", "sitte")
    test = skpd_json("permute", "--n", 5, "--within", "Site")
    assert test["within"] == "Site"
    assert test["null_max"] != uninterrupted(40)["null_max"][:5]


def test_redetection_is_reported_beside_the_p_values(run):
    skpd("permute", "--n", 1, "--jobs", 1)
    before = {name: (run / name).read_bytes() for name in ("permutation.json", "cohort/cells-1x1x1.npy")}
    assert "not a p-value" in skpd("permute", "--method", "region", "--n", 5, "--jobs", 1).stdout
    (row,) = read_tsv(run / "regions.tsv")
    assert float(row["p_fwe"]) == 0.5
    assert float(row["redetection_rate"]) <= 0.2
    assert {name: (run / name).read_bytes() for name in before} == before


def test_a_region_is_redetected_if_its_signal_survives_the_shuffle():
    """Only the second region's block has signal outside the shuffled voxels."""
    labels = np.zeros((8, 8), int)
    labels[:2, :2] = 1
    labels[6, 6] = 2
    truth = 1.0 * (labels == 1)
    truth[6:, 6:] = 1
    images, y = planted(truth, n=150)
    procedure = procedure_for(images, block=2, shifts=1, dictionary="flat", extent="blocks")
    check = Redetection(images, labels, procedure.settings, procedure.design, seed=0)
    assert check.run(procedure.cells, y, range(2)) == [([2], True), ([2], True)]


def test_strata_that_leave_little_or_nothing_to_permute():
    images, y = planted(np.ones((4, 4)), n=20)
    y[1] = y[0]
    strata = {name: np.maximum(np.arange(20), size - 1) for name, size in (("tied", 2), ("few", 3), ("some", 5))}
    inputs = write_stack(images, y, **strata)
    skpd("fit", *inputs, "--column", "y", "--block", 2, "--shifts", 1, "--extent", "blocks", "--cv", 0)
    assert "never varies" in refused("permute", "--within", "tied")
    assert "This is no test" in refused("permute", "--n", 19, "--within", "few")
    assert "very few different permutations" in skpd("permute", "--n", 99, "--within", "some", "--jobs", 1).stderr


def test_a_worker_of_another_version_refuses(toy_run, monkeypatch):
    monkeypatch.setattr(batches, "__version__", "0.0.1")
    with pytest.raises(InputError, match="Install the same on both"):
        permute(n=1)
