"""Saved approximations as linear operators."""

from __future__ import annotations

import io
import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from . import saving
from .base import number
from .command import Report, job
from .files import Bytes, Data, Floats, Kept, existing, keep


class Model(LinearOperator):
    """The symmetric matrix V·diag(values)·Vᵀ + delta·(I − V·Vᵀ), where V is orthonormal.

    `approximate` makes one, and `load_model` opens one.

    Attributes
    ----------
    vectors, values, delta
        V, the eigenvalues in descending order, and the shift.
    error : float or None
        ‖K − model‖/‖K‖ in the Frobenius norm, if it was measured or estimated.
    passes : int or None
        The passes over K that `approximate` took, apart from any that measured the error.
    report : dict or None
        The output of `nysstream approximate --json`. A loaded model has neither this nor its passes.
    """

    error: float | None = None
    passes: int | None = None
    report: Report | None = None
    _origin: Kept | Path | None = None  # the files from which it was opened

    def __init__(self, factors: list[Data], values: Floats, delta: float) -> None:
        """V is the product of the factors."""
        super().__init__(np.dtype(float), (factors[0].shape[0],) * 2)
        self._factors, self.values, self.delta = factors, values, delta

    @property
    def vectors(self) -> Floats:
        """V, with a column for each eigenvalue. A meka model holds it in less memory, and multiplies it out here."""
        first, *rotation = self._factors
        return first @ rotation[0] if rotation else first

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes the folder that the command and `load_model` read, whole or not at all. It replaces only a model."""
        if self._origin is None:
            raise ValueError("only a model from approximate or load_model can be saved: pickle this one")
        saving.save(keep(self._origin) if isinstance(self._origin, Path) else self._origin, folder)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A model that holds its files is pickled as those, since its vectors lie in them."""
        if isinstance(self._origin, Kept):
            return from_files, (self._origin, self.report)
        return super().__reduce_ex__(protocol)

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
    return _open(folder, manifest, lambda name: np.load(folder / name, mmap_mode="r"))


def from_files(kept: Kept, report: Report) -> Model:
    """The model that `approximate` has just written."""
    model = _open(kept, kept.manifest, lambda name: _array_in(kept[name]))
    model.report, model.passes = report, report["results"][0]["passes"]
    return model


def _open(origin: Kept | Path, manifest: Report, read: Callable[[str], Floats]) -> Model:
    factors: list[Data]
    if "vectors.npy" in manifest["files"]:
        factors = [read("vectors.npy")]
    else:
        factors = [_block_diagonal(read("blocks.npy"), manifest["part_widths"]), np.array(read("rotation.npy"))]
    model = Model(factors, np.array(read("values.npy")), float(manifest["delta"]))
    errors = manifest.get("errors", {})
    model._origin, model.error = origin, errors["frobenius"] if errors.get("measured") else None
    return model


def _array_in(content: Bytes) -> Floats:
    """A view of the array in a .npy file of the command's. It is read-only, since `save` writes those bytes."""
    longest_header = 4096
    file = io.BytesIO(content[:longest_header].tobytes())
    npy: Any = np.lib.format
    npy.read_magic(file)
    shape, _, dtype = npy.read_array_header_1_0(file)
    array = np.frombuffer(content.data, dtype, math.prod(shape), file.tell()).reshape(shape)
    array.flags.writeable = False
    return array


def _block_diagonal(blocks: Floats, widths: list[int]) -> Data:
    """Unpacks the rows of a meka model. Each has its part's entries, then zeros, then the part's number."""
    starts = np.cumsum([0, *widths])[blocks[:, -1].astype(int)]
    packed = sparse.coo_matrix(blocks[:, :-1])
    return sparse.csr_matrix((packed.data, (packed.row, packed.col + starts[packed.row])), (len(blocks), sum(widths)))
