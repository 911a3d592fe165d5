"""The root of estimating equations; with more equations than parameters, the GMM estimate."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import by_precision
from autobias.core.status import Status, first_status
from autobias.equations.descent import RUNNING, Point, least_squares, minimise
from autobias.equations.reading import Equations
from autobias.equations.whitening import whiten
from autobias.likelihood.constraints import Box
from autobias.numerics.linalg import invert, norm


class Root(NamedTuple):
    """An estimate with its efficient covariance, which for a root is the sandwich."""

    theta: Array
    cov: Array
    status: Array


def climb(equations: Equations, start: Array, box: Box | None) -> Array:
    """Where the equations are a score, the likelihood is a surer guide than their length."""
    loglik = equations.loglik
    if loglik is None:
        return start

    def deviance(theta: Array) -> Point:
        slope, score = jax.jacfwd(lambda t: (equations.total(t),) * 2, has_aux=True)(theta)
        return Point(-2 * equations.counts @ equations.each(loglik, theta), -2 * score, -2 * slope)

    return minimise(deviance, start, box).theta


def solve(equations: Equations, start: Array, box: Box | None, rounds: int = 12) -> Root:
    """Minimise the equations' standardised length, standardising afresh until nothing moves."""
    exact = equations.size == len(start)
    close = by_precision(1e-5, 1e-2)

    def refit(state: tuple[Root, Array]) -> tuple[Root, Array]:
        (theta, _, _), count = state
        white = whiten(equations(theta), equations.counts)
        residual = partial(least_squares, lambda t: equations.total(t) @ white.transform)
        found = minimise(residual, theta, box)
        information = found.point.hessian / 2
        # The first round may be weighted by a poor start, so its verdict is not final.
        settled = norm(found.theta - theta, information) < close
        last = settled | (count + 1 >= rounds)
        unsolved = exact & ~(settled & (found.point.value < close))
        status = first_status(
            (found.status == Status.NOT_FINITE, Status.NOT_FINITE),
            (~last, RUNNING),
            (white.redundant.any() | (found.status == Status.UNIDENTIFIED), Status.UNIDENTIFIED),
            (unsolved, Status.NOT_CONVERGED),
            otherwise=found.status,
        )
        return Root(found.theta, invert(information).matrix, status), count + 1

    state = Root(start, jnp.eye(len(start)), jnp.int32(RUNNING)), jnp.int32(0)
    return jax.lax.while_loop(lambda state: state[0].status == RUNNING, refit, state)[0]
