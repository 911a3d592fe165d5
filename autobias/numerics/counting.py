"""Searching and counting, with a table or a tally for each lane."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import float_type, namespace
from autobias.core.shapes import Array

# Up to this many edges, comparing with each beats bisection.
_FEW_EDGES = 8


def entries(table: Float[Array, " cells *rows"], cell: Int[Array, " any *rows"]) -> Array:
    """Each row's entries in its own column of the table, whose ends stand for what lies beyond."""
    if namespace(table, cell) is jnp:
        return jnp.take_along_axis(table, jnp.maximum(cell, 0), axis=0, mode="clip")
    columns = np.arange(table[0].size).reshape(table.shape[1:])
    return table.ravel()[np.clip(cell, 0, len(table) - 1) * columns.size + columns]


def count_below(
    edges: Float[Array, " cells *rows"], levels: Float[Array, " any *rows"]
) -> Int[Array, " any *rows"]:
    """How many of each row's sorted edges lie below each of its levels."""
    if len(edges) <= _FEW_EDGES:
        return sum((levels > edge).astype(np.int32) for edge in edges)
    if edges[0].size == 1:
        return namespace(edges, levels).searchsorted(edges.ravel(), levels)
    if namespace(edges, levels) is jnp:
        return jax.vmap(jnp.searchsorted, 1, 1)(edges, levels)
    count = np.zeros(levels.shape, int)
    for power in reversed(range(len(edges).bit_length())):
        count += (entries(edges, count + (2**power - 1)) < levels) * 2**power
    return np.minimum(count, len(edges))


def tally(chosen: Int[Array, "*lanes any"], length: int) -> Float[Array, "*lanes length"]:
    """How often each number below `length` was chosen."""
    flat = chosen.reshape(-1, chosen.shape[-1])
    if namespace(chosen) is jnp:
        counts = jax.vmap(lambda own: jnp.bincount(own, length=length))(flat)
    else:
        apart = flat + length * np.arange(len(flat))[:, None]
        counts = np.bincount(apart.ravel(), minlength=length * len(flat))
    return counts.reshape(*chosen.shape[:-1], length).astype(float_type())
