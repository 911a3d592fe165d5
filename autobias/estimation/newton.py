"""Maximum likelihood by damped Newton steps, and the detection of infinite estimates.

It uses the observed information, so it needs no expectation. The loop holds a single evaluation
of the log-likelihood: a rejected step is just another iteration, which keeps compilation short
and the lanes of a `vmap` in step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import all_finite, by_precision, select
from autobias.core.status import Status, first_status
from autobias.estimation.problem import Controls, Solution, noise_floor, solution
from autobias.likelihood.likelihood import Likelihood, Observed
from autobias.numerics.linalg import inner, invert, norm, times
from autobias.tracing.compiling import compiled

_RUNNING = -1
# An opening move stops about this many standard errors from the maximum.
OPENING_TOLERANCE = 0.5
_ESCAPING_STEPS = 6


class _Move(NamedTuple):
    """The step proposed from the current point; `length` is in standard errors."""

    step: Array
    length: Array
    cov: Array
    variances: Array
    damping: Array


class _Escape(NamedTuple):
    """Evidence that the maximum is at infinity.

    Near a finite maximum Newton's steps shrink quadratically. On the way to an infinite one they
    keep their size while the gain vanishes, and the variances of the parameters concerned grow.
    """

    streak: Array
    suspected: Array
    drift: Array


class _State(NamedTuple):
    phi: Array
    point: Observed
    move: _Move
    scale: Array
    rejections: Array
    escape: _Escape
    status: Array
    evaluations: Array


def _propose(likelihood: Likelihood, point: Observed, scale: Array, damping: Array) -> _Move:
    """The Newton step under the least damping, from `damping` up, that makes it an ascent."""

    def attempt(state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        _, _, _, level = state
        inverse = invert(point.information + level * jnp.diag(scale))
        higher = jnp.maximum(level * jnp.where(level < 1e-3, 100, 4), by_precision(1e-10, 1e-4))
        return inverse.matrix, inverse.definite | ~(level < 1e30), level, higher

    start = (point.information, jnp.array(False), damping, damping)
    cov, _, damping, _ = jax.lax.while_loop(lambda state: ~state[1], attempt, start)
    step = times(cov, point.score)
    length = jnp.sqrt(jnp.abs(inner(step, point.score)))
    return _Move(step, length, cov, likelihood.coordinates.variances(cov), damping)


def _judge(state: _State, step: Array, trial: Observed) -> tuple[Array, Array]:
    """Whether to accept a finite trial point, and the damping to use next."""
    point, move = state.point, state.move
    predicted = inner(step, point.score - times(point.information, step) / 2)
    gain = trial.loglik - point.loglik
    rounding = by_precision(1e-14, 1e-6) * (1 + jnp.abs(point.loglik))
    # Close to the top the gain drowns in rounding, but the score still shrinks.
    closer = (move.length < by_precision(1e-2, 0.3)) & (
        norm(trial.score, move.cov) < 0.7 * move.length
    )
    accept = (gain >= 1e-3 * jnp.maximum(predicted, 0) - rounding) | closer
    relaxed = move.damping / jnp.where(move.damping < 1e-3, 100, 8)
    relaxed = jnp.where((relaxed < 1e-12) | (move.length < 1e-2), 0.0, relaxed)
    return accept, jnp.where(closer | (gain > predicted / 4 - rounding), relaxed, move.damping)


def _watch(
    likelihood: Likelihood, state: _State, point: Observed, move: _Move
) -> tuple[_Escape, Array]:
    """Update the evidence after an accepted step, and say whether it is now conclusive."""
    before = state.move
    persistence = inner(point.score, before.step) / norm(before.step, point.information) ** 2
    escaping = (
        (persistence > 0.8) & (move.length < before.length) & (move.damping + before.damping == 0)
    )
    streak = jnp.where(escaping, state.escape.streak + 1, 0)
    suspect = (streak >= _ESCAPING_STEPS) & (move.length < 0.1)
    heading = likelihood.coordinates.basis @ move.step / jnp.sqrt(move.variances)
    sign = jnp.where(jnp.abs(heading) > 1e-3 * move.length, jnp.sign(heading), jnp.nan)
    drift = jnp.where(move.variances > 1.1 * before.variances, sign, 0.0)
    # Stop before the information is lost in rounding; sooner where the steps even grow.
    vanished = by_precision(1e-9, 1e-3) * jnp.maximum(1, likelihood.weights.sum() / 1000)
    vanished = jnp.where(persistence > 1.2, jnp.maximum(vanished, 1e-6), vanished)
    escape = _Escape(
        streak, suspect | state.escape.suspected, jnp.where(suspect, drift, state.escape.drift)
    )
    return escape, suspect & (move.length**2 < vanished)


def _pinned(likelihood: Likelihood, start: Array, phi: Array, move: _Move) -> Array:
    """Whether a parameter has been pushed all the way to one of its bounds."""
    if likelihood.box is None:
        return jnp.array(False)
    step = likelihood.coordinates.basis @ move.step
    first, room = (
        likelihood.box.room(likelihood.coordinates.to_theta(p), step) for p in (start, phi)
    )
    close = room < jnp.minimum(by_precision(1e-9, 1e-5) * first, 1e-4 * jnp.sqrt(move.variances))
    return jnp.any(close & (jnp.abs(step) > room))


@compiled
def maximise(likelihood: Likelihood, y: Array, start: Array, controls: Controls) -> Solution:
    """Maximise the log-likelihood. The covariance is the inverse of the observed information."""
    likelihood, y, start = jax.lax.stop_gradient((likelihood, y, start))

    def iterate(state: _State) -> _State:
        first = state.evaluations == 0
        moved = likelihood.advance(state.phi, state.move.step)
        trial = likelihood.observed(moved, y)
        finite = all_finite(*trial) & likelihood.admits(moved)
        accept, damping = _judge(state, moved - state.phi, trial)
        accept = finite & (accept | first)
        phi, point = select(accept, (moved, trial), (state.phi, state.point))

        rejections = jnp.where(accept, 0, state.rejections + 1)
        stiffer = jnp.maximum(state.move.damping * 2.0 ** (rejections + 1), 0.1 ** (4 - rejections))
        curvature = jnp.maximum(
            jnp.abs(jnp.diagonal(point.information)), point.score**2 / (1 + jnp.abs(point.loglik))
        )
        scale = jnp.maximum(curvature, state.scale * jnp.where(accept, 0.1, 1))
        move = _propose(
            likelihood, point, jnp.where(scale > 0, scale, 1), jnp.where(accept, damping, stiffer)
        )
        escape, infinite = select(
            accept, _watch(likelihood, state, point, move), (state.escape, False)
        )

        undamped = accept & (move.damping == 0)
        steady = jnp.all(jnp.abs(move.variances - state.move.variances) <= 0.05 * move.variances)
        no_progress = (move.length < noise_floor()) & (move.length >= 0.9 * state.move.length)
        small = move.length < controls.tolerance
        converged = undamped & (
            small & (controls.tolerance >= OPENING_TOLERANCE) | (small | no_progress) & steady
        )
        flat = accept & (damping == 0) & (move.damping > 0) & (move.length < noise_floor())
        stuck = (rejections >= 10) | (state.evaluations + 1 >= controls.max_steps)
        status = first_status(
            (first & ~finite, Status.NOT_FINITE),
            (converged, Status.CONVERGED),
            (infinite | escape.suspected & (flat | stuck), Status.INFINITE),
            (flat & (move.damping < by_precision(1e-5, 1e-3)), Status.UNIDENTIFIED),
            (_pinned(likelihood, start, phi, move) | stuck & ~finite, Status.BOUNDARY),
            (flat | stuck, Status.NOT_CONVERGED),
            otherwise=_RUNNING,
        )
        return _State(phi, point, move, scale, rejections, escape, status, state.evaluations + 1)

    zero, none = jnp.zeros(()), jnp.zeros((), jnp.int32)
    vector, identity = jnp.zeros_like(start), jnp.eye(len(start))
    by_parameter = jnp.zeros_like(likelihood.coordinates.origin)
    move = _Move(vector, zero, identity, by_parameter, zero)
    escape = _Escape(none, jnp.array(False), by_parameter)
    state = _State(
        start, Observed(zero, vector, identity), move, vector, none, escape, none + _RUNNING, none
    )
    end = jax.lax.while_loop(lambda state: state.status == _RUNNING, iterate, state)
    polish = (end.status == Status.CONVERGED) & (controls.tolerance < OPENING_TOLERANCE)
    phi = likelihood.advance(end.phi, jnp.where(polish, end.move.step, 0.0))
    found = solution(likelihood, phi, end.move.cov, end.point.loglik, end.status, end.evaluations)
    return found._replace(drift=jnp.where(end.status == Status.INFINITE, end.escape.drift, 0.0))
