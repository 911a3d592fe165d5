"""A support with its bounds worked out for each row, and its map to the real line."""

from collections.abc import Callable
from dataclasses import field, replace
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from autobias.core.arrays import (
    STATIC,
    by_precision,
    float_type,
    is_traced,
    namespace,
    node,
    quietly,
)
from autobias.core.errors import AutobiasError, listing, rows_where
from autobias.core.memory import check_memory
from autobias.core.shapes import Array, ByRow, Tree
from autobias.likelihood.calling import check_subscripts, explaining_failure, one_row
from autobias.likelihood.clustering import given_x
from autobias.likelihood.support import Bound, Support
from autobias.numerics.blocks import Pick
from autobias.tracing.rewrites import log1p_of_fraction
from autobias.tracing.rows import only_selects, selected
from autobias.tracing.state import trace_steadily

_Lazy = Callable[[], ByRow]
# A response is a listed outcome within this share of the outcome's size, as 3 × 0.1 is 0.3.
_SAME_OUTCOME = 1e-12, 1e-6


@node
class Domain:
    """Bounds and point masses. Responses have the rows last."""

    lower: Float[Array, " rows"]
    upper: Float[Array, " rows"]
    atoms: Float[Array, "atoms rows"]
    # Whether each bound is finite; None where that differs by row.
    finite: tuple[bool | None, bool | None] = field(metadata=STATIC)
    discrete: bool = field(metadata=STATIC)
    unbounded_scale: bool = field(metadata=STATIC)

    @property
    def is_shared(self) -> bool:
        """Whether every row has the same."""
        return all((part == part[..., :1]).all() for part in (self.lower, self.upper, self.atoms))

    def rows(self, pick: Pick) -> "Domain":
        """The domain of some rows."""
        return jax.tree.map(lambda leaf: pick(leaf, -1), self)

    def _by_shape(self, between: _Lazy, above: _Lazy, below: _Lazy, line: _Lazy) -> ByRow:
        def choose(known: bool | None, bound: Array, yes: _Lazy, no: _Lazy) -> ByRow:
            if known is not None:
                return yes() if known else no()
            cases = yes(), no()
            return namespace(bound, *cases).where(abs(bound) < inf, *cases)

        return choose(
            self.finite[0],
            self.lower,
            lambda: choose(self.finite[1], self.upper, between, above),
            lambda: choose(self.finite[1], self.upper, below, line),
        )

    @quietly
    def from_line(self, u: ByRow) -> ByRow:
        """The point of the interval that a point of the line stands for."""
        xp = namespace(u, self.lower)
        sigmoid = jax.nn.sigmoid if xp is jnp else lambda v: 1 / (1 + np.exp(-v))
        return self._by_shape(
            lambda: self.lower + (self.upper - self.lower) * sigmoid(u),
            lambda: self.lower + xp.exp(u),
            lambda: self.upper - xp.exp(-u),
            lambda: u,
        ).astype(self.lower.dtype, copy=False)

    @quietly
    def to_line(self, y: ByRow) -> ByRow:
        """The inverse of `from_line`."""
        xp = namespace(y, self.lower)
        above = xp.log(y - self.lower)
        below = -xp.log(self.upper - y)
        return self._by_shape(lambda: above + below, lambda: above, lambda: below, lambda: y)

    def log_jacobian(self, u: ByRow) -> ByRow:
        """log dy/du."""
        xp = namespace(u, self.lower)

        def between() -> ByRow:
            size = xp.abs(u)
            log1p = log1p_of_fraction if xp is jnp else np.log1p
            return xp.log(self.upper - self.lower) - size - 2 * log1p(xp.exp(-size))

        return self._by_shape(between, lambda: u, lambda: -u, lambda: xp.zeros_like(u))

    def point(self, u: ByRow) -> tuple[ByRow, ByRow]:
        """What the log-likelihood receives for `u`, and log dy/du, or -inf if y hits a bound."""
        if self.unbounded_scale:
            return u, self.log_jacobian(u)
        y = self.from_line(u)
        inside = (y > self.lower) & (y < self.upper)
        for atom in self.atoms:
            inside &= y != atom
        return y, namespace(y).where(inside, self.log_jacobian(u), -inf)

    def encode(self, y: ByRow) -> ByRow:
        """The user's responses as the log-likelihood receives them."""
        return self.to_line(y) if self.unbounded_scale else y

    def decode(self, y: ByRow) -> ByRow:
        """The inverse of `encode`. Draws that would round to a bound stay just inside it."""
        return self.clip_inside(self.from_line(y)) if self.unbounded_scale else y

    @quietly
    def clip_inside(self, y: ByRow) -> ByRow:
        """Move values on or beyond a bound to the nearest number inside."""
        xp = namespace(y, self.lower)
        tiny = np.finfo(y.dtype).tiny
        low = xp.maximum(xp.nextafter(self.lower, self.upper), self.lower + tiny)
        return xp.clip(y, low, xp.minimum(xp.nextafter(self.upper, self.lower), self.upper - tiny))

    def holds(self, y: ByRow) -> Array:
        """Which of the user's responses lie in the support."""
        if self.discrete:
            return (y >= self.lower) & (y <= self.upper) & (y == y.round())
        on_atom = (y[..., None, :] == self.atoms).any(axis=-2)
        return (y > self.lower) & (y < self.upper) | on_atom


