"""The adjustments for clusters with random effects, from their whole tensors.

A cluster's score involves all its rows, so there is no smaller space to contract in.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import joined, take, with_lane
from autobias.core.shapes import Array, Directions, Matrix, Responses, Scalar, Tree, Vector
from autobias.expectation.rule import Expectation
from autobias.models.random_effects.likelihood import Integrated, Known
from autobias.models.random_effects.rules.base import ClusterRule, OutcomeRule
from autobias.numerics.linalg import invert
from autobias.tensors.moments import Moments, ScoreCovariances
from autobias.tensors.whitened import Third


class ClusterMoments(Moments):
    """F, P as `skewness`, and P + Q as `both`.

    Attributes:
        known: What the rule found on its way of the likelihood of `y`.
    """

    likelihood: Integrated

    def __init__(
        self,
        likelihood: Integrated,
        expectation: Expectation,
        phi: Vector,
        y: Responses | None = None,
    ) -> None:
        assert isinstance(expectation.rule, ClusterRule)
        self.likelihood = likelihood
        self.expectation = expectation
        self.phi = phi
        rule = expectation.rule
        lanes = np.atleast_2d(phi)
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

    def mean_adjustment(self) -> Vector:
        return np.einsum("...rs,...rst->...t", self.inverse.matrix, self.both) / 2

    def log_determinant_slope(self) -> Vector:
        """∂F_rs/∂φ_t = P_rst + Q_rts + Q_str."""
        return np.einsum("...rs,...rts->...t", self.inverse.matrix, 2 * self.both - self.skewness)

    def cubes(self, directions: Directions) -> Float[Array, "*lanes r"]:
        square = np.einsum("...rst,...jt->...jrs", self.both / 2 - self.skewness / 6, directions)
        return np.einsum("...jrs,...jr,...js->...j", square, directions, directions)

    def loglik_and_score(self, y: Responses) -> tuple[Scalar, Vector]:
        if self.known is None:
            return super().loglik_and_score(y)
        return self.likelihood.completed(self.phi, y, self.known)

    def _each_lane(self, function: Callable[..., Tree], *by_lane: Array) -> Tree:
        """`function(rule, likelihood, domain, phi, *by_lane)`, for one lane at a time."""
        rule = self.expectation.rule
        domain = self.expectation.domain
        if self.phi.ndim == 1:
            return function(rule, self.likelihood, domain, self.phi, *by_lane)
        lanes = (take((rule, self.likelihood, self.phi, *by_lane), n) for n in range(len(self.phi)))
        return joined([with_lane(function(*lane[:2], domain, *lane[2:])) for lane in lanes])

    def score_covariances(self, other: Vector) -> ScoreCovariances:
        found = self._each_lane(lambda rule, *rest: rule.score_covariances(*rest), other)
        fisher, across, gains = found
        return ScoreCovariances(fisher, across, gains, self.error)

    def third_cumulants(self, root: Matrix) -> Third:
        P, both = (
            np.einsum("...abc,...ar,...bs,...ct->...rst", cube, root, root, root, optimize=True)
            for cube in (self.skewness, self.both)
        )
        return Third(P, both - P)

    def lawley_fourth(self, root: Matrix, df: int) -> Scalar:
        if not isinstance(self.expectation.rule, OutcomeRule):
            return super().lawley_fourth(root, df)
        return self._each_lane(partial(OutcomeRule.lawley_fourth, df=df), root)

    def at_points(self, statistic: Callable[[Moments], Array], points: Array) -> Array:
        at = partial(ClusterMoments, self.likelihood, self.expectation)
        return np.stack([statistic(at(point)) for point in points])
