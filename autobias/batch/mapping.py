"""Maps a function over data sets: as NumPy lanes on the host, or by `vmap` in a compiled loop."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np

from autobias.batch.resident import as_block, fetched, first_results, padded
from autobias.core import devices
from autobias.core.arrays import joined, namespace, quietly, take, with_lane
from autobias.core.memory import reuse_freed_memory
from autobias.core.shapes import Array, Tree
from autobias.numerics.driver import BATCHES_IN_A_CALL
from autobias.tracing.compiling import BRISK, Tuning, compiled

# Numbers in one batch's largest array, which a CPU wants in its cache.
_BATCH_NUMBERS = 2**15
_WIDEST = 32
_WIDEST_REFILLED = 64
# On an accelerator. Each lane also has its small vectors, and its results are held on the host.
_WIDEST_BLOCK = 2**15
# A chunk has several blocks, so that the fits which it retries fill one too.
_BLOCKS_IN_A_CHUNK = 8
# One call takes up to so many, whose results stay on the device until the last is done.
_BLOCKS_IN_A_CALL = 16
# Of a replicate's many fits, about so many follow each other, as along a profile's path.
_FITS_IN_TURN = 8
# On the host, wider batches also spread the cost of Python.
_HOST_NUMBERS, _WIDEST_ON_HOST = 2**17, 2048
# They are so many times wider beside an accelerator, which waits for that Python.
_BESIDE_AN_ACCELERATOR = 8
_CHUNK_NUMBERS = 2**20
_LARGEST_CHUNK = 1024
# Where fits are compiled and take a shortcut, the Python around each chunk would otherwise tell.
_QUICK_CHUNK = 8192
# Compiling takes about as long as host fits on this many numbers, counting some for each fit's own
# algebra. A user who is exploring data never waits for it on fewer fits than the last.
_WORTH_COMPILING, _NUMBERS_FOR_A_FIT, _FEWEST_COMPILED = 4 * 10**6, 64, 2**13
_WORTH_TUNING = 2**21
# Retries go to the host unless they are more than one in so many of a chunk.
_FEW_RETRIES = 16


def _power_of_two_below(number: float) -> int:
    return 1 << int(max(number, 1)).bit_length() - 1


def block_width(numbers: int, room: int) -> int:
    """How many replicates fill this `room` on an accelerator, when each has so many numbers."""
    return _power_of_two_below(min(room / numbers, _WIDEST_BLOCK))


def batch_width(numbers: int, widest: int = _WIDEST) -> int:
    """How many replicates to vectorise over, when each works on arrays of this size.

    A batched loop waits for its slowest lane, which also favours narrow batches.
    """
    if (room := devices.room()) is not None:
        return block_width(numbers, room)
    return _power_of_two_below(min(_BATCH_NUMBERS / numbers, widest))


def chunk_size(numbers: int, fits: int = 1, is_quick: bool = False) -> int:
    """Replicates held at once, when each has this many responses and takes this many fits."""
    held = _CHUNK_NUMBERS
    most = _QUICK_CHUNK if is_quick else _LARGEST_CHUNK
    if (room := devices.capacity(devices.current())) is not None:
        held = 2 * room
        most = _BLOCKS_IN_A_CHUNK * _WIDEST_BLOCK
    return _power_of_two_below(min(held / numbers, most, 16 * most / fits))


def _at_once(fits: int) -> int:
    return max(1, fits // _FITS_IN_TURN)


def work_of(numbers: int, count: int, fits: int = 1) -> int:
    """The work on arrays of this size, for `fits` on each of `count` data sets.

    Fits that follow each other count once, since their loop also takes that much longer to compile.
    """
    return count * _at_once(fits) * (numbers + _NUMBERS_FOR_A_FIT)


def _count(inputs: Tree) -> int:
    return len(jax.tree.leaves(inputs)[0])


def _in_parts(run: Callable[[tuple], Tree], inputs: tuple, size: int) -> Tree:
    """Join `run` over parts of this size, without the results of whatever it pads them with."""
    parts = (take(inputs, slice(i, i + size)) for i in range(0, _count(inputs), size))
    return joined([first_results(run(part), _count(part)) for part in parts])


class Mapper(Protocol):
    """Maps `function(shared, *inputs)` over the first axis of `inputs`, to NumPy arrays."""

    @property
    def on_host(self) -> bool: ...

    @property
    def takes_whole_paths(self) -> bool:
        """Whether it would only wait for the host, if that steered a profile's fits one by one."""

    def steered(self, rows: int) -> int | None:
        """How many fits to hand it at once while the host steers them, if not the host's usual."""

    def __call__(self, function: Callable[..., Tree], shared: Tree, inputs: tuple) -> Tree: ...

    def for_retries(self, count: int) -> "Mapper":
        """The mapper for `count` of a chunk's inputs."""

    def resized(self, numbers: int, takes_lanes: bool) -> "Mapper":
        """The mapper for a function with arrays of this size, which may take lanes in a trace."""


