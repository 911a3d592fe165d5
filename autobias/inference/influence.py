"""How far each observation or cluster moves the estimate, and the covariances that follow.

Without a unit whose score is s and whose information is Fᵢ, one scoring step moves the estimate by
(F − Fᵢ)⁻¹s. Cook's distance is the size of that step. HC3 is the sandwich with F(F − Fᵢ)⁻¹s in
place of s, which for a linear model is s/(1 − h).
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from autobias.core.arrays import by_precision, quietly
from autobias.core.errors import AutobiasError, ExpectationError, rows_where
from autobias.core.shapes import Array, ByRow, Matrix, Predictors, Responses, RowMatrices, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.planning import with_expectation
from autobias.estimation.sandwich import Sandwich
from autobias.expectation.rule import block_rows
from autobias.expectation.terms import make_terms
from autobias.inference.covariance import inverse_on_edge
from autobias.numerics.blocks import Pick, join_blocks
from autobias.numerics.counting import Groups

ROBUST_KINDS = ("HC0", "HC1", "HC3")
Scores = Float[Array, "units q"]


def _expected(bound: BoundModel, phi: Vector) -> RowMatrices:
    likelihood, expectation = bound.likelihood, bound.expectation
    assert expectation is not None

    def of_rows(pick: Pick) -> RowMatrices:
        return make_terms(likelihood.rows(pick), expectation.rows(pick), phi).information()

    if likelihood.identical:
        return make_terms(likelihood.distinct(), expectation, phi).information()
    size = block_rows(likelihood, expectation.rule.size * (len(likelihood.design.offset) + 1) ** 2)
    return join_blocks(of_rows, phi, likelihood.length, size)


def _slopes(bound: BoundModel, y: Responses, phi: Vector) -> list[Array]:
    return bound.likelihood.slopes(phi, y, 1)[1]


class Influence:
    """One observation's score and information in each row, in terms of its predictors.

    The information is the expected one where that is exact, as in a GLM's hat values, and
    otherwise the observed.

    Args:
        fitted: A converged fit with independent rows.
        among: The parameters that may move; by default all.
    """

    def __init__(self, fitted: BoundModel, among: Bool[Array, " p"] | None = None) -> None:
        likelihood, phi = fitted.likelihood, fitted.solution.phi
        likelihood.check_rowwise("A leverage", 'For robust errors, use "HC0" or "HC1".')
        self._design, self._weights = likelihood.design, np.asarray(likelihood.weights)
        self._slopes, curvatures = fitted.run(_slopes, fitted.y, phi)
        information, exact = -curvatures.swapaxes(0, 1), replace(fitted, expectation=None)
        if not likelihood.is_score:
            with suppress(ExpectationError):
                exact = with_expectation(fitted)
        if exact.expectation is not None and not exact.is_random:
            information = np.broadcast_to(exact.run(_expected, phi), information.shape)
        self._information = np.where(self._weights > 0, information, 0.0)
        self._total = np.asarray(self._design.gram(self._information * self._weights))
        moves = np.eye(len(phi))
        if among is not None:
            moves = np.linalg.qr(fitted.coordinates.inverse[:, among & fitted.free])[0]
        self._size = moves.shape[1]
        self._inverse = moves @ np.linalg.solve(moves.T @ self._total @ moves, moves.T)
        self._spread = np.broadcast_to(self._design.spread(self._inverse), information.shape)

    @property
    def leverages(self) -> ByRow:
        """Each row's share of the information, with all its observations."""
        return (self._information * self._spread).sum((0, 1)) * self._weights

    @quietly
    def _inflated(self) -> Predictors:
        """(I − WM)⁻¹g, for a row's information W and M = JF⁻¹Jᵀ; NaN where it alone informs."""
        # A row that stands for less than one observation can lose no more than it has.
        hats = np.einsum("abn,bcn->nac", self._information, self._spread)
        rest = np.eye(hats.shape[-1]) - hats * np.minimum(self._weights, 1)[:, None, None]
        return _solved(rest, self._slopes.T).T

    def cooks_distances(self) -> ByRow:
        """The squared step without one observation, in standard errors, for each parameter."""
        inflated = self._inflated()
        return np.einsum("an,abn,bn->n", inflated, self._spread, inflated) / max(self._size, 1)

    def meat(self, clusters: Groups | None) -> Matrix:
        """The sum of squares of the units' scores, each inflated by its leverage."""
        if clusters is None:
            inflated = self._inflated()
            _require_others(np.isnan(inflated).any(axis=0), "observation")
            return np.asarray(self._design.gram(inflated * inflated[:, None] * self._weights))
        scores = self._of_clusters(clusters)
        _require_others(np.isnan(scores).any(axis=1)[clusters.index], "cluster")
        return scores.T @ scores

    def _of_clusters(self, clusters: Groups) -> Scores:
        jacobian, size = np.asarray(self._design.for_lanes(0)), len(self._inverse)
        jacobian = np.broadcast_to(jacobian, (len(jacobian), len(self._weights), size))
        order, scores = np.argsort(clusters.index, kind="stable"), []
        for rows in np.split(order, np.cumsum(np.bincount(clusters.index))[:-1]):
            own, weights = jacobian[:, rows], self._weights[rows]
            mixed = np.einsum("abn,bnq->anq", self._information[..., rows] * weights, own)
            own = own.reshape(-1, size)
            rest = np.eye(size) - own.T @ mixed.reshape(own.shape) @ self._inverse
            scores.append(_solved(rest, (self._slopes[:, rows] * weights).ravel() @ own))
        return np.array(scores)


