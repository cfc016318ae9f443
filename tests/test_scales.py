"""Images on two scales are named with a remedy that works, and honest cohorts raise no alarm."""

import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter

from skpd_cli.cohort.images.pieces import Reader
from skpd_cli.cohort.images.reader import open_image
from skpd_cli.cohort.images.recipe import cut
from skpd_cli.cohort.images.scales import Level, level_of, mixed_scales, split_by_scale
from skpd_cli.cohort.images.space import Space
from skpd_cli.pipeline.export import export
from skpd_cli.pipeline.predict import predict
from skpd_cli.pipeline.preprocess import Inputs, preprocess
from tests.folders import skip_drawing
from tests.helpers import LAS, ROOT, SHAPE, skpd

AXES = np.indices(SHAPE, sparse=True)


def lesion(rng):
    distance = np.sqrt(sum((axis - centre) ** 2 for axis, centre in zip(AXES, rng.integers(4, 16, 3), strict=True)))
    return (distance < rng.uniform(0.5, 7)).astype(np.float32)


def with_hot_voxel(rng):
    values = rng.normal(5, 1, SHAPE)
    values[3, 3, 3] *= 1000 if rng.random() < 0.1 else 1
    return values


KINDS = {
    "mask": lesion,
    "mask on a faint background": lambda rng: lesion(rng) + 1e-9 * rng.standard_normal(SHAPE),
    "probability": lambda rng: np.clip(0.5 + 6 * gaussian_filter(rng.standard_normal(SHAPE), 1), 0, 1),
    "intensity": lambda rng: rng.lognormal(6, 0.25) * rng.uniform(0.2, 1, SHAPE),
    "noise": lambda rng: rng.standard_normal(SHAPE),
    "hot voxel": with_hot_voxel,
}


@given(
    kind=st.sampled_from(list(KINDS)),
    factor=st.sampled_from([1 / 255, 0.01, 100, 255, 1e20]),
    odd=st.sampled_from([1, 2, 15, 29]),
    seed=st.integers(0, 999),
)
def test_the_scales_are_told_apart_exactly(kind, factor, odd, seed):
    rng = np.random.default_rng(seed)
    images = [KINDS[kind](rng).astype(np.float32) for _ in range(30)] + [np.zeros(SHAPE, np.float32)]
    assert split_by_scale([level_of(image) for image in images]) == [list(range(30))]
    scales = split_by_scale([level_of(image * (factor if k < odd else 1)) for k, image in enumerate(images)])
    assert sorted(scales) == [list(range(odd)), list(range(odd, 30))]


@pytest.mark.parametrize(
    ("kind", "factors", "words"),
    [
        ("mask", [1, 100, 255], "3 scales.*about 1 .*about 100 .*about 255 .*--normalize max"),
        ("mask", [1, 2], "two scales.*--normalize max"),
        ("probability", [100, 255], "two scales.*about 100 .*about 255 .*--normalize max"),
        ("intensity", [1, 100], "--normalize mean"),
        ("noise", [1, 10], "--normalize zscore"),
    ],
)
def test_the_remedy_suits_the_kind_of_image(kind, factors, words):
    rng = np.random.default_rng(0)
    levels = [level_of(KINDS[kind](rng) * factor) for factor in factors * 12]
    assert re.search(words, mixed_scales([f"s{k}" for k in range(len(levels))], levels))


def test_small_lesions_that_smoothing_left_faint_are_no_second_scale():
    distance = np.linalg.norm(np.indices((40, 40, 40)) - 20, axis=0)
    levels = [level_of(gaussian_filter((distance < radius) * 1.0, 3)) for radius in (1.5, *np.linspace(6, 14, 20))]
    assert levels[0].peak < 0.05
    assert len(split_by_scale(levels)) == 1
    levels[9] = levels[9]._replace(typical=255 * levels[9].typical, peak=255 * levels[9].peak)
    assert split_by_scale(levels[1:])[1] == [8]


@pytest.mark.parametrize(("brighter", "scales"), [(4, 1), (5, 2)])
def test_a_small_ratio_makes_a_scale_only_with_five_images(brighter, scales):
    levels = [Level(typical, 2 * typical, 1) for typical in [100] * 20 + [255] * brighter]
    assert len(split_by_scale(levels)) == scales


