"""Fits subject to target(θ) = value, and paths of them: to a null hypothesis, or to a limit.

The adjustment and the penalty stay those of the full model; only the steps are restricted.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np

from autobias.batch.mapping import for_samples
from autobias.core import devices
from autobias.core.arrays import by_precision, filled, namespace, node, select, take
from autobias.core.shapes import (
    Array,
    Components,
    Count,
    Flag,
    Limits,
    Matrix,
    Probabilities,
    Responses,
    Scalar,
    Theta,
    Tree,
    Vector,
)
from autobias.core.status import RUNNING, Status, first_status
from autobias.estimation.boundary import made_definite, restricted_along_the_edge
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.ml import ML
from autobias.estimation.newton import is_saturated, maximise
from autobias.estimation.peaks import across_the_variance
from autobias.estimation.problem import Problem
from autobias.estimation.roots import highest, may_have_others, scattered
from autobias.estimation.scoring import Equations, find_root
from autobias.estimation.solution import Solution, controls
from autobias.inference.targets import Jacobian, Restriction, Target
from autobias.likelihood.design import Coordinates
from autobias.likelihood.likelihood import Likelihood, Observed
from autobias.numerics.driver import drive, is_ended, only_where
from autobias.numerics.linalg import Inverse, inner, invert, norm, times, transposed
from autobias.numerics.search import Goal, Path, Stop, follow, setting_out

# Times the precision of the target, added to the information across the restriction.
_STIFFENING = 10
# A parameter is held this many standard errors from its bound.
_NEAREST = 1e-7

# With half as many starts, about 1 limit in 150 is short on separated logistic designs.
_SCATTERED, _MOST_LEGS = 96, 8
# Scattered starts for a supremum at infinity.
_WAYS = 8
# A later leg sets out with this share of the last one's stride, lest it fall back on the lower
# maximum; up to so many times.
_CAREFUL, _MOST_CARE = 1 / 8, 3
# In standard errors. Nearer to zero, derivatives in a variance are lost in rounding.
_SHORT_OF_THE_EDGE = 1e-5
# In standard errors: a step that tells whether a limit is the estimate itself.
_FIRST_STEP = 1e-3
# From a flat edge, walks set out this much lower, at a point that is found by so many halvings.
_BELOW, _HALVINGS = 0.1, 20
# A share of a variance or of a distance that counts as none.
_TINY_SHARE = 1e-6
# Another maximum is higher by more than this, by precision.
_HIGHER = 1e-4, 1e-2
# The tolerances of restricted fits, in standard errors. A ratio is off by only their square.
_FOR_SCORE = 1e-7
_FOR_RATIO = 1e-5
_FOR_INFINITE = 1e-4
# That is enough to tell a higher maximum, from which the path then goes on.
_FOR_HEIGHT = 3e-3
# On the way to a limit, a fit may err by this share of the signed root's distance from its goal,
# once it is within so many standard errors (Eisenstat and Walker, 1996).
_SHARE_OF_MISS, _ROUGHEST = 2e-3, 0.01
# Its information must have grown by less than this factor.
_STEADY = 5
# So near a limit's signed root, a fit starts on the line through the last two.
_CLOSING_IN = 0.1
# A path ends within this share of the way to a null value, by precision.
_AT_NULL = 1e-9, 1e-5
# Or within this of a limit's signed root. A costly statistic is followed only to so many times its
# fit's tolerance, but at least to the last.
_AT_LIMIT = 1e-6, 5e-3
_OF_FIT_TOLERANCE = 500
_LOOSEST_AT_LIMIT = 5e-4
# Information that grows by this factor in one fit, by precision, is on its way to infinity.
_SWOLLEN = 1e6, 1e3
# On an edge, standard errors are those this share of the way back to the start.
_INSIDE = 0.05
# A function is looked at this far along its steepest line, as multiples of a limit's signed root.
# It slows if it goes less than this share of the way that its slope foretells.
_ALONG_THE_LINE, _SLOWING = (0.5, 2.0), 1 / 3
# It is at a pole if it was larger than any change along that line by this factor.
_AT_POLE = 1e5
# Values are tested again at this multiple of a limit's distance.
_FAR_BEYOND = 1e4
# A path that ends so many tolerances from its goal has missed it.
_MISSED = 100
# In standard errors: fits this far to each side of a jump are on one root if they are so close.
_ASTRIDE, _SAME_ROOT = 5e-3, 0.1


class Restricted(NamedTuple):
    """A restricted solution.

    Attributes:
        objective: The log-likelihood with its penalty.
        score: The adjusted score statistic for the restriction.
        pull: The unrestricted scoring step's effect on the target, whose sign is the score's.
        is_infinite: Whether the objective is a supremum, with other parameters at infinity.
        is_swollen: Whether it is against an edge that makes the information infinite. Scoring
            cannot tell that it should leave such an edge, and its score is lost in rounding.
    """

    phi: Vector
    cov: Matrix
    objective: Scalar
    score: Scalar
    pull: Scalar
    status: Count
    is_infinite: Flag
    is_swollen: Flag


class Aim(NamedTuple):
    """The `root` that a statistic's square root should reach, or NaN if each fit counts in full.

    The statistic is a ratio against the `summit`'s objective, or the score's if that is NaN. A
    kind may yet rescale it, so no fit is taken to miss by more than the `last` one did.
    """

    root: Scalar
    summit: Scalar
    last: Scalar

    def allows(self, objective: Scalar, score: Scalar, length: Scalar) -> Flag:
        """Whether a fit with a step of this `length` still to go shows how far it misses."""
        ratio = 2 * (self.summit - objective)
        statistic, error = select(ratio == ratio, (ratio, length**2), (score, length))
        miss = namespace(length).minimum(abs(statistic**0.5 - self.root), self.last)
        return (length < _ROUGHEST) & (error < _SHARE_OF_MISS * miss)


def solve_restricted(
    estimator: Estimator,
    bound: Problem,
    y: Responses,
    target: Target,
    value: Components,
    phi: Vector,
    cov: Matrix,
    tolerance: Scalar,
    aim: Aim | None = None,
) -> Restricted:
    """Solve under the restriction, from a nearby `phi` where the covariance is about `cov`.

    The `tolerance` is in standard errors. The objective is off by about its square.
    """
    aim = aim or Aim(*[filled(phi, np.nan)] * 3)
    if bound.restricter is None or phi.ndim == 1:
        return _solve(estimator, bound, y, target, value, phi, cov, tolerance, aim)
    matrix = np.broadcast_to(target.matrix, (len(phi), *target.matrix.shape[-2:]))
    inputs = y, matrix, value + target.shift, phi, cov, tolerance, aim
    # One program serves, whether or not the walk looks further.
    return replace(bound, looks_further=False).by_shortcut(
        bound.restricter,
        _solve_lanes,
        (estimator, target.function),
        inputs,
        lambda found: ~np.isin(found.status, (Status.CONVERGED, Status.NOT_CONVERGED)),
    )


_Lane = tuple[Problem, Responses, Restriction, Aim]


def _solve_lanes(
    shared: tuple, y: Responses, matrix: Matrix, value: Components, *start: Tree
) -> Restricted:
    bound, estimator, function = shared
    target = Target(matrix, namespace(value).zeros_like(value), function)
    return _solve(estimator, bound, y, target, value, *start)


def _solve(
    estimator: Estimator,
    bound: Problem,
    y: Responses,
    target: Target,
    value: Components,
    phi: Vector,
    cov: Matrix,
    tolerance: Scalar,
    aim: Aim,
) -> Restricted:
    restriction = Restriction(target, value, cov)
    coordinates = bound.coordinates
    start = restriction.project(coordinates, phi)

    def evaluate(data: _Lane, point: Vector) -> Equations:
        bound, y, (target, _, cov), _ = data
        at = estimator.equations(bound, y, point)
        jacobian = target.in_working(coordinates, point)[1]
        if bound.likelihood.box is not None:
            at = _held_by_bounds(at, bound.likelihood, point, jacobian)
        normals = transposed(jacobian)
        pull = times(jacobian, times(at.inverse.matrix, at.value))
        spread = jacobian @ estimator.covariance(bound, y, point, at) @ normals
        score = norm(pull, invert(spread).matrix) ** 2
        # Stiffening across the restriction leaves the steps along it unchanged, and makes an
        # observed information definite where only its restricted part is.
        precision = invert(jacobian @ cov @ normals).matrix
        stiff = at.information + _STIFFENING * normals @ precision @ jacobian
        inverse = invert(stiff)
        across = inverse.matrix @ normals
        along = inverse.matrix - across @ invert(jacobian @ across).matrix @ transposed(across)
        # The determinant is withheld: a supremum at an infinite nuisance parameter will do.
        restricted = Inverse(
            along, filled(point, 0.0), inverse.definite & bound.likelihood.admits(point)
        )
        extra = inverse.matrix, select(at.inverse.definite, score, score * np.nan), pull[..., 0][()]
        return at._replace(information=stiff, inverse=restricted, extra=extra)

    def advance(data: _Lane, point: Vector, step: Vector) -> Vector:
        return data[2].project(coordinates, bound.likelihood.advance(point, step))

    def suffices(data: _Lane, at: Equations, length: Scalar) -> Flag:
        objective = np.nan if at.loglik is None else at.loglik + at.penalty
        # Against an edge that makes the information infinite, steps are short from the start.
        growth = (at.information * data[2].cov).sum((-2, -1)) / (phi.shape[-1] + _STIFFENING)
        return (growth < _STEADY) & data[3].allows(objective, at.extra[1], length)

    zero = filled(phi, 0.0)
    has_loglik = bound.likelihood.has_loglik
    settings = controls()._replace(tolerance=tolerance)
    data = bound.near(start), y, restriction, aim
    root = find_root(
        evaluate,
        advance,
        start,
        settings,
        data,
        has_loglik,
        (cov, zero, zero),
        bound.likelihood.score_is_gradient,
        # Steps along a curved edge would only creep.
        bound.likelihood.is_cornered if bound.likelihood.cone else None,
        must_settle=False,
        suffices=suffices,
    )
    at = root.equations
    # Only a search that stalled outside a shortcut's box is worth repeating by the rule.
    by_shortcut = bound.expectation is not None and bound.expectation.shortcut is not None
    inexact = ((root.status == Status.CONVERGED) | by_shortcut) & ~bound.passes(at.error)
    status = first_status((inexact, Status.INEXACT), otherwise=root.status)
    objective = at.loglik + at.penalty if has_loglik else zero
    growth = (at.information * cov).sum((-2, -1))
    is_swollen = (status == Status.CONVERGED) & (growth > by_precision(*_SWOLLEN))
    cov = _unstiffened(at.extra[0], target.in_working(coordinates, root.phi)[1], cov)
    score = bound.kind.score_statistic(estimator, bound, y, root, at.extra[1])
    rest = status, filled(phi, False), is_swollen
    return Restricted(root.phi, cov, objective, score, at.extra[2], *rest)


class _Misfit(NamedTuple):
    restriction: Restriction

    def __call__(self, coordinates: Coordinates, phi: Vector) -> tuple[Scalar, Vector, Matrix]:
        target, value, cov = self.restriction
        current, jacobian = target.in_working(coordinates, phi)
        precision = invert(jacobian @ cov @ transposed(jacobian)).matrix
        pull = times(precision, value - current)
        normals = transposed(jacobian)
        return (
            inner(current - value, pull) / 2,
            times(normals, pull),
            normals @ precision @ jacobian,
        )


def _solve_on_edge(
    estimator: Estimator, last: Restricted, data: tuple[Problem, Responses, Restriction, Vector]
) -> Restricted:
    """As `_solve`, where an edge of the parameter space holds the other parameters."""
    bound, y, restriction, start = data
    found, at, cov = restricted_along_the_edge(estimator, bound, y, start, _Misfit(restriction))
    jacobian = restriction.target.in_working(bound.coordinates, found.phi)[1]
    pull = times(jacobian, times(at.inverse.matrix, at.value))
    score = norm(pull, invert(jacobian @ cov @ transposed(jacobian)).matrix) ** 2
    objective = found.loglik + found.penalty
    rest = found.status, filled(start, False), last.is_swollen
    return Restricted(found.phi, restriction.cov, objective, score, pull[..., 0][()], *rest)


@node
class _Within:
    """A likelihood under a restriction, with what `maximise` reads of one."""

    whole: Likelihood
    restriction: Restriction

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    def of_lanes(self, index: Array) -> "_Within":
        return _Within(*take((self.whole, self.restriction), index))

    def for_search(self) -> "_Within":
        return _Within(self.whole.for_search(), self.restriction)

    def advance(self, phi: Vector, step: Vector) -> Vector:
        return self.restriction.project(self.whole.coordinates, self.whole.advance(phi, step))

    def observed(self, phi: Vector, y: Responses) -> Observed:
        loglik, score, information = self.whole.observed(phi, y)
        across = _Misfit(self.restriction)(self.whole.coordinates, phi)[2]
        along = np.eye(phi.shape[-1], dtype=phi.dtype) - across @ self.restriction.cov
        return Observed(
            loglik, times(along, score), along @ information @ transposed(along) + across
        )


def _supremum(last: Restricted, data: tuple[Problem, Responses, Restriction, Vector]) -> Restricted:
    """For a likelihood ratio by ML, where scoring stalled on its way to an infinite estimate."""
    bound, y, restriction, start = data

    def climb(
        likelihood: Likelihood, restriction: Restriction, y: Responses, phi: Vector
    ) -> Solution:
        within = cast(Likelihood, _Within(likelihood, restriction))
        return maximise(within, y, phi, controls(_FOR_RATIO))

    # There are often several ways to infinity.
    starts = np.concatenate([[last.phi, start], scattered(bound, start, restriction.cov, _WAYS)])
    outer = bound.likelihood, restriction, y
    numbers = replace(bound, expectation=None).work
    tops = for_samples(climb, outer, (starts,), start.shape[:-1], numbers)
    found = highest(np.where(tops.usable, tops.loglik, -np.inf), tops)
    none = last.score * np.nan
    status = filled(start, int(Status.CONVERGED))
    rest = status, ~found.converged, last.is_swollen
    point = Restricted(found.phi, restriction.cov, found.loglik, none, last.pull, *rest)
    return select(found.usable, point, last)


def _held_by_bounds(
    at: Equations, likelihood: Likelihood, phi: Vector, jacobian: Jacobian
) -> Equations:
    """With a parameter that the step would take past its bound stiffened, so that it stops there.

    As it nears the bound the stiffness grows without limit, and the others' steps become those
    with it held (Coleman and Li, 1996).
    """
    basis = likelihood.coordinates.basis
    cov = at.inverse.matrix
    xp = namespace(phi)
    across = cov @ transposed(jacobian)
    along = cov - across @ invert(jacobian @ across).matrix @ transposed(across)
    step = times(along, at.value) @ basis.T
    variances = likelihood.coordinates.variances(along)
    assert likelihood.box is not None
    size = likelihood.coordinates.variances(cov) ** 0.5
    room = likelihood.box.room(likelihood.coordinates.to_theta(phi), step) - _NEAREST * size
    is_held = (
        (abs(step) > room) & (variances > _TINY_SHARE * size**2) & at.inverse.definite[..., None]
    )
    stiffness = (abs(step) / xp.maximum(room, _TINY_SHARE * _NEAREST * size) - 1).clip(
        0
    ) / variances
    information = at.information + basis.T * xp.where(is_held, stiffness, 0)[..., None, :] @ basis
    stiff = at._replace(information=information, inverse=invert(information))
    return select(is_held.any(-1), stiff, at)


def _unstiffened(stiff: Matrix, jacobian: Jacobian, before: Matrix) -> Matrix:
    """`stiff` with the target's variance as it was `before`, lest a path stiffen at every fit."""
    normals = transposed(jacobian)
    slopes = stiff @ normals @ invert(jacobian @ stiff @ normals).matrix
    return stiff + slopes @ (jacobian @ (before - stiff) @ normals) @ transposed(slopes)


