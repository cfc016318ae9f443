"""A seed gives the folds, halves and draws that it gave in the releases: their fits and half-done series rest on it.

The expected values were printed by release 0.2.0. A string has a digit for each subject.
"""

import numpy as np
import pytest

from skpd_cli.inference.crossval import cross_validate
from skpd_cli.inference.permutation import BATCH, specificity_generators
from skpd_cli.inference.redetection import random_half
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.legacy.diffuse import DiffuseNull
from skpd_cli.legacy.p_values import Elimination, Mirror, Observed, PValues
from skpd_cli.legacy.specificity import NullScan, all_windows
from skpd_cli.system.random_streams import RandomStream
from tests.helpers import design_for, procedure_for, smooth_images

SEED = 7
SUBJECTS = np.arange(36)
GROUPS = np.repeat(np.arange(17), [2] * 15 + [3] * 2)[SUBJECTS * 5 % 36]
"""Pairs, and two groups of a rare size."""
KEYS = (1000 + SUBJECTS**2).astype(np.uint64)
AGE = np.cos(SUBJECTS)
SCORE = AGE + np.sin(SUBJECTS**2)
OUTCOMES = {"gaussian": SCORE, "binomial": 1.0 * (SCORE > 0)}
RELEASED = {
    ("independent", "gaussian"): {
        "folds": ["022000110202212022101110120012201211", "222100201010011220211022101221011200"],
        "halves": ["011011110101001001000010100111100110", "000110110111011111010100011100000001"],
        "draws": [-100.79504, -38.25351],
        "without keys": -104.57589,
        "specificity": [1.8469, 2.0642],
    },
    ("independent", "binomial"): {
        "folds": ["022122121112201021100100211000002221", "200121120202021200211210001110011222"],
        "halves": ["000001111101110001110010100110001101", "001011011001110001000110001111110001"],
        "draws": ["110001111000101000111000111000111010", "100001110001111000110000111101011100"],
        "without keys": "110001111000101000111000111000111010",
        "specificity": [1.3102, 2.3941],
    },
    ("grouped", "gaussian"): {
        "folds": ["021210012122021212202120200100010110", "210102201210200222010021211122101012"],
        "halves": ["010010111101001110100111010010101101", "001011000000110101011010101100010110"],
        "draws": [-69.94441, -174.40609],
        "without keys": -104.17226,
        "specificity": [2.1847, 3.1099],
    },
    ("grouped", "binomial"): {
        "folds": ["021210012121021012122100222100012110", "110021201200100122020012212121201212"],
        "halves": ["101011110101101110100110000011010101", "110000001000000101010011111101101010"],
        "draws": ["110011010001111000111001011000111000", "011101010001111000111000111001011000"],
        "without keys": "110011010001111000111001011000111000",
        "specificity": [1.2559, 1.94],
    },
}
each_design_and_family = pytest.mark.parametrize(("design", "family"), RELEASED)


def procedure_of(design, strata=None, keys=None, **options):
    images = np.random.default_rng(0).standard_normal((len(SUBJECTS), 4, 4), np.float32)
    plain = procedure_for(images, block=2, shifts=1, seed=SEED, **options)
    groups = GROUPS if design == "grouped" else None
    study_design = design_for(len(images), AGE[:, None], groups=groups, strata=strata, keys=keys)
    return Procedure(plain.cells, plain.settings, study_design)


def digits(values):
    return "".join(str(int(value)) for value in values)


@each_design_and_family
def test_folds(design, family):
    procedure = procedure_of(design, family=family, dictionary="flat")
    folds = [cross_validate(procedure, OUTCOMES[family], 3, repeat=repeat).folds for repeat in (0, 1)]
    assert list(map(digits, folds)) == RELEASED[design, family]["folds"]


@each_design_and_family
def test_halves(design, family):
    procedure = procedure_of(design, GROUPS % 2, KEYS, family=family)
    halves = [random_half(procedure, OUTCOMES[family], SEED, index) for index in (0, 3)]
    assert list(map(digits, halves)) == RELEASED[design, family]["halves"]


@each_design_and_family
def test_null_outcomes(design, family):
    def draw(index, keys):
        """A continuous outcome is summed up in one number that depends on its order."""
        procedure = procedure_of(design, GROUPS % 2, keys, family=family)
        sampler = procedure.family(OUTCOMES[family], procedure.sample).null_sampler()
        y = sampler(RandomStream.PERMUTATIONS.generator(SEED, index))
        return digits(y) if family == "binomial" else pytest.approx(y @ SUBJECTS, abs=1e-4)

    assert [draw(0, KEYS), draw(1, KEYS)] == RELEASED[design, family]["draws"]
    assert draw(0, None) == RELEASED[design, family]["without keys"]


