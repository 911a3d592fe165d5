"""Solves an estimator's equations along the edge of the parameter space, where they lead out of it.

A barrier μ Σ log(slack) keeps the solution inside the fences, and μ falls by stages. A fence whose
slack falls with μ holds the solution; if none does, the root is an ordinary one after all.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from autobias.core.arrays import by_precision, filled, namespace, select
from autobias.core.shapes import Count, Flag, Matrix, Responses, Scalar, Vector
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator, vouched
from autobias.estimation.estimators.ml import ML
from autobias.estimation.fences import Fences, find_fences
from autobias.estimation.scoring import Equations, find_root
from autobias.estimation.solution import Solution, controls, solution
from autobias.numerics.driver import drive
from autobias.numerics.linalg import diagonal, invert, times, transposed

# μ starts here, and each stage keeps this share of it.
_FIRST_BARRIER, _KEPT = 1e-2, 1e-2
# The search sets out from this share of the way back to the start.
_RETREAT = 0.05
# A slack that holds the solution falls like μ, or like its square root if the score vanishes there.
_HOLDING = 0.3
# A parameter takes no part in a fence below this share of its normal.
_NO_PART = 1e-4


class _Stage(NamedTuple):
    found: Solution
    before: Vector
    barrier: Scalar
    count: Count


def _definite(matrix: Matrix) -> Matrix:
    """The matrix with its eigenvalues made positive: at an edge it need not be concave."""
    xp, size = namespace(matrix), abs(diagonal(matrix)) ** 0.5
    size = xp.where(size > 0, size, 1.0)
    scale = size[..., None] * size[..., None, :]
    values, vectors = xp.linalg.eigh(xp.nan_to_num(matrix / scale, posinf=0, neginf=0))
    return vectors * abs(values[..., None, :]) @ transposed(vectors) * scale


def _inside(
    data: tuple[BoundModel, Responses, Fences, Scalar], phi: Vector, step: Vector
) -> Vector:
    """A step that leaves each fence as much of its slack as the next stage would."""
    fences = data[2]
    closing = (times(fences.normals, step) / fences.slack(phi)).max(-1)
    return phi + step / namespace(phi).maximum(closing / (1 - _KEPT), 1)[..., None]


def _held(
    estimator: Estimator, bound: BoundModel, y: Responses, fences: Fences, stages: float
) -> _Stage:
    """From the fences' centre, the last solution under the barrier and the one `before`."""
    start = fences.centre
    has_loglik, settings = not bound.likelihood.is_score, controls(1e-6, 100)

    def evaluate(data: tuple[BoundModel, Responses, Fences, Scalar], phi: Vector) -> Equations:
        own, y, fences, weight = data
        at, (value, slope, stiffness) = estimator.equations(own, y, phi), fences.barrier(phi)
        stiffness = weight[..., None, None] * stiffness
        is_concave = invert(at.information + stiffness).definite
        information = select(is_concave, at.information, _definite(at.information)) + stiffness
        return at._replace(
            loglik=at.loglik + weight * value if has_loglik else None,
            score=at.score + weight[..., None] * slope,
            information=information,
            inverse=invert(information),
            extra=at.loglik if has_loglik else 0 * value,
        )

    def stage(state: _Stage, data: tuple[BoundModel, Responses, Fences]) -> _Stage:
        phi, zero = state.found.phi, 0 * state.barrier
        own = data[0].near(phi), *data[1:], state.barrier
        root = find_root(evaluate, _inside, phi, settings, own, has_loglik, zero)
        at, steps = root.equations, state.found.iterations + root.evaluations
        found = solution(
            bound.likelihood, root.phi, at.inverse.matrix, at.extra, root.status, steps
        )
        return _Stage(found._replace(error=at.error), phi, state.barrier * _KEPT, state.count + 1)

    zero, square = filled(start, 0.0), filled(start, 0.0, *start.shape[-1:] * 2)
    first = solution(bound.likelihood, start, square, zero, Status.CONVERGED)
    state = _Stage(first, start, zero + _FIRST_BARRIER, filled(start, 0))
    return drive(stage, state, (bound, y, fences), lambda state: state.count >= stages)


def _pinned(bound: BoundModel, fences: Fences, last: _Stage) -> Flag:
    """Which of the user's parameters take part in a fence that holds the solution."""
    holds = fences.slack(last.found.phi) < _HOLDING * fences.slack(last.before)
    inverse = bound.coordinates.inverse
    # Each parameter's part is measured against the size of its column.
    parts = abs(fences.normals @ inverse) / (inverse**2).sum(0) ** 0.5
    holds &= fences.room < np.inf
    largest = namespace(parts).nan_to_num(parts).max(-1, keepdims=True)
    return (holds[..., None] & (parts > _NO_PART * largest)).any(-2)


def _covariance(
    estimator: Estimator, bound: BoundModel, y: Responses, fences: Fences, last: _Stage
) -> Matrix:
    """The inverse of the information, stiffened by the barrier. A sandwich has no such form."""
    if estimator.sandwich:
        return last.found.cov * np.nan
    phi, weight = last.found.phi, last.barrier / _KEPT
    at = estimator.equations(bound.near(phi), y, phi)
    inverse = invert(at.information + weight[..., None, None] * fences.barrier(phi)[2])
    return select(inverse.definite & bound.passes(at.error), inverse.matrix, last.found.cov)


def _fences_near(
    estimator: Estimator, bound: BoundModel, y: Responses, stalled: Vector, origin: Vector
) -> Fences:
    fences = find_fences(bound.likelihood, y, stalled + _RETREAT * (origin - stalled), origin)
    if namespace(stalled) is not np:
        return fences
    # Measured again from near the solution, they are true to its scale and to any curve.
    near = _held(estimator, bound, y, fences, 1).found.phi
    return find_fences(bound.likelihood, y, near, near)


def near_the_edge(bound: BoundModel, y: Responses, stalled: Vector, origin: Vector) -> Solution:
    """An opening where the likelihood is greatest on the boundary: a little way inside it."""
    problem = ML(), replace(bound, expectation=None), y
    return _held(*problem, _fences_near(*problem, stalled, origin), 1).found


def along_the_edge(
    estimator: Estimator, bound: BoundModel, y: Responses, stalled: Vector, origin: Vector
) -> Solution:
    """The solution from where a search `stalled`: BOUNDARY and `pinned`, or CONVERGED if inside."""
    steering = bound if estimator.needs_expectation else replace(bound, expectation=None)
    fences = _fences_near(estimator, steering, y, stalled, origin)
    last = _held(estimator, steering, y, fences, by_precision(4, 2))
    found = vouched(steering, last.found)
    pinned = found.converged[..., None] & _pinned(bound, fences, last)
    found = found._replace(cov=_covariance(estimator, bound, y, fences, last), pinned=pinned)
    return found.unless(pinned.any(-1), Status.BOUNDARY)
