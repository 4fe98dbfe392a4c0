"""What every peer shares. nysbench runs this file followed by the peer's own.

A peer takes its settings as JSON in its one argument. It answers each line of standard input with a line of JSON,
{step: {"seconds", "peak_memory_bytes", ...}}, so start-up and imports are never timed and runs alternate with ours.
"""
import json
import os
import sys
import time
from types import SimpleNamespace

import numpy as np
import scipy.linalg as la
from sklearn.datasets import load_svmlight_file

a = SimpleNamespace(**json.loads(sys.argv[1]))
a.alpha = float(a.alpha)  # a large integer would turn float32 arrays into float64
steps = {}
LINUX = sys.platform == "linux"


def timed(name, f):
    if LINUX and os.access("/proc/self/clear_refs", os.W_OK):
        with open("/proc/self/clear_refs", "w") as refs:
            refs.write("5")  # restarts the peak, so that untimed checks do not count
    start = time.perf_counter()
    result = f()
    steps[name] = {"seconds": time.perf_counter() - start}
    if LINUX:
        with open("/proc/self/status") as status:
            steps[name]["peak_memory_bytes"] = 1024 * int(status.read().split("VmHWM:")[1].split()[0])
    return result


def serve(run):
    print("{}", flush=True)
    for line in sys.stdin:
        steps.clear()
        run(line.strip())
        time.sleep(a.pause)  # OpenBLAS's threads spin for a while, which would slow whoever is timed next
        print(json.dumps(steps, allow_nan=False), flush=True)


def read_dense(path, dtype):
    return load_svmlight_file(path, dtype=dtype)[0].toarray()


def kernel_rows(X, norms, rows):
    B = (X[rows] / a.alpha) @ X.T
    B -= norms[rows, None] / (2 * a.alpha)
    B -= norms[None, :] / (2 * a.alpha)
    return np.exp(B, out=B)


def relative(got, want):
    return float(np.linalg.norm(got - want) / np.linalg.norm(want))


def product_error(A, B, C):
    """The error of C = A B in some rows, against float64 sums that do not come from OpenBLAS."""
    rows = np.linspace(0, len(A) - 1, 16).astype(int)
    return relative(C[rows], np.einsum("ik,kj->ij", A[rows].astype(float), B.astype(float)))


