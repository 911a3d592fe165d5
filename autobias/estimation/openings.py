"""Ways to get from a poor start to somewhere an estimator can begin."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.batch.mapping import for_samples
from autobias.core.arrays import ahead_of, filled, frozen, namespace, select, take
from autobias.core.shapes import Array, Count, Responses, Scalar, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.newton import OPENING_TOLERANCE, maximise
from autobias.estimation.sandwich import objective
from autobias.estimation.solution import Solution, controls
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.driver import drive, only_where
from autobias.numerics.linalg import inner

Departure = Callable[[Likelihood, Responses, Vector], Vector]

_MEMORY, _MOST_HALVINGS, _MOST_EVALUATIONS = 10, 60, 2000
# Line searches end after this many in a row gain less than this; Newton's method does the rest.
_MOST_IDLE, _SMALL_GAIN = 3, 1e-2
_ARMIJO = 1e-4
_MOST_STEPS = 300
# Two openings on one hill differ by less than this in log-likelihood, even if it rises for ever.
_CLEARLY_HIGHER = 0.6
# Where a careful step is looked at.
_SHARES = np.concatenate([[0.0], 2.0 ** np.arange(-10, -4), np.arange(1, 17) / 16])


def approach(
    bound: BoundModel,
    departure: Departure | None,
    y: Responses,
    start: Vector,
    tolerance: Scalar = OPENING_TOLERANCE,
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


def reconsidered(bound: BoundModel, y: Responses, start: Vector, first: Solution) -> Solution:
    """The `first` opening; or, if it met a rough surface, a clearly higher one by another path.

    A long step may cross a valley, as at a pole of a nonlinear mean. The other paths never do. One
    sets out from the start, and one from where L-BFGS leads.
    """
    likelihood, settings = bound.likelihood, controls(OPENING_TOLERANCE, _MOST_STEPS)

    def climb(own: Likelihood, y: Responses, phi: Vector) -> Solution:
        return maximise(own, y, phi, settings, _to_first_summit)

    def highest(first: Solution, _: None) -> Solution:
        own, responses, phi = frozen((likelihood, y, start), start)
        starts = namespace(phi).stack([phi, lbfgs(own, responses, phi)])
        others = for_samples(climb, (own, responses), (starts,), (), bound.work)
        best = take(others, namespace(phi).where(others.converged, others.loglik, -np.inf).argmax())
        return select(best.converged & (best.loglik > first.loglik + _CLEARLY_HIGHER), best, first)

    return first if likelihood.is_score else only_where(first.has_others, highest, first, None)


def _to_first_summit(likelihood: Likelihood, y: Responses, phi: Vector, step: Vector) -> Vector:
    """As much of a step as goes uphill all the way."""
    xp, points = namespace(phi), phi + ahead_of(_SHARES, step).astype(phi.dtype) * step
    numbers = likelihood.length * len(likelihood.design.offset)
    heights = for_samples(
        lambda own, y, point: own.loglik(point, y),
        (likelihood, y),
        (points,),
        phi.shape[:-1],
        numbers,
    )
    rises = xp.cumprod(heights[..., 1:] >= heights[..., :-1], axis=-1).sum(-1)
    return step * xp.asarray(_SHARES, phi.dtype)[xp.maximum(rises, 1)][..., None]


def nudge(likelihood: Likelihood, y: Responses, start: Vector) -> Vector:
    """Leave a saddle or a flat far-off start: off any symmetry, and as near zero as is allowed."""
    xp, theta = namespace(start), likelihood.coordinates.to_theta(start)
    # Rounded multiples of the golden ratio: fixed, and different for every parameter.
    pattern = (np.arange(1, start.shape[-1] + 1) * 0.618034) % 1 - 0.5
    size, best = xp.where(start == 0, 1, abs(start)), start
    for pull, spread in ((0.0, 1e-3), (0.0, 0.1), (0.9, 0.03)):
        towards_zero = -pull * theta @ likelihood.coordinates.inverse.T
        candidate = likelihood.advance(start, towards_zero + spread * size * pattern)
        best = select(xp.isfinite(likelihood.loglik(candidate, y)), candidate, best)
    return best


def _leap(likelihood: Likelihood, start: Vector, share: float) -> Vector:
    xp, theta = namespace(start), likelihood.coordinates.to_theta(start)
    step = share * xp.where((theta == 0).any(-1, keepdims=True), 2.0 * (theta == 0), abs(theta))
    return likelihood.advance(start, step @ likelihood.coordinates.inverse.T)


def leap_up(likelihood: Likelihood, y: Responses, start: Vector) -> Vector:
    """Raise the parameters that are 0 to 1; or if there are none, each by half its size."""
    return _leap(likelihood, start, 0.5)


def leap_down(likelihood: Likelihood, y: Responses, start: Vector) -> Vector:
    """The opposite of `leap_up`."""
    return _leap(likelihood, start, -0.5)


class _LineSearch(NamedTuple):
    """The last moves and the falls in the score over them come newest first."""

    phi: Vector
    loglik: Scalar
    score: Vector
    moves: Float[Array, "*lanes memory q"]
    falls: Float[Array, "*lanes memory q"]
    step: Vector
    halvings: Count
    idle: Count
    evaluations: Count


def _quasi_newton(score: Vector, moves: Array, falls: Array) -> Vector:
    """Nocedal's two-loop recursion. With nothing remembered the step is at most 1 long."""
    xp, curvature = namespace(score), inner(moves, falls)
    rho, shares, step = xp.where(curvature > 0, 1 / curvature, 0.0), [], score
    for j in range(_MEMORY):
        shares.append((rho[..., j] * inner(moves[..., j, :], step))[..., None])
        step = step - shares[j] * falls[..., j, :]
    learnt = curvature[..., 0] / inner(falls[..., 0, :], falls[..., 0, :])
    first = xp.minimum(1, inner(score, score) ** -0.5)
    step = step * select(curvature[..., 0] > 0, learnt, first)[..., None]
    for j in reversed(range(_MEMORY)):
        back = (rho[..., j] * inner(falls[..., j, :], step))[..., None]
        step = step + (shares[j] - back) * moves[..., j, :]
    return step


