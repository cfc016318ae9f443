"""The entries that the estimators' docstrings share."""

from typing import TypeVar

Estimator = TypeVar("Estimator", bound=type)

_PARAMETERS = """preset : "default" or "paper", default "default"
        "paper" is the published algorithm. The preset decides each parameter that is None, as for `skpd fit`.
    block : int or sequence of int, default 8
        A block's size in voxels, for all axes or for each.
    rank : int, "auto" or None
        The number of Kronecker terms.
    shifts : int or None
        The number of shifted block grids along each axis.
    cell : int or None
        The dictionary's resolution in voxels.
    lam : float, sequence of float or None
        λ or its candidates, as a share of the λ that selects nothing; absolute in the linear paper preset.
    hard_threshold : float, default 0
        The constant of the paper's hard-thresholded estimator; 0 is off.
    adjust : "both", "outcome" or None
        Whether covariates are taken out of the images as well as the outcome.
    random_state : int, RandomState or None, default 0
        The seed of inner folds and the posterior's chains. None is 0.
    n_jobs : int or None
        Threads: None is 1, and -1 all CPUs. Results do not depend on it.
    mask : path, Nifti image, array or None
        Only the voxels above zero are used. Images are placed on its grid."""
_LINEAR = """dictionary : "smooth", "ols", "flat" or None
        How the pattern inside a block is fitted.
    criterion : "bic" or "cv", default "bic"
        How λ is chosen.
    extent : "auto", "blocks" or None
        How a region's edge is found."""
_CONTINUOUS = """outcome_transform : "none", "auto", "ranks" or "log", default "none"
        The scale on which SKPD is run, as `--transform`. Coefficients and predictions stay in the units of y."""
_ATTRIBUTES = """coef_, region_mask_, region_labels_ : ndarray of the images' shape
        Each voxel's coefficient, whether it lies in a region, and in which; label 1 is the strongest.
    probability_ : ndarray of the images' shape, or None where regions are cut from the blocks
        The chance that each voxel belongs to a region.
    regions_ : list of Region
        Each region's place, volume, chance and effect, as in `fit.json`.
    coef_img_, regions_img_, probability_img_ : Nifti1Image, or None after a fit to a plain array
        The same maps, on the grid of the mask or of the first image.
    intercept_ : float
    covariate_coef_ : ndarray of shape (covariates,)
    rank_ : int
        The most terms on any grid.
    lam_ : float
        The grids' median λ.
    outcome_transform_ : str
        The scale on which SKPD was run.
    converged_ : bool
        If false, `fit` also gave a ConvergenceWarning.
    model_ : Model
        `model_.factors` holds each grid's `a` and `b`."""


def documented(estimator: Estimator) -> Estimator:
    parts = {"parameters": _PARAMETERS, "linear": _LINEAR, "continuous": _CONTINUOUS, "attributes": _ATTRIBUTES}
    estimator.__doc__ = (estimator.__doc__ or "").format(**parts)
    return estimator
