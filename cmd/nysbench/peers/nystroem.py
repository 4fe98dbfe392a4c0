"""scikit-learn's loader and Nystroem, on dense float32 rows, which is the faster way. Leaves its landmarks for our side.

The request is "run", or "check" for our result. Both are held against the same exact columns of K.
If there is a file to write, both sides save their features in it. Otherwise ours is a model.
"""
from sklearn.kernel_approximation import Nystroem

landmarks = np.random.RandomState(1).permutation(a.rows)[:a.columns]  # as Nystroem draws them
np.savetxt(a.landmarks, np.sort(landmarks), fmt="%d")
S = np.random.default_rng(2).choice(a.rows, 100, replace=False)
X = read_dense(a.data, np.float64)
exact = kernel_rows(X, (X * X).sum(1), S)
del X


def features(model):
    F = model.fit_transform(read_dense(a.data, np.float32))
    if a.out:
        with open(a.out, "wb") as f:
            np.save(f, F)
            f.flush()
            os.fsync(f.fileno())
    return F


def ours():
    if a.out:
        return np.load(a.out), 1
    return np.load(os.path.join(a.dir, "vectors.npy")), np.load(os.path.join(a.dir, "values.npy"))


def run(request):
    if request == "check":
        (F, values), steps["check"] = ours(), {}
    else:
        model = Nystroem(gamma=1 / (2 * a.alpha), n_components=a.columns, random_state=1)
        F, values = timed(request, lambda: features(model)), 1
        if set(model.component_indices_) != set(landmarks):
            sys.exit("this scikit-learn draws other landmarks than those that nysstream was given")
    steps[request]["answer"] = relative((F[S] * values) @ F.T, exact)
    if a.out:
        steps[request]["disk_bytes"] = os.path.getsize(a.out)
        os.remove(a.out)


serve(run)
