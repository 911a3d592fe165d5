"""Minimises an objective on the χ² scale, as `el` and `indirect` have, by damped Newton steps.

The steps are those of `numerics.newton`, for which minus half the objective is a log-likelihood.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import (
    Same,
    all_finite,
    by_precision,
    joined,
    namespace,
    select,
    take,
    under_transformation,
    with_lane,
)
from autobias.core.distributions import chi_square_tail
from autobias.core.shapes import Count, Flag, Lanes, Matrix, Scalar, Tree, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.likelihood.parameters import Box
from autobias.numerics.driver import drive
from autobias.numerics.linalg import inner, times
from autobias.numerics.newton import SLIGHT_DAMPING, Climb, Observed, after_trial, setting_out
from autobias.numerics.retry import Remedy, Rivals, Task, solve_many, with_lanes_replaced

# A descent ends where an undamped step promises less than this, by precision, plus this share of
# the objective's roughness.
_NO_GAIN = 1e-15, 1e-7
_OF_ROUGHNESS = 1e-5
# After a rejected step it ends within the objective's noise: this, its roughness, and this share
# of both for each unit of its value.
_NOISE = 1e-9, 1e-3
_RELATIVE_NOISE = 1e-4
# Other minima are sought below this p-value. One must be lower by more than the two searches' own
# weights could explain.
_POOR_FIT = 0.05
_LOWER = 1.0
# They are sought along the first few parameters, at these multiples of each one's size, which is at
# least so many standard errors.
_MOST_AXES = 6
_MOVES = 1.0, -1.5, 4.0, -4.0
_LEAST_MOVE = 4
# The damping of the first steps in each try after a bold one that failed, and whether that try sets
# out a little way off, in case the objective is flat just at the start.
Tries = tuple[tuple[float, bool], ...]
TIMID_TRIES: Tries = (0.1, False), (10.0, False), (1e4, False), (0.1, True)
# That way is this share of each parameter, and no less than its square.
_ASIDE = 0.1


class Quadratic(NamedTuple):
    """An objective's value and derivatives, and anything it found on the way."""

    value: Scalar
    gradient: Vector
    hessian: Matrix
    extra: Tree = None


Objective = Callable[[Vector], Quadratic]


class _Descent(NamedTuple):
    """A climb in the directions `along` which its point may move."""

    climb: Climb
    point: Quadratic
    along: Matrix
    status: Count


@dataclass(frozen=True)
class Moves:
    """Where a descent may go: anywhere inside `box`."""

    box: Box | None

    def advance(self, theta: Vector, step: Vector) -> Vector:
        return theta + (step if self.box is None else self.box.shorten(theta, step))

    def taken(self, theta: Vector, moved: Vector, step: Vector) -> Vector:
        """How much of `step`, in the directions that are open, led from `theta` to `moved`."""
        return moved - theta

    def polished(self, theta: Vector, newton: Vector) -> Vector:
        """The minimum, given the last undamped step towards it."""
        return self.advance(theta, newton)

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


