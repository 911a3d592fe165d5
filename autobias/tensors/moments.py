"""The Fisher information at one point, and the adjustments to the score that go with it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.batch.mapping import for_samples
from autobias.core.arrays import by_precision, filled, namespace
from autobias.core.shapes import (
    Array,
    Directions,
    Matrix,
    Predictors,
    Responses,
    RowMatrices,
    Scalar,
    Theta,
    Tree,
    Vector,
)
from autobias.expectation.rule import Expectation, block_rows
from autobias.expectation.terms import Terms, terms_at
from autobias.likelihood.design import FEW_PREDICTORS, Coordinates
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Fresh, Pick, add, every_row, host_blocks, sum_blocks
from autobias.numerics.linalg import Inverse, invert, norm, times, transposed
from autobias.tensors.whitened import BiasSums, Frame, Third, bias_sums, lawley_fourth

# The host keeps the derivatives at the nodes of all blocks, up to this many numbers.
_MOST_KEPT = 2**24
# The step of central differences, in standard errors. They are off by about step²/n of terms that
# are themselves corrections, and a shorter step would lose more than that to rounding.
_DIFFERENCE_STEP = 0.01, 0.2


class ScoreCovariances(NamedTuple):
    """What r* needs under θ̂ of the score U and the log-likelihood ℓ, there and at another θ̃.

    Attributes:
        fisher: cov{U(θ̂), U(θ̂)}, by the same rule as the next two, so that its error cancels.
        across: S = cov{U(θ̂), U(θ̃)}.
        gains: q = cov{U(θ̂), ℓ(θ̂) − ℓ(θ̃)}.
        error: That in the rule's checks of these.
        profiled: What parameters that are solved for inside the likelihood add to log u.
    """

    fisher: Matrix
    across: Matrix
    gains: Vector
    error: Scalar
    profiled: Scalar = 0.0


class Moments(ABC):
    """Expectations at `phi`, in working coordinates. Each kind of model has its own.

    With S the score and H the Hessian, V = F⁻¹, P_t = E[SSᵀS_t] and Q_t = E[H S_t].

    Attributes:
        fisher: The information F.
        inverse: V, with log det F and whether F is positive definite.
        error: The largest error in the rule's checks; zero for Monte Carlo.
    """

    likelihood: Likelihood
    phi: Vector
    fisher: Matrix
    inverse: Inverse
    error: Scalar

    @property
    def coordinates(self) -> Coordinates:
        return self.likelihood.coordinates

    @property
    def whole(self) -> "Moments":
        """Those of all the parameters, φ first, where a kind solves for further ones inside."""
        return self

    def step(self, score: Vector) -> Vector:
        """The move V · score."""
        return times(self.inverse.matrix, score)

    @abstractmethod
    def mean_adjustment(self) -> Vector:
        """A_t = ½ tr{V(P_t + Q_t)} (Firth, 1993)."""

    @abstractmethod
    def log_determinant_slope(self) -> Vector:
        """The gradient of log det F."""

    @abstractmethod
    def cubes(self, directions: Directions) -> Float[Array, "*lanes r"]:
        """Σ_t v_t · vᵀ(P_t/3 + Q_t/2)v, for each direction v."""

    def median_shift(self, contrasts: Directions) -> Float[Array, "*lanes r"]:
        """M for each row c of `contrasts`: the cube along v = Vc, over the variance cᵀv."""
        directions = contrasts @ self.inverse.matrix
        variances = (directions * contrasts).sum(-1)
        return self.cubes(directions) / namespace(variances).where(variances > 0, variances, 1.0)

    def median_pull(self, chosen: Theta | None) -> Vector:
        """FM: the mean's adjustment less the median's, which is in the `chosen` parameters."""
        shift = self.median_shift(self.coordinates.basis) * (1.0 if chosen is None else chosen)
        return times(self.fisher, shift @ self.coordinates.inverse.T)

    def score_length(self, score: Vector) -> Scalar:
        """The length of a score or an adjustment, in standard errors."""
        return norm(score, self.inverse.matrix)

    def first_order_bias(self) -> Vector:
        """That of the ML estimator, −VA."""
        return -self.step(self.mean_adjustment())

    def loglik_and_score(self, y: Responses) -> tuple[Scalar, Vector]:
        """Those of the data at `phi`, which some kinds have found along with the moments."""
        return self.likelihood.loglik_and_score(self.phi, y)

    # For the `higher_order` features that a kind offers. A `root` is L, where LLᵀ = V, and results
    # are in the coordinates that it whitens.

    def score_covariances(self, other: Vector) -> ScoreCovariances:
        """Those of `phi` and another point."""
        raise NotImplementedError

    def in_full(self, statistic: Callable[["Moments"], Tree]) -> Tree:
        """A statistic of moments like `whole` that have the methods below. Their size may vary."""
        return statistic(self)

    def third_cumulants(self, root: Matrix) -> Third:
        """P and Q, whole."""
        raise NotImplementedError

    def bias_sums(self, root: Matrix, third: Third) -> BiasSums:
        """What the second-order bias needs besides `third`."""
        raise NotImplementedError

    def at_points(self, statistic: Callable[["Moments"], Array], points: Array) -> Array:
        """A statistic of the moments at each of `[points, *lanes, q]`, with the points first."""
        raise NotImplementedError

    def differences(
        self, statistic: Callable[["Moments"], Array], root: Matrix
    ) -> tuple[Array, Array]:
        """A statistic's first and second derivatives along each whitened axis, which is first."""
        values = self.at_points(statistic, _either_side(self.phi, root))
        return _differences(values, statistic(self))

    def lawley_fourth(self, root: Matrix, df: int) -> Scalar:
        """Σ E[½ tr H² − ¼ (tr H + gᵀg)²] over the units, less that without the first `df` axes.

        Any model has it by differences. The slope of a mean is the mean of the slope plus the
        covariance with the score, so with commas for derivatives, and T the third derivatives,

            4 Σ E[…] = 2 Q_rsr,s − Q_rrs,s − P_rrs,s − E[T_rrs g_s]

        and the last term is the curvature of the covariance S_ss as θ̃ moves along r.
        """

        def contracted(moments: Moments) -> Matrix:
            P, Q = moments.third_cumulants(root)
            return 2 * np.einsum("...rsr->...rs", Q) - np.einsum("...rrs->...rs", P + Q)

        def covariances(other: Vector) -> Vector:
            return (root * (self.score_covariances(other).across @ root)).sum(-2)

        slopes = np.einsum("s...rs->...rs", self.differences(contracted, root)[0])
        values = np.stack([covariances(point) for point in _either_side(self.phi, root)])
        terms = slopes - np.moveaxis(_differences(values, covariances(self.phi))[1], 0, -2)
        return (terms.sum((-2, -1)) - terms[..., df:, df:].sum((-2, -1))) / 4


