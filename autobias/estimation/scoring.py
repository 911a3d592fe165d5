"""Solves adjusted score equations by quasi-Fisher scoring with Anderson acceleration.

The equations need not be the gradient of anything. A step is judged by the work that the adjusted
score does along it: the change in the log-likelihood, plus the adjustment by the trapezoid rule.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import all_finite, by_precision, select
from autobias.core.status import Status, first_status
from autobias.estimation.problem import Controls, noise_floor
from autobias.numerics.linalg import Inverse, inner, times

_RUNNING = -1


class Equations(NamedTuple):
    """The adjusted score S + A at one point, with the information that scales it.

    `loglik` is None for equations that are no score. `penalty` is the function whose gradient is
    the adjustment, where there is one. `extra` is carried along for the caller.
    """

    loglik: Any
    score: Array
    adjustment: Array
    information: Array
    inverse: Inverse
    error: Any = 0.0
    penalty: Any = 0.0
    extra: Any = None

    @property
    def value(self) -> Array:
        return self.score + self.adjustment


class Root(NamedTuple):
    """Where the search ended."""

    phi: Array
    equations: Equations
    status: Array
    evaluations: Array


class _History(NamedTuple):
    """The last two changes in the point and in its scoring step, newest first."""

    points: Array
    steps: Array


class _State(NamedTuple):
    phi: Array
    at: Equations
    step: Array
    length: Array
    history: _History
    shrink: Array
    idle: Array
    status: Array
    evaluations: Array


def _extrapolate(state: _State) -> Array:
    """The combination of recent steps whose residual is shortest, in standard errors."""
    points, steps = state.history
    weighted = times(state.at.information, steps)
    (a, b), (_, d) = times(steps, weighted)
    u, v = times(weighted, state.step)
    determinant = a * d - b * b
    two = determinant > by_precision(1e-8, 1e-3) * a * d
    newest = jnp.where(two, (u * d - v * b) / determinant, jnp.where(a > 0, u / a, 0.0))
    older = jnp.where(two, (v * a - u * b) / determinant, 0.0)
    changes = points + state.shrink * steps
    return state.shrink * state.step - newest * changes[0] - older * changes[1]


def _proposal(state: _State, accelerate: Array) -> Array:
    plain, bold = state.shrink * state.step, _extrapolate(state)
    length = jnp.sqrt(inner(bold, times(state.at.information, bold)))
    # Far from the root the equations are not linear enough for long leaps.
    longest = state.length * jnp.where(state.length < 0.05, 20, 3)
    uphill = inner(bold, state.at.value) > 0
    return jnp.where(accelerate & uphill, bold * jnp.minimum(1, longest / length), plain)


def _is_progress(state: _State, move: Array, trial: Equations, length: Array) -> Array:
    before = state.at
    slope = inner(move, before.value)
    change = inner(move, before.score + trial.score) / 2
    if trial.loglik is not None:
        change = jnp.where(
            state.length < by_precision(1e-2, 0.3), change, trial.loglik - before.loglik
        )
    work = change + inner(move, before.adjustment + trial.adjustment) / 2
    return (work >= 0.02 * jnp.abs(slope)) | (state.length < 0.5) & (length < 0.8 * state.length)


def find_root(
    evaluate: Callable[[Array], Equations],
    advance: Callable[[Array, Array], Array],
    start: Array,
    controls: Controls,
    has_loglik: bool = True,
    extra: Any = None,
) -> Root:
    """Solve `evaluate(phi).value = 0`. `advance(phi, step)` takes a step within the constraints.

    `has_loglik` and `extra` tell the shape of what `evaluate` returns, to save tracing it twice.
    """

    def iterate(state: _State) -> _State:
        first = state.evaluations == 0
        moved = advance(state.phi, jnp.where(first, 0.0, _proposal(state, controls.accelerate)))
        trial = evaluate(moved)
        step = times(trial.inverse.matrix, trial.value)
        length = jnp.sqrt(jnp.abs(inner(step, times(trial.information, step))))
        defined = all_finite(*jax.tree.leaves((trial.loglik, trial.score, trial.information)))
        usable = defined & trial.inverse.definite & jnp.isfinite(length)
        accept = first | usable & _is_progress(state, moved - state.phi, trial, length)

        remembered = _History(
            jnp.stack([moved - state.phi, state.history.points[0]]),
            jnp.stack([step - state.step, state.history.steps[0]]),
        )
        history = jax.tree.map(lambda part: jnp.where(accept & ~first, part, 0.0), remembered)
        extrapolated = controls.accelerate & jnp.any(state.history.points != 0)
        shorter = state.shrink * jnp.where(
            extrapolated, 1.0, jnp.where(state.shrink < 0.3, 0.25, 0.5)
        )
        shrink = jnp.where(accept, jnp.minimum(1.0, 2 * state.shrink), shorter)

        # Steps also look short where the information vanishes, so it must have settled too.
        steady = jnp.abs(trial.inverse.log_determinant - state.at.inverse.log_determinant) < 0.01
        converged = accept & usable & steady & ~first & (length < controls.tolerance)
        idle = jnp.where(first | accept & (length < 0.95 * state.length), 0, state.idle + 1)
        phi, at, step, length = select(accept, (moved, trial, step, length), state[:4])
        floor = jnp.maximum(noise_floor(), jnp.minimum(10 * at.error, 0.05))
        stuck = (shrink < 1e-9) | (state.evaluations + 1 >= controls.max_steps)
        status = first_status(
            (first & defined & ~trial.inverse.definite, Status.UNIDENTIFIED),
            (first & ~usable, Status.NOT_FINITE),
            (converged | (idle >= 4) & (length < floor), Status.CONVERGED),
            (stuck & ~defined, Status.BOUNDARY),
            (stuck, Status.NOT_CONVERGED),
            otherwise=_RUNNING,
        )
        return _State(phi, at, step, length, history, shrink, idle, status, state.evaluations + 1)

    zero, none = jnp.zeros(()), jnp.zeros((), jnp.int32)
    vector, matrix, pair = jnp.zeros_like(start), jnp.eye(len(start)), jnp.zeros((2, len(start)))
    inverse = Inverse(matrix, zero, jnp.array(True))
    at = Equations(zero if has_loglik else None, vector, vector, matrix, inverse, zero, zero, extra)
    state = _State(
        start, at, vector, zero, _History(pair, pair), zero + 1, none, none + _RUNNING, none
    )
    end = jax.lax.while_loop(lambda state: state.status == _RUNNING, iterate, state)
    last = jnp.where(end.status == Status.CONVERGED, _proposal(end, controls.accelerate), 0.0)
    return Root(
        advance(end.phi, jnp.where(jnp.isfinite(last), last, 0.0)),
        end.at,
        end.status,
        end.evaluations,
    )
