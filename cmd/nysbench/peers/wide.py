"""ss-qr as a NumPy user would write it in float32, on the landmarks of our saved model, and a dense oracle.

The requests are "run", "run check" to judge that result too, and "check" to judge our model.
"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.linalg as la

if TYPE_CHECKING:
    from common import a, read_dense, serve, steps, timed

Array = np.ndarray[Any, Any]
STRIP = 4000


def rbf(X: Array, norms: Array, rows: Any, columns: Any) -> Array:
    B = (X[rows] / a.alpha) @ X[columns].T
    B -= norms[rows, None] / (2 * a.alpha)
    B -= norms[None, columns] / (2 * a.alpha)
    return np.exp(B, out=B)


def shifted_fixed_rank(landmarks: Array, rank: int) -> tuple[Array, Array, float]:
    """Returns V, and the values and the shift of the model V·diag(values)·Vᵀ + shift·I."""
    X = read_dense(a.data, np.float32)
    m, norms = len(X), (X * X).sum(1)
    values, vectors = la.eigh(rbf(X, norms, landmarks, landmarks), driver="evd")
    kept = np.flatnonzero(values > 1e-6 * values[-1])[-2 * rank :]
    root = vectors[:, kept] / np.sqrt(values[kept])
    G = np.vstack([rbf(X, norms, slice(i, i + STRIP), landmarks) @ root for i in range(0, m, STRIP)])
    values, vectors = la.eigh((G.T @ G).astype(np.float64))
    values, vectors = values[-rank:], vectors[:, -rank:]
    held = (len(landmarks) / m) ** 2  # the share of the shift that the values hold already
    shift = (m - values.sum()) / (m - held * rank)
    return G @ (vectors / np.sqrt(values)).astype(np.float32), values - held * shift, shift


def dense_error(V: Array, values: Array, shift: float) -> float:
    """The relative Frobenius error over every entry of K, in float64."""
    X, V = read_dense(a.data, np.float64), V.astype(np.float64)
    norms, missed, whole = (X * X).sum(1), 0.0, 0.0
    for i in range(0, len(X), STRIP):
        rows = slice(i, i + STRIP)
        for j in range(0, i + 1, STRIP):
            columns, copies = slice(j, j + STRIP), 1 if i == j else 2
            B = rbf(X, norms, rows, columns)
            whole += copies * float(np.vdot(B, B))
            B -= (V[rows] * values) @ V[columns].T
            if i == j:
                B[np.diag_indices_from(B)] -= shift
            missed += copies * float(np.vdot(B, B))
    return float(np.sqrt(missed / whole))


def run(request: str) -> None:
    saved = json.loads(Path(a.dir, "model.json").read_text())
    if request == "check":
        V, values = (np.load(Path(a.dir, name)) for name in ("vectors.npy", "values.npy"))
        error = timed("check", lambda: dense_error(V, values - saved["delta"], saved["delta"]))
        steps["check"]["answer"] = error
        return
    model = timed("run", lambda: shifted_fixed_rank(np.array(saved["landmarks"]), saved["rank"]))
    if request == "run check":
        steps["run"]["answer"] = dense_error(*model)


serve(run)
