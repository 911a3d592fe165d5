"""Finds where each row's distribution has its mass and where that ends, from its density alone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import ahead_of, by_precision, namespace
from autobias.core.shapes import Array, AtNodes, ByRow, Predictors, Scalar
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.counting import entries
from autobias.numerics.driver import drive

# The log-density at some points in each row, with -inf wherever that is not finite.
Height = Callable[[AtNodes], AtNodes]
# Each row's mode, its width, and whether its curvature tells its width.
Bump = Float[Array, "3 *lanes rows"]

# Evaluations of the log-density held at once for each row, for sizing blocks.
SEARCH_POINTS = 512
# The most cells in a sampler's table.
MOST_CELLS = 16384
_GRID = np.sinh(np.linspace(-36, 36, 289))
_DISTANCES = 2.0 ** np.arange(-50, 50, 0.5)
_ZOOM = np.linspace(-1, 1, 9)
# Counts this far below the mode in log-density have no mass worth summing.
_NEGLIGIBLE_FALL = 32
# Each zoom narrows the search for a mode about fourfold.
_ZOOMS = 26
_ZOOMS_FOR_COUNTS = 20
# Within this fall in log-density, a mode is known to a thousandth of its width.
_FLAT = 1e-6
# A normal log-density falls by 2 at two standard deviations, and `_DISTANCES` overshoot by a fifth.
_FALL = 2
_WIDTHS_TO_THE_FALL = 2.4
# A mode is only where y overflows if its logarithm has come this share of the way there.
_NEAR_OVERFLOW = 0.95
# The curvature tells the width if it is within these multiples of what that fall implies.
_SMOOTH_RATIOS = 0.15, 30
# In widths, for float64 and float32.
_DIFFERENCE_STEP = 1e-2, 5e-2
# Newton's method for a mode: the limits on one move, in widths, and the move that ends it.
_MOST_MOVES = 20
_LONGEST_MOVE = 4
_MOST_RESCALING = 8
_NEAR_MODE = 0.3
# Counts are sought up to 2 to this power, where neighbours can still be told apart.
_LARGEST_COUNT_BITS = 40, 23


def finite_or_lowest(values: Array) -> Array:
    xp = namespace(values)
    return xp.where(xp.isfinite(values), values, -np.inf)


def height_on_line(likelihood: Likelihood, domain: Domain, eta: Predictors) -> Height:
    """The log-density of the response after its map to the real line."""

    def height(u: AtNodes) -> AtNodes:
        y, log_jacobian = domain.point(u)
        return finite_or_lowest(likelihood.log_at_nodes(eta, y) + log_jacobian)

    return height


def _highest_point(height: Height, grid: AtNodes, passes: int, flat: float = -1.0) -> ByRow:
    """The highest point of a sorted grid, refined by zooming in on its neighbours.

    That ends early once they are all lower by less than `flat`.
    """
    xp = namespace(grid)
    fraction = ahead_of(_ZOOM, grid[0])
    around = ahead_of(np.arange(-1, 2), grid[0])

    def neighbours(points: AtNodes, count: Array) -> tuple[AtNodes, Array]:
        heights = height(points)
        near = heights.argmax(axis=0) + around
        if flat > 0:
            count = xp.where((xp.ptp(entries(heights, near), axis=0) < flat).all(), passes, count)
        return entries(points, near), count

    def zoom(state: tuple[AtNodes, Array], _: None) -> tuple[AtNodes, Array]:
        (low, best, high), count = state
        points = best + fraction * xp.where(fraction < 0, best - low, high - best)
        return neighbours(points, count + 1)

    return drive(zoom, neighbours(grid, xp.zeros((), int)), done=lambda s: s[1] >= passes)[0][1]


def _falls(height: Height, top: ByRow, distances: np.ndarray) -> Array:
    """The log-density at the top less that at each distance, `[2 sides, distances, ...]`."""
    heights = height(top + ahead_of(np.concatenate([[0.0], -distances, distances]), top))
    return (heights[0] - heights[1:]).reshape(2, len(distances), *top.shape)


def _slope_and_curvature(height: Height, u: ByRow, width: ByRow) -> tuple[ByRow, ByRow]:
    """By central differences over a small part of the width, so the kernel needs no slope in y."""
    step = by_precision(*_DIFFERENCE_STEP) * width
    below, here, above = height(u + ahead_of(np.arange(-1.0, 2.0), u) * step)
    return (above - below) / (2 * step), (above + below - 2 * here) / step**2


def find_bump(likelihood: Likelihood, domain: Domain, eta: Predictors, hint: ByRow | None) -> Bump:
    """Uses no slope until the end, so kinks, flat tops and overflow do not mislead it.

    A `hint` on the line, such as the observed response, finds a bump too narrow for the grid.
    The width is NaN if a side falls only by overflow or never, as a survival function's does.
    """
    xp = namespace(eta)
    height = height_on_line(likelihood, domain, eta)
    grid = xp.broadcast_to(
        ahead_of(_GRID, eta[0]), (len(_GRID), *eta.shape[1:-1], likelihood.length)
    )
    if hint is not None:
        hint = xp.where(xp.isfinite(hint), hint, 0.0)
        # Moving the nearest point keeps the grid sorted and its points distinct.
        nearest = xp.abs(grid - hint).argmin(axis=0)
        grid = xp.where(ahead_of(np.arange(len(grid)), nearest) == nearest, hint, grid)
    # A fit's rule follows its mode in any case, but a sampler's table stays where it is put.
    centre = _highest_point(height, grid, _ZOOMS, -1.0 if hint is None else _FLAT)
    has_fallen = ~(_falls(height, centre, _DISTANCES) < _FALL)
    reach = xp.where(has_fallen.any(axis=1), xp.asarray(_DISTANCES)[has_fallen.argmax(1)], np.nan)
    overflows = abs(domain.log_jacobian(centre)) > _NEAR_OVERFLOW * np.log(np.finfo(eta.dtype).max)
    width = xp.where(overflows, np.nan, reach.mean(axis=0) / _WIDTHS_TO_THE_FALL)
    ratio = -_slope_and_curvature(height, centre, width)[1] * width**2
    smooth = (ratio > _SMOOTH_RATIOS[0]) & (ratio < _SMOOTH_RATIOS[1])
    return xp.stack([centre, xp.where(smooth, width / xp.sqrt(ratio), width), smooth])


def follow_bump(height: Height, bump: Bump, eta: Predictors) -> tuple[ByRow, ByRow]:
    """The mode and width, by Newton's method from a `bump` found at nearby parameters."""
    xp = namespace(eta)
    smooth = bump[2] > 0

    def improve(
        state: tuple[ByRow, ByRow, Array, Array], _: None
    ) -> tuple[ByRow, ByRow, Array, Array]:
        centre, width, moving, count = state
        slope, curvature = _slope_and_curvature(height, centre, width)
        usable = moving & smooth & xp.isfinite(slope + curvature)
        concave = usable & (curvature < 0)
        new_width = xp.clip(
            1 / xp.sqrt(-curvature), width / _MOST_RESCALING, width * _MOST_RESCALING
        )
        step = xp.where(concave, -slope / curvature, xp.sign(slope) * width)
        step = xp.where(usable, xp.clip(step, -_LONGEST_MOVE * width, _LONGEST_MOVE * width), 0.0)
        width = xp.where(concave, new_width, width)
        moving = (xp.abs(step) > _NEAR_MODE * width).any(-1, keepdims=True)
        return centre + step, width, moving, count + 1

    lanes = eta.shape[1:-1]
    centre, width = (xp.broadcast_to(part, (*lanes, bump.shape[-1])) for part in bump[:2])
    state = centre, width, xp.ones((*lanes, 1), bool), xp.zeros((), int)
    return drive(improve, state, done=lambda s: ~s[2].any() | (s[3] >= _MOST_MOVES))[:2]


