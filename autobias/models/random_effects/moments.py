"""What a rule for whole clusters gives, and the adjustments that follow from that.

A cluster's score involves all its rows, so there is no smaller space to contract in, and the
tensors are held whole.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from autobias.core.arrays import joined, take, with_lane
from autobias.core.shapes import Array, Directions, Matrix, Responses, Samples, Scalar, Tree, Vector
from autobias.expectation.rule import Expectation, Rule
from autobias.likelihood.domain import Domain
from autobias.models.random_effects.integrals import Batch, Integral, Posterior
from autobias.models.random_effects.likelihood import Integrated, Known
from autobias.numerics.linalg import invert
from autobias.tensors.moments import Moments, ScoreCovariances, along_axes
from autobias.tensors.whitened import BiasSums, Third

Cubes = Float[Array, "lanes p p p"]

# The numbers held for one run of outcomes.
_NUMBERS_AT_ONCE = 2**22


class Sums(NamedTuple):
    """F, then P = E[S_r S_s S_t] and P + Q = E[(S_r S_s + H_rs) S_t], and the rule's error."""

    fisher: Matrix
    skewness: Cubes
    both: Cubes
    error: Scalar

    @classmethod
    def none(cls, phi: Float[Array, "lanes p"]) -> "Sums":
        lanes, p = phi.shape
        return cls(*(np.zeros((lanes, *(p,) * axes), phi.dtype) for axes in (2, 3, 3, 0)))


def bias_products(
    derivatives: Callable[[Vector], tuple[Array, Array]],
    product: Callable[[Array, Array], Array],
    fisher: Array | float,
    phi: Vector,
    root: Matrix,
    third: Third,
) -> Float[Array, "rows p ..."]:
    """What a rule sums for the `BiasSums`: the rows of its first four matrices, and then `rest`.

    `derivatives` gives the whitened score and Hessian at any point, as random variables under
    `phi`. Their last axes are the rule's own, and a weighted sum over those gives the mean of a
    product of two. Two are joined into one by `product`, and `fisher` is each cluster's own.

    The third and fourth derivatives, T and U, are differences of the Hessian. Their means follow
    from the slopes of K, which `ClusterMoments` adds, less the covariances that are taken off here:

        K4_rstu  = K_rst,u − E[T_rst g_u]
        K5_rsstt = K_rss,tt − 2 E[U_rsst g_t] − E[T_rss (H_tt + g_t g_t)]
    """
    times = partial(np.einsum, "rs...,s...->r...")
    g, H = derivatives(phi)
    h = H + fisher
    g_g = product(g[:, None], g) - fisher
    h_g = product(h, g).sum(1)
    K = third.K
    D = K + third.Q
    with_third = g_g / 2 + h + np.tensordot(D.transpose(2, 0, 1) - _with_k4(third), g, 1)
    within = np.zeros_like(H)
    trace, rest = np.zeros((2, *g.shape), g.dtype)
    for t, (T, U) in enumerate(along_axes(lambda point: derivatives(point)[1], phi, root, H)):
        within += T * g[t]
        trace += T[:, t]
        rest += times(T, with_third[:, t]) + times(U, g) / 4
    rest += times(h, h_g + trace / 2 + np.tensordot(K, g_g, 2) / 2 + np.tensordot(D, h, 2))
    rest -= trace * (h + g_g).trace() / 8
    h_h = np.einsum("rs...,st...->rt...", h, h)
    return np.concatenate([h_g[:, None] * g, h_h, within, trace[:, None] * g, rest[None]])


def _with_k4(third: Third) -> Array:
    """What K4's last three indices are summed with in the bias."""
    return third.P / 6 + third.K / 2 + third.Q


