"""Derivatives in both modes, for a function that has them in only one.

Its whole Jacobian is found in the mode that it has. A tangent is then a product with that matrix,
which JAX can also transpose.
"""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from autobias.core.shapes import Array, Tree

# The tangents of the arguments that move, by position.
Moving = dict[int, Array]


def moving(tangents: Sequence[Array]) -> Moving:
    """Of the tangents that a rule with symbolic zeros is given."""
    return {
        position: tangent
        for position, tangent in enumerate(tangents)
        if not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0
    }


def times(jacobians: Sequence[Array], tangents: Moving) -> jax.Array:
    """The tangent of one result, from its Jacobian in each moving argument."""
    pairs = zip(jacobians, tangents.values(), strict=True)
    return sum(jnp.tensordot(jacobian, tangent, tangent.ndim) for jacobian, tangent in pairs)


def from_forward_mode(function: Callable[..., Tree]) -> Callable[..., Tree]:
    """For a function with real results and a loop of unknown length, which has no reverse mode."""
    both = jax.custom_jvp(lambda *arguments: function(*arguments))

    @partial(both.defjvp, symbolic_zeros=True)
    def rule(primals: Sequence[Array], all_tangents: Sequence[Array]) -> tuple[Tree, Tree]:
        tangents = moving(all_tangents)
        expanded = jax.jacfwd(lambda *a: (function(*a),) * 2, tuple(tangents), has_aux=True)
        jacobians, results = from_forward_mode(expanded)(*primals)
        return results, jax.tree.map(lambda _, each: times(each, tangents), results, jacobians)

    return both
