"""Sums of the data's own derivatives: the sandwich, and the empirical bias adjustment.

With ψ the score or the estimating function, j = −Σ ∂ψᵢ/∂θ and e = Σ ψᵢψᵢᵀ over independent
units (Kosmidis and Lunardon).
"""

from dataclasses import replace
from typing import Any, Self

from jaxtyping import Float, Int

from autobias.core.arrays import namespace, node, select
from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import Array, ByRow, Matrix, Responses, Scalar, Vector
from autobias.likelihood.data import Data
from autobias.likelihood.labels import numbered
from autobias.likelihood.likelihood import Likelihood, Observed
from autobias.numerics.counting import Groups
from autobias.numerics.linalg import diagonal, inner, invert, invert_any, times, transposed


def read_groups(labels: Any, data: Data, name: str) -> Groups:
    """Number the groups that a column of labels of any kind defines."""
    index, distinct = numbered(data.origin.labels(labels, name), data.n, name)
    return Groups(index, len(distinct))


def read_clusters(labels: Any, bound: Any, name: str) -> Groups:
    """`read_groups` for a `BoundModel`, refusing clusters that cut through its own groups.

    Matched sets and clusters with random effects must always stay together.
    """
    clusters = read_groups(labels, bound.data, name)
    groups = bound.kind.inseparable(bound)
    if groups is None:
        return clusters
    one = groups.clusters_of(clusters)
    if (is_apart := one[groups.index] != clusters.index).any():
        raise AutobiasError(
            f"The model's own groups must each lie in one cluster, but {name} splits those of "
            f"fitted {rows_where(is_apart)}. Give labels that are constant within each."
        )
    return clusters


@node
class Clusters(Groups):
    """Groups with each one's total weight in the data, by which a resample's copies are known."""

    totals: Float[Array, "groups 1"]

    @classmethod
    def of(cls, groups: Groups, weights: ByRow) -> Self:
        totals = groups.sums(weights[:, None])
        return cls(groups.index, groups.count, totals + (totals == 0))

    def copies(self, weights: ByRow) -> Float[Array, "*lanes groups 1"]:
        """A cluster that was drawn twice is two clusters, and not one of twice the size."""
        return namespace(weights).maximum(self.sums(weights[..., None]) / self.totals, 1)


class Sandwich:
    """ψ, j and e at one point, in working coordinates. `order` 2 allows the adjustment."""

    def __init__(
        self,
        likelihood: Likelihood,
        y: Responses,
        phi: Vector,
        clusters: Groups | None,
        order: int = 1,
    ) -> None:
        self._design = likelihood.design
        weights = likelihood.weights[..., None]
        if not likelihood.is_rowwise:
            self.loglik, rows, self.bread = likelihood.contributions(phi, y)
            self.score = (rows * weights).sum(-2)
        else:
            self._jacobian = self._design.for_lanes(phi.ndim - 1)
            self.loglik, slopes = likelihood.slopes(phi, y, order)
            self._slopes = list(map(likelihood.weighted, slopes))
            self.score = self._design.pull(self._slopes[0])
            # Derivative axes come first, so the equation's own axis must be moved to the front.
            self.bread = -self._design.gram(self._slopes[1].swapaxes(0, 1))
            rows = (slopes[0][..., None] * self._jacobian).sum(axis=0)
        # For each row, the score of the independent unit that it belongs to.
        if clusters is None:
            self._units = likelihood.unit_scores(rows)
        else:
            copies = clusters.copies(likelihood.weights) if isinstance(clusters, Clusters) else 1
            self._units = (clusters.sums(rows * weights) / copies)[..., clusters.index, :]
        self._at = likelihood, phi, y
        self.by_row = rows * weights
        self.meat = transposed(self.by_row) @ self._units
        is_symmetric = self.loglik is not None and likelihood.score_is_gradient
        self.inverse = invert(self.bread).matrix if is_symmetric else invert_any(self.bread)
        self.cov = self.inverse @ self.meat @ transposed(self.inverse)

    def adjustment(self) -> Vector:
        """A_r = −tr(j⁻¹d_r) − ½ tr(j⁻¹ e j⁻ᵀ u_r); for an objective, the slope of −½ tr(j⁻¹e)."""
        likelihood, phi, y = self._at
        if not likelihood.is_rowwise:
            return likelihood.empirical_adjustment(phi, y, self._units @ self.inverse, self.cov)
        _, first, second = self._slopes
        moved = (self._jacobian * (self._units @ transposed(self.inverse))).sum(-1)
        curved = (second * self._design.spread(self.cov)[:, :, None]).sum(axis=(0, 1))
        return -self._design.pull((first * moved[:, None]).sum(axis=0) + curved / 2)

    def dispersion(self) -> Scalar:
        """tr(j⁻¹e)/p, which is near 1 for a correct likelihood."""
        return (self.inverse * self.meat).sum((-2, -1)) / self.meat.shape[-1]


@node
class _Distance(Likelihood):
    """−½ ψᵀWψ in place of a log-likelihood, so that Newton's method can seek a root of ψ."""

    metric: Matrix

    def of_lanes(self, index: Int[Array, " lanes"]) -> Self:
        return replace(Likelihood.of_lanes(self, index), metric=self.metric[index])

    def observed(self, phi: Vector, y: Responses) -> Observed:
        parts = Sandwich(self, y, phi, None)
        weighted = transposed(parts.bread) @ self.metric
        distance = inner(parts.score, times(self.metric, parts.score))
        return Observed(-distance / 2, times(weighted, parts.score), weighted @ parts.bread)

    def loglik(self, phi: Vector, y: Responses) -> Scalar:
        return self.observed(phi, y).loglik

    def loglik_and_score(self, phi: Vector, y: Responses) -> tuple[Scalar, Vector]:
        return self.observed(phi, y)[:2]


def precision(meat: Matrix) -> Matrix:
    """The inverse of e, or of its diagonal where e is singular."""
    xp = namespace(meat)
    inverse = invert(meat)
    variances = diagonal(meat)
    apart = xp.eye(meat.shape[-1]) / xp.where(variances > 0, variances, 1)[..., None]
    return select(inverse.definite, inverse.matrix, apart)


def objective(likelihood: Likelihood, y: Responses, phi: Vector) -> Likelihood:
    """What to maximise: the likelihood, or for estimating functions a distance set at `phi`."""
    if likelihood.has_loglik:
        return likelihood
    return _Distance(**vars(likelihood), metric=precision(Sandwich(likelihood, y, phi, None).meat))
