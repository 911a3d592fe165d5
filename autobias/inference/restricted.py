"""Solves an estimator's equations subject to target(θ) = value.

The adjustment and the penalty stay those of the full model; only the steps are restricted.
"""

from typing import NamedTuple

import numpy as np

from autobias.core.arrays import by_precision, filled, namespace, select
from autobias.core.shapes import Array, Components, Count, Matrix, Responses, Scalar, Vector
from autobias.core.status import Status, first_status
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.problem import Problem
from autobias.estimation.scoring import Equations, find_root
from autobias.estimation.solution import controls
from autobias.inference.targets import Jacobian, Target
from autobias.likelihood.design import Coordinates
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.driver import drive
from autobias.numerics.linalg import Inverse, invert, norm, times, transposed

_MOST_PROJECTIONS = 30
# Times the precision of the target, added to the information across the restriction.
_STIFFENING = 10
# A parameter is held this many standard errors from its bound.
_NEAREST = 1e-7


class Restricted(NamedTuple):
    """A restricted solution.

    Attributes:
        objective: The log-likelihood with its penalty.
        score: The adjusted score statistic for the restriction.
        pull: The unrestricted scoring step's effect on the target, whose sign is the score's.
    """

    phi: Vector
    cov: Matrix
    objective: Scalar
    score: Scalar
    pull: Scalar
    status: Count


class _Restriction(NamedTuple):
    """target(θ) = value, near a point where the covariance is about `cov`."""

    target: Target
    value: Components
    cov: Matrix

    def project(self, coordinates: Coordinates, phi: Vector) -> Vector:
        """The nearest point, in the metric of `cov`, where the restriction holds; NaN if none."""

        def improve(state: tuple[Vector, Scalar, Count], own: _Restriction) -> tuple:
            current, jacobian = own.target.in_working(coordinates, state[0])
            across, gap = own.cov @ transposed(jacobian), own.value - current
            precision = invert(jacobian @ across).matrix
            return (
                state[0] + times(across, times(precision, gap)),
                norm(gap, precision),
                state[2] + 1,
            )

        state, close = (phi, filled(phi, np.inf), filled(phi, 0)), by_precision(1e-7, 1e-3)
        if self.target.function is None:
            return improve(state, self)[0]
        phi, miss, _ = drive(
            improve, state, self, lambda s: ~(s[1] > close) | (s[2] >= _MOST_PROJECTIONS)
        )
        return select(miss <= close, phi, phi * np.nan)


def solve_restricted(
    estimator: Estimator,
    bound: Problem,
    y: Responses,
    target: Target,
    value: Components,
    phi: Vector,
    cov: Matrix,
    tolerance: Scalar,
) -> Restricted:
    """Solve under the restriction, from a nearby `phi` where the covariance is about `cov`.

    The `tolerance` is in standard errors. The objective is off by about its square.
    """
    if bound.restricter is None or phi.ndim == 1:
        return _solve(estimator, bound, y, target, value, phi, cov, tolerance)
    matrix = np.broadcast_to(target.matrix, (len(phi), *target.matrix.shape[-2:]))
    inputs = y, matrix, value + target.shift, phi, cov, tolerance
    return bound.by_shortcut(
        bound.restricter,
        _solve_lanes,
        (estimator, target.function),
        inputs,
        lambda found: ~np.isin(found.status, (Status.CONVERGED, Status.NOT_CONVERGED)),
    )


