"""Solves an estimator's equations subject to target(θ) = value.

The adjustment and the penalty stay those of the full model; only the steps are restricted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import by_precision, select
from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.problem import Problem, controls
from autobias.estimation.scoring import Equations, find_root
from autobias.inference.targets import Target
from autobias.numerics.linalg import Inverse, invert, norm


class Point(NamedTuple):
    """A restricted solution.

    Attributes:
        objective: The log-likelihood with its penalty.
        score: The adjusted score statistic for the restriction.
        pull: The unrestricted scoring step's effect on the target, whose sign is the score's.
    """

    phi: Array
    cov: Array
    objective: Array
    score: Array
    pull: Array
    status: Array


def _project(problem: Problem, target: Target, value: Array, cov: Array, phi: Array) -> Array:
    """The nearest point, in the metric of `cov`, where the restriction holds; NaN if none."""

    def improve(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        current, jacobian = target.in_working(problem.likelihood.coordinates, state[0])
        precision = invert(jacobian @ cov @ jacobian.T).matrix
        step = cov @ jacobian.T @ precision @ (value - current)
        return state[0] + step, norm(value - current, precision), state[2] + 1

    state = (phi, jnp.asarray(jnp.inf), jnp.array(0))
    if target.function is None:
        return improve(state)[0]
    close = by_precision(1e-7, 1e-3)
    phi, miss, _ = jax.lax.while_loop(lambda s: (s[1] > close) & (s[2] < 30), improve, state)
    return jnp.where(miss <= close, phi, jnp.nan)


def solve_restricted(
    estimator: Estimator,
    problem: Problem,
    y: Array,
    target: Target,
    value: Array,
    phi: Array,
    cov: Array,
    infinite: Any = False,
) -> Point:
    """Solve under the restriction, from a nearby `phi` where the covariance is about `cov`.

    Where the solution may be `infinite`, stop before its information is lost in rounding. The
    objective is then off by the square of the last step.
    """
    likelihood = problem.likelihood
    start = _project(problem, target, value, cov, phi)
    problem = problem.near(start)

    def evaluate(point: Array) -> Equations:
        at = estimator.equations(problem, y, point)
        _, jacobian = target.in_working(likelihood.coordinates, point)
        step = at.inverse.matrix @ at.value
        spread = jacobian @ estimator.covariance(problem, y, point, at) @ jacobian.T
        score = norm(jacobian @ step, invert(spread).matrix) ** 2
        # Stiffening across the restriction leaves the steps along it unchanged, and makes an
        # observed information definite where only its restricted part is.
        stiff = (
            at.information + 10 * jacobian.T @ invert(jacobian @ cov @ jacobian.T).matrix @ jacobian
        )
        inverse = invert(stiff)
        across = inverse.matrix @ jacobian.T
        along = inverse.matrix - across @ invert(jacobian @ across).matrix @ across.T
        # The determinant is withheld: a supremum at an infinite nuisance parameter will do.
        restricted = Inverse(along, jnp.zeros(()), inverse.definite & likelihood.admits(point))
        extra = (
            inverse.matrix,
            jnp.where(at.inverse.definite, score, jnp.nan),
            (jacobian @ step)[0],
        )
        return at._replace(information=stiff, inverse=restricted, extra=extra)

    def advance(point: Array, step: Array) -> Array:
        return _project(problem, target, value, cov, likelihood.advance(point, step))

    has_loglik, blank = not likelihood.density.is_score, (cov, jnp.zeros(()), jnp.zeros(()))
    settings = select(infinite, controls(1e-4), controls(1e-7))
    root = find_root(evaluate, advance, start, settings, has_loglik, blank)
    at = root.equations
    status = root.status
    if problem.expectation is not None:
        inexact = (status == Status.CONVERGED) & ~(at.error <= problem.expectation.limit)
        status = jnp.where(inexact, int(Status.INEXACT), status)
    objective = at.loglik + at.penalty if has_loglik else jnp.zeros(())
    return Point(root.phi, at.extra[0], objective, at.extra[1], at.extra[2], status)


def walk_to_null(
    estimator: Estimator,
    problem: Problem,
    y: Array,
    target: Target,
    phi: Array,
    cov: Array,
    infinite: Any = False,
) -> Point:
    """Solve under target = 0, approaching it in stages where one leap would fail."""
    origin = target(problem.likelihood.coordinates.to_theta(phi))

    def stage(state: tuple[Point, Array, Array, Array]) -> tuple[Point, Array, Array, Array]:
        last, done, stride, count = state
        aim = jnp.minimum(done + stride, 1.0)
        point = solve_restricted(
            estimator, problem, y, target, (1 - aim) * origin, last.phi, last.cov, infinite
        )
        good = point.status == Status.CONVERGED
        last = select(good, point, last._replace(status=point.status))
        stride = jnp.where(point.status == Status.INEXACT, 0.0, stride * jnp.where(good, 2, 0.25))
        return last, jnp.where(good, aim, done), stride, count + 1

    state = (unsolved(phi, cov), jnp.zeros(()), jnp.ones(()), jnp.array(0))
    end, done, _, _ = jax.lax.while_loop(
        lambda s: (s[1] < 1) & (s[2] > 1e-5) & (s[3] < 60), stage, state
    )
    stopped = jnp.where(end.status == Status.CONVERGED, int(Status.NOT_CONVERGED), end.status)
    return end._replace(status=jnp.where(done < 1, stopped, end.status))


def unsolved(phi: Array, cov: Array) -> Point:
    """A place to start from."""
    zero = jnp.zeros(())
    return Point(phi, cov, zero, zero, zero, jnp.asarray(Status.NOT_CONVERGED, jnp.int32))
