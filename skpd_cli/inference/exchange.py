"""Who may trade places with whom when the images say nothing."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from skpd_cli.inference.labels import ConditionalLabels, deal, deal_to_match

_FEWEST_ALIKE = 4
"""Groups with fewer of their size in their stratum have their signs flipped instead of trading places."""

Labels = Callable[[np.random.Generator], np.ndarray]


def shuffle_within(strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A uniform permutation that moves each subject inside its own stratum only."""
    order = np.empty(len(strata), int)
    order[np.argsort(strata, kind="stable")] = np.lexsort((rng.random(len(strata)), strata))
    return order


def shuffle_by_keys(strata: np.ndarray, keys: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same, but with other subjects added or taken away most keep their partner. So scores with different gaps
    get nearly the same permutations, and their null statistics are as correlated as the scores are.

    The subjects are lined up by one hash of their keys, and the line is cut into cycles wherever a second hash reaches
    a new low. By Foata's correspondence, every permutation is equally likely.
    """
    line = np.lexsort((uniforms(keys, rng), strata))
    heights = uniforms(keys, rng)[line] - np.unique(strata, return_inverse=True)[1][line]
    starts = np.flatnonzero(heights == np.minimum.accumulate(heights))
    following = np.arange(1, len(line) + 1)
    following[np.r_[starts[1:], len(line)] - 1] = starts
    order = np.empty(len(line), int)
    order[line] = line[following]
    return order


def uniforms(keys: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A number in [0, 1) that depends on the draw and the key alone: SplitMix64's finaliser."""
    bits = keys.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + rng.integers(1 << 64, dtype=np.uint64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return ((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / float(1 << 53)


class Exchange:
    """Independent subjects trade places inside their strata. `keys` name them across scores."""

    def __init__(self, strata: np.ndarray, keys: np.ndarray | None = None) -> None:
        self.strata = strata
        self.keys = keys

    def order(self, rng: np.random.Generator) -> np.ndarray:
        return shuffle_within(self.strata, rng) if self.keys is None else shuffle_by_keys(self.strata, self.keys, rng)

    def residuals(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return values[self.order(rng)]

    def labels(self, y: np.ndarray, eta: np.ndarray) -> Labels:
        """Draws of two classes that keep their tie to the log odds `eta`."""
        return ConditionalLabels(y, eta, self.strata).draw

    def labels_as_fitted(self, y: np.ndarray, eta: np.ndarray) -> Labels:
        """The same, for log odds that were fitted to `y`."""
        return self.labels(y, eta)

    def half(self, classes: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
        """Half of each stratum and class; the other `side` is the rest."""
        order = np.lexsort((rng.random(len(classes)), classes, self.strata))
        return np.isin(np.arange(len(classes)), order[side::2])

    def log_arrangements(self) -> float:
        from scipy.special import gammaln

        return float(gammaln(np.unique(self.strata, return_counts=True)[1] + 1).sum())


class GroupExchange(Exchange):
    """Relatives or repeated scans: a whole group trades places with another of its size (Winkler et al. 2015)."""

    def __init__(self, strata: np.ndarray, groups: np.ndarray, keys: np.ndarray | None = None) -> None:
        super().__init__(np.unique(strata, return_inverse=True)[1], keys)
        _, first, self.groups, self.sizes = np.unique(
            groups, return_index=True, return_inverse=True, return_counts=True
        )
        kinds = np.unique(np.column_stack([self.strata[first], self.sizes]), axis=0, return_inverse=True)[1].ravel()
        self._between = Exchange(kinds, None if keys is None else keys[first])
        self._rare = np.bincount(kinds)[kinds] < _FEWEST_ALIKE
        self._members = np.argsort(self.groups, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    @cached_property
    def _places(self) -> np.ndarray:
        """Each subject's place among the members of its group."""
        return np.argsort(self._members) - self._starts[self.groups]

    def order(self, rng: np.random.Generator) -> np.ndarray:
        return self._members[self._starts[self._between.order(rng)[self.groups]] + self._places]

    def residuals(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Groups of a rare size are also mirrored at random, about their stratum's mean."""
        moved, keys = values[self.order(rng)], self._between.keys
        flipped = self._rare & ((rng.random(len(self.sizes)) if keys is None else uniforms(keys, rng)) < 0.5)
        centres = (np.bincount(self.strata, values) / np.bincount(self.strata))[self.strata]
        return np.where(flipped[self.groups], 2 * centres - moved, moved)

    def labels(self, y: np.ndarray, eta: np.ndarray) -> Labels:
        """The groups' counts of cases are dealt out by rank of their mean log odds plus logistic noise (Rosén 1997),
        and the cases inside a group by its members' odds.
        """
        counts, odds = np.bincount(self.groups, y), self._group_odds(y, eta)

        def draw(rng: np.random.Generator) -> np.ndarray:
            dealt = deal(counts, self._between.strata, odds + rng.logistic(size=len(odds)))
            return ConditionalLabels(1.0 * (self._places < dealt[self.groups]), eta, self.groups).draw(rng)

        return draw

    def labels_as_fitted(self, y: np.ndarray, eta: np.ndarray) -> Labels:
        """Each draw follows `eta` just as closely as `y` does, both between the groups and inside them.

        One logistic model for all is too steep between related groups and too flat inside them. Its draws would leave
        less to explain between the groups than the data do, which makes the test liberal.
        """
        counts, odds = np.bincount(self.groups, y), self._group_odds(y, eta)
        means = np.bincount(self.groups, eta) / self.sizes

        def draw(rng: np.random.Generator) -> np.ndarray:
            dealt = deal_to_match(counts, self._between.strata, odds, means, float(counts @ means), rng)
            return deal_to_match(1.0 * (self._places < dealt[self.groups]), self.groups, eta, eta, float(y @ eta), rng)

        return draw

    def half(self, classes: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
        return self._between.half(np.bincount(self.groups, classes), side, rng)[self.groups]

    def log_arrangements(self) -> float:
        return self._between.log_arrangements()

    def _group_odds(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The more alike members are, the less their number sharpens their mean log odds."""
        likeness = self._correlation(y - 1 / (1 + np.exp(-np.clip(eta, -30, 30))))
        return np.asarray(np.bincount(self.groups, eta) / np.sqrt(self.sizes * (1 + (self.sizes - 1) * likeness)))

    def _correlation(self, residuals: np.ndarray) -> float:
        """Between two members of a group, by moments."""
        residuals = residuals - residuals.mean()
        products = np.square(np.bincount(self.groups, residuals)).sum() - residuals @ residuals
        pairs = max(int(self.sizes @ (self.sizes - 1)), 1)
        return float(np.clip(products / pairs / (residuals.var() or 1), 0, 1))


def exchange_for(strata: np.ndarray, groups: np.ndarray | None, keys: np.ndarray | None = None) -> Exchange:
    return Exchange(strata, keys) if groups is None else GroupExchange(strata, groups, keys)
