"""Tables of each row's distribution function, with the cells first, and their inversion."""

from typing import NamedTuple

import numpy as np

from autobias.core.arrays import ahead_of, by_precision, namespace
from autobias.core.shapes import Array, AtNodes, ByRow, Predictors, Samples
from autobias.expectation import locate
from autobias.expectation.ends import Ends, find_ends
from autobias.expectation.quadrature import WIDE, with_atoms
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.counting import count_below, entries

# They place a mode of up to 2³² to within a few parts in a hundred thousand.
_HALVINGS = 19


def _scaled(log_masses: AtNodes) -> AtNodes:
    log_masses = locate.finite_or_lowest(log_masses)
    return namespace(log_masses).exp(log_masses - log_masses.max(axis=0))


def _padded(cells: AtNodes, before: int, after: int, value: float = 0.0) -> AtNodes:
    widths = ((before, after), *((0, 0),) * (cells.ndim - 1))
    return namespace(cells).pad(cells, widths, constant_values=value)


def _cumulative(masses: AtNodes) -> AtNodes:
    """The distribution function at the cells' edges, from 0 to 1."""
    total = _padded(masses, 1, 0).cumsum(axis=0)
    return total / total[-1]


def _look_up(cumulative: AtNodes, levels: Samples) -> tuple[Samples, Samples]:
    """The cell in which each level falls, and how far into it; NaN for a table with no mass."""
    cell = (count_below(cumulative[:-1], levels) - 1).clip(0, len(cumulative) - 2)
    low, high = entries(cumulative, cell), entries(cumulative, cell + 1)
    return cell, (levels - low) / (high - low)


class CountTable(NamedTuple):
    """Cells of consecutive counts."""

    starts: AtNodes
    widths: AtNodes
    cumulative: AtNodes

    def quantiles(self, domain: Domain, levels: Samples) -> Samples:
        cell, fraction = _look_up(self.cumulative, levels)
        xp, width = namespace(fraction), entries(self.widths, cell)
        return entries(self.starts, cell) + xp.minimum(xp.floor(fraction * width), width - 1)


def count_table(
    rows: Likelihood, domain: Domain, eta: Predictors, cells: int, enumerated: bool
) -> CountTable:
    """Cells hold one count each, but the later ones grow if the window is too wide."""
    xp = namespace(eta)

    def log_mass(y: AtNodes) -> AtNodes:
        return xp.where(y <= domain.upper, rows.log_at_nodes(eta, y), -np.inf)

    index = ahead_of(xp.arange(cells + 1.0), eta[0])
    if enumerated:
        starts = domain.lower + index[:-1]
        return CountTable(starts, xp.ones_like(starts), _cumulative(_scaled(log_mass(starts))))
    first, last = locate.find_window(rows, domain, eta)
    excess = xp.maximum(last + 1 - first - cells, 0)
    edges = first + index + xp.floor(excess * (index / cells) ** 4)
    starts = xp.concatenate([xp.broadcast_to(domain.lower, edges[:1].shape), edges[:-1]])
    widths = _padded(xp.diff(edges, axis=0), 1, 0, 1.0)
    middle = starts + (widths - 1) / 2
    heights = xp.logaddexp(log_mass(xp.floor(middle)), log_mass(xp.ceil(middle)))
    return CountTable(starts, widths, _cumulative(_scaled(heights) * widths))


def hump_table(rows: Likelihood, domain: Domain, eta: Predictors, reach: int) -> CountTable:
    """A small table for counts that form one smooth hump, with `reach` spreads above its mode.

    It is NaN unless it holds a mass of 1. A cell has an odd width, so that its middle is a count.
    """

    def log_mass(y: AtNodes) -> AtNodes:
        inside = (y >= domain.lower) & (y <= domain.upper)
        return np.where(inside, locate.finite_or_lowest(rows.log_at_nodes(eta, y)), -np.inf)

    sides, power = np.array([[-1], [0], [1]], eta.dtype), np.full_like(eta[0], 16)
    for stride in 8 * 0.5 ** np.arange(_HALVINGS):
        mode = domain.lower + np.round(2**power)
        step = np.round(2 ** (power / 2))
        here, above = log_mass(mode + step * sides[1:])
        power = power + np.where(above > here, stride, -stride).astype(eta.dtype)
    below, here, above = log_mass(mode + step * sides)
    spread, cells = step / np.sqrt(2 * here - below - above), 6 * (reach + 7)
    width = 2 * np.floor(spread / 12 + 0.5) + 1
    starts = mode + width * np.arange(-42, cells - 42, dtype=eta.dtype)[:, None] - (width - 1) / 2
    masses = np.exp(log_mass(starts + (width - 1) / 2)) * width
    is_whole = abs(masses.sum(0) - 1) < by_precision(1e-6, 1e-3)
    # Sheppard's correction, since spreading a draw over its cell adds to the variance.
    masses -= (1 - width**-2) / 24 * np.diff(_padded(masses, 1, 1), 2, axis=0)
    masses *= (starts >= domain.lower) & (starts + width - 1 <= domain.upper)
    is_whole &= abs(masses.sum(0) - 1) < by_precision(1e-6, 1e-3)
    cumulative = np.where(is_whole, _cumulative(masses.clip(0)), np.nan)
    return CountTable(starts, np.broadcast_to(width, starts.shape), cumulative)


