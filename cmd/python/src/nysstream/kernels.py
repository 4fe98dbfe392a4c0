"""Says scikit-learn's kernels in the command's flags."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, Union

import numpy as np
from sklearn.metrics.pairwise import KERNEL_PARAMS, pairwise_kernels
from sklearn.utils import gen_batches

from . import files
from .base import number
from .command import Job
from .files import Data

KernelChoice = Union[str, Callable[..., float]]

_BUILT_IN = {"cosine", "laplacian", "linear", "poly", "polynomial", "precomputed", "rbf", "sigmoid"}
# The kernels that only the command has, with their parameters. A Matérn kernel's length scale is 1/√(2·gamma).
_OWN: dict[KernelChoice, Any] = {"matern12": ["gamma"], "matern32": ["gamma"], "matern52": ["gamma"], "tanimoto": []}
_PARAMETERS: dict[KernelChoice, Any] = {**KERNEL_PARAMS, **_OWN, "precomputed": []}

_FEW_ROWS = 10_000  # up to these, a pass is so quick that every entry is computed in full
_TOLERANCE = 1e-9


class Kernel:
    """A kernel with its parameters. scikit-learn evaluates those that the command lacks, which are `foreign`."""

    def __init__(
        self, kernel: KernelChoice, params: dict[str, Any] | None, name: str = "kernel", /, **named: float | None
    ) -> None:
        """Of the named parameters, those that are not None win over params. name is the kernel's, for messages."""
        if not (callable(kernel) or isinstance(kernel, str) and kernel in _PARAMETERS):
            names = ", ".join(sorted(map(str, _PARAMETERS)))
            raise ValueError(f"The {name!r} parameter must be a callable or one of {names}. Got {kernel!r} instead.")
        if not isinstance(params, (dict, type(None))):
            raise ValueError(f"The 'kernel_params' parameter must be a dict or None. Got {params!r} instead.")
        self.metric, self.params = kernel, dict(params or {})
        if not callable(kernel):
            given = self.params | {name: value for name, value in named.items() if value is not None}
            least = {"gamma": 0.0, "degree": 0.0, "coef0": -np.inf}
            checked = {name: number(name, given[name], least[name]) for name in least if given.get(name) is not None}
            self.params = {name: checked[name] for name in checked if name in _PARAMETERS[kernel]}
        degree = self.params.get("degree", 3)
        self.foreign = callable(kernel) or kernel not in {*_BUILT_IN, *_OWN} or self.params.get("gamma") == 0
        if self.foreign and not callable(kernel) and kernel in _OWN:
            raise ValueError(f"The 'gamma' parameter must be positive for {kernel}. Got 0 instead.")
        self.foreign = self.foreign or degree < 1 or degree % 1 != 0

    def flags(self, job: Job, X: Data, source: list[str]) -> list[str]:
        if self.foreign:
            return ["--kernel=precomputed"]
        params = dict(self.params)
        if "gamma" not in params and "gamma" in _PARAMETERS[self.metric]:
            params["gamma"] = 1 / self.shape(job, X, source)[1]
        if "degree" in params:
            params["degree"] = int(params["degree"])
        name = "polynomial" if self.metric == "poly" else self.metric
        return [f"--kernel={name}", *(f"--{flag}={value!r}" for flag, value in params.items())]

    def shape(self, job: Job, X: Data, source: list[str]) -> tuple[int, int]:
        """The numbers of rows and of features. A file is read for them, once in a job."""
        if not isinstance(X, Path):
            return X.shape
        model, is_matrix = job.folder / "probe", self.metric == "precomputed"
        if not model.exists():
            kernel, method = ("precomputed", "modified") if is_matrix else ("laplacian", "standard")
            flags = [f"--kernel={kernel}", f"--method={method}", "--columns=1", "--no-error"]
            job.run("approximate", *source, *flags, "-o", model)
        report = job.run("info", model)
        # The Laplacian kernel's default is one over the number of features.
        return report["m"], report["m"] if is_matrix else round(1 / report["kernel"]["gamma"])

    def source(self, job: Job, X: Data, points: Data) -> list[str]:
        """Writes a foreign kernel's matrix, a few rows at a time."""
        if isinstance(X, Path) or files.is_frame(X):
            raise ValueError(f"kernel={self.metric!r} with these parameters needs X in memory, as numbers without gaps")
        path, shape = job.folder / "X.npy", (X.shape[0], points.shape[0])
        with path.open("wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)  # type: ignore[no-untyped-call]
            for rows in gen_batches(shape[0], 1 + (1 << 20) // shape[1]):
                pairwise_kernels(X[rows], points, metric=self.metric, **self.params).astype("<f8").tofile(file)
        return [str(path)]


def precision_flags(rows: int, kernel_flags: list[str], most: float = _TOLERANCE) -> list[str]:
    """Lets a matrix of many rows skip its negligible tiles and use the far field, where that pays.

    The tolerance is the first of the flags.
    """
    if rows <= _FEW_ROWS or "--kernel=precomputed" in kernel_flags:
        return ["--tolerance=0"]
    return [f"--tolerance={min(most, _TOLERANCE)!r}", "--order=auto", "--far-field=auto"]
