"""Integrals and expectations against plain sums, and each rule against another."""

from dataclasses import replace
from functools import cache
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal, norm, poisson

import autobias as ab
from autobias import families, support
from tests.marks import slow
from tests.models.mixed import BINARY, X, binary, logit, quiet

GRID = np.linspace(-8, 8, 161)
WEIGHTS = norm.pdf(GRID) / norm.pdf(GRID).sum()
enumerated = cache(binary)


@pytest.mark.slow
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_the_likelihood_of_uneven_clusters_with_two_effects(seed):
    random = np.random.default_rng(seed)
    cluster = random.permutation(np.repeat(list("abcdefgh"), random.integers(1, 12, 8)))
    x = random.normal(size=len(cluster))
    data = pd.DataFrame({"y": random.poisson(np.exp(1 + x / 2)), "x": x, "g": cluster})
    held = {"var(Intercept | g)": 0.5, "var(x | g)": 0.2, "cov(Intercept, x | g)": -0.1}
    fit = ab.regress("y ~ x + (x | g)", data, families.Poisson(), method="ml", fixed=held)
    effects = np.array(list(product(GRID, GRID))) @ np.linalg.cholesky([[0.5, -0.1], [-0.1, 0.2]]).T
    total = 0
    for _, own in data.groupby("g"):
        means = np.exp((effects + fit.coef[:2]) @ [np.ones(len(own)), own.x])
        total += np.log(poisson.pmf(own.y, means).prod(1) @ np.outer(WEIGHTS, WEIGHTS).ravel())
    assert_allclose(fit.loglik, total, atol=1e-5)


@pytest.mark.slow
def test_multinomial_variances_are_those_of_the_logits():
    random, cluster = np.random.default_rng(1), np.arange(120) // 6
    y = (random.gumbel(size=(120, 3)) + random.normal(size=(20, 3))[cluster]).argmax(1)
    fit = ab.regress("y ~ (1 | g)", {"y": y, "g": cluster}, families.Multinomial(), method="ml")
    *intercepts, first, second, both = fit.coef
    root = np.linalg.cholesky([[first, both], [both, second]])
    eta = np.pad(np.array(list(product(GRID, GRID))) @ root.T + intercepts, ((0, 0), (1, 0)))
    given = (np.exp(eta) / np.exp(eta).sum(1, keepdims=True))[:, y.reshape(20, 6)].prod(-1)
    assert_allclose(fit.loglik, np.log(np.outer(WEIGHTS, WEIGHTS).ravel() @ given).sum(), atol=1e-5)


def marginal(theta, y, x):
    """A whole cluster of four as one row."""
    eta = (x @ theta[:2])[:, None] + jnp.sqrt(theta[2]) * GRID
    return jax.nn.logsumexp((y[:, None] * eta - jnp.logaddexp(0, eta)).sum(0), b=WEIGHTS)


@pytest.mark.parametrize(
    "method", ["median", "jeffreys", "correction", slow("empirical"), "jackknife"]
)
def test_a_cluster_is_a_row_with_a_vector_response(method):
    y, x = BINARY.y.to_numpy().reshape(30, 4), X.reshape(30, 4, 2)
    whole = ab.fit(marginal, y, x, init=np.array([0, 0, 1.0]), method=method)
    fit = binary(method=method)
    assert_allclose([fit.coef, fit.se], [whole.coef, whole.se], 2e-6)
    assert_allclose(fit.robust("HC0").cov, whole.robust("HC0").cov, 1e-5)


