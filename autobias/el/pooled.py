"""Equations whose rows are clusters or blocks, to which the rest applies unchanged."""

import equinox as eqx

from autobias.core.shapes import ByRow, Theta
from autobias.likelihood.dependence import Dependence, RowBlocks, RowClusters
from autobias.likelihood.equations import RowEquations
from autobias.numerics.whitening import RowVectors
from autobias.tracing.program import Traced


class PooledEquations(RowEquations):
    """`weights` are the units', and `frequencies` those of the data's own rows."""

    dependence: RowClusters | RowBlocks = eqx.field(kw_only=True)
    frequencies: ByRow | None = eqx.field(kw_only=True)

    @property
    def length(self) -> int:
        return self.dependence.units

    @property
    def unpooled(self) -> RowEquations:
        return RowEquations(self.function, self.data, self.frequencies, self.loglik)

    def each(self, function: Traced, theta: Theta) -> RowVectors | ByRow:
        rows = self.unpooled
        return self.dependence.pool(rows.each(function, theta), rows.counts)


def pooled(equations: RowEquations, dependence: Dependence) -> RowEquations:
    """The same equations, with a row for each independent unit."""
    if not isinstance(dependence, RowClusters | RowBlocks):
        return equations
    dependence.check_enough(equations.size, pooled=True)
    parts = equations.function, equations.data, dependence.unit_counts, equations.loglik
    return PooledEquations(*parts, dependence=dependence, frequencies=equations.weights)
