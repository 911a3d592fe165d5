"""The linear map from working coordinates to each row's predictors.

The solver works in coordinates φ, with θ = origin + basis · φ, chosen so that the columns of the
design are orthonormal. Raw, correlated columns then cost neither accuracy nor iterations.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import field, replace
from functools import reduce
from itertools import product
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from autobias.core.arrays import (
    STATIC,
    all_finite,
    by_precision,
    float_type,
    frozen,
    namespace,
    node,
    quietly,
    select,
)
from autobias.core.shapes import Array, ByRow, Matrix, Predictors, RowMatrices, Theta, Vector
from autobias.numerics.blocks import Fresh, Pick, cache_rows, host_blocks, join_blocks, sum_blocks
from autobias.numerics.linalg import triangular_root
from autobias.tracing import rows as by_rows
from autobias.tracing.fusion import held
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

# Predictors are dependent below this eigenvalue of their correlations, over so many rows.
_DEPENDENT = 1e-13, 1e-5
_ROWS_FOR_A_SPAN = 512

Value = TypeVar("Value")

# A Jacobian with fewer entries is kept: it is small beside the process, and quicker to work with.
_LEAST_ENTRIES = 2**23
# With more columns of x than this for each parameter, reading them in place saves nothing.
_MOST_COLUMNS = 4
# The slopes must be reproduced to within this many rounding errors.
_ROUNDINGS = 10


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
def predictors_span(predictors: Traced, x: Sequence[Array]) -> Float[Array, "k k"] | None:
    """`Kernel.span`, if some predictors move together in every row, as `x @ b` and `-x @ b` do."""
    xp = namespace(*x, *predictors.constants)
    k = sum(kind.size for kind in predictors.result)
    rows = [leaf[:: 1 + len(leaf) // _ROWS_FOR_A_SPAN] for leaf in x]
    directions = np.random.default_rng(0).normal(size=(predictors.argument(0).size, k))
    slopes = by_rows.slopes(predictors, xp.asarray(directions, float_type()), rows).reshape(k, -1)
    slopes = frozen(xp.where(xp.isfinite(slopes), slopes, 0), slopes)
    size = xp.linalg.norm(slopes, axis=1)
    unit = slopes / xp.where(size > 0, size, 1)[:, None]
    # A predictor that does not move in these rows is kept, as it may in others.
    values, vectors = xp.linalg.eigh(unit @ unit.T + xp.diag(size == 0))
    is_free = values > by_precision(*_DEPENDENT)
    if xp is np and is_free.all():
        return None
    size = xp.where(size > 0, size, 1)
    return (vectors * is_free) @ vectors.T * size / size[:, None]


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


@node
class Factored(Design):
    """A large design that reads the fit's copy of x in place, and holds no Jacobian beside it.

    The Jacobian of a predictor is the sum of `columns[source] @ map` over its terms. Whitening is
    applied to the small matrices. That costs digits where columns nearly cancel, so such designs
    keep their Jacobian.

    Attributes:
        terms: The predictor and the source that go with each of the `maps`.
    """

    columns: list[Float[Array, "rows _"]] = field(kw_only=True)
    maps: list[Float[Array, "_ q"]] = field(kw_only=True)
    terms: tuple[tuple[int, int], ...] = field(metadata=STATIC, kw_only=True)
    products: ClassVar[None] = None  # type: ignore[misc]
    # Made whenever it is asked for, which is best done for a block of rows.
    jacobian: ClassVar[Array] = derived(lambda self: self._jacobian())  # type: ignore[misc]

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.offset.shape, self.maps[0].shape[1]

    @property
    def _factors(self) -> list[list[tuple[Array, Array]]]:
        """For each predictor, the columns and the map of each term."""
        pairs = list(zip(self.terms, self.maps, strict=True))
        return [
            [(self.columns[source], to) for (owner, source), to in pairs if owner == a]
            for a in range(len(self.offset))
        ]

    @staticmethod
    def _stacked(parts: list[list[Array]]) -> Array:
        sums = [reduce(operator.add, terms) for terms in parts]
        return sums[0][None] if len(sums) == 1 else namespace(*sums).stack(sums)

    def _jacobian(self) -> Array:
        return self._stacked([[x @ to for x, to in terms] for terms in self._factors])

    def predictors(self, phi: Vector) -> Predictors:
        moves = self._stacked([[phi @ to.T @ x.T for x, to in terms] for terms in self._factors])
        return moves + (self.offset[:, None] if phi.ndim > 1 else self.offset)

    def pull(self, by_row: Predictors) -> Vector:
        by_row = self._pooled(by_row)
        parts = (by_row[a] @ x @ to for a, terms in enumerate(self._factors) for x, to in terms)
        return reduce(operator.add, parts)

    def gram(self, by_row: RowMatrices) -> Matrix:
        by_row = self._pooled(by_row)
        xp = namespace(by_row, self.offset)
        factors = [(a, *factor) for a, terms in enumerate(self._factors) for factor in terms]

        def cross(left: Array, weights: Array, right: Array) -> Matrix:
            def on_block(pick: Pick, fresh: Fresh) -> Matrix:
                block = (
                    pick(weights, -1) if fresh is None else xp.where(fresh, pick(weights, -1), 0)
                )
                if (
                    xp is np
                    and left is right
                    and block.size == block.shape[-1]
                    and block.min() >= 0
                ):
                    # BLAS halves the work for a matrix times its own transpose.
                    scaled = np.sqrt(block[..., None]) * pick(left, 0)
                    return scaled.swapaxes(-1, -2) @ scaled
                return block[..., None, :] * pick(left, 0).T @ pick(right, 0)

            return sum_blocks(on_block, weights, len(left), cache_rows(left.shape[1]))

        parts = (
            first.T @ cross(left, by_row[a, b], right) @ second
            for (a, left, first), (b, right, second) in product(factors, factors)
        )
        return reduce(operator.add, parts)

    def spread(self, matrix: Matrix) -> RowMatrices:
        xp = namespace(matrix, self.offset)
        factors = self._factors
        parts = [
            [
                xp.einsum("...nm,nm->...n", left @ (first @ matrix @ second.T), right)
                for (left, first), (right, second) in product(one, other)
            ]
            for one, other in product(factors, factors)
        ]
        return self._stacked(parts).reshape(len(factors), len(factors), *parts[0][0].shape)

    def rows(self, pick: Pick) -> Design:
        if self.is_shared:
            return self
        return replace(
            self, offset=pick(self.offset, 1), columns=[pick(x, 0) for x in self.columns]
        )

    def with_products(self, most: int = 0) -> Design:
        # The few patterns of a large design may well be small enough.
        return Design(self._jacobian(), self.offset).with_products() if self.is_small else self


def _raw_maps(predictors: Traced, x: Sequence[Array], p: int) -> list[Float[Array, "k _ p"]]:
    """What a unit of each column of each leaf adds to the slopes in θ; and last, those at x = 0."""
    edges = np.cumsum([leaf[0].size for leaf in x])
    units = np.split(np.eye(edges[-1] + 1, edges[-1]), edges[:-1], axis=1)
    rows = [
        unit.reshape(len(unit), *leaf.shape[1:]).astype(leaf.dtype)
        for unit, leaf in zip(units, x, strict=True)
    ]
    found = by_rows.slopes(predictors, np.eye(p, dtype=predictors.argument(0).dtype), rows)
    found = np.broadcast_to(found, (len(found), edges[-1] + 1, p))
    return [*np.split(found[:, :-1] - found[:, -1:], edges[:-1], axis=1), found[:, -1:]]


def _agrees(
    design: Factored, predictors: Traced, x: Sequence[Array], basis: Array, sizes: Array
) -> bool:
    """Whether it gives the slopes of every row to within rounding, in a generic direction.

    `sizes` bounds each predictor's columns. Measured by them, the test does not depend on units.
    """
    k, rows, q = design.shape
    direction = (np.random.default_rng(0).uniform(1, 2, q) / sizes.sum(0)).astype(basis.dtype)
    squares = np.zeros(k)
    for pick, _ in host_blocks(rows, cache_rows(k * len(basis))):
        block = [pick(leaf, 0) for leaf in x]
        wanted = by_rows.slopes(predictors, basis @ direction[:, None], block)[..., 0]
        gaps = (design.rows(pick).predictors(direction) - wanted) / (sizes @ direction)[:, None]
        squares += (gaps**2).sum(-1)
    return bool(np.sqrt(squares).max() <= _ROUNDINGS * np.finfo(basis.dtype).eps)


def factored(
    predictors: Traced, x: Sequence[Array], basis: Float[Array, "p q"], offset: Predictors
) -> Factored | None:
    """The design, if it is large, and its slopes are affine in x and lose few digits that way."""
    k, rows = offset.shape
    p, q = basis.shape
    if k * rows * q < _LEAST_ENTRIES or sum(leaf[0].size for leaf in x) > min(
        _MOST_COLUMNS * p, rows
    ):
        return None
    raw = _raw_maps(predictors, x, p)
    sources = [source for source, maps in enumerate(raw) if maps.any()]
    terms = tuple((a, i) for a in range(k) for i, s in enumerate(sources) if raw[s][a].any())
    # Every pair of terms takes a pass over the rows.
    if len(terms) > 2 * k or len({a for a, _ in terms}) < k:
        return None
    columns = [x[s].reshape(rows, -1) if s < len(x) else np.ones((rows, 1)) for s in sources]
    columns = [part.astype(basis.dtype, copy=False) for part in columns]
    maps = [raw[sources[i]][a] @ basis for a, i in terms]
    # The whitened columns have length 1, and are sums of parts that are this long.
    lengths = [np.sqrt(np.einsum("nm,nm->m", part, part)) for part in columns]
    sizes = np.zeros((k, q))
    for (a, i), to in zip(terms, maps, strict=True):
        sizes[a] += lengths[i] @ np.abs(to)
    if not sizes.sum(0).max() < by_precision(*MOST_STRETCH):
        return None
    none = np.broadcast_to(basis.dtype.type(0), offset.shape)
    design = Factored(offset=none, columns=columns, maps=maps, terms=terms)  # type: ignore[call-arg]
    # The maps came from a few made-up rows, which say nothing of a likelihood that transforms x.
    if not _agrees(design, predictors, x, basis, sizes):
        return None
    return replace(design, offset=offset) if offset.any() else design


@node
class Triangular(Design):
    """Keeps only the products for r ≤ s, made symmetric. That halves the work of long rows.

    So it serves only symmetric matrices.
    """

    @classmethod
    def of(cls, design: Design, most: int) -> Design:
        """The design as it is, if a whole set of products would have over `most` entries."""
        k, rows, q = design.shape
        if k * k * rows * q * q > most:
            return design
        r, s = np.triu_indices(q)
        jacobian = design.jacobian
        products = jacobian.take(r, -1)[:, None] * jacobian.take(s, -1)
        products = products if k == 1 else (products + products.swapaxes(0, 1)) / 2
        products = products.reshape(-1, len(r))
        return cls(jacobian, design.offset, (products, products.T))

    def gram(self, by_row: RowMatrices) -> Matrix:
        assert self.products is not None
        r, s = np.triu_indices(self.shape[2])
        lanes = by_row.shape[2:-1]
        places = np.zeros((self.shape[2],) * 2, int)
        places[r, s] = places[s, r] = np.arange(len(r))
        flat = namespace(by_row).moveaxis(by_row, 2, 0) if lanes else by_row
        return (flat.reshape(*lanes, -1) @ self.products[0])[..., places]

    def spread(self, matrix: Matrix) -> RowMatrices:
        assert self.products is not None
        k, rows, q = self.shape
        lanes = matrix.shape[:-2]
        r, s = np.triu_indices(q)
        upper = matrix[..., r, s] * (2 - (r == s)).astype(matrix.dtype)
        found = (upper @ self.products[1]).reshape(*lanes, k, k, rows)
        return namespace(found).moveaxis(found, 0, 2) if lanes else found


class Varied(NamedTuple):
    """Stands wherever a sample's own weights may, for a lane that also has its own column."""

    weights: ByRow | None
    column: ByRow


