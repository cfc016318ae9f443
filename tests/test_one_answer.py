"""What holds of the regions of any run, so that its numbers never contradict each other."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from skpd_cli.inference import findings
from skpd_cli.inference.analysis import Analysis
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.pipeline.fit import fit
from skpd_cli.pipeline.preprocess import Inputs
from skpd_cli.run.folder import RunFolder
from skpd_cli.simulate.studies import disc
from skpd_cli.system.parallel import single_blas_thread
from tests.helpers import ONE_GRID, analysis_of, read_tsv, skpd, skpd_json, smooth_images, write_stack

N = 120
IMAGES = smooth_images(N, (16, 16), 1)
RECORDED = {
    "normal": lambda z: z,
    "time": np.exp,
    "ceiling": lambda z: np.maximum(z, 0),
    "levels": np.round,
    "classes": lambda z: 1.0 * (z > 0.3),
}
DESIGNS = {"plain": {}, "groups": {"groups": np.arange(N) // 3}, "pairs": {"groups": np.arange(N) // 2, "paired": True}}
studies = st.tuples(st.integers(0, 999), st.sampled_from(list(RECORDED)), st.sampled_from(list(DESIGNS)))


def study(seed, kind, design):
    """Two regions of any strength and sign, beside a covariate."""
    rng = np.random.default_rng(seed)
    sums = np.array([IMAGES[:, disc((16, 16), rng.uniform(2, 14, 2), 2.5) > 0].sum(axis=1) for _ in range(2)])
    age = rng.standard_normal(N)
    z = rng.uniform(-1.2, 1.2, 2) @ (sums / sums.std(axis=1, keepdims=True)) + age / 2 + rng.standard_normal(N)
    options = {"family": "binomial" if kind == "classes" else "gaussian", "covariates": age[:, None], "shifts": 2}
    return RECORDED[kind](z / z.std()), options | DESIGNS[design]


@settings(max_examples=10)
@given(studies)
def test_sign_effect_chance_and_p_agree(chosen):
    y, options = study(*chosen)
    analysis = analysis_of(IMAGES, y, **options)
    tested = analysis.test(19)
    none = 1 if options["family"] == "binomial" else 0
    for region, p in zip(analysis.findings.regions, tested.p_specific, strict=True):
        low, high = region.effect_interval
        assert region.sign == np.sign(region.effect - none)
        assert low <= region.effect <= high
        assert 0 <= region.chance < 1
        assert p == 1 or (region.chance > 0.5 and not low <= none <= high)
        assert p == (1 + sum(value >= region.specific_statistic for value in analysis.specific_null(19))) / 20
    candidates = analysis.search.result.maps
    assert candidates is None or any(region.is_candidate for region in analysis.findings.regions)


@settings(max_examples=8)
@given(studies, st.sampled_from([-1.0, -0.37, 1e4]), st.sampled_from([0.0, 30.0]))
@example((86, "time", "pairs"), 1e4, 0.0)
def test_the_scores_sign_units_and_offset_change_nothing_but_the_effects(chosen, factor, offset):
    y, options = study(*chosen)
    are_classes = options["family"] == "binomial"
    factor = -1.0 if are_classes else factor
    first = analysis_of(IMAGES, y, **options)
    second = analysis_of(IMAGES, 1 - y if are_classes else offset + factor * y, **options)
    assert np.array_equal(first.findings.maps.labels, second.findings.maps.labels)
    assert np.array_equal(first.findings.maps.probability, second.findings.maps.probability)
    assert first.specific_null(5) == second.specific_null(5)
    for old, new in zip(first.findings.regions, second.findings.regions, strict=True):
        assert (new.chance, new.statistic, new.sign) == (old.chance, old.statistic, old.sign * np.sign(factor))
        assert new.effect == pytest.approx(1 / old.effect if are_classes else factor * old.effect)
        assert new.variance_added == pytest.approx(old.variance_added)


def test_no_increasing_function_of_the_score_moves_the_posterior():
    y, options = study(3, "normal", "plain")
    first, second = (analysis_of(IMAGES, score, transform="ranks", **options) for score in (y, np.exp(3 * y)))
    assert first.findings.regions
    assert np.array_equal(first.findings.maps.probability, second.findings.maps.probability)


def test_the_number_of_jobs_changes_nothing():
    y, _ = study(3, "time", "plain")
    inputs = write_stack(IMAGES, y)[:-2]
    for jobs in (1, 2):
        skpd("fit", *inputs, "--block", 4, "--cv", 0, "--jobs", jobs, "--out", jobs)
        skpd("permute", "--n", 19, "--jobs", jobs, "--out", jobs)
    assert read_tsv("1/regions.tsv") == read_tsv("2/regions.tsv") != []


def test_chains_that_disagree_run_longer_and_then_warn(monkeypatch):
    write_stack(IMAGES, study(3, "normal", "plain")[0])
    longer = []
    monkeypatch.setattr(findings, "_AGREED", -1)
    monkeypatch.setattr(findings.Sampler, "run_longer", lambda sampler: longer.append(sampler))
    record = fit(ONE_GRID, inputs=Inputs(images=["stack.npy"], outcome="y.csv"), cv=0)
    assert len(longer) == findings._DOUBLINGS
    assert record["chains_agree"] is False
    assert "chains still disagree" in " ".join(record["warnings"])


def test_the_analysis_in_memory_gives_the_commands_p_values():
    y, _ = study(3, "time", "plain")
    skpd("fit", *write_stack(IMAGES, y), "--block", 4, "--cv", 0)
    record = skpd_json("permute", "--n", 19, "--jobs", 1)
    cohort, stored = RunFolder().require_fit()
    procedure = Procedure(cohort.cells(stored.settings.cell), stored.settings, cohort.design(keyed=True))
    with single_blas_thread():
        tested = Analysis.fit(procedure, cohort.response("gaussian"), cohort.domain(procedure.cells, (4, 4))).test(19)
    assert tested.p_global == record["p_global"]
    assert tested.p_fwe == [region["p_fwe"] for region in record["regions"]]
    assert tested.p_specific == [region["p_specific"] for region in record["regions"]] != []
