"""Third cumulants in coordinates where the information is the identity.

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
from autobias.core.shapes import Array, Matrix, Predictors, RowMatrices, Vector
from autobias.expectation.terms import Terms
from autobias.numerics.linalg import transposed
from autobias.tensors.moments import RowMoments

Cube = Float[Array, "*lanes q q q"]
RowCubes = Float[Array, "k k k *lanes rows"]

# A cube of this many takes 64 MB.
MOST_PARAMETERS = 200


def covariance_root(moments: RowMoments) -> Matrix:
    """L, where LLᵀ = F⁻¹; NaN where F is not positive definite."""
    inverse = moments.inverse
    xp = namespace(moments.fisher)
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
        own = self._jacobian[..., first:]
        return self._xp.einsum("a...q,b...q->ab...", own, own)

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


def third_cumulants(moments: RowMoments, root: Matrix) -> Third:
    """In the coordinates that `root` whitens."""

    def on_block(terms: Terms) -> Third:
        frame = Frame(terms, root)
        return Third(frame.cube(terms.cubic(1, 0)), frame.cube(terms.cubic(0, 1)))

    return moments.total(on_block)
