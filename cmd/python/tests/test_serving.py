"""The process that a fitted estimator keeps for its predictions."""

import copy
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from nysstream import AutoClassifier, AutoRegressor, KernelRidge, NysstreamWarning, stream

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="looks for processes in /proc"),
    pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning"),
]


def pids(estimator):
    streams = [kept for folder in estimator._folders for kept in folder.streams.values()]
    return [kept._process._started[0].pid for kept in streams if kept._process]


def state(pid):
    """The process's letter in /proc, such as Z for one that has ended and was not waited for, or None if it is gone."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0]
    except OSError:
        return None


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def served(rows, monkeypatch):
    """A fit whose process is running and that has no other way to predict, new rows, and their predictions."""
    X, y, new = rows
    fitted = KernelRidge(kernel="rbf").fit(X, y)
    monkeypatch.setattr(KernelRidge, "_predict", None)
    return fitted, new, fitted.predict(new)


@pytest.mark.both_versions
def test_few_rows_and_many_get_the_same_answers(rows, monkeypatch):
    X, y, _ = rows
    new = np.random.RandomState(1).rand(1500, 4)  # whose lines and answers each overflow a pipe
    new[::7, 2] = np.nan
    regressor, classifier = AutoRegressor(kernel="rbf").fit(X, y), AutoClassifier(kernel="rbf").fit(X, y > 0)
    calls = [
        lambda: regressor.predict(new, return_std=True),
        lambda: regressor.predict(sparse.csr_matrix(X)),
        lambda: classifier.predict_proba(new.astype(np.float32)),
        lambda: classifier.decision_function(X.round().astype(int)),
    ]
    with monkeypatch.context() as no_file:
        for kind in (AutoRegressor, AutoClassifier):
            no_file.setattr(kind, "_predict", None)
        few = [call() for call in calls]
    with pytest.warns(NysstreamWarning, match="^X: row 2: .* is 50"):
        regressor.predict([X[0], [50, 0, 0, 0]])
    assert (len(pids(regressor)), len(pids(classifier))) == (2, 1)
    monkeypatch.setattr(stream, "_MOST_ROWS", 0)
    for call, want in zip(calls, few):
        assert_allclose(call(), want, atol=1e-9)


def test_a_bad_row_and_a_warning_leave_the_process_running():
    fitted = KernelRidge().fit(pd.DataFrame({"town": ["a", "b"], "size": [1, 2]}), [1, 2])
    new = pd.DataFrame({"town": ["a", "c", "d"], "size": [1, 2, 3]})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        want, before = fitted.predict(new), pids(fitted)
        with pytest.raises(ValueError, match='^X: .*"tall".*"size"'):
            fitted.predict(new.assign(town="a", size=[1, "tall", 3]))
        assert_array_equal(fitted.predict(new), want)
    assert pids(fitted) == before
    assert [(warning.category, warning.filename) for warning in caught] == [(NysstreamWarning, __file__)] * 2
    assert str(caught[0].message) == str(caught[1].message)
    assert str(caught[0].message).startswith("X: ") and '"c" in row 2' in str(caught[0].message)


def test_threads_share_the_process(served):
    fitted, new, want = served
    before = pids(fitted)
    with ThreadPoolExecutor(8) as pool:
        got = list(pool.map(lambda i: fitted.predict(new[[i % 20]])[0], range(200)))
    assert_allclose(got, np.tile(want, 10))
    assert pids(fitted) == before


def test_copies_have_their_own(served):
    fitted, new, want = served
    for other in (copy.deepcopy(fitted), pickle.loads(pickle.dumps(fitted))):
        assert_array_equal(other.predict(new), want)
        assert len({*pids(other), *pids(fitted)}) == 2


def test_a_dead_process_is_replaced(served):
    fitted, new, want = served
    (old,) = pids(fitted)
    os.kill(old, signal.SIGKILL)
    assert_array_equal(fitted.predict(new), want)
    assert state(old) is None


@pytest.mark.parametrize("copies", [1, 90])
def test_an_interrupted_call_does_not_answer_the_next(served, copies):
    fitted, new, want = served
    (old,) = pids(fitted)
    os.kill(old, signal.SIGSTOP)  # so that the call waits
    wait_until(lambda: state(old) == "T")
    handler = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.5)
            fitted.predict(np.tile(-new, (copies, 1)))
    finally:
        signal.signal(signal.SIGALRM, handler)
    assert state(old) is None
    assert_array_equal(fitted.predict(new), want)


def test_fork_while_another_thread_predicts(served):
    fitted, new, want = served
    (parents,) = pids(fitted)
    pipes = {os.readlink(f"/proc/{parents}/fd/{fd}") for fd in (0, 1)}  # noqa: PTH115
    os.kill(parents, signal.SIGSTOP)
    wait_until(lambda: state(parents) == "T")
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(fitted.predict, new)
        wait_until(lambda: not fitted._folders[0].streams[()]._process.in_step)
        if (child := os.fork()) == 0:
            status = 1
            try:
                threading.Timer(30, os._exit, [2]).start()  # in case it waits for the other thread's lock
                held = {path.resolve().name for path in Path("/proc/self/fd").iterdir()}
                status = int(bool(held & pipes) or not np.array_equal(fitted.predict(new), want))
                fitted.set_params(n_jobs=1)
            finally:
                os._exit(status)
        status = os.waitpid(child, 0)[1]
        os.kill(parents, signal.SIGCONT)
        assert_array_equal(waiting.result(), want)
    assert (status, pids(fitted)) == (0, [parents])


def test_the_process_ends_with_its_fit_or_its_limits(served, rows):
    fitted, new, _ = served
    other = copy.deepcopy(fitted)
    for change in (lambda: fitted.set_params(memory="1GiB"), lambda: fitted.fit(*rows[:2])):
        (old,) = pids(fitted)
        change()
        assert state(old) is None
        fitted.predict(new)
    fitted.n_jobs = 1
    fitted.predict(new)
    assert "--threads=1" in Path(f"/proc/{pids(fitted)[0]}/cmdline").read_text()
    other.predict(new)
    (old,) = pids(other)
    del other
    assert state(old) is None


def test_many_fits_keep_few_processes(served, monkeypatch):
    fitted, new, want = served
    monkeypatch.setattr(stream, "_MOST_PROCESSES", 3)
    others = [copy.deepcopy(fitted) for _ in range(5)]
    for other in [*others, others[2], fitted]:
        assert_array_equal(other.predict(new), want)
    assert [len(pids(other)) for other in [*others, fitted]] == [0, 0, 1, 0, 1, 1]


@pytest.mark.parametrize("ending", ["pass", "os.kill(os.getpid(), 9)"])
def test_nothing_outlasts_python(ending):
    script = f"""if True:
        import nysstream, os
        fitted = nysstream.KernelRidge().fit([[1], [2]], [1, 2])
        fitted.predict([[3]])
        print(fitted._folders[0].streams[()]._process._started[0].pid, flush=True)
        {ending}
    """
    done = subprocess.run([sys.executable, "-X", "dev", "-c", script], capture_output=True, text=True)
    assert "ResourceWarning" not in done.stderr
    wait_until(lambda: state(int(done.stdout)) in (None, "Z"))