def find_window(likelihood: Likelihood, domain: Domain, eta: Predictors) -> tuple[ByRow, ByRow]:
    """The first and last counts with any mass, leaving aside the lowest, which may be inflated."""
    xp = namespace(eta)
    first = domain.lower + 1

    def height(points: AtNodes) -> AtNodes:
        y = xp.round(points)
        values = finite_or_lowest(likelihood.log_at_nodes(eta, y))
        return xp.where((y >= first) & (y <= domain.upper), values, -np.inf)

    steps = np.unique(np.round(2.0 ** np.arange(0, by_precision(*_LARGEST_COUNT_BITS), 0.25)))
    grid = xp.minimum(domain.lower + ahead_of(steps, eta[0]), domain.upper)
    mode = xp.round(_highest_point(height, grid, passes=_ZOOMS_FOR_COUNTS))
    has_mass = _falls(height, mode, steps) < _NEGLIGIBLE_FALL
    last_with_mass = xp.where(has_mass, ahead_of(np.arange(len(steps)), mode), -1).max(axis=1)
    reach = xp.asarray(steps)[xp.minimum(last_with_mass + 1, len(steps) - 1)]
    return xp.maximum(mode - reach[0], first), xp.minimum(mode + reach[1], domain.upper)


# End points inside the support, beyond which there is no density. They may move with θ.
#
# At a distance d from such an end the density is like d^(α−1) and, if the end moves, the score is
# like 1/d. So third moments exist for α > 3, but as α nears 3 they come from closer to the end than
# y has digits for. There the integrand is continued as a power of d.

BySide = Float[Array, "2 *lanes rows"]

