"""The observed information j and its slope, standing in for expectations.

Where θ is a canonical parameter the curvature is not random. Then F = j, Q = 0 and P = ∂j/∂φ, and
that holds set by set in a partial or conditional likelihood.
"""

from typing import ClassVar

from jaxtyping import Float

from autobias.core.arrays import filled
from autobias.core.errors import Remark
from autobias.core.shapes import Array, Directions, Responses, Scalar, Vector
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.problem import Problem
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model
from autobias.models.observed.curvature import Curvature, curvature
from autobias.models.rows.kind import Rows
from autobias.numerics.linalg import invert
from autobias.tensors.moments import Moments

_OBSERVED = (
    "The observed information stands in for the expected. Bias formulas hold for that where theta "
    "is a canonical parameter, as in conditional logit or Cox regression, and otherwise do not."
)


class ObservedMoments(Moments):
    def __init__(self, likelihood: Likelihood, phi: Vector, curvature: Curvature) -> None:
        self.likelihood = likelihood
        self.phi = phi
        self._curvature = curvature
        self.fisher = curvature.observed.information
        self.error = filled(phi, 0.0)
        self.inverse = invert(self.fisher)

    def log_determinant_slope(self) -> Vector:
        return self._curvature.trace(self.inverse.matrix)

    def mean_adjustment(self) -> Vector:
        return self.log_determinant_slope() / 2

    def cubes(self, directions: Directions) -> Float[Array, "*lanes r"]:
        return self._curvature.cubes(directions) / 3

    def loglik_and_score(self, y: Responses) -> tuple[Scalar, Vector]:
        return self._curvature.observed[:2]


class ObservedInformation(Rows):
    """A model with `expectation="observed"`."""

    takes_observed: ClassVar[bool] = True

    def claims(self, model: Model) -> bool:
        return model.expectation == "observed"

    def moments(self, bound: Problem, phi: Vector, y: Responses | None) -> Moments:
        if y is None:
            return super().moments(bound, phi, y)
        return ObservedMoments(bound.likelihood, phi, curvature(bound.likelihood, phi, y))

    def can_draw(self, bound: BoundModel) -> bool:
        return bound.model.sample is not None

    def may_saturate(self, bound: Problem) -> bool:
        return True

    def remarks(self, fitted: FittedModel) -> list[str]:
        return [Remark(_OBSERVED)] if fitted.estimator.needs_expectation else []
