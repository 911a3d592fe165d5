"""Linear algebra on information matrices: LAPACK on the host, and in a trace forms that fuse."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from autobias.core.arrays import by_precision, frozen, namespace, quietly
from autobias.core.shapes import Array, ByRow, Count, Flag, Matrix, Scalar, Vector
from autobias.tracing.fusion import held

# Up to this size plain elimination beats LAPACK in a trace, where that is called once for each
# replicate and wakes its own threads.
_SMALL = 96
# Of a definite matrix with a unit diagonal, by precision.
_LEAST_PIVOT = 1e-13, 1e-6

RowVectors: TypeAlias = Float[Array, "rows q"]

# A column follows from earlier ones if they leave this share of its sum of squares, by precision.
_REDUNDANT = 1e-20, 1e-9


class Inverse(NamedTuple):
    """The inverse of a symmetric matrix; meaningful only where `definite`."""

    matrix: Matrix
    log_determinant: Scalar
    definite: Flag


def diagonal(matrix: Matrix) -> Vector:
    """Each lane's diagonal."""
    return matrix.diagonal(0, -2, -1)


@quietly
def invert(matrix: Matrix) -> Inverse:
    """Invert a symmetric matrix that should be positive definite."""
    xp = namespace(matrix)
    if matrix.shape[-1] == 1:
        value = matrix[..., 0, 0]
        return Inverse(1 / matrix, xp.log(value), (value > 0) & (value < np.inf))
    size = frozen(xp.abs(diagonal(matrix)), matrix)
    scale = size**-0.5 if xp is np else jax.lax.rsqrt(size)
    scale = scale[..., None] * scale[..., None, :]
    method = _by_lapack if xp is np else _sweep if matrix.shape[-1] <= _SMALL else _cholesky
    inverse, pivots = method(matrix * scale)
    definite = pivots.min(-1) > by_precision(*_LEAST_PIVOT)
    return Inverse(inverse * scale, xp.log(pivots * size).sum(-1), definite)


def _eliminate(work: Matrix, unit: Vector, j: Count) -> tuple[Matrix, Scalar]:
    """Gauss–Jordan elimination of one column, which is stable on a unit diagonal."""
    row = work[..., j, :] - unit
    pivot = work[..., j, j]
    return work - row[..., None] * (row * (1 / pivot)[..., None])[..., None, :], pivot


def _sweep(matrix: Matrix) -> tuple[Matrix, Vector]:
    """`_eliminate` for each column, with any lanes last, where they vectorise."""
    size = matrix.shape[-1]
    lanes = (1,) * (matrix.ndim - 2)
    identity = jnp.eye(size, dtype=matrix.dtype).reshape(size, size, *lanes)

    def eliminate(work: Array, j: Count) -> tuple[Array, Scalar]:
        row = held(work[j] - identity[j])
        pivot = work[j, j]
        return work - row[:, None] * (row * (1 / pivot)), pivot

    work = jnp.moveaxis(matrix, (-2, -1), (0, 1))
    order = jnp.arange(size, dtype=jnp.uint32)
    swept, pivots = jax.lax.scan(eliminate, work, order)
    return jnp.moveaxis(2 * identity - swept, (0, 1), (-2, -1)), jnp.moveaxis(pivots, 0, -1)


def _cholesky(matrix: Matrix) -> tuple[Matrix, Vector]:
    factor = jnp.linalg.cholesky(matrix)
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1]), matrix.shape)
    root = jax.scipy.linalg.solve_triangular(factor, identity, lower=True)
    return transposed(root) @ root, diagonal(factor) ** 2


def _by_lapack(matrix: Matrix) -> tuple[Matrix, Vector]:
    size = matrix.shape[-1]
    try:
        pivots = diagonal(np.linalg.cholesky(matrix)) ** 2
        return np.linalg.inv(matrix), pivots
    except np.linalg.LinAlgError:
        # LAPACK refuses the whole batch for one lane that is not definite.
        if size > _SMALL and matrix.ndim == 2:
            return matrix * np.nan, np.full(size, np.nan)
        if size > _SMALL:
            inverses, each = zip(*map(_by_lapack, matrix), strict=True)
            return np.stack(inverses), np.stack(each)
    identity = np.eye(size)
    pivots = np.empty(matrix.shape[:-1])
    for j in range(size):
        matrix, pivots[..., j] = _eliminate(matrix, identity[j], j)
    return 2 * identity - matrix, pivots


def invert_any(matrix: Matrix) -> Matrix:
    """The inverse of a matrix that need not be symmetric; not finite where it is singular."""
    try:
        return namespace(matrix).linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan if matrix.ndim == 2 else np.stack(list(map(invert_any, matrix)))


def triangular_root(matrix: Matrix) -> tuple[Matrix, Matrix]:
    """The upper triangular R with RᵀR = matrix, and its inverse; NaN if there is none."""
    if namespace(matrix) is np:
        try:
            root = np.linalg.cholesky(matrix).T
            return root, np.linalg.inv(root)
        except np.linalg.LinAlgError:
            return matrix * np.nan, matrix * np.nan
    root = jnp.linalg.cholesky(matrix).T
    return root, jax.scipy.linalg.solve_triangular(root, jnp.eye(len(matrix), dtype=matrix.dtype))


def transposed(matrix: Matrix) -> Matrix:
    """Each lane's transpose."""
    return matrix.swapaxes(-1, -2)


def times(matrix: Matrix, vector: Vector) -> Vector:
    """Each lane's matrix-vector product. In a trace it fuses with its neighbours when batched."""
    if namespace(matrix, vector) is not np:
        return jnp.sum(matrix * vector[..., None, :], axis=-1)
    if vector.ndim == 1:
        return matrix @ vector
    return vector @ matrix.T if matrix.ndim == 2 else (matrix @ vector[..., None])[..., 0]


def inner(a: Vector, b: Vector) -> Scalar:
    """Inner products along the last axis. In a trace they fuse with their neighbours."""
    if namespace(a, b) is np:
        return a @ b if b.ndim == 1 else np.einsum("...i,...i->...", a, b)
    return jnp.sum(a * b, axis=-1)


def norm(vector: Vector, metric: Matrix) -> Scalar:
    """The length of a vector in a positive definite metric."""
    square = inner(vector, times(metric, vector))
    return namespace(square).sqrt(abs(square))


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
