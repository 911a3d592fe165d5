"""Two corrections to the likelihood ratio: of its signed root, and of its mean.

The root r becomes r* = r + log(u/r)/r (Skovgaard, 1996). Let θ̂ be the ML estimate, θ̃ that under
ψ(θ) = ψ₀, and F, S and q their `ScoreCovariances`. If ψ is a parameter and λ the others,

    u = (S⁻¹q)_ψ · det S / det F(θ̂) · {det j(θ̂) / det j_λλ(θ̃)}^½

For any ψ with gradient a at θ̃, the factors that single it out are determinants bordered by a. Then
j at θ̃ is the Hessian of the Lagrangian, which takes in the curvature of the hypothesis.

Twice the log-likelihood's rise from the truth has mean q + ε, to order 1/n (Lawley, 1956). His ε
needs fourth derivatives, but Bartlett's identities take them out again. In the notation of
`whitened`, with H the Hessian and the first sum over the independent units:

    ε = Σ E[½ tr H² − ¼ (tr H + gᵀg)²]
        + K_rst (K_rst/6 − D_rts) + K_rss (K_rtt/4 − D_rtt) + D_rst D_rts + D_rss D_rtt

A test's statistic has mean df + ε − ε₀, where ε₀ is that of the model under the hypothesis.
"""

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import namespace
from autobias.core.shapes import Array, Matrix, Scalar, Vector
from autobias.numerics.linalg import invert, invert_any, transposed
from autobias.tensors.moments import Moments
from autobias.tensors.whitened import Third, covariance_root

Curvatures = Float[Array, "*lanes df q q"]


def _bordered(matrix: Matrix, column: Vector, row: Vector) -> tuple[Scalar, Scalar]:
    """The sign and log size of rowᵀ · matrix⁻¹ · column · det matrix."""
    xp = namespace(matrix, column, row)
    row = xp.broadcast_to(row, column.shape)
    top = xp.concatenate([matrix, column[..., None]], axis=-1)
    bottom = xp.concatenate([row, 0 * row[..., :1]], axis=-1)[..., None, :]
    sign, size = xp.linalg.slogdet(xp.concatenate([top, bottom], axis=-2))
    return -sign, size


def log_u(
    moments: Moments, restricted: Vector, gradient: Vector, curvature: Matrix, observed: Scalar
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
    fisher, across, gains, error, profiled = moments.score_covariances(restricted)
    sign, size = _bordered(across, gains, gradient)
    is_maximum, nuisance = _bordered(curvature, gradient + 0 * gains, gradient)
    size = size - invert(fisher).log_determinant + (observed - nuisance) / 2 + profiled
    return sign, xp.where(is_maximum > 0, size, np.nan), xp.maximum(error, moments.error)


def _from_third(third: Third) -> Scalar:
    """The terms of ε that are made of third cumulants."""
    xp = namespace(third.P)
    K = third.K
    D = K + third.Q
    k, d = (xp.einsum("...rss->...r", cube) for cube in (K, D))
    across = K * K / 6 + (D - K) * D.swapaxes(-1, -2)
    return across.sum(axis=(-3, -2, -1)) + (k * k / 4 - k * d + d * d).sum(-1)


def _from_bending(third: Third, bend: Curvatures) -> Scalar:
    """What ε₀ gains where the hypothesis is curved, so that its Hessian is H + Σ_c g_c bend_c."""
    xp = namespace(bend)
    df = bend.shape[-3]
    P, Q = (xp.moveaxis(cube[..., df:, df:, :df], -1, -3) for cube in third)
    size, skew = (xp.einsum("...ss->...", part) for part in (bend, P + Q))
    return (bend * (Q + bend / 2)).sum(axis=(-3, -2, -1)) - (size * (skew / 2 + size / 4)).sum(-1)


def bartlett_factor(moments: Moments, slopes: Matrix, curvatures: Curvatures | None) -> Scalar:
    """The statistic's mean for each restriction, given their derivatives where `moments` are."""
    root = covariance_root(moments.inverse)
    df = slopes.shape[-2]
    xp = namespace(root)
    normals = transposed(slopes @ root)
    # The first df axes are turned across the hypothesis, which leaves the others along it.
    root = root @ xp.linalg.qr(xp.nan_to_num(normals), mode="complete")[0]

    third = moments.third_cumulants(root)
    excess = moments.lawley_fourth(root, df) + _from_third(third) - _from_third(third.among(df))
    if curvatures is not None:
        along = root[..., None, :, df:]
        across = invert_any(slopes @ root[..., :df])
        bend = -xp.einsum("...cd,...dst->...cst", across, transposed(along) @ curvatures @ along)
        excess = excess - _from_bending(third, bend)
    return 1 + excess / df
