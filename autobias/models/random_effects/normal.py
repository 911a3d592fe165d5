"""The cumulants of a cluster whose responses are jointly normal, in closed form.

A row is then y | u ~ N(a + zᵀu, d), so the cluster has mean μ = a and covariance Σ = D + ZZᵀ. With
W = Σ⁻¹, B_t = WΣ_t and C_t = B_t W, where subscripts are derivatives:

    F_rs        = μ_rᵀWμ_s + ½ tr(B_r B_s)
    P_rst       = μ_rᵀC_tμ_s + μ_rᵀC_sμ_t + μ_sᵀC_rμ_t + tr(B_r B_s B_t)
    (P + Q)_rst = μ_rᵀC_tμ_s + μ_rsᵀWμ_t + ½ tr(Σ_rs C_t)

Each matrix is diagonal plus low rank, so the cost is linear in the cluster's size. Only the
second-order bias writes matrices out.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import by_precision, float_type, node, quietly, take
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Matrix, Vector
from autobias.likelihood.domain import Domain
from autobias.models.random_effects.integrals import Batch
from autobias.models.random_effects.likelihood import Integrated
from autobias.models.random_effects.moments import (
    ClusterRule,
    Sums,
    add_bends,
    add_by_lane,
    add_products,
    bias_products,
)
from autobias.numerics.blocks import add
from autobias.tensors.whitened import Third
from autobias.tracing.kernel import Kernel
from autobias.tracing.program import trace

# Standardised errors, and draws, at which a row's density is compared with the normal one.
_ERRORS = np.array([0.0, -2.3, 1.1, 3.7])
_DRAWS = np.array([[0, 0, 0], [1.3, -0.6, 0.9], [-2.1, 1.7, 0.4], [0.7, 2.4, -1.8]])
_PROBED_CLUSTERS = 8
# In float64 and float32: the relative error of a response, and the errors within which a
# log-density is quadratic, has its constant, and is the normal one.
_ROUNDING = 1e-13, 1e-5
_QUADRATIC = 1e-9, 1e-4
_NORMALISED = 1e-6, 1e-2
_NORMAL = 1e-7, 1e-3
# A cluster's rows times the parameters. Its second derivatives are the square of this many numbers.
_WIDEST_FORMS = 2000


class _Matrix(NamedTuple):
    """diag(diagonal) + left · rightᵀ."""

    diagonal: Float[Array, "*any members 1"]
    left: Float[Array, "*any members rank"]
    right: Float[Array, "*any members rank"]

    def apply(self, x: Array) -> Array:
        return self.diagonal * x + self.left @ (self.right.swapaxes(-1, -2) @ x)

    def times(self, other: "_Matrix") -> "_Matrix":
        left = _beside(self.apply(other.left), self.left)
        return _Matrix(
            self.diagonal * other.diagonal, left, _beside(other.right, other.diagonal * self.right)
        )

    def entries(self) -> Float[Array, "*any members"]:
        """Those on the diagonal."""
        return self.diagonal[..., 0] + (self.left * self.right).sum(-1)


def _beside(*parts: Array) -> Array:
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return np.concatenate([np.broadcast_to(a, (*shape, a.shape[-1])) for a in parts], -1)


def _trace(one: _Matrix, other: _Matrix) -> Array:
    """That of their product."""
    diagonal = one.diagonal[..., 0] * other.entries() + other.diagonal[..., 0] * (
        one.left * one.right
    ).sum(-1)
    across = one.right.swapaxes(-1, -2) @ other.left * (one.left.swapaxes(-1, -2) @ other.right)
    return diagonal.sum(-1) + across.sum((-2, -1))


@node
class Normal(ClusterRule):
    """`law` gives a row's (a, d, *z) from its predictors."""

    law: Kernel

    def describe(self) -> str:
        return "closed form for normal clusters"

    def sums(
        self, likelihood: Integrated, domain: Domain | None, phi: Float[Array, "lanes p"]
    ) -> Sums:
        sums = Sums.none(phi)
        k, _, p = likelihood.design.shape
        for bucket in likelihood.members.buckets:
            numbers = max(bucket.rows.shape[1] * max(p * p, 2 * k**3), p**3 * (len(phi) > 1))
            for batch in likelihood.batches(phi, [bucket], numbers):
                law = self.law(batch.eta.swapaxes(0, 1), batch.covariates, 2)
                _add(sums, batch, likelihood.counts(batch), *law)
                np.maximum.at(sums.error, batch.lane, _mismatch(likelihood, batch, law[0]))
        return sums

    def score_covariances(
        self, likelihood: Integrated, domain: Domain | None, phi: Vector, other: Vector
    ) -> tuple[Matrix, Matrix, Vector]:
        k, _, p = likelihood.design.shape
        parts = []
        for bucket in likelihood.members.buckets:
            numbers = bucket.rows.shape[1] * max(p * p, 2 * k**3)
            both = (likelihood.batches(point[None], [bucket], numbers) for point in (phi, other))
            for pair in zip(*both, strict=True):
                here, there = (self.law(b.eta.swapaxes(0, 1), b.covariates, 1) for b in pair)
                batch = pair[0]
                counts = likelihood.counts(batch)
                fisher = _covariances(batch, counts, here, here)[0]
                parts.append((fisher, *_covariances(batch, counts, here, there)))
        return reduce(add, parts)

    def bias_products(
        self, likelihood: Integrated, domain: Domain | None, phi: Vector, root: Matrix, third: Third
    ) -> Float[Array, "rows p"]:
        if (size := likelihood.members.sizes.max()) * len(phi) > _WIDEST_FORMS:
            raise AutobiasError(
                f"The second-order bias writes out each normal cluster's covariance. With "
                f"{len(phi)} parameters its limit is {_WIDEST_FORMS // len(phi):,} rows in a "
                f'cluster, and one has {size:,.0f}. Use a first-order method; "mean" is REML.'
            )
        parts = []
        for bucket in likelihood.members.buckets:
            numbers = (len(phi) * (bucket.rows.shape[1] + 1)) ** 2
            for batch in likelihood.batches(phi[None], [bucket], numbers):
                forms = partial(_forms, self.law, batch, phi, root)
                found = bias_products(forms, np.matmul, 0.0, phi, root, third)
                parts.append(found.sum((-2, -1)) @ likelihood.counts(batch) / 8)
        return reduce(add, parts)


