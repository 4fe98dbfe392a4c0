"""Checks of the parameters that several of scikit-learn's estimators have."""

from __future__ import annotations

import numpy as np

from .base import number

_FINEST_RESIDUAL = 1e-8  # stands for a tolerance of 0. Rounding would often forbid much less.


def one_of(name: str, value: object, *choices: str | None) -> None:
    if not (isinstance(value, (str, type(None))) and value in choices):
        names = ", ".join(map(repr, choices))
        raise ValueError(f"The {name!r} parameter must be one of {names}. Got {value!r} instead.")


def switch(name: str, value: object) -> None:
    if not isinstance(value, (bool, np.bool_)):
        raise ValueError(f"The {name!r} parameter must be True or False. Got {value!r} instead.")


def eigen_flags(name: str, tol: object, max_iter: int | None = None) -> list[str]:
    """The flags for a search for eigenpairs. name is that of the tolerance."""
    flags = [f"--residual={number(name, tol, 0) or _FINEST_RESIDUAL!r}"]
    return flags if max_iter is None else [*flags, f"--max-passes={number('max_iter', max_iter, 1, whole=True)}"]
