"""Fits a column that is mostly zero, as a rare variant is, without visiting the other rows.

Such a column moves the other coefficients by only a small δ from the fit without it. Where it is
zero, a row's predictor then moves by u = Jδ, and its terms are short power series in u. Sums of
those over all rows are tensors in δ, which are made once. A column takes its own few rows out of
the sums, and puts them in again exactly.

The terms that are left out bound the error in the column's coefficient. Past `exact_enough`, the
column is fitted in full.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from numpy.polynomial.chebyshev import chebpts1

from autobias.core.arrays import take
from autobias.core.shapes import Array, ByRow, Flag, Key, Lanes, Matrix, Scalar, Vector
from autobias.estimation.bound import Estimation
from autobias.estimation.estimators.base import AdjustedScore, Estimator, solve_equations
from autobias.estimation.peaks import Landscape
from autobias.estimation.problem import Problem
from autobias.estimation.roots import LOOSE_ROW, do_rows_agree, has_loose_row, may_have_others
from autobias.estimation.scoring import Equations
from autobias.estimation.solution import Solution
from autobias.expectation.rule import Expectation, block_rows
from autobias.expectation.terms import terms_at
from autobias.likelihood.design import Design
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import cache_rows, join_blocks, these_rows
from autobias.numerics.linalg import inner, invert, times, transposed
from autobias.tensors.moments import Moments

# A column is sparse if no more than this share of its values are other than zero, or missing.
MOST_CARRIERS = 0.1
# The tensors have the fourth power of the number of coefficients.
_MOST_COEFFICIENTS = 32
# The series hold for δ of up to one standard error. Their coefficients are those of the polynomial
# through so many points, across this share of that range.
_POINTS, _SPAN = 7, 1 / 8
# The lanes that step together have up to so many rows of their own, with the padding.
_ROWS_IN_A_BATCH = 2**14

# The series, in order: the slope of ℓ, F, and the mixes P + Q and P + 2Q of the two adjustments.
_SLOPE, _FISHER, _MEAN, _DETERMINANT = range(4)
_MIXES = (1, 1), (1, 2)


def _row_terms(
    rows: Likelihood, expectation: Expectation, eta: ByRow, y: ByRow
) -> tuple[ByRow, Float[Array, "4 *lanes rows"], Scalar]:
    """Each row's weighted ℓ and the four terms that have series, and the rule's error."""
    terms = terms_at(rows, expectation, eta[None])
    loglik, slope = terms.at_responses(y) or rows.at(eta[None], y, 1)
    fisher = terms.information()
    cubes = (terms.cubic(*mix)[0, 0, 0] for mix in _MIXES)
    each = rows.weighted(rows.counted(np.stack([loglik, slope[0], fisher[0, 0], *cubes])))
    return each[0], each[1:], terms.inexactness(fisher, expectation.normalised)


def _power_sums(jacobian: Matrix, cubic: Array, quartic: Array) -> tuple[Array, Array]:
    """Σ c J⊗J⊗J as `[q, q²]` for each c in `cubic`, and Σ c J⊗J⊗J⊗J as `[q², q²]` for the rest."""
    rows, q = jacobian.shape
    # Each product of two columns is taken once.
    first, second = np.triu_indices(q)
    places = np.zeros((q, q), int)
    places[first, second] = places[second, first] = np.arange(len(first))
    third = np.zeros((len(cubic), q, len(first)))
    fourth = np.zeros((len(quartic), len(first), len(first)))
    size = cache_rows(len(first))
    for block in (slice(start, start + size) for start in range(0, rows, size)):
        columns = np.ascontiguousarray(jacobian[block].T)
        pairs = columns[first] * columns[second]
        third += (cubic[:, None, block] * columns) @ pairs.T
        for total, weights in zip(fourth, quartic[:, block], strict=True):
            total += (weights * pairs) @ pairs.T
    every = places.ravel()
    return third[..., every], fourth[:, every][..., every]


class Carriers(NamedTuple):
    """The rows in which each lane's column is not zero, padded with rows of no weight.

    Attributes:
        column: Its values, which are zero where they are missing.
        weights: Zero there too.
        series: The rows' parts in the background's sums, by series and power.
    """

    rows: Int[Array, "*lanes carriers"]
    column: Float[Array, "*lanes carriers"]
    weights: Float[Array, "*lanes carriers"]
    jacobian: Float[Array, "*lanes carriers q"]
    series: Float[Array, "*lanes 4 4 carriers"]
    is_real: Float[Array, "*lanes carriers"]

    def spreads(self, cov: Matrix) -> tuple[ByRow, ByRow]:
        """The variances of their predictors, without the column's part and with it."""
        jacobian = self.jacobian
        spread = np.einsum("...q,...q->...", jacobian @ cov[..., :-1, :-1], jacobian)
        across = 2 * times(jacobian, cov[..., -1, :-1]) + self.column * cov[..., -1, -1:]
        return spread, spread + self.column * across


