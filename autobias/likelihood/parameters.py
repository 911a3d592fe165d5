"""The user's parameter pytree, its flat vector, and the bounds on that.

Bounds shorten the solver's steps, and never reparametrise the model.
"""

import copy
import inspect
import operator
import re
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from math import prod
from numbers import Number
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from autobias.core.arrays import float_type, is_traced, namespace
from autobias.core.errors import AutobiasError, listing, unknown
from autobias.core.shapes import Array, Flag, Theta, Tree
from autobias.likelihood.support import Support
from autobias.likelihood.terms import Names, Term, find_term

# In annotations, which may be text: Python's types and jaxtyping's, alone or in a container.
_REAL = re.compile(r"\b(float|Float|Real|Inexact)\d*\b")
_WHOLE = re.compile(r"\b(int|Int|Integer|Integral)\d*\b")


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(
        isinstance(item, Number) or _is_number_list(item) for item in node
    )


def is_labelled(value: Any) -> bool:
    """Whether it is a pandas Series with text for labels."""
    is_series = hasattr(value, "iloc") and value.ndim == 1
    return is_series and len(value) > 0 and all(isinstance(label, str) for label in value.index)


def by_name(values: Any) -> Any:
    """A labelled Series as a dict, and anything else as it is."""
    return values.to_dict() if is_labelled(values) and values.index.is_unique else values


def _owner(theta: Tree, path: Sequence[Any]) -> tuple[bool, str]:
    """Whether a leaf is within an Equinox module, and the annotation of its nearest field."""
    in_module = False
    annotation: Any = ""
    for key in path:
        in_module |= isinstance(theta, eqx.Module)
        for kind in reversed(type(theta).__mro__):
            annotation = inspect.get_annotations(kind).get(getattr(key, "name", ""), annotation)
        children = jax.tree.leaves_with_path(theta, is_leaf=partial(operator.is_not, theta))
        theta = dict(children)[key,]
    return in_module, str(getattr(annotation, "__forward_arg__", annotation))


def _is_parameter(theta: Tree, path: Sequence[Any], leaf: Any, role: str) -> bool:
    """Real numbers are. So are whole ones, as in `init=1`, unless their field says otherwise."""
    if not (isinstance(leaf, Number | list) or hasattr(leaf, "__array__") or is_traced(leaf)):
        return False
    dtype = leaf.dtype if isinstance(leaf, jax.Array) else np.asarray(leaf).dtype
    if jnp.issubdtype(dtype, jax.dtypes.prng_key) or dtype.kind == "b":
        return False
    if dtype.kind not in "iu":
        return True
    in_module, annotation = _owner(theta, path)
    if _REAL.search(annotation):
        return True
    # Equinox's own filters leave arrays of integers alone.
    if _WHOLE.search(annotation) or (in_module and hasattr(leaf, "dtype")):
        return False
    if in_module:
        raise AutobiasError(
            f"{role} has the integer {leaf} for {path_name(path)}, which Equinox would hold still. "
            "To estimate it, write a float, such as 1.0. To hold it, annotate its field as int."
        )
    return True


