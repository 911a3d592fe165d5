"""The one resampling loop: a function of each of many inputs, or of many random keys."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp

from autobias.batch.chunks import check_result_size, run_chunks
from autobias.batch.mapping import chunk_size, map_within, mapper_for
from autobias.core.arrays import take, under_transformation
from autobias.core.random import raw_key, replicate_keys
from autobias.core.shapes import Array, Key, Tree


def over_inputs(
    function: Callable[..., Tree], shared: Tree, inputs: tuple[Array, ...], numbers: int
) -> Tree:
    """`function(shared, *row)` for each row of `inputs`, working on about `numbers` numbers."""
    if under_transformation((shared, inputs)):
        rows = tuple(map(jnp.asarray, inputs))
        return map_within(lambda row: function(shared, *row), rows, numbers)
    total, chunk = len(inputs[0]), chunk_size(numbers)
    mapper = mapper_for(numbers, total, chunk)

    def task(start: int, count: int) -> Tree:
        return mapper(function, shared, take(inputs, slice(start, start + count)))

    return run_chunks(task, total, chunk, None)


def over_replicates(
    function: Callable[[Tree, Key], Tree], shared: Tree, key: Any, replicates: int, numbers: int
) -> Tree:
    """`function(shared, raw key)` for each replicate, with the keys that a user's `key` gives."""
    check_result_size(replicates, 2)
    return over_inputs(function, shared, (replicate_keys(raw_key(key), 0, replicates)[1],), numbers)