def _either_side(phi: Vector, root: Matrix) -> Float[Array, "points *lanes q"]:
    xp = namespace(root)
    axes = by_precision(*_DIFFERENCE_STEP) * xp.moveaxis(root, -1, 0)
    return phi + xp.concatenate([axes, -axes])


def _differences(either_side: Array, centre: Array) -> tuple[Array, Array]:
    step = by_precision(*_DIFFERENCE_STEP)
    up, down = namespace(either_side).split(either_side, 2)
    return (up - down) / (2 * step), (up + down - 2 * centre) / step**2


def along_axes(
    function: Callable[[Vector], Array], phi: Vector, root: Matrix, centre: Array
) -> Iterator[tuple[Array, Array]]:
    """As `Moments.differences`, an axis at a time, for a function that is `centre` at `phi`."""
    for pair in zip(*np.split(_either_side(phi, root), 2), strict=True):
        slope, curvature = _differences(np.stack(list(map(function, pair))), centre)
        yield slope[0], curvature[0]


def mean_adjustment(moments: Moments) -> Vector:
    """A_t = ½ tr{V(P_t + Q_t)}. The first-order bias is −VA."""
    return moments.mean_adjustment()


def parameter_bias(moments: Moments) -> Theta:
    """The first-order bias in the user's parameters."""
    return moments.first_order_bias() @ moments.coordinates.basis.T


