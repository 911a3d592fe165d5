"""The absorbed effects of a single fit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import quietly
from autobias.core.shapes import Array, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.concentrating import concentrated
from autobias.estimation.estimators.base import AdjustedScore
from autobias.estimation.estimators.correction import Correction, corrected_effects
from autobias.estimation.estimators.ml import maximum
from autobias.estimation.solution import controls
from autobias.likelihood.absorbed import Absorbed, Effects
from autobias.likelihood.grouped import EFFECT
from autobias.numerics.scalars import Each
from autobias.tensors.units import UnitMoments


class UnitEffects(NamedTuple):
    """An effect's error is one of its own, of variance `own`, less `slopes` times that of φ.

    Attributes:
        values: Where the estimates are infinite, values so far out that the fit is at its limit.
        estimates: ±∞ there, or NaN where the likelihood is the same for any value.
    """

    values: Each
    estimates: Each
    own: Each
    slopes: Float[Array, "q units"]

    def se(self, cov: Array) -> Each:
        variances = self.own + (self.slopes * (cov @ self.slopes)).sum(0)
        return np.where(np.isfinite(self.estimates), variances, np.nan) ** 0.5


def absorbed_of(bound: BoundModel) -> Absorbed:
    assert isinstance(bound.likelihood, Absorbed)
    return bound.likelihood


def _solved(fitted: BoundModel) -> Effects:
    estimator, y, phi = fitted.estimator, fitted.y, fitted.solution.phi
    if isinstance(estimator, AdjustedScore):
        return concentrated(estimator, replace(fitted, controls=controls()), y, phi)[1]
    if isinstance(estimator, Correction) and fitted.solution.converged:
        return corrected_effects(fitted.moments(maximum(fitted, y, phi).phi, y))
    return absorbed_of(fitted).profile(phi, y)[0]


@quietly
def near_effects(bound: BoundModel, phi: Vector) -> BoundModel:
    """The model with its finite effects near their best, where a rule has to serve."""
    if not isinstance(likelihood := bound.likelihood, Absorbed):
        return bound
    shift, infinite = likelihood.profile(phi, bound.y)[0]
    return replace(
        bound, likelihood=likelihood.shifted(np.where(infinite, 0, np.nan_to_num(shift)))
    )


def _values(fitted: BoundModel) -> Each:
    """The effects in the design, as the user wrote them."""
    likelihood = absorbed_of(fitted)
    given = np.zeros_like(likelihood.levels)
    given[likelihood.groups.index] = fitted.data.x[EFFECT]
    return given + likelihood.levels - fitted.solution.phi @ likelihood.centres


@quietly
def with_effects(fitted: BoundModel) -> BoundModel:
    """The fit with its estimated effects in its design and in `x`, from which data can be drawn."""
    effects = _solved(fitted)
    likelihood = absorbed_of(fitted).shifted(np.nan_to_num(effects.shift))
    x = fitted.data.x | {
        EFFECT: _values(replace(fitted, likelihood=likelihood))[likelihood.groups.index]
    }
    levels, own_x = fitted.solution.phi @ likelihood.centres, likelihood.x and x
    likelihood = replace(likelihood, levels=levels, x=own_x, infinite=effects.infinite)
    return replace(fitted, likelihood=likelihood, data=fitted.data._replace(x=x))


@quietly
def unit_effects(fitted: BoundModel) -> UnitEffects:
    """Those of a fit that has been through `with_effects`."""
    likelihood, phi, y = absorbed_of(fitted).as_fitted(), fitted.solution.phi, fitted.y
    effects, _, slopes, within = likelihood.profile(phi, y)
    if fitted.expectation is not None:
        within = UnitMoments(likelihood, fitted.expectation, phi, effects).within
    values, pull = _values(fitted), likelihood.along(likelihood.weighted(slopes))
    limits = np.where(pull == 0, np.nan, np.sign(pull) * np.inf)
    is_known = ~effects.infinite & (within.variances > 0)
    own = within.variances, within.slopes + likelihood.centres
    return UnitEffects(values, np.where(is_known, values, limits), *own)
