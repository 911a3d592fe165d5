"""Standard errors for a factor of many small levels, as if its effects had been absorbed.

The information takes each level's effect to be well determined. With two rows to a level it makes
the error of a normal variance 29% too small, however many levels there are.
"""

from dataclasses import replace

import numpy as np

from autobias.core.errors import AutobiasError
from autobias.core.shapes import Matrix
from autobias.estimation.bound import FittedModel
from autobias.estimation.recipe import Recipe, fixed_values, solve
from autobias.likelihood.grouped import EFFECT, GROUP
from autobias.likelihood.terms import Term
from autobias.models.fixed_effects.effects import estimates_effects
from autobias.regression.reading import Reading

# With fewer levels the errors stay the textbook's. With more rows to a level, the two agree.
_FEWEST_LEVELS, _MOST_ROWS = 20, 50
# Both fits are at one root within so many standard errors.
_SAME = 1e-2


def _factor(reading: Reading, fitted: FittedModel) -> tuple[Term, np.ndarray, np.ndarray] | None:
    """The first predictor's largest such term, each row's level, and the columns that it spans."""
    x = reading.x["beta"]
    places = fitted.layout.unflatten(np.arange(fitted.layout.size))["beta"]
    for term in sorted(reading.terms, key=lambda term: -len(term.positions)):
        levels = len(term.positions) + 1
        if levels < _FEWEST_LEVELS or places.ndim > 1:
            break
        is_own = np.isin(places, term.positions)
        if not is_own.any() or fitted.likelihood.weights.sum() > _MOST_ROWS * levels:
            continue
        columns = x[:, is_own]
        # Any coding will do that has as many distinct rows as it spans columns.
        distinct, codes = np.unique(columns, axis=0, return_inverse=True)
        is_spanned = is_own | (x == 1).all(0)
        if len(distinct) == is_spanned.sum() and fitted.free[places[is_spanned]].all():
            return term, codes.ravel(), is_spanned
    return None


def as_if_absorbed(
    reading: Reading, fitted: FittedModel, recipe: Recipe
) -> tuple[str, Matrix] | None:
    """Such a factor's name and the covariance in working coordinates, if the fit has one."""
    structure = reading.structure
    found = fitted.solution
    is_plain = fitted.likelihood.is_rowwise and not fitted.kind.has_variances
    is_served = is_plain and found.converged and estimates_effects(fitted.estimator)
    if not is_served or (factor := _factor(reading, fitted)) is None:
        return None
    term, codes, is_spanned = factor
    coordinates = fitted.coordinates
    theta = coordinates.to_theta(found.phi)
    held = fitted.layout.unflatten(np.arange(len(theta)))["beta"][is_spanned]
    is_common = fitted.free & ~np.isin(np.arange(len(theta)), held)
    x = reading.x | {GROUP: 1.0 * codes, EFFECT: reading.x["beta"][:, is_spanned] @ theta[held]}
    model = replace(reading, structure=replace(structure, absorbs=True)).model
    fixed = fixed_values(fitted) | dict.fromkeys(held.tolist(), 0.0)
    start = fitted.layout.unflatten(theta), recipe.method, fitted.data.stated_weights
    try:
        absorbed = solve(model, fitted.data.y, x, *start, fixed, recipe.key)[0]
    except AutobiasError:
        return None
    rows = coordinates.basis[is_common]
    usual = rows @ found.cov @ rows.T
    gap = (absorbed.coordinates.to_theta(absorbed.solution.phi) - theta)[is_common]
    if not (absorbed.solution.converged and (gap**2 < _SAME**2 * usual.diagonal()).all()):
        return None
    restricted = absorbed.coordinates.covariance(absorbed.solution.cov)[is_common][:, is_common]
    # The factor's own coefficients follow the others as they do under the model.
    moves = np.linalg.solve(usual, rows @ found.cov).T
    return term.name, found.cov + moves @ (restricted - usual) @ moves.T
