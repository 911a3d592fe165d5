"""Firth's mean bias reduction."""

from typing import ClassVar

import numpy as np

from autobias.core.arrays import by_precision, filled
from autobias.core.shapes import Flag, Scalar, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import AdjustedScore, Estimator, has_penalty
from autobias.estimation.estimators.jeffreys import Jeffreys
from autobias.estimation.estimators.penalised import by_blocks
from autobias.estimation.problem import Problem
from autobias.numerics.linalg import diagonal, norm
from autobias.tensors.moments import Moments

# Two adjustments are the same within so many standard errors, by precision.
_SAME_ADJUSTMENT = 1e-6, 1e-3


class Mean(AdjustedScore):
    """Removes the first-order bias by adjusting the score. Often finite where ML is not."""

    name: ClassVar[str] = "mean"
    label: ClassVar[str] = "mean bias reduction"

    def adjustment(self, moments: Moments) -> Vector:
        return moments.mean_adjustment()

    @property
    def _bias_source(self) -> str:
        return "none"

    def penalty(self, moments: Moments) -> Scalar:
        return moments.inverse.log_determinant / 2

    def _is_penalised(self, bound: Problem, phi: Vector) -> Flag:
        """In the canonical parameters of an exponential family, this is Jeffreys' penalty."""
        if bound.kind.takes_observed:
            return filled(phi, True)
        here = bound.near(phi).moments(phi)
        # The two can also meet by symmetry at a single point, so look at a second.
        nearby = bound.likelihood.advance(phi, _short_step(here))
        return _meets_jeffreys(here) & _meets_jeffreys(bound.near(nearby).moments(nearby))

    def as_maximiser(self, problem: BoundModel, phi: Vector) -> Estimator | None:
        is_jeffreys = problem.run(has_penalty, Mean(), phi)
        return Jeffreys() if is_jeffreys else by_blocks(self, problem, phi)


def _meets_jeffreys(moments: Moments) -> Flag:
    whole = moments.whole
    gap = whole.mean_adjustment() - whole.log_determinant_slope() / 2
    return whole.score_length(gap) < by_precision(*_SAME_ADJUSTMENT)


def _short_step(moments: Moments) -> Vector:
    """A tenth of a standard error, or less where the information changes fast.

    Near saturation a whole tenth leads to where the information is only rounding.
    """
    se = diagonal(moments.inverse.matrix) ** 0.5
    direction = se * np.cos(np.arange(se.shape[-1], dtype=se.dtype))
    steepness = moments.whole.score_length(moments.whole.log_determinant_slope() / 2)
    return direction / (10 * norm(direction, moments.fisher) * (1 + steepness))[..., None]
