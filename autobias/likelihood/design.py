"""The linear map from working coordinates to each row's predictors.

The solver works in coordinates φ, with θ = origin + basis · φ, chosen so that the columns of the
design are orthonormal. Raw, correlated columns then cost neither accuracy nor iterations.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from autobias.core.arrays import all_finite, by_precision, frozen, namespace, node, quietly, select
from autobias.core.shapes import Array, Matrix, Predictors, RowMatrices, Theta, Vector
from autobias.numerics.blocks import Fresh, Pick, cache_rows, join_blocks, sum_blocks
from autobias.numerics.linalg import triangular_root
from autobias.tracing import rows as by_rows
from autobias.tracing.program import Traced

# Below this many entries the products of the design's columns are kept, which turns the
# information of a whole batch of replicates into one matrix product.
_PRODUCTS_LIMIT = 2**17
# Up to this many predictors, sums over them are written out, so that they fuse.
FEW_PREDICTORS = 4
# A parameter takes part in a direction if it moves by this share of the largest move.
_TAKES_PART = 1e-4
# In double and in single precision: the ridge that keeps a Gram matrix of unit columns definite,
# and the stretch of a unit column past which columns cancel so far that they may be aliased.
_RIDGE = 1e-13, 1e-5
MOST_STRETCH = 1e3, 10

Value = TypeVar("Value")


class Coordinates(NamedTuple):
    """θ = origin + basis · φ. Parameters that are held fixed have zero rows in `basis`."""

    origin: Float[Array, " p"]
    basis: Float[Array, "p q"]
    inverse: Float[Array, "q p"]

    def to_theta(self, phi: Vector) -> Theta:
        return self.origin + phi @ self.basis.T

    def from_theta(self, theta: Theta) -> Vector:
        return (theta - self.origin) @ self.inverse.T

    def covariance(self, working: Matrix) -> Float[Array, "*lanes p p"]:
        """A covariance of φ as a covariance of θ."""
        return self.basis @ working @ self.basis.T

    def variances(self, working: Matrix) -> Theta:
        """The diagonal of `covariance`."""
        return ((self.basis @ working) * self.basis).sum(-1)

    def flat_directions(self, matrix: Matrix, floor: float) -> Bool[Array, " p"]:
        """Which parameters take part in the directions where a matrix on φ is below `floor`."""
        values, vectors = np.linalg.eigh(matrix)
        # Each parameter's move is measured against the size of its column.
        moves = np.abs(self.basis @ vectors[:, values < floor])
        moves *= np.linalg.norm(self.inverse, axis=0)[:, None]
        return np.any(moves > _TAKES_PART * moves.max(axis=0, initial=0.0), axis=1)


@node
class Design:
    """η = offset + jacobian · φ. A design with one row is shared by all observations.

    Attributes:
        products: J[a, i, r] · J[b, i, s] with rows (a, b, i) and columns (r, s), and its transpose.
    """

    jacobian: Float[Array, "k rows q"]
    offset: Float[Array, "k rows"]
    products: tuple[Array, Array] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of predictors, rows and free parameters."""
        return self.jacobian.shape

    @property
    def is_shared(self) -> bool:
        return self.offset.shape[1] == 1

    @property
    def is_small(self) -> bool:
        """Whether the products of its columns are few enough to keep."""
        k, rows, q = self.shape
        return k * k * rows * q * q <= _PRODUCTS_LIMIT

    def _pooled(self, by_row: Array) -> Array:
        return by_row.sum(axis=-1, keepdims=True) if self.is_shared else by_row

    def for_lanes(self, lanes: int) -> Float[Array, "k *lanes rows q"]:
        """The Jacobian, with room for this many axes of lanes."""
        return self.jacobian[:, None] if lanes else self.jacobian

    def predictors(self, phi: Vector) -> Predictors:
        """η."""
        if phi.ndim > 1:
            return self.offset[:, None] + phi @ self.jacobian.swapaxes(1, 2)
        if self.products is None or namespace(phi) is np:
            return self.offset + self.jacobian @ phi
        # With φ on the left, a batch of replicates comes out first and needs no transposing.
        return self.offset + jnp.tensordot(phi, self.jacobian, (0, 2))

    def pull(self, by_row: Predictors) -> Vector:
        """Σ Jᵢᵀ vᵢ."""
        if namespace(by_row, self.jacobian) is jnp and by_row.ndim == 2:
            return jnp.tensordot(self._pooled(by_row), self.jacobian, 2)
        return sum(map(operator.matmul, self._pooled(by_row), self.jacobian))

    def gram(self, by_row: RowMatrices) -> Matrix:
        """Σ Jᵢᵀ Wᵢ Jᵢ."""
        by_row = self._pooled(by_row)
        k, rows, q = self.jacobian.shape
        xp = namespace(by_row, self.jacobian)
        lanes = by_row.shape[2:-1]
        if self.products is not None:
            flat = xp.moveaxis(by_row, 2, 0) if lanes else by_row
            return (flat.reshape(*lanes, -1) @ self.products[0]).reshape(*lanes, q, q)

        def on_block(pick: Pick, fresh: Fresh) -> Matrix:
            jacobian = pick(self.jacobian, 1)
            weights = pick(by_row, -1)
            weights = weights if fresh is None else xp.where(fresh, weights, 0.0)
            if xp is np and weights.size == weights.shape[-1] and weights.min() >= 0:
                # BLAS halves the work for a matrix times its own transpose.
                scaled = np.sqrt(weights[0][..., None, :]) * jacobian[0].T
                return (scaled @ scaled.swapaxes(-1, -2))[0]
            if xp is np:
                return sum(map(np.matmul, _mixed(weights, jacobian.swapaxes(1, 2)), jacobian))
            if k <= FEW_PREDICTORS:
                weighted = sum(weights[:, b, :, None] * jacobian[b] for b in range(k))
            else:
                weighted = jnp.einsum("abn,bnq->anq", weights, jacobian)
            return jnp.tensordot(jacobian, weighted, ((0, 1), (0, 1)))

        return sum_blocks(on_block, by_row, rows, cache_rows(k * q))

    def spread(self, matrix: Matrix) -> RowMatrices:
        """Jᵢ V Jᵢᵀ for each row."""
        k, rows, _ = self.jacobian.shape
        lanes = matrix.shape[:-2]
        xp = namespace(matrix, self.jacobian)
        if self.products is not None:
            found = (matrix.reshape(*lanes, -1) @ self.products[1]).reshape(*lanes, k, k, rows)
            return xp.moveaxis(found, 0, 2) if lanes else found
        if xp is np:
            columns = self.for_lanes(len(lanes)).swapaxes(-1, -2)
            return np.einsum("a...qn,b...qn->ab...n", columns, matrix @ columns)
        mapped = self.jacobian @ matrix
        if k <= FEW_PREDICTORS:
            return (mapped[:, None] * self.jacobian[None]).sum(-1)
        return jnp.einsum("anq,bnq->abn", mapped, self.jacobian)

    def rows(self, pick: Pick) -> "Design":
        """The design of some rows."""
        return self if self.is_shared else Design(pick(self.jacobian, 1), pick(self.offset, 1))

    def with_products(self, most: int = _PRODUCTS_LIMIT) -> "Design":
        """Keep the products of a small design's columns, for work on many data sets."""
        k, rows, q = self.shape
        if self.products is not None or k * k * rows * q * q > most:
            return self
        products = self.jacobian[:, None, :, :, None] * self.jacobian[None, :, :, None, :]
        products = products.reshape(-1, self.shape[-1] ** 2)
        return Design(self.jacobian, self.offset, (products, products.T))


