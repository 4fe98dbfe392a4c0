"""The kernel matrix itself as a linear operator, and its approximations."""

from __future__ import annotations

import dataclasses
import os
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from . import files, model
from .base import Estimator, Memory, Seed, number, target_flags
from .command import Job, Report
from .files import Bytes, Data, Floats
from .kernels import Kernel, KernelChoice, precision_flags

_FOLDER = "\0"  # stands for the temporary folder in a pickled argument


class _Runner(Estimator):
    """Checks rows and runs the command as an estimator does, for what is no estimator."""

    _words = {"ridge": "ridge", "columns": "columns", "top": "k", "label-column": "label_column"} | {
        flag: flag.replace("-", "_")
        for flag in ("method", "rank", "sampler", "refine", "parts", "repeats", "target-error", "probes", "tolerance")
    }

    def __init__(
        self, kernel: KernelChoice | None, memory: Memory, n_jobs: int | None, random_state: Seed, verbose: int
    ):
        self.kernel = kernel
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def describe(
        self, job: Job, X: Data, label_column: str | None, params: dict[str, Any] | None, **named: float | None
    ) -> tuple[list[str], int]:
        """Writes X to the job's folder. Returns the arguments that name its kernel matrix, and the number of rows."""
        X = self._check_rows(X, fitting=True)
        if label_column is not None and not isinstance(X, Path):
            raise ValueError("label_column names a column of a file: drop that column from X")
        kernel = Kernel("rbf" if self.kernel is None else self.kernel, params, **named)
        labels = target_flags(job, label_column, None)
        if _is_store(X):  # which refuses any flag that differs from its own
            if kernel.foreign:
                raise ValueError(f"X is a store, and has its own kernel: leave out kernel={self.kernel!r}")
            given = {"kernel": "polynomial" if self.kernel == "poly" else self.kernel} | (params or {}) | named
            flags = [f"--{flag}={value}" for flag, value in given.items() if value is not None]
            return [str(X), *labels, *flags], job.run("info", X)["m"]
        source = kernel.source(job, X, X) if kernel.foreign else self._source(job, X, fitting=True) + labels
        return source + kernel.flags(job, X, source), kernel.shape(job, X, source)[0]


def _is_store(X: Data) -> bool:
    return isinstance(X, Path) and (X / "manifest.json").is_file()


class Estimate(float):
    """A number that was found by sampling. The true one is within two `standard_error` in about 95 runs of 100."""

    standard_error: float

    @property
    def value(self) -> float:
        return float(self)


