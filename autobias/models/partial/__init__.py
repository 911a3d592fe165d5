"""Partial and conditional likelihoods as a kind: Cox's model and the conditional logit."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import ClassVar

import numpy as np

from autobias.core import random
from autobias.core.arrays import node, quietly
from autobias.core.errors import AutobiasError, ExpectationError
from autobias.core.shapes import Array, Key, Keys, Matrix, Responses, Samples, Vector
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.kind import HIGHER_ORDER, Feature, Kind, Parts, Plan
from autobias.estimation.problem import Problem
from autobias.expectation.sampler import Sampler
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model
from autobias.models.centring import centred_design
from autobias.models.observed import ObservedMoments
from autobias.models.partial.likelihood import Coupled, CoupledLoglik
from autobias.numerics.counting import Groups
from autobias.numerics.linalg import times, transposed
from autobias.tensors.moments import Moments, ScoreCovariances
from autobias.tensors.whitened import BiasSums, Third

_NO_DISTRIBUTION = (
    "A partial or conditional likelihood gives no distribution for each row, so it has only its "
    'observed information. Fit it, and read fit.cov; method="correction" subtracts the bias.'
)
_NO_SAMPLER = (
    "A partial likelihood does not say how responses arise, and a conditional one draws only "
    "whole strata without weights. "
    'Bootstrap with kind="case", and give a study a source= that draws them.'
)

_NO_SUBJECTS = (
    "A subject may have several (start, stop] rows, which are not independent. Name the column of "
    'subjects, as in fit.robust(clusters="id"), or with sampling weights '
    'method=ab.estimators.Empirical(clusters="id"). If each row is a subject, give '
    "clusters=np.arange(len(data))."
)

_NO_CUMULANTS = (
    "{} needs expectations over the data sets that might have arisen. Cox's model has none, since "
    'it leaves the baseline hazard and the censoring open. Use "mean" with "profile" or "lr".'
)


class CoupledMoments(ObservedMoments):
    """A conditional likelihood is a linear exponential family. So its score is the sufficient
    statistic less a constant, and each cumulant of that is the slope of the one before.
    """

    def __init__(self, likelihood: Coupled, phi: Vector, y: Responses) -> None:
        super().__init__(likelihood, phi, likelihood.curvature(phi, y))
        self._at = partial(CoupledMoments, likelihood, y=y)

    def score_covariances(self, other: Vector) -> ScoreCovariances:
        gains = times(self.fisher, self.phi - other)
        return ScoreCovariances(self.fisher, self.fisher, gains, self.error)

    def third_cumulants(self, root: Matrix) -> Third:
        q = root.shape[-1]
        P = np.zeros((*root.shape, q), root.dtype)
        for r, s in zip(*np.triu_indices(q), strict=True):
            pair = root[..., r, None] * root[..., None, :, s]
            trace = self._curvature.trace((pair + transposed(pair)) / 2)
            P[..., r, s, :] = P[..., s, r, :] = times(transposed(root), trace)
        return Third(P, 0 * P)

    def bias_sums(self, root: Matrix, third: Third) -> BiasSums:
        """No derivative past the first is random, which leaves the terms in K4 and K5."""
        fourth, fifth = self.differences(lambda moments: moments.third_cumulants(root).P, root)
        k4 = -np.einsum("s...rtt->...rs", fourth)
        rest = np.einsum("s...rtu,...stu->...r", fourth, third.P) / 3
        rest -= np.einsum("s...rtt->...r", fifth) / 8
        return BiasSums(0 * k4, 0 * k4, 0 * k4, 0 * k4, k4, rest)

    def at_points(self, statistic: Callable[[Moments], Array], points: Array) -> Array:
        return np.stack([statistic(self._at(point)) for point in points])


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
    assert isinstance(bound.likelihood, Coupled)
    return bound.likelihood


def _is_by_group(bound: BoundModel) -> bool:
    assert isinstance(bound.model.loglik, CoupledLoglik)
    return bound.model.loglik.by_group


class Partial(Kind):
    takes_observed: ClassVar[bool] = True
    has_distribution: ClassVar[bool] = False
    higher_order: ClassVar[frozenset[Feature]] = HIGHER_ORDER - {Feature.ROW_CUMULANTS}

    def claims(self, model: Model) -> bool:
        return isinstance(model.loglik, CoupledLoglik)

    def likelihood(self, parts: Parts) -> tuple[Likelihood, Matrix | None]:
        loglik = parts.model.loglik
        assert isinstance(loglik, CoupledLoglik)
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

    def moments(self, bound: Problem, phi: Vector, y: Responses | None) -> Moments:
        assert y is not None
        return CoupledMoments(_coupled(bound), phi, y)

    def sampler(self, bound: BoundModel) -> Sampler:
        if not _coupled(bound).coupling.can_draw:
            raise ExpectationError(_NO_SAMPLER)
        return CoupledSampler(None)

    def can_draw(self, bound: BoundModel) -> bool:
        return _coupled(bound).coupling.can_draw and bound.data.weights is None

    def may_saturate(self, bound: Problem) -> bool:
        return True

    def lacks(self, bound: BoundModel) -> Mapping[Feature, str]:
        lacking = {Feature.RESIDUAL_BOOTSTRAP: _NO_SAMPLER}
        if not self.can_draw(bound):
            lacking[Feature.PARAMETRIC_BOOTSTRAP] = _NO_SAMPLER
        if not _coupled(bound).coupling.can_draw:
            lacking |= dict.fromkeys(HIGHER_ORDER, _NO_CUMULANTS)
        return lacking

    def check_independent(self, bound: BoundModel) -> None:
        times = bound.data.y[bound.likelihood.weights > 0]
        # Rows that are all at risk at one time are those of different subjects.
        if times.shape[1:] == (3,) and times[:, 0].max() >= times[:, 1].min():
            raise AutobiasError(_NO_SUBJECTS)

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
