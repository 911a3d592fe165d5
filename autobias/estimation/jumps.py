"""Detects jumps in θ, which automatic differentiation passes over in silence."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.shapes import Count, Flag, Matrix, Scalar, Vector
from autobias.core.status import Status, first_status
from autobias.likelihood.equations import RowEquations
from autobias.numerics.whitening import whiten
from autobias.tracing.dependence import may_jump

_CELLS = 96
# In standard errors.
_REACH, _LEAST_JUMP = 3, 0.1


def _jumps(standardised: Callable[[Vector], Vector], theta: Vector, cov: Matrix) -> Flag:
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


def flag_jumps(
    equations: RowEquations,
    theta: Vector,
    cov: Matrix,
    status: Count,
    embed: Callable[[Vector], Vector] = jnp.asarray,
) -> Count:
    """The status of a search that trusted the equations' derivatives: INEXACT if they jump."""
    if not may_jump(equations.function):
        return status
    transform = whiten(equations(embed(theta)), equations.counts).transform
    rough = _jumps(lambda t: equations.total(embed(t)) @ transform, theta, cov)
    unsolvable = (status == Status.UNIDENTIFIED) | (status == Status.NOT_FINITE)
    if equations.loglik is not None:
        # On the way to an infinite maximum a score drowns in rounding, which looks like jumps.
        unsolvable = status != Status.CONVERGED
    return first_status((rough & ~unsolvable, Status.INEXACT), otherwise=status)
