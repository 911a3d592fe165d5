"""Expected, observed, sandwich and robust covariance at an estimate."""

from dataclasses import replace

import numpy as np

from autobias.core.errors import AutobiasError, warn
from autobias.core.shapes import Flag, Matrix, Responses, Scalar, Tree, Vector
from autobias.estimation.bound import FittedModel
from autobias.estimation.estimators.penalised import orthogonal_blocks
from autobias.estimation.kind import Feature
from autobias.estimation.planning import with_expectation
from autobias.estimation.problem import Problem
from autobias.estimation.sandwich import Sandwich, read_clusters
from autobias.inference.leverage import leverage_one
from autobias.numerics.counting import Groups
from autobias.numerics.linalg import Inverse, invert, triangular_root

KINDS = ("expected", "observed", "sandwich")
ROBUST_KINDS = ("HC0", "HC1", "HC3")
# An observed information below this share of the expected is taken to have vanished.
_LEAST_OBSERVED = 0.5


def _expected(bound: Problem, phi: Vector) -> tuple[Inverse, Matrix]:
    likelihood = bound.likelihood.as_fitted()
    moments = replace(bound, likelihood=likelihood).near(phi).moments(phi)
    return moments.inverse, moments.fisher


def _observed(bound: Problem, y: Responses, phi: Vector) -> tuple[Inverse, Matrix]:
    information = Sandwich(bound.likelihood.as_fitted(), y, phi, None).bread
    return invert(information), information


def free_moves(fitted: FittedModel, among: Flag = None) -> Matrix:
    """Orthonormal directions in φ that change only the parameters marked; by default, any."""
    if among is None:
        return np.eye(fitted.likelihood.size)
    return np.linalg.qr(fitted.coordinates.inverse[:, among & fitted.free])[0]


def inverse_on_edge(fitted: FittedModel, information: Matrix) -> Inverse:
    """The inverse with the parameters that are on the boundary held there."""
    moves = free_moves(fitted, ~fitted.solution.pinned)
    inverse = invert(moves.T @ information @ moves)
    return inverse._replace(matrix=moves @ inverse.matrix @ moves.T)


def in_users_terms(fitted: FittedModel, cov: Matrix) -> Matrix:
    """A parameter on the boundary has no variance."""
    cov = fitted.coordinates.covariance(cov)
    pinned = fitted.solution.pinned
    return np.where(pinned | pinned[:, None], np.nan, cov) if _is_on_edge(fitted) else cov


def _is_on_edge(fitted: FittedModel) -> bool:
    return not fitted.traced and bool(fitted.solution.on_edge)


def covariance(bound: FittedModel, kind: str, clusters: Tree = None) -> Matrix:
    """The covariance of a fit's parameters."""
    if clusters is not None and kind != "sandwich":
        raise AutobiasError('clusters= goes with kind="sandwich".')
    if not bound.likelihood.has_loglik and kind != "sandwich":
        raise AutobiasError('Estimating functions have no information matrix. Use kind="sandwich".')
    if kind == "sandwich":
        bound.require(Feature.INDEPENDENT_UNITS, "The sandwich")
        groups = None if clusters is None else read_clusters(clusters, bound, "clusters")
        cov = robust_covariance(bound, "HC0", groups, 0)
        if (lone := leverage_one(bound, groups or bound.likelihood.units, cov)) is None:
            return in_users_terms(bound, cov)
        warn(lone.note(bound.layout))
        return lone.blanked(in_users_terms(bound, cov))
    if kind == "expected" and bound.kind.has_distribution:
        inverse, information = with_expectation(bound).run(_expected, bound.solution.phi)
    else:
        inverse, information = bound.run(_observed, bound.y, bound.solution.phi)
    if _is_on_edge(bound):
        inverse = inverse_on_edge(bound, information)
    if not inverse.definite:
        raise AutobiasError(
            f"The {kind} information is not positive definite at this estimate. Use another kind."
        )
    return in_users_terms(bound, inverse.matrix)


def _sandwich(bound: Problem, y: Responses, phi: Vector, clusters: Groups | None) -> tuple:
    parts = Sandwich(bound.likelihood.as_fitted(), y, phi, clusters)
    return parts.inverse, parts.meat, parts.bread