# Ends are sought at these many widths from the mode, and then between neighbouring points.
_END_DISTANCES = np.concatenate([[0.0], 2.0 ** np.arange(-2, 14)])
_SECTIONS = np.linspace(0, 1, 17)
# Each pass finds four more bits of an end, so these find all of a float64's or a float32's.
_PASSES = 13, 6
_OUTWARD = np.array([-1.0, 1.0])
# Powers are measured between the nearest point that has digits enough and this multiple of it.
_SPAN = 8.0
# A fall in log-density that ends it too, as where a very low number stands for −∞.
_FATAL_FALL = 600


class Ends(NamedTuple):
    """The lower and upper end on the line, infinite where there is none.

    Attributes:
        softness: The distance over which the line is bent to stay between them.
        margin: How near an end the density is still evaluated.
        alpha: α.
        moves: Whether the score has a pole there.
    """

    place: BySide
    softness: ByRow
    margin: BySide
    alpha: BySide
    moves: BySide

    def between(self, z: AtNodes) -> tuple[AtNodes, AtNodes]:
        """A smooth map u(z) of the line onto what lies between the ends, and log du/dz."""
        xp = namespace(z)
        lower, upper = self.place
        soft = self.softness
        below, above = (xp.logaddexp(0, gap / soft) for gap in (lower - z, z - upper))
        u = xp.clip(z + soft * (below - above), lower + self.margin[0], upper - self.margin[1])
        return u, xp.log(-xp.expm1((lower - upper) / soft)) - below - above

    def unbent(self, u: AtNodes) -> AtNodes:
        """The inverse of `between`."""
        xp = namespace(u)
        lower, upper = self.place
        soft = self.softness
        below, above = (xp.log(-xp.expm1(gap / soft)) for gap in (lower - u, u - upper))
        return u + soft * (below - above)

    def continued(self, z: AtNodes, log_slope: AtNodes, moment: Scalar) -> AtNodes:
        """log du/dz, with points that were held at the margin made to stand for nearer ones.

        It is exact for the score's `moment`, beside which lower ones have nothing left there.
        """
        xp = namespace(z)
        found = log_slope
        for side, outward in enumerate(_OUTWARD):
            nearness = log_slope + xp.log(self.softness / self.margin[side])
            power = self.alpha[side] - 1 - moment * self.moves[side]
            is_held = (outward * (z - self.place[side]) > 0) & (nearness < 0)
            found = xp.where(is_held, log_slope + power * nearness, found)
        return found


def find_ends(
    likelihood: Likelihood, domain: Domain, eta: Predictors, centre: ByRow, width: ByRow
) -> Ends:
    """The nearest points on either side of each row's mode where the density stops."""
    xp = namespace(eta)
    height = height_on_line(likelihood, domain, eta)
    outward = ahead_of(_OUTWARD, centre)
    floor = height(centre[None])[0] - _FATAL_FALL

    def on_both_sides(u: Array) -> AtNodes:
        return u.reshape(-1, *centre.shape)

    def bracket(u: Array) -> tuple[Array, Array]:
        """The points around the first that is dead, and whether there is one."""
        dead = ~(height(on_both_sides(u[1:])).reshape(u[1:].shape) > floor)
        first = xp.where(dead.any(axis=0), dead.argmax(axis=0), len(dead) - 1)
        return entries(u, first + ahead_of(np.arange(2), first)), dead.any(axis=0)

    def narrow(state: tuple[Array, Array], _: None) -> tuple[Array, Array]:
        (alive, dead), count = state
        return bracket(alive + (dead - alive) * ahead_of(_SECTIONS, alive))[0], count + 1

    around, exists = bracket(centre + ahead_of(_END_DISTANCES, outward) * outward * width)
    passes = by_precision(*_PASSES) * exists.any()
    around, _ = drive(narrow, (around, xp.zeros((), int)), done=lambda s: s[1] >= passes)
    place = around.mean(axis=0)
    is_mapped = domain.finite != (False, False)
    # Halfway, in digits, between rounding and the error of a pure power.
    margin = xp.sqrt(np.finfo(place.dtype).eps * (abs(place) + width + is_mapped) * width)
    u = place - outward * margin * ahead_of(np.array([1.0, _SPAN]), place)
    y, log_jacobian = domain.point(on_both_sides(u))
    value, score = likelihood.at(eta, y, 1)
    near, far = (value + log_jacobian).reshape(u.shape)
    size = abs(score).reshape(len(score), *u.shape)
    moves = (size[:, 0] > np.sqrt(_SPAN) * size[:, 1]).any(axis=0)
    alpha = xp.where(xp.isfinite(far - near), 1 + (far - near) / np.log(_SPAN), np.inf)
    return Ends(xp.where(exists, place, outward * np.inf), width, margin, alpha, moves & exists)
