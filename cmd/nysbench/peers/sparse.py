"""scikit-learn's rbf_kernel on sparse rows, in both precisions. Reading is not timed, and K is not written."""
from sklearn.metrics.pairwise import rbf_kernel

X = load_svmlight_file(a.data)[0]


def run(_):
    for dtype in "float32", "float64":
        rows = X.astype(dtype)
        K = timed(dtype, lambda: rbf_kernel(rows, gamma=1 / (2 * a.alpha)))
        steps[dtype]["answer"] = float(np.sqrt(np.einsum("ij,ij->", K, K, dtype=float)))
        del K


serve(run)
