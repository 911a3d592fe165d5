"""Tall matrices reduced to a few rows with the same inner products, without copying them whole."""

from collections.abc import Callable

import numpy as np

from autobias.numerics.blocks import cache_rows


def column_sizes(matrix: np.ndarray) -> np.ndarray:
    """The largest absolute value in each column."""
    return np.maximum(matrix.max(axis=0, initial=0.0), -matrix.min(axis=0, initial=0.0))


def condensed(part: Callable[[slice], np.ndarray], rows: int, columns: int) -> np.ndarray:
    """The last block of a matrix's rows, below the QR triangle of all that come before it."""
    size = max(cache_rows(max(columns, 1)), 8 * columns)
    found = part(slice(size))
    for start in range(size, rows, size):
        found = np.vstack([np.linalg.qr(found, mode="r"), part(slice(start, start + size))])
    return found
