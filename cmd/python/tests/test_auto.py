"""The parameters of the automatic estimators reach the command."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GridSearchCV, GroupKFold

from nysstream import AutoClassifier, AutoRegressor


def test_the_spatial_model_is_the_commands(run, tmp_path):
    random = np.random.RandomState(0)
    frame = pd.DataFrame(random.rand(150, 2), columns=["east", "north"])
    y = np.sin(5 * (frame["east"] + frame["north"])) + 3 * frame["north"] + 0.1 * random.randn(150)
    frame.assign(depth=y).to_csv(path := tmp_path / "wells.csv", index=False)
    flags = ["--auto", "--kernel=matern12", "--validate=blocks", "--trend=linear", "--metric=full", "--reml"]
    want = run("fit", path, "--label-column=depth", *flags, "-o", tmp_path / "fit")
    fitted = AutoRegressor(kernel="matern12", validation="blocks", trend="linear", metric="full", reml=True)
    report = fitted.fit(frame, y).report_
    assert (report["kernel"]["name"], report["validation"]["split"], len(report["axes"])) == ("matern12", "blocks", 2)
    assert_allclose(report["coefficients"]["north"]["value"], want["coefficients"]["north"]["value"], rtol=1e-6)
    assert_allclose(fitted.predict(frame), run("predict", tmp_path / "fit", path)["predictions"], atol=1e-6)


@pytest.mark.parametrize(
    "form, lonlat", [("frame", ["x, east", "y"]), ("frame", (-1, 0)), ("array", np.array([1, 0])), ("path", (1, "y"))]
)
def test_lonlat_goes_round_the_globe(tmp_path, form, lonlat):
    frame = pd.DataFrame(np.random.RandomState(0).rand(80, 2) * [60, 180], columns=["y", "x, east"])
    y = np.sin(np.radians(frame["x, east"])).to_numpy()
    np.save(tmp_path / "y.npy", y)
    frame.assign(target=y).to_csv(path := tmp_path / "places.csv", index=False)
    data = {"frame": (frame, y), "array": (frame.to_numpy(), y), "path": (path, "target")}[form]
    fitted = AutoRegressor(kernel="rbf", lonlat=lonlat).fit(*data)
    assert_allclose(fitted.predict(frame - [0, 360]), y, atol=0.05)


def test_groups_are_held_out_together(tmp_path):
    random = np.random.RandomState(0)
    patient = np.arange(120) % 12
    X, y = random.rand(12, 3)[patient] + 0.05 * random.rand(120, 3), random.randn(12)[patient]
    names, weights = [f"p{number}" for number in patient], np.where(patient == 3, 0, 1)
    report = AutoRegressor(kernel="rbf").fit(X, y, weights, groups=names).report_
    assert report["validation"]["groups"] == 11
    assert report["validation_error"] > 0.6 * y.std()  # nothing can be learnt of a new patient
    pd.DataFrame(X).add_prefix("x").assign(who=names, ill=y > 0).to_csv(path := tmp_path / "rows.csv", index=False)
    assert AutoClassifier(kernel="rbf").fit(path, "ill", groups="who").report_["validation"]["groups"] == 12
    for wrong in (names[1:], "who"):
        with pytest.raises(ValueError, match="groups"):
            AutoRegressor().fit(X, y, groups=wrong)


@pytest.mark.skipif("enable_metadata_routing" not in sklearn.get_config(), reason="this scikit-learn routes nothing")
def test_groups_are_routed(rows):
    X, y, _ = rows
    with sklearn.config_context(enable_metadata_routing=True):
        search = GridSearchCV(AutoRegressor(), {"kernel": ["rbf"]}, cv=GroupKFold(2), error_score="raise")
        assert search.fit(X, y, groups=np.arange(120) % 10).best_estimator_.report_["validation"]["groups"] == 10


def test_whole_weights_are_copies_in_a_frame_too(table):
    frame, y = table
    counts = np.arange(len(y)) % 3
    repeated = np.repeat(np.arange(len(y)), counts)[::-1]
    weighted = AutoRegressor(kernel="rbf").fit(frame, y, counts)
    copied = AutoRegressor(kernel="rbf").fit(frame.iloc[repeated], y[repeated])
    assert_array_equal(weighted.predict(frame), copied.predict(frame))


def test_rows_that_are_equal_by_chance_stay_apart():
    random = np.random.RandomState(0)
    X = random.randint(0, 2, (300, 2))
    y = (X[:, 0] == X[:, 1]) ^ (random.rand(300) < 0.1)
    fitted = AutoClassifier(kernel="rbf").fit(X, y)
    assert fitted.report_["m"] == 300
    assert fitted.score(X, y) > 0.85
