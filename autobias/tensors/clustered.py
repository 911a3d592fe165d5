"""The adjustments for clusters with random effects, from their whole tensors.

A cluster's score involves all its rows, so there is no smaller space to contract in.
"""

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import take
from autobias.core.shapes import Array, Responses, Vector
from autobias.expectation.clusters.base import ClusterRule
from autobias.expectation.rule import Expectation
from autobias.likelihood.curvature import Directions
from autobias.likelihood.integrated import Integrated, Known
from autobias.numerics.linalg import invert
from autobias.tensors import adjustments


class ClusterMoments:
    """Serves in place of `Moments`, whose attributes it shares.

    Attributes:
        known: What the rule found on its way of the likelihood of `y`.
    """

    def __init__(
        self, likelihood: Integrated, expectation: Expectation, phi: Vector, y: Responses = None
    ) -> None:
        assert isinstance(expectation.rule, ClusterRule)
        self.likelihood, self.coordinates, self.phi = likelihood, likelihood.coordinates, phi
        rule, lanes = expectation.rule, np.atleast_2d(phi)
        self.known: Known | None = None
        # Replicates all start at the truth.
        if likelihood.copies is None and not rule.is_random and (lanes == lanes[0]).all():
            sums = take(
                rule.sums(likelihood, expectation.domain, lanes[:1]), np.zeros(len(lanes), int)
            )
        elif y is None:
            sums = rule.sums(likelihood, expectation.domain, lanes)
        else:
            sums, self.known = rule.with_data(likelihood, expectation.domain, lanes, y)
        self.fisher, self.skewness, self.both, self.error = sums if phi.ndim > 1 else take(sums, 0)
        self.inverse = invert(self.fisher)


@adjustments.mean_adjustment.register
def _mean_adjustment(moments: ClusterMoments) -> Vector:
    return np.einsum("...rs,...rst->...t", moments.inverse.matrix, moments.both) / 2


@adjustments.log_determinant_slope.register
def _log_determinant_slope(moments: ClusterMoments) -> Vector:
    """∂F_rs/∂φ_t = P_rst + Q_rts + Q_str."""
    return np.einsum(
        "...rs,...rts->...t", moments.inverse.matrix, 2 * moments.both - moments.skewness
    )


@adjustments.median_shift.register
def _median_shift(moments: ClusterMoments, contrasts: Directions) -> Float[Array, "*lanes r"]:
    directions, tensor = contrasts @ moments.inverse.matrix, moments.both / 2 - moments.skewness / 6
    square = np.einsum("...rst,...jt->...jrs", tensor, directions)
    cubes = np.einsum("...jrs,...jr,...js->...j", square, directions, directions)
    variances = (directions * contrasts).sum(-1)
    return cubes / np.where(variances > 0, variances, 1)
