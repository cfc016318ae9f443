"""What is said of the signals that were named in advance: each on its own, and beside the rest of the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import logit

from skpd_cli.inference.effects import slopes, spreads
from skpd_cli.inference.sandwich import Sandwich
from skpd_cli.inference.specificity import evidence
from skpd_cli.inference.voxelwise import largest_t_of_rows, null_outcomes
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.outcomes.families.base import Outcome
from skpd_cli.outcomes.influence import is_thin
from skpd_cli.outcomes.sample import Sample
from skpd_cli.regions.named import SignalSet
from skpd_cli.regions.outlines import Outline
from skpd_cli.system.fields import Interval, optional

_FLAT = 1e-2  # a signal that keeps under this share of its size beside the covariates says nothing


@dataclass(frozen=True, kw_only=True)
class NamedSignal:
    """One that does not vary between the subjects, beyond the covariates, has only its name."""

    name: str
    kind: str | None = optional()
    n_affected: int | None = optional()  # for lesions, the subjects with damage to it
    statistic: float | None = optional()  # of `p_fwe`: its |t|, given the covariates
    effect: float | None = optional()  # for one SD, given the rest of the model, as a region's is
    effect_interval: Interval | None = optional()
    effect_alone: float | None = optional()  # given only the covariates
    effect_alone_interval: Interval | None = optional()
    chance: float | None = optional()  # that it adds to the background, the regions and the other signals
    specific_statistic: float | None = optional()


@dataclass(frozen=True, kw_only=True)
class NamedSet:
    """Signals of which one adds to the rest, if the set does. The data cannot tell which."""

    members: list[int]  # their places among the signals, the likeliest first
    chance: float
    specific_statistic: float
    effect: float  # for one SD, given the rest of the model
    effect_interval: Interval
    rests_on: list[str] | None = optional()


@dataclass(frozen=True)
class Named:
    """The (signals, n) `values` of a study's subjects."""

    names: Sequence[str] = ()
    values: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))

    def varying(self, sample: Sample) -> np.ndarray:
        """The places of those that can be tested."""
        return np.flatnonzero(varies(self.values, sample)) if self.names else np.empty(0, int)

    def centred(self, sample: Sample) -> np.ndarray:
        """The values of those."""
        values = self.values[self.varying(sample)].reshape(-1, sample.design.n)
        return np.asarray(values - values.mean(axis=1, keepdims=True))


def varies(values: np.ndarray, sample: Sample) -> np.ndarray:
    """For each of some (k, n) signals, whether the covariates leave more of it than rounding does."""
    centred = values - values.mean(axis=1, keepdims=True)
    least = _FLAT * np.linalg.norm(centred, axis=1) + 1e-6 * np.linalg.norm(values, axis=1)
    return np.asarray(np.linalg.norm(sample.whiten(centred), axis=1) > least)


class NamedT:
    """The signals' |t|, as that of a voxel is taken. `y` is the working outcome of the `procedure`."""

    def __init__(self, procedure: Procedure, y: np.ndarray, named: Named) -> None:
        self.sample = procedure.sample
        self.outcome = procedure.family(y, self.sample)
        self.values = named.centred(self.sample)

    @cached_property
    def _sandwich(self) -> Sandwich | None:
        return Sandwich.of(self.outcome.y, self.sample)

    def observed(self) -> list[float]:
        y = self.outcome.y[None]
        return [float(largest_t_of_rows(row[None], y, self.sample, self._sandwich)[0]) for row in self.values]

    def null(self, seed: int, indices: Sequence[int]) -> list[float]:
        """The largest in each of the global test's draws."""
        outcomes = null_outcomes(self.outcome, seed, indices)
        return list(map(float, largest_t_of_rows(self.values, outcomes, self.sample, self._sandwich)))


def on_their_own(procedure: Procedure, y: np.ndarray, outcome: Outcome, named: Named) -> list[NamedSignal]:
    """`y` is the working outcome, and `outcome` is in its own units. Nothing was chosen, so plain intervals hold."""
    signals = [NamedSignal(name=name) for name in named.names]
    test = NamedT(procedure, y, named)
    scaled = test.values / spreads(test.values, outcome.sample.design)
    for k, values, statistic in zip(named.varying(procedure.sample), scaled, test.observed(), strict=True):
        found = slopes(values[None], outcome)
        effect, *interval = outcome.effect(np.r_[found.fit.coef, found.intervals[0]]).tolist()
        signals[k] = replace(signals[k], statistic=statistic, effect_alone=effect, effect_alone_interval=interval)
    return signals


def beside_the_rest(
    signals: Sequence[NamedSignal],
    outlines: Sequence[Outline],
    effects: Sequence[list[float]],
    sets: Sequence[NamedSet],
) -> list[NamedSignal]:
    """Those that vary have `outlines` in the posterior, and `effects`: an estimate and then its interval."""
    thin = {k for found in sets if is_thin(found.rests_on or ()) for k in found.members}
    weighed = list(signals)
    for k, outline, (effect, *interval) in zip(_varying(signals), outlines, effects, strict=True):
        weighed[k] = replace(
            signals[k],
            effect=effect,
            effect_interval=interval,
            chance=outline.chance,
            specific_statistic=_evidence(outline.chance, k in thin),
        )
    return weighed


def named_set(found: SignalSet, signals: Sequence[NamedSignal], effects: list[float], rests_on: list[str]) -> NamedSet:
    """`effects` are an estimate and then its interval."""
    effect, *interval = effects
    return NamedSet(
        members=[_varying(signals)[place] for place in found.members],
        chance=found.outline.chance,
        specific_statistic=_evidence(found.outline.chance, is_thin(rests_on)),
        effect=effect,
        effect_interval=interval,
        rests_on=rests_on or None,
    )


def _varying(signals: Sequence[NamedSignal]) -> list[int]:
    return [k for k, signal in enumerate(signals) if signal.statistic is not None]


def _evidence(chance: float, thin: bool) -> float:
    return 0.0 if thin else evidence(float(logit(chance)))