class ClusterRule(Rule):
    """It works in blocks of its own, so that any number of lanes can share its calls."""

    @property
    def size(self) -> int:
        return 1

    def sums(
        self, likelihood: Integrated, domain: Domain | None, phi: Float[Array, "lanes p"]
    ) -> Sums:
        raise NotImplementedError

    def with_data(
        self,
        likelihood: Integrated,
        domain: Domain | None,
        phi: Float[Array, "lanes p"],
        y: Responses,
    ) -> tuple[Sums, Known | None]:
        """The `sums`, and whatever they show on the way of the data's own likelihood."""
        return self.sums(likelihood, domain, phi), None

    def score_covariances(
        self, likelihood: Integrated, domain: Domain | None, phi: Vector, other: Vector
    ) -> tuple[Matrix, Matrix, Vector]:
        """F, S and q, as in `ScoreCovariances`, for one lane."""
        raise NotImplementedError

    def bias_products(
        self, likelihood: Integrated, domain: Domain | None, phi: Vector, root: Matrix, third: Third
    ) -> Float[Array, "rows p"]:
        """The means of those products, summed over one lane's clusters."""
        raise NotImplementedError


class DataSets(NamedTuple):
    """Outcomes of every cluster at once, for rows whose frequencies are written out.

    Attributes:
        log_weights: What to add to an outcome's log-likelihood for its weight in a mean; −∞ for
            one that is only padding.
    """

    rows: Integrated
    y: Samples
    log_weights: Float[Array, "sets clusters"]

    def at(self, phi: Vector, order: int, summarise: Callable[[Posterior], Tree]) -> Integral:
        points = np.broadcast_to(phi, (len(self.y), len(phi)))
        return self.rows.by_cluster(points, self.y, order, summarise, None, self.is_real)

    @property
    def is_real(self) -> Bool[Array, "sets clusters"]:
        return (self.log_weights > -np.inf) & (self.rows.members.sizes > 0)