@node
class Listed(Domain):
    """Outcomes given one by one, and which of them each row can have, if not all."""

    values: Float[Array, " outcomes *length"]
    possible: Bool[Array, "outcomes rows"] | None

    @property
    def is_shared(self) -> bool:
        return self.possible is None or bool((self.possible == self.possible[:, :1]).all())

    def rows(self, pick: Pick) -> "Listed":
        by_row = ("lower", "upper", "atoms") + ("possible",) * (self.possible is not None)
        parts: Tree = {name: pick(getattr(self, name), -1) for name in by_row}
        return replace(self, **parts)

    def holds(self, y: ByRow) -> Array:
        xp = namespace(y, self.values, self.possible)
        y = y[..., None] if self.values.ndim == 1 else y
        values = xp.asarray(self.values).reshape(len(self.values), -1)
        # Along a direction in general position all outcomes differ, so the nearest is found by
        # bisection, without comparing each response with each.
        direction = np.cos(np.arange(values.shape[1]))
        order = xp.argsort(values @ direction)
        places = (values @ direction)[order]
        nearest = order[xp.searchsorted((places[1:] + places[:-1]) / 2, y @ direction)]
        gap = abs(y - values[nearest])
        found = (gap <= by_precision(*_SAME_OUTCOME) * abs(values[nearest])).all(-1)
        if self.possible is None:
            return found
        return found & xp.asarray(self.possible)[nearest, np.arange(self.possible.shape[1])]


def _possible(support: Support, values: Array, x: Tree) -> Bool[Array, "outcomes rows"] | None:
    if (where := support.where) is None:
        return None
    if given_x(x) is None:
        raise AutobiasError(
            "The support's where(y, x) reads x, but no x was given. Put what the likelihood is "
            "conditional on, such as each row's total, in x."
        )
    rows = len(jax.tree.leaves(x)[0])
    check_memory(rows * len(values), f"A {support} for {rows:,} rows", "List fewer outcomes.")
    # Whole numbers go in as integers, so that they can be subscripts.
    values = values.astype(int if (values % 1 == 0).all() else values.dtype)

    def of_row(y: Array, row: Tree) -> Array:
        return jnp.asarray(where(y, given_x(row)), bool).reshape(())

    context = "It is called as where(y, x), on one outcome and one row, and must give one boolean."
    with explaining_failure("The support's where", context):
        found = jax.vmap(jax.vmap(of_row, (None, 0)), (0, None))(jnp.asarray(values), x)
    if is_traced(found):
        return found
    if (empty := ~np.asarray(found).any(0)).any():
        raise AutobiasError(
            f"The support's where(y, x) allows no outcome in {rows_where(empty)}. Check x, and "
            "that the list holds the outcomes of every row."
        )
    return np.asarray(found)


