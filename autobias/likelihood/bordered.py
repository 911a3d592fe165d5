"""A design whose last column differs from lane to lane, while the lanes share all the others."""

from dataclasses import field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import namespace, node
from autobias.core.shapes import Array, ByRow, Matrix, Predictors, RowMatrices, Vector
from autobias.likelihood.design import Design, derived
from autobias.numerics.blocks import Pick
from autobias.tracing.fusion import held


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
        products = jacobian[:, None, :, r] * jacobian[None, :, :, s]
        products = ((products + products.swapaxes(0, 1)) / 2).reshape(-1, len(r))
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
    """The last column of predictor a's Jacobian is `loading[a] * column`."""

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
