"""Bootstrap frequencies, and running a function over random keys."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.batch.chunks import check_result_size, replicate_keys, run_chunks
from autobias.batch.mapping import Batches, batch_width, chunk_size, is_long, map_within
from autobias.core.arrays import float_type, is_traced, under_transformation
from autobias.core.errors import AutobiasError
from autobias.core.random import as_key


def check_whole(weights: Any) -> None:
    """Refuse to resample frequencies that do not count observations."""
    if weights is not None and not is_traced(weights) and (weights != np.round(weights)).any():
        raise AutobiasError(
            "The bootstrap resamples observations, so the weights must be whole numbers. Round "
            "them, or use a method that does not resample."
        )


def draw_counts(key: Array, length: int, weights: Any, probabilities: Any = None) -> Array:
    """How often each row occurs in one bootstrap sample."""
    if weights is not None:
        shares = weights if probabilities is None else probabilities
        return jax.random.multinomial(key, weights.sum(), shares / shares.sum(), dtype=float_type())
    if probabilities is None:
        rows = (length * jax.random.uniform(key, (length,))).astype(int)
    else:
        rows = jax.random.choice(key, length, (length,), p=probabilities / probabilities.sum())
    return jnp.zeros(length).at[rows].add(1)


def too_many_lost(failed: Any) -> Any:
    """Whether to give NaN: under a transformation, failed samples cannot be warned about."""
    return failed.mean() > 0.02 if is_traced(failed) else False


def over_keys(
    function: Callable[[Any, Array], Any], shared: Any, key: Any, replicates: int, numbers: int
) -> Any:
    """`function(shared, raw key)` for each replicate, each working on about `numbers` numbers."""
    key = as_key(key)
    if under_transformation((shared, key)):
        keys = replicate_keys(key, 0, replicates)[1]
        return map_within(lambda raw: function(shared, raw), keys, numbers)
    check_result_size(replicates, 2)
    batches = Batches(chunk_size(numbers), batch_width(numbers), is_long(numbers * replicates))

    def task(start: int, count: int) -> Any:
        keys = np.asarray(replicate_keys(key, start, batches.chunk)[1])
        return batches(function, shared, (keys[:count],))

    return run_chunks(task, replicates, batches.chunk, None)
