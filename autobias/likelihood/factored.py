"""A large design that reads the fit's copy of x in place, instead of holding a Jacobian beside it.

Whitening is applied to the small matrices. That costs digits where columns nearly cancel, so such
designs keep their Jacobian.
"""

import operator
from collections.abc import Sequence
from dataclasses import field, replace
from functools import reduce
from itertools import product
from typing import ClassVar

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import STATIC, by_precision, namespace, node
from autobias.core.shapes import Array, Matrix, Predictors, RowMatrices, Vector
from autobias.likelihood.design import MOST_STRETCH, Design, derived
from autobias.numerics.blocks import Fresh, Pick, cache_rows, host_blocks, sum_blocks
from autobias.tracing import rows as by_rows
from autobias.tracing.program import Traced

# A Jacobian with fewer entries is kept: it is small beside the process, and quicker to work with.
_LEAST_ENTRIES = 2**23
# With more columns of x than this for each parameter, reading them in place saves nothing.
_MOST_COLUMNS = 4
# The slopes must be reproduced to within this many rounding errors.
_ROUNDINGS = 10


@node
class Factored(Design):
    """The Jacobian of a predictor is the sum of `columns[source] @ map` over its terms.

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
