"""Solves an estimator's equations along the edge of the parameter space, where they lead out of it.

The edges are linear inequalities: the model's constraints, and the places where a row's
log-likelihood stops being finite. Those are measured from inside, along each predictor in turn, so
the model need not state them. A curved one is followed from tangent to tangent.

A barrier μ Σ log(slack) keeps the solution inside them, and μ falls by stages. An inequality whose
slack falls with μ holds the solution; if none does, the root is an ordinary one after all. Any
restriction is met on the way, by a penalty that grows as 1/μ (Fiacco and McCormick, 1968).
"""

from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import ahead_of, by_precision, filled, namespace, select
from autobias.core.shapes import (
    Array,
    Count,
    Flag,
    Matrix,
    Predictors,
    Responses,
    Scalar,
    Theta,
    Vector,
)
from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator, checked_rule
from autobias.estimation.estimators.ml import ML
from autobias.estimation.newton import is_saturated
from autobias.estimation.problem import Problem
from autobias.estimation.scoring import Equations, find_root
from autobias.estimation.solution import Solution, controls, solution
from autobias.likelihood.design import Coordinates
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import add
from autobias.numerics.driver import drive, only_where
from autobias.numerics.linalg import diagonal, inner, invert, times, transposed

ByInequality = Float[Array, "*lanes inequalities"]

# Where a formula's own parameter space ends, if that concerns a single parameter.
USUAL_EDGES = 0.0, 1.0

# Edges are sought up to this multiple of the largest predictor away.
_REACH = 4.0
# Their tilt is measured over this share of the distance to the nearest.
_SIDESTEP = 0.01
# A row's inequality pushes until its slack is this multiple of its room.
_FARTHEST = 5.0

# From 1, each stage keeps this share of μ. It is solved to this multiple of √μ standard errors.
_KEPT, _LOOSENESS, _MOST_STEPS = 1e-2, 0.1, 100
# The stages, by precision.
_STAGES = 4, 2
# A restricted fit is wanted only for its statistic, which needs fewer.
_RESTRICTED_STAGES = 3, 2
# A restriction is out of reach if it is resisted by a slope of more standard errors than this.
_STEEPEST = 1e3
# A variance that grows by this factor in the last stage belongs to an infinite estimate.
_GROWTH = 2.0
# This share of the diagonal keeps a stiff inequality and a flat direction invertible together.
_DAMPING = 1e-13
# A variance that owes this share to the damping can no longer show that it grows.
_DAMPED = 0.1
# The search sets out from this share of the way back to the start.
_RETREAT = 0.05
# A slack that holds the solution falls like μ, or like its square root if the score vanishes there.
_HOLDING = 0.3
# A rule that passed a stage earlier may err by this much in the last.
_LOST_DIGITS = 1e-3
# A rise in log-likelihood, in the last stage, that shows it to have no maximum.
_SPIKE = 0.5
# A parameter takes no part in an inequality below this share of its normal.
_NO_PART = 1e-4
# An edge is placed to the last bit, by precision.
_BITS = 53, 24
# The way to a curved edge counts this many times over.
_CURVED = 1.25
# A curved edge is measured again up to so many times, and up to so many last moves ahead.
_MOST_TANGENTS, _LONGEST_LEAP = 40, 10.0


class Misfit(Protocol):
    """Minus half a restriction's squared gap in standard errors, its slope and its stiffness."""

    def __call__(self, coordinates: Coordinates, phi: Vector) -> tuple[Scalar, Vector, Matrix]: ...


