"""Firth's mean bias reduction."""

from typing import ClassVar

import numpy as np

from autobias.core.arrays import by_precision
from autobias.core.shapes import Matrix, Scalar, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import AdjustedScore, Estimator
from autobias.estimation.estimators.jeffreys import Jeffreys
from autobias.numerics.linalg import norm
from autobias.tensors.adjustments import mean_adjustment
from autobias.tensors.moments import Moments


class Mean(AdjustedScore):
    """Removes the first-order bias by adjusting the score. Often finite where ML is not."""

    name: ClassVar[str] = "mean"
    label: ClassVar[str] = "mean bias reduction"

    def adjustment(self, moments: Moments) -> Vector:
        return mean_adjustment(moments)

    @property
    def _bias_source(self) -> str:
        return "none"

    def as_maximiser(self, problem: BoundModel, phi: Vector) -> Estimator | None:
        """In the canonical parameters of an exponential family, this is Jeffreys' penalty."""
        gap, cov = problem.run(_gap_to_jeffreys, phi)
        # The two can also meet by symmetry at a single point, so look at a second.
        step = np.sqrt(cov.diagonal()) * np.cos(np.arange(len(phi))) / 10
        nearby, _ = problem.run(_gap_to_jeffreys, problem.likelihood.advance(phi, step))
        return Jeffreys() if np.maximum(gap, nearby) < by_precision(1e-6, 1e-3) else None


def _gap_to_jeffreys(bound: BoundModel, phi: Vector) -> tuple[Scalar, Matrix]:
    moments = bound.near(phi).moments(phi)
    cov = moments.inverse.matrix
    return norm(mean_adjustment(moments) - Jeffreys().adjustment(moments), cov), cov
