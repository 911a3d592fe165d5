"""The incomplete gamma and beta functions, with derivatives of every order in every argument.

The values are JAX's own. For the derivatives, each is a tail of an exponential family, whose
density is log-concave in s = log x or logit x. With T the sufficient statistics less their values
at a fixed point, the tail is the density at that point times

    N₀ = ∫ exp(shapes · T(s) + carrier(s)) ds.

A derivative in a shape puts one more factor of T under the integral, and a derivative in the end
point is the integrand there. The tail that leads away from the mode is the one integrated, so
derivatives keep their relative accuracy far out.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autobias.tracing import rewrites
from autobias.tracing.fusion import held, sum_along
from autobias.tracing.jacobians import moving

# The trapezoidal rule in t, at distances exp(t − e⁻ᵗ) from the end point (Takahasi and Mori's
# double-exponential rule). So many nodes give about 12 digits; before the first lies e⁻³⁶ of it.
_NODES = 64
_FIRST_NODE = -3.5
# The integral stops where the log-density has fallen by this much, which is sought out to e³².
_NEGLIGIBLE = -50.0
_FARTHEST = 32

# The power of each statistic under an integral.
Powers = tuple[int, ...]
# T and the carrier, at a distance in s from the point x.
Family = Callable[[Array, Array], tuple[list[Array], Array | float]]


class _Tail(NamedTuple):
    """What is held still: the end point, the way (±1) from it, and the integrand's scale there."""

    x: Array
    way: Array
    scale: Array


def _gamma_family(x: Array, distance: Array) -> tuple[list[Array], Array]:
    return [distance], -x * jnp.expm1(distance)


def _beta_family(x: Array, distance: Array) -> tuple[list[Array], float]:
    complement = -rewrites.log1p(x * jnp.expm1(distance))
    return [distance + complement, complement], 0.0


def _integrand(
    family: Family, shapes: Sequence[Array], x: Array, distance: Array
) -> tuple[list[Array], Array]:
    """The statistics, and the logarithm of N₀'s integrand."""
    statistics, carrier = family(x, distance)
    return statistics, sum(map(jnp.multiply, shapes, statistics)) + carrier


def _monomials(statistics: list[Array], order: int, factor: Array) -> dict[Powers, Array]:
    return {
        powers: prod(t**power for t, power in zip(statistics, powers, strict=True)) * factor
        for powers in product(range(order + 1), repeat=len(statistics))
        if sum(powers) <= order
    }


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
@partial(jax.jit, static_argnums=(0, 1))
def _integrals(
    family: Family, order: int, shapes: list[Array], tail: _Tail, moved: Array
) -> dict[Powers, Array]:
    """N for all powers up to `order`. `moved` is zero, and carries the end point's derivatives."""
    shapes, (x, way, scale) = jax.tree.map(lambda array: array[..., None], (shapes, tail))
    reaches = way * scale * jnp.exp(jnp.arange(_FARTHEST, dtype=x.dtype))
    matters = _integrand(family, shapes, x, reaches)[1] > _NEGLIGIBLE
    step = held((matters.sum(-1, x.dtype, keepdims=True) - _FIRST_NODE) / (_NODES - 1))
    t = _FIRST_NODE + step * jnp.arange(_NODES, dtype=x.dtype)
    crowding = rewrites.exp(-t)
    distance = scale * rewrites.exp(t - crowding)
    statistics, exponent = _integrand(family, shapes, x, way * distance)
    weights = held(step * distance * (1 + crowding) * rewrites.exp(exponent))
    return jax.tree.map(partial(sum_along, axis=-1), _monomials(statistics, order, weights))


@partial(_integrals.defjvp, symbolic_zeros=True)
def _integrals_jvp(
    family: Family, order: int, primals: tuple, tangents: tuple
) -> tuple[dict[Powers, Array], dict[Powers, Array]]:
    shapes, tail, moved = primals
    of_shapes = moving(tangents[0])
    higher = _integrals(family, order + bool(of_shapes), *primals)
    statistics, exponent = _integrand(family, shapes, tail.x, moved)
    slopes = {}
    for powers, at_end in _monomials(statistics, order, -tail.way * jnp.exp(exponent)).items():
        parts = [at_end * tangent for tangent in moving(tangents[2:]).values()]
        for j, tangent in of_shapes.items():
            parts.append(higher[*powers[:j], powers[j] + 1, *powers[j + 1 :]] * tangent)
        slopes[powers] = sum(parts, jnp.zeros_like(moved))
    return {powers: higher[powers] for powers in slopes}, slopes


def _below(family: Family, shapes: list[Array], tail: _Tail, s: Array, log_density: Array) -> Array:
    """The probability below s, up to a constant."""
    integrals = _integrals(family, 0, shapes, tail, s - jax.lax.stop_gradient(s))
    return -tail.way * jnp.exp(log_density) * integrals[(0,) * len(shapes)]


def _tail(x: Array, way: Array, slope: Array, curvature: Array) -> _Tail:
    """From the slope and curvature of the log-density. Its own features are at most 1 wide."""
    return jax.lax.stop_gradient(_Tail(x, way, 1 / (1 + jnp.abs(slope) + jnp.sqrt(curvature))))