def _forms(
    law: Kernel, batch: Batch, phi: Vector, root: Matrix, point: Vector
) -> tuple[Float[Array, "p units side side"], Float[Array, "p p units side side"]]:
    """The whitened score and Hessian at `point`, as quadratic forms in normal draws at `phi`.

    With e standard normal, y − μ = B(e, 1), and ℓ is −½(e, 1)ᵀBᵀWB(e, 1) plus a constant. So any
    derivative of ℓ, less its mean, is given by that derivative of −2BᵀWB with zero in its corner.
    The mean of a product of two or three of them is an eighth of the trace of their matrices'.
    """
    eye = np.eye(batch.rows.shape[1], dtype=phi.dtype)

    def both_ways(left: Array, right: Array) -> Array:
        half = left.swapaxes(-1, -2) @ right
        return half + half.swapaxes(-1, -2)

    def parts(rows: Array, z: Array) -> tuple[Array, Array]:
        """B and Σ are linear in these derivatives of (a, d, *z), but for products of z's slopes."""
        b = -rows[..., :1, :].swapaxes(-1, -2) * np.eye(len(eye) + 1, dtype=eye.dtype)[-1]
        return b, rows[..., 1:2, :] * eye + both_ways(rows[..., 2:, :], z)

    def at(point: Vector) -> tuple[Array, Array, Array, Array]:
        """The rows' laws, their two derivatives, and Σ. Padding has variance 1, and never moves."""
        eta = batch.eta + np.einsum("uapm,p->uam", batch.columns, point - phi)
        value, first, second = law(eta.swapaxes(0, 1), batch.covariates, 2)
        rows = value.swapaxes(0, 1) * batch.present[:, None]
        rows[:, 1] += ~batch.present
        return rows, first, second, parts(rows, rows[:, 2:] / 2)[1]

    truth, _, _, covariance = at(phi)
    rows, first, second, sigma = at(point)
    columns = root.T @ batch.columns
    first = np.einsum("uarm,ajum->rujm", columns, first)
    second = np.einsum("uarm,ubsm,abjum->rsujm", columns, columns, second, optimize=True)
    z = rows[:, 2:]
    b_r, sigma_r = parts(first, z)
    b_rs, sigma_rs = parts(second, z)
    sigma_rs += both_ways(first[:, None, :, 2:], first[:, :, 2:])
    is_sound = np.isfinite(sigma + covariance).all((1, 2), keepdims=True)
    w = np.where(is_sound, np.linalg.inv(np.where(is_sound, sigma, eye)), np.nan)
    draws = np.linalg.cholesky(np.where(is_sound, covariance, eye))
    wb = w @ np.dstack([draws, truth[:, 0] - rows[:, 0]])
    moved = b_r - sigma_r @ wb
    score = both_ways(wb, b_r + moved)
    hessian = both_ways(wb, 2 * b_rs - sigma_rs @ wb) + 2 * both_ways(moved[:, None], w @ moved)
    score[..., -1, -1] = hessian[..., -1, -1] = 0
    return -score, -hessian


