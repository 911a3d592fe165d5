"""Random effects as a kind of model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from autobias.core.arrays import quietly
from autobias.core.shapes import Key, Matrix, Responses, Vector
from autobias.estimation.binding import rows_are_finite
from autobias.estimation.bound import BoundModel, Estimation, FittedModel
from autobias.estimation.influence import RowTerms
from autobias.estimation.kind import Feature, Kind, Parts, Plan
from autobias.estimation.messages import listed
from autobias.estimation.problem import Problem
from autobias.expectation.sampler import Sampler
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model, rule_settings
from autobias.likelihood.support import real
from autobias.models.random_effects.binding import integrated_likelihood
from autobias.models.random_effects.influence import cluster_losses, terms_given_draws
from autobias.models.random_effects.integrals import quadrature_tolerance
from autobias.models.random_effects.likelihood import Integrated, Predicted
from autobias.models.random_effects.moments import ClusterMoments
from autobias.models.random_effects.rules.choosing import by_rows, enumeration, for_clusters
from autobias.models.random_effects.rules.enumerated import Enumerated
from autobias.numerics.counting import Groups
from autobias.tensors.moments import Moments

# An integral this many times less exact than was aimed at gets a warning.
_UNSETTLED = 10
_LACKS = {
    Feature.RESIDUAL_BOOTSTRAP: (
        'Residuals within a cluster are not independent. Use kind="parametric", or "case".'
    )
}


def _integrated(bound: Problem) -> Integrated:
    assert isinstance(bound.likelihood, Integrated)
    return bound.likelihood


class RandomEffects(Kind):
    most_steps: ClassVar[int] = 60
    # A start that needs damping is usual, and a search fails as a variance grows without end,
    # whatever its start.
    restarts: ClassVar[bool] = False
    has_variances: ClassVar[bool] = True
    higher_order: ClassVar[frozenset[Feature]] = frozenset({Feature.RSTAR, Feature.LAWLEY})
    identification: ClassVar[str] = "A variance also needs clusters of more than one row."
    without_rule: ClassVar[str] = "observed information"

    def claims(self, model: Model) -> bool:
        return model.random > 0

    def likelihood(self, parts: Parts) -> tuple[Likelihood, Matrix | None]:
        return integrated_likelihood(parts)

    def plan(self, bound: BoundModel, key: Key | None, thrift: int) -> Plan:
        return for_clusters(bound, _integrated(bound), key, thrift)

    def moments(self, bound: Problem, phi: Vector, y: Responses | None) -> Moments:
        assert bound.expectation is not None
        return ClusterMoments(_integrated(bound), bound.expectation, phi, y)

    def sampler(self, bound: BoundModel) -> Sampler:
        return quietly(by_rows)(bound, _integrated(bound))[2]

    def is_costly(self, bound: BoundModel) -> bool:
        if rule_settings(bound.model) != "auto" or bound.domain is None:
            return False
        if bound.model.support == real:
            return False
        rule = enumeration(_integrated(bound), bound.domain, False)
        return rule is None or rule.is_costly

    def for_long_run(self, bound: Estimation, phi: Vector, count: int, fits: int) -> Estimation:
        likelihood = _integrated(bound)
        expectation = bound.expectation
        if expectation is None or not isinstance(expectation.rule, Enumerated):
            return bound
        assert expectation.domain is not None
        clusters = count * fits * likelihood.groups.count
        rule = expectation.rule.for_long_run(likelihood, expectation.domain, clusters)
        return replace(bound, expectation=replace(expectation, rule=rule))

    def lacks(self, bound: BoundModel) -> Mapping[Feature, str]:
        return _LACKS

    def unit_name(self, bound: BoundModel) -> str:
        return "clusters"

    def row_terms(self, fitted: FittedModel) -> RowTerms:
        return terms_given_draws(fitted, _integrated(fitted))

    def inflated_meat(self, fitted: FittedModel, clusters: Groups | None, moves: Matrix) -> Matrix:
        assert clusters is not None
        likelihood = _integrated(fitted)
        losses = cluster_losses(fitted, likelihood)
        within = likelihood.groups.clusters_of(clusters)
        pooled = losses.pooled(Groups(within, clusters.count))
        return pooled.meat(losses.informations.sum(0), moves, clusters)

    def predicted_effects(self, fitted: FittedModel) -> Predicted:
        return quietly(_integrated(fitted).predicted)(fitted.solution.phi, fitted.y)

    def why_not_finite(self, bound: BoundModel, role: str) -> str | None:
        if not rows_are_finite(bound):
            return None
        return (
            f"The random effects cannot be integrated out at {role}. The log-likelihood must be "
            "finite and smooth for every u, so use a link that keeps the mean inside its range, "
            "and start with a moderate variance above zero."
        )

    def unsettled(self, fitted: FittedModel) -> str | None:
        """For a fit whose integrals the finest rule did not settle."""
        found = quietly(_integrated(fitted).by_cluster)(fitted.solution.phi, fitted.y)
        if not found.error.max() > _UNSETTLED * quadrature_tolerance():
            return None
        if not (fitted.solution.usable or fitted.solution.on_edge):
            other = 'method="mean", which may stay finite; ' * (fitted.estimator.name != "mean")
            return (
                "The fit did not converge: the variance grew until the random effects could not "
                f"be integrated, at {listed(fitted)}. Do not use these values. Where nearly every "
                "cluster's responses are all alike, the estimate of the variance is infinite. Try "
                f"{other}holding the variance with fixed=; or one row for each cluster."
            )
        return (
            f"The integral over the random effects is uncertain by {found.error.max():.0e} in some "
            f"cluster's log-likelihood, even with {found.nodes.max()} nodes on each axis. That "
            "happens when a variance is very large, as where most clusters' responses are all "
            "alike. The ML estimate of the variance may then be infinite."
        )

    def facts(self, fitted: FittedModel) -> list[str]:
        sizes = _integrated(fitted).members.sizes
        low = sizes[sizes > 0].min()
        high = sizes.max()
        span = f"{low:,.0f}" if low == high else f"{low:,.0f} to {high:,.0f}"
        return [f"Clusters: {np.count_nonzero(sizes):,}, of {span} observations."]
