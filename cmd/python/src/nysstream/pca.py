"""Exact kernel principal components."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import sklearn
from scipy import sparse
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from . import files
from .base import Estimator, Memory, Seed, number, target_flags
from .command import Job
from .files import Data, Floats
from .kernels import Kernel, KernelChoice, precision_flags
from .parameters import eigen_flags, one_of, switch
from .ridge import KernelRidge

# Before 1.3, the inverse took its default gamma from the number of components, and not from that of the features.
_INVERSE_KEEPS_GAMMA = not sklearn.__version__.startswith("1.2.")

# A search for all the components is exact once it spans them. A finer goal would only warn of their rounding.
_RESIDUAL_OF_ALL = 1e-5


class KernelPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """`sklearn.decomposition.KernelPCA`, without the kernel matrix in memory. This is `nysstream embed --exact`.

    Parameters
    ----------
    n_components : int or None
        As in scikit-learn. None asks for every positive eigenvalue. For m rows that takes m×m numbers, unless the
        kernel is "linear" or "cosine", so give a number for more than a few thousand.
    kernel, gamma, degree, coef0, kernel_params, alpha, fit_inverse_transform, remove_zero_eig, copy_X
        As in scikit-learn. The kernel may be any of `KernelRidge`'s.
    eigen_solver, iterated_power
        Any of scikit-learn's values. All lead to block Lanczos, which gives the answer of "dense".
    tol : float
        The relative residual of the eigenpairs. 0 is 1e-8.
    max_iter : int or None
        The most steps, each a pass over the kernel matrix. None is 300.
    memory, n_jobs, random_state, verbose
        As in `KernelRidge`.

    Attributes
    ----------
    eigenvalues_, eigenvectors_, gamma_, X_fit_, dual_coef_, X_transformed_fit_, n_features_in_, feature_names_in_
        As in scikit-learn. An eigenvalue that is negative or only rounding becomes 0, and so does its vector.
    n_iter_ : int
        The passes that the fit took.

    Notes
    -----
    `save` writes a predictor, for which `nysstream predict` prints the components of new rows.
    """

    _words = {"columns": "n_components"}

    def __init__(
        self,
        n_components: int | None = None,
        *,
        kernel: KernelChoice = "linear",
        gamma: float | None = None,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        alpha: float = 1.0,
        fit_inverse_transform: bool = False,
        eigen_solver: str = "auto",
        tol: float = 0,
        max_iter: int | None = None,
        iterated_power: int | str = "auto",
        remove_zero_eig: bool = False,
        random_state: Seed = None,
        copy_X: bool = True,
        memory: Memory = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.n_components = n_components
        self.kernel = kernel
        self.gamma = gamma
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.alpha = alpha
        self.fit_inverse_transform = fit_inverse_transform
        self.eigen_solver = eigen_solver
        self.tol = tol
        self.max_iter = max_iter
        self.iterated_power = iterated_power
        self.remove_zero_eig = remove_zero_eig
        self.random_state = random_state
        self.copy_X = copy_X
        self.memory = memory
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Data, y: Data = None) -> KernelPCA:
        """Finds the components. If X is a path, y may name a column of labels, which is then no feature."""
        self._fit(X, y)
        return self

    def fit_transform(self, X: Data, y: Data = None) -> Floats:
        """Fits, and returns the components of the same rows."""
        return self._fit(X, y)

    def _fit(self, X: Data, y: Data) -> Floats:
        self._forget()
        self._check_parameters()
        params = self.kernel_params if callable(self.kernel) else None
        self._kernel = kernel = Kernel(self.kernel, params, gamma=self.gamma, degree=self.degree, coef0=self.coef0)
        X = self._check_rows(X, fitting=True)
        if self.fit_inverse_transform and (isinstance(X, Path) or files.is_frame(X) or sparse.issparse(X)):
            raise ValueError("fit_inverse_transform needs an array of numbers: X cannot be sparse, a path or a table")
        with self._job() as job:
            source = kernel.source(job, X, X) if kernel.foreign else self._source(job, X, fitting=True)
            source += target_flags(job, y if isinstance(y, str) and isinstance(X, Path) else None, None)
            coordinates, values, predictor = self._embed(job, X, source)
        if self.remove_zero_eig or self.n_components is None:
            coordinates, values = coordinates[:, values > 0], values[values > 0]
        self.eigenvalues_ = _like(X, values)
        self.eigenvectors_ = _like(X, coordinates / np.sqrt(np.where(values > 0, values, 1)))
        self.X_fit_ = X.copy() if self.copy_X and hasattr(X, "copy") and not isinstance(X, Path) else X
        if self.fit_inverse_transform:
            self._fit_inverse(X, coordinates)
        self._n_features_out, self._folders = len(values), [predictor]
        return _like(X, coordinates)

    def _check_parameters(self) -> None:
        one_of("eigen_solver", self.eigen_solver, "auto", "dense", "arpack", "randomized")
        if self.iterated_power != "auto":
            number("iterated_power", self.iterated_power, 0, whole=True)
        if self.n_components is not None:
            number("n_components", self.n_components, 1, whole=True)
        for name in ("fit_inverse_transform", "remove_zero_eig", "copy_X"):
            switch(name, getattr(self, name))
        number("alpha", self.alpha, 0)
        if self.fit_inverse_transform and self.kernel == "precomputed":
            raise ValueError("Cannot fit_inverse_transform with a precomputed kernel.")

    def _embed(self, job: Job, X: Data, source: list[str]) -> tuple[Floats, Floats, files.Kept]:
        """Returns the rows' components, their eigenvalues, and the predictor for new rows."""
        rows, features = self._kernel.shape(job, X, source)
        self.gamma_ = 1 / features if self.gamma is None else self.gamma
        # The categories of a frame, and the index 0 of a file, can be further features.
        has_low_rank = self.kernel in ("linear", "cosine") and not files.is_frame(X)
        wanted = min(rows, self.n_components or (features + isinstance(X, Path) if has_low_rank else rows))
        flags = self._kernel.flags(job, X, source)
        tol = self.tol or (_RESIDUAL_OF_ALL if self.n_components is None else 0)
        flags += precision_flags(rows, flags) + eigen_flags("tol", tol, self.max_iter) + self._seed_flags()
        out, predictor = job.folder / "components.npy", job.folder / "predictor"
        report = job.run(
            "embed", *source, *flags, "--exact", f"--components={wanted}", "--predictor", predictor, "-o", out
        )
        self.n_iter_ = report["passes"]
        return np.load(out), np.array(report["values"], float), files.keep(predictor)

    def _fit_inverse(self, X: Floats, coordinates: Floats) -> None:
        general = {name: getattr(self, name) for name in ("memory", "n_jobs", "random_state", "verbose")}
        kernel = {name: getattr(self, name) for name in ("kernel", "degree", "coef0", "kernel_params")}
        gamma = self.gamma_ if _INVERSE_KEEPS_GAMMA else self.gamma
        self._inverse = _Inverse(self.alpha, gamma=gamma, **kernel, **general).fit(coordinates, X)
        self.dual_coef_, self.X_transformed_fit_ = _like(X, self._inverse.dual_coef_), _like(X, coordinates)

    def transform(self, X: Data) -> Floats:
        """Returns the components of the rows X."""
        X = self._check_rows(X, fitting=False)
        if self._kernel.foreign:
            with self._job() as job:
                report = self._predict(job, self._folders[0], self._kernel.source(job, X, self.X_fit_))
        else:
            report = self._ask(self._folders[0], X)
        coordinates = np.array(report["predictions"], float)
        return _like(X, coordinates.reshape(len(coordinates), -1)[:, : self._n_features_out])

    def inverse_transform(self, X: Data) -> Floats:
        """Returns rows that have about the components X, by kernel ridge regression on the training rows."""
        if not self.fit_inverse_transform:
            raise NotFittedError("inverse_transform needs a fit with fit_inverse_transform=True")
        check_is_fitted(self, "dual_coef_")
        return _like(X, self._inverse.predict(X if sparse.issparse(X) else np.asarray(X)))

    def _more_tags(self) -> dict[str, object]:
        return {"preserves_dtype": [np.float64, np.float32]}

    def __sklearn_tags__(self) -> object:
        tags: Any = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


class _Inverse(KernelRidge):
    """The regression of the rows on their components. Its caller cannot act on advice about the targets."""

    _ignored_warnings = ("learnt_nothing", "needs_bias")


def _like(X: Data, result: Data) -> Data:
    """As in scikit-learn, rows in float32 give results in float32."""
    return result.astype(np.float32) if getattr(X, "dtype", None) == np.float32 else result
