"""Many designs over the same rows, which share the columns that they have in common."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from autobias.core.arrays import float_type
from autobias.core.shapes import Array, Tree

# The numbers in all the designs of one block of rows.
_BLOCK_NUMBERS = 2**18


class Pool:
    """Holds each distinct column once. A design is then the positions of its columns."""

    def __init__(self, shares: np.ndarray) -> None:
        self._shares, self._added = shares, 0
        self._positions: dict[bytes, int] = {}

    @property
    def size(self) -> int:
        """How many numbers it holds."""
        return len(self._positions) * len(self._shares)

    def add(self, design: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """The positions of a design's columns, each entry shaped like one of its rows."""
        found, known = {}, self._positions
        for key, values in design.items():
            columns = (np.asarray(c, float_type()) for c in values.reshape(len(values), -1).T)
            positions = [known.setdefault(column.tobytes(), len(known)) for column in columns]
            found[key] = np.array(positions, np.int32).reshape(values.shape[1:])
            self._added += values.size
        return found

    def blocks(self) -> tuple[Array, Array]:
        """Empty the pool into shares `[blocks, rows]` and columns `[blocks, columns, rows]`.

        The last row is repeated, with no share, to fill the last block.
        """
        rows = len(self._shares)
        count = -(-rows // max(1, _BLOCK_NUMBERS * rows // max(self._added, 1)))
        padding, shape = (0, -rows % count), (count, -(-rows // count))
        columns = np.empty((count, len(self._positions), shape[1]), float_type())
        while self._positions:
            raw, position = self._positions.popitem()
            column = np.pad(np.frombuffer(raw, columns.dtype), padding, "edge")
            columns[:, position] = column.reshape(shape)
        found = np.pad(self._shares, padding).reshape(shape), columns
        # Every trace and every call would copy NumPy's arrays.
        return found if count == 1 else jax.device_put(found)


def over_blocks(
    function: Callable[..., Tree], blocks: tuple[Array, Array], positions: tuple[Tree, ...]
) -> Tree:
    """`function(shares, *designs)` as `[blocks, stack, ...]`, for a stack of designs' positions."""

    def on_block(block: tuple[Array, Array]) -> Any:
        shares, columns = block
        designs = jax.tree.map(lambda index: columns[index].swapaxes(1, -1), positions)
        return jax.vmap(lambda own: function(shares, *own))(designs)

    if len(blocks[0]) == 1:
        return jax.tree.map(lambda leaf: leaf[None], on_block((blocks[0][0], blocks[1][0])))
    return jax.lax.map(on_block, blocks)
