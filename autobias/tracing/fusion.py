"""Hints on what XLA should fuse and what it should keep. They leave NumPy arrays alone."""

import jax
import jax.numpy as jnp

from autobias.core.arrays import namespace
from autobias.core.shapes import Array

# XLA splits a longer sum into slow windows.
_LONGEST_FUSED_SUM = 32


def held(x: Array) -> Array:
    """`x`, computed once and kept.

    XLA copies cheap arithmetic into each of its users, even across a broadcast, so that work for
    a row is redone at every node. It never copies a division, and cannot see through this one.
    """
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype) if namespace(x) is jnp else x


@jax.custom_jvp
def held_with_tangents(x: Array) -> Array:
    """`held`, for `x` and each of its forward derivatives. It has no reverse mode."""
    return held(x)


held_with_tangents.defjvps(lambda tangent, _, x: held_with_tangents(tangent))


def sum_along(values: Array, axis: int) -> Array:
    """A sum that fuses with the arithmetic before it."""
    axis %= values.ndim
    length = values.shape[axis]
    if length <= _LONGEST_FUSED_SUM or namespace(values) is not jnp:
        return values.sum(axis)
    part = max(size for size in range(1, _LONGEST_FUSED_SUM + 1) if length % size == 0)
    if part < 4:
        return values.sum(axis)
    parts = values.reshape(*values.shape[:axis], -1, part, *values.shape[axis + 1 :])
    return sum_along(held(parts.sum(axis + 1)), axis)
