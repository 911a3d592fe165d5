"""The correction that turns a likelihood root r into r* = r + log(u/r)/r (Skovgaard, 1996).

With θ̂ the ML estimate, θ̃ that under ψ(θ) = ψ₀, U the score and expectations at θ̂, let
S = E[U(θ̂)U(θ̃)ᵀ] and q = E[U(θ̂){ℓ(θ̂) − ℓ(θ̃)}]. If ψ is a parameter and λ the others,

    u = (S⁻¹q)_ψ · det S / det F(θ̂) · {det j(θ̂) / det j_λλ(θ̃)}^½

For any ψ with gradient a at θ̃, the factors that single it out are determinants bordered by a. Then
j at θ̃ is the Hessian of the Lagrangian, which takes in the curvature of the hypothesis.
"""

import numpy as np

from autobias.core.arrays import by_precision, namespace
from autobias.core.shapes import Matrix, Scalar, Vector
from autobias.expectation.terms import Terms, overflows
from autobias.numerics.blocks import add
from autobias.numerics.linalg import invert
from autobias.tensors.moments import RowMoments
from autobias.tracing.fusion import held


def _bordered(matrix: Matrix, column: Vector, row: Vector) -> tuple[Scalar, Scalar]:
    """The sign and log size of rowᵀ · matrix⁻¹ · column · det matrix."""
    xp = namespace(matrix, column, row)
    row = xp.broadcast_to(row, column.shape)
    top = xp.concatenate([matrix, column[..., None]], axis=-1)
    bottom = xp.concatenate([row, 0 * row[..., :1]], axis=-1)[..., None, :]
    sign, size = xp.linalg.slogdet(xp.concatenate([top, bottom], axis=-2))
    return -sign, size


def _covariances(moments: RowMoments, restricted: Vector) -> tuple[tuple, Scalar]:
    """F, S and q; and the share of them that lies where the rule's nodes end."""
    xp = namespace(moments.fisher, restricted)
    rule = moments.expectation.rule

    def on_block(terms: Terms) -> tuple[tuple, Scalar]:
        rows = terms.rows
        design = terms.design
        other, slope = rows.at(design.predictors(restricted), terms.nodes, 1)
        parts = xp.concatenate([terms.score, slope, (terms.loglik - other)[None]])
        is_live = terms.probability > by_precision(1e-100, 1e-25)
        parts = xp.where(is_live & ~overflows(parts.sum(axis=0), terms.probability), parts, 0.0)
        # Centring takes the rule's own error out of u/r, which must be 1 where r is 0.
        products = held(terms.score - terms.mean(terms.score)[:, None])[:, None] * held(parts)
        means = rows.weighted(terms.mean(products))
        k = len(slope)
        sums = design.gram(means[:, :k]), design.gram(means[:, k:-1]), design.pull(means[:, -1])
        return sums, terms.share_at_edges(abs(products[:, k:-1]).sum(axis=1), rule)

    return moments.total(on_block, lambda a, b: (add(a[0], b[0]), xp.maximum(a[1], b[1])))


def log_u(
    moments: RowMoments, restricted: Vector, gradient: Vector, curvature: Matrix, observed: Scalar
) -> tuple[Scalar, Scalar, Scalar]:
    """The sign of u, its log size, and the error in the rule's checks.

    Args:
        moments: Expectations at θ̂.
        restricted: θ̃.
        gradient: That of ψ there.
        curvature: Minus the Hessian of the Lagrangian there.
        observed: log det j(θ̂).
    """
    xp = namespace(moments.fisher, restricted)
    (fisher, across, gains), error = _covariances(moments, restricted)
    sign, size = _bordered(across, gains, gradient)
    is_maximum, nuisance = _bordered(curvature, gradient + 0 * gains, gradient)
    size = size - invert(fisher).log_determinant + (observed - nuisance) / 2
    return sign, xp.where(is_maximum > 0, size, np.nan), xp.maximum(error, moments.error)
