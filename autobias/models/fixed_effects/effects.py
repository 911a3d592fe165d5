"""Solves for the absorbed effects, within a search and for a finished fit."""

from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision, quietly, select, take
from autobias.core.shapes import Array, Keys, Matrix, Predictors, Responses, Samples, Tree, Vector
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.estimators.base import AdjustedScore, Estimator, remaining_bias
from autobias.estimation.estimators.correction import Correction
from autobias.estimation.estimators.empirical import Unadjusted
from autobias.estimation.estimators.mean import Mean
from autobias.estimation.estimators.ml import ML, maximum
from autobias.estimation.problem import Problem
from autobias.estimation.resampling import Scheme
from autobias.estimation.scoring import Equations
from autobias.estimation.solution import UnitEffects, controls, replicate_controls
from autobias.models.fixed_effects.likelihood import Absorbed, Adjusted, Effects
from autobias.models.fixed_effects.moments import CommonMoments, UnitMoments
from autobias.numerics.counting import Groups
from autobias.numerics.scalars import Each, Marks
from autobias.tensors.moments import Moments

# Effects are solved this many times more closely than the common parameters, but to no fewer
# standard errors than rounding allows in float64 and float32.
_FINER = 10
_FINEST = 1e-10, 1e-3


def absorbed_of(bound: Problem) -> Absorbed:
    assert isinstance(bound.likelihood, Absorbed)
    return bound.likelihood


def concentrated(
    estimator: AdjustedScore, bound: Problem, y: Responses, phi: Vector
) -> tuple[Equations, Effects]:
    """The equations for the common parameters, with each unit's own solved; and the effects.

    They are NaN where some effect was not found.
    """

    def evaluate(data: tuple[Problem, Vector, Responses], shift: Each) -> tuple[Each, Each, Tree]:
        problem, phi, y = data
        rows = absorbed_of(problem)
        assert problem.expectation is not None
        moments = UnitMoments(rows, problem.expectation, phi, Effects(shift, shift != shift))
        value, slopes = map(rows.weighted, rows.with_shift(phi, shift, y, 1))
        score, of_effects = moments.parts(moments.pull(slopes))
        whole, penalty = estimator._adjustment_and_penalty(moments)
        adjustment, on_effects = moments.parts(whole)
        parts = moments.within.information, moments.common, moments.error, penalty
        at = Equations(value.sum(-1), score, adjustment, *parts)
        return of_effects + on_effects, moments.within.size, (at, moments.within.slopes)

    likelihood = absorbed_of(bound)
    tolerance = max(float(bound.controls.tolerance) / _FINER, by_precision(*_FINEST))
    effects, onward, (at, slopes) = likelihood.solve(evaluate, (bound, phi, y), tolerance)
    likelihood.remember(phi, effects, onward, slopes)
    spoilt = np.where(np.isnan(effects.shift[..., :1]), np.nan, 0).astype(phi.dtype)
    return at._replace(score=at.score + spoilt), effects


def corrected_effects(moments: Moments) -> Effects:
    assert isinstance(moments, CommonMoments)
    return moments.corrected_effects()


def _estimated(estimator: Estimator, bound: Problem, y: Responses, phi: Vector) -> Effects:
    """The effects that go with an estimate `phi`. Most estimators leave them to ML."""
    if isinstance(estimator, AdjustedScore):
        return concentrated(estimator, replace(bound, controls=controls()), y, phi)[1]
    if isinstance(estimator, Correction):
        return corrected_effects(estimator._moments(bound, maximum(bound, y, phi).phi, y))
    return absorbed_of(bound).profile(phi, y)[0]


def _is_adjusted(estimator: Estimator, bound: Problem) -> bool:
    """Whether it rests on the model, and undoes the bias that the effects give to ML."""
    return bound.expectation is not None and not (estimator.sandwich or isinstance(estimator, ML))


