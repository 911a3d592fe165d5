"""Maximum likelihood by damped Newton steps, and the detection of infinite estimates.

With S the score, H the observed information and D a diagonal scale, the step is (H + λD)⁻¹S
(Levenberg and Marquardt). The damping λ rises until H + λD is definite and the step gains a fair
share of what its quadratic model predicts, and then falls to 0, where convergence is quadratic.
It needs no expectation. A step holds a single evaluation of the log-likelihood: a rejected one is
just another iteration, which keeps compilation short and the lanes in step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from autobias.core.arrays import all_finite, by_precision, filled, frozen, namespace, select
from autobias.core.shapes import Count, Flag, Matrix, Responses, Scalar, Theta, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.estimation.solution import Controls, Solution, noise_floor, solution
from autobias.likelihood.likelihood import Likelihood, Observed
from autobias.numerics.driver import batch_of, drive
from autobias.numerics.linalg import diagonal, inner, invert, norm, times

# A warm start stops about this many standard errors from the maximum.
WARM_START_TOLERANCE = 0.5

# A step is taken if it makes this share of the gain that its quadratic model predicts, and lowers
# the damping if it makes the second (Nocedal and Wright, 2006, chapter 4).
_LEAST_GAIN = 1e-3
_GOOD_GAIN = 0.25
# Within rounding of the top, a step is taken instead if it leaves this share of the score.
_SHRUNK = 0.7

# Slight damping changes by a large factor, since its exact size hardly matters.
_SLIGHT_DAMPING = 1e-3
_LARGE_FACTOR = 100
# Other damping rises by this factor until H + λD is definite, and falls by the next after a step.
_RISE = 4
_FALL = 8
# It is dropped below this, or once a step is shorter than so many standard errors.
_NO_DAMPING = 1e-12
_NEARLY_THERE = 1e-2
_MOST_DAMPING = 1e30
_MOST_REJECTIONS = 10
# D follows the diagonal of H up at once, but keeps this share of its size on the way down.
_KEPT_SCALE = 0.1

# Variances that change by less than this share in a step have settled.
_STEADY = 0.05
# A step that is still this share of the one before has met the floor that rounding sets.
_STALLED = 0.9
# An edge is met where a damped step this short is not finite, or a bound is this near.
_BLOCKED = 1e-3
_TOUCHING = 1e-5
# A parameter is pinned to a bound within this many standard errors.
_PINNED = 1e-4

# An escape is this many steps in a row, each at least this share of the one before.
_ESCAPING_STEPS = 6
_PERSISTENT = 0.8
# They are shorter than so many standard errors, while the variances concerned grow by this factor.
_ESCAPING_LENGTH = 0.1
_GROWTH = 1.1
# A parameter with less than this share in such a step has no direction.
_LEAST_HEADING = 1e-3
# Steps that grow by this factor are stopped sooner.
_ACCELERATING = 1.2
# The gain at which an escape is stopped grows with the data beyond so many observations.
_FEW_OBSERVATIONS = 1000
# A squared distance, in standard errors.
_VANISHED = 1e-6


class _Move(NamedTuple):
    """The step proposed from the current point; `length` is in standard errors."""

    step: Vector
    length: Scalar
    cov: Matrix
    variances: Theta
    damping: Scalar


class _Escape(NamedTuple):
    """Evidence that the maximum is at infinity.

    Near a finite maximum Newton's steps shrink quadratically. On the way to an infinite one they
    keep their size while the gain vanishes, and the variances of the parameters concerned grow.
    """

    streak: Count
    suspected: Flag
    drift: Theta


class _Climb(NamedTuple):
    phi: Vector
    point: Observed
    move: _Move
    scale: Vector
    rejections: Count
    escape: _Escape
    was_damped: Flag
    status: Count
    evaluations: Count
    first_loglik: Scalar


def _propose(likelihood: Likelihood, point: Observed, scale: Vector, damping: Scalar) -> _Move:
    """The Newton step under the least damping, from `damping` up, that makes it an ascent."""
    xp = namespace(scale)

    def attempt(state: tuple[Matrix, Flag, Scalar, Scalar], data: tuple[Matrix, Vector]) -> tuple:
        level = state[3]
        information, scale = data
        inverse = invert(information + (level[..., None] * scale)[..., None] * identity)
        higher = level * select(level < _SLIGHT_DAMPING, _LARGE_FACTOR, _RISE)
        ended = inverse.definite | ~(level < _MOST_DAMPING)
        return inverse.matrix, ended, level, xp.maximum(higher, by_precision(1e-10, 1e-4))

    identity = xp.eye(scale.shape[-1], dtype=scale.dtype)
    start = point.information, filled(scale, False), damping, damping
    cov, _, damping, _ = drive(attempt, start, (point.information, scale), lambda state: state[1])
    step = times(cov, point.score)
    length = xp.sqrt(abs(inner(step, point.score)))
    return _Move(step, length, cov, likelihood.coordinates.variances(cov), damping)


def _judge(state: _Climb, step: Vector, trial: Observed) -> tuple[Flag, Scalar]:
    """Whether to accept a finite trial point, and the damping to use next."""
    point = state.point
    move = state.move
    predicted = inner(step, point.score - times(point.information, step) / 2)
    gain = trial.loglik - point.loglik + by_precision(1e-14, 1e-6) * (1 + abs(point.loglik))
    # Close to the top the gain drowns in rounding, but the score still shrinks.
    closer = (move.length < by_precision(1e-2, 0.3)) & (
        norm(trial.score, move.cov) < _SHRUNK * move.length
    )
    accept = (gain >= _LEAST_GAIN * predicted) & (gain >= 0) | closer
    relaxed = move.damping / select(move.damping < _SLIGHT_DAMPING, _LARGE_FACTOR, _FALL)
    relaxed = relaxed * ((relaxed >= _NO_DAMPING) & (move.length >= _NEARLY_THERE))
    return accept, select(closer | (gain > _GOOD_GAIN * predicted), relaxed, move.damping)


def _watch(
    likelihood: Likelihood, state: _Climb, point: Observed, move: _Move
) -> tuple[_Escape, Flag]:
    """Update the evidence after an accepted step, and say whether it is now conclusive."""
    xp = namespace(move.step)
    before = state.move
    persistence = inner(point.score, before.step) / norm(before.step, point.information) ** 2
    undamped = move.damping + before.damping == 0
    streak = (state.escape.streak + 1) * (
        (persistence > _PERSISTENT) & (move.length < before.length) & undamped
    )
    suspect = (streak >= _ESCAPING_STEPS) & (move.length < _ESCAPING_LENGTH)
    if xp is np and not suspect.any():
        return state.escape._replace(streak=streak), suspect
    heading = move.step @ likelihood.coordinates.basis.T / xp.sqrt(move.variances)
    sign = xp.where(
        abs(heading) > _LEAST_HEADING * move.length[..., None], xp.sign(heading), np.nan
    )
    drift = xp.where(move.variances > _GROWTH * before.variances, sign, 0.0)
    # Stop before the information is lost in rounding; sooner where the steps even grow.
    vanished = by_precision(1e-9, 1e-3) * xp.maximum(
        1, likelihood.weights.sum(-1) / _FEW_OBSERVATIONS
    )
    vanished = select(persistence > _ACCELERATING, xp.maximum(vanished, _VANISHED), vanished)
    drift = select(suspect, drift, state.escape.drift)
    return _Escape(streak, suspect | state.escape.suspected, drift), suspect & (
        move.length**2 < vanished
    )


def _pinned(likelihood: Likelihood, start: Vector, phi: Vector, move: _Move) -> Flag:
    """Whether a parameter has been pushed all the way to one of its bounds."""
    box = likelihood.box
    coordinates = likelihood.coordinates
    if box is None:
        return np.False_
    step = move.step @ coordinates.basis.T
    first, room = (box.room(coordinates.to_theta(point), step) for point in (start, phi))
    close = (room < by_precision(1e-9, 1e-5) * first) & (room < _PINNED * move.variances**0.5)
    return (close & (abs(step) > room)).any(-1)


def _touches(likelihood: Likelihood, phi: Vector, move: _Move) -> Flag:
    """Whether a parameter is on a bound, as a standard deviation is whose score vanishes at 0."""
    if (box := likelihood.box) is None:
        return np.False_
    theta = likelihood.coordinates.to_theta(phi)
    room = namespace(phi).minimum(theta - box.lower, box.upper - theta)
    return (room < _TOUCHING * move.variances**0.5).any(-1)


def is_saturated(way: Vector, gain: Scalar, information: Matrix) -> Flag:
    """Whether the whole way from the start, though it gained much, is now no distance at all.

    So it is under complete separation, where the information can vanish before an escape is seen.
    """
    return (gain > 1) & (abs(inner(way, times(information, way))) < _VANISHED)


def maximise(
    likelihood: Likelihood,
    y: Responses,
    start: Vector,
    controls: Controls,
    shorten: Callable[[Likelihood, Responses, Vector, Vector], Vector] | None = None,
) -> Solution:
    """Maximise the log-likelihood. The covariance is the inverse of the observed information.

    `shorten(likelihood, y, phi, step)` may cut each step back. A warm start that needed damping is
    marked as one that `has_others`: the surface is not concave, or far from quadratic.
    """
    xp = namespace(start)
    lanes = start.ndim - 1
    likelihood, y, start = data = frozen((likelihood.for_search(), y, start), start)
    is_warm_start = controls.tolerance >= WARM_START_TOLERANCE
    is_final = controls.tolerance < WARM_START_TOLERANCE

    def step(state: _Climb, data: tuple[Likelihood, Responses, Vector]) -> _Climb:
        likelihood, y, start = data
        first = state.evaluations == 0
        moved = likelihood.advance(state.phi, state.move.step)
        if shorten is not None:
            moved = state.phi + shorten(likelihood, y, state.phi, moved - state.phi)
        trial = likelihood.observed(moved, y)
        finite = all_finite(*trial, lanes=lanes) & likelihood.admits(moved)
        accept, damping = _judge(state, moved - state.phi, trial)
        accept = finite & (accept | first)
        phi, point = select(accept, (moved, trial), (state.phi, state.point))

        rejections = (state.rejections + 1) * ~accept
        stiffer = xp.maximum(state.move.damping * 2.0 ** (rejections + 1), 0.1 ** (4 - rejections))
        slope = point.score**2 / (1 + abs(point.loglik))[..., None]
        curvature = xp.maximum(abs(diagonal(point.information)), slope)
        scale = xp.maximum(curvature, select(accept, _KEPT_SCALE * state.scale, state.scale))
        move = _propose(likelihood, point, scale + (scale == 0), select(accept, damping, stiffer))
        escape, infinite = _watch(likelihood, state, point, move)
        escape = select(accept, escape, state.escape)
        infinite = accept & infinite

        steady = (abs(move.variances - state.move.variances) <= _STEADY * move.variances).all(-1)
        quiet = move.length < noise_floor()
        small = move.length < controls.tolerance
        no_progress = quiet & (move.length >= _STALLED * state.move.length)
        converged = (
            accept & (move.damping == 0) & (small & is_warm_start | (small | no_progress) & steady)
        )
        flat = accept & (damping == 0) & (move.damping > 0) & quiet
        stuck = (rejections >= _MOST_REJECTIONS) | (state.evaluations + 1 >= controls.max_steps)
        is_short = (state.move.length < _BLOCKED) & (state.move.damping > 1)
        first_loglik = select(first, point.loglik, state.first_loglik)
        saturated = is_saturated(phi - start, point.loglik - first_loglik, point.information)
        saturated &= flat & ~escape.suspected
        if xp is not np or saturated.any():
            onward = xp.sign((phi - start) @ likelihood.coordinates.basis.T)
            escape = escape._replace(drift=select(saturated, onward, escape.drift))
        status = first_status(
            (first & ~finite, Status.NOT_FINITE),
            (converged & is_final & _touches(likelihood, phi, move), Status.BOUNDARY),
            (converged, Status.CONVERGED),
            (infinite | saturated | escape.suspected & (flat | stuck), Status.INFINITE),
            (flat & (move.damping < by_precision(1e-5, 1e-3)), Status.UNIDENTIFIED),
            (_pinned(likelihood, start, phi, move) | (stuck | is_short) & ~finite, Status.BOUNDARY),
            (likelihood.is_cornered(phi, move.step) & (state.evaluations > 1), Status.BOUNDARY),
            (flat | stuck, Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        record = rejections, escape, state.was_damped | (move.damping > 0)
        return _Climb(phi, point, move, scale, *record, status, state.evaluations + 1, first_loglik)

    q, p = likelihood.coordinates.inverse.shape
    zero, none, vector, by_parameter = (
        filled(start, *a) for a in ((0.0,), (0,), (0.0, q), (0.0, p))
    )
    identity = vector[..., None] + xp.eye(q, dtype=start.dtype)
    move = _Move(vector, zero, identity, by_parameter, zero)
    escape = _Escape(none, filled(start, False), by_parameter)
    point = Observed(zero, vector, identity)
    record = none, escape, filled(start, False)
    first = _Climb(start, point, move, vector, *record, none + RUNNING, none, zero)
    end = drive(step, first, data, width=batch_of(start))
    polish = (end.status == Status.CONVERGED) & is_final
    phi = likelihood.advance(end.phi, select(polish, end.move.step, vector))
    found = solution(likelihood, phi, end.move.cov, end.point.loglik, end.status, end.evaluations)
    drift = select(end.status == Status.INFINITE, end.escape.drift, by_parameter)
    return found._replace(drift=drift, has_others=end.was_damped & is_warm_start)
