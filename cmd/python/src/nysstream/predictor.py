"""Predictions of a regression or a classifier, whether it was fitted here or loaded from a folder."""

from __future__ import annotations

import os
from contextlib import suppress

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin

from . import files
from .base import Estimator, Memory
from .files import Data, Floats, Kept


class Regression(MultiOutputMixin, RegressorMixin, Estimator):
    """Predicts with the one predictor in _folders."""

    _one_column = False  # whether y was a matrix of one column

    def predict(self, X: Data, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Predicts the targets and, if asked, the standard deviation of a new observation about each."""
        X = self._check_rows(X, fitting=False)
        report = self._ask(self._folders[0], X, *(["--variance"] if return_std else []))
        mean = np.array(report["predictions"], float)
        if self._one_column:
            mean = mean[:, None]
        if not return_std:
            return mean
        if mean.size > len(mean):
            raise ValueError("return_std needs a single target, since several share one variance: fit each on its own")
        return mean, np.sqrt(np.array(report["variances"], float) + report["noise"]).reshape(mean.shape)


class Classification(ClassifierMixin, Estimator):
    """Classifies with the one predictor in _folders."""

    classes_: Data
    _columns: NDArray[np.intp]  # for each of the predictor's classes, its place in classes_

    def _by_class(self, X: Data, key: str, absent: float) -> Floats:
        """A column for each of classes_, among which are those whose rows had no weight."""
        X = self._check_rows(X, fitting=False)
        values = self._ask(self._folders[0], X, f"--{key}")[key]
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


class _Loaded(Estimator):
    _takes_nan = True  # the predictor itself knows whether it fills gaps
    _by_name = True

    def __init__(self, *, memory: Memory = None, n_jobs: int | None = None, verbose: int = 0) -> None:
        self.memory = memory
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Data, y: Data = None) -> None:
        """Always fails. scikit-learn's tools, such as permutation_importance, ask only that it exists."""
        raise TypeError("a loaded predictor cannot be fitted again: fit an AutoRegressor or an AutoClassifier")


class LoadedRegressor(Regression, _Loaded):
    """A saved regression. See `load_predictor`."""


class LoadedClassifier(Classification, _Loaded):
    """A saved classifier. See `load_predictor`."""


def load_predictor(
    folder: str | os.PathLike[str], *, memory: Memory = None, n_jobs: int | None = None, verbose: int = 0
) -> LoadedRegressor | LoadedClassifier:
    """Opens a folder that `nysstream fit` or an estimator's `save` wrote, after checking every byte.

    A regression has `predict(X, return_std=False)`. A classifier has `classes_`, `predict`, `predict_proba` and
    `decision_function`. Both have `score`, `save` and `report_`, which is what `info --json` prints. They can be
    pickled, and no longer need the folder. A frame's columns are matched by name, if the training rows had names.
    """
    path = files.existing(folder, "folder")
    if not (path / "predictor.json").is_file():
        cure = "open it with load_model" if (path / "model.json").is_file() else "name one that fit or save wrote"
        raise ValueError(f"folder {os.fspath(folder)!r} is no predictor: {cure}")
    with _Loaded(memory=memory, n_jobs=n_jobs, verbose=verbose)._job() as job:
        report = job.run("info", path)
    kind = LoadedClassifier if report["task"] == "classify" else LoadedRegressor
    loaded: LoadedRegressor | LoadedClassifier = kind(memory=memory, n_jobs=n_jobs, verbose=verbose)
    loaded.report_, loaded._folders = report, [files.keep(path)]
    if isinstance(loaded, LoadedClassifier):
        loaded.classes_, loaded._columns = np.unique(saved_labels(loaded._folders[0]), return_inverse=True)
    return loaded


def saved_labels(predictor: Kept) -> Data:
    """The classes, as strings if the training rows declared them so, and otherwise as what they spell."""
    names = predictor.manifest["classes"]
    if any(coding.get("declared") for coding in predictor.schema.get("label_codings", ())):
        return names
    if sorted(name.lower() for name in names) == ["false", "true"]:
        return [name.lower() == "true" for name in names]
    return as_labels(names)


def as_labels(names: list[str]) -> Data:
    """The names as numbers, if all of them read as different ones."""
    for kind in (int, float):
        with suppress(ValueError):
            labels = [kind(name) for name in names]
            if len(set(labels)) == len(names):
                return labels
    return names
