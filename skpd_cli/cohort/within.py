"""For `--paired`: whether the table leaves anything to explain inside subjects."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.special import stdtr

from skpd_cli.cohort.matching.ids import natural_order
from skpd_cli.cohort.tables.variables import Variable
from skpd_cli.system.errors import InputError, log, some

_ROUNDING = 1e-6  # of a column's spread: what varies less than this inside subjects does not vary
_LEVEL = 0.01  # of the t-test for a common change, so that one study in a hundred without any is told of one
_FEWEST_CHANGES = 5  # fewer subjects than this show no common change


def centred(values: np.ndarray, subjects: np.ndarray) -> np.ndarray:
    """Each scan's difference from its subject's mean. `values` has a row for each scan."""
    sums = np.zeros((subjects.max() + 1, *values.shape[1:]))
    np.add.at(sums, subjects, values)
    return values - (sums[subjects].T / np.bincount(subjects)[subjects]).T


def residuals_within(
    table: Path,
    outcome: Variable,
    y: np.ndarray,
    variables: Sequence[Variable],
    columns: np.ndarray,
    subjects: np.ndarray,
) -> np.ndarray:
    """What the subjects' means and the covariates leave of the outcome, in its SDs. If nothing, that is refused."""
    change = centred(y, subjects) / y.std()
    if change.std() < _ROUNDING:
        raise InputError(
            f"{table}: the outcome '{outcome.name}' never differs between a subject's scans, so --paired has nothing "
            "to explain. To compare subjects with each other, use --groups in its place."
        )
    inside = centred(columns, subjects) / columns.std(axis=0)
    varies = inside.std(axis=0) >= _ROUNDING
    owners = np.array([variable.name for variable in variables for _ in range(variable.n_columns)], str)
    constant = [variable.name for variable in variables if variable.name not in owners[varies]]
    if constant:
        log.info("These covariates never vary inside a subject, so with --paired they drop out: %s.", some(constant))
    weights = np.linalg.lstsq(inside[:, varies], change, rcond=_ROUNDING)[0]
    residuals = change - inside[:, varies] @ weights
    if residuals.std() < _ROUNDING:
        causes = some(dict.fromkeys(f"'{name}'" for name in owners[varies][np.abs(weights) > _ROUNDING]))
        raise InputError(
            f"{table}: inside subjects, the outcome '{outcome.name}' follows entirely from {causes}, so --paired has "
            "nothing left to explain. Take that out of --covariates or, to compare subjects, use --groups."
        )
    return residuals


def common_change(outcome: Variable, residuals: np.ndarray, subjects: np.ndarray, scans: Sequence[str]) -> list[str]:
    """A warning if most subjects change one way from a scan to the next, in the order of the `scans`' names."""
    order = np.array(sorted(range(len(scans)), key=lambda k: (subjects[k], natural_order(scans[k]))))
    ordered = subjects[order]
    position = np.arange(len(order)) - np.searchsorted(ordered, ordered)
    steps = np.diff(residuals[order], prepend=0)
    changes = [steps[position == k] for k in range(1, position.max() + 1)]
    if len(changes) > 1:
        changes.append(np.bincount(ordered, steps * (position > 0)))  # from the first scan to the last
    if not any(_is_common(change, _LEVEL / len(changes)) for change in changes):
        return []
    return [
        f"'{outcome.name}' changes the same way in most subjects from one session to the next. That common change "
        "counts as evidence, so anything else that differs between the sessions, such as ageing or the scanner, can "
        "give a region. To test only how subjects differ in their change, make the session a covariate with "
        "--categorical."
    ]


def _is_common(changes: np.ndarray, level: float) -> bool:
    n = len(changes)
    mean = changes.mean()
    if n < _FEWEST_CHANGES or 2 * np.count_nonzero(changes * mean > 0) <= n:
        return False
    t = abs(mean) * np.sqrt(n) / max(changes.std(ddof=1), _ROUNDING)
    return bool(2 * stdtr(n - 1, -t) < level)
