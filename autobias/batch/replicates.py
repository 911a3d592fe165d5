"""The one resampling loop: a function of each of many inputs, or of many random keys."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from autobias.batch.chunks import check_result_size, run_chunks
from autobias.batch.mapping import chunk_size, map_within, mapper_for
from autobias.core.arrays import float_type, is_traced, take, under_transformation
from autobias.core.errors import AutobiasError, warn
from autobias.core.random import raw_key, replicate_keys, typed
from autobias.core.shapes import Array, ByRow, Flag, Key, Scalar, Tree
from autobias.likelihood.equations import RowEquations

_LEAST_KEPT = 0.5
# Under a transformation failed samples cannot be warned about, so more than this share gives NaN.
_MOST_FAILED_IN_SILENCE = 0.02


def check_whole(weights: ByRow | None) -> None:
    """Refuse to resample frequencies that do not count observations."""
    if weights is not None and not is_traced(weights) and (weights != np.round(weights)).any():
        raise AutobiasError(
            "The bootstrap resamples observations, so the weights must be whole numbers. Round "
            "them, or use a method that does not resample."
        )


def draw_counts(equations: RowEquations, key: Key, probabilities: ByRow | None = None) -> ByRow:
    """How often each row occurs in one bootstrap sample."""
    key = typed(key)
    length = equations.length
    weights = equations.weights
    shares = weights if probabilities is None else probabilities
    if shares is not None and weights is not None and equations.unpooled is equations:
        return jax.random.multinomial(key, weights.sum(), shares / shares.sum(), dtype=float_type())
    if shares is None:
        rows = (length * jax.random.uniform(key, (length,))).astype(int)
    else:
        rows = jax.random.choice(key, length, (length,), p=shares / shares.sum())
    # Overlapping blocks are worth fewer observations than there are blocks.
    is_drawn = jnp.arange(length) < jnp.round(equations.n)
    return jnp.zeros(length).at[rows].add(is_drawn.astype(float_type()))


def check_losses(kept: Flag, failed: Flag, notes: list[str], remedy: str) -> Scalar:
    """Warn of lost samples, or refuse too many. In a trace the result is NaN for that, else 1."""
    too_few = kept.mean() < _LEAST_KEPT
    if is_traced(kept):
        return jnp.where(too_few | (failed.mean() > _MOST_FAILED_IN_SILENCE), jnp.nan, 1)
    if too_few:
        raise AutobiasError(f"{' '.join(notes)} Too few remain: {remedy}.")
    if not kept.all():
        warn(" ".join(notes))
    return np.float64(1)


def over_inputs(
    function: Callable[..., Tree], shared: Tree, inputs: tuple[Array, ...], numbers: int
) -> Tree:
    """`function(shared, *row)` for each row of `inputs`, working on about `numbers` numbers."""
    if under_transformation((shared, inputs)):
        rows = tuple(map(jnp.asarray, inputs))
        return map_within(lambda row: function(shared, *row), rows, numbers)
    total = len(inputs[0])
    chunk = chunk_size(numbers)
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
