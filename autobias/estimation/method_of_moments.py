"""The root of estimating equations, or their GMM estimate; and why there may be none."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import by_precision
from autobias.core.errors import AutobiasError, listing, rows_where
from autobias.core.shapes import Count, Flag, Matrix, Scalar, Theta, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.estimation.descent import Moves, Quadratic, least_squares, minimise, with_jacobian
from autobias.estimation.slopes import LOST_SLOPE
from autobias.likelihood.equations import RowEquations
from autobias.likelihood.parameters import Box
from autobias.likelihood.unknowns import Unknowns
from autobias.numerics.driver import drive
from autobias.numerics.linalg import invert, norm, whiten
from autobias.tracing.program import may_be_discontinuous, may_lose_slopes

_MOST_ROUNDS = 12

_CELLS = 96
# In standard errors.
_REACH, _LEAST_JUMP = 3, 0.1

STEPS = (
    "The equations jump as the parameters move, so their derivatives mislead. For a quantile use "
    "el.quantile, and for given parameters el.test. Otherwise smooth each step, as in "
    "jax.nn.sigmoid((theta - y) / bandwidth) for y <= theta. "
    f"If they are smooth, part of their slope is lost. {LOST_SLOPE}"
)
# A direction is flat below this share of the largest singular value, and moves the parameters
# that have more than this part in it.
_FLAT, _INVOLVED = 1e-6, 1e-3

# New weights no longer matter once they move the estimate by so few standard errors, by precision.
_SETTLED = 1e-5, 1e-2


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

    return minimise(deviance, start, Moves(box))[0]


def solve_moments(equations: RowEquations, start: Vector, box: Box | None) -> MomentEstimate:
    """Minimise the equations' standardised length, standardising afresh until nothing moves."""
    exact = equations.size == len(start)
    close = by_precision(*_SETTLED)

    def refit(last: MomentEstimate, _: None) -> MomentEstimate:
        white = whiten(equations(last.theta), equations.counts)
        rounds = last.rounds + 1

        def length(theta: Vector) -> Quadratic:
            residual = with_jacobian(lambda t: equations.total(t) @ white.transform, theta)
            return least_squares(*residual)

        theta, point, ending = minimise(length, last.theta, Moves(box))
        information = point.hessian / 2
        # The first round may be weighted by a poor start, so its verdict is not final.
        settled = norm(theta - last.theta, information) < close
        # On the way to an infinite root the information vanishes, so only the gain shows a move.
        before = equations.total(last.theta) @ white.transform
        settled &= before @ before - point.value < close * (1 + point.value)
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


def _is_discontinuous(standardised: Callable[[Vector], Vector], theta: Vector, cov: Matrix) -> Flag:
    """Whether derivatives fail to account for the change over one or three standard errors.

    The trapezoid rule's error shrinks with the grid for smooth and kinked functions. What jumps
    contribute does not.
    """
    mixture = np.sqrt(np.arange(1, len(theta) + 1))
    direction = jnp.linalg.cholesky(cov) @ (mixture / np.linalg.norm(mixture))
    values, slopes = jax.lax.map(
        lambda t: jax.jvp(standardised, (theta + t * direction,), (direction,)),
        jnp.linspace(-_REACH, _REACH, _CELLS + 1),
    )

    def defect(start: int, every: int) -> Scalar:
        value, slope = (part[start : _CELLS + 1 - start : every] for part in (values, slopes))
        rise = (slope[1:] + slope[:-1]).sum(axis=0) * _REACH * every / _CELLS
        return jnp.linalg.norm(value[-1] - value[0] - rise)

    fine, coarse = (jnp.array([defect(0, k), defect(_CELLS // _REACH, k)]) for k in (1, 4))
    return jnp.any((fine > _LEAST_JUMP) & (jnp.abs(coarse - fine) < fine / 4))


def flag_discontinuities(
    equations: RowEquations,
    theta: Vector,
    cov: Matrix,
    status: Count,
    embed: Callable[[Vector], Vector] = jnp.asarray,
) -> Count:
    """The status of a search that trusted the equations' derivatives: INEXACT if they jump."""
    function = equations.function
    if not (may_be_discontinuous(function) or may_lose_slopes(function.program)):
        return status
    transform = whiten(equations(embed(theta)), equations.counts).transform
    rough = _is_discontinuous(lambda t: equations.total(embed(t)) @ transform, theta, cov)
    unsolvable = (status == Status.UNIDENTIFIED) | (status == Status.NOT_FINITE)
    if equations.loglik is not None:
        # On the way to an infinite maximum a score drowns in rounding, which looks like jumps.
        unsolvable = status != Status.CONVERGED
    return first_status((rough & ~unsolvable, Status.INEXACT), otherwise=status)


def undetermined(jacobian: Matrix) -> Flag:
    """Which parameters can move, alone or together, without changing the function."""
    jacobian = np.asarray(jacobian, float)
    for axis in (0, 1, 0):
        lengths = np.linalg.norm(jacobian, axis=axis, keepdims=True)
        jacobian = jacobian / np.where(lengths > 0, lengths, 1)
    _, values, directions = np.linalg.svd(jacobian)
    flat = directions[np.sum(values > _FLAT * values[0]) :]
    return np.linalg.norm(flat, axis=0) > _INVOLVED


def check_finite(equations: RowEquations, theta: Theta, role: str) -> None:
    """Refuse equations that are NaN or infinite at `theta`, naming the rows."""
    bad = ~np.isfinite(equations.unpooled(jnp.asarray(theta))).all(axis=1)
    if bad.any():
        raise AutobiasError(
            f"The estimating function is NaN or infinite at {role} in {rows_where(bad)}. Choose "
            "values at which it is defined, or correct those rows."
        )


def check_independent(equations: RowEquations, theta: Theta, where: str) -> None:
    """Refuse equations that are constant or collinear over the rows, naming them."""
    with_constant = jnp.column_stack([jnp.ones(equations.length), equations(theta)])
    redundant = np.flatnonzero(whiten(with_constant, equations.counts).redundant[1:])
    units = "rows" if equations.unpooled is equations else "clusters or blocks"
    if len(redundant):
        raise AutobiasError(
            f"The equations are collinear {where}: number {listing(redundant)} (counting from 0) "
            f"is constant over the {units}, or a combination of earlier ones. Drop it, or check "
            "for constant or repeated columns and for too few distinct observations."
        )


def check_root(equations: RowEquations, unknowns: Unknowns, theta: Theta, status: Count) -> None:
    """Raise if the failure lies in the equations, and not in the search."""
    if status == Status.INEXACT:
        raise AutobiasError(STEPS)
    if status == Status.NOT_FINITE:
        check_finite(equations, unknowns.start, "init")
        raise AutobiasError(
            "The derivative of the estimating function is not finite at init. Start away from "
            "points such as the zero of a square root."
        )
    if status != Status.UNIDENTIFIED:
        return
    theta = jnp.asarray(theta)
    layout = unknowns.layout
    loose = undetermined(jax.jacfwd(equations.total)(theta))
    if loose.any() and may_be_discontinuous(equations.function) and equations.loglik is None:
        raise AutobiasError(f"No derivative determines {layout.describe(loose)}. {STEPS}")
    if loose.any():
        raise AutobiasError(
            f"The equations do not determine {layout.describe(loose)}: some change in them "
            "leaves every equation as it is. Drop collinear columns or unused parameters, try "
            "another init, and check that the data are not separated."
        )
    check_independent(equations, theta, "at the estimate")
