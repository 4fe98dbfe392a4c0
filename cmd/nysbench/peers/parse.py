"""scikit-learn's LIBSVM loader."""


def run(_):
    X = timed("load_svmlight_file", lambda: load_svmlight_file(a.data))[0]
    steps["load_svmlight_file"]["answer"] = float(X.data.sum())


serve(run)
