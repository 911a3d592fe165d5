"""Hypotheses that put parameters on their bounds, such as that a variance is zero.

An estimate cannot cross its bound, so the statistic is a mixture of χ² variables with fewer degrees
of freedom (Self and Liang, 1987). For one more random effect beside k others, that is an even
mixture of k and k + 1 (Stram and Lee, 1994).
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import quietly
from autobias.core.distributions import chi_square_tail
from autobias.core.shapes import Array, Flag, Matrix, Theta
from autobias.inference.intervals import read_side
from autobias.inference.targets import Target
from autobias.inference.tests import Statistics
from autobias.likelihood.cone import WithCovariance
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Box

# Draws that measure a cone's solid angle, which they give to within 0.002.
_DRAWS = 2**16


class Edge(NamedTuple):
    """A hypothesis on the boundary, where the alternatives form a cone.

    Attributes:
        null: The hypothesis, with any covariances that its variances of zero imply.
        positions: The parameters that the cone constrains.
        places: The cone is where Σ_j (θ_j − its null value) · places[j] is positive semidefinite.
    """

    null: Target
    positions: Int[Array, " d"]
    places: Float[Array, "d side side"]

    @quietly
    def is_met(self, estimates: Theta) -> Flag:
        """Where the estimate itself satisfies the hypothesis."""
        return (self.null(np.nan_to_num(estimates)) == 0).all(-1)

    def _angle(self, cov: Matrix, places: Array) -> float:
        """The chance that a normal vector with this covariance falls in the cone of `places`."""
        values, vectors = np.linalg.eigh(cov)
        draws = np.random.default_rng(0).normal(size=(_DRAWS, len(cov))) * abs(values) ** 0.5
        matrices = np.tensordot(draws @ vectors.T, places, 1)
        likely = matrices[(matrices.diagonal(0, 1, 2) > 0).all(1)]
        size = likely.diagonal(0, 1, 2)[..., None] ** 0.5
        return (np.linalg.eigvalsh(likely / size / size.swapaxes(1, 2))[:, 0] > 0).sum() / _DRAWS

    def weights(self, cov: Matrix) -> Float[Array, " d+1"]:
        """Those of 0 to d degrees of freedom in the cone, given the estimates' covariance.

        The first and last are the angles of the cone's polar and of itself, and the even and the
        odd ones each sum to a half (Shapiro, 1985). That settles all of up to three dimensions.
        Beyond, the rest go as high as they can, so the p-value is never too small.
        """
        d = len(self.positions)
        cov = cov[np.ix_(self.positions, self.positions)]
        if not np.isfinite(cov).all():
            return np.full(d + 1, np.nan)
        se = cov.diagonal()[:, None, None] ** 0.5
        correlations = cov / se[:, 0] / se[:, 0].T
        dual = self.places / abs(self.places).sum((1, 2), keepdims=True)
        weights = np.zeros(d + 1)
        weights[0] = self._angle(np.linalg.pinv(correlations), dual / se)
        weights[d] = self._angle(correlations, self.places * se)
        for df in (d - 1, d - 2):
            weights[df] += 1 / 2 - weights[df % 2 :: 2].sum()
        return weights

    def judged(
        self,
        found: Statistics,
        test: str,
        alternative: str,
        estimates: Theta,
        covariances: Callable[[], Matrix],
    ) -> tuple[Statistics, np.ndarray]:
        """Each case's statistic and p-value. `covariances` gives theirs with no bound heeded."""
        df = len(self.null.shift)
        d = len(self.positions)
        inward = np.sign(self.null.matrix[0, self.positions[0]] * self.places[0].sum())
        if read_side(alternative) == -inward:
            return found, found.p_values(df, alternative)
        is_outward = (test == "score" and df == 1) & (found.sign == -inward)
        statistic = np.where(self.is_met(estimates) | is_outward, 0, found.statistic)
        found = found._replace(statistic=statistic)
        if test == "score" and df > 1:
            # A score does not feel the bounds, and this one looks in all directions.
            return found, found.p_values(df, "two-sided")
        weights = np.full((len(statistic), d + 1), 1 / 2)
        if d > 1 and (statistic > 0).any():
            weights[statistic > 0] = list(map(self.weights, covariances()[statistic > 0]))
        degrees = range(df - d, df + 1)
        tails = np.transpose(
            [chi_square_tail(statistic, k) if k else np.zeros(len(statistic)) for k in degrees]
        )
        return found, np.where(statistic == 0, 1, (weights * tails).sum(1))


@quietly
def _as_linear(null: Target, box: Box, theta: Theta) -> Target:
    """A function that is zero just where a parameter is on its bound, as a variance's share is."""
    if null.function is None or len(null.shift) > 1:
        return null
    axes = np.eye(len(theta), dtype=theta.dtype)
    for ends in box:
        for j in np.flatnonzero(np.isfinite(ends)):
            if null(np.where(axes[j], ends, theta)) == 0:
                sign = np.sign(null(theta) * (theta[j] - ends[j]))
                return Target(sign * axes[[j]], sign * ends[[j]])
    return null


def edge_of(null: Target, model: Model, box: Box | None, free: Flag, theta: Theta) -> Edge | None:
    """None unless the hypothesis sets a parameter to a bound, approached from `theta` inside it."""
    if box is None or (null := _as_linear(null, box, theta)).function is not None:
        return None
    rows, columns = np.nonzero((null.matrix != 0) & ((null.matrix != 0).sum(1) == 1)[:, None])
    values = np.full(len(theta), np.nan)
    values[columns] = null.shift[rows] / null.matrix[rows, columns]
    inward = 1 * (values == box.lower) - (values == box.upper)
    bounded = np.flatnonzero(inward)
    if not len(bounded) or not np.isfinite(theta[columns]).all():
        return None
    cone = np.zeros((len(theta), len(bounded), len(bounded)))
    cone[bounded, np.arange(len(bounded)), np.arange(len(bounded))] = inward[bounded]
    implied = []
    if isinstance(model.loglik, WithCovariance):
        places = model.loglik.places
        first = len(theta) - len(places)
        variances = first + places.diagonal(0, 1, 2).argmax(0)
        for j, a, b in zip(*np.nonzero(np.triu(places, 1)), strict=True):
            a, b = (np.flatnonzero(bounded == variances[effect]) for effect in (a, b))
            if free[first + j] and len(a) + len(b):
                cone[first + j, a[:, None], b] = cone[first + j, b[:, None], a] = 1
                implied += [first + j] * bool(np.isnan(values[first + j]))
    matrix = np.vstack([null.matrix, np.eye(len(theta), dtype=null.matrix.dtype)[implied]])
    positions = np.flatnonzero(cone.any((1, 2)))
    return Edge(Target(matrix, np.pad(null.shift, (0, len(implied)))), positions, cone[positions])
