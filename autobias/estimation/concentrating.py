"""Adjusted score equations for the common parameters, with each unit's own equation solved."""

from typing import Protocol

import numpy as np

from autobias.core.arrays import by_precision
from autobias.core.shapes import Responses, Scalar, Tree, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.scoring import Equations
from autobias.likelihood.absorbed import Absorbed, Effects
from autobias.numerics.scalars import Each
from autobias.tensors.units import UnitMoments


class Adjusting(Protocol):
    def adjustment(self, moments: Tree) -> Vector: ...

    def penalty(self, moments: Tree) -> Scalar: ...


def concentrated(
    estimator: Adjusting, bound: BoundModel, y: Responses, phi: Vector
) -> tuple[Equations, Effects]:
    """The equations at `phi`, NaN where some effect was not found; and the effects."""

    def evaluate(
        data: tuple[BoundModel, Vector, Responses], shift: Each
    ) -> tuple[Each, Each, Tree]:
        (own, phi, y), rows = data, data[0].likelihood
        assert isinstance(rows, Absorbed) and own.expectation is not None
        moments = UnitMoments(rows, own.expectation, phi, Effects(shift, shift != shift))
        value, slopes = map(rows.weighted, rows.with_shift(phi, shift, y, 1))
        score, of_effects = moments.parts(moments.pull(slopes))
        adjustment, on_effects = moments.parts(estimator.adjustment(moments))
        parts = moments.fisher, moments.common, moments.error, estimator.penalty(moments)
        at = Equations(value.sum(-1), score, adjustment, *parts)
        return of_effects + on_effects, moments.within.size, (at, moments.within.slopes)

    likelihood = bound.likelihood
    assert isinstance(likelihood, Absorbed)
    tolerance = max(float(bound.controls.tolerance) / 10, by_precision(1e-10, 1e-3))
    effects, onward, (at, slopes) = likelihood.solve(
        evaluate, (bound, phi, y), phi, tolerance, False
    )
    likelihood.remember(phi, effects, onward, slopes)
    spoilt = np.where(np.isnan(effects.shift[..., :1]), np.nan, 0).astype(phi.dtype)
    return at._replace(score=at.score + spoilt), effects
