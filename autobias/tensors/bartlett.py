"""The mean of the likelihood ratio statistic to order 1/n (Lawley, 1956).

Twice the log-likelihood's rise from the truth has mean q + ε. Lawley's ε needs fourth derivatives,
but Bartlett's identities take them out again. In the notation of `whitened`, with H the Hessian
and the first sum over the rows:

    ε = Σ E[½ tr H² − ¼ (tr H + gᵀg)²]
        + K_rst (K_rst/6 − D_rts) + K_rss (K_rtt/4 − D_rtt) + D_rst D_rts + D_rss D_rtt

A test's statistic has mean df + ε − ε₀, where ε₀ is that of the model under the hypothesis.
"""

from jaxtyping import Float

from autobias.core.arrays import namespace
from autobias.core.shapes import Array, Matrix, RowMatrices, Scalar
from autobias.expectation.terms import Terms
from autobias.numerics.linalg import invert_any, transposed
from autobias.tensors.moments import RowMoments
from autobias.tensors.whitened import Frame, Third, covariance_root, third_cumulants

Curvatures = Float[Array, "*lanes df q q"]


def _from_fourth(terms: Terms, spread: RowMatrices) -> Scalar:
    xp = namespace(spread, terms.score)
    score = terms.score
    mixed = xp.einsum("abm...,bc...->acm...", terms.hessian, spread)
    length = (xp.einsum("ab...,bm...->am...", spread, score) * score).sum(axis=0)
    square = (mixed * mixed.swapaxes(0, 1)).sum(axis=(0, 1))
    by_node = square / 2 - (xp.einsum("aam...->m...", mixed) + length) ** 2 / 4
    return terms.rows.weighted(terms.mean(by_node)).sum(-1)


def _from_third(third: Third) -> Scalar:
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


def bartlett_factor(moments: RowMoments, slopes: Matrix, curvatures: Curvatures | None) -> Scalar:
    """The statistic's mean for each restriction, given their derivatives where `moments` are."""
    root = covariance_root(moments)
    df = slopes.shape[-2]
    xp = namespace(root)
    normals = transposed(slopes @ root)
    # The first df axes are turned across the hypothesis, which leaves the others along it.
    root = root @ xp.linalg.qr(xp.nan_to_num(normals), mode="complete")[0]

    def on_block(terms: Terms) -> Scalar:
        frame = Frame(terms, root)
        return _from_fourth(terms, frame.spread()) - _from_fourth(terms, frame.spread(df))

    third = third_cumulants(moments, root)
    excess = moments.total(on_block) + _from_third(third) - _from_third(third.among(df))
    if curvatures is not None:
        along = root[..., None, :, df:]
        across = invert_any(slopes @ root[..., :df])
        bend = -xp.einsum("...cd,...dst->...cst", across, transposed(along) @ curvatures @ along)
        excess = excess - _from_bending(third, bend)
    return 1 + excess / df
