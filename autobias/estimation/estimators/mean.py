"""Firth's mean bias reduction."""

from typing import ClassVar

import numpy as np

from autobias.core.arrays import by_precision, filled
from autobias.core.shapes import Flag, Matrix, Scalar, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import AdjustedScore, Estimator
from autobias.estimation.estimators.jeffreys import Jeffreys
from autobias.estimation.estimators.penalised import by_blocks
from autobias.numerics.linalg import diagonal
from autobias.tensors.adjustments import log_determinant_slope, mean_adjustment, score_length
from autobias.tensors.moments import Moments

# Where a variance grows by this factor in a tenth of a standard error, only rounding is left.
_SATURATED = 1e4


class Mean(AdjustedScore):
    """Removes the first-order bias by adjusting the score. Often finite where ML is not."""

    name: ClassVar[str] = "mean"
    label: ClassVar[str] = "mean bias reduction"

    def adjustment(self, moments: Moments) -> Vector:
        return mean_adjustment(moments)

    @property
    def _bias_source(self) -> str:
        return "none"

    def penalty(self, moments: Moments) -> Scalar:
        return moments.inverse.log_determinant / 2

    def _is_penalised(self, bound: BoundModel, phi: Vector) -> Flag:
        """In the canonical parameters of an exponential family, this is Jeffreys' penalty."""
        if bound.takes_observed:
            return filled(phi, True)
        gap, cov = _gap_to_jeffreys(bound, phi)
        # The two can also meet by symmetry at a single point, so look at a second.
        step = diagonal(cov) ** 0.5 * np.cos(np.arange(phi.shape[-1], dtype=phi.dtype)) / 10
        nearby, there = _gap_to_jeffreys(bound, bound.likelihood.advance(phi, step))
        is_saturated = ~(diagonal(there) < _SATURATED * diagonal(cov)).all(-1)
        tolerance = by_precision(1e-6, 1e-3)
        return (gap < tolerance) & ((nearby < tolerance) | is_saturated)

    def as_maximiser(self, problem: BoundModel, phi: Vector) -> Estimator | None:
        return Jeffreys() if problem.run(_is_jeffreys, phi) else by_blocks(self, problem, phi)


def _is_jeffreys(bound: BoundModel, phi: Vector) -> Flag:
    return Mean()._is_penalised(bound, phi)


def _gap_to_jeffreys(bound: BoundModel, phi: Vector) -> tuple[Scalar, Matrix]:
    moments = bound.near(phi).moments(phi)
    gap = mean_adjustment(moments) - log_determinant_slope(moments) / 2
    return score_length(moments, gap), moments.inverse.matrix
