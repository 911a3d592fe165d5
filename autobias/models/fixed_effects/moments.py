"""Expectations and adjustments for a model with an effect for each unit, in linear time.

In terms of φ and λ = effect + Gφ the information is block diagonal: the Schur complement, and each
effect's D. An adjustment lists its entries for φ, and then those for λ.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
from jaxtyping import Int

from autobias.core.arrays import by_precision, joined, take, with_lane
from autobias.core.shapes import (
    Array,
    ByRow,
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
from autobias.estimation.binding import check_dense
from autobias.expectation.rule import Expectation, block_rows
from autobias.expectation.shortcut import Cumulants, RowCubics
from autobias.expectation.terms import Terms, terms_at
from autobias.likelihood.design import Coordinates, Design
from autobias.likelihood.likelihood import Likelihood
from autobias.models.fixed_effects.information import less_its_bias, restricted_information
from autobias.models.fixed_effects.likelihood import Absorbed, Effects, WithinUnits
from autobias.numerics.blocks import Pick, these_rows
from autobias.numerics.linalg import Inverse, invert, times
from autobias.numerics.scalars import Each, Marks
from autobias.tensors.moments import Moments, RowMoments, ScoreCovariances
from autobias.tensors.second_order import SecondOrder

# The step of differences in the effects, in their standard errors, by precision. Truncation goes
# with its square, and rounding with the inverse of that.
_EFFECT_STEP = 1e-3, 1e-1
# That of one-sided differences in a row's predictors, in their standard errors.
_PREDICTOR_STEP = 1e-7, 1e-3


def _block_diagonal(common: Matrix, diagonal: Each) -> Matrix:
    q = common.shape[-1]
    size = common.shape[-1] + diagonal.shape[-1]
    check_dense(size, 0, "An adjustment that reads the whole information needs fewer units.")
    whole = np.zeros((*diagonal.shape[:-1], size, size), common.dtype)
    whole[..., :q, :q] = common
    whole[..., range(q, size), range(q, size)] = diagonal
    return whole


class _BlockInverse:
    """An `Inverse` whose matrix is written out only if it is read."""

    def __init__(self, common: Inverse, variances: Each, log_determinant: Scalar) -> None:
        self._blocks = common.matrix, variances
        self.log_determinant = log_determinant
        self.definite = common.definite

    @cached_property
    def matrix(self) -> Matrix:
        return _block_diagonal(*self._blocks)


class UnitMoments(Moments):
    """Those of φ and λ together. Infinite effects are taken as known.

    The built-in adjustments never read `fisher` or `inverse.matrix`, which are dense.

    Attributes:
        common: The inverse of the block of φ.
    """

    likelihood: Absorbed

    def __init__(
        self, likelihood: Absorbed, expectation: Expectation, phi: Vector, effects: Effects
    ) -> None:
        self.likelihood = likelihood
        self.expectation = expectation
        self.effects = effects
        self.copies = 1 if likelihood.copies is None else likelihood.copies
        self.phi = np.concatenate([phi, np.zeros_like(effects.shift)], -1)
        self.rows = _cumulants(likelihood, expectation, phi, effects)
        self.within = WithinUnits(likelihood, self.rows.fisher)
        self.error = self.rows.error
        self.common = invert(self.within.information)
        self.variances = self.within.variances * self.copies
        logs = np.log(np.where(self.variances > 0, self.variances, 1))
        counted = self.copies * (self.variances > 0)
        whole = self.common.log_determinant - (counted * logs).sum(-1).astype(phi.dtype)
        self.inverse = cast(Inverse, _BlockInverse(self.common, self.within.variances, whole))

    @cached_property
    def fisher(self) -> Matrix:  # type: ignore[override]
        return _block_diagonal(self.within.information, self.within.size)

    @property
    def coordinates(self) -> Coordinates:
        return _padded(self.likelihood.coordinates, self.likelihood.groups.count)

    @cached_property
    def spread(self) -> RowMatrices:
        """The variance of each row's predictors."""
        columns = self.within.columns
        loading = self.within.loading
        mapped = [self.common.matrix @ block for block in columns]
        found = np.array([[np.einsum("...qn,...qn->...n", a, b) for a in mapped] for b in columns])
        of_effect = self.variances.take(self.likelihood.groups.index, axis=-1)
        return found + loading * loading[:, None] * of_effect

    @property
    def slopes(self) -> Array:
        """By which the effects, as the user wrote them, fall as φ rises with λ held."""
        return self.within.slopes + self.likelihood.centres

    def pull(self, by_row: Predictors) -> Vector:
        return np.concatenate([self.within.pull(by_row), self.likelihood.along(by_row)], -1)

    def parts(self, whole: Vector) -> tuple[Vector, Each]:
        return whole[..., : self.likelihood.size], whole[..., self.likelihood.size :]

    def step(self, score: Vector) -> Vector:
        common, effects = self.parts(score)
        return np.concatenate(
            [times(self.common.matrix, common), effects * self.within.variances], -1
        )

    @cached_property
    def row_adjustments(self) -> Predictors:
        """Each row's part in the mean's adjustment."""
        return self.rows.adjustment_trace(self.spread) / 2

    def mean_adjustment(self) -> Vector:
        return self.pull(self.row_adjustments)

    def leverages(self) -> tuple[ByRow, ByRow]:
        """One observation's on the predictor that its effect moves: the effect's part, and all."""
        rows = self.likelihood
        loading = self.within.loading
        mixed = (self.rows.fisher * loading).sum(1) / np.where(rows.weights > 0, rows.weights, 1)
        along = (mixed * loading).sum(0)
        spread = (self.spread * mixed * mixed[:, None]).sum((0, 1))
        of_effect = along * self.variances.take(rows.groups.index, axis=-1)
        return np.minimum(of_effect, 1), np.minimum(spread / np.where(along > 0, along, 1), 1)

    def restricted(self, is_unbiased: bool) -> Inverse:
        """The inverse of what is left for φ. `is_unbiased` says that of these effects."""
        rows = self.likelihood
        fisher = self.rows.fisher
        if is_unbiased:
            step = by_precision(*_EFFECT_STEP)
            move = step * self.variances**0.5
            fisher = less_its_bias(
                fisher, self._information_at(-move), self._information_at(move), step
            )
        return invert(restricted_information(rows, self.within, fisher, *self.leverages()))

    def adjusted_slope(self, curvatures: RowMatrices) -> Matrix:
        """Less the slope of the mean's adjusted score for φ, as the effects follow. For one lane.

        A row's adjustment changes with its own predictors, and inversely with its unit's D.
        """
        rows = self.likelihood
        within = self.within
        phi = self.parts(self.phi)[0]
        by_row = -rows.weighted(curvatures)
        for b, unit in enumerate(np.eye(len(by_row), dtype=phi.dtype)):
            step = by_precision(*_PREDICTOR_STEP) * self.spread[b, b] ** 0.5
            design = replace(rows.design, offset=rows.design.offset + unit[:, None] * step)
            moved = _cumulants(replace(rows, design=design), self.expectation, phi, self.effects)
            change = moved.adjustment_trace(self.spread) / 2 - self.row_adjustments
            by_row[:, b] -= change / np.where(step > 0, step, 1)
        growth = self.rows.information_trace(within.loading * within.loading[:, None])
        # Each unit's equations and parameters are those of φ, and last its effect's.
        columns = np.concatenate([np.stack(within.columns), within.loading[:, None]], 1)

        def by_unit(values: Predictors) -> Array:
            return rows.sums(np.einsum("aqn,an->qn", columns, values))

        adjustments = by_unit(self.row_adjustments)
        growths = by_unit(growth) * within.variances
        down = by_unit((by_row * within.loading).sum(1)) + adjustments * growths[-1]
        across = by_unit((by_row * within.loading[:, None]).sum(0)) + adjustments[-1] * growths
        through = down[:-1] / np.where(down[-1] != 0, down[-1], np.inf) @ across[:-1].T
        return within.gram(by_row) + adjustments[:-1] @ growths[:-1].T - through

    def _information_at(self, move: Each) -> RowMatrices:
        def of_terms(terms: Terms, _: Pick) -> tuple[list[Array], Scalar]:
            return [terms.rows.weighted(terms.information())], self.error

        effects = self.effects._replace(shift=self.effects.shift + move)
        phi = self.parts(self.phi)[0]
        return _by_row(self.likelihood, self.expectation, phi, effects, of_terms)[0][0]

    def log_determinant_slope(self) -> Vector:
        return self.pull(self.rows.information_trace(self.spread))

    def score_length(self, whole: Vector) -> Scalar:
        common, effects = self.parts(whole)
        squares = common * times(self.common.matrix, common), effects**2 * self.within.variances
        # Rounding adds up over the units, and a real difference shows in each.
        return abs(squares[0].sum(-1) / effects.shape[-1] + squares[1].mean(-1)) ** 0.5

    def median_pull(self, chosen: Theta | None) -> Vector:
        """An effect's direction moves φ, which all rows feel alike, and its own λ, which few do."""
        within = self.within
        rows = self.likelihood
        cov = self.common.matrix
        _, basis, inverse = rows.coordinates
        tensor = self.rows.cubic(1 / 3, 1 / 2)
        slopes = self.slopes
        contrasts = np.broadcast_to(basis.T, (*cov.shape[:-1], len(basis)))
        if chosen is None:
            contrasts = np.concatenate([contrasts, -slopes], -1)
        directions = cov @ contrasts
        cubes = 0 * directions[..., 0, :]
        variances = (directions * contrasts).sum(-2)
        for t in range(cov.shape[-1]):
            along = np.stack([columns[..., t, :] for columns in within.columns])
            square = within.gram((tensor * along).sum(2))
            cubes += directions[..., t, :] * (directions * (square @ directions)).sum(-2)
        size = len(basis)
        index = rows.groups.index
        if chosen is None:
            by_row = directions[..., size:].take(index, axis=-1)
            shared = np.stack(
                [np.einsum("...qn,...qn->...n", columns, by_row) for columns in within.columns]
            )
            whole = shared + within.loading * self.variances.take(index, axis=-1)
            cubes[..., size:] += (
                rows.sums(_cubed(tensor, whole) - _cubed(tensor, shared)) / self.copies
            )
            variances[..., size:] += self.variances
        shifts = cubes / np.where(variances > 0, variances, 1)
        common = (shifts[..., :size] * (1 if chosen is None else chosen)) @ inverse.T
        effects = (common[..., None] * slopes).sum(-2) + (
            shifts[..., size:] if chosen is None else 0
        )
        return np.concatenate([times(within.information, common), within.size * effects], -1)

    def cubes(self, directions: Directions) -> Array:
        common, effects = self.parts(directions)
        by_row = effects.take(self.likelihood.groups.index, axis=-1)
        pairs = zip(self.within.columns, self.within.loading, strict=True)
        along = np.stack([common @ columns + u[..., None, :] * by_row for columns, u in pairs])
        return _cubed(self.rows.cubic(1 / 3, 1 / 2)[..., None, :], along).sum(-1)