class Summit(NamedTuple):
    """The maximum of the penalised log-likelihood, and a moderate point to set out from.

    `edge`, `pinned` and `drift` are the `Solution`'s. The boundary may leave other parameters
    `undetermined`.
    """

    objective: Scalar
    phi: Vector
    cov: Matrix
    infinite: Flag
    needs_search: Flag
    on_edge: Flag
    edge: Theta
    undetermined: Flag
    pinned: Flag
    drift: Theta


# At a point t along a walk: the statistic, and the point with the status that it leaves.
Statistic = Callable[["Walk", Scalar, Restricted], tuple[Scalar, Restricted]]


def _is_flat_edge(bound: Problem, y: Responses, found: Solution) -> Flag:
    """Where an ML estimate is on an edge at which there is no information to measure steps by."""
    likelihood = bound.likelihood
    coordinates = bound.coordinates
    loglik, _, information = likelihood.observed(found.phi, y)
    way = (found.phi - bound.origin) @ coordinates.basis.T * found.pinned @ coordinates.inverse.T
    gain = loglik - likelihood.loglik(bound.origin + 0 * found.phi, y)
    return found.on_edge & (is_saturated(way, gain, information) | np.isnan(found.drift).any(-1))


def _a_little_below(bound: Problem, y: Responses, found: Solution) -> Vector:
    """The point on the way to the start at which the log-likelihood has begun to fall."""
    phi, way = found.phi, bound.origin - found.phi
    for _ in range(_HALVINGS):
        way = way / 2
        phi = select(bound.likelihood.loglik(phi + way, y) > found.loglik - _BELOW, phi + way, phi)
    return phi


