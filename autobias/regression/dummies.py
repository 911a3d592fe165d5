"""Standard errors for a factor of many small levels, as if its effects had been absorbed.

The information takes each level's effect to be well determined. With two rows to a level it makes
the error of a normal variance 29% too small, however many levels there are.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from autobias.core.arrays import take, with_lane
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Flag, Key, Responses, Theta
from autobias.estimation.bound import BoundModel, Estimation, FittedModel
from autobias.estimation.estimators.empirical import Unadjusted
from autobias.estimation.estimators.refitting import Refitting
from autobias.estimation.recipe import Recipe, fixed_values, solve
from autobias.estimation.solution import Solution
from autobias.estimation.solving import fits_of
from autobias.likelihood.grouped import EFFECT, GROUP
from autobias.likelihood.model import Model
from autobias.models.fixed_effects.effects import estimates_effects
from autobias.numerics.counting import Groups
from autobias.numerics.linalg import transposed
from autobias.numerics.retry import solve_many
from autobias.regression.reading import Reading

# With fewer levels the errors stay the textbook's. With more rows to a level, the two agree.
_FEWEST_LEVELS, _MOST_ROWS = 20, 50
# Both fits are at one root within so many standard errors.
_SAME = 1e-2


class Factor(NamedTuple):
    """A term of the first predictor, each row's level, and the columns that it spans."""

    name: str
    levels: Groups
    is_spanned: np.ndarray


def _factors(bound: BoundModel, fewest: int, most_rows: float) -> Iterator[Factor]:
    """From the largest, those with at least so many levels, and at most so many rows to each."""
    if not bound.kind.can_absorb:
        return
    x = bound.data.x["beta"]
    places = bound.layout.unflatten(np.arange(bound.layout.size))["beta"]
    for term in sorted(bound.layout.terms, key=lambda term: -len(term.positions)):
        levels = len(term.positions) + 1
        if levels < fewest or places.ndim > 1:
            break
        is_own = np.isin(places, term.positions)
        if not is_own.any() or bound.likelihood.weights.sum() > most_rows * levels:
            continue
        # Any coding will do that has as many distinct rows as it spans columns.
        distinct, codes = np.unique(x[:, is_own], axis=0, return_inverse=True)
        is_spanned = is_own | (x == 1).all(0)
        if len(distinct) == is_spanned.sum() and bound.free[places[is_spanned]].all():
            yield Factor(term.name, Groups(codes.ravel(), len(distinct)), is_spanned)


def small_levels(bound: BoundModel) -> Factor | None:
    """Its largest factor of many small levels."""
    return next(_factors(bound, _FEWEST_LEVELS, _MOST_ROWS), None)


def absorbing(reading: Reading) -> Model | None:
    """The model that absorbs a factor, if its family has one."""
    with suppress(AutobiasError):
        return replace(reading, structure=replace(reading.structure, absorbs=True)).model
    return None


def _absorbed(
    model: Model, factor: Factor, bound: Estimation, y: Responses, theta: Theta
) -> tuple[FittedModel, Recipe]:
    """That model's fit from `theta`, which holds the factor's own coefficients at zero."""
    params = bound.layout.unflatten(theta)
    held = bound.layout.unflatten(np.arange(bound.layout.size))["beta"][factor.is_spanned]
    x = bound.data.x
    x = x | {
        GROUP: 1.0 * factor.levels.index,
        EFFECT: x["beta"][:, factor.is_spanned] @ theta[held],
    }
    fixed = fixed_values(bound) | dict.fromkeys(held.tolist(), 0.0)
    return solve(model, y, x, params, bound.estimator, bound.data.stated_weights, fixed, None)


def _is_same(bound: BoundModel, found: Solution, absorbed: BoundModel, others: Solution) -> Flag:
    """Whether both fits have the same estimates of the common parameters."""
    gaps = absorbed.coordinates.to_theta(others.phi) - bound.coordinates.to_theta(found.phi)
    is_near = gaps**2 < _SAME**2 * bound.coordinates.variances(found.cov)
    return others.converged & is_near[..., absorbed.free].all(-1)


def absorbed_within(
    reading: Reading, fitted: FittedModel, clusters: Groups
) -> tuple[FittedModel, Recipe] | None:
    """The same fit with a factor absorbed, if each of its levels lies within one cluster.

    A sample of the clusters lacks some levels, and needs an effect for each copy of the others.
    """
    found = fitted.solution
    for factor in _factors(fitted, clusters.count, np.inf):
        levels = factor.levels
        is_nested = np.array_equal(levels.clusters_of(clusters)[levels.index], clusters.index)
        if is_nested and (model := absorbing(reading)):
            start = fitted.for_user(fitted.y), fitted.coordinates.to_theta(found.phi)
            with suppress(AutobiasError):
                absorbed, recipe = _absorbed(model, factor, fitted, *start)
                if _is_same(fitted, found, absorbed, absorbed.solution):
                    return absorbed, recipe
    return None


def _for_residuals(weights: np.ndarray, clusters: Groups | None, levels: int) -> float:
    """What scales a sandwich over rows, since each level uses up one of its residuals."""
    if clusters is not None and clusters.count < len(clusters.index):
        return 1.0
    # A sampled row has one, whatever its weight.
    rows = float(np.sum(weights if clusters is None else weights > 0))
    return rows / max(rows - levels, 1)


def as_if_absorbed(
    model: Model,
    bound: Estimation,
    y: Responses,
    found: Solution,
    keys: Key,
    factor: Factor | None = None,
) -> Solution:
    """The solutions of some data sets, with that `model`'s covariance where it has their root."""
    lanes = np.flatnonzero(found.converged)
    if not (len(lanes) and (factor := factor or small_levels(bound))):
        return found
    base = bound.estimator
    while isinstance(base, Refitting):
        base = base.base
    if isinstance(base, Unadjusted):
        scale = _for_residuals(bound.likelihood.weights, base.clusters, factor.levels.count)
        return found._replace(cov=found.cov * scale)
    if not estimates_effects(bound.estimator):
        return found
    own = take(found, lanes)
    data = bound.for_user(y[lanes])
    theta = bound.coordinates.to_theta(own.phi[0])
    try:
        absorbed, _ = _absorbed(model, factor, bound, data[0], theta)
    except AutobiasError:
        return found
    others = with_lane(absorbed.solution)
    if len(lanes) > 1:
        begun = absorbed.for_engine(data), None, absorbed.warm_start, keys[lanes]
        fits = fits_of(absorbed, absorbed.mapper(len(lanes), len(lanes)), *begun)
        others = solve_many(fits).found
    rows = bound.coordinates.basis[absorbed.free]
    common = absorbed.coordinates.basis[absorbed.free]
    usual = rows @ own.cov @ rows.T
    # The factor's own coefficients follow the others as they do under the model.
    moves = np.linalg.solve(usual, rows @ own.cov)
    change = transposed(moves) @ (common @ others.cov @ common.T - usual) @ moves
    is_same = _is_same(bound, own, absorbed, others)
    cov = np.array(found.cov)
    cov[lanes[is_same]] += change[is_same]
    return found._replace(cov=cov)


def most_adjusted_rows(bound: Estimation) -> int:
    """A fit of this model to more rows than so many keeps its estimator's covariance."""
    levels = max((len(term.positions) + 1 for term in bound.layout.terms), default=0)
    return _MOST_ROWS * levels * (levels >= _FEWEST_LEVELS and estimates_effects(bound.estimator))