class CommonMoments(Moments):
    """The block of φ, which is all that the solvers see."""

    def __init__(self, whole: UnitMoments, y: Responses | None) -> None:
        self._whole = whole
        self._y = y
        self.likelihood = whole.likelihood
        self.phi = whole.parts(whole.phi)[0]
        self.error = whole.error
        self.fisher = whole.within.information
        self.inverse = whole.common._replace(log_determinant=whole.inverse.log_determinant)

    @property
    def whole(self) -> UnitMoments:
        return self._whole

    def mean_adjustment(self) -> Vector:
        return self.whole.parts(self.whole.mean_adjustment())[0]

    def log_determinant_slope(self) -> Vector:
        return self.whole.parts(self.whole.log_determinant_slope())[0]

    def cubes(self, directions: Directions) -> Array:
        still = np.zeros((*directions.shape[:-1], self.whole.likelihood.groups.count))
        return self.whole.cubes(np.concatenate([directions, still], -1))

    def corrected_effects(self) -> Effects:
        """The effects less their bias, if these are the moments at the ML estimate."""
        whole = self.whole
        shift, infinite = whole.effects
        common, effects = whole.parts(whole.first_order_bias())
        return Effects(
            shift - effects + (common[..., None] * whole.within.slopes).sum(-2), infinite
        )

    def score_covariances(self, other: Vector) -> ScoreCovariances:
        """Those of all the parameters, with the effects eliminated from each matrix.

        Their blocks of S, F and the two observed informations are diagonal, so each unit adds a
        term of its own to log u (Sartori, 2003). A unit with an infinite effect adds none.
        """
        assert self._y is not None
        whole = self.whole
        rows = whole.likelihood
        at_estimate = replace(rows, held=whole.effects).profile(self.phi, self._y)[3]
        effects, _, _, at_other = rows.profile(other, self._y)
        eta = rows.predictors(other, effects.shift)

        def of_terms(terms: Terms, pick: Pick) -> tuple[Sequence[Array], Scalar]:
            return terms.score_covariances(pick(eta, -1), whole.expectation.rule)

        (*matrices, gains), error = _by_row(
            rows, whole.expectation, self.phi, whole.effects, of_terms
        )
        fisher, across = (WithinUnits(rows, matrix) for matrix in matrices)
        ratios = across.size / fisher.size * (at_estimate.size / at_other.size) ** 0.5
        profiled = (whole.copies * np.log(np.where(whole.variances > 0, ratios, 1))).sum(-1)
        return ScoreCovariances(
            fisher.information, across.information, across.pull(gains), error, profiled
        )


