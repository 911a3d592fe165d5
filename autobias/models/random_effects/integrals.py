"""Integrates the random effects out of some clusters, by adaptive Gauss–Hermite quadrature.

The nodes are centred on the mode of each cluster's posterior for u, and scaled by its curvature
(Liu and Pierce, 1994). With s and h the score and Hessian given u, the cluster's score is the
posterior mean of s, and its Hessian the mean of h plus the covariance of s (Louis, 1982). So only
one row's kernel is ever compiled.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from autobias.core.arrays import by_precision, joined, select, take
from autobias.core.shapes import Array, Tree
from autobias.numerics.driver import drive
from autobias.numerics.normal_rules import gauss_hermite
from autobias.numerics.retry import Remedy, retry
from autobias.tracing.kernel import Kernel

ByUnit = Float[Array, " units"]

# Nodes along each axis, for each number of random effects. Each rule is checked against the last.
_NODE_COUNTS = {
    1: (5, 8, 12, 18, 28, 44, 70, 110, 180, 300),
    2: (5, 8, 12, 18, 27, 40, 60, 90),
    3: (5, 8, 11, 15, 21, 29),
}
# Four are exact for a Gaussian posterior, up to the third derivatives in θ.
_GAUSSIAN = (2, 4)
# A mode is found to this many standard deviations. The rule is hardly the worse for the rest.
_NEAR_MODE = 0.02
_MOST_STEPS = 100
# Past this many standard deviations of the prior or the posterior, a NaN is only overflow.
_FAR = 6.0
# Two rules that differ by more than this in a cluster's log-likelihood give no result.
_LARGEST_ERROR = 1e-3
# An integral that misses its tolerance by this factor has not settled.
UNSETTLED = 10
# Rules with fewer nodes than this for each digit that is wanted are not worth trying.
_NODES_PER_DIGIT = 1.6
# A step that does not rise is cut by this factor. One shorter than the next, in standard
# deviations, need only be shorter than the last, since its rise may be lost in rounding.
_BACKTRACK = 4
_SHORT_STEP = 0.1
# Pairs are for float64 and float32. Two rules that agree to the first are enough.
_TOLERANCE = 1e-6, 1e-3
# The relative error of a log-likelihood, which no finer rule can lessen.
_ROUNDING = 1e-14, 1e-6
# A posterior whose curvature changes by less than this over a whole step is Gaussian.
_SAME_CURVATURE = 1e-11, 1e-5
# A node with less of the greatest weight than this may overflow without harm.
_NO_WEIGHT = 1e-16, 1e-8
# The numbers held for one batch of clusters, which then stay in the cache.
BLOCK_NUMBERS = 2**18


def quadrature_tolerance() -> float:
    """The difference between two rules' log-likelihoods at which the finer is taken."""
    return by_precision(*_TOLERANCE)


class Batch(NamedTuple):
    """Units, each a cluster at the parameters of one lane.

    Attributes:
        columns: The design, which is zero for padding.
    """

    lane: Int[Array, " units"]
    cluster: Int[Array, " units"]
    rows: Int[Array, "units members"]
    present: Bool[Array, "units members"]
    eta: Float[Array, "units k members"]
    columns: Float[Array, "units k p members"]
    covariates: list[Array]

    def at(self, kernel: Kernel, y: Array, u: Array, order: int) -> list[Array]:
        """A row's kernel at the draws `[units, nodes, q]`, as `[*k, units, members, nodes]`."""
        others = [y[:, :, None], u[:, None], *(x[:, :, None] for x in self.covariates)]
        return kernel(self.eta.swapaxes(0, 1)[..., None], others, order)

    def total(self, by_member: Array) -> Array:
        """The sum over the members of `[*any, units, members, nodes]`."""
        if not self.present.all():
            by_member = np.where(self.present[..., None], by_member, 0)
        return by_member.sum(-2)