def count_clusters(fitted: FittedModel, clusters: Groups) -> int:
    """How many of them carry weight."""
    return len(np.unique(clusters.index[np.asarray(fitted.likelihood.weights) > 0]))


def sandwich_factor(
    fitted: FittedModel, kind: str, clusters: Groups | None, df_resid: Scalar
) -> Scalar:
    """What scales the meat, which only HC1 does."""
    if kind != "HC1":
        return 1.0
    n = float(np.sum(fitted.likelihood.weights))
    if n - df_resid < (effects := fitted.kind.count_effects(fitted, None)):
        # A fit of the common parameters alone has not counted them.
        df_resid -= effects
    if effects and clusters is not None:
        # An effect within a cluster takes nothing from that cluster's score. One still counts, for
        # the intercept (Cameron and Miller, 2015).
        df_resid += min(fitted.kind.count_effects(fitted, clusters), effects - 1)
    if df_resid <= 0:
        raise AutobiasError(
            f"HC1 needs more observations than parameters, and the weights count {n:.4g}. Simplify "
            'the model, or use "HC0".'
        )
    if clusters is None:
        return n / df_resid
    count = count_clusters(fitted, clusters)
    return count / (count - 1) * (n - 1) / df_resid


def _takes_expected_bread(fitted: FittedModel, observed: Matrix) -> bool:
    """Whether the estimator's own covariance is a better bread than the `observed` information.

    That is the slope of the equations only at the ML estimate. At an adjusted one its entries for
    a variance can be near zero, or negative. They are noise where the mean is orthogonal to the
    rest, and there the expected information is the slope whenever the mean is right.
    """
    estimator = fitted.estimator
    if estimator.sandwich or fitted.expectation is None or not fitted.likelihood.score_is_gradient:
        return False
    if not np.isfinite(fitted.solution.cov).all():
        return False
    has_several = len(fitted.likelihood.design.offset) > 1
    is_split = has_several and len(orthogonal_blocks(fitted.solution.cov)) > 1
    if estimator.name == "ml":
        return is_split and fitted.kind.has_variances
    if is_split or not invert(observed).definite:
        return True
    shares = np.linalg.eigvals(fitted.solution.cov @ observed).real
    return fitted.kind.has_variances and shares.min() < _LEAST_OBSERVED


def sandwich_parts(fitted: FittedModel, clusters: Groups | None) -> tuple[Matrix, Matrix]:
    """The inverse of the slope of the estimator's equations, and their sum of squares."""
    bread, meat, information = fitted.run(_sandwich, fitted.y, fitted.solution.phi, clusters)
    is_expected = not fitted.traced and _takes_expected_bread(fitted, information)
    if not _is_on_edge(fitted):
        return fitted.solution.cov if is_expected else bread, meat
    if is_expected:
        information = fitted.run(_expected, fitted.solution.phi)[1]
    return inverse_on_edge(fitted, information).matrix, meat


def robust_covariance(
    fitted: FittedModel, kind: str, clusters: Groups | None, df_resid: Scalar
) -> Matrix:
    """In working coordinates."""
    if clusters is None:
        fitted.kind.check_independent(fitted)
    fitted = fitted.kind.for_sandwich(fitted)
    bread, meat = sandwich_parts(fitted, clusters)
    if kind == "HC3":
        among = ~fitted.solution.pinned if fitted.solution.on_edge else None
        meat = fitted.kind.inflated_meat(fitted, clusters, free_moves(fitted, among))
    meat = meat * sandwich_factor(fitted, kind, clusters, df_resid)
    if not np.isfinite(cov := bread @ meat @ bread.T).all():
        raise AutobiasError(
            "The observed information is not positive definite at this estimate, so there is no "
            'sandwich. Use a bootstrap with kind="case".'
        )
    return cov


def at_least_the_models(fitted: FittedModel, cov: Matrix, chosen: Flag) -> Matrix:
    """`cov`, raised until no combination of the `chosen` parameters has less than the model's."""
    model = fitted.solution.cov
    rows = fitted.coordinates.basis[chosen & fitted.free]
    rows = triangular_root(rows @ model @ rows.T)[1].T @ rows
    shares, vectors = np.linalg.eigh(rows @ cov @ rows.T)
    # The other parameters follow them as they do under the model.
    moves = model @ rows.T @ vectors
    return cov + moves * np.maximum(1 - shares, 0) @ moves.T
