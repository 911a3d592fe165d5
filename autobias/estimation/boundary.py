"""Solves an estimator's equations along the edge of the parameter space, where they lead out of it.

A barrier μ Σ log(slack) keeps the solution inside the fences, and μ falls by stages. A fence whose
slack falls with μ holds the solution; if none does, the root is an ordinary one after all.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from autobias.core.arrays import by_precision, filled, namespace, select
from autobias.core.shapes import Count, Flag, Matrix, Responses, Scalar, Theta, Vector
from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator, vouched
from autobias.estimation.estimators.ml import ML
from autobias.estimation.fences import Fences, find_fences
from autobias.estimation.newton import is_saturated
from autobias.estimation.problem import Problem
from autobias.estimation.scoring import Equations, find_root
from autobias.estimation.solution import Solution, controls, solution
from autobias.numerics.blocks import add
from autobias.numerics.driver import drive
from autobias.numerics.linalg import diagonal, invert, transposed

# From 1, each stage keeps this share of μ. It is solved to this multiple of √μ standard errors.
_KEPT, _LOOSENESS, _MOST_STEPS = 1e-2, 0.1, 100
# A variance that grows by this factor in the last stage belongs to an infinite estimate.
_GROWTH = 2.0
# This share of the diagonal keeps a stiff fence and a flat direction invertible together.
_DAMPING = 1e-13
# A variance that owes this share to the damping can no longer show that it grows.
_DAMPED = 0.1
# The search sets out from this share of the way back to the start.
_RETREAT = 0.05
# A slack that holds the solution falls like μ, or like its square root if the score vanishes there.
_HOLDING = 0.3
# A parameter takes no part in a fence below this share of its normal.
_NO_PART = 1e-4


class _Stage(NamedTuple):
    """The last solution `found`, under this `barrier`, and the one `before`, of `count` in all.

    `grows` marks the user's parameters whose variance was still growing when last it could be seen.
    """

    found: Solution
    before: Solution
    barrier: Scalar
    count: Count
    is_stuck: Flag
    grows: Flag


def _definite(matrix: Matrix) -> Matrix:
    """The matrix with its eigenvalues made positive: at an edge it need not be concave."""
    xp, size = namespace(matrix), abs(diagonal(matrix)) ** 0.5
    size = xp.where(size > 0, size, 1.0)
    scale = size[..., None] * size[..., None, :]
    values, vectors = xp.linalg.eigh(xp.nan_to_num(matrix / scale, posinf=0, neginf=0))
    return vectors * abs(values[..., None, :]) @ transposed(vectors) * scale


def _damping(information: Matrix) -> Matrix:
    return information * _DAMPING * np.eye(information.shape[-1], dtype=information.dtype)


def _grows(bound: Problem, at: Equations, last: _Stage) -> Flag:
    variances, cov = bound.coordinates.variances, at.inverse.matrix
    is_damped = variances(cov @ _damping(at.information) @ cov) > _DAMPED * variances(cov)
    return (variances(cov) > _GROWTH * variances(last.found.cov)) | is_damped & last.grows


def _barrier(bound: Problem, fences: Fences, phi: Vector) -> tuple[Scalar, Vector, Matrix]:
    cone = bound.likelihood.cone
    return add(fences.barrier(phi), cone.barrier(phi)) if cone else fences.barrier(phi)


def _inside(data: tuple[Problem, Responses, Fences, Scalar], phi: Vector, step: Vector) -> Vector:
    """A step that leaves each fence as much of its slack as the next stage would."""
    closing = data[2].closing(phi, step)
    if cone := data[0].likelihood.cone:
        # Along a curved edge, steps from so near it would be very short.
        closing = np.maximum(closing, 1.25 * cone.closing(phi, step))
    return phi + step / namespace(phi).maximum(closing / (1 - _KEPT), 1)[..., None]


def _held(
    estimator: Estimator, bound: Problem, y: Responses, fences: Fences, stages: float
) -> _Stage:
    """Solutions from the fences' centre on, for as many stages as can be solved.

    They are loose and heed no change in the information, so that an estimate which is infinite in
    other parameters, or a likelihood that loses its digits at the edge, ends them gracefully.
    """
    start, has_loglik = fences.centre, not bound.likelihood.is_score

    def evaluate(data: tuple[Problem, Responses, Fences, Scalar], phi: Vector) -> Equations:
        own, y, fences, weight = data
        at, (value, slope, stiffness) = estimator.equations(own, y, phi), _barrier(own, fences, phi)
        stiffness = weight[..., None, None] * stiffness
        is_concave = invert(at.information + stiffness).definite
        information = select(is_concave, at.information, _definite(at.information)) + stiffness
        information = information + _damping(information)
        return at._replace(
            loglik=at.loglik + weight * value if has_loglik else None,
            score=at.score + weight[..., None] * slope,
            information=information,
            inverse=invert(information)._replace(log_determinant=0 * value),
            extra=at.loglik if has_loglik else 0 * value,
        )

    def stage(state: _Stage, data: tuple[Problem, Responses, Fences]) -> _Stage:
        last, barrier = state.found, state.barrier * _KEPT
        own = data[0].near(last.phi), *data[1:], barrier
        settings = controls(max_steps=_MOST_STEPS)._replace(tolerance=_LOOSENESS * barrier**0.5)
        root = find_root(evaluate, _inside, last.phi, settings, own, has_loglik, 0 * barrier)
        at, steps = root.equations, last.iterations + root.evaluations
        ended = root.phi, at.inverse.matrix, at.extra, root.status, steps
        found = solution(bound.likelihood, *ended)._replace(error=at.error)
        grows = _grows(data[0], at, state)
        onward = _Stage(found, last, barrier, state.count + 1, ~found.converged, grows)
        is_kept = found.converged | (state.count < 2)
        return select(is_kept, onward, state._replace(is_stuck=~found.converged))

    zero, square = filled(start, 0.0), filled(start, 0.0, *start.shape[-1:] * 2)
    first = solution(bound.likelihood, start, square, zero, Status.CONVERGED)
    grows = bound.coordinates.variances(square) > 0
    state = _Stage(first, first, zero + 1, filled(start, 0), filled(start, False), grows)
    return drive(stage, state, (bound, y, fences), lambda s: s.is_stuck | (s.count >= stages))


def _pinned(bound: Problem, fences: Fences, last: _Stage) -> Flag:
    """Which of the user's parameters take part in a fence that holds the solution."""
    holds = fences.slack(last.found.phi) < _HOLDING * fences.slack(last.before.phi)
    inverse = bound.coordinates.inverse
    # Each parameter's part is measured against the size of its column.
    parts = abs(fences.normals @ inverse) / (inverse**2).sum(0) ** 0.5
    largest = namespace(parts).nan_to_num(parts).max(-1, keepdims=True)
    pinned = (holds[..., None] & (parts > _NO_PART * largest)).any(-2)
    if cone := bound.likelihood.cone:
        fall = cone.barrier(last.found.phi)[0] - cone.barrier(last.before.phi)[0]
        pinned |= (fall < np.log(_HOLDING))[..., None] & cone.entries
    return pinned


