"""The ratio as a function of the parameters: its maximum, and its profiles."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.status import Status, first_status
from autobias.el import dual
from autobias.el.corrections import Correction, Extended
from autobias.equations import moments
from autobias.equations.descent import Point, minimise
from autobias.equations.paths import Surface, reach
from autobias.equations.reading import Equations
from autobias.equations.smoothness import flag_jumps
from autobias.equations.whitening import whiten
from autobias.inference.targets import Target
from autobias.likelihood.constraints import Box
from autobias.tracing.compiling import compiled


class Ratio(eqx.Module):
    """−2 log R(θ), with the probabilities as its extra."""

    equations: Equations
    correction: Correction

    def dual(self, theta: Array) -> dual.Dual:
        return self.correction._dual(self.equations(theta), self.equations.counts)

    def __call__(self, theta: Array) -> Point:
        problem = self.dual(theta)
        found = dual.maximise(problem)

        def saddle(theta: Array, multiplier: Array) -> Array:
            return self.dual(theta).transformed(found.transform).value(multiplier)

        def slopes(theta: Array) -> tuple[Any, Any]:
            value, both = jax.value_and_grad(saddle, (0, 1))(theta, found.multiplier)
            return both, (value, both[0])

        # The multiplier moves with θ so as to keep its own slope zero, which adds the last term.
        (direct, mixed), (value, gradient) = jax.jacfwd(slopes, has_aux=True)(theta)
        hessian = direct + mixed.T @ found.inverse @ mixed / 2
        probabilities = problem.transformed(found.transform).probabilities(found.multiplier)
        value = dual.with_status(value, found.status)
        return Point(value, gradient, hessian, probabilities[: self.equations.length])


class Maximum(NamedTuple):
    """The maximum empirical likelihood estimate; `value` is −2 log R there."""

    theta: Array
    value: Array
    cov: Array
    probabilities: Array
    status: Array


class Statistic(NamedTuple):
    """A test's statistic, and the probabilities under its hypothesis."""

    value: Any
    probabilities: Any
    status: Any


@compiled
def at_values(correction: Correction, values: Array, counts: Any) -> Statistic:
    """The ratio for the hypothesis that rows with these values have mean zero."""
    value, probabilities, status = dual.ratio(correction._dual(values, counts))
    return Statistic(value, probabilities[: len(values)], status)


@compiled
def at_point(ratio: Ratio, theta: Array) -> Statistic:
    """The ratio with every parameter given. It takes no derivative of the equations."""
    return at_values(ratio.correction, ratio.equations(theta), ratio.equations.counts)


def _covariance(equations: Equations, theta: Array) -> Array:
    transform = whiten(equations(theta), equations.counts).transform
    root = whiten(transform.T @ jax.jacfwd(equations.total)(theta), jnp.ones(equations.size))
    return root.transform @ root.transform.T


@compiled
def estimate(ratio: Ratio, start: Array, box: Box | None) -> Maximum:
    """Set out from the method of moments, which needs no start inside the hull."""
    equations = ratio.equations
    theta, cov, status = moments.solve(equations, moments.climb(equations, start, box), box)
    value, probabilities = jnp.zeros(()), equations.counts / equations.n
    solved = status == Status.CONVERGED
    if equations.size > len(start):
        found = minimise(ratio, theta, box)
        theta = jnp.where(solved, found.theta, theta)
        value, probabilities = found.point.value, found.point.extra
        outside = found.status == Status.NOT_FINITE
        status = jnp.where(
            solved, first_status((outside, Status.OUTSIDE), otherwise=found.status), status
        )
        value = dual.with_status(value, status)
        cov = _covariance(equations, theta)
    status = flag_jumps(equations, theta, cov, status)
    failed = jnp.where(status == Status.CONVERGED, 0, jnp.nan)
    return Maximum(theta, value, cov + failed, probabilities + failed, status)


def surface_of(ratio: Ratio, top: Maximum, box: Box | None) -> Surface:
    """What the paths of tests and intervals run over."""
    return Surface(ratio, top.theta, top.value, top.cov, box)


def fixes_everything(ratio: Ratio, null: Target) -> bool:
    """Whether the hypothesis is one value of θ, at which the ratio itself is the statistic."""
    size = ratio.equations.size
    is_plain_point = null.function is None and null.matrix.shape == (size, size)
    return is_plain_point and not isinstance(ratio.correction, Extended)


def profiled(surface: Surface, null: Target) -> Statistic:
    """The statistic for null(θ) = 0, with the other parameters profiled out."""
    ratio = surface.objective
    if fixes_everything(ratio, null):
        return _at_solution(ratio, null, surface.box)
    end = reach(surface, null, ratio.correction._expansion(ratio.equations.n))
    probabilities = jnp.where(end.status == Status.CONVERGED, end.extra, jnp.nan)
    return Statistic(end.statistic, probabilities, end.status)


@compiled
def _at_solution(ratio: Ratio, null: Target, box: Box | None) -> Statistic:
    theta = jnp.linalg.solve(null.matrix, null.shift)
    found = at_point(ratio, theta)
    if box is None:
        return found
    status = first_status((~box.holds(theta).all(), Status.OUTSIDE), otherwise=found.status)
    probabilities = jnp.where(status == Status.CONVERGED, found.probabilities, jnp.nan)
    return Statistic(dual.with_status(found.value, status), probabilities, status)
