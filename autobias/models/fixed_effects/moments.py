"""Expectations and adjustments for a model with an effect for each unit, in linear time.

In terms of φ and λ = effect + Gφ the information is block diagonal: the Schur complement, and each
effect's D. An adjustment lists its entries for φ, and then those for λ.
"""

from functools import cached_property

import numpy as np

from autobias.core.shapes import Array, Directions, Predictors, RowMatrices, Scalar, Theta, Vector
from autobias.expectation.rule import Expectation, block_rows
from autobias.expectation.shortcuts.base import Cumulants, RowCubics
from autobias.expectation.terms import terms_at
from autobias.models.fixed_effects.likelihood import Absorbed, Effects, Within
from autobias.numerics.blocks import these_rows
from autobias.numerics.linalg import invert, times
from autobias.numerics.scalars import Each
from autobias.tensors.moments import Moments


class UnitMoments(Moments):
    """`fisher` and `inverse.matrix` are those of φ alone.

    `inverse.log_determinant` is that of the whole information. Infinite effects are taken as known.
    """

    likelihood: Absorbed

    def __init__(
        self, likelihood: Absorbed, expectation: Expectation, phi: Vector, effects: Effects
    ) -> None:
        self.likelihood, self.phi = likelihood, phi
        self.effects, self.copies = effects, 1 if likelihood.copies is None else likelihood.copies
        self.rows = _by_row(likelihood, expectation, phi, effects)
        self.within = Within(likelihood, self.rows.fisher)
        self.fisher, self.error = self.within.information, self.rows.error
        self.common = invert(self.fisher)
        self.variances = self.within.variances * self.copies
        logs = np.log(np.where(self.variances > 0, self.variances, 1))
        counted = self.copies * (self.variances > 0)
        whole = self.common.log_determinant - (counted * logs).sum(-1).astype(phi.dtype)
        self.inverse = self.common._replace(log_determinant=whole)

    @cached_property
    def spread(self) -> RowMatrices:
        """The variance of each row's predictors."""
        columns, loading = self.within.columns, self.within.loading
        mapped = [self.common.matrix @ own for own in columns]
        found = np.array([[np.einsum("...qn,...qn->...n", a, b) for a in mapped] for b in columns])
        own = self.variances.take(self.likelihood.groups.index, axis=-1)
        return found + loading * loading[:, None] * own

    @property
    def slopes(self) -> Array:
        """By which the effects, as the user wrote them, fall as φ rises with λ held."""
        return self.within.slopes + self.likelihood.centres

    def pull(self, by_row: Predictors) -> Vector:
        return np.concatenate([self.within.pull(by_row), self.likelihood.along(by_row)], -1)

    def parts(self, whole: Vector) -> tuple[Vector, Each]:
        return whole[..., : self.phi.shape[-1]], whole[..., self.phi.shape[-1] :]

    def step(self, whole: Vector) -> tuple[Vector, Each]:
        """The moves in φ and in the effects that the inverse information makes of a score."""
        common, own = self.parts(whole)
        move = times(self.common.matrix, common)
        return move, own * self.within.variances - (move[..., None] * self.within.slopes).sum(-2)

    def mean_adjustment(self) -> Vector:
        return self.pull(self.rows.adjustment_trace(self.spread)) / 2

    def log_determinant_slope(self) -> Vector:
        return self.pull(self.rows.information_trace(self.spread))

    def first_order_bias(self) -> Vector:
        return -self.step(self.mean_adjustment())[0]

    def score_length(self, whole: Vector) -> Scalar:
        common, own = self.parts(whole)
        squares = common * times(self.common.matrix, common), own**2 * self.within.variances
        # Rounding adds up over the units, and a real difference shows in each.
        return abs(squares[0].sum(-1) / own.shape[-1] + squares[1].mean(-1)) ** 0.5

    def median_pull(self, chosen: Theta | None) -> Vector:
        """An effect's direction moves φ, which all rows feel alike, and its own λ, which few do."""
        within, rows, cov = self.within, self.likelihood, self.common.matrix
        tensor, basis, slopes = (self.rows.cubic(1 / 3, 1 / 2), self.coordinates.basis, self.slopes)
        contrasts = np.broadcast_to(basis.T, (*cov.shape[:-1], len(basis)))
        if chosen is None:
            contrasts = np.concatenate([contrasts, -slopes], -1)
        directions = cov @ contrasts
        cubes, variances = 0 * directions[..., 0, :], (directions * contrasts).sum(-2)
        for t in range(cov.shape[-1]):
            along = np.stack([own[..., t, :] for own in within.columns])
            square = within.gram((tensor * along).sum(2))
            cubes += directions[..., t, :] * (directions * (square @ directions)).sum(-2)
        size, index = len(basis), rows.groups.index
        if chosen is None:
            by_row = directions[..., size:].take(index, axis=-1)
            shared = np.stack(
                [np.einsum("...qn,...qn->...n", own, by_row) for own in within.columns]
            )
            whole = shared + within.loading * self.variances.take(index, axis=-1)
            cubes[..., size:] += (
                rows.sums(_cubed(tensor, whole) - _cubed(tensor, shared)) / self.copies
            )
            variances[..., size:] += self.variances
        shifts = cubes / np.where(variances > 0, variances, 1)
        common = (
            shifts[..., :size] * (1 if chosen is None else chosen)
        ) @ self.coordinates.inverse.T
        own = (common[..., None] * slopes).sum(-2) + (shifts[..., size:] if chosen is None else 0)
        return np.concatenate([times(self.fisher, common), within.size * own], -1)

    def cubes(self, directions: Directions) -> Array:
        raise NotImplementedError("A direction in φ leaves out the effects, so see `median_pull`.")

    def corrected_effects(self) -> Effects:
        """The effects less their bias, if these are the moments at the ML estimate."""
        shift, infinite = self.effects
        return Effects(shift + self.step(self.mean_adjustment())[1], infinite)


def _cubed(tensor: RowCubics, along: Predictors) -> Array:
    return (((tensor * along).sum(2) * along).sum(1) * along).sum(0)


def _by_row(rows: Absorbed, expectation: Expectation, phi: Vector, effects: Effects) -> Cumulants:
    """Each row's F, P and Q, times its weight."""
    eta, k = rows.predictors(phi, effects.shift), len(rows.loading)
    size = block_rows(rows, expectation.rule.size * k**3 * phi[..., 0].size)
    blocks, error = [], 0 * phi[..., 0]
    for start in range(0, rows.length, size):
        pick = these_rows(slice(start, start + size))
        terms = terms_at(rows.rows(pick), expectation.rows(pick), pick(eta, -1))
        blocks.append((terms.information(), terms.cubic(1, 0), terms.cubic(0, 1)))
        error = np.maximum(error, terms.inexactness(blocks[-1][0], expectation.normalised))
    fisher, p, q = (rows.weighted(np.concatenate(own, -1)) for own in zip(*blocks, strict=True))
    if effects.infinite.any():
        # A predictor that has gone to infinity informs nothing, wherever the search left it.
        is_gone = effects.infinite.take(rows.groups.index, axis=-1)
        kept = ~(is_gone & (rows.loading_for(phi.ndim - 1) != 0))
        pairs = kept & kept[:, None]
        fisher = np.where(pairs, fisher, 0)
        p, q = (np.where(pairs & kept[:, None, None], part, 0) for part in (p, q))
    return Cumulants(rows, fisher, lambda of_p, of_q: of_p * p + of_q * q, error)
