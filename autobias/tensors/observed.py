"""The observed information and its slope, standing in for expectations.

Where θ is a canonical parameter the curvature is not random. Then F = j, Q = 0 and P = ∂j/∂φ, and
that holds set by set in a partial or conditional likelihood.
"""

from jaxtyping import Float

from autobias.core.arrays import filled, namespace
from autobias.core.shapes import Array, Responses, Vector
from autobias.likelihood.coupled import Coupled
from autobias.likelihood.curvature import Directions, curvature
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.linalg import invert
from autobias.tensors import adjustments


class ObservedMoments:
    """Serves in place of `Moments`, whose attributes it shares."""

    def __init__(self, likelihood: Likelihood, y: Responses, phi: Vector) -> None:
        self.likelihood, self.coordinates, self.phi = likelihood, likelihood.coordinates, phi
        self.curvature = (
            likelihood.curvature(phi, y)
            if isinstance(likelihood, Coupled)
            else curvature(likelihood, phi, y)
        )
        self.fisher, self.error = self.curvature.observed.information, filled(phi, 0.0)
        self.inverse = invert(self.fisher)


@adjustments.log_determinant_slope.register
def _log_determinant_slope(moments: ObservedMoments) -> Vector:
    return moments.curvature.trace(moments.inverse.matrix)


@adjustments.mean_adjustment.register
def _mean_adjustment(moments: ObservedMoments) -> Vector:
    return _log_determinant_slope(moments) / 2


@adjustments.median_shift.register
def _median_shift(moments: ObservedMoments, contrasts: Directions) -> Float[Array, "*lanes r"]:
    directions = contrasts @ moments.inverse.matrix
    variances = (directions * contrasts).sum(-1)
    variances = namespace(directions).where(variances > 0, variances, 1.0)
    return moments.curvature.cubes(directions) / 3 / variances
