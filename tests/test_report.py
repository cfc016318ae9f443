"""The report as a reviewer reads it: its first screen, its figures, on paper and on a phone."""

import html
import os
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from PIL import Image
from sklearn.metrics import roc_auc_score

from tests.browser import evaluate, printed
from tests.folders import skip_rendering
from tests.helpers import REPORT, planted, read_json, read_tsv, skpd, skpd_json, voxels, write_csv, write_stack

OVERFLOWING = """return [...page.querySelectorAll("body *")].filter(node => node.getBoundingClientRect().right >
    page.documentElement.clientWidth + 1).map(node => node.outerHTML.slice(0, 60))"""


def text_of(name, path=REPORT):
    found = re.search(rf'<(\w+) id="{name}".*?</\1>', Path(path).read_text(), re.S)[0]
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", found)).split())


@pytest.fixture(scope="module")
def two_scores_once(study, tmp_path_factory):
    """`group` has patients where the score is high, and `low` falls with the ball. Three subjects lack an age."""
    os.chdir(tmp_path_factory.mktemp("report"))
    rows = [
        row | {"low_on_a_long_scale": -row["score"], "age": row["age"] if k > 2 else ""}
        for k, row in enumerate(study.rows)
    ]
    arguments = [*study.arguments, "--covariates", "age,sex"]
    arguments[arguments.index(study.table)] = write_csv("table.csv", rows)
    skpd("fit", *arguments, "--column", "low_on_a_long_scale,noise", "--cv", 2)
    skpd("permute", "--n", 39, "--jobs", 1)
    skpd("export", "--jobs", 1)
    return Path.cwd()


@pytest.fixture
def low(two_scores_once, tmp_path):
    os.chdir(tmp_path)
    return Path(shutil.copytree(two_scores_once / "skpd_out", "skpd_out"), "low_on_a_long_scale/export")


def test_the_first_screen_the_tables_and_the_figures(low, study):
    page = low / "report.html"
    row = read_tsv(low / "regions.tsv")[0]
    area = read_tsv(low / "areas.tsv")[0]["area"]
    assert f"singles out {area}" in text_of("verdict", page)
    assert text_of("findings", page).lower().startswith(area)
    assert f"go with a lower low_on_a_long_scale: {float(row['effect']):+.3g} for one SD" in text_of("findings", page)
    assert "with age, sex allowed for" in text_of("accuracy", page)
    assert f"{read_json(low.parent / 'fit.json')['cv_r2_both']:.3f}" in text_of("accuracy", page)
    assert f"p_study = {read_tsv('skpd_out/summary.tsv')[0]['p_study']}." in text_of("study", page)
    assert (low / re.search(r'<a href="([^"]*)"', page.read_text())[1]).samefile("skpd_out/index.html")
    assert "in MNI space" in text_of("methods", page)
    assert "singles out" not in text_of("methods", page)
    assert "Test them" not in Path("skpd_out/noise/export/report.html").read_text()

    subjects = {(each["variable"], each["level"], each["statistic"]): each for each in read_tsv(low / "cohort.tsv")}
    assert [subjects["subjects", "n/a", "n"][column] for column in ("included", "excluded", "site: a")] == [
        "117",
        "3",
        "39",
    ]
    scores = np.array([-each["score"] for each in study.rows])
    means = subjects["low_on_a_long_scale", "n/a", "mean"]
    np.testing.assert_allclose(
        [float(means["included"]), float(means["excluded"])], [scores[3:].mean(), scores[:3].mean()]
    )
    assert int(subjects["sex", "m", "n"]["included"]) == sum(each["sex"] == "M" for each in study.rows[3:])

    assert row["sign"] == "-1"
    for name in ("glass_brain", "regions", "clusters"):
        image = Image.open(low / f"figures/{name}.png")
        assert image.info["dpi"][0] == pytest.approx(300, abs=0.1)
        red, _, blue = np.moveaxis(np.array(image, float)[:-130, :, :3], 2, 0)
        assert (blue > red + 100).sum() > 20 * (red > blue + 100).sum() + 500, f"{name}: a negative sign is blue"
    red, _, blue = np.moveaxis(np.array(Image.open(low / "figures/glass_brain.png"), float)[:-130, :, :3], 2, 0)
    columns = np.nonzero(blue > red + 100)[1] / red.shape[1]
    assert columns.min() > 0.4, "nothing in the view from the left, or on the left of the view from behind"


