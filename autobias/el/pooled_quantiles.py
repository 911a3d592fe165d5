"""A quantile's ratio for clusters or blocks, where it has no closed form."""

import jax
import jax.numpy as jnp

from autobias.core.arrays import select
from autobias.core.shapes import ByRow, Count, Limits, Responses, Scalar
from autobias.core.status import Status
from autobias.el import dual
from autobias.likelihood.dependence import Dependence
from autobias.numerics.driver import drive
from autobias.tracing.compiling import compiled


def _unit_counts(dependence: Dependence, pooled: ByRow) -> ByRow:
    return jnp.ones_like(pooled) if dependence.unit_counts is None else dependence.unit_counts


@compiled
def pooled_counts(counts: ByRow, dependence: Dependence) -> ByRow:
    """How much each row counts in the total over units."""

    def total(values: ByRow) -> Scalar:
        pooled = dependence.pool(values, counts)
        return _unit_counts(dependence, pooled) @ pooled

    return jax.grad(total)(jnp.zeros_like(counts))


@compiled
def pooled_ratio(
    y: Responses, counts: ByRow, probability: float, dependence: Dependence, value: Scalar
) -> dual.LogRatio:
    """Observations tied with `value` count as lower in whatever share suits the hypothesis best."""
    shares = pooled_counts(counts, dependence)
    lacking, tied = probability * shares.sum() - shares @ (y < value), shares @ (y == value)
    share = jnp.clip(lacking / jnp.where(tied > 0, tied, 1), 0, 1)
    pooled = dependence.pool((y < value) + share * (y == value) - probability, counts)
    units = _unit_counts(dependence, pooled)
    perfect = dual.LogRatio(jnp.zeros(()), units / units.sum(), jnp.int32(Status.CONVERGED))
    found = dual.ratio(dual.Dual(pooled[:, None], units), len(units))
    return select((lacking >= 0) & (lacking <= tied), perfect, found)


@compiled
def pooled_limits(
    y: Responses,
    counts: ByRow,
    probability: float,
    dependence: Dependence,
    estimate: Scalar,
    threshold: Scalar,
) -> Limits:
    """The extreme observations within the threshold. The ratio is monotone on either side."""
    ordered = jnp.sort(jnp.where(counts > 0, y, estimate))

    def halve(bracket: tuple[Count, Count], _: None) -> tuple[Count, Count]:
        inside, outside = bracket
        middle = (inside + outside) // 2
        statistic = pooled_ratio(y, counts, probability, dependence, ordered[middle]).value
        return select(statistic <= threshold, (middle, outside), (inside, middle))

    def limit(outside: Count) -> Scalar:
        start = jnp.searchsorted(ordered, estimate).astype(outside.dtype), outside
        return ordered[drive(halve, start, done=lambda ends: abs(ends[0] - ends[1]) <= 1)[0]]

    return jax.lax.map(limit, jnp.array([-1, len(y)]))[None]
