"""What the estimators share: the general parameters, the checks of X, y and sample_weight, predicting and saving."""

from __future__ import annotations

import functools
import inspect
import math
import os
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

from . import files, frames, saving, stream
from .command import Job, Report, job, warn
from .files import Data, Floats, Kept
from .frames import take as take

Memory = Union[str, int, None]
Seed = Union[int, np.random.RandomState, None]

_READABLE = [np.float64, np.float32, np.float16, np.int64, np.int32, np.int16, np.int8, np.uint8, np.uint16]
_MODERN = hasattr(validation, "validate_data")  # scikit-learn 1.6 renamed much
_cores = functools.cache(cpu_count)  # counting them takes longer than a prediction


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
    _ignored_warnings: tuple[str, ...] = ()  # by their codes
    _folders: list[Kept]  # after a fit
    _by_name: bool  # whether that was on a path, or on a frame with gaps or more than numbers

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes the fit as a folder that the command reads, and that `load_predictor` or `load_model` opens.

        The folder appears whole or not at all. It replaces one of its own kind, and otherwise raises FileExistsError.
        """
        validation.check_is_fitted(self, "_folders")
        saving.save(self._saved(), folder)

    def _saved(self) -> Kept:
        if getattr(getattr(self, "_kernel", None), "foreign", False):
            raise ValueError("the command lacks this kernel, so it could not use the folder: pickle the estimator")
        if len(self._folders) != 1:
            raise ValueError(f"this {type(self).__name__} has nothing that the command reads: pickle it")
        return self._folders[0]

    def set_params(self, **params: Any) -> Any:
        """As in scikit-learn."""
        if params.keys() & {"memory", "n_jobs"}:
            for folder in getattr(self, "_folders", ()):
                folder.streams.clear()
        return super().set_params(**params)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The pickle of an earlier release lacks the newer parameters, and has its folders as plain dicts."""
        parameters = inspect.signature(type(self)).parameters.values()
        state = {p.name: p.default for p in parameters if p.default is not p.empty} | state
        if "_folders" in state:
            state["_folders"] = [kept if isinstance(kept, Kept) else Kept(kept) for kept in state["_folders"]]
        super().__setstate__(state)

    def _forget(self) -> None:
        """Drops an earlier fit, of which the next may not replace every attribute."""
        for name in [name for name in vars(self) if name.endswith("_") or name == "_folders"]:
            delattr(self, name)

    def _general_flags(self) -> list[str]:
        flags = [] if self.memory is None else [f"--memory={self.memory}"]
        if self.n_jobs is not None:
            threads = number("n_jobs", self.n_jobs, whole=True)
            flags.append(f"--threads={max(1, _cores() + 1 + threads) if threads < 0 else threads}")
        return flags

    def _job(self) -> AbstractContextManager[Job]:
        return job(self._general_flags(), bool(self.verbose), self._words, self._ignored_warnings)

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
        if not fitting and not hasattr(self, "_folders"):
            validation.check_is_fitted(self, "_folders")
        if files.is_path(X):
            if fitting:
                self._by_name = True
            return files.existing(X, "X")
        X = frames.collected(X)
        if not fitting and self._by_name:
            return self._like_training(X)
        if not files.is_frame(X):
            rows = self._check_array(X, least)
        elif (numbers := frames.as_numbers(X)) is not None:
            rows = self._check_array(numbers, least)
        elif not fitting:
            return self._like_training(X)
        else:
            rows = X
            self._check_size(rows, least)
        if fitting:
            self._by_name = files.is_frame(rows)
        self._check_columns(X if hasattr(X, "columns") else rows, fitting)
        return rows

    def _check_array(self, X: Data, least: int = 1) -> Data:
        finite = "allow-nan" if self._takes_nan and not sparse.issparse(X) else True
        return validation.check_array(
            X,
            accept_sparse="csr",
            dtype=_READABLE,
            ensure_min_samples=least,
            estimator=self,
            input_name="X",
            **{"ensure_all_finite" if _MODERN else "force_all_finite": finite},
        )

    def _check_size(self, X: Data, least: int) -> None:
        if X.shape[0] < least:
            raise ValueError(f"X has {X.shape[0]} sample(s), and {type(self).__name__} needs {least}")

    def _like_training(self, X: Data) -> Data:
        """Returns the columns of new rows that the fit uses, in its order and as it reads them."""
        schema = self._folders[0].schema if self._folders else {}
        fitted_in_memory = hasattr(self, "n_features_in_")
        if not files.is_frame(X):
            if hasattr(X, "columns"):
                raise ValueError(f"X is a {type(X).__name__} of an unknown library: convert it to pandas or Polars")
            if sparse.issparse(X) and fitted_in_memory:
                X = X.toarray()
            elif not sparse.issparse(X) and not isinstance(X, np.ndarray):
                X = np.asarray(X, dtype=object)
            if X.ndim != 2 or not fitted_in_memory and X.dtype.kind in "biuf":
                return self._check_array(X)
            X = np.asarray(X)  # a subclass may have columns of two dimensions
        self._check_size(X, 1)
        covariates = schema.get("covariates", [])
        names = schema.get("feature_names") and schema["feature_names"] + [c["name"] for c in covariates]
        if fitted_in_memory:
            self._check_columns(X, reset=False)
            ignored = set(schema.get("ignored_columns", ()))
            places = [j for j in range(X.shape[1]) if j + 1 not in ignored]
        elif names and files.is_frame(X) and list(X.columns) != list(range(X.shape[1])):
            places = frames.find_columns(X, names)
        else:  # the command matches them by position
            places, names = list(range(X.shape[1])), None
        table = frames.as_table(X, places)
        if not covariates and "codings" not in schema and (numbers := table.numbers()) is not None:
            return numbers
        table.names = names
        codings = (schema.get("codings") or [{}] * schema.get("features", 0)) + covariates
        is_in_order = len(codings) == len(places) and (names or not covariates)
        return table.for_codings(codings) if is_in_order else table

    def _check_columns(self, X: Data, reset: bool) -> None:
        names = getattr(self, "feature_names_in_", None)
        if not reset and names is not None and files.is_frame(X) and list(X.columns) == names.tolist():
            return  # scikit-learn takes long to find the same
        if _MODERN:
            validation.validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            self._check_feature_names(X, reset=reset)
            self._check_n_features(X, reset=reset)

    def _source(self, job: Job, X: Data, fitting: bool) -> list[str]:
        """The file of checked rows, and the flags for reading it."""
        has_features = fitting and getattr(self, "kernel", None) != "precomputed"
        flags = ["--missing=median"] if has_features else []
        if isinstance(X, Path):
            return [str(X), *flags]
        if files.is_frame(X):
            X = frames.as_table(X)
            flags += ["--format=csv", "--delimiter=comma", "--decimal=point", "--encoding=utf-8", "--label-column=none"]
            flags.append("--header=yes" if X.names else "--header=no")
            # A range of one column cannot be taken for another column's name, as a number can.
            flags += [f"--categorical={j + 1}-{j + 1}" for j in X.categorical if fitting]
        elif has_features and not sparse.issparse(X) and X.shape[1] == len(getattr(self, "feature_names_in_", ())):
            names = files.write_csv(job.folder / "columns.csv", frames.header(self.feature_names_in_))
            flags += [f"--column-names={names}", "--label-column=none"]
        return [str(files.write_rows(job.folder, X)), *flags]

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

    def _ask(self, folder: Kept, X: Data, *flags: str) -> Report:
        """What `predict --json` says of checked rows. A few go to the process that is kept for the folder."""
        if report := stream.predict(folder, X, flags, self._general_flags(), self._warn):
            return report
        with self._job() as job:
            return self._predict(job, folder, self._source(job, X, fitting=False), *flags)

    def _warn(self, message: Report) -> None:
        if message["code"] not in self._ignored_warnings:
            warn(message, self._words)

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
