"""Work on many rows a block at a time, so that temporary arrays stay small.

All blocks have one size, so the last overlaps the one before.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

# `pick(array, axis)` gives a block's part of an array that has the rows on that axis.
Pick = Callable[[Array, int], Array]


def cache_rows(numbers_per_row: int) -> int:
    """The rows in a block that is to stay in the processor's cache."""
    return max(2048, (2**17 if jax.default_backend() == "cpu" else 2**25) // numbers_per_row)


def _picker(first: Any, size: int) -> Pick:
    return lambda array, axis: jax.lax.dynamic_slice_in_dim(array, first, size, axis)


def sum_blocks(
    function: Callable[[Pick, Array], Any],
    rows: int,
    size: int,
    combine: Callable[[Any, Any], Any] = jnp.add,
) -> Any:
    """Combine `function(pick, fresh)`, where `fresh` marks the rows that no earlier block had."""
    if size >= rows:
        return function(lambda array, axis: array, jnp.ones(rows, bool))

    @jax.jit
    def on_block(start: Array) -> Any:
        first = jnp.minimum(start, rows - size)
        return function(_picker(first, size), first + jnp.arange(size) >= start)

    starts = jnp.arange(0, rows, size)
    zeros = jax.tree.map(jnp.zeros_like, on_block.eval_shape(starts[0]))
    return jax.lax.scan(lambda total, s: (combine(total, on_block(s)), None), zeros, starts)[0]


def join_blocks(function: Callable[[Pick], Array], rows: int, size: int, axis: int = 0) -> Array:
    """Join `function(pick)` along `axis`, in place."""
    if size >= rows:
        return function(lambda array, axis: array)
    on_block = jax.jit(lambda first: function(_picker(first, size)))
    firsts = jnp.minimum(jnp.arange(0, rows, size), rows - size)
    block = on_block.eval_shape(firsts[0])
    whole = jnp.zeros((*block.shape[:axis], rows, *block.shape[axis + 1 :]), block.dtype)

    def store(whole: Array, first: Array) -> tuple[Array, None]:
        return jax.lax.dynamic_update_slice_in_dim(whole, on_block(first), first, axis), None

    return jax.lax.scan(store, whole, firsts)[0]
