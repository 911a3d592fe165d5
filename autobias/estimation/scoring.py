"""Solves adjusted score equations by quasi-Fisher scoring with Anderson acceleration.

The plain step F⁻¹(S + A) converges only linearly, since it ignores the slope of A. Anderson's
method learns that slope from the last two steps: it takes the combination of them whose own step
would be shortest in standard errors.

The equations need not be the gradient of anything. A step is judged by the work that the adjusted
score does along it: the change in the log-likelihood, plus the adjustment by the trapezoid rule.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from autobias.core.arrays import all_finite, by_precision, filled, namespace, select
from autobias.core.shapes import Count, Flag, Matrix, Scalar, Tree, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.estimation.solution import Controls, noise_floor
from autobias.numerics.driver import batch_of, drive
from autobias.numerics.linalg import Inverse, inner, norm, times
from autobias.numerics.newton import WITHIN_ROUNDING

# An extrapolation is at most this many plain steps long; nearer than _LINEAR standard errors to
# the root, where the equations are nearly linear, it may be longer.
_FAR_LEAP, _NEAR_LEAP, _LINEAR = 3, 20, 0.05
# The share of the work at a step's start that it must do on average.
_LEAST_WORK = 0.02
# A change in log det F below which the information has settled.
_STEADY = 0.01
# Its growth over the last few hundredths of a standard error that no interior root shows.
_MOST_SWELLING = 1.0
# Steps without progress after which a short step is put down to rounding.
_MOST_IDLE = 4
_LEAST_SHRINK = 1e-9
_LEAST_SHARE = 0.25
# A search is against a bound if no more than this share of a step can be taken.
_BLOCKED = 1e-4
# Within this many standard errors of the root, a step is also taken if it leaves this share.
_NEAR = 0.5
_SHORTER = 0.8
# A step is idle unless it leaves less than this share of the way.
_PROGRESS = 0.95
# A root is found no closer than this multiple of the rule's error.
_RULE_ERRORS = 10
# A search is lost where its rule errs by this much, and its step is so many standard errors long.
NO_DENSITY, _ASTRAY = 0.5, 1e4
# One whose patience has run out is lost if its step is still so many standard errors long.
_FAR = 2.0
# A rejected step is halved, and below this share of the plain step it is quartered.
_WELL_SHRUNK = 0.3
# Two changes count as one below this squared sine of their angle, by precision.
_COLLINEAR = 1e-8, 1e-3


class Equations(NamedTuple):
    """The adjusted score S + A at one point, with the information that scales it.

    `loglik` is None for equations that are no score. `penalty` is the function whose gradient is
    the adjustment, where there is one. `extra` is carried along for the caller.
    """

    loglik: Scalar | None
    score: Vector
    adjustment: Vector
    information: Matrix
    inverse: Inverse
    error: Scalar = 0.0
    penalty: Scalar = 0.0
    extra: Tree = None

    @property
    def value(self) -> Vector:
        return self.score + self.adjustment


class _Change(NamedTuple):
    """A move, and what it did to the scoring step."""

    point: Vector
    step: Vector


class Root(NamedTuple):
    """A search for a root. `length` is that of the plain `step`, of which `shrink` is taken.

    Attributes:
        change: What the last move did, if it was accepted.
        move: The next one, and `is_bold` whether it extrapolates from any change.
        swelling: The growth in log det F since the steps became short.
    """

    phi: Vector
    equations: Equations
    step: Vector
    length: Scalar
    change: _Change
    move: Vector
    is_bold: Flag
    shrink: Scalar
    idle: Count
    adjustment_norm: Scalar
    swelling: Scalar
    status: Count
    evaluations: Count

    @property
    def is_squeezed(self) -> Flag:
        """Whether steps vanished only as the standard errors did, as they can towards an edge."""
        return self.swelling > _MOST_SWELLING


def _proposal(state: Root, older: _Change, accelerate: Flag) -> Vector:
    """The next move, by Anderson's method with a memory of two (Walker and Ni, 2011).

    The plain step is regressed, in the metric F, on the last two changes in it: [[a, b], [b, d]]
    and (u, v) are those normal equations. The same combination of the moves is then undone.
    """
    information = state.equations.information
    newest = state.change
    first = times(information, newest.step)
    second = times(information, older.step)
    a = inner(first, newest.step)
    b = inner(first, older.step)
    d = inner(second, older.step)
    u = inner(first, state.step)
    v = inner(second, state.step)
    determinant = a * d - b * b
    shrink = state.shrink[..., None]
    two = determinant > by_precision(*_COLLINEAR) * a * d
    of_newest = select(two, (u * d - v * b) / determinant, select(a > 0, u / a, 0 * a))
    of_older = select(two, (v * a - u * b) / determinant, 0 * a)
    plain = shrink * state.step
    bold = plain - of_newest[..., None] * (newest.point + shrink * newest.step)
    bold = bold - of_older[..., None] * (older.point + shrink * older.step)
    room = (
        state.length
        * select(state.length < _LINEAR, _NEAR_LEAP, _FAR_LEAP)
        / norm(bold, information)
    )
    bold = select(room < 1, bold * room[..., None], bold)
    return select(accelerate & (inner(bold, state.equations.value) > 0), bold, plain)


def _is_progress(
    state: Root, move: Vector, trial: Equations, length: Scalar, by_loglik: bool
) -> Flag:
    before = state.equations
    change = inner(move, before.score + trial.score) / 2
    if by_loglik:
        assert trial.loglik is not None and before.loglik is not None
        change = select(
            state.length < by_precision(*WITHIN_ROUNDING), change, trial.loglik - before.loglik
        )
    work = change + inner(move, before.adjustment + trial.adjustment) / 2
    shorter = (state.length < _NEAR) & (length < _SHORTER * state.length)
    return (work >= _LEAST_WORK * abs(inner(move, before.value))) | shorter


def find_root(
    evaluate: Callable[[Any, Vector], Equations],
    advance: Callable[[Any, Vector, Vector], Vector],
    start: Vector,
    controls: Controls,
    data: Tree,
    has_loglik: bool = True,
    extra: Tree = None,
    trusts_loglik: bool = True,
    is_cornered: Callable[[Vector, Vector], Flag] | None = None,
    must_settle: bool = True,
    suffices: Callable[[Any, Equations, Scalar], Flag] | None = None,
) -> Root:
    """Solve `evaluate(data, phi).value = 0`. `advance(data, phi, step)` heeds the constraints.

    `has_loglik` and `extra` tell the shape of what `evaluate` returns, to save tracing it twice.
    Without `trusts_loglik`, the score is not quite the log-likelihood's slope, and judges alone.
    Unless the information `must_settle`, the start itself may prove to be the root. A search
    ends short of its tolerance where `suffices(data, equations, the length of their step)`.
    """
    xp = namespace(start)
    lanes = start.ndim - 1
    by_loglik = has_loglik and trusts_loglik

    def step(state: Root, lane_data: tuple[Tree, Scalar, Scalar]) -> Root:
        data, tolerance, reach = lane_data
        first = state.evaluations == 0
        moved = advance(data, state.phi, state.move)
        trial = evaluate(data, moved)
        move = moved - state.phi
        plain = times(trial.inverse.matrix, trial.value)
        length = norm(plain, trial.information)
        defined = all_finite(trial.loglik, trial.score, trial.information, lanes=lanes)
        usable = defined & trial.inverse.definite & (length < np.inf)
        accept = first | usable & _is_progress(state, move, trial, length, by_loglik)

        history = _Change(move, plain - state.step), state.change
        change, older = select(accept & ~first, history, (_Change(*[xp.zeros_like(move)] * 2),) * 2)
        # A rejected extrapolation says nothing against the plain step.
        shorter = state.shrink * select(
            state.is_bold, 1.0, select(state.shrink < _WELL_SHRUNK, 0.25, 0.5)
        )
        shrink = select(accept, xp.minimum(1.0, 2 * state.shrink), shorter)

        # Steps also look short where the information vanishes, so it must have settled too.
        growth = trial.inverse.log_determinant - state.equations.inverse.log_determinant
        is_steady = (abs(growth) < _STEADY) & ~first if must_settle else True
        is_short = length < tolerance
        if suffices is not None:
            is_short |= suffices(data, trial, length)
        converged = accept & usable & is_steady & is_short
        is_near = ~first & (state.length < _LINEAR)
        swelling = select(is_near, state.swelling + select(accept, growth, 0.0), 0.0)
        idle = (state.idle + 1) * ~(first | accept & (length < _PROGRESS * state.length))
        phi, at, plain, length = select(accept, (moved, trial, plain, length), state[:4])
        # Rounding, or the error of the rule, is as near as a root can be found.
        at_floor = (length < noise_floor()) | (length < _RULE_ERRORS * at.error) & (
            length < _LINEAR
        )
        stuck = (shrink < _LEAST_SHRINK) | (state.evaluations + 1 >= controls.max_steps)
        gone = norm(move, at.information)
        # Where a rule holds no density, its adjustment leads ever further astray.
        is_lost = (at.error > NO_DENSITY) & (length > _ASTRAY)
        is_lost |= (state.evaluations >= controls.patience) & (reach == np.inf) & (length > _FAR)
        blocked = (idle >= _MOST_IDLE) & (
            (gone < _BLOCKED * shrink * length) | ~defined & (gone < _BLOCKED * length)
        )
        if is_cornered is not None:
            blocked |= is_cornered(phi, plain) & (state.evaluations > 1)
        adjustment_norm = xp.fmax(
            state.adjustment_norm, norm(at.adjustment, at.inverse.matrix) ** 2
        )
        status = first_status(
            (first & defined & ~trial.inverse.definite, Status.UNIDENTIFIED),
            (first & ~usable, Status.NOT_FINITE),
            (converged | (idle >= _MOST_IDLE) & at_floor, Status.CONVERGED),
            (is_lost, Status.NOT_CONVERGED),
            (blocked | stuck & ~defined, Status.BOUNDARY),
            (stuck, Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        counts = shrink, idle, adjustment_norm, swelling, status, state.evaluations + 1
        # A cautious search follows the scoring direction until it is nearly there.
        accelerate = controls.accelerate & ((reach == np.inf) | (length < _LINEAR))
        is_bold = accelerate & ((change.point != 0) | (older.point != 0)).any(-1)
        found = Root._make((phi, at, plain, length, change, plain, is_bold, *counts))
        share = xp.clip(reach / length, _LEAST_SHARE, 1)[..., None]
        return found._replace(move=share * _proposal(found, older, accelerate))

    zero = filled(start, 0.0)
    none = filled(start, 0)
    vector = xp.zeros_like(start)
    matrix = vector[..., None] + xp.eye(start.shape[-1], dtype=start.dtype)
    still = _Change(vector, vector)
    inverse = Inverse(matrix, zero, filled(start, True))
    at = Equations(zero if has_loglik else None, vector, vector, matrix, inverse, zero, zero, extra)
    # In a trace, lanes that only fill up a batch cost nothing.
    is_filling = xp.isnan(start).all(-1) if lanes and xp is not np else np.False_
    status = select(is_filling, none + Status.NOT_FINITE, none + RUNNING)
    course = vector, zero, still, vector, filled(start, False)
    state = Root._make((start, at, *course, zero + 1, none, zero, zero, status, none))
    by_lane = data, zero + controls.tolerance, zero + controls.reach
    end = drive(step, state, by_lane, width=batch_of(start))
    is_polished = (end.status == Status.CONVERGED) & all_finite(end.move, lanes=lanes)
    return end._replace(phi=advance(data, end.phi, select(is_polished, end.move, vector)))
