"""The score and Hessian at a rule's nodes, and the identities that vouch for the rule."""

from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision, frozen, namespace
from autobias.core.shapes import (
    Array,
    AtNodes,
    ByRow,
    Flag,
    Predictors,
    Responses,
    RowMatrices,
    Scalar,
    Vector,
)
from autobias.expectation.locate import finite_or_lowest
from autobias.expectation.rule import BLOCK_BUDGET, Expectation, Rule
from autobias.likelihood.design import FEW_PREDICTORS, Design
from autobias.likelihood.likelihood import Likelihood
from autobias.tracing.fusion import held, sum_along
from autobias.tracing.rewrites import exponential

# With fewer nodes, a row's own work is not worth keeping apart from theirs.
_MANY_NODES = 5
# Only rules with more nodes than this reach the ends of the floating-point range.
_FAR_REACHING = 128
# Pairs are for float64 and float32. A node of less probability than the first adds nothing to any
# mean, and one of less than the second may be dropped where its derivatives overflow.
_NO_MASS = 1e-100, 1e-25
_LITTLE_MASS = 1e-12, 1e-6
# The same for a log-density, below its largest.
_FAR_BELOW = 200
# A row's errors are measured against at least this share of the average row's size.
LEAST_SHARE = 1e-6, 1e-2
# Keeps 0/0 away where no row has any information.
_TINY = 1e-280, 1e-30


class Terms(NamedTuple):
    """Derivatives in the k predictors at each node of some rows."""

    rows: Likelihood
    nodes: AtNodes
    probability: AtNodes
    # The rule's sum of the density, which should be 1, is `total` times e to the `shift`.
    total: ByRow
    shift: ByRow
    loglik: AtNodes
    score: Float[Array, "k nodes *lanes rows"]
    hessian: Float[Array, "k k nodes *lanes rows"]
    third: Float[Array, "k k k nodes *lanes rows"] | None = None
    fourth: Float[Array, "k k k k nodes *lanes rows"] | None = None

    @property
    def design(self) -> Design:
        return self.rows.design

    @property
    def weights(self) -> ByRow:
        return self.rows.weights

    @property
    def log_mass(self) -> ByRow:
        return self.rows.counted(self.shift + namespace(self.total).log(self.total))

    def mean(self, values: Array) -> Array:
        """Each row's expectation."""
        return sum_along(values * self.probability, -self.probability.ndim)

    def at_responses(self, y: Responses) -> tuple[ByRow, Predictors] | None:
        """Each row's ℓ and slope, if each response that counts is one of a few nodes with mass."""
        if len(self.nodes) >= _MANY_NODES or y.shape != self.probability.shape[1:]:
            return None
        is_seen = (self.nodes == y) & (self.probability >= by_precision(*_NO_MASS))
        if not self.rows.counted(is_seen.any(0), True).all():
            return None
        return np.where(is_seen, self.loglik, 0).sum(0), np.where(is_seen, self.score, 0).sum(1)

    def loglik_and_score(self, y: Responses) -> tuple[Scalar, Vector] | None:
        """Those of the data, where `at_responses` has them."""
        if (found := self.at_responses(y)) is None:
            return None
        loglik, slope = map(self.rows.weighted, found)
        return loglik.sum(-1), self.design.pull(slope)

    def information(self) -> RowMatrices:
        """Each row's E[SSᵀ]."""
        xp = namespace(self.score)
        if len(self.score) > FEW_PREDICTORS or xp is np:
            return xp.einsum("am...,bm...->ab...", self.score * self.probability, self.score)
        return self.mean(self.score[:, None] * self.score[None])

    def inexactness(self, information: RowMatrices, normalised: Flag) -> Scalar:
        """The largest error in the checks."""
        return check(self, information).error(normalised)

    def share_at_edges(self, sizes: Float[Array, "k nodes *lanes rows"], rule: Rule) -> Scalar:
        """The largest part of a row's mean size that comes from where the rule's nodes end.

        It is about what the rule leaves out. If the mean is infinite, no rule makes it small.
        """
        edges = rule.edges(self.probability >= by_precision(*_NO_MASS))
        if edges is None:
            return 0 * self.total[..., 0]
        whole = self.mean(sizes)
        floor = by_precision(*LEAST_SHARE) * whole.mean(axis=-1, keepdims=True)
        return (self.mean(sizes * edges) / (whole + floor + by_precision(*_TINY))).max((0, -1))

    def tail_error(self, rule: Rule, moment: int) -> Scalar:
        """`share_at_edges` for products of derivatives whose orders sum to `moment`."""
        each = np.arange(len(self.score))
        sizes = abs(self.score) ** moment + abs(self.hessian[each, each]) ** (moment / 2)
        return frozen(self.share_at_edges(sizes, rule), self.score)

    def cubic(self, of_p: float, of_q: float) -> Float[Array, "k k k *lanes rows"]:
        """Each row's mix of P = E[S_a S_b S_c] and Q = E[H_ab S_c]."""
        pair = of_p * self.score[:, None] * self.score[None] + of_q * self.hessian
        return self.mean(pair[:, :, None] * self.score[None, None])

    def adjustment_trace(self, spread: RowMatrices) -> Predictors:
        """Each row's tr{M(P_c + Q_c)}, for its matrix M."""
        k = len(self.score)
        hessian = self.hessian.reshape(k * k, *self.hessian.shape[2:])
        trace = _contract(self.score, _apply(spread, self.score))
        trace += _contract(spread.reshape(k * k, 1, *spread.shape[2:]), hessian)
        return self.mean(held(trace) * self.score)

    def information_trace(self, spread: RowMatrices) -> Predictors:
        """Each row's tr{M ∂F/∂η_c}, from ∂F/∂η_c = E[SSᵀS_c + H_c Sᵀ + S H_cᵀ]."""
        mapped = _apply(spread, self.score)
        slope = _contract(self.score, mapped) * self.score
        return self.mean(slope + 2 * _contract(self.hessian, mapped[:, None]))

    def score_covariances(
        self, other: Predictors, rule: Rule
    ) -> tuple[tuple[RowMatrices, RowMatrices, Predictors], Scalar]:
        """Each row's weighted covariances of its score: with itself, with the score at `other`
        predictors, and with the log-likelihood's fall to there. And their `share_at_edges`.
        """
        xp = namespace(self.score, other)
        loglik, score = self.rows.at(other, self.nodes, 1)
        parts = xp.concatenate([self.score, score, (self.loglik - loglik)[None]])
        is_live = self.probability > by_precision(*_NO_MASS)
        parts = xp.where(is_live & ~overflows(parts.sum(axis=0), self.probability), parts, 0.0)
        # Centring takes the rule's own error out of r*'s u/r, which must be 1 where r is 0.
        products = held(self.score - self.mean(self.score)[:, None])[:, None] * held(parts)
        means = self.rows.weighted(self.mean(products))
        k = len(score)
        error = self.share_at_edges(abs(products[:, k:-1]).sum(axis=1), rule)
        return (means[:, :k], means[:, k:-1], means[:, -1]), error