@pytest.mark.slow
def test_the_normal_closed_form_with_a_curved_mean_and_unequal_variances():
    def law(theta, x):
        return (
            theta[0] * jnp.exp(theta[1] * x),
            theta[2] * (1 + x),
            jnp.exp(theta[3] + theta[1] * x),
        )

    def row(theta, y, x, u):
        mean, loading, variance = law(theta, x)
        return jax.scipy.stats.norm.logpdf(y, mean + loading * u[0], jnp.sqrt(variance))

    def pair(theta, y, x):
        mean, loading, variance = law(theta, x)
        cov = jnp.diag(variance) + jnp.outer(loading, loading)
        return jax.scipy.stats.multivariate_normal.logpdf(y, mean, cov)

    theta, x = np.array([2.0, 0.4, 0.8, -0.5]), np.linspace(0, 1, 10).reshape(5, 2)
    z, weights = np.polynomial.hermite_e.hermegauss(5)
    z, weights = np.array(list(product(z, z))), np.outer(weights, weights).ravel() / (2 * np.pi)
    derivatives = jax.jit(
        jax.vmap(lambda *a: (jax.grad(pair)(*a), jax.hessian(pair)(*a)), (None, 0, None))
    )
    fisher = both = 0
    for own in x:
        mean, loading, variance = map(np.asarray, law(theta, own))
        y = mean + z @ np.linalg.cholesky(np.diag(variance) + np.outer(loading, loading)).T
        s, h = map(np.asarray, derivatives(theta, y, own))
        fisher += s.T * weights @ s
        both += np.einsum("n,nrs,nt->rst", weights, h + s[:, None] * s[..., None], s)
    model, design = ab.Model(row, random=1), {"x": x.ravel(), "clusters": np.arange(10) // 2}
    cov = np.linalg.inv(fisher)
    assert_allclose(ab.fisher(model, theta, **design), fisher, atol=1e-9)
    assert_allclose(
        ab.bias(model, theta, **design), -cov @ np.einsum("rs,rst", cov, both) / 2, 1e-8
    )


def test_monte_carlo_agrees_with_enumeration_within_its_stated_error():
    exact, simulated = enumerated(), binary(logit(expectation=ab.MonteCarlo(1000)))
    assert (abs(simulated.coef - exact.coef) < 4 * simulated.mc_error).all()
    assert (simulated.mc_error < 0.03 * np.asarray(exact.se)).all()
    assert_allclose(simulated.se, exact.se, 0.02)


@pytest.mark.slow
def test_an_enumeration_shows_the_likelihood_of_the_data():
    weights = np.where(np.arange(120) % 7, 1, 2) * (BINARY.cluster != 3)
    bound, random = binary(weights=weights)._whole, np.random.default_rng(0)
    copies = random.integers(0, 3, (3, 30))
    likelihood = bound.likelihood.reweighted(copies[:, BINARY.cluster - 1] * 1.0 * weights.values)
    phi = bound.coordinates.from_theta(np.array([[0, 1, 0.5], [-1, 0, 3], [7, 1, 1]]))
    y = random.integers(0, 2, (3, 120)) * np.where(np.arange(120) == 50, 0.5, 1)
    rule = replace(bound.expectation.rule, compiles=True)
    known = rule.with_data(likelihood, bound.expectation.domain, phi, y)[1]
    assert 0 < np.isnan(known.loglik).mean() < 0.4
    found = likelihood.completed(phi, y, known)
    for own, integrated in zip(found, likelihood.loglik_and_score(phi, y), strict=True):
        assert_allclose(own, integrated, atol=1e-6)


@pytest.mark.slow
def test_a_sampler_of_ones_own_is_used_and_checked():
    def sample(key, theta, x, u, factor=1):
        return jax.random.logistic(key) < x @ theta[:2] + factor * jnp.sqrt(theta[2]) * u[0]

    settings = {"support": support.binary, "expectation": ab.MonteCarlo(500)}
    fit = binary(logit(sample=sample, **settings))
    assert (abs(fit.coef - enumerated().coef) < 4 * fit.mc_error).all()
    with pytest.raises(ab.AutobiasError, match="does not match"):
        binary(logit(sample=lambda key, theta, x, u: sample(key, theta, x, u, 3), **settings))


@pytest.mark.parametrize(
    "family", [families.Poisson(), slow(families.Gamma()), slow(families.Gaussian("log"))], ids=repr
)
def test_draws_have_the_marginal_mean_and_covariance(family):
    data = {"y": [1, 2, 4, 6, 3, 2], "g": [0, 0, 1, 1, 2, 2]}
    truth = {"Intercept": 1, "var(Intercept | g)": 0.2}
    truth |= {} if isinstance(family, families.Poisson) else {"dispersion": 0.3}
    fit = quiet(ab.regress, "y ~ 1 + (1 | g)", data, family, method="ml")
    y, mean = np.asarray(ab.simulate(fit, truth, replicates=8000, key=0)), np.exp(1.1)
    assert_allclose(y.mean(), mean, 0.02)
    shared = mean**2 * np.expm1(0.2)
    assert_allclose(np.cov(y.T)[[0, 2, 1], [1, 3, 2]], [shared, shared, 0], atol=0.2 * shared)


@pytest.mark.slow
def test_a_weight_repeats_a_row_within_its_cluster():
    counts = np.random.default_rng(0).integers(0, 3, 120)
    counts[::4] = 1
    formula, family = "y ~ x + (1 | cluster)", families.Binomial()
    fit = ab.regress(formula, BINARY, family, weights=counts)
    again = ab.regress(formula, BINARY.loc[BINARY.index.repeat(counts)], family)
    assert_allclose([fit.coef, *fit.cov], [again.coef, *again.cov], 1e-6)
    for kind in "parametric", "case":
        samples = (quiet(ab.bootstrap, f, kind=kind, replicates=5, key=0) for f in (fit, again))
        assert_allclose(*(own.estimates for own in samples), atol=1e-4)


@pytest.mark.slow
def test_predictions_of_each_kind():
    fit = ab.regress("y ~ x + (1 | cluster)", BINARY, families.Binomial("probit"))
    (intercept, slope, variance), new = fit.coef, {"x": [0.5, -2], "cluster": [3, 7]}
    eta, effects = intercept + slope * np.array(new["x"]), fit.cluster_effects()["estimate"]
    expected = {"zero": eta, "marginal": eta / (1 + variance) ** 0.5, None: eta + effects[[3, 7]]}
    for kind, value in expected.items():
        assert_allclose(fit.predict(new, random=kind)["estimate"], norm.cdf(value), 1e-8)
    assert_allclose(
        fit.effect("prediction", at={"x": new["x"]}).coef, norm.cdf(expected["marginal"])
    )
    with pytest.raises(ab.AutobiasError, match='random="marginal"'):
        fit.predict({"x": [0], "cluster": [99]})


def test_a_conditional_prediction_has_hendersons_error():
    data, held = (
        ab.datasets.sleepstudy()[:47],
        {"dispersion": 900, "var(Intercept | subject)": 1500},
    )
    fit = ab.regress("reaction ~ days + (1 | subject)", data, families.Gaussian(), fixed=held)
    design = np.column_stack([np.ones(47), data.days, pd.get_dummies(data.subject)])
    cov = np.linalg.inv(design.T @ design / 900 + np.diag([0, 0] + [1 / 1500] * 5))
    assert_allclose(fit.predict()["se"] ** 2, np.diag(design @ cov @ design.T), 1e-8)
    whole = 900 * np.eye(47) + 1500 * design[:, 2:] @ design[:, 2:].T
    assert_allclose(
        fit.loglik, multivariate_normal(design[:, :2] @ fit.coef[:2], whole).logpdf(data.reaction)
    )