def summit(
    estimator: Estimator, bound: Problem, y: Responses, found: Solution, warm_start: Vector
) -> Summit:
    """Where the estimate is infinite, searches set out from `warm_start`."""
    infinite = found.status == Status.INFINITE
    phi = select(
        infinite, namespace(found.phi).broadcast_to(warm_start, found.phi.shape), found.phi
    )
    may_be_flat = type(estimator) is ML and not bound.likelihood.states_its_edges
    may_be_flat = may_be_flat and namespace(phi) is np and bool(found.on_edge.any())
    if may_be_flat and (is_flat := _is_flat_edge(bound, y, found)).any():
        phi = select(is_flat, _a_little_below(bound, y, found), phi)
        infinite = infinite | is_flat
    at = estimator.equations(bound.near(phi), y, phi)
    objective = filled(phi, 0.0)
    if at.loglik is not None:
        objective = select(infinite, found.loglik, at.loglik + at.penalty)
    needs_search = may_have_others(bound, found, penalised=True)
    cov = at.inverse.matrix
    if namespace(phi) is np and found.on_edge.any():
        if not bound.likelihood.states_its_edges:
            # Where a mean meets the end of its range, the information is infinite.
            inside = phi + _INSIDE * (bound.origin - phi)
            there = estimator.equations(bound.near(inside), y, inside)
            at = select(found.on_edge & ~infinite & there.inverse.definite, there, at)
        mended = invert(made_definite(at.information)).matrix
        cov = select(at.inverse.definite, at.inverse.matrix, mended)
    edge = found.edge + namespace(phi).zeros_like(found.drift)
    undetermined = found.on_edge[..., None] & (found.drift != 0)
    boundary = found.pinned.any(-1), edge, undetermined, found.pinned, found.drift
    return Summit(objective, phi, cov, infinite, needs_search, *boundary)


