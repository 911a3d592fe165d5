"""Whether a traced function may jump as its first argument moves."""

import jax.numpy as jnp
from jax.extend import core

from autobias.tracing.program import Traced

_STEPS = {
    *("lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"),
    *("random_gamma", "pure_callback"),
}


def _is_step(equation: core.JaxprEqn) -> bool:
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


def may_be_discontinuous(function: Traced) -> bool:
    """Whether the first argument reaches a comparison or a rounding."""
    varying = function.program.downstream(0)
    return any(
        op.equation is not None and varying.intersection(op.inputs) and _is_step(op.equation)
        for op in function.program.operations
    )
