"""An effect for each of many units, solved for in linear time.

Given the effects the rows are independent, and their expectations are planned so.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np

from autobias.core.arrays import select
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Key, Keys, Matrix, Responses, Samples, Scalar, Vector
from autobias.core.status import Status
from autobias.estimation.binding import rows_are_finite
from autobias.estimation.bound import BoundModel, Estimation, FittedModel
from autobias.estimation.estimators.base import AdjustedScore, Estimator
from autobias.estimation.influence import GroupEffects, RowInfluence, RowTerms
from autobias.estimation.kind import Feature, Parts, Plan
from autobias.estimation.problem import Problem
from autobias.estimation.resampling import Scheme
from autobias.estimation.scoring import Equations, Root
from autobias.estimation.solution import Solution, UnitEffects
from autobias.likelihood.absorbed import AbsorbingLoglik, WithEveryEffect
from autobias.likelihood.grouped import EFFECT
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model
from autobias.models.centring import centred_design
from autobias.models.fixed_effects.effects import (
    absorbed_of,
    concentrated,
    corrected_effects,
    draws_at_effects,
    near_effects,
    restricted_covariance,
    unit_effects,
    with_adjusted_scores,
    with_effects,
    within_one_cluster,
)
from autobias.models.fixed_effects.likelihood import Absorbed
from autobias.models.fixed_effects.moments import CommonMoments, DummyMoments, UnitMoments
from autobias.models.rows import Rows
from autobias.numerics.counting import Groups
from autobias.numerics.linalg import norm
from autobias.tensors.moments import Moments
from autobias.tensors.whitened import MOST_PARAMETERS

_NO_EFFECTS = (
    "The effect of some unit could not be found: its equation has no root inside the parameter "
    "space. That happens where a link lets the mean reach the end of its range, or where a unit "
    "has no response that informs its effect, as with only zeros in a hurdle or zero-inflated "
    'model. Use the default link, leave such units out, or try method="ml". With few units, a '
    "factor in the formula has more remedies."
)
_LACKS = {
    Feature.REFITTING: (
        "{} does not serve absorbed effects. Their bias comes from the few rows of each unit, so "
        "leaving out or resampling units does not show it, and a correction of the common "
        'parameters alone leaves the effects behind. Use "correction", "mean", "median" or the '
        'parametric "bootstrap".'
    ),
    Feature.EMPIRICAL_ADJUSTMENT: (
        "{} would take each absorbed effect's variance from that unit's own few rows, whose scores "
        'are made to cancel. Use method="mean".'
    ),
    Feature.LAWLEY: (
        "{} is an expansion for a fixed number of parameters. With an effect for each unit it "
        "grows with the units, as the likelihood ratio's root is shifted and not just scaled. Use "
        '"rstar" or "bartlett"; or, with few units, a factor in the formula.'
    ),
}
_TOO_MANY = (
    "{} holds third cumulants of the absorbed effects too, so its limit is "
    f'{MOST_PARAMETERS} effects and free parameters together. Use "correction", "mean" or the '
    'parametric "bootstrap".'
)


class WrittenOut(Rows):
    """Its refits repeat the absorbed fit's estimator, which seeks no other roots."""

    def claims(self, model: Model) -> bool:
        return isinstance(model.loglik, WithEveryEffect)

    def may_saturate(self, bound: Problem) -> bool:
        return False


