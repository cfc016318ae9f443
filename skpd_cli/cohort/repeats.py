"""Images so nearly identical that they must be scans of one subject, whatever their IDs.

What tells people apart is fine detail: the differences between neighbouring cells, less the cohort's mean pattern. Two
large strokes or two smooth maps may be alike, but their edges are not. Each image's detail is hashed into a short
vector (a count sketch), which keeps correlations to within about 0.04.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from skpd_cli.cohort.study import Study
from skpd_cli.kronecker.settings import MIN_SUBJECTS
from skpd_cli.system.errors import InputError, some

GROUPS_NAME = "near-identical images"
_BUCKETS = 512
_VALUES_AT_ONCE = 1 << 22
_LEAST_CORRELATION = 0.8  # different subjects reach 0.68 in the lesions of SOOP, and 0.4 in IXI smoothed by 8 mm
_LEAST_SPREADS = 7  # of Fisher's z among all pairs, which is wide if the images have few degrees of freedom
_MOST_DISTANCE = 0.4  # 1 − r, as a share of that to an ordinary neighbour, so that a site's look joins nobody
_MOST_SCANS = 30  # of one subject; the neighbour after those is an ordinary one
_LEAST_DETAIL = 50  # cells, in effect. Two lacunes may well be the same few.
_ROUNDING = 1e-4  # of an image's detail: what is left of the mean pattern itself
_PAIRS_FOR_SPREAD = 300  # subjects
_MAD_TO_SD = 1.48


def find_repeats(cells: np.ndarray, means: np.ndarray) -> np.ndarray:
    """A number for each image, which its repeats share. `cells` is (cells, n), less the `means` of its rows."""
    n = cells.shape[1]
    sketches = _sketches(cells, means)
    sample = sketches[:: max(1, n // _PAIRS_FOR_SPREAD)]
    pairs = np.abs(sample @ sample.T)[np.triu_indices(len(sample), 1)]
    spread = _MAD_TO_SD * np.arctanh(min(float(np.median(pairs)), 0.99)) if len(pairs) else np.inf
    least = max(_LEAST_CORRELATION, float(np.tanh(_LEAST_SPREADS * spread)))
    ordinary = min(_MOST_SCANS, n // 3)
    owners = np.arange(n)
    step = max(1, _VALUES_AT_ONCE // n)
    for start in range(0, n, step):
        block = sketches[start : start + step] @ sketches.T
        for row in np.flatnonzero((block > least).sum(axis=1) > 1):
            distances = 1 - block[row]
            limit = min(1 - least, _MOST_DISTANCE * np.partition(distances, ordinary)[ordinary] - _ROUNDING)
            joined = [owners[start + row], *owners[distances < limit]]
            owners[np.isin(owners, joined)] = min(joined)
    return owners


def _sketches(cells: np.ndarray, means: np.ndarray) -> np.ndarray:
    """(n, buckets), of length 1; or 0 for an image with too little detail to tell by."""
    rng = np.random.default_rng(0)  # a fixed hash, not a draw
    n = cells.shape[1]
    sketches = np.zeros((_BUCKETS, n))
    squares = np.zeros(n)
    fourths = np.zeros(n)
    unit = float(max(np.abs(means).max(), np.abs(cells[:: max(1, len(cells) // 100)]).max())) or 1
    step = max(1, _VALUES_AT_ONCE // n)
    for start in range(0, len(cells) - 1, step):
        rows = slice(start, start + step + 1)
        detail = np.diff(cells[rows] + means[rows, None].astype(np.float32), axis=0) / np.float32(unit)
        places = rng.integers(_BUCKETS, size=len(detail)), np.arange(len(detail))
        signs = rng.choice(np.array([-1, 1], np.float32), len(detail))
        sketches += csr_array(coo_array((signs, places), (_BUCKETS, len(detail)))) @ detail
        detail *= detail
        squares += detail.sum(axis=0)
        fourths += np.einsum("ij,ij->j", detail, detail)
    mean = sketches.mean(axis=1)
    if mean.any():  # as a regression, so that neither a gain nor a small lesion leaves some of it
        sketches -= np.outer(mean, mean @ sketches / (mean @ mean))
    lengths = np.linalg.norm(sketches, axis=0)
    usable = (squares**2 > _LEAST_DETAIL * fourths) & (lengths > _ROUNDING * np.sqrt(squares))
    return np.ascontiguousarray((sketches * usable / np.where(usable, lengths, 1)).T, np.float32)


def with_repeats_joined(study: Study, owners: np.ndarray, declared: bool) -> tuple[Study, str | None]:
    """And a warning, if the study's groups did not join them. Groups that the user has `declared` stand."""
    groups = np.arange(len(owners)) if study.groups is None else study.groups.copy()
    labels, counts = np.unique(owners, return_counts=True)
    sets = [np.flatnonzero(owners == label) for label in labels[counts > 1]]
    sets = [members for members in sets if np.ptp(groups[members])]
    if not sets:
        return study, None
    listed = some((" ≈ ".join(study.ids[member] for member in members) for members in sets), 4)
    found = f"Near-identical images, as if one subject had been scanned again: {listed}."
    if declared:
        option = "--paired" if study.paired else "--groups"
        return study, (
            f"{found} {option} {study.groups_name} says that they are different people, and they are analysed so. If "
            "they are not, the p-values and the accuracy are too good: give them one value in that column."
        )
    for members in sets:
        groups[np.isin(groups, groups[members])] = groups[members].min()
    groups = np.unique(groups, return_inverse=True)[1]
    remedy = "To say who is who, or that they are different people, give --groups a column with one value a person."
    if groups.max() + 1 < MIN_SUBJECTS:
        raise InputError(f"{found} That leaves {groups.max() + 1} subjects, and {MIN_SUBJECTS} are needed. {remedy}")
    joined = replace(study, groups=groups, groups_name=study.groups_name or GROUPS_NAME)
    return joined, f"{found} They are kept together in folds and permutations. {remedy}"
