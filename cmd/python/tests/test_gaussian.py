"""GaussianProcessRegressor gives scikit-learn's answers."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import gaussian_process
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, WhiteKernel
from sklearn.gaussian_process.kernels import ConstantKernel as C
from sklearn.utils.estimator_checks import parametrize_with_checks

from nysstream import GaussianProcessRegressor, load_predictor

LENGTHS = [0.5, 1, 2, 3]


def both(X, y, kernel, **params):
    kinds = (GaussianProcessRegressor, gaussian_process.GaussianProcessRegressor)
    return [kind(kernel, **params).fit(X, y) for kind in kinds]


def assert_same_posterior(ours, theirs, new, tolerance):
    for asked in ({"return_std": True}, {"return_cov": True}):
        for got, want in zip(ours.predict(new, **asked), theirs.predict(new, **asked)):
            assert got.shape == want.shape
            assert_allclose(got, want, atol=tolerance * abs(want).max())


@pytest.fixture
def noisy(rows):
    X, y, new = rows
    return X, y + np.random.RandomState(1).normal(0, 0.1, len(y)), new


@pytest.mark.both_versions
@parametrize_with_checks([GaussianProcessRegressor(optimizer=None)])  # each step of an optimiser is a process
def test_estimator_checks(estimator, check):
    check(estimator)


def test_defaults():
    theirs = gaussian_process.GaussianProcessRegressor()
    assert GaussianProcessRegressor().get_params().items() >= theirs.get_params().items()


@pytest.mark.parametrize(
    "kernel",
    [
        Matern(0.7, nu=0.5),
        WhiteKernel(0.02) + Matern(LENGTHS, nu=1.5) * C(2),
        C(3, "fixed") * (Matern(0.7, nu=2.5) * C(2) + WhiteKernel(0.01)) + WhiteKernel(0.02),
        C(2) * Matern(LENGTHS, "fixed", nu=np.inf) + WhiteKernel(0.02, "fixed"),
        C(2) + WhiteKernel(),
    ],
    ids=str,
)
def test_given_kernels(noisy, kernel):
    X, y, new = noisy
    ours, theirs = both(X, y, kernel, alpha=1e-3, optimizer=None)
    assert_same_posterior(ours, theirs, new, 1e-7)
    assert_allclose(ours.alpha_, theirs.alpha_, atol=1e-7)
    assert_allclose(ours.log_marginal_likelihood_value_, theirs.log_marginal_likelihood_value_, rtol=1e-9)
    for got, want in zip(*(fit.log_marginal_likelihood(kernel.theta - 0.3, True) for fit in (ours, theirs))):
        assert_allclose(got, want, rtol=1e-7)


def test_columns_of_zeros_keep_their_length_scales(noisy):
    X, y, new = noisy
    X = X * [0, 1, 1, 0]
    ours = GaussianProcessRegressor(RBF(LENGTHS), alpha=0.01, optimizer=None).fit(sparse.csr_matrix(X), y)
    theirs = gaussian_process.GaussianProcessRegressor(RBF(LENGTHS), alpha=0.01, optimizer=None).fit(X, y)
    assert_same_posterior(ours, theirs, new, 1e-7)


def test_no_noise(rows):
    X, y, new = rows
    assert_same_posterior(*both(X, y, RBF(1), optimizer=None), new, 1e-3)


def test_several_targets_with_their_own_means_and_noise_by_row(noisy):
    X, y, new = noisy
    Y, alpha = np.c_[y, 100 * X[:, 2] + 500], np.linspace(0, 0.1, len(y))
    ours, theirs = both(X, Y, C(2) * Matern() + WhiteKernel(0.01), alpha=alpha, normalize_y=True, optimizer=None)
    assert_same_posterior(pickle.loads(pickle.dumps(ours)), theirs, new, 1e-7)
    assert_allclose(ours.alpha_, theirs.alpha_, atol=1e-7)
    assert_allclose(ours.log_marginal_likelihood_value_, theirs.log_marginal_likelihood_value_, rtol=1e-9)
    assert_allclose(ours.sample_y(new, 3), theirs.sample_y(new, 3), atol=1e-4)


@pytest.mark.parametrize(
    "kernel, params",
    [
        (C() * RBF() + WhiteKernel(), {"n_restarts_optimizer": 1, "random_state": 0}),
        (C(1, "fixed") * Matern([1, 1, 1, 1], (0.1, 5)) + WhiteKernel(0.1), {"normalize_y": True}),
    ],
    ids=str,
)
def test_optimised_kernels(noisy, kernel, params):
    X, y, new = noisy
    ours, theirs = both(X, y, kernel, **params)
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-4)
    assert_allclose(ours.log_marginal_likelihood_value_, theirs.log_marginal_likelihood_value_, rtol=1e-7)
    assert_same_posterior(ours, theirs, new, 1e-4)


def test_the_saved_predictor_keeps_the_mean(noisy, tmp_path):
    X, y, new = noisy
    ours = GaussianProcessRegressor(alpha=0.01, normalize_y=True, optimizer=None).fit(X, y + 50)
    ours.save(tmp_path / "saved")
    assert_allclose(load_predictor(tmp_path / "saved").predict(new), ours.predict(new))


def test_a_file_is_fitted_and_simulated(noisy, tmp_path):
    X, y, new = noisy
    np.savetxt(tmp_path / "X.csv", np.c_[X, y], delimiter=",", header="a,b,c,d,y", comments="")
    np.save(tmp_path / "new.npy", new)
    kernel = C(2) * RBF(LENGTHS) + WhiteKernel(0.01)
    ours = GaussianProcessRegressor(kernel, optimizer=None).fit(tmp_path / "X.csv", "y")
    theirs = gaussian_process.GaussianProcessRegressor(kernel, optimizer=None).fit(X, y)
    assert_same_posterior(ours, theirs, new, 1e-7)
    assert_allclose(ours.sample_y(tmp_path / "new.npy", 2000).std(axis=1), theirs.predict(new, True)[1], rtol=0.07)


def test_the_prior(rows):
    kernel, new = C(2) * Matern() + WhiteKernel(), rows[2]
    ours, theirs = GaussianProcessRegressor(kernel), gaussian_process.GaussianProcessRegressor(kernel)
    assert_same_posterior(ours, theirs, new, 1e-12)
    assert_allclose(ours.sample_y(new, 2), theirs.sample_y(new, 2))


@pytest.mark.parametrize(
    "kernel, said",
    [
        (C() * DotProduct(), "DotProduct"),
        (RBF() ** 2, "Exponentiation"),
        (Matern(nu=1), "nu=1"),
        (RBF() + C(), r"sum RBF \+ ConstantKernel"),
        (RBF() * Matern(), r"product RBF \* Matern"),
        (RBF([1, 2]), "4 features"),
    ],
    ids=str,
)
def test_other_kernels_are_refused(rows, kernel, said):
    with pytest.raises(ValueError, match=said):
        GaussianProcessRegressor(kernel).fit(*rows[:2])


def test_a_singular_covariance_names_the_cure(rows):
    with pytest.raises(np.linalg.LinAlgError, match="raise alpha"):
        GaussianProcessRegressor(RBF(1e4), alpha=0, optimizer=None).fit(*rows[:2])
