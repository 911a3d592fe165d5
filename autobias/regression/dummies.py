"""Standard errors for a factor of many small levels, as if its effects had been absorbed.

The information takes each level's effect to be well determined. With two rows to a level it makes
the error of a normal variance 29% too small, however many levels there are.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from autobias.core.arrays import with_lane
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Key, Responses
from autobias.estimation.bound import BoundModel, Estimation
from autobias.estimation.estimators.empirical import Unadjusted
from autobias.estimation.estimators.refitting import Refitting
from autobias.estimation.recipe import fixed_values, solve
from autobias.estimation.solution import Solution
from autobias.estimation.solving import solve_many
from autobias.likelihood.grouped import EFFECT, GROUP
from autobias.likelihood.model import Model
from autobias.likelihood.terms import Term
from autobias.models.fixed_effects.effects import estimates_effects
from autobias.numerics.counting import Groups
from autobias.numerics.linalg import transposed
from autobias.regression.reading import Reading

# With fewer levels the errors stay the textbook's. With more rows to a level, the two agree.
_FEWEST_LEVELS, _MOST_ROWS = 20, 50
# Both fits are at one root within so many standard errors.
_SAME = 1e-2


def _factor(bound: BoundModel) -> tuple[Term, np.ndarray, np.ndarray] | None:
    """The first predictor's largest such term, each row's level, and the columns that it spans."""
    if not bound.likelihood.is_rowwise or bound.kind.has_variances:
        return None
    x = bound.data.x["beta"]
    places = bound.layout.unflatten(np.arange(bound.layout.size))["beta"]
    for term in sorted(bound.layout.terms, key=lambda term: -len(term.positions)):
        levels = len(term.positions) + 1
        if levels < _FEWEST_LEVELS or places.ndim > 1:
            break
        is_own = np.isin(places, term.positions)
        if not is_own.any() or bound.likelihood.weights.sum() > _MOST_ROWS * levels:
            continue
        columns = x[:, is_own]
        # Any coding will do that has as many distinct rows as it spans columns.
        distinct, codes = np.unique(columns, axis=0, return_inverse=True)
        is_spanned = is_own | (x == 1).all(0)
        if len(distinct) == is_spanned.sum() and bound.free[places[is_spanned]].all():
            return term, codes.ravel(), is_spanned
    return None


def absorbing(reading: Reading, bound: BoundModel) -> tuple[str, Model] | None:
    """Such a factor's name and the model that absorbs it, if there is one."""
    if (factor := _factor(bound)) is not None:
        with suppress(AutobiasError):
            structure = replace(reading.structure, absorbs=True)
            return factor[0].name, replace(reading, structure=structure).model
    return None


def _for_residuals(weights: np.ndarray, clusters: Groups | None, levels: int) -> float:
    """What scales a sandwich over rows, since each level uses up one of its residuals."""
    if clusters is not None and clusters.count < len(clusters.index):
        return 1.0
    # A sampled row has one, whatever its weight.
    rows = float(np.sum(weights if clusters is None else weights > 0))
    return rows / max(rows - levels, 1)


def as_if_absorbed(
    model: Model, bound: Estimation, y: Responses, found: Solution, keys: Key
) -> Solution:
    """The solutions of some data sets, with that `model`'s covariance where it has their root."""
    lanes = np.flatnonzero(found.converged)
    if not (len(lanes) and (factor := _factor(bound))):
        return found
    _, codes, is_spanned = factor
    base = bound.estimator
    while isinstance(base, Refitting):
        base = base.base
    if isinstance(base, Unadjusted):
        scale = _for_residuals(bound.likelihood.weights, base.clusters, int(is_spanned.sum()))
        return found._replace(cov=found.cov * scale)
    if not estimates_effects(bound.estimator):
        return found
    coordinates = bound.coordinates
    thetas = coordinates.to_theta(found.phi[lanes])
    held = bound.layout.unflatten(np.arange(bound.layout.size))["beta"][is_spanned]
    is_common = bound.free & ~np.isin(np.arange(bound.layout.size), held)
    x = bound.data.x
    x = x | {GROUP: 1.0 * codes, EFFECT: x["beta"][:, is_spanned] @ thetas[0, held]}
    fixed = fixed_values(bound) | dict.fromkeys(held.tolist(), 0.0)
    start = bound.layout.unflatten(thetas[0]), bound.estimator, bound.data.stated_weights
    data = bound.for_user(y[lanes])
    try:
        absorbed = solve(model, data[0], x, *start, fixed, None)[0]
    except AutobiasError:
        return found
    others = with_lane(absorbed.solution)
    if len(lanes) > 1:
        begun = absorbed.for_engine(data), None, absorbed.warm_start, keys[lanes]
        others = solve_many(absorbed, absorbed.mapper(len(lanes), len(lanes)), *begun).found
    rows, own = (each.coordinates.basis[is_common] for each in (bound, absorbed))
    cov = np.array(found.cov)
    usual = rows @ cov[lanes] @ rows.T
    gaps = (absorbed.coordinates.to_theta(others.phi) - thetas)[:, is_common]
    is_same = others.converged & (gaps**2 < _SAME**2 * usual.diagonal(0, 1, 2)).all(1)
    # The factor's own coefficients follow the others as they do under the model.
    moves = np.linalg.solve(usual, rows @ cov[lanes])
    change = transposed(moves) @ (own @ others.cov @ own.T - usual) @ moves
    cov[lanes[is_same]] += change[is_same]
    return found._replace(cov=cov)


def most_revised_rows(bound: Estimation) -> int:
    """A fit of this model to more rows than so many keeps its estimator's covariance."""
    levels = max((len(term.positions) + 1 for term in bound.layout.terms), default=0)
    return _MOST_ROWS * levels * (levels >= _FEWEST_LEVELS and estimates_effects(bound.estimator))
