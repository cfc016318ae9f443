"""An exact active-set Lasso, for the few hundred columns of a working set."""

import numpy as np

from skpd_cli.outcomes.least_squares import steadied

_TOLERANCE = 1e-7


def lasso(
    gram: np.ndarray, target: np.ndarray, start: np.ndarray, penalty: float, max_iter: int = 1000
) -> tuple[np.ndarray, bool]:
    """Minimise ½ xᵀ gram x − targetᵀ x + penalty ‖x‖₁. Shapes (k, k), (k,) -> (k,), and convergence.

    Correlated columns, which slow coordinate descent down, cost nothing extra here.
    """
    x = start.copy()
    signs = np.sign(x)
    ridged = steadied(gram)
    for _ in range(max_iter):
        _minimise_with_signs(ridged, target, penalty, x, signs)
        gradient = target - gram @ x
        excess = (np.abs(gradient) - penalty * (1 + _TOLERANCE)) * (signs == 0)
        violators = (excess > 0).nonzero()[0]
        if not violators.size:
            return x, True
        entering = violators[(-excess[violators]).argsort()[: 4 + np.count_nonzero(signs) // 2]]
        signs[entering] = np.sign(gradient[entering])
    return x, False


def _minimise_with_signs(
    gram: np.ndarray, target: np.ndarray, penalty: float, x: np.ndarray, signs: np.ndarray
) -> None:
    """Move x to the minimum among vectors with these signs, dropping each entry that reaches zero."""
    while (active := signs.nonzero()[0]).size:
        held = signs[active]
        goal = np.linalg.solve(gram.take(active, 0).take(active, 1), target[active] - penalty * held)
        crossing = (goal * held <= 0).nonzero()[0]
        if not crossing.size:
            x[active] = goal
            return
        here = x[active]
        reach = np.abs(here[crossing]) / np.maximum(np.abs(here[crossing] - goal[crossing]), 1e-300)
        step = reach.min()
        x[active] = here + step * (goal - here)
        leaving = active[crossing[reach == step]]
        x[leaving] = signs[leaving] = 0
