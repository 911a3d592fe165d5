"""Tests and limits by r* and by Lawley's statistic, along the paths of restricted ML fits."""

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import filled, namespace, select
from autobias.core.shapes import Array, Count, Key, Limits, Probabilities, Responses, Scalar
from autobias.core.status import Status, first_status
from autobias.estimation.problem import Problem
from autobias.estimation.simulation_error import batch_means
from autobias.estimation.solution import Solution
from autobias.inference import adjusted, profile
from autobias.inference.adjusted import ByNewton, near_zero
from autobias.inference.profile import Restricted, Summit, Walk
from autobias.inference.targets import Target
from autobias.numerics.driver import only_where
from autobias.tensors.moments import Moments

# r* − r just below and just above the estimate, between which it is interpolated.
Anchors = Float[Array, "*lanes 2"]
_SIDES = np.array([-1.0, 1.0])
# More than the solvers' error in a log-likelihood.
_ROUNDING = 1e-3


def _adjusted(kind: str, walk: Walk, root: Scalar, point: Restricted) -> tuple[Scalar, Restricted]:
    """Lawley's factor or r* − r, and the point with any failure of that as its status."""
    top = walk.top
    converged = point.status == Status.CONVERGED
    phi = select(converged, point.phi, top.phi)
    value, exact = adjusted.adjustment(kind, walk.bound, walk.y, walk.target, top[1:3], phi, root)
    status = first_status(
        (converged & ~exact, Status.INEXACT),
        (converged & (value != value), Status.NOT_CONVERGED),
        otherwise=point.status,
    )
    return select(status == Status.CONVERGED, value, value * np.nan), point._replace(status=status)


def _by_lawley(walk: Walk, t: Scalar, point: Restricted) -> tuple[Scalar, Restricted]:
    ratio = profile.by_ratio(walk, t, point)[0]
    factor, point = _adjusted("lawley", walk, ratio, point)
    return ratio / factor, point


def _root(walk: Walk, offset: Scalar, point: Restricted) -> Scalar:
    """r, at a restricted value `offset` standard errors above the estimate."""
    return -namespace(point.phi).sign(offset) * profile.by_ratio(walk, offset, point)[0] ** 0.5


def _anchor(bound: Problem, y: Responses, top: Summit, one: Target, side: Scalar) -> Scalar:
    walk = profile.along(bound, y, top, one, side)
    point = walk.fit(ByNewton(), filled(top.phi, near_zero()), top.phi, top.cov)
    return _adjusted("rstar", walk, _root(walk, side, point), point)[0]


def _anchors(bound: Problem, y: Responses, top: Summit, target: Target) -> Limits:
    def one(bound: Problem, y: Responses, top: Summit, index: Count, side: Scalar) -> Scalar:
        return _anchor(bound, y, top, target.component(index), side)

    return profile.for_pairs(one, (bound, y, top), len(target.shift), _SIDES.astype(top.phi.dtype))


def _between(anchors: Anchors, offset: Scalar) -> Scalar:
    below = anchors[..., 0]
    above = anchors[..., 1]
    return (below + above + (above - below) * offset / near_zero()) / 2


def _by_rstar(walk: Walk, t: Scalar, point: Restricted) -> tuple[Scalar, Restricted]:
    """The square of how far r* has moved from its value at the estimate, which is not zero."""
    side, anchors = walk.extra
    xp = namespace(point.phi)
    root = _root(walk, side, point)
    is_near = t < near_zero()
    correction, judged = _adjusted("rstar", walk, root, point)
    correction = select(is_near, _between(anchors, side * t), correction)
    moved = side * (_between(anchors, 0 * t) - root - correction)
    return xp.maximum(moved, 0) ** 2, select(is_near, point, judged)


