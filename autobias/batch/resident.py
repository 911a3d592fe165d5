"""Data sets that stay on the accelerator that drew them, and the way there for other inputs.

Copying a block of responses to the host and back takes longer than fitting it. The host needs only
the few data sets that are tried again.
"""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from autobias.core import devices
from autobias.core.shapes import Array, Tree
from autobias.tracing.compiling import compiled

# Copies come in sizes this far apart, since each size is a small compilation.
_SIZE_STEP = 8


@dataclass(frozen=True, eq=False)
class Resident:
    """The rows `index` of a `table` on a device. Picking some of them moves nothing."""

    table: Array
    index: Int[np.ndarray, " lanes"]

    def __len__(self) -> int:
        return len(self.index)

    def of_lanes(self, index: Any) -> "Resident":
        return Resident(self.table, self.index[index])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        (device,) = self.table.devices()
        rows = _gathered(self, _copy_size(len(self), len(self.table)), device)
        return np.asarray(jax.device_get(rows)[: len(self)], dtype)


def padded(array: Array, size: int) -> np.ndarray:
    """Repeat the last entry up to `size`, so that every chunk has one shape."""
    array = np.asarray(array)
    return array if len(array) == size else array[np.minimum(np.arange(size), len(array) - 1)]


def _copy_size(count: int, most: int) -> int:
    size = max(most, count)
    while size // _SIZE_STEP >= max(count, _SIZE_STEP**2):
        size //= _SIZE_STEP
    return size


def _is_resident(part: Tree) -> bool:
    return isinstance(part, Resident)


def _pick_rows(tables: list[Array], indices: list[Array]) -> list[Array]:
    return [table[index] for table, index in zip(tables, indices, strict=True)]


def _gathered(residents: Tree, size: int, device: devices.Device) -> Tree:
    parts, structure = jax.tree.flatten(residents)
    indices = [jax.device_put(padded(part.index.astype(np.int32), size), device) for part in parts]
    rows = compiled(_pick_rows, device=device)([part.table for part in parts], indices)
    return jax.tree.unflatten(structure, rows)


def as_block(inputs: Tree, size: int, device: devices.Device) -> Tree:
    """`inputs` on the device, with the last lane repeated there up to `size`."""

    def as_resident(leaf: Array) -> Resident:
        if _is_resident(leaf):
            return leaf
        leaf = np.asarray(leaf)
        if leaf.strides[0] == 0:
            # What all lanes share, such as their start, is sent once.
            table, index = leaf[:1], np.zeros(len(leaf), int)
        else:
            table, index = padded(leaf, _copy_size(len(leaf), size)), np.arange(len(leaf))
        return Resident(jax.device_put(table, device), index)

    return _gathered(jax.tree.map(as_resident, inputs), size, device)


def first_drawn(drawn: Tree, count: int) -> Tree:
    """The first `count` data sets: where they are if on an accelerator, and otherwise in NumPy."""

    def first(leaf: Array) -> Array:
        if isinstance(leaf, jax.Array) and all(map(devices.is_accelerator, leaf.devices())):
            return Resident(leaf, np.arange(count))
        return np.asarray(leaf)[:count]

    return jax.tree.map(first, drawn)


def fetched(tree: Tree) -> Tree:
    """The same, with whatever is resident in NumPy."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if _is_resident(leaf) else leaf, tree)
