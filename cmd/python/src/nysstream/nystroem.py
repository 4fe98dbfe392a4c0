"""Nyström features."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin

from . import files
from .base import Estimator, Memory, Seed, number, take, target_flags
from .command import Job
from .files import Data, Floats
from .kernels import Kernel, KernelChoice


class Nystroem(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """`sklearn.kernel_approximation.Nystroem`. This is `nysstream embed --no-center --method standard`.

    Parameters
    ----------
    kernel, gamma, coef0, degree, kernel_params, n_components, random_state
        As in scikit-learn. For numbers in memory, the same random_state gives the same landmarks and features.
        The kernel may be any of `KernelRidge`'s.
    memory, n_jobs, verbose
        As in `KernelRidge`.

    Attributes
    ----------
    components_, component_indices_, n_features_in_, feature_names_in_
        As in scikit-learn. They are absent after a fit on a path.

    Notes
    -----
    `save` writes a model, for `nysstream embed MODEL --no-center --data FILE`. Its features are those of `transform`
    along other axes, which leaves their inner products alone.
    """

    _words = {"columns": "n_components"}

    def __init__(
        self,
        kernel: KernelChoice = "rbf",
        *,
        gamma: float | None = None,
        coef0: float | None = None,
        degree: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        n_components: int = 100,
        memory: Memory = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.coef0 = coef0
        self.degree = degree
        self.kernel_params = kernel_params
        self.n_components = n_components
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Data, y: Data = None) -> Nystroem:
        """Draws the landmarks. If X is a path, y may name a column of labels, which is then no feature."""
        self._forget()
        named = {"gamma": self.gamma, "degree": self.degree, "coef0": self.coef0}
        self._kernel = Kernel(self.kernel, self.kernel_params, **named)
        if (callable(self.kernel) or self.kernel == "precomputed") and {*named.values()} != {None}:
            raise ValueError("Don't pass gamma, coef0 or degree to Nystroem if using a callable or precomputed kernel")
        columns = int(number("n_components", self.n_components, 1, whole=True))
        X = self._check_rows(X, fitting=True)
        if not isinstance(X, Path):
            if columns > X.shape[0]:
                warnings.warn(f"n_components > n_samples, so it was set to {X.shape[0]}", stacklevel=2)
            self.component_indices_ = self._random().permutation(X.shape[0])[:columns]
            self.components_ = take(X, self.component_indices_)
            columns = len(self.component_indices_)
        with self._job() as job:
            model = job.folder / "model"
            flags = self._model_flags(job, X, y, columns)
            job.run("approximate", *flags, "--method=standard", "--tolerance=0", "--no-error", "-o", model)
            # A model of the landmarks alone has their eigenvectors, which lead from our axes to scikit-learn's.
            vectors = np.load(model / "vectors.npy", mmap_mode="r")
            self._axes = np.array(vectors.T) if len(vectors) == columns else np.eye(vectors.shape[1], columns)
            del vectors  # Windows cannot remove a mapped file
            self._n_features_out, self._folders = columns, [files.keep(model)]
        return self

    def _model_flags(self, job: Job, X: Data, y: Data, columns: int) -> list[str]:
        choice = [f"--columns={columns}"]
        if self._kernel.foreign:
            source = self._kernel.source(job, getattr(self, "components_", X), getattr(self, "components_", X))
        elif isinstance(X, Path):
            source = self._source(job, X, fitting=True) + target_flags(job, y if isinstance(y, str) else None, None)
            choice += self._seed_flags()
        elif files.is_frame(X):  # its categories and medians come from all rows
            source = self._source(job, X, fitting=True)
            np.savetxt(job.folder / "landmarks.txt", self.component_indices_, fmt="%d")
            choice = [f"--landmarks={job.folder / 'landmarks.txt'}"]
        else:
            source = self._source(job, self._against_landmarks(self.components_), fitting=True)
        return source + choice + self._kernel.flags(job, X, source)

    def _against_landmarks(self, X: Data) -> Data:
        """Of a precomputed kernel in memory, only the landmarks' columns count."""
        if self._kernel.metric != "precomputed" or self._by_name:
            return X
        if isinstance(X, Path):
            raise ValueError("X cannot be a path, since the precomputed kernel of fit was not")
        return X[:, self.component_indices_]

    def transform(self, X: Data) -> Floats:
        """Returns n_components features for each row of X. Their inner products approximate the kernel."""
        X = self._check_rows(X, fitting=False)
        with self._job() as job:
            if self._kernel.foreign:
                source = self._kernel.source(job, X, self.components_)
            else:
                source = self._source(job, self._against_landmarks(X), fitting=False)
            model, out = files.restore(self._folders[0], job.folder), job.folder / "features.npy"
            job.run("embed", model, "--no-center", "--data", *source, "-o", out)
            features = np.load(out, mmap_mode="r")
            features = np.asarray(features @ self._axes[: features.shape[1]])
        return features.astype(np.float32) if getattr(X, "dtype", None) == np.float32 else features