class Walk(NamedTuple):
    """The restrictions target = centre + t · direction, each solved to within `tolerance`.

    `extra` is whatever else the statistic needs of each lane. No fit goes past any `edge`, and
    a statistic that is still short of any `critical` value there is taken to reach it. A walk
    `for_ratio` wants only heights, so its other parameters may be infinite. With an `aim`, fits
    that are far from it are rough.
    """

    bound: Problem
    y: Responses
    top: Summit
    target: Target
    centre: Components
    direction: Components
    tolerance: Scalar
    extra: Tree = None
    edge: Scalar | None = None
    critical: Scalar | None = None
    for_ratio: Flag | None = None
    aim: Aim | None = None

    def fit(
        self,
        estimator: Estimator,
        t: Scalar,
        phi: Vector,
        cov: Matrix,
        guess: Vector | None = None,
        is_scattered: bool = False,
        was_swollen: Flag = False,
    ) -> Restricted:
        """From `phi`, or from a `guess` that may lie outside the parameter space."""
        bound, y, top, target, centre, direction, tolerance, _, edge, _, for_ratio, aim = self
        t = t if edge is None else np.minimum(t, np.maximum(edge - _SHORT_OF_THE_EDGE, 0))
        value = centre + t[..., None] * direction
        start = phi if guess is None else guess
        if namespace(phi) is np and np.any(was_swollen):
            # Scoring would only creep, so it is made to give up at once.
            start = select(was_swollen, start * np.nan, start)
        point = solve_restricted(estimator, bound, y, target, value, start, cov, tolerance, aim)
        if namespace(phi) is not np:
            return point
        # From on an edge, or near a curved one, even the nearest restricted point may be outside.
        is_near = top.on_edge & ~top.undetermined.any(-1) | (bound.likelihood.cone is not None)
        has_failed = ~np.isin(point.status, (Status.CONVERGED, Status.INEXACT))
        needed = (point.status == Status.BOUNDARY) | has_failed & is_near
        is_swollen = was_swollen | point.is_swollen & ~top.infinite & (bound.likelihood.box is None)
        point = point._replace(is_swollen=is_swollen)
        needed |= is_swollen
        if is_scattered and bound.likelihood.box is None:
            # What stops such a start is saturation, unless the model is known to have an edge.
            needed &= top.on_edge
        if edge is not None:
            # A walk that goes nowhere has the estimate itself.
            point = select(edge == 0, _unrestricted(top), point)
            needed &= edge > 0
        data = bound, y, Restriction(target, value, top.cov), phi
        if (needed := needed & _is_allowed(bound, target, value)).any():
            point = only_where(needed, partial(_solve_on_edge, estimator), point, data)
        if for_ratio is None or type(estimator) is not ML:
            return point
        return only_where(
            for_ratio & (point.status == Status.NOT_CONVERGED), _supremum, point, data
        )

    def follow(
        self, estimator: Estimator, statistic: Statistic, goal: Goal, origin: Restricted
    ) -> Path:
        def fit_at(walk: Walk, t: Scalar, last: Stop, extrapolated: Vector) -> Stop:
            # Going on from the last point would push an infinite nuisance parameter ever further.
            top = walk.top
            is_far = top.infinite | last.extra.is_infinite
            phi, cov = select(is_far, top[1:3], last.extra[:2])
            guess = None
            if walk.critical is not None:
                miss = abs(last.statistic**0.5 - walk.critical**0.5)
                walk = walk._replace(aim=walk.aim and walk.aim._replace(last=miss))
                ahead = walk.bound.likelihood.advance(phi, extrapolated - phi)
                guess = select((miss < _CLOSING_IN) & ~is_far & ~top.on_edge, ahead, phi)
            point = walk.fit(estimator, t, phi, cov, guess, was_swollen=last.extra.is_swollen)
            is_outside = (point.status == Status.OUTSIDE) & (statistic in (by_ratio, by_score))
            if statistic is by_score and namespace(t) is np:
                point = only_where(is_outside, partial(_scored_inside, estimator), point, walk)
            value, point = statistic(walk, t, point)
            blocked = (point.status == Status.OUTSIDE) | (point.status == Status.UNIDENTIFIED)
            status = first_status((blocked, Status.NOT_FINITE), otherwise=point.status)
            if walk.critical is not None:
                edge = np.inf if walk.edge is None else walk.edge
                is_over = (is_outside | (t >= edge)) & (value < walk.critical) | (edge == 0)
                value = select(is_over, walk.critical, value)
                status = first_status((is_over & is_outside, Status.CONVERGED), otherwise=status)
            return Stop(value, point.phi, point, status)

        start = Stop(filled(origin.phi, 0.0), origin.phi, origin, origin.status)
        return follow(fit_at, start, goal, self)

    def highest(self, estimator: Estimator, t: Scalar, point: Restricted) -> Restricted:
        """`point`, or a higher maximum under the restriction at `t` from scattered starts."""

        def from_start(walk: Walk, t: Scalar, start: Vector) -> Restricted:
            return walk.fit(estimator, t, start, walk.top.cov, is_scattered=True)

        xp = namespace(point.phi)
        bound = self.bound
        top = self.top
        if bound.looks_further:
            starts = scattered(bound, top.phi, top.cov, _SCATTERED)
        else:
            starts = across_the_variance(bound, top.phi)
        found = for_samples(from_start, (self, t), (starts,), t.shape, bound.work, _steered(bound))
        best = highest(xp.where(found.status == Status.CONVERGED, found.objective, -np.inf), found)
        is_higher = best.objective > point.objective + by_precision(*_HIGHER)
        return select((best.status == Status.CONVERGED) & is_higher, best, point)


