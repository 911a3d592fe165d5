"""Expected, observed, sandwich and robust covariance at an estimate."""

from dataclasses import replace

import numpy as np

from autobias.core.errors import AutobiasError
from autobias.core.shapes import Flag, Matrix, Responses, Scalar, Tree, Vector
from autobias.estimation.bound import FittedModel
from autobias.estimation.kind import Feature
from autobias.estimation.planning import with_expectation
from autobias.estimation.problem import Problem
from autobias.estimation.sandwich import Sandwich, read_clusters
from autobias.numerics.counting import Groups
from autobias.numerics.linalg import Inverse, invert

KINDS = ("expected", "observed", "sandwich")
ROBUST_KINDS = ("HC0", "HC1", "HC3")


def _expected(bound: Problem, phi: Vector) -> tuple[Inverse, Matrix]:
    likelihood = bound.likelihood.as_fitted()
    moments = replace(bound, likelihood=likelihood).near(phi).moments(phi)
    return moments.inverse, moments.fisher


def _from_data(
    bound: Problem, y: Responses, phi: Vector, clusters: Groups | None
) -> tuple[Inverse, Matrix, Matrix, Matrix]:
    parts = Sandwich(bound.likelihood.as_fitted(), y, phi, clusters)
    return invert(parts.bread), parts.bread, parts.meat, parts.cov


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
    if kind == "expected" and bound.kind.has_distribution:
        inverse, information = with_expectation(bound).run(_expected, bound.solution.phi)
    else:
        groups = None if clusters is None else read_clusters(clusters, bound, "clusters")
        found = bound.run(_from_data, bound.y, bound.solution.phi, groups)
        inverse, information, meat, sandwich = found
    if _is_on_edge(bound):
        inverse = inverse_on_edge(bound, information)
    if kind == "sandwich":
        bread = inverse.matrix
        return in_users_terms(bound, bread @ meat @ bread if _is_on_edge(bound) else sandwich)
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
    if df_resid <= 0:
        raise AutobiasError(
            f"HC1 needs more observations than parameters, and the weights count {n:.4g}. Simplify "
            'the model, or use "HC0".'
        )
    if clusters is None:
        return n / df_resid
    count = count_clusters(fitted, clusters)
    return count / (count - 1) * (n - 1) / df_resid


def robust_covariance(
    fitted: FittedModel, kind: str, clusters: Groups | None, df_resid: Scalar
) -> Matrix:
    """In working coordinates, with the observed information as the bread."""
    bread, meat, information = fitted.run(_sandwich, fitted.y, fitted.solution.phi, clusters)
    among = None
    if fitted.solution.on_edge:
        bread = inverse_on_edge(fitted, information).matrix
        among = ~fitted.solution.pinned
    if kind == "HC3":
        meat = fitted.kind.inflated_meat(fitted, clusters, free_moves(fitted, among))
    meat = meat * sandwich_factor(fitted, kind, clusters, df_resid)
    if not np.isfinite(cov := bread @ meat @ bread.T).all():
        raise AutobiasError(
            "The observed information is not positive definite at this estimate, so there is no "
            'sandwich. Use a bootstrap with kind="case".'
        )
    return cov
