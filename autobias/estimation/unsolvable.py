"""Says why estimating equations could not be solved."""

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.errors import AutobiasError, listing, rows_where
from autobias.core.shapes import Count, Flag, Matrix, Theta
from autobias.core.status import Status
from autobias.likelihood.equations import RowEquations
from autobias.likelihood.unknowns import Unknowns
from autobias.numerics.whitening import whiten
from autobias.tracing.dependence import may_jump

STEPS = (
    "The equations jump as the parameters move, so their derivatives mislead. For a quantile use "
    "el.quantile, and for given parameters el.test. Otherwise smooth each step, as in "
    "jax.nn.sigmoid((theta - y) / bandwidth) for y <= theta."
)
# A direction is flat below this share of the largest singular value, and moves the parameters
# that have more than this part in it.
_FLAT, _INVOLVED = 1e-6, 1e-3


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
    theta, layout = jnp.asarray(theta), unknowns.layout
    loose = undetermined(jax.jacfwd(equations.total)(theta))
    if loose.any() and may_jump(equations.function) and equations.loglik is None:
        raise AutobiasError(f"No derivative determines {layout.describe(loose)}. {STEPS}")
    if loose.any():
        raise AutobiasError(
            f"The equations do not determine {layout.describe(loose)}: some change in them "
            "leaves every equation as it is. Drop collinear columns or unused parameters, try "
            "another init, and check that the data are not separated."
        )
    check_independent(equations, theta, "at the estimate")
