"""`--store cells`: the default's results from a tenth of the disk."""

import shutil
from itertools import count
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import linregress

from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.recipe import Recipe
from skpd_cli.cohort.store import pooled
from skpd_cli.kronecker.settings import Options
from skpd_cli.pipeline.export import export
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.permute import permute
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.system.errors import InputError
from tests.folders import RUN, fit_tiny, hidden, hurry_posterior, skip_drawing, tiny, visible, write_tiny
from tests.helpers import read_json, read_tsv, refused, skpd, smooth_images, voxels, write_stack
from tests.test_failures import KILLED, UNTOUCHED, with_fault

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
FROM_MEANS = ("effect", "variance_added")
QUICK = Options(shifts=1, extent="blocks")


@pytest.fixture
def stack():
    images = smooth_images(100, (16, 24, 16), 2.5) + 3
    signal = images[:, 2:9, 5:12, 8:15].sum(axis=(1, 2, 3))
    y = signal / signal.std() + 0.4 * np.random.default_rng(0).standard_normal(100)
    return images, y, write_stack(images, y, part=[value if k % 4 else "" for k, value in enumerate(y)])


def region_tests(*out):
    """All that `permute` gives but the voxel-wise map's null distribution, which is of cells in such a store."""
    result = permute(*out, n=3, alpha=0.5)
    for test in result.get("scores", [result]):
        del test["association"]
    return result


def inputs(**options):
    return Inputs(**{"images": ["stack.npy"], "outcome": "y.csv", "column": "y"} | options)


def test_the_results_are_the_full_stores(stack, monkeypatch):
    images, y, arguments = stack
    hurry_posterior(monkeypatch)
    skpd("preprocess", *arguments, "--column", "y", "--adjust-total", "--store", "cells", "--out", "cells")
    fit(Options(shifts=1), "cells", cv=2)
    fit(Options(shifts=1), "full", inputs=inputs(adjust_total=True), cv=2)
    assert sum(path.stat().st_size for path in Path("cells/cohort").glob("cells*")) < images.nbytes / 7.9
    assert not Path("cells/cohort/images.npy").exists()
    assert region_tests("cells") == region_tests("full")
    cells, full = visible("cells"), visible("full")
    for name in ("probability.nii.gz", "regions.nii.gz", "coef.nii.gz", "heldout.tsv", "cohort/cells-2x2x2.npy"):
        assert cells[name] == full[name], name
    (region,) = read_tsv("cells/regions.tsv")
    (expected,) = read_tsv("full/regions.tsv")
    for name, value in region.items():
        if name.startswith(FROM_MEANS):
            assert float(value) == pytest.approx(float(expected[name]), rel=0.03), name
        else:
            assert value == expected[name], name
    means = [float(row["region_1"]) for row in read_tsv("cells/scores.tsv")]
    np.testing.assert_allclose(means, images[:, voxels("cells/mask.nii.gz") > 0].mean(axis=1), atol=0.15)

    fit(QUICK, "plain", inputs=inputs(cohort="cells"), cv=0)
    skip_drawing(monkeypatch)
    export("plain")
    line = linregress(images[:, 4:6, 6:8, 10:12].sum(axis=(1, 2, 3)), y)
    t = np.load("plain/export/association.npy")[4:6, 6:8, 10:12]
    np.testing.assert_allclose(t, line.slope / line.stderr, rtol=1e-3)


def test_a_score_with_gaps_gets_the_cells_of_its_subjects(stack):
    several = fit(QUICK, "both", inputs=inputs(column="y,part", store="cells"), cv=0)["scores"][1]
    alone = fit(QUICK, "alone", inputs=inputs(column="part"), cv=0)
    assert several["n_subjects"] == 75
    assert several["statistic"] == pytest.approx(alone["statistic"], rel=1e-4)
    shared, separate = np.load("both/part/model.npz"), np.load("alone/model.npz")
    assert shared["intercept"] == pytest.approx(separate["intercept"], rel=1e-3)
    assert np.mean(shared["labels"] == separate["labels"]) > 0.99