class Inequalities(NamedTuple):
    """slack(φ) = room − normals · (φ − centre) > 0. With no inequality, the room is infinite."""

    centre: Vector
    normals: Float[Array, "*lanes inequalities q"]
    room: ByInequality
    pull: ByInequality
    misfit: Misfit | None = None

    def closing(self, phi: Vector, step: Vector) -> Array:
        """The share of the way to the nearest inequality that a step goes."""
        return (times(self.normals, step) / self.slack(phi)).max(-1)

    def slack(self, phi: Vector) -> ByInequality:
        return self.room - times(self.normals, phi - self.centre)

    def barrier(self, phi: Vector) -> tuple[Array, Vector, Matrix]:
        """Σ log s − pull · s, for s = slack/room, with its gradient and negative Hessian.

        Without a pull it would push a flat likelihood away from the inequalities for ever.
        """
        xp = namespace(phi)
        slack = self.slack(phi)
        share = xp.where(self.room < np.inf, slack / self.room, 1.0)
        pushes = self.normals / slack[..., None]
        slope = (pushes * (self.pull * share - 1)[..., None]).sum(-2)
        return (xp.log(share) - self.pull * (share - 1)).sum(-1), slope, transposed(pushes) @ pushes


def _predictors(likelihood: Likelihood, phi: Vector) -> Predictors:
    eta = likelihood.design.predictors(phi)
    return namespace(phi).broadcast_to(eta, (*eta.shape[:-1], likelihood.length))


def _finite_rows(likelihood: Likelihood, y: Responses, eta: Predictors) -> Array:
    value = likelihood.counted(likelihood.at(eta, y, 0)[0])
    return namespace(eta).isfinite(value.reshape(-1, *y.shape[: eta.ndim - 1]).sum(0))


def _distances(
    likelihood: Likelihood, y: Responses, eta: Predictors, axis: int, leap: Array
) -> Array:
    """What share of each `leap` in one predictor stays finite; infinity where all of it does."""
    xp = namespace(eta)
    along = ahead_of(np.arange(len(eta)) == axis, eta[0]) * leap

    def is_finite(share: Array) -> Array:
        return _finite_rows(likelihood, y, eta + share * along)

    def halve(state: tuple[Array, Array], _: None) -> tuple[Array, Array]:
        inside, count = state
        further = inside + 0.5 ** count.astype(inside.dtype)
        return xp.where(is_finite(further), further, inside), count + 1

    zero = xp.zeros(eta.shape[1:], eta.dtype)
    is_open = is_finite(zero + 1)
    halvings = by_precision(*_BITS) * ~is_open.all()
    share = drive(halve, (zero, xp.ones((), int)), done=lambda state: state[1] > halvings)[0]
    return xp.where(is_open, np.inf, share)


def _of_rows(
    likelihood: Likelihood, y: Responses, phi: Vector, origin: Vector
) -> list[tuple[Array, Array]]:
    xp = namespace(phi)
    design = likelihood.design
    eta = _predictors(likelihood, phi)
    size = xp.maximum(abs(eta), abs(design.predictors(origin))).max(-1, keepdims=True)
    leaps = _REACH * xp.where(size > 0, size, 1.0)
    axes = range(len(eta))
    shares = {
        (a, sign): _distances(likelihood, y, eta, a, sign * leaps[a])
        for a in axes
        for sign in (1, -1)
    }
    nearest = xp.stack([xp.minimum(shares[a, 1], shares[a, -1]).clip(0, 1) for a in axes])
    sidesteps = _SIDESTEP * nearest * leaps
    found = []
    for (a, sign), share in shares.items():
        if xp is np and not np.isfinite(share).any():
            continue
        normal = sign / leaps[a][..., None] * design.jacobian[a]
        for b in (b for b in axes if b != a):
            aside = eta + ahead_of(np.arange(len(eta)) == b, eta[0]) * sidesteps
            nearer = share - _distances(likelihood, y, aside, a, sign * leaps[a])
            tilt = xp.where(xp.isfinite(nearer), nearer / sidesteps[b], 0.0)
            normal = normal + tilt[..., None] * design.jacobian[b]
        found.append((xp.broadcast_to(normal, (*share.shape, phi.shape[-1])), share))
    return found


