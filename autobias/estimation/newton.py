"""Maximum likelihood by damped Newton steps, and the detection of infinite estimates.

It needs no expectation. The steps are those of `numerics.newton`; this says how a climb ends.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from autobias.core.arrays import all_finite, by_precision, filled, frozen, namespace, select
from autobias.core.shapes import Count, Flag, Matrix, Responses, Scalar, Theta, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.estimation.solution import Controls, Solution, noise_floor, solution
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.driver import batch_of, drive, only_where
from autobias.numerics.linalg import inner, norm, times
from autobias.numerics.newton import Climb, after_trial, setting_out

# A warm start stops about this many standard errors from the maximum.
WARM_START_TOLERANCE = 0.5

# Variances that change by less than this share in a step have settled.
_STEADY = 0.05
# A step that is still this share of the one before has met the floor that rounding sets.
_STALLED = 0.9
# An edge is met where a damped step this short is not finite, or a bound is this near.
_BLOCKED = 1e-3
_TOUCHING = 1e-5
# A parameter is pinned to a bound within this many standard errors, once it has only this share of
# its first distance left, by precision.
_PINNED = 1e-4
_ROOM_LEFT = 1e-9, 1e-5
# H is singular, and not indefinite, if less damping than this makes it definite, by precision.
_SINGULAR = 1e-5, 1e-3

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
# That gain, by precision.
_LAST_GAIN = 1e-9, 1e-3
# Steps of an escape that are this short, and then grow, have met rounding.
_DROWNED = 5e-3
# A squared distance, in standard errors.
_VANISHED = 1e-6

# A share of the way that a search has come.
_JUST_BEYOND = 1e-3


class _Escape(NamedTuple):
    """Evidence that the maximum is at infinity.

    Near a finite maximum Newton's steps shrink quadratically. On the way to an infinite one they
    keep their size while the gain vanishes, and the variances of the parameters concerned grow.
    """

    streak: Count
    suspected: Flag
    drift: Theta


class _Search(NamedTuple):
    """A climb, with the `variances` of the user's parameters under its proposed move."""

    climb: Climb
    variances: Theta
    escape: _Escape
    was_damped: Flag
    first_loglik: Scalar
    status: Count


def _watch(
    likelihood: Likelihood, last: _Search, climb: Climb, variances: Theta
) -> tuple[_Escape, Flag]:
    """Update the evidence after an accepted step, and say whether it is now conclusive."""
    point = climb.point
    move = climb.move
    xp = namespace(move.step)
    before = last.climb.move
    persistence = inner(point.score, before.step) / norm(before.step, point.information) ** 2
    undamped = move.damping + before.damping == 0
    streak = (last.escape.streak + 1) * (
        (persistence > _PERSISTENT) & (move.length < before.length) & undamped
    )
    suspect = (streak >= _ESCAPING_STEPS) & (move.length < _ESCAPING_LENGTH)
    if xp is np and not suspect.any():
        return last.escape._replace(streak=streak), suspect
    heading = move.step @ likelihood.coordinates.basis.T / xp.sqrt(variances)
    sign = xp.where(
        abs(heading) > _LEAST_HEADING * move.length[..., None], xp.sign(heading), np.nan
    )
    drift = xp.where(variances > _GROWTH * last.variances, sign, 0.0)
    # Stop before the information is lost in rounding; sooner where the steps even grow.
    vanished = by_precision(*_LAST_GAIN) * xp.maximum(
        1, likelihood.weights.sum(-1) / _FEW_OBSERVATIONS
    )
    vanished = select(persistence > _ACCELERATING, xp.maximum(vanished, _VANISHED), vanished)
    drift = select(suspect, drift, last.escape.drift)
    escape = _Escape(streak, suspect | last.escape.suspected, drift)
    return escape, suspect & (move.length**2 < vanished)


def _pinned(likelihood: Likelihood, start: Vector, climb: Climb, variances: Theta) -> Flag:
    """Whether a parameter has been pushed all the way to one of its bounds."""
    box = likelihood.box
    coordinates = likelihood.coordinates
    if box is None:
        return np.False_
    step = climb.move.step @ coordinates.basis.T
    first, room = (box.room(coordinates.to_theta(point), step) for point in (start, climb.phi))
    close = (room < by_precision(*_ROOM_LEFT) * first) & (room < _PINNED * variances**0.5)
    return (close & (abs(step) > room)).any(-1)


