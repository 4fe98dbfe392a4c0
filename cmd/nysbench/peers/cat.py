"""CatBoost with its defaults on a table whose label is a.label, and the judge of both sides' predictions.

An empty request times CatBoost on tables that are already read. "check" scores nysstream's JSON in the file a.out.
"""

import json
from pathlib import Path
from typing import TYPE_CHECKING

import catboost
import numpy as np
import pandas as pd
from numpy.typing import NDArray

if TYPE_CHECKING:
    from common import a, serve, steps, timed

Numbers = NDArray[np.float64]
LEAST_PROBABILITY = 1e-6

train, test = pd.read_csv(a.data), pd.read_csv(a.test)
labels, truth = train.pop(a.label), test.pop(a.label)
words = [name for name in train if not pd.api.types.is_numeric_dtype(train[name])]
for table in train, test:
    table[words] = table[words].fillna("").astype(str)


def rmse(predictions: Numbers) -> float:
    return float(np.sqrt(((predictions - truth) ** 2).mean()))


def log_loss(probabilities: Numbers, classes: list[str]) -> float:
    is_own = truth.astype(str).to_numpy()[:, None] == np.array(classes)
    return float(-np.log((probabilities * is_own).sum(1).clip(LEAST_PROBABILITY)).mean())


def our_loss() -> float:
    ours = json.loads(Path(a.out).read_text())
    if a.classify:
        return log_loss(np.array(ours["probabilities"]), ours["classes"])
    return rmse(np.array(ours["predictions"]))


def their_loss() -> float:
    kind = catboost.CatBoostClassifier if a.classify else catboost.CatBoostRegressor
    model = kind(cat_features=words, verbose=False, allow_writing_files=False).fit(train, labels)
    if a.classify:
        return log_loss(model.predict_proba(test), [str(name) for name in model.classes_])
    return rmse(model.predict(test))


def run(request: str) -> None:
    if request == "check":
        steps["loss"] = {"answer": our_loss()}
        return
    loss = timed("catboost", their_loss)
    steps["catboost"]["answer"] = loss


serve(run)
