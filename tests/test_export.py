import os
import re
import shutil
from io import BytesIO
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import nibabel as nib
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.image import imread
from nilearn.datasets import load_mni152_template

from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.images.template import mni_doubt, mni_template
from skpd_cli.pipeline.export import export, report
from skpd_cli.report import arrays, brain, canvas
from skpd_cli.report.maps import GRADIENTS, Maps
from skpd_cli.report.pictures import MapPictures
from skpd_cli.simulate.studies import disc
from skpd_cli.system.errors import RunError
from tests.browser import evaluate
from tests.folders import skip_rendering
from tests.helpers import (
    CENTRE,
    LAS,
    SHAPE,
    centre_of,
    planted,
    read_json,
    read_tsv,
    refused,
    skpd,
    skpd_json,
    voxels,
    world,
    write_csv,
    write_stack,
)

REPORT = Path("skpd_out/export/report.html")
MY_FILES = ("mask.png", "regions.xlsx", "coef.txt", "region-01_notes.txt", "term-paper.docx")
"""A user's files, named like those that an export replaces."""
MARKUP_NAME = "<img src=x onerror=document.title=1>"
FORMULA_ID = "=cmd|<script>document.title=2</script>"


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG") and Path(path).stat().st_size > 5000


@pytest.fixture
def undrawn(monkeypatch):
    """`export()` in this process spends no time on pictures. Commands still draw them."""
    monkeypatch.setattr(report, "_map_drawings", lambda *_: {})
    monkeypatch.setattr(canvas, "for_screen", bytes)
    monkeypatch.setattr(Figure, "savefig", Mock())