def _rstar_limits(
    bound: Problem, y: Responses, top: Summit, target: Target, goals: Probabilities
) -> Limits:
    def one(
        bound: Problem, y: Responses, top: Summit, every: Array, index: Count, quantile: Scalar
    ) -> Scalar:
        xp = namespace(top.phi)
        anchors = every[np.arange(len(index)), index] if np.ndim(index) else every[index]
        # r* falls as the value rises, so a limit is where it is minus the quantile.
        distance = quantile + _between(anchors, 0 * quantile)
        side = xp.sign(xp.nan_to_num(distance))
        is_known = xp.isfinite(distance)
        walk = profile.along(bound, y, top, target.component(index), side)
        walk = walk._replace(extra=(side, anchors))
        found = profile.limit(ByNewton(), walk, _by_rstar, abs(xp.nan_to_num(distance)))
        return select(is_known, found, found * np.nan)

    lanes = bound, y, top, _anchors(bound, y, top, target)
    return profile.for_pairs(one, lanes, len(target.shift), goals)


def limits(shared: tuple, y: Responses, found: Solution, key: Key) -> Limits:
    """For `Cases.map`."""
    bound, warm_start, target, goals, kind = shared
    top = profile.summit(ByNewton(), bound, y, found, warm_start)
    if kind == "rstar":
        return _rstar_limits(bound, y, top, target, goals)
    return profile.limits(ByNewton(), bound, y, top, target, goals, _by_lawley)


def _at_null(shared: tuple, y: Responses, found: Solution) -> tuple[Walk, Scalar, Restricted]:
    """A walk with the test's target, the null value's offset in standard errors, and its fit."""
    bound, warm_start, target, _ = shared
    top = profile.summit(ByNewton(), bound, y, found, warm_start)
    null = profile.at_null(ByNewton(), bound, y, top, target)
    # Above the fit by more than rounding, that was only a local maximum.
    is_higher = null.objective > top.objective + _ROUNDING
    null = null._replace(
        status=first_status((is_higher, Status.NOT_CONVERGED), otherwise=null.status)
    )
    walk = profile.along(bound, y, top, target, filled(top.phi, 1.0))
    return walk, -(walk.centre / walk.direction)[..., 0], null


def statistics(shared: tuple, y: Responses, found: Solution, key: Key) -> Array:
    """For `Cases.map`: the statistic, its sign, Lawley's factor or 1, and the plain ratio."""
    walk, offset, null = _at_null(shared, y, found)
    xp = namespace(found.phi)
    root = _root(walk, offset, null)
    value, _ = _adjusted(shared[-1], walk, root, null)
    if shared[-1] == "lawley":
        return xp.stack([root**2 / value, xp.sign(root), value, root], axis=-1)

    def interpolated(_: Scalar, lanes: tuple) -> Scalar:
        bound, y, top, offset = lanes
        return _between(_anchors(bound, y, top, walk.target)[..., 0, :], offset)

    is_near = (abs(offset) < near_zero()) & (null.status == Status.CONVERGED)
    modified = root + only_where(is_near, interpolated, value, (*walk[:3], offset))
    return xp.stack([modified**2, xp.sign(modified), xp.ones_like(root), root], axis=-1)


def simulation_error(
    bound: Problem, y: Responses, found: Solution, target: Target, kind: str
) -> Scalar:
    """The Monte Carlo standard error of r*, or of Lawley's factor."""
    walk, offset, null = _at_null((bound, found.phi, target, kind), y, found)
    if kind == "lawley":
        return batch_means(bound, lambda m: adjusted.lawley_factor(m, target), null.phi)[1]
    xp = namespace(found.phi)
    top = walk.top
    offset = xp.where(abs(offset) < near_zero(), near_zero(), offset)[()]
    null = walk.fit(ByNewton(), offset, null.phi, top.cov)

    def correction(moments: Moments) -> Scalar:
        root = _root(walk, offset, null)
        return adjusted.root_correction(moments, y, target, top.cov, null.phi, root)[0]

    return batch_means(bound, correction, top.phi)[1]
