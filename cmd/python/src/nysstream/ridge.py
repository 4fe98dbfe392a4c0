"""Exact kernel ridge regression."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin

from . import files
from .base import Estimator, Memory, Seed, check_weights, number, target_flags
from .files import Data, Floats, Kept
from .kernels import Kernel, KernelChoice

_LEAST_RIDGE = 1e-10  # stands for alpha=0, since conjugate gradients need a definite matrix


class KernelRidge(MultiOutputMixin, RegressorMixin, Estimator):
    """`sklearn.kernel_ridge.KernelRidge`, without the kernel matrix in memory. This is `nysstream fit --exact`.

    Parameters
    ----------
    alpha, kernel, gamma, degree, coef0, kernel_params
        As in scikit-learn. The kernel may also be "tanimoto", for fingerprints, or "matern12", "matern32" or
        "matern52", whose length scale is 1/√(2·gamma).
    tol : float
        The relative residual at which conjugate gradients stop.
    max_iter : int
        The most iterations, each a pass over the kernel matrix.
    memory : str, int or None
        The bound on the command's memory, such as "1GiB" or in bytes. None is half of what there is.
    n_jobs : int or None
        The number of threads. None and -1 are all cores.
    random_state : int, RandomState or None
        Seeds the preconditioner, which changes the answer only within `tol`.
    verbose : int
        Whether to print progress to standard error.

    Attributes
    ----------
    dual_coef_, X_fit_, n_features_in_, feature_names_in_
        As in scikit-learn. After a fit on a path, X_fit_ is that path, and the last two are absent.
    n_iter_ : int
        The passes that the solver took.
    """

    def __init__(
        self,
        alpha: float | ArrayLike = 1,
        *,
        kernel: KernelChoice = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        tol: float = 1e-8,
        max_iter: int = 1000,
        memory: Memory = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.tol = tol
        self.max_iter = max_iter
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Data, y: Data = None, sample_weight: Data = None) -> KernelRidge:
        """Fits the rows X to y. If X is a path, y may name its column of targets, or be None for its own labels."""
        self._forget()
        params = self.kernel_params if callable(self.kernel) else None
        self._kernel = kernel = Kernel(self.kernel, params, gamma=self.gamma, degree=self.degree, coef0=self.coef0)
        if not 0 < number("tol", self.tol) < 1:
            raise ValueError(f"The 'tol' parameter must be between 0 and 1. Got {self.tol!r} instead.")
        flags = [
            *("--exact", "--task=regress", "--tolerance=1e-12", *self._seed_flags()),
            f"--residual={float(self.tol)}",
            f"--max-passes={number('max_iter', self.max_iter, 1, whole=True)}",
        ]
        X = self._check_rows(X, fitting=True)
        named = self._names_labels(X, y)
        y = y if named else self._check_targets(X, y)
        systems, weights = self._systems(y), check_weights(X, sample_weight)
        folders, coefficients, passes = [], [], 0
        with self._job() as job:
            source = kernel.source(job, X, X) if kernel.foreign else self._source(job, X, fitting=True)
            flags += kernel.flags(job, X, source + (target_flags(job, y, None) if isinstance(X, Path) else []))
            for i, (ridge, targets) in enumerate(systems):
                out = job.folder / f"predictor{i}"
                labels = target_flags(job, targets, weights)
                passes += job.run("fit", *source, *labels, *flags, f"--ridge={ridge}", "-o", out)["iterations"]
                folders.append(files.keep(out))
                coefficients.append(np.load(out / "weights.npy"))
        dual = np.hstack(coefficients)
        self.dual_coef_: Floats = dual.ravel() if (dual.shape[1] == 1 if named else y.ndim == 1) else dual
        self.X_fit_, self.n_iter_, self._folders = X, passes, folders
        return self

    def _systems(self, y: Data) -> list[tuple[float, Data]]:
        """Each ridge with its targets."""
        ridges = [number("alpha", alpha, 0) or _LEAST_RIDGE for alpha in np.ravel(self.alpha).tolist()]
        if len(ridges) == 1:
            return [(ridges[0], y)]
        if np.shape(y)[1:] != (len(ridges),):
            raise ValueError(f"The 'alpha' parameter has {len(ridges)} values: give one, or one for each column of y")
        return [(ridges[0], y)] if len(set(ridges)) == 1 else list(zip(ridges, y.T))

    def _saved(self) -> Kept:
        if len(self._folders) > 1:
            raise ValueError("a predictor has one ridge, and alpha has several: fit and save each target on its own")
        return super()._saved()

    def predict(self, X: Data) -> Floats:
        """Predicts the targets of the rows X."""
        X = self._check_rows(X, fitting=False)
        if self._kernel.foreign:
            with self._job() as job:
                source = self._kernel.source(job, X, self.X_fit_)
                columns = [self._predict(job, folder, source)["predictions"] for folder in self._folders]
        else:
            columns = [self._ask(folder, X)["predictions"] for folder in self._folders]
        return np.column_stack(columns).astype(float).reshape(-1, *self.dual_coef_.shape[1:])