def _steered(rows: int) -> int:
    """Each batch waits for its slowest fit, so they are as large as a chunk's memory allows."""
    return max(1, min(_CHUNK_NUMBERS // rows, 2 * _QUICK_CHUNK))


def _repay_compiling(retries: int, chunk: int, fewest: float) -> bool:
    """Whether so many of a chunk's inputs are better run by its compiled code."""
    return retries > max(chunk / _FEW_RETRIES, fewest)


@quietly
def _in_lanes(
    function: Callable[[Array | int], Tree], count: int, numbers: int, width: int | None = None
) -> Tree:
    """Join `function(index)` over runs of lanes. A lone lane has an int, which drops its axis."""
    reuse_freed_memory()
    wider = _BESIDE_AN_ACCELERATOR if devices.is_accelerator(devices.current()) else 1
    width = width or min(wider * _WIDEST_ON_HOST, wider * _HOST_NUMBERS // numbers)
    if min(count, width) <= 1:
        return joined([with_lane(function(lane)) for lane in range(count)])
    return joined([function(run) for run in np.array_split(np.arange(count), -(-count // width))])


@dataclass(frozen=True)
class Host:
    """A `Mapper` in NumPy, for functions that take lanes of this many numbers.

    Attributes:
        compiles_steps: Whether it leaves to `Lanes` what takes them in a trace, which is quick to
            compile. Otherwise it compiles nothing.
    """

    numbers: int
    compiles_steps: bool = False
    on_host = True
    takes_whole_paths = False

    def steered(self, rows: int) -> int | None:
        return _steered(rows) if self.compiles_steps else None

    def __call__(self, function: Callable[..., Tree], shared: Tree, inputs: tuple) -> Tree:
        inputs = fetched(inputs)
        return _in_lanes(
            lambda run: function(shared, *take(inputs, run)), _count(inputs), self.numbers
        )

    def for_retries(self, count: int) -> Mapper:
        return self

    def resized(self, numbers: int, takes_lanes: bool) -> Mapper:
        return _lanes(numbers, BRISK) if takes_lanes and self.compiles_steps else Host(numbers)


def _with_lanes(function: Callable[..., Tree], *batch: Tree) -> Tree:
    with devices.shared_by(_count(batch)):
        return function(*batch)


def _vmapped(function: Callable[..., Tree], *batch: Tree) -> Tree:
    return _with_lanes(jax.vmap(function), *batch)


def _map_batches(
    function: Callable[..., Tree],
    width: int,
    shared: Tree,
    inputs: Tree,
    batches: Array,
    over: Callable[..., Tree] = _vmapped,
) -> Tree:
    if _count(inputs) == 1:
        return jax.tree.map(
            lambda leaf: jnp.asarray(leaf)[None], function(shared, *take(inputs, 0))
        )
    # Traced once: the loop below and the shapes of its results share this.
    on_batch = jax.jit(lambda batch: over(partial(function, shared), *batch))
    inputs = jax.tree.map(lambda leaf: leaf.reshape(-1, width, *leaf.shape[1:]), inputs)
    shapes = on_batch.eval_shape(take(inputs, 0))
    most = _count(inputs)
    results = jax.tree.map(lambda leaf: jnp.zeros((most, *leaf.shape), leaf.dtype), shapes)

    def store(index: Array, results: Tree) -> Tree:
        found = on_batch(take(inputs, index))
        return jax.tree.map(lambda old, new: old.at[index].set(new), results, found)

    results = jax.lax.fori_loop(0, batches, store, results)
    return jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[0] * width, *leaf.shape[2:]), results)


@dataclass(frozen=True)
class Batches:
    """A `Mapper` compiled for `chunk` inputs at a time. Retries go to any `host`.

    Attributes:
        fewest: How many retries in a chunk it takes to repay a compilation of their own.
    """

    chunk: int
    width: int
    tuned: Tuning = True
    host: Host | None = None
    fewest: float = 0
    on_host = False
    takes_whole_paths = False

    def steered(self, rows: int) -> int:
        return _steered(rows)

    def for_retries(self, count: int) -> Mapper:
        if _repay_compiling(count, self.chunk, self.fewest):
            return self
        return self.host or replace(self, width=1, tuned=False)

    def resized(self, numbers: int, takes_lanes: bool) -> Mapper:
        if takes_lanes:
            return _lanes(numbers, self.tuned)
        return replace(self, width=batch_width(numbers))

    def __call__(self, function: Callable[..., Tree], shared: Tree, inputs: tuple) -> Tree:
        return _in_parts(partial(self._on_chunk, function, shared), inputs, self.chunk)

    def _on_chunk(self, function: Callable[..., Tree], shared: Tree, inputs: tuple) -> Tree:
        width = min(self.width, self.chunk)
        full = jax.tree.map(lambda leaf: padded(leaf, self.chunk), inputs)
        run = compiled(_map_batches, self.tuned, static_argnames="width")
        return run(function, width, shared, full, np.int32(-(-_count(inputs) // width)))


@dataclass(frozen=True)
class Lanes(Batches):
    """Maps a function that takes lanes in a trace too, so that its solver can refill them."""

    def _on_chunk(self, function: Callable[..., Tree], shared: Tree, inputs: tuple) -> Tree:
        def filled_up(leaf: Array) -> Array:
            # A solver ends at once on NaN.
            full = padded(leaf, self.chunk)
            if len(leaf) < self.chunk and full.dtype.kind == "f":
                full[len(leaf) :] = np.nan
            return full

        return compiled(function, self.tuned)(shared, *jax.tree.map(filled_up, inputs))


def _lanes(numbers: int, tuned: Tuning) -> Lanes:
    size = BATCHES_IN_A_CALL * batch_width(numbers, _WIDEST_REFILLED)
    return Lanes(size, size, tuned)


@dataclass(frozen=True)
class Blocks:
    """A `Mapper` for an accelerator, which steps a whole block of `width` inputs at once.

    Attributes:
        chunk: The most inputs that it is given at a time.
        room: The most numbers in a block's largest array.
        fewest: How many retries in a chunk it takes to repay a compilation of their own.
    """

    chunk: int
    width: int
    room: int
    host: Host | None = None
    fewest: float = 0
    takes_lanes: bool = False
    on_host = False
    takes_whole_paths = True

    def steered(self, rows: int) -> int:
        return self.chunk

    def for_retries(self, count: int) -> Mapper:
        return self if _repay_compiling(count, self.chunk, self.fewest) else self.host or self

    def resized(self, numbers: int, takes_lanes: bool) -> Mapper:
        width = min(self.chunk, block_width(numbers, self.room))
        return replace(self, width=width, takes_lanes=takes_lanes)

    def __call__(self, function: Callable[..., Tree], shared: Tree, inputs: tuple) -> Tree:
        device = devices.current()
        run = compiled(_map_batches, static_argnames="width", device=device)
        over = _with_lanes if self.takes_lanes else _vmapped
        size = self.width * min(-(-self.chunk // self.width), _BLOCKS_IN_A_CALL)

        def on_blocks(part: tuple) -> Tree:
            blocks = np.int32(-(-_count(part) // self.width))
            return run(function, self.width, shared, as_block(part, size, device), blocks, over)

        return _in_parts(on_blocks, inputs, size)


def mapper_for(
    numbers: int,
    count: int,
    chunk: int,
    fits: int = 1,
    may_use_host: bool = False,
    is_exploring: bool = True,
) -> Mapper:
    """For `count` inputs, a `chunk` at a time, each of `fits` fits on arrays of this size."""
    host = Host(numbers * fits) if may_use_host else None
    total = count * fits
    worthwhile = max(_WORTH_COMPILING / work_of(numbers, count=1), _FEWEST_COMPILED * is_exploring)
    fewest = min(count, chunk) * worthwhile / total if host else 0
    if count > 1 and (room := devices.capacity(devices.current())) is not None:
        width = block_width(numbers * _at_once(fits), room)
        return Blocks(chunk, min(chunk, width), room, host, fewest)
    if host and (count == 1 or total <= worthwhile):
        return host
    tuned = True if total * numbers > _WORTH_TUNING else None if count == 1 else False
    return Batches(chunk, batch_width(numbers * fits), tuned, host, fewest)


def map_within(function: Callable[..., Tree], inputs: Tree, numbers: int) -> Tree:
    """Map inside a trace, in batches. Pads rather than compile a second, shorter batch."""
    count = _count(inputs)
    batches = -(-count // batch_width(numbers))
    index = np.minimum(np.arange(batches * -(-count // batches)), count - 1).reshape(batches, -1)
    results = jax.lax.map(lambda rows: _vmapped(function, take(inputs, rows)), index)
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)


def for_samples(
    function: Callable[..., Tree],
    outer: tuple,
    inner: tuple,
    lanes: tuple[int, ...],
    numbers: int,
    width: int | None = None,
) -> Tree:
    """`function(*outer, *inner)` for each of the samples that each lane has of its own.

    `inner` has axes `[samples, *lanes, ...]`, and the results `[*lanes, samples, ...]`. On the host
    the samples of all lanes become the lanes of one batch, which is taken `width` at a time.
    """
    if namespace(jax.tree.leaves(inner)[0]) is not np:
        return map_within(lambda sample: function(*outer, *sample), inner, numbers)
    count = _count(inner)
    wide = lanes[0] if lanes else 1
    if not lanes:
        outer = with_lane(outer)
        inner = jax.tree.map(lambda leaf: leaf[:, None], inner)

    def on_run(run: Array | int) -> Tree:
        return function(*take(outer, run // count), *take(inner, (run % count, run // count)))

    results = _in_lanes(on_run, wide * count, numbers, width)
    return jax.tree.map(lambda leaf: leaf.reshape(*lanes, count, *leaf.shape[1:]), results)
