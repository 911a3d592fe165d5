"""The full cumulant tensors, in the user's parameters."""

from typing import NamedTuple

import jax
import numpy as np

from autobias.core.arrays import namespace
from autobias.core.shapes import Array
from autobias.expectation.terms import Terms
from autobias.tensors.moments import RowMoments


class Tensors(NamedTuple):
    """Cumulants of the log-likelihood's derivatives, summed over the observations."""

    fisher: Array
    P: Array
    Q: Array
    k_ij: Array
    k_ijl: Array
    k_ij_l: Array
    dk_ij: Array
    adjustment: Array
    bias: Array


def full_tensors(moments: RowMoments) -> Tensors:
    """Every tensor. `moments` must hold third derivatives."""
    xp = namespace(moments.fisher)
    to_working = moments.coordinates.inverse

    def on_block(terms: Terms) -> list[Array]:
        assert terms.third is not None
        jacobian = terms.design.jacobian @ to_working
        weighted = terms.score * terms.probability
        by_row = [
            xp.einsum("abmn,cmn->abcn", terms.score[:, None] * terms.score, weighted),
            xp.einsum("abmn,cmn->abcn", terms.hessian, weighted),
            terms.mean(terms.third),
        ]
        by_row = [tensor * terms.weights for tensor in by_row]
        if terms.design.is_shared:
            by_row = [tensor.sum(axis=-1, keepdims=True) for tensor in by_row]
        return [_to_parameters(tensor, jacobian) for tensor in by_row]

    P, k_ij_l, k_ijl = moments.total(on_block)
    fisher = to_working.T @ moments.fisher @ to_working
    adjustment = moments.mean_adjustment()
    bias = -moments.coordinates.basis @ (moments.inverse.matrix @ adjustment)
    Q = xp.moveaxis(k_ij_l, -1, 0)
    return Tensors(
        fisher, P, Q, -fisher, k_ijl, k_ij_l, k_ijl + k_ij_l, adjustment @ to_working, bias
    )


def _to_parameters(tensor: Array, jacobian: Array) -> Array:
    """Σᵢ Tᵢ(Jᵢ, Jᵢ, Jᵢ), one slice at a time so that nothing of size rows × p² is held."""
    xp = namespace(tensor)
    partial = xp.einsum("abcn,cnl->labn", tensor, jacobian, optimize=True)

    def one_slice(pair: Array) -> Array:
        mixed = xp.einsum("abn,bnj->anj", pair, jacobian, optimize=True)
        return xp.tensordot(jacobian, mixed, ((0, 1), (0, 1)))

    slices = (
        np.stack(list(map(one_slice, partial))) if xp is np else jax.lax.map(one_slice, partial)
    )
    return xp.moveaxis(slices, 0, -1)
