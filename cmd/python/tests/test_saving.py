"""Folders that Python and the command share, and the pickles of earlier releases."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

from nysstream import AutoClassifier, KernelRidge, Nystroem, load_predictor, saving

GOLDEN = Path(__file__).parents[3] / "testdata" / "golden"


@pytest.mark.parametrize(
    "labels", [["NA", "007", "7"], ["1", "0"], [False, True], ["yes", "no"], [10, -3, 7], [1.0, 0.0]], ids=str
)
def test_a_classifier_saves_the_users_labels(rows, run, tmp_path, labels):
    codes = np.arange(40) % len(labels)
    frame, y = pd.DataFrame(rows[0][:40] + 3 * codes[:, None], columns=[*"abcd"]), np.array(labels)[codes]
    fitted = AutoClassifier(kernel="rbf").fit(frame, y)
    fitted.save(folder := tmp_path / "new" / "fit")
    frame.assign(kind=y).to_csv(path := tmp_path / "rows.csv", index=False)
    report = run("predict", folder, path, "--label-column=kind")
    assert (report["predictions"], report["accuracy"]) == ([str(label) for label in y], 1)
    loaded = load_predictor(folder)
    shutil.rmtree(folder)
    assert repr(loaded.predict(frame.iloc[:, ::-1]).tolist()) == repr(y.tolist())
    assert_array_equal(pickle.loads(pickle.dumps(loaded)).predict_proba(frame), fitted.predict_proba(frame))


def test_the_command_reads_what_is_saved(rows, run, tmp_path):
    X, y, new = rows
    np.save(path := tmp_path / "new.npy", new)
    ridge, features = KernelRidge(kernel="rbf").fit(X, y), Nystroem(n_components=9).fit(X)
    ridge.save(tmp_path / "ridge")
    assert_allclose(run("predict", tmp_path / "ridge", path)["predictions"], ridge.predict(new))
    features.save(tmp_path / "model")
    run("embed", tmp_path / "model", "--no-center", "--data", path, "-o", tmp_path / "features.npy")
    got, want = np.load(tmp_path / "features.npy"), features.transform(new)
    assert_allclose(got @ got.T, want @ want.T, atol=1e-9)
    with pytest.raises(ValueError, match="load_model"):
        load_predictor(tmp_path / "model")
    with pytest.raises(FileExistsError, match="not a predictor"):
        ridge.save(tmp_path / "model")


def test_save_replaces_only_its_own_kind(rows, tmp_path, monkeypatch):
    X, y, new = rows
    first, second, folder = KernelRidge().fit(X, y), KernelRidge().fit(X, -y), tmp_path / "fit"
    folder.mkdir()
    first.save(folder)
    second.save(folder)
    with monkeypatch.context() as full_disk, pytest.raises(OSError, match="full"):
        full_disk.setattr(saving.os, "fsync", lambda _: (_ for _ in ()).throw(OSError("full")))
        first.save(folder)
    assert list(tmp_path.iterdir()) == [folder]
    (folder / "notes.txt").write_text("mine")
    for target in (folder, folder / "notes.txt", tmp_path):
        with pytest.raises(FileExistsError, match="left alone"):
            first.save(target)
    assert_array_equal(load_predictor(folder).predict(new), second.predict(new))
    (folder / "weights.npy").write_bytes(b"damaged")
    with pytest.raises(ValueError, match="weights.npy"):
        load_predictor(folder)


def test_save_refuses_what_the_command_cannot_use(rows, tmp_path):
    X, y, _ = rows
    with pytest.raises(NotFittedError):
        KernelRidge().save(tmp_path)
    with pytest.raises(ValueError, match="lacks this kernel"):
        KernelRidge(kernel="chi2").fit(X, y).save(tmp_path)
    with pytest.raises(ValueError, match="alpha has several"):
        KernelRidge([1, 2]).fit(X, np.c_[y, y]).save(tmp_path)


@pytest.mark.parametrize("folder", sorted(GOLDEN.glob("predictor-*")), ids=lambda folder: folder.name)
def test_golden_predictors_answer_as_in_the_command(run, tmp_path, folder):
    frame = pd.DataFrame({"c": [9.0, 1.5], "b": [0.5, 2], "a": [1, 3], "town": ["Cork", "Ayr"]})
    frame = frame.assign(dose=[2.0, 1.0], soil=["sand", "clay"])
    loaded = load_predictor(folder)
    if "feature_names" not in loaded._folders[0].schema:
        frame = frame[["a", "b", "c"]]
    frame.to_csv(path := tmp_path / "new.csv", index=False)
    if not hasattr(loaded, "classes_"):
        want = run("predict", folder, path, "--variance")
        mean, deviation = loaded.predict(frame, return_std=True)
        assert_allclose([mean, deviation**2 - want["noise"]], [want["predictions"], want["variances"]], atol=1e-9)
        return
    assert loaded.predict(frame).astype(str).tolist() == run("predict", folder, path)["predictions"]
    if "calibration" in loaded._folders[0].manifest:
        assert_allclose(loaded.predict_proba(frame), run("predict", folder, path, "--probabilities")["probabilities"])
    else:
        with pytest.raises(ValueError, match="no probabilities"):
            loaded.predict_proba(frame)


@pytest.mark.both_versions
@pytest.mark.filterwarnings("ignore:numpy.core:DeprecationWarning")
@pytest.mark.parametrize("name", ["ridge", "nystroem", "regressor", "classifier"])
def test_golden_pickles(tmp_path, name):
    golden = pickle.loads((GOLDEN / "pickles-v1" / f"{name}.pickle").read_bytes())
    old = golden["estimator"]
    new = pd.DataFrame(golden["rows"]) if isinstance(golden["rows"], dict) else golden["rows"]
    assert_allclose(getattr(old, golden["method"])(new), golden["want"], atol=1e-9)
    assert clone(old).get_params().keys() == type(old)().get_params().keys()
    assert repr(old) == repr(clone(old))
    if name == "classifier":
        old.save(tmp_path)
        assert_array_equal(load_predictor(tmp_path).predict(new.astype({"c": float})), old.predict(new))
