"""Orthonormal combinations of estimating functions, which also reveal the redundant ones."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from autobias.core.arrays import by_precision
from autobias.core.shapes import Array, ByRow, Count, Matrix, Vector

RowVectors: TypeAlias = Float[Array, "rows q"]

# A column follows from earlier ones if they leave this share of its sum of squares, by precision.
_REDUNDANT = 1e-20, 1e-9


class Whitened(NamedTuple):
    """`rows` = values @ `transform`, with Σ counts · rowsᵀrows = I unless some are `redundant`."""

    rows: RowVectors
    transform: Matrix
    redundant: Bool[Array, " q"]


def whiten(values: RowVectors, counts: ByRow) -> Whitened:
    """Modified Gram–Schmidt: it never squares the condition number, and it vectorises."""
    size = values.shape[1]
    squares = jnp.sum(counts[:, None] * values**2, axis=0)

    def sweep(
        state: tuple[RowVectors, Matrix], j: Count
    ) -> tuple[tuple[RowVectors, Matrix], Array]:
        rows, transform = state
        products = jnp.sum((counts * rows[:, j])[:, None] * rows, axis=0)
        redundant = ~(products[j] > by_precision(*_REDUNDANT) * squares[j])
        pivot = jnp.where(redundant, jnp.where(squares[j] > 0, squares[j], 1), products[j])
        order = jnp.arange(size)
        shares = jnp.where(order > j, products / pivot, 0)
        scale = jnp.where(order == j, jax.lax.rsqrt(pivot), 1)
        rows, transform = ((part - part[:, j, None] * shares) * scale for part in state)
        return (rows, transform), redundant

    start = values, jnp.eye(size, dtype=values.dtype)
    (rows, transform), redundant = jax.lax.scan(sweep, start, jnp.arange(size), unroll=size == 1)
    return Whitened(rows, transform, redundant)


def centred(values: RowVectors, counts: ByRow) -> tuple[RowVectors, Vector]:
    """The rows less their mean, and that mean."""
    mean = jnp.sum(counts[:, None] * values, axis=0) / counts.sum()
    return values - mean, mean


def sum_of_squares(rows: RowVectors, counts: ByRow) -> Matrix:
    """Σ counts · rowᵀrow."""
    return (counts[:, None] * rows).T @ rows
