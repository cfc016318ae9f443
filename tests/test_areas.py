"""Named areas: the atlas that ships, and each area's probability."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from skpd_cli.cohort.images.space import Space
from skpd_cli.report.areas import area_probabilities, areas_text
from skpd_cli.report.atlas import SHIPPED, Atlas, shipped_atlas
from tests.folders import skip_drawing
from tests.helpers import REPORT, read_tsv, skpd, skpd_json


def test_the_shipped_atlas_names_known_places_on_the_right_side():
    atlas = shipped_atlas()
    places = {
        (-25, 3, 0): "left putamen",
        (28, -20, -15): "right hippocampus",
        (-11, -19, 7): "left thalamus",
        (38, -18, 60): "right precentral gyrus",
        (-20, -62, -56): "left cerebellum",
        (6, -23, -32): "right corticospinal tract in the pons and medulla",
        (-22, -14, 10): "left posterior limb of the internal capsule",
    }
    for point, name in places.items():
        affine = np.eye(4)
        affine[:3, 3] = point
        assert atlas.shares(np.ones((1, 1, 1), bool), Space((1, 1, 1), affine)) == [(name, 1)]
    x = atlas.space.affine[0, 3] + np.arange(atlas.space.shape[0]) * atlas.space.affine[0, 0]
    counts = np.array([np.bincount(plane.ravel(), minlength=len(atlas.names)) for plane in atlas.areas])
    for name, side in zip(atlas.names, np.sign(x @ counts), strict=True):
        assert side == {"left": -1, "right": 1}.get(name.split()[0], side), name


def test_export_names_regions_with_no_option(run):
    table = Path("skpd_out/regions.tsv").read_text()
    output = skpd("export", shortcut=skip_drawing).stdout
    areas = read_tsv("skpd_out/export/areas.tsv")
    assert list(areas[0]) == ["region", "area", "probability", "overlap"]
    assert areas[0]["area"].startswith("right ")
    for column in ("probability", "overlap"):
        assert sum(float(row[column]) for row in areas if row["region"] == "1") == pytest.approx(1, abs=0.03)
    assert f"Mostly in: {areas[0]['area']}" in output
    assert f"Mostly in: {areas[0]['area']}" in REPORT.read_text()
    assert "Faria" in REPORT.read_text()
    (row,) = read_tsv("skpd_out/export/regions.tsv")
    assert list(row) == [*read_tsv("skpd_out/regions.tsv")[0], "label"]
    assert areas[0]["area"] in row["label"]
    assert Path("skpd_out/regions.tsv").read_text() == table
    assert skpd_json("export", "--atlas", "aal", "--space", "input", shortcut=skip_drawing)["atlas"] == "AAL.nii"
    skpd("export", "--space", "input", shortcut=skip_drawing)
    assert read_tsv("skpd_out/export/areas.tsv")[0]["area"].endswith("_R")


def test_an_areas_probability_is_its_share_of_the_posterior_and_not_of_the_mask():
    space = Space((20, 5, 5), np.eye(4))
    atlas = Atlas("two", 1 + (np.indices(space.shape)[0] >= 10), space, ["unlabelled", "a", "b"])

    draws = [range(4), np.ravel_multi_index(([3, 4, 5, 15], 2, 2), space.shape)]
    chances = area_probabilities(atlas, space, np.ones(space.shape, bool), np.array(draws))
    assert chances == {"a": 0.75, "b": 0.25}
    assert areas_text(chances) == "a (0.75) or b (0.25)"
    assert areas_text({"a": 0.92, "b": 0.08}) == "a (0.92)"


def test_the_lower_medulla_is_named_so():
    image = nib.load(SHIPPED)
    names = shipped_atlas().names
    for point in [(-3, -44, -60), (-2, -48, -64), (-4, -46, -68), (-5, -40, -55)]:
        voxel = np.linalg.solve(image.affine, [*point, 1]).round().astype(int)[:3]
        assert names[image.dataobj[tuple(voxel)]] == "left medulla"
