"""The trapezoid rule on the line, centred and scaled for each row.

For a smooth density that falls quickly on both sides, its error falls exponentially with the
nodes. A `Stretch` makes any tail fall quickly.
"""

from dataclasses import field, replace
from functools import cache
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import STATIC, ahead_of, frozen, namespace, node
from autobias.core.shapes import Array, AtNodes, Predictors, Responses, Vector
from autobias.expectation import locate
from autobias.expectation.locate import find_ends
from autobias.expectation.rule import Rule, block_rows
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Pick, join_blocks

MOST_NODES = 4096
# A sampler's cubic cells converge more slowly than the rule, so it needs more of them.
_FEWEST_CELLS = 1024
_CELLS_PER_NODE = 8


class Stretch(NamedTuple):
    """The map z(t) = a sinh(b sinh(t/b)/a) from an even grid to widths from the mode.

    Spacing starts to grow at about `a` widths. A small `b` makes the map double exponential,
    for heavy tails. The grid reaches `left` and `right` widths.
    """

    a: float
    b: float
    left: float
    right: float

    def grid(self, count: int) -> np.ndarray:
        first, last = self.position(np.array([-self.left, self.right], float))
        return np.linspace(first, last, count)

    def position(self, offset: Array) -> Array:
        arcsinh = namespace(offset).arcsinh
        return self.b * arcsinh(self.a * arcsinh(offset / self.a) / self.b)

    def offset(self, t: Array) -> Array:
        sinh = namespace(t).sinh
        return self.a * sinh(self.b * sinh(t / self.b) / self.a)

    def log_slope(self, t: np.ndarray) -> np.ndarray:
        return np.log(np.cosh(self.b * np.sinh(t / self.b) / self.a) * np.cosh(t / self.b))


WIDE = Stretch(1, 2, 1e12, 1e12)
STRETCHES = (
    Stretch(30, 50, 7.5, 7.5),
    Stretch(8, 50, 9, 9),
    Stretch(4, 50, 14, 7),
    Stretch(4, 50, 7, 14),
    Stretch(2, 50, 35, 35),
    Stretch(2.5, 50, 45, 6),
    Stretch(2.5, 50, 6, 45),
    Stretch(1, 50, 300, 300),
    WIDE,
)


@node
class Quadrature(Rule):
    """Nodes at `mode + width · offsets` on the line, beside any point masses.

    With `seeks_ends` they are bent to stay where the density is finite.
    """

    offsets: Float[Array, " nodes"]
    log_weights: Float[Array, " nodes"]
    # As data, so that all rules of one size share their compilations.
    stretch: Float[Array, "4"]
    atoms: int = field(metadata=STATIC)
    seeks_ends: bool = field(metadata=STATIC)
    # The highest moment of the score that it must get right beside an end.
    moment: float = 3.0

    @property
    def size(self) -> int:
        return self.offsets.shape[-1] + self.atoms

    def describe(self) -> str:
        return f"quadrature, {self.size:,} nodes"

    def anchor(
        self, likelihood: Likelihood, domain: Domain | None, phi: Vector, hint: Responses | None
    ) -> locate.Bump:
        assert domain is not None

        def on_block(pick: Pick) -> locate.Bump:
            rows = likelihood.rows(pick)
            bounds = domain.rows(pick)
            y = None if hint is None else pick(hint, -1)
            u = y if y is None or bounds.unbounded_scale else bounds.to_line(y)
            return locate.find_bump(rows, bounds, rows.design.predictors(phi), u)

        size = block_rows(likelihood, locate.SEARCH_POINTS)
        return join_blocks(on_block, phi, likelihood.length, size)

    def nodes(
        self,
        likelihood: Likelihood,
        domain: Domain | None,
        anchor: locate.Bump | None,
        eta: Predictors,
    ) -> tuple[AtNodes, AtNodes]:
        assert domain is not None and anchor is not None
        density = frozen((likelihood, domain, eta), eta)
        centre, width = locate.follow_bump(locate.height_on_line(*density), anchor, eta)
        u = z = centre + width * ahead_of(self.offsets, centre)
        log_spacing = namespace(eta).log(width) + ahead_of(self.log_weights, centre)
        if self.seeks_ends:
            ends = find_ends(*density, centre, width)
            u, log_slope = ends.between(z)
            log_spacing = log_spacing + ends.continued(z, log_slope, self.moment)
        y, log_jacobian = domain.point(u)
        return with_atoms(domain, y, log_jacobian + log_spacing)

    def table_cells(self, likelihood: Likelihood, domain: Domain, phi: Vector | None) -> int:
        return min(max(_FEWEST_CELLS, _CELLS_PER_NODE * len(self.offsets)), locate.MOST_CELLS)

    def for_moment(self, moment: int) -> Self:
        return replace(self, moment=float(moment))

    def edges(self, is_live: AtNodes) -> AtNodes:
        xp = namespace(is_live)
        count = self.offsets.shape[-1]
        grid = is_live[:count]
        none = xp.zeros_like(is_live[:1])
        inside = xp.concatenate([none, grid[:-1]]) & xp.concatenate([grid[1:], none])
        return xp.concatenate([grid & ~inside, xp.zeros_like(is_live[count:])])

    def doubled(self) -> "Quadrature":
        stretch = Stretch(*self.stretch.tolist())
        return quadrature(2 * len(self.offsets), stretch, self.atoms, self.seeks_ends)

    def finer(self) -> "Quadrature | None":
        count = len(self.offsets)
        if count >= MOST_NODES:
            return None
        return quadrature(
            256 if count <= 64 else min(4 * count, MOST_NODES), WIDE, self.atoms, True
        )


def with_atoms(domain: Domain, y: AtNodes, log_weights: AtNodes) -> tuple[AtNodes, AtNodes]:
    """Append the point masses to a density's nodes, counting each finite point once."""
    xp = namespace(y)
    atoms = domain.atoms
    if not len(atoms):
        return y, log_weights
    earlier = np.tri(len(atoms), k=-1, dtype=bool)[:, :, None]
    unused = xp.isinf(atoms) | ((atoms[:, None] == atoms[None]) & earlier).any(axis=1)

    def appended(nodes: AtNodes, masses: Array) -> AtNodes:
        masses = masses[:, None] if y.ndim > 2 else masses
        return xp.concatenate([nodes, xp.broadcast_to(masses, (len(atoms), *y.shape[1:]))])

    return appended(y, atoms), appended(log_weights, xp.where(unused, -np.inf, 0.0))


@cache
def quadrature(count: int, stretch: Stretch, atoms: int, seeks_ends: bool = False) -> Quadrature:
    """The rule with `count` nodes."""
    t = stretch.grid(count)
    log_weights = stretch.log_slope(t) + np.log(t[1] - t[0])
    return Quadrature(stretch.offset(t), log_weights, np.array(stretch, float), atoms, seeks_ends)
