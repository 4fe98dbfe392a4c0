"""scikit-learn's loader and Nystroem, on dense rows, which is the faster way. Leaves its landmarks for our side.

The request is a precision to run in, or "check" for our model. Both are held against the same exact columns of K.
"""
from sklearn.kernel_approximation import Nystroem

landmarks = np.random.RandomState(1).permutation(a.rows)[:a.columns]  # as Nystroem draws them
np.savetxt(a.landmarks, np.sort(landmarks), fmt="%d")
S = np.random.default_rng(2).choice(a.rows, 100, replace=False)
X = read_dense(a.data, np.float64)
exact = kernel_rows(X, (X * X).sum(1), S)
del X


def run(request):
    if request == "check":
        V, values = np.load(os.path.join(a.dir, "vectors.npy")), np.load(os.path.join(a.dir, "values.npy"))
        steps["check"] = {"answer": relative((V[S] * values) @ V.T, exact)}
        return
    model = Nystroem(gamma=1 / (2 * a.alpha), n_components=a.columns, random_state=1)
    F = timed(request, lambda: model.fit_transform(read_dense(a.data, np.dtype(request))))
    if set(model.component_indices_) != set(landmarks):
        sys.exit("this scikit-learn draws other landmarks than those that nysstream was given")
    steps[request]["answer"] = relative(F[S] @ F.T, exact)


serve(run)
