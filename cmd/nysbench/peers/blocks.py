"""The out-of-core recipe as a NumPy user writes it: K on disk as raw column blocks, one mapped at a time.

The request lists the methods to time. With "errors" among them, they are also checked, outside the timing.
"""
dtype, b = np.dtype(np.float32), 2000
J = np.loadtxt(a.landmarks, dtype=int)
c = len(J)
rng = np.random.default_rng(1)


def build():
    norms = (X * X).sum(1)
    for lo, hi, path in spans:
        B = kernel_rows(X, norms, slice(lo, hi))
        with open(path, "wb") as f:
            B.tofile(f)
            os.fsync(f.fileno())


def blocks():
    """Yields each column block transposed, which by symmetry is a row block."""
    for lo, hi, path in spans:
        yield lo, hi, np.memmap(path, dtype, "r", shape=(hi - lo, m))


def times(V):
    V = V.astype(dtype, copy=False)
    return np.vstack([B @ V for _, _, B in blocks()])


def gather():
    return np.vstack([B[J[(J >= lo) & (J < hi)] - lo] for lo, hi, B in blocks()]).T.astype(float)


def orth(A):
    return la.qr(A, mode="economic", check_finite=False)[0]


def modified(shift=0.0):
    C = gather()
    C[J, np.arange(c)] -= shift
    Q = orth(C)
    return Q, Q.T @ times(Q) - shift * np.eye(c), shift


def spectral_shift():
    k = c // 3
    A = times(orth(times(rng.standard_normal((m, 4 * k))))).astype(float)
    top = np.sqrt(la.eigvalsh(A.T @ A)[-k:]).sum()
    return modified((m - top) / (m - k))


def check(models):
    """Both methods return an orthonormal Q and U = Q'KQ - dI, so only the norm of K takes another pass."""
    norm2 = sum(np.einsum("ij,ij->", B, B, dtype=float) for _, _, B in blocks())
    steps["build"]["answer"] = float(np.sqrt(norm2))
    for name, (_, U, d) in models.items():
        e2 = norm2 - 2 * d * m + m * d * d - np.sum(U * U)
        steps[name]["answer"] = float(np.sqrt(max(e2, 0) / norm2))


def run(request):
    global X, m, spans
    X = timed("read", lambda: read_dense(a.data, dtype))
    m = len(X)
    spans = [(j, min(j + b, m), os.path.join(a.dir, f"{j}.raw")) for j in range(0, m, b)]
    timed("build", build)
    steps["build"]["disk_bytes"] = sum(os.path.getsize(path) for _, _, path in spans)
    methods = {"modified": modified, "ss": spectral_shift}
    models = {name: timed(name, f) for name, f in methods.items() if name in request.split()}
    if "errors" in request.split():
        check(models)
    for _, _, path in spans:
        os.remove(path)


serve(run)
