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


class Kernel:
    """A kernel with its parameters. scikit-learn evaluates those that the command lacks, which are `foreign`."""

    def __init__(self, kernel: KernelChoice, params: dict[str, Any] | None, **named: float | None) -> None:
        """Of the named parameters, those that are not None win over params."""
        if not (callable(kernel) or isinstance(kernel, str) and kernel in {*KERNEL_PARAMS, "precomputed"}):
            names = ", ".join(sorted({*KERNEL_PARAMS, "precomputed"}))
            raise ValueError(f"The 'kernel' parameter must be a callable or one of {names}. Got {kernel!r} instead.")
        if not isinstance(params, (dict, type(None))):
            raise ValueError(f"The 'kernel_params' parameter must be a dict or None. Got {params!r} instead.")
        self.metric, self.params = kernel, dict(params or {})
        if not callable(kernel):
            given = self.params | {name: value for name, value in named.items() if value is not None}
            least = {"gamma": 0.0, "degree": 0.0, "coef0": -np.inf}
            checked = {name: number(name, given[name], least[name]) for name in least if given.get(name) is not None}
            self.params = {name: checked[name] for name in checked if name in KERNEL_PARAMS.get(kernel, ())}
        degree = self.params.get("degree", 3)
        self.foreign = callable(kernel) or kernel not in _BUILT_IN or self.params.get("gamma") == 0
        self.foreign = self.foreign or degree < 1 or degree % 1 != 0

    def flags(self, job: Job, X: Data, source: list[str]) -> list[str]:
        if self.foreign:
            return ["--kernel=precomputed"]
        params = dict(self.params)
        if "gamma" not in params and "gamma" in KERNEL_PARAMS.get(self.metric, ()):
            params["gamma"] = _gamma_of_file(job, source) if isinstance(X, Path) else 1 / X.shape[1]
        if "degree" in params:
            params["degree"] = int(params["degree"])
        name = "polynomial" if self.metric == "poly" else self.metric
        return [f"--kernel={name}", *(f"--{flag}={value!r}" for flag, value in params.items())]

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


def _gamma_of_file(job: Job, source: list[str]) -> float:
    """One over the number of features, which is the command's default for the Laplacian kernel but not for RBF."""
    model = job.folder / "probe"
    job.run("approximate", *source, "--kernel=laplacian", "--method=standard", "--columns=1", "--no-error", "-o", model)
    return job.run("info", model)["kernel"]["gamma"]