def test_on_paper_on_a_phone_and_in_the_viewer(low):
    page = low / "report.html"
    row = read_tsv(low / "regions.tsv")[0]
    assert evaluate(page, OVERFLOWING, 375) == []
    assert evaluate("skpd_out/index.html", 'return page.querySelector("td a").getClientRects().length', 375) == 1
    script = """const frame = page.querySelector("iframe"), inner = frame.contentDocument, seen = [];
        const canvas = inner.querySelector("canvas"), look = () => seen.push(canvas.ariaLabel);
        const set = (id, value) => {
            inner.getElementById(id).value = value;
            inner.getElementById(id).dispatchEvent(new Event("change"));
            look();
        };
        const picture = () => canvas.toDataURL(), first = picture();
        look();
        set("layer", "t");
        seen.push(picture() !== first);
        set("x", -40);
        canvas.dispatchEvent(new frame.contentWindow.KeyboardEvent("keydown", {key: "ArrowLeft", shiftKey: true}));
        look();
        set("place", 1);
        return seen"""
    at_first, _, changed, typed, moved, at_peak = evaluate(page, script)
    assert re.match(rf"x = {float(row['x']):.0f}, .*in region 1, specific, probability (1|0\.9).*t = -", at_first)
    assert changed
    assert typed.startswith("x = -40,") and "region" not in typed
    assert re.match(r"x = -4[5-9],", moved)
    assert f"t = {float(read_tsv(low / 'clusters.tsv')[0]['t']):.1f}" in at_peak
    paper = printed(page)
    assert f"{float(row['p_fwe']):.3g} {float(row['p_specific']):.3g} {float(row['replication']):.2f}" in paper
    assert "Sparse Kronecker" in paper
    assert "Stability is the share" in paper


def test_two_classes_lead_with_the_gain_over_the_covariates_and_the_background_is_exported(study):
    arguments = [
        *study.arguments,
        "--column",
        "group",
        "--family",
        "binomial",
        "--covariates",
        "age",
        "--groups",
        "participant_id",
    ]
    fit = skpd_json("fit", *arguments, "--cv", 3)
    held = {
        name: [float(row[name]) for row in read_tsv("skpd_out/heldout.tsv")]
        for name in ("outcome", "both", "covariates_only")
    }
    gain = roc_auc_score(held["outcome"], held["both"]) - roc_auc_score(held["outcome"], held["covariates_only"])
    assert fit["cv_auc_gain"] == pytest.approx(gain, abs=1e-4)
    assert 0 < fit["cv_auc_gain_interval"][0] < gain < fit["cv_auc_gain_interval"][1]
    skpd("permute", "--n", 19, "--jobs", 1)
    skpd("export", "--space", "input", "--jobs", 1)
    assert f"the images add {gain:+.3f} (95%" in text_of("accuracy")
    assert "By a heuristic" in text_of("methods") and "Berrett" not in REPORT.read_text()
    assert {"group: control", "group: patient"} < read_tsv("skpd_out/export/cohort.tsv")[0].keys()
    assert Path("skpd_out/export/figures/prediction.png").exists()
    arrays = np.load("skpd_out/model.npz")
    background = nib.as_closest_canonical(nib.load("skpd_out/export/background.nii.gz")).get_fdata()
    expected = arrays["both_coef"] - arrays["both_share"] * voxels("skpd_out/coef.nii.gz")
    assert np.abs(background).sum() == pytest.approx(np.abs(expected).sum(), rel=1e-3) != 0


def test_an_empty_fit_claims_nothing_and_a_second_export_leaves_no_stale_figure():
    rng = np.random.default_rng(0)
    skpd("fit", *write_stack(rng.standard_normal((60, 8, 8)), rng.standard_normal(60)), "--block", 4, "--shifts", 1)
    skpd("export", "--jobs", 1, shortcut=skip_rendering)
    assert "0.000 (" not in REPORT.read_text()
    assert not re.search("mask|ellipsoid|extent", text_of("methods"))
    Path("skpd_out/export/figures/mine.png").write_text("mine")
    skpd("fit", "--block", 4, "--shifts", 1, "--cv", 0, "--force")
    assert [path.name for path in Path("skpd_out/export/figures").iterdir()] == ["mine.png"]


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("strength", [0, 1], ids=["noise", "diffuse"])
def test_a_verdict_of_none_speaks_of_an_accuracy_that_seems_to_contradict_it(strength, family):
    """Weights of alternating sign give no block's mean anything to show."""
    images, y = planted(strength * (-1.0) ** np.indices((16, 16)).sum(axis=0), n=200)
    arguments = write_stack(images, y if family == "gaussian" else 1 * (y > 0))
    skpd("fit", *arguments, "--family", family, "--block", 2, "--shifts", 1, "--dictionary", "flat")
    said = skpd("permute", "--n", 19, "--jobs", 1).stdout
    assert "no evidence" in said
    assert ("The held-out accuracy hints" in said) == bool(strength)


def test_a_verdict_of_none_speaks_of_a_voxel_that_passes():
    """Two voxels of one block cancel."""
    truth = np.zeros((8, 8))
    truth[0, :2] = 1, -1
    arguments = write_stack(*planted(truth, n=100))
    skpd("fit", *arguments, "--block", 4, "--shifts", 1, "--dictionary", "flat", "--extent", "blocks", "--cv", 0)
    assert "This cohort gives no evidence" in skpd("permute", "--n", 19, "--jobs", 1).stdout
    skpd("export", "--jobs", 1, shortcut=skip_rendering)
    assert text_of("verdict").startswith("The global test gives no evidence")
    assert "Part of the voxel-wise map passes" in text_of("verdict")