def _gamma(a: Array, x: Array) -> Array:
    # At an end of the range the function is 0 or 1, whatever the parameters.
    inside = (a > 0) & (a < jnp.inf) & (x > 0) & (x < jnp.inf)
    a = jnp.where(inside, a, 1)
    x = jnp.where(inside, x, 1)
    tail = _tail(x, jnp.where(x < a + 1, -1, 1).astype(x.dtype), a - x, x)
    log_density = a * jnp.log(tail.x) - tail.x - rewrites.lgamma(a)
    return jnp.where(inside, _below(_gamma_family, [a], tail, jnp.log(x), log_density), 0)


def _beta(a: Array, b: Array, x: Array) -> Array:
    inside = (a > 0) & (b > 0) & (a + b < jnp.inf) & (x > 0) & (x < 1)
    # Student's t may come here through t², so at t = 0 its slope is lost, and must not pass for 0.
    is_lost = ((x == 0) & (a == 0.5) & (b != 0.5)) | ((x == 1) & (b == 0.5) & (a != 0.5))
    at_an_end = x * jnp.where(is_lost, jnp.nan, 0).astype(x.dtype)
    a = jnp.where(inside, a, 1)
    b = jnp.where(inside, b, 1)
    x = jnp.where(inside, x, 0.5)
    # An upper tail is a lower one with the shapes exchanged (DLMF 8.17.4).
    sign = jnp.where(x < (a + 1) / (a + b + 2), 1, -1).astype(x.dtype)
    logs = jnp.log(x), jnp.log1p(-x)
    fixed = jax.lax.stop_gradient(logs)
    log_density = a * fixed[0] + b * fixed[1] - rewrites.betaln(a, b)
    end = jnp.where(sign > 0, x, 1 - x)
    tail = _tail(end, -jnp.ones_like(x), a - (a + b) * x, (a + b) * x * (1 - x))
    shapes = [jnp.where(sign > 0, a, b), jnp.where(sign > 0, b, a)]
    below = _below(_beta_family, shapes, tail, sign * (logs[0] - logs[1]), log_density)
    return jnp.where(inside, sign * below, at_an_end)


def _with_slopes_of(value: Callable[..., Array], smooth: Callable[..., Array]) -> Callable:
    """`value`, with the derivatives of `smooth`. Those in x alone need no integral."""
    function = jax.custom_jvp(lambda *arguments: value(*arguments))

    @partial(function.defjvp, symbolic_zeros=True)
    def rule(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
        def of_moving(moved: dict[int, Array]) -> Array:
            return smooth(*(dict(enumerate(primals)) | moved).values())

        along = moving(tangents)
        slope = jax.jvp(of_moving, ({j: primals[j] for j in along},), (along,))[1]
        return function(*primals), slope

    return lambda *arguments: function(*jnp.broadcast_arrays(*arguments))


def _gamma_slope(a: Array, x: Array) -> Array:
    return jax.jvp(lambda shape: _gamma(shape, x), (a,), (jnp.ones_like(a),))[1]


def _in_shape(function: Callable[[Array], Array], order: int, a: Array) -> Array:
    if not order:
        return function(a)
    return jax.jvp(partial(_in_shape, function, order - 1), (a,), (jnp.ones_like(a),))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _tails(order: int, a: Array, u: Array) -> Array:
    """I(a, ½) at 1 / (1 + u²), or its derivative of this order in a."""
    is_near = a * u**2 < 1 / 4

    def value(a: Array) -> Array:
        shapes = jnp.where(is_near, 0.5, a), jnp.where(is_near, a, 0.5)
        part = _BETAINC(*shapes, jnp.where(is_near, u**2, 1) / (1 + u**2))
        return jnp.where(is_near, 1 - part, part)

    return _in_shape(value, order, a)


@partial(_tails.defjvp, symbolic_zeros=True)
def _tails_jvp(order: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    a, u = primals

    def density(a: Array) -> Array:
        return jnp.exp(-(a + 0.5) * jnp.log1p(u**2) - rewrites.betaln(a, jnp.full_like(a, 0.5)))

    # At u = 0 the slope depends on the side that the caller takes, and must not pass for 0.
    side = jnp.where(u == 0, jnp.nan, jnp.sign(u))
    parts = [
        (-2 * side * _in_shape(density, order, a) if j else _tails(order + 1, a, u)) * tangent
        for j, tangent in moving(tangents).items()
    ]
    return _tails(order, a, u), sum(parts, jnp.zeros_like(u))


def _student(a: Array, df: Array, t: Array) -> Array:
    """`betainc(a, 0.5, df / (df + t**2))`, whose own argument rounds a small t away."""
    return _tails(0, *jnp.broadcast_arrays(a, t / jnp.sqrt(df)))


_BETAINC = _with_slopes_of(jax.lax.betainc, _beta)
STUDENT = "student"

# By the names of JAX's primitives. The third comes of a user's own `jax.grad`.
FUNCTIONS = {
    "igamma": _with_slopes_of(jax.lax.igamma, _gamma),
    "igammac": _with_slopes_of(jax.lax.igammac, lambda a, x: -_gamma(a, x)),
    "igamma_grad_a": _with_slopes_of(jax.lax.igamma_grad_a, _gamma_slope),
    "regularized_incomplete_beta": _BETAINC,
    STUDENT: _student,
}