def _at_unbiased_effects(bound: Problem, y: Responses, phi: Vector) -> UnitMoments:
    """The effects serve only to estimate a variance, which is the same for every estimator."""
    rows = absorbed_of(bound)
    if rows.infinite is not None and rows.infinite.any():
        # No search returns from so far out.
        typical = np.median(rows.levels[~rows.infinite])
        rows = rows.shifted(np.where(rows.infinite, typical - rows.levels, 0))
    bound = replace(bound, likelihood=rows, controls=replicate_controls())
    assert bound.expectation is not None
    return UnitMoments(rows, bound.expectation, phi, concentrated(Mean(), bound, y, phi)[1])


def restricted_covariance(
    estimator: Estimator, bound: Problem, y: Responses, phi: Vector, usual: Matrix
) -> Matrix:
    """Allows for the effects. The `usual` one stays where a unit or two inform some parameter."""
    likelihood = absorbed_of(bound)
    if isinstance(estimator, Unadjusted) and (
        (clusters := estimator.clusters) is None or clusters.count == len(clusters.index)
    ):
        # Each effect uses up one of the residuals that the sandwich sums.
        weights = likelihood.weights
        if clusters is not None:
            # A sampled row has one, whatever its weight.
            weights = (weights > 0) * clusters.copies(weights)[..., clusters.index, 0]
        sizes = likelihood.sums(weights)
        effects = ((sizes > 0) * (1 if likelihood.copies is None else likelihood.copies)).sum(-1)
        factor = sizes.sum(-1) / np.maximum(sizes.sum(-1) - effects, 1)
        return usual * factor[..., None, None].astype(usual.dtype)
    if _is_adjusted(estimator, bound):
        inverse = _at_unbiased_effects(bound, y, phi).restricted(True)
    elif bound.expectation is None or estimator.sandwich or len(likelihood.loading) == 1:
        return usual
    else:
        best = likelihood.profile(phi, y)[0]
        inverse = UnitMoments(likelihood, bound.expectation, phi, best).restricted(False)
    return select(inverse.definite, inverse.matrix, usual)


@quietly
def with_adjusted_scores(fitted: FittedModel) -> FittedModel:
    """A unit's plain score has a mean of its own size, which a sandwich would take for noise."""
    if not _is_adjusted(fitted.estimator, fitted):
        return fitted
    phi = fitted.solution.phi
    moments = _at_unbiased_effects(fitted, fitted.y, phi)
    if not np.isfinite(moments.effects.shift).all():
        return fitted
    rows = moments.likelihood.shifted(moments.effects.shift)
    adjustments = moments.row_adjustments / np.where(rows.weights > 0, rows.weights, 1)
    curvatures = moments.likelihood.with_shift(phi, moments.effects.shift, fitted.y, 2)[2]
    found = Adjusted(adjustments, moments.adjusted_slope(curvatures))
    adjusted = replace(rows, infinite=moments.effects.infinite, adjustment=found)
    return replace(fitted, likelihood=adjusted)


@quietly
def near_effects(bound: BoundModel, phi: Vector) -> BoundModel:
    """The model with its finite effects near their best, where a rule has to serve."""
    likelihood = absorbed_of(bound)
    shift, infinite = likelihood.profile(phi, bound.y)[0]
    return replace(
        bound, likelihood=likelihood.shifted(np.where(infinite, 0, np.nan_to_num(shift)))
    )


def _at_effects(likelihood: Absorbed, phi: Vector, effects: Effects) -> Absorbed:
    """With these effects in its design, and in any `x` that it holds for a user's sampler."""
    likelihood = likelihood.shifted(np.nan_to_num(effects.shift))
    return replace(likelihood, x=likelihood.in_x(phi, likelihood.x), infinite=effects.infinite)


@quietly
def with_effects(fitted: FittedModel) -> FittedModel:
    """The fit with its estimated effects in its design and in `x`, from which data can be drawn."""
    phi = fitted.solution.phi
    estimator = fitted.estimator
    if isinstance(estimator, Correction) and not fitted.solution.converged:
        estimator = ML()
    effects = _estimated(estimator, fitted, fitted.y, phi)
    likelihood = _at_effects(absorbed_of(fitted), phi, effects)
    data = fitted.data._replace(x=likelihood.in_x(phi, fitted.data.x))
    return replace(fitted, likelihood=likelihood, data=data)


