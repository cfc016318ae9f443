"""Folders, stacks and repeats as people have them; and a store's safety from a job that wakes up late."""

import os
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from skpd_cli.cohort.images.sources import find_images
from skpd_cli.cohort.store import filling
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from skpd_cli.system.errors import InputError
from tests.helpers import LAS, read_json, skpd, stored_images, write_csv


@pytest.mark.parametrize("entry", ["study/images", "study/images/**/*.nii"])
def test_links_are_followed_once_and_hidden_folders_are_not_searched(entry):
    for name in ("images/a/1", "elsewhere/b/2", "images/.git/annex/3", "other/4"):
        path = Path("study", name + ".nii")
        path.parent.mkdir(parents=True)
        path.touch()
    links = {"b": "../elsewhere/b", "a/loop": "..", "a/again": "..", "up": "..", "0": "a", "self": "self"}
    for name, target in links.items():
        Path("study/images", name).symlink_to(target)
    assert find_images([entry]) == [Path("study/images", name).absolute() for name in ("a/1.nii", "b/2.nii")]


def test_a_stack_of_afni_opens(study):
    table = write_csv("score.csv", study.rows[:12])
    stack = np.moveaxis(study.images[:12], 0, -1)
    for name, values in (("four", stack), ("five", stack[:, :, :, None])):
        nib.save(nib.Nifti1Image(values, LAS), f"{name}.nii")
        preprocess(Inputs(images=[f"{name}.nii"], outcome=table, shape="native"), name)
    assert np.array_equal(stored_images("five"), stored_images("four"))


def test_rescans_under_other_ids_are_kept_together(study):
    def rescan(image, k):
        first = study.images[k - 30 if k >= 30 else k]
        noise = np.random.default_rng(k).normal(0, 5, first.shape) * (first != 0)
        return nib.Nifti1Image((first + noise) * (1 + k / 200), LAS)

    study.save("images", rescan, n=33)
    arguments = ["preprocess", "--images", "images", "--outcome", study.table, "--shape", "native"]
    for _ in range(2):
        message = skpd(*arguments).stderr
        assert "sub-001 ≈ sub-031" in message
        assert "--groups" in message
    assert np.load("skpd_out/cohort/variables.npz")["related"].tolist() == [*range(30), 0, 1, 2]
    assert "different people" in skpd(*arguments, "--groups", "participant_id", "--force").stderr
    assert read_json("skpd_out/cohort/cohort.json")["n_groups"] == 33
    skpd(*arguments, "--column", "score,noise", "--out", "two")
    scores = read_json("two/cohort/cohort.json")["scores"]
    assert scores[1]["variables_key"] == read_json("two/noise/cohort/cohort.json")["variables_key"]
    assert read_json("two/noise/cohort/cohort.json")["n_groups"] == 30


@pytest.mark.parametrize("store", ["full", "cells"])
def test_a_holder_that_lost_its_lock_cannot_alter_the_next_ones_store(study, monkeypatch, store):
    inputs = Inputs(images=study.paths[:20], outcome=study.table, shape=(16, 24, 16), store=store)
    add = filling.Tally.add
    stored = {}

    def suspended(tally, image):
        if len(tally.entries) == 10:
            monkeypatch.setattr(filling.Tally, "add", add)
            files = [path.open("rb+") for path in Path("run").glob(".cohort*/*")]
            next(Path("run/.skpd/claim").iterdir()).unlink()  # as a job on another host does after a minute
            preprocess(inputs, "run")
            stored.update({path: path.read_bytes() for path in Path("run/cohort").iterdir()})
            for file in files:
                with file:
                    file.seek(200)
                    file.write(b"written late")
        add(tally, image)

    monkeypatch.setattr(filling.Tally, "add", suspended)
    with pytest.raises(InputError, match="lost its lock"):
        preprocess(inputs, "run")
    assert {path: path.read_bytes() for path in Path("run/cohort").iterdir()} == stored
    assert preprocess(inputs, "whole").record == preprocess(inputs, "run", force=True).record


def test_windows_is_pointed_to_wsl(study, monkeypatch):
    monkeypatch.delattr(os, "pwrite")
    with pytest.raises(InputError, match="WSL"):
        preprocess(Inputs(images=study.paths[:12], outcome=study.table), "run")
    assert not Path("run").exists()
