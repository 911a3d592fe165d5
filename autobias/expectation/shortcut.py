"""What stands in for a rule in long runs of data sets near known parameters.

A shortcut takes no sum, so it cannot check itself as a rule does. It is compared with a rule
beforehand, over a box of predictors, and it reports an error wherever a row has left that box.
"""

from collections.abc import Callable
from functools import reduce
from itertools import product
from operator import add
from typing import NamedTuple, Self

from jaxtyping import Float

from autobias.core.arrays import namespace, node
from autobias.core.shapes import Array, Flag, Predictors, RowMatrices, Scalar
from autobias.likelihood.design import Design
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Pick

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

    def inexactness(self, information: RowMatrices, normalised: Flag) -> Scalar:
        return self.error

    def adjustment_trace(self, spread: RowMatrices) -> Predictors:
        return _traced(spread, self.cubic(1, 1))

    def information_trace(self, spread: RowMatrices) -> Predictors:
        return _traced(spread, self.cubic(1, 2).swapaxes(1, 2))


def _traced(matrix: RowMatrices, tensor: RowCubics) -> Predictors:
    pairs = product(range(len(matrix)), repeat=2)
    return reduce(add, (matrix[pair] * tensor[pair] for pair in pairs))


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
        excess = of_rows(reduce(add, (abs(at - xp.clip(at, low, high)) for low, at, high in ends)))
        # As a product with ones, the sum vectorises.
        error = (excess @ xp.ones(rows.length, eta.dtype) != 0).astype(eta.dtype)
        return Cumulants(rows, of_rows(fisher), lambda *mix: of_rows(cubic(*mix)), error)
