"""Detects jumps in θ, which automatic differentiation passes over in silence."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from autobias.core.status import Status, first_status
from autobias.equations.reading import Equations
from autobias.equations.whitening import whiten
from autobias.tracing.predictors import downstream
from autobias.tracing.program import Traced

_STEPS = {
    *("lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"),
    *("random_gamma", "pure_callback"),
}
_CELLS = 96


def _is_step(equation: Any) -> bool:
    """Whether an operation, or one in its body, turns real numbers into discrete ones."""
    name = equation.primitive.name
    takes_reals = any(jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.invars)
    if name == "convert_element_type":
        return takes_reals and not jnp.issubdtype(equation.params["new_dtype"], jnp.inexact)
    if name == "custom_jvp_call":
        # Functions such as softplus branch inside, but state their own derivative.
        return False
    if name in _STEPS:
        return takes_reals
    return any(_is_step(e) for body in core.jaxprs_in_params(equation.params) for e in body.eqns)


def may_jump(function: Traced, slot: int = 0) -> bool:
    """Whether the argument in `slot` reaches a comparison or a rounding."""
    varying = downstream(function.program, slot)
    return any(
        op.equation is not None and varying.intersection(op.inputs) and _is_step(op.equation)
        for op in function.program.operations
    )


def _jumps(standardised: Callable[[Array], Array], theta: Array, cov: Array) -> Array:
    """Whether derivatives fail to account for the change over one or three standard errors.

    The trapezoid rule's error shrinks with the grid for smooth and kinked functions. What jumps
    contribute does not.
    """
    mixture = np.sqrt(np.arange(1, len(theta) + 1))
    direction = jnp.linalg.cholesky(cov) @ (mixture / np.linalg.norm(mixture))
    values, slopes = jax.lax.map(
        lambda t: jax.jvp(standardised, (theta + t * direction,), (direction,)),
        jnp.linspace(-3, 3, _CELLS + 1),
    )

    def defect(start: int, every: int) -> Array:
        value, slope = (part[start : _CELLS + 1 - start : every] for part in (values, slopes))
        rise = (slope[1:] + slope[:-1]).sum(axis=0) * 3 * every / _CELLS
        return jnp.linalg.norm(value[-1] - value[0] - rise)

    fine, coarse = (jnp.array([defect(0, k), defect(_CELLS // 3, k)]) for k in (1, 4))
    return jnp.any((fine > 0.1) & (jnp.abs(coarse - fine) < 0.25 * fine))


def flag_jumps(
    equations: Equations,
    theta: Array,
    cov: Array,
    status: Array,
    embed: Callable[[Array], Array] = jnp.asarray,
) -> Array:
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
