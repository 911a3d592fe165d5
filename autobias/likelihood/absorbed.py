"""How a model says that its effects are absorbed, and how a bare log-likelihood becomes one.

It must have a long vector of which each row reads one entry, as in `alpha[x["unit"]]`. The function
is handed a stand-in that allows nothing but one subscript, so any other use is seen at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError, UnidentifiedError
from autobias.core.shapes import Array, Theta, Tree
from autobias.likelihood.calling import trace_with_covariates
from autobias.likelihood.data import Data
from autobias.likelihood.grouped import EFFECT, GROUP, GroupedLoglik
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Layout, make_box
from autobias.likelihood.support import Bound, Support
from autobias.tracing import rows as by_rows

# Shorter vectors cost little as they are.
LEAST_UNITS = 200


@dataclass(frozen=True, eq=False)
class AbsorbingLoglik(GroupedLoglik):
    """`of_row` is a log-likelihood that reads its unit's effect from `x[EFFECT]`."""

    what: ClassVar[str] = "a model with absorbed effects"
    shifts: ClassVar[int] = 1

    def traced(self, theta: Tree, flat: Array, y: Array, x: Tree) -> Array:
        return self.of_row(theta, y, x | {EFFECT: x[EFFECT] + flat[-1]})


class _Entry:
    """Stands for the vector. It gives one `value`, and notes where it was asked for."""

    def __init__(self, value: Array) -> None:
        self.value = value
        self.places = list[Array]()

    def __getitem__(self, place: Array) -> Array:
        self.places.append(place)
        return self.value


class Indexed(NamedTuple):
    """A model and its arguments with the vector absorbed, and which flat parameters that is."""

    model: Model
    init: Tree
    x: dict[str, Tree]
    is_effect: np.ndarray


def _with_leaf(theta: Tree, position: int, value: Tree) -> Tree:
    leaves, structure = jax.tree.flatten(theta)
    return jax.tree.unflatten(structure, [*leaves[:position], value, *leaves[position + 1 :]])


def longest_vector(layout: Layout) -> int | None:
    """The position among the leaves of one that is worth absorbing."""
    lengths = [shape[0] if shape and len(shape) == 1 else 0 for shape in layout.shapes]
    return int(np.argmax(lengths)) if LEAST_UNITS <= max(lengths) < layout.size else None


def _places(model: Model, theta: Tree, position: int, data: Data) -> tuple[np.ndarray, Tree] | None:
    """The entry that each row reads, if it is one and x alone decides it; and the reading of x."""

    def read(value: Array, y: Array, row: Tree) -> Array:
        parameters = jax.tree.map(
            lambda a: jnp.asarray(a) if isinstance(a, np.ndarray) else a, theta
        )
        model.loglik(_with_leaf(parameters, position, entry := _Entry(value[0])), y, row)
        places = jnp.stack(entry.places)
        if places.ndim != 1 or not jnp.issubdtype(places.dtype, jnp.integer):
            raise TypeError("The subscript is not one integer.")
        return places

    value = np.zeros(1, float_type())
    kinds = float_type(), jax.dtypes.canonicalize_dtype(int)
    leading = [(value, jax.ShapeDtypeStruct(data.y.shape[1:], kind)) for kind in kinds]
    try:
        traced, x = trace_with_covariates(read, leading, data.x, False, "", str)
    except AutobiasError:
        return None
    leaves = jax.tree.leaves(x)
    if traced.uses(0) or traced.uses(1):
        return None
    of_x = traced.part((0, *range(2, 2 + len(leaves))), traced.program.results)
    places = np.broadcast_to(found := by_rows.values(of_x, value, leaves), (len(found), data.n))
    return (places[0], x) if (places == places[0]).all() else None


def _on_user_x(function: Bound) -> Bound:
    return (lambda x: function(x["x"])) if callable(function) else function


def _absorbing(function: Callable[..., Tree], position: int, at: int) -> Callable[..., Tree]:
    """A log-likelihood or a sampler, whose argument number `at` is θ, with the effect from x."""

    def absorbing(*arguments: Tree) -> Tree:
        *leading, x = arguments
        leading[at] = _with_leaf(leading[at], position, _Entry(x[EFFECT]))
        return function(*leading, x["x"])

    return absorbing


def effects_in(layout: Layout, position: int) -> np.ndarray:
    """Which flat parameters the leaf at `position` holds."""
    sizes = [0 if shape is None else prod(shape) for shape in layout.shapes]
    return np.repeat(np.arange(len(sizes)) == position, sizes)


def without_effects(theta: Tree, position: int) -> Tree:
    return _with_leaf(theta, position, np.zeros(0, float_type()))


def absorbing_model(model: Model, layout: Layout, position: int) -> Model:
    """The model of the other parameters."""
    is_effect = effects_in(layout, position)
    box = make_box(model.constraints, layout)
    common = np.flatnonzero(~is_effect)
    names = [layout.names[j] for j in common]
    support = model.support
    bounds = box and {
        layout.names[j]: Support(float(box.lower[j]), float(box.upper[j]))
        for j in common
        if np.isfinite([box.lower[j], box.upper[j]]).any()
    }
    if support is not None:
        lower, upper, *atoms = map(_on_user_x, (support.lower, support.upper, *support.atoms))
        support = replace(support, lower=lower, upper=upper, atoms=tuple(atoms))
        if (where := support.where) is not None:
            support = replace(support, where=lambda y, x: where(y, x["x"]))
    loglik = AbsorbingLoglik(_absorbing(model.loglik, position, 0))
    sample = model.sample and _absorbing(model.sample, position, 1)
    return Model(loglik, support, sample, bounds, model.expectation, names=names)


def indexed(model: Model, flat: Theta, layout: Layout, position: int, data: Data) -> Indexed | None:
    """The model with the leaf at `position` absorbed; None if it is not used that way."""
    is_effect = effects_in(layout, position)
    box = make_box(model.constraints, layout)
    init = without_effects(layout.unflatten(flat), position)
    count = is_effect.sum()
    if box is not None and np.isfinite(np.array(box)[:, is_effect]).any():
        return None
    if (found := _places(model, init, position, data)) is None:
        return None
    places, x = found
    if ((places < -count) | (places >= count)).any():
        # The model as it is written is refused for that, unless it discards those values.
        return None
    places = places % count
    if (unused := np.bincount(places, data.weights, count) == 0).any():
        mask = np.isin(np.arange(layout.size), np.flatnonzero(is_effect)[unused])
        raise UnidentifiedError(
            f"Parameters are not identified: {layout.describe(mask)}. No row reads them. Number "
            "the units from 0 without gaps, as pandas.factorize does."
        )
    absorbed = absorbing_model(model, layout, position)
    return Indexed(
        absorbed, init, {"x": x, GROUP: places, EFFECT: flat[is_effect][places]}, is_effect
    )


@dataclass(frozen=True, eq=False)
class WithEveryEffect:
    """A log-likelihood whose θ holds effects that were absorbed in fitting it."""

    loglik: Callable[..., Array]

    def __call__(self, theta: Tree, y: Array, x: Tree) -> Array:
        return self.loglik(theta, y, x)
