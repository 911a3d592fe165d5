"""Equations that are no score have a Jacobian that is not symmetric, so every transpose matters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias.estimators import Jackknife

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(80), RNG.normal(size=(80, 2))])
Y = RNG.gamma(5, np.exp(0.3 * X[:, 1]) / 5)


def mean_and_variance(theta, y, x):
    return jnp.stack([y - theta[0], y**2 - theta[1] - theta[0] ** 2])


def instrumented(theta, y, x):
    return (x[:2] + x[1:] / 2) * (y - jnp.exp(x[:2] @ theta))


def regression_and_dispersion(theta, y, x):
    residual = y / jnp.exp(x @ theta[:3]) - 1
    return jnp.append(x * residual, residual**2 - theta[3])


def chain_of_ratios(theta, y, x):
    return jnp.sqrt(y) ** jnp.arange(1, 7) - jnp.cumprod(theta)


def rows(equations, theta, y=Y):
    return jax.vmap(equations, (None, 0, 0))(theta, y, X)


def sandwich(equations, theta, y=Y):
    psi = rows(equations, theta, y)
    slopes = jax.jacfwd(lambda t: rows(equations, t, y))(theta)
    inverse = jnp.linalg.inv(-slopes.sum(0))
    return psi, slopes, inverse, inverse @ psi.T @ psi @ inverse.T


def adjusted(equations, theta):
    """Kosmidis and Lunardon (2024): ψ + A, with A_r = −tr(j⁻¹d_r) − ½ tr(j⁻¹ e j⁻ᵀ u_r)."""
    psi, slopes, inverse, cov = sandwich(equations, theta)
    curvature = jax.hessian(lambda t: rows(equations, t).sum(0))(theta)
    first = jnp.einsum("st,irs,it->r", inverse, slopes, psi)
    return psi.sum(0) - first - jnp.einsum("st,rst->r", cov, curvature) / 2


def newton(function, theta):
    step = jax.jit(lambda t: t - jnp.linalg.solve(jax.jacfwd(function)(t), function(t)))
    for _ in range(30):
        theta = step(theta)
    return theta


@pytest.mark.slow
@pytest.mark.parametrize(
    ("equations", "init"),
    [
        (mean_and_variance, [1.0, 1.0]),
        (instrumented, [0.0, 0.0]),
        (regression_and_dispersion, [0.0, 0.0, 0.0, 1.0]),
        (chain_of_ratios, [1.0] * 6),
    ],
)
def test_roots_and_sandwiches_are_those_of_the_formulas(equations, init):
    model, init = ab.EstimatingFunction(equations), np.array(init)
    plain = ab.fit(model, Y, X, init=init, method="unadjusted")
    root = newton(lambda t: rows(equations, t).sum(0), init)
    assert_allclose(plain.coef, root, atol=1e-8)
    assert_allclose(plain.cov, jax.jit(lambda t: sandwich(equations, t)[3])(root), atol=1e-9)

    fit = ab.fit(model, Y, X, init=init, method="empirical")
    root = newton(lambda t: adjusted(equations, t), root)
    assert_allclose(fit.coef, root, atol=1e-7)


@pytest.mark.slow
def test_refits_have_the_sandwich_of_the_formula_too():
    model = ab.EstimatingFunction(mean_and_variance)
    fit = ab.fit(model, Y, X, init=np.ones(2), method=Jackknife(base="unadjusted"))
    assert_allclose(fit.coef, [Y.mean(), Y.var(ddof=1)], rtol=1e-8)
    compiled = jax.jit(lambda y: ab.fit(model, y, X, init=np.ones(2), method="unadjusted").cov)(Y)
    assert_allclose(compiled, sandwich(mean_and_variance, np.array([Y.mean(), Y.var()]))[3])


def test_estimating_functions_are_bootstrapped_by_cases_and_draw_nothing():
    y = np.random.default_rng(0).exponential(size=30)
    model = ab.EstimatingFunction(lambda mean, y: y - mean)
    fit, draws = ab.fit(model, y, init=1.0, method="unadjusted"), {"replicates": 199, "key": 0}
    means = np.sort(ab.bootstrap(fit, kind="case", **draws).estimates[:, 0])
    assert_allclose(fit.confint(method="percentile", **draws)[0], means[[4, 194]], rtol=1e-9)
    for kind in "parametric", "residual":
        with pytest.raises(ab.AutobiasError, match=r"nothing can be drawn.*case"):
            ab.bootstrap(fit, kind=kind, **draws)
