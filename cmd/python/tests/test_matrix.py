"""KernelMatrix is the dense matrix, and approximate makes models of it."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import cg
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import Matern
from sklearn.metrics.pairwise import rbf_kernel

from nysstream import KernelMatrix, KernelPCA, KernelRidge, Nystroem, approximate, load_model


@pytest.mark.both_versions
def test_operations(rows):
    X, y, _ = rows
    dense, ridged = rbf_kernel(X, gamma=2), rbf_kernel(X, gamma=2) + 0.1 * np.eye(len(X))
    with KernelMatrix(X, gamma=2) as K:
        for V in (y, y[:, None], X, X[:, :0], y + 1j * X[:, 0], np.arange(len(y))):
            assert_allclose(K @ V, dense @ V, rtol=1e-12, atol=1e-12)
        assert_allclose(K.T @ y, K.rmatvec(y))
        assert_allclose(K.solve(X, ridge=0.1), np.linalg.solve(ridged, X), atol=1e-6)
        values, vectors = K.eigsh(3)
        assert_allclose(values, np.linalg.eigvalsh(dense)[-3:])
        assert_allclose(dense @ vectors, vectors * values, atol=1e-6)
        logdet = pickle.loads(pickle.dumps(K.logdet(ridge=0.1)))
        assert abs(logdet - np.linalg.slogdet(ridged)[1]) < 3 * logdet.standard_error + 1e-8
        with pytest.raises(ValueError, match="NaN"):
            K @ np.full(len(y), np.nan)
        with pytest.raises(ValueError, match="ridge"):
            K.solve(y, 0)
    with pytest.raises(ValueError, match="closed"):
        K @ y


def test_scipy_solves_with_it_and_the_rows_are_written_once(rows, scratch):
    X, y, _ = rows
    K = KernelMatrix(X[:20], gamma=100)
    (written,) = scratch.glob("*/X.npy")
    before = written.stat().st_mtime_ns
    assert_allclose(rbf_kernel(X[:20], gamma=100) @ cg(K, y[:20], atol=0)[0], y[:20], atol=1e-4)
    assert written.stat().st_mtime_ns == before


def test_a_given_tolerance(rows):
    X, y, _ = rows
    assert 0 < abs(KernelMatrix(X, tolerance=1e-7) @ y - KernelMatrix(X) @ y).max() < 1e-4


def test_every_kind_of_input(rows, tmp_path, run):
    X, y, _ = rows
    dense, frame = rbf_kernel(X), pd.DataFrame(X, columns=[*"abcd"])
    frame.assign(y=y).to_csv(tmp_path / "X.csv", index=False)
    run(
        "build-kernel",
        tmp_path / "X.csv",
        "--label-column=y",
        "--gamma=0.25",
        "--tolerance=0",
        "-o",
        tmp_path / "X.kernel",
    )
    for form, params in [
        (sparse.csr_matrix(X), {}),
        (frame, {}),
        (tmp_path / "X.csv", {"label_column": "y"}),
        (tmp_path / "X.kernel", {}),
        (dense, {"kernel": "precomputed"}),
        (X, {"kernel": lambda a, b: np.exp(-(a - b) @ (a - b) / 4)}),
    ]:
        pickled = pickle.dumps(KernelMatrix(form, **params))
        assert_allclose(pickle.loads(pickled) @ y, dense @ y, atol=1e-10)
    with pytest.raises(ValueError, match="differs from the store"):
        KernelMatrix(tmp_path / "X.kernel", gamma=1) @ y


def test_kernels_that_only_the_command_has(rows):
    X, y, _ = rows
    assert_allclose(KernelMatrix(X, "matern32", gamma=2) @ y, Matern(0.5)(X) @ y, atol=1e-9)
    bits = np.random.RandomState(0).rand(len(y), 64) < 0.3
    dense = 1 - cdist(bits, bits, "jaccard")
    assert_allclose(KernelRidge(kernel="tanimoto").fit(bits, y).dual_coef_ @ (dense + np.eye(len(y))), y, atol=1e-6)
    features = Nystroem("tanimoto", n_components=len(y)).fit_transform(bits)
    assert_allclose(features @ features.T, dense, atol=1e-8)
    want = KernelPCA(2, kernel="precomputed").fit_transform(dense)
    assert_allclose(KernelPCA(2, kernel="tanimoto").fit(bits).transform(bits), want, atol=1e-6)


@pytest.mark.parametrize("params", [{"method": "standard"}, {"method": "meka", "parts": 2}], ids=str)
def test_approximate(rows, tmp_path, params):
    X = rows[0]
    model, dense = approximate(X, gamma=2, columns=20, random_state=1, **params), rbf_kernel(X, gamma=2)
    V = model.vectors
    whole = V * (model.values - model.delta) @ V.T + model.delta * np.eye(len(X))
    assert_allclose(model @ X, whole @ X, atol=1e-10)
    assert_allclose(model.error, np.linalg.norm(dense - whole) / np.linalg.norm(dense), rtol=1e-3)
    assert model.passes == model.report["results"][0]["passes"] > 0
    pickle.loads(pickle.dumps(model)).save(tmp_path / "first")
    load_model(tmp_path / "first").save(tmp_path / "second")
    loaded = load_model(tmp_path / "second")
    assert_array_equal(loaded.vectors, V)
    assert loaded.error == model.error
