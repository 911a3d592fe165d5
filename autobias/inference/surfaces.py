"""Profiles of any objective on the χ² scale, for tests, interval limits and regions."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from autobias.batch.mapping import map_within
from autobias.core.arrays import by_precision, float_type, under_transformation
from autobias.core.shapes import Array, Components, Count, Flag, Matrix, Scalar, Vector
from autobias.core.status import Status, first_status
from autobias.estimation.descent import Moves, Objective, Quadratic, blank, minimise
from autobias.inference.targets import Restriction, Target, delta_method
from autobias.likelihood.design import Coordinates
from autobias.likelihood.parameters import Box
from autobias.likelihood.unknowns import Unknowns
from autobias.numerics.linalg import invert, norm
from autobias.numerics.search import Goal, Stop, follow
from autobias.tracing.compiling import compiled

# A path meets its goal within this share, by precision.
_ARRIVED = 1e-9, 1e-3
# Steps of a projection. More would let a path leap across a pole, as a ratio's, to another branch.
# Fewer would leave errors that spoil the path's extrapolation near that pole.
_PROJECTIONS = 8
# In standard errors, for an edge that is not a stated bound.
_FARTHEST_EDGE = 1e3
# Rounds in which parameters that would cross a bound are held.
_HOLDINGS = 3
_MOST_STEPS = 60


class Surface(NamedTuple):
    """An `Objective` that is a pytree, its minimum, and the covariance there."""

    objective: Any
    theta: Vector
    value: Scalar
    cov: Matrix
    box: Box | None


def embedding(unknowns: Unknowns) -> Target:
    """The map that adds the fixed parameters to the free ones."""
    return Target(np.eye(len(unknowns.free), dtype=float_type())[:, unknowns.free], -unknowns.held)


@dataclass(frozen=True)
class RestrictedMoves(Moves):
    """Along target(θ) = value. The columns of `basis` are uncorrelated, of one standard error."""

    target: Target
    value: Components
    basis: Matrix

    def nearest(self, theta: Vector) -> Vector:
        """The point that obeys the restriction by the least move, or NaN."""
        # A projection has no use for the inverse of the basis.
        standard = Coordinates(theta, self.basis, self.basis.T)
        restriction = Restriction(self.target, self.value, jnp.eye(len(theta)))
        return standard.to_theta(restriction.project(standard, jnp.zeros_like(theta), _PROJECTIONS))

    def advance(self, theta: Vector, step: Vector) -> Vector:
        return self.nearest(theta + step)

    def within_bounds(self, last: Vector, start: Vector) -> Vector:
        """`start`, or if it would be outside the box, a point that obeys both.

        Parameters that would cross a bound stay as at `last`, and the others make up for them.
        """
        if (box := self.box) is None or len(self.value) == len(start):
            return start

        def hold(state: tuple[Vector, Flag], _: None) -> tuple[tuple[Vector, Flag], None]:
            held = state[1] | ~box.holds(state[0])
            others = replace(self, basis=self.basis * ~held[:, None])
            return (others.nearest(jnp.where(held, last, start)), held), None

        aimed = self.nearest(start)
        moved = jax.lax.scan(hold, (aimed, jnp.zeros(len(start), bool)), length=_HOLDINGS)[0][0]
        return jnp.where(~box.holds(aimed).all() & box.holds(moved).all(), moved, start)

    def taken(self, theta: Vector, moved: Vector, step: Vector) -> Vector:
        return step

    def polished(self, theta: Vector, newton: Vector) -> Vector:
        return theta

    def reduce(self, theta: Vector, point: Quadratic) -> tuple[Matrix, Vector, Matrix]:
        """The Lagrangian's, along the restriction. Across it any definite curvature will do."""
        jacobian = self.target.linearised(theta)[1]
        hessian = point.hessian
        standard = jacobian @ self.basis
        normals = invert(standard @ standard.T).matrix @ standard
        across = standard.T @ normals
        multipliers = normals @ (point.gradient @ self.basis)
        if self.box is not None:
            # Coleman and Li's scaling lets a parameter come to rest against its bound.
            push = multipliers @ jacobian - point.gradient
            hessian += jnp.diag(jnp.abs(push) / self.box.room(theta, push))
        if self.target.function is not None:
            hessian -= jax.jacfwd(jax.jacfwd(lambda t: multipliers @ self.target(t)))(theta)
        along = self.basis - self.basis @ across
        curvature = along.T @ hessian @ along
        filler = 1 + jnp.abs(jnp.trace(curvature)) / len(theta)
        return along, point.gradient @ along, curvature + filler * across

    def minimum(self, objective: Objective, start: Vector) -> tuple[Vector, Quadratic, Count]:
        if len(self.value) < len(start):
            roughness = getattr(objective, "roughness", 0.0)
            return minimise(objective, start, self, _MOST_STEPS, roughness)
        theta = self.nearest(start)
        point = objective(theta)
        outside = ~self.admits(theta, point)
        return theta, point, first_status((outside, Status.NOT_FINITE), otherwise=Status.CONVERGED)


