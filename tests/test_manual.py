"""The manual and the simulated data. test_install.py runs the README's commands."""

import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from threadpoolctl import threadpool_limits

from tests.helpers import ROOT, refused, skpd, skpd_json, voxels

README = (ROOT / "README.md").read_text()
OPTION = r"--[a-z0-9][a-z0-9-]*"


def test_the_manuals_python_runs():
    scope = {}
    for block in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S):
        with threadpool_limits(1):
            exec(block.replace("example_data", str(ROOT / "example_data")), scope)
    assert scope["model"].region_mask_[24, 40]
    assert scope["test"]["p_global"] <= 0.05


def test_the_manual_names_every_option_and_its_links_work():
    documented = set(re.findall(OPTION, (ROOT / "docs/commands.md").read_text()))
    for command in ("preprocess", "fit", "permute", "export", "predict", "power", "simulate"):
        # An option's line may begin with a short form, and hold a second long one.
        lines = re.findall(r"^  (-.*?)(?:  |$)", skpd(command, "--help").stdout, re.M)
        options = set(re.findall(OPTION, " ".join(lines))) - {"--help"}
        assert "--out" in options
        assert not options - documented
    for page in (ROOT / "README.md", *(ROOT / "docs").glob("*.md")):
        for link, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / link if link else page
            assert target.exists(), f"{page.name}: {link}"
            if anchor:
                assert anchor in anchors(target), f"{page.name}: {link}#{anchor}"


def test_the_readmes_table_lists_every_page():
    listed = set(re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", README, re.M))
    assert "glossary.md" in listed
    assert listed == {page.name for page in ROOT.glob("docs/*.md")}


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_example_data_are_small_and_what_simulate_writes():
    example = ROOT / "example_data"
    assert sum(path.stat().st_size for path in example.rglob("*") if path.is_file()) <= 8e6
    skpd("simulate", "--n", 3, "--out", "few")
    for name in ("images/sub-003_sim.nii.gz", "true_mask.nii.gz"):
        np.testing.assert_allclose(voxels(Path("few", name)).astype(int), voxels(example / name), atol=1)
    assert "--force" in refused("simulate", "--out", "few")
    Path("mine").mkdir()
    Path("mine/tmt.csv").write_text("real data")
    assert "not simulated" in refused("simulate", "--out", "mine", "--force")
    assert Path("mine/tmt.csv").read_text() == "real data"


@pytest.mark.parametrize("study", ["circle", "circles", "butterfly", "random-signs", "colour", "nonlinear"])
def test_the_papers_studies_come_with_their_truth(study):
    skpd("simulate", "--study", study, "--n", 20, "--sigma", 0)
    images, truth = np.load("skpd_sim/images.npy"), np.load("skpd_sim/true_coef.npy")
    y = np.loadtxt("skpd_sim/outcome.csv", delimiter=",", skiprows=1, usecols=1)
    sums = (images * truth).reshape(20, 4, len(truth) // 4, 4, -1).sum(axis=(2, 4))
    np.testing.assert_allclose(y, (np.maximum(sums, 0) if study == "nonlinear" else sums).sum(axis=(1, 2)), atol=1e-6)
    assert np.array_equal(np.load("skpd_sim/true_mask.npy"), truth != 0)
    assert 100 < np.count_nonzero(truth) < 1000


def test_sigma_is_the_spread_of_the_noise():
    skpd("simulate", "--study", "random-signs", "--n", 200, "--sigma", 5)
    signal = np.tensordot(np.load("skpd_sim/images.npy"), np.load("skpd_sim/true_coef.npy"))
    y = np.loadtxt("skpd_sim/outcome.csv", delimiter=",", skiprows=1, usecols=1)
    assert 4 < np.std(y - signal) < 6


def test_the_simulated_score_rises_with_age_and_as_the_ball_darkens():
    skpd("simulate", "--n", 60, "--voxel-size", 12, "--r2", 1, "--jobs", 1)
    table = np.genfromtxt("skpd_sim/tmt.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    inside = voxels("skpd_sim/true_mask.nii.gz") > 0
    means = np.array([voxels(path)[inside].mean() for path in sorted(Path("skpd_sim/images").iterdir())])
    expected = 60 + 0.5 * (table["age"] - 63) + 1.5 * (table["sex"] == "M") - 9 * (means - means.mean()) / means.std()
    np.testing.assert_allclose(table["tmt"], expected, atol=0.01)


def test_two_balls_lie_in_the_simulated_brains():
    result = skpd_json("simulate", "--study", "two-balls", "--n", 2)
    truth = voxels(result["true_mask"]) > 0
    assert truth.sum() == 925 + 257
    assert voxels("skpd_sim/images/sub-001_sim.nii.gz")[truth].all()


def test_the_manuals_tables_are_the_benchmarks_results():
    results = runpy.run_path(ROOT / "benchmarks/results.py")
    pages = [path.read_text() for path in ROOT.glob("docs/*.md")]
    assert all(results["with_tables"](page) == page for page in pages)
    shown = set(re.findall(r"(?:<!-- table: |results/)([\w-]+)(?: -->|\.json)", "".join(pages)))
    assert shown == {path.stem for path in ROOT.glob("benchmarks/results/*.json")} != set()
