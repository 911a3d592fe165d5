"""The marginal likelihood of clusters whose rows share random effects."""

from collections.abc import Callable, Iterator
from dataclasses import field, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from autobias.core.arrays import (
    STATIC,
    float_type,
    is_traced,
    node,
    quietly,
    take,
    under_transformation,
)
from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import (
    Array,
    ByRow,
    Flag,
    Matrix,
    Predictors,
    Responses,
    Scalar,
    Tree,
    Vector,
)
from autobias.estimation.kind import Parts
from autobias.likelihood.cone import Cone, WithCovariance
from autobias.likelihood.data import Data
from autobias.likelihood.design import Coordinates, Design, Varied, make_design, whitening
from autobias.likelihood.grouped import Grouped, read_group
from autobias.likelihood.likelihood import Likelihood, Observed
from autobias.likelihood.parameters import Box
from autobias.likelihood.unknowns import Unknowns
from autobias.models.random_effects import integrals
from autobias.models.random_effects.integrals import (
    BLOCK_NUMBERS,
    Batch,
    Bucket,
    Integral,
    Posterior,
    buckets,
    runs,
)
from autobias.numerics.blocks import Pick, these_rows
from autobias.numerics.counting import Groups, binned
from autobias.tracing.kernel import Kernel

# Predicted effects are modes, to this many standard deviations.
_EXACT_MODE = 1e-6
# A step may go this share of the way to a singular covariance.
_TO_THE_EDGE = 0.9
# A search stops once its step is this multiple of the distance to an edge.
_FAR_BEYOND = 20


class Members:
    """Who belongs to each cluster, with the rows' frequencies written out."""

    def __init__(self, groups: Groups, counts: Int[Array, " rows"]) -> None:
        self.groups = groups
        self.counts = counts
        self.sizes = np.bincount(groups.index, counts, groups.count)

    @cached_property
    def buckets(self) -> list[Bucket]:
        return buckets(self.groups.index, self.counts)


class Predicted(NamedTuple):
    """Each cluster's posterior mode and covariance for u, and the slope of its mean in φ."""

    u: Float[Array, "clusters q"]
    cov: Float[Array, "clusters q q"]
    slopes: Float[Array, "clusters q p"]


class Known(NamedTuple):
    """Clusters' log-likelihoods and scores. The first is NaN where they have yet to be found."""

    loglik: Float[Array, "lanes clusters"]
    score: Float[Array, "lanes clusters p"]


