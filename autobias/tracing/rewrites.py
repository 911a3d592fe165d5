"""Faster or safer stand-ins for some primitives, used when a traced function is replayed.

Each has the value of the primitive it replaces, apart from the convention 0 · ∞ = 0, and
`checking.py` holds every kernel to that.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array

from autobias.tracing import logarithms, special

# The error function has reached its limit long before this.
_AS_GOOD_AS_INFINITE = 1e3


def _larger(a: Array, b: Array) -> Array:
    # JAX averages the two slopes at a tie, which gives sorted pairs wrong second derivatives.
    return jnp.where((a >= b) | jnp.isnan(a), a, b)


def _smaller(a: Array, b: Array) -> Array:
    return jnp.where((a >= b) | jnp.isnan(b), b, a)


def _guarded_product(data: Array, term: Array) -> Array:
    # y·log(p) + (1 - y)·log(1 - p) must survive p nearing 0 or 1, where derivatives overflow.
    return jnp.where((data == 0) & ~jnp.isnan(term), 0.0, data * term)


def _with_finite_argument(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    # An infinite cut point would turn second derivatives into ∞ · 0.
    return lambda x: function(jnp.where(jnp.isinf(x), jnp.sign(x) * _AS_GOOD_AS_INFINITE, x))


STAND_INS: dict[str, Callable[..., Array]] = {
    "lgamma": special.lgamma,
    "digamma": lambda x: special.polygamma(0, x),
    "betaln": lambda a, b: special.betaln(*jnp.broadcast_arrays(a, b)),
    "exp": logarithms.exp,
    "logistic": logarithms.logistic,
    "log": logarithms.log,
    "log1p": logarithms.log1p,
    "xlogy": logarithms.xlogy,
    "xlog1py": logarithms.xlog1py,
    "logaddexp": lambda a, b: logarithms.logaddexp(*jnp.broadcast_arrays(a, b)),
    "max": _larger,
    "min": _smaller,
    "erf": _with_finite_argument(jax.lax.erf),
    "erfc": _with_finite_argument(jax.lax.erfc),
    "data_times_log": _guarded_product,
}


def apply(name: str, inputs: Sequence[Array]) -> Array | None:
    """The stand-in's result, or None where the primitive itself should run."""
    if name in STAND_INS and jnp.issubdtype(inputs[0].dtype, jnp.floating):
        return STAND_INS[name](*inputs)
    return None
