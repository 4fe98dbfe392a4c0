"""Spectral clustering on the exact affinities."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn import cluster
from sklearn.base import ClusterMixin
from sklearn.cluster._spectral import cluster_qr, discretize
from sklearn.utils.validation import check_is_fitted, check_symmetric

from . import files
from .base import Estimator, Memory, Seed, number, target_flags
from .command import Job
from .files import Data, Floats, Kept
from .kernels import Kernel, KernelChoice, precision_flags
from .matrix import KernelMatrix
from .parameters import eigen_flags, one_of

_GRAPHS = ("nearest_neighbors", "precomputed_nearest_neighbors")


class SpectralClustering(ClusterMixin, Estimator):
    """`sklearn.cluster.SpectralClustering`, without the affinities in memory.

    The embedding is that of `nysstream embed --exact --spectral`, and scikit-learn assigns the labels from it. The
    same random_state gives the same labels, if eigen_solver is None or "arpack".

    Parameters
    ----------
    n_clusters, n_components, n_init, gamma, degree, coef0, kernel_params, n_neighbors, assign_labels, random_state
        As in scikit-learn.
    affinity : str or callable
        As in scikit-learn, or any kernel of `KernelRidge`. A graph of nearest neighbours and a sparse precomputed
        matrix are small, so scikit-learn clusters those by itself, and `memory` does not bound it.
    eigen_solver : None, "arpack", "lobpcg" or "amg"
        The solver for such a graph. Dense affinities always go to block Lanczos, which finds the same vectors.
    eigen_tol : "auto" or float
        The relative residual of the eigenpairs. "auto" and 0 are 1e-8.
    memory, n_jobs, verbose
        As in `KernelRidge`.

    Attributes
    ----------
    labels_, n_features_in_, feature_names_in_
        As in scikit-learn.
    affinity_matrix_
        A `KernelMatrix`, made anew on each use, or else the graph or the precomputed matrix.
    embedding_
        The coordinates that were clustered. It is absent for a graph.

    Notes
    -----
    A row whose affinities to the others sum to less than 1e-12 of its own gets the coordinates 0, with a warning.
    `save` fits a classifier to the clusters, with which `nysstream predict` assigns new rows to them.
    """

    _words = {"kernel": "affinity", "residual": "eigen_tol", "max-passes": "eigen_tol"}

    def __init__(
        self,
        n_clusters: int = 8,
        *,
        eigen_solver: str | None = None,
        n_components: int | None = None,
        random_state: Seed = None,
        n_init: int = 10,
        gamma: float = 1.0,
        affinity: KernelChoice = "rbf",
        n_neighbors: int = 10,
        eigen_tol: float | str = "auto",
        assign_labels: str = "kmeans",
        degree: float = 3,
        coef0: float = 1,
        kernel_params: dict[str, Any] | None = None,
        memory: Memory = None,
        n_jobs: int | None = None,
        verbose: int = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.eigen_solver = eigen_solver
        self.n_components = n_components
        self.random_state = random_state
        self.n_init = n_init
        self.gamma = gamma
        self.affinity = affinity
        self.n_neighbors = n_neighbors
        self.eigen_tol = eigen_tol
        self.assign_labels = assign_labels
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.memory = memory
        self.n_jobs = n_jobs
        self.verbose = verbose

    def _is_precomputed(self) -> bool:
        return self.affinity in ("precomputed", "precomputed_nearest_neighbors")

    def fit(self, X: Data, y: Data = None) -> SpectralClustering:
        """Clusters the rows X. If X is a path, y may name a column of labels, which is then no feature."""
        self._forget()
        one_of("eigen_solver", self.eigen_solver, None, "arpack", "lobpcg", "amg")
        one_of("assign_labels", self.assign_labels, "kmeans", "discretize", "cluster_qr")
        for name in ("n_clusters", "n_init", "n_neighbors", *(() if self.n_components is None else ["n_components"])):
            number(name, getattr(self, name), 1, whole=True)
        self._rows = X = self._check_rows(X, fitting=True, least=2)
        self._label_column = y if isinstance(y, str) and isinstance(X, Path) else None
        if self.affinity in _GRAPHS or self.affinity == "precomputed" and sparse.issparse(X):
            self._fit_graph(X)
        else:
            self._fit_kernel(X)
        self._folders = []
        return self

    def fit_predict(self, X: Data, y: Data = None) -> NDArray[np.int_]:
        """Fits, and returns `labels_`."""
        return self.fit(X, y).labels_

    def _fit_graph(self, X: Data) -> None:
        if isinstance(X, Path) or files.is_frame(X):
            raise ValueError(f"affinity={self.affinity!r} needs X in memory, as numbers without gaps")
        params = {name: value for name, value in self.get_params(deep=False).items() if name != "memory"}
        fitted = cluster.SpectralClustering(**params).fit(X)
        self.labels_, self._affinities = fitted.labels_, fitted.affinity_matrix_

    def _fit_kernel(self, X: Data) -> None:
        named = {"gamma": self.gamma, "degree": self.degree, "coef0": self.coef0}
        self._kernel, self._affinities = Kernel(self.affinity, self.kernel_params, "affinity", **named), None
        if self.affinity == "precomputed" and isinstance(X, np.ndarray):
            self._rows = self._affinities = check_symmetric(X)
        random, components = self._random(), self.n_components or self.n_clusters
        with self._job() as job:
            source, rows = self._matrix(job)
            if rows < max(self.n_clusters, components):
                raise ValueError(f"n_samples={rows} is less than n_clusters or n_components: ask for fewer")
            # scikit-learn's solver draws as many numbers, so k-means goes on from the same state.
            seed = int(2**30 * (1 + random.uniform(-1, 1, rows)[0]))
            flags = eigen_flags("eigen_tol", 0 if self.eigen_tol == "auto" else self.eigen_tol)
            flags += ["--exact", "--spectral", f"--components={components}", f"--seed={seed}"]
            job.run("embed", *source, *flags, "-o", job.folder / "embedding.npy")
            self.embedding_: Floats = np.load(job.folder / "embedding.npy")
        self.labels_ = self._assign(self.embedding_, random)

    def _matrix(self, job: Job) -> tuple[list[str], int]:
        """The arguments that name the affinities, and the number of rows."""
        X, kernel = self._rows, self._kernel
        has_features = self.affinity != "precomputed"  # a matrix has no names of columns, and no gaps to fill
        source = kernel.source(job, X, X) if kernel.foreign else self._source(job, X, fitting=has_features)
        source += target_flags(job, self._label_column, None)
        flags, rows = kernel.flags(job, X, source), kernel.shape(job, X, source)[0]
        return source + flags + precision_flags(rows, flags), rows

    def _assign(self, embedding: Floats, random: np.random.RandomState) -> NDArray[np.int_]:
        if self.assign_labels == "cluster_qr":
            return cluster_qr(embedding)
        if self.assign_labels == "discretize":  # which divides each row by its length
            isolated = ~embedding.any(axis=1, keepdims=True)
            return discretize(np.where(isolated, np.finfo(float).eps, embedding), random_state=random)
        return cluster.k_means(embedding, self.n_clusters, random_state=random, n_init=self.n_init)[1]

    @property
    def affinity_matrix_(self) -> Data:
        check_is_fitted(self, "_folders")
        if self._affinities is not None:
            return self._affinities
        general = {name: getattr(self, name) for name in ("memory", "n_jobs", "verbose")}
        kernel = self._kernel
        return KernelMatrix(
            self._rows, kernel.metric, kernel_params=kernel.params, label_column=self._label_column, **general
        )

    def _saved(self) -> Kept:
        if not hasattr(self, "embedding_") and self._is_precomputed():
            raise ValueError("a precomputed graph has no rows with which to compare new ones: pickle the estimator")
        if hasattr(self, "embedding_") and self._kernel.foreign:
            return super()._saved()
        with self._job() as job:
            if hasattr(self, "embedding_"):
                source = [*self._matrix(job)[0], "--exact", "--bias", "--residual=1e-3"]
            else:  # a graph has no kernel to reuse
                source = [*self._source(job, self._rows, fitting=True), "--auto"]
            if self._label_column is not None:
                source.remove(f"--label-column={self._label_column}")
                source.append(f"--ignore-columns={self._label_column}")
            labels = target_flags(job, self.labels_, None)
            job.run("fit", *source, *labels, "--task=classify", *self._seed_flags(), "-o", job.folder / "predictor")
            return files.keep(job.folder / "predictor")

    def _more_tags(self) -> dict[str, object]:
        return {"pairwise": self._is_precomputed()}

    def __sklearn_tags__(self) -> object:
        tags: Any = super().__sklearn_tags__()
        tags.input_tags.pairwise = self._is_precomputed()
        return tags