class Mode(NamedTuple):
    """The top of each posterior, with the log-density there and its curvature."""

    u: Float[Array, "units q"]
    height: ByUnit
    precision: Float[Array, "units q q"]
    step: Float[Array, "units q"]
    length: ByUnit
    is_gaussian: Bool[Array, " units"]
    steps: Int[Array, " units"]


def _precision(curvature: Array) -> Array:
    """The prior's precision plus the data's, with any that is negative left out."""
    curvature = np.nan_to_num(curvature, posinf=0, neginf=0)
    if curvature.shape[-1] == 1:
        return 1 + np.maximum(curvature, 0)
    values, vectors = np.linalg.eigh(curvature)
    return vectors * (1 + np.maximum(values, 0))[:, None] @ vectors.swapaxes(1, 2)


def _inverse(matrices: Array) -> Array:
    return 1 / matrices if matrices.shape[-1] == 1 else np.linalg.inv(matrices)


def modes(kernels: tuple[Kernel, Kernel], batch: Batch, y: Array, near: float = _NEAR_MODE) -> Mode:
    """By Newton's method. The `kernels` are a row's, as a function of η and then of u."""
    in_draws = kernels[1]
    function = kernels[0].function
    kinds = [function.argument(position) for position in range(kernels[0].pieces)]
    units = len(batch.rows)
    q = in_draws.function.argument(0).size

    def advance(last: Mode, data: tuple[Batch, Array]) -> Mode:
        clusters, y = data
        u = last.u + last.step
        eta = np.split(clusters.eta.swapaxes(1, 2), np.cumsum([kind.size for kind in kinds]), -1)
        pieces = [a.reshape(*a.shape[:2], *kind.shape) for a, kind in zip(eta, kinds, strict=False)]
        pieces += [y, *clusters.covariates]
        found = (
            clusters.total(part[..., None])[..., 0] for part in in_draws(u.T[..., None], pieces, 2)
        )
        value, slope, curvature = (part.T for part in found)
        height = value - (u * u).sum(1) / 2
        precision = _precision(-curvature)
        step = (_inverse(precision) * (slope - u)[:, None]).sum(-1)
        length = np.sqrt(abs((step * (slope - u)).sum(1)))
        change = abs(precision - last.precision).sum((1, 2)) / abs(precision).sum((1, 2))
        is_gaussian = (last.steps == 1) & (change < by_precision(*_SAME_CURVATURE))
        onward = Mode(u, height, precision, step, length, is_gaussian, last.steps + 1)
        back = last._replace(
            step=last.step / _BACKTRACK, length=last.length / _BACKTRACK, steps=last.steps + 1
        )
        is_higher = (height >= last.height) | (length < np.minimum(last.length, _SHORT_STEP))
        return select(is_higher & (length < np.inf) | (last.steps == 0), onward, back)

    def is_done(state: Mode) -> Array:
        is_going = (state.length > near) & (state.length < np.inf)
        return ~is_going & (state.steps > 1) | (state.steps >= _MOST_STEPS)

    zero = np.zeros((units, q), batch.eta.dtype)
    none = np.zeros(units, int)
    start = Mode(
        zero, zero[:, 0], zero[..., None] * zero[:, None], zero, zero[:, 0], none > 0, none
    )
    end = drive(advance, start, (batch, y), is_done)
    return end._replace(u=end.u + np.nan_to_num(end.step, posinf=0, neginf=0))


