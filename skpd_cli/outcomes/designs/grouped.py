"""Relatives or repeated scans: a group stays in one fold, and trades places whole (Winkler et al. 2015)."""

from copy import copy
from typing import Self

import numpy as np
from scipy.special import expit

from skpd_cli.outcomes.designs.independent import Codes, Sampler, StudyDesign
from skpd_cli.outcomes.designs.labels import ConditionalLabels, deal, deal_to_match

_FEWEST_ALIKE = 4  # groups with fewer of their size in their stratum hardly move, so their signs are flipped too


class GroupedDesign(StudyDesign):
    def __init__(self, covariates: np.ndarray, groups: np.ndarray, strata: Codes, keys: Codes) -> None:
        super().__init__(covariates, strata, keys)
        _, first, self.units, self.sizes = np.unique(groups, return_index=True, return_inverse=True, return_counts=True)
        self.n_units = len(first)
        alike = np.unique(np.column_stack([self.strata[first], self.sizes]), axis=0, return_inverse=True)[1].ravel()
        self._between = StudyDesign(np.empty((self.n_units, 0)), alike, None if keys is None else keys[first])
        """The groups as independent subjects, in strata of one size."""
        self._rare = np.bincount(alike)[alike] < _FEWEST_ALIKE
        self.has_rare_groups = bool(self._rare.any())
        self._by_group = np.argsort(self.units, kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes
        self._places = np.argsort(self._by_group) - self._starts[self.units]  # each subject's place in its group

    def with_bands(self, fitted: np.ndarray) -> Self:
        """By the groups' means."""
        design = copy(self)
        design.banded = self._between.with_bands(np.bincount(self.units, fitted) / self.sizes).banded
        return design

    def folds(self, members: np.ndarray, classes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each group in turn joins the fold that has the fewest of its classes so far; in a tie, the smallest."""
        groups = np.unique(self.units[members], return_inverse=True)[1]
        counts = np.column_stack([np.bincount(groups, classes[members] == code) for code in (1, 0)])
        shares = counts / np.maximum(counts.sum(axis=0), 1)
        filled = np.zeros((count, 2))
        folds = np.full(self.n, -1)
        fold_of_group = np.empty(len(shares), int)
        for group in rng.permutation(len(shares)):
            fold_of_group[group] = np.argmin(filled @ shares[group] + 1e-6 * filled.sum(axis=1) / len(members))
            filled[fold_of_group[group]] += shares[group]
        folds[members] = fold_of_group[groups]
        return folds

    def set_aside(self, members: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
        rng.permutation(members)  # released fits drew this first, and their seeds must give the same subjects
        return np.flatnonzero(self.folds(members, np.zeros(self.n), round(1 / share), rng) == 0)

    def half(self, classes: np.ndarray, side: int, rng: np.random.Generator) -> np.ndarray:
        return self._between.half(np.bincount(self.units, classes), side, rng)[self.units]

    def permutation(self, rng: np.random.Generator) -> np.ndarray:
        partners = (self.banded or self._between).permutation(rng)[self.units]
        return self._by_group[self._starts[partners] + self._places]

    def unit_uniforms(self, rng: np.random.Generator) -> np.ndarray:
        return self._between.uniforms(rng)

    def _exchange(self, residuals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Groups of a rare size are also mirrored at random, about their stratum's mean."""
        moved = residuals[self.permutation(rng)]
        return self._mirrored(moved, self._rare & (self.unit_uniforms(rng) < 0.5))

    def label_sampler(self, y: np.ndarray, log_odds: np.ndarray, fitted: bool) -> Sampler:
        """The groups' counts of cases are dealt out by the rank of their log odds plus logistic noise (Rosén 1997),
        and then the cases inside each group.

        A logistic model that was `fitted` to all is too steep between groups and too flat inside them, which would
        make the test liberal. So each of its draws is made to follow it just as closely as `y` does, at both levels.
        """
        cases = np.bincount(self.units, y)
        sums = np.bincount(self.units, log_odds)
        means = sums / self.sizes
        # The more alike members are, the less their number sharpens their mean log odds.
        likeness = self._intraclass_correlation(y - expit(log_odds))
        group_odds = sums / np.sqrt(self.sizes * (1 + (self.sizes - 1) * likeness))

        def draw(rng: np.random.Generator) -> np.ndarray:
            noise = rng.logistic(size=self.n_units)
            if not fitted:
                dealt = deal(cases, self._between.strata, group_odds + noise)
                return ConditionalLabels(1.0 * (self._places < dealt[self.units]), log_odds, self.units).draw(rng)
            dealt = deal_to_match(cases, self._between.strata, group_odds, noise, means, float(cases @ means))
            labels = 1.0 * (self._places < dealt[self.units])
            return deal_to_match(labels, self.units, log_odds, rng.logistic(size=self.n), log_odds, float(y @ log_odds))

        return draw

    def log_arrangements(self, of_residuals: bool) -> float:
        """Residuals are never short of them, since rare groups are mirrored."""
        return np.inf if of_residuals else self._between.log_arrangements(of_residuals)

    def _intraclass_correlation(self, residuals: np.ndarray) -> float:
        """By moments."""
        residuals = residuals - residuals.mean()
        products = np.square(np.bincount(self.units, residuals)).sum() - residuals @ residuals
        pairs = max(int(self.sizes @ (self.sizes - 1)), 1)
        return float(np.clip(products / pairs / (residuals.var() or 1), 0, 1))
