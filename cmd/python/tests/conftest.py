import json
import subprocess
import tempfile

import numpy as np
import pandas as pd
import pytest

from nysstream.command import binary


@pytest.fixture(autouse=True)
def scratch(tmp_path_factory, monkeypatch):
    """The temporary folder, in which no test may leave anything."""
    folder = tmp_path_factory.mktemp("scratch")
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    yield folder
    assert not [path for path in folder.iterdir() if not path.name.startswith("sklearn")]


@pytest.fixture
def run():
    """Runs the command, and returns its JSON."""
    return lambda *args: json.loads(subprocess.check_output([binary(), *map(str, args), "--json", "--quiet"]))


@pytest.fixture
def rows():
    """Training rows, their targets, and new rows."""
    X = np.random.RandomState(0).rand(140, 4)
    X[X < 0.2] = 0
    return X[:120], np.sin(3 * X[:120, 0]) - X[:120, 1], X[120:]


@pytest.fixture
def table():
    """A data frame with every kind of column, and a target that needs the categories."""
    random, n = np.random.RandomState(0), 150
    frame = pd.DataFrame(
        {
            "label": random.rand(n),  # a feature, whatever its name
            'town, "state"': random.choice(["#1", "Zürich", 'a,"b"\nc'], n),
            "grade": pd.Categorical(random.choice([1, 2, 3], n)),
            "count": pd.array(random.randint(0, 2, n), "Int64"),
            "flag": random.rand(n) < 0.5,
        }
    )
    y = frame["label"] + 2.0 * (frame["grade"] == 2) - 2.0 * (frame.iloc[:, 1] == "Zürich")
    frame.iloc[3, 0], frame.iloc[4, 1], frame.iloc[5, 3] = np.nan, None, pd.NA
    return frame, y.to_numpy()