def specific_null(procedure, y, n):
    """As in format 2."""
    null = DiffuseNull(procedure, y, np.zeros((1, len(y))), is_flexible=False, is_matched=False)
    return NullScan(null, all_windows(procedure), []).maxima(specificity_generators(SEED, range(n)), BATCH)


@each_design_and_family
def test_draws_of_the_test_of_specificity(design, family):
    procedure = procedure_of(design, GROUPS % 2, KEYS, family=family, dictionary="flat")
    assert specific_null(procedure, OUTCOMES[family], 2) == pytest.approx(
        RELEASED[design, family]["specificity"], rel=1e-3
    )


def test_labels_drawn_with_a_strong_background_in_groups_that_are_alike():
    groups = np.arange(120) // 4
    images = smooth_images(120, (16, 16), 1)
    patchy = np.tensordot(images, smooth_images(1, (16, 16), 2, 1)[0])
    y = 1.0 * (patchy / patchy.std() + np.sin(groups**2) > 0)
    procedure = procedure_for(images, groups=groups, shifts=1, dictionary="flat", family="binomial")
    assert specific_null(procedure, y, 3) == pytest.approx([2.4254, 2.458, 2.3942], rel=1e-3)


@pytest.mark.parametrize(
    ("design", "train", "released"),
    [
        ("independent", GROUPS >= 0, [25, 18, 2, 21, 13, 19, 0]),
        ("independent", GROUPS > 2, [26, 4, 35, 31, 32, 2]),
        ("grouped", GROUPS >= 0, [3, 5, 10, 12, 17, 19, 24, 26]),
        ("grouped", GROUPS > 2, [5, 12, 13, 20, 25, 32]),
    ],
)
def test_the_nonlinear_models_validation_subjects(design, train, released, monkeypatch):
    procedure = procedure_of(design, activation="relu").trained_on(train)
    set_aside = procedure.design.set_aside
    chosen = []

    def noted(*arguments):
        chosen.append(set_aside(*arguments))
        return chosen[-1]

    monkeypatch.setattr(procedure.design, "set_aside", noted)
    procedure.solve(SCORE)
    assert [subjects.tolist() for subjects in chosen] == [released]


@pytest.mark.parametrize(("last", "expected"), [(99.5, [0.01, 0.03]), (95.5, [0.05, 0.05]), (50.5, [0.06, 0.06])])
def test_a_guarded_round_counts_double_unless_the_last_bears_it_out(last, expected):
    null = list(range(1, 100))
    observed = Observed([100, 100], [Elimination(1, 97.5), Elimination(0, last)], guards_rounds=True)
    assert list(PValues.of(observed, null, [null, null]).p_specific.values()) == pytest.approx(expected)


def test_a_region_gets_the_least_p_of_the_rounds_that_it_is_in_but_never_under_its_p_fwe():
    observed = Observed([9, 8, 2], [Elimination(2, 5), Elimination(1, 5), Elimination(0, 4)])
    found = PValues.of(observed, [1, 1, 1, 1], [[9, 9, 1, 1], [9, 1, 1, 1], [9, 9, 9, 9]])
    assert found.p_specific == {2: 0.6, 1: 0.4, 0: 0.4}
    found = PValues.of(observed, [3, 3, 3, 1], [[1] * 4] * 3)
    assert found.p_specific == {2: 0.8, 1: 0.2, 0: 0.2}


def test_a_mirror_image_passes_only_after_its_region_and_shares_the_level_with_the_others():
    draws = np.arange(99) / 99
    eliminations = [Elimination(2, 0.0), Elimination(1, 9.0), Elimination(0, 9.0)]
    mirrors = [Mirror(0, 2, 0.965, 0.0), Mirror(1, None, 0.0, 0.0)]
    observed = Observed([9.0, 9.0, 0.0], eliminations, mirrors=mirrors)
    found = PValues.of(observed, draws, [draws] * 3, [draws, draws[::-1]])
    assert found.p_fwe[2] == 0.04  # three draws reach its z
    assert found.p_specific == {0: 0.01, 1: 0.01, 2: 0.07}  # and three more of the other mirror image's
    assert PValues.of(observed, draws, [draws + 9] * 3, [draws, 0 * draws]).p_specific[2] == 1
    assert PValues.of(observed, draws, [draws + 9] * 3, [draws, 0 * draws]).p_mirror[0] == 1