class _Held:
    """An array or a list that is no parameter, compared by value since a layout is static."""

    def __init__(self, value: Any) -> None:
        self.value = value if isinstance(value, jax.Array) else copy.deepcopy(value)

    @property
    def _content(self) -> Hashable:
        value = self.value
        if is_traced(value):
            return id(value)
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        return np.shape(value), np.asarray(value).tobytes()

    def __hash__(self) -> int:
        return hash(self._content)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and self._content == other._content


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

    Other leaves, such as an Equinox module's activation or its integers, are carried in `others`.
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
                leaves.append(other.value if isinstance(other, _Held) else other)
                continue
            piece = flat[..., start : start + prod(shape)]
            leaves.append(finish(piece.reshape(flat.shape[:-1] + shape)))
            start += prod(shape)
        return jax.tree.unflatten(self.structure, leaves)

    def given_to(self, function: Callable[[Tree], Any], flat: Theta) -> Any:
        """`function` of the pytree; or if it reads by label, with labelled vectors as dicts."""
        every = iter(self._labels)

        def labelled(leaf: Array) -> Tree:
            labels = list(islice(every, leaf.size))
            is_labelled = leaf.ndim == 1 and not all(map(str.isdigit, labels))
            return OrderedDict(zip(labels, leaf, strict=True)) if is_labelled else leaf

        plain = self.unflatten(flat)
        try:
            return function(plain)
        except jax.errors.JAXTypeError:
            raise
        except TypeError as error:
            by_label = self.unflatten(flat, labelled)
            if jax.tree.structure(by_label) == jax.tree.structure(plain):
                raise
            first_line = str(error).partition("\n")[0]
        try:
            return function(by_label)
        except jax.errors.JAXTypeError:
            raise
        except (TypeError, LookupError, AttributeError) as error:
            # Either may be the mistake, so both are told.
            raise TypeError(f"{first_line} Given theta by label, it raised {error!r}.") from error

    @property
    def _owners(self) -> list[str]:
        return [
            leaf
            for leaf, shape in zip(self.leaf_names, self.shapes, strict=True)
            for _ in range(0 if shape is None else prod(shape))
        ]

    @property
    def _labels(self) -> list[str]:
        """The names, as a Series that held each leaf would have them."""
        return [
            name[len(owner) + 1 : -1] if name.startswith(f"{owner}[") else name
            for owner, name in zip(self._owners, self.names, strict=True)
        ]

    def _in_order(self, value: Any, positions: Sequence[int]) -> Any:
        """A Series for these positions, in their order if its labels are theirs."""
        if not is_labelled(value):
            return value
        for known in self.names, self._labels:
            if sorted(wanted := [known[j] for j in positions]) == sorted(value.index):
                return value[wanted]
        if set(value.index) & {*self.names, *self._labels}:
            raise AutobiasError(
                f"A Series is labelled {listing(map(repr, value.index))}, but stands for "
                f"{listing(repr(self.names[j]) for j in positions)}. Give it those labels, or give "
                "a dict of values by name."
            )
        return value

    def check_columns(self, columns: Sequence[str]) -> None:
        """Refuse a vector that has the labels of a matrix's `columns` in another order."""
        owners = self._owners
        for owner in dict.fromkeys(owners):
            labels = [label for label, of in zip(self._labels, owners, strict=True) if of == owner]
            shared = [label for label in labels if label in columns]
            if shared != [name for name in columns if name in shared]:
                raise AutobiasError(
                    f"The parameters {listing(shared)} are in another order than the columns of "
                    "those names, and both are read by position. Put them in one order."
                )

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
        values = by_name(values)
        if not isinstance(values, Mapping):
            raise AutobiasError(
                f"Expected a dict such as {{{self.names[0]!r}: 0.0}}; got {values!r}."
            )
        assigned: dict[int, float] = {}
        for name, value in values.items():
            positions = self.positions(name)
            numbers = np.ravel(np.asarray(self._in_order(value, positions), float))
            if len(numbers) not in (1, len(positions)) or not np.isfinite(numbers).all():
                raise AutobiasError(
                    f"{name!r} names {len(positions)} parameter(s): give it one finite value, "
                    f"or one for each; got {value!r}."
                )
            assigned.update(zip(positions, np.broadcast_to(numbers, len(positions)), strict=True))
        return assigned

    def by_label(self, table: Any, axis: int, role: str) -> Any:
        """A pandas object whose labels on `axis` are names, in their order. Others stay as is."""
        labels = list(table.axes[axis]) if hasattr(table, "axes") else []
        if not set(labels) & set(self.names):
            return table
        if sorted(map(str, labels)) != sorted(self.names):
            raise AutobiasError(
                f"{role} is labelled {listing(map(repr, labels))}, but needs each of "
                f"{listing(map(repr, self.names))} once."
            )
        return table.reindex(list(self.names), axis=axis % table.ndim)

    def describe(self, mask: ArrayLike) -> str:
        """The names of the parameters where `mask` holds."""
        return listing(self.names[i] for i in np.flatnonzero(mask))


