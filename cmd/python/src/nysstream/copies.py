"""scikit-learn's rule that a row with the weight 3 is the same as three copies of it.

An automatic fit holds rows out by their places, so the two would differ by chance. Both get one form here.
"""

from __future__ import annotations

from collections.abc import Iterator
from hashlib import blake2b

import numpy as np
from scipy import sparse

from . import files
from .files import Data, Floats
from .frames import Table, take


def merge_copies(X: Data, y: Data, weights: Floats | None, least: int) -> tuple[Data, Data, Floats | None]:
    """Returns each different row once, weighted by its count, in an order that depends only on the rows' content.

    The rows stay as they are if the weights are no counts, or if fewer than the least rows would be left.
    """
    if weights is not None and (weights % 1).any():
        return X, y, weights
    digests = np.fromiter((blake2b(row, digest_size=16).digest() for row in _as_bytes(X)), "S16", X.shape[0])
    _, first, places = np.unique(digests, return_index=True, return_inverse=True)
    counts = np.bincount(places, weights).astype(float)
    if (counts == 1).all():
        return X, y, None
    # Equal rows with different targets are observations that met by chance, as in a table of few categories. To hold
    # out all those of one target together would make the validation prefer a model that learns nothing.
    if len(first) < least or (y[first][places] != y).any():
        return X, y, weights
    return take(X, first), y[first], counts


def _as_bytes(X: Data) -> Iterator[bytes]:
    if isinstance(X, Table):
        return (repr(row).encode() for row in X.rows())
    if sparse.issparse(X):
        return (repr(row).encode() for row in files.sparse_rows(X))
    return (row.tobytes() for row in X)
