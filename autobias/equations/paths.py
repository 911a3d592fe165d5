"""Follows a profile outwards from the estimate, for tests, interval limits and regions.

Each restricted fit starts from the last, so none needs a starting value of its own. That matters
where the objective is finite only on a small set, as inside a convex hull.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.batch.mapping import map_within
from autobias.core.arrays import by_precision, float_type, select, under_transformation
from autobias.core.status import Status, first_status
from autobias.equations.descent import RUNNING, Restriction, blank, minimise
from autobias.inference.targets import Target
from autobias.likelihood.constraints import Box
from autobias.numerics.linalg import invert, norm
from autobias.tracing.compiling import compiled

# A statistic still below its critical value this many standard errors out never reaches it.
_UNBOUNDED = 1e5
_FIRST_STRIDE = 2.5


class Surface(NamedTuple):
    """An objective on the χ² scale, its minimum, and the covariance there."""

    objective: Any
    theta: Array
    value: Array
    cov: Array
    box: Box | None


class Goal(NamedTuple):
    """A path with statistic W(t) ends where root · √W + t · (linear + expansion · W) = 1."""

    root: Any
    linear: Any
    expansion: Any


class End(NamedTuple):
    """Where a path ended: at its goal, at an edge (OUTSIDE), or never (INFINITE)."""

    t: Array
    statistic: Array
    theta: Array
    extra: Any
    status: Array


class _Search(NamedTuple):
    end: End
    excess: Array
    velocity: Array
    slope: Array
    aim: Array
    stride: Array
    inside: Array
    beyond: Array
    taken: Array


@compiled
def linearise(surface: Surface, target: Target) -> tuple[Array, Array]:
    """A target's estimate and its covariance by the delta method."""
    jacobian = jax.jacfwd(target)(surface.theta)
    return target(surface.theta), jacobian @ surface.cov @ jacobian.T


@compiled
def follow(surface: Surface, target: Target, direction: Array, goal: Goal) -> End:
    """Minimise subject to target(θ) = its estimate + t · direction, for t from 0 to the goal."""
    centre, cov = linearise(surface, target)
    speed = norm(direction, invert(cov).matrix)
    basis = jnp.linalg.cholesky(surface.cov)
    tolerance, shortest = by_precision(1e-9, 1e-3), by_precision(1e-7, 1e-4)

    def iterate(state: _Search) -> _Search:
        last, aim = state.end, state.aim
        restriction = Restriction(target, centre + aim * direction, basis)
        start = last.theta + (aim - last.t) * state.velocity
        found = minimise(surface.objective, start, surface.box, restriction, most_steps=60)
        statistic = found.point.value - surface.value
        # A value below the minimum shows that the estimate was only a local one.
        good = (found.status == Status.CONVERGED) & (statistic > -(tolerance**0.5))
        statistic = jnp.maximum(statistic, 0)
        excess = goal.root * statistic**0.5 + aim * (goal.linear + goal.expansion * statistic) - 1
        inside = jnp.where(good & (excess < 0), aim, state.inside)
        beyond = jnp.where(good & (excess >= 0), aim, state.beyond)
        gone = aim - last.t
        stride = jnp.where(good, 2 * state.stride, gone / 4)
        farthest = jnp.minimum(beyond, aim + jnp.abs(stride))
        secant = aim - excess * gone / (excess - state.excess)
        fallback = jnp.where(jnp.isfinite(beyond), (inside + beyond) / 2, farthest)
        onward = jnp.where((secant > inside) & (secant < farthest), secant, fallback)
        arrived = (jnp.abs(excess) < tolerance) | (beyond - inside < 1e-2 * tolerance * aim)
        stalled = ~good & (jnp.abs(gone) < shortest * jnp.maximum(last.t, 1e-3 / speed))
        # Against the hull the statistic grows like a barrier, and rounding may stop the fits first.
        barrier = state.slope * last.t > by_precision(1e4, 1e2) * (1 + last.statistic)
        status = first_status(
            (good & arrived, Status.CONVERGED),
            ((goal.linear == 0) & (inside * speed > _UNBOUNDED), Status.INFINITE),
            (stalled & (barrier | (found.status == Status.NOT_FINITE)), Status.OUTSIDE),
            (stalled | (state.taken >= 200), Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        reached = End(aim, statistic, found.theta, found.point.extra, status)
        velocity, slope = (found.theta - last.theta) / gone, (statistic - last.statistic) / gone
        stayed = last._replace(status=status), state.excess, state.velocity, state.slope
        kept = select(good, (reached, excess, velocity, slope, onward), (*stayed, last.t + stride))
        return _Search(*kept, stride, inside, beyond, state.taken + 1)

    zero = jnp.zeros_like(speed)
    extra = blank(surface.objective, surface.theta).extra
    origin = End(zero, zero, surface.theta, extra, jnp.int32(RUNNING))
    aim = jnp.minimum(1 / (goal.root * speed + goal.linear), _FIRST_STRIDE / speed)
    state = _Search(
        origin, zero - 1, 0 * surface.theta, zero, aim, aim, zero, zero + jnp.inf, jnp.int32(0)
    )
    return jax.lax.while_loop(lambda state: state.end.status == RUNNING, iterate, state).end


def _goal(*parts: Any) -> Goal:
    """With one dtype throughout, tests and intervals share a compilation."""
    numpy = jnp if under_transformation(parts) else np
    return Goal(*(numpy.asarray(part, float_type()) for part in parts))


def reach(surface: Surface, null: Target, expansion: Any = 0.0) -> End:
    """The profile at null(θ) = 0: its statistic is infinite past an edge, and NaN on failure."""
    end = follow(surface, null, -linearise(surface, null)[0], _goal(0, 1, expansion))
    numpy = jnp if under_transformation(end) else np
    otherwise = numpy.where(end.status == Status.OUTSIDE, np.inf, np.nan)
    return end._replace(statistic=numpy.where(end.status == 0, end.statistic, otherwise))


def distances(surface: Surface, target: Target, directions: Any, threshold: Any) -> Any:
    """The multiple of each direction at which the statistic reaches `threshold`; NaN on failure."""
    traced = under_transformation((surface, directions, threshold))
    numpy = jnp if traced else np
    goal = _goal(numpy.where(numpy.isfinite(threshold), threshold, 1) ** -0.5, 0, 0)

    def one(direction: Array) -> tuple[Array, Array]:
        end = follow(surface, target, direction, goal)
        return end.t, end.status

    if traced:
        numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(surface))
        t, status = map_within(one, directions, numbers)
    else:
        # One path at a time shares its compilation with tests, and a path is quick.
        t, status = np.array([one(direction) for direction in directions], float_type()).T
    t = numpy.where((status == Status.NOT_CONVERGED) | numpy.isnan(threshold), np.nan, t)
    return numpy.where((status == Status.INFINITE) | numpy.isinf(threshold), np.inf, t)
