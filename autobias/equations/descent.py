"""Damped Newton descent, optionally along a restriction.

Objectives are on the χ² scale, so that a gain of one is about one standard error. The loop holds
a single evaluation: a rejected step is just another iteration.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import all_finite, by_precision, select
from autobias.core.status import Status, first_status
from autobias.inference.targets import Target
from autobias.likelihood.constraints import Box
from autobias.numerics.linalg import inner, invert, times

RUNNING = -1
_PROJECTIONS = 8


class Point(NamedTuple):
    """An objective's value and derivatives, and anything it found on the way."""

    value: Array
    gradient: Array
    hessian: Array
    extra: Any = None


Objective = Callable[[Array], Point]


class Minimum(NamedTuple):
    """Where a descent ended. The status is NOT_FINITE if it could not start."""

    theta: Array
    point: Point
    status: Array


class Restriction(NamedTuple):
    """target(θ) = value. The columns of `basis` are uncorrelated moves of one standard error."""

    target: Target
    value: Array
    basis: Array

    def _normals(self, theta: Array) -> tuple[Array, Array]:
        jacobian = jax.jacfwd(self.target)(theta) @ self.basis
        return jacobian, invert(jacobian @ jacobian.T).matrix @ jacobian

    def restore(self, theta: Array) -> Array:
        """The nearest point that obeys the restriction, or NaN."""

        def project(theta: Array, _: None) -> tuple[Array, Array]:
            move = (self.value - self.target(theta)) @ self._normals(theta)[1]
            return theta + self.basis @ move, inner(move, move)

        if self.target.function is None:
            return project(theta, None)[0]
        theta, moves = jax.lax.scan(project, theta, length=_PROJECTIONS)
        return jnp.where(moves[-1] < by_precision(1e-12, 1e-5), theta, jnp.nan)

    def reduce(self, theta: Array, point: Point, box: Box | None) -> tuple[Array, Array, Array]:
        """Directions that keep the restriction, and the gradient and curvature along them."""
        jacobian, normals = self._normals(theta)
        across, hessian = jacobian.T @ normals, point.hessian
        multipliers = normals @ (point.gradient @ self.basis)
        if box is not None:
            # Coleman and Li's scaling lets a parameter come to rest against its bound.
            push = multipliers @ jax.jacfwd(self.target)(theta) - point.gradient
            hessian += jnp.diag(jnp.abs(push) / box.room(theta, push))
        if self.target.function is not None:
            hessian -= jax.jacfwd(jax.jacfwd(lambda t: multipliers @ self.target(t)))(theta)
        along = self.basis - self.basis @ across
        curvature = along.T @ hessian @ along
        filler = 1 + jnp.abs(jnp.trace(curvature)) / len(theta)
        return along, point.gradient @ along, curvature + filler * across


class _State(NamedTuple):
    found: Minimum
    step: Array
    newton: Array
    gain: Array
    damping: Array
    taken: Array


def blank(objective: Objective, theta: Array) -> Point:
    """Zeros shaped like the objective's result."""
    shapes = jax.eval_shape(partial(objective), theta)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _evaluate(objective: Objective, theta: Array, box: Box | None) -> tuple[Point, Array]:
    point = objective(theta)
    inside = True if box is None else box.holds(theta).all()
    return point, all_finite(theta, *point[:3]) & inside


def minimise(
    objective: Objective,
    start: Array,
    box: Box | None = None,
    restriction: Restriction | None = None,
    most_steps: int = 300,
    roughness: float = 0.0,
    caution: Any = 0.0,
) -> Minimum:
    """The local minimum below `start`.

    Changes smaller than `roughness` may be noise. `caution` damps the first steps.
    """
    if restriction is not None and len(restriction.value) == len(start):
        theta = restriction.restore(start)
        point, finite = _evaluate(objective, theta, box)
        return Minimum(theta, point, first_status((~finite, Status.NOT_FINITE), otherwise=0))
    tiny, noise = by_precision(1e-15, 1e-7) + 1e-5 * roughness, by_precision(1e-9, 1e-3) + roughness

    def advance(theta: Array, step: Array) -> Array:
        if restriction is not None:
            return restriction.restore(theta + step)
        return theta + (step if box is None else box.shorten(theta, step))

    def iterate(state: _State) -> _State:
        first, last = state.taken == 0, state.found
        moved = advance(last.theta, state.step)
        trial, finite = _evaluate(objective, moved, box)
        accept = finite & (first | (trial.value < last.point.value))
        theta, point = select(accept, (moved, trial), (last.theta, last.point))
        poor = ~first & (last.point.value - trial.value < state.gain / 4)
        damping = jnp.where(
            accept,
            state.damping * jnp.where(poor, 2, 0.1),
            jnp.where(state.damping > 0, jnp.maximum(5 * state.damping, 1e-8), 1e-4),
        )
        along, gradient, curvature = (
            (jnp.eye(len(theta)), point.gradient, point.hessian)
            if restriction is None
            else restriction.reduce(theta, point, box)
        )
        scale = jnp.abs(jnp.diagonal(curvature))
        scale = jnp.diag(jnp.where(scale > 0, scale, 1))

        def propose(level: Array) -> tuple[Array, Array, Array]:
            inverse = invert(curvature + level * scale)
            move = jnp.where(inverse.definite, -times(inverse.matrix, gradient), 0)
            return times(along, move), -inner(move, gradient) / 2, inverse.definite

        steps, gains, definite = jax.vmap(propose)(jnp.stack([0 * damping, damping]))
        # Once the gain drowns in rounding, a step is rejected although the minimum is at hand.
        enough = jnp.where(accept, tiny, noise * (1 + 1e-4 * jnp.abs(point.value)))
        flat = ~definite[0] & definite[1] & (gains[1] < enough) & (damping < 1e-3)
        stuck = (damping > 1e14) | (state.taken >= most_steps)
        status = first_status(
            (first & ~finite, Status.NOT_FINITE),
            (definite[0] & (gains[0] < enough), Status.CONVERGED),
            (flat, Status.UNIDENTIFIED),
            (stuck, Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        found = Minimum(theta, point, status)
        return _State(found, steps[1], steps[0], gains[1], damping, state.taken + 1)

    # Traced once: the loop and the shapes of its state share this.
    objective = jax.jit(partial(objective))
    zero, still = jnp.zeros((), start.dtype), jnp.zeros_like(start)
    nowhere = Minimum(start, blank(objective, start), jnp.int32(RUNNING))
    state = _State(nowhere, still, still, zero, zero + caution, jnp.int32(0))
    end = jax.lax.while_loop(lambda state: state.found.status == RUNNING, iterate, state)
    if restriction is not None:
        return end.found
    polish = jnp.where(end.found.status == Status.CONVERGED, end.newton, 0)
    return end.found._replace(theta=advance(end.found.theta, polish))


def least_squares(residual: Callable[[Array], Array], theta: Array) -> Point:
    """A sum of squares with its Gauss–Newton curvature. The extra is the Jacobian."""
    jacobian, value = jax.jacfwd(lambda t: (residual(t),) * 2, has_aux=True)(theta)
    return Point(inner(value, value), 2 * value @ jacobian, 2 * jacobian.T @ jacobian, jacobian)
