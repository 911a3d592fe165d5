"""End points inside the support, beyond which there is no density. They may move with θ.

At a distance d from such an end the density is like d^(α−1) and, if the end moves, the score is
like 1/d. So third moments exist for α > 3, but as α nears 3 they come from closer to the end than
y has digits for. There the integrand is continued as a power of d.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import ahead_of, by_precision, namespace
from autobias.core.shapes import Array, AtNodes, ByRow, Predictors, Scalar
from autobias.expectation.locate import height_on_line
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.counting import entries
from autobias.numerics.driver import drive

BySide = Float[Array, "2 *lanes rows"]

# Ends are sought at these many widths from the mode, and then between neighbouring points.
_DISTANCES = np.concatenate([[0.0], 2.0 ** np.arange(-2, 14)])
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

    around, exists = bracket(centre + ahead_of(_DISTANCES, outward) * outward * width)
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
