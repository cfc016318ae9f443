import inspect
import re

import numpy as np
import pytest
from sklearn import config_context
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.utils.estimator_checks import parametrize_with_checks

from skpd_cli import NonlinearSKPDRegressor, SKPDClassifier, SKPDRegressor
from skpd_cli.kronecker.rearrange import rearrange
from skpd_cli.kronecker.solvers import paper
from skpd_cli.simulate.studies import disc
from tests.folders import hurry_posterior
from tests.helpers import ROOT, planted, procedure_for

DISC = 1.0 * disc((40, 44), (14, 27), 6)
SMALL_DISC = 1.0 * disc((20, 22), (7, 13), 3)
ONE_GRID = {"shifts": 1, "extent": "blocks"}
"""For tests about neither the shifted grids nor the extents, which take most of a fit's time."""


def dice(found, truth):
    return 2 * (found & (truth != 0)).sum() / (found.sum() + np.count_nonzero(truth))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@parametrize_with_checks([SKPDRegressor(shifts=2), SKPDClassifier(shifts=1), NonlinearSKPDRegressor(shifts=1)])
def test_scikit_learns_checks(estimator, check, monkeypatch):
    hurry_posterior(monkeypatch)
    check(estimator)


def entries(estimator, heading):
    """The names that a section of a numpydoc docstring describes."""
    parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(estimator), flags=re.MULTILINE)
    section = parts[parts.index(heading) + 1]
    return {name for names in re.findall(r"^(\w.*?) : ", section, re.MULTILINE) for name in names.split(", ")}


@pytest.mark.parametrize("estimator", [SKPDRegressor, SKPDClassifier, NonlinearSKPDRegressor])
def test_the_docstring_describes_each_parameter_and_each_result_in_the_manual(estimator):
    assert entries(estimator, "Parameters") == set(inspect.signature(estimator).parameters)
    table = (ROOT / "docs/python.md").read_text().split("| Result | Meaning |")[1].split("\n\n")[0]
    results = set(re.findall(r"`(\w+_)[`.]", table))
    assert {"coef_", "probability_img_", "model_"} <= results
    assert results <= entries(estimator, "Attributes")


def test_model_selection_takes_images(monkeypatch):
    hurry_posterior(monkeypatch)
    images, y = planted(SMALL_DISC, 300)
    assert cross_val_score(SKPDRegressor(block=2, **ONE_GRID), images, y, cv=3).min() > 0.6
    labels = np.where(y > 0, "b", "a")
    assert cross_val_score(SKPDClassifier(block=4, **ONE_GRID), images, labels, cv=3, scoring="roc_auc").min() > 0.8
    search = GridSearchCV(SKPDRegressor(dictionary="flat", **ONE_GRID), {"block": [20, 4]}, cv=2)
    assert search.fit(images, y).best_params_ == {"block": 4}


@pytest.mark.parametrize(
    ("truth", "options"),
    [
        (1.0 * disc((101,), (40,), 9), {}),
        (DISC, {"block": (8, 4)}),
        (SMALL_DISC[:, :, None] * [1, 0.5, -0.5], {"block": 4, "shifts": 2}),
        (1.0 * disc((21, 23, 19), (8, 13, 9), 5), {}),
        (1.0 * disc((12, 12, 12), (5, 7, 6), 3)[..., None] * [1, 1, 1], {"block": 4, "shifts": 1}),
    ],
    ids=["1d", "2d", "colour", "3d", "4d"],
)
def test_images_of_any_order_and_size(truth, options):
    images, y = planted(truth, 600)
    model = SKPDRegressor(**options).fit(images, y)
    assert model.coef_.shape == truth.shape
    assert dice(model.region_mask_, truth) > 0.75
    np.testing.assert_allclose(model.predict(images), images.reshape(600, -1) @ model.coef_.ravel() + model.intercept_)
    assert model.score(*planted(truth, seed=1)) > 0.45


