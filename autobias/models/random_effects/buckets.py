"""Groups of rows of any sizes, as a few rectangular arrays."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from autobias.core.shapes import Array

# A bucket's padding may be this share of its rows, and this many more: another one costs as much.
_PADDING_SHARE, _FREE_PADDING = 0.3, 200


class Bucket(NamedTuple):
    """Groups of about one size. A smaller one repeats its last row, which is not `present`."""

    groups: Int[Array, " groups"]
    rows: Int[Array, "groups members"]
    present: Bool[Array, "groups members"]


def buckets(index: Int[Array, " rows"], counts: Int[Array, " rows"]) -> list[Bucket]:
    """The groups that `index` numbers, with each row as often as its count."""
    order = np.argsort(index, kind="stable")
    order = np.repeat(order, counts[order])
    groups, starts, sizes = np.unique(index[order], return_index=True, return_counts=True)
    found = []
    left = np.argsort(-sizes, kind="stable")
    while len(left):
        members = np.arange(sizes[left[0]])
        held = sizes[left].cumsum()
        padding = len(members) * np.arange(1, len(left) + 1) - held
        largest, left = np.split(left, [np.sum(padding <= _PADDING_SHARE * held + _FREE_PADDING)])
        first = starts[largest, None]
        size = sizes[largest, None]
        found.append(
            Bucket(groups[largest], order[first + np.minimum(members, size - 1)], members < size)
        )
    return found


def runs(count: int, most: int) -> Iterator[slice]:
    """Even runs that cover `count` items, of at most `most` each unless that is below one."""
    size = -(-count // -(-count // max(most, 1)))
    return (slice(start, start + size) for start in range(0, count, size))
