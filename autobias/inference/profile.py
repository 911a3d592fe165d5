"""Paths of restricted fits: to a null hypothesis, or to where a statistic turns critical."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from autobias.batch.mapping import for_samples
from autobias.core.arrays import by_precision, filled, namespace, select
from autobias.core.shapes import (
    Components,
    Count,
    Flag,
    Limits,
    Matrix,
    Probabilities,
    Responses,
    Scalar,
    Vector,
)
from autobias.core.status import Status, first_status
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.solution import Solution
from autobias.inference.restricted import Restricted, solve_restricted
from autobias.inference.targets import Target
from autobias.numerics.linalg import norm
from autobias.numerics.search import Goal, Path, Stop, follow


class Summit(NamedTuple):
    """The maximum of the penalised log-likelihood, and a moderate point to set out from."""

    objective: Scalar
    phi: Vector
    cov: Matrix
    infinite: Flag


def summit(
    estimator: Estimator, bound: BoundModel, y: Responses, found: Solution, opening: Vector
) -> Summit:
    """Where the estimate is infinite, searches set out from `opening`."""
    infinite = found.status == Status.INFINITE
    phi = select(infinite, namespace(found.phi).broadcast_to(opening, found.phi.shape), found.phi)
    at, objective = estimator.equations(bound.near(phi), y, phi), filled(phi, 0.0)
    if at.loglik is not None:
        objective = select(infinite, found.loglik, at.loglik + at.penalty)
    return Summit(objective, phi, at.inverse.matrix, infinite)


class _Walk(NamedTuple):
    """The restrictions target = centre + t · direction."""

    bound: BoundModel
    y: Responses
    top: Summit
    target: Target
    centre: Components
    direction: Components

    def follow(
        self, estimator: Estimator, statistic: Callable[[Summit, Restricted], Scalar], goal: Goal
    ) -> Path:
        def fit_at(walk: _Walk, t: Scalar, last: Stop, _: Vector) -> Stop:
            bound, y, top, target, centre, direction = walk
            # Going on from the last point would push an infinite nuisance parameter ever further.
            phi, cov = select(top.infinite, (top.phi, top.cov), last.extra[:2])
            value = centre + t[..., None] * direction
            point = solve_restricted(estimator, bound, y, target, value, phi, cov, top.infinite)
            blocked = point.status == Status.UNIDENTIFIED
            status = first_status((blocked, Status.NOT_FINITE), otherwise=point.status)
            return Stop(statistic(top, point), point.phi, point, status)

        zero, none = filled(self.top.phi, 0.0), filled(self.top.phi, 0)
        origin = Restricted(self.top.phi, self.top.cov, zero, zero, zero, none)
        return follow(fit_at, Stop(zero, self.top.phi, origin, none), goal, self)


def at_null(
    estimator: Estimator, bound: BoundModel, y: Responses, top: Summit, target: Target
) -> Restricted:
    """The solution under target = 0: in one leap, or in stages where that fails."""
    zero, centre = filled(top.phi, 0.0), target(bound.coordinates.to_theta(top.phi))
    goal = Goal(zero, zero + 1, zero, speed=zero + 1, tolerance=zero + by_precision(1e-9, 1e-5))
    walk = _Walk(bound, y, top, target, centre, -centre)
    path = walk.follow(estimator, lambda _, point: filled(point.phi, 0.0), goal)
    return path.last.extra._replace(status=path.status)


def _ratio(top: Summit, point: Restricted) -> Scalar:
    return namespace(point.phi).maximum(2 * (top.objective - point.objective), 0)


def _near_a_bound(bound: BoundModel, top: Summit, phi: Vector) -> Flag:
    if (box := bound.likelihood.box) is None:
        return np.False_
    start, theta = bound.coordinates.to_theta(top.phi), bound.coordinates.to_theta(phi)
    return (box.room(theta, theta - start) < 1e-6 * abs(theta - start)).any(-1)


def limits(
    estimator: Estimator,
    bound: BoundModel,
    y: Responses,
    top: Summit,
    target: Target,
    goals: Probabilities,
    ratio: bool,
) -> Limits:
    """Where the signed root of each component's statistic reaches each normal quantile."""
    xp, lanes, count = namespace(top.phi), top.phi.shape[:-1], len(target.shift)

    def limit(
        bound: BoundModel, y: Responses, top: Summit, index: Count, quantile: Scalar
    ) -> Scalar:
        one, zero = target.component(index), filled(top.phi, 0.0)
        centre, jacobian = one.in_working(bound.coordinates, top.phi)
        unit, size = (
            xp.sign(quantile) * norm(jacobian[..., 0, :], top.cov),
            abs(quantile) + (quantile == 0),
        )
        goal = Goal(1 / size, zero, zero, speed=zero + 1, tolerance=by_precision(1e-6, 5e-3) / size)
        walk = _Walk(bound, y, top, one, centre, unit[..., None])
        path = walk.follow(estimator, _ratio if ratio else lambda _, point: point.score, goal)
        # Across a jump to another root the search closes in on a place that is no limit.
        arrived = abs(path.excess) <= 100 * goal.tolerance
        at_edge = (
            (path.status == Status.OUTSIDE)
            & (path.t > 0)
            & _near_a_bound(bound, top, path.last.theta)
        )
        t = select(arrived, path.aim, select(at_edge, path.t, zero + np.nan))
        t = select(path.status == Status.INFINITE, zero + np.inf, t)
        return centre[..., 0] + select(quantile == 0, zero, unit * t)

    pairs = xp.repeat(xp.arange(count), len(goals)), xp.tile(goals, count)
    inner = tuple(np.repeat(part[:, None], lanes[0], 1) for part in pairs) if lanes else pairs
    found = for_samples(limit, (bound, y, top), inner, lanes, (1 if xp is np else 4) * bound.work)
    return found.reshape(*lanes, count, len(goals))