def lbfgs(likelihood: Likelihood, y: Responses, start: Vector) -> Vector:
    """Climb by L-BFGS with backtracking, which follows another path than Newton's method."""
    xp = namespace(start)

    def step(state: _LineSearch, data: tuple[Likelihood, Responses]) -> _LineSearch:
        phi = state.phi + state.step
        loglik, score = data[0].loglik_and_score(phi, data[1])
        gain, count = loglik - state.loglik, state.evaluations + 1
        accept = (gain > _ARMIJO * inner(state.step, state.score)) & data[0].admits(phi)
        moves, falls = (
            xp.concatenate([newest[..., None, :], kept[..., :-1, :]], axis=-2)
            for newest, kept in ((state.step, state.moves), (state.score - score, state.falls))
        )
        # Where the score has not fallen along the move, there is no curvature to go by.
        onward = select(
            inner(state.step, state.score - score) > 0,
            _quasi_newton(score, moves, falls),
            4 * state.step,
        )
        onward = select(state.evaluations == 0, _quasi_newton(score, 0 * moves, 0 * falls), onward)
        idle = (state.idle + 1) * ~(gain > _SMALL_GAIN)
        moved = _LineSearch(phi, loglik, score, moves, falls, onward, 0 * count, idle, count)
        stayed = state._replace(step=state.step / 2, halvings=state.halvings + 1, evaluations=count)
        return select(accept & xp.isfinite(loglik + score.sum(-1)), moved, stayed)

    def done(state: _LineSearch) -> Array:
        ended = (state.idle >= _MOST_IDLE) | (state.halvings >= _MOST_HALVINGS)
        return ended | (state.evaluations >= _MOST_EVALUATIONS)

    none, still, memory = filled(start, 0), 0 * start, filled(start, 0.0, _MEMORY, start.shape[-1])
    state = _LineSearch(
        start, filled(start, -np.inf), still, memory, memory, still, none, none, none
    )
    return drive(step, state, (likelihood, y), done).phi
