"""Higher cumulants, and their sums over rows, in coordinates where the information is the identity.

There an index is summed by repeating it. With g the score, h the Hessian less its mean, and K the
expected third derivatives:

    P_rst = E[g_r g_s g_t]      Q_rst = E[h_rs g_t]      D_rst = K_rst + Q_rst = −∂F_rs/∂θ_t

and K = −(P_rst + Q_rst + Q_rts + Q_str) by Bartlett's third identity. Anything with more indices is
contracted in each row's predictors, so no array has four axes of parameters.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import namespace
from autobias.core.shapes import Array, Matrix, Predictors, RowMatrices, Scalar, Vector
from autobias.expectation.terms import Terms
from autobias.numerics.linalg import Inverse, transposed

Cube = Float[Array, "*lanes q q q"]
RowCubes = Float[Array, "k k k *lanes rows"]

# A cube of this many parameters takes 64 MB.
MOST_PARAMETERS = 200


def covariance_root(inverse: Inverse) -> Matrix:
    """L, where LLᵀ = F⁻¹; NaN where F is not positive definite."""
    xp = namespace(inverse.matrix)
    identity = xp.eye(inverse.matrix.shape[-1], dtype=inverse.matrix.dtype)
    is_sound = inverse.definite[..., None, None]
    return xp.where(
        is_sound, xp.linalg.cholesky(xp.where(is_sound, inverse.matrix, identity)), np.nan
    )


class Frame:
    """Moves tensors between some rows' predictors and the whitened parameters."""

    def __init__(self, terms: Terms, root: Matrix) -> None:
        self._xp = xp = namespace(root, terms.score)
        jacobian = terms.design.for_lanes(root.ndim - 2) @ root
        shape = (*jacobian.shape[:-2], terms.rows.length, jacobian.shape[-1])
        self._jacobian: Float[Array, "k *lanes rows q"] = xp.broadcast_to(jacobian, shape)
        self._weighted = terms.rows.weighted

    def spread(self, first: int = 0) -> RowMatrices:
        """M, the variance of each row's predictors that the parameters from `first` on give."""
        columns = self._jacobian[..., first:]
        return self._xp.einsum("a...q,b...q->ab...", columns, columns)

    def vector(self, by_row: Predictors) -> Vector:
        """The sum over the rows."""
        return (self._weighted(by_row)[..., None, :] @ self._jacobian).sum(axis=0)[..., 0, :]

    def matrix(self, by_row: RowMatrices) -> Matrix:
        half = self._xp.einsum("ab...,b...q->a...q", self._weighted(by_row), self._jacobian)
        return (transposed(self._jacobian) @ half).sum(axis=0)

    def cube(self, by_row: RowCubes) -> Cube:
        xp = self._xp
        jacobian = self._jacobian
        last = xp.einsum("abc...,c...t->ab...t", self._weighted(by_row), jacobian)
        pairs = xp.einsum("b...s,ab...t->a...st", jacobian, last)
        found = (transposed(jacobian) @ pairs.reshape(*pairs.shape[:-2], -1)).sum(axis=0)
        return found.reshape(*found.shape[:-1], *pairs.shape[-2:])

    def in_rows(self, cube: Cube) -> RowCubes:
        """A cube's values along each row's predictors."""
        xp = self._xp
        jacobian = self._jacobian
        first = jacobian @ cube.reshape(*cube.shape[:-2], -1)
        first = first.reshape(*first.shape[:-1], *cube.shape[-2:])
        pairs = xp.einsum("a...st,b...s->ab...t", first, jacobian)
        return xp.einsum("ab...t,c...t->abc...", pairs, jacobian)


class Third(NamedTuple):
    """P and Q, and what follows from them."""

    P: Cube
    Q: Cube

    @property
    def K(self) -> Cube:
        Q = self.Q
        return -(self.P + Q + Q.swapaxes(-1, -2) + namespace(Q).moveaxis(Q, -1, -3))

    def among(self, first: int) -> "Third":
        """Those of the parameters from `first` on."""
        return Third(*(cube[..., first:, first:, first:] for cube in self))


def lawley_fourth(terms: Terms, spread: RowMatrices) -> Scalar:
    """Σ E[½ tr H² − ¼ (tr H + gᵀg)²] over some rows, whose predictors have this variance."""
    xp = namespace(spread, terms.score)
    score = terms.score
    mixed = xp.einsum("abm...,bc...->acm...", terms.hessian, spread)
    length = (xp.einsum("ab...,bm...->am...", spread, score) * score).sum(axis=0)
    square = (mixed * mixed.swapaxes(0, 1)).sum(axis=(0, 1))
    by_node = square / 2 - (xp.einsum("aam...->m...", mixed) + length) ** 2 / 4
    return terms.rows.weighted(terms.mean(by_node)).sum(-1)


