"""Does a signal's effect differ between the levels of a column, such as sexes or sites?

The effects come from one regression in each level. The test is the score test of a common slope, in the model that
gives each level its own slopes for all else. Its variance is the sandwich's, and its null draws change the signs of the
independent units' scores (Hemerik, Goeman and Finos 2020), so each unit keeps its own noise.

A region was chosen on these data, so it fits their noise, and that of a noisier level most. The test allows for that.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skpd_cli.inference.effects import slopes, spreads
from skpd_cli.inference.named import varies
from skpd_cli.outcomes.designs import StudyDesign, among
from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.fields import Count, Interval
from skpd_cli.system.random_streams import RandomStream

_SPARE_DOF = 5  # a level takes part if it has so many degrees of freedom beyond its regression's


@dataclass(frozen=True)
class Levels:
    names: Sequence[str]
    codes: np.ndarray  # for each image its place in `names`, or -1


@dataclass(frozen=True)
class Compared:
    name: int | str
    signals: np.ndarray  # (k, n): its own, and then those that it is judged beside
    places: int = 1  # that it was chosen from


@dataclass(frozen=True, kw_only=True)
class LevelEffect:
    """For one SD of the whole cohort. There is none if the level is too small, or the signal or outcome is constant."""

    level: str
    n: Count
    effect: float | None = None
    effect_interval: Interval | None = None


@dataclass(frozen=True, kw_only=True)
class Difference:
    region: int | str  # its number, or a named signal's name
    levels: list[LevelEffect]
    statistic: float | None  # of `p_difference`, if two or more levels have an effect


@dataclass(frozen=True)
class Comparison:
    differences: list[Difference]
    scores: np.ndarray  # (hypotheses, levels − 1, units): each one's are orthonormal, or 0


def compare_levels(compared: Sequence[Compared], outcome: Outcome, levels: Levels) -> Comparison:
    found = [_compare(each, outcome, levels) for each in compared]
    shape = len(found), len(levels.names) - 1, outcome.sample.design.n_units
    return Comparison([difference for difference, _ in found], np.reshape([scores for _, scores in found], shape))


def _compare(each: Compared, outcome: Outcome, levels: Levels) -> tuple[Difference, np.ndarray]:
    design = outcome.sample.design
    signals = (each.signals - each.signals.mean(axis=1, keepdims=True)) / spreads(each.signals, design)
    members = [levels.codes == code for code in range(len(levels.names))]
    effects = [_effect(level, signals, outcome, inside) for level, inside in zip(levels.names, members, strict=True)]
    compared = [inside for inside, found in zip(members, effects, strict=True) if found.effect is not None]
    scores = np.zeros((len(members) - 1, design.n_units), np.float32)
    if len(compared) < 2:
        return Difference(region=each.name, levels=effects, statistic=None), scores
    statistic, directions = _score_test(signals, outcome, np.array(compared), each.places)
    scores[: len(directions)] = directions
    return Difference(region=each.name, levels=effects, statistic=statistic), scores


def null_differences(scores: np.ndarray, design: StudyDesign, seed: int, indices: Sequence[int]) -> list[float]:
    """The largest statistic in each draw, from a `Comparison`'s scores."""
    generators = (RandomStream.DIFFERENCES.generator(seed, index) for index in indices)
    signs = (np.where(design.unit_uniforms(rng) < 0.5, np.float32(-1), np.float32(1)) for rng in generators)
    return [float(np.linalg.norm(scores @ drawn, axis=1).max()) for drawn in signs]


def _restricted(outcome: Outcome, inside: np.ndarray, design: StudyDesign) -> Outcome:
    return type(outcome)(outcome.encode(outcome.y[inside]), Sample(design))


def _effect(level: str, signals: np.ndarray, outcome: Outcome, inside: np.ndarray) -> LevelEffect:
    design = among(outcome.sample.design, inside)
    own = signals[:, inside]
    none = LevelEffect(level=level, n=design.n_units if design.paired else design.n)
    beside = Sample(design.with_covariates(np.hstack([design.covariates, own[1:].T])))
    if min(beside.dof, design.n_units) <= _SPARE_DOF or not np.ptp(outcome.y[inside]) or not varies(own[:1], beside)[0]:
        return none
    restricted = _restricted(outcome, inside, design)
    found = slopes(own[varies(own, restricted.sample)], restricted)
    effect, *interval = outcome.effect(np.r_[found.fit.coef[0], found.intervals[0]]).tolist()
    return LevelEffect(level=level, n=none.n, effect=effect, effect_interval=interval)


def _score_test(signals: np.ndarray, outcome: Outcome, members: np.ndarray, places: int) -> tuple[float, np.ndarray]:
    """The root of its χ², and the (degrees of freedom, units) orthonormal scores. `members` is (levels, n)."""
    whole = outcome.sample.design
    inside = np.asarray(members.any(axis=0))
    members = members[:, inside]
    signal = signals[0, inside]
    others = np.vstack([np.ones(whole.n), whole.covariates.T, signals[1:]])[:, inside]
    by_level = (members[:, None] * others).reshape(-1, len(signal)).T
    design = among(whole, inside).with_covariates(by_level)
    common = _restricted(outcome, inside, design)
    fit = common.refit(signal[None])

    fitted = design.with_covariates(np.column_stack([by_level, signal])).once_centred()
    weighted = Sample(fitted, np.maximum(common.score_and_curvature(fit.eta)[1], 1e-9))
    terms = weighted.whiten(design.centre(members[1:] * signal)) / weighted.root * common.residual(fit)
    # A fit shrinks the residuals of those who pull at it. The draws make up for that (MacKinnon and White 1985).
    leverages = np.minimum(np.square(weighted.basis).sum(axis=1), 0.99)

    def by_unit(scores: np.ndarray) -> np.ndarray:
        return np.bincount(whole.units[inside], scores / (1 - leverages), whole.n_units)

    left, sizes, directions = np.linalg.svd([by_unit(row) for row in terms], full_matrices=False)
    kept = sizes > 1e-9 * sizes[0]
    z = (terms.sum(axis=1) @ left)[kept] / sizes[kept]

    white = Sample(design.once_centred(), weighted.weights).whiten(design.centre(signal[None]))[0]
    common_scores = by_unit(white / weighted.root * common.residual(fit))
    error = np.linalg.norm(common_scores) + 1e-300
    common_z = float(fit.coef[0] * (white @ white) / error)
    correlations = directions[kept] @ common_scores / error
    return _beyond_selection(z, correlations * np.sign(common_z), abs(common_z), places), directions[kept]


def _beyond_selection(z: np.ndarray, correlations: np.ndarray, common_z: float, places: int) -> float:
    """The least that the differences' `z` can be long, if choosing the region raised the z of the common slope.

    They rise with it by their `correlations`, which are 0 where the levels are equally noisy. It is taken to have risen
    by up to what the garrote takes off (Breiman 1995), at the universal threshold: by all of it, if it is below that.
    """
    most = min(common_z, 2 * np.log(places) / max(common_z, 1e-9))
    rise = np.clip(z @ correlations / (correlations @ correlations + 1e-300), 0, most)
    return float(np.linalg.norm(z - rise * correlations))
