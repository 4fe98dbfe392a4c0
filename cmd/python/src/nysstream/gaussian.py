"""Gaussian-process regression."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.optimize import minimize
from sklearn import gaussian_process
from sklearn.base import MultiOutputMixin, RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import check_array, check_is_fitted, check_random_state

from . import files
from .base import Estimator, Memory, Seed, check_length, number, target_flags
from .command import Job
from .covariance import Covariance, listed
from .files import Data, Floats
from .kernels import Kernel, precision_flags
from .parameters import one_of, switch

_LEAST_RIDGE = 1e-15  # stands for no noise at all, and changes the diagonal by a few units of rounding
_TOLERANCE_SHARE = 1e-6  # the error allowed in an entry of a large matrix, as a share of the ridge
_MOST_DENSE_SAMPLES = 4096  # the rows that sample_y draws from their whole covariance


class GaussianProcessRegressor(MultiOutputMixin, RegressorMixin, Estimator):
    """`sklearn.gaussian_process.GaussianProcessRegressor`, for any number of rows.

    This is `nysstream likelihood` under SciPy's optimiser, and then `nysstream fit --exact --precise-variance`.
    Up to 5,000 rows everything is exact, if 32·m² bytes fit `memory`. Beyond that the means are, and these are not:

    - The likelihood is Vecchia's, from 128 neighbours. Its value is lower than the exact one: by about 0.01 a row with
      two features, and by up to 0.3 a row with eight features and a wide kernel.
    - A variance comes from the row's 255 nearest neighbours, which is never too small, or from a low-rank model if that
      is closer on average. Deviations are a few percent off with two features, and 10% to 40% too large with eight.
      Those figures are for 5,500 rows. Both errors can grow with the rows, and the second in wide gaps of the data.

    Parameters
    ----------
    kernel : kernel object or None
        ConstantKernel * RBF + WhiteKernel, in any order and with any part missing. Matern with nu of 0.5, 1.5, 2.5 or
        inf may replace RBF, and either may have a length scale for each feature. Any other kernel is refused.
        None is the default of the installed scikit-learn.
    alpha, optimizer, n_restarts_optimizer, normalize_y, copy_X_train, n_targets, random_state
        As in scikit-learn. Beyond 5,000 rows, the fit needs some noise to converge: a WhiteKernel or a larger alpha.
    memory, n_jobs, verbose
        As in `KernelRidge`.

    Attributes
    ----------
    kernel_, alpha_, X_train_, y_train_, log_marginal_likelihood_value_, n_features_in_, feature_names_in_
        As in scikit-learn. There is no L_.
    likelihood_ : "exact" or "neighbours"
        How the likelihood was computed.

    Notes
    -----
    `save` writes a predictor. Its variances lack the WhiteKernel's noise. After normalize_y, they are those of the
    first target.
    """

    _words = {
        "noise-variance": "alpha",
        "gamma": "kernel",
        "feature-scales": "length_scale",
        "length-scales": "length_scale",
    }
    # The kernel is the caller's prior, so advice on how to choose one is out of place.
    _ignored_warnings = ("learnt_nothing", "needs_bias", "kernel_too_narrow", "kernel_too_wide", "dominant_feature")

    def __init__(
        self,
        kernel: Any = None,
        *,
        alpha: float | ArrayLike = 1e-10,
        optimizer: str | Callable[..., tuple[Floats, float]] | None = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        normalize_y: bool = False,
        copy_X_train: bool = True,
        n_targets: int | None = None,
        random_state: Seed = None,
        memory: Memory = None,
        n_jobs: int | None = None,
        verbose: int = 0,
    ) -> None:
        self.kernel = kernel
        self.alpha = alpha
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.normalize_y = normalize_y
        self.copy_X_train = copy_X_train
        self.n_targets = n_targets
        self.random_state = random_state
        self.memory = memory
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: Data, y: Data = None) -> GaussianProcessRegressor:
        """Fits the rows X to y. If X is a path, y may name its column of targets, or be None for its own labels."""
        self._forget()
        kernel = self._prior_kernel()
        if not callable(self.optimizer):
            one_of("optimizer", self.optimizer, "fmin_l_bfgs_b", None)
        number("n_restarts_optimizer", self.n_restarts_optimizer, 0, whole=True)
        switch("normalize_y", self.normalize_y)
        switch("copy_X_train", self.copy_X_train)
        X = self._check_rows(X, fitting=True)
        if sparse.issparse(X) and len(Covariance(kernel).lengths) > 1:
            X = X.toarray()  # a file of sparse rows would lose any empty columns at its end
        self._keep_training(X, y)
        with self._job() as job:
            source = self._source(job, X, fitting=True)
            labelled = source + target_flags(job, self.y_train_, None)
            rows, features = Kernel("rbf", None).shape(job, X, labelled)
            if len(Covariance(kernel).lengths) not in (1, features) and not isinstance(X, Path):
                raise ValueError(
                    f"The kernel {kernel} needs one length scale, or one for each of the {features} features"
                )
            self._optimise(_Likelihood(job, labelled, self._alpha, kernel))
            self._solve(job, source + target_flags(job, self._targets, None), rows)
        del self._targets
        return self

    def _prior_kernel(self) -> Any:
        kernel = _default_kernel() if self.kernel is None else self.kernel
        Covariance(kernel)
        return clone(kernel)

    def _keep_training(self, X: Data, y: Data) -> None:
        """Checks the targets and their noise, and normalises them."""
        named = self._names_labels(X, y)
        if named and self.normalize_y:
            raise ValueError("normalize_y needs y in memory: pass an array of targets")
        self._targets = y = y if named else self._check_targets(X, y)
        self._scaler = None
        if self.normalize_y:
            self._scaler = StandardScaler().set_output(transform="default").fit(y.reshape(len(y), -1))
            y = self._scaler.transform(y.reshape(len(y), -1)).reshape(y.shape)
        self._alpha = alpha = np.ravel(
            np.array(self.alpha, float) if np.ndim(self.alpha) else number("alpha", self.alpha, 0)
        )
        if not (alpha.size and np.isfinite(alpha).all() and alpha.min() >= 0):
            raise ValueError(f"The 'alpha' parameter must be finite and not negative. Got {self.alpha!r} instead.")
        if len(alpha) > 1:
            check_length(X, alpha, "alpha")
        copies = self.copy_X_train
        self.X_train_ = X.copy() if copies and hasattr(X, "copy") and not isinstance(X, Path) else X
        self.y_train_ = y.copy() if copies and not named else y

    def _optimise(self, likelihood: _Likelihood) -> None:
        """Sets kernel_ and its likelihood."""
        kernel = likelihood.kernel
        if self.optimizer is not None and kernel.n_dims > 0:
            bounds, random = kernel.bounds, self._random()
            if self.n_restarts_optimizer and not np.isfinite(bounds).all():
                raise ValueError("n_restarts_optimizer needs finite bounds for all hyperparameters")
            optima = [self._climb(likelihood, kernel.theta)]
            optima += [self._climb(likelihood, random.uniform(*bounds.T)) for _ in range(self.n_restarts_optimizer)]
            kernel.theta = min(optima, key=lambda optimum: optimum[1])[0]
            if likelihood.kind == "neighbours" and len(likelihood.reference) > 1:  # near rows are now known better
                likelihood.reference = Covariance(kernel).lengths
                kernel.theta = self._climb(likelihood, kernel.theta)[0]
            kernel._check_bounds_params()
        self.log_marginal_likelihood_value_ = likelihood.of(kernel)[0]
        self.kernel_, self.likelihood_, self._reference = kernel, likelihood.kind, likelihood.reference

    def _climb(self, likelihood: _Likelihood, theta: Floats) -> tuple[Floats, float]:
        """Returns the best theta from that start, and its negative log likelihood."""

        def loss(theta: Floats, eval_gradient: bool = True) -> Any:
            value, gradient = likelihood.at(theta)
            return (-value, -gradient) if eval_gradient else -value

        if callable(self.optimizer):
            return self.optimizer(loss, theta, bounds=likelihood.kernel.bounds)
        result = minimize(loss, theta, method="L-BFGS-B", jac=True, bounds=likelihood.kernel.bounds)
        if result.status != 0:
            advice = "scale X, set normalize_y, or add noise by alpha or a WhiteKernel"
            warnings.warn(f"lbfgs failed to converge ({result.message}): {advice}", ConvergenceWarning, stacklevel=4)
        return result.x, result.fun

    def _solve(self, job: Job, source: list[str], rows: int) -> None:
        covariance = Covariance(self.kernel_)
        ridges = np.maximum((self._alpha + covariance.white) / covariance.signal, _LEAST_RIDGE)
        ridge, scales = float(ridges.min()), np.ones(1) if self._scaler is None else self._scaler.scale_
        flags = covariance.kernel_flags() + precision_flags(rows, [], _TOLERANCE_SHARE * ridge) + self._seed_flags()
        flags += [f"--ridge={ridge!r}", f"--signal-variance={covariance.signal * float(scales[0]) ** 2!r}"]
        flags += target_flags(job, None, ridge / ridges if len(ridges) > 1 else None)
        if self._scaler is not None:
            flags.append(f"--mean={listed(self._scaler.mean_)}")
        out = job.folder / "predictor"
        job.run("fit", *source, *flags, "--exact", "--task=regress", "--precise-variance", "-o", out)
        weights = np.load(out / "weights.npy") / (covariance.signal * scales)
        if self.n_targets is not None and number("n_targets", self.n_targets, 1, whole=True) != weights.shape[1]:
            raise ValueError(
                "The number of targets seen in `y` is different from the parameter `n_targets`. "
                f"Got {weights.shape[1]} != {self.n_targets}."
            )
        self.alpha_: Floats = weights if np.ndim(self.y_train_) == 2 else _without_single_target(weights)
        # The predictor's variances are in the first target's units.
        self._white = covariance.white * scales[0] ** 2
        self._units = np.broadcast_to((scales / scales[0]) ** 2, weights.shape[1]).copy()
        self._folders = [files.keep(out)]

    def log_marginal_likelihood(
        self, theta: ArrayLike | None = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """Returns the log likelihood of theta, or of the fitted kernel, and its gradient if that is asked for."""
        check_is_fitted(self, "_folders")
        if theta is None:
            if eval_gradient:
                raise ValueError("Gradient can only be evaluated for theta!=None")
            return self.log_marginal_likelihood_value_
        if not clone_kernel:
            self.kernel_.theta = theta
        with self._job() as job:
            source = self._source(job, self.X_train_, fitting=True) + target_flags(job, self.y_train_, None)
            likelihood = _Likelihood(job, source, self._alpha, self.kernel_)
            likelihood.reference = self._reference
            value, gradient = likelihood.at(np.asarray(theta, float))
        return (value, gradient) if eval_gradient else value

    def predict(self, X: Data, return_std: bool = False, return_cov: bool = False) -> Any:
        """Returns the means at the rows X, with their standard deviations or their covariance if one is asked for.

        Those include the WhiteKernel's noise, and not alpha. Before a fit they are the prior's.
        """
        if return_std and return_cov:
            raise RuntimeError("At most one of return_std or return_cov can be requested.")
        if not hasattr(self, "_folders"):
            return self._predict_prior(check_array(X), return_std, return_cov)
        X = self._check_rows(X, fitting=False)
        if return_cov:
            with self._job() as job:
                out = job.folder / "covariance.npy"
                report = self._predict(
                    job, self._folders[0], self._source(job, X, fitting=False), f"--covariance={out}"
                )
                covariance = np.load(out)
            covariance[np.diag_indices_from(covariance)] += self._white
            return _means(report["predictions"]), _without_single_target(covariance[..., None] * self._units)
        report = self._ask(self._folders[0], X, *(["--variance"] if return_std else []))
        if not return_std:
            return _means(report["predictions"])
        variances = np.outer(np.add(report["variances"], self._white), self._units)
        return _means(report["predictions"]), np.sqrt(_without_single_target(variances))

    def _predict_prior(self, X: Floats, return_std: bool, return_cov: bool) -> Any:
        kernel, targets = self._prior_kernel(), np.ones(self.n_targets or 1)
        means = _without_single_target(np.zeros((len(X), len(targets))))
        if not (return_std or return_cov):
            return means
        spread = kernel(X) if return_cov else np.sqrt(kernel.diag(X))
        return means, _without_single_target(spread[..., None] * targets)

    def sample_y(self, X: Data, n_samples: int = 1, random_state: Seed = 0) -> Floats:
        """Returns draws at the rows X, with the shape (rows, n_samples) or (rows, targets, n_samples).

        Up to 4,096 rows, or for several targets, they are made as scikit-learn makes them. More rows and a path are
        drawn by sequential simulation, which is approximate and needs no matrix of their covariance.
        """
        random, count = check_random_state(random_state), int(number("n_samples", n_samples, 1, whole=True))
        is_many = files.is_path(X) or np.shape(X)[0] > _MOST_DENSE_SAMPLES
        if is_many and hasattr(self, "_folders") and len(self._units) == 1:
            return self._simulate(self._check_rows(X, fitting=False), count, random)
        means, covariance = self.predict(X, return_cov=True)
        if means.ndim == 1:
            return random.multivariate_normal(means, covariance, count).T
        draws = [random.multivariate_normal(mean, covariance[..., j], count).T for j, mean in enumerate(means.T)]
        return np.stack(draws, axis=1)

    def _simulate(self, X: Data, count: int, random: np.random.RandomState) -> Floats:
        with self._job() as job:
            out = job.folder / "draws.npy"
            flags = [f"--draws={count}", f"--out={out}", f"--seed={random.randint(2**31 - 1)}"]
            self._predict(job, self._folders[0], self._source(job, X, fitting=False), *flags)
            return random.normal(np.load(out), np.sqrt(self._white))

    def _more_tags(self) -> dict[str, object]:
        return {"requires_fit": False}

    def __sklearn_tags__(self) -> object:
        tags: Any = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags


class _Likelihood:
    """The log marginal likelihood of some labelled rows, as a function of a kernel's hyperparameters."""

    def __init__(self, job: Job, source: list[str], alpha: Floats, kernel: Any) -> None:
        self._job, self._flags, self._shared_noise = job, list(source), 0.0
        if len(alpha) > 1:
            self._flags.append(f"--row-noise={files.write_array(job.folder, 'alpha', alpha)}")
        else:
            self._shared_noise = float(alpha[0])
        self.kernel, self.kind = kernel, "exact"
        # Neighbours are found at these length scales whatever the kernel's are, which keeps the function smooth.
        self.reference = Covariance(kernel).lengths

    def at(self, theta: Floats) -> tuple[float, Floats]:
        """As in scikit-learn, it is −∞ where the covariance is singular."""
        try:
            return self.of(self.kernel.clone_with_theta(theta))
        except np.linalg.LinAlgError:
            return -np.inf, np.zeros_like(theta)

    def of(self, kernel: Any) -> tuple[float, Floats]:
        covariance = Covariance(kernel)
        noise, lengths = covariance.white + self._shared_noise, covariance.lengths
        flags = [f"--kernel={covariance.name}", "--alpha=1"]
        if len(lengths) > 1:
            flags.append(f"--feature-scales={listed(1 / self.reference)}")
            lengths = lengths / self.reference
        flags += [f"--length-scales={listed(lengths)}", f"--signal-variance={covariance.signal!r}"]
        report = self._job.run("likelihood", *self._flags, *flags, f"--noise-variance={noise!r}")
        self.kind = report["likelihood"]
        return float(report["log_likelihood"]), covariance.gradient(report, noise)


@functools.cache
def _default_kernel() -> Any:
    """Older versions of scikit-learn fix its hyperparameters, and newer ones optimise them."""
    return gaussian_process.GaussianProcessRegressor(optimizer=None).fit([[0.0]], [0.0]).kernel_


def _without_single_target(values: Floats) -> Floats:
    return values[..., 0] if values.shape[-1] == 1 else values


def _means(predictions: Data) -> Floats:
    return _without_single_target(np.array(predictions, float).reshape(len(predictions), -1))