@pytest.fixture(scope="module")
def permuted_once(study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("permuted")
    rows = [{"id": row["participant_id"], MARKUP_NAME: row["score"], "age": row["age"]} for row in study.rows]
    table = write_csv(folder / "t.csv", [*rows, {"id": FORMULA_ID, MARKUP_NAME: 1, "age": 50}])
    options = ["--column", MARKUP_NAME, "--covariates", "age", "--rank", 1, "--shifts", 2, "--cv", 2]
    skpd("fit", *study.arguments, "--outcome", table, *options, "--out", folder / "run")
    skpd("permute", "--n", 19, "--jobs", 1, "--out", folder / "run")
    return folder / "run"


@pytest.fixture
def permuted(permuted_once):
    """A run with p-values, whose table holds markup and a formula."""
    return Path(shutil.copytree(permuted_once, "skpd_out"))


@pytest.mark.parametrize(
    "change", [lambda image, k: image, lambda image, k: nib.as_closest_canonical(image)], ids=["LAS", "RAS"]
)
def test_a_signal_in_the_right_hemisphere_is_exported_there(study, change, undrawn):
    study.save("images", change)
    options = ["--shape", "24,28,22", "--cv", 0, "--shifts", 2, "--covariates", "age"]
    skpd("fit", "--images", "images", *study.options, *options)
    export()
    template = load_mni152_template()
    for name, kind in (("mask", "uint8"), ("region-01_mask", "uint8"), ("regions", "int16"), ("coef", "float32")):
        image = nib.load(f"skpd_out/export/{name}.nii.gz")
        assert (image.shape, image.get_data_dtype()) == (template.shape, kind)
        for affine, code in (image.get_qform(coded=True), image.get_sform(coded=True)):
            assert code == 4
            assert np.allclose(affine, template.affine)
    assert np.linalg.norm(centre_of("skpd_out/export/mask.nii.gz") - CENTRE) < 6
    assert np.linalg.norm(centre_of("skpd_out/export/mask.nii.gz") - centre_of("skpd_out/mask.nii.gz")) < 0.7
    assert "no p-values yet" in REPORT.read_text()
    assert "permutations of" not in REPORT.read_text()


def test_the_input_grid_alpha_and_an_atlas(permuted, study, undrawn, caplog):
    run = permuted
    sides = np.where(world(SHAPE, LAS)[..., 0] > 0, 2, 1).astype(np.uint8)
    nib.save(nib.as_closest_canonical(nib.Nifti1Image(sides, LAS)), "sides.nii.gz")
    Path("sides.txt").write_text("1 Left\n2 =Right<b>\n")
    atlas = ["--atlas", "sides.nii.gz", "--atlas-labels", "sides.txt"]
    assert (
        "=Right<b> (100%)"
        in skpd("export", "--space", "input", "--alpha", 0.05, *atlas, shortcut=skip_rendering).stdout
    )
    assert read_json(run / "export/export.json")["regions"][0]["label"] == "=Right<b> (100%)"
    assert read_tsv(run / "regions.tsv")[0]["label"] == "'=Right<b> (100%)"
    assert np.array_equal(nib.load(run / "export/mask.nii.gz").affine, LAS)
    assert voxels(run / "export/mask.nii.gz")[study.truth].mean() > 0.8
    assert "19 permutations of the outcome&#39;s residuals (Freedman" in REPORT.read_text()
    assert (run / "export/region-01_mask.nii.gz").exists()
    mine = [run / "export" / name for name in MY_FILES]
    for path in mine:
        path.write_text("mine")
    export(alpha=0.01, template=study.paths[0])
    assert "too few" in caplog.text
    assert voxels(run / "export/mask.nii.gz").shape == SHAPE
    assert not voxels(run / "export/mask.nii.gz").any()
    assert not voxels(run / "export/coef.nii.gz").any()
    assert not list(run.glob("export/region-*_mask.nii.gz"))
    assert len(read_tsv(run / "regions.tsv")) == 1
    assert all(path.read_text() == "mine" for path in mine)


def test_no_region_is_a_normal_result(study):
    assert "No region found" in skpd("fit", *study.arguments, "--column", "noise", "--shifts", 2, "--cv", 2).stdout
    assert skpd_json("permute", "--n", 19, "--jobs", 1)["p_global"] > 0.05
    assert skpd_json("permute", "--n", 3, "--method", "region")["regions"] == []
    skpd("export", "--space", "input")
    assert "No region was found" in REPORT.read_text()
    assert is_png("skpd_out/export/overlay.png")


def test_the_report_works_offline_in_a_browser_and_keeps_text_as_text(permuted):
    result = skpd("export", "--quiet", "--jobs", 1, env={"PATH": os.environ["PATH"], "HOME": "/dev/null"})
    assert result.stderr == "", "without a home folder or a display"
    assert str(REPORT) in result.stdout
    assert is_png("skpd_out/export/overlay.png")
    assert read_tsv("skpd_out/cohort/excluded.tsv")[0]["id"] == "'" + FORMULA_ID
    script = """const frame = page.querySelector("iframe"), inner = frame.contentDocument;
        const canvas = inner.querySelector("canvas");
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
        const remote = [page, inner].flatMap(each => [...each.querySelectorAll("[src], link[href]")])
            .filter(node => !(node.src || node.href).startsWith("data:"));
        const first = canvas.ariaLabel, box = canvas.getBoundingClientRect();
        const at = {clientX: 0.1 * box.width, clientY: box.top + box.height / 2, buttons: 1};
        canvas.dispatchEvent(new frame.contentWindow.PointerEvent("pointerdown", at));
        return [[...page.images].filter(image => image.naturalWidth > 300).length, new Set(pixels).size > 100,
            remote.length, first, canvas.ariaLabel, page.title, page.body.textContent]"""
    *counts, first, left, title, text = evaluate(REPORT, script)
    assert counts == [11, True, 0]
    assert re.match(r"x = [34]\d, .*: in region 1, specific, probability (1|0\.9)", first)
    assert re.fullmatch(r"x = -\d+, y = -\d+, z = -?\d+", left)
    assert title.startswith(MARKUP_NAME)
    assert FORMULA_ID in text


def test_a_failed_picture_loses_nothing(run, monkeypatch):
    monkeypatch.setattr(brain, "plot_img", lambda *args, **options: 1 / 0)
    with pytest.raises(RunError, match="'overlay' could not be drawn"):
        export(space="input")
    assert voxels(run / "export/mask.nii.gz").any()
    assert not (run / "export/overlay.png").exists()
    (exported,) = read_tsv(run / "export/regions.tsv")
    assert exported.items() > read_tsv(run / "regions.tsv")[0].items()
    page = REPORT.read_text()
    assert "could not be drawn" in page
    assert 'id="regions"' in page
    assert 'alt="Each subject as predicted' in page, "the held-out chart comes later and is still drawn"


@pytest.mark.parametrize(
    ("affine", "doubtful"),
    [
        (LAS, False),
        (np.eye(4), True),
        (np.diag([8.0, 8, 8, 1]), True),
        (np.diag([3, 3, 3, 1]) @ LAS, True),
        (LAS + 80 * np.eye(4, k=2) * [0, 0, 0, 1], True),
    ],
)
def test_images_outside_mni_space_are_noticed(study, affine, doubtful):
    assert (
        bool(mni_doubt(study.images[0] != 0, Space(SHAPE, affine), Space(SHAPE, affine), *mni_template())) == doubtful
    )


def fit_stack(extra, rank):
    """A disc, with `extra` further axes."""
    truth = np.multiply.outer(disc((20, 18), (7, 10), 4), np.ones(extra))
    images, y = planted(truth, 500)
    skpd("fit", *write_stack(images, y), "--block", 4, "--rank", rank, "--shifts", 1, "--cv", 0, "--extent", "blocks")
    rows = skpd_json("predict", "--images", "stack.npy", "--jobs", 1)["predictions"]
    assert np.corrcoef([row["prediction"] for row in rows], y)[0, 1] > 0.7
    return truth


def assert_exported(truth, term):
    assert np.load("skpd_out/export/mask.npy")[truth != 0].mean() > 0.7
    assert is_png("skpd_out/export/overlay.png")
    assert is_png(f"skpd_out/export/term-0{term}_dictionary.png")


@pytest.mark.parametrize("extra", [(3,), (9,), (9, 3)], ids=["colour", "3d", "4d"])
def test_stacks_of_any_order_are_exported_as_arrays(extra, monkeypatch):
    monkeypatch.setattr(arrays, "association", lambda *_: None)  # it has the overlay's panels
    truth = fit_stack(extra, rank=1)
    export(terms=[1])
    assert_exported(truth, term=1)
    assert "no place in MNI space" in refused("export", "--space", "mni")


def test_a_stack_is_exported_with_each_term(undrawn):
    truth = fit_stack((), rank=2)
    skpd("export", "--jobs", 1)
    assert_exported(truth, term=2)
    folder = Path("skpd_out/export")
    terms = [np.load(folder / f"term-0{k}_coef.npy") for k in (1, 2)]
    np.testing.assert_allclose(sum(terms), np.load(folder / "coef.npy"), atol=1e-6)
    export(terms=[2])
    assert {path.name[:7] for path in folder.glob("term-*")} == {"term-02"}


def test_a_picture_has_the_subjects_left_on_the_left_and_cuts_through_every_region(study):
    """Region 1 is negative and lies on the left; region 2 is positive, on the right and 40 mm lower."""
    labels = (study.truth[::-1] + 2 * np.roll(study.truth, -5, axis=2)).astype(np.int32)
    maps = Maps(labels=labels, coef=labels, probability=labels > 0, owners=labels, association=None, overlap=None)
    regions = [
        SimpleNamespace(region=1, status="candidate", sign=-1, x=-CENTRE[0], y=CENTRE[1], z=CENTRE[2]),
        SimpleNamespace(region=2, status="specific", sign=1, x=CENTRE[0], y=CENTRE[1], z=CENTRE[2] - 40),
    ]
    space = Space(SHAPE, LAS)
    picture = MapPictures(brain.BrainPainter(space, study.images[0], space, True, labels), maps, regions, []).overlay(
        ""
    )
    pixels = imread(BytesIO(picture))[:-130, :, :3]
    for sign in (-1, 1):
        columns = np.nonzero(np.abs(pixels - to_rgb(GRADIENTS[sign][1])).max(axis=-1) < 0.02)[1]
        across_its_panel = 5 * columns / pixels.shape[1] % 1
        assert columns.size > 1000
        assert (sign * (across_its_panel - 0.5) > 0).all()
        panels = 5 * columns // pixels.shape[1]
        assert (panels >= 2).all() if sign < 0 else (panels < 2).all(), "each is only in the slices that cut it"
