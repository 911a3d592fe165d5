"""The score and Hessian at a rule's nodes, and the identities that vouch for the rule."""

from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import by_precision
from autobias.expectation.rule import BLOCK_BUDGET, Rule
from autobias.likelihood.design import Design
from autobias.likelihood.likelihood import Likelihood, derivatives
from autobias.tracing.compiling import held, sum_along


class Terms(NamedTuple):
    """Derivatives in the k predictors, on axes that end in `[nodes, rows]`."""

    design: Design
    weights: Array
    probability: Array
    log_mass: Array
    # The mass less 1. In a solver's loop it is cheaper than the logarithm.
    excess: Array
    score: Array
    hessian: Array
    third: Array | None

    def mean(self, values: Array) -> Array:
        """Each row's expectation."""
        return sum_along(values * self.probability, -2)

    def information(self) -> Array:
        """Each row's E[SSᵀ], `[k, k, rows]`."""
        if len(self.score) > 4:
            return jnp.einsum("amn,bmn->abn", self.score * self.probability, self.score)
        return self.mean(self.score[:, None] * self.score[None])


class Checks(NamedTuple):
    """How far the worst row is from mass 1, E[S] = 0 and E[SSᵀ + H] = 0, in relative terms."""

    mass: Any
    score: Any
    information: Any

    def error(self, normalised: Any) -> Array:
        return jnp.maximum(
            jnp.where(normalised, self.mass, 0.0), jnp.maximum(self.score, self.information)
        )


def _at_nodes(
    likelihood: Likelihood, eta: Array, y: Array, order: int, forward_only: bool
) -> list[Array]:
    def expand(nodes: Array) -> list[Array]:
        return derivatives(lambda e: likelihood.log_at_nodes(e, nodes, forward_only), eta, order)

    at_once = max(1, 4 * BLOCK_BUDGET // (prod(y.shape[1:]) * len(eta) ** order))
    if at_once >= len(y):
        return expand(y)
    pieces = jax.lax.map(lambda node: expand(node[None]), y, batch_size=at_once)
    return [jnp.moveaxis(piece[..., 0, :], 0, -2) for piece in pieces]


def make_terms(
    rule: Rule,
    likelihood: Likelihood,
    domain: Any,
    anchor: Any,
    phi: Array,
    order: int = 2,
    differentiable: bool = False,
) -> Terms:
    """Evaluate the log-likelihood and its derivatives at every node of every row."""
    eta = likelihood.design.predictors(phi)
    y, log_weights = rule.nodes(likelihood, domain, anchor, eta)
    if differentiable and not rule.is_random:
        # Reverse mode would carry NaN back from nodes without mass, so move them to the mode.
        heights = jax.lax.stop_gradient(likelihood.log_at_nodes(eta, y) + log_weights)
        heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
        alive, y = heights > heights.max(axis=0) - 200, jnp.broadcast_to(y, heights.shape)
        y = jnp.where(alive, y, jnp.take_along_axis(y, heights.argmax(axis=0)[None], axis=0))
        log_weights = jnp.where(alive, log_weights, -jnp.inf)
    value, *slopes = _at_nodes(likelihood, eta, y, order, not differentiable)
    height = value + log_weights
    if rule.is_random:
        # Plain importance weights are unbiased however few the draws in a row.
        shift = jnp.zeros(height.shape[1])
    else:
        # A NaN in a far tail is overflow, but among a few categories it marks a bad θ.
        dead = log_weights == -jnp.inf if rule.is_exhaustive else ~jnp.isfinite(height)
        height = jnp.where(dead, -jnp.inf, height)
        shift = jax.lax.stop_gradient(height.max(axis=0))
    counted = likelihood.weights > 0
    mass = jnp.exp(height - shift)
    total = jnp.ones_like(shift) if rule.is_random else sum_along(mass, 0)
    probability = held(jnp.where(counted, mass * (1 / total), 0.0))
    # Derivatives may overflow where the mass has long since vanished.
    negligible = probability < by_precision(1e-100, 1e-25)
    slopes = [held(jnp.where(negligible, 0.0, slope)) for slope in slopes]
    log_mass = jnp.where(counted, shift + jnp.log(total), 0.0)
    excess = jnp.where(counted, jnp.exp(shift) * total - 1, 0.0)
    third = slopes[2] if order > 2 else None
    return Terms(
        likelihood.design,
        likelihood.weights,
        probability,
        log_mass,
        excess,
        slopes[0],
        slopes[1],
        third,
    )


def check(terms: Terms, information: Array) -> Checks:
    """Test the identities that every regular, normalised likelihood satisfies."""
    curvature = terms.mean(terms.hessian)
    size = jnp.diagonal(jnp.maximum(information, jnp.abs(curvature))).T
    # Rows that carry next to no information are not held to their own tiny scale.
    floor = by_precision(1e-6, 1e-2) * size.mean(axis=1, keepdims=True) + by_precision(
        1e-280, 1e-30
    )
    scale = jax.lax.rsqrt(size + floor)
    checks = Checks(
        jnp.max(jnp.abs(terms.excess)),
        jnp.max(jnp.abs(terms.mean(terms.score)) * scale),
        jnp.max(jnp.abs(information + curvature) * scale[:, None] * scale[None]),
    )
    return jax.lax.stop_gradient(checks)