def _of_box(likelihood: Likelihood, phi: Vector) -> list[tuple[Array, Array]]:
    if (box := likelihood.box) is None:
        return []
    theta = likelihood.coordinates.to_theta(phi)
    basis = likelihood.coordinates.basis
    basis = namespace(phi).broadcast_to(basis, phi.shape[:-1] + basis.shape)
    return [(basis, box.upper - theta), (-basis, theta - box.lower)]


def find_inequalities(
    likelihood: Likelihood, y: Responses, phi: Vector, origin: Vector
) -> Inequalities:
    """The inequalities around `phi`, as far off as `origin` is and some more."""
    xp = namespace(phi)
    none = xp.zeros_like(phi)[..., None, :], xp.zeros_like(phi)[..., :1] + np.inf
    stated = [none, *_of_box(likelihood, phi)]
    is_known = likelihood.states_its_edges
    measured = [] if is_known else _of_rows(likelihood, y, phi, origin)
    normals, rooms = zip(*stated, *measured, strict=True)
    # Clusters that are predicted perfectly stay so as their variance grows, so that is pulled too.
    pulls = [
        xp.full_like(room, (is_known or i >= len(stated)) / _FARTHEST)
        for i, room in enumerate(rooms)
    ]
    return Inequalities(
        phi, xp.concatenate(normals, -2), *(xp.concatenate(a, -1) for a in (rooms, pulls))
    )


class _Stage(NamedTuple):
    """The last solution `found`, under this `barrier`, and the one `before`, of so many `solved`.

    `grows` marks the user's parameters whose variance was still growing when last it could be seen.
    """

    found: Solution
    before: Solution
    barrier: Scalar
    solved: Count
    is_stuck: Flag
    grows: Flag


def made_definite(matrix: Matrix) -> Matrix:
    """The matrix with its eigenvalues made positive: at an edge it need not be concave."""
    xp = namespace(matrix)
    size = abs(diagonal(matrix)) ** 0.5
    size = xp.where(size > 0, size, 1.0)
    scale = size[..., None] * size[..., None, :]
    values, vectors = xp.linalg.eigh(xp.nan_to_num(matrix / scale, posinf=0, neginf=0))
    return vectors * abs(values[..., None, :]) @ transposed(vectors) * scale


def _damping(information: Matrix) -> Matrix:
    return information * _DAMPING * np.eye(information.shape[-1], dtype=information.dtype)


def _grows(bound: Problem, at: Equations, last: _Stage) -> Flag:
    variances = bound.coordinates.variances
    cov = at.inverse.matrix
    is_damped = variances(cov @ _damping(at.information) @ cov) > _DAMPED * variances(cov)
    return (variances(cov) > _GROWTH * variances(last.found.cov)) | is_damped & last.grows


def _barrier(
    bound: Problem, inequalities: Inequalities, phi: Vector
) -> tuple[Scalar, Vector, Matrix]:
    cone = bound.likelihood.cone
    return add(inequalities.barrier(phi), cone.barrier(phi)) if cone else inequalities.barrier(phi)


def _times(
    weight: Scalar, value: Scalar, slope: Vector, stiffness: Matrix
) -> tuple[Scalar, Vector, Matrix]:
    return weight * value, weight[..., None] * slope, weight[..., None, None] * stiffness


def _inside(
    data: tuple[Problem, Responses, Inequalities, Scalar], phi: Vector, step: Vector
) -> Vector:
    """A step that leaves each inequality as much of its slack as the next stage would."""
    closing = data[2].closing(phi, step)
    if cone := data[0].likelihood.cone:
        # Along a curved edge, steps from so near it would be very short.
        closing = np.maximum(closing, _CURVED * cone.closing(phi, step))
    return phi + step / namespace(phi).maximum(closing / (1 - _KEPT), 1)[..., None]