@node
class Bordered(Design):
    """A design whose last column differs from lane to lane, while the lanes share the others.

    That column of predictor a's Jacobian is `loading[a] * column`.
    """

    shared: Design = field(kw_only=True)
    loading: Float[Array, "k rows"] = field(kw_only=True)
    column: ByRow = field(kw_only=True)
    offset: ClassVar[Array] = derived(lambda self: self.shared.offset)  # type: ignore[misc]
    products: ClassVar[tuple[Array, Array] | None] = derived(lambda self: self.shared.products)  # type: ignore[misc]
    jacobian: ClassVar[Array] = derived(lambda self: self.for_lanes(self.column.ndim - 1))  # type: ignore[misc]

    @property
    def shape(self) -> tuple[int, ...]:
        k, rows, q = self.shared.shape
        return k, rows, q + 1

    def _last(self, lanes: int, times: Array | int = 1) -> Predictors:
        """The last column, times something. XLA would keep a copy for each use of it alone."""
        return (self.loading[:, None] if lanes else self.loading) * times * self.column

    def for_lanes(self, lanes: int) -> Float[Array, "k *lanes rows q"]:
        last = self._last(lanes)[..., None]
        xp = namespace(self.column)
        first = xp.broadcast_to(self.shared.for_lanes(lanes), (*last.shape[:-1], self.shape[2] - 1))
        return xp.concatenate([first, last], -1)

    def predictors(self, phi: Vector) -> Predictors:
        return self.shared.predictors(phi[..., :-1]) + self._last(phi.ndim - 1, phi[..., -1:])

    def pull(self, by_row: Predictors) -> Vector:
        return self._pull(held(by_row))

    def _pull(self, by_row: Predictors) -> Vector:
        last = self._last(by_row.ndim - 2, by_row).sum((0, -1))
        return namespace(last).concatenate([self.shared.pull(by_row), last[..., None]], -1)

    def gram(self, by_row: RowMatrices) -> Matrix:
        """For symmetric matrices."""
        by_row = held(by_row)
        border = self._pull(self._last(by_row.ndim - 3, by_row).sum(1))
        xp = namespace(border)
        inner = self.shared.gram(by_row)
        upper = xp.concatenate([inner, border[..., :-1, None]], -1)
        return xp.concatenate([upper, border[..., None, :]], -2)

    def spread(self, matrix: Matrix) -> RowMatrices:
        """With J = [S c], J V Jᵀ = S V₁₁ Sᵀ + c hᵀ + h cᵀ, where h = S V₁₂ + c V₂₂ / 2."""
        lanes = matrix.ndim - 2
        offset = self.shared.offset[:, None] if lanes else self.shared.offset
        half = self.shared.predictors(matrix[..., -1, :-1]) - offset
        half = half + self._last(lanes, matrix[..., -1, -1:] / 2)
        across = self._last(lanes, half[:, None])
        return self.shared.spread(matrix[..., :-1, :-1]) + across + across.swapaxes(0, 1)

    def rows(self, pick: Pick) -> Self:
        loading = pick(self.loading, 1)
        column = pick(self.column, -1)
        return replace(self, shared=self.shared.rows(pick), loading=loading, column=column)

    def with_products(self, most: int = 0) -> Self:
        return self

    def for_these(self, index: Int[Array, " lanes"]) -> Self:
        return replace(self, column=self.column[index]) if self.column.ndim > 1 else self