def test_a_speck_between_the_sampled_planes_of_a_large_image_is_found():
    image = np.full((96, 96, 96), 1e-9, np.float32)
    image[5, 5, 5] = 255
    assert level_of(image).typical == pytest.approx(255)
    assert level_of(image + 100).typical == pytest.approx(100)


def save_masks(study, folder, value):
    rng = np.random.default_rng(0)
    return study.save(folder, lambda image, k: nib.Nifti1Image((lesion(rng) * value(k)).astype("u1"), LAS), n=40)


def test_masks_on_two_scales_are_named_everywhere_and_the_remedy_restores_them(study, monkeypatch):
    save_masks(study, "mixed", lambda k: 1 if k % 3 else 255)
    arguments = ["--images", "mixed", *study.options, "--shape", "9,11,9", "--block", 3, "--quiet"]
    arguments += ["--cv", 0, "--extent", "blocks", "--shifts", 1]
    words = r"26 images with values up to about 1 \(sub-002, .*14 images with values up to about 255 \(sub-001, "
    for _ in ("stored", "reused"):
        assert re.search(words + ".*--normalize max --force", skpd("fit", *arguments).stderr)
    skip_drawing(monkeypatch)
    export(space="input")
    assert re.search(words, Path("skpd_out/export/report.html").read_text())
    assert "scales" not in skpd("fit", *arguments, "--normalize", "max", "--force").stderr
    clean = Inputs(images=save_masks(study, "clean", lambda k: 1), outcome=study.table, shape=(9, 11, 9))
    assert np.array_equal(np.load("skpd_out/cohort/images.npy"), preprocess(clean, "clean_run").images)


def test_a_resumed_run_still_knows_the_scales(study, caplog):
    paths = save_masks(study, "mixed", lambda k: 255 if k == 1 else 1)
    inputs = Inputs(images=paths, outcome=study.table, shape=(9, 11, 9), mask=study.paths[0])
    whole = Reader.piece
    with pytest.MonkeyPatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(Reader, "piece", lambda reader, index, box: whole(reader, index, box) if index < 20 else 1 / 0)
        preprocess(inputs, "run")
    with caplog.at_level("INFO", "skpd_cli"):
        preprocess(inputs, "run")
    assert "Resuming" in caplog.text
    assert "1 image with values up to about 255 (sub-002)" in caplog.text


def test_predict_names_images_on_another_scale(run, study, caplog):
    factors = [1, 100, 1, 0.01]
    paths = study.save("new", lambda image, k: nib.Nifti1Image(image.dataobj * factors[k], LAS), n=4)
    predict(paths[::2], table=study.table)
    assert "scale" not in caplog.text
    predict(paths, table=study.table)
    assert re.search(r"another scale.*1 image .*sub-004.*1 image .*sub-002", caplog.text)


@pytest.mark.parametrize("images_kept", [True, False])
def test_predict_does_so_for_a_folder_without_recorded_levels(images_kept, caplog):
    folder = Path(shutil.copytree(ROOT / "tests/fixtures/format_1", "old"))
    if not images_kept:
        (folder / "run/cohort/images.npy").unlink()
    new = nib.load(folder / "new.nii.gz")
    for factor in (1, 255, 0.01):
        caplog.clear()
        nib.save(nib.Nifti1Image(new.get_fdata() * factor, new.affine), "scaled.nii")
        predict(["scaled.nii"], folder / "run", table=folder / "new.csv")
        assert ("another scale" in caplog.text) == (factor != 1)


@pytest.mark.parametrize("cohort", ["soop/images", "ixi/grey", "ixi/t1", "simulated"])
def test_real_cohorts_are_on_one_scale_until_one_image_is_not(cohort, request):
    folder = ROOT / "example_data/images" if cohort == "simulated" else request.getfixturevalue("shared_data") / cohort
    images = [open_image(path) for path in sorted(folder.glob("*.nii.gz"))[:50]]
    levels = [cut(image.read(), image.affine, Space(image.shape, image.affine).upright()).level for image in images]
    assert len(levels) == 50
    assert len(split_by_scale(levels)) == 1
    assert split_by_scale([level_of(images[0].read() * np.float32(100)), *levels[1:]])[1] == [0]