def _descend(
    objective: Objective,
    start: Vector,
    moves: Moves,
    most_steps: int,
    roughness: float,
    caution: Scalar,
) -> _Descent:
    tiny = by_precision(*_NO_GAIN) + _OF_ROUGHNESS * roughness
    noise = by_precision(*_NOISE) + roughness

    def step(last: _Descent, _: None) -> _Descent:
        before = last.climb
        moved = moves.advance(before.phi, times(last.along, before.move.step))
        trial = objective(moved)
        finite = moves.admits(moved, trial)
        along, gradient, curvature = moves.reduce(moved, trial)
        observed = Observed(-trial.value / 2, -gradient / 2, curvature / 2)
        taken = moves.taken(before.phi, moved, before.move.step)
        climb = after_trial(before, moved, taken, observed, finite, is_approximate=True)
        point, along = select(climb.has_advanced, (trial, along), (last.point, last.along))

        promise = inner(climb.move.undamped, climb.point.score)
        # Once the gain drowns in rounding, a step is rejected although the minimum is at hand.
        drowned = noise * (1 + _RELATIVE_NOISE * jnp.abs(point.value))
        enough = jnp.where(climb.has_advanced, tiny, drowned)
        is_flat = (climb.move.length**2 < enough) & (climb.move.damping < SLIGHT_DAMPING)
        status = first_status(
            ((before.evaluations == 0) & ~finite, Status.NOT_FINITE),
            (promise < enough, Status.CONVERGED),
            (jnp.isnan(promise) & is_flat, Status.UNIDENTIFIED),
            (climb.is_stuck(most_steps + 1), Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        return _Descent(climb, point, along, status)

    # Traced once: the loop and the shapes of its state share this.
    objective = jax.jit(partial(objective))
    climb = setting_out(jnp.asarray(start), caution)
    first = _Descent(climb, blank(objective, start), climb.move.cov, jnp.int32(RUNNING))
    return drive(step, first)


def minimise(
    objective: Objective,
    start: Vector,
    moves: Moves,
    most_steps: int = 300,
    roughness: float = 0.0,
    caution: Scalar = 0.0,
) -> tuple[Vector, Quadratic, Count]:
    """The local minimum below `start`, and the status, which is NOT_FINITE if it could not start.

    Changes smaller than `roughness` may be noise. `caution` is the damping of the first step.
    """
    end = _descend(objective, start, moves, most_steps, roughness, caution)
    newton = jnp.where(end.status == Status.CONVERGED, end.climb.move.undamped, 0)
    return moves.polished(end.climb.phi, newton), end.point, end.status


class Minimum(NamedTuple):
    """Where a search ended, as far as `Minima` asks."""

    theta: Vector
    value: Scalar
    cov: Matrix
    status: Count


def _other_starts(theta: Vector, cov: Matrix, box: Box | None) -> list[Vector]:
    """The estimate with signs turned, and moved either way by its size or its standard error."""
    size = np.fmax(np.abs(theta), _LEAST_MOVE * np.sqrt(np.diagonal(cov)))
    axes = np.eye(len(theta), dtype=theta.dtype)[:_MOST_AXES]
    steps = [-2 * theta, *(-2 * theta * axes)[: (len(theta) > 1) * _MOST_AXES]]
    steps += [multiple * size * axis for multiple in _MOVES for axis in axes]
    return [Moves(box).advance(theta, step) for step in steps]


def nearby(start: Vector, box: Box | None) -> Vector:
    """A point a little way from `start`, which may itself be special, as zero often is."""
    xp = namespace(start)
    turns = np.cos(np.arange(1, len(start) + 1, dtype=start.dtype))
    return Moves(box).advance(start, _ASIDE * xp.maximum(abs(start), _ASIDE) * turns)


def doubtful(values: Scalar, statuses: Count, spare: int) -> Lanes:
    """The minima that are too large for χ² on `spare` degrees of freedom, as a false one is.

    The largest come first.
    """
    is_poor = (statuses == Status.CONVERGED) & (chi_square_tail(values, spare) <= _POOR_FIT)
    lanes = np.flatnonzero(is_poor | (statuses == Status.OUTSIDE))
    return lanes[np.argsort(-np.nan_to_num(values[lanes], posinf=0))]


@dataclass(frozen=True)
class Minima(Task[Any]):
    """The task of minimising an objective with `spare` equations, for each of some data sets.

    Attributes:
        search: From lanes, their starts, and the damping of the first steps.
        tries: Any further ones after a failure, as in `TIMID_TRIES`.
        minimum: Gives the part of a result that has the fields of a `Minimum`.
    """

    search: Callable[[Lanes, Vector, float], Any]
    starts: Vector
    spare: int
    box: Box | None
    tries: Tries = ()
    minimum: Callable[[Any], Any] = field(default=lambda found: found)

    def attempt(self) -> Any:
        return self.search(np.arange(len(self.starts)), self.starts, 0.0)

    def _has_converged(self, found: Any) -> Flag:
        return self.minimum(found).status == Status.CONVERGED

    def remedies(self, first: Any) -> Iterator[Remedy]:
        def timidly(caution: float, is_aside: bool, lanes: Lanes, _: Any) -> Any:
            starts = self.starts[lanes]
            if is_aside:
                starts = np.stack([nearby(start, self.box) for start in starts])
            return self.search(lanes, starts, caution)

        for one in self.tries:
            yield Remedy(
                lambda best: ~self._has_converged(best), partial(timidly, *one), self._has_converged
            )

    def rivals(self, best: Any) -> Rivals | None:
        own = self.minimum(best)
        return (
            Rivals(doubtful(own.value, own.status, self.spare), self._lower) if self.spare else None
        )

    def _lower(self, found: Any, lanes: Lanes) -> tuple[Any, Lanes, bool]:
        """Each of these lanes gets any clearly lower minimum that other starts lead to."""
        own = self.minimum(found)
        starts = np.concatenate([_other_starts(own.theta[i], own.cov[i], self.box) for i in lanes])
        count = len(starts) // len(lanes)
        others = self.search(np.repeat(lanes, count), starts.astype(own.theta.dtype), 0.0)
        best = take(found, lanes)
        has_moved = False
        for start in range(count):
            other = take(others, slice(start, None, count))
            new, old = self.minimum(other), self.minimum(best)
            is_lower = (new.value < old.value - _LOWER) | (old.status != Status.CONVERGED)
            is_lower &= new.status == Status.CONVERGED
            best = select(is_lower, other, best)
            has_moved |= bool(is_lower.any())
        return with_lanes_replaced(found, lanes, best), lanes[:0], has_moved


def lowest(
    search: Callable[[Tree, Vector, float], Same],
    objective: Tree,
    start: Vector,
    spare: int,
    box: Box | None,
    tries: Tries = (),
) -> Same:
    """`Minima` for one data set, by `search(objective, start, caution)`. A trace tries once."""
    if under_transformation((objective, start, box)):
        return search(objective, start, 0.0)

    def from_each(_: Lanes, starts: Vector, caution: float) -> Same:
        return joined([with_lane(search(objective, each, caution)) for each in starts])

    return take(solve_many(Minima(from_each, np.asarray(start)[None], spare, box, tries)), 0)


def least_squares(value: Vector, jacobian: Matrix) -> Quadratic:
    """A residual's squared length with its Gauss–Newton curvature. The extra is the Jacobian."""
    return Quadratic(inner(value, value), 2 * value @ jacobian, 2 * jacobian.T @ jacobian, jacobian)


def with_jacobian(function: Callable[[Vector], Vector], theta: Vector) -> tuple[Vector, Matrix]:
    """A function's value and Jacobian from one pass."""
    jacobian, value = jax.jacfwd(lambda t: (function(t),) * 2, has_aux=True)(theta)
    return value, jacobian
