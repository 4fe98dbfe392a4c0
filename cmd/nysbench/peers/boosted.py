"""XGBoost on a table, and the judge of both sides' predictions.

An empty request times XGBoost on tables that are already read. "check" scores nysstream's JSON in the file a.out.
"""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xgboost
from numpy.typing import NDArray
from sklearn.datasets import load_svmlight_file

if TYPE_CHECKING:
    from common import a, serve, steps, timed

Numbers = NDArray[np.float64]


def read(path: str) -> tuple[pd.DataFrame, pd.Series]:
    if not a.label:
        x, y = load_svmlight_file(path)
        return pd.DataFrame(x.toarray()), pd.Series(y).map("{:g}".format)
    table = pd.read_csv(path, header=None if a.label == "last" else 0, skipinitialspace=True, comment="|")
    y = table.pop(table.columns[-1] if a.label == "last" else a.label)
    return table, y.astype(str).str.rstrip(".") if a.classify else y


(train, labels), (test, truth) = read(a.data), read(a.test)
encoded = pd.get_dummies(pd.concat([train, test])).astype(float)
encoded = encoded.fillna(encoded[: len(train)].median())
X, T = encoded[: len(train)].to_numpy(), encoded[len(train) :].to_numpy()


def boost(y: Numbers) -> Numbers:
    """Tries two depths, each stopped early on a tenth of the rows, and refits the better, unless a.rounds."""
    kind = xgboost.XGBClassifier if a.classify else xgboost.XGBRegressor
    if a.rounds:
        model = kind(n_estimators=a.rounds, max_depth=12, learning_rate=0.3, tree_method="hist")
        return np.asarray(model.fit(X, y).predict(T))
    shared = {"learning_rate": 0.05, "tree_method": "hist", "subsample": 0.8, "colsample_bytree": 0.8}
    held = np.random.default_rng(0).random(len(X)) < 0.1
    trials = [kind(n_estimators=3000, max_depth=depth, early_stopping_rounds=50, **shared) for depth in (6, 10)]
    for trial in trials:
        trial.fit(X[~held], y[~held], eval_set=[(X[held], y[held])], verbose=False)
    best = min(trials, key=lambda trial: trial.best_score)
    model = kind(n_estimators=best.best_iteration + 1, max_depth=best.max_depth, **shared)
    return np.asarray(model.fit(X, y).predict(T))


def error(got: Numbers) -> float:
    return float((got != truth).mean() if a.classify else np.sqrt(((got - truth) ** 2).mean()))


def calibration_error(sure: Numbers, right: Numbers) -> float:
    """The expected calibration error of the likeliest class, in 15 bins of equal width."""
    bins = np.minimum((15 * sure).astype(int), 14)
    return float(np.abs(np.bincount(bins, sure - right)).sum() / len(sure))


def check() -> None:
    ours = json.loads(Path(a.out).read_text())
    got = np.array(ours["predictions"])
    if a.classify:
        chances = np.array(ours["probabilities"])
        trust = calibration_error(chances.max(1), np.array(ours["classes"])[chances.argmax(1)] == truth.to_numpy())
    else:
        trust = float((np.abs(got - truth) <= 1.96 * np.sqrt(np.array(ours["variances"]) + ours["noise"])).mean())
    steps.update(error={"answer": error(got)}, trust={"answer": trust})


def run(request: str) -> None:
    if request == "check":
        check()
        return
    classes, y = np.unique(labels, return_inverse=True) if a.classify else (np.empty(0), labels.to_numpy())
    got = timed("xgboost", lambda: boost(y))
    steps["xgboost"]["answer"] = error(classes[got] if a.classify else got)


serve(run)
