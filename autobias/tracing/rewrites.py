"""Faster or safer stand-ins for some primitives, used when a traced function is replayed.

Each has the value of the primitive it replaces, apart from the convention 0 · ∞ = 0, and
`checking.py` holds every kernel to that.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import by_precision, namespace
from autobias.tracing.fusion import held

# Logarithms and exponentials, in forms that vectorise and whose derivatives share their work.

_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD
# Beyond these the exponential is no normal number.
_EXP_RANGE = -708.39, 709.79
# In two parts, the first so short that its multiples are exact.
_LOG_TWO = 0.6931471803691238, 1.9082149292705877e-10
# Below this the logarithm's fourth derivative overflows, in float64 and float32.
_SLOPES_OVERFLOW = 1e-75, 1e-9


def polynomial(coefficients: list[float], x: Array) -> Array:
    """Horner's rule, with the constant term first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total * x + coefficient
    return total


@jax.custom_jvp
@jax.jit
def exp(x: Array) -> Array:
    """The exponential. In double precision XLA's takes three times as long."""
    if x.dtype != jnp.float64:
        return jnp.exp(x)
    # eˣ = 2ⁿ eʳ with |r| ≤ ½ log 2, where 14 terms of the series reach rounding error.
    inside = jnp.clip(x, *_EXP_RANGE)
    power = jnp.round(inside * (1 / math.log(2)))
    rest = inside - power * _LOG_TWO[0] - power * _LOG_TWO[1]
    value = polynomial([1 / math.factorial(j) for j in range(14)], rest)
    # The highest power, 2¹⁰²⁴, is no number, so one factor of two is kept apart.
    is_high = power > 0
    exponent = power + jnp.where(is_high, 2.0**52 + 1022, 2.0**52 + 1023)
    bits = jax.lax.bitcast_convert_type(exponent, jnp.int64) << 52
    value *= jax.lax.bitcast_convert_type(bits, jnp.float64)
    return held(jnp.where(x < _EXP_RANGE[0], 0.0, jnp.where(is_high, value + value, value)))


exp.defjvps(lambda tangent, value, _: tangent * value)


def exponential(x: Array | np.ndarray) -> Array | np.ndarray:
    """`exp` for NumPy arrays too."""
    return exp(x) if namespace(x) is jnp else np.exp(x)


@jax.custom_jvp
def logistic(x: Array) -> Array:
    return 1 / (1 + exp(-x))


logistic.defjvps(lambda tangent, value, _: tangent * (value * (1 - value)))


def _log_of_ratio(s: Array) -> Array:
    """log((1 + s)/(1 − s)) for |s| < 0.172, from the series for 2 artanh."""
    return s * polynomial([2 / (2 * j + 1) for j in range(11)], s * s)


@jax.custom_jvp
@jax.jit
def log(x: Array) -> Array:
    """The natural logarithm. In double precision XLA would call the C library for each number."""
    if x.dtype != jnp.float64:
        return jnp.log(x)
    # Split x into a power of two and a factor between √½ and √2.
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    power = (bits - _BITS_OF_ROOT_HALF) >> 52
    factor = jax.lax.bitcast_convert_type(bits - (power << 52), jnp.float64)
    value = power.astype(x.dtype) * math.log(2) + _log_of_ratio((factor - 1) / (factor + 1))
    special = jnp.where(x == 0, -jnp.inf, jnp.where(x > 0, x, jnp.nan))
    return held(jnp.where((x > 0) & (x < jnp.inf), value, special))


log.defjvps(lambda tangent, _, x: tangent / x)


@jax.custom_jvp
def log1p_of_fraction(x: Array) -> Array:
    """log(1 + x) for 0 ≤ x ≤ 1."""
    high = x > math.sqrt(2) - 1
    s = jnp.where(high, x - 1, x) / jnp.where(high, x + 3, x + 2)
    return held(_log_of_ratio(s) + jnp.where(high, math.log(2), 0.0).astype(x.dtype))


log1p_of_fraction.defjvps(lambda tangent, _, x: tangent / (1 + x))


@jax.custom_jvp
def log1p(x: Array) -> Array:
    """log(1 + x) from the plain logarithm, with a term for what 1 + x lost in rounding."""
    rounded = held(1 + x)
    lost = (x - (rounded - 1)) / rounded
    return held(log(rounded) + jnp.where(jnp.isfinite(lost), lost, 0.0))


log1p.defjvps(lambda tangent, _, x: tangent / (1 + x))


