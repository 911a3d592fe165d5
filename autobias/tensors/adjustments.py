"""Adjustments to the score. Each is contracted row by row, so no p³ tensor is formed.

With M = J V Jᵀ the variance of a row's predictors, traces against V become k × k sums.
"""

from jaxtyping import Float

from autobias.core.arrays import namespace
from autobias.core.shapes import Array, RowMatrices, Theta, Vector
from autobias.expectation.terms import Terms
from autobias.likelihood.design import FEW_PREDICTORS
from autobias.numerics.linalg import times, transposed
from autobias.tensors.moments import Moments
from autobias.tracing.fusion import held


def _contract(a: Array, b: Array) -> Array:
    """Sum a product over its first axis. Written out when short, so that it fuses."""
    if len(a) > FEW_PREDICTORS:
        return (a * b).sum(axis=0)
    return sum((a[i] * b[i] for i in range(1, len(a))), a[0] * b[0])


def _apply(matrix: RowMatrices, vectors: Float[Array, "k nodes *lanes rows"]) -> Array:
    if len(matrix) > FEW_PREDICTORS:
        return namespace(matrix).einsum("ab...,bm...->am...", matrix, vectors)
    return _contract(matrix.swapaxes(0, 1)[:, :, None], vectors)


def _pulled(terms: Terms, at_nodes: Array) -> Vector:
    return terms.design.pull(terms.rows.weighted(terms.mean(at_nodes)))


def mean_adjustment(moments: Moments) -> Vector:
    """A_t = ½ tr{V(P_t + Q_t)}. The first-order bias is −VA."""

    def on_block(terms: Terms) -> Vector:
        spread, k = terms.design.spread(moments.inverse.matrix), len(terms.score)
        hessian = terms.hessian.reshape(k * k, *terms.hessian.shape[2:])
        trace = _contract(terms.score, _apply(spread, terms.score))
        trace += _contract(spread.reshape(k * k, 1, *spread.shape[2:]), hessian)
        return _pulled(terms, held(trace) * terms.score) / 2

    return moments.total(on_block)


def log_determinant_slope(moments: Moments) -> Vector:
    """The gradient of log det F, from ∂F/∂θ_t = E[SSᵀS_t + H_t Sᵀ + S H_tᵀ]."""

    def on_block(terms: Terms) -> Vector:
        mapped = _apply(terms.design.spread(moments.inverse.matrix), terms.score)
        slope = _contract(terms.score, mapped) * terms.score
        return _pulled(terms, slope + 2 * _contract(terms.hessian, mapped[:, None]))

    return moments.total(on_block)


def median_shift(
    moments: Moments, contrasts: Float[Array, "*lanes r q"]
) -> Float[Array, "*lanes r"]:
    """M for each row c of `contrasts`: Σ_t v_t · vᵀ(P_t/3 + Q_t/2)v / (cᵀv), with v = Vc."""
    directions = contrasts @ moments.inverse.matrix
    xp = namespace(directions)

    def on_block(terms: Terms) -> Array:
        score, k = terms.score, len(terms.score)
        along = terms.design.for_lanes(directions.ndim - 2) @ transposed(directions)
        along = xp.broadcast_to(along, (k, *score.shape[2:], along.shape[-1]))
        if k <= max(FEW_PREDICTORS, len(terms.probability)):
            pair = score[:, None] * score[None] / 3 + terms.hessian / 2
            tensor = terms.rows.weighted(terms.mean(pair[:, :, None] * score[None, None]))
            cubic = xp.einsum("abc...,c...r->ab...r", tensor, along)
            return (cubic * along[:, None] * along[None]).sum(axis=(0, 1, -2))
        slope = xp.einsum("am...,a...r->rm...", score, along)
        curvature = xp.einsum(
            "abm...,a...r,b...r->rm...", terms.hessian, along, along, optimize=True
        )
        return terms.rows.weighted(terms.mean(slope * (slope**2 / 3 + curvature / 2))).sum(-1).T

    variances = (directions * contrasts).sum(-1)
    return moments.total(on_block) / xp.where(variances > 0, variances, 1.0)


def first_order_bias(moments: Moments) -> Vector:
    """b/n in working coordinates."""
    return -times(moments.inverse.matrix, mean_adjustment(moments))


def parameter_bias(moments: Moments) -> Theta:
    """b/n in the user's parameters."""
    return first_order_bias(moments) @ moments.coordinates.basis.T