class DummyMoments(CommonMoments):
    """For the second-order bias, which is that of the same model with a column for each effect.

    Lanes differ in which effects are infinite, and so have no column, so each is taken by itself.
    """

    def __init__(self, whole: UnitMoments, y: Responses | None) -> None:
        super().__init__(whole, y)
        # Only those moments check the rule for the score's higher powers.
        self.error = np.maximum(self.error, self.in_full(lambda moments: moments.error))

    def in_full(self, statistic: Callable[[Moments], Tree]) -> Tree:
        return self._each_lane(lambda moments, _: statistic(moments))

    def corrected_effects(self) -> Effects:
        def of_lane(moments: Moments, units: Int[Array, " columns"]) -> Each:
            found = np.zeros(self.whole.likelihood.groups.count, self.phi.dtype)
            found[units] = SecondOrder(moments).correction[self.likelihood.size :]
            return found

        shift, infinite = self.whole.effects
        return Effects(shift - self._each_lane(of_lane), infinite)

    def _each_lane(self, function: Callable[[Moments, Int[Array, " columns"]], Tree]) -> Tree:
        whole = self.whole
        parts = whole.likelihood, whole.expectation, self.phi, whole.effects, whole.variances > 0
        if self.phi.ndim == 1:
            return function(*_with_dummies(*parts))
        lanes = (_with_dummies(*take(parts, lane)) for lane in range(len(self.phi)))
        return joined([with_lane(function(*lane)) for lane in lanes])


