"""KernelRidge, fitted to Friedman's first problem and applied to 1,000 new rows.

The request names the module that it comes from. scikit-learn leaves its predictions in a.out, and later runs are held
against them.
"""

import resource
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.preprocessing import scale

if TYPE_CHECKING:
    from common import LINUX, a, relative, serve, steps, timed

X, y = map(scale, make_friedman1(a.rows + 1000, noise=1, random_state=0))


def run(module: str) -> None:
    ridge = import_module(module).KernelRidge(kernel="rbf")
    got = timed(module, lambda: ridge.fit(X[: a.rows], y[: a.rows]).predict(X[a.rows :]))
    if LINUX and module == "nysstream":
        steps[module]["peak_memory_bytes"] += 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    if module != "nysstream":
        np.save(a.out, got)
    steps[module]["answer"] = relative(got, np.load(a.out))


serve(run)