def _held(
    estimator: Estimator,
    bound: Problem,
    y: Responses,
    inequalities: Inequalities,
    stages: float,
    first: float = _KEPT,
) -> _Stage:
    """Solutions from the inequalities' centre and μ = `first` on, for all stages that can be had.

    They are loose and heed no change in the information, so that an estimate which is infinite in
    other parameters, or a likelihood that loses its digits at the edge, ends them gracefully.
    """
    start = inequalities.centre
    has_loglik = bound.likelihood.has_loglik

    def evaluate(data: tuple[Problem, Responses, Inequalities, Scalar], phi: Vector) -> Equations:
        problem, y, inequalities, weight = data
        at = estimator.equations(problem, y, phi)
        terms = _times(weight, *_barrier(problem, inequalities, phi))
        if inequalities.misfit is not None:
            terms = add(terms, _times(1 / weight, *inequalities.misfit(problem.coordinates, phi)))
        value, slope, stiffness = terms
        is_concave = invert(at.information + stiffness).definite
        information = select(is_concave, at.information, made_definite(at.information)) + stiffness
        information = information + _damping(information)
        return at._replace(
            loglik=at.loglik + value if has_loglik else None,
            score=at.score + slope,
            information=information,
            inverse=invert(information)._replace(log_determinant=0 * value),
            extra=at.loglik if has_loglik else 0 * value,
        )

    def stage(state: _Stage, data: tuple[Problem, Responses, Inequalities]) -> _Stage:
        last = state.found
        barrier = state.barrier * _KEPT
        at_barrier = data[0].near(last.phi), *data[1:], barrier
        settings = controls(max_steps=_MOST_STEPS)._replace(tolerance=_LOOSENESS * barrier**0.5)
        root = find_root(evaluate, _inside, last.phi, settings, at_barrier, has_loglik, 0 * barrier)
        at = root.equations
        steps = last.iterations + root.evaluations
        ended = root.phi, at.inverse.matrix, at.extra, root.status, steps
        found = solution(bound.likelihood, *ended)._replace(error=at.error)
        grows = _grows(data[0], at, state)
        onward = _Stage(found, last, barrier, state.solved + 1, ~found.converged, grows)
        is_kept = found.converged & data[0].passes(at.error) | (state.solved < 2)
        return select(is_kept, onward, state._replace(is_stuck=~is_kept))

    zero = filled(start, 0.0)
    square = filled(start, 0.0, *start.shape[-1:] * 2)
    blank = solution(bound.likelihood, start, square, zero, Status.CONVERGED)
    grows = bound.coordinates.variances(square) > 0
    state = _Stage(
        blank, blank, zero + first / _KEPT, filled(start, 0), filled(start, False), grows
    )
    return drive(
        stage, state, (bound, y, inequalities), lambda s: s.is_stuck | (s.solved >= stages)
    )


def _pinned(bound: Problem, inequalities: Inequalities, last: _Stage) -> Flag:
    """Which of the user's parameters take part in an inequality that holds the solution."""
    holds = inequalities.slack(last.found.phi) < _HOLDING * inequalities.slack(last.before.phi)
    inverse = bound.coordinates.inverse
    # Each parameter's part is measured against the size of its column.
    parts = abs(inequalities.normals @ inverse) / (inverse**2).sum(0) ** 0.5
    largest = namespace(parts).nan_to_num(parts).max(-1, keepdims=True)
    pinned = (holds[..., None] & (parts > _NO_PART * largest)).any(-2)
    if cone := bound.likelihood.cone:
        fall = cone.barrier(last.found.phi)[0] - cone.barrier(last.before.phi)[0]
        pinned |= (fall < np.log(_HOLDING))[..., None] & cone.entries
    return pinned


def _is_unbounded(bound: Problem, inequalities: Inequalities, last: _Stage) -> Flag:
    """Whether the likelihood rose by more than the barrier can explain, at an unstated edge."""
    holds = inequalities.slack(last.found.phi) < _HOLDING * inequalities.slack(last.before.phi)
    stated = 1 + sum(room.shape[-1] for _, room in _of_box(bound.likelihood, last.found.phi))
    count = holds[..., stated:].sum(-1)
    rise = last.found.loglik - last.before.loglik
    return (count > 0) & (rise > _SPIKE + holds.sum(-1) * last.barrier / _KEPT)