@dataclass(frozen=True)
class Background:
    """Sums over all the rows, as series about `centre`, the fit without the column.

    Attributes:
        series: By row, series and power of u, with the rows' weights.
        variances: Those of the rows' predictors, h = JVJᵀ.
        third: `_power_sums` of the slope's u², F's u, and each mix's 1 and its h u².
        fourth: Those of the slope's u³, F's u², each mix's u, and the bound on what is left out.
        bounds: Σ c J⊗J for that bound, and for the one on taking h at `centre`.
    """

    bound: Estimation
    centre: Vector
    jacobian: Float[Array, "rows q"]
    eta: ByRow
    logliks: ByRow
    series: Float[Array, "rows 4 4"]
    variances: ByRow
    loglik: Scalar
    score: Vector
    curvature: Matrix
    fisher: Matrix
    third: Float[Array, "6 q qq"]
    fourth: Float[Array, "5 qq qq"]
    bounds: Float[Array, "2 q q"]

    @classmethod
    def of(cls, bound: Estimation) -> "Background | None":
        """For a model whose last coefficient is the column's. None if it has no such series."""
        likelihood = bound.likelihood
        expectation = bound.expectation
        assert expectation is not None and expectation.domain is not None
        k, rows, size = likelihood.design.shape
        phi = bound.warm_start
        is_plain = k == 1 and likelihood.box is None and not len(expectation.domain.atoms)
        if not is_plain or likelihood.is_small or size > _MOST_COEFFICIENTS or phi.dtype != float:
            return None
        if not Landscape(bound, likelihood, bound.y, phi).is_simple:
            return None
        shared = likelihood.design.shared  # type: ignore[attr-defined]
        jacobian = np.ascontiguousarray(np.broadcast_to(shared.jacobian[0], (rows, size - 1)))
        eta = np.broadcast_to(shared.predictors(phi[:-1])[0], rows)

        def gram(weights: ByRow) -> Matrix:
            return (jacobian.T * weights) @ jacobian

        def at(moved: Array) -> Array:
            """ℓ, the four terms and the error, at each row's predictors."""

            def on_block(pick: Any) -> Array:
                arguments = likelihood.rows(pick), expectation.rows(pick), pick(moved, -1)
                loglik, terms, error = _row_terms(*arguments, pick(bound.y, -1))
                return np.vstack([loglik, terms, error + 0 * loglik])

            return join_blocks(
                on_block, phi, rows, block_rows(likelihood, 4 * expectation.rule.size)
            )

        logliks, _, fishers, *_ = at(eta)
        fisher = gram(fishers)
        variances = ((jacobian @ invert(fisher).matrix) * jacobian).sum(1)
        if not variances.max() <= LOOSE_ROW:
            # Each column would then be searched for other roots.
            return None
        reach = np.where(variances > 0, variances, 1) ** 0.5
        points = _SPAN * chebpts1(_POINTS)
        values = np.stack([at(eta + point * reach)[1:] for point in points])
        if not (np.isfinite(values).all() and bound.passes(values[:, -1].max())):
            return None
        # The coefficients of t = u / √h, which is at most the length of δ.
        of_t = np.tensordot(np.linalg.inv(np.vander(points, increasing=True)), values[:, :-1], 1)
        series = (of_t[:4] / reach ** np.arange(4)[:, None, None]).swapaxes(0, 1)
        series[_FISHER:, 3] = 0
        # In standard errors, a row adds √h times its slope, h times its F, and h^(3/2) times a mix.
        tails = abs(of_t[3:]).sum(0)
        left_out = abs(of_t[4:, _SLOPE]).sum(0) * reach + tails[_FISHER] * reach**2
        left_out = (left_out + tails[_MEAN:].max(0) * reach**3) / reach**3
        slope, of_fisher, *mixes = series
        cubic = [slope[2], of_fisher[1], *(mix[0] for mix in mixes)]
        cubic += [mix[2] * variances for mix in mixes]
        quartic = [slope[3], of_fisher[2], *(mix[1] for mix in mixes), left_out]
        bounds = gram(left_out), gram(abs(series[_MEAN:, 2]).max(0) * reach**3)
        by_row = jacobian, eta, logliks, np.ascontiguousarray(series.transpose(2, 0, 1)), variances
        sums = logliks.sum(), slope[0] @ jacobian, gram(slope[1]), fisher
        tensors = _power_sums(jacobian, np.stack(cubic), np.stack(quartic))
        return cls(bound, phi[:-1], *by_row, *sums, *tensors, np.stack(bounds))

    @property
    def without_design(self) -> Likelihood:
        """The likelihood, for picking rows whose predictors are known already."""
        blank = Design(np.zeros((1, 1, 1)), np.zeros((1, 1)))
        return replace(self.bound.likelihood, design=blank)

    def batches(
        self, values: Float[Array, "columns rows"], is_carrier: Flag
    ) -> Iterator[tuple[Lanes, Carriers, Vector]]:
        """The sparse columns in sets of like size, scaled to length one; and their lengths."""
        counts = np.count_nonzero(is_carrier, axis=1)
        order = np.argsort(-counts)
        order = order[counts[order] <= MOST_CARRIERS * values.shape[1]]
        likelihood = self.bound.likelihood
        loading = np.broadcast_to(likelihood.design.loading[0], values.shape[1])  # type: ignore[attr-defined]
        while len(order):
            width = max(counts[order[0]], 1)
            lanes, order = np.split(order, [max(_ROWS_IN_A_BATCH // width, 1)])
            is_real = np.arange(width) < counts[lanes, None]
            rows = np.zeros(is_real.shape, int)
            rows[is_real] = np.flatnonzero(is_carrier[lanes]) % values.shape[1]
            own = values[lanes[:, None], rows]
            is_seen = is_real & ~np.isnan(own)
            own = np.where(is_seen, own, 0)
            lengths = np.sqrt(inner(own, own))
            column = loading[rows] * own / lengths[:, None]
            series = np.moveaxis(self.series[rows], 1, -1) * is_real[:, None, None]
            parts = column, likelihood.weights[rows] * is_seen, self.jacobian[rows], series
            yield lanes, Carriers(rows, *parts, 1.0 * is_real), lengths

    def need_search(self, carriers: Carriers, found: Solution) -> Flag:
        """As `roots.with_agreed_norm` would have it, with the other rows as at the centre."""
        rows, column, _, jacobian, _, is_real = carriers
        phi = found.phi
        eta = self.eta[rows] + times(jacobian, phi[:, :-1] - self.centre) + phi[:, -1:] * column
        needed = has_loose_row(found, eta, carriers.spreads(found.cov)[1] * is_real)
        if len(lanes := np.flatnonzero(may_have_others(self.bound, found))):
            needed[lanes] |= self._do_rows_agree(*take((carriers, found), lanes))
        return needed

    def _do_rows_agree(self, carriers: Carriers, found: Solution) -> Flag:
        moments = SparseMoments(self, carriers, found.phi)
        step = times(found.cov, moments.score)
        moves = step[:, :-1] @ self.jacobian.T
        gains = self.series[:, _SLOPE, 0] * moves
        own = np.take_along_axis(moves, carriers.rows, 1) + step[:, -1:] * carriers.column
        lanes, places = np.nonzero(carriers.is_real)
        gains[lanes, carriers.rows[lanes, places]] = (moments.slopes * own)[lanes, places]
        return do_rows_agree(gains)


class SparseMoments(Moments):
    """The background's sums less the carriers' series, plus the carriers' exact terms."""

    def __init__(self, background: Background, carriers: Carriers, phi: Vector) -> None:
        bound = background.bound
        assert bound.expectation is not None
        self.likelihood = bound.likelihood
        self.phi = phi
        self._background = background
        self._carriers = carriers
        rows, column, weights, jacobian, series, is_real = carriers
        self._delta = delta = phi[..., :-1] - background.centre
        self._square = square = self._flat(delta[..., None] * delta[..., None, :])
        self._u = u = times(jacobian, delta)

        pick = these_rows(rows)
        own = background.without_design.rows(pick).reweighted(weights)
        eta = background.eta[rows] + u + phi[..., -1:] * column
        exact = _row_terms(own, bound.expectation.rows(pick), eta, bound.y[rows])
        logliks, (self.slopes, fishers, *self._cubes), error = exact

        # ℓ is the integral of its slope's series, so both come from the same three matrices.
        third = self._matrix(np.moveaxis(np.tensordot(delta, background.third[:2], (-1, 1)), -2, 0))
        fourth = self._matrix(square @ background.fourth[:2])
        pulls = [times(each, delta) for each in (background.curvature, third[0], fourth[0])]
        s0, s1, s2, s3 = np.moveaxis(series[..., _SLOPE, :, :], -2, 0)
        removed = background.logliks[rows] * is_real + u * (
            s0 + u * (s1 / 2 + u * (s2 / 3 + u * s3 / 4))
        )
        rise = inner(delta, background.score + pulls[0] / 2 + pulls[1] / 3 + pulls[2] / 4)
        self.loglik = background.loglik + rise + (logliks - removed).sum(-1)
        removed = s0 + u * (s1 + u * (s2 + u * s3))
        self.score = self._bordered(background.score + sum(pulls), self.slopes, removed)

        f0, f1, f2, _ = np.moveaxis(series[..., _FISHER, :, :], -2, 0)
        change = fishers - f0 - u * (f1 + u * f2)
        inside = background.fisher + third[1] + fourth[1]
        inside = inside + transposed(jacobian * change[..., None]) @ jacobian
        border = self._bordered(0, fishers * column, 0)
        upper = np.concatenate([inside, border[..., :-1, None]], -1)
        self.fisher = np.concatenate([upper, border[..., None, :]], -2)
        self.inverse = invert(self.fisher)
        self.error = np.maximum(error, self._truncation())

    def _flat(self, matrix: Matrix) -> Array:
        return matrix.reshape(*matrix.shape[:-2], -1)

    def _matrix(self, flat: Array) -> Matrix:
        return flat.reshape(*flat.shape[:-1], *self._background.fisher.shape)

    def _bordered(self, others: Any, exact: ByRow, removed: Any) -> Vector:
        """A sum of J times the rows' terms, with the column's own entry last."""
        jacobian = self._carriers.jacobian
        others = others + times(transposed(jacobian), exact - removed)
        return np.concatenate([others, inner(exact, self._carriers.column)[..., None]], -1)

    def _truncation(self) -> Scalar:
        """A bound on the column's error, in its standard errors.

        The other coefficients' is at most Σ c |u|³, which Cauchy's inequality bounds by the sums of
        u² and u⁴. It reaches the column's in proportion to their multiple correlation.
        """
        background = self._background
        delta = self._delta
        second, of_variances = (inner(delta, times(each, delta)) for each in background.bounds)
        fourth = inner(self._square @ background.fourth[-1], self._square)
        cov = self.inverse.matrix
        change = cov[..., :-1, :-1] @ background.fisher - np.eye(delta.shape[-1])
        share = abs((change * transposed(change)).sum((-2, -1))) ** 0.5
        correlation = abs(1 - 1 / (cov[..., -1, -1] * self.fisher[..., -1, -1])) ** 0.5
        error = correlation * (abs(second * fourth) ** 0.5 + share * of_variances)
        return np.where(inner(delta, times(background.fisher, delta)) <= 1, error, 1.0)[()]

    def _traces(self, which: int) -> Vector:
        """Σ J · (JVJᵀ) · a mix of P and Q. Its u² term is small, and takes V at the centre."""
        background = self._background
        rows, *_, series, _ = self._carriers
        cov = self.inverse.matrix
        flat = self._flat(cov[..., :-1, :-1])
        others = flat @ background.third[which].T + self._square @ background.third[which + 2].T
        others = others + times(self._matrix(flat @ background.fourth[which]), self._delta)
        spread, whole = self._carriers.spreads(cov)
        a0, a1, a2, _ = np.moveaxis(series[..., which, :, :], -2, 0)
        removed = (a0 + a1 * self._u) * spread + a2 * self._u**2 * background.variances[rows]
        exact = self._cubes[which - _MEAN] * whole
        return self._bordered(others, exact, removed)

    def mean_adjustment(self) -> Vector:
        return self._traces(_MEAN) / 2

    def log_determinant_slope(self) -> Vector:
        return self._traces(_DETERMINANT)

    def cubes(self, directions: Array) -> Array:
        raise NotImplementedError("The series serve only traces against the covariance.")


class OnCarriers(Estimator):
    """The `base` estimator's equations, for `Carriers` in place of responses."""

    name: ClassVar[str] = "sparse"
    label: ClassVar[str] = "a sparse column's fit"
    has_equations: ClassVar[bool] = True

    base: AdjustedScore
    background: Background = eqx.field(static=True)

    @property
    def problem(self) -> Problem:
        """What its solvers steer by. Without a domain, they seek no other roots."""
        problem = self.background.bound.problem
        assert problem.expectation is not None
        return replace(problem, expectation=replace(problem.expectation, domain=None))

    def equations(self, problem: Problem, y: Any, phi: Vector) -> Equations:
        at = SparseMoments(self.background, y, phi)
        adjustment, penalty = self.base._adjustment_and_penalty(at)
        return Equations(at.loglik, at.score, adjustment, at.fisher, at.inverse, at.error, penalty)

    def solve(self, problem: Problem, y: Any, start: Vector, key: Key) -> Solution:
        return solve_equations(self, problem, y, start)
