"""The influence of whole clusters, and that of rows given their clusters' predicted effects."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import node, quietly
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Array
from autobias.estimation.bound import FittedModel
from autobias.estimation.influence import GroupEffects, Losses, RowTerms
from autobias.estimation.planning import required, with_exact_rule
from autobias.likelihood.design import Design
from autobias.likelihood.likelihood import Likelihood
from autobias.models.random_effects.integrals import Batch, Bucket, Posterior
from autobias.models.random_effects.likelihood import Integrated
from autobias.models.random_effects.moments import ClusterRule
from autobias.models.rows import exact, row_terms
from autobias.tracing.kernel import Kernel


@node
class _ClustersAsLanes(Integrated):
    """Each cluster in a lane of its own, so that a rule's sums are not added up."""

    def batches(
        self, phi: Float[Array, "lanes p"], chosen: list[Bucket] | None = None, numbers: int = 1
    ) -> Iterator[Batch]:
        for batch in Integrated.batches(self, phi[:1], chosen, numbers):
            yield batch._replace(lane=batch.cluster)


@quietly
def cluster_losses(fitted: FittedModel, likelihood: Integrated) -> Losses:
    """Each cluster's score, and its expected information where that is exact and quick."""
    phi = fitted.solution.phi
    count = likelihood.groups.count
    scores, hessians = likelihood.by_cluster(phi, fitted.y, 2, Posterior.score_and_hessian).summary
    expectation = with_exact_rule(fitted).expectation
    if expectation is None:
        return Losses(scores, -hessians, np.ones(count))
    assert isinstance(expectation.rule, ClusterRule)
    lanes = np.broadcast_to(phi, (count, len(phi)))
    sums = expectation.rule.sums(_ClustersAsLanes(**vars(likelihood)), expectation.domain, lanes)
    return Losses(scores, sums.fisher, np.ones(count))


def _given_draws(likelihood: Integrated, u: Float[Array, "clusters r"]) -> Likelihood:
    """The rows as a plain likelihood, whose last predictors are their clusters' draws."""
    function = likelihood.kernel.function
    y = likelihood.kernel.pieces
    order = *range(y), y + 1, y, *range(y + 2, y + 1 + len(likelihood.covariates))
    kernel = Kernel(function.part(order, function.program.results), y + 1, order=2)
    k, _, q = likelihood.design.shape
    rows = likelihood.length
    jacobian = np.zeros((k + u.shape[1], rows, q), u.dtype)
    jacobian[:k] = likelihood.design.jacobian
    offset = np.broadcast_to(likelihood.design.offset, (k, rows))
    return Likelihood(
        kernel=kernel,
        design=Design(jacobian, np.vstack([offset, u[likelihood.groups.index].T])),
        covariates=likelihood.covariates[1:],
        x=None,
        weights=likelihood.weights,
        coordinates=likelihood.coordinates,
        box=None,
        patterns=None,
        identical=False,
        unweighted=likelihood.unweighted,
    )


@quietly
def terms_given_draws(fitted: FittedModel, likelihood: Integrated) -> RowTerms:
    """Those of the mixed model equations (Henderson, 1975), at the modes of the effects."""
    phi = fitted.solution.phi
    rows = _given_draws(likelihood, likelihood.predicted(phi, fitted.y).u)
    given = replace(fitted, likelihood=rows, expectation=None, warm_start=phi)
    with suppress(ExpectationError):
        given = required(given.with_plan(exact(given, None)))
    k = len(rows.design.offset)
    r = likelihood.dimension
    loading = np.broadcast_to(np.eye(k)[:, -r:, None], (k, r, likelihood.length))
    return row_terms(given)._replace(effects=GroupEffects(likelihood.groups, loading, 1.0))