def flatten(theta: Tree, role: str, names: Sequence[str] | None = None) -> tuple[Theta, Layout]:
    """Split a parameter pytree into a flat float vector and its layout.

    `Names` are in flat order already. Any others are a user's, and are matched to the pytree.
    """
    entries, structure = jax.tree.flatten_with_path(theta, is_leaf=_is_number_list)
    numpy = jnp if is_traced(theta) else np
    pieces = []
    shapes: list[tuple[int, ...] | None] = []
    others = []
    found = []
    labels = []
    owners = []
    for path, leaf in entries:
        if not _is_parameter(theta, path, leaf, role):
            shapes.append(None)
            others.append(_Held(leaf) if isinstance(leaf, list) or hasattr(leaf, "shape") else leaf)
            continue
        piece = numpy.asarray(leaf, float_type())
        shapes.append(piece.shape)
        others.append(None)
        pieces.append(piece.ravel())
        found += _entry_names(path_name(path), leaf, piece.shape)
        labels += _entry_labels(path, leaf, piece.size)
        owners += [path_name(path)] * piece.size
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
    is_settled = isinstance(names, Names)
    if names is not None and set(names) == set(found) and not is_settled:
        names = found
    elif names is not None and not is_settled:
        names = _matched(names, labels, _written_order(theta, owners), role)
    names = Names.of(names or found, ())
    layout = Layout(structure, tuple(shapes), tuple(others), leaf_names, names, terms)
    if is_settled:
        leaves = [
            leaf for (_, leaf), shape in zip(entries, shapes, strict=True) if shape is not None
        ]
        ends = np.cumsum([0, *map(len, pieces)])
        for j in np.flatnonzero(list(map(is_labelled, leaves))):
            in_order = layout._in_order(leaves[j], range(ends[j], ends[j + 1]))
            pieces[j] = np.asarray(in_order, float_type())
    flat = numpy.concatenate(pieces)
    if numpy is np and not np.isfinite(flat).all():
        raise AutobiasError(
            f"{role} is NaN or infinite in {layout.describe(~np.isfinite(flat))}. Give finite "
            'values; if they come from an infinite ML fit, use method="mean" for that fit.'
        )
    return flat, layout


def _entry_labels(path: Sequence[Any], leaf: Any, size: int) -> list[tuple[str, ...]]:
    """What the user has called each entry of a leaf: its key or field, or its label in a Series."""
    if hasattr(leaf, "iloc") and leaf.ndim == 1:
        return [(label,) if isinstance(label, str) else () for label in leaf.index]
    key = getattr(path[-1], "key", getattr(path[-1], "name", None)) if path else None
    return [(path_name(path), key) if size == 1 and isinstance(key, str) else ()] * size


def is_as_written(tree: Any) -> bool:
    """Whether flattening keeps the order in which the tree was written. JAX sorts a dict's keys."""
    if isinstance(tree, Mapping):
        is_kept = type(tree) is not dict or list(tree) == sorted(tree)
        return is_kept and all(map(is_as_written, tree.values()))
    return not isinstance(tree, tuple | list) or all(map(is_as_written, tree))


def map_as_written(function: Callable[[Any], Any], tree: Tree, kind: type = dict) -> Tree:
    """`jax.tree.map`, except that dicts keep their order and become of this `kind`."""

    def mapped(node: Any) -> Any:
        if type(node) is not dict:
            return function(node)
        return kind((key, map_as_written(function, part, kind)) for key, part in node.items())

    return jax.tree.map(mapped, tree, is_leaf=lambda node: type(node) is dict)


def _written_order(theta: Tree, owners: list[str]) -> list[int]:
    """The flat positions in the order that the user wrote them, where JAX sorts a dict's keys."""
    written = map_as_written(lambda leaf: leaf, theta, OrderedDict)
    entries = jax.tree.leaves_with_path(written, is_leaf=_is_number_list)
    ranks = {path_name(path): rank for rank, (path, _) in enumerate(entries)}
    return sorted(range(len(owners)), key=lambda position: ranks[owners[position]])


def _matched(
    names: Sequence[str], labels: list[tuple[str, ...]], written: list[int], role: str
) -> list[str]:
    """The names in flat order. One that is an entry's label goes there, and the rest in turn."""
    placed: dict[int, str] = {}
    for fold in (str, str.casefold):
        places = defaultdict(set)
        for position, own in enumerate(labels):
            for label in own if position not in placed else ():
                places[fold(label)].add(position)
        taken = set(placed.values())
        for name in names:
            if name not in taken and len(places[fold(name)]) == 1:
                placed.setdefault(places[fold(name)].pop(), name)
    taken = set(placed.values())
    rest = [position for position in written if position not in placed]
    placed.update(zip(sorted(rest), (name for name in names if name not in taken), strict=True))
    found = [placed[position] for position in range(len(names))]
    # Keys b0 and b1 with names b1 and b2 are a renaming, which labels would get wrong.
    is_in_turn = list(names) in (found, [found[position] for position in written])
    if rest != sorted(rest) or (not is_in_turn and any(labels[position] for position in rest)):
        raise AutobiasError(
            f"It is unclear which parameter of {role} each of the names {listing(names)} is for, "
            "since JAX sorts a dict's keys. Use the keys themselves as names; or write the keys in "
            "sorted order, with names in that order that are not the keys of other parameters."
        )
    return found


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