class KernelMatrix(LinearOperator):
    """The kernel matrix K of some rows, as a SciPy `LinearOperator` that never holds it.

        K = KernelMatrix(X, kernel="rbf", gamma=0.1)
        K @ V;  K.solve(B, ridge=0.1);  K.eigsh(10);  K.logdet(ridge=0.1)

    Each product is a run of the command and a pass over K, however many columns it has. So the operator works in
    `scipy.sparse.linalg`, but its own methods need far fewer passes than those solvers do.

    Rows in memory are written once, to a temporary folder that goes with the operator, or with `close` or the end of
    a `with` block. A pickle holds those rows, and of a file or a store only the path.

    Parameters
    ----------
    X : array, sparse matrix, data frame or path
        The rows, or the matrix itself if the kernel is "precomputed". A path names a data file or a store.
    kernel, gamma, degree, coef0, kernel_params
        As in `KernelRidge`. The default kernel is "rbf", or a store's own.
    label_column : str or None
        A column of the file X that is no feature.
    tolerance : float or None
        The error allowed in each entry, as a share of the largest. The default is 0 up to 10,000 rows, and 1e-9 beyond,
        where the far field is used if it pays. From 1e-7 up, products are in float32 and about twice as quick.
    memory, n_jobs, random_state, verbose
        As in `KernelRidge`.

    Attributes
    ----------
    report : dict or None
        The JSON of the latest run, with its passes and its residuals.
    """

    report: Report | None = None

    def __init__(
        self,
        X: Data,
        kernel: KernelChoice | None = None,
        *,
        gamma: float | None = None,
        degree: float | None = None,
        coef0: float | None = None,
        kernel_params: dict[str, Any] | None = None,
        label_column: str | None = None,
        tolerance: float | None = None,
        memory: Memory = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        runner = _Runner(kernel, memory, n_jobs, random_state, verbose)
        self._make_folder()
        try:
            with runner._job() as job:
                ours = dataclasses.replace(job, folder=self._folder)
                source, rows = runner.describe(
                    ours, X, label_column, kernel_params, gamma=gamma, degree=degree, coef0=coef0
                )
            precision = [] if _is_store(Path(source[0])) else precision_flags(rows, source)
            if tolerance is not None:
                precision[:1] = [f"--tolerance={number('tolerance', tolerance, 0)!r}"]
            source += precision
        except BaseException:
            self.close()
            raise
        runner.kernel = None  # a callable has done its work, and might not pickle
        self._start(runner, source, rows)

    def _make_folder(self) -> None:
        self._folder = Path(tempfile.mkdtemp(prefix="nysstream-"))
        self._remove = weakref.finalize(self, _remove, self._folder, os.getpid())

    def _start(self, runner: _Runner, source: list[str], rows: int) -> None:
        super().__init__(np.dtype(float), (rows, rows))
        self._runner, self._source = runner, source

    def close(self) -> None:
        """Removes the temporary copy of the rows. The operator cannot be used after that."""
        self._remove()

    def __enter__(self) -> KernelMatrix:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        self._check_open()
        contents = {path.name: np.fromfile(path, np.uint8) for path in self._folder.iterdir() if path.is_file()}
        source = [argument.replace(str(self._folder), _FOLDER) for argument in self._source]
        return _restore, (self._runner, source, self.shape[0], contents)

    def _check_open(self) -> None:
        if not self._remove.alive:
            raise ValueError("this KernelMatrix is closed: make another")

    def _run(self, job: Job, command: str, *flags: str | Path) -> Report:
        self._check_open()
        self.report = report = job.run(command, *self._source, *flags)
        return report

    def _apply(self, name: str, operand: Data, command: str, flag: str, *flags: str) -> Data:
        """Runs a command that is linear in a vector, or in each column of a matrix."""
        operand = np.asarray(operand.toarray() if sparse.issparse(operand) else operand)
        if operand.ndim not in (1, 2) or len(operand) != self.shape[0]:
            raise ValueError(f"{name} has the shape {operand.shape}, and the matrix needs {self.shape[0]} rows")
        if operand.size == 0:
            return np.zeros(operand.shape)
        columns = np.ascontiguousarray(
            operand.reshape(len(operand), -1), complex if np.iscomplexobj(operand) else float
        )
        if not np.isfinite(columns).all():
            raise ValueError(f"{name} has a NaN or an infinite number")
        with self._runner._job() as job:
            out, reals = job.folder / "result.npy", columns.view(float)  # a complex column is two
            self._run(job, command, flag, files.write_array(job.folder, name, reals), *flags, "-o", out)
            return np.load(out).view(columns.dtype).reshape(operand.shape)

    def _matmat(self, V: Data) -> Data:
        return self._apply("V", V, "multiply", "--by")

    def _adjoint(self) -> KernelMatrix:
        return self

    _transpose = _adjoint
    _matvec = _rmatvec = _rmatmat = _matmat

    def solve(self, B: ArrayLike, ridge: float, *, tol: float = 1e-8, max_iter: int = 300) -> Floats:
        """Returns (K + ridge·I)⁻¹·B for a vector or a matrix B, by preconditioned conjugate gradients.

        The ridge must be positive. tol is the relative residual to reach in every column, in at most max_iter passes.
        """
        flags = [f"--ridge={number('ridge', ridge, 0)!r}", *self._iteration_flags(tol, max_iter)]
        return self._apply("B", B, "solve", "--for", *flags)

    def eigsh(
        self, k: int = 6, *, tol: float = 1e-8, max_iter: int = 300, return_eigenvectors: bool = True
    ) -> tuple[Floats, Floats] | Floats:
        """Returns the k largest eigenvalues and their eigenvectors, by block Lanczos. They ascend, as SciPy's do.

        tol is the goal for ‖K·v − λ·v‖/|λ|. The largest entry of each vector is positive.
        """
        flags = [f"--top={number('k', k, 1, whole=True)}", *self._iteration_flags(tol, max_iter)]
        with self._runner._job() as job:
            out = job.folder / "vectors.npy"
            report = self._run(job, "spectrum", *flags, *([f"--vectors={out}"] if return_eigenvectors else []))
            values = np.array(report["eigenvalues"][::-1], float)
            return (values, np.load(out)[:, ::-1].copy()) if return_eigenvectors else values

    def logdet(self, ridge: float, *, probes: int | None = None, max_iter: int = 300) -> Estimate:
        """Estimates log det(K + ridge·I) from random probes. The result is a float that has a `standard_error`.

        There are 64 probes by default, or 96 for many rows. Four times as many halve the error of sampling.
        """
        flags = [f"--ridge={number('ridge', ridge, 0)!r}", *self._iteration_flags(None, max_iter)]
        if probes is not None:
            flags.append(f"--probes={number('probes', probes, 1, whole=True)}")
        with self._runner._job() as job:
            found = self._run(job, "spectrum", "--top=0", *flags)["log_det"]
        estimate = Estimate(found["value"])
        estimate.standard_error = found["standard_error"]
        return estimate

    def _iteration_flags(self, tol: float | None, max_iter: int) -> list[str]:
        flags = [f"--max-passes={number('max_iter', max_iter, 1, whole=True)}", *self._runner._seed_flags()]
        return flags if tol is None else [*flags, f"--residual={number('tol', tol, 0)!r}"]


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a child of fork shares the folder, and leaves it to its parent
        shutil.rmtree(folder, ignore_errors=True)


def _restore(runner: _Runner, source: list[str], rows: int, contents: Mapping[str, Bytes]) -> KernelMatrix:
    matrix = object.__new__(KernelMatrix)
    matrix._make_folder()
    for name, content in contents.items():
        content.tofile(matrix._folder / name)
    matrix._start(runner, [argument.replace(_FOLDER, str(matrix._folder)) for argument in source], rows)
    return matrix


def approximate(
    X: Data,
    kernel: KernelChoice | None = None,
    *,
    gamma: float | None = None,
    degree: float | None = None,
    coef0: float | None = None,
    kernel_params: dict[str, Any] | None = None,
    label_column: str | None = None,
    method: str = "ss",
    columns: int | None = None,
    rank: int | None = None,
    sampler: str | None = None,
    refine: int | None = None,
    parts: int | None = None,
    repeats: int | None = None,
    target_error: float | None = None,
    error: str = "auto",
    tolerance: float | None = None,
    memory: Memory = None,
    n_jobs: int | None = None,
    random_state: Seed = None,
    verbose: int = 0,
) -> model.Model:
    """Approximates the kernel matrix from a few of its columns. This is `nysstream approximate`.

        model = approximate(X, kernel="rbf", gamma=0.1, columns=500)
        model.vectors, model.values, model.error;  model.save("data.model")

    Parameters
    ----------
    X, kernel, gamma, degree, coef0, kernel_params, label_column, memory, n_jobs, random_state, verbose
        As in `KernelMatrix`.
    method, columns, rank, sampler, refine, parts, repeats, target_error, error, tolerance
        The command's flags of those names, for one method. None leaves the command's default.
    """
    if "," in str(method):
        raise ValueError(f"The 'method' parameter must name one method. Got {method!r} instead.")
    counts = {"columns": columns, "rank": rank, "refine": refine, "parts": parts, "repeats": repeats}
    shares = {"target_error": target_error, "tolerance": tolerance}
    options: dict[str, object] = {"method": method, "sampler": sampler, "error": error}
    options |= {name: number(name, value, 0, whole=True) for name, value in counts.items() if value is not None}
    options |= {name: number(name, value, 0) for name, value in shares.items() if value is not None}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items() if value is not None]
    runner = _Runner(kernel, memory, n_jobs, random_state, verbose)
    with runner._job() as job:
        source, _ = runner.describe(job, X, label_column, kernel_params, gamma=gamma, degree=degree, coef0=coef0)
        report = job.run("approximate", *source, *flags, *runner._seed_flags(), "-o", job.folder / "model")
        report["results"][0].pop("model", None)  # the temporary folder
        return model.from_files(files.keep(job.folder / "model"), report)
