"""Tests and limits by r* and by Lawley's statistic, along the paths of restricted ML fits."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision, filled, namespace, select
from autobias.core.errors import AutobiasError
from autobias.core.shapes import (
    Array,
    Components,
    Count,
    Flag,
    Key,
    Limits,
    Matrix,
    Probabilities,
    Responses,
    Scalar,
    Vector,
)
from autobias.core.status import Status, first_status
from autobias.estimation.bound import Estimation
from autobias.estimation.estimators.ml import ML
from autobias.estimation.estimators.registry import clusters_of_method
from autobias.estimation.kind import Feature
from autobias.estimation.planning import check_cubes, needing_expectation, with_moments
from autobias.estimation.problem import Problem
from autobias.estimation.scoring import Equations
from autobias.estimation.simulation_error import batch_means
from autobias.estimation.solution import Solution
from autobias.inference import profile
from autobias.inference.profile import Restricted, Summit, Walk
from autobias.inference.targets import Target
from autobias.numerics.driver import only_where
from autobias.numerics.linalg import inner, invert, norm, times, transposed
from autobias.tensors.likelihood_ratio import bartlett_factor, log_u
from autobias.tensors.moments import Moments
from autobias.tracing.program import Traced

KINDS = ("rstar", "lawley")
NAMES = {"rstar": "r*", "lawley": "Lawley's factor"}
# The factor is 1 plus a term that is taken to be small. Beyond the first range that is in doubt,
# and beyond the second the statistic no longer grows with the evidence.
MODERATE = 0.8, 2.0
USABLE = 0.5, 4.0
# In standard errors, for float64 and float32. Nearer the estimate, rounding swamps log(u/r)/r.
_NEAR_ZERO = 0.025, 0.3
# A restricted fit that a Newton step would move by more than this is held by a bound.
_STATIONARY = 1e-3, 0.1
# What can keep each from being had, besides a restricted fit that fails.
OBSTACLES = {
    "rstar": "the support moves with theta, or u takes the wrong sign",
    "lawley": (
        f"the factor leaves the range from {USABLE[0]:g} to {USABLE[1]:g} in which its expansion "
        "holds, as with small expected counts or heavy tails"
    ),
}


class ByNewton(ML):
    """ML by the observed information: a restricted fit needs no expectation to find its place."""

    def equations(self, problem: Problem, y: Responses, phi: Vector) -> Equations:
        return super().equations(replace(problem, expectation=None), y, phi)


def prepared(bound: Estimation, kind: str) -> Estimation:
    """The model with expectations that serve one of `KINDS`, or the error that says why not."""
    if clusters_of_method(bound.estimator) is not None:
        raise AutobiasError(
            f"{NAMES[kind]} takes the rows as independent, and this fit has clusters. Use Wald or "
            "score inference."
        )
    bound.require(Feature.RSTAR if kind == "rstar" else Feature.LAWLEY, NAMES[kind])
    if kind == "rstar":
        return needing_expectation(bound, NAMES[kind])
    check_cubes(bound, NAMES[kind])
    return with_moments(needing_expectation(bound, NAMES[kind]), 4, NAMES[kind])


def near_zero() -> float:
    """Within this many standard errors of the estimate, r* − r is interpolated."""
    return by_precision(*_NEAR_ZERO)


def lawley_factor(moments: Moments, target: Target) -> Scalar:
    """For `target` = 0, at the restricted fit where the `moments` are."""
    coordinates = moments.coordinates
    phi = moments.phi
    slopes = target.in_working(coordinates, phi)[1]
    return bartlett_factor(moments, slopes, target.curvatures(coordinates, phi))


def root_correction(
    moments: Moments, y: Responses, target: Target, cov: Matrix, phi: Vector, root: Scalar
) -> tuple[Scalar, Scalar]:
    """r* − r at the restricted fit `phi`, and the rule's error.

    `moments` and `cov`, the inverse of the observed information, are those at the ML estimate.
    """
    xp = namespace(phi)
    coordinates = moments.coordinates
    _, score, curvature = moments.likelihood.observed(phi, y)
    gradient = target.in_working(coordinates, phi)[1][..., 0, :]
    if (bend := target.curvatures(coordinates, phi)) is not None:
        # The Lagrangian's Hessian, with the multiplier that balances the score.
        multiplier = inner(score, gradient) / inner(gradient, gradient)
        curvature = curvature + multiplier[..., None, None] * bend[..., 0, :, :]
    sign, size, error = log_u(moments, phi, gradient, curvature, -invert(cov).log_determinant)
    return xp.where(sign * root > 0, (size - xp.log(abs(root))) / root, np.nan)[()], error


def _is_interior(bound: Problem, y: Responses, target: Target, cov: Matrix, phi: Vector) -> Flag:
    """Whether the score is zero along the hypothesis, as both expansions assume.

    It is not where a nuisance parameter, such as a variance, is held at its bound.
    """
    if bound.likelihood.box is None:
        return np.True_
    score = bound.likelihood.loglik_and_score(phi, y)[1]
    slopes = target.in_working(bound.coordinates, phi)[1]
    precision = invert(slopes @ cov @ transposed(slopes)).matrix
    multipliers = times(precision, times(slopes @ cov, score))
    return norm(score - times(transposed(slopes), multipliers), cov) < by_precision(*_STATIONARY)


def _of_lanes(
    shared: tuple[Problem, str, Traced | None], y: Responses, matrix: Matrix, *rest: Array
) -> tuple[Scalar, Flag]:
    bound, kind, function = shared
    estimate, cov, phi, root = rest
    target = Target(matrix, 0 * matrix[..., 0], function)
    is_usable = _is_interior(bound, y, target, cov, phi)
    if kind == "lawley":
        moments = bound.kind.higher_moments(bound.near(phi), phi, y, True)
        value = lawley_factor(moments, target)
        error = moments.error
        is_usable &= (value > USABLE[0]) & (value < USABLE[1])
    else:
        moments = bound.kind.higher_moments(bound.near(estimate), estimate, y, False)
        value, error = root_correction(moments, y, target, cov, phi, root)
    return namespace(value).where(is_usable, value, np.nan)[()], bound.passes(error)


def adjustment(
    kind: str,
    bound: Problem,
    y: Responses,
    target: Target,
    summit: tuple[Vector, Matrix],
    phi: Vector,
    root: Components,
) -> tuple[Scalar, Flag]:
    """Lawley's factor or r* − r, NaN where it has no sense; and whether the rule's checks pass.

    Args:
        kind: One of `KINDS`.
        bound: The model.
        y: The responses.
        target: The restricted functions.
        summit: The ML estimate and the inverse of its observed information.
        phi: The restricted fit.
        root: r, the likelihood ratio's signed root.
    """
    shared = bound, kind, target.function
    if bound.restricter is None or phi.ndim == 1:
        return _of_lanes(shared, y, target.matrix, *summit, phi, root)
    matrix = np.broadcast_to(target.matrix, (len(phi), *target.matrix.shape[-2:]))
    mapper = bound.restricter.resized(bound.work, False)
    return mapper(_of_lanes, shared, (y, matrix, *summit, phi, root))


# The searches for a test's null value and for limits.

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
    value, exact = adjustment(kind, walk.bound, walk.y, walk.target, top[1:3], phi, root)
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
        return batch_means(bound, lambda m: lawley_factor(m, target), null.phi)[1]
    xp = namespace(found.phi)
    top = walk.top
    offset = xp.where(abs(offset) < near_zero(), near_zero(), offset)[()]
    null = walk.fit(ByNewton(), offset, null.phi, top.cov)

    def correction(moments: Moments) -> Scalar:
        root = _root(walk, offset, null)
        return root_correction(moments, y, target, top.cov, null.phi, root)[0]

    return batch_means(bound, correction, top.phi)[1]
