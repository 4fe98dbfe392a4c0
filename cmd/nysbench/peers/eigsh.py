"""SciPy's eigsh on a float32 K that is held in memory. Building K is not timed. The answer is the last eigenvalue."""

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse.linalg import eigsh

if TYPE_CHECKING:
    from common import a, read_dense, serve, steps, timed

STRIP = 2000
RESIDUAL = 1e-6


def kernel() -> np.ndarray[Any, Any]:
    X = read_dense(a.data, np.float32)
    norms = (X * X).sum(1) / (2 * a.alpha)
    K = np.empty((len(X), len(X)), np.float32)
    for lo in range(0, len(X), STRIP):
        strip = np.matmul(X[lo : lo + STRIP] / a.alpha, X.T, out=K[lo : lo + STRIP])
        strip -= norms[lo : lo + STRIP, None]
        strip -= norms[None, :]
        np.exp(strip, out=strip)
    return K


K = kernel()


def run(_: str) -> None:
    start = np.random.default_rng(0).normal(size=len(K)).astype(np.float32)
    values, _vectors = timed("eigsh", lambda: eigsh(K, a.columns, which="LA", tol=RESIDUAL, v0=start))
    steps["eigsh"]["answer"] = float(values.min())


serve(run)
