"""Estimators that choose their own kernel."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

import numpy as np
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets

from . import files
from .base import Estimator, Memory, Seed, check_length, check_weights, number, take, target_flags
from .command import Report
from .files import Data, Floats


class _Auto(Estimator):
    _takes_nan = True

    def __init__(
        self,
        *,
        time_limit: float = 600,
        memory: Memory = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        self.time_limit = time_limit
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    def _fit(self, X: Data, y: Data, weights: Floats | None, *flags: str) -> None:
        limit = f"--time-limit={number('time_limit', self.time_limit, 0.001):.3f}s"
        if weights is not None and not weights.all() and not isinstance(X, Path):
            counted = np.flatnonzero(weights)  # the others must not sway the scaling either
            X, y, weights = take(X, counted), y[counted], weights[counted]
        with self._job() as job:
            source, out = self._source(job, X, fitting=True) + target_flags(job, y, weights), job.folder / "predictor"
            self.report_ = job.run("fit", *source, "--auto", limit, *flags, *self._seed_flags(), "-o", out)
            del self.report_["predictor"]  # a temporary path
            self._folders = [files.keep(out)]

    def _apply(self, X: Data, *flags: str) -> Report:
        X = self._check_rows(X, fitting=False)
        with self._job() as job:
            return self._predict(job, self._folders[0], self._source(job, X, fitting=False), *flags)


class AutoRegressor(MultiOutputMixin, RegressorMixin, _Auto):
    """Regression that chooses the scaling, the kernel, the ridge and the solver. This is `nysstream fit --auto`.

    Parameters
    ----------
    time_limit : float
        About the most seconds that a fit takes.
    memory, n_jobs, random_state, verbose
        As in `KernelRidge`. The seed also picks the rows on which the kernel is chosen.

    Attributes
    ----------
    report_ : dict
        What `fit --json` prints, such as "kernel", "ridge", "validation_error" and "important_features".
    """

    def fit(self, X: Data, y: Data = None, sample_weight: Data = None) -> AutoRegressor:
        """Fits the rows X to y. If X is a path, y may name its column of targets, or be None for its own labels."""
        self._forget()
        X = self._check_rows(X, fitting=True, least=2)
        y = y if self._names_labels(X, y) else self._check_targets(X, y)
        self._one_column = np.shape(y)[1:] == (1,)
        self._fit(X, y, check_weights(X, sample_weight), "--task=regress")
        return self

    def predict(self, X: Data, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Predicts the targets and, if asked, the standard deviation of a new observation about each."""
        report = self._apply(X, *(["--variance"] if return_std else []))
        mean = np.array(report["predictions"], float)
        if self._one_column:
            mean = mean[:, None]
        if not return_std:
            return mean
        if mean.size > len(mean):
            raise ValueError("return_std needs a single target, since several share one variance: fit each on its own")
        return mean, np.sqrt(np.array(report["variances"], float) + report["noise"]).reshape(mean.shape)


class AutoClassifier(ClassifierMixin, _Auto):
    """Classification that chooses the scaling, the kernel, the ridge and the solver. This is `nysstream fit --auto`.

    Parameters
    ----------
    class_weight : "balanced", dict or None
        As in scikit-learn.
    time_limit, memory, n_jobs, random_state, verbose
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
        time_limit: float = 600,
        memory: Memory = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
        verbose: int = 0,
    ) -> None:
        super().__init__(
            time_limit=time_limit, memory=memory, n_jobs=n_jobs, random_state=random_state, verbose=verbose
        )
        self.class_weight = class_weight

    def fit(self, X: Data, y: Data = None, sample_weight: Data = None) -> AutoClassifier:
        """Fits the rows X to y. If X is a path, y may name its column of classes, or be None for its own labels."""
        self._forget()
        X = self._check_rows(X, fitting=True, least=2)
        named, weights = self._names_labels(X, y), check_weights(X, sample_weight)
        flags = ["--task=classify"]
        if self.class_weight == "balanced":
            flags.append("--class-weight=balanced")
        elif self.class_weight is not None and (named or not isinstance(self.class_weight, dict)):
            raise ValueError("The 'class_weight' parameter must be 'balanced', None or, if y is an array, a dict.")
        if named:
            self._fit(X, y, weights, *flags)
            self.classes_, self._columns = np.unique(_as_labels(self.report_["classes"]), return_inverse=True)
            return self
        y = column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        check_length(X, y, "y")
        if isinstance(self.class_weight, dict):
            weights = compute_sample_weight(self.class_weight, y) * (1 if weights is None else weights)
        self.classes_, codes = np.unique(y, return_inverse=True)  # the command would take "NA" for a gap
        if len(np.unique(codes if weights is None else codes[weights > 0])) < 2:
            raise ValueError("y has only one class among the rows that have a weight, and a classifier needs two")
        self._fit(X, codes, weights, *flags)
        self._columns = np.array(self.report_["classes"], int)
        return self

    def _by_class(self, X: Data, key: str, absent: float) -> Floats:
        """A column for each of classes_, among which are those whose rows had no weight."""
        values = self._apply(X, f"--{key}")[key]
        table = np.full((len(values), len(self.classes_)), absent)
        table[:, self._columns] = values
        return table

    def predict(self, X: Data) -> Data:
        """Returns the class with the highest score."""
        best = self._by_class(X, "scores", -np.inf).argmax(axis=1)
        return self.classes_[best]

    def decision_function(self, X: Data) -> Floats:
        """Returns each class's score or, of two classes, that of the second."""
        scores = self._by_class(X, "scores", -np.inf)
        return scores[:, 1] if len(self.classes_) == 2 else scores

    def predict_proba(self, X: Data) -> Floats:
        """Returns each class's calibrated probability."""
        return self._by_class(X, "probabilities", 0.0)


def _as_labels(names: list[str]) -> Data:
    for kind in (int, float):
        with suppress(ValueError):
            labels = [kind(name) for name in names]
            if len(set(labels)) == len(names):
                return labels
    return names