def _scored_inside(estimator: Estimator, end: Restricted, walk: Walk) -> Restricted:
    """The end of a target's range, with the score just short of it: the edge takes up its own."""
    value = walk.target(walk.bound.coordinates.to_theta(end.phi)) - _FIRST_STEP * walk.direction
    data = walk.bound, walk.y, Restriction(walk.target, value, walk.top.cov), walk.top.phi
    inside = _solve_on_edge(estimator, end, data)
    return end._replace(score=np.where(inside.status == Status.CONVERGED, inside.score, np.nan))


def _is_allowed(bound: Problem, target: Target, value: Components) -> Flag:
    """Unless a restriction sets a single parameter to a value beyond its bounds."""
    if (box := bound.likelihood.box) is None or target.function is not None:
        return np.True_
    is_single = (target.matrix != 0) & ((target.matrix != 0).sum(-1, keepdims=True) == 1)
    return (box.holds((value + target.shift)[..., None] / target.matrix) | ~is_single).all((-2, -1))


def _varies_in_peaks(estimator: Estimator, bound: Problem) -> bool:
    """Whether a restricted fit may have a higher maximum at another variance, as rows' may."""
    likelihood = bound.likelihood
    has_variance = bound.kind.has_variances and likelihood.is_rowwise and likelihood.box is not None
    return has_variance and estimator._is_maximiser and not bound.looks_further


def _steered(bound: Problem) -> int | None:
    return None if bound.restricter is None else bound.restricter.steered(bound.likelihood.length)


def _tolerance(top: Summit, for_ratio: bool = False) -> Scalar:
    """An infinite estimate's fits stop before their information is lost in rounding."""
    finite, infinite = (
        controls(t).tolerance for t in (_FOR_RATIO if for_ratio else _FOR_SCORE, _FOR_INFINITE)
    )
    return filled(top.phi, 0.0) + select(top.infinite, infinite, finite)


def _unrestricted(top: Summit) -> Restricted:
    zero = filled(top.phi, 0.0)
    no = filled(top.phi, False)
    return Restricted(top.phi, top.cov, zero, zero, zero, filled(top.phi, 0), no, no)


def at_null(
    estimator: Estimator,
    bound: Problem,
    y: Responses,
    top: Summit,
    target: Target,
    for_ratio: Flag = False,
) -> Restricted:
    """The solution under target = 0: in one leap, or in stages where that fails."""
    zero = filled(top.phi, 0.0)
    centre = target(bound.coordinates.to_theta(top.phi))
    goal = Goal(zero, zero + 1, zero, speed=zero + 1, tolerance=zero + by_precision(*_AT_NULL))
    walk = Walk(bound, y, top, target, centre, -centre, _tolerance(top))
    walk = walk._replace(for_ratio=filled(top.phi, True) & for_ratio)
    path = walk.follow(estimator, lambda _, t, point: (0 * t, point), goal, _unrestricted(top))
    point = path.last.extra._replace(status=path.status)
    if _varies_in_peaks(estimator, bound):
        return walk.highest(estimator, zero + 1, point)
    if not bound.looks_further:
        return point
    return only_where(
        top.needs_search, lambda p, d: d[0].highest(estimator, d[1], p), point, (walk, zero + 1)
    )