class FixedEffects(Rows):
    higher_order: ClassVar[frozenset[Feature]] = frozenset({Feature.RSTAR, Feature.SECOND_ORDER})
    can_absorb: ClassVar[bool] = False
    identification: ClassVar[str] = "Units whose responses are all alike inform nothing under ML."

    def claims(self, model: Model) -> bool:
        return isinstance(model.loglik, AbsorbingLoglik)

    def likelihood(self, parts: Parts) -> tuple[Likelihood, Matrix | None]:
        found = centred_design(parts, Absorbed.what)
        unknowns = parts.unknowns
        levels = np.zeros_like(found.centres[0])
        levels[found.groups.index] = parts.data.x[EFFECT]
        likelihood = Absorbed(
            **found.likelihood_fields(parts),
            weights=found.weights,
            unweighted=parts.data.weights is None,
            loading=found.loading,
            centres=found.centres,
            levels=levels,
        )
        phi = unknowns.start @ found.coordinates.inverse[:, unknowns.free].T
        return likelihood.shifted(phi @ found.centres), found.doubtful

    def _simulated(
        self, bound: BoundModel, draws: int | None, key: Key | None, thrift: int
    ) -> Plan:
        raise ExpectationError("Effects can be absorbed only where expectations are exact.")

    def moments(self, bound: Problem, phi: Vector, y: Responses | None) -> CommonMoments:
        assert bound.expectation is not None
        likelihood = absorbed_of(bound)
        effects = likelihood.held if y is None else likelihood.profile(phi, y)[0]
        effects = effects or likelihood.unmoved(phi)
        return CommonMoments(UnitMoments(likelihood, bound.expectation, phi, effects), y)

    def higher_moments(
        self, bound: Problem, phi: Vector, y: Responses | None, has_cubes: bool
    ) -> Moments:
        moments = self.moments(bound, phi, y)
        return DummyMoments(moments.whole, y) if has_cubes else moments

    def for_long_run(self, bound: Estimation, phi: Vector, count: int, fits: int) -> Estimation:
        """A shortcut covers a box of predictors, which the effects would soon leave."""
        return bound

    def warmed_up(self, bound: BoundModel, phi: Vector) -> BoundModel:
        return near_effects(bound, phi)

    def moments_under(
        self, estimator: AdjustedScore, bound: Problem, y: Responses, phi: Vector
    ) -> Moments:
        held = replace(absorbed_of(bound), held=concentrated(estimator, bound, y, phi)[1])
        return self.moments(replace(bound, likelihood=held), phi, None)

    def equations(
        self, estimator: AdjustedScore, bound: Problem, y: Responses, phi: Vector
    ) -> Equations:
        return concentrated(estimator, bound, y, phi)[0]

    def may_saturate(self, bound: Problem) -> bool:
        return False

    def corrected(self, bound: Problem, moments: Moments) -> Problem:
        likelihood = replace(absorbed_of(bound), held=corrected_effects(moments))
        return replace(bound, likelihood=likelihood)

    def with_covariance(
        self, estimator: Estimator, bound: Problem, y: Responses, start: Vector, found: Solution
    ) -> Solution:
        if not found.converged.any():
            return found
        phi = select(found.converged, found.phi, start)
        cov = restricted_covariance(estimator, bound, y, phi, found.cov)
        return found._replace(cov=select(found.converged, cov, found.cov))

    def score_statistic(
        self, estimator: Estimator, bound: Problem, y: Responses, root: Root, usual: Scalar
    ) -> Scalar:
        at = root.equations
        cov = restricted_covariance(estimator, bound, y, root.phi, at.information * np.nan)
        return select(np.isfinite(cov.sum((-2, -1)) + usual), norm(at.value, cov) ** 2, usual)

    def restart(self, fitted: FittedModel) -> Vector:
        """The effects in `x` go with the estimate."""
        return fitted.solution.phi

    def finished(self, fitted: FittedModel) -> FittedModel:
        return with_effects(fitted)

    def lacks(self, bound: BoundModel) -> Mapping[Feature, str]:
        is_large = bound.likelihood.size + absorbed_of(bound).groups.count > MOST_PARAMETERS
        return _LACKS | ({Feature.SECOND_ORDER: _TOO_MANY} if is_large else {})

    def draws(
        self,
        scheme: Scheme,
        estimator: Estimator,
        bound: Problem,
        y: Responses,
        phi: Vector,
        keys: Keys,
    ) -> tuple[Samples, Samples | None]:
        return draws_at_effects(scheme, estimator, bound, y, phi, keys)

    def absorbed(self, bound: Problem) -> GroupEffects:
        likelihood = absorbed_of(bound)
        return GroupEffects(likelihood.groups, likelihood.loading[:, None], 0.0)

    def resampled_by(self, likelihood: Likelihood, clusters: Groups) -> Likelihood:
        assert isinstance(likelihood, Absorbed)
        return replace(likelihood, is_nested=likelihood.nested_in(clusters))

    def row_terms(self, fitted: FittedModel) -> RowTerms:
        likelihood = absorbed_of(fitted)
        rows = super().row_terms(fitted)
        assert likelihood.infinite is not None
        return rows._replace(
            slopes=likelihood.adjusted(rows.slopes),
            information=np.where(likelihood.informing(likelihood.infinite, 2), rows.information, 0),
            effects=self.absorbed(fitted),
        )

    def for_sandwich(self, fitted: FittedModel) -> FittedModel:
        return with_adjusted_scores(fitted)

    def count_effects(self, fitted: FittedModel, within: Groups | None) -> int:
        likelihood = absorbed_of(fitted)
        is_counted = likelihood.sums(likelihood.weights) > 0
        return int(np.sum(is_counted & (within is None or within_one_cluster(fitted, within))))

    def inflated_meat(self, fitted: FittedModel, clusters: Groups | None, moves: Matrix) -> Matrix:
        likelihood = absorbed_of(fitted)
        rows = self.row_terms(fitted)
        if clusters is None and likelihood.adjustment is not None:
            # An effect shrinks the residuals that a dispersion sees too, by about 1/T in variance.
            sizes = likelihood.sums(likelihood.weights)[likelihood.groups.index]
            growth = np.where(likelihood.loading == 0, sizes / np.maximum(sizes - 1, 1), 1)
            rows = rows._replace(slopes=rows.slopes * growth**0.5)
        return RowInfluence(rows, moves).meat(clusters)

    def unit_effects(self, fitted: FittedModel) -> UnitEffects:
        return unit_effects(fitted)

    def unit_name(self, bound: BoundModel) -> str:
        return "units"

    def why_not_finite(self, bound: BoundModel, role: str) -> str | None:
        return _NO_EFFECTS if rows_are_finite(bound) else None

    def refusal(self, fitted: FittedModel) -> str | None:
        is_lost = fitted.solution.status in (Status.NOT_FINITE, Status.INEXACT)
        return _NO_EFFECTS if is_lost else None
