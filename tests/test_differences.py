"""`--by`: the effects in each level, and the test of their difference."""

import numpy as np
import pytest
import statsmodels.api as sm

from skpd_cli.inference.differences import Compared, Levels, compare_levels, null_differences
from skpd_cli.inference.p_values import p_value
from skpd_cli.outcomes.families import family_named
from skpd_cli.outcomes.sample import Sample
from tests.helpers import design_for, read_tsv, refused, skpd, smooth_images, write_stack


def compared(signals, y, codes, family="gaussian", **design):
    design = design_for(len(y), **design)
    levels = Levels(list("abc")[: codes.max() + 1], codes)
    comparison = compare_levels([Compared(1, signals)], family_named(family)(y, Sample(design)), levels)
    (difference,) = comparison.differences
    return difference, p_value(difference.statistic, null_differences(comparison.scores, design, 0, range(99)))


def test_each_levels_effect_is_that_of_its_own_regression():
    rng = np.random.default_rng(0)
    signals, age = rng.standard_normal((2, 300)), rng.standard_normal((300, 1))
    codes = np.r_[np.arange(296) % 2, 2, 2, 2, -1]
    y = signals[0] * (1 + codes) + signals[1] + age[:, 0] + rng.standard_normal(300)
    difference, p = compared(signals, y, codes, covariates=age)
    columns = sm.add_constant(np.column_stack([signals[0] / signals[0].std(ddof=1), signals[1], age]))
    for code in (0, 1):
        reference = sm.OLS(y[codes == code], columns[codes == code]).fit()
        assert difference.levels[code].effect == pytest.approx(reference.params[1])
    assert (difference.levels[2].n, difference.levels[2].effect, p) == (3, None, 0.01)


@pytest.mark.parametrize("kind", ["gaussian", "binomial", "ordinal", "groups", "paired"])
def test_equal_effects_give_even_p_values_and_unequal_ones_small(kind):
    rng = np.random.default_rng(5)
    units = np.arange(160) // 2
    codes = (units < 24).astype(int)
    design = {"groups": units, "paired": kind == "paired"} if kind in ("groups", "paired") else {}

    def p(slopes):
        signal = rng.standard_normal(160) + rng.standard_normal(80)[units]
        if kind in ("binomial", "ordinal"):
            cuts = [0.3] if kind == "binomial" else [-1, 0.3, 1.5]
            y = 1.0 * np.digitize(slopes[codes] * signal + rng.logistic(size=160), cuts)
            return compared(signal[None], y, codes, kind)[1]
        noise = rng.exponential(size=160) + bool(design) * 2 * rng.standard_normal(80)[units]
        return compared(signal[None], 3 * slopes[codes] * signal + (1 + 2 * codes) * noise, codes, **design)[1]

    null = np.array([p(np.array([0.5, 0.5])) for _ in range(100)])
    assert (null <= 0.05).sum() <= 11 and 0.4 < null.mean() < 0.68
    assert np.median([p(np.array([-1, 1])) for _ in range(3)]) <= 0.05


def test_a_region_that_matters_in_one_sex_differs():
    images = smooth_images(200, (16, 16), 1)
    signal = images[:, 4:8, 8:12].mean(axis=(1, 2))
    sex = np.array(["F", "M"] * 100, object)
    y = 2 * (sex == "F") * signal / signal.std() + np.random.default_rng(0).standard_normal(200)
    sex[:2] = ""
    study = [*write_stack(images, y, sex=sex, rare=["a"] * 195 + ["b"] * 5), "--column", "y", "--block", 4, "--cv", 0]
    assert "no two levels" in refused("fit", *study, "--by", "rare")
    assert "no column 'gender'" in refused("fit", *study, "--by", "gender")
    assert "missing for 2 images" in skpd("fit", *study, "--by", "sex").stderr
    assert "The effect differs by sex for region 1." in skpd("permute", "--n", 39, "--jobs", 1).stdout
    women, men = read_tsv("skpd_out/differences.tsv")[:2]
    assert (women["region"], women["level"], women["n"], men["level"]) == ("1", "F", "99", "M")
    assert float(women["effect_low"]) > 1 > float(men["effect_high"]) > 0 > float(men["effect_low"])
    assert women["p_difference"] == men["p_difference"] == "0.025"


def test_the_rise_that_selection_gives_a_noisier_level_is_no_difference():
    """The best of 300 signals of pure noise, where one level is three times as noisy."""
    rng = np.random.default_rng(0)
    codes = np.arange(200) % 2
    design = design_for(200)
    statistics = []
    for _ in range(30):
        y = rng.standard_normal(200) * (1 + 2 * codes)
        signals = rng.standard_normal((300, 200))
        best = signals[np.abs(signals @ y).argmax()][None]
        outcome = family_named("gaussian")(y, Sample(design))
        found = compare_levels([Compared(1, best), Compared(2, best, 300)], outcome, Levels("ab", codes)).differences
        statistics.append([each.statistic for each in found])
    as_if_named, as_chosen = np.mean(np.array(statistics) > 1.96, axis=0)
    assert as_if_named > 0.5
    assert as_chosen < 0.1
