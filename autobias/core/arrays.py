"""Helpers that serve NumPy and JAX arrays alike, and pytrees of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.shapes import Array, Flag, Tree

Same = TypeVar("Same")
Kind = TypeVar("Kind", bound=type)

# For a `field` of a `node` that is part of its structure.
STATIC = {"static": True}
_ON_HOST = (np.ndarray, np.generic, float, int, type(None))
_DOUBLE = np.dtype(np.float64)
_SINGLE = np.dtype(np.float32)


@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def node(kind: Kind) -> Kind:
    """Make a class a frozen dataclass and a pytree, leaving its `repr` alone."""
    jax.tree_util.register_dataclass(dataclass(frozen=True, repr=False, eq=False)(kind))
    return kind


def namespace(*arrays: Array | float | None) -> Any:
    """`jax.numpy` if any array is JAX's, and otherwise NumPy, which compiles nothing."""
    for array in arrays:
        if not isinstance(array, _ON_HOST):
            return jnp
    return np


def quietly(function: Callable[..., Same]) -> Callable[..., Same]:
    """Let NumPy pass NaN and infinity along without a warning, as JAX does."""
    return np.errstate(all="ignore")(function)


def float_type() -> np.dtype:
    """The working precision."""
    return _DOUBLE if jax.enable_x64.value else _SINGLE


def by_precision(double: float, single: float) -> float:
    """Pick the tolerance that suits the working precision."""
    return double if jax.enable_x64.value else single


def is_traced(tree: Tree) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be inspected."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def under_transformation(tree: Tree) -> bool:
    """Whether work on `tree` happens inside `jit`, `vmap` or `grad`."""
    # Inside someone else's jit, even a constant comes back as a tracer.
    return is_traced(tree) or isinstance(jax.device_put(_marker()), jax.core.Tracer)


@cache
def _marker() -> jax.Array:
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.float32(0))


def for_user(tree: Same) -> Same:
    """Results as JAX arrays of the working precision. Moving them there compiles nothing."""

    def place(leaf: Array) -> Array:
        return jax.device_put(np.asarray(leaf, float_type())) if namespace(leaf) is np else leaf

    return jax.tree.map(place, tree)


def frozen(tree: Same, like: Array) -> Same:
    """`tree` with no derivatives, if the work is in a trace, as `like` tells."""
    return tree if isinstance(like, _ON_HOST) else jax.lax.stop_gradient(tree)


def select(condition: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """For each lane, one of two pytrees whose leaves have their lanes first."""
    if isinstance(condition, np.bool_ | bool):
        return chosen if condition else otherwise

    def pick(a: Array, b: Array) -> Array:
        own_axes = max(getattr(a, "ndim", 0), getattr(b, "ndim", 0)) - condition.ndim
        return namespace(condition, a, b).where(
            condition.reshape(condition.shape + (1,) * own_axes), a, b
        )

    return jax.tree.map(pick, chosen, otherwise)


def all_finite(*arrays: Array | None, lanes: int = 0) -> Flag:
    """Whether every entry of every array is finite, in each lane of the first `lanes` axes."""
    total = sum(a.sum(tuple(range(lanes, a.ndim))) for a in arrays if a is not None)
    return namespace(total).isfinite(total)


def _picks_own_lanes(part: Tree) -> bool:
    return hasattr(part, "of_lanes")


def take(tree: Same, index: Any) -> Same:
    """Index the first axis of every leaf. A part with lanes in only some leaves has `of_lanes`."""
    return jax.tree.map(
        lambda part: part.of_lanes(index) if _picks_own_lanes(part) else part[index],
        tree,
        is_leaf=_picks_own_lanes,
    )


def with_lane(tree: Same) -> Same:
    """One data set as a batch of one."""
    return jax.tree.map(
        lambda part: part if _picks_own_lanes(part) else np.asarray(part)[None],
        tree,
        is_leaf=_picks_own_lanes,
    )


def filled(like: Array, value: float, *shape: int) -> Array:
    """`value` in each lane of the vectors `like`, as an array of `shape`. Ints are 32 bits wide."""
    dtype = bool if isinstance(value, bool) else np.int32 if isinstance(value, int) else like.dtype
    return namespace(like).full(like.shape[:-1] + shape, value, dtype)[()]


def joined(trees: list[Same]) -> Same:
    """NumPy pytrees joined along their first axis."""
    return (
        trees[0] if len(trees) == 1 else jax.tree.map(lambda *parts: np.concatenate(parts), *trees)
    )


def ahead_of(values: Array, other: Array) -> Array:
    """A vector as a new first axis that broadcasts against `other`."""
    return values.reshape(-1, *(1,) * other.ndim)
