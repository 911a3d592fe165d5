"""The root of estimating equations; with more equations than parameters, the GMM estimate."""

from typing import NamedTuple

import jax.numpy as jnp

from autobias.core.arrays import by_precision
from autobias.core.shapes import Count, Matrix, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.estimation.descent import Quadratic, least_squares, minimise, with_jacobian
from autobias.likelihood.constraints import Box
from autobias.likelihood.equations import RowEquations
from autobias.numerics.driver import drive
from autobias.numerics.linalg import invert, norm
from autobias.numerics.whitening import whiten

_MOST_ROUNDS = 12


class MomentEstimate(NamedTuple):
    """An estimate with its efficient covariance, which for a root is the sandwich."""

    theta: Vector
    cov: Matrix
    status: Count
    rounds: Count = 0


def _climb(equations: RowEquations, start: Vector, box: Box | None) -> Vector:
    """Where the equations are a score, the likelihood is a surer guide than their length."""
    loglik = equations.loglik
    if loglik is None:
        return start

    def deviance(theta: Vector) -> Quadratic:
        score, slope = with_jacobian(equations.total, theta)
        value = equations.counts @ equations.each(loglik, theta)
        return Quadratic(-2 * value, -2 * score, -2 * slope)

    return minimise(deviance, start, box)[0]


def solve_moments(equations: RowEquations, start: Vector, box: Box | None) -> MomentEstimate:
    """Minimise the equations' standardised length, standardising afresh until nothing moves."""
    exact = equations.size == len(start)
    close = by_precision(1e-5, 1e-2)

    def refit(last: MomentEstimate, _: None) -> MomentEstimate:
        white, rounds = whiten(equations(last.theta), equations.counts), last.rounds + 1

        def length(theta: Vector) -> Quadratic:
            residual = with_jacobian(lambda t: equations.total(t) @ white.transform, theta)
            return least_squares(*residual)

        theta, point, ending = minimise(length, last.theta, box)
        information = point.hessian / 2
        # The first round may be weighted by a poor start, so its verdict is not final.
        settled = norm(theta - last.theta, information) < close
        status = first_status(
            (ending == Status.NOT_FINITE, Status.NOT_FINITE),
            (~settled & (rounds < _MOST_ROUNDS), RUNNING),
            (white.redundant.any() | (ending == Status.UNIDENTIFIED), Status.UNIDENTIFIED),
            (exact & ~(settled & (point.value < close)), Status.NOT_CONVERGED),
            otherwise=ending,
        )
        return MomentEstimate(theta, invert(information).matrix, status, rounds)

    start = _climb(equations, start, box)
    return drive(refit, MomentEstimate(start, jnp.eye(len(start)), jnp.int32(RUNNING)))
