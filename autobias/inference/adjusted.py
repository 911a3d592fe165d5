"""What r* and Lawley's statistic make of a restricted ML fit."""

from dataclasses import replace

import numpy as np

from autobias.core.arrays import by_precision, namespace
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Components, Flag, Matrix, Responses, Scalar, Vector
from autobias.estimation.bound import Estimation
from autobias.estimation.estimators.ml import ML
from autobias.estimation.estimators.registry import own_clusters
from autobias.estimation.kind import Feature
from autobias.estimation.planning import check_cubes, needing_expectation, with_moments
from autobias.estimation.problem import Problem
from autobias.estimation.scoring import Equations
from autobias.inference.targets import Target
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
    if own_clusters(bound.estimator) is not None:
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
