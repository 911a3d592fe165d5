"""Refuses a function whose automatic derivatives are not the slopes of its values.

That is so where θ passes through a bisection, a `stop_gradient` or a wrong rule. Along a short
line, the trapezoid rule then misses each cell's rise by much the same. What a kink, a jump,
rounding or a solver's noise adds is confined to one cell, or changes from each to the next.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision, float_type, quietly
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Vector
from autobias.estimation.bound import BoundModel
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import these_rows
from autobias.tracing.program import may_lose_slopes

_MOST_ROWS, _MOST_LINES = 256, 8
# The line's nodes, in cells from the estimate. They keep off it, as a total's slope is zero there.
_NODES = np.arange(2, 8)
# A cell in standard errors, by precision; and at most as a share of 1 + |predictor|.
_CELL = 0.1, 0.3
_LONGEST = 0.02
# The shares of a first and a second derivative that may be lost, as to a solver's tolerance.
_TOLERANCES = 0.03, 0.15
# In last places.
_ROUNDING = 100
# Draws of a random effect are followed over these values, in so many rows. A jump of the last in a
# row's log-density spoils the integral.
_DRAWS = np.linspace(-4, 4, 400)
_ROWS_FOLLOWED = 16
_JUMP = 0.02

LOST_SLOPE = (
    "JAX finds no slope through a bisection, a search, a rounding or stop_gradient. Give a root "
    "its derivatives with jax.lax.custom_root, or end with two Newton steps; remove the "
    "stop_gradient; or correct the custom derivative rule."
)


def _is_missed(values: Float[Array, "*shape nodes rows"], slopes: Array, tolerance: float) -> bool:
    """Whether `slopes`, for each cell's length, steadily fail to give the rises of `values`."""
    rises = np.diff(values, axis=-2)
    misses = rises - (slopes[..., 1:, :] + slopes[..., :-1, :]) / 2
    # Values that stand still have lost the digits to tell.
    steady = np.maximum(misses.min(-2), -misses.max(-2)) * (rises != 0).all(-2)
    doubt = sum(abs(np.diff(part, 2, axis=-2)).max(-2) for part in (misses, slopes))
    doubt += _ROUNDING * np.finfo(float_type()).eps * (1 + abs(values).max(-2))
    is_sure = steady > doubt
    lost = np.where(is_sure, steady, 0)
    whole = np.where(np.isfinite(doubt), abs(rises).min(-2), 0)
    return bool(((lost**2).sum(-1) > tolerance**2 * (whole**2).sum(-1)).any())


def _standard_errors(rows: Likelihood, eta: Array, y: Array) -> Vector:
    """Roughly those of a shift in each predictor alone."""
    if rows.has_loglik:
        _, slopes, curvatures = rows.at(eta, y, 2)
        return np.nansum(slopes**2 + abs(np.einsum("aan->an", curvatures)), -1) ** -0.5
    values, slopes = rows.at(eta, y, 1)
    errors = np.linalg.norm(values, axis=-1) / abs(slopes).sum(-1)
    return np.fmin.reduce(errors.reshape(len(eta), -1), 1)


def _draws_as_predictors(likelihood: Likelihood) -> Likelihood:
    """The same with the random effects' draws, its first covariate, after its predictors."""
    kernel = likelihood.kernel
    y = kernel.pieces
    order = *range(y), y + 1, y, *range(y + 2, y + 1 + len(likelihood.covariates))
    function = kernel.function.part(order, kernel.function.program.results)
    kernel = replace(kernel, function=function, pieces=y + 1, tuned=False)
    return replace(likelihood, kernel=kernel, covariates=likelihood.covariates[1:])


def _check_no_jumps(rows: Likelihood, eta: Array, y: Array, draw: int) -> None:
    """Quadrature is placed and trusted by the derivatives in a draw, which miss a jump."""
    pick = these_rows(slice(_ROWS_FOLLOWED))
    points = np.repeat(pick(eta, -1)[:, None], len(_DRAWS), 1)
    points[draw] = _DRAWS[:, None]
    values, slopes = rows.rows(pick).at(points, pick(y, -1 - len(rows.response.shape)), 1)
    slopes = slopes[draw] * (_DRAWS[1] - _DRAWS[0])
    rises = np.diff(values, axis=0)
    misses = abs(rises - (slopes[1:] + slopes[:-1]) / 2)
    # A kink adds less than the change of slope.
    doubt = abs(np.diff(slopes, axis=0)) + _TOLERANCES[0] * abs(rises)
    if (misses > _JUMP + doubt).any():
        raise AutobiasError(
            "The log-likelihood jumps as a random effect's draw u moves, so it cannot be "
            "integrated over u. Make it smooth in u. For latent classes, write each cluster as one "
            "row with a vector response, and sum over the classes."
        )


@quietly
def check_slopes(bound: BoundModel, phi: Vector) -> None:
    """Compare the kernel's derivatives with its differences near `phi`, if they are in doubt."""
    likelihood = bound.likelihood
    if draws := bound.model.random:
        likelihood = _draws_as_predictors(likelihood)
    if not may_lose_slopes(likelihood.kernel.function.program, likelihood.kernel.pieces):
        return
    counted = np.flatnonzero(likelihood.weights)
    rng = np.random.default_rng(0)
    pick = these_rows(rng.permutation(counted)[:_MOST_ROWS])
    rows = likelihood.rows(pick)
    y = pick(bound.y, -1 - len(likelihood.response.shape))
    eta = rows.design.predictors(phi)
    if draws:
        # At draws of zero a scale has no slope to lose.
        u = np.asarray(rng.normal(size=(draws, rows.length)), eta.dtype)
        eta = np.concatenate([np.broadcast_to(eta, (len(eta), rows.length)), u])
    k = len(eta)
    cells = by_precision(*_CELL) * _standard_errors(rows, eta, y)
    cells = np.fmin(cells, _LONGEST * (1 + abs(eta).mean(1)))
    lines = cells[:, None] * (np.arange(k)[:, None] % _MOST_LINES == np.arange(min(k, _MOST_LINES)))
    points = eta[:, None, None] + (lines[..., None] * _NODES)[..., None]
    found = rows.at(points.astype(eta.dtype), y, 1 + likelihood.has_loglik)

    def along(derivative: Array) -> Array:
        return np.einsum("a...lnr,al->...lnr", derivative, lines)

    for order, values in enumerate(found[:-1]):
        slopes = along(found[order + 1])
        if order:
            values, slopes = along(values), along(slopes)
        if _is_missed(values, slopes, _TOLERANCES[order]):
            name = "log-likelihood" if likelihood.has_loglik else "estimating function"
            raise AutobiasError(
                f"The {name}'s {'second ' * order}derivatives disagree with how its values "
                f"change, so estimates and standard errors would be wrong. {LOST_SLOPE}"
            )
    for draw in range(k - draws, k):
        _check_no_jumps(rows, eta, y, draw)