def _mismatch(likelihood: Integrated, batch: Batch, law: Array) -> Float[Array, " units"]:
    """How far each unit's log-densities are from the normal ones, but for a constant."""
    mean, variance, *z = law
    u = _DRAWS[:, : len(law) - 2].astype(law.dtype)
    y = (mean[..., None] + np.stack(z, -1) @ u.T + variance[..., None] ** 0.5 * _ERRORS).astype(
        u.dtype
    )
    others = [y, u, *(x[:, :, None] for x in batch.covariates)]
    values = likelihood.kernel(batch.eta.swapaxes(0, 1)[..., None], others)[0] + _ERRORS**2 / 2
    gaps = values + np.log(variance)[..., None] / 2
    rounding = by_precision(*_ROUNDING) * abs(y).max(-1) / variance**0.5
    return np.nan_to_num(np.ptp(gaps, -1) - rounding, nan=np.inf).max(1)


class _Gaussian(NamedTuple):
    """Some clusters' laws, with each row divided by a standard deviation.

    Attributes:
        slopes: Those of each row's (a, d, *z) in the parameters.
        varying: The parameters that move Σ, which are the t of `sigma`, `b` and `c`.
        sigma: Σ_t.
    """

    z: Float[Array, "units members q"]
    slopes: Float[Array, "units p members law"]
    varying: Int[Array, " t"]
    w: _Matrix
    sigma: _Matrix
    b: _Matrix
    c: _Matrix

    @property
    def mean(self) -> Float[Array, "units members p"]:
        """μ_r."""
        return self.slopes[..., 0].swapaxes(1, 2)


def _scale(batch: Batch, law: Array) -> Array:
    """What divides each row by its own standard deviation, so that D is the identity."""
    scale = np.broadcast_to(batch.present * law[1] ** -0.5, law.shape).copy()
    scale[1] **= 2
    return scale


