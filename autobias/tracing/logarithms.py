"""Logarithms and exponentials, in forms that vectorise and whose derivatives share their work."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import by_precision, namespace
from autobias.tracing.fusion import held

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