def _past_lower_maxima(estimator: Estimator, walk: Walk, goal: Goal) -> Path:
    """Follow the ratio to its goal; and on from there, while a higher maximum is found there."""
    xp = namespace(goal.root)
    zero = filled(walk.top.phi, 0.0)

    def leg(state: tuple[Path, Scalar, Count], data: tuple[Walk, Goal]) -> tuple:
        last, gone, legs = state
        walk, goal = data
        onward = walk._replace(centre=walk.centre + gone[..., None] * walk.direction)
        care = _CAREFUL ** xp.minimum(legs, _MOST_CARE).astype(gone.dtype)
        goal = goal._replace(speed=goal.speed / care)
        onward = onward if walk.edge is None else onward._replace(edge=walk.edge - gone)
        path = onward.follow(estimator, by_ratio, goal, last.last.extra)
        # A lower maximum, met further out, makes a path close in on a place short of its goal.
        misled = (path.excess < -_MISSED * goal.tolerance) & (path.t > _CAREFUL)
        path = path._replace(t=path.t + gone, aim=path.aim + gone)
        loosely = walk._replace(tolerance=xp.maximum(walk.tolerance, _FOR_HEIGHT), aim=None)
        best = loosely.highest(estimator, path.t, path.last.extra)
        is_higher = best.objective > path.last.extra.objective
        goes_on = (is_higher | misled) & (path.status != Status.INFINITE)
        status = first_status((goes_on & (legs < _MOST_LEGS), RUNNING), otherwise=path.status)
        excess = xp.where(goes_on, np.nan, path.excess)[()]
        stop = path.last._replace(extra=best)
        return path._replace(last=stop, excess=excess, status=status), path.t, legs + 1

    none = filled(walk.top.phi, 0)
    start = setting_out(Stop(zero, walk.top.phi, _unrestricted(walk.top), none), goal)
    return drive(leg, (start, zero, none), (walk, goal), lambda state: is_ended(state[0]))[0]


def by_ratio(walk: Walk, t: Scalar, point: Restricted) -> tuple[Scalar, Restricted]:
    """The likelihood ratio, as a `Statistic`."""
    return namespace(point.phi).maximum(2 * (walk.top.objective - point.objective), 0), point


def by_score(walk: Walk, t: Scalar, point: Restricted) -> tuple[Scalar, Restricted]:
    return point.score, point


def _near_a_bound(bound: Problem, top: Summit, phi: Vector) -> Flag:
    if (box := bound.likelihood.box) is None:
        return np.False_
    return box.is_reached(*map(bound.coordinates.to_theta, (top.phi, phi)))


def _edge(walk: Walk) -> Scalar | None:
    """Where a walk in one parameter meets its bound, if the bounds are the only edges."""
    bound, _, top, target, *_ = walk
    box = walk.bound.likelihood.box
    if box is None or not bound.likelihood.states_its_edges or target.function is not None:
        return None
    row = target.matrix[..., 0, :]
    move = np.where((row != 0).sum(-1, keepdims=True) == 1, walk.direction / row, np.inf)
    room = box.room(bound.coordinates.to_theta(top.phi), move) / abs(move)
    return np.where(np.isfinite(move), room, np.inf).min(-1)


def along(bound: Problem, y: Responses, top: Summit, one: Target, side: Scalar) -> Walk:
    """The walk from the estimate of one component, in steps of `side` standard errors."""
    centre, jacobian = one.in_working(bound.coordinates, top.phi)
    unit = side * norm(jacobian[..., 0, :], top.cov)
    return Walk(bound, y, top, one, centre, unit[..., None], _tolerance(top))


def _leads_outside(walk: Walk) -> Flag:
    """Whether each parameter that could move the target this way is at its bound already."""
    bound, _, top, target, *_ = walk
    if (box := bound.likelihood.box) is None:
        return np.False_
    theta = bound.coordinates.to_theta(top.phi)
    se = bound.coordinates.variances(top.cov) ** 0.5
    effects = target.linearised(theta)[1][..., 0, :] * se * walk.direction
    is_idle = abs(effects) <= _FIRST_STEP * abs(effects).max(-1, keepdims=True)
    return (is_idle | (box.room(theta, effects) < _FIRST_STEP * se)).all(-1)


def _foregone(walk: Walk) -> tuple[Flag, Scalar]:
    """Where a limit needs no walk, and the value of any edge ahead that holds its parameter.

    For an undetermined one it is NaN, since the statistic is 0 until it jumps. Unstated edges that
    hold several parameters may bound only their sum, and then a walk must tell.
    """
    bound, _, top, target, centre, direction, *_ = walk
    if target.function is not None:
        return top.undetermined.any(-1), filled(top.phi, np.nan)
    row = target.matrix[..., 0, :]
    edge = np.where(row != 0, row * top.edge, 0).sum(-1) - target.shift[..., 0]
    is_ahead = ((row != 0).sum(-1) == 1) & ((edge - centre[..., 0]) * direction[..., 0] > 0)
    is_sure = (top.pinned.sum(-1) == 1) | top.infinite | bound.likelihood.states_its_edges
    is_foregone = is_ahead & is_sure | (top.undetermined & (row != 0)).any(-1)
    return is_foregone, select(is_foregone | is_ahead, edge, edge * np.nan)


def _stopped_where_held(
    estimator: Estimator, walk: Walk, statistic: Statistic, is_held: Flag
) -> Walk:
    """With an edge at once, where an estimate on the boundary is itself the limit.

    So it is if the first step leaves the parameter space, or is already rejected, as by a score.
    """
    top = walk.top
    t = filled(top.phi, _FIRST_STEP)
    first = walk.centre + t[..., None] * walk.direction
    is_held = is_held | ~_is_allowed(walk.bound, walk.target, first) | _leads_outside(walk)
    if statistic is by_score:
        is_held |= ~top.infinite & (walk.fit(estimator, t, top.phi, top.cov).score > walk.critical)
    edge = t + np.inf if walk.edge is None else walk.edge
    return walk._replace(edge=select(is_held & top.on_edge, 0 * t, edge))


