"""How far each observation or cluster moves the estimate.

Without a unit whose score is s and whose information is Fᵢ, one scoring step moves the estimate by
(F − Fᵢ)⁻¹s. Cook's distance is the size of that step. HC3 is the sandwich with the inflated score
F(F − Fᵢ)⁻¹s in place of s, which for a linear model is s/(1 − h) (MacKinnon and White, 1985).

Throughout, `moves` has a column for each direction in φ that the estimate is free to take.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from autobias.batch.mapping import Host
from autobias.core.arrays import by_precision, quietly
from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import Array, ByRow, Matrix, Predictors, Responses, RowMatrices, Vector
from autobias.likelihood.design import Design
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.counting import Groups, binned

# Units × rows × columns, where the likelihood is evaluated again without each unit.
MOST_DELETION_WORK = 10**9
# Pairs are for float64 and float32. One less a leverage, below which a unit alone informs some
# parameter; and an effect's information, below which it has none.
_LEAST_REMAINDER = 1e-8, 1e-4
NO_INFORMATION = 1e-250, 1e-30


class GroupEffects(NamedTuple):
    """Parameters beyond φ, of which each group of rows has r of its own.

    Attributes:
        loading: How each row's predictors move with its group's effects.
        precision: What the effects' own distribution adds to their information: 0 if they are
            fixed, and 1 if they are standard normal.
    """

    groups: Groups
    loading: Float[Array, "k r rows"]
    precision: float


class RowTerms(NamedTuple):
    """One observation's score and information in each row, in terms of its predictors.

    Attributes:
        information: The expected one where that is exact, as in a GLM's hat values, and otherwise
            the `observed`.
    """

    design: Design
    weights: ByRow
    slopes: Predictors
    information: RowMatrices
    observed: RowMatrices
    effects: GroupEffects | None = None


class _Within(NamedTuple):
    """The design less its regression on the effects, which makes the information block diagonal.

    Attributes:
        total: The block of φ, which is the Schur complement.
        sizes: Each group's block, and `variances` its inverse; zero where it has no information.
    """

    design: Design
    total: Matrix
    sizes: Float[Array, "groups r r"]
    variances: Float[Array, "groups r r"]


def _by_group(index: Int[Array, " rows"], values: Float[Array, "*shape rows"], count: int) -> Array:
    return np.moveaxis(binned(index, values, count), -1, 0)


def _inverse_where(is_regular: Bool[Array, " groups"], matrices: Array) -> Array:
    is_regular = is_regular[:, None, None]
    return np.linalg.inv(np.where(is_regular, matrices, np.eye(matrices.shape[-1]))) * is_regular


def _jacobian(design: Design, rows: int) -> Float[Array, "k rows q"]:
    k, _, q = design.shape
    return np.broadcast_to(design.for_lanes(0), (k, rows, q))


def _within(rows: RowTerms, information: RowMatrices) -> _Within:
    weighted = information * rows.weights
    if rows.effects is None:
        none = np.zeros((0, 0, 0))
        return _Within(rows.design, np.asarray(rows.design.gram(weighted)), none, none)
    groups, loading, precision = rows.effects
    jacobian = _jacobian(rows.design, len(rows.weights))
    mixed = np.einsum("arn,abn->brn", loading, weighted)
    sizes = _by_group(groups.index, np.einsum("brn,bsn->rsn", mixed, loading), groups.count)
    sizes = sizes + precision * np.eye(loading.shape[1])
    variances = _inverse_where(np.trace(sizes, 0, 1, 2) > by_precision(*NO_INFORMATION), sizes)
    crossed = _by_group(groups.index, np.einsum("brn,bnq->rqn", mixed, jacobian), groups.count)
    slopes = variances @ crossed
    columns = jacobian - np.einsum("arn,nrq->anq", loading, slopes[groups.index])
    design = Design(columns, np.zeros(columns.shape[:2]))
    total = design.gram(weighted) + precision * np.einsum("grp,grq->pq", slopes, slopes)
    return _Within(design, total, sizes, variances)


def _inverse_along(moves: Matrix, information: Matrix) -> Matrix:
    return moves @ np.linalg.solve(moves.T @ information @ moves, moves.T)


class RowInfluence:
    """That of the rows of a likelihood which is a sum over them, given any effects."""

    def __init__(self, rows: RowTerms, moves: Matrix) -> None:
        self._rows = rows
        self._within = _within(rows, rows.information)
        self._inverse = _inverse_along(moves, self._within.total)
        self._size = moves.shape[1]
        # The variance of a row's predictors: the part from φ, and that from its group's effects.
        spread = self._within.design.spread(self._inverse)
        self._from_common = np.broadcast_to(spread, rows.information.shape)
        self._from_effects = np.zeros((1, 1, 1))
        if rows.effects is not None:
            groups, loading, precision = rows.effects
            variances = self._within.variances
            self._from_effects = np.einsum(
                "arn,nrs,bsn->abn", loading, variances[groups.index], loading
            )
            if not precision:
                self._size += np.count_nonzero(variances.diagonal(0, 1, 2))
        # A row that stands for less than one observation can lose no more than it has.
        self._lost = rows.information * np.minimum(rows.weights, 1)

    @property
    def leverages(self) -> ByRow:
        """Each row's share of the information, with all its observations."""
        spread = self._from_common + self._from_effects
        return (self._rows.information * spread).sum((0, 1)) * self._rows.weights

    @quietly
    def _inflated_by(self, spread: RowMatrices) -> Predictors:
        """(I − WM)⁻¹g, for a row's information W and M = JF⁻¹Jᵀ; NaN where it alone informs."""
        hats = np.einsum("abn,bcn->nac", self._lost, spread)
        return _solved(np.eye(hats.shape[-1]) - hats, self._rows.slopes.T).T

    def cooks_distances(self) -> ByRow:
        """The squared step without one observation, in standard errors, for each parameter."""
        spread = self._from_common + self._from_effects
        inflated = self._inflated_by(spread)
        return np.einsum("an,abn,bn->n", inflated, spread, inflated) / max(self._size, 1)

    def inflated(self, clusters: Groups | None) -> Predictors:
        """Slopes that sum to each unit's inflated score.

        An effect that only the unit informs is left out along with it.
        """
        if clusters is None:
            is_alone = (self._lost * self._from_effects).sum((0, 1)) > 1 - by_precision(
                *_LEAST_REMAINDER
            )
            inflated = self._inflated_by(self._from_common + self._from_effects * ~is_alone)
        else:
            # F(F − Fᵢ)⁻¹s = s + Fᵢ · step, and Fᵢ is a sum over the cluster's rows.
            shifts = np.empty(self._rows.slopes.shape)
            jacobian = _jacobian(self._within.design, len(clusters.index))
            order = np.argsort(clusters.index, kind="stable")
            for rows in np.split(order, np.cumsum(np.bincount(clusters.index))[:-1]):
                shifts[:, rows] = self._step_without(rows, jacobian[:, rows])
            inflated = self._rows.slopes + (self._rows.information * shifts).sum(1)
        _require_others(np.isnan(inflated).sum(axis=0) > 0, clusters)
        return inflated

    def _step_without(self, rows: Int[Array, " rows"], jacobian: Array) -> Predictors:
        """What (F − Fᵢ)⁻¹s of these rows does to their own predictors."""
        weights = self._rows.weights[rows]
        slopes = self._rows.slopes[:, rows] * weights
        information = self._rows.information[..., rows] * weights
        mixed = np.einsum("abn,bnq->anq", information, jacobian)
        score = np.tensordot(slopes, jacobian, 2)
        lost = np.tensordot(jacobian, mixed, ((0, 1), (0, 1)))

        def step(score: Vector, lost: Matrix) -> Vector:
            return self._inverse @ _solved(np.eye(len(score)) - lost @ self._inverse, score)

        if self._rows.effects is None:
            return jacobian @ step(score, lost)
        # The effects that these rows touch are eliminated from what is left of the information.
        groups, loading, _ = self._rows.effects
        loading = loading[..., rows]
        touched, index = np.unique(groups.index[rows], return_inverse=True)
        effect_scores, border, effect_losses = (
            _by_group(index, part, len(touched))
            for part in (
                np.einsum("arn,an->rn", loading, slopes)[:, None],
                np.einsum("arn,anq->rqn", loading, mixed),
                np.einsum("arn,abn,bsn->rsn", loading, information, loading),
            )
        )
        left = self._within.sizes[touched] - effect_losses
        shares = np.einsum("grs,gsr->g", self._within.variances[touched], left)
        inverse = _inverse_where(shares > by_precision(*_LEAST_REMAINDER), left)
        score = score + np.tensordot(border, inverse @ effect_scores, ((0, 1), (0, 1)))[:, 0]
        lost = lost + np.tensordot(border, inverse @ border, ((0, 1), (0, 1)))
        common = step(score, lost)
        of_effects = (inverse @ (effect_scores + border @ common[:, None]))[index, :, 0]
        return jacobian @ common + np.einsum("arn,nr->an", loading, of_effects)

    def meat(self, clusters: Groups | None) -> Matrix:
        """The sum of squares of the units' inflated scores, with any effects profiled out."""
        rows = self._rows
        inflated = self.inflated(clusters)
        design = rows.design if rows.effects is None else _within(rows, rows.observed).design
        if clusters is None:
            return np.asarray(design.gram(inflated * inflated[:, None] * rows.weights))
        jacobian = _jacobian(design, len(rows.weights))
        scores = clusters.sums(np.einsum("an,anq->nq", inflated * rows.weights, jacobian))
        return scores.T @ scores


