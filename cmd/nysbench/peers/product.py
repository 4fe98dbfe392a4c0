"""K V with a float32 K held in memory, in both orientations. Leaves exact leading rows of K V for our side's check."""
X = read_dense(a.data, np.float64)
V = np.load(a.operand)
exact = kernel_rows(X, (X * X).sum(1), slice(0, a.rows)) @ V
exact.astype("<f8").tofile(a.out)
X, V = X.astype(np.float32), V.astype(np.float32)
Vt, norms = V.T.copy(), (X * X).sum(1)
K = np.empty((len(X), len(X)), np.float32)
for lo in range(0, len(X), 2000):
    kernel_rows(X, norms, slice(lo, lo + 2000), out=K[lo:lo + 2000])


def run(_):
    for name, f in {"K·V": lambda: K @ V, "Vᵀ·K": lambda: (Vt @ K).T, "Vᵀ·Kᵀ": lambda: (Vt @ K.T).T}.items():
        Y = timed(name, f)
        steps[name]["answer"] = relative(Y[:a.rows], exact)


serve(run)
