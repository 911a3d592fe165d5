"""A design whose last column differs from lane to lane, while the lanes share all the others."""

from dataclasses import field, replace
from typing import ClassVar, NamedTuple, Self

from jaxtyping import Float, Int

from autobias.core.arrays import namespace, node
from autobias.core.shapes import Array, ByRow, Matrix, Predictors, RowMatrices, Vector
from autobias.likelihood.design import Design
from autobias.numerics.blocks import Pick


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
    offset: ClassVar[Array] = property(lambda self: self.shared.offset)  # type: ignore[misc]
    products: ClassVar[Array] = property(lambda self: self.shared.products)  # type: ignore[misc]
    jacobian: ClassVar[Array] = property(lambda self: self.for_lanes(self.column.ndim - 1))  # type: ignore[misc]

    @property
    def shape(self) -> tuple[int, ...]:
        k, rows, q = self.shared.shape
        return k, rows, q + 1

    def _last(self, lanes: int) -> Predictors:
        return (self.loading[:, None] if lanes else self.loading) * self.column

    def for_lanes(self, lanes: int) -> Float[Array, "k *lanes rows q"]:
        last, xp = self._last(lanes)[..., None], namespace(self.column)
        first = xp.broadcast_to(self.shared.for_lanes(lanes), (*last.shape[:-1], self.shape[2] - 1))
        return xp.concatenate([first, last], -1)

    def predictors(self, phi: Vector) -> Predictors:
        return self.shared.predictors(phi[..., :-1]) + self._last(phi.ndim - 1) * phi[..., -1:]

    def pull(self, by_row: Predictors) -> Vector:
        last = (self._last(by_row.ndim - 2) * by_row).sum((0, -1))
        return namespace(last).concatenate([self.shared.pull(by_row), last[..., None]], -1)

    def gram(self, by_row: RowMatrices) -> Matrix:
        """For symmetric matrices."""
        border = self.pull((by_row * self._last(by_row.ndim - 3)).sum(1))
        xp, inner = namespace(border), self.shared.gram(by_row)
        upper = xp.concatenate([inner, border[..., :-1, None]], -1)
        return xp.concatenate([upper, border[..., None, :]], -2)

    def spread(self, matrix: Matrix) -> RowMatrices:
        last, offset = self._last(matrix.ndim - 2), self.offset
        offset = offset[:, None] if matrix.ndim > 2 else offset
        half = (
            self.shared.predictors(matrix[..., -1, :-1]) - offset + last * matrix[..., -1, -1:] / 2
        )
        return (
            self.shared.spread(matrix[..., :-1, :-1]) + half[:, None] * last + last[:, None] * half
        )

    def rows(self, pick: Pick) -> Self:
        own = {"loading": pick(self.loading, 1), "column": pick(self.column, -1)}
        return replace(self, shared=self.shared.rows(pick), **own)

    def with_products(self, most: int = 0) -> Self:
        return self

    def for_these(self, index: Int[Array, " lanes"]) -> Self:
        return replace(self, column=self.column[index]) if self.column.ndim > 1 else self
