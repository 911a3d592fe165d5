"""The user's parameter pytree, its flat vector, and the bounds on that.

Bounds shorten the solver's steps, and never reparametrise the model.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from math import prod
from numbers import Number
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from autobias.core.arrays import float_type, is_traced, namespace
from autobias.core.errors import AutobiasError, listing, unknown
from autobias.core.shapes import Array, Flag, Theta, Tree
from autobias.likelihood.support import Support
from autobias.likelihood.terms import Term, find_term


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, Number) or _is_number_list(item) for item in node
    )


def _is_parameter(leaf: Any) -> bool:
    numeric = isinstance(leaf, Number | list) or hasattr(leaf, "__array__") or is_traced(leaf)
    return numeric and not isinstance(leaf, bool)


def path_name(path: Sequence[Any]) -> str:
    name = ""
    for entry in path:
        if hasattr(entry, "idx"):
            name += f"[{entry.idx}]"
        else:
            name += f".{entry.key if hasattr(entry, 'key') else entry.name}"
    return name[1:] if name.startswith(".") else f"theta{name}"


@dataclass(frozen=True)
class Layout:
    """How a flat vector folds into the user's pytree, in the order of `ravel_pytree`.

    Leaves that are not numbers, such as an Equinox module's activation, are carried in `others`.
    """

    structure: jax.tree_util.PyTreeDef
    shapes: tuple[tuple[int, ...] | None, ...]
    others: tuple[Any, ...]
    leaf_names: tuple[str, ...]
    names: tuple[str, ...]
    terms: tuple[Term, ...] = ()

    @property
    def size(self) -> int:
        return len(self.names)

    def unflatten(self, flat: Theta, finish: Callable[[Array], Tree] = lambda leaf: leaf) -> Tree:
        """Fold the last axis of `flat` into the pytree, applying `finish` to each array."""
        leaves = []
        start = 0
        for shape, other in zip(self.shapes, self.others, strict=True):
            if shape is None:
                leaves.append(other)
                continue
            piece = flat[..., start : start + prod(shape)]
            leaves.append(finish(piece.reshape(flat.shape[:-1] + shape)))
            start += prod(shape)
        return jax.tree.unflatten(self.structure, leaves)

    @property
    def _owners(self) -> list[str]:
        return [
            leaf
            for leaf, shape in zip(self.leaf_names, self.shapes, strict=True)
            for _ in range(0 if shape is None else prod(shape))
        ]

    @property
    def choices(self) -> list[str]:
        """The names that `positions` takes."""
        return list(dict.fromkeys([*self._owners, *(t.name for t in self.terms), *self.names]))

    def _named(self, name: Any) -> list[int]:
        if isinstance(name, int | np.integer) and -self.size <= name < self.size:
            return [int(name) % self.size]
        if name in self.names:
            return [self.names.index(name)]
        starts = (f"{name}.", f"{name}[")
        return [i for i, leaf in enumerate(self._owners) if leaf == name or leaf.startswith(starts)]

    def term(self, name: Any) -> Term | None:
        """The term of a formula that `name` stands for, unless it names other parameters."""
        term = find_term(self.terms, name)
        named = tuple(self._named(name))
        return term if term and named in ((), term.positions) else None

    def has(self, name: Any) -> bool:
        return bool(self._named(name) or self.term(name))

    def positions(self, name: Any) -> list[int]:
        """The flat positions meant by an index, or the name of a parameter, subtree or term."""
        if found := self._named(name):
            return found
        if (term := self.term(name)) is None:
            raise unknown("parameter", name, self.choices)
        return list(term.positions)

    def assignments(self, values: Mapping[Any, Any]) -> dict[int, float]:
        """Spread `{name: value}` over flat positions."""
        if not isinstance(values, Mapping):
            raise AutobiasError(
                f"Expected a dict such as {{{self.names[0]!r}: 0.0}}; got {values!r}."
            )
        assigned: dict[int, float] = {}
        for name, value in values.items():
            positions = self.positions(name)
            numbers = np.ravel(np.asarray(value, float))
            if len(numbers) not in (1, len(positions)) or not np.isfinite(numbers).all():
                raise AutobiasError(
                    f"{name!r} names {len(positions)} parameter(s): give it one finite value, "
                    f"or one for each; got {value!r}."
                )
            assigned.update(zip(positions, np.broadcast_to(numbers, len(positions)), strict=True))
        return assigned

    def describe(self, mask: ArrayLike) -> str:
        """The names of the parameters where `mask` holds."""
        return listing(self.names[i] for i in np.flatnonzero(mask))


def flatten(theta: Tree, role: str, names: Sequence[str] | None = None) -> tuple[Theta, Layout]:
    """Split a parameter pytree into a flat float vector and its layout."""
    entries, structure = jax.tree.flatten_with_path(theta, is_leaf=_is_number_list)
    numpy = jnp if is_traced(theta) else np
    pieces = []
    shapes = []
    others = []
    found = []
    for path, leaf in entries:
        piece = numpy.asarray(leaf, float_type()) if _is_parameter(leaf) else None
        shapes.append(None if piece is None else piece.shape)
        others.append(leaf if piece is None else None)
        if piece is not None:
            pieces.append(piece.ravel())
            found += _entry_names(path_name(path), leaf, piece.shape)
    if not found:
        raise AutobiasError(
            f"{role} holds no parameters. Give a float, an array or a pytree of them, such as "
            '{"beta": jnp.zeros(3), "sigma": 1.0}.'
        )
    if names is not None and len(names) != len(found):
        raise AutobiasError(
            f"The model has {len(names)} names but {role} has {len(found)} parameters. "
            "Give one name for each."
        )
    leaf_names = tuple(path_name(path) for path, _ in entries)
    terms = getattr(names, "terms", ())
    names = tuple(names or found)
    layout = Layout(structure, tuple(shapes), tuple(others), leaf_names, names, terms)
    flat = numpy.concatenate(pieces)
    if numpy is np and not np.isfinite(flat).all():
        raise AutobiasError(
            f"{role} is NaN or infinite in {layout.describe(~np.isfinite(flat))}. Give finite "
            'values; if they come from an infinite ML fit, use method="mean" for that fit.'
        )
    return flat, layout


def _entry_names(name: str, leaf: Any, shape: tuple[int, ...]) -> list[str]:
    if hasattr(leaf, "iloc") and len(shape) == 1:
        return [f"{name}[{label}]" for label in leaf.index]
    if shape == ():
        return [name]
    return [f"{name}[{','.join(map(str, index))}]" for index in np.ndindex(shape)]


# A bound is reached once only this share of the way to it is left.
_REACHED = 1e-6


class Box(NamedTuple):
    """Open bounds for each parameter."""

    lower: Theta
    upper: Theta

    def holds(self, theta: Theta) -> Array:
        """Which parameters are strictly inside."""
        return (theta > self.lower) & (theta < self.upper)

    def room(self, theta: Theta, step: Theta) -> Theta:
        """The distance from each parameter to the bound that `step` moves it towards."""
        return namespace(theta, step).where(step > 0, self.upper - theta, theta - self.lower)

    def is_reached(self, start: Theta, theta: Theta) -> Flag:
        """Whether the way from `start` to `theta` has taken some parameter to its bound."""
        return (self.room(theta, theta - start) < _REACHED * abs(theta - start)).any(-1)

    def shorten(self, theta: Theta, step: Theta) -> Theta:
        """Cut each part of a step back to nine tenths of the way to its bound."""
        xp = namespace(theta, step, self.lower)
        return xp.sign(step) * xp.minimum(xp.abs(step), 0.9 * self.room(theta, step))


def make_box(constraints: Any, layout: Layout) -> Box | None:
    """Spread a model's constraints over the flat parameters."""
    entries = jax.tree.flatten_with_path(constraints)[0]
    if not entries:
        return None
    box = Box(*(np.full(layout.size, bound, float_type()) for bound in (-np.inf, np.inf)))
    for path, bounds in entries:
        if (
            not isinstance(bounds, Support)
            or bounds.discrete
            or callable(bounds.lower)
            or callable(bounds.upper)
        ):
            raise AutobiasError(
                "A constraint must be support.positive, support.unit_interval, support.real or "
                f'support.interval(a, b), as in constraints={{"phi": support.positive}}; got '
                f"{bounds!r}."
            )
        positions = layout.positions(path_name(path)) if path else slice(None)
        box.lower[positions] = bounds.lower
        box.upper[positions] = bounds.upper
    return box
