"""Does a signal's effect differ between the levels of a column, such as sexes or sites?

The effects come from one regression in each level. The test is the score test of a common slope, in the model that
gives each level its own slopes for all else. Its variance is the sandwich's, and its null draws change the signs of the
independent units' scores (Hemerik, Goeman and Finos 2020), so each unit keeps its own noise.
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
    scores: np.ndarray  # (differences, levels − 1, units): each one's are orthonormal, or 0


def compare_levels(signals: Sequence[tuple[int | str, np.ndarray]], outcome: Outcome, levels: Levels) -> Comparison:
    """Each name has (k, n) values: its own signal, and then those that it is judged beside."""
    found = [_compare(name, values, outcome, levels) for name, values in signals]
    shape = len(found), len(levels.names) - 1, outcome.sample.design.n_units
    return Comparison([difference for difference, _ in found], np.reshape([scores for _, scores in found], shape))


def _compare(name: int | str, signals: np.ndarray, outcome: Outcome, levels: Levels) -> tuple[Difference, np.ndarray]:
    design = outcome.sample.design
    signals = (signals - signals.mean(axis=1, keepdims=True)) / spreads(signals, design)
    members = [levels.codes == code for code in range(len(levels.names))]
    effects = [_effect(level, signals, outcome, inside) for level, inside in zip(levels.names, members, strict=True)]
    compared = [inside for inside, found in zip(members, effects, strict=True) if found.effect is not None]
    scores = np.zeros((len(members) - 1, design.n_units), np.float32)
    if len(compared) < 2:
        return Difference(region=name, levels=effects, statistic=None), scores
    statistic, directions = _score_test(signals, outcome, np.array(compared))
    scores[: len(directions)] = directions
    return Difference(region=name, levels=effects, statistic=statistic), scores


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


def _score_test(signals: np.ndarray, outcome: Outcome, members: np.ndarray) -> tuple[float, np.ndarray]:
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
    by_unit = np.array([np.bincount(whole.units[inside], row / (1 - leverages), whole.n_units) for row in terms])
    left, sizes, directions = np.linalg.svd(by_unit, full_matrices=False)
    kept = sizes > 1e-9 * sizes[0]
    return float(np.linalg.norm((terms.sum(axis=1) @ left)[kept] / sizes[kept])), directions[kept]
