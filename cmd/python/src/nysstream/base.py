"""What the estimators share: the general parameters, and the checks of X, y and sample_weight."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import AbstractContextManager
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Union

import numpy as np
import sklearn.utils.validation as validation
from joblib import cpu_count
from scipy import sparse
from sklearn.base import BaseEstimator

from . import files
from .command import Job, Report, job
from .files import Data, Floats, Kept

Memory = Union[str, int, None]
Seed = Union[int, np.random.RandomState, None]

_READABLE = [np.float64, np.float32, np.float16, np.int64, np.int32, np.int16, np.int8, np.uint8, np.uint16]
_MODERN = hasattr(validation, "validate_data")  # scikit-learn 1.6 renamed much


def number(name: str, value: Any, least: float = -math.inf, whole: bool = False) -> float:
    """Checks a parameter."""
    if not isinstance(value, Integral if whole else Real) or not (least <= float(value) and math.isfinite(value)):
        kind = "a whole number" if whole else "a finite number"
        bound = f" from {least:g} up" if math.isfinite(least) else ""
        raise ValueError(f"The {name!r} parameter must be {kind}{bound}. Got {value!r} instead.")
    return int(value) if whole else float(value)


class Estimator(BaseEstimator):
    """An estimator that runs the command."""

    memory: Memory
    n_jobs: int | None
    random_state: Seed
    verbose: int

    _takes_nan = False  # in arrays; data frames and files may always have gaps
    _words: Mapping[str, str] = {}

    def _forget(self) -> None:
        """Drops an earlier fit, of which the next may not replace every attribute."""
        for name in [name for name in vars(self) if name.endswith("_") or name == "_folders"]:
            delattr(self, name)

    def _job(self) -> AbstractContextManager[Job]:
        flags = [] if self.memory is None else [f"--memory={self.memory}"]
        if self.n_jobs is not None:
            threads = number("n_jobs", self.n_jobs, whole=True)
            flags.append(f"--threads={max(1, cpu_count() + 1 + threads) if threads < 0 else threads}")
        return job(flags, bool(self.verbose), self._words)

    def _random(self) -> np.random.RandomState:
        try:
            return validation.check_random_state(self.random_state)
        except ValueError as error:
            raise ValueError(f"The 'random_state' parameter is wrong: {error}") from None

    def _seed_flags(self) -> list[str]:
        if self.random_state is None:
            return []
        drawn = self._random().randint(2**31 - 1)
        return [f"--seed={self.random_state if isinstance(self.random_state, Integral) else drawn}"]

    def _check_rows(self, X: Data, fitting: bool, least: int = 1) -> Data:
        """Returns X as a Path, an array, a CSR matrix or, if it has gaps or more than numbers, a data frame."""
        if not fitting:
            validation.check_is_fitted(self, "_folders")
        if files.is_path(X):
            if fitting:
                self._by_name = True
            return files.existing(X, "X")
        if not fitting and self._by_name and files.is_frame(X):
            rows = X
        elif not fitting and self._by_name and hasattr(self, "n_features_in_") and np.ndim(X) == 2:
            import pandas as pd

            rows = pd.DataFrame(X.toarray() if sparse.issparse(X) else X)
        elif files.is_frame(X) and ({*files.column_kinds(X)} - {"number", "boolean"} or X.isna().any(axis=None)):
            rows = X
        else:
            finite = "allow-nan" if self._takes_nan and not sparse.issparse(X) else True
            rows = validation.check_array(
                X,
                accept_sparse="csr",
                dtype=_READABLE,
                ensure_min_samples=least,
                estimator=self,
                input_name="X",
                **{"ensure_all_finite" if _MODERN else "force_all_finite": finite},
            )
        if rows.shape[0] < least:
            raise ValueError(f"X has {rows.shape[0]} sample(s), and {type(self).__name__} needs {least}")
        if fitting:
            self._by_name = files.is_frame(rows)
        if fitting or hasattr(self, "n_features_in_"):
            self._check_columns(X if hasattr(X, "columns") else rows, fitting)
        if files.is_frame(rows) and hasattr(self, "n_features_in_"):
            names = getattr(self, "feature_names_in_", range(self.n_features_in_))
            return rows.set_axis(names, axis=1)
        return rows

    def _check_columns(self, X: Data, reset: bool) -> None:
        if _MODERN:
            validation.validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            self._check_feature_names(X, reset=reset)
            self._check_n_features(X, reset=reset)

    def _source(self, job: Job, X: Data, fitting: bool) -> list[str]:
        """The file of checked rows, and the flags for reading it."""
        flags = ["--missing=median"] if fitting and getattr(self, "kernel", None) != "precomputed" else []
        if not files.is_frame(X):
            return [str(X if isinstance(X, Path) else files.write_rows(job.folder, X)), *flags]
        flags += ["--format=csv", "--header=yes", "--delimiter=comma", "--decimal=point", "--encoding=utf-8"]
        if fitting:
            flags += [f"--categorical={j}" for j, kind in enumerate(files.column_kinds(X), 1) if kind == "category"]
        return [str(files.write_rows(job.folder, X)), *flags, "--label-column=none"]

    def _names_labels(self, X: Data, y: Data) -> bool:
        """Whether y only says where the labels of the file X are."""
        if isinstance(X, Path):
            return y is None or files.is_path(y)
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        if files.is_path(y):
            raise ValueError(f"y can be {y!r} only if X is a path: pass an array of targets")
        return False

    def _check_targets(self, X: Data, y: Data) -> Floats:
        y = validation.check_array(y, ensure_2d=False, dtype=np.float64, estimator=self, input_name="y")
        check_length(X, y, "y")
        return y

    def _predict(self, job: Job, folder: Kept, source: list[str], *flags: str) -> Report:
        predictor = files.restore(folder, job.folder)
        return job.run("predict", predictor, *source, *flags)

    def _more_tags(self) -> dict[str, object]:
        return {"allow_nan": self._takes_nan, "pairwise": getattr(self, "kernel", None) == "precomputed"}

    def __sklearn_tags__(self) -> object:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse, tags.input_tags.allow_nan = True, self._takes_nan
        tags.input_tags.pairwise = getattr(self, "kernel", None) == "precomputed"
        return tags


def check_length(X: Data, values: Data, name: str) -> None:
    if not isinstance(X, Path) and X.shape[0] != len(values):
        raise ValueError(f"X and {name} have inconsistent numbers of samples: {X.shape[0]} and {len(values)}")


def check_weights(X: Data, sample_weight: Data) -> Floats | None:
    if sample_weight is None:
        return None
    if isinstance(sample_weight, Real) and not isinstance(X, Path):
        sample_weight = np.full(X.shape[0], sample_weight)
    weights = validation.check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.ndim != 1 or weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must be one number from 0 up for each row, and not all zero")
    check_length(X, weights, "sample_weight")
    return weights


def target_flags(job: Job, y: Data, weights: Floats | None) -> list[str]:
    """y is an array, a column's name, a file of labels, or None for the labels that the data file has."""
    flags = [] if weights is None else [f"--weights={files.write_array(job.folder, 'sample_weight', weights)}"]
    if isinstance(y, str):
        flags.append(f"--label-column={y}")
    elif y is not None:
        flags.append(
            f"--labels={files.existing(y, 'y') if files.is_path(y) else files.write_array(job.folder, 'y', y)}"
        )
    return flags


def take(X: Data, rows: Data) -> Data:
    return X.iloc[rows] if files.is_frame(X) else X[rows]
