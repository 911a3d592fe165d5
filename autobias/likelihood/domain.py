"""A support with its bounds worked out for each row, and its map to the real line."""

from math import inf
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError, listing, rows_where
from autobias.likelihood.support import Bound, Support
from autobias.tracing.logarithms import log1p_of_fraction


class Domain(eqx.Module):
    """Bounds `[rows]` and point masses `[rows, atoms]`. Responses have the rows last."""

    lower: Array
    upper: Array
    atoms: Any
    # Whether each bound is finite; None where that differs by row.
    finite: tuple[bool | None, bool | None] = eqx.field(static=True)
    discrete: bool = eqx.field(static=True)
    unbounded_scale: bool = eqx.field(static=True)

    def _by_shape(self, between: Any, above: Any, below: Any, line: Any) -> Array:
        def choose(known: bool | None, bound: Array, yes: Any, no: Any) -> Any:
            if known is None:
                return jnp.where(jnp.isfinite(bound), yes, no)
            return yes if known else no

        bounded = choose(self.finite[1], self.upper, between, above)
        unbounded = choose(self.finite[1], self.upper, below, line)
        return choose(self.finite[0], self.lower, bounded, unbounded)

    def from_line(self, u: Array) -> Array:
        """The point of the interval that a point of the line stands for."""
        between = self.lower + (self.upper - self.lower) * jax.nn.sigmoid(u)
        return self._by_shape(between, self.lower + jnp.exp(u), self.upper - jnp.exp(-u), u)

    def to_line(self, y: Array) -> Array:
        """The inverse of `from_line`."""
        above, below = jnp.log(y - self.lower), -jnp.log(self.upper - y)
        return self._by_shape(above + below, above, below, y)

    def log_jacobian(self, u: Array) -> Array:
        """log dy/du."""
        size = jnp.where(u < 0, -u, u)
        between = jnp.log(self.upper - self.lower) - size - 2 * log1p_of_fraction(jnp.exp(-size))
        return self._by_shape(between, u, -u, jnp.zeros_like(u))

    def point(self, u: Array) -> tuple[Array, Array]:
        """What the log-likelihood receives for `u`, and log dy/du, or -inf if y hits a bound."""
        if self.unbounded_scale:
            return u, self.log_jacobian(u)
        y = self.from_line(u)
        inside = (y > self.lower) & (y < self.upper)
        for atom in self.atoms.T:
            inside &= y != atom
        return y, jnp.where(inside, self.log_jacobian(u), -jnp.inf)

    def encode(self, y: Any) -> Any:
        """The user's responses as the log-likelihood receives them."""
        return self.to_line(y) if self.unbounded_scale else y

    def decode(self, y: Any) -> Any:
        """The inverse of `encode`. Draws that would round to a bound stay just inside it."""
        return self.clip_inside(self.from_line(y)) if self.unbounded_scale else y

    def clip_inside(self, y: Array) -> Array:
        """Move values on or beyond a bound to the nearest number inside."""
        tiny = jnp.finfo(y.dtype).tiny
        low = jnp.maximum(jnp.nextafter(self.lower, self.upper), self.lower + tiny)
        return jnp.clip(
            y, low, jnp.minimum(jnp.nextafter(self.upper, self.lower), self.upper - tiny)
        )

    def holds(self, y: Any) -> Any:
        """Which of the user's responses lie in the support."""
        if self.discrete:
            return (y >= self.lower) & (y <= self.upper) & (y == y.round())
        on_atom = (y[..., None] == self.atoms).any(axis=-1)
        return (y > self.lower) & (y < self.upper) | on_atom


def resolve(support: Support, x: Any, rows: int) -> Domain:
    """Work out the bounds of `support` for each row of `x`."""

    def by_row(bound: Bound) -> Any:
        if not callable(bound):
            return np.full(rows, bound, float_type())
        if x is None:
            raise AutobiasError("A bound of the support is a function of x, but no x was given.")
        try:
            values = jax.vmap(lambda row: jnp.asarray(bound(row), float).reshape(()))(x)
        except (TypeError, IndexError, KeyError) as error:
            raise AutobiasError(
                "A bound of the support must be a JAX function that gives one number for one "
                f"row of x. Calling it failed: {error}"
            ) from error
        return values if is_traced(values) else np.asarray(values)

    def finite(bound: Bound, values: Any) -> bool | None:
        if not callable(bound):
            return abs(bound) < inf
        return True if not is_traced(values) and np.isfinite(values).all() else None

    lower, upper = by_row(support.lower), by_row(support.upper)
    atoms = [by_row(atom) for atom in support.atoms]
    if not is_traced((lower, upper)):
        empty = ~(lower <= upper) if support.discrete else ~(lower < upper)
        if empty.any():
            raise AutobiasError(
                f"The support {support} is empty in {rows_where(empty)}: its lower bound is not "
                "below its upper bound. Check the bounds in x."
            )
    stack = jnp.stack if is_traced(atoms) else np.stack
    return Domain(
        lower,
        upper,
        stack(atoms, axis=1) if atoms else np.zeros((rows, 0), float_type()),
        (finite(support.lower, lower), finite(support.upper, upper)),
        support.discrete,
        support.unbounded_scale,
    )


def check_responses(domain: Domain, support: Support, y: np.ndarray, counted: np.ndarray) -> None:
    """Refuse responses outside the support, in the rows that count."""
    outside = ~domain.holds(y) & counted
    if not outside.any():
        return
    if support.discrete:
        remedy = "Correct the data, or choose a support that holds them; labels count from 0."
    elif ((y == domain.lower) | (y == domain.upper))[outside].any():
        remedy = (
            "The bounds themselves are excluded. If the model puts mass there, say so with "
            "support.censored or support.inflated."
        )
    else:
        remedy = "Correct the data, or choose a support that holds them."
    raise AutobiasError(
        f"y lies outside the support {support} in {rows_where(outside)}, with values "
        f"{listing(f'{value:g}' for value in y[outside])}. {remedy}"
    )
