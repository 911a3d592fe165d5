"""The bias and covariance of the ML estimator to order 1/n².

In the notation of `whitened`, let t and u be the third and fourth derivatives less their means, and
K4 and K5 the means of the fourth and fifth. Solving the score equation order by order gives
θ̂ − θ = δ1 + δ2 + δ3 + δ4 + …, with δ1 = g and

    δ2 = h δ1 + K δ1 δ1 / 2
    δ3 = h δ2 + K δ1 δ2 + t δ1 δ1 / 2 + K4 δ1³ / 6
    δ4 = h δ3 + K (δ1 δ3 + δ2 δ2 / 2) + t δ1 δ2 + K4 δ1² δ2 / 2 + u δ1³ / 6 + K5 δ1⁴ / 24

E δ2 is the first-order bias b. The second-order bias is E δ3, which is made of third cumulants,
plus E δ4, in which the factors pair off as normal ones do. The covariance is
I + A + Aᵀ + N + G + Gᵀ, for A = E[δ2 gᵀ], N = cov δ2 and G = E[δ3 gᵀ].
"""

from functools import cached_property
from operator import methodcaller

from jaxtyping import Float

from autobias.core.arrays import namespace
from autobias.core.shapes import Array, Flag, Matrix, Vector
from autobias.numerics.linalg import inner, times, transposed
from autobias.tensors.moments import Moments
from autobias.tensors.whitened import covariance_root

# The fourth derivatives at each node number k⁴.
MOST_PREDICTORS = 16
# A second-order term this many times the first shows that the expansion fails.
_DWARFING = 5
DIVERGENT = (
    "The second-order term is many times the first, and over a standard error, so the expansion "
    "does not hold at this sample size. The score's fifth moments may be nearly infinite. Use a "
    "first-order method, or simulate."
)


class SecondOrder:
    """The expansion at the point of `moments`.

    Its results are in working coordinates.
    """

    def __init__(self, moments: Moments) -> None:
        self._moments = moments
        self._root = covariance_root(moments.inverse)
        third = moments.third_cumulants(self._root)
        sums = moments.bias_sums(self._root, third)
        xp = namespace(self._root)
        P, Q = third
        K = third.K
        D = K + Q
        C = K + Q + Q.swapaxes(-1, -2)

        def square(left: Array, right: Array) -> Matrix:
            """Σ over the last two indices of each."""
            left, right = (cube.reshape(*cube.shape[:-2], -1) for cube in (left, right))
            return left @ transposed(right)

        def along(cube: Array, matrix: Matrix) -> Vector:
            return (cube * matrix[..., None, :, :]).sum(axis=(-2, -1))

        self._b = b = xp.einsum("...rss->...r", Q + K / 2)
        A = sums.h_g_g + square(K, P) / 2
        N = sums.h_h + square(D, Q.swapaxes(-1, -2)) + square(C, K) / 2
        # E[δ3 X] for any X that is linear in the data is E[(alpha g + (b + D) h + tr t / 2) X].
        alpha = sums.h_h + square(Q, K) + (K * b[..., None, None, :]).sum(-1)
        alpha += square(K, D) + sums.t_g_within + sums.k4 / 2
        G = alpha + (Q * b[..., None, :, None]).sum(-2) + sums.t_g_across / 2
        G += square(D, xp.moveaxis(Q, -1, -3))
        self._covariance = A + transposed(A) + N + G + transposed(G)
        outer = b[..., None] * b[..., None, :]
        self._bias = sums.rest + along(K, A + G + (N + outer) / 2) + along(Q, alpha)
        self._bias += times(sums.h_h + sums.t_g_within + sums.k4 / 2, b)

    @property
    def bias(self) -> Vector:
        """b₁/n + b₂/n²."""
        return times(self._root, self._b + self._bias)

    @property
    def diverges(self) -> Flag:
        """Whether the second term is over a standard error, and dwarfs the first."""
        first, second = (inner(term, term) ** 0.5 for term in (self._b, self._bias))
        return (second > 1) & (second > _DWARFING * first)

    @property
    def covariance(self) -> Matrix:
        root = self._root
        return self._moments.inverse.matrix + root @ self._covariance @ transposed(root)

    @cached_property
    def _changes(self) -> tuple[Float[Array, "*lanes q axes"], Vector]:
        """The first-order bias's slope along each standard axis, and the sum of its curvatures."""
        first_order_bias = methodcaller("first_order_bias")
        slopes, curvatures = self._moments.differences(first_order_bias, self._root)
        return namespace(slopes).moveaxis(slopes, 0, -1), curvatures.sum(0)

    @property
    def correction(self) -> Vector:
        """What to subtract from an ML estimate at this point, for a bias of order 1/n³.

        The first-order bias at an estimate is itself biased, by ∇b·b + ½ tr(∇²b V).
        """
        slopes, curvature = self._changes
        return self.bias - times(slopes, self._b) - curvature / 2

    @property
    def corrected_covariance(self) -> Matrix:
        """That of θ̂ − b(θ̂), and so of the estimate with either correction."""
        shrinkage = self._changes[0] @ transposed(self._root)
        return self.covariance - shrinkage - transposed(shrinkage)