@pytest.mark.parametrize(
    "options",
    [{"shifts": 2}, {"preset": "paper"}, {"criterion": "cv", **ONE_GRID}, {"rank": 2, **ONE_GRID}],
    ids=["default", "paper", "cv", "two terms"],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_units_do_not_matter(options):
    images, y = planted(SMALL_DISC, 200, sigma=2)
    first = SKPDRegressor(block=4, **options).fit(images, y)
    assert first.region_mask_.any()
    for scale, unit in ((1e6, 1e-7), (1e-6, 1e9)):
        second = SKPDRegressor(block=4, **options).fit(scale * (images.astype(float) + 100), unit * (y - 7))
        assert (second.region_mask_ != first.region_mask_).sum() <= 1  # the images' rounding moves the chains
        np.testing.assert_allclose(second.coef_ * scale / unit, first.coef_, atol=2e-3)


@pytest.mark.parametrize("model", [SKPDRegressor(), SKPDRegressor(criterion="cv", shifts=1), NonlinearSKPDRegressor()])
def test_noise_gives_no_region(model):
    images, y = planted(np.zeros((24, 24)), 200)
    model.fit(images, y)
    assert not model.region_mask_.any()
    assert not model.coef_.any()
    np.testing.assert_allclose(model.predict(images[:3]), y.mean())


def test_cross_validation_prefers_a_larger_lambda_that_is_nearly_as_good_as_the_best():
    images, y = planted(SMALL_DISC, 200, sigma=2)
    (solution,) = procedure_for(images, criterion="cv", shifts=1).run(y).solutions
    losses = {point.lam: point.criterion for point in solution.path}
    best = min(losses, key=losses.get)
    assert solution.lam > best
    assert losses[solution.lam] < 1.1 * losses[best]


def test_a_weak_region_of_the_other_sign_is_found_beside_a_strong_one():
    weak = disc((40, 44), (30, 10), 5)
    model = SKPDRegressor(shifts=2).fit(*planted(DISC - 0.4 * weak, 800))
    assert model.region_labels_.max() == 2
    assert dice(model.region_labels_ == 1, DISC) > 0.8
    assert dice(model.region_labels_ == 2, weak) > 0.7


def test_a_weak_region_that_shares_blocks_with_a_strong_one_keeps_its_extent():
    weak = disc((40, 44), (14, 10), 5)
    model = SKPDRegressor().fit(*planted(DISC + 0.4 * weak, 1000))
    assert model.region_labels_.max() == 2
    assert (model.region_labels_[weak] == 2).mean() > 0.85


def test_random_signs_are_found_by_the_default():
    truth = disc((48, 48), (20, 27), 6) * np.random.default_rng(0).standard_normal((48, 48))
    model = SKPDRegressor(shifts=2).fit(*planted(truth, 1000))
    assert model.rank_ > 1
    found = model.region_mask_
    assert found[truth != 0].mean() >= 0.95
    assert found[truth == 0].mean() < 0.1


def test_covariates_are_taken_out_of_the_images_too():
    images, y = planted(DISC)
    age = np.random.default_rng(1).standard_normal(len(y))
    shifted = images + 3 * np.multiply.outer(age, disc((40, 44), (20, 20), 12))
    plain = SKPDRegressor(**ONE_GRID).fit(images, y, covariates=age)
    model = SKPDRegressor(**ONE_GRID).fit(shifted, y + 50 * age, covariates=age)
    np.testing.assert_allclose(model.coef_, plain.coef_, atol=1e-3)
    np.testing.assert_allclose(model.predict(shifted, age), plain.predict(images, age) + 50 * age, atol=0.01)
    biased = SKPDRegressor(adjust="outcome", **ONE_GRID).fit(shifted, y + 50 * age, covariates=age)
    assert np.linalg.norm(biased.coef_ - DISC) > np.linalg.norm(model.coef_ - DISC)
    with pytest.raises(ValueError, match="1 covariates"):
        model.predict(shifted)


def test_blocks_of_one_pixel_give_the_lasso():
    images, y = planted(1.0 * disc((12, 12), (5, 6), 2), 100)
    model = SKPDRegressor(preset="paper", block=1, lam=0.2).fit(images, y)
    reference = Lasso(0.2, tol=1e-12, max_iter=10**6).fit(images.reshape(100, -1).astype(float), y)
    assert np.count_nonzero(reference.coef_) > 10
    assert model.converged_
    assert model.lam_ == 0.2
    np.testing.assert_allclose(model.coef_.ravel(), reference.coef_, atol=1e-5)
    assert model.intercept_ == pytest.approx(reference.intercept_, abs=1e-5)
    np.testing.assert_array_equal(model.region_mask_.ravel(), reference.coef_ != 0)


def test_the_paper_preset_ends_where_a_plain_algorithm_1_does():
    truth = 1.0 * disc((32, 32), (13, 18), 6)
    images, y = planted(truth, 500)
    blocks = np.stack([rearrange(image, (4, 4)) for image in images - images.mean(axis=0)]).astype(float)
    a = np.linalg.svd(np.tensordot(y, blocks, 1))[0][:, 0]
    for t in range(40):
        b = LinearRegression().fit(a @ blocks, y).coef_
        weights = Lasso(max(0.5, 2 * 0.8**t) * np.linalg.norm(b), tol=1e-10).fit(blocks @ b, y).coef_
        a = weights / np.linalg.norm(weights)
    model = SKPDRegressor(preset="paper", block=4, lam=0.5).fit(images, y)
    np.testing.assert_allclose(rearrange(model.coef_, (4, 4)), np.outer(weights, b), atol=3e-3)
    np.testing.assert_array_equal(model.region_mask_, model.coef_ != 0)


@pytest.mark.parametrize(("preset", "ranks"), [("default", [2]), ("paper", [2, 3])])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_two_dictionaries_need_two_terms(preset, ranks):
    first, second = np.zeros((2, 6, 6))
    first[1, 1:4] = second[4, 2:5] = 1
    truth = np.kron(first, np.ones((4, 4))) + np.kron(second, np.outer([1, 1, -1, -1], np.ones(4)))
    images, y = planted(truth, 600)
    one, many = (SKPDRegressor(preset=preset, block=4, rank=rank, **ONE_GRID).fit(images, y) for rank in (1, "auto"))
    assert one.rank_ == 1
    assert many.rank_ in ranks
    assert np.linalg.norm(many.coef_ - truth) < 0.3 * np.linalg.norm(one.coef_ - truth)
    factors = many.model_.factors[0]
    a = factors.a.reshape(many.rank_, -1)
    np.testing.assert_allclose(a @ a.T, np.eye(many.rank_), atol=1e-9)
    np.testing.assert_allclose(sum(map(np.kron, factors.a, factors.b)), many.coef_, atol=1e-9)


def test_the_hard_threshold_drops_the_small_weights():
    images, y = planted(DISC, sigma=3)
    soft, hard = (SKPDRegressor(preset="paper", block=4, lam=0.3, hard_threshold=c).fit(images, y) for c in (0, 0.2))
    a = soft.model_.factors[0].a
    level = 0.2 * np.sqrt((np.log(400) + 16 * np.log(110)) / 400)
    np.testing.assert_array_equal(hard.model_.factors[0].a != 0, np.abs(a) > level)
    assert 0 < hard.region_mask_.sum() < soft.region_mask_.sum()
    np.testing.assert_allclose(hard.coef_, soft.coef_ * hard.region_mask_, atol=1e-12)


def test_a_flat_dictionary_is_constant_inside_each_block():
    coef = rearrange(SKPDRegressor(dictionary="flat", block=4, **ONE_GRID).fit(*planted(DISC)).coef_, (4, 4))
    assert coef.any()
    assert not np.ptp(coef, axis=1).any()


def test_the_full_resolution_dictionary_is_available_in_3d():
    a = np.zeros((2, 2, 2))
    a[0, 1, 1] = 1
    truth = np.kron(a, np.indices((8, 8, 8)).sum(axis=0) % 2 * 2 - 1.0)
    model = SKPDRegressor(cell=1, rank=1, **ONE_GRID).fit(*planted(truth, 900))
    assert np.abs(model.coef_ - truth).max() < 0.3


@pytest.mark.parametrize(("activation", "g"), [("relu", np.abs), ("sigmoid", lambda z: 10 * np.tanh(z / 2))])
def test_the_nonlinear_model_fits_what_the_linear_cannot(activation, g):
    images, noise = planted(np.zeros((16, 16)), 600)
    y = g(images[:, 4:8, 8:12].sum(axis=(1, 2))) - g(images[:, 12:16, 4:8].sum(axis=(1, 2))) + 0.3 * noise
    model = NonlinearSKPDRegressor(activation=activation, block=4).fit(images[:500], y[:500])
    linear = SKPDRegressor(block=4, **ONE_GRID).fit(images[:500], y[:500])
    assert model.score(images[500:], y[500:]) > max(0.95, linear.score(images[500:], y[500:]) + 0.1)
    assert model.region_mask_.sum() == 32
    assert model.region_mask_[5, 9]
    assert model.region_mask_[13, 5]
    assert sum(np.count_nonzero(factors.a.any(axis=0)) for factors in model.model_.factors) == 2


def test_separated_classes_stay_finite():
    images, _ = planted(np.zeros((16, 16)), 60)
    labels = np.arange(60) % 2
    images[labels == 1, 4:12, 4:12] += 5
    model = SKPDClassifier(shifts=2).fit(images, labels)
    assert np.isfinite(model.coef_).all()
    assert model.region_mask_[8, 8]
    assert model.score(images, labels) == 1


def test_too_few_subjects_for_least_squares_names_the_remedy():
    with pytest.raises(ValueError, match=r"64 numbers.*50 subjects.*smaller --block"):
        SKPDRegressor(preset="paper").fit(*planted(DISC, 50))


@pytest.mark.parametrize(
    ("options", "arguments", "words"),
    [
        ({}, {"covariates": np.arange(40)}, "40 rows, but X holds 20 images"),
        ({}, {"groups": np.arange(19)}, "a label for each of the 20 images"),
        ({}, {"groups": np.arange(20) % 9}, "10 different ones"),
        ({"mask": np.ones(22)}, {}, r"`mask` has shape \(22,\)"),
        ({"mask": np.zeros((20, 22))}, {}, "some voxels above zero"),
    ],
)
def test_arguments_that_do_not_suit_the_images_are_refused(options, arguments, words):
    with pytest.raises(ValueError, match=words):
        SKPDRegressor(**options).fit(*planted(SMALL_DISC, 20), **arguments)


def test_new_images_must_be_like_those_of_the_fit():
    images, y = planted(SMALL_DISC, 20)
    model = SKPDRegressor(**ONE_GRID).fit(images, y)
    with pytest.raises(ValueError, match=r"shape \(20, 21\), but the fit had \(20, 22\)"):
        model.predict(images[:, :, :21])
    with pytest.raises(ValueError, match="no place in the world"):
        model.predict("image.nii.gz")


def test_a_solver_that_runs_out_of_iterations_says_so(monkeypatch):
    monkeypatch.setattr(paper, "_ITERATIONS", 1)
    with pytest.warns(ConvergenceWarning, match="still changing after 1 iterations"):
        assert not SKPDRegressor(preset="paper", lam=1).fit(*planted(DISC)).converged_


@pytest.mark.parametrize("paired", [False, True])
def test_covariates_and_pairs_are_routed_through_a_search(paired, monkeypatch):
    hurry_posterior(monkeypatch)
    truth = np.zeros((8, 8))
    truth[2:4, 4:6] = 1
    images, y = planted(truth, n=80, sigma=0.3)
    subjects = np.arange(80) // 2
    age = np.random.default_rng(1).normal(size=80)
    y = y + 3 * age + 10 * paired * subjects
    given = {"covariates": age, "paired" if paired else "groups": subjects}
    folds = list(GroupKFold(2).split(images, y, subjects))
    with config_context(enable_metadata_routing=True):
        search = GridSearchCV(SKPDRegressor(block=2, **ONE_GRID), {"lam": [1.0, 0.3]}, cv=folds, error_score="raise")
        search.fit(images, y, **given)
        labels = y - y.reshape(-1, 2).mean(axis=1).repeat(2) * paired > 0
        accuracy = cross_val_score(SKPDClassifier(block=2, **ONE_GRID), images, labels, cv=folds, params=given)
    assert search.best_params_ == {"lam": 0.3}
    assert search.best_score_ > 0.95
    assert accuracy.min() > 0.7
