"""Data sets that stay on the accelerator that drew them, and the way there for other inputs.

Copying a block of responses to the host and back takes longer than fitting it. The host needs only
the few data sets that are tried again.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from autobias.core import devices
from autobias.core.arrays import take
from autobias.core.random import draw_together, replicate_keys
from autobias.core.shapes import Array, Key, Keys, Tree
from autobias.tracing.compiling import compiled

# Copies come in sizes this far apart, since each size is a small compilation.
_SIZE_STEP = 8


@dataclass(frozen=True, eq=False)
class Resident:
    """The rows `index` of a `table` on a device. Picking some of them moves nothing."""

    table: jax.Array
    index: Int[np.ndarray, " lanes"]

    def __len__(self) -> int:
        return len(self.index)

    @property
    def is_in_order(self) -> bool:
        return np.array_equal(self.index, np.arange(len(self)))

    def of_lanes(self, index: Any) -> "Resident":
        return Resident(self.table, self.index[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        (device,) = self.table.devices()
        rows = as_block(self, _copy_size(len(self), len(self.table)), device)
        return np.asarray(jax.device_get(rows)[: len(self)], dtype)


def padded(array: Array, size: int) -> np.ndarray:
    """Repeat the last entry up to `size`, so that every chunk has one shape."""
    array = np.asarray(array)
    if len(array) >= size:
        return array[:size]
    larger = _enlarged(array, size)
    larger[len(array) :] = array[-1]
    return larger


def _copy_size(count: int, most: int) -> int:
    size = max(most, count)
    while size // _SIZE_STEP >= max(count, _SIZE_STEP**2):
        size //= _SIZE_STEP
    return size


def _is_resident(part: Tree) -> bool:
    return isinstance(part, Resident)


def _pick_rows(
    tables: list[jax.Array], indices: list[Array | None], last: Array, size: int
) -> list:
    in_order = jnp.minimum(jnp.arange(size), last)
    return [
        table.at[in_order if index is None else index].get(mode="clip")
        for table, index in zip(tables, indices, strict=True)
    ]


def _enlarged(array: np.ndarray, size: int) -> np.ndarray:
    """With further rows that are never read."""
    if len(array) == size:
        return array
    larger = np.empty((size, *array.shape[1:]), array.dtype)
    larger[: len(array)] = array
    return larger


def as_block(inputs: Tree, size: int, device: devices.Device) -> Tree:
    """`inputs` on the device, with the last lane repeated there up to `size`."""
    leaves, structure = jax.tree.flatten(inputs)
    count = len(leaves[0])

    def table(leaf: Array | Resident) -> Array:
        if isinstance(leaf, Resident):
            return leaf.table
        # What all lanes share, such as their start, is sent once.
        leaf = np.asarray(leaf)
        return leaf[:1] if leaf.strides[0] == 0 else _enlarged(leaf, _copy_size(count, size))

    def index(leaf: Array | Resident) -> Array | None:
        if not isinstance(leaf, Resident) or leaf.is_in_order:
            return None
        return padded(leaf.index, size)

    indices = list(map(index, leaves))
    pick = compiled(_pick_rows, static_argnames="size", device=device)
    rows = pick(list(map(table, leaves)), indices, np.array(count - 1), size)
    return jax.tree.unflatten(structure, rows)


def made_resident(array: Array, most: int) -> Array | Resident:
    """On any accelerator at hand, for an array of up to `most` rows that are picked many times."""
    if not devices.is_accelerator(device := devices.current()):
        return array
    table = _enlarged(np.asarray(array), _copy_size(len(array), most))
    return Resident(jax.device_put(table, device), np.arange(len(array)))


def _leading(results: Tree, size: int) -> Tree:
    return take(results, slice(size))


def first_results(results: Tree, count: int) -> Tree:
    """The first `count` in NumPy. From an accelerator, not many more than that are copied."""
    leaf = jax.tree.leaves(results)[0]
    (device,) = leaf.devices()
    if not devices.is_accelerator(device):
        return jax.tree.map(lambda part: np.asarray(part)[:count], results)
    if (size := _copy_size(count, len(leaf))) < len(leaf):
        results = compiled(_leading, static_argnames="size", device=device)(results, size)
    return take(jax.device_get(results), slice(count))


def drawing_device(keys: Keys) -> devices.Device:
    """Where to draw. The generators that draw together give other bits on an accelerator."""
    return devices.host() if draw_together(keys) else devices.current()


def chunk_keys(key: Key, start: int, count: int, size: int) -> tuple[Keys, Keys]:
    """Keys to draw `size` replicates by, where they are drawn; and `count` for their estimators."""
    size = max(size, count)
    if devices.is_accelerator(device := drawing_device(key)):
        derive = compiled(replicate_keys, static_argnames="count", device=device)
        data, other = derive(key, np.uint32(start), size)
    else:
        data, other = replicate_keys(key, start, size)
    return data, np.asarray(other)[:count]


def first_drawn(drawn: Tree, count: int) -> Tree:
    """The first `count` data sets: where they are if on an accelerator, and otherwise in NumPy."""

    def first(leaf: Array) -> Array | Resident:
        if isinstance(leaf, jax.Array) and all(map(devices.is_accelerator, leaf.devices())):
            return Resident(leaf, np.arange(count))
        return np.asarray(leaf)[:count]

    return jax.tree.map(first, drawn)


def fetched(tree: Tree) -> Tree:
    """The same, with whatever is resident in NumPy."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if _is_resident(leaf) else leaf, tree)
