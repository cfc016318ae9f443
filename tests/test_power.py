"""`skpd power`."""

from pathlib import Path

import numpy as np
import pytest

from skpd_cli.inference.power import Scores, subset
from tests.folders import skip_rendering
from tests.helpers import REPORT, design_for, read_json, read_tsv, refused, skpd, smooth_images, voxels, write_stack


def test_a_strong_region_is_found_and_the_report_quotes_it_beside_no_evidence():
    images = smooth_images(120, (16, 16), 1)
    images[:, :4] *= 0.05
    y = np.random.default_rng(3).exponential(size=120).round(1)
    skpd("fit", *write_stack(images, y), "--block", 4, "--shifts", 2, "--cv", 0)
    skpd("permute", "--n", 19, "--jobs", 1)
    assert "give 20 to 120" in refused("power", "--n", 121)
    assert "--r2" in refused("power", "--r2", 30)
    options = ["--r2", "0,0.6", "--radius", 3, "--n", "60,120"]
    skpd("power", *options, "--runs", 2, "--jobs", 2)
    first = read_json("skpd_out/power.json")["runs"]
    assert "Reusing 8 finished runs" in skpd("power", *options, "--runs", 3, "--jobs", 1).stderr
    rows = read_tsv("skpd_out/power.tsv")
    assert [(row["n"], row["r2"], row["runs"], row["found"]) for row in rows] == [
        ("60", "0", "3", "0"),
        ("60", "0.6", "3", "1"),
        ("120", "0", "3", "0"),
        ("120", "0.6", "3", "1"),
    ]
    assert float(rows[3]["dice"]) > 0.6 and float(rows[3]["found_low"]) == pytest.approx(0.025 ** (1 / 3))
    sensitivity = voxels("skpd_out/power_sensitivity.nii.gz")
    assert sensitivity[:4].max() < 0.1 < 0.6 < sensitivity[4:].min()
    verdict = skpd("export", shortcut=skip_rendering).stdout
    assert "no evidence" in verdict and "explains 60% of the variance was found in 100% of 3 runs" in verdict
    assert 'id="power"' in REPORT.read_text()
    skpd("power", "--r2", 0.6, "--radius", 3, "--runs", 2, "--jobs", 1, "--force")
    assert all(each in read_json("skpd_out/power.json")["runs"] for each in first)
    skpd("fit", "--block", 4, "--shifts", 1, "--cv", 0, "--force")
    assert not list(Path("skpd_out").glob("power*"))


def test_planted_scores_keep_the_real_values_their_covariate_and_the_share_asked_for():
    rng = np.random.default_rng(0)
    age, signal = rng.standard_normal((2, 4000))
    design = design_for(4000, age[:, None])
    smooth = age + rng.standard_normal(4000)
    for y in (smooth, 1.0 * (smooth > 1), np.maximum(smooth, 0)):
        scores = Scores(y, design, False, rng)
        new = scores.following(signal, 0.3, rng)
        np.testing.assert_array_equal(np.sort(new), np.sort(y))
        assert np.corrcoef(new, age)[0, 1] == pytest.approx(np.corrcoef(y, age)[0, 1], abs=0.05)
    left = Scores(smooth, design, False, rng).following(signal, 0.3, rng) - age
    assert np.corrcoef(left, signal)[0, 1] ** 2 == pytest.approx(0.3, abs=0.03)


def test_planted_scores_and_subsets_keep_the_design():
    rng = np.random.default_rng(0)
    units = np.arange(200) // 2
    signal = rng.standard_normal(200)
    paired, grouped = (design_for(200, groups=units, paired=paired) for paired in (True, False))
    conditions = Scores(np.arange(200.0) % 2, paired, True, rng).following(signal, 0.5, rng)
    assert (np.bincount(units, conditions) == 1).all() and np.corrcoef(conditions, signal)[0, 1] > 0.3
    diagnoses = Scores(1.0 * (units < 30), grouped, True, rng).following(signal, 0.5, rng)
    assert np.array_equal(np.sort(np.bincount(units, diagnoses)), np.repeat([0, 2], [70, 30]))
    for design, images in ((paired, 80), (grouped, 40)):
        members = subset(design, 40, 0, 0)
        assert members.sum() == images and set(np.bincount(units, members)) == {0, 2}
