"""The estimators keep scikit-learn's rules, and give its answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import kernel_approximation, kernel_ridge
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from nysstream import AutoClassifier, AutoRegressor, KernelRidge, Nystroem


def shifted_product(x, y, shift):
    return x @ y + shift


def describe(params):
    return "-".join(getattr(value, "__name__", str(value)) for value in params.values())


KERNELS = [
    {},
    {"kernel": "rbf"},
    {"kernel": "rbf", "gamma": 30.0},
    {"kernel": "laplacian"},
    {"kernel": "poly", "degree": 2, "coef0": 0.5},
    {"kernel": "polynomial", "gamma": 2},
    {"kernel": "cosine"},
    {"kernel": "chi2", "gamma": 0.5},
    {"kernel": shifted_product, "kernel_params": {"shift": 2}},
]


@pytest.mark.both_versions
@parametrize_with_checks([KernelRidge(), Nystroem(), AutoRegressor(), AutoClassifier()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "ours, theirs", [(KernelRidge, kernel_ridge.KernelRidge), (Nystroem, kernel_approximation.Nystroem)]
)
def test_defaults(ours, theirs):
    assert ours().get_params().items() >= theirs().get_params().items()


@pytest.mark.parametrize("params", [*KERNELS, {"kernel": "sigmoid"}, {"kernel": "rbf", "gamma": 0}], ids=describe)
def test_ridge_kernels(rows, params):
    X, y, new = rows
    ours, theirs = KernelRidge(0.5, **params).fit(X, y), kernel_ridge.KernelRidge(0.5, **params).fit(X, y)
    assert_allclose(ours.predict(new), theirs.predict(new), atol=1e-6)
    assert_allclose(ours.dual_coef_, theirs.dual_coef_, atol=1e-6)


@pytest.mark.parametrize("alpha, targets", [(0.1, 1), (0.1, 2), ([0.1, 3], 2)])
def test_ridge_with_weights_and_several_targets(rows, alpha, targets):
    X, y, new = rows
    y, weights = np.c_[y, 100 * X[:, 2]][:, :targets], np.arange(len(y)) % 4
    ours = KernelRidge(alpha, kernel="rbf").fit(X, y, weights)
    theirs = kernel_ridge.KernelRidge(alpha, kernel="rbf").fit(X, y, weights)
    assert_allclose(ours.predict(new), theirs.predict(new), rtol=1e-6, atol=1e-6)
    assert_allclose(ours.dual_coef_, theirs.dual_coef_, rtol=1e-5, atol=1e-4)


def test_ridge_of_zero_interpolates(rows):
    X, y, _ = rows
    assert_allclose(KernelRidge(0, kernel="laplacian").fit(X, y).predict(X), y, atol=1e-6)


def test_coefficients_keep_the_order_of_rows_that_the_command_sorts():
    X = np.random.RandomState(0).rand(1500, 2) * [100, 1]
    ours = KernelRidge(kernel="rbf", gamma=5).fit(X, np.sin(X[:, 0]))
    assert_allclose(rbf_kernel(X, gamma=5) @ ours.dual_coef_ + ours.dual_coef_, np.sin(X[:, 0]), atol=1e-6)


@pytest.mark.parametrize("params", KERNELS, ids=describe)
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_nystroem_kernels(rows, params, form):
    X, _, new = rows
    if params.get("kernel") in ("chi2", shifted_product):
        form = np.asfortranarray
    ours = Nystroem(n_components=12, random_state=3, **params).fit(form(X))
    theirs = kernel_approximation.Nystroem(n_components=12, random_state=3, **params).fit(X)
    assert_array_equal(ours.component_indices_, theirs.component_indices_)
    assert_allclose(ours.transform(form(new)), theirs.transform(new), atol=1e-6)


def test_precomputed(rows):
    X, y, new = rows
    K, K_new = rbf_kernel(X), rbf_kernel(new, X)
    want = kernel_ridge.KernelRidge(kernel="rbf").fit(X, y).predict(new)
    assert_allclose(KernelRidge(kernel="precomputed").fit(K, y).predict(K_new), want, atol=1e-6)
    want = kernel_approximation.Nystroem(n_components=9, random_state=0).fit(X).transform(new)
    assert_allclose(Nystroem("precomputed", n_components=9, random_state=0).fit(K).transform(K_new), want, atol=1e-6)


def test_grid_search_over_a_pipeline(rows):
    X, y, _ = rows

    def scores(*steps):
        pipeline = make_pipeline(StandardScaler(), *steps)
        grid = {f"{pipeline.steps[1][0]}__gamma": [0.01, 0.3]}
        return GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(X, y).cv_results_["mean_test_score"]

    assert_allclose(scores(KernelRidge(kernel="rbf")), scores(kernel_ridge.KernelRidge(kernel="rbf")), atol=1e-6)
    features = {"n_components": 20, "random_state": 0}
    want = scores(kernel_approximation.Nystroem(**features), Ridge())
    assert_allclose(scores(Nystroem(**features), Ridge()), want, atol=1e-6)