def _bounds_met(bound: Problem, last: _Stage, pinned: Flag) -> Theta:
    """The bound that holds each of the user's parameters, or NaN."""
    theta, before = (bound.coordinates.to_theta(stage.phi) for stage in last[:2])
    xp = namespace(theta)
    met = theta * np.nan
    unstated = () if bound.likelihood.states_its_edges else USUAL_EDGES
    for ends in (*unstated, *(bound.likelihood.box or ())):
        met = xp.where(pinned & (abs(theta - ends) < _HOLDING * abs(before - ends)), ends, met)
    if cone := bound.likelihood.cone:
        # A variance of zero takes its covariances with it.
        places = np.tensordot(bound.coordinates.inverse.T, cone.slopes, 1)
        places = abs(places) > _NO_PART * abs(places).max((1, 2), keepdims=True)
        is_zero = (met == 0) @ (places.diagonal(0, 1, 2) & cone.entries[:, None])
        met = np.where(is_zero @ places.any(1).T & cone.entries, 0, met)
    return met


def _height_on_edge(bound: Problem, last: _Stage, found: Solution) -> Scalar:
    """The log-likelihood on the edge, by a secant, since the stages may have ended early."""
    xp = namespace(found.phi)
    now, before = (bound.coordinates.to_theta(stage.phi) - found.edge for stage in last[:2])
    left = xp.nan_to_num(now / (before - now)).max(-1)
    return found.loglik + left * xp.maximum(last.found.loglik - last.before.loglik, 0)


def _drift(bound: Problem, last: _Stage, origin: Vector) -> Theta:
    """The sign of each parameter that moves off with a variance that keeps growing, or else 0."""
    moved = (last.found.phi - origin) @ bound.coordinates.basis.T
    return namespace(moved).sign(moved) * last.grows


def _drift_if_saturated(bound: Problem, y: Responses, found: Solution, origin: Vector) -> Theta:
    """Where the likelihood has gone flat, it says nothing of the parameters that have bounds."""
    likelihood = bound.likelihood
    way = found.phi - origin
    xp = namespace(origin)
    loglik, _, information = likelihood.observed(found.phi, y)
    is_flat = is_saturated(way, loglik - likelihood.loglik(origin, y), information)
    drift = xp.sign(way @ bound.coordinates.basis.T)
    if (box := likelihood.box) is not None:
        is_bounded = xp.isfinite(box.lower) | xp.isfinite(box.upper)
        drift = xp.where(is_bounded & bound.free, np.nan, drift)
    if cone := likelihood.cone:
        drift = xp.where(cone.entries, np.nan, drift)
    return select(found.converged & is_flat, drift, found.drift)


def _along(
    estimator: Estimator, bound: Problem, y: Responses, inequalities: Inequalities, last: _Stage
) -> tuple[Equations, Matrix]:
    """The equations with the last barrier's push and stiffness, and the covariance that is left."""
    phi = last.found.phi
    near = bound.near(phi)
    at = estimator.equations(near, y, phi)
    _, slope, stiffness = _barrier(bound, inequalities, phi)
    inverse = invert(at.information + last.barrier[..., None, None] * stiffness)
    cov = inverse.matrix
    if estimator.sandwich:
        bread = cov @ at.information
        cov = bread @ estimator.covariance(near, y, phi, at) @ transposed(bread)
    return at._replace(score=at.score + last.barrier[..., None] * slope, inverse=inverse), cov


def _is_inside(likelihood: Likelihood, y: Responses, phi: Vector) -> Flag:
    return np.isfinite(likelihood.loglik(phi, y)) & likelihood.admits(phi)


def _retreated(likelihood: Likelihood, y: Responses, stalled: Vector, origin: Vector) -> Vector:
    """A little way back. Where that cuts across a curved edge, it is along one axis instead."""
    way = _RETREAT * (origin - stalled)
    start = stalled + way
    if namespace(stalled) is not np or likelihood.states_its_edges:
        return start
    axes = np.eye(way.shape[-1], dtype=way.dtype)
    for axis in (*axes, *-axes):
        if (is_inside := _is_inside(likelihood, y, start)).all():
            break
        start = select(is_inside, start, stalled + axis * way)
    return start


