"""The one profile search: follows restricted fits outwards, for tests, limits and regions.

A path is the restricted fits at target(θ) = its estimate + t · direction, for t from 0. Each fit
starts from the last, so none needs a starting value of its own. That matters where the objective
is finite only on a small set, and where the equations have other roots. Strides double while fits
succeed and fall to a quarter when one fails; once the goal is in reach, secants close in on it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from autobias.core.arrays import by_precision, namespace, select
from autobias.core.shapes import Count, Scalar, Tree, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.numerics.driver import drive

# A statistic still below its critical value this many standard errors out never reaches it. One
# that rises like a logarithm, as a variance's does, is followed as far as the second.
_UNBOUNDED, _FARTHEST = 1e5, 1e12
# In standard errors.
_FIRST_STRIDE = 2.5
_MOST_FITS = 200
# A rule that fails its checks is not worth creeping up on: a finer one will pass the place.
_SHORTEST_INEXACT_STRIDE = 1e-2
# Otherwise a path stalls at this share of its length, by precision, or of so many standard errors
# if that is more.
_SHORTEST_STRIDE = 1e-7, 1e-4
_SHORTEST_PATH = 1e-3
# A bracket of this share of the tolerance has closed in on a jump.
_CLOSED_IN = 1e-2
# A statistic meets a barrier where its elasticity in t passes this, by precision. It is still
# rising if its slope in log t passes the next.
_BARRIER = 1e3, 1e2
_RISING = 0.1
# A parabola is trusted while it changes a secant's slope by less than this share.
_BENT = 0.3


class Goal(NamedTuple):
    """A path with statistic W(t) ends where root · √W + t · (linear + expansion · W) = 1.

    So a limit has root = 1/√(critical value), and a test linear = 1. The equation is solved to
    within `tolerance`, and a unit of t is `speed` standard errors.
    A goal whose root and linear are both 0 is out of reach, and takes no fit.
    """

    root: Scalar
    linear: Scalar
    expansion: Scalar
    speed: Scalar
    tolerance: Scalar


class Stop(NamedTuple):
    """A restricted fit, with whatever `extra` the next one, or the caller, wants of it."""

    statistic: Scalar
    theta: Vector
    extra: Tree
    status: Count


class Path(NamedTuple):
    """A search. It ends at its goal (CONVERGED), at an edge (OUTSIDE), or never (INFINITE).

    Attributes:
        t: Where the `last` good fit was made, which missed the goal by `excess`.
        aim: Where the next would be; at the goal, a still closer value than `t`.
        inside: The largest t known to fall short, as `beyond` is the least known to overshoot.
        velocity: The change in θ for a unit of t, as `slope` is that in the statistic and `rate`
            that in the excess. They are taken since the good fit `before` the last.
    """

    t: Scalar
    last: Stop
    excess: Scalar
    velocity: Vector
    slope: Scalar
    rate: Scalar
    before: Scalar
    aim: Scalar
    stride: Scalar
    inside: Scalar
    beyond: Scalar
    fits: Count
    status: Count


def follow(
    fit_at: Callable[[Any, Scalar, Stop, Vector], Stop], origin: Stop, goal: Goal, data: Tree = None
) -> Path:
    """Walk from `origin`, by `fit_at(data, t, the last good fit, θ extrapolated from it)`."""
    xp = namespace(goal.speed, origin.theta)

    def step(path: Path, lanes: tuple[Goal, Tree]) -> Path:
        goal, data = lanes
        aim = path.aim
        last = path.last
        gone = aim - path.t
        found = fit_at(data, aim, last, last.theta + gone[..., None] * path.velocity)
        # A value below the minimum shows that the estimate was only a local one.
        good = (found.status == Status.CONVERGED) & (found.statistic > -(goal.tolerance**0.5))
        statistic = xp.maximum(found.statistic, 0)
        excess = goal.root * statistic**0.5 + aim * (goal.linear + goal.expansion * statistic) - 1
        inside = select(good & (excess < 0), aim, path.inside)
        beyond = select(good & (excess >= 0), aim, path.beyond)
        stride = select(good, 2 * path.stride, gone / 4)
        farthest = xp.minimum(beyond, aim + xp.abs(stride))
        rate = (excess - path.excess) / gone
        # The parabola through the last three points corrects the secant's slope (Muller, 1956).
        bend = (rate - path.rate) / (aim - path.before)
        correction = bend * (gone - excess / rate)
        secant = aim - excess / select(abs(correction) < _BENT * abs(rate), rate + correction, rate)
        fallback = select(xp.isfinite(beyond), (inside + beyond) / 2, farthest)
        onward = select((secant >= inside) & (secant <= farthest), secant, fallback)
        arrived = (xp.abs(excess) < goal.tolerance) | (
            beyond - inside < _CLOSED_IN * goal.tolerance * aim
        )
        shortest = select(
            found.status == Status.INEXACT,
            _SHORTEST_INEXACT_STRIDE,
            by_precision(*_SHORTEST_STRIDE),
        )
        stalled = ~good & ~(
            xp.abs(gone) >= shortest * xp.maximum(path.t, _SHORTEST_PATH / goal.speed)
        )
        # Against a hull the statistic grows like a barrier, and rounding may stop the fits first.
        barrier = path.slope * path.t > by_precision(*_BARRIER) * (1 + last.statistic)
        is_rising = good & ((statistic - last.statistic) * aim > _RISING * abs(gone))
        is_far = inside * goal.speed > select(is_rising | (beyond < np.inf), _FARTHEST, _UNBOUNDED)
        status = first_status(
            (good & arrived, Status.CONVERGED),
            ((goal.linear == 0) & is_far, Status.INFINITE),
            (stalled & (barrier | (found.status == Status.NOT_FINITE)), Status.OUTSIDE),
            (stalled | (path.fits >= _MOST_FITS), Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        velocity = (found.theta - last.theta) / gone[..., None]
        slope = (statistic - last.statistic) / gone
        reached = aim, found._replace(statistic=statistic), excess, velocity, slope, rate, path.t
        kept = select(good, (*reached, onward), (*path[:7], path.t + stride))
        return Path._make((*kept, stride, inside, beyond, path.fits + 1, status))

    return drive(step, setting_out(origin, goal), (goal, data))


def setting_out(origin: Stop, goal: Goal) -> Path:
    """A path before its first fit."""
    xp = namespace(goal.speed, origin.theta)
    zero = xp.zeros_like(goal.speed)[()]
    still = xp.zeros_like(origin.theta)
    none = xp.zeros(zero.shape, np.int32)[()]
    # At first the statistic is Wald's.
    rate = zero + goal.root * goal.speed + goal.linear
    aim = xp.minimum(1 / rate, _FIRST_STRIDE / goal.speed)
    reached = zero, origin, zero - 1, still, zero, rate, zero
    status = first_status((rate == 0, Status.INFINITE), otherwise=none + RUNNING)
    return Path._make((*reached, aim, aim, zero, zero + np.inf, none, status))
