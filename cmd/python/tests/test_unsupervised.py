"""KernelPCA and SpectralClustering give scikit-learn's answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import cluster, decomposition
from sklearn.datasets import make_blobs
from sklearn.exceptions import NotFittedError
from sklearn.manifold import spectral_embedding
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.utils.estimator_checks import parametrize_with_checks

from nysstream import KernelPCA, NysstreamWarning, SpectralClustering


@pytest.fixture
def predict_saved(run, tmp_path):
    """Saves an estimator, and has the command predict some rows."""

    def predict(estimator, X):
        estimator.save(tmp_path / "saved")
        np.save(tmp_path / "new.npy", X)
        return np.array(run("predict", tmp_path / "saved", tmp_path / "new.npy")["predictions"], float)

    return predict


def product(x, y):
    return (x @ y + 1) ** 2


@pytest.mark.both_versions
@parametrize_with_checks([KernelPCA(), SpectralClustering(n_init=2)])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "ours, theirs", [(KernelPCA, decomposition.KernelPCA), (SpectralClustering, cluster.SpectralClustering)]
)
def test_defaults(ours, theirs):
    assert ours().get_params().items() >= theirs().get_params().items()


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"kernel": "poly", "degree": 2},
        {"n_components": 1, "kernel": "cosine"},
        {"n_components": 6},
        {"n_components": 6, "remove_zero_eig": True},
        {"n_components": 3, "kernel": "sigmoid"},
        {"n_components": 3, "kernel": product},
    ],
)
def test_components(rows, params):
    X, _, new = rows
    ours, theirs = KernelPCA(**params), decomposition.KernelPCA(**params)
    assert_allclose(ours.fit_transform(X), theirs.fit_transform(X), atol=1e-6)
    assert_allclose(ours.transform(new), theirs.transform(new), atol=1e-6)
    assert_allclose(ours.eigenvalues_, theirs.eigenvalues_, rtol=1e-8)
    positive = theirs.eigenvalues_ > 0
    assert_allclose(ours.eigenvectors_[:, positive], theirs.eigenvectors_[:, positive], atol=1e-6)
    assert_array_equal(ours.get_feature_names_out(), theirs.get_feature_names_out())


def test_components_of_every_kind_of_input(rows, tmp_path, predict_saved):
    X, _, new = rows
    want = decomposition.KernelPCA(3, kernel="rbf").fit(X).transform(new)
    np.save(tmp_path / "X.npy", X)
    for form in (sparse.csr_matrix(X), tmp_path / "X.npy"):
        ours = pickle.loads(pickle.dumps(KernelPCA(3, kernel="rbf").fit(form)))
        assert_allclose(ours.transform(new), want, atol=1e-6)
    assert_allclose(predict_saved(ours, new), want, atol=1e-6)
    assert_allclose(
        KernelPCA(3, kernel="precomputed").fit(rbf_kernel(X)).transform(rbf_kernel(new, X)), want, atol=1e-6
    )


def test_components_of_a_table(table):
    pca = KernelPCA(2, kernel="rbf")
    assert_allclose(pca.fit_transform(table[0]), pca.transform(table[0]), atol=1e-6)


@pytest.mark.both_versions
@pytest.mark.filterwarnings("error")
def test_inverse(rows):
    X, _, new = rows
    params = {"n_components": 3, "kernel": "rbf", "alpha": 0.01, "fit_inverse_transform": True}
    ours, theirs = KernelPCA(**params).fit(X + 20), decomposition.KernelPCA(**params).fit(X + 20)
    Z = theirs.transform(new + 20)
    assert_allclose(ours.inverse_transform(Z), theirs.inverse_transform(Z), atol=1e-5)
    with pytest.raises(NotFittedError):
        KernelPCA().fit(X).inverse_transform(Z)


@pytest.fixture
def blobs():
    """Clusters that overlap, so that any other embedding would give other labels."""
    return make_blobs(150, centers=3, cluster_std=2.5, random_state=3)[0]


@pytest.mark.parametrize(
    "params",
    [
        {"gamma": 0.2},
        {"gamma": 0.2, "n_components": 5, "n_init": 1},
        {"gamma": 0.2, "assign_labels": "discretize"},
        {"gamma": 0.2, "assign_labels": "cluster_qr"},
        {"gamma": 0.5, "affinity": "laplacian"},
        {"affinity": product},
        {"affinity": "nearest_neighbors"},
    ],
)
def test_clusters(blobs, params):
    want = cluster.SpectralClustering(3, random_state=1, **params).fit_predict(blobs)
    assert_array_equal(SpectralClustering(3, random_state=1, **params).fit_predict(blobs), want)


def test_embedding_of_a_precomputed_graph(blobs):
    A = rbf_kernel(blobs, gamma=0.2) > 0.05  # which is indefinite
    A = A - np.eye(len(A)) + 1e-3 * rbf_kernel(blobs, gamma=0.01)
    got = SpectralClustering(3, affinity="precomputed").fit(A).embedding_
    assert_allclose(abs(got), abs(spectral_embedding(A, n_components=3, drop_first=False)), atol=1e-7)


def test_saved_clusters_take_new_rows(blobs, predict_saved):
    ours = pickle.loads(pickle.dumps(SpectralClustering(3, gamma=0.2, random_state=0).fit(blobs)))
    assert np.mean(predict_saved(ours, blobs) == ours.labels_) > 0.95
    assert_allclose(ours.affinity_matrix_ @ blobs, rbf_kernel(blobs, gamma=0.2) @ blobs, atol=1e-10)


def test_clusters_of_a_file_and_of_a_named_matrix(blobs, tmp_path, run):
    params = {"n_clusters": 3, "gamma": 0.2, "random_state": 0}
    want = cluster.SpectralClustering(**params).fit_predict(blobs)
    A = pd.DataFrame(rbf_kernel(blobs, gamma=0.2)).add_prefix("row")
    assert_array_equal(SpectralClustering(affinity="precomputed", **params).fit_predict(A), want)
    pd.DataFrame(blobs, columns=["a", "b"]).assign(kind=want + 5).to_csv(tmp_path / "X.csv", index=False)
    ours = SpectralClustering(**params)
    assert_array_equal(ours.fit_predict(tmp_path / "X.csv", "kind"), want)
    ours.save(tmp_path / "saved")
    assert np.mean(np.array(run("predict", tmp_path / "saved", tmp_path / "X.csv")["predictions"], int) == want) > 0.95


def test_isolated_rows_are_named(blobs):
    with pytest.warns(NysstreamWarning, match="1 of the 151 rows"):
        SpectralClustering(3, gamma=0.2, assign_labels="discretize").fit(np.vstack([blobs, [1e3, 0]]))


@pytest.mark.parametrize(
    "estimator, name",
    [
        (KernelPCA(0), "n_components"),
        (KernelPCA(eigen_solver="qr"), "eigen_solver"),
        (KernelPCA(kernel="precomputed", fit_inverse_transform=True), "precomputed"),
        (SpectralClustering(affinity="near"), "affinity"),
        (SpectralClustering(assign_labels="best"), "assign_labels"),
        (SpectralClustering(500), "n_clusters"),
    ],
)
def test_wrong_parameters(blobs, estimator, name):
    with pytest.raises(ValueError, match=name):
        estimator.fit(blobs)