def _with_largest_error(
    one: tuple[Tree, Scalar], other: tuple[Tree, Scalar]
) -> tuple[Tree, Scalar]:
    return add(one[0], other[0]), namespace(one[1], other[1]).maximum(one[1], other[1])


class RowMoments(Moments):
    """Sums over independent rows. Each is contracted row by row, so no q³ tensor is formed.

    Small problems keep their derivatives at the nodes. Large ones compute them again, block by
    block, for each `total`, so that memory does not grow with the rows.

    `row_numbers` are those that a `total` will hold for each row, if more than its derivatives.

    Attributes:
        work: Roughly the numbers in one evaluation's largest array.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        expectation: Expectation,
        phi: Vector,
        order: int = 2,
        differentiable: bool = False,
        row_numbers: int = 0,
    ) -> None:
        xp = namespace(phi)
        k = len(likelihood.design.offset)
        # Under Monte Carlo each row has draws of its own.
        is_random = expectation.rule.is_random
        rows, chosen = (likelihood.distinct(), every_row) if is_random else likelihood.merged()
        self._has_own_rows = rows is likelihood and not likelihood.response.shape
        self.likelihood = likelihood
        self.expectation = expectation
        self.differentiable = differentiable
        expectation = expectation.rows(chosen)
        nodes = expectation.rule.size if expectation.shortcut is None else k**3
        numbers = nodes * (k**order + k + 2)
        self.phi = phi
        self._blocks = rows.length, block_rows(rows, max(numbers, row_numbers))
        self.work = rows.length * max(nodes * k * k, k * rows.size)

        def terms(pick: Pick, fresh: Fresh) -> Any:
            block = rows.rows(pick, fresh)
            of_block = expectation.rows(pick)
            eta = block.design.predictors(phi)
            if of_block.shortcut is not None:
                return of_block.shortcut.cumulants(block, eta)
            return terms_at(block, of_block, eta, order, differentiable)

        def information(block: Terms) -> tuple[Matrix, Scalar]:
            by_row = block.information()
            fisher = block.design.gram(block.rows.weighted(by_row))
            if is_random:
                return fisher, filled(phi, 0.0)
            error = block.inexactness(by_row, expectation.normalised)
            if expectation.moment > 3:
                error = xp.maximum(error, block.tail_error(expectation.rule, expectation.moment))
            return fisher, error

        self._make = terms
        self._kept = []
        fits = xp is np and numbers * rows.length * prod(phi.shape[:-1]) <= _MOST_KEPT
        if fits or self._blocks[1] == rows.length:
            self._kept = [terms(*block) for block in host_blocks(*self._blocks)]
        self.fisher, self.error = self.total(information, _with_largest_error)
        self.inverse = invert(self.fisher)

    def total(
        self, function: Callable[[Terms], Tree], combine: Callable[[Tree, Tree], Tree] = add
    ) -> Tree:
        """Sum a function of the rows' `Terms` over all blocks of rows."""
        if self._kept:
            return reduce(combine, map(function, self._kept))
        return sum_blocks(
            lambda *block: function(self._make(*block)), self.phi, *self._blocks, combine
        )

    def loglik_and_score(self, y: Responses) -> tuple[Scalar, Vector]:
        """On the host a response with few values is among the nodes, which saves a kernel call."""
        is_listed = self.expectation.rule.is_exhaustive and self.expectation.shortcut is None
        if is_listed and self._has_own_rows and self._kept and namespace(y, self.phi) is np:
            blocks = zip(self._kept, host_blocks(*self._blocks), strict=True)
            parts = [terms.loglik_and_score(pick(y, -1)) for terms, (pick, _) in blocks]
            if None not in parts:
                return reduce(add, parts)
        return super().loglik_and_score(y)

    def _pulled(self, trace: Callable[[Terms, RowMatrices], Predictors]) -> Vector:
        """With J V Jᵀ the variance of a row's predictors, traces against V are k × k sums."""

        def on_block(terms: Terms) -> Vector:
            by_row = trace(terms, terms.design.spread(self.inverse.matrix))
            return terms.design.pull(terms.rows.weighted(by_row))

        return self.total(on_block)

    def mean_adjustment(self) -> Vector:
        return self._pulled(lambda terms, spread: terms.adjustment_trace(spread)) / 2

    def log_determinant_slope(self) -> Vector:
        return self._pulled(lambda terms, spread: terms.information_trace(spread))

    def cubes(self, directions: Directions) -> Float[Array, "*lanes r"]:
        xp = namespace(directions)

        def on_block(terms: Terms) -> Array:
            along = terms.design.for_lanes(directions.ndim - 2) @ transposed(directions)
            along = xp.broadcast_to(along, (*along.shape[:-2], terms.rows.length, along.shape[-1]))
            if len(along) <= FEW_PREDICTORS or len(along) <= len(terms.probability):
                tensor = terms.rows.weighted(terms.cubic(1 / 3, 1 / 2))
                cubic = xp.einsum("abc...,c...r->ab...r", tensor, along)
                return (cubic * along[:, None] * along[None]).sum(axis=(0, 1, -2))
            slope = xp.einsum("am...,a...r->rm...", terms.score, along)
            curvature = xp.einsum(
                "abm...,a...r,b...r->rm...", terms.hessian, along, along, optimize=True
            )
            return terms.rows.weighted(terms.mean(slope * (slope**2 / 3 + curvature / 2))).sum(-1).T

        return self.total(on_block)

    def score_covariances(self, other: Vector) -> ScoreCovariances:
        def on_block(terms: Terms) -> tuple[tuple[Matrix, Matrix, Vector], Scalar]:
            design = terms.design
            (fisher, across, gains), error = terms.score_covariances(
                design.predictors(other), self.expectation.rule
            )
            return (design.gram(fisher), design.gram(across), design.pull(gains)), error

        (fisher, across, gains), error = self.total(on_block, _with_largest_error)
        return ScoreCovariances(fisher, across, gains, error)

    def third_cumulants(self, root: Matrix) -> Third:
        def on_block(terms: Terms) -> Third:
            frame = Frame(terms, root)
            return Third(frame.cube(terms.cubic(1, 0)), frame.cube(terms.cubic(0, 1)))

        return self.total(on_block)

    def lawley_fourth(self, root: Matrix, df: int) -> Scalar:
        def on_block(terms: Terms) -> Scalar:
            frame = Frame(terms, root)
            return lawley_fourth(terms, frame.spread()) - lawley_fourth(terms, frame.spread(df))

        return self.total(on_block)

    def bias_sums(self, root: Matrix, third: Third) -> BiasSums:
        return self.total(lambda terms: bias_sums(terms, root, third))

    def at_points(self, statistic: Callable[[Moments], Array], points: Array) -> Array:
        def at(likelihood: Likelihood, expectation: Expectation, phi: Vector) -> Array:
            return statistic(RowMoments(likelihood, expectation, phi, 2, self.differentiable))

        lanes = self.phi.shape[:-1]
        model = self.likelihood, replace(self.expectation, moment=3)
        found = for_samples(at, model, (points,), lanes, self.work)
        return namespace(found).moveaxis(found, len(lanes), 0)
