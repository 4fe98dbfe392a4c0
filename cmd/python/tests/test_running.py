"""Errors, warnings, Ctrl-C, pickles and saved models."""

import json
import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics.pairwise import rbf_kernel

from nysstream import AutoClassifier, AutoRegressor, KernelRidge, NysstreamWarning, Nystroem, files, load_model


def command(*args):
    return subprocess.run([sys.executable, "-m", "nysstream", *args], capture_output=True, check=True).stdout


@pytest.mark.parametrize(
    "kind, name, value",
    [
        (KernelRidge, "alpha", -1),
        (KernelRidge, "alpha", [1, 2]),
        (KernelRidge, "kernel", "--help"),
        (KernelRidge, "gamma", "scale"),
        (KernelRidge, "tol", 2),
        (KernelRidge, "max_iter", 0.5),
        (KernelRidge, "memory", "plenty"),
        (KernelRidge, "memory", "2MiB"),
        (KernelRidge, "n_jobs", 0),
        (KernelRidge, "random_state", -1),
        (Nystroem, "n_components", 0),
        (Nystroem, "kernel_params", 3),
        (AutoRegressor, "time_limit", 0),
        (AutoRegressor, "kernel", "gaussian"),
        (AutoRegressor, "kernel", "precomputed"),
        (AutoRegressor, "validation", "folds"),
        (AutoRegressor, "trend", "cubic"),
        (AutoRegressor, "metric", "euclidean"),
        (AutoRegressor, "reml", "yes"),
        (AutoRegressor, "lonlat", "lon,lat"),
        (AutoRegressor, "lonlat", ("lon", "lat")),
        (AutoRegressor, "lonlat", (0, 4)),
        (AutoClassifier, "trend", 1),
        (AutoClassifier, "class_weight", "even"),
    ],
)
def test_errors_name_the_parameter(rows, kind, name, value):
    X, y, _ = rows
    estimator = kind(**{name: value})
    with pytest.raises(ValueError, match=rf"(?<!-)\b{name}\b"):
        estimator.fit(X, y > 0)
    with pytest.raises(NotFittedError):
        (estimator.transform if kind is Nystroem else estimator.predict)(X)


def test_errors_name_the_data(rows, table, tmp_path):
    with pytest.raises(FileNotFoundError, match="X names no file"):
        KernelRidge().fit(tmp_path / "absent")
    frame, y = table
    frame.iloc[7, 0] = np.inf
    with pytest.raises(ValueError, match="^X: "):
        KernelRidge().fit(frame, y)


def test_only_options_are_renamed(tmp_path):
    (path := tmp_path / "--ridge {0}.csv").write_text("a,b\n1,2\n3,4\n")
    with pytest.raises(ValueError, match=r"--ridge \{0\}\.csv: .*\by\b") as caught:
        KernelRidge().fit(path, "absent")
    assert "--label-column" not in str(caught.value)


def test_advice_suits_python(rows):
    X, _, _ = rows
    with pytest.raises(ValueError, match="semidefinite.*: use another kernel$"):
        Nystroem("sigmoid", gamma=5, coef0=-1, n_components=50).fit(X)


def test_warnings_and_progress(rows, capsys):
    X, y, _ = rows
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        KernelRidge(1e-6, kernel="laplacian", max_iter=1).fit(
            np.tile(X, (9, 1)) + np.arange(1080)[:, None] / 999, [*y] * 9
        )
    assert caught[0].filename == __file__
    with pytest.warns(NysstreamWarning, match="StandardScaler"):
        KernelRidge(kernel="rbf").fit(X * [1e4, 1, 1, 1], y)
    assert capsys.readouterr() == ("", "")
    KernelRidge(verbose=1).fit(X, y)
    assert "iteration 1" in capsys.readouterr().err


@pytest.mark.parametrize("largest", [0, 1 << 20])
def test_pickle_needs_no_file(rows, tmp_path, monkeypatch, largest):
    X, y, new = rows
    monkeypatch.setattr(files, "_LARGEST_IN_MEMORY", largest)
    np.save(path := tmp_path / "X.npy", X)
    fitted = KernelRidge(kernel="rbf").fit(path, y)
    path.unlink()
    pickled, want = pickle.dumps(fitted), fitted.predict(new)
    del fitted
    assert_array_equal(pickle.loads(pickled).predict(new), want)


@pytest.mark.skipif(sys.platform != "linux", reason="looks for the command in /proc")
def test_interrupt_leaves_nothing(scratch):
    script = """if True:
        import numpy, nysstream, signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        X = numpy.random.rand(50_000, 20)
        nysstream.KernelRidge(1e-6, kernel="laplacian", verbose=1, n_jobs=1).fit(X, X[:, 0])
    """
    with subprocess.Popen([sys.executable, "-c", script], stderr=subprocess.PIPE, text=True) as python:
        children = Path(f"/proc/{python.pid}/task/{python.pid}/children")
        while python.poll() is None and not (list(scratch.glob("*/report.json")) and children.read_text()):
            time.sleep(0.05)
        time.sleep(0.2)  # until it is at work
        child = int(children.read_text())
        python.send_signal(signal.SIGINT)  # to Python alone, as a notebook may
        assert "KeyboardInterrupt" in python.communicate(timeout=10)[1]
    with pytest.raises(ProcessLookupError):
        os.kill(child, 0)


@pytest.mark.parametrize("method", [["ss"], ["standard"], ["meka", "--parts=3"]], ids=str)
def test_model_has_the_error_that_the_command_measured(rows, tmp_path, method):
    X, y, _ = rows
    np.save(data := tmp_path / "X.npy", X)
    folder = tmp_path / "model"
    report = command("approximate", data, "--gamma=3", "--columns=12", "--method", *method, "--json", "-o", folder)
    model = pickle.loads(pickle.dumps(load_model(folder)))
    K, exact = model @ np.eye(len(X)), rbf_kernel(X, gamma=3)
    error = np.linalg.norm(K - exact) / np.linalg.norm(exact)
    assert_allclose(error, json.loads(report)["results"][0]["frobenius_error"], rtol=1e-4)
    assert_allclose(model.T @ y, K @ y, atol=1e-10)
    assert_allclose(model.solve(y, ridge=0.1), np.linalg.solve(K + 0.1 * np.eye(len(K)), y), atol=1e-9)
    if model.delta == 0:
        with pytest.raises(np.linalg.LinAlgError, match="ridge"):
            model.solve(y)
    (folder / "values.npy").write_bytes((folder / "values.npy").read_bytes()[:-1] + b"\x01")
    with pytest.raises(ValueError, match="values.npy"):
        load_model(folder)
