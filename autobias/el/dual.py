"""The concave dual problem behind every empirical likelihood ratio."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from autobias.core.arrays import all_finite, by_precision
from autobias.core.shapes import ByRow, Count, Matrix, Scalar, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.inference.surfaces import with_status
from autobias.numerics.driver import drive
from autobias.numerics.linalg import RowVectors, inner, invert, times, whiten

_MOST_STEPS = 1000
# A step points away from the hull only if it makes some 1 + rows λ grow by this fraction.
_ESCAPING = 0.5
# It shrinks none if they shrink by less than this share of that growth, by precision.
_NO_SHRINKING = 1e-13, 1e-6
# The maximum is reached once a step changes the terms by less than this fraction, by precision.
_SETTLED = 1e-7, 1e-3


class Dual(NamedTuple):
    """−2 log R is the maximum over λ of 2 Σ counts · log(1 + rows λ) + 2 linear·λ − λᵀ ridge λ."""

    rows: RowVectors
    counts: ByRow
    linear: Vector | None = None
    ridge: Matrix | None = None

    def value(self, multiplier: Vector) -> Scalar:
        total = 2 * inner(self.counts, jnp.log1p(times(self.rows, multiplier)))
        if self.linear is None or self.ridge is None:
            return total
        return total + inner(multiplier, 2 * self.linear - times(self.ridge, multiplier))

    def transformed(self, transform: Matrix) -> "Dual":
        """The same problem in μ, where λ = transform μ."""
        rows = jnp.where(self.counts[:, None] > 0, self.rows @ transform, 0)
        if self.linear is None or self.ridge is None:
            return Dual(rows, self.counts)
        return Dual(
            rows, self.counts, self.linear @ transform, transform.T @ self.ridge @ transform
        )

    def probabilities(self, multiplier: Vector) -> ByRow:
        return self.counts / (self.counts.sum() * (1 + times(self.rows, multiplier)))


class DualMaximum(NamedTuple):
    """The maximum in whitened coordinates. `inverse` inverts half the negative Hessian there."""

    transform: Matrix
    multiplier: Vector
    inverse: Matrix
    status: Count
    steps: Count = 0


def maximise(dual: Dual) -> DualMaximum:
    """Newton's method with a step that provably stays feasible and ascends.

    If a full step would shrink some 1 + rows λ by the fraction ρ at most, the curvature a share t
    along it is at most (1 − tρ)⁻² times the present one. So t = 1/(1 + ρ) never passes the top,
    and no line search or logarithm is needed. A step that shrinks no term at all is the normal of
    a plane with all the rows on one side, which proves that zero is not inside their hull.
    """
    dual = jax.lax.stop_gradient(dual)
    white = whiten(dual.rows, dual.counts)
    rows, counts, linear, ridge = dual.transformed(white.transform)

    def iterate(last: DualMaximum, _: None) -> DualMaximum:
        multiplier = last.multiplier
        scaled = rows / (1 + times(rows, multiplier))[:, None]
        weighted = counts[:, None] * scaled
        gradient = weighted.sum(axis=0)
        curvature = inner(weighted.T, scaled.T)[None] if size == 1 else weighted.T @ scaled
        if linear is not None and ridge is not None:
            gradient = gradient + linear - times(ridge, multiplier)
            curvature = curvature + ridge
        inverse = invert(curvature)
        step = times(inverse.matrix, gradient)
        change = times(scaled, step)
        shrink = jnp.maximum(-change.min(), 0)
        growth = change.max()
        # On a face of the hull the step never quite clears it, but the curvature degenerates.
        separated = (shrink <= by_precision(*_NO_SHRINKING) * growth) & (growth > _ESCAPING)
        status = first_status(
            (inverse.definite & (shrink + growth < by_precision(*_SETTLED)), Status.CONVERGED),
            ((separated | ~inverse.definite) & (ridge is None), Status.OUTSIDE),
            (~inverse.definite | (last.steps >= _MOST_STEPS), Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        multiplier += step / (1 + shrink)
        return DualMaximum(last.transform, multiplier, inverse.matrix, status, last.steps + 1)

    size = rows.shape[1]
    status = first_status(
        (~all_finite(dual.rows), Status.NOT_FINITE),
        (white.redundant.any(), Status.UNIDENTIFIED),
        otherwise=RUNNING,
    )
    end = drive(iterate, DualMaximum(white.transform, jnp.zeros(size), jnp.eye(size), status))
    return end._replace(multiplier=jnp.where(end.status == Status.CONVERGED, end.multiplier, 0))


class LogRatio(NamedTuple):
    """−2 log R, and the probabilities of the rows; they are NaN unless it was found."""

    value: Scalar
    probabilities: ByRow
    status: Count

    def ending(self, status: Count) -> "LogRatio":
        """The same with this status, and with only what the status lets stand."""
        probabilities = jnp.where(status == Status.CONVERGED, self.probabilities, jnp.nan)
        return LogRatio(with_status(self.value, status), probabilities, status)


def ratio(dual: Dual, rows: int) -> LogRatio:
    """The ratio, with the probabilities of the first `rows`, as the others are not observed."""
    found = maximise(dual)
    white = dual.transformed(found.transform)
    # A Newton step that changes nothing gives the multiplier its implicit derivative.
    slope = jax.grad(white.value)(found.multiplier)
    multiplier = found.multiplier + times(found.inverse, slope - jax.lax.stop_gradient(slope)) / 2
    probabilities = white.probabilities(multiplier)[:rows]
    return LogRatio(white.value(multiplier), probabilities, found.status).ending(found.status)