class Posterior(NamedTuple):
    """The posterior probabilities of some nodes, and each row's derivatives in η there."""

    batch: Batch
    u: Float[Array, "units nodes q"]
    weights: Float[Array, "units nodes"]
    slopes: list[Array]

    def mean(self, values: Array) -> Array:
        """Of `[*any, units, some, nodes]`."""
        return (values @ self.weights[..., None])[..., 0]

    def moved(self, kernel: Kernel, y: Array, step: Float[Array, " p"]) -> "Posterior":
        """After a short step in φ, on the same nodes. New ones would make its differences rough."""
        batch = self.batch._replace(eta=self.batch.eta + step @ self.batch.columns)
        value, *slopes = batch.at(kernel, y, self.u, 2)
        gain = batch.total(value - self.batch.at(kernel, y, self.u, 0)[0])
        is_dead = self.weights < by_precision(*_NO_WEIGHT)
        weights = np.where(is_dead, 0, self.weights * np.exp(gain))
        slopes = [np.where(is_dead[:, None], 0, slope) for slope in slopes]
        return Posterior(batch, self.u, weights / weights.sum(1, keepdims=True), slopes)

    def pulled(self, by_row: Array) -> Float[Array, "units p nodes"]:
        return reduce(
            np.add, (self.batch.columns[:, a] @ slopes for a, slopes in enumerate(by_row))
        )

    def scores(self) -> tuple[Float[Array, "units p"], Float[Array, "units p nodes"]]:
        """The score, and how far that given each node is from it."""
        given = self.pulled(self.slopes[0])
        score = self.mean(given)
        return score, given - score[..., None]

    def score(self) -> Float[Array, "units p"]:
        return self.pulled(self.mean(self.slopes[0])[..., None])[..., 0]

    def score_and_hessian(self) -> tuple[Float[Array, "units p"], Float[Array, "units p p"]]:
        score, centred = self.scores()
        columns = self.batch.columns
        hessian = centred * self.weights[:, None] @ centred.swapaxes(1, 2)
        for a, bends in enumerate(self.mean(self.slopes[1])):
            mixed = reduce(np.add, (columns[:, b] * bend[:, None] for b, bend in enumerate(bends)))
            hessian += columns[:, a] @ mixed.swapaxes(1, 2)
        return score, hessian

    def trace_slope(self, matrix: Float[Array, "units p p"]) -> Float[Array, "units p"]:
        """The gradient of tr(matrix · Hessian), which is a sum of third posterior cumulants."""
        _, centred = self.scores()
        columns = self.batch.columns
        _, second, third = self.slopes
        mapped = matrix[:, None] @ columns
        spread = np.einsum("uapm,ubpm->abum", columns, mapped)
        along = mapped.swapaxes(2, 3) @ centred[:, None]
        by_row = np.einsum("abum,abcum->cum", spread, self.mean(third))
        by_row += 2 * self.mean(np.einsum("uamn,acumn->cumn", along, second))
        trace = np.einsum("abum,abumn->un", spread, second) + (centred * (matrix @ centred)).sum(1)
        return self.pulled(by_row[..., None])[..., 0] + self.mean(centred * trace[:, None])

    def draws(self) -> tuple[Float[Array, "units q q"], Float[Array, "units q p"]]:
        """The covariance of u, and the slope of its mean in the parameters."""
        u = self.u.swapaxes(1, 2)
        u = u - self.mean(u)[..., None]
        weighted = u * self.weights[:, None]
        return weighted @ u.swapaxes(1, 2), weighted @ self.scores()[1].swapaxes(1, 2)


class Integral(NamedTuple):
    """Each unit's log-likelihood, its distance from that of a coarser rule, and a summary."""

    loglik: ByUnit
    error: ByUnit
    nodes: Int[Array, " units"]
    summary: Tree


def _posterior(
    kernel: Kernel, batch: Batch, y: Array, mode: Mode, count: int, order: int
) -> tuple[ByUnit, Posterior]:
    z, log_weights = (part.astype(mode.u.dtype) for part in gauss_hermite(count, mode.u.shape[1]))
    root = mode.precision**-0.5 if z.shape[1] == 1 else _inverse(np.linalg.cholesky(mode.precision))
    u = mode.u[:, None] + (z * root if z.shape[1] == 1 else z @ root)
    radii = (z * z).sum(1)
    value, *slopes = batch.at(kernel, y, u, order)
    squares = np.einsum("unq,unq->un", u, u)
    heights = batch.total(value) + (log_weights + radii / 2) - squares / 2
    if not np.isfinite(heights.sum()):
        heights[np.isnan(heights) & (np.maximum(squares, radii) > _FAR**2)] = -np.inf
    top = heights.max(1)
    weights = np.exp(heights - top[:, None])
    total = weights.sum(1)
    if slopes and not np.isfinite(slopes[-1].sum()):
        is_dead = weights[:, None] < by_precision(*_NO_WEIGHT)
        slopes = [np.where(is_dead, 0, slope) for slope in slopes]
    loglik = top + np.log(total * root.diagonal(0, 1, 2).prod(1))
    return loglik, Posterior(batch, u, weights / total[:, None], slopes)