class Losses(NamedTuple):
    """What the score and the information lose with each unit, and how often each unit occurs."""

    scores: Float[Array, "units q"]
    informations: Float[Array, "units q q"]
    copies: Float[Array, " units"]

    def pooled(self, clusters: Groups) -> "Losses":
        """Those of clusters of these units, where the likelihood is a sum over the units."""
        scores, informations = (
            _by_group(clusters.index, np.moveaxis(part, 0, -1) * self.copies, clusters.count)
            for part in self[:2]
        )
        return Losses(scores, informations, np.ones(clusters.count))

    def meat(self, total: Matrix, moves: Matrix, clusters: Groups | None) -> Matrix:
        """The sum of squares of the inflated scores. The units are these `clusters`, or rows."""
        rest = np.eye(len(total)) - self.informations @ _inverse_along(moves, total)
        inflated = _solved(rest, self.scores)
        is_alone = np.isnan(inflated).sum(axis=1) > 0
        _require_others(is_alone if clusters is None else is_alone[clusters.index], clusters)
        return inflated.T * self.copies @ inflated


@quietly
def by_deletion(
    likelihood: Likelihood, y: Responses, phi: Vector, clusters: Groups | None
) -> tuple[Losses, Matrix]:
    """The losses of any likelihood, evaluated again without each unit; and its information."""
    weights = likelihood.weights
    count = len(weights) if clusters is None else clusters.count
    numbers = len(weights) * (len(phi) + 1)
    if count * numbers > MOST_DELETION_WORK:
        raise AutobiasError(
            f"HC3 evaluates {likelihood.what} again without each of {count:,} units. Units × rows "
            f"× columns are then past the limit of {MOST_DELETION_WORK:,}. With so many units, "
            '"HC1" hardly differs.'
        )

    def without(_: None, unit: Int[Array, "*lanes"]) -> tuple[Vector, Matrix]:
        if clusters is None:
            rest = np.maximum(weights - (np.arange(count) == unit[..., None]), 0)
        else:
            rest = np.where(clusters.index == unit[..., None], 0, weights)
        points = np.broadcast_to(phi, (*unit.shape, len(phi)))
        responses = np.broadcast_to(y, unit.shape + y.shape)
        return likelihood.reweighted(rest).observed(points, responses)[1:]

    _, score, information = likelihood.observed(phi, y)
    scores, informations = Host(numbers)(without, None, (np.arange(count),))
    if clusters is not None:
        return Losses(score - scores, information - informations, np.ones(count)), information
    # A row of less than one observation loses all that it has, and counts for that share of one.
    shares = np.where(weights > 0, np.minimum(weights, 1), 1)[:, None]
    return Losses((score - scores) / shares, information - informations, weights), information


def _solved(rest: Matrix, scores: Vector) -> Vector:
    """rest⁻¹ scores, or NaN where `rest`, which is one less a leverage, is singular."""
    size = rest.shape[-1]
    least = np.abs(rest[..., 0] if size == 1 else np.linalg.eigvals(rest)).min(axis=-1)
    sound = (least > by_precision(*_LEAST_REMAINDER))[..., None]
    safe = np.where(sound[..., None], rest, np.eye(size))
    return np.where(sound, np.linalg.solve(safe, scores[..., None])[..., 0], np.nan)


def _require_others(is_alone: Bool[Array, " rows"], clusters: Groups | None) -> None:
    if is_alone.any():
        unit = "observation" if clusters is None else "cluster"
        raise AutobiasError(
            f"HC3 leaves out each {unit} in turn, but some parameter is then not identified: the "
            f"leverage is 1 in fitted {rows_where(is_alone)}. Merge or drop the level or term "
            f'that only one {unit} informs, or use "HC1".'
        )