def _leads_to_estimate(walk: Walk) -> Flag:
    """Whether the estimate is infinite, and lies the way that the walk goes."""
    if walk.target.function is not None:
        return np.False_
    row = walk.target.matrix[..., 0, :] * walk.direction
    pulls = namespace(row).where(row != 0, row * walk.top.drift, 0)
    return (pulls >= 0).all(-1) & (pulls > 0).any(-1)


def _accepts_zero(estimator: Estimator, walk: Walk) -> Flag:
    """Whether the ratio accepts the end of a walk to a variance of zero, even with no refit.

    Fits only creep towards that end, where the edge of the positive definite matrices is sharpest.
    """
    bound, y, top, target, _, direction, *_ = walk
    if (cone := bound.likelihood.cone) is None or walk.edge is None:
        return np.False_
    slope = target.in_working(bound.coordinates, top.phi)[1][..., 0, :]
    phi = cone.rescaled(top.phi, slope, direction[..., 0] * walk.edge * (1 - _TINY_SHARE))
    if not (has_moved := (phi != top.phi).any(-1)).any():
        return has_moved
    at = estimator.equations(bound.near(phi), y, phi)
    return has_moved & (2 * (top.objective - at.loglik - at.penalty) < walk.critical)


def _off_the_pole(estimator: Estimator, walk: Walk, statistic: Statistic) -> tuple[Walk, Flag]:
    """The walk from part of the way, where a function slows; and where a pole lies just ahead.

    Near a pole, as of a ratio whose denominator may be 0, one standard error would stride past all
    the values that are rejected. Along a line in the parameters they come at the usual pace.
    """
    bound, _, top, target, centre, direction, *_ = walk
    assert walk.critical is not None
    root = walk.critical[..., None] ** 0.5
    slope = target.in_working(bound.coordinates, top.phi)[1][..., 0, :]
    points = [top.phi + h * root * times(top.cov, slope) / direction for h in _ALONG_THE_LINE]
    near, far = (target.in_working(bound.coordinates, phi)[0] for phi in points)
    first, second = (((b - a) / direction / root)[..., 0] for a, b in ((centre, near), (near, far)))
    is_plain = (second > 0) & ~top.on_edge & ~top.infinite
    is_at_pole = is_plain & (first < -_AT_POLE * second)
    slows = is_plain & (first > 0) & (first + second < _SLOWING * _ALONG_THE_LINE[1])
    if not slows.any():
        return walk, is_at_pole
    onward = walk._replace(centre=near, direction=(far - near) / root)
    zero = filled(top.phi, 0.0)
    value, point = statistic(onward, zero, onward.fit(estimator, zero, points[0], top.cov))
    slows &= (point.status == Status.CONVERGED) & (value < walk.critical)
    moved = point.phi, onward.centre, onward.direction
    phi, centre, direction = select(slows, moved, (top.phi, centre, direction))
    return walk._replace(top=top._replace(phi=phi), centre=centre, direction=direction), is_at_pole


def _steps_over(estimator: Estimator, _: Flag, data: tuple[Walk, Path]) -> Flag:
    """Whether a path's statistic jumps past its goal while the fits stay on one root.

    A score statistic does where another parameter leaves its bound, and so gains a variance.
    """
    walk, path = data
    phi, cov = path.last.extra[:2]
    walk = walk._replace(aim=None)
    short, past = (walk.fit(estimator, path.inside + side * _ASTRIDE, phi, cov) for side in (-1, 1))
    is_same = norm(past.phi - short.phi, invert(walk.top.cov).matrix) < _SAME_ROOT
    is_fitted = (short.status == Status.CONVERGED) & (past.status == Status.CONVERGED)
    return is_fitted & is_same & (short.score < walk.critical) & (walk.critical < past.score)


def limit(estimator: Estimator, walk: Walk, statistic: Statistic, root: Scalar) -> Scalar:
    """The value of the walk's target at which the square root of a statistic reaches `root`."""
    is_rough = statistic in (by_ratio, by_score)
    found = _limit(estimator, walk, statistic, root, is_rough)
    if not is_rough or namespace(walk.top.phi) is not np:
        return found

    def in_full(_: Scalar, data: tuple[Walk, Scalar]) -> Scalar:
        return _limit(estimator, data[0], statistic, data[1], False)

    # Beside an edge, a rough fit can mislead a path.
    is_regular = ~walk.top.on_edge & ~walk.top.infinite
    return only_where(np.isnan(found) & is_regular, in_full, found, (walk, root + 0 * is_regular))


