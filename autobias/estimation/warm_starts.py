"""Ways to get from a poor start to somewhere an estimator can begin."""

from collections.abc import Callable
from typing import Any

import numpy as np

from autobias.batch.mapping import for_samples
from autobias.core.arrays import ahead_of, frozen, namespace, select, take
from autobias.core.shapes import Responses, Scalar, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.gradient import climb_by, lbfgs
from autobias.estimation.newton import WARM_START_TOLERANCE, maximise
from autobias.estimation.problem import Problem
from autobias.estimation.sandwich import objective
from autobias.estimation.solution import Solution, controls
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.driver import only_where

Departure = Callable[[Likelihood, Responses, Vector], Vector]

_MOST_STEPS = 300
# Two warm starts on one hill differ by less than this in log-likelihood, even if it rises for ever.
_CLEARLY_HIGHER = 0.6
# A change in log-likelihood that a start may be moved by, in up to so many powers of ten.
_FELT = 0.01
_MOST_DECADES = 30
# Where a careful step is looked at.
_SHARES = np.concatenate([[0.0], 2.0 ** np.arange(-10, -4), np.arange(1, 17) / 16])
# Nudges, the boldest last: the share of the way towards zero, and the spread around that point.
_NUDGES = (0.0, 1e-3), (0.0, 0.1), (0.9, 0.03)
_GOLDEN = 0.618034


def approach(
    bound: Problem,
    departure: Departure | None,
    y: Responses,
    start: Vector,
    tolerance: Scalar = WARM_START_TOLERANCE,
) -> Solution:
    """Climb to within half a standard error of the maximum, after any `departure` from the start.

    Stopping early matters: where the ML estimate is infinite, the point reached is still moderate.
    """
    likelihood = bound.likelihood
    if departure is not None:
        start = departure(objective(likelihood, y, start), y, start)
    steps = bound.controls.max_steps if bound.kind.most_steps else _MOST_STEPS
    settings = controls()._replace(tolerance=tolerance, max_steps=np.int32(steps))
    return maximise(objective(likelihood, y, start), y, start, settings)


def reconsidered(bound: Problem, y: Responses, start: Vector, first: Solution) -> Solution:
    """The `first` warm start; or, if it met a rough surface, a clearly higher one by another path.

    A long step may cross a valley, as at a pole of a nonlinear mean. The other paths never do. One
    sets out from the start, and one from where L-BFGS leads.
    """
    likelihood = bound.likelihood
    settings = controls(WARM_START_TOLERANCE, _MOST_STEPS)

    def climb(surface: Likelihood, y: Responses, phi: Vector) -> Solution:
        return maximise(surface, y, phi, settings, _to_first_summit)

    def highest(first: Solution, _: None) -> Solution:
        surface, responses, phi = frozen((likelihood, y, start), start)
        starts = namespace(phi).stack([phi, lbfgs(surface, responses, phi)])
        others = for_samples(climb, (surface, responses), (starts,), (), bound.work)
        best = take(others, namespace(phi).where(others.converged, others.loglik, -np.inf).argmax())
        return higher(best, first)

    return first if likelihood.is_score else only_where(first.has_others, highest, first, None)


def by_solver(bound: BoundModel, solver: Any) -> Solution:
    """The warm start that a user's optax `solver` leads to."""
    likelihood = objective(bound.likelihood, bound.y, bound.phi)
    start = climb_by(solver, bound.layout, likelihood, bound.y, bound.phi)
    return bound.run(approach, None, bound.y, start)


def _to_first_summit(likelihood: Likelihood, y: Responses, phi: Vector, step: Vector) -> Vector:
    """As much of a step as goes uphill all the way."""
    xp = namespace(phi)
    points = phi + ahead_of(_SHARES, step).astype(phi.dtype) * step
    numbers = likelihood.length * len(likelihood.design.offset)
    heights = for_samples(
        lambda surface, y, point: surface.loglik(point, y),
        (likelihood, y),
        (points,),
        phi.shape[:-1],
        numbers,
    )
    rises = xp.cumprod(heights[..., 1:] >= heights[..., :-1], axis=-1).sum(-1)
    return step * xp.asarray(_SHARES, phi.dtype)[xp.maximum(rises, 1)][..., None]


def higher(found: Solution, first: Solution) -> Solution:
    """The `first` of two warm starts, unless the other is on a clearly higher hill."""
    return select(found.converged & (found.loglik > first.loglik + _CLEARLY_HIGHER), found, first)


def clear_of_zero(problem: Problem, y: Responses, start: Vector) -> Vector:
    """`start`, with any variance that is as good as zero raised until the likelihood feels it.

    So near an edge its derivatives are only rounding, and a search would be lost at once.
    """
    likelihood = problem.likelihood
    if (box := likelihood.box) is None:
        return start
    coordinates = likelihood.coordinates
    for j in np.flatnonzero(np.isfinite(box.lower) & problem.free):
        inward = coordinates.inverse[:, j]
        room = coordinates.to_theta(start)[j] - box.lower[j]
        if likelihood.cone is not None:
            room = 1 / np.fmax(1 / room, likelihood.cone.closing(start, -inward))
        here = likelihood.loglik(start, y)
        moved = start
        for decade in range(1, _MOST_DECADES):
            further = start + inward * (room * 10.0**decade).astype(start.dtype)
            is_faint = abs(likelihood.loglik(further, y) - here) < _FELT
            if not (is_faint and likelihood.admits(further)):
                break
            moved = further
        start = moved
    return start


def nudge(likelihood: Likelihood, y: Responses, start: Vector) -> Vector:
    """Leave a saddle or a flat far-off start: off any symmetry, and as near zero as is allowed."""
    xp = namespace(start)
    theta = likelihood.coordinates.to_theta(start)
    # Rounded multiples of the golden ratio: fixed, and different for every parameter.
    pattern = (np.arange(1, start.shape[-1] + 1) * _GOLDEN) % 1 - 0.5
    size = xp.where(start == 0, 1, abs(start))
    best = start
    for pull, spread in _NUDGES:
        towards_zero = -pull * theta @ likelihood.coordinates.inverse.T
        candidate = likelihood.advance(start, towards_zero + spread * size * pattern)
        best = select(xp.isfinite(likelihood.loglik(candidate, y)), candidate, best)
    return best


def _leap(likelihood: Likelihood, start: Vector, share: float) -> Vector:
    xp = namespace(start)
    theta = likelihood.coordinates.to_theta(start)
    step = share * xp.where((theta == 0).any(-1, keepdims=True), 2.0 * (theta == 0), abs(theta))
    return likelihood.advance(start, step @ likelihood.coordinates.inverse.T)


def leap_up(likelihood: Likelihood, y: Responses, start: Vector) -> Vector:
    """Raise the parameters that are 0 to 1; or if there are none, each by half its size."""
    return _leap(likelihood, start, 0.5)


def leap_down(likelihood: Likelihood, y: Responses, start: Vector) -> Vector:
    """The opposite of `leap_up`."""
    return _leap(likelihood, start, -0.5)
