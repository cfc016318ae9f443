"""Reversible jumps (Green 1995) between sets of regions, with their effects and the noise's scale integrated out."""

from typing import NamedTuple

import numpy as np

from skpd_cli.regions.compiled import NONE_YET, compiled
from skpd_cli.regions.ellipsoids import Lattice, find_members, sum_members
from skpd_cli.regions.shapes import (
    BALANCE,
    BOTH_SIDES,
    COLUMNS,
    EFFECT,
    EFFECT_SD,
    FIRST_PATTERN,
    KIND,
    LIKENESS,
    MOST_REGIONS,
    ONE_SIDE,
    RATIO,
    SCALE,
    SIZE,
    STRETCH,
)

# A move is chosen by a uniform number: these are where the shares of the moves end. The rest are small changes.
_BIRTH = 0.15
_DEATH = 0.3
_REPLACEMENT = 0.38
_FLIP = 0.41
_SIDES = 0.47
_SHIFT = 0.62
_ROUNDING = 1e-7  # of a row's sum of squares: no fit leaves less
UNIFORMS = 4  # for each step


class Images(NamedTuple):
    """What turns a shape into its signal's coordinates."""

    rows: np.ndarray
    factors: np.ndarray  # of the rows
    plain: np.ndarray  # the elements' values, where those are coordinates too; else it has no column
    units: np.ndarray  # each scan's subject, if paired
    sizes: np.ndarray  # the scans of each subject; empty unless paired
    root: np.ndarray  # of the subjects' weights
    unit_weights: np.ndarray
    patterns: np.ndarray
    dof: float


class Places(NamedTuple):
    """For each element, pattern and named signal: the log of its prior, and of that over its chance as a proposal."""

    log_prior: np.ndarray
    log_odds: np.ndarray
    two_sided: float
    first_named: int  # the kind of the first named signal
    n_named: int


class State(NamedTuple):
    """`signals` has the latent score first, then the images' totals, then one row for each of the `shapes`."""

    shapes: np.ndarray
    slopes: np.ndarray  # of each shape's row in `signals` on its plain sum
    signals: np.ndarray
    first: int  # the row of the first shape


@compiled
def place_of(lattice: Lattice, images: Images, shape: np.ndarray) -> int:
    """The element at an ellipsoid's centre, or -1; patterns and named signals are counted after the elements."""
    if shape[KIND] >= FIRST_PATTERN:
        return len(images.rows) + int(shape[KIND]) - FIRST_PATTERN
    flat = 0
    for axis in range(3):
        k = int(np.floor((shape[axis] - lattice.origin[axis]) / lattice.step[axis] + 0.5))
        if not 0 <= k < lattice.numbers.shape[axis]:
            return -1
        flat = flat * lattice.numbers.shape[axis] + k
    return int(lattice.numbers.flat[flat])


@compiled
def prior_slope(scale: float, kept: float, whole: float, dof: float) -> float:
    """The prior SD of the coefficient of a signal of whose `whole` sum of squares the covariates leave `kept`.

    What they explain up to rounding is no signal.
    """
    return float(EFFECT * np.exp(EFFECT_SD * scale) * np.sqrt(dof / kept)) if kept > 1e-5 * whole else 0.0


@compiled
def find_signal(lattice: Lattice, images: Images, shape: np.ndarray, signal: np.ndarray) -> float:
    """Write a shape's coordinates, scaled so that their coefficient's prior SD is 1. Return that factor."""
    if shape[KIND] >= FIRST_PATTERN:
        for i in range(len(signal)):
            signal[i] = images.patterns[int(shape[KIND]) - FIRST_PATTERN, i]
    else:
        count = find_members(lattice, shape)
        rotated = images.rows.shape[1]
        total = np.empty(len(signal), np.float32)
        sum_members(lattice.members, lattice.weights, count * (rotated < len(signal)), images.plain, total[rotated:])
        for member in range(count):
            lattice.weights[member] *= images.factors[lattice.members[member]]
        sum_members(lattice.members, lattice.weights, count, images.rows, total[:rotated])
        means = np.zeros(len(images.sizes))
        for i in range((len(signal) - rotated) * (len(means) > 0)):
            means[images.units[i]] += total[rotated + i] / images.sizes[images.units[i]]
        for i in range(rotated):
            signal[i] = total[i]
        for i in range(len(signal) - rotated):
            signal[rotated + i] = images.root[i] * (total[rotated + i] - (means[images.units[i]] if len(means) else 0))
    kept = whole = 0.0
    for i in range(len(signal)):
        kept += images.unit_weights[i] * signal[i] ** 2
        whole += signal[i] ** 2
    slope = prior_slope(shape[SCALE], kept, whole, images.dof)
    for i in range(len(signal)):
        signal[i] *= slope
    return float(slope)