def _cubic(s: Array, start_slope: Array, end_slope: Array) -> tuple[Array, Array]:
    """The value and slope of the cubic from (0, 0) to (1, 1) with these end slopes."""
    square, cube = 3 - 2 * start_slope - end_slope, start_slope + end_slope - 2
    value = s * (start_slope + s * (square + s * cube))
    return value, start_slope + s * (2 * square + 3 * s * cube)


class DensityTable(NamedTuple):
    """Even cells on the stretched line, followed by one for each point mass.

    Within a cell the distribution function is a cubic, so draws are continuous.
    """

    centre: ByRow
    width: ByRow
    density: AtNodes
    cumulative: AtNodes
    ends: Ends | None
    log_mass: ByRow

    @property
    def _grid(self) -> tuple[float, float]:
        first, second = WIDE.grid(len(self.density))[:2]
        return float(first), float(second - first)

    def _cell(self, cell: Samples) -> tuple[Samples, Samples, list[Samples]]:
        """Where a cell starts, its mass, and the density at its ends relative to the mean."""
        low = entries(self.cumulative, cell)
        mass = entries(self.cumulative, cell + 1) - low
        ends = [entries(self.density, cell + j) / mass for j in (0, 1)]
        return low, mass, [namespace(low).where(mass > 0, end, 1).clip(0.1, 2.5) for end in ends]

    def quantiles(self, domain: Domain, levels: Samples) -> Samples:
        cell, fraction = _look_up(self.cumulative, levels)
        xp, s, (_, _, slopes) = namespace(fraction), fraction, self._cell(cell)
        for _ in range(3):
            value, slope = _cubic(s, *slopes)
            s = (s - (value - fraction) / slope).clip(0, 1)
        first, spacing = self._grid
        u = self.centre + self.width * WIDE.offset(first + spacing * (cell + s))
        u = u if self.ends is None else self.ends.between(u)[0]
        drawn = u if domain.unbounded_scale else domain.clip_inside(domain.from_line(u))
        if not domain.atoms.size:
            return drawn
        atom = cell + 1 - len(self.density)
        return xp.where(atom < 0, drawn, entries(domain.atoms, atom))

    def levels(self, domain: Domain, y: Samples) -> Samples:
        u = y if domain.unbounded_scale else domain.to_line(y)
        u = u if self.ends is None else self.ends.unbent(u)
        first, spacing = self._grid
        position = (WIDE.position((u - self.centre) / self.width) - first) / spacing
        cell = position.astype(int).clip(0, len(self.density) - 2)
        low, mass, slopes = self._cell(cell)
        level = low + mass * _cubic(position - cell, *slopes)[0]
        return level.clip(1e-30, 1 - np.finfo(self.centre.dtype).eps)


Table = CountTable | DensityTable


def density_table(
    rows: Likelihood,
    domain: Domain,
    eta: Predictors,
    cells: int,
    seeks_ends: bool,
    near: locate.Bump | None = None,
) -> DensityTable:
    """Tabulate a continuous response. A bump that is `near` its own saves the search for that."""
    xp, t = namespace(eta), WIDE.grid(cells + 1)
    if near is None:
        centre, width, _ = locate.find_bump(rows, domain, eta, None)
    else:
        centre, width = locate.follow_bump(locate.height_on_line(rows, domain, eta), near, eta)
    u = z = centre + width * ahead_of(WIDE.offset(t), centre)
    log_spacing = xp.log(width) + ahead_of(WIDE.log_slope(t) + np.log(t[1] - t[0]), centre)
    ends = find_ends(rows, domain, eta, centre, width) if seeks_ends else None
    if ends is not None:
        u, log_slope = ends.between(z)
        log_spacing = log_spacing + ends.continued(z, log_slope, moment=0)
    y, log_jacobian = domain.point(u)
    y, log_weights = with_atoms(domain, y, log_jacobian + log_spacing)
    heights = rows.log_at_nodes(eta, y) + log_weights
    density, atoms = xp.split(_scaled(heights), [len(t)])
    # Each cell's mass under the cubic through its four nearest points.
    padded = _padded(density, 1, 1)
    masses = (13 * (padded[1:-2] + padded[2:-1]) - padded[:-3] - padded[3:]) / 24
    masses = xp.concatenate([xp.maximum(masses, 0), atoms])
    total, top = masses.sum(axis=0), locate.finite_or_lowest(heights).max(axis=0)
    return DensityTable(
        centre, width, density / total, _cumulative(masses), ends, top + xp.log(total)
    )