def _contract(a: Array, b: Array) -> Array:
    """Sum a product over its first axis. Written out when short, so that it fuses."""
    if len(a) > FEW_PREDICTORS:
        return (a * b).sum(axis=0)
    return sum((a[i] * b[i] for i in range(1, len(a))), a[0] * b[0])


def _apply(matrix: RowMatrices, vectors: Float[Array, "k nodes *lanes rows"]) -> Array:
    if len(matrix) > FEW_PREDICTORS:
        return namespace(matrix).einsum("ab...,bm...->am...", matrix, vectors)
    return _contract(matrix.swapaxes(0, 1)[:, :, None], vectors)


class Checks(NamedTuple):
    """How far the worst row is from mass 1, E[S] = 0 and E[SSᵀ + H] = 0, in relative terms."""

    mass: Scalar
    score: Scalar
    information: Scalar

    def error(self, normalised: Flag) -> Scalar:
        xp = namespace(self.score)
        identities = xp.maximum(self.score, self.information)
        return xp.maximum(xp.where(normalised, self.mass, 0.0), identities)


def _at_nodes(
    likelihood: Likelihood, eta: Predictors, y: AtNodes, order: int, forward_only: bool
) -> list[Array]:
    def expand(nodes: AtNodes) -> list[Array]:
        return likelihood.at(eta, nodes, order, forward_only and len(nodes) >= _MANY_NODES)

    at_once = max(1, 4 * BLOCK_BUDGET // (prod(y.shape[1:]) * len(eta) ** order))
    if at_once >= len(y) or namespace(eta) is np:
        return expand(y)
    pieces = jax.lax.map(lambda node: expand(node[None]), y, batch_size=at_once)
    return [jnp.moveaxis(piece[..., 0, :], 0, -2) for piece in pieces]


def make_terms(likelihood: Likelihood, expectation: Expectation, phi: Vector) -> Terms:
    """The terms at `phi`."""
    return terms_at(likelihood, expectation, likelihood.design.predictors(phi))


def terms_at(
    likelihood: Likelihood,
    expectation: Expectation,
    eta: Predictors,
    order: int = 2,
    differentiable: bool = False,
) -> Terms:
    """Evaluate the log-likelihood and its derivatives at every node of every row."""
    rule = expectation.rule
    xp = namespace(eta)
    y, log_weights = rule.nodes(likelihood, expectation.domain, expectation.anchor, eta)
    if differentiable and not rule.is_random:
        # Reverse mode would carry NaN back from nodes without mass, so move them to the mode.
        heights = finite_or_lowest(frozen(likelihood.log_at_nodes(eta, y) + log_weights, eta))
        alive = heights > heights.max(axis=0) - _FAR_BELOW
        own = tuple(range(-len(likelihood.response.shape), 0))
        y = jnp.broadcast_to(y, heights.shape + likelihood.response.shape)
        mode = jnp.take_along_axis(y, jnp.expand_dims(heights.argmax(axis=0)[None], own), axis=0)
        y = jnp.where(jnp.expand_dims(alive, own), y, mode)
        log_weights = jnp.where(alive, log_weights, -jnp.inf)
    value, *slopes = _at_nodes(likelihood, eta, y, order, not differentiable)
    height = value + log_weights
    if rule.is_random:
        # Plain importance weights are unbiased however few the draws in a row.
        shift = xp.zeros_like(height[0])
        mass = xp.exp(height)
        total = xp.ones_like(height[0])
    else:
        # A NaN in a far tail is overflow, but among a few categories it marks a bad θ.
        dead = log_weights == -np.inf if rule.is_exhaustive else ~xp.isfinite(height)
        height = _blanked(dead, -np.inf, height)
        shift = frozen(height.max(axis=0), eta)
        mass = exponential(height - shift)
        total = sum_along(mass, 0)
    probability = held(likelihood.counted(mass * (1 / total)))
    # Derivatives may overflow where the mass has long since vanished.
    negligible = probability < by_precision(*_NO_MASS)
    if not rule.is_random and (order > 2 or len(y) > _FAR_REACHING):
        # Far out, or at a high order, they do so sooner. The checks vouch for what is lost.
        highest = slopes[-1].reshape(-1, *slopes[-1].shape[order:]).sum(axis=0)
        negligible |= overflows(highest, probability)
        probability = _blanked(negligible, 0.0, probability)
    slopes = [held(_blanked(negligible, 0.0, slope)) for slope in slopes]
    return Terms(likelihood, y, probability, total, shift, value, *slopes)


def overflows(values: AtNodes, probability: AtNodes) -> Array:
    """The nodes of next to no mass at which `values` are not finite."""
    return ~namespace(values).isfinite(values) & (probability < by_precision(*_LITTLE_MASS))


def _blanked(mask: Array, blank: float, values: Array) -> Array:
    xp = namespace(values)
    return values if xp is np and not mask.any() else xp.where(mask, blank, values)


def check(terms: Terms, information: RowMatrices) -> Checks:
    """Test Bartlett's first two identities, which every regular, normalised likelihood obeys."""
    xp = namespace(information)
    curvature = terms.mean(terms.hessian)
    each = np.arange(len(information))
    size = xp.maximum(information[each, each], xp.abs(curvature[each, each]))
    # Rows that carry next to no information are not held to their own tiny scale.
    floor = by_precision(*LEAST_SHARE) * size.sum(axis=-1, keepdims=True) / size.shape[-1]
    scale = 1 / xp.sqrt(size + (floor + by_precision(*_TINY)))
    first = terms.mean(terms.score)
    second = information + curvature
    if (span := terms.rows.kernel.span) is not None:
        # The function need be a density only where θ can take its predictors.
        first = xp.einsum("ab,b...->a...", span, first)
        second = xp.einsum("ab,cd,bd...->ac...", span, span, second)
    checks = Checks(
        xp.abs(terms.rows.counted(xp.exp(terms.shift) * terms.total - 1)).max(-1),
        (xp.abs(first) * scale).max((0, -1)),
        (xp.abs(second) * scale[:, None] * scale[None]).max((0, 1, -1)),
    )
    return frozen(checks, information)