def _solved(rest: Matrix, scores: Vector) -> Vector:
    """rest⁻¹ scores, or NaN where `rest`, which is one less a leverage, is singular."""
    size = rest.shape[-1]
    least = np.abs(rest[..., 0] if size == 1 else np.linalg.eigvals(rest)).min(axis=-1)
    sound = (least > by_precision(1e-8, 1e-4))[..., None]
    safe = np.where(sound[..., None], rest, np.eye(size))
    return np.where(sound, np.linalg.solve(safe, scores[..., None])[..., 0], np.nan)


def _require_others(alone: Bool[Array, " rows"], unit: str) -> None:
    if alone.any():
        raise AutobiasError(
            f"HC3 leaves out each {unit} in turn, but some parameter is then not identified: the "
            f"leverage is 1 in fitted {rows_where(alone)}. Merge or drop the level or term that "
            f'only one {unit} informs, or use "HC1".'
        )


def _sandwich(bound: BoundModel, y: Responses, phi: Vector, clusters: Groups | None) -> tuple:
    parts = Sandwich(bound.likelihood.as_fitted(), y, phi, clusters)
    return parts.inverse, parts.meat, parts.bread


def count_clusters(fitted: BoundModel, clusters: Groups) -> int:
    """How many of them carry weight."""
    return len(np.unique(clusters.index[np.asarray(fitted.likelihood.weights) > 0]))


def robust_covariance(
    fitted: BoundModel, kind: str, clusters: Groups | None, df_resid: float
) -> Matrix:
    """In working coordinates, with the observed information as the bread."""
    bread, meat, information = fitted.run(_sandwich, fitted.y, fitted.solution.phi, clusters)
    among = None
    if fitted.solution.on_edge:
        bread, among = inverse_on_edge(fitted, information).matrix, ~fitted.solution.pinned
    n = float(np.sum(fitted.likelihood.weights))
    if kind == "HC3":
        meat = Influence(fitted, among).meat(clusters)
    elif kind == "HC1" and df_resid <= 0:
        raise AutobiasError(
            f"HC1 needs more observations than parameters, and the weights count {n:.4g}. Simplify "
            'the model, or use "HC0".'
        )
    elif kind == "HC1" and clusters is None:
        meat = meat * n / df_resid
    elif kind == "HC1" and clusters is not None:
        count = count_clusters(fitted, clusters)
        meat = meat * count / (count - 1) * (n - 1) / df_resid
    if not np.isfinite(cov := bread @ meat @ bread.T).all():
        raise AutobiasError(
            "The observed information is not positive definite at this estimate, so there is no "
            'sandwich. Use a bootstrap with kind="case".'
        )
    return cov
