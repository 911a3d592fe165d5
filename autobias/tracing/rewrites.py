"""Faster or safer stand-ins for some primitives, used when a traced function is replayed.

Each has the value of the primitive it replaces, apart from the convention 0 · ∞ = 0, and
`checking.py` holds every kernel to that.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from autobias.tracing import logarithms
from autobias.tracing.fusion import held
from autobias.tracing.logarithms import polynomial

# The log-gamma family, from Stirling's series. XLA's trigamma costs as much as a hundred
# exponentials. These are plain arithmetic, so they vectorise, and each derivative is again a closed
# form.

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)
# The series reach rounding error from here on; smaller arguments are shifted up by as much.
_SHIFT = 10
_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


def _sin_pi(x: Array) -> Array:
    """sin(πx) for |x| ≤ ½."""
    taylor = [(-1) ** j * math.pi ** (2 * j + 1) / math.factorial(2 * j + 1) for j in range(11)]
    return x * polynomial(taylor, x * x)


def _series(order: int, inverse: Array) -> Array:
    """The sum over Bernoulli numbers in the expansion of lgamma's derivative `order` + 1."""
    coefficients = [
        b * math.factorial(2 * j + order - 1) / math.factorial(2 * j)
        for j, b in enumerate(_BERNOULLI, start=1)
    ]
    return inverse ** (order + 2) * polynomial(coefficients, inverse * inverse)


def _shifted(x: Array) -> tuple[Array, Array]:
    """Return z ≥ 10 and Γ(z)/Γ(x), for positive x."""
    small = x < _SHIFT
    # Factors pair up: (x + j)(x + 9 - j) = x(x + 9) + j(9 - j).
    base = x * (x + 9)
    rising = base * (base + 8) * (base + 14) * (base + 18) * (base + 20)
    return jnp.where(small, x + _SHIFT, x), jnp.where(small, rising, 1.0)


@jax.custom_jvp
@jax.jit
def lgamma(x: Array) -> Array:
    """log |Γ(x)|."""
    reflected = x <= 0
    z, rising = _shifted(jnp.where(reflected, 1 - x, x))
    stirling = (z - 0.5) * jnp.log(z) - z + _HALF_LOG_TWO_PI + _series(-1, 1 / z)
    sine = _sin_pi(jnp.abs(x - jnp.round(x))) / math.pi
    factor = jnp.log(jnp.where(reflected, sine / rising, rising))
    value = jnp.where(reflected, -stirling, stirling) - factor
    return held(jnp.where(jnp.isinf(x), jnp.inf, jnp.where((x == 1) | (x == 2), 0.0, value)))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def polygamma(order: int, x: Array) -> Array:
    """Derivative `order` of the digamma function."""
    reflected = x <= 0
    positive = jnp.where(reflected, 1 - x, x)
    small = positive < _SHIFT
    z = jnp.where(small, positive + _SHIFT, positive)
    inverse = 1 / z
    leading = math.factorial(order - 1) * inverse**order if order else -jnp.log(z)
    pairs = [(positive + j, positive + (_SHIFT - 1 - j)) for j in range(_SHIFT // 2)]
    steps = sum((a ** (order + 1) + b ** (order + 1)) / (a * b) ** (order + 1) for a, b in pairs)
    rest = math.factorial(order) * (inverse ** (order + 1) / 2 + jnp.where(small, steps, 0.0))
    value = leading + rest + _series(order, inverse)
    mirrored = -value - _cotangent_derivative(order, x)
    return held(jnp.where(reflected, mirrored, (-1) ** (order + 1) * value))


lgamma.defjvps(lambda tangent, _, x: tangent * polygamma(0, x))


@polygamma.defjvp
def _polygamma_jvp(
    order: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    return polygamma(order, primals[0]), tangents[0] * polygamma(order + 1, primals[0])


def _cotangent_derivative(order: int, x: Array) -> Array:
    """Derivative `order` of π cot(πx), a polynomial in the cotangent."""
    coefficients = [0.0, math.pi]
    for _ in range(order):
        slope = [-math.pi * j * c for j, c in enumerate(coefficients)][1:]
        coefficients = [a + b for a, b in zip([*slope, 0, 0], [0, 0, *slope], strict=True)]
    fraction = x - jnp.round(x)
    return polynomial(coefficients, _sin_pi(0.5 - jnp.abs(fraction)) / _sin_pi(fraction))


@jax.custom_jvp
@jax.jit
def betaln(a: Array, b: Array) -> Array:
    """log B(a, b) for positive a and b, with no cancellation when either is large."""
    za, ra = _shifted(a)
    zb, rb = _shifted(b)
    zc, rc = _shifted(a + b)
    # Stirling's leading terms, regrouped so that only ratios of the arguments appear.
    shift_a, shift_b, shift_c = (jnp.where(v < _SHIFT, _SHIFT, 0.0) for v in (a, b, a + b))
    excess = shift_a + shift_b - shift_c
    value = (
        -(za - 0.5) * jnp.log1p((b + (shift_c - shift_a)) / za)
        - (zb - 0.5) * jnp.log1p((a + (shift_c - shift_b)) / zb)
        + (excess - 0.5) * jnp.log(zc)
        + jnp.log(rc / ra / rb)
        + (_HALF_LOG_TWO_PI - excess)
        + (_series(-1, 1 / za) + _series(-1, 1 / zb) - _series(-1, 1 / zc))
    )
    return held(jnp.where((a < 0) | (b < 0), jnp.nan, value))


betaln.defjvps(
    lambda tangent, _, a, b: tangent * (polygamma(0, a) - polygamma(0, a + b)),
    lambda tangent, _, a, b: tangent * (polygamma(0, b) - polygamma(0, a + b)),
)


# The other stand-ins, and the table of them all.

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
    "lgamma": lgamma,
    "digamma": lambda x: polygamma(0, x),
    "betaln": lambda a, b: betaln(*jnp.broadcast_arrays(a, b)),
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
