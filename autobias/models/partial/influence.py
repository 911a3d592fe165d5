"""The sum over clusters of their squared influence on a cumulative hazard, in O(n log n).

While a cluster's rows at risk stay the same, its influence falls in step with one running sum that
all clusters share. So its square is a quadratic in that sum. Risks may span many orders of
magnitude, so runs of times are cut into the blocks of a binary tree, where nothing large cancels.
Node 1 is the whole, and node k has the halves 2k and 2k + 1.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from autobias.core.shapes import Array, ByRow


def _width(length: int) -> int:
    return 1 << length.bit_length()


def _blocks(first: Array, past: Array, width: int) -> Iterator[tuple[Array, Array]]:
    """The runs that have places left, and the node of the next block of each."""
    runs = np.arange(len(first))
    at = first + width
    while (is_open := (left := past[runs] + width - at) > 0).any():
        runs, at = runs[is_open], at[is_open]
        size = np.minimum(at & -at, 1 << (np.frexp(left[is_open])[1] - 1))
        yield runs, at // size
        at = at + size


def _covering(first: Array, past: Array, values: Array, length: int) -> Array:
    """At each place, the sum of the values of the runs that cover it."""
    width = _width(length)
    tree = np.zeros(2 * width)
    for runs, nodes in _blocks(first, past, width):
        np.add.at(tree, nodes, values[runs])
    leaves = width + np.arange(length)
    return np.sum([tree[leaves >> level] for level in range(width.bit_length())], axis=0)


def _squares(first: Array, past: Array, unit: Array, jump: Array, risk: Array, q: Array) -> Array:
    """`squared_influence` of each unit's runs in order, each with one risk and an opening jump."""
    width = _width(len(q))
    levels = range(width.bit_length())
    padded = np.pad(q, (0, width - len(q)))
    totals = np.concatenate([[0], *(padded.reshape(1 << level, -1).sum(1) for level in levels)])
    falls = np.zeros(len(first))
    for runs, nodes in _blocks(first, past, width):
        falls[runs] += risk[runs] * totals[nodes]
    before = np.append(0, np.where(unit[1:] == unit[:-1], falls[:-1], 0))
    height = np.array(pd.Series(jump - before).groupby(unit).cumsum())
    tree = np.zeros((3, 2 * width))
    for runs, nodes in _blocks(first, past, width):
        start, fall = height[runs], risk[runs] * totals[nodes]
        for sums, term in zip(tree, (start**2, -2 * start * fall, fall**2), strict=True):
            np.add.at(sums, nodes, term)
        height[runs] -= fall
    found = np.zeros(width)
    for level in levels:
        nodes = np.arange(1 << level, 2 << level)
        whole = np.where(totals[nodes] > 0, totals[nodes], 1)[:, None]
        share = padded.reshape(1 << level, -1).cumsum(1) / whole
        constant, linear, square = tree[:, nodes, None]
        found += (constant + share * (linear + share * square)).ravel()
    return found[: len(q)]


def squared_influence(
    unit: Array, first: Array, past: Array, end: Array, jump: ByRow, risk: ByRow, q: Array
) -> Array:
    """At each time, the sum over units of the square of their rows' total influence so far.

    A row's influence falls by `risk` · `q` at each time from `first` to before `past`, and rises by
    `jump` at the last of those. It then stays until `end`, which a unit's rows share.
    """
    keys = unit * (len(q) + 1) + np.stack([first, past - 1, past, end])
    cuts, places = np.unique(keys, return_inverse=True)
    joins, last, leaves, _ = places.reshape(keys.shape)
    units, starts = np.divmod(cuts, len(q) + 1)
    stops = np.where(np.diff(units, append=-1) == 0, np.roll(starts, -1), starts)
    jumps = np.bincount(last, jump, len(cuts))
    return _squares(starts, stops, units, jumps, _covering(joins, leaves, risk, len(cuts)), q)
