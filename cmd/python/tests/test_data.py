"""Every form of data gives the same fit."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import kernel_ridge
from sklearn.datasets import dump_svmlight_file

from nysstream import AutoClassifier, AutoRegressor, KernelRidge, Nystroem


def saved(folder, X):
    np.save(path := folder / f"{len(X)}.npy", X)
    return path


def libsvm(folder, X):
    dump_svmlight_file(X, np.zeros(len(X)), path := str(folder / f"{len(X)}.txt"), zero_based=False)
    return path


FORMS = {
    "array": lambda _, X: X,
    "list": lambda _, X: X.tolist(),
    "memory map": lambda folder, X: np.load(saved(folder, X), mmap_mode="r"),
    "sparse": lambda _, X: sparse.coo_matrix(X),
    "frame": lambda _, X: pd.DataFrame(X, columns=["y", "label", "a", "b"]),
    "npy": saved,
    "libsvm": libsvm,
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_mix(rows, tmp_path, form):
    X, y, new = rows
    want = kernel_ridge.KernelRidge(kernel="rbf").fit(X, y).predict(new)
    fitted = KernelRidge(kernel="rbf").fit(FORMS[form](tmp_path, X), y)
    for other in {form, "array", "sparse", "npy"}:
        assert_allclose(fitted.predict(FORMS[other](tmp_path, new)), want, atol=1e-6)


def test_sparse_rows_and_columns_that_are_empty(rows):
    X, y, new = rows
    X[:, -1], X[:3] = 0, 0
    want = kernel_ridge.KernelRidge(kernel="rbf").fit(X, y).predict(new)
    fitted = KernelRidge(kernel="rbf").fit(sparse.csr_matrix(X), y)
    assert_allclose(fitted.predict(new), want, atol=1e-6)
    assert_allclose(fitted.predict(sparse.csr_matrix((2, 4))), fitted.predict(np.zeros((2, 4))))


def test_frame_is_one_hot_with_medians(table):
    frame, y = table
    numbers = frame[["label", "count"]].astype(float)
    coded = np.c_[numbers.fillna(numbers.median()), pd.get_dummies(frame.iloc[:, [1, 2, 4]].astype(str).fillna("gap"))]
    want = kernel_ridge.KernelRidge(kernel="rbf", gamma=1 / 5).fit(coded, y).predict(coded)
    fitted = KernelRidge(kernel="rbf").fit(frame, y)
    assert_allclose(fitted.predict(frame), want, atol=1e-6)
    assert_allclose(fitted.predict(frame[4:5]), want[4:5], atol=1e-6)
    assert_allclose(fitted.predict(frame.to_numpy()), want, atol=1e-6)
    features = Nystroem(n_components=len(frame)).fit_transform(frame)
    assert_allclose(features @ features.T, kernel_ridge.pairwise_kernels(coded, metric="rbf", gamma=1 / 5), atol=1e-6)


def test_gaps_in_new_rows_alone(rows):
    X, y, new = rows
    fitted, gappy = KernelRidge(kernel="rbf").fit(pd.DataFrame(X), y), new.copy()
    gappy[0, 1], new[0, 1] = np.nan, np.median(X[:, 1])
    assert_allclose(fitted.predict(pd.DataFrame(gappy)), fitted.predict(new))


def test_dates_and_durations():
    days = np.random.RandomState(0).randint(0, 1000, 80)
    for column in (pd.to_datetime(days, unit="D", utc=True), pd.to_timedelta(days, unit="D")):
        frame = pd.DataFrame({"when": column})
        assert AutoRegressor().fit(frame[:60], days[:60]).score(frame[60:], days[60:]) > 0.99


def test_file_with_named_columns(table, tmp_path):
    frame, y = table
    frame = frame.rename(columns={"label": "size"})
    frame.assign(kind=np.where(y > 0.5, 10, 9)).to_csv(path := tmp_path / "-rows; $(x).csv", index=False)
    fitted = AutoClassifier().fit(path, "kind")
    assert_array_equal(fitted.classes_, [9, 10])
    assert fitted.score(path, np.where(y > 0.5, 10, 9)) > 0.95
    assert_allclose(fitted.predict_proba(frame.iloc[:, ::-1]), fitted.predict_proba(path))
    assert Nystroem(n_components=7).fit_transform(path, "kind").shape == (len(y), 7)


def test_deviations_cover_new_observations():
    random = np.random.RandomState(0)
    X = random.rand(900, 2)
    y = 50 * np.sin(4 * X[:, 0]) + 5 * random.randn(900)
    X[::50, 1] = np.nan
    mean, deviation = AutoRegressor().fit(X[:300], y[:300]).predict(X[300:], return_std=True)
    assert 4.5 < np.median(deviation) < 6
    assert 0.9 < np.mean(abs(mean - y[300:]) < 2 * deviation) < 0.99
    with pytest.raises(ValueError, match="return_std"):
        AutoRegressor().fit(X[:30], np.c_[y, y / 100][:30]).predict(X, return_std=True)


def test_classes_keep_their_names_and_order(rows):
    X, _, _ = rows
    names = np.array(["NA", "", "?", "1", "1.0", "b", "a", "z", "y", "x", "w", "v"])
    codes = np.arange(len(X)) % len(names)
    X = X + 5 * np.eye(12)[codes] @ np.random.RandomState(0).randn(12, 4)
    fitted = AutoClassifier().fit(X, names[codes])
    assert_array_equal(fitted.classes_, np.sort(names))
    assert_array_equal(fitted.classes_[fitted.predict_proba(X).argmax(axis=1)], names[codes])
    weighted = AutoClassifier(class_weight={"b": 0}).fit(X, names[codes])
    assert not weighted.predict_proba(X)[:, list(fitted.classes_).index("b")].any()
    assert_array_equal(weighted.predict(X)[codes != 5], names[codes][codes != 5])


def test_strings_of_a_frame_are_kept_apart():
    frame = pd.DataFrame({"code": ["02134", "2134", "NA", None, "?"] * 4})
    y = np.tile(np.arange(5.0), 4)
    assert_allclose(KernelRidge(kernel="rbf", alpha=1e-6).fit(frame, y).predict(frame), y, atol=1e-3)


@pytest.mark.parametrize("unit", ["s", "ns"])
def test_durations_are_seconds(unit):
    seconds = np.arange(8.0)
    fitted = KernelRidge(kernel="rbf").fit(pd.DataFrame({"d": seconds.astype("m8[s]").astype(f"m8[{unit}]")}), seconds)
    want = kernel_ridge.KernelRidge(kernel="rbf").fit(seconds[:, None], seconds).predict(seconds[:, None])
    assert_allclose(fitted.predict(pd.DataFrame({"d": seconds})), want, atol=1e-6)
