"""Matrices with hard spectra. The request names one, which is saved as a.out with LAPACK's eigenvalues in a.operand."""

from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg as la
from sklearn.metrics.pairwise import rbf_kernel

if TYPE_CHECKING:
    from common import a, serve, timed


def matrix(name: str, m: int) -> Any:
    rng = np.random.default_rng(0)

    def kernel(rows: int, features: int, copies: int = 1) -> Any:
        return rbf_kernel(np.repeat(rng.normal(size=(rows, features)), copies, axis=0), gamma=1 / features)

    if name == "flat":  # as a genetic relationship matrix is
        genes = rng.normal(size=(m, 2 * m))
        return genes @ genes.T / (2 * m)
    if name == "steep":
        return kernel(m, 2)
    if name == "repeated eigenvalues":  # each more often than there are probes
        return np.kron(kernel(m // 100, 10), np.eye(100))
    if name == "duplicate rows":
        return kernel(m // 3, 10, copies=3)
    noise = rng.normal(size=(m, m))  # whose eigenvalues reach −0.2 once it is scaled
    return kernel(m, 10) + (noise + noise.T) * 0.1 / np.sqrt(2 * m)


def run(name: str) -> None:
    K = matrix(name, a.rows)
    np.save(a.out, K)
    values = timed("LAPACK", lambda: la.eigvalsh(K, driver="evd"))
    values[::-1].astype("<f8").tofile(a.operand)


serve(run)
