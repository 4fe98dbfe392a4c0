"""Estimators that choose their own kernel."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from numbers import Integral
from pathlib import Path
from typing import Union

import numpy as np
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets

from . import files, frames, saving
from .base import Estimator, Memory, Seed, check_length, check_weights, number, take, target_flags
from .command import Job
from .copies import merge_copies
from .files import Data, Floats, Kept
from .predictor import Classification, Regression, as_labels

LonLat = Union[Sequence[Union[str, int]], None]

# The parameters that take one of the command's words, by their flags. The command checks the word.
_CHOICES = {"kernel": "kernel", "validate": "validation", "trend": "trend", "metric": "metric"}


class _Auto(Estimator):
    _takes_nan = True
    _words = _CHOICES | {"lonlat": "lonlat", "reml": "reml", "groups": "groups", "group-column": "groups"}
    # Under metadata routing, the groups that a search splits by also reach the fit, as they do a splitter.
    __metadata_request__fit = {"groups": True}

    time_limit: float
    kernel: str | None
    validation: str | None
    lonlat: LonLat

    def _fit(self, X: Data, y: Data, weights: Floats | None, groups: Data, outputs: int, *flags: str) -> None:
        """outputs is the number of classes, or 1."""
        flags = (*flags, *self._choice_flags(), *self._lonlat_flags(X), *self._seed_flags())
        groups = _check_groups(X, groups)
        X = frames.as_table(X) if files.is_frame(X) else X
        if weights is not None and not weights.all() and not isinstance(X, Path):
            counted = np.flatnonzero(weights)  # the others must not sway the scaling either
            X, y, weights = take(X, counted), y[counted], weights[counted]
            groups = None if groups is None else groups[counted]
        # Groups, a forecast and a likelihood each give a row's copies or its place a meaning.
        if not isinstance(X, Path) and groups is None and self.validation != "last" and "--reml" not in flags:
            X, y, weights = merge_copies(X, y, weights, least=2 * outputs)
        with self._job() as job:
            source = self._source(job, X, fitting=True) + target_flags(job, y, weights) + _group_flags(job, groups)
            self.report_ = job.run("fit", *source, "--auto", *flags, "-o", job.folder / "predictor")
            del self.report_["predictor"]  # a temporary path
            self._folders = [files.keep(job.folder / "predictor")]

    def _choice_flags(self) -> list[str]:
        flags = [f"--time-limit={number('time_limit', self.time_limit, 0.001):.3f}s"]
        for flag, name in _CHOICES.items():
            word = getattr(self, name)
            if word is None:
                continue
            if not isinstance(word, str) or not word:
                raise ValueError(f"The {name!r} parameter must be a name or None. Got {word!r} instead.")
            flags.append(f"--{flag}={'polynomial' if word == 'poly' else word}")
        if self.kernel == "precomputed":
            raise ValueError("The 'kernel' parameter cannot be 'precomputed' in an automatic fit: use KernelRidge")
        return flags

    def _lonlat_flags(self, X: Data) -> list[str]:
        if self.lonlat is None:
            return []
        pair = [] if isinstance(self.lonlat, str) or np.ndim(self.lonlat) != 1 else list(self.lonlat)
        if len(pair) != 2 or not all(isinstance(column, (str, Integral)) for column in pair):
            raise ValueError(
                "The 'lonlat' parameter must be two columns, the longitude and then the latitude, by their names or "
                f"their positions from 0. Got {self.lonlat!r} instead."
            )
        text = io.StringIO()
        csv.writer(text, lineterminator="").writerow([self._column_for_command(X, column) for column in pair])
        return [f"--lonlat={text.getvalue()}"]

    def _column_for_command(self, X: Data, column: str | int) -> str:
        names = list(getattr(self, "feature_names_in_", ()))
        if isinstance(column, str):
            if not isinstance(X, Path) and column not in names:
                raise ValueError(f"The 'lonlat' parameter names {column!r}, and X has no column of that name")
            return column.strip()
        width = None if isinstance(X, Path) else X.shape[1]
        place = column + width if width and column < 0 else column
        if place < 0 or width and place >= width:
            raise ValueError(f"The 'lonlat' parameter has the position {column}, which is outside the columns of X")
        # The command counts from 1, and would prefer a column that has the number for its name.
        return frames.header(names)[place] if str(place + 1) in names else str(place + 1)


class AutoRegressor(Regression, _Auto):
    """Regression that chooses the scaling, the kernel, the ridge and the solver. This is `nysstream fit --auto`.

    Each parameter that is None is left to the fit. This is a good model for a map with gaps:

        AutoRegressor(kernel="matern12", validation="blocks", trend="linear", metric="full", reml=True)

    Parameters
    ----------
    kernel : str or None
        One of the command's kernels, such as "rbf", "laplacian", "matern12", "matern32" or "matern52".
    validation : "random", "blocks", "last" or None
        The rows that judge the fit: random ones, blocks as for the gaps of a map, or the last as for a forecast.
    trend : "constant", "linear" or None
        The part of the model that the ridge does not shrink.
    metric : "shared", "diagonal", "full" or None
        Whether the columns share the kernel's range, have one each, or may also lie at an angle to its axes.
    reml : bool
        Whether restricted maximum likelihood estimates the ranges and the variances of signal and noise.
    lonlat : pair of str or int, or None
        The columns of longitude and latitude, by name or by position from 0. Distances are then those on the globe.
    time_limit : float
        About the most seconds that a fit takes.
    memory, n_jobs, random_state, verbose
        As in `KernelRidge`. The seed also picks the rows on which the kernel is chosen.

    Attributes
    ----------
    report_ : dict
        What `fit --json` prints, such as "kernel", "ridge", "validation_error" and "important_features".
    """

    def __init__(
        self,
        *,
        kernel: str | None = None,
        validation: str | None = None,
        trend: str | None = None,
        metric: str | None = None,
        reml: bool = False,
        lonlat: LonLat = None,
        time_limit: float = 600,
        memory: Memory = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.validation = validation
        self.trend = trend
        self.metric = metric
        self.reml = reml
        self.lonlat = lonlat
        self.time_limit = time_limit
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Data, y: Data = None, sample_weight: Data = None, groups: Data = None) -> AutoRegressor:
        """Fits the rows X to y. The rows that share a label in groups, such as a patient's, are held out together.

        If X is a path, y and groups may each name one of its columns, and y may be None for the file's own labels.
        """
        self._forget()
        if not isinstance(self.reml, (bool, np.bool_)):
            raise ValueError(f"The 'reml' parameter must be True or False. Got {self.reml!r} instead.")
        X = self._check_rows(X, fitting=True, least=2)
        y = y if self._names_labels(X, y) else self._check_targets(X, y)
        self._one_column = np.shape(y)[1:] == (1,)
        flags = ["--task=regress", "--reml"] if self.reml else ["--task=regress"]
        self._fit(X, y, check_weights(X, sample_weight), groups, 1, *flags)
        return self


class AutoClassifier(Classification, _Auto):
    """Classification that chooses the scaling, the kernel, the ridge and the solver. This is `nysstream fit --auto`.

    Parameters
    ----------
    class_weight : "balanced", dict or None
        As in scikit-learn.
    kernel, validation, trend, metric, lonlat, time_limit, memory, n_jobs, random_state, verbose
        As in `AutoRegressor`.

    Attributes
    ----------
    classes_ : ndarray
        The labels, in order. Those of a file are numbers if all of them read as such.
    report_ : dict
        As in `AutoRegressor`.
    """

    def __init__(
        self,
        *,
        class_weight: str | dict[object, float] | None = None,
        kernel: str | None = None,
        validation: str | None = None,
        trend: str | None = None,
        metric: str | None = None,
        lonlat: LonLat = None,
        time_limit: float = 600,
        memory: Memory = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.class_weight = class_weight
        self.kernel = kernel
        self.validation = validation
        self.trend = trend
        self.metric = metric
        self.lonlat = lonlat
        self.time_limit = time_limit
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def fit(self, X: Data, y: Data = None, sample_weight: Data = None, groups: Data = None) -> AutoClassifier:
        """Fits the rows X to the classes y. The arguments are those of `AutoRegressor.fit`."""
        self._forget()
        X = self._check_rows(X, fitting=True, least=2)
        named, weights = self._names_labels(X, y), check_weights(X, sample_weight)
        flags = ["--task=classify"]
        if self.class_weight == "balanced":
            flags.append("--class-weight=balanced")
        elif self.class_weight is not None and (named or not isinstance(self.class_weight, dict)):
            raise ValueError("The 'class_weight' parameter must be 'balanced', None or, if y is an array, a dict.")
        if named:
            self._fit(X, y, weights, groups, 1, *flags)
            self.classes_, self._columns = np.unique(as_labels(self.report_["classes"]), return_inverse=True)
            return self
        y = column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        check_length(X, y, "y")
        if isinstance(self.class_weight, dict):
            weights = compute_sample_weight(self.class_weight, y) * (1 if weights is None else weights)
        self.classes_, codes = np.unique(y, return_inverse=True)  # the command would take "NA" for a gap
        classes = len(np.unique(codes if weights is None else codes[weights > 0]))
        if classes < 2:
            raise ValueError("y has only one class among the rows that have a weight, and a classifier needs two")
        self._fit(X, codes, weights, groups, classes, *flags)
        self._columns = np.array(self.report_["classes"], int)
        return self

    def _saved(self) -> Kept:
        predictor, labels = super()._saved(), self.classes_[self._columns].tolist()
        if repr(labels) == repr(as_labels(predictor.manifest["classes"])):  # in which False is not 0
            return predictor
        return saving.with_classes(predictor, labels)


def _check_groups(X: Data, groups: Data) -> Data:
    """Returns None, the name of a file's column, or a number for each row. A row with a gap is a group of its own."""
    if groups is None or isinstance(groups, str) and isinstance(X, Path):
        return groups
    labels = np.asarray(groups, dtype=object)
    if labels.shape[1:] not in ((), (1,)) or labels.ndim == 0:
        raise ValueError("groups must have a label for each row. It can name a column only if X is a path")
    check_length(X, labels, "groups")
    firsts: dict[frames.Cell, int] = {}
    rows = enumerate(frames.as_table(labels.reshape(-1, 1)).rows())
    return np.array([i if label is None else firsts.setdefault(label, i) for i, (label,) in rows])


def _group_flags(job: Job, groups: Data) -> list[str]:
    if groups is None:
        return []
    if isinstance(groups, str):
        return [f"--group-column={groups}"]
    return [f"--groups={files.write_array(job.folder, 'groups', groups)}"]
