"""The three estimators. Pickles name this module."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self, cast

import numpy as np
from nibabel import Nifti1Image
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import Tags, assert_all_finite
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d, validate_data

from skpd_cli.cohort.images.space import Space
from skpd_cli.domain.array import Array
from skpd_cli.domain.base import Domain
from skpd_cli.domain.cells import Cells, Sizes, cells_of
from skpd_cli.domain.mesh import Cortex
from skpd_cli.domain.surface import Surface
from skpd_cli.domain.volume import Volume
from skpd_cli.estimators import images, surfaces
from skpd_cli.estimators.docstrings import documented
from skpd_cli.inference.analysis import Analysis
from skpd_cli.kronecker.fitted import WithBackground
from skpd_cli.kronecker.procedure import Procedure
from skpd_cli.kronecker.settings import MIN_SUBJECTS, Options
from skpd_cli.outcomes.designs import study_design
from skpd_cli.system.job import available_cpus
from skpd_cli.system.parallel import single_blas_thread

_ROUTING = "In cross-validation, first call sklearn.set_config(enable_metadata_routing=True), and give no `scoring`."
_ROUTED = {"covariates": True, "paired": True}


@dataclass(kw_only=True, eq=False, repr=False)
class _SKPD(BaseEstimator):
    """What the three estimators share. Defaults on the class also serve pickles that are older than a parameter."""

    preset: str = "default"
    block: int | Sequence[int] = 8
    rank: int | str | None = None
    shifts: int | None = None
    cell: int | None = None
    lam: float | Sequence[float] | None = None
    hard_threshold: float = 0.0
    adjust: str | None = None
    random_state: int | np.random.RandomState | None = 0
    n_jobs: int | None = None
    mask: Any = None

    _family = "gaussian"
    space_ = cast(Space | None, None)
    cortex_ = cast(Cortex | None, None)
    with_background_ = cast(WithBackground | None, None)
    _paired = False

    # With scikit-learn's metadata routing these are passed on unasked: a fit that had them cannot predict without.
    __metadata_request__fit = _ROUTED | {"groups": True}
    __metadata_request__predict = _ROUTED
    __metadata_request__score = _ROUTED

    def _fit(self, X: np.ndarray, y: np.ndarray, covariates: Any, groups: Any, paired: Any) -> Self:
        if groups is not None and paired is not None:
            raise ValueError("Give `groups` or `paired`, not both: `paired` keeps a subject's scans together too.")
        given = {field.name: getattr(self, field.name) for field in fields(Options) if hasattr(self, field.name)}
        state = self.random_state
        seed = int(state.randint(1 << 31)) if isinstance(state, np.random.RandomState) else state or 0
        transform = getattr(self, "outcome_transform", "none")
        mesh = None if self.cortex_ is None else self.cortex_.mesh
        settings = Options(**given, family=self._family, seed=seed, transform=transform).resolve(X.shape[1:], mesh)
        self._paired = paired is not None
        units = _units(paired, "paired", len(X)) if self._paired else _units(groups, "groups", len(X))
        design = study_design(_covariates(covariates, len(X)), units, paired=self._paired)
        if self._paired and np.allclose(design.centre(y.astype(np.float64)), 0, atol=1e-9 * np.ptp(1.0 * y)):
            raise ValueError("y never differs between a subject's scans. To compare subjects, pass them as `groups`.")
        settings.check_subjects(design.observations(np.ones(len(X), bool)), design.covariates.shape[1])
        jobs = self.n_jobs or 1
        jobs = jobs if jobs > 0 else max(1, available_cpus() + 1 + jobs)
        with single_blas_thread():
            cells = cells_of(X, settings.cell, None if mesh is None else mesh.binning, jobs)
            assert_all_finite(cells.mean, input_name="X")  # saves a pass over the images
            domain = self._domain(cells, settings.block)
            analysis = Analysis.fit(Procedure(cells, settings, design, jobs), y.astype(np.float64), domain)
            self.with_background_ = analysis.with_background
        result = analysis.search.result
        self.model_ = model = analysis.model
        self.outcome_transform_ = analysis.search.working.choice.transform
        self.coef_ = model.coef
        self.intercept_ = model.intercept
        self.covariate_coef_ = model.covariate_coef
        self.rank_ = model.rank
        self.lam_ = float(np.median([solution.lam for solution in result.solutions]))
        self.region_labels_ = analysis.findings.maps.labels
        self.probability_ = analysis.findings.maps.probability
        self.regions_ = analysis.findings.regions
        self.region_mask_ = self.region_labels_ > 0
        maps: dict[str, np.ndarray | None] = {
            "coef": self.coef_.astype(np.float32),
            "regions": self.region_labels_.astype(np.int16),
            "probability": self.probability_,
        }
        for name, values in maps.items():
            setattr(self, f"{name}_img_", None if values is None else self._as_image(values))
        self.converged_ = not result.unconverged
        if result.unconverged:
            warnings.warn(result.convergence_warning(), ConvergenceWarning, stacklevel=3)
        if not analysis.findings.chains_agree:
            warnings.warn(
                "The posterior's chains disagree, so the regions are rough.", ConvergenceWarning, stacklevel=3
            )
        return self

    def _domain(self, cells: Cells, block: Sizes) -> Domain:
        if self.cortex_ is not None:
            return Surface(cells, block, self.cortex_.mesh)
        return Array(cells, block) if self.space_ is None else Volume(cells, block, self.space_.affine)

    def _as_image(self, values: np.ndarray) -> Any:
        if self.cortex_ is not None:
            return surfaces.as_image(values, self._meshes, self.cortex_)
        return None if self.space_ is None else Nifti1Image(values, self.space_.affine)

    def _validate(self, X: Any, y: Any, **options: Any) -> tuple[np.ndarray, np.ndarray]:
        mask = self.space_ = self.cortex_ = None
        if surfaces.is_surfaces(X):
            self._meshes = surfaces.meshes_of(X)
            X, self.cortex_ = surfaces.load(X, None)
        if surfaces.is_surfaces(self.mask):
            mask = surfaces.load(self.mask, self.cortex_)[0][0] > 0
        elif self.mask is not None:
            mask, self.space_ = images.load_mask(self.mask)
        if images.is_images(X):
            X, self.space_ = images.load(X, self.space_)
        X, y = validate_data(self, X, y, allow_nd=True, ensure_min_samples=2, ensure_all_finite=False, **options)
        if not X.size:
            raise ValueError(f"X has shape {X.shape}; every axis of the images needs a voxel.")
        if mask is not None and mask.shape != X.shape[1:]:
            raise ValueError(f"`mask` has shape {mask.shape}, but the images have {X.shape[1:]}.")
        return X if mask is None else np.where(mask, X, 0), y

    def _linear_predictor(self, X: Any, covariates: Any, background: bool, paired: Any) -> np.ndarray:
        check_is_fitted(self)
        if self._paired != (paired is not None):
            raise ValueError(
                "`paired`, each scan's subject, must be given to both `fit` and `predict`, or to neither. " + _ROUTING
            )
        if surfaces.is_surfaces(X):
            if self.cortex_ is None:
                raise ValueError("The fit was not made from surface images. Pass what it was made from.")
            X = surfaces.load(X, self.cortex_)[0]
        if images.is_images(X):
            if self.space_ is None:
                raise ValueError("The fit was made from an array, which has no place in the world. Pass an array.")
            X = images.load(X, self.space_)[0]
        X = validate_data(self, X, allow_nd=True, reset=False)
        if X.shape[1:] != self.coef_.shape:
            raise ValueError(f"X holds images of shape {X.shape[1:]}, but the fit had {self.coef_.shape}.")
        columns = _covariates(covariates, len(X))
        expected = len(self.covariate_coef_)
        if columns.shape[1] != expected:
            raise ValueError(
                f"The fit had {expected} covariates, but {columns.shape[1]} were passed as `covariates`. {_ROUTING}"
            )
        model = self.with_background_ if background else self.model_
        if model is None:
            raise ValueError("The paper preset and the nonlinear model have no background. Drop `background`.")
        eta = np.array([model.from_image(image) for image in X]) + columns @ model.covariate_coef
        return _centred(eta, paired)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags


@dataclass(kw_only=True, eq=False, repr=False)
class _LinearSKPD(_SKPD):
    dictionary: str | None = None
    criterion: str = "bic"
    extent: str | None = None


@dataclass(kw_only=True, eq=False, repr=False)
class _Regressor(RegressorMixin, _SKPD):
    outcome_transform: str = "none"

    def fit(self, X: Any, y: Any, covariates: Any = None, groups: Any = None, paired: Any = None) -> Self:
        """`X` is an (n, *image_shape) array, paths, Nifti images, a 4D image or surface images, in the order of `y`.

        `covariates` is (n, q) numbers, and `groups` labels relatives or repeated scans. `paired` labels each scan's
        subject, if only differences within subjects are to count; predictions are then such differences too.
        """
        return self._fit(*self._validate(X, y, y_numeric=True), covariates, groups, paired)

    def predict(self, X: Any, covariates: Any = None, *, background: bool = False, paired: Any = None) -> np.ndarray:
        return self._linear_predictor(X, covariates, background, paired)

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None, paired: Any = None) -> float:
        """R², the covariates' part included. If `paired`, that of the differences within subjects."""
        predicted = self.predict(X, covariates, paired=paired)
        return float(
            r2_score(_centred(column_or_1d(y, dtype=np.float64), paired), predicted, sample_weight=sample_weight)
        )


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class SKPDRegressor(_Regressor, _LinearSKPD):
    """Sparse Kronecker Product Decomposition for a continuous outcome.

    Parameters
    ----------
    {parameters}
    {linear}
    {continuous}

    Attributes
    ----------
    {attributes}
    """