@compiled
def prior_precision(i: int, j: int, count: int) -> float:
    """An entry of that of the coefficients, of which the first `count` are shapes'. The others are independent."""
    if max(i, j) >= count:
        return 1.0 * (i == j)
    return ((i == j) - LIKENESS / (1 + (count - 1) * LIKENESS)) / (1 - LIKENESS)


@compiled
def log_evidence(products: np.ndarray, used: np.ndarray, size: int, count: int, dof: float, root: np.ndarray) -> float:
    """The log marginal likelihood, from the products under V⁻¹ of the first `size` of the rows `used`.

    The first of those is the latent score, and the last `count` are shapes. `root` is room for a Cholesky factor.
    """
    value = -((count - 1) * np.log(1 - LIKENESS) + np.log(1 + (count - 1) * LIKENESS)) / 2
    for i in range(size):
        is_score = i == size - 1
        for j in range(i + 1):
            entry = products[used[size - 1 - i], used[size - 1 - j]] + (0 if is_score else prior_precision(i, j, count))
            for k in range(j):
                entry -= root[i, k] * root[j, k]
            least = _ROUNDING * products[used[size - 1 - i], used[size - 1 - i]]
            root[i, j] = np.sqrt(max(entry, least)) if i == j else entry / root[j, j]
        value -= np.log(root[i, i]) * (dof if is_score else 1.0)
    return float(value)


@compiled
def add_evidence(evidence: np.ndarray, products: np.ndarray, choices: np.ndarray, count: int, dof: float) -> None:
    """Add to the (choices, τ) `evidence` that of each choice of rows, from each τ's `products` of them."""
    root = np.zeros((choices.shape[1], choices.shape[1]))
    used = np.zeros(choices.shape[1], np.int64)
    for choice in range(len(choices)):
        size = NONE_YET
        for i in range(len(used)):
            used[size] = i
            size += choices[choice, i]
        for strength in range(len(products)):
            evidence[choice, strength] += log_evidence(products[strength], used, size, count, dof, root)


