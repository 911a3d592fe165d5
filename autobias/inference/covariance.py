"""Expected, observed and sandwich covariance at an estimate."""

from dataclasses import replace

from autobias.core.errors import AutobiasError
from autobias.core.shapes import Matrix, Responses, Tree, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.planning import with_expectation
from autobias.estimation.sandwich import Sandwich, read_clusters
from autobias.likelihood.coupled import Coupled
from autobias.numerics.counting import Groups
from autobias.numerics.linalg import Inverse, invert

KINDS = ("expected", "observed", "sandwich")


def _expected(bound: BoundModel, phi: Vector) -> Inverse:
    likelihood = bound.likelihood.as_fitted()
    return replace(bound, likelihood=likelihood).near(phi).moments(phi).inverse


def _from_data(
    bound: BoundModel, y: Responses, phi: Vector, clusters: Groups | None
) -> tuple[Inverse, Matrix]:
    parts = Sandwich(bound.likelihood.as_fitted(), y, phi, clusters)
    return invert(parts.bread), parts.cov


def check_rows(bound: BoundModel) -> None:
    """Refuse a sandwich where there is nothing to sum over."""
    if bound.model.joint:
        raise AutobiasError(
            "The sandwich needs independent rows or clusters, and a joint model has one."
        )


def covariance(bound: BoundModel, kind: str, clusters: Tree = None) -> Matrix:
    """The covariance of a fit's parameters."""
    if clusters is not None and kind != "sandwich":
        raise AutobiasError('clusters= goes with kind="sandwich".')
    if bound.likelihood.is_score and kind != "sandwich":
        raise AutobiasError('Estimating functions have no information matrix. Use kind="sandwich".')
    if kind == "sandwich":
        check_rows(bound)
    if kind == "expected" and not isinstance(bound.likelihood, Coupled):
        inverse = with_expectation(bound).run(_expected, bound.solution.phi)
    else:
        groups = None if clusters is None else read_clusters(clusters, bound, "clusters")
        inverse, sandwich = bound.run(_from_data, bound.y, bound.solution.phi, groups)
        if kind == "sandwich":
            return bound.coordinates.covariance(sandwich)
    if not inverse.definite:
        raise AutobiasError(
            f"The {kind} information is not positive definite at this estimate. Use another kind."
        )
    return bound.coordinates.covariance(inverse.matrix)