@documented
class SKPDClassifier(ClassifierMixin, _LinearSKPD):
    """`SKPDRegressor` with a logistic link, for two classes.

    Parameters
    ----------
    {parameters}
    {linear}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        `coef_` is in log odds of `classes_[1]`.
    {attributes}
    """

    _family = "binomial"

    def fit(self, X: Any, y: Any, covariates: Any = None, groups: Any = None, paired: Any = None) -> Self:
        X, y = self._validate(X, y)
        check_classification_targets(y)
        kind = type_of_target(y, input_name="y")
        if kind != "binary":
            raise ValueError(f"Only binary classification is supported. The type of the target is {kind}.")
        self.classes_, codes = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise ValueError("y holds one class only; two are needed.")
        return self._fit(X, codes, covariates, groups, paired)

    def decision_function(
        self, X: Any, covariates: Any = None, *, background: bool = False, paired: Any = None
    ) -> np.ndarray:
        return self._linear_predictor(X, covariates, background, paired)

    def predict_proba(
        self, X: Any, covariates: Any = None, *, background: bool = False, paired: Any = None
    ) -> np.ndarray:
        eta = self.decision_function(X, covariates, background=background, paired=paired)
        return np.column_stack([expit(-eta), expit(eta)])

    def predict(self, X: Any, covariates: Any = None, *, background: bool = False, paired: Any = None) -> np.ndarray:
        positive = self.decision_function(X, covariates, background=background, paired=paired) > 0
        return self.classes_[positive.astype(int)]

    def score(self, X: Any, y: Any, sample_weight: Any = None, *, covariates: Any = None, paired: Any = None) -> float:
        """The share of the images that are put into their own class."""
        return float(accuracy_score(y, self.predict(X, covariates, paired=paired), sample_weight=sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


@documented
@dataclass(kw_only=True, eq=False, repr=False)
class NonlinearSKPDRegressor(_Regressor):
    """y = Σᵣ ⟨Aᵣ, g(X ∗ Bᵣ)⟩, with λ chosen on a fifth of the subjects.

    `coef_` is Σᵣ Aᵣ ⊗ Bᵣ: it shows where the model looks, but predictions are not linear in it.

    Parameters
    ----------
    activation : "relu" or "sigmoid", default "relu"
        The function g.
    {parameters}
    {continuous}

    Attributes
    ----------
    {attributes}
    """

    activation: str = "relu"


def _covariates(values: Any, n: int) -> np.ndarray:
    if values is None:
        return np.empty((n, 0))
    columns = check_array(values, ensure_2d=False, dtype=np.float64, input_name="covariates")
    if len(columns) != n:
        raise ValueError(f"`covariates` has {len(columns)} rows, but X holds {n} images.")
    return columns.reshape(n, -1)


def _centred(values: np.ndarray, paired: Any) -> np.ndarray:
    subjects = _units(paired, "paired", len(values), fewest=1)
    return study_design(np.empty((len(values), 0)), subjects, paired=True).centre(values)


def _units(labels: Any, name: str, n: int, fewest: int = MIN_SUBJECTS) -> np.ndarray | None:
    if labels is None:
        return None
    codes = np.unique(np.asarray(labels), return_inverse=True)[1]
    if codes.shape != (n,) or codes.max() + 1 < fewest:
        raise ValueError(f"`{name}` must have a label for each of the {n} images, and {fewest} different ones.")
    return codes
