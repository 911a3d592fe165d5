"""A partial or conditional likelihood as a kind of model."""

from collections.abc import Mapping
from typing import ClassVar, cast

import numpy as np

from autobias.core import random
from autobias.core.arrays import node, quietly
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Key, Keys, Matrix, Responses, Samples, Vector
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.kind import Feature, Kind, Parts, Plan
from autobias.estimation.problem import Problem
from autobias.expectation.sampler import Sampler
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model
from autobias.models.centring import centred_design
from autobias.models.observed.kind import ObservedMoments
from autobias.models.partial.likelihood import Coupled, CoupledLoglik
from autobias.numerics.counting import Groups
from autobias.tensors.moments import Moments

_NO_DISTRIBUTION = (
    "A partial or conditional likelihood gives no distribution for each row, so it has only its "
    'observed information. Fit it, and read fit.cov; method="correction" subtracts the bias.'
)
_NO_SAMPLER = (
    "A partial likelihood does not say how responses arise, and a conditional one draws only "
    "whole strata without weights. "
    'Bootstrap with kind="case", and give a study a source= that draws them.'
)


@node
class CoupledSampler(Sampler):
    """The draws that a conditional likelihood defines."""

    @property
    def needs_host(self) -> bool:
        return True

    def draw(self, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
        assert isinstance(likelihood, Coupled)
        levels = np.asarray(random.uniform(keys, likelihood.length))
        eta = np.broadcast_to(likelihood.design.predictors(phi)[0], levels.shape)
        rows = (part.reshape(-1, likelihood.length) for part in (eta, levels))
        return likelihood.coupling.draw(*rows).reshape(levels.shape).astype(phi.dtype)


def _coupled(bound: Problem) -> Coupled:
    return cast(Coupled, bound.likelihood)


def _is_by_group(bound: BoundModel) -> bool:
    return cast(CoupledLoglik, bound.model.loglik).by_group


class Partial(Kind):
    takes_observed: ClassVar[bool] = True
    has_distribution: ClassVar[bool] = False

    def claims(self, model: Model) -> bool:
        return isinstance(model.loglik, CoupledLoglik)

    def likelihood(self, parts: Parts) -> tuple[Likelihood, Matrix | None]:
        loglik = cast(CoupledLoglik, parts.model.loglik)
        found = centred_design(parts, Coupled.what)
        coupling = loglik.coupling(found.groups, parts.data.x, found.weights)
        likelihood = Coupled(
            **found.likelihood_fields(parts),
            weights=coupling.weights,
            unweighted=False,
            coupling=coupling,
        )
        return likelihood.levelled(), found.doubtful

    def plan(self, bound: BoundModel, key: Key | None, thrift: int) -> Plan:
        raise ExpectationError(_NO_DISTRIBUTION)

    def moments(self, bound: Problem, phi: Vector, y: Responses) -> Moments:
        return ObservedMoments(bound.likelihood, phi, _coupled(bound).curvature(phi, y))

    def sampler(self, bound: BoundModel) -> Sampler:
        if not _coupled(bound).coupling.can_draw:
            raise ExpectationError(_NO_SAMPLER)
        return CoupledSampler(None)  # type: ignore[arg-type]

    def can_draw(self, bound: BoundModel) -> bool:
        return _coupled(bound).coupling.can_draw and bound.data.weights is None

    def may_saturate(self, bound: Problem) -> bool:
        return True

    def lacks(self, bound: BoundModel) -> Mapping[Feature, str]:
        lacking = {Feature.RESIDUAL_BOOTSTRAP: _NO_SAMPLER}
        if not self.can_draw(bound):
            lacking[Feature.PARAMETRIC_BOOTSTRAP] = _NO_SAMPLER
        return lacking

    def inflated_meat(self, fitted: FittedModel, clusters: Groups | None, moves: Matrix) -> Matrix:
        if not _is_by_group(fitted):
            # A row that is left out also changes the risk sets of the others.
            return super().inflated_meat(fitted, clusters, moves)
        losses = quietly(_coupled(fitted).parts)(fitted.solution.phi, fitted.y)
        total = np.tensordot(losses.copies, losses.informations, 1)
        return (losses if clusters is None else losses.pooled(clusters)).meat(
            total, moves, clusters
        )

    def inseparable(self, bound: BoundModel) -> Groups | None:
        return _coupled(bound).groups if _is_by_group(bound) else None

    def unit_name(self, bound: BoundModel) -> str | None:
        return "strata" if _is_by_group(bound) else None

    def why_not_finite(self, bound: BoundModel, role: str) -> str:
        return f"The log-likelihood overflows at {role}. Start nearer zero."
