"""Splitting subjects for cross-validation."""

import numpy as np


def assign_folds(y: np.ndarray, count: int, stratified: bool, rng: np.random.Generator) -> np.ndarray:
    """A fold number for each subject; `stratified` deals each class out evenly."""
    order = rng.permutation(len(y))
    if stratified:
        order = order[np.argsort(y[order], kind="stable")]
    folds = np.empty(len(y), int)
    folds[order] = np.arange(len(y)) % count
    return folds
