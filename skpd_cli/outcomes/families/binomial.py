"""Two classes, coded 0 and 1: η is the log odds of class 1."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import expit

from skpd_cli.outcomes.designs.independent import Sampler
from skpd_cli.outcomes.families.base import Sites, Words
from skpd_cli.outcomes.families.log_odds import LogOdds
from skpd_cli.outcomes.sample import Sample
from skpd_cli.system.errors import InputError

_SMALLEST_CLASS = 5
_SEPARATED = 1.0  # covariates that leave less deviance than this leave the images nothing to explain


class Binomial(LogOdds):
    measure = "auc"

    @classmethod
    def check(cls, name: str, values: np.ndarray, levels: Sequence[str], sample: Sample) -> None:
        counts = np.unique(values, return_counts=True)[1]
        if len(counts) != 2:
            raise InputError(
                f"--family binomial needs two classes, but '{name}' has {len(counts)} values. "
                "Compare each with one of them, which --reference names; merge them with --recode; or drop --family."
            )
        if counts.min() < _SMALLEST_CLASS:
            raise InputError(
                f"Too few subjects: the smaller class of '{name}' has {counts.min()}, and at least "
                f"{_SMALLEST_CLASS} are needed. Check the column, or add subjects."
            )
        if cls(cls.encode(values), sample).null.loss < _SEPARATED:
            raise InputError(f"The covariates alone separate the classes of '{name}'. Use fewer --covariates.")

    @staticmethod
    def encode(values: np.ndarray) -> np.ndarray:
        return (values > values.min()).astype(float)

    @staticmethod
    def standardised(y: np.ndarray, sample: Sample) -> tuple[np.ndarray, float]:
        """The first subject is of class 1."""
        train = sample.weights > 0
        return (y, 1.0) if y[train][0] else (np.where(train, 1 - y, 0), -1.0)

    @staticmethod
    def class_names(values: np.ndarray, levels: Sequence[str]) -> list[str] | None:
        return list(levels) or [f"{value:g}" for value in np.unique(values)]

    @staticmethod
    def classes(y: np.ndarray) -> np.ndarray:
        return y

    @staticmethod
    def mean(eta: np.ndarray) -> np.ndarray:
        return expit(eta)

    def score_and_curvature(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        chance = expit(eta)
        return self.y - chance, chance * (1 - chance)

    def losses(self, eta: np.ndarray) -> np.ndarray:
        return 2 * (np.logaddexp(0, eta) - self.y * eta)

    def null_sampler(self) -> Sampler:
        """The labels are permuted; with covariates, so that they keep their tie to them."""
        design = self.sample.design
        if design.covariates.size:
            return design.label_sampler(self.y, self.null.eta, fitted=True)
        return lambda rng: self.y[design.permutation(rng)]

    @staticmethod
    def words(outcome: str, class_names: Sequence[str]) -> Words:
        direction = f"{class_names[1]} against {class_names[0]}"
        return Words(
            accuracy="AUC",
            effect="odds ratio {:.3g} of " + direction.replace("{", "{{").replace("}", "}}"),
            effect_heading=f"Odds ratio of {direction},",
            higher=f"the class {class_names[1]}",
            link=f" with a logistic link ({direction})",
            permuted="the class labels",
            permuted_with_covariates="the class labels, conditional on the covariates (Berrett et al., 2020)",
        )

    @classmethod
    def prediction(cls, eta: float, class_names: Sequence[str], thresholds: np.ndarray) -> dict[str, Any]:
        return super().prediction(eta, class_names, thresholds) | {"class": class_names[int(eta > 0)]}

    @classmethod
    def accuracy(cls, y: np.ndarray, eta: np.ndarray, baseline: np.ndarray) -> float:
        """The AUC: the chance that a subject of class 1 is put above one of class 0. Ties count half."""
        controls = np.sort(eta[y == 0])
        below = np.searchsorted(controls, eta[y == 1], "left") + np.searchsorted(controls, eta[y == 1], "right")
        return float(below.mean() / (2 * len(controls)))

    @classmethod
    def further_accuracy(cls, y: np.ndarray, eta: np.ndarray, baseline: np.ndarray) -> dict[str, float]:
        return {"_covariates": cls.accuracy(y, baseline, baseline)}

    @classmethod
    def accuracies(cls, y: np.ndarray, eta: np.ndarray, baseline: np.ndarray, sites: Sites | None) -> dict[str, float]:
        """Each site has its own model, so only the pairs inside a site count, if there are any."""
        members = [] if sites is None else [sites.codes == code for code in np.unique(sites.codes)]
        members = [inside for inside in members if np.ptp(y[inside])]
        if not members:
            return super().accuracies(y, eta, baseline, None)
        each = [cls.accuracies(y[inside], eta[inside], baseline[inside], None) for inside in members]
        pairs = [y[inside].sum() * (1 - y[inside]).sum() for inside in members]
        return {key: float(np.average([found[key] for found in each], weights=pairs)) for key in each[0]}