def _limit(
    estimator: Estimator, walk: Walk, statistic: Statistic, root: Scalar, is_rough: bool
) -> Scalar:
    bound = walk.bound
    top = walk.top
    zero = filled(walk.top.phi, 0.0)
    size = root + (root == 0)
    # The secant after the last fit is far closer than that fit, and a replicate needs no more.
    close = by_precision(*_AT_LIMIT)
    if statistic not in (by_ratio, by_score):
        close = namespace(zero).clip(
            _OF_FIT_TOLERANCE * bound.controls.tolerance, close, max(close, _LOOSEST_AT_LIMIT)
        )
    walk = walk._replace(tolerance=_tolerance(top, statistic is by_ratio), edge=_edge(walk))
    walk = walk._replace(critical=zero + size**2, for_ratio=filled(top.phi, statistic is by_ratio))
    centre = walk.centre[..., 0]
    is_endless = _leads_to_estimate(walk)
    if statistic is by_ratio:
        is_endless = is_endless | _accepts_zero(estimator, walk)
    if namespace(zero) is np and walk.target.function and statistic in (by_ratio, by_score):
        walk, is_endless = _off_the_pole(estimator, walk, statistic)
    goal = Goal(select(is_endless, zero, zero + 1 / size), zero, zero, zero + 1, close / size)
    is_foregone, foregone = filled(top.phi, False), zero + np.nan
    if namespace(zero) is np and top.on_edge.any():
        is_foregone, foregone = _foregone(walk)
        walk = _stopped_where_held(estimator, walk, statistic, is_foregone)
    if is_rough:
        # Towards an edge or infinity, steps are short long before a fit is done.
        is_regular = ~top.on_edge & ~top.infinite
        height = top.objective if statistic is by_ratio else zero + np.nan
        walk = walk._replace(aim=Aim(select(is_regular, zero + size, zero + np.nan), height, zero))
    if bound.looks_further or (statistic is by_ratio and _varies_in_peaks(estimator, bound)):
        path = _past_lower_maxima(estimator, walk, goal)
    else:
        path = walk.follow(estimator, statistic, goal, _unrestricted(walk.top))
    # Across a jump to another root the search closes in on a place that is no limit.
    arrived = abs(path.excess) <= _MISSED * goal.tolerance
    at_edge = (path.status == Status.OUTSIDE) & (path.t > 0)
    at_edge &= _near_a_bound(bound, top, path.last.theta)
    t = select(arrived, path.aim, select(at_edge, path.t, zero + np.nan))
    if namespace(zero) is np and statistic is by_score:
        has_jumped = (path.status == Status.CONVERGED) & ~arrived
        is_limit = only_where(has_jumped, partial(_steps_over, estimator), has_jumped, (walk, path))
        t = select(is_limit, path.inside, t)
    t = select(path.status == Status.INFINITE, zero + np.inf, t)
    t = t if walk.edge is None else np.minimum(t, walk.edge)
    found = select(root == 0, centre, walk.centre[..., 0] + walk.direction[..., 0] * t)
    if namespace(zero) is np and (is_outside := path.last.extra.status == Status.OUTSIDE).any():
        # The fit came as near as it could, which is the end of the target's range.
        farthest = walk.target(bound.coordinates.to_theta(path.last.theta))[..., 0]
        found = select(is_outside & arrived & (root != 0), farthest, found)
    is_past = abs(found - foregone) > _FIRST_STEP * abs(walk.direction[..., 0])
    return select(is_foregone | (foregone == foregone) & ~is_past, foregone, found)


def for_pairs(
    function: Callable[..., Scalar], lanes: tuple, count: int, goals: Probabilities
) -> Limits:
    """`function(*lanes, index, goal)` for each of `count` components and each goal.

    `lanes` starts with the model, the responses and the summit.
    """
    bound, _, top, *_ = lanes
    xp = namespace(top.phi)
    shape = top.phi.shape[:-1]
    pairs = xp.repeat(xp.arange(count), len(goals)), xp.tile(goals, count)
    inner = tuple(np.repeat(part[:, None], shape[0], 1) for part in pairs) if shape else pairs
    # Paths differ much in length, so a CPU compiles them in narrower batches than plain fits.
    numbers = (1 if xp is np or devices.room() else 4) * bound.work
    if bound.restricter is not None:
        # The host only steers, and the more fits it hands over at once the fewer lanes are idle.
        numbers = max(top.phi.shape[-1] ** 2 // 2, bound.likelihood.length)
    found = for_samples(function, lanes, inner, shape, numbers, _steered(bound))
    return found.reshape(*shape, count, len(goals))


def limits(
    estimator: Estimator,
    bound: Problem,
    y: Responses,
    top: Summit,
    target: Target,
    goals: Probabilities,
    statistic: Statistic,
) -> Limits:
    """Where the signed root of each component's statistic reaches each normal quantile."""

    def one(bound: Problem, y: Responses, top: Summit, index: Count, quantile: Scalar) -> Scalar:
        walk = along(bound, y, top, target.component(index), namespace(top.phi).sign(quantile))
        return limit(estimator, walk, statistic, abs(quantile))

    def accepts(lane: tuple, index: Count, end: Scalar, quantile: Scalar) -> Flag:
        """Whether the statistic is small again, far beyond one data set's limit."""
        bound, y, top = lane
        own = target.component(index)
        back = along(bound, y, top, own, -np.sign(quantile))._replace(critical=quantile**2)
        if _off_the_pole(estimator, back, statistic)[1]:
            return True
        centre = back.centre
        far = replace(own, shift=own.shift + centre + _FAR_BEYOND * (end - centre))
        point = at_null(estimator, bound, y, top, far, statistic is by_ratio)
        value = 2 * (top.objective - point.objective) if statistic is by_ratio else point.score
        return point.status == Status.CONVERGED and value < quantile**2

    found = for_pairs(one, (bound, y, top), len(target.shift), goals)
    if namespace(found) is not np or not target.function or statistic not in (by_ratio, by_score):
        return found
    # A ratio that is unbounded one way comes back from the other, as Fieller's two half-lines do.
    # An interval must hold both.
    is_opposite = np.isclose(goals, -goals[:, None]) & (goals != 0)
    is_plain = ~(top.infinite | top.on_edge)[..., None, None]
    is_half = (np.isinf(found) @ is_opposite) & np.isfinite(found) & is_plain
    for *lane, index, goal in np.argwhere(is_half):
        own = take((bound, y, top), *lane) if lane else (bound, y, top)
        if accepts(own, index, found[*lane, index, goal], goals[goal]):
            found[*lane, index, goal] = np.sign(goals[goal]) * np.inf
    return found