def test_what_needs_the_voxels_says_how_to_get_them_and_that_keeps_the_results(stack):
    arguments = [*stack[2], "--column", "y", "--cv", 0]
    for option in (["--block", 4], ["--min-overlap", 5]):
        assert "--store full" in refused("fit", *arguments, "--store", "cells", *option)
    assert not Path("skpd_out/cohort").exists()
    first = fit(QUICK, inputs=inputs(store="cells"), cv=0)
    test = permute(n=3, alpha=0.5)
    for command in (lambda: fit(Options(cell=1), force=True), lambda: permute(n=2, method="region")):
        with pytest.raises(InputError, match=r"needs the images' voxels.*--store full"):
            command()
    assert fit(QUICK, inputs=inputs(), cv=0) == first
    assert not Path("skpd_out/cohort/images.npy").exists()
    assert fit(QUICK, inputs=inputs(store="full"), cv=0) == first
    assert read_json("skpd_out/permutation.json") == test
    assert permute(n=2, method="region")["n_permutations"] == 2
    with pytest.raises(InputError, match=r"whole images\. Add --force"):
        preprocess(inputs(store="cells"))
    preprocess(inputs(store="cells"), force=True)
    assert not Path("skpd_out/cohort/images.npy").exists()
    assert read_json("skpd_out/permutation.json") == test


@pytest.mark.parametrize("column", ["y", "y,part"])
def test_results_outlast_images_that_are_stored_again_with_other_rounding(stack, monkeypatch, column):
    """As on another processor. Images that come out otherwise by more than that are other images."""

    def scale_by(factor):
        monkeypatch.setattr(Recipe, "place", lambda *arguments: place(*arguments) * np.float32(factor))

    def again(store):
        return fit(QUICK, inputs=inputs(column=column, store=store), cv=0)

    again("cells")
    place, test, before = Recipe.place, region_tests(), again("cells")
    scale_by(1.001)
    with pytest.raises(InputError, match="other images"):
        again("full")
    for staging in Path("skpd_out").glob(".cohort*"):
        shutil.rmtree(staging)
    scale_by(1 + 2e-7)
    assert again("full") == before
    assert again(None) == before
    assert region_tests() == test
    assert read_json("skpd_out/cohort/cohort.json")["first_digest"]
    assert Path("skpd_out/cohort/images.npy").exists()


@pytest.mark.parametrize(
    "damage",
    [lambda whole: whole[:200] + b"damage" + whole[206:], lambda whole: whole[: 128 + 4 * 16 * 14]],
    ids=["values", "seal cut off"],
)
def test_damaged_cells_are_refused_and_the_same_command_mends_them(damage):
    write_tiny()
    expected, path = fit_tiny(store="cells"), RUN / "cohort/cells-1x1.npy"
    whole = path.read_bytes()
    path.write_bytes(damage(whole))
    with pytest.raises(InputError, match=r"cells-1x1\.npy is missing, cut short or damaged"):
        permute(RUN, n=2)
    assert fit_tiny() == expected
    assert path.read_bytes() == whole


def test_after_a_kill_anywhere_it_goes_on_to_the_same_store(monkeypatch):
    write_tiny(10)
    monkeypatch.setattr(pooled, "_LEAST_SLAB_BYTES", 300)
    monkeypatch.setattr("skpd_cli.run.commit.lock.POLL_SECONDS", 0)
    monkeypatch.setattr("os.fsync", lambda descriptor: None)
    preprocess(tiny(store="cells"), "whole")
    whole = visible("whole"), hidden("whole")
    piece = Reader.piece
    read, counts = [], []
    monkeypatch.setattr(Reader, "piece", lambda self, index, box: (read.append(index), piece(self, index, box))[1])
    for k in count():
        shutil.rmtree(RUN, ignore_errors=True)
        status = with_fault(lambda: preprocess(tiny(store="cells"), RUN), lambda number, _, k=k: number == k, kill=True)
        if status == UNTOUCHED:
            break
        read.clear()
        preprocess(tiny(store="cells"), RUN)
        assert status == KILLED, k
        assert (visible(), hidden()) == whole, k
        counts.append(len(read))
    assert counts == sorted(counts, reverse=True)
    assert set(counts) == {10, 2, 0}


def test_sums_that_were_damaged_while_it_was_stopped_are_not_used():
    write_tiny(20)
    writes = count()
    with_fault(
        lambda: preprocess(tiny(store="cells"), RUN), lambda _, call: call == ("pwrite",) and next(writes) == 12, True
    )
    with next(RUN.glob(".cohort*/pooled.part")).open("rb+") as handle:
        handle.write(b"damage")
    preprocess(tiny(store="cells"), RUN)
    preprocess(tiny(store="cells"), "whole")
    assert visible() == visible("whole")
