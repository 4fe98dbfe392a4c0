"""One row at a time from AutoRegressor and from LightGBM, both fitted to Friedman's first problem.

The request is "array", "pandas" or "versions". The two sides take turns, in short runs of calls. A side's time is the
median of its calls, and its answer is how far those calls are from its prediction of many rows at once.
"""

import statistics
import time
from typing import TYPE_CHECKING

import lightgbm
import numpy as np
import pandas as pd
import sklearn
from sklearn.datasets import make_friedman1

from nysstream import AutoRegressor

if TYPE_CHECKING:
    from common import a, relative, serve, steps

NEW_ROWS, CALLS, CALLS_IN_A_RUN = 5000, 1000, 100

X, y = make_friedman1(a.rows + NEW_ROWS, a.columns, noise=1, random_state=0)
frame = pd.DataFrame(X).add_prefix("x")


def run(form: str) -> None:
    if form == "versions":
        steps[form] = f"LightGBM {lightgbm.__version__}, scikit-learn {sklearn.__version__} and pandas {pd.__version__}"
        return
    rows = X if form == "array" else frame
    train, new = rows[: a.rows], rows[a.rows :]
    theirs = lightgbm.LGBMRegressor(n_jobs=1, verbose=-1)  # more threads only slow a single row down
    sides = {"ours": AutoRegressor(kernel="rbf", time_limit=10), "theirs": theirs}
    seconds: dict[str, list[float]] = {side: [] for side in sides}
    got = {side: np.empty(CALLS) for side in sides}
    for model in sides.values():
        model.fit(train, y[: a.rows]).predict(new[:1])
    for first in range(0, CALLS, CALLS_IN_A_RUN):
        for side, model in sides.items():
            for i in range(first, first + CALLS_IN_A_RUN):
                row, start = new[i : i + 1], time.perf_counter()
                got[side][i] = model.predict(row)[0]
                seconds[side].append(time.perf_counter() - start)
    for side, model in sides.items():
        difference = relative(got[side], model.predict(new)[:CALLS])
        steps[side] = {"seconds": statistics.median(seconds[side]), "answer": difference}


serve(run)