def _with_dummies(
    rows: Absorbed, expectation: Expectation, phi: Vector, effects: Effects, is_informed: Marks
) -> tuple[RowMoments, Int[Array, " columns"]]:
    """One lane's moments as plain rows; and the unit of each column after those of φ.

    A unit that a sample holds several times has an effect for each, so its rows are repeated.
    """
    copies = np.rint(np.ones(len(is_informed)) if rows.copies is None else rows.copies).astype(int)
    units = np.repeat(np.arange(len(copies)), copies)
    informing = rows.informing(effects.infinite, 1)
    is_member = (rows.groups.index == units[:, None]) & (rows.weights > 0) & informing.any(0)
    copy, index = np.nonzero(is_member)
    has_column = is_informed[units]
    pick = these_rows(index)
    rows = replace(
        rows.shifted(effects.shift),
        weights=rows.weights / copies[rows.groups.index].astype(phi.dtype),
    ).rows(pick)
    dummies = rows.loading[..., None] * (copy[:, None] == np.flatnonzero(has_column))
    common = rows.design.jacobian * pick(informing, 1)[..., None]
    design = Design(np.concatenate([common, dummies], -1), rows.design.offset)
    extra = int(has_column.sum())
    rest = rows.weights, _padded(rows.coordinates, extra), None, None, False, False
    plain = Likelihood(rows.kernel, design, rows.covariates, None, *rest)
    k, _, size = design.shape
    return RowMoments(
        plain,
        expectation.rows(pick),
        np.pad(phi, (0, extra)),
        order=4,
        row_numbers=k * max(size, k) ** 2,
    ), units[has_column]


def _padded(coordinates: Coordinates, effects: int) -> Coordinates:
    """The user's parameters are the common ones, which the effects do not move."""
    origin, basis, inverse = coordinates
    more = 0, effects
    return Coordinates(origin, np.pad(basis, ((0, 0), more)), np.pad(inverse, (more, (0, 0))))


def _cubed(tensor: RowCubics, along: Predictors) -> Array:
    return (((tensor * along).sum(2) * along).sum(1) * along).sum(0)


def _by_row(
    rows: Absorbed,
    expectation: Expectation,
    phi: Vector,
    effects: Effects,
    of_terms: Callable[[Terms, Pick], tuple[Sequence[Array], Scalar]],
) -> tuple[list[Array], Scalar]:
    """Some tensors of each row, a block of rows at a time; and the largest of their errors.

    Entries that involve an infinite predictor are zero.
    """
    eta = rows.predictors(phi, effects.shift)
    size = block_rows(rows, expectation.rule.size * len(eta) ** 3 * phi[..., 0].size)
    picks = (these_rows(slice(start, start + size)) for start in range(0, rows.length, size))
    blocks, errors = zip(
        *(
            of_terms(terms_at(rows.rows(pick), expectation.rows(pick), pick(eta, -1)), pick)
            for pick in picks
        ),
        strict=True,
    )
    tensors = [np.concatenate(parts, -1) for parts in zip(*blocks, strict=True)]
    if effects.infinite.any():
        tensors = [
            np.where(rows.informing(effects.infinite, tensor.ndim - phi.ndim), tensor, 0)
            for tensor in tensors
        ]
    return tensors, np.max(errors, axis=0)


def _cumulants(
    rows: Absorbed, expectation: Expectation, phi: Vector, effects: Effects
) -> Cumulants:
    """Each row's F, P and Q, times its weight."""

    def of_terms(terms: Terms, _: Pick) -> tuple[list[Array], Scalar]:
        fisher = terms.information()
        tensors = map(terms.rows.weighted, (fisher, terms.cubic(1, 0), terms.cubic(0, 1)))
        return list(tensors), terms.inexactness(fisher, expectation.normalised)

    (fisher, p, q), error = _by_row(rows, expectation, phi, effects, of_terms)
    return Cumulants(rows, fisher, lambda of_p, of_q: of_p * p + of_q * q, error)
