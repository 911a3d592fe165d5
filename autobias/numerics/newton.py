"""The one damped Newton step (Levenberg and Marquardt), which climbs any smooth function.

With S the slope, H the negative Hessian and D a diagonal scale, the step is (H + λD)⁻¹S. The
damping λ rises until H + λD is definite and the step gains a fair share of what its quadratic
model predicts, and then falls to 0, where convergence is quadratic. A step holds a single
evaluation: a rejected one is just another iteration, which keeps compilation short and the lanes
in step. Heights are on the scale of a log-likelihood, so that lengths are in standard errors.

The caller evaluates the function, and says when to stop.
"""

from typing import NamedTuple

import numpy as np

from autobias.core.arrays import by_precision, filled, namespace, select
from autobias.core.shapes import Count, Flag, Matrix, Scalar, Vector
from autobias.numerics.driver import drive
from autobias.numerics.linalg import diagonal, inner, invert, norm, times

# A step is taken if it makes this share of the gain that its quadratic model predicts, and lowers
# the damping if it makes the second (Nocedal and Wright, 2006, chapter 4).
_LEAST_GAIN = 1e-3
_GOOD_GAIN = 0.25
# The rounding error of a height, relative to its size, by precision.
_ROUNDING = 1e-14, 1e-6
# Over so few standard errors, by precision, a height's change is mostly rounding. A step is then
# also taken if it leaves this share of the slope.
WITHIN_ROUNDING = 1e-2, 0.3
_SHRUNK = 0.7

# Slight damping changes by a large factor, since its exact size hardly matters.
SLIGHT_DAMPING = 1e-3
_LARGE_FACTOR = 100
# Other damping rises by this factor until H + λD is definite, and falls by the next after a step.
_RISE = 4
_FALL = 8
# The least that makes a singular H definite, by precision.
_LEAST_DAMPING = 1e-10, 1e-4
# It is dropped below this, or once a step is shorter than so many standard errors.
_NO_DAMPING = 1e-12
_NEARLY_THERE = 1e-2
# Where H is approximate, a poor step leaves at least this.
_LEAST_AFTER_POOR = 1e-3
_MOST_DAMPING = 1e30
_MOST_REJECTIONS = 10
# D follows the diagonal of H up at once, but keeps this share of its size on the way down.
_KEPT_SCALE = 0.1


class Observed(NamedTuple):
    """The log-likelihood of the data, its score and the observed information."""

    loglik: Scalar
    score: Vector
    information: Matrix


class Move(NamedTuple):
    """The step (H + λD)⁻¹S, its length, the inverse in it, and λ.

    Attributes:
        undamped: H⁻¹S, which alone tells how far the top is; NaN unless H is definite.
    """

    step: Vector
    length: Scalar
    cov: Matrix
    damping: Scalar
    undamped: Vector


class Climb(NamedTuple):
    """The highest point so far, and the move that is proposed from it.

    Attributes:
        scale: The diagonal of D.
        rejections: The trials that have failed since the last that was accepted.
        earned: The damping that the last trial left, before any that definiteness asked for.
    """

    phi: Vector
    point: Observed
    move: Move
    scale: Vector
    rejections: Count
    earned: Scalar
    evaluations: Count

    @property
    def has_advanced(self) -> Flag:
        """Whether the last trial was accepted."""
        return self.rejections == 0

    def is_stuck(self, most_evaluations: Count) -> Flag:
        return (self.rejections >= _MOST_REJECTIONS) | (self.evaluations >= most_evaluations)


def setting_out(start: Vector, damping: Scalar = 0.0) -> Climb:
    """A climb before its first evaluation, whose first move will have this `damping`."""
    size = start.shape[-1]
    zero = filled(start, 0.0)
    none = filled(start, 0)
    vector = filled(start, 0.0, size)
    identity = vector[..., None] + namespace(start).eye(size, dtype=start.dtype)
    move = Move(vector, zero, identity, zero + damping, vector)
    return Climb(start, Observed(zero, vector, identity), move, vector, none, zero, none)


class _Attempt(NamedTuple):
    """(H + λD)⁻¹ at λ = `damping`, and the λ to try next unless it is the last."""

    cov: Matrix
    damping: Scalar
    next_damping: Scalar
    undamped: Vector
    is_last: Flag