@compiled
def walk(
    lattice: Lattice,
    images: Images,
    places: Places,
    state: State,
    count: int,
    weights: np.ndarray,
    temperature: float,
    newborn: np.ndarray,
    uniforms: np.ndarray,
    normals: np.ndarray,
) -> int:
    """A Metropolis–Hastings step for each row of the random numbers. `state` changes in place; returns its count.

    `newborn` has a proposed shape for each step. `weights` are those of V⁻¹.
    """
    shapes, signals, first = state.shapes, state.signals, state.first
    spare = len(signals) - 1  # the row of the proposal
    shape = shapes[spare - first]
    products = np.zeros((len(signals), len(signals)))
    root = np.zeros((len(signals), len(signals)))
    used = np.zeros(len(signals), np.int64)
    for i in range(first + count):
        used[i] = i
        _update_products(products, signals, weights, i, i)
    current = log_evidence(products, used, first + count, count, images.dof, root)

    for step in range(len(uniforms)):
        move = uniforms[step, 0]
        is_birth = move < _BIRTH
        is_death = _BIRTH <= move < _DEATH
        if count == (MOST_REGIONS if is_birth else 0):
            continue
        k = count if is_birth else int(uniforms[step, 1] * count)
        log_ratio = 0.0
        if move < _REPLACEMENT:
            if not is_birth:
                log_ratio -= np.log(RATIO) + places.log_odds[place_of(lattice, images, shapes[k])]
            if not is_death:
                for i in range(COLUMNS):
                    shape[i] = newborn[step, i]
                log_ratio += np.log(RATIO) + places.log_odds[place_of(lattice, images, shape)]
        else:
            log_ratio = _change(lattice, places, shapes[k], shape, move, uniforms[step, 2], normals[step])
            place = place_of(lattice, images, shape)
            if place < 0:
                continue
            log_ratio += places.log_prior[place] - places.log_prior[place_of(lattice, images, shapes[k])]
        if log_ratio == -np.inf:
            continue

        size = NONE_YET
        for i in range(first + count):
            used[size] = i
            size += i != first + k
        slope = 0.0
        if not is_death:
            slope = find_signal(lattice, images, shape, signals[spare])
            _update_products(products, signals, weights, spare, first + count)
            used[size] = spare
            size += 1
        proposed = log_evidence(products, used, size, size - first, images.dof, root)
        if np.log(uniforms[step, 3]) < (proposed - current) / temperature + log_ratio:
            current = proposed
            count = size - first
            source = first + count if is_death else spare  # the last shape fills a gap
            state.slopes[k] = state.slopes[count] if is_death else slope
            for i in range(COLUMNS):
                shapes[k, i] = shapes[source - first, i]
            for i in range(signals.shape[1]):
                signals[first + k, i] = signals[source, i]
            for i in range(first + count):
                products[first + k, i] = products[i, first + k] = products[source, source if i == first + k else i]
    return count


@compiled
def _change(
    lattice: Lattice, places: Places, old: np.ndarray, new: np.ndarray, move: float, uniform: float, normals: np.ndarray
) -> float:
    """Write a changed shape. Return the log of the ratio of priors and proposals, but for that of its place."""
    for i in range(COLUMNS):
        new[i] = old[i]
    if old[KIND] >= places.first_named and move < _SHIFT:
        new[KIND] = places.first_named + int(uniform * places.n_named)
        return 0.0
    stride = 0.03**uniform  # a wide range, since an outline may be sharp or vague
    if old[KIND] >= FIRST_PATTERN or move >= _SHIFT:
        # These steps leave the standard normal prior as it is (Cotter et al. 2013).
        for i in range(SIZE, KIND):
            stride_here = 0.8 * (stride if i < SCALE and old[KIND] < FIRST_PATTERN else uniform)
            new[i] = np.sqrt(1 - stride_here**2) * old[i] + stride_here * normals[i]
        stride /= 3
    if old[KIND] >= FIRST_PATTERN:
        return 0.0
    if move >= _SIDES:
        for i in range(3):
            new[i] += 0.5 * stride * normals[i] * (lattice.numbers.shape[i] > 1)
        return 0.0
    if not places.two_sided:
        return -np.inf
    if move >= _FLIP:
        new[KIND] = ONE_SIDE + BOTH_SIDES - old[KIND]
        new[BALANCE] = normals[BALANCE] if old[KIND] == ONE_SIDE else old[BALANCE]
        return float(np.log(places.two_sided / (1 - places.two_sided)) * (new[KIND] - old[KIND]))
    for i in range(3):
        new[i] = lattice.mirror[i, 3]
        for j in range(3):
            new[i] += lattice.mirror[i, j] * old[j]
        new[STRETCH + 2 + i] *= np.sign(lattice.mirror[i, i] * lattice.mirror[(i + 1) % 3, (i + 1) % 3] + 1e-9)
    new[BALANCE] = -old[BALANCE]
    return 0.0


@compiled
def _update_products(products: np.ndarray, signals: np.ndarray, weights: np.ndarray, row: int, others: int) -> None:
    """Of one row with itself and with each of the first `others`."""
    for k in range(others + 1):
        other = k if k < others else row
        total = 0.0
        for i in range(len(weights)):
            total += weights[i] * signals[row, i] * signals[other, i]
        products[row, other] = products[other, row] = total