def _gaussian(batch: Batch, law: Array, first: Array) -> _Gaussian:
    """In the units of `_scale`, where W = I − Z(I + ZᵀZ)⁻¹Zᵀ by Woodbury's identity."""
    scale = _scale(batch, law)
    z = np.moveaxis(law[2:] * scale[2:], 0, -1)
    slopes = np.einsum("uapm,ajum->upmj", batch.columns, first * scale)
    is_varying = slopes[..., 1:].any((0, 2, 3))
    varying = np.flatnonzero(is_varying) if is_varying.any() else np.zeros(1, int)
    d_t = slopes[:, varying, :, 1:2]
    z_t = slopes[:, varying, :, 2:]
    gram = np.eye(z.shape[-1], dtype=z.dtype) + z.swapaxes(1, 2) @ z
    is_sound = np.isfinite(gram).all((1, 2), keepdims=True)
    wz = z @ np.linalg.inv(np.where(is_sound, gram, np.eye(z.shape[-1], dtype=z.dtype)))
    w = _Matrix(np.ones_like(z[:, None, :, :1]), -wz[:, None], z[:, None])
    sigma = _Matrix(d_t, _beside(z[:, None], z_t), _beside(z_t, z[:, None]))
    b = _Matrix(
        d_t, _beside(wz[:, None], w.apply(z_t)), _beside(z_t - d_t * z[:, None], z[:, None])
    )
    return _Gaussian(z, slopes, varying, w, sigma, b, b.times(w))


def _covariances(
    batch: Batch, counts: Array, here: list[Array], there: list[Array]
) -> tuple[Matrix, Vector]:
    """S and q, for laws and their slopes `here` at θ̂ and `there` at θ̃. With δ = μ̂ − μ̃,

    S_rs = μ̂_rᵀ(W̃μ̃_s + C̃_sδ) + ½ tr(Σ̂_r C̃_s)        q_r = μ̂_rᵀW̃δ + ½ tr{Σ̂_r(W̃ − Ŵ)}
    """
    fit = _gaussian(batch, *here)
    other = _gaussian(batch, *there)
    # From the units of the fit to those of the other point.
    ratio = (here[0][1] / there[0][1])[..., None] ** 0.5
    mean = fit.mean * ratio * counts[:, None, None]
    diagonal, left, right = fit.sigma
    sigma = _Matrix(diagonal * ratio[:, None] ** 2, left * ratio[:, None], right * ratio[:, None])
    gap = ((here[0][0] - there[0][0]) * _scale(batch, there[0])[0])[:, None, :, None]
    across = np.einsum("umr,ums->rs", mean, other.w.apply(other.mean[:, None])[:, 0])
    across[:, other.varying] += np.einsum("umr,usm->rs", mean, other.c.apply(gap)[..., 0])
    traces = _trace(take(sigma, np.s_[:, :, None]), take(other.c, np.s_[:, None]))
    across[np.ix_(fit.varying, other.varying)] += np.tensordot(counts, traces, 1) / 2
    gains = np.einsum("umr,um->r", mean, other.w.apply(gap)[:, 0, :, 0])
    gains[fit.varying] += counts @ (_trace(sigma, other.w) - _trace(fit.sigma, fit.w)) / 2
    return across, gains