def integrate(
    kernels: tuple[Kernel, Kernel],
    batch: Batch,
    y: Array,
    order: int,
    summarise: Callable[[Posterior], Tree],
    tolerance: float,
) -> Integral:
    """Each unit by the first rule that is within `tolerance` of the one before."""
    mode = modes(kernels, batch, y)
    _, k, p, members = batch.columns.shape
    q = mode.u.shape[1]
    by_node = members * k**order + p * order

    def by_rule(count: int, data: tuple[Batch, Array, Mode], before: ByUnit | None) -> Integral:
        def of_run(run: slice) -> tuple[ByUnit, Tree]:
            some = take(data, run)
            loglik, posterior = _posterior(kernels[0], *some, count, order * (before is not None))
            return loglik, None if before is None else summarise(posterior)

        most = BLOCK_NUMBERS // (by_node * count**q)
        loglik, summary = joined(list(map(of_run, runs(len(data[1]), most))))
        rounding = by_precision(*_ROUNDING) * abs(loglik)
        error = 0 * loglik if before is None else np.maximum(abs(loglik - before) - rounding, 0)
        return Integral(loglik, error, np.full(len(loglik), count), summary)

    def finer(count: int) -> Remedy:
        return Remedy(
            lambda last: last.error > tolerance,
            lambda units, last: by_rule(count, take((batch, y, mode), units), last.loglik),
        )

    fewest = -_NODES_PER_DIGIT * np.log10(tolerance) / q**0.5
    counts_to_try = [count for count in _NODE_COUNTS[q] if count >= fewest]
    if mode.is_gaussian.all():
        counts_to_try = [*_GAUSSIAN, *counts_to_try]
    rough = by_rule(counts_to_try[0], (batch, y, mode), None).loglik
    found = retry(by_rule(counts_to_try[1], (batch, y, mode), rough), map(finer, counts_to_try[2:]))
    is_lost = found.error > max(_LARGEST_ERROR, UNSETTLED * tolerance)
    return found._replace(loglik=np.where(is_lost, np.nan, found.loglik))


# Clusters of any sizes, as a few rectangular arrays.

# A bucket's padding may be this share of its rows, and this many more: another one costs as much.
_PADDING_SHARE = 0.3
_FREE_PADDING = 200


class Bucket(NamedTuple):
    """Groups of about one size. A smaller one repeats its last row, which is not `present`."""

    groups: Int[Array, " groups"]
    rows: Int[Array, "groups members"]
    present: Bool[Array, "groups members"]


def buckets(index: Int[Array, " rows"], counts: Int[Array, " rows"]) -> list[Bucket]:
    """The groups that `index` numbers, with each row as often as its count."""
    order = np.argsort(index, kind="stable")
    order = np.repeat(order, counts[order])
    groups, starts, sizes = np.unique(index[order], return_index=True, return_counts=True)
    found = []
    left = np.argsort(-sizes, kind="stable")
    while len(left):
        members = np.arange(sizes[left[0]])
        held = sizes[left].cumsum()
        padding = len(members) * np.arange(1, len(left) + 1) - held
        largest, left = np.split(left, [np.sum(padding <= _PADDING_SHARE * held + _FREE_PADDING)])
        first = starts[largest, None]
        size = sizes[largest, None]
        found.append(
            Bucket(groups[largest], order[first + np.minimum(members, size - 1)], members < size)
        )
    return found


def runs(count: int, most: int) -> Iterator[slice]:
    """Even runs that cover `count` items, of at most `most` each unless that is below one."""
    size = -(-count // -(-count // max(most, 1)))
    return (slice(start, start + size) for start in range(0, count, size))