def _drift(bound: Problem, last: _Stage, origin: Vector) -> Theta:
    """The sign of each parameter that moves off with a variance that keeps growing, or else 0."""
    moved = (last.found.phi - origin) @ bound.coordinates.basis.T
    return namespace(moved).sign(moved) * last.grows


def _drift_if_saturated(bound: Problem, y: Responses, found: Solution, origin: Vector) -> Theta:
    """Where the likelihood has gone flat, it says nothing of the parameters that have bounds."""
    likelihood, way, xp = bound.likelihood, found.phi - origin, namespace(origin)
    loglik, _, information = likelihood.observed(found.phi, y)
    is_flat = is_saturated(way, loglik - likelihood.loglik(origin, y), information)
    drift = xp.sign(way @ bound.coordinates.basis.T)
    if (box := likelihood.box) is not None:
        is_bounded = xp.isfinite(box.lower) | xp.isfinite(box.upper)
        drift = xp.where(is_bounded & bound.free, np.nan, drift)
    if cone := likelihood.cone:
        drift = xp.where(cone.entries, np.nan, drift)
    return select(found.converged & is_flat, drift, found.drift)


def _covariance(
    estimator: Estimator, bound: Problem, y: Responses, fences: Fences, last: _Stage
) -> Matrix:
    """The inverse of the information, stiffened by the barrier. A sandwich has no such form."""
    if estimator.sandwich:
        return last.found.cov * np.nan
    phi, weight = last.found.phi, last.barrier
    at = estimator.equations(bound.near(phi), y, phi)
    inverse = invert(at.information + weight[..., None, None] * _barrier(bound, fences, phi)[2])
    return select(inverse.definite & bound.passes(at.error), inverse.matrix, last.found.cov)


def _fences_near(
    estimator: Estimator, bound: Problem, y: Responses, stalled: Vector, origin: Vector
) -> Fences:
    fences = find_fences(bound.likelihood, y, stalled + _RETREAT * (origin - stalled), origin)
    if namespace(stalled) is not np:
        return fences
    # Measured again from near the solution, they are true to its scale and to any curve.
    near = _held(estimator, bound, y, fences, 1).found.phi
    return find_fences(bound.likelihood, y, near, near)


def near_the_edge(bound: Problem, y: Responses, stalled: Vector, origin: Vector) -> Solution:
    """An opening where the likelihood is greatest on the boundary: a little way inside it."""
    problem = ML(), replace(bound, expectation=None), y
    return _held(*problem, _fences_near(*problem, stalled, origin), 1).found


def along_the_edge(
    estimator: Estimator, bound: Problem, y: Responses, stalled: Vector, origin: Vector
) -> Solution:
    """The solution from where a search `stalled`: BOUNDARY and `pinned`, or CONVERGED if inside."""
    steering = bound if estimator.needs_expectation else replace(bound, expectation=None)
    fences = _fences_near(estimator, steering, y, stalled, origin)
    last = _held(estimator, steering, y, fences, by_precision(4, 2))
    found = vouched(steering, last.found)
    pinned = found.converged[..., None] & _pinned(bound, fences, last)
    found = found._replace(cov=_covariance(estimator, bound, y, fences, last), pinned=pinned)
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
