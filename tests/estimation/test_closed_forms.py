"""Estimates, biases and tensors against algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import polygamma

import autobias as ab
from autobias.estimators import Empirical, Jackknife, Jeffreys, Mixed
from models import autoregression, censored_exponential, nonlinear_regression
from tests.estimation.likelihoods import (
    EXPONENTIAL,
    LINEAR_INIT,
    TIMES,
    N,
    X,
    Y,
    assert_within_mcse,
    gamma,
    least_squares,
    linear,
    poisson,
)


@pytest.mark.parametrize(
    ("method", "divisor"),
    [
        ("ml", N),
        pytest.param("mean", N - 3, marks=pytest.mark.quick),
        ("correction", N / (1 + 3 / N)),
        ("median", N - 3 - 2 / 3),
        (Mixed(median="variance"), N - 3 - 2 / 3),
        (Mixed(median="beta"), N - 3),
        (Jeffreys(0.5), N + 5),
        (Jeffreys(2.0), N + 20),
    ],
)
def test_normal_variance(method, divisor):
    beta, rss = least_squares()
    fit = ab.fit(linear, Y, X, init=LINEAR_INIT, method=method)
    assert_allclose(fit.coef, [*beta, rss / divisor], rtol=1e-8)
    assert_allclose(fit.cov[:3, :3], rss / divisor * np.linalg.inv(X.T @ X), rtol=1e-7)


@given(st.floats(-6, 6), st.floats(-6, 6), st.floats(-1e3, 1e3))
def test_units_of_the_data_change_nothing(y_power, x_power, x_shift):
    y, x = Y * 10**y_power, np.column_stack([X[:, :2], (X[:, 2] + x_shift) * 10**x_power])
    fit = ab.fit(linear, y, x, init=LINEAR_INIT)
    assert fit.params["variance"] / 100**y_power == pytest.approx(least_squares()[1] / (N - 3))


def bernoulli(logit, y):
    return y * logit - jnp.logaddexp(0, logit)


@given(st.integers(0, 50), st.integers(1, 10**6))
def test_a_binomial_logit_adds_a_half(successes, failures):
    fit = ab.fit(bernoulli, [1, 0], init=0.0, weights=[successes, failures])
    assert fit.params == pytest.approx(np.log((successes + 0.5) / (failures + 0.5)), abs=1e-7)


@given(st.floats(-8, 8), st.integers(2, 10**4))
def test_an_exponential_rate_has_bias_rate_over_n(power, n):
    rate = 10**power
    assert ab.bias(EXPONENTIAL, rate, weights=[n])[0] == pytest.approx(rate / n, rel=1e-7)


@given(st.floats(-4.6, 13.8))
def test_count_windows_find_any_mean(log_mean):
    model, x = ab.Model(poisson, ab.support.counts), np.ones((1, 1))
    found = ab.cumulants(model, [log_mean], x)
    assert found.fisher[0, 0] == pytest.approx(np.exp(log_mean), rel=1e-6)
    assert found.bias[0] == pytest.approx(-np.exp(-log_mean) / 2, rel=1e-5, abs=1e-9)


@pytest.mark.quick
@pytest.mark.parametrize("shape", [0.3, 2.5, 400.0])
def test_gamma_tensors_and_the_three_forms_of_the_bias(shape):
    scale, n = 1.5, 20
    c = ab.cumulants(gamma, [shape, scale], n=n)
    fisher = n * np.array([[polygamma(1, shape), 1 / scale], [1 / scale, shape / scale**2]])
    slopes = [[polygamma(2, shape), 0], [0, scale**-2]], [[0, -1], [-1, -2 * shape / scale]]
    assert_allclose(c.fisher, fisher, rtol=1e-7)
    assert_allclose(c.k_ij, -fisher, rtol=1e-7)
    dk = -n * np.stack([slopes[0], np.array(slopes[1]) / scale**2], axis=-1)
    assert_allclose(c.dk_ij, dk, rtol=1e-6, atol=1e-5)
    V = np.linalg.inv(c.fisher)
    cox_snell = np.einsum("si,jl,ijl->s", V, V, c.k_ijl / 2 + c.k_ij_l)
    cordeiro_klein = np.einsum("si,jl,ijl->s", V, V, c.dk_ij - c.k_ijl / 2)
    firth = -V @ np.einsum("ij,tij->t", V, c.P + c.Q) / 2
    for form in (cox_snell, cordeiro_klein, firth):
        assert_allclose(form, c.bias, rtol=1e-5)


def test_censored_exponential():
    rate, limits = 0.7, np.linspace(1, 3, 15)
    events, survive = 1 - np.exp(-rate * limits), np.exp(-rate * limits)
    total = events.sum()
    found = ab.cumulants(censored_exponential.MODEL, rate, limits)
    assert found.fisher[0, 0] == pytest.approx(total / rate**2, rel=1e-8)
    expected = rate / total - rate**2 * np.sum(limits * survive) / total**2
    assert found.bias[0] == pytest.approx(expected, rel=1e-7)


def test_nonlinear_regression_has_box_s_bias():
    truth, x = nonlinear_regression.TRUTH, nonlinear_regression.CONCENTRATIONS
    half, top, variance = truth.values()
    slopes = np.column_stack([-top * x / (half + x) ** 2, x / (half + x)])
    V = np.linalg.inv(slopes.T @ slopes)
    traces = V[0, 0] * 2 * top * x / (half + x) ** 3 - 2 * V[0, 1] * x / (half + x) ** 2
    expected = [*(-variance / 2 * V @ slopes.T @ traces), -2 * variance / len(x)]
    assert_allclose(ab.bias(nonlinear_regression.loglik, truth, x), expected, rtol=1e-7)


@pytest.mark.slow
def test_autoregression_by_monte_carlo():
    model, truth, n = autoregression.MODEL, autoregression.TRUTH, 100
    found = ab.cumulants(model, truth, n=n, key=0)
    # −2ρ/n is the leading term; the next is of order 1/n².
    assert_within_mcse((found.bias[0], found.mc_error.bias[0]), -2 * 0.6 / n, slack=4 / n**2)
    assert found.mc_error.bias[0] < 0.1 * abs(found.bias[0])
    y = ab.simulate(model, truth, n=n, replicates=1, key=1)[0]
    ml, mean = (ab.fit(model, y, init=truth, method=method) for method in ("ml", "mean"))
    shift = mean.coef[0] - ml.coef[0]
    assert_within_mcse((shift, mean.mc_error[0]), 2 * mean.coef[0] / n, slack=8 / n**2)


def test_monte_carlo_for_a_vector_response():
    def loglik(theta, y):
        return jax.scipy.stats.norm.logpdf(y, theta[:2], jnp.sqrt(theta[2])).sum()

    def sample(key, theta):
        return theta[:2] + jnp.sqrt(theta[2]) * jax.random.normal(key, (2,))

    y = X[:, 1:]
    fit = ab.fit(ab.Model(loglik, sample=sample), y, init=[0, 0, 1], key=3)
    assert_within_mcse((fit.coef[2], fit.mc_error[2]), y.var(axis=0, ddof=1).mean())
    assert 0 < fit.mc_error[2] < 0.02 * fit.se[2]


def moments(theta, y):
    return jnp.stack([y - theta[0], (y - theta[0]) ** 2 - theta[1]])


@pytest.mark.parametrize(
    ("method", "factor"),
    [
        ("unadjusted", 1),
        (Empirical(one_step=True), 1 + 1 / N),
        ("empirical", 1 + 1 / (N + 1)),
        (Jackknife(base="unadjusted"), N / (N - 1)),
        (Jackknife(order=2, base="unadjusted"), N / (N - 1)),
    ],
)
def test_variance_from_estimating_functions(method, factor):
    fit = ab.fit(ab.EstimatingFunction(moments), Y, init=[0, 1], method=method)
    assert_allclose(fit.coef, [Y.mean(), Y.var() * factor], rtol=1e-8)
    assert fit.se[0] == pytest.approx(Y.std() / np.sqrt(N))


def test_empirical_maximises_its_penalised_objective():
    from scipy.optimize import minimize_scalar

    def penalised(rate):
        meat, bread = np.sum((1 / rate - TIMES) ** 2), len(TIMES) / rate**2
        return -(np.sum(np.log(rate) - rate * TIMES) - meat / bread / 2)

    best = minimize_scalar(penalised, bounds=(0.1, 5), options={"xatol": 1e-10}).x
    fit = ab.fit(EXPONENTIAL, TIMES, init=1.0, method="empirical")
    assert fit.params == pytest.approx(best, rel=1e-6)


def test_jackknife_by_groups():
    groups, full = np.arange(10) // 2, 1 / TIMES.mean()
    without = [1 / TIMES[groups != group].mean() for group in range(5)]
    fit = ab.fit(EXPONENTIAL, TIMES, init=1.0, method=Jackknife(groups=list("aabbccddee")))
    assert fit.params == pytest.approx(5 * full - 4 * np.mean(without), rel=1e-8)


def test_score_is_the_gradient():
    theta = {"beta": np.array([0.3, -1.0, 2.0]), "variance": 1.7}
    residuals = Y - X @ theta["beta"]
    expected = [*(X.T @ residuals / 1.7), (residuals @ residuals / 1.7 - N) / 3.4]
    assert_allclose(ab.score(linear, theta, Y, X), expected, rtol=1e-10)


@pytest.mark.quick
def test_fit_inside_jit_vmap_and_grad():
    def estimate(y):
        return ab.fit(EXPONENTIAL, y, init=1.0)

    samples = np.stack([TIMES, 3 * TIMES, -TIMES])
    fits = jax.jit(jax.vmap(estimate))(samples)
    assert_allclose(fits.params[:2], 9 / samples[:2].sum(axis=1), rtol=1e-7)
    assert fits.converged.tolist() == [True, True, False]
    slope = jax.jit(jax.grad(lambda y: estimate(y).params))(TIMES)
    assert_allclose(slope, -9 / TIMES.sum() ** 2, rtol=1e-6)
