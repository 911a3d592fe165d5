"""Damped Newton descent of any objective.

Objectives are on the χ² scale, so that a gain of one is about one standard error. The loop holds
a single evaluation: a rejected step is just another iteration.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from autobias.core.arrays import all_finite, by_precision, select
from autobias.core.shapes import Count, Flag, Matrix, Scalar, Tree, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.likelihood.constraints import Box
from autobias.numerics.driver import drive
from autobias.numerics.linalg import inner, invert, times

# Damping adds a multiple of the curvature's diagonal. It starts at the first rejected step.
_FIRST_DAMPING, _LEAST_DAMPING, _SLIGHT_DAMPING, _MOST_DAMPING = 1e-4, 1e-8, 1e-3, 1e14
# Its factors after a good step, one that gave under a quarter of its promise, and a rejected one.
_AFTER_GOOD, _AFTER_POOR, _AFTER_REJECTED = 0.1, 2, 5


class Quadratic(NamedTuple):
    """An objective's value and derivatives, and anything it found on the way."""

    value: Scalar
    gradient: Vector
    hessian: Matrix
    extra: Tree = None


Objective = Callable[[Vector], Quadratic]


class Descent(NamedTuple):
    """Where a descent is. The status is NOT_FINITE if it could not start.

    Attributes:
        step: The next, which promises `gain`; `newton` is the same without damping.
    """

    theta: Vector
    point: Quadratic
    status: Count
    step: Vector
    newton: Vector
    gain: Scalar
    damping: Scalar
    taken: Count


@dataclass(frozen=True)
class Moves:
    """Where a descent may go: anywhere inside `box`."""

    box: Box | None

    def advance(self, theta: Vector, step: Vector) -> Vector:
        return theta + (step if self.box is None else self.box.shorten(theta, step))

    def reduce(self, theta: Vector, point: Quadratic) -> tuple[Matrix, Vector, Matrix]:
        """The directions that are open, and the gradient and curvature along them."""
        return jnp.eye(len(theta)), point.gradient, point.hessian

    def admits(self, theta: Vector, point: Quadratic) -> Flag:
        inside = True if self.box is None else self.box.holds(theta).all()
        return all_finite(theta, *point[:3]) & inside


def blank(objective: Objective, theta: Vector) -> Quadratic:
    """Zeros shaped like the objective's result."""
    shapes = jax.eval_shape(partial(objective), theta)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def descend(
    objective: Objective,
    start: Vector,
    moves: Moves,
    most_steps: int,
    roughness: float = 0.0,
    caution: Scalar | float = 0.0,
) -> Descent:
    """Go down from `start` until a Newton step would gain next to nothing.

    Changes smaller than `roughness` may be noise. `caution` damps the first steps.
    """
    tiny = by_precision(1e-15, 1e-7) + 1e-5 * roughness
    noise = by_precision(1e-9, 1e-3) + roughness

    def iterate(last: Descent, _: None) -> Descent:
        first = last.taken == 0
        moved = moves.advance(last.theta, last.step)
        trial = objective(moved)
        finite = moves.admits(moved, trial)
        accept = finite & (first | (trial.value < last.point.value))
        theta, point = select(accept, (moved, trial), (last.theta, last.point))
        poor = ~first & (last.point.value - trial.value < last.gain / 4)
        raised = jnp.maximum(_AFTER_REJECTED * last.damping, _LEAST_DAMPING)
        damping = jnp.where(
            accept,
            last.damping * jnp.where(poor, _AFTER_POOR, _AFTER_GOOD),
            jnp.where(last.damping > 0, raised, _FIRST_DAMPING),
        )
        along, gradient, curvature = moves.reduce(theta, point)
        scale = jnp.abs(jnp.diagonal(curvature))
        scale = jnp.diag(jnp.where(scale > 0, scale, 1))

        def propose(level: Scalar) -> tuple[Vector, Scalar, Flag]:
            inverse = invert(curvature + level * scale)
            move = jnp.where(inverse.definite, -times(inverse.matrix, gradient), 0)
            return times(along, move), -inner(move, gradient) / 2, inverse.definite

        steps, gains, definite = jax.vmap(propose)(jnp.stack([0 * damping, damping]))
        # Once the gain drowns in rounding, a step is rejected although the minimum is at hand.
        enough = jnp.where(accept, tiny, noise * (1 + 1e-4 * jnp.abs(point.value)))
        flat = ~definite[0] & definite[1] & (gains[1] < enough) & (damping < _SLIGHT_DAMPING)
        status = first_status(
            (first & ~finite, Status.NOT_FINITE),
            (definite[0] & (gains[0] < enough), Status.CONVERGED),
            (flat, Status.UNIDENTIFIED),
            ((damping > _MOST_DAMPING) | (last.taken >= most_steps), Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        return Descent(theta, point, status, steps[1], steps[0], gains[1], damping, last.taken + 1)

    # Traced once: the loop and the shapes of its state share this.
    objective = jax.jit(partial(objective))
    zero = jnp.zeros((), start.dtype)
    still = jnp.zeros_like(start)
    nowhere = start, blank(objective, start), jnp.int32(RUNNING)
    return drive(iterate, Descent(*nowhere, still, still, zero, zero + caution, jnp.int32(0)))


def minimise(
    objective: Objective, start: Vector, box: Box | None, most_steps: int = 300, **settings: Scalar
) -> tuple[Vector, Quadratic, Count]:
    """The local minimum below `start` by `descend`, with a last Newton step; and the status."""
    end = descend(objective, start, Moves(box), most_steps, **settings)
    polish = jnp.where(end.status == Status.CONVERGED, end.newton, 0)
    return Moves(box).advance(end.theta, polish), end.point, end.status


def least_squares(value: Vector, jacobian: Matrix) -> Quadratic:
    """A residual's squared length with its Gauss–Newton curvature. The extra is the Jacobian."""
    return Quadratic(inner(value, value), 2 * value @ jacobian, 2 * jacobian.T @ jacobian, jacobian)


def with_jacobian(function: Callable[[Vector], Vector], theta: Vector) -> tuple[Vector, Matrix]:
    """A function's value and Jacobian from one pass."""
    jacobian, value = jax.jacfwd(lambda t: (function(t),) * 2, has_aux=True)(theta)
    return value, jacobian
