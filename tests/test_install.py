"""Installing as a user would."""

import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
import zipfile
from importlib.metadata import PathDistribution, distribution
from pathlib import Path

import numpy as np
import pytest
from packaging.requirements import Requirement

from tests.helpers import ROOT, centre_of, read_json

README = (ROOT / "README.md").read_text()


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder], cwd=ROOT, check=True)
    return next(folder.glob("skpd_cli-*.whl"))


def needed_by(package, extras=()):
    """The installed distributions that a package's metadata calls for, directly or not."""
    for need in map(Requirement, package.requires or ()):
        if need.marker is None or any(need.marker.evaluate({"extra": extra}) for extra in ("", *extras)):
            found = distribution(need.name)
            yield found
            yield from needed_by(found, need.extras)


def test_the_wheel_holds_the_whole_package(wheel):
    sources = {str(path.relative_to(ROOT)) for kind in ("py", "html") for path in ROOT.glob(f"skpd_cli/**/*.{kind}")}
    with zipfile.ZipFile(wheel) as archive:
        assert "skpd_cli/cli/main.py" in sources
        assert sources <= set(archive.namelist())


def test_every_dependency_has_a_lowest_version_for_make_test_lowest_to_install():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    for need in [*project["dependencies"], *extras["atlas"], *extras["dask"]]:
        assert re.match(r"[\w.-]+>=[0-9.]+", need), need


def test_the_readmes_commands_find_the_true_region_with_only_what_the_wheel_declares(wheel):
    """The dependencies are linked from this environment, which needs no network and takes no time."""
    home = Path("venv").absolute()
    venv.create(home, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": home}))
    with zipfile.ZipFile(wheel) as archive:
        metadata = next(path for path in zipfile.Path(archive).iterdir() if path.name.endswith(".dist-info"))
        packages = {package.name: package for package in needed_by(PathDistribution(metadata))}
    for package in packages.values():
        for top in {file.parts[0] for file in package.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(package.locate_file(top))

    def run(*command):
        # One CPU, as a scheduler would grant it: the other tests need the rest.
        bare = {"PATH": f"{home / 'bin'}:{os.defpath}", "HOME": os.environ.get("HOME", "/"), "NCPUS": "1"}
        return subprocess.run(list(map(str, command)), env=bare, capture_output=True, text=True, timeout=300)

    # pip itself checks that the linked packages meet every requirement.
    pip = [sys.executable, "-m", "pip", "--python", home / "bin/python"]
    result = run(*pip, "install", "--no-index", "--no-compile", wheel)
    assert result.returncode == 0, result.stderr
    result = run(home / "bin/python", "-c", "import skpd_cli; print(skpd_cli.__file__); import pytest")
    assert result.stdout.startswith(str(site))
    assert "No module named 'pytest'" in result.stderr

    Path("example_data").symlink_to(ROOT / "example_data")
    (script,) = [block for block in re.findall(r"```sh\n(.*?)```", README, re.S) if block.startswith("skpd fit")]
    result = run("bash", "-ec", script)
    assert result.returncode == 0, result.stderr
    assert np.linalg.norm(centre_of("skpd_out/export/mask.nii.gz") - centre_of("example_data/true_mask.nii.gz")) < 4
    assert read_json("skpd_out/permutation.json")["p_global"] == 1 / 501
    assert 'id="regions"' in Path("skpd_out/export/report.html").read_text()


def test_pip_accepts_the_readmes_line_for_a_local_git_url():
    """pip parses the line, and then stops at `--require-hashes`, before it clones or builds."""
    (target,) = re.findall(r'pip install "([^"]*<URL>[^"]*)"', README)
    command = [sys.executable, "-m", "pip", "install", "--dry-run", "--no-index", "--require-hashes"]
    result = subprocess.run([*command, target.replace("<URL>", ROOT.as_uri())], capture_output=True, text=True)
    assert "version control repositories" in result.stderr, result.stderr
