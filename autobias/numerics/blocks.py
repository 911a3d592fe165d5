"""Work on many rows a block at a time, so that temporary arrays stay small.

All blocks have one size, so the last overlaps the one before.
"""

from collections.abc import Callable, Iterator
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from autobias.core import devices
from autobias.core.arrays import namespace
from autobias.core.shapes import Array, Tree

# `pick(array, axis)` gives a block's part of an array that has the rows on that axis.
Pick = Callable[[Array, int], Array]
# The rows that no earlier block had, or None for all.
Fresh = Bool[Array, " rows"] | None


def cache_rows(numbers_per_row: int) -> int:
    """The rows in a block that is to stay in the processor's cache, or to fill an accelerator."""
    return max(2048, (devices.room() or 2**17) // numbers_per_row)


def every_row(array: Array, axis: int) -> Array:
    """The `Pick` for a single block."""
    return array


def these_rows(index: Array | slice) -> Pick:
    """The `Pick` for an index."""
    return lambda array, axis: array[(slice(None),) * (axis % array.ndim) + (index,)]


def _sliced(first: Array, size: int) -> Pick:
    return lambda array, axis: jax.lax.dynamic_slice_in_dim(array, first, size, axis % array.ndim)


def host_blocks(rows: int, size: int) -> Iterator[tuple[Pick, Fresh]]:
    """Each block of NumPy arrays."""
    if size >= rows:
        yield every_row, None
        return
    for start in range(0, rows, size):
        first = min(start, rows - size)
        fresh = None if first == start else np.arange(first, rows) >= start
        yield these_rows(slice(first, first + size)), fresh


def add(a: Tree, b: Tree) -> Tree:
    """The sum of two pytrees."""
    return jax.tree.map(lambda first, second: first + second, a, b)


def sum_blocks(
    function: Callable[[Pick, Fresh], Tree],
    like: Array,
    rows: int,
    size: int,
    combine: Callable[[Tree, Tree], Tree] = add,
) -> Tree:
    """Combine `function(pick, fresh)` over the blocks, in a trace if `like` is in one."""
    if size >= rows or namespace(like) is np:
        return reduce(combine, (function(*block) for block in host_blocks(rows, size)))

    @jax.jit
    def on_block(start: Array) -> Tree:
        first = jnp.minimum(start, rows - size)
        return function(_sliced(first, size), first + jnp.arange(size) >= start)

    starts = jnp.arange(0, rows, size)
    zeros = jax.tree.map(jnp.zeros_like, on_block.eval_shape(starts[0]))
    return jax.lax.scan(lambda total, s: (combine(total, on_block(s)), None), zeros, starts)[0]


def join_blocks(function: Callable[[Pick], Array], like: Array, rows: int, size: int) -> Array:
    """Join `function(pick)`, which has the rows last, in place."""
    if size >= rows:
        return function(every_row)
    if namespace(like) is np:
        whole = None
        for pick, _ in host_blocks(rows, size):
            block = function(pick)
            whole = np.empty((*block.shape[:-1], rows), block.dtype) if whole is None else whole
            pick(whole, -1)[...] = block
        assert whole is not None
        return whole
    on_block = jax.jit(lambda first: function(_sliced(first, size)))
    firsts = jnp.minimum(jnp.arange(0, rows, size), rows - size)
    block = on_block.eval_shape(firsts[0])

    def store(whole: Array, first: Array) -> tuple[Array, None]:
        return jax.lax.dynamic_update_slice_in_dim(
            whole, on_block(first), first, block.ndim - 1
        ), None

    return jax.lax.scan(store, jnp.zeros((*block.shape[:-1], rows), block.dtype), firsts)[0]
