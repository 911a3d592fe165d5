"""Least squares and aliasing in tall matrices, which are never copied whole."""

from collections.abc import Callable
from functools import cache

import numpy as np

from autobias.likelihood.columns import was_single
from autobias.numerics.blocks import cache_rows

MOST_COLUMNS = 2000
# A column is aliased if earlier ones explain all but this share of its length, scaled down by how
# far from zero any column lies for its range; or all but this share of the columns that cancel in
# it, which is some roundings of double precision.
_ALIASED = 1e-7
_ROUNDING = 1e-13
# If they leave less than this share, what is left may be the rounding of single-precision data.
_NEARLY_ALIASED = 1e-2
# A block has this many rows for each column or more, so the triangle above it adds little work.
_ROWS_PER_COLUMN = 8


def _column_sizes(matrix: np.ndarray) -> np.ndarray:
    """The largest absolute value in each column."""
    return np.maximum(matrix.max(axis=0, initial=0.0), -matrix.min(axis=0, initial=0.0))


def _condensed(part: Callable[[slice], np.ndarray], rows: int, columns: int) -> np.ndarray:
    """A few rows with the same inner products as the matrix whose rows `part` gives.

    They are its last block, below the QR triangle of all the rows before that.
    """
    size = max(cache_rows(max(columns, 1)), _ROWS_PER_COLUMN * columns)
    found = part(slice(size))
    for start in range(size, rows, size):
        found = np.vstack([np.linalg.qr(found, mode="r"), part(slice(start, start + size))])
    return found


def least_squares(
    matrix: np.ndarray, target: np.ndarray | float, weights: np.ndarray
) -> np.ndarray:
    """Weighted least squares, whatever the scales of the columns."""
    root = np.sqrt(weights)
    size = _column_sizes(matrix)
    target = np.broadcast_to(target, root.shape)
    both = _condensed(
        lambda rows: np.column_stack([matrix[rows] / size, target[rows]]) * root[rows, None],
        *matrix.shape,
    )
    return np.linalg.lstsq(both[:, :-1], both[:, -1])[0] / size


def jittered(values: np.ndarray) -> np.ndarray:
    """Numbers moved by about their rounding error, in columns that were stored in single precision.

    Some must need the last of its 24 bits. Whole numbers are exact. No value leaves its column's
    range.
    """
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    is_rounded = ((single == values) & single.view(np.uint32) & 1).any(0)
    is_rounded &= (values != np.round(values)).any(0)
    if not np.any(is_rounded) or not np.any(is_rounded := is_rounded & was_single(values)):
        return values
    signs = np.random.default_rng(0).choice([-1.0, 1.0], values.shape)
    moved = values * (1 + is_rounded * signs * float(np.finfo(np.float32).eps))
    return np.clip(moved, values.min(0), values.max(0))


def independent_columns(
    *matrices: np.ndarray,
    rounding: Callable[[], np.ndarray | None] = lambda: None,
    raw: np.ndarray | None = None,
) -> np.ndarray:
    """Which columns, of these side by side, are not combinations of those before them.

    Gram–Schmidt runs on their QR triangle, twice over for each column to keep it orthogonal. What
    is left of a column must also exceed what `rounding()`, a typical error in each entry of the
    last matrix, would leave of an exact combination. That is asked for only where it may matter.
    `raw` is the last matrix as it was stored, if its groups' means have been taken out.
    """
    size = np.concatenate(list(map(_column_sizes, matrices)))
    size = np.where(size > 0, size, 1.0)
    rows = len(matrices[0])
    few = _condensed(lambda run: np.hstack([m[run] for m in matrices]) / size, rows, len(size))
    triangle = np.asarray(np.linalg.qr(few, mode="r"))
    basis = np.zeros((len(triangle), 0))
    kept = np.zeros(len(size), bool)
    errors = cache(rounding)

    lengths = np.linalg.norm(triangle, axis=0)
    # Products with such a column, as in an interaction with a date, are as nearly aliased as it is.
    stored = *matrices[:-1], matrices[-1] if raw is None else raw
    low, high = (np.concatenate([end(m, 0) for m in stored]) for end in (np.min, np.max))
    varies = high > low
    share = _ALIASED * np.min((high - low)[varies] / np.maximum(high, -low)[varies], initial=1.0)
    least = share * lengths
    if raw is not None and raw is not matrices[-1] and (count := raw.shape[1]):
        lengths[-count:] = np.sqrt(np.einsum("nm,nm->m", raw, raw)) / size[-count:]

    def exceeds_rounding(j: int, length: float) -> bool:
        combination = np.eye(1, len(size), j)[0]
        combination[kept] = -np.linalg.solve(basis.T @ triangle[:, kept], triangle[:, j] @ basis)
        if length <= _ROUNDING * (abs(combination) @ lengths):
            return False
        error = errors()
        return error is None or bool(
            length > np.linalg.norm(error @ (combination / size)[-error.shape[1] :])
        )

    for j, column in enumerate(triangle.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)
        length = float(np.linalg.norm(rest))
        if length > max(least[j], _ROUNDING * lengths[j]) and (
            length > _NEARLY_ALIASED * lengths[j] or exceeds_rounding(j, length)
        ):
            basis = np.column_stack([basis, rest / length])
            kept[j] = True
    return kept
