"""Draws responses, with the model's own sampler or by inverting its distribution function."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core import random
from autobias.core.arrays import (
    STATIC,
    ahead_of,
    by_precision,
    float_type,
    namespace,
    node,
    quietly,
)
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Array, AtNodes, ByRow, Keys, Predictors, Responses, Samples, Vector
from autobias.expectation import locate
from autobias.expectation.locate import Ends, find_ends
from autobias.expectation.quadrature import WIDE, with_atoms
from autobias.expectation.rule import Expectation, block_rows
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Pick, join_blocks, these_rows
from autobias.numerics.counting import count_below, entries
from autobias.tracing.kernel import Kernel

# They place a mode of up to 2³² to within a few parts in a hundred thousand.
_HALVINGS = 19
# A unimodal table's cells for each standard deviation, and how many of those it has below the mode.
_CELLS_PER_SPREAD = 6
_SPREADS_BELOW = 7
# How near to 1 its mass must be, in float64 and float32.
_WHOLE_MASS = 1e-6, 1e-3
# A cubic whose end slopes are within these multiples of its mean slope keeps rising.
_MONOTONE_SLOPES = 0.1, 2.5
_NEWTON_STEPS = 3

# Larger tables are not kept; they are built block by block for each chunk of replicates.
_LARGEST_KEPT = 2**24
# A level of 0 would draw the very end of the support.
LEAST_LEVEL = 1e-30

# A log-density has a floor if it changes by less than `_LEVEL` between these many widths from its
# mode, by precision, and the mass out there is more than e to this power. So many rows are tried.
_FAR: tuple[Any, Any] = (2.0**30, 2.0**40), (2.0**16, 2.0**22)
_LEVEL, _LEAST_LOG_MASS, _ROWS_FOR_A_FLOOR = 1e-3, -20, 8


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
    low = entries(cumulative, cell)
    high = entries(cumulative, cell + 1)
    return cell, (levels - low) / (high - low)


class CountTable(NamedTuple):
    """Cells of consecutive counts."""

    starts: AtNodes
    widths: AtNodes
    cumulative: AtNodes

    def quantiles(self, domain: Domain, levels: Samples) -> Samples:
        cell, fraction = _look_up(self.cumulative, levels)
        xp = namespace(fraction)
        width = entries(self.widths, cell)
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


def unimodal_table(rows: Likelihood, domain: Domain, eta: Predictors, reach: int) -> CountTable:
    """A small table for counts that form one smooth hump, with `reach` spreads above its mode.

    It is NaN unless it holds a mass of 1. A cell has an odd width, so that its middle is a count.
    """

    def log_mass(y: AtNodes) -> AtNodes:
        inside = (y >= domain.lower) & (y <= domain.upper)
        return np.where(inside, locate.finite_or_lowest(rows.log_at_nodes(eta, y)), -np.inf)

    sides = np.array([[-1], [0], [1]], eta.dtype)
    # Bisection for the mode's logarithm, by whether the mass still rises there.
    power = np.full_like(eta[0], 16)
    for stride in 8 * 0.5 ** np.arange(_HALVINGS):
        mode = domain.lower + np.round(2**power)
        step = np.round(2 ** (power / 2))
        here, above = log_mass(mode + step * sides[1:])
        power = power + np.where(above > here, stride, -stride).astype(eta.dtype)
    below, here, above = log_mass(mode + step * sides)
    spread = step / np.sqrt(2 * here - below - above)
    cells = np.arange(
        -_SPREADS_BELOW * _CELLS_PER_SPREAD, reach * _CELLS_PER_SPREAD, dtype=eta.dtype
    )
    width = 2 * np.floor(spread / (2 * _CELLS_PER_SPREAD) + 0.5) + 1
    starts = mode + width * cells[:, None] - (width - 1) / 2
    masses = np.exp(log_mass(starts + (width - 1) / 2)) * width
    is_whole = abs(masses.sum(0) - 1) < by_precision(*_WHOLE_MASS)
    # Sheppard's correction, since spreading a draw over its cell adds to the variance.
    masses -= (1 - width**-2) / 24 * np.diff(_padded(masses, 1, 1), 2, axis=0)
    masses *= (starts >= domain.lower) & (starts + width - 1 <= domain.upper)
    is_whole &= abs(masses.sum(0) - 1) < by_precision(*_WHOLE_MASS)
    cumulative = np.where(is_whole, _cumulative(masses.clip(0)), np.nan)
    return CountTable(starts, np.broadcast_to(width, starts.shape), cumulative)


def _cubic(s: Array, start_slope: Array, end_slope: Array) -> tuple[Array, Array]:
    """The value and slope of the cubic from (0, 0) to (1, 1) with these end slopes."""
    square = 3 - 2 * start_slope - end_slope
    cube = start_slope + end_slope - 2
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
        return (
            low,
            mass,
            [namespace(low).where(mass > 0, end, 1).clip(*_MONOTONE_SLOPES) for end in ends],
        )

    def quantiles(self, domain: Domain, levels: Samples) -> Samples:
        cell, fraction = _look_up(self.cumulative, levels)
        xp = namespace(fraction)
        s = fraction
        _, _, slopes = self._cell(cell)
        # Newton's method inverts the cubic, which is nearly a straight line.
        for _ in range(_NEWTON_STEPS):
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
        return level.clip(LEAST_LEVEL, 1 - np.finfo(self.centre.dtype).eps)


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
    xp = namespace(eta)
    t = WIDE.grid(cells + 1)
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
    total = masses.sum(axis=0)
    top = locate.finite_or_lowest(heights).max(axis=0)
    return DensityTable(
        centre, width, density / total, _cumulative(masses), ends, top + xp.log(total)
    )


@node
class Sampler:
    """Draws data sets. Each depends only on its key and the parameters."""

    domain: Domain | None

    def draw(self, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
        """Responses, as the log-likelihood receives them."""
        raise NotImplementedError

    def prepared(self, likelihood: Likelihood, phi: Vector) -> Self:
        """A sampler for these parameters only, with whatever can be worked out ahead."""
        return self

    @property
    def is_exact_anywhere(self) -> bool:
        """Whether NumPy and XLA give the same draws to the last bit."""
        return False

    @property
    def needs_host(self) -> bool:
        """Whether it draws only in NumPy."""
        return False


@node
class UserSampler(Sampler):
    """The user's `sample`."""

    sample: Kernel

    def draw(self, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
        row_keys = namespace(keys).moveaxis(random.split(keys, likelihood.length), 0, phi.ndim)
        theta = likelihood.coordinates.to_theta(phi)
        y = self.sample.at(theta, [row_keys, *jax.tree.leaves(likelihood.x)])
        return y if self.domain is None else self.domain.encode(y)


@node
class Inversion(Sampler):
    """Tabulates each row's distribution function, and looks uniform numbers up in it."""

    domain: Domain
    cells: int = field(metadata=STATIC)
    enumerated: bool = field(metadata=STATIC)
    seeks_ends: bool = field(metadata=STATIC)
    table: Table | None = None

    @property
    def is_exact_anywhere(self) -> bool:
        return self.domain.discrete and self.table is not None

    @property
    def has_levels(self) -> bool:
        """Whether it maps responses one to one to uniform `levels`, and back by `quantiles`."""
        return not self.domain.discrete and not self.domain.atoms.size

    def _tabulate(self, rows: Likelihood, domain: Domain, phi: Vector) -> Table:
        eta = rows.design.predictors(phi)
        table = (
            count_table(rows, domain, eta, self.cells, self.enumerated)
            if domain.discrete
            else density_table(rows, domain, eta, self.cells, self.seeks_ends)
        )
        # Look-ups flatten the table, which copies it unless it is contiguous.
        place = np.ascontiguousarray if namespace(eta) is np else jnp.asarray
        return jax.tree.map(lambda part: place(part, float_type()), table)

    @quietly
    def prepared(self, likelihood: Likelihood, phi: Vector) -> Self:
        rows = likelihood.distinct()
        if rows.length * self._work > _LARGEST_KEPT:
            return self
        return replace(self, table=self._tabulate(rows, self.domain, phi))

    @property
    def _work(self) -> int:
        return self.cells if self.enumerated else max(self.cells, locate.SEARCH_POINTS)

    def draw(self, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
        return self.quantiles(likelihood, phi, random.uniform(keys, likelihood.length, LEAST_LEVEL))

    def quantiles(self, likelihood: Likelihood, phi: Vector, levels: Samples) -> Samples:
        """The quantiles of each row's distribution at `levels`."""
        return self._apply(lambda table, *rest: table.quantiles(*rest), likelihood, phi, levels)

    def levels(self, likelihood: Likelihood, phi: Vector, y: Responses) -> Responses:
        """Each row's distribution function at its response."""
        return self._apply(DensityTable.levels, likelihood, phi, y[None])[0]

    def _apply(
        self, look_up: Callable[..., Samples], likelihood: Likelihood, phi: Vector, values: Samples
    ) -> Samples:
        if likelihood.identical or self.table is not None:
            table = self.table or self._tabulate(likelihood.distinct(), self.domain, phi)
            return look_up(table, self.domain, values)

        def on_block(pick: Pick) -> Samples:
            domain = self.domain.rows(pick)
            table = self._tabulate(likelihood.rows(pick), domain, phi)
            return look_up(table, domain, pick(values, -1))

        size = block_rows(likelihood, self._work * int(np.prod(phi.shape[:-1])))
        return join_blocks(on_block, phi, likelihood.length, size)


@quietly
def check_no_floor(expectation: Expectation, likelihood: Likelihood, phi: Vector) -> None:
    """Refuse to draw from a function that levels off, as log(pdf + 1e-10) does.

    A rule sees only the bulk, and is right. A table reaches so far that the floor has all the mass.
    """
    domain = expectation.domain
    assert domain is not None
    if expectation.rule.is_exhaustive or domain.unbounded_scale:
        return
    pick = these_rows(slice(_ROWS_FOR_A_FLOOR))
    rows = likelihood.distinct().rows(pick)
    domain = domain.rows(pick)
    centre, width = np.zeros(1), np.ones(1)
    if not domain.discrete and expectation.anchor is not None:
        middle, width = pick(expectation.anchor, -1)[:2]
        centre, width = domain.from_line(middle), width * np.exp(domain.log_jacobian(middle))
    distances = ahead_of(np.array(by_precision(*_FAR)), width) * width
    for y in (centre - distances, centre + distances):
        near, far = rows.log_at_nodes(rows.design.predictors(phi), y.astype(phi.dtype))
        has_mass = far + np.log(distances[1]) > _LEAST_LOG_MASS
        is_inside = (y[1] > domain.lower) & (y[1] < domain.upper)
        if rows.counted(is_inside & has_mass & (abs(far - near) < _LEVEL), False).any():
            raise ExpectationError(
                f"Far from the data the density levels off at {np.exp(np.nanmax(far)):.0e}, as "
                "log(pdf + 1e-10) or log(maximum(pdf, 1e-10)) does. So its total is infinite, and "
                "nothing can be drawn from it. Leave the guard out, and work in logarithms, with "
                "logpdf and logsumexp; or give Model(..., sample=)."
            )


@quietly
def derive_sampler(
    expectation: Expectation, likelihood: Likelihood, phi: Vector | None
) -> Inversion:
    """The sampler that goes with an exact rule; for parameters near `phi`, if that is known."""
    rule = expectation.rule
    domain = expectation.domain
    assert domain is not None
    cells = rule.table_cells(likelihood.distinct(), domain, phi)
    return Inversion(domain, cells, rule.is_exhaustive, rule.seeks_ends)
