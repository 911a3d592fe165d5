"""Adjustments to the score. Each is contracted row by row, so no p³ tensor is formed.

With M = J V Jᵀ the variance of a row's predictors, traces against V become k × k sums.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from autobias.expectation.terms import Terms
from autobias.numerics.linalg import times
from autobias.tensors.moments import Moments
from autobias.tracing.compiling import held


def _apply(matrix: Array, vectors: Array) -> Any:
    """`[k, k, rows]` times `[k, nodes, rows]`."""
    if len(matrix) > 4:
        return jnp.einsum("abn,bmn->amn", matrix, vectors)
    return sum(matrix[:, b, None] * vectors[b] for b in range(len(matrix)))


def _contract(a: Array, b: Array) -> Any:
    """Sum a product over its first axis. Written out when short, so that it fuses."""
    return jnp.sum(a * b, axis=0) if len(a) > 4 else sum(a[i] * b[i] for i in range(len(a)))


def _spread(terms: Terms, moments: Moments) -> Array:
    spread = terms.design.spread(moments.inverse.matrix)
    return jnp.broadcast_to(spread, spread.shape[:2] + terms.weights.shape)


def mean_adjustment(moments: Moments) -> Array:
    """A_t = ½ tr{V(P_t + Q_t)}. The first-order bias is −VA."""

    def on_block(terms: Terms) -> Array:
        spread, k = _spread(terms, moments), len(terms.score)
        hessian = terms.hessian.reshape(k * k, *terms.hessian.shape[2:])
        trace = _contract(terms.score, _apply(spread, terms.score))
        trace += _contract(spread.reshape(k * k, 1, -1), hessian)
        return terms.design.pull(terms.mean(held(trace) * terms.score) * terms.weights / 2)

    return moments.total(on_block)


def log_determinant_slope(moments: Moments) -> Array:
    """The gradient of log det F, from ∂F/∂θ_t = E[SSᵀS_t + H_t Sᵀ + S H_tᵀ]."""

    def on_block(terms: Terms) -> Array:
        mapped = _apply(_spread(terms, moments), terms.score)
        slope = _contract(terms.score, mapped) * terms.score
        slope += 2 * _contract(terms.hessian, mapped[:, None])
        return terms.design.pull(terms.mean(slope) * terms.weights)

    return moments.total(on_block)


def median_shift(moments: Moments, contrasts: Array) -> Array:
    """M for each row c of `contrasts`: Σ_t v_t · vᵀ(P_t/3 + Q_t/2)v / (cᵀv), with v = Vc."""
    directions = contrasts @ moments.inverse.matrix

    def on_block(terms: Terms) -> Array:
        along = terms.design.jacobian @ directions.T
        along = jnp.broadcast_to(along, (len(along), len(terms.weights), len(contrasts)))
        score, k = terms.score, len(terms.score)
        if k <= max(4, len(terms.probability)):
            pair = score[:, None] * score[None] / 3 + terms.hessian / 2
            tensor = terms.mean(pair[:, :, None] * score[None, None])
            cubic = jnp.einsum("abcn,cnr->abnr", tensor * terms.weights, along)
            return jnp.sum(cubic * along[:, None] * along[None], axis=(0, 1, 2))
        slope = jnp.einsum("amn,anr->rmn", score, along)
        curvature = jnp.einsum("abmn,anr,bnr->rmn", terms.hessian, along, along)
        return times(terms.mean(slope * (slope**2 / 3 + curvature / 2)), terms.weights)

    variances = (directions * contrasts).sum(-1)
    return moments.total(on_block) / jnp.where(variances > 0, variances, 1.0)


def first_order_bias(moments: Moments) -> Array:
    """b/n in working coordinates."""
    return -times(moments.inverse.matrix, mean_adjustment(moments))


def parameter_bias(moments: Moments) -> Array:
    """b/n in the user's parameters."""
    return moments.coordinates.basis @ first_order_bias(moments)