class OutcomeRule(ClusterRule):
    """A rule that is a weighted sum over outcomes, and so gives the mean of anything."""

    def data_sets(
        self, likelihood: Integrated, domain: Domain | None, most: int
    ) -> Iterator[DataSets]:
        """Its outcomes for one lane, up to `most` of each cluster at a time."""
        raise NotImplementedError

    def _means(
        self,
        likelihood: Integrated,
        domain: Domain | None,
        statistic: Callable[[DataSets], tuple[Array, Array]],
    ) -> Float[Array, "clusters any"]:
        """Each cluster's mean of a statistic, which comes after the log-likelihood."""
        count = likelihood.groups.count
        numbers = max(count * (2 * likelihood.size + 2) ** 2, int(likelihood.members.sizes.sum()))
        masses = totals = np.zeros(())
        for sets in self.data_sets(likelihood, domain, _NUMBERS_AT_ONCE // numbers):
            loglik, values = statistic(sets)
            weights = np.where(sets.is_real, np.exp(loglik + sets.log_weights), 0)
            masses = masses + weights.sum(0)
            totals = totals + np.einsum("sc,sc...->c...", weights, values)
        return (totals.T / np.where(likelihood.members.sizes > 0, masses, 1)).T

    def score_covariances(
        self, likelihood: Integrated, domain: Domain | None, phi: Vector, other: Vector
    ) -> tuple[Matrix, Matrix, Vector]:
        def products(sets: DataSets) -> tuple[Array, Array]:
            here, there = (sets.at(point, 1, Posterior.score) for point in (phi, other))
            one = np.ones_like(here.loglik)
            parts = np.dstack([one, here.summary, there.summary, here.loglik - there.loglik])
            return here.loglik, parts[..., : 1 + p, None] * parts[..., None, :]

        p = len(phi)
        means = self._means(likelihood, domain, products)
        # As for rows, centring takes the rule's own error out of u/r.
        total = likelihood.total(means[:, 1:, 1:] - means[:, 1:, :1] * means[:, :1, 1:])
        return total[:, :p], total[:, p:-1], total[:, -1]

    def lawley_fourth(
        self, likelihood: Integrated, domain: Domain | None, phi: Vector, root: Matrix, df: int
    ) -> Scalar:
        """As in `Moments`, for one lane."""

        def among(axes: Matrix, score: Array, hessian: Array) -> Array:
            g = score @ axes
            H = axes.T @ hessian @ axes
            return (H * H).sum((-2, -1)) / 2 - (H.trace(0, -2, -1) + (g * g).sum(-1)) ** 2 / 4

        def excess(sets: DataSets) -> tuple[Array, Array]:
            found = sets.at(phi, 2, Posterior.score_and_hessian)
            return found.loglik, among(root, *found.summary) - among(root[:, df:], *found.summary)

        return likelihood.total(self._means(likelihood, domain, excess))

    def bias_products(
        self, likelihood: Integrated, domain: Domain | None, phi: Vector, root: Matrix, third: Third
    ) -> Float[Array, "rows p"]:
        def information(sets: DataSets) -> tuple[Array, Array]:
            found = sets.at(phi, 2, Posterior.score_and_hessian)
            return found.loglik, -root.T @ found.summary[1] @ root

        def of_outcomes(sets: DataSets, posterior: Posterior) -> Array:
            y = sets.rows.responses(posterior.batch, sets.y)

            def derivatives(point: Vector) -> tuple[Array, Array]:
                g, H = posterior.moved(likelihood.kernel, y, point - phi).score_and_hessian()
                return (g @ root).T, (root.T @ H @ root).T

            by_unit = fisher[posterior.batch.cluster].T
            return bias_products(derivatives, np.multiply, by_unit, phi, root, third).T

        def products(sets: DataSets) -> tuple[Array, Array]:
            found = sets.at(phi, 2, partial(of_outcomes, sets))
            return found.loglik, found.summary

        fisher = self._means(likelihood, domain, information)
        return likelihood.total(self._means(likelihood, domain, products)).T


def add_by_lane(total: Array, lane: Int[Array, " units"], values: Array) -> None:
    """Add each unit's values to its lane's total. The lanes are in order."""
    starts = np.flatnonzero(np.concatenate([[True], lane[1:] != lane[:-1]]))
    total[lane[starts]] += np.add.reduceat(values, starts).reshape(len(starts), *total.shape[1:])


def add_products(total: Array, lane: Int[Array, " units"], left: Array, right: Array) -> None:
    """Add Σ left ⊗ right, for arrays `[units, terms, *shape]`, with none held for each unit."""
    left, right = (part.reshape(*part.shape[:2], -1) for part in (left, right))
    if lane[0] != lane[-1]:
        add_by_lane(total, lane, left.swapaxes(1, 2) @ right)
        return
    found = left.reshape(-1, left.shape[2]).T @ right.reshape(-1, right.shape[2])
    total[lane[0]] += found.reshape(total.shape[1:])


def add_bends(total: Cubes, batch: Batch, bends: Float[Array, "units t members k k"]) -> None:
    """Add Σ J_r J_s bends_t: the part of P + Q that the rows' second derivatives make."""
    columns = batch.columns.swapaxes(2, 3)
    for a, b in zip(*np.nonzero(np.triu(bends.any((0, 1, 2)))), strict=True):
        pairs = columns[:, a, :, :, None] * columns[:, b, :, None]
        pairs = pairs if a == b else pairs + pairs.swapaxes(2, 3)
        add_products(total, batch.lane, pairs, bends[..., a, b].swapaxes(1, 2))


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

    def _each_lane(self, function: Callable[..., Tree], *by_lane: Tree) -> Tree:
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

    def bias_sums(self, root: Matrix, third: Third) -> BiasSums:
        found = self._each_lane(lambda rule, *rest: rule.bias_products(*rest), root, third)
        h_g_g, h_h, within, across = np.split(found[..., :-1, :], 4, -2)
        slopes, curvatures = self.differences(lambda moments: moments.third_cumulants(root).K, root)
        k4 = np.einsum("t...rst->...rs", slopes) - within
        rest = found[..., -1, :] + np.einsum("u...rst,...stu->...r", slopes, _with_k4(third))
        rest += np.einsum("t...rss->...r", curvatures) / 8
        return BiasSums(h_g_g, h_h, within, across, k4, rest)

    def at_points(self, statistic: Callable[[Moments], Array], points: Array) -> Array:
        at = partial(ClusterMoments, self.likelihood, self.expectation)
        return np.stack([statistic(at(point)) for point in points])
