"""Splitting subjects for cross-validation."""

import numpy as np


def assign_folds(
    y: np.ndarray, count: int, stratified: bool, rng: np.random.Generator, groups: np.ndarray | None = None
) -> np.ndarray:
    """A fold number for each subject; `stratified` deals each class out evenly, and a group stays together."""
    if groups is not None:
        return _by_group(y, count, stratified, rng, np.unique(groups, return_inverse=True)[1])
    order = rng.permutation(len(y))
    if stratified:
        order = order[np.argsort(y[order], kind="stable")]
    folds = np.empty(len(y), int)
    folds[order] = np.arange(len(y)) % count
    return folds


def _by_group(y: np.ndarray, count: int, stratified: bool, rng: np.random.Generator, groups: np.ndarray) -> np.ndarray:
    """Each group in turn joins the fold that has the fewest of its classes so far."""
    members = np.column_stack([np.bincount(groups, own) for own in ([y, 1 - y] if stratified else [np.ones(len(y))])])
    members = members / np.maximum(members.sum(axis=0), 1)
    filled, folds = np.zeros((count, members.shape[1])), np.empty(len(members), int)
    for group in rng.permutation(len(members)):
        folds[group] = np.argmin(filled @ members[group] + 1e-6 * filled.sum(axis=1) / len(y))
        filled[folds[group]] += members[group]
    return folds[groups]
