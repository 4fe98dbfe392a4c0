"""Data frames of each library, whose columns may change their types and their order between fit and predict."""

import datetime
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import kernel_ridge

from nysstream import AutoRegressor, KernelRidge, Nystroem, stream

pytestmark = pytest.mark.both_versions


@pytest.fixture(params=["process", "file"])
def route(request, monkeypatch):
    """Sends all new rows one way."""
    if request.param == "file":
        monkeypatch.setattr(stream, "_MOST_ROWS", 0)
    else:
        monkeypatch.setattr(KernelRidge, "_predict", None)


def columns(n=60):
    """Each kind of column as a list, and a target that needs them all."""
    random = np.random.RandomState(0)
    data = {
        "size": [None, *random.rand(n - 1).tolist()],
        "town": random.choice(["02134", "2134", "NA", 'a,"b"\r\nc', "Zürich"], n).tolist(),
        "flag": [True, None, *(random.rand(n - 2) < 0.5).tolist()],
        "count": [1, 2, None, *random.randint(0, 3, n - 3).tolist()],
        "day": [datetime.date(2024, 1, 1 + day) for day in random.randint(0, 2, n).tolist()],
        "wait": [datetime.timedelta(seconds=seconds) for seconds in random.rand(n).tolist()],
    }
    return data, random.rand(n)


def test_dummies_with_a_gap_in_the_new_rows(rows, route):
    X, y, _ = rows
    frame = pd.get_dummies(pd.DataFrame({"a": X[:, 0], "b": np.arange(len(X)) % 3}).astype({"b": str}), dtype=bool)
    numbers = frame.to_numpy(float)
    filled = numbers[:5].copy()
    filled[1, 0], filled[2, 1] = np.median(X[:, 0]), 0
    want = kernel_ridge.KernelRidge(kernel="rbf").fit(numbers, y).predict(filled)
    fitted = KernelRidge(kernel="rbf").fit(frame, y)
    for dtype, gap in [("boolean", pd.NA), (object, None), (float, np.nan), ("Int8", pd.NA), ("category", np.nan)]:
        new = frame[:5].astype({"b_0": dtype})
        new.loc[1, "a"], new.loc[2, "b_0"] = np.nan, gap
        assert_allclose(fitted.predict(new), want, atol=1e-6, err_msg=str(dtype))


def test_categories_survive_a_change_of_type(route):
    codes = np.arange(24) % 3 + 123456789012340
    frame = pd.DataFrame({"code": pd.Categorical(codes), "flag": np.arange(24) % 2 == 0, "count": np.arange(24) % 4})
    fitted = KernelRidge(kernel="rbf").fit(frame, np.arange(24.0))
    want = fitted.predict(frame)
    assert len(set(want.round(6))) == 12
    for dtype in (float, object, "Int64", "Float64", "category"):
        assert_allclose(fitted.predict(frame.astype("int64").astype(dtype)), want, err_msg=str(dtype))
    assert_allclose(fitted.predict(frame.astype(float).to_numpy()), want)


def test_each_library_gives_the_same_fit(route):
    pl, pa = pytest.importorskip("polars"), pytest.importorskip("pyarrow")
    data, y = columns()
    frames = [pd.DataFrame(data), pl.DataFrame(data), pl.LazyFrame(data), pa.table(data)]
    frames += [frames[0].convert_dtypes(dtype_backend="pyarrow"), frames[1].cast({"town": pl.Categorical})]
    reference = KernelRidge(kernel="rbf").fit(frames[0], y)
    want = reference.predict(frames[0])
    assert reference._folders[0].schema["features"] == 1 + 5 + 3 + 1 + 1 + 1
    for frame in frames:
        assert_allclose(reference.predict(frame), want)
        assert_allclose(KernelRidge(kernel="rbf").fit(frame, y).predict(frames[0]), want)
    assert Nystroem(n_components=5).fit_transform(frames[1]).shape == (len(y), 5)
    for nested in (pl.DataFrame({"tags": [[1], [2]]}), pa.table({"tags": [[1], [2]]})):
        with pytest.raises(ValueError, match="'tags' holds"):
            KernelRidge().fit(nested, [1, 2])


@pytest.mark.parametrize("library", ["pandas", "polars"])
@pytest.mark.parametrize("names", [["size", "count"], ["size", "town", "flag", "day"]], ids=["numbers", "mixed"])
def test_columns_are_matched_by_name_after_a_fit_on_a_path(tmp_path, route, library, names):
    kind = pytest.importorskip(library).DataFrame
    data, y = columns()
    data["town"] = [town[-1] + "x" for town in data["town"]]
    pd.DataFrame(data)[names].assign(price=y).to_csv(path := tmp_path / "rows.csv", index=False)
    fitted = KernelRidge(kernel="rbf").fit(path, "price")
    want = y - fitted.dual_coef_  # for alpha=1
    assert_allclose(fitted.predict(kind({name: data[name] for name in reversed(data)})), want, atol=1e-6)
    assert_allclose(fitted.predict([*zip(*(data[name] for name in names))]), want, atol=1e-6)
    with pytest.raises(ValueError, match="lacks .*'size'"):
        fitted.predict(kind({name.replace("size", "area"): data[name] for name in names}))


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_other_columns_are_refused_after_a_fit_on_a_frame(library):
    kind = pytest.importorskip(library).DataFrame
    for a in ([1.0, 2.0, 4.0], ["x", "y", "x"]):
        fitted = KernelRidge().fit(kind({"a": a, "b": [0, 1, 5]}), [1, 2, 3])
        for new in ({"b": [0, 1, 5], "a": a}, {"a": a, "b": [0, 1, 5], "c": a}, {"a": a}):
            with pytest.raises(ValueError, match="feature"):
                fitted.predict(kind(new))


def test_numbers_keep_their_names(rows, run, tmp_path):
    X, y, new = rows
    names = ["label", 'say "a,b"', "2", "1"]
    fitted = AutoRegressor(kernel="rbf", trend="linear").fit(pd.DataFrame(X, columns=names), y)
    assert {*fitted.report_["coefficients"]} == {"intercept", *names}
    assert fitted.report_["important_features"][0]["column"] == "label"
    fitted.save(tmp_path / "fit")
    pd.DataFrame(new, columns=names).iloc[:, ::-1].to_csv(tmp_path / "new.csv", index=False)
    assert_allclose(run("predict", tmp_path / "fit", tmp_path / "new.csv")["predictions"], fitted.predict(new))


def test_a_column_that_the_fit_drops_stays_out(rows, route):
    X, y, _ = rows
    frame = pd.DataFrame({"id": range(len(X)), "3": X[:, 0], "2": X[:, 1], "1": ["u", "v"] * 60})
    fitted = AutoRegressor(kernel="rbf").fit(frame, y)
    assert fitted._folders[0].schema["feature_names"] == ["3", "2", "1"]
    assert fitted.score(frame, y) > 0.99
    assert fitted.score(frame.to_numpy(), y) > 0.99


def test_polars_needs_neither_pandas_nor_arrow():
    pytest.importorskip("polars")
    script = """if True:
        import sys
        sys.modules["pandas"] = sys.modules["pyarrow"] = None
        import nysstream, polars
        frame = polars.DataFrame({"town": ["a", "b", None], "flag": [True, None, False], "size": [None, 1, 2]})
        got = nysstream.KernelRidge(1e-6, kernel="rbf").fit(frame, [1, 2, 3]).predict(frame)
        assert got.round(3).tolist() == [1, 2, 3], got
    """
    subprocess.run([sys.executable, "-c", script], check=True)