def _solve_lanes(
    shared: tuple, y: Responses, matrix: Matrix, value: Components, *start: Array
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
) -> Restricted:
    restriction, coordinates = _Restriction(target, value, cov), bound.coordinates
    start = restriction.project(coordinates, phi)

    def evaluate(data: tuple[Problem, Responses, _Restriction], point: Vector) -> Equations:
        bound, y, (target, _, cov) = data
        at, jacobian = (
            estimator.equations(bound, y, point),
            target.in_working(coordinates, point)[1],
        )
        if bound.likelihood.box is not None:
            at = _held_by_bounds(at, bound.likelihood, point, jacobian)
        normals, pull = transposed(jacobian), times(jacobian, times(at.inverse.matrix, at.value))
        spread = jacobian @ estimator.covariance(bound, y, point, at) @ normals
        score = norm(pull, invert(spread).matrix) ** 2
        # Stiffening across the restriction leaves the steps along it unchanged, and makes an
        # observed information definite where only its restricted part is.
        stiff = (
            at.information
            + _STIFFENING * normals @ invert(jacobian @ cov @ normals).matrix @ jacobian
        )
        inverse = invert(stiff)
        across = inverse.matrix @ normals
        along = inverse.matrix - across @ invert(jacobian @ across).matrix @ transposed(across)
        # The determinant is withheld: a supremum at an infinite nuisance parameter will do.
        restricted = Inverse(
            along, filled(point, 0.0), inverse.definite & bound.likelihood.admits(point)
        )
        extra = inverse.matrix, select(at.inverse.definite, score, score * np.nan), pull[..., 0][()]
        return at._replace(information=stiff, inverse=restricted, extra=extra)

    def advance(
        data: tuple[Problem, Responses, _Restriction], point: Vector, step: Vector
    ) -> Vector:
        return data[2].project(coordinates, bound.likelihood.advance(point, step))

    zero, has_loglik = filled(phi, 0.0), not bound.likelihood.is_score
    settings = controls()._replace(tolerance=tolerance)
    data = bound.near(start), y, restriction
    root = find_root(
        evaluate,
        advance,
        start,
        settings,
        data,
        has_loglik,
        (cov, zero, zero),
        not bound.likelihood.is_profile,
    )
    at = root.equations
    # Only a search that stalled outside a shortcut's box is worth repeating by the rule.
    by_shortcut = bound.expectation is not None and bound.expectation.shortcut is not None
    inexact = ((root.status == Status.CONVERGED) | by_shortcut) & ~bound.passes(at.error)
    status = first_status((inexact, Status.INEXACT), otherwise=root.status)
    objective = at.loglik + at.penalty if has_loglik else zero
    cov = _unstiffened(at.extra[0], target.in_working(coordinates, root.phi)[1], cov)
    return Restricted(root.phi, cov, objective, at.extra[1], at.extra[2], status)


def _held_by_bounds(
    at: Equations, likelihood: Likelihood, phi: Vector, jacobian: Jacobian
) -> Equations:
    """With a parameter that the step would take past its bound stiffened, so that it stops there.

    As it nears the bound the stiffness grows without limit, and the others' steps become those
    with it held (Coleman and Li, 1996).
    """
    basis, cov, xp = likelihood.coordinates.basis, at.inverse.matrix, namespace(phi)
    across = cov @ transposed(jacobian)
    along = cov - across @ invert(jacobian @ across).matrix @ transposed(across)
    step, variances = times(along, at.value) @ basis.T, likelihood.coordinates.variances(along)
    assert likelihood.box is not None
    size = likelihood.coordinates.variances(cov) ** 0.5
    room = likelihood.box.room(likelihood.coordinates.to_theta(phi), step) - _NEAREST * size
    is_held = (abs(step) > room) & (variances > 1e-6 * size**2) & at.inverse.definite[..., None]
    stiffness = (abs(step) / xp.maximum(room, 1e-6 * _NEAREST * size) - 1).clip(0) / variances
    information = at.information + basis.T * xp.where(is_held, stiffness, 0)[..., None, :] @ basis
    stiff = at._replace(information=information, inverse=invert(information))
    return select(is_held.any(-1), stiff, at)


def _unstiffened(stiff: Matrix, jacobian: Jacobian, before: Matrix) -> Matrix:
    """`stiff` with the target's variance as it was `before`, lest a path stiffen at every fit."""
    normals = transposed(jacobian)
    slopes = stiff @ normals @ invert(jacobian @ stiff @ normals).matrix
    return stiff + slopes @ (jacobian @ (before - stiff) @ normals) @ transposed(slopes)
