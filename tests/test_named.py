"""`--named`: what the files come to, and what is said of the signals."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
import statsmodels.api as sm
from statsmodels.stats.multitest import multipletests

from skpd_cli.cohort.images.space import Space
from skpd_cli.inference.further import NAMED, further_p
from skpd_cli.inference.named import Named
from skpd_cli.inference.p_values import holm
from skpd_cli.pipeline.named.streamlines import shipped_bundles
from tests.folders import skip_rendering
from tests.helpers import (
    CENTRE,
    LAS,
    REPORT,
    SHAPE,
    analysis_of,
    read_json,
    read_tsv,
    refused,
    skpd,
    smooth_images,
    world,
    write_csv,
)

POINTS = world(SHAPE, LAS)
HOSTILE = "<b>&x"


def save(path, values, affine=LAS):
    nib.save(nib.Nifti1Image(np.asarray(values, np.float32), affine), path)
    return path


def ball(centre, radius):
    return np.linalg.norm(POINTS - centre, axis=-1) < radius


def by_name(path):
    return {row["name"]: row for row in read_tsv(path)}


def save_line(path, x, y=-22):
    """Two streamlines that run upwards through the middles of neighbouring columns of voxels."""
    lines = [np.array([[x, y + shift, -36], [x, y + shift, 52]], np.float32) for shift in (0, 8)]
    nib.streamlines.save(nib.streamlines.Tractogram(lines, affine_to_rasmm=np.eye(4)), str(path))
    return path


@pytest.fixture(scope="module")
def asked(study, tmp_path_factory):
    """The true ball, a label image of it with one voxel more and of its mirror image, and a weight map."""
    folder = tmp_path_factory.mktemp("asked")
    twin = study.truth.copy()
    twin[tuple(np.argwhere(twin)[0] - [1, 0, 0])] = True
    save(
        folder / "areas.nii.gz",
        (7 * twin + 2 * ball(CENTRE * [-1, 1, 1], 18))[::-1],
        LAS @ nib.affines.from_matvec(np.diag([-1, 1, 1]), [19, 0, 0]),
    )
    (folder / "areas.tsv").write_text(f"index\tname\n2\t{HOSTILE}\n7\ttwin\n")
    weights = ball([0, 20, 10], 30) * (POINTS[..., 0] + 0.5)
    files = save(folder / "true.nii.gz", study.truth), folder / "areas.nii.gz", save(folder / "network.nii", weights)
    named = [word for file in files for word in ("--named", file)]
    out = ["--out", folder / "run", "--jobs", 1]
    skpd("fit", *study.arguments, "--covariates", "age", "--cv", 0, *named, "--by", "site", *out)
    untested = read_tsv(folder / "run/named.tsv")
    verdict = skpd("permute", "--n", 39, *out).stdout
    return {"run": folder / "run", "weights": weights, "untested": untested, "verdict": verdict, "named": named}


def test_the_effect_alone_is_that_of_a_regression_on_the_weighted_mean(asked, study):
    rows = by_name(asked["run"] / "named.tsv")
    assert [(name, row["kind"]) for name, row in rows.items()] == [
        ("true", "mask"),
        (HOSTILE, "area"),
        ("twin", "area"),
        ("network", "weights"),
    ]
    score, age = (np.array([row[name] for row in study.rows]) for name in ("score", "age"))
    for name, weights in (
        ("true", study.truth),
        (HOSTILE, ball(CENTRE * [-1, 1, 1], 18)),
        ("network", asked["weights"]),
    ):
        mean = np.tensordot(study.images.astype(float), weights, 3)
        reference = sm.OLS(score, sm.add_constant(np.column_stack([mean / mean.std(ddof=1), age]))).fit()
        assert float(rows[name]["effect_alone"]) == pytest.approx(reference.params[1], rel=1e-3)
        assert float(rows[name]["effect_alone_low"]) <= reference.conf_int()[1, 0] + 1e-3
    assert "p_fwe" not in asked["untested"][0]


def test_signals_that_cannot_be_told_apart_are_one_set_and_displace_the_region(asked):
    rows = by_name(asked["run"] / "named.tsv")
    assert [row["set"] for row in rows.values()] == ["1", "n/a", "1", "n/a"]
    assert float(rows["true"]["set_chance"]) > 0.9
    assert float(rows["true"]["p_set"]) == float(rows["true"]["p_fwe"]) == 1 / 40
    assert max(float(rows[name]["chance"]) for name in (HOSTILE, "network")) < 0.3
    for row in rows.values():
        if float(row["p_specific"]) <= 0.05:
            assert float(row["chance"]) > 0.5 and float(row["effect_low"]) > 0
    assert all(row["status"] == "candidate" for row in read_tsv(asked["run"] / "regions.tsv"))
    assert "cannot tell for sure which" in asked["verdict"]


def test_shards_give_the_same_tests_and_another_question_needs_force(asked):
    run = Path(shutil.copytree(asked["run"], "skpd_out"))
    shutil.rmtree(run / "permutations")
    for shard in ("1/2", "2/2"):
        skpd("permute", "--n", 39, "--shard", shard, "--jobs", 1)
    skpd("permute", "--merge")
    for name in ("named.tsv", "differences.tsv", "permutation.json"):
        assert (run / name).read_text() == (asked["run"] / name).read_text()
    same = ["--block", 4, "--cv", 0, "--by", "site"]
    assert "Reusing the fit" in skpd("fit", *same, *asked["named"]).stderr
    assert "differs in named" in refused("fit", *same, *asked["named"][:2])


def test_the_report_and_a_new_cohort_have_the_signals(asked, study):
    shutil.copytree(asked["run"], "skpd_out")
    skpd("export", "--space", "input", shortcut=skip_rendering)
    page = REPORT.read_text()
    assert HOSTILE not in page and "&lt;b&gt;&amp;x" in page
    assert page.count("The first signals. Darker") and "One regression in each level" in page
    for name in ("named.tsv", "differences.tsv"):
        assert Path("skpd_out/export", name).read_text() == Path("skpd_out", name).read_text()
    skpd("predict", "--images", study.folder, "--table", study.table, "--replication", "new.json", "--jobs", 1)
    again = read_json("new.json")["named"]
    first = [float(row["effect_alone"]) for row in read_tsv("skpd_out/named.tsv")]
    assert [row["effect"] for row in again] == pytest.approx(first, rel=1e-4)
    assert again[0]["same_sign"] and again[0]["p_fwe"] < 1e-9


def test_a_file_that_does_not_suit_is_refused(run, study):
    far = LAS + np.outer([1, 1, 0, 0], [0, 0, 0, 90])
    Path("cut.tck").write_bytes(b"mrtrix tracks\n")
    cases = {
        "absent.nii": "no such file",
        save("empty.nii", np.zeros(SHAPE)): "is empty",
        save("far.nii", study.truth, far): "Register it",
        save("roi_space-T1w.nii", study.truth): "native space",
        save_line("line.tck", 28): "no lesion masks",
        "tracts": "no lesion masks",
    }
    for source, cause in cases.items():
        message = refused("fit", "--block", 4, "--named", source, "--force")
        assert str(source) in message and cause in message
    twice = "--named", save("a.nii", study.truth), "--named", save("a.nii.gz", study.truth)
    assert "two signals" in refused("fit", "--block", 4, *twice, "--force")


def test_a_bundles_value_is_the_share_of_streamlines_that_a_lesion_cuts():
    rng = np.random.default_rng(0)
    lesions = np.array([ball(rng.uniform([-45, -50, -25], [45, 10, 45]), rng.uniform(10, 26)) for _ in range(120)])
    cut = lesions[:, 6, 11:13, 4:16].any(axis=2).mean(axis=1)  # x = 28, y = -22 and -14
    save("lesions.nii.gz", np.moveaxis(lesions, 0, -1))
    write_csv("y.csv", [{"y": 4 * share + rng.standard_normal()} for share in cut])
    study = ["--images", "lesions.nii.gz", "--outcome", "y.csv", "--shape", "native", "--block", 4, "--cv", 0]
    named = ["--named", save_line("right.tck", 28), "--named", save_line("left.trk", -28), "--jobs", 1]
    skpd("fit", *study, *named)
    np.testing.assert_array_equal(np.load("skpd_out/model.npz")["named_values"][0], cut)
    rows = by_name("skpd_out/named.tsv")
    assert float(rows["right"]["chance"]) > 0.9 > 0.3 > float(rows["left"]["chance"])
    assert int(rows["right"]["n_affected"]) == np.count_nonzero(cut)
    assert "--store full" in refused("fit", *study, *named, "--store", "cells", "--out", "cells")
    Path("cut.tck").write_bytes(Path("right.tck").read_bytes()[:70])
    assert "cut.tck is not a whole" in refused("fit", "--block", 4, "--named", "cut.tck", "--force")


def test_the_shipped_bundles_lie_where_their_names_say():
    bundles = shipped_bundles()
    owners = np.repeat(bundles.owners, bundles.lengths)
    for k, name in enumerate(bundles.names):
        side = {"left": -1, "right": 1}.get(name.split()[0])
        assert side is None or side * bundles.points[owners == k, 0].mean() > 0, name
    signals = bundles.on(Space(SHAPE, LAS))
    values = dict(zip(signals.names, signals.measure(1.0 * ball([-22, -16, 6], 16)), strict=True))
    assert values["left corticospinal tract"] > 0.9  # in the internal capsule
    assert values["right corticospinal tract"] == values["left cerebellum"] == 0


def test_the_largest_t_is_that_of_least_squares_and_its_p_is_uniform():
    images = smooth_images(60, (8, 8), 1)
    rng = np.random.default_rng(0)
    named = Named(["a", "b", "flat"], np.vstack([images[:, 0, 0], images[:, 0, 1], np.ones(60)]).astype(float))
    p_values = []
    for seed in range(40):
        y = rng.standard_normal(60)
        analysis = analysis_of(images, y, named=named, preset="paper", block=2)
        signals = analysis.findings.named
        assert signals[0].statistic == pytest.approx(
            abs(sm.OLS(y, sm.add_constant(named.values[0])).fit().tvalues[1]), abs=1e-3
        )
        found = further_p([each.statistic for each in signals], NAMED, analysis.further_nulls().draw(seed, range(49)))
        assert found[2] is None
        p_values.append(min(found[:2]))
    assert 0.38 < np.mean(p_values) < 0.64


def test_holms_steps_are_those_of_statsmodels():
    p_values = np.random.default_rng(0).uniform(0, 0.3, 9)
    np.testing.assert_allclose(holm(p_values), multipletests(p_values, method="holm")[1])
