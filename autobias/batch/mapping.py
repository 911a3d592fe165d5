"""Maps a function over replicates: `vmap` inside a batch, a compiled loop over batches."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.tracing.compiling import compiled

# Numbers in one batch's largest array. A CPU wants them in its cache; a GPU wants many.
_BATCH_NUMBERS = {"cpu": 2**15}
_WIDEST = {"cpu": 32}
_CHUNK_NUMBERS = 2**20
_LARGEST_CHUNK = {"cpu": 1024}


def _power_of_two_below(number: float) -> int:
    return 1 << int(np.log2(max(number, 1)))


def batch_width(numbers: int) -> int:
    """How many replicates to vectorise over, when each works on arrays of this size.

    A batched loop waits for its slowest lane, which also favours narrow batches.
    """
    backend = jax.default_backend()
    return _power_of_two_below(
        min(_BATCH_NUMBERS.get(backend, 2**24) / numbers, _WIDEST.get(backend, 8192))
    )


def chunk_size(numbers: int, fits: int = 1) -> int:
    """Replicates held at once, when each has this many responses and takes this many fits."""
    largest = _LARGEST_CHUNK.get(jax.default_backend(), 16384)
    return _power_of_two_below(
        min(_CHUNK_NUMBERS * largest / 1024 / numbers, largest, 16 * largest / fits)
    )


def _map_batches(
    function: Callable[..., Any], width: int, shared: Any, inputs: Any, batches: Array
) -> Any:
    def on_batch(batch: Any) -> Any:
        return jax.vmap(partial(function, shared))(*batch)

    # Traced once: the loop below and the shapes of its results share this.
    on_batch = jax.jit(on_batch)
    inputs = jax.tree.map(lambda leaf: leaf.reshape(-1, width, *leaf.shape[1:]), inputs)
    shapes = on_batch.eval_shape(jax.tree.map(lambda leaf: leaf[0], inputs))
    most = len(jax.tree.leaves(inputs)[0])
    results = jax.tree.map(lambda leaf: jnp.zeros((most, *leaf.shape), leaf.dtype), shapes)

    def store(index: Array, results: Any) -> Any:
        found = on_batch(jax.tree.map(lambda leaf: leaf[index], inputs))
        return jax.tree.map(lambda old, new: old.at[index].set(new), results, found)

    results = jax.lax.fori_loop(0, batches, store, results)
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * width, *leaf.shape[2:]), results)


_MAP_BATCHES = {
    tuned: compiled(_map_batches, tuned, static_argnames=("function", "width"))
    for tuned in (False, True)
}


def is_long(numbers: float) -> bool:
    """Whether fits on arrays of this many numbers in all repay the time to compile them well."""
    return numbers > 2**21


def padded(array: Any, size: int) -> np.ndarray:
    """Repeat the last entry up to `size`, so that every chunk has one shape."""
    array = np.asarray(array)
    return array if len(array) == size else array[np.minimum(np.arange(size), len(array) - 1)]


@dataclass(frozen=True)
class Batches:
    """Maps `function(shared, *inputs)` over up to `chunk` inputs with one compilation."""

    chunk: int
    width: int
    tuned: bool = True

    def for_retries(self, count: int) -> "Batches":
        """The mapping for `count` of a chunk's inputs. A few do not repay a tuned compilation."""
        return self if 16 * count > self.chunk else replace(self, width=1, tuned=False)

    def __call__(self, function: Callable[..., Any], shared: Any, inputs: tuple[Any, ...]) -> Any:
        count, width = len(jax.tree.leaves(inputs)[0]), min(self.width, self.chunk)
        full = jax.tree.map(lambda leaf: padded(leaf, self.chunk), inputs)
        batches = np.int32(-(-count // width))
        results = _MAP_BATCHES[self.tuned](function, width, shared, full, batches)
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)


def map_within(function: Callable[..., Any], inputs: Any, numbers: int) -> Any:
    """Map inside a trace, in batches. Pads rather than compile a second, shorter batch."""
    count = len(jax.tree.leaves(inputs)[0])
    batches = -(-count // batch_width(numbers))
    index = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    results = jax.lax.map(
        lambda rows: jax.vmap(function)(jax.tree.map(lambda leaf: leaf[rows], inputs)), index
    )
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)
