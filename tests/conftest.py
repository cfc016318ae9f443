import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from tests.helpers import Study, skpd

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
    """A fitted run folder of this test's own, at the default place."""
    return Path(shutil.copytree(fitted, "skpd_out"))
