"""sgemm or dgemm of one block by as many columns as the request says, in both orientations."""
rng = np.random.default_rng(1)
A = rng.random((a.rows, a.columns), a.dtype)


def run(request):
    B = rng.random((a.columns, int(request)), a.dtype)
    C, Ct = np.full((a.rows, B.shape[1]), 1, a.dtype), np.full((B.shape[1], a.rows), 1, a.dtype)
    timed("A·B", lambda: np.matmul(A, B, out=C))
    timed("Bᵀ·Aᵀ", lambda: np.matmul(B.T, A.T, out=Ct))
    steps["A·B"]["answer"], steps["Bᵀ·Aᵀ"]["answer"] = product_error(A, B, C), product_error(A, B, Ct.T)


serve(run)
