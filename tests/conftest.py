import os
import shutil
from functools import cache
from pathlib import Path

import pytest
from hypothesis import settings

from skpd_cli.pipeline.permute import permute
from tests.helpers import Study, skpd, write_toy

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def shared_data():
    if "SKPD_TEST_DATA" not in os.environ:
        pytest.skip("SKPD_TEST_DATA does not name the folder of outside data")
    return Path(os.environ["SKPD_TEST_DATA"])


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    return Study(tmp_path_factory.mktemp("study"))


@pytest.fixture(scope="session")
def fitted(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted") / "run"
    skpd("fit", *study.arguments, "--covariates", "age,sex", "--out", folder)
    return folder


@pytest.fixture
def run(fitted):
    """A copy of the fitted run folder, at the default place."""
    return Path(shutil.copytree(fitted, "skpd_out"))


@pytest.fixture(scope="session")
def toy_fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("toy")
    skpd("fit", *write_toy(folder), "--out", folder / "run")
    return folder / "run"


@pytest.fixture
def toy_run(toy_fitted):
    """As `run`, for tests of how permutations are run rather than of what they find."""
    return Path(shutil.copytree(toy_fitted, "skpd_out"))


@pytest.fixture(scope="session")
def uninterrupted(toy_fitted, tmp_path_factory):
    """For a number of permutations of the toy fit, the record that one process writes in one go."""

    @cache
    def record(n):
        return permute(shutil.copytree(toy_fitted, tmp_path_factory.mktemp("uninterrupted") / "run"), n=n)

    return record