class Judge(Protocol):
    """A pytree that makes the restricted fits its own way, and scores them on the χ² scale."""

    tolerance: float

    def __call__(
        self, surface: Surface, restriction: RestrictedMoves, start: Vector, direction: Components
    ) -> Stop: ...


@compiled
def _walk(
    surface: Surface,
    target: Target,
    direction: Components,
    goal: Float[Array, "3"],
    judge: Judge | None,
) -> tuple[Scalar, Stop]:
    """Where the path along `direction` ends. `goal` has a `Goal`'s root, linear and expansion."""
    centre, cov = delta_method(target, surface.theta, surface.cov)
    basis = jnp.linalg.cholesky(surface.cov)

    def fit_at(_: None, t: Scalar, last: Stop, start: Vector) -> Stop:
        restriction = RestrictedMoves(surface.box, target, centre + t * direction, basis)
        start = restriction.within_bounds(last.theta, start)
        if judge is not None:
            return judge(surface, restriction, start, direction)
        theta, point, status = restriction.minimum(surface.objective, start)
        return Stop(point.value - surface.value, theta, point.extra, status)

    speed = norm(direction, invert(cov).matrix)
    extra = blank(surface.objective, surface.theta).extra
    origin = Stop(jnp.zeros_like(speed), surface.theta, extra, jnp.int32(Status.CONVERGED))
    tolerance: Scalar = by_precision(*_ARRIVED)
    if judge is not None:
        tolerance = jnp.where(goal[0] > 0, judge.tolerance, tolerance)
    path = follow(fit_at, origin, Goal._make((*goal, speed, tolerance)))
    # So far out, as beside a ratio's pole, fits fail from rounding. That shows no edge.
    is_lost = (goal[0] > 0) & (path.status == Status.OUTSIDE) & (path.t * speed > _FARTHEST_EDGE)
    if surface.box is not None:
        is_lost &= ~surface.box.is_reached(surface.theta, path.last.theta)
    status = first_status((is_lost, Status.NOT_CONVERGED), otherwise=path.status)
    return path.t, path.last._replace(status=status)


def with_status(statistic: Scalar, status: Count, xp: Any = jnp) -> Scalar:
    """The statistic where it was found, infinity past an edge, and NaN otherwise."""
    otherwise = xp.where(status == Status.OUTSIDE, np.inf, np.nan)
    return xp.where(status == Status.CONVERGED, xp.maximum(statistic, 0), otherwise)


def reach(
    surface: Surface, null: Target, expansion: Scalar | float = 0.0, judge: Judge | None = None
) -> Stop:
    """The profile at null(θ) = 0."""
    xp = jnp if under_transformation((surface, null, expansion, judge)) else np
    direction = -null.linearised(surface.theta)[0]
    end = _walk(surface, null, direction, xp.array([0, 1, expansion], float_type()), judge)[1]
    return end._replace(statistic=with_status(end.statistic, end.status, xp))


def distances(
    surface: Surface,
    target: Target,
    directions: Components,
    threshold: Scalar,
    judge: Judge | None = None,
) -> Scalar:
    """The multiple of each direction at which the statistic reaches `threshold`; NaN on failure."""
    xp = jnp if under_transformation((surface, directions, threshold, judge)) else np
    reachable = xp.isfinite(threshold) & (threshold > 0)
    goal = xp.array([xp.where(reachable, threshold, 1) ** -0.5, 0, 0], float_type())

    def one(direction: Components) -> tuple[Scalar, Count]:
        t, end = _walk(surface, target, direction, goal, judge)
        return t, end.status

    if xp is np:
        # One path at a time shares its compilation with tests, and a path is quick.
        t, status = np.array([one(direction) for direction in directions], float_type()).T
    else:
        numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(surface))
        t, status = map_within(one, jnp.asarray(directions), numbers)
    t = xp.where((status == Status.NOT_CONVERGED) | xp.isnan(threshold), np.nan, t)
    t = xp.where((status == Status.INFINITE) | xp.isinf(threshold), np.inf, t)
    return xp.where(threshold == 0, 0, t)
