"""Says which BLAS really runs, how fast, and whether its products are right."""
import scipy
import sklearn
from threadpoolctl import threadpool_info


def run(_):
    rng = np.random.default_rng(1)
    blas = [p for p in threadpool_info() if p["user_api"] == "blas"]
    steps["blas"] = {
        "library": "+".join(sorted({p["internal_api"] for p in blas})),
        "kernels": "+".join(sorted({str(p.get("architecture")) for p in blas})),
        "threads": min((p["num_threads"] for p in blas), default=0),
        "versions": f"OpenBLAS {blas[0]['version'] if blas else None}, NumPy {np.__version__}, "
                    f"SciPy {scipy.__version__}, scikit-learn {sklearn.__version__}",
    }
    for dtype in "float32", "float64":
        A, B = rng.random((a.rows, 2000), dtype), rng.random((2000, 400), dtype)
        best = float("inf")
        for _ in range(5):
            C = timed(dtype, lambda: A @ B)
            best = min(best, steps[dtype]["seconds"])
        steps[dtype].update(seconds=best, answer=max(product_error(A, B, C), product_error(A.T, C, A.T @ C)))


serve(run)
