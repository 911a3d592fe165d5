"""The cumulant tensors, as users hold them."""

import equinox as eqx
from jaxtyping import Float

from autobias.core.shapes import Array, Matrix, Scalar, Theta, Tree


class Cumulants(eqx.Module):
    """Cumulants of the log-likelihood's derivatives, summed over the observations.

    Attributes:
        fisher: F = E[SSᵀ].
        P: `P[t]` is E[SSᵀS_t].
        Q: `Q[t]` is E[H S_t].
        k_ij: E[H] = −F.
        k_ijl: The expected third derivatives.
        k_ij_l: E[H_ij S_l].
        dk_ij: ∂k_ij/∂θ_l, with l last.
        adjustment: A_t = ½ tr{F⁻¹(P_t + Q_t)}.
        bias: The first-order bias of the ML estimator, −F⁻¹A.
        error: For an exact rule, the largest relative error in its checks. For Monte Carlo, the
            largest standard error of `bias`, in units of the estimator's standard error.
        mc_error: For Monte Carlo, the standard error of each array above, under the same
            names; otherwise None.
    """

    fisher: Matrix
    P: Float[Array, "p p p"]
    Q: Float[Array, "p p p"]
    k_ij: Matrix
    k_ijl: Float[Array, "p p p"]
    k_ij_l: Float[Array, "p p p"]
    dk_ij: Float[Array, "p p p"]
    adjustment: Theta
    bias: Theta
    error: Scalar
    mc_error: Tree