def _add(sums: Sums, batch: Batch, counts: Array, law: Array, first: Array, second: Array) -> None:
    """Add some clusters' F, P and P + Q, by the formulas above."""
    gaussian = _gaussian(batch, law, first)
    z, slopes, varying, w, _, b, c = gaussian
    mean = gaussian.mean
    z_t = slopes[:, varying, :, 2:]
    second = second * _scale(batch, law)
    w_mean = w.apply(mean[:, None])[:, 0]
    weight = counts[:, None, None]
    p = mean.shape[-1]
    every = np.arange(len(sums.error))

    def add_in(total: Array, values: Array, *axes: np.ndarray) -> None:
        by_lane = np.zeros((len(total), *values.shape[1:]), total.dtype)
        add_by_lane(by_lane, batch.lane, (values.T * counts).T)
        total[np.ix_(every, *axes)] += by_lane

    add_products(sums.fisher, batch.lane, mean, weight * w_mean)
    along, across = (take(b, (slice(None), *pair)) for pair in ((slice(None), None), (None,)))
    add_in(sums.fisher, _trace(along, across) / 2, varying, varying)
    turned = np.zeros((len(every), p, len(varying), p), z.dtype)
    add_products(turned, batch.lane, weight * mean, c.apply(mean[:, None]).swapaxes(1, 2))
    sums.both[..., varying] += turned.swapaxes(2, 3)
    for axis in (1, 2, 3):
        np.moveaxis(sums.skewness, axis, 2)[:, :, varying] += turned
    pairs = along.times(across)
    for t in range(len(varying)):
        b_t = take(b, (slice(None), t, None, None))
        add_in(sums.skewness, _trace(pairs, b_t)[..., None], varying, varying, varying[[t]])
        crossed = np.einsum("urmq,usmq->urs", z_t, take(c, (slice(None), t, None)).apply(z_t))
        add_in(sums.both, crossed[..., None], varying, varying, varying[[t]])
    gains = np.zeros(slopes.shape, z.dtype)
    gains[..., 0] = w_mean.swapaxes(1, 2)
    gains[:, varying, :, 1:2] = c.entries()[..., None] / 2
    gains[:, varying, :, 2:] = c.apply(z[:, None])
    add_bends(sums.both, batch, np.einsum("utmj,abjum->utmab", gains * weight[..., None], second))


def _law(likelihood: Integrated) -> Kernel:
    """A normal log-density's parameters, from its derivatives at y = 0 and u = 0."""
    kernel = likelihood.kernel
    q = likelihood.dimension
    real = float_type()

    def law(eta: Array, *covariates: Array) -> Array:
        def density(both: Array) -> Array:
            return kernel._at_point(False, eta, both[0], both[1:], *covariates)

        origin = jnp.zeros(1 + q, real)
        along = jnp.eye(1 + q, dtype=real)[0]
        slope, bends = jax.jvp(jax.jacfwd(density), (origin,), (along,))
        return -jnp.concatenate([slope[:1], jnp.ones(1, real), bends[1:]]) / bends[0]

    shapes = [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in likelihood.covariates[1:]]
    return Kernel(trace(law, np.zeros(likelihood.design.shape[0], real), *shapes), order=2)


@quietly
def normal_rule(likelihood: Integrated, y: Array | None, phi: Vector) -> Normal | None:
    """The rule, if a row's log-density is quadratic in y and u together, and is normalised."""
    if likelihood.response.shape or likelihood.response.dtype != float_type():
        return None
    batch = take(next(likelihood.batches(phi[None])), slice(_PROBED_CLUSTERS))
    steps = np.arange(4, dtype=phi.dtype)
    centre = 0 * batch.eta[:, 0] if y is None else y[batch.rows]
    others = [centre[..., None] + (1 + abs(centre[..., None])) * (steps - 1.5) * 0.9]
    others += [(steps[:, None] - 1) * _DRAWS[1, : likelihood.dimension].astype(phi.dtype)]
    others += [x[:, :, None] for x in batch.covariates]
    values = likelihood.kernel(batch.eta.swapaxes(0, 1)[..., None], others)[0]
    # A quadratic has no third differences along a line.
    cubic = abs(np.diff(values, 3)[..., 0])
    if not (cubic <= by_precision(*_QUADRATIC) * abs(values).sum(-1)).all():
        return None
    rule = Normal(_law(likelihood))
    law, slopes = rule.law(batch.eta.swapaxes(0, 1), batch.covariates, 1)
    # At the mean, the density's slope is that of its normalising constant alone.
    at_mean = batch.at(likelihood.kernel, law[0], 0 * others[1][None, :1], 1)[1][..., 0]
    wanted = -slopes[:, 1] / law[1] / 2
    size = abs(wanted) + abs(slopes[:, 0]) / law[1] ** 0.5
    is_normalised = (abs(at_mean - wanted) <= by_precision(*_NORMALISED) * size.sum(0)).all()
    is_normal = (_mismatch(likelihood, batch, law) < by_precision(*_NORMAL)).all()
    return rule if is_normalised and is_normal else None
