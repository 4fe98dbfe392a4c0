"""KernelPCA, SpectralClustering, GaussianProcessRegressor and KernelMatrix, on two moons in the plane.

A request is a job's name, and "sklearn" or "nysstream". scikit-learn leaves its result in a.out, and ours is held
against that. Without a.out, ours is checked against rows of the kernel matrix that NumPy computes.
"""

import gc
import resource
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import solve
from sklearn.cluster import SpectralClustering
from sklearn.datasets import make_moons
from sklearn.decomposition import KernelPCA
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.metrics.pairwise import rbf_kernel

import nysstream

if TYPE_CHECKING:
    from common import LINUX, a, relative, serve, steps, timed

GAMMA, RIDGE = 2.0, 0.1
MEMORY = "1536MiB"  # the command's share of 2 GiB

rows, moons = make_moons(a.rows + 1000, noise=0.06, random_state=0)
X, new, moons = rows[: a.rows], rows[a.rows :], moons[: a.rows]
y = np.sin(3 * X[:, 0]) * np.cos(2 * X[:, 1]) + np.random.RandomState(0).normal(0, 0.3, a.rows)
sample = np.arange(0, a.rows, a.rows // 100)

Outcome = tuple[Any, Callable[[], float]]  # a job's result, and the check of it that needs no peer


def make(ours: bool, theirs: Any, *args: Any, **params: Any) -> Any:
    return getattr(nysstream, theirs.__name__)(*args, **params, memory=MEMORY) if ours else theirs(*args, **params)


def pca(ours: bool) -> Outcome:
    fitted = make(ours, KernelPCA, 5, kernel="rbf", gamma=GAMMA, random_state=0).fit(X)
    vectors, values = fitted.eigenvectors_, fitted.eigenvalues_

    def check() -> float:  # centring K adds a constant to each column of K·V
        got, want = rbf_kernel(X[sample], X, gamma=GAMMA) @ vectors, vectors[sample] * values
        return relative(got - got.mean(axis=0), want - want.mean(axis=0))

    return fitted.transform(new), check


def clusters(ours: bool) -> Outcome:
    labels = make(ours, SpectralClustering, 2, gamma=50, random_state=0).fit_predict(X)
    return labels, lambda: float(min(np.mean(labels == moons), np.mean(labels != moons)))


def process(ours: bool) -> Outcome:
    kernel = ConstantKernel(1, (0.1, 10)) * RBF(0.5, (0.05, 5)) + WhiteKernel(0.1, (0.01, 1))
    fitted = make(ours, GaussianProcessRegressor, kernel).fit(X, y)
    signal, noise, weights = fitted.kernel_.k1, fitted.kernel_.k2.noise_level, fitted.alpha_

    def check() -> float:
        return relative(signal(X[sample], X) @ weights + noise * weights[sample], y[sample])

    return np.column_stack(fitted.predict(new, return_std=True)), check


def matrix(ours: bool) -> Outcome:
    if ours:
        b = nysstream.KernelMatrix(X, gamma=GAMMA, memory=MEMORY).solve(y, ridge=RIDGE)
    else:
        b = solve(rbf_kernel(X, gamma=GAMMA) + RIDGE * np.eye(a.rows), y, assume_a="pos")
    return b, lambda: relative(rbf_kernel(X[sample], X, gamma=GAMMA) @ b + RIDGE * b[sample], y[sample])


def run(request: str) -> None:
    name, side = request.split()
    job, ours = {"pca": pca, "clusters": clusters, "process": process, "matrix": matrix}[name], side == "nysstream"
    got, check = timed(side, lambda: job(ours))
    gc.collect()  # ends any process that an estimator has kept, so that its memory is counted
    if LINUX and ours:
        steps[side]["peak_memory_bytes"] += 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    if not ours:
        np.save(a.out, got)
    steps[side]["answer"] = relative(got, np.load(a.out)) if a.out else check()


for imported in ("KernelPCA", "SpectralClustering", "GaussianProcessRegressor"):
    getattr(nysstream, imported)  # so that no import is timed
serve(run)
