"""Sums over integers: enumeration, windows that find the mass, and graded lattices."""

import math
from dataclasses import field
from functools import cache, partial

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import STATIC, ahead_of, frozen, namespace, node
from autobias.core.shapes import Array, AtNodes, ByRow, Predictors, Vector
from autobias.expectation.locate import MOST_CELLS, SEARCH_POINTS, find_window
from autobias.expectation.rule import Rule, block_rows
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Pick, join_blocks

MOST_NODES = 16384
# The window that a sampler allows for where it cannot look.
_UNSEEN_WINDOW = 1024
_NARROWEST_WINDOW = 16
# A graded lattice doubles its stride at most so often, which reaches past any count.
_MOST_OCTAVES = 44
# In strides: the spread of the smooth step between two of them, and the reach of its tail.
_HANDOVER_WIDTH = 1.1
_HANDOVER_TAIL = 14
# Keeps the logarithm of a weight finite.
_LEAST_WEIGHT = 1e-30


@node
class Lattice(Rule):
    """Nodes at whole-number `offsets`, from the bottom of the support or across a window.

    A `located` lattice is stretched by a whole-number stride to cover each row's window. For a
    smooth mass function a strided sum is as exact as the trapezoid rule.
    """

    offsets: Float[Array, " nodes"]
    log_weights: Float[Array, " nodes"]
    located: bool = field(metadata=STATIC)
    exhaustive: bool = field(default=False, metadata=STATIC)

    @property
    def size(self) -> int:
        return self.offsets.shape[-1] + self.located

    @property
    def is_exhaustive(self) -> bool:
        return self.exhaustive

    def describe(self) -> str:
        if self.exhaustive:
            return f"enumeration of {self.size:,} values"
        return f"sum over {self.size:,} counts"

    def nodes(
        self, likelihood: Likelihood, domain: Domain | None, anchor: Array | None, eta: Predictors
    ) -> tuple[AtNodes, AtNodes]:
        assert domain is not None
        xp = namespace(eta)
        offsets = ahead_of(self.offsets, eta[0])
        log_weights = ahead_of(self.log_weights, eta[0])
        if self.located:
            first, last = find_window(*frozen((likelihood, domain, eta), eta))
            stride = xp.maximum(xp.ceil((last - first) / offsets.max()), 1)
            lowest = xp.broadcast_to(domain.lower, (1, *first.shape))
            y = xp.concatenate([lowest, first + stride * offsets])
            log_weights = xp.concatenate([xp.zeros_like(lowest), log_weights + xp.log(stride)])
        else:
            y = domain.lower.min() + offsets
        return y, xp.where((y >= domain.lower) & (y <= domain.upper), log_weights, -np.inf)

    def table_cells(self, likelihood: Likelihood, domain: Domain, phi: Vector | None) -> int:
        def widths(phi: Vector, pick: Pick) -> ByRow:
            rows = likelihood.rows(pick)
            first, last = find_window(rows, domain.rows(pick), rows.design.predictors(phi))
            return last - first

        if self.exhaustive:
            return self.size
        width = _UNSEEN_WINDOW
        size = block_rows(likelihood, SEARCH_POINTS)
        if phi is not None:
            width = join_blocks(partial(widths, phi), phi, likelihood.length, size).max()
        # Room to spare, since bootstraps inside a study draw at other parameters too.
        return int(min(2 ** np.ceil(np.log2(2 * max(width, _NARROWEST_WINDOW))), MOST_CELLS))

    def edges(self, is_live: AtNodes) -> AtNodes | None:
        is_last = ahead_of(np.arange(self.size) == self.size - 1, is_live[0])
        return None if self.exhaustive else is_live & is_last

    def finer(self) -> "Lattice | None":
        count = len(self.offsets)
        if self.exhaustive or count >= MOST_NODES:
            return None
        if count <= 32 and not self.located:
            return even(128, located=False)
        return (
            graded(512, 32, True)
            if count < 512
            else graded(min(4 * count, MOST_NODES), count // 2, True)
        )


@cache
def even(count: int, located: bool, exhaustive: bool = False) -> Lattice:
    """`count` consecutive nodes."""
    offsets = np.arange(count, dtype=float)
    return Lattice(offsets, np.zeros_like(offsets), located, exhaustive)


@cache
def graded(count: int, per_octave: int, located: bool) -> Lattice:
    """Every integer at first, then every second, every fourth, and so on.

    Smooth steps hand the sum from one stride to the next, so each stride sees a smooth function
    and the total stays exact. This reaches the long tail of an overdispersed count.
    """
    erfc = np.vectorize(math.erfc)
    levels = min(count // per_octave + 1, _MOST_OCTAVES)
    reach = per_octave * 2 + _HANDOVER_TAIL
    offsets = np.unique([np.arange(reach) * 2.0**level for level in range(levels)])[:count]

    def handed_over(level: int) -> np.ndarray:
        if level == 0:
            return np.ones_like(offsets)
        return erfc((per_octave - offsets / 2**level) / (_HANDOVER_WIDTH * math.sqrt(2))) / 2

    weights = sum(
        2**level * (offsets % 2**level == 0) * (handed_over(level) - handed_over(level + 1))
        for level in range(levels)
    )
    log_weights = np.log(np.maximum(weights, _LEAST_WEIGHT))
    return Lattice(offsets, log_weights, located)