def _ratio(a: Array, b: Array) -> Array:
    """The smaller of eᵃ and eᵇ over the larger."""
    return exp(-jnp.abs(jnp.where(a == b, 0.0, a - b)))


@jax.custom_jvp
def logaddexp(a: Array, b: Array) -> Array:
    """log(eᵃ + eᵇ)."""
    return jnp.where(a >= b, a, b) + log1p_of_fraction(_ratio(a, b))


@jax.custom_jvp
def _shares(a: Array, b: Array) -> tuple[Array, Array]:
    """eᵃ and eᵇ over their sum, each to full relative accuracy."""
    ratio = _ratio(a, b)
    larger = 1 / (1 + ratio)
    smaller = ratio * larger
    return jnp.where(a >= b, larger, smaller), jnp.where(a >= b, smaller, larger)


def _weighted(share: Array, tangent: Array) -> Array:
    # A term of -inf has no share, whatever its slope.
    return jnp.where(share == 0, 0.0, share * tangent)


logaddexp.defjvps(
    lambda tangent, _, a, b: _weighted(_shares(a, b)[0], tangent),
    lambda tangent, _, a, b: _weighted(_shares(a, b)[1], tangent),
)


@_shares.defjvp
def _shares_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    first, second = _shares(*primals)
    change = _weighted(first * second, tangents[0] - tangents[1])
    return (first, second), (change, -change)


def xlogy(x: Array, y: Array) -> Array:
    """x log y, and 0 where x is 0."""
    is_extreme = (y < by_precision(*_SLOPES_OVERFLOW)) | jnp.isinf(y)
    return x * log(jnp.where((x == 0) & is_extreme, 1.0, y))


def xlog1py(x: Array, y: Array) -> Array:
    """x log(1 + y), and 0 where x is 0."""
    return x * log1p(jnp.where((x == 0) & ((y <= -1) | jnp.isinf(y)), 0.0, y))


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
    stirling = (z - 0.5) * log(z) - z + _HALF_LOG_TWO_PI + _series(-1, 1 / z)
    sine = _sin_pi(jnp.abs(x - jnp.round(x))) / math.pi
    factor = log(jnp.where(reflected, sine / rising, rising))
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
    leading = math.factorial(order - 1) * inverse**order if order else -log(z)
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
        -(za - 0.5) * log1p((b + (shift_c - shift_a)) / za)
        - (zb - 0.5) * log1p((a + (shift_c - shift_b)) / zb)
        + (excess - 0.5) * log(zc)
        + log(rc / ra / rb)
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


def _nan_where(is_outside: Callable[[Array], Array], value: Array, witness: Array) -> Array:
    outside = is_outside(witness)
    return jnp.where(outside if outside.shape == value.shape else outside.any(), jnp.nan, value)


def _level_where(is_level: Callable[[Array], Array], value: Array, witness: Array) -> Array:
    return jnp.where(is_level(witness), jax.lax.stop_gradient(value), value)


# Each takes a value and its witness; `guards.py` says where. No check drops them.
GUARDS: dict[str, Callable[[Array, Array], Array]] = {
    "nan_below_zero": partial(_nan_where, lambda witness: witness < 0),
    "nan_below_minus_one": partial(_nan_where, lambda witness: witness < -1),
    "nan_with": partial(_nan_where, jnp.isnan),
    "level_at_zero": partial(_level_where, lambda witness: witness == 0),
    "level_at_infinity": partial(_level_where, jnp.isinf),
}

STAND_INS: dict[str, Callable[..., Array]] = {
    "lgamma": lgamma,
    "digamma": lambda x: polygamma(0, x),
    "betaln": lambda a, b: betaln(*jnp.broadcast_arrays(a, b)),
    "exp": exp,
    "logistic": logistic,
    "log": log,
    "log1p": log1p,
    "xlogy": xlogy,
    "xlog1py": xlog1py,
    "logaddexp": lambda a, b: logaddexp(*jnp.broadcast_arrays(a, b)),
    "max": _larger,
    "min": _smaller,
    "erf": _with_finite_argument(jax.lax.erf),
    "erfc": _with_finite_argument(jax.lax.erfc),
    "data_times_log": _guarded_product,
}


def apply(name: str, inputs: Sequence[Array]) -> Array | None:
    """The stand-in's result, or None where the primitive itself should run."""
    if name in GUARDS:
        return GUARDS[name](*map(jnp.asarray, inputs))
    if name in STAND_INS and jnp.issubdtype(inputs[0].dtype, jnp.floating):
        return STAND_INS[name](*inputs)
    return None
