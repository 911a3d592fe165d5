"""Adjustments to the score. Each is contracted row by row, so no p³ tensor is formed.

With M = J V Jᵀ the variance of a row's predictors, traces against V become k × k sums. Other
kinds of moments, in `observed.py` and `units.py`, register their own forms.
"""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, TypeAlias

from jaxtyping import Float

from autobias.core.arrays import namespace
from autobias.core.shapes import Array, Predictors, RowMatrices, Scalar, Theta, Vector
from autobias.expectation.terms import Terms
from autobias.likelihood.design import FEW_PREDICTORS
from autobias.numerics.linalg import norm, times, transposed
from autobias.tensors.moments import Moments

# `Moments`, or a kind that stands in for them.
AnyMoments: TypeAlias = Any


def _pulled(moments: Moments, trace: Callable[[Terms, RowMatrices], Predictors]) -> Vector:
    def on_block(terms: Terms) -> Vector:
        by_row = trace(terms, terms.design.spread(moments.inverse.matrix))
        return terms.design.pull(terms.rows.weighted(by_row))

    return moments.total(on_block)


@singledispatch
def mean_adjustment(moments: AnyMoments) -> Vector:
    """A_t = ½ tr{V(P_t + Q_t)}. The first-order bias is −VA."""
    return _pulled(moments, lambda terms, spread: terms.adjustment_trace(spread)) / 2


@singledispatch
def log_determinant_slope(moments: AnyMoments) -> Vector:
    """The gradient of log det F."""
    return _pulled(moments, lambda terms, spread: terms.information_trace(spread))


@singledispatch
def median_shift(
    moments: AnyMoments, contrasts: Float[Array, "*lanes r q"]
) -> Float[Array, "*lanes r"]:
    """M for each row c of `contrasts`: Σ_t v_t · vᵀ(P_t/3 + Q_t/2)v / (cᵀv), with v = Vc."""
    directions = contrasts @ moments.inverse.matrix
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

    variances = (directions * contrasts).sum(-1)
    return moments.total(on_block) / xp.where(variances > 0, variances, 1.0)


@singledispatch
def median_pull(moments: AnyMoments, chosen: Theta | None) -> Vector:
    """FM, which the mean's adjustment loses to become the median's in the `chosen` parameters."""
    shift = median_shift(moments, moments.coordinates.basis) * (1.0 if chosen is None else chosen)
    return times(moments.fisher, shift @ moments.coordinates.inverse.T)


@singledispatch
def score_length(moments: AnyMoments, score: Vector) -> Scalar:
    """The length of a score or an adjustment, in standard errors."""
    return norm(score, moments.inverse.matrix)


@singledispatch
def first_order_bias(moments: AnyMoments) -> Vector:
    """b/n in working coordinates."""
    return -times(moments.inverse.matrix, mean_adjustment(moments))


def parameter_bias(moments: Moments) -> Theta:
    """b/n in the user's parameters."""
    return first_order_bias(moments) @ moments.coordinates.basis.T
