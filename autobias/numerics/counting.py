"""Searching and counting, with a table or a tally for each lane."""

import operator
from dataclasses import field
from functools import reduce
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import STATIC, float_type, namespace, node
from autobias.core.shapes import Array

# Up to this many edges, comparing with each beats bisection.
_FEW_EDGES = 8
# Rows are not sorted into patterns unless some repeat among this many.
_SAMPLED_ROWS = 128
_MOSTLY_DISTINCT = 0.9
# Lanes with more rows than this are summed one by one.
_LONG_ROWS = 2000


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
        return reduce(operator.add, ((levels > edge).astype(np.int32) for edge in edges))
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
    counts: Array
    if namespace(chosen) is jnp:
        counts = jax.vmap(lambda lane: jnp.bincount(lane, length=length))(flat)
    else:
        apart = flat + length * np.arange(len(flat))[:, None]
        counts = np.bincount(apart.ravel(), minlength=length * len(flat))
    return counts.reshape(*chosen.shape[:-1], length).astype(float_type())


def binned(
    index: Int[Array, "*any rows"], values: Float[Array, "*lanes rows"], length: int
) -> Float[Array, "*lanes length"]:
    """On the host, the sum of the values with each number below `length`."""
    shape = np.broadcast_shapes(index.shape, values.shape)
    count = prod(shape[:-1])
    index, values = (np.broadcast_to(part, shape) for part in (index, values))
    if count == 1 or shape[-1] > _LONG_ROWS:
        found = np.empty((*shape[:-1], length), values.dtype)
        for lane in np.ndindex(shape[:-1]):
            found[lane] = np.bincount(index[lane], values[lane], length)
        return found
    apart = index + length * np.arange(count).reshape(*shape[:-1], 1)
    sums = np.bincount(apart.ravel(), values.ravel(), length * count)
    return sums.reshape(*shape[:-1], length).astype(values.dtype, copy=False)


@node
class Groups:
    """Each row's group, as a number from 0."""

    index: Int[Array, " rows"]
    count: int = field(metadata=STATIC)

    def clusters_of(self, clusters: "Groups", rows: Any = slice(None)) -> Int[Array, " groups"]:
        """Each group's cluster: that of the last of its `rows`, or 0 if it has none."""
        found = np.zeros(self.count, int)
        found[self.index[rows]] = clusters.index[rows]
        return found

    def sums(self, values: Float[Array, "*lanes rows q"]) -> Float[Array, "*lanes groups q"]:
        """The total of each group."""
        if namespace(values, self.index) is not np:
            sums = jax.ops.segment_sum(jnp.moveaxis(values, -2, 0), self.index, self.count)
            return jnp.moveaxis(sums, 0, -2)
        order = np.argsort(self.index, kind="stable")
        firsts = np.searchsorted(self.index[order], np.arange(self.count))
        return np.add.reduceat(values[..., order, :], firsts, axis=-2)


def repeated_rows(columns: list[Array]) -> tuple[Int[Array, " groups"], Groups] | None:
    """The first row of each pattern and every row's pattern, if that at least halves the rows."""

    def patterns(step: int) -> Array:
        parts = [np.array(a[::step], order="C").reshape(len(a[::step]), -1) for a in columns]
        raw = np.hstack([part.view(np.uint8) for part in parts])
        return raw.view(f"V{raw.shape[1]}")[:, 0]

    if not any(column.size for column in columns):
        return None
    sample = patterns(1 + len(columns[0]) // _SAMPLED_ROWS).tolist()
    if len(set(sample)) > _MOSTLY_DISTINCT * len(sample):
        return None
    _, first, index = np.unique(patterns(1), return_index=True, return_inverse=True)
    return (first, Groups(index, len(first))) if 2 * len(first) <= len(index) else None
