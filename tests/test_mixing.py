"""No result is mixed with another, whenever a command is suspended or killed."""

import shutil
from pathlib import Path

import pytest

from skpd_cli.cohort.store import image_store
from skpd_cli.pipeline.export import export
from skpd_cli.pipeline.fit import command, fit
from skpd_cli.pipeline.permute import permute
from skpd_cli.pipeline.preprocess import preprocess, storing
from skpd_cli.run.commit.lock import BusyError
from skpd_cli.system.errors import InputError
from tests.folders import QUICK, QUICK_FLAGS, RUN, fit_tiny, full_run, hurry, tiny, visible, write_tiny
from tests.helpers import read_json, refused


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    write_tiny()
    hurry(monkeypatch)


def suspended_before(monkeypatch, owner, name, meanwhile):
    original = getattr(owner, name)

    def waking(*arguments, **options):
        monkeypatch.setattr(owner, name, original)
        meanwhile()
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, waking)


@pytest.mark.parametrize(
    ("owner", "name"),
    [
        (storing, "from_source"),
        (storing, "select"),
        (command, "_fit_cohort"),
        (image_store, "map_cells"),
        (command, "_write_aside"),
    ],
)
def test_a_fit_whose_store_is_replaced_writes_nothing(monkeypatch, owner, name):
    preprocess(tiny(), "store")
    suspended_before(monkeypatch, owner, name, lambda: preprocess(tiny(images="other.npy"), "store", force=True))
    with pytest.raises(InputError, match="were replaced while this command was reading them"):
        fit(QUICK, RUN, inputs=tiny(images="stack.npy", cohort="store"), cv=0)
    assert not RUN.exists()


def test_another_outcome_in_the_stores_folder_disturbs_no_reader(monkeypatch):
    preprocess(tiny(), "store")
    suspended_before(monkeypatch, command, "_fit_cohort", lambda: preprocess(tiny("b"), "store", force=True))
    assert fit_tiny(cohort="store")["regions"] == fit_tiny(out="alone")["regions"]


def test_several_scores_stay_locked_until_the_last_is_fitted(monkeypatch):
    def second_fit():
        given = ["--images", "other.npy", "--outcome", "y.csv", "--column", "a,b", "--out", RUN, "--force"]
        assert "is in use by `skpd fit`" in refused("fit", *given, *QUICK_FLAGS)

    suspended_before(monkeypatch, command, "_write_aside", second_fit)
    assert len(fit_tiny("a,b")["summary"]) == 2

    before = visible(RUN / "a")
    suspended_before(monkeypatch, command, "_write_aside", lambda: shutil.rmtree(RUN / ".skpd/claim"))
    with pytest.raises(BusyError, match="lost its lock"):
        fit(QUICK, RUN, cv=0, force=True)
    assert visible(RUN / "a") == before


@pytest.mark.parametrize("change", [{"seed": 1, "force": True}, {"n": 5}, {"alpha": 0.3}])
def test_an_export_goes_with_the_test_that_it_shows(change, caplog):
    full_run()
    Path(RUN / "export/notes.txt").write_text("mine")
    permute(RUN, n=3, alpha=0.5)
    assert (RUN / "export/report.html").exists()
    permute(RUN, **{"n": 3, "alpha": 0.5} | change)
    assert "Run `skpd export` again" in caplog.text
    assert [path.name for path in (RUN / "export").iterdir()] == ["notes.txt"]
    assert export(RUN)


def test_a_merge_makes_up_for_a_shard_that_died_in_the_voxelwise_stage():
    fit_tiny()
    shutil.copytree(RUN, "whole")
    for shard in ("1/2", "2/2"):
        permute(RUN, n=6, shard=shard)
    (part,) = RUN.glob("permutations/voxels-*")
    part.unlink()
    assert permute(RUN, merge=True) == permute("whole", n=6)
    assert len(read_json(RUN / "permutation.json")["association"]["null_max"]) == 6