class BiasSums(NamedTuple):
    """The expectations in `second_order`'s expansion that are not made of third cumulants.

    Each is summed over the independent units, and is named for the derivatives that it multiplies.
    `rest` has the bias's terms that a unit can finish alone.
    """

    h_g_g: Matrix
    h_h: Matrix
    t_g_within: Matrix
    t_g_across: Matrix
    k4: Matrix
    rest: Vector


class _Contracted:
    """Derivatives at the nodes, contracted with M, the variance of each row's predictors."""

    def __init__(self, terms: Terms, spread: RowMatrices) -> None:
        assert terms.third is not None and terms.fourth is not None
        self.mean = terms.mean
        self.M = spread
        self.sum = namespace(spread, terms.score).einsum
        self.g = terms.score
        self.H = terms.hessian
        self.T = terms.third
        self.U = terms.fourth
        self.h = self.H - self.mean(self.H)[:, :, None]
        self.v = self.sum("ab...,bm...->am...", spread, self.g)
        self.TM = self.sum("abcm...,bc...->am...", self.T, spread)
        self.UM = self.sum("abcdm...,cd...->abm...", self.U, spread)

    def times(self, matrices: Array, vectors: Array) -> Array:
        return self.sum("abm...,bm...->am...", matrices, vectors)

    def then_spread(self, matrices: Array) -> Array:
        return self.sum("abm...,bc...->acm...", matrices, self.M)

    def with_third(self, matrices: Array) -> Array:
        return self.sum("abcm...,bcm...->am...", self.T, matrices)

    def between_spreads(self, then_spread: Array) -> Array:
        return self.sum("ab...,bcm...->acm...", self.M, then_spread)

    def k5(self) -> Predictors:
        """K5_rsstt. With f the density, E[f_sstt/f] = 0 at every θ, so its slope gives this."""
        g = self.g
        H = self.H
        v = self.v
        TM = self.TM
        HM = self.then_spread(self.H)
        Hv = self.times(H, v)
        MHM = self.between_spreads(HM)
        both = self.sum("aam...->m...", HM) + (g * v).sum(axis=0)
        ratio = self.sum("abm...,ab...->m...", self.UM, self.M) + both**2
        ratio += 4 * ((TM + Hv) * v).sum(axis=0) + 2 * (MHM * H).sum(axis=(0, 1))
        slope = 4 * self.times(self.UM, v) + 4 * self.times(HM, TM + 2 * Hv)
        slope += 2 * both * (TM + 2 * Hv) + 4 * self.with_third(MHM + v * v[:, None])
        return -self.mean(slope + ratio * g)

    def rest(self, P: RowCubes, Q: RowCubes) -> Predictors:
        g = self.g
        h = self.h
        v = self.v
        hM = self.then_spread(self.h)
        K = -(P + Q + Q.swapaxes(1, 2) + Q.swapaxes(0, 2))
        D = K + Q
        mean_T = self.mean(self.T)
        linear = self.sum("abc...,bcm...->am...", K, g * g[:, None]) / 2
        linear += self.sum("abc...,bcm...->am...", D, h)
        paired = v * v[:, None] / 2 + self.between_spreads(hM)
        paired += self.sum("cub...,um...->bcm...", D, g)
        by_node = self.times(hM, self.times(h, v) + self.TM / 2) + self.times(h, linear)
        by_node += self.with_third(paired) + self.times(self.UM, v) / 2
        centring = self.sum("abc...,bc...->a...", mean_T, self.mean(v * v[:, None])) / 2
        quartic = self.sum("abcd...,bcd...->a...", self.mean(self.U), P / 6 + K / 2 + Q)
        return self.mean(by_node) - centring + quartic + self.k5() / 8


def bias_sums(terms: Terms, root: Matrix, third: Third) -> BiasSums:
    """Those of some rows, which hold fourth derivatives."""
    frame = Frame(terms, root)
    rows = _Contracted(terms, frame.spread())
    g = rows.g
    h = rows.h
    v = rows.v
    by_node = (
        rows.times(h, v)[:, None] * g,
        rows.sum("acm...,cbm...->abm...", rows.then_spread(h), h),
        rows.sum("abcm...,cm...->abm...", rows.T, v),
        rows.TM[:, None] * g,
        rows.UM,
    )
    rest = frame.vector(rows.rest(*map(frame.in_rows, third)))
    return BiasSums._make((*(frame.matrix(rows.mean(part)) for part in by_node), rest))
