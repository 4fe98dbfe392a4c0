"""Reads scikit-learn's kernel objects of the form constant × RBF or Matérn + white noise."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels

from .command import Report
from .files import Floats

_MATERN = {0.5: "matern12", 1.5: "matern32", 2.5: "matern52", math.inf: "rbf"}
_FORM = (
    "GaussianProcessRegressor takes ConstantKernel * (RBF or Matern) + WhiteKernel, of which any part may be missing"
)

# The command always has a kernel of distances. With this length scale it is a constant, and with this variance it is 0.
_ENDLESS = 1e30
_NO_SIGNAL = 1e-30

Term = list[int]  # the places of a product's factors among the leaves


class Covariance:
    """The covariance signal·K + white·I, where K is the command's kernel `name` at the length scales `lengths`."""

    def __init__(self, kernel: Any) -> None:
        self._leaves: list[Any] = []  # in the order of kernel.theta
        terms = self._expand(kernel)
        for term in terms:
            if len(self._shapes(term)) > 1:
                raise ValueError(f"{_FORM}. Got the product {self._text(term)} instead.")
        self._noises = [term for term in terms if kernels.WhiteKernel in map(type, self._shapes(term))]
        self._signals = [term for term in terms if term not in self._noises]
        if len(self._signals) > 1:
            raise ValueError(f"{_FORM}. Got the sum {' + '.join(map(self._text, self._signals))} instead.")
        self.white = sum(map(self._variance, self._noises), 0.0)
        self.signal = sum(map(self._variance, self._signals)) or _NO_SIGNAL
        shapes = [shape for term in self._signals for shape in self._shapes(term)]
        self.name = _MATERN[getattr(shapes[0], "nu", math.inf)] if shapes else "rbf"
        self.lengths: Floats = np.ravel(shapes[0].length_scale if shapes else _ENDLESS).astype(float)
        values = np.r_[self.lengths, [_value(leaf) for leaf in self._leaves]]
        if not (np.isfinite(values).all() and values.min() >= 0 and self.lengths.min() > 0):
            raise ValueError(f"The 'kernel' parameter needs positive, finite hyperparameters. Got {kernel} instead.")

    def _expand(self, kernel: Any) -> list[Term]:
        """Multiplies out the sums. A subclass may compute anything, so only scikit-learn's own classes count."""
        kind = type(kernel)
        if kind in (kernels.Sum, kernels.Product):
            left, right = self._expand(kernel.k1), self._expand(kernel.k2)
            return left + right if kind is kernels.Sum else [a + b for a in left for b in right]
        if kind is kernels.Matern and kernel.nu not in _MATERN:
            raise ValueError(f"{_FORM}, with nu=0.5, 1.5, 2.5 or inf. Got Matern with nu={kernel.nu} instead.")
        if kind not in (kernels.ConstantKernel, kernels.RBF, kernels.Matern, kernels.WhiteKernel):
            raise ValueError(f"{_FORM}. Got {kind.__name__} in the 'kernel' parameter instead.")
        self._leaves.append(kernel)
        return [[len(self._leaves) - 1]]

    def _shapes(self, term: Term) -> list[Any]:
        return [self._leaves[i] for i in term if type(self._leaves[i]) is not kernels.ConstantKernel]

    def _variance(self, term: Term) -> float:
        return math.prod(_value(self._leaves[i]) for i in term)

    def _text(self, term: Term) -> str:
        return " * ".join(type(self._leaves[i]).__name__ for i in term)

    def kernel_flags(self) -> list[str]:
        if len(self.lengths) == 1:
            return [f"--kernel={self.name}", f"--alpha={float(self.lengths[0]) ** 2!r}"]
        return [f"--kernel={self.name}", "--alpha=1", f"--feature-scales={listed(1 / self.lengths)}"]

    def gradient(self, report: Report, noise: float) -> Floats:
        """Puts the derivatives of `nysstream likelihood`, which was given that noise, in the order of kernel.theta."""
        by_variance = [(term, report["by_log_signal_variance"]) for term in self._signals]
        for term in self._noises:
            by_variance.append((term, report["by_log_noise_variance"] * self._variance(term) / (noise or 1)))
        gradient: list[float] = []
        for i, leaf in enumerate(self._leaves):
            if leaf.hyperparameters[0].fixed:
                continue
            if hasattr(leaf, "length_scale"):
                gradient += report["by_log_length_scales"]
            else:
                gradient.append(sum(slope for term, slope in by_variance if i in term))
        return np.array(gradient, float)


def _value(leaf: Any) -> float:
    """What a kernel is between a row and itself."""
    return float(getattr(leaf, "constant_value", getattr(leaf, "noise_level", 1)))


def listed(values: Floats) -> str:
    """Numbers as a flag takes them."""
    return ",".join(map(repr, np.ravel(values).tolist()))
