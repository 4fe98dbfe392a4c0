"""LAPACK's two fast symmetric eigensolvers. The QR and bisection drivers take several times as long."""
A = np.load(a.data)


def run(_):
    for driver in "evd", "evr":
        name, copy = "dsy" + driver, np.array(A, order="F")
        values, V = timed(name, lambda: la.eigh(copy, driver=driver, overwrite_a=True, check_finite=False))
        steps[name]["answer"] = relative((V * values) @ V.T, A)


serve(run)