def _inequalities_near(
    estimator: Estimator,
    bound: Problem,
    y: Responses,
    stalled: Vector,
    origin: Vector,
    misfit: Misfit | None = None,
) -> Inequalities:
    start = _retreated(bound.likelihood, y, stalled, origin)
    inequalities = find_inequalities(bound.likelihood, y, start, origin)._replace(misfit=misfit)
    if namespace(stalled) is not np:
        return inequalities
    # Measured again from near the solution, they are true to its scale and to any curve.
    found = _held(estimator, bound, y, inequalities, 1).found

    def recentred(last: Solution, data: tuple[Problem, Responses, Misfit | None]) -> Solution:
        bound, y, misfit = data
        again = find_inequalities(bound.likelihood, y, last.phi, last.phi)._replace(misfit=misfit)
        return _held(estimator, bound, y, again, 2, first=1.0).found

    # A search that has crept along a curved edge gets on faster once it is pushed well inside.
    has_crept = ~found.converged & (bound.likelihood.cone is not None)
    near = only_where(has_crept, recentred, found, (bound, y, misfit)).phi
    return find_inequalities(bound.likelihood, y, near, near)._replace(misfit=misfit)


def _is_short_of_the_edge(
    bound: Problem, y: Responses, inequalities: Inequalities, last: _Stage
) -> Flag:
    """Whether a solution is held by the tangent to an edge that has since curved away."""
    likelihood = bound.likelihood
    phi = last.found.phi
    if likelihood.states_its_edges or len(likelihood.design.offset) == 1:
        return filled(phi, False)
    onward = -times(last.found.cov, inequalities.barrier(phi)[1])
    beyond = phi + 2 * onward / inequalities.closing(phi, onward)[..., None]
    is_held = last.found.converged & _pinned(bound, inequalities, last).any(-1)
    is_crossed = inequalities.slack(beyond) < -inequalities.slack(phi) / 2
    stated = 1 + sum(room.shape[-1] for _, room in _of_box(likelihood, phi))
    by_row = is_crossed[..., stated:].reshape(*is_held.shape, -1, likelihood.length).any(-2)
    is_finite = _finite_rows(likelihood, y, _predictors(likelihood, beyond))
    return is_held & (by_row & is_finite).any(-1)


def _round_the_curve(
    estimator: Estimator, bound: Problem, y: Responses, inequalities: Inequalities, stages: float
) -> tuple[Inequalities, _Stage]:
    """The solution that the edges hold, and their tangents there.

    Anderson's secant seeks the point of a curved edge whose tangent leads back to it.
    """
    last = _held(estimator, bound, y, inequalities, stages)
    if namespace(inequalities.centre) is not np:
        return inequalities, last
    misfit = inequalities.misfit
    earlier, earlier_miss = last.found.phi, 0 * last.found.phi
    for _ in range(_MOST_TANGENTS):
        is_short = _is_short_of_the_edge(bound, y, inequalities, last)
        if not is_short.any():
            return inequalities, last
        phi, cov = last.found.phi, last.found.cov
        miss = phi - inequalities.centre
        # The covariance has no part across the edge, so it measures the way along it.
        along = times(cov, miss - earlier_miss)
        leap = -inner(along, miss) / inner(along, miss - earlier_miss)
        near = phi + last.barrier[..., None] * times(cov, inequalities.barrier(phi)[1]) / _KEPT
        ahead = near + leap.clip(0, _LONGEST_LEAP)[..., None] * (phi - earlier)
        near = select(_is_inside(bound.likelihood, y, ahead), ahead, near)
        near = select(is_short, near, inequalities.centre)
        earlier, earlier_miss = phi, miss
        inequalities = find_inequalities(bound.likelihood, y, near, near)._replace(misfit=misfit)
        last = _held(estimator, bound, y, inequalities, stages)
    is_short = _is_short_of_the_edge(bound, y, inequalities, last)
    return inequalities, last._replace(found=last.found.unless(is_short, Status.NOT_CONVERGED))


