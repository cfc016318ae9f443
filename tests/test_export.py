import os
import re
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nilearn.datasets import load_mni152_template

from skpd_cli.cohort.images.space import Space
from skpd_cli.cohort.images.template import mni_doubt, mni_template
from skpd_cli.pipeline.export import export
from skpd_cli.report import brain
from skpd_cli.simulate.studies import disc
from skpd_cli.system.errors import RunError
from tests.helpers import (
    CENTRE,
    LAS,
    SHAPE,
    centre_of,
    planted,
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
"""A user's own files, named like those that an export replaces."""


def is_png(path):
    return Path(path).read_bytes().startswith(b"\x89PNG") and Path(path).stat().st_size > 5000


@pytest.mark.parametrize(
    "change", [lambda image, k: image, lambda image, k: nib.as_closest_canonical(image)], ids=["LAS", "RAS"]
)
def test_a_signal_in_the_right_hemisphere_is_exported_there(study, change):
    study.save("images", change)
    skpd("fit", "--images", "images", *study.options, "--shape", "24,28,22", "--cv", 0, "--covariates", "age")
    bare = {"PATH": os.environ["PATH"], "HOME": "/dev/null"}
    result = skpd("export", "--quiet", env=bare)
    assert result.stderr == "" and str(REPORT) in result.stdout and is_png("skpd_out/export/overlay.png")
    template = load_mni152_template()
    for name, kind in (("mask", "uint8"), ("region-01_mask", "uint8"), ("regions", "int16"), ("coef", "float32")):
        image = nib.load(f"skpd_out/export/{name}.nii.gz")
        assert (image.shape, image.get_data_dtype()) == (template.shape, kind)
        for affine, code in (image.get_qform(coded=True), image.get_sform(coded=True)):
            assert code == 4 and np.allclose(affine, template.affine)
    assert np.linalg.norm(centre_of("skpd_out/export/mask.nii.gz") - CENTRE) < 6
    assert np.linalg.norm(centre_of("skpd_out/export/mask.nii.gz") - centre_of("skpd_out/mask.nii.gz")) < 0.7
    assert "no p-values yet" in REPORT.read_text() and "permutations of" not in REPORT.read_text()


def test_the_input_grid_alpha_and_an_atlas(run, study):
    skpd("permute", "--n", 19, "--jobs", 1)
    sides = np.where(world(SHAPE, LAS)[..., 0] > 0, 2, 1).astype(np.uint8)
    nib.save(nib.as_closest_canonical(nib.Nifti1Image(sides, LAS)), "sides.nii.gz")
    Path("sides.txt").write_text("1 Left\n2 =Right<b>\n")
    kept = skpd_json(
        "export", "--space", "input", "--alpha", 0.05, "--atlas", "sides.nii.gz", "--atlas-labels", "sides.txt"
    )
    assert (
        kept["regions"][0]["label"] == "=Right<b> (100%)"
        and read_tsv(run / "regions.tsv")[0]["label"] == "'=Right<b> (100%)"
    )
    assert np.array_equal(nib.load(run / "export/mask.nii.gz").affine, LAS)
    assert voxels(run / "export/mask.nii.gz")[study.truth].mean() > 0.8
    assert "19 permutations of the outcome&#39;s residuals (Freedman" in REPORT.read_text()
    assert (run / "export/region-01_mask.nii.gz").exists()
    mine = [run / "export" / name for name in MY_FILES]
    for path in mine:
        path.write_text("mine")
    assert "too few" in skpd("export", "--alpha", 0.01, "--template", study.paths[0]).stderr
    assert voxels(run / "export/mask.nii.gz").shape == SHAPE and not voxels(run / "export/mask.nii.gz").any()
    assert not voxels(run / "export/coef.nii.gz").any() and not list(run.glob("export/region-*_mask.nii.gz"))
    assert len(read_tsv(run / "regions.tsv")) == 1 and all(path.read_text() == "mine" for path in mine)


def test_no_region_is_a_normal_result(study):
    assert "No region found" in skpd("fit", *study.arguments, "--column", "noise").stdout
    assert skpd_json("permute", "--n", 19, "--jobs", 1)["p_global"] > 0.05
    assert skpd_json("permute", "--n", 3, "--method", "region")["regions"] == []
    skpd("export", "--space", "input")
    assert "No region was found" in REPORT.read_text() and is_png("skpd_out/export/overlay.png")


def test_the_report_works_offline_in_a_browser_and_keeps_text_as_text(study):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    name, id = "<img src=x onerror=document.title=1>", "=cmd|<script>document.title=2</script>"
    rows = [{"id": row["participant_id"], name: row["score"]} for row in study.rows] + [{"id": id, name: 1}]
    skpd("fit", *study.arguments, "--outcome", write_csv("t.csv", rows), "--rank", 1)
    skpd("permute", "--n", 19, "--jobs", 1)
    skpd("export")
    assert read_tsv("skpd_out/cohort/excluded.tsv")[0]["id"] == "'" + id
    probe = """<script>addEventListener("load", () => setTimeout(() => {
        const inner = frames[0].document, canvas = inner.querySelector("canvas");
        const pixels = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height).data;
        const remote = [document, inner].flatMap(page => [...page.querySelectorAll("[src], link[href]")])
            .filter(node => !(node.src || node.href).startsWith("data:"));
        document.body.dataset.probe = [[...document.images].filter(image => image.naturalWidth > 300).length,
            new Set(pixels).size > 100, remote.length];
        document.body.dataset.first = canvas.ariaLabel;
        const at = {clientX: 0.1 * canvas.clientWidth, clientY: canvas.clientHeight / 2, buttons: 1};
        canvas.dispatchEvent(new frames[0].PointerEvent("pointerdown", at));
        document.body.dataset.left = canvas.ariaLabel;
    }, 1500))</script>"""
    Path("alone.html").write_text(REPORT.read_text() + probe)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --user-data-dir=profile --virtual-time-budget=9000 --dump-dom"
    command = [browser, *flags.split(), *["--no-sandbox"] * (os.geteuid() == 0), Path("alone.html").absolute().as_uri()]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert re.search(r'data-probe="([^"]*)"', page)[1] == "8,true,0"
    assert re.search(r'data-first="x = [34]\d, [^"]*: in region 1, specific, probability (1|0\.9)', page)
    assert re.search(r'data-left="x = -\d+, y = -\d+, z = -?\d+"', page)
    assert "<title>&lt;img src=x" in page and "<td>=cmd|&lt;script&gt;" in page


def test_a_failed_picture_loses_nothing(run, monkeypatch):
    monkeypatch.setattr(brain, "Slices", lambda *args, **options: 1 / 0)
    with pytest.raises(RunError, match="'overlay' could not be drawn"):
        export(space="input")
    assert voxels(run / "export/mask.nii.gz").any() and not (run / "export/overlay.png").exists()
    assert read_tsv(run / "export/regions.tsv") == read_tsv(run / "regions.tsv") != []
    page = REPORT.read_text()
    assert "could not be drawn" in page and 'id="regions"' in page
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


@pytest.mark.parametrize("extra", [(), (3,), (9,), (9, 3)], ids=["grey", "colour", "3d", "4d"])
def test_stacks_are_exported_as_arrays_with_each_term(extra):
    truth = np.multiply.outer(disc((20, 18), (7, 10), 4), np.ones(extra))
    images, y = planted(truth, 500)
    fit = skpd_json(
        "fit", *write_stack(images, y), "--block", 4, "--rank", 2, "--shifts", 1, "--cv", 0, "--extent", "blocks"
    )
    assert "no place in MNI space" in refused("export", "--space", "mni")
    skpd("export")
    folder = Path("skpd_out/export")
    assert np.load(folder / "mask.npy")[truth != 0].mean() > 0.7 and is_png(folder / "overlay.png")
    if not extra:
        assert fit["rank"] == 2 and is_png(folder / "term-02_dictionary.png")
        np.testing.assert_allclose(
            sum(np.load(folder / f"term-0{k}_coef.npy") for k in (1, 2)), np.load(folder / "coef.npy"), atol=1e-6
        )
        skpd("export", "--term", 2)
        assert {path.name[:7] for path in folder.glob("term-*")} == {"term-02"}
    rows = skpd_json("predict", "--images", "stack.npy")["predictions"]
    assert np.corrcoef([row["prediction"] for row in rows], y)[0, 1] > 0.7