@node
class Integrated(Grouped):
    """By row it is the likelihood given the draws u, which are its first covariate.

    Attributes:
        in_draws: The kernel as a function of u.
        copies: How often each cluster occurs, each time with draws of its own.
    """

    what: ClassVar[str] = "a model with random effects"

    in_draws: Kernel
    members: Members = field(metadata=STATIC)
    copies: Float[Array, "*lanes clusters"] | None = None
    cone: Cone | None = field(default=None, metadata=STATIC)

    @property
    def dimension(self) -> int:
        """The number of random effects."""
        return self.covariates[0].shape[1]

    @property
    def units(self) -> Groups:
        return self.groups

    @property
    def states_its_edges(self) -> bool:
        # Every row would repeat the bound on a variance, and could only touch that on a covariance.
        return self.box is not None

    def unit_scores(self, parts: Array) -> Array:
        return parts * self.members.sizes[self.groups.index, None]

    def batches(
        self, phi: Float[Array, "lanes p"], chosen: list[Bucket] | None = None, numbers: int = 1
    ) -> Iterator[Batch]:
        """Every cluster in every lane, so many at a time that each may hold these `numbers`."""
        k, _, p = self.design.shape
        eta = np.broadcast_to(self.design.predictors(phi), (k, len(phi), self.length))
        jacobian = np.broadcast_to(self.design.jacobian, (k, self.length, p))
        for bucket in chosen or self.members.buckets:
            count, members = bucket.rows.shape
            for run in runs(len(phi) * count, BLOCK_NUMBERS // max(members * k * p, numbers)):
                lane, place = np.divmod(np.arange(len(phi) * count)[run], count)
                cluster, rows, present = take(bucket, place)
                columns = jacobian[:, rows].transpose(1, 0, 3, 2) * present[:, None, None]
                by_member = (
                    eta[:, lane[:, None], rows].swapaxes(0, 1),
                    np.ascontiguousarray(columns),
                )
                yield Batch(
                    lane, cluster, rows, present, *by_member, take(self.covariates[1:], rows)
                )

    def counts(self, batch: Batch) -> Float[Array, " units"]:
        """How often each unit occurs."""
        if self.copies is None:
            return np.ones(len(batch.lane), batch.eta.dtype)
        return self.copies[(batch.lane, batch.cluster) if self.copies.ndim > 1 else batch.cluster]

    def total(self, by_cluster: Float[Array, "clusters ..."]) -> Array:
        """The sum over one lane's clusters, each as often as it occurs."""
        copies = np.ones(len(by_cluster), by_cluster.dtype) if self.copies is None else self.copies
        return np.tensordot(copies, by_cluster, 1)

    def responses(self, batch: Batch, y: Responses) -> Array:
        has_lanes = y.ndim > 1 + len(self.response.shape)
        return y[batch.lane[:, None], batch.rows] if has_lanes else y[batch.rows]

    def integrals(
        self,
        phi: Vector,
        y: Responses,
        order: int,
        summarise: Callable[[Posterior], Tree],
        tolerance: float | None = None,
        wanted: Bool[Array, "lanes clusters"] | None = None,
    ) -> Iterator[tuple[Batch, Integral]]:
        kernels = self.kernel, self.in_draws
        tolerance = tolerance or integrals.quadrature_tolerance()
        for batch in self.batches(np.atleast_2d(phi), None, self.size**2 * (order > 1)):
            if wanted is not None:
                batch = take(batch, np.flatnonzero(wanted[batch.lane, batch.cluster]))
            if len(batch.lane):
                responses = self.responses(batch, y)
                yield (
                    batch,
                    integrals.integrate(kernels, batch, responses, order, summarise, tolerance),
                )

    def by_cluster(
        self,
        phi: Vector,
        y: Responses,
        order: int = 0,
        summarise: Callable[[Posterior], Tree] = lambda _: (),
        tolerance: float | None = None,
        wanted: Bool[Array, "lanes clusters"] | None = None,
    ) -> Integral:
        """The `integrals` as `[*lanes, clusters, *shape]`, with zeros for those not taken."""
        whole: Tree = None
        shape = len(np.atleast_2d(phi)), self.groups.count
        for batch, found in self.integrals(phi, y, order, summarise, tolerance, wanted):
            whole = whole or jax.tree.map(lambda a: np.zeros(shape + a.shape[1:], a.dtype), found)
            for places, part in zip(jax.tree.leaves(whole), jax.tree.leaves(found), strict=True):
                places[batch.lane, batch.cluster] = part
        return whole if phi.ndim > 1 else take(whole, 0)

    def summed(
        self, phi: Vector, y: Responses, order: int, summarise: Callable[[Posterior], tuple]
    ) -> list[Array]:
        """The log-likelihood, and the sums of some summaries."""
        totals: list[Array] = []
        for batch, found in self.integrals(phi, y, order, summarise):
            parts = found.loglik, *found.summary
            counts = self.counts(batch)
            lanes, starts = np.unique(batch.lane, return_index=True)
            totals = totals or [np.zeros((phi[..., 0].size, *a.shape[1:]), a.dtype) for a in parts]
            for total, part in zip(totals, parts, strict=True):
                part = part if self.copies is None else np.where(counts > 0, part.T * counts, 0).T
                total[lanes] += np.add.reduceat(part, starts)
        return totals if phi.ndim > 1 else take(totals, 0)

    def loglik(self, phi: Vector, y: Responses) -> Scalar:
        return self.summed(phi, y, 0, lambda _: ())[0]

    def loglik_and_score(self, phi: Vector, y: Responses) -> tuple[Scalar, Vector]:
        loglik, score = self.summed(phi, y, 1, lambda posterior: (posterior.score(),))
        return loglik, score

    def nothing_known(self, phi: Float[Array, "lanes p"]) -> Known:
        """Except of clusters that do not occur, which add nothing."""
        occurs = self.members.sizes * (1 if self.copies is None else self.copies) > 0
        score = np.zeros((len(phi), self.groups.count, self.size), phi.dtype)
        return Known(np.where(occurs, np.nan, score[..., 0]), score)

    def completed(self, phi: Vector, y: Responses, known: Known) -> tuple[Scalar, Vector]:
        """`loglik_and_score`, with integrals only for what is not `known`."""
        loglik, score = (part.copy() for part in known)
        for batch, found in self.integrals(phi, y, 1, Posterior.score, None, np.isnan(loglik)):
            loglik[batch[:2]] = found.loglik
            score[batch[:2]] = found.summary
        if self.copies is not None:
            loglik = loglik * self.copies
            score = score * self.copies[..., None]
        totals = loglik.sum(1), score.sum(1)
        return totals if phi.ndim > 1 else take(totals, 0)

    def observed(self, phi: Vector, y: Responses) -> Observed:
        loglik, score, hessian = self.summed(phi, y, 2, Posterior.score_and_hessian)
        return Observed(loglik, score, -hessian)

    def contributions(self, phi: Vector, y: Responses) -> tuple[Scalar, Array, Matrix]:
        """A cluster's score is shared evenly among its observations."""
        found = self.by_cluster(phi, y, 2, Posterior.score_and_hessian)
        score, hessian = found.summary
        copies = 1 if self.copies is None else self.copies
        shares = score / np.maximum(self.members.sizes, 1).astype(score.dtype)[:, None]
        information = -(np.moveaxis(hessian, (-2, -1), (0, 1)) * copies).sum(-1).T
        return (found.loglik * copies).sum(-1), shares[..., self.groups.index, :], information

    def empirical_adjustment(self, phi: Vector, y: Responses, moves: Array, cov: Matrix) -> Vector:
        by_cluster = np.zeros((phi[..., 0].size, self.groups.count, self.size), phi.dtype)
        by_cluster[:, self.groups.index] = moves
        cov = cov.reshape(-1, *cov.shape[-2:])

        def of_cluster(posterior: Posterior) -> tuple[Array]:
            lane, cluster = posterior.batch[:2]
            turned = (posterior.score_and_hessian()[1] * by_cluster[lane, cluster, None]).sum(-1)
            return (-turned - posterior.trace_slope(cov[lane]) / 2,)

        return self.summed(phi, y, 3, of_cluster)[1]

    def predicted(self, phi: Vector, y: Responses) -> Predicted:
        u = np.zeros((self.groups.count, self.dimension), phi.dtype)
        for batch in self.batches(phi[None]):
            responses = self.responses(batch, y)
            u[batch.cluster] = integrals.modes(
                (self.kernel, self.in_draws), batch, responses, _EXACT_MODE
            ).u
        cov, slopes = self.by_cluster(phi, y, 1, Posterior.draws).summary
        cov[self.members.sizes == 0] = np.eye(self.dimension)
        return Predicted(u, cov, slopes)

    def given(self, eta: Predictors, u: Array, rows: Int[Array, " rows"]) -> Likelihood:
        """Some rows at these predictors and draws, as a plain likelihood at φ = 0."""
        design = Design(np.zeros((*eta.shape, 1), eta.dtype), eta)
        covariates = [u.astype(eta.dtype), *take(self.covariates[1:], rows)]
        rest = np.ones(len(rows), eta.dtype), self.coordinates, None, None, False, True
        return Likelihood(self.kernel, design, covariates, None, *rest)

    def advance(self, phi: Vector, step: Vector) -> Vector:
        if self.cone is not None:
            kept = _TO_THE_EDGE / np.maximum(self.cone.closing(phi, step), _TO_THE_EDGE)[..., None]
            lost = step @ self.coordinates.basis.T * self.cone.entries * (1 - kept)
            step = step - lost @ self.coordinates.inverse.T
        return super().advance(phi, step)

    def is_cornered(self, phi: Vector, step: Vector) -> Flag:
        """Very near a variance of zero, derivatives in it are lost in rounding."""
        closing = 0.0 if self.cone is None else self.cone.closing(phi, step)
        if self.box is not None:
            move = step @ self.coordinates.basis.T
            room = self.box.room(self.coordinates.to_theta(phi), move)
            closing = np.fmax(closing, np.fmax.reduce(abs(move) / room, -1))
        return np.greater(closing, _FAR_BEYOND)

    def admits(self, phi: Vector) -> Flag:
        return super().admits(phi) & (self.cone is None or self.cone.holds(phi))

    def reweighted(self, weights: ByRow | Varied) -> Self:
        """A sample takes whole clusters, so the growth in a cluster's weight counts its copies."""
        assert not isinstance(weights, Varied)
        sums = binned(self.groups.index, weights, self.groups.count)
        copies = (sums / np.maximum(self.members.sizes, 1)).astype(weights.dtype)
        return replace(self, weights=weights, unweighted=False, copies=copies)

    def _of_rows(self, pick: Pick) -> Self:
        """Each row that is picked counts once."""
        groups = Groups(pick(self.groups.index, 0), self.groups.count)
        members = Members(groups, np.ones(len(groups.index), int))
        return replace(super()._of_rows(pick), groups=groups, members=members)

    def written_out(self) -> tuple[Self, Pick]:
        pick = these_rows(np.repeat(np.arange(self.length), self.members.counts))
        return self.rows(pick), pick

    def of_lanes(self, index: Int[Array, " lanes"]) -> Self:
        has_lanes = self.copies is not None and self.copies.ndim > 1
        copies = take(self.copies, index) if has_lanes else self.copies
        return replace(super().of_lanes(index), copies=copies)


# Making it, from a model and its data.

MOST_OBSERVATIONS = 10**7
LONE_ROWS = (
    "The variance of a random intercept is not identified, since every cluster has a single "
    "categorical response: it would only rescale the coefficients. Leave that random effect out, "
    "or check that the clusters are the ones meant."
)
# Expectations hold the cube of this many numbers.
MOST_PARAMETERS = 100
# The search for modes has one point for each row, so its kernel's blocks are small.
_WIDEST_BLOCK = 256
# A symmetry is tested on about so many rows, at values that have none of their own, to this error.
_PROBED_ROWS = 64
_GENERIC_VALUE = 0.0137
_GENERIC_DRAWS = np.array([0.7, -1.1, 0.4])
_SAME = 1e-9


def _in_draws(kernel: Kernel, covariates: int) -> Kernel:
    """The kernel with u as its first argument."""
    function = kernel.function
    u = kernel.pieces + 1
    order = u, *range(u), *range(u + 1, u + covariates)
    return Kernel(function.part(order, function.program.results), order=2, widest=_WIDEST_BLOCK)


def integrated_likelihood(parts: Parts) -> tuple[Integrated, Matrix | None]:
    """As `Kind.likelihood`. The first of the leaves of x holds the draws."""
    model, data, unknowns, split, leaves, covariates, x, box = parts
    if under_transformation((unknowns.start, data)) or is_traced(split.predictors):
        raise AutobiasError(
            "Random effects are integrated out on the host, so such a model cannot be used inside "
            "jit, vmap or grad."
        )
    weights = np.ones(data.n, float_type()) if data.weights is None else data.weights
    if data.is_sampled and np.any(weights % 1):
        raise AutobiasError(
            "Random effects take no sampling weights, which would have to be split between the "
            "clusters and their rows. Leave the random effects out, and allow for the clusters "
            "with fit.robust(clusters=)."
        )
    if np.any(weights % 1) or weights.sum() > MOST_OBSERVATIONS:
        fault = f"not whole in {rows_where(weights % 1)}" if np.any(weights % 1) else "too large"
        raise AutobiasError(
            f"With random effects a weight repeats a row within its cluster, up to "
            f"{MOST_OBSERVATIONS:,} observations in all. These are {fault}."
        )
    groups = read_group(data.x)
    members = Members(groups, weights.astype(int))
    if np.count_nonzero(members.sizes) < 2:
        raise AutobiasError("All the rows are in one cluster. Random effects need at least two.")
    if not split.kernel.function.uses(split.kernel.pieces + 1):
        raise AutobiasError("The log-likelihood does not use its draws u. Leave random= out.")
    selection = np.eye(len(unknowns.free), dtype=float_type())[:, unknowns.free]
    counted = None if data.weights is None else weights > 0
    design, coordinates, doubtful = make_design(
        split.predictors, split.nearest, leaves[1:], counted, unknowns.held, selection
    )
    places = model.loglik.places if isinstance(model.loglik, WithCovariance) else None
    if places is not None and (cone := Cone.of(places, coordinates)):
        design, coordinates = _whitened(cone, design, coordinates, unknowns)
    covariates = [np.zeros_like(leaves[0]), *covariates]
    plain = split.kernel, design, covariates, x, weights, coordinates, box, None, False
    of_clusters = groups, _in_draws(split.kernel, len(covariates)), members
    likelihood = Integrated(*plain, data.weights is None, *of_clusters)
    if places is not None:
        return replace(likelihood, cone=Cone.of(places, coordinates)), doubtful
    return _with_signs(likelihood, data, unknowns), doubtful


@quietly
def _whitened(
    cone: Cone, design: Design, coordinates: Coordinates, unknowns: Unknowns
) -> tuple[Design, Coordinates]:
    """In coordinates where changes to the starting covariance are about uncorrelated."""
    origin, basis, inverse = coordinates
    gram = cone.barrier(unknowns.start @ inverse[:, unknowns.free].T)[2]
    if not np.isfinite(gram).all():
        raise AutobiasError(
            "The random effects' covariance matrix is not positive definite at the values given. "
            "Make each covariance smaller than the product of its standard deviations."
        )
    change, back, _ = whitening(gram + np.diag(gram.diagonal() == 0))
    return Design(design.jacobian @ change, design.offset), Coordinates(
        origin, basis @ change, back @ inverse
    )


@quietly
def _with_signs(likelihood: Integrated, data: Data, unknowns: Unknowns) -> Integrated:
    """Keep a standard deviation on the side of zero where it starts, as its sign means nothing.

    That is a parameter which removes a draw when it is zero, and whose sign the draw's undoes.
    """
    box = likelihood.box
    free = np.flatnonzero(unknowns.free)
    q = likelihood.dimension
    if len(free) > MOST_PARAMETERS:
        return likelihood
    theta = unknowns.held.copy()
    # Away from the start, where a coefficient of zero may hide what a parameter does.
    theta[free] = np.where(unknowns.start == 0, _GENERIC_VALUE, unknowns.start)
    index = np.flatnonzero(likelihood.weights)[:: 1 + data.n // _PROBED_ROWS]
    rows = likelihood.rows(lambda a, axis: a.take(index, axis))
    u = _GENERIC_DRAWS[:q]

    # Without data, a response that most supports hold.
    y = np.ones((len(index), *likelihood.response.shape)) if data.y is None else data.y[index]

    def values(factor: float, draws: Array) -> Array:
        moved = theta * np.where(np.eye(len(theta), dtype=bool)[free], factor, 1)
        eta = rows.design.predictors(rows.coordinates.from_theta(moved.astype(theta.dtype)))
        return rows.kernel(eta, [y, draws[None].astype(theta.dtype), *rows.covariates[1:]])[0]

    def are_same(one: Array, other: Array) -> Array:
        return (np.isclose(one, other, _SAME) | np.isnan(one + other)).all(1)

    is_scale = np.zeros(len(theta), bool)
    for signs in 1 - 2 * np.eye(q):
        plain = values(1, u)
        flipped = values(1, u * signs)
        is_scale[free] |= (
            are_same(values(0, u), values(0, u * signs))
            & are_same(values(-1, u), flipped)
            & ~are_same(plain, flipped)
        )
    is_scale[free] &= unknowns.start != 0
    if not is_scale.any():
        return likelihood
    lower, upper = (
        (np.full_like(theta, -np.inf), np.full_like(theta, np.inf)) if box is None else box[:2]
    )
    lower = np.where(is_scale & (theta > 0), np.maximum(lower, 0), lower)
    upper = np.where(is_scale & (theta < 0), np.minimum(upper, 0), upper)
    return replace(likelihood, box=Box(lower, upper))
