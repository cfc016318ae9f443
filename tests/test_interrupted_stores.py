"""What a killed command leaves to the folders that share its images: its scores, and the runs of `--cohort`."""

import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from skpd_cli.pipeline.export import export
from skpd_cli.pipeline.permute import permute
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.run.commit import journal
from skpd_cli.run.commit.journal import is_pending
from skpd_cli.system.errors import InputError
from tests.folders import QUICK_FLAGS, RUN, fit_tiny, hurry, tiny, visible, write_tiny
from tests.helpers import read_json, read_tsv, refused, skpd, write_csv
from tests.test_failures import KILLED, places, states_on_the_way, with_fault

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")

TABLE = ["--outcome", "y.csv", "--id-column", "id"]


@pytest.fixture(autouse=True)
def rows(monkeypatch):
    hurry(monkeypatch)
    monkeypatch.setattr(journal, "POLL_SECONDS", 0)
    return write_tiny()


def kill_between_scores(**options):
    """Refit `a` and `b`, and end as SIGKILL would when the turn of `b` has come."""

    def begins_b(number, call):
        return call[0] == "os.mkdir" and RUN / "b" in Path(call[1]).parents

    assert with_fault(lambda: fit_tiny("a,b", force=True, cv=0, **options), begins_b, kill=True) == KILLED


def kill_before_placing(name, command):
    assert with_fault(command, lambda _, call: places(name, call), kill=True) == KILLED


def make_read_only(monkeypatch, folder):
    """Permissions would not hold root back."""
    mkdir = os.mkdir

    def refuse(path, *arguments):
        if folder.resolve() in Path(path).resolve().parents:
            raise OSError(errno.EROFS, "Read-only file system")
        mkdir(path, *arguments)

    monkeypatch.setattr(os, "mkdir", refuse)


def assert_that_only_a_is_summarised():
    skpd("permute", "--n", 3, "--out", RUN / "a", "--jobs", 1)
    a, b = read_tsv(RUN / "summary.tsv")
    assert a["p_global"] != "n/a"
    assert {a["p_study"], b["p_study"], b["p_global"], b["n_regions"]} == {"n/a"}


@pytest.mark.parametrize("shared", [False, True])
def test_scores_on_old_and_new_images_are_never_joined(shared):
    old, new = ({"images": name} for name in ("stack.npy", "other.npy"))
    for name, options in {"old": old, "new": new}.items() if shared else ():
        preprocess(tiny(**options), name)
        options["cohort"] = name
    fit_tiny("a,b", cv=0, **old)
    permute(RUN, n=3)
    export(RUN)
    kill_between_scores(**new)
    assert not (RUN / "index.html").exists()
    assert_that_only_a_is_summarised()
    for command in (["fit"], ["permute"], ["permute", "--shard", "1/2"], ["export"], ["predict", "--images", "x.npy"]):
        message = refused(*command, "--out", RUN)
        assert f"{RUN / 'b'} does not hold the score 'b'" in message
        assert "other images" in message
        assert "--force" in message
    fit_tiny("a,b", cv=0, force=True, **new)
    fit_tiny("a,b", cv=0, out="whole", **new)
    assert permute(RUN, n=3)["summary"] == permute("whole", n=3)["summary"]


def test_scores_on_two_visits_of_one_store_are_never_joined(rows):
    np.save("both.npy", np.concatenate([np.load("stack.npy"), np.load("other.npy")]))
    write_csv("y.csv", [row | {"id": f"{row['id']}v{visit}", "visit": visit} for visit in (1, 2) for row in rows])
    preprocess(tiny(images="both.npy"), "store")
    store = {"images": "both.npy", "cohort": "store"}
    fit_tiny("a,b", cv=0, where=["visit=1"], **store)
    permute(RUN, n=3)
    kill_between_scores(where=["visit=2"], **store)
    assert_that_only_a_is_summarised()
    assert "other images" in refused("permute", "--out", RUN)


def test_scores_with_different_options_are_named():
    fit_tiny("a,b", cv=0)
    assert "differ" not in skpd("permute", "--n", 39, "--out", RUN, "--jobs", 1).stderr
    kill_between_scores(adjust_total=True)
    warning = "differ in their options: adjust_total"
    assert warning in skpd("permute", "--n", 39, "--out", RUN, "--jobs", 1).stderr
    export(RUN)
    assert warning in (RUN / "index.html").read_text()


def test_a_source_that_was_killed_anywhere_gives_its_old_images_or_its_new():
    old = preprocess(tiny(), RUN).record.images_digest
    states = states_on_the_way(lambda: preprocess(tiny(images="other.npy"), RUN, force=True))
    new = read_json(RUN / "cohort/cohort.json")["images_digest"]
    halfway = [state for state in states if is_pending(Path(state))]
    assert len(halfway) > 10
    others = [state for state in states if state not in halfway]
    for state in [*halfway, *others[::10], others[-1]]:
        allowed = [new] if state in halfway else [old, new]
        stored = Inputs(outcome="y.csv", column="a", id_column="id", cohort=state)
        assert preprocess(stored, f"from-{state}").record.images_digest in allowed, state


def test_a_run_finds_the_store_that_was_killed_while_it_took_the_same_images_again():
    preprocess(tiny(), RUN)
    fit_tiny(cohort=RUN, out="reader", cv=0)
    kill_before_placing("model.npz", lambda: fit_tiny("b", force=True))
    skpd("permute", "--n", 3, "--out", "reader", "--jobs", 1)


def test_a_read_only_source_that_is_half_replaced_says_so_and_its_copy_opens(monkeypatch):
    preprocess(tiny(), RUN)
    fit_tiny(cohort=RUN, out="reader", cv=0)
    kill_before_placing("cohort/images.npy", lambda: preprocess(tiny(images="other.npy"), RUN, force=True))
    before = visible()
    make_read_only(monkeypatch, RUN)
    for command in (lambda: fit_tiny(cohort=RUN, out="second"), lambda: permute("reader", n=3)):
        with pytest.raises(InputError, match=r"run is halfway .*Read-only.*write access"):
            command()
    assert visible() == before
    shutil.copytree(RUN, "copy")
    skpd("fit", "--cohort", "copy", *TABLE, "--column", "a", *QUICK_FLAGS, "--extent", "blocks", "--out", "second")


def test_a_read_only_source_goes_on_serving_its_runs_while_its_images_are_whole(monkeypatch):
    fit_tiny(cv=0)
    fit_tiny("b", cohort=RUN, out="reader", cv=0)
    kill_before_placing("permutation.json", lambda: permute(RUN, n=3))
    make_read_only(monkeypatch, RUN)
    assert permute("reader", n=3)["n_permutations"] == 3
