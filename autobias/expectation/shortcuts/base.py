"""What every shortcut provides.

A shortcut takes no sum, so it cannot check itself as a rule does. It is compared with a rule
beforehand, over a box of predictors, and it reports an error wherever a row has left that box.
"""

from collections.abc import Callable
from itertools import product
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision, namespace, node
from autobias.core.shapes import Array, Predictors, RowMatrices, Scalar
from autobias.likelihood.design import Design
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Pick

if TYPE_CHECKING:
    from autobias.expectation.terms import Terms

RowCubics = Float[Array, "k k k *lanes rows"]
# Each row's mix of P = E[S_a S_b S_c] and Q = E[H_ab S_c], given how much of each.
Cubic = Callable[[float, float], RowCubics]
# Each row's F, P and Q.
Tensors = tuple[RowMatrices, RowCubics, RowCubics]


class Cumulants(NamedTuple):
    """Each row's expectations. They serve in place of `Terms`, whose methods they share."""

    rows: Likelihood
    fisher: RowMatrices
    cubic: Cubic
    error: Scalar

    @property
    def design(self) -> Design:
        return self.rows.design

    def information(self) -> RowMatrices:
        return self.fisher

    def inexactness(self, information: RowMatrices, normalised: Array) -> Scalar:
        return self.error

    def adjustment_trace(self, spread: RowMatrices) -> Predictors:
        return _traced(spread, self.cubic(1, 1))

    def information_trace(self, spread: RowMatrices) -> Predictors:
        return _traced(spread, self.cubic(1, 2).swapaxes(1, 2))


def _traced(matrix: RowMatrices, tensor: RowCubics) -> Predictors:
    return sum(matrix[pair] * tensor[pair] for pair in product(range(len(matrix)), repeat=2))


@node
class Shortcut:
    """Expectations for predictors from `lower` to `upper`."""

    lower: Float[Array, "k rows"]
    upper: Float[Array, "k rows"]

    def _expectations(self, rows: Likelihood, eta: Predictors) -> tuple[RowMatrices, Cubic]:
        raise NotImplementedError

    def rows(self, pick: Pick) -> Self:
        """The same for some of the rows."""
        return self

    def cumulants(self, rows: Likelihood, eta: Predictors) -> Cumulants:
        xp = namespace(eta)
        fisher, cubic = self._expectations(rows, eta)

        def of_rows(values: Array) -> Array:
            return rows.counted(xp.broadcast_to(values, (*values.shape[:-1], rows.length)))

        ends = zip(self.lower, eta, self.upper, strict=True)
        excess = of_rows(sum(abs(own - xp.clip(own, low, high)) for low, own, high in ends))
        # As a product with ones, the sum vectorises.
        error = (excess @ xp.ones(rows.length, eta.dtype) != 0).astype(eta.dtype)
        return Cumulants(rows, of_rows(fisher), lambda *mix: of_rows(cubic(*mix)), error)


def tensors_of(terms: "Cumulants | Terms") -> Tensors:
    return terms.information(), terms.cubic(1, 0), terms.cubic(0, 1)


def gaps(found: Tensors, wanted: Tensors) -> Scalar:
    """The largest relative difference in each lane, weighed as it is between two rules."""
    each = np.arange(len(wanted[0]))
    size = wanted[0][each, each]
    size = size + by_precision(1e-6, 1e-2) * size.mean(axis=-1, keepdims=True)
    square = (size[:, None] * size[None]) ** 0.5
    scales = square, *(10 * (square[:, :, None] * size**0.5 + abs(part)) for part in wanted[1:])
    lanes = size.ndim - 2
    worst = [
        (abs(a - b) / scale).max((*range(b.ndim - lanes - 1), -1))
        for a, b, scale in zip(found, wanted, scales, strict=True)
    ]
    return np.max(worst, axis=0)