def near_the_edge(bound: Problem, y: Responses, stalled: Vector, origin: Vector) -> Solution:
    """A warm start where the likelihood is greatest on the boundary: a little way inside it."""
    problem = ML(), replace(bound, expectation=None), y
    return _held(*problem, _inequalities_near(*problem, stalled, origin), 1).found


def restricted_along_the_edge(
    estimator: Estimator, bound: Problem, y: Responses, start: Vector, misfit: Misfit
) -> tuple[Solution, Equations, Matrix]:
    """The solution under a restriction that `start` need not meet, with what `_along` gives.

    It is OUTSIDE where the restriction leaves the parameter space, and then as near as can be.
    """
    origin = np.broadcast_to(bound.origin, start.shape)
    steering = bound if estimator.needs_expectation else replace(bound, expectation=None)
    inequalities = _inequalities_near(estimator, steering, y, start, origin, misfit)
    stages = by_precision(*_RESTRICTED_STAGES)
    inequalities, last = _round_the_curve(estimator, steering, y, inequalities, stages)
    at, cov = _along(estimator, bound, y, inequalities, last)
    # The gap that is left is μ times the likelihood's slope across it, which closing it would cost.
    cost = -2 * misfit(bound.coordinates, last.found.phi)[0] / last.barrier
    is_outside = cost > _STEEPEST**2 * last.barrier
    found = last.found._replace(penalty=at.penalty - cost * ~is_outside)
    return checked_rule(steering, found).unless(is_outside, Status.OUTSIDE), at, cov


def along_the_edge(
    estimator: Estimator, bound: Problem, y: Responses, stalled: Vector, origin: Vector
) -> Solution:
    """The solution from where a search `stalled`: BOUNDARY and `pinned`, or CONVERGED if inside."""
    steering = bound if estimator.needs_expectation else replace(bound, expectation=None)
    inequalities = _inequalities_near(estimator, steering, y, stalled, origin)
    stages = by_precision(*_STAGES)
    inequalities, last = _round_the_curve(estimator, steering, y, inequalities, stages)
    pinned = _pinned(bound, inequalities, last)
    # A formula may lose its digits at an edge, as log Γ(y + 1/α) does, whatever the rule.
    is_rounding = pinned.any(-1) & (last.found.error < _LOST_DIGITS)
    error = select(
        is_rounding, namespace(pinned).fmin(last.before.error, last.found.error), last.found.error
    )
    found = checked_rule(steering, last.found._replace(error=error))
    found = found.unless(_is_unbounded(bound, inequalities, last), Status.BOUNDARY)
    pinned &= found.converged[..., None]
    at, cov = _along(estimator, bound, y, inequalities, last)
    found = found._replace(
        cov=select(
            at.inverse.definite & bound.passes(at.error) | estimator.sandwich, cov, found.cov
        ),
        pinned=pinned,
        penalty=at.penalty + 0 * found.penalty,
        edge=_bounds_met(bound, last, pinned),
    )
    if not bound.likelihood.states_its_edges:
        found = found._replace(loglik=_height_on_edge(bound, last, found))
    if isinstance(estimator, ML):
        found = found._replace(drift=_drift_if_saturated(bound, y, found, origin))
    drift = select(pinned.any(-1), _drift(bound, last, origin), found.drift)
    is_infinite = (drift != 0).any(-1)
    if estimator.needs_expectation:
        return found.unless(is_infinite, Status.NOT_CONVERGED).unless(
            pinned.any(-1), Status.BOUNDARY
        )
    found = found._replace(drift=drift).unless(is_infinite, Status.INFINITE)
    return found.unless(pinned.any(-1), Status.BOUNDARY)