def _propose(point: Observed, scale: Vector, least: Scalar, is_approximate: bool) -> Move:
    """The Newton step under the smallest damping, from `least` up, that makes it an ascent."""
    xp = namespace(scale)
    identity = xp.eye(scale.shape[-1], dtype=scale.dtype)

    def attempt(last: _Attempt, data: tuple[Observed, Vector, Scalar]) -> _Attempt:
        point, scale, least = data
        level = last.next_damping
        inverse = invert(point.information + (level[..., None] * scale)[..., None] * identity)
        is_undamped = inverse.definite & (level == 0)
        undamped = select(is_undamped, times(inverse.matrix, point.score), last.undamped)
        higher = level * select(level < SLIGHT_DAMPING, _LARGE_FACTOR, _RISE)
        higher = select(level < least, least, xp.maximum(higher, by_precision(*_LEAST_DAMPING)))
        is_last = inverse.definite & (level >= least) | ~(level < _MOST_DAMPING)
        return _Attempt(inverse.matrix, level, higher, undamped, is_last)

    level = filled(scale, 0.0) if is_approximate else least
    first = _Attempt(point.information, level, level, scale * np.nan, filled(scale, False))
    found = drive(attempt, first, (point, scale, least), lambda last: last.is_last)
    step = times(found.cov, point.score)
    length = xp.sqrt(abs(inner(step, point.score)))
    return Move(step, length, found.cov, found.damping, found.undamped)


def _accepts(
    climb: Climb, taken: Vector, trial: Observed, is_approximate: bool
) -> tuple[Flag, Scalar]:
    """Whether to accept a finite trial point, and the damping to use next."""
    point = climb.point
    move = climb.move
    predicted = inner(taken, point.score - times(point.information, taken) / 2)
    gain = trial.loglik - point.loglik + by_precision(*_ROUNDING) * (1 + abs(point.loglik))
    # Close to the top the gain drowns in rounding, but the score still shrinks.
    closer = (move.length < by_precision(*WITHIN_ROUNDING)) & (
        norm(trial.score, move.cov) < _SHRUNK * move.length
    )
    accept = (gain >= _LEAST_GAIN * predicted) & (gain >= 0) | closer
    relaxed = move.damping / select(move.damping < SLIGHT_DAMPING, _LARGE_FACTOR, _FALL)
    is_good = closer | (gain > _GOOD_GAIN * predicted)
    if is_approximate:
        # Undamped steps may then overshoot to and fro, however near the top they are.
        earned = select(is_good, relaxed, 2 * move.damping + _LEAST_AFTER_POOR)
    else:
        relaxed = relaxed * ((relaxed >= _NO_DAMPING) & (move.length >= _NEARLY_THERE))
        earned = select(is_good, relaxed, move.damping)
    return accept, select(climb.evaluations > 0, earned, move.damping)


def after_trial(
    climb: Climb,
    moved: Vector,
    taken: Vector,
    trial: Observed,
    is_admissible: Flag,
    is_approximate: bool = False,
) -> Climb:
    """Accept or reject the `trial` at `moved`, and propose the next move.

    `taken` is as much of the proposed step as the constraints allowed. Where H `is_approximate`,
    as Gauss and Newton's is, damping never quite goes, so each move has its `undamped` step too.
    """
    xp = namespace(moved)
    accept, earned = _accepts(climb, taken, trial, is_approximate)
    accept = is_admissible & (accept | (climb.evaluations == 0))
    phi, point = select(accept, (moved, trial), (climb.phi, climb.point))
    rejections = (climb.rejections + 1) * ~accept
    # Each rejection in a row raises the damping by a larger factor (Nielsen, 1999).
    stiffer = xp.maximum(climb.move.damping * 2.0 ** (rejections + 1), 0.1 ** (4 - rejections))
    # Where H vanishes, the slope gives the scale.
    slope = point.score**2 / (1 + abs(point.loglik))[..., None]
    curvature = xp.maximum(abs(diagonal(point.information)), slope)
    scale = xp.maximum(curvature, select(accept, _KEPT_SCALE * climb.scale, climb.scale))
    move = _propose(point, scale + (scale == 0), select(accept, earned, stiffer), is_approximate)
    return Climb(phi, point, move, scale, rejections, earned, climb.evaluations + 1)
