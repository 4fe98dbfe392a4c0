"""Saved approximations as linear operators."""

from __future__ import annotations

import json
import os

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from .base import number
from .command import job
from .files import Data, Floats, existing


class Model(LinearOperator):
    """The symmetric matrix V·diag(values)·Vᵀ + delta·(I − V·Vᵀ), where V is orthonormal. See `load_model`."""

    def __init__(self, factors: list[Data], values: Floats, delta: float) -> None:
        """V is the product of the factors."""
        super().__init__(np.dtype(float), (factors[0].shape[0],) * 2)
        self._factors, self.values, self.delta = factors, values, delta

    def solve(self, y: ArrayLike, ridge: float = 0.0) -> Floats:
        """Returns b with (model + ridge·I)·b = y, for a vector y or for each column of a matrix."""
        y = np.asarray(y)
        if y.ndim not in (1, 2) or len(y) != self.shape[0]:
            raise ValueError(f"y has the shape {y.shape}, and the model needs {self.shape[0]} rows")
        rank = len(self.values)
        spectrum = np.append(self.values, [self.delta] if rank < len(y) else []) + number("ridge", ridge)
        if abs(spectrum).min() <= 16 * np.finfo(float).eps * abs(spectrum).max():
            raise np.linalg.LinAlgError(f"with ridge={ridge} the model is singular: use a larger one")
        return Model(self._factors, 1 / spectrum[:rank], 1 / spectrum[-1]).dot(y)

    def _matmat(self, x: Floats) -> Floats:
        x = inner = np.asarray(x)
        for factor in self._factors:
            inner = factor.T @ inner
        inner = (self.values - self.delta)[:, None] * inner
        for factor in reversed(self._factors):
            inner = factor @ inner
        return np.asarray(inner + self.delta * x)

    def _adjoint(self) -> Model:
        return self

    _transpose = _adjoint


def load_model(path: str | os.PathLike[str]) -> Model:
    """Opens a folder that `nysstream approximate` wrote, after checking every byte. The vectors are mapped."""
    folder = existing(path, "path")
    if not (folder / "model.json").is_file():
        raise ValueError(f"path {os.fspath(path)!r} is no model: name a folder that `nysstream approximate` wrote")
    with job() as checking:
        checking.run("verify", folder)
    manifest = json.loads((folder / "model.json").read_bytes())
    if "vectors.npy" in manifest["files"]:
        factors = [np.load(folder / "vectors.npy", mmap_mode="r")]
    else:
        factors = [_block_diagonal(np.load(folder / "blocks.npy"), manifest["part_widths"])]
        factors.append(np.load(folder / "rotation.npy"))
    return Model(factors, np.load(folder / "values.npy"), float(manifest["delta"]))


def _block_diagonal(blocks: Floats, widths: list[int]) -> Data:
    """Unpacks the rows of a meka model. Each has its part's entries, then zeros, then the part's number."""
    starts = np.cumsum([0, *widths])[blocks[:, -1].astype(int)]
    packed = sparse.coo_matrix(blocks[:, :-1])
    return sparse.csr_matrix((packed.data, (packed.row, packed.col + starts[packed.row])), (len(blocks), sum(widths)))
