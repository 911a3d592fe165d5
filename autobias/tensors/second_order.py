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

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from jaxtyping import Float

from autobias.batch.mapping import for_samples
from autobias.core.arrays import by_precision, namespace
from autobias.core.shapes import Array, Flag, Matrix, Predictors, RowMatrices, Vector
from autobias.expectation.rule import Expectation
from autobias.expectation.terms import Terms
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.linalg import inner, times, transposed
from autobias.tensors.moments import RowMoments
from autobias.tensors.whitened import Frame, RowCubes, Third, covariance_root, third_cumulants

# The fourth derivatives at each node number k⁴.
MOST_PREDICTORS = 16
_DWARFING = 5
DIVERGENT = (
    "The second-order term is many times the first, and over a standard error, so the expansion "
    "does not hold at this sample size. The score's fifth moments may be nearly infinite. Use a "
    "first-order method, or simulate."
)


class _Sums(NamedTuple):
    """Expectations summed over the rows. `rest` has the bias's terms that a row can finish."""

    h_g_g: Matrix
    h_h: Matrix
    t_g_within: Matrix
    t_g_across: Matrix
    k4: Matrix
    rest: Vector


class _Rows:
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


def _sums(terms: Terms, root: Matrix, third: Third) -> _Sums:
    frame = Frame(terms, root)
    rows = _Rows(terms, frame.spread())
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
    return _Sums._make((*(frame.matrix(rows.mean(part)) for part in by_node), rest))


class SecondOrder:
    """The expansion at the point of `moments`, which hold fourth derivatives.

    Its results are in working coordinates.
    """

    def __init__(self, moments: RowMoments) -> None:
        self._moments = moments
        self._root = covariance_root(moments)
        third = third_cumulants(moments, self._root)
        sums = moments.total(lambda terms: _sums(terms, self._root, third))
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
        """The first-order bias's slope along each standard axis, and the sum of its curvatures.

        Central differences are off by about step²/n of these, which are second-order terms.
        """
        moments = self._moments
        step = by_precision(0.01, 0.2)
        xp = namespace(self._root)
        phi = moments.phi
        axes = step * xp.moveaxis(self._root, -1, 0)

        def bias_at(likelihood: Likelihood, expectation: Expectation, phi: Vector) -> Vector:
            return RowMoments(
                likelihood, expectation, phi, 2, moments.differentiable
            ).first_order_bias()

        model = moments.likelihood, replace(moments.expectation, moment=3)
        points = phi + xp.concatenate([axes, -axes])
        found = for_samples(bias_at, model, (points,), phi.shape[:-1], moments.work)
        up, down = xp.split(transposed(found), 2, axis=-1)
        centre = moments.first_order_bias()[..., None]
        return (up - down) / (2 * step), (up + down - 2 * centre).sum(-1) / step**2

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