def derived(getter: Callable[[Any], Value]) -> Value:
    """For a field of `Design` that a subclass computes. Like `field`, it is typed as its value."""
    return property(getter)  # type: ignore[return-value]


def _mixed(weights: RowMatrices, columns: Float[Array, "k q rows"]) -> Array:
    """Σ_a J[a]ᵀ W[a, b] on the host, as `[k, *lanes, q, rows]`. W need not be symmetric."""
    if len(weights) == 1:
        return weights[0][..., None, :] * columns[0]
    if len(weights) <= FEW_PREDICTORS:
        return np.einsum("ab...n,aqn->b...qn", weights, columns)
    mixed = np.moveaxis(weights, (0, 1), (-1, -2)) @ columns.transpose(2, 0, 1)
    return np.moveaxis(mixed, (-3, -2), (-1, 0))


def whitening(gram: Matrix) -> tuple[Matrix, Matrix, Array]:
    """T with Tᵀ · gram · T near the identity, its inverse, and how far it stretches unit columns.

    Any invertible T gives the same fit, so a small ridge costs nothing and keeps it finite.
    """
    xp = namespace(gram)
    gram = frozen(gram, gram)
    size = xp.sqrt(xp.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
    identity = xp.eye(len(gram), dtype=gram.dtype)
    root, inverse = triangular_root(gram / size / size[:, None] + by_precision(*_RIDGE) * identity)
    stretch = xp.abs(inverse).max()
    root, inverse = select(all_finite(root, inverse), (root, inverse), (identity, identity))
    return inverse / size[:, None], root * size, stretch


@quietly
def make_design(
    predictors: Traced,
    nearest: Traced | None,
    x: Sequence[Array],
    counted: Bool[Array, " rows"] | None,
    origin: Float[Array, " p"],
    selection: Float[Array, "p q"],
    factor: Callable[..., Design | None] | None = None,
) -> tuple[Design, Coordinates, Matrix | None]:
    """The design in the parameters that `selection` leaves free, zero in rows that do not count.

    Also gives the Gram matrix in φ where columns may be aliased; it is singular if they are.
    `factor` may offer a design that holds no Jacobian.
    """
    xp = namespace(origin)
    rows = len(x[0]) if x else 1
    varies = any(map(predictors.uses, range(1, 1 + len(x))))
    size = cache_rows(sum(kind.size for kind in predictors.result) * len(origin))

    def slopes(function: Traced, directions: Array, pick: Pick) -> Array:
        block = [pick(leaf, 0) for leaf in x]
        found = by_rows.slopes(function, directions, block)
        found = xp.broadcast_to(found, (len(found), len(block[0]), found.shape[2]))
        return found if counted is None else xp.where(pick(counted, 0)[:, None], found, 0.0)

    def gram(function: Traced, directions: Array) -> Matrix:
        def on_block(pick: Pick, fresh: Fresh) -> Matrix:
            block = slopes(function, directions, pick)
            block = block if fresh is None else xp.where(fresh[:, None], block, 0.0)
            return (block.swapaxes(1, 2) @ block).sum(0)

        return sum_blocks(on_block, origin, rows, size)

    coordinates = Coordinates(origin, selection, selection.T)
    doubtful = None
    if nearest is not None:
        basis, inverse, stretch = whitening(gram(nearest, selection))
        coordinates = Coordinates(origin, selection @ basis, inverse @ selection.T)
        if xp is np and not stretch < by_precision(*MOST_STRETCH):
            doubtful = gram(nearest, coordinates.basis)
    if not varies:
        x = [leaf[:1] for leaf in x]
        rows = 1
    offset = join_blocks(
        lambda pick: by_rows.values(predictors, origin, [pick(leaf, 0) for leaf in x]),
        origin,
        rows,
        size,
    )
    if not varies:
        jacobian = by_rows.slopes(predictors, coordinates.basis, x)
        return Design(jacobian, offset), coordinates, doubtful
    if factor and doubtful is None and (lean := factor(predictors, x, coordinates.basis, offset)):
        return lean, coordinates, None
    # The rows lie next to each other in memory, which is the axis that the CPU vectorises.
    jacobian = join_blocks(
        lambda pick: slopes(predictors, coordinates.basis, pick).swapaxes(1, 2), origin, rows, size
    )
    return Design(jacobian.swapaxes(1, 2), offset), coordinates, doubtful