def draws_at_effects(
    scheme: Scheme, estimator: Estimator, bound: Problem, y: Responses, phi: Vector, keys: Keys
) -> tuple[Samples, Samples | None]:
    """As `Kind.draws`. A design holds one set of effects, so each lane is drawn by itself."""
    if phi.ndim > 1:
        lanes = [
            draws_at_effects(scheme, estimator, *take((bound, y, phi), lane), keys[:, lane])
            for lane in range(len(phi))
        ]
        return jax.tree.map(lambda *parts: np.stack(parts, 1), *lanes)
    likelihood = _at_effects(absorbed_of(bound), phi, _estimated(estimator, bound, y, phi))
    scheme = scheme.with_covariates(partial(likelihood.in_x, phi))
    return scheme.draw(replace(bound, likelihood=likelihood), y, phi, keys)


@quietly
def unit_effects(fitted: FittedModel) -> UnitEffects:
    """Those of a fit that has been through `with_effects`."""
    likelihood = absorbed_of(fitted).as_fitted()
    phi = fitted.solution.phi
    y = fitted.y
    effects, _, slopes, within = likelihood.profile(phi, y)
    if fitted.expectation is not None:
        within = UnitMoments(likelihood, fitted.expectation, phi, effects).within
    values = likelihood.effects(phi)
    pull = likelihood.along(likelihood.weighted(slopes))
    limits = np.where(pull == 0, np.nan, np.sign(pull) * np.inf)
    is_known = ~effects.infinite & (within.variances > 0)
    errors = within.variances, within.slopes + likelihood.centres
    return UnitEffects(values, np.where(is_known, values, limits), *errors)


def estimates_effects(estimator: Estimator) -> bool:
    """Whether it reduces the bias of the effects too, and does not leave them to ML."""
    return isinstance(estimator, AdjustedScore | Correction)


@quietly
def first_order_bias(fitted: FittedModel) -> tuple[Vector, Each] | None:
    """What the estimator leaves in φ and in the effects, if the model's expectations tell."""
    estimator = fitted.estimator
    phi = fitted.solution.phi
    likelihood = absorbed_of(fitted).as_fitted()
    effects = likelihood.profile(phi, fitted.y)[0]
    if fitted.expectation is None or not (estimates_effects(estimator) or type(estimator) is ML):
        return None
    if estimator._bias_source == "none":
        return np.zeros_like(phi), np.zeros_like(effects.shift)
    moments = UnitMoments(likelihood, fitted.expectation, phi, effects)
    adjustment = None
    if isinstance(estimator, AdjustedScore):
        adjustment = estimator._adjustment_and_penalty(moments)[0]
    common, own = moments.parts(remaining_bias(fitted, moments, adjustment))
    return common, own - common @ moments.slopes


def within_one_cluster(fitted: FittedModel, clusters: Groups | None) -> Marks:
    """The units whose own scores cancel, so that a sandwich cannot see their effects' errors."""
    likelihood = absorbed_of(fitted)
    if clusters is None:
        return likelihood.sums(likelihood.weights) <= 1
    return likelihood.nested_in(clusters)


@quietly
def sandwich_errors(
    fitted: FittedModel,
    bread: Matrix,
    slopes: Predictors | None,
    clusters: Groups | None,
    on_common: Float[Array, "m q"],
    on_effects: Float[Array, "m units"],
) -> Float[Array, "any m"]:
    """How each cluster or row moves m functions that have these slopes in φ and in the effects.

    The rows' `slopes` are by default their scores. Units `within_one_cluster` have no part for
    their effects.
    """
    likelihood = absorbed_of(fitted).as_fitted()
    _, _, scores, within = likelihood.profile(fitted.solution.phi, fitted.y)
    slopes = likelihood.adjusted(scores) if slopes is None else slopes
    moved = on_common - on_effects @ (within.slopes + likelihood.centres).T
    of_common = sum(slope * columns for slope, columns in zip(slopes, within.columns, strict=True))
    errors = moved @ bread @ of_common
    by_unit = on_effects * within.variances * ~within_one_cluster(fitted, clusters)
    errors += by_unit[:, likelihood.groups.index] * (slopes * likelihood.loading).sum(0)
    if clusters is None:
        return (errors * likelihood.weights**0.5).T
    return clusters.sums((errors * likelihood.weights).T)