def _in_each_row(bound: Callable[[Tree], Array | float], x: Tree) -> ByRow:
    if x is None:
        raise AutobiasError("A bound of the support is a function of x, but no x was given.")

    def of_row(row: Tree) -> Array:
        return jnp.asarray(bound(given_x(row)), float).reshape(())

    try:
        traced = trace_steadily(of_row, "A bound of the support", one_row(x))
    except (TypeError, IndexError, KeyError) as error:
        raise AutobiasError(
            "A bound of the support must be a JAX function that gives one number for one "
            f"row of x. Calling it failed: {error}"
        ) from error
    leaves = jax.tree.leaves(x)
    check_subscripts(traced, "A bound of the support", leaves)
    # Responses are compared with bounds exactly, so any arithmetic is left to JAX.
    is_plain = only_selects(traced) and not traced.constants
    values = selected(traced, leaves)[0] if is_plain else jax.vmap(of_row)(x)
    return values if is_traced(values) else np.broadcast_to(values, len(leaves[0])).copy()


def resolve(support: Support, x: Tree, rows: int) -> Domain:
    """Work out the bounds of `support` for each row of `x`."""

    def by_row(bound: Bound) -> ByRow:
        if callable(bound):
            return _in_each_row(bound, x)
        return np.broadcast_to(np.asarray(bound, float_type()), rows)

    def finite(bound: Bound, values: ByRow) -> bool | None:
        if not callable(bound):
            return abs(bound) < inf
        return True if not is_traced(values) and np.isfinite(values).all() else None

    lower = by_row(support.lower)
    upper = by_row(support.upper)
    atoms = [by_row(atom) for atom in support.atoms]
    if namespace(lower, upper) is np:
        empty = ~(lower <= upper) if support.discrete else ~(lower < upper)
        if empty.any():
            raise AutobiasError(
                f"The support {support} is empty in {rows_where(empty)}: its lower bound is not "
                "below its upper bound. Check the bounds in x."
            )
    parts = (
        lower,
        upper,
        namespace(*atoms).stack(atoms) if atoms else np.zeros((0, rows), float_type()),
        (finite(support.lower, lower), finite(support.upper, upper)),
        support.discrete,
        support.unbounded_scale,
    )
    if not support.listed:
        return Domain(*parts)
    values = np.array(support.listed, float_type())
    return Listed(*parts, values, _possible(support, values, x))


def _outside(support: Support, outside: np.ndarray) -> AutobiasError:
    return AutobiasError(
        f"y lies outside its support, a {support}, in {rows_where(outside)}. Correct the data, or "
        "choose a support that holds them."
    )


def check_responses(domain: Domain, support: Support, y: np.ndarray, counted: np.ndarray) -> None:
    """Refuse responses outside the support, in the rows that count."""
    is_between = support.fractions and (y >= domain.lower) & (y <= domain.upper)
    outside = ~(domain.holds(y) | is_between) & counted
    if not outside.any():
        return
    if support.listed:
        raise _outside(support, outside)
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


def check_vectors(support: Support, y: np.ndarray, counted: np.ndarray) -> None:
    """`check_responses` for a vector, without regard to `x`."""
    if y.shape[1:] != (len(support.parts),):
        raise AutobiasError(f"y has shape {y.shape}, but its support is a {support}.")
    if support.listed:
        is_inside = resolve(replace(support, where=None), None, 1).holds(y)
    else:
        low, high = np.transpose(support.parts)
        least, most = support.total or (-inf, inf)
        is_inside = ((y >= low) & (y <= high) & (y % 1 == 0)).all(1)
        is_inside &= (y.sum(1) >= least) & (y.sum(1) <= most)
    if (outside := counted & ~is_inside).any():
        raise _outside(support, outside)
