"""Fits of the censored, truncated and overdispersed families, against statsmodels and SciPy."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.discrete.truncated_model import TruncatedLFNegativeBinomialP, TruncatedLFPoisson
from statsmodels.tools.numdiff import approx_fprime

import autobias as ab
from autobias import families
from autobias.likelihood.weights import as_weights
from autobias.regression.frames import Table
from autobias.regression.reading import read

N = 60
X = np.column_stack([np.ones(N), np.linspace(-1, 1, N)])
NOISE = np.random.default_rng(0).normal(size=N)


def regress(formula, family, **columns):
    return ab.regress(formula, {"x": X[:, 1], **columns}, family, method="ml")


def read_intercept(data, family):
    return read("y ~ 1", Table(data), family, as_weights(None), None, {}, False, None)


def assert_maximises(fit, loglik, start):
    direct = optimize.minimize(lambda t: -loglik(t).sum(), start, jac="3-point", tol=1e-7)
    assert_allclose(fit.coef, direct.x, atol=1e-6)
    assert_allclose(fit.loglik, -direct.fun)


def summed_information(logpmf, theta, values):
    """Σ p · score scoreᵀ, over every row and every value of the response."""

    def flat(theta):
        return logpmf(theta, values[:, None]).ravel()

    scores = approx_fprime(theta, flat, centered=True)
    return (np.exp(flat(theta)) * scores.T) @ scores


def censored_normal_information(theta, limit):
    """For a normal regression censored below, in closed form, with the scale last."""
    a = (limit - X @ theta[:2]) / theta[2]
    density, above = stats.norm.pdf(a), stats.norm.sf(a)
    excess = a * density + density**2 / stats.norm.cdf(a)
    mixed = X.T @ (density + a * excess)[:, None]
    scale = np.sum(2 * above + a * density + a**2 * excess)
    return np.block([[X.T * (above + excess) @ X, mixed], [mixed.T, scale]]) / theta[2] ** 2


def test_tobit():
    y = np.maximum(X @ [0.5, 1] + NOISE, 0.1)
    fit = regress("y ~ x", families.Tobit(0.1), y=y)

    def loglik(theta):
        law = X @ theta[:2], theta[2]
        return np.where(y > 0.1, stats.norm.logpdf(y, *law), stats.norm.logcdf(y, *law))

    assert_maximises(fit, loglik, [0.5, 1, 1])
    assert_allclose(np.linalg.inv(fit.cov), censored_normal_information(fit.coef, 0.1), 1e-6)


def test_censored_log_normal():
    t = np.minimum(np.exp(X @ [0.5, 1] + NOISE), 2.3)
    fit = regress("Surv(t, d) ~ x", families.LogNormal(), t=t, d=t < 2.3)

    def loglik(theta):
        law = theta[2], 0, np.exp(X @ theta[:2])
        return np.where(t < 2.3, stats.lognorm.logpdf(t, *law), stats.lognorm.logsf(t, *law))

    assert_maximises(fit, loglik, [0.5, 1, 1])
    # −log T is a normal response censored below.
    signs = np.array([-1, -1, 1])
    mirrored = censored_normal_information(signs * fit.coef, -np.log(2.3))
    assert_allclose(np.linalg.inv(fit.cov), np.outer(signs, signs) * mirrored, 1e-6)


def test_weibull_has_its_closed_form_bias():
    reading = read_intercept({"y": np.exp(NOISE)}, families.Weibull())
    model = reading.structure.model(reading.outcome, {"beta": ["Intercept"]})
    bias = ab.bias(model, {"beta": np.ones(1), "scale": 0.7}, reading.x)
    # The shape's relative bias is 18(π² − 2ζ(3))/π⁴n, and its relative variance 6/π²n.
    relative = (6 / np.pi**2 - 18 * (np.pi**2 - 2 * special.zeta(3)) / np.pi**4) / N
    assert_allclose(bias[1], 0.7 * relative, 1e-6)


def test_beta_binomial():
    rng, trials = np.random.default_rng(1), np.arange(N) % 8 + 2

    def logpmf(theta, y):
        mean, size = special.expit(X @ theta[:2]), 1 / theta[2] - 1
        found = stats.betabinom.logpmf(y, trials, mean * size, (1 - mean) * size)
        return np.where(y > trials, -1e3, found)

    y = rng.binomial(trials, rng.beta(np.exp(X[:, 1]), 2))
    fit = regress("y ~ x", families.BetaBinomial(trials="n"), y=y, n=trials)
    assert_maximises(fit, lambda theta: logpmf(theta, y), [-0.5, 1, 0.3])
    assert_allclose(
        np.linalg.inv(fit.cov), summed_information(logpmf, fit.coef, np.arange(10)), 1e-5
    )


def test_hurdle_is_a_logit_beside_a_truncated_poisson():
    y = np.random.default_rng(2).poisson(np.exp(X @ [0.7, 0.5])) * (NOISE > -0.7)
    fit = regress("y ~ x | x", families.Hurdle(), y=y)
    zeros = sm.Logit(y == 0, X).fit(disp=False)
    counts = TruncatedLFPoisson(y[y > 0], X[y > 0]).fit(method="newton", disp=False)
    assert_allclose(fit.coef, [*counts.params, *zeros.params], atol=1e-6)
    assert_allclose(fit.loglik, counts.llf + zeros.llf)
    assert_allclose(fit.cov[2:, 2:], zeros.cov_params(), 1e-6)
    assert_allclose(fit.fitted, (1 - zeros.predict()) * counts.predict(X), 1e-6)


def test_zero_truncated_negative_binomial():
    def logpmf(theta, y):
        law = 1 / theta[2], 1 / (1 + theta[2] * np.exp(X @ theta[:2]))
        return stats.nbinom.logpmf(y, *law) - stats.nbinom.logsf(0, *law)

    y = 1 + np.random.default_rng(3).negative_binomial(1, special.expit(-X @ [1, 0.5]))
    fit = regress("y ~ x", families.ZeroTruncated(families.NegativeBinomial()), y=y)
    peer = TruncatedLFNegativeBinomialP(y, X).fit([1, 0.5, 1], "newton", disp=False)
    assert_allclose(fit.coef, peer.params, atol=1e-5)
    assert_allclose(fit.loglik, peer.llf)
    information = summed_information(logpmf, fit.coef, np.arange(1, 300))
    assert_allclose(np.linalg.inv(fit.cov), information, 1e-5)


@pytest.mark.parametrize(
    "family",
    [
        families.Tobit(0.1),
        families.Tobit(None, 2.3),
        families.Tobit(None, "limit"),
        families.Weibull(2.3),
        families.Weibull("limit"),
    ],
    ids=repr,
)
@pytest.mark.parametrize("stored", ["y", "limit"])
def test_float32_storage_does_not_hide_censoring(family, stored):
    data = pd.DataFrame({"y": [0.1, 0.1, 0.7, 1.9, 2.3, 2.3], "limit": 2.3})
    reading = read_intercept(data.astype({stored: "float32"}), family)
    assert reading.outcome.summary_lines[0].startswith("Censored: 2.")
