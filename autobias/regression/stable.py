"""Pieces of log-likelihoods, in forms whose values and derivatives keep their accuracy."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln

from autobias.tracing.rewrites import polynomial

# log1p(t)/t is summed as a series below this t, with terms enough for double precision.
_SMALL_RATIO = 0.03
_RATIO_SERIES = [(-1) ** j / (j + 1) for j in range(12)]
# Below this step, the terms B₂ⱼ/{2j(2j − 1)} of Stirling's series that follow reach that precision.
_SMALL_STEP = 0.1
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]


def log1mexp(x: Array) -> Array:
    """log(1 − eˣ); NaN for positive x. The two forms, and where they meet, are Mächler's (2012)."""
    near = x > -math.log(2)
    close = jnp.where(near, x, -1.0)
    far = jnp.where(near, -1.0, x)
    return jnp.where(near, jnp.log(-jnp.expm1(close)), jnp.log1p(-jnp.exp(far)))


def log_choose(n: Array, k: Array) -> Array:
    """The logarithm of the binomial coefficient."""
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def log1p_ratio(t: Array) -> Array:
    """log(1 + t)/t, smooth through t = 0."""
    small = t < _SMALL_RATIO
    low = jnp.where(small, t, 0.0)
    high = jnp.where(small, 1.0, t)
    series = polynomial(_RATIO_SERIES, low)
    return jnp.where(small, series, jnp.log1p(high) / high)


def log_rising(count: Array, step: Array) -> Array:
    """Σ log(1 + j·step) over j < count.

    The usual difference of log-gammas cancels as step → 0, which is where overdispersed counts
    approach the Poisson or binomial. There Stirling's series is regrouped to stay smooth.
    """
    small = step < _SMALL_STEP
    low = jnp.where(small, step, _SMALL_STEP / 2)
    size = 1 / jnp.where(small, 1.0, step)
    t = count * low

    def remainder(inverse: Array) -> Array:
        return inverse * polynomial(_STIRLING, inverse * inverse)

    series = (count + (count - 0.5) * t) * log1p_ratio(t) - count
    series += remainder(low / (1 + t)) - remainder(low)
    return jnp.where(small, series, gammaln(count + size) - gammaln(size) - count * jnp.log(size))