def _touches(likelihood: Likelihood, phi: Vector, variances: Theta) -> Flag:
    """Whether a parameter is on a bound, as a standard deviation is whose score vanishes at 0."""
    if (box := likelihood.box) is None:
        return np.False_
    theta = likelihood.coordinates.to_theta(phi)
    room = namespace(phi).minimum(theta - box.lower, box.upper - theta)
    return (room < _TOUCHING * variances**0.5).any(-1)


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

    def step(last: _Search, data: tuple[Likelihood, Responses, Vector]) -> _Search:
        likelihood, y, start = data
        before = last.climb
        first = before.evaluations == 0
        moved = likelihood.advance(before.phi, before.move.step)
        if shorten is not None:
            moved = before.phi + shorten(likelihood, y, before.phi, moved - before.phi)
        trial = likelihood.observed(moved, y)
        finite = all_finite(*trial, lanes=lanes) & likelihood.admits(moved)
        climb = after_trial(before, moved, moved - before.phi, trial, finite)
        phi, point, move = climb[:3]
        accept = climb.has_advanced

        variances = likelihood.coordinates.variances(move.cov)
        escape, infinite = _watch(likelihood, last, climb, variances)
        escape = select(accept, escape, last.escape)
        # Rounding can end an escape sooner, as where log Γ(y + k) − log Γ(k) cancels.
        is_fine = (noise_floor() < before.move.length) & (before.move.length < _DROWNED)
        is_drowned = last.escape.suspected & is_fine & (move.length >= before.move.length)
        infinite = accept & (infinite | is_drowned)
        steady = (abs(variances - last.variances) <= _STEADY * variances).all(-1)
        quiet = move.length < noise_floor()
        small = move.length < controls.tolerance
        no_progress = quiet & (move.length >= _STALLED * before.move.length)
        converged = (
            accept & (move.damping == 0) & (small & is_warm_start | (small | no_progress) & steady)
        )
        flat = accept & (climb.earned == 0) & (move.damping > 0) & quiet
        stuck = climb.is_stuck(controls.max_steps)
        is_short = (before.move.length < _BLOCKED) & (before.move.damping > 1)
        is_blocked = _pinned(likelihood, start, climb, variances) | (stuck | is_short) & ~finite
        first_loglik = select(first, point.loglik, last.first_loglik)
        saturated = is_saturated(phi - start, point.loglik - first_loglik, point.information)
        saturated &= flat & ~escape.suspected
        if xp is not np or saturated.any():
            onward = xp.sign((phi - start) @ likelihood.coordinates.basis.T)
            escape = escape._replace(drift=select(saturated, onward, escape.drift))
        status = first_status(
            (first & ~finite, Status.NOT_FINITE),
            (converged & is_final & _touches(likelihood, phi, variances), Status.BOUNDARY),
            (converged, Status.CONVERGED),
            (infinite | saturated | escape.suspected & (flat | stuck), Status.INFINITE),
            (flat & (move.damping < by_precision(*_SINGULAR)), Status.UNIDENTIFIED),
            (is_blocked, Status.BOUNDARY),
            (likelihood.is_cornered(phi, move.step) & (before.evaluations > 1), Status.BOUNDARY),
            (flat | stuck, Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        was_damped = last.was_damped | (move.damping > 0)
        return _Search(climb, variances, escape, was_damped, first_loglik, status)

    none = filled(start, 0)
    no = filled(start, False)
    by_parameter = filled(start, 0.0, len(likelihood.coordinates.basis))
    escape = _Escape(none, no, by_parameter)
    first = _Search(
        setting_out(start), by_parameter, escape, no, filled(start, 0.0), none + RUNNING
    )
    end = drive(step, first, data, width=batch_of(start))
    top = end.climb
    polish = (end.status == Status.CONVERGED) & is_final
    phi = likelihood.advance(top.phi, select(polish, top.move.step, xp.zeros_like(start)))
    found = solution(likelihood, phi, top.move.cov, top.point.loglik, end.status, top.evaluations)
    # A step can land just on an edge, at which a function's own branch leaves it no slope.
    is_level = (end.status == Status.INFINITE) & ~end.escape.suspected
    found = only_where(is_level, _unless_at_an_edge, found, data, batch_of(start))
    drift = select(found.status == Status.INFINITE, end.escape.drift, by_parameter)
    return found._replace(drift=drift, has_others=end.was_damped & is_warm_start)


def _unless_at_an_edge(found: Solution, data: tuple[Likelihood, Responses, Vector]) -> Solution:
    likelihood, y, start = data
    beyond = likelihood.loglik(found.phi + _JUST_BEYOND * (found.phi - start), y)
    return found._replace(
        status=first_status((beyond != beyond, Status.BOUNDARY), otherwise=found.status)
    )
