"""The concave dual problem behind every empirical likelihood ratio."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import all_finite, by_precision
from autobias.core.status import Status, first_status
from autobias.equations.descent import RUNNING
from autobias.equations.whitening import whiten
from autobias.numerics.linalg import inner, invert, times

_MOST_STEPS = 1000


class Dual(NamedTuple):
    """−2 log R is the maximum over λ of 2 Σ counts · log(1 + rows λ) + 2 linear·λ − λᵀ ridge λ."""

    rows: Array
    counts: Any
    linear: Any = None
    ridge: Any = None

    def value(self, multiplier: Array) -> Array:
        total = 2 * inner(self.counts, jnp.log1p(times(self.rows, multiplier)))
        if self.ridge is None:
            return total
        return total + inner(multiplier, 2 * self.linear - times(self.ridge, multiplier))

    def transformed(self, transform: Array) -> "Dual":
        """The same problem in μ, where λ = transform μ."""
        rows = jnp.where(self.counts[:, None] > 0, self.rows @ transform, 0)
        if self.ridge is None:
            return Dual(rows, self.counts)
        return Dual(
            rows, self.counts, self.linear @ transform, transform.T @ self.ridge @ transform
        )

    def probabilities(self, multiplier: Array) -> Array:
        return self.counts / (self.counts.sum() * (1 + times(self.rows, multiplier)))


class Solution(NamedTuple):
    """The maximum in whitened coordinates. `inverse` inverts half the negative Hessian there."""

    transform: Array
    multiplier: Array
    inverse: Array
    status: Array


def maximise(dual: Dual) -> Solution:
    """Newton's method with a step that provably stays feasible and ascends.

    If a full step would shrink some 1 + rows λ by the fraction ρ at most, the curvature a share t
    along it is at most (1 − tρ)⁻² times the present one. So t = 1/(1 + ρ) never passes the top,
    and no line search or logarithm is needed. A step that shrinks no term at all is the normal of
    a plane with all the rows on one side, which proves that zero is not inside their hull.
    """
    dual = jax.lax.stop_gradient(dual)
    white = whiten(dual.rows, dual.counts)
    rows, counts, linear, ridge = dual.transformed(white.transform)

    def iterate(state: Any) -> Any:
        multiplier, _, _, count = state
        scaled = rows / (1 + times(rows, multiplier))[:, None]
        weighted = counts[:, None] * scaled
        gradient = weighted.sum(axis=0)
        curvature = inner(weighted.T, scaled.T)[None] if size == 1 else weighted.T @ scaled
        if ridge is not None:
            gradient, curvature = gradient + linear - times(ridge, multiplier), curvature + ridge
        inverse = invert(curvature)
        step = times(inverse.matrix, gradient)
        change = times(scaled, step)
        shrink, growth = jnp.maximum(-change.min(), 0), change.max()
        # On a face of the hull the step never quite clears it, but the curvature degenerates.
        separated = (shrink <= by_precision(1e-13, 1e-6) * growth) & (growth > 0.5)
        status = first_status(
            (inverse.definite & (shrink + growth < by_precision(1e-7, 1e-3)), Status.CONVERGED),
            ((separated | ~inverse.definite) & (ridge is None), Status.OUTSIDE),
            (~inverse.definite | (count >= _MOST_STEPS), Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        return multiplier + step / (1 + shrink), inverse.matrix, status, count + 1

    size = rows.shape[1]
    status = first_status(
        (~all_finite(dual.rows), Status.NOT_FINITE),
        (white.redundant.any(), Status.UNIDENTIFIED),
        otherwise=RUNNING,
    )
    start = jnp.zeros(size), jnp.eye(size), status, jnp.int32(0)
    multiplier, inverse, status, _ = jax.lax.while_loop(lambda s: s[2] == RUNNING, iterate, start)
    multiplier = jnp.where(status == Status.CONVERGED, multiplier, 0)
    return Solution(white.transform, multiplier, inverse, status)


def with_status(statistic: Array, status: Array) -> Array:
    """The statistic where it was found, infinity outside the hull, and NaN otherwise."""
    otherwise = jnp.where(status == Status.OUTSIDE, jnp.inf, jnp.nan)
    return jnp.where(status == Status.CONVERGED, jnp.maximum(statistic, 0), otherwise)


def ratio(dual: Dual) -> tuple[Array, Array, Array]:
    """−2 log R, the probabilities and the status."""
    found = maximise(dual)
    white = dual.transformed(found.transform)
    # A Newton step that changes nothing gives the multiplier its implicit derivative.
    slope = jax.grad(white.value)(found.multiplier)
    multiplier = found.multiplier + times(found.inverse, slope - jax.lax.stop_gradient(slope)) / 2
    probabilities = jnp.where(found.status == 0, white.probabilities(multiplier), jnp.nan)
    return with_status(white.value(multiplier), found.status), probabilities, found.status
