"""Bare log-likelihoods whose maximum is at an edge that no constraint states."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.stats import chi2, norm, poisson, skewnorm

import autobias as ab

pytestmark = pytest.mark.filterwarnings("ignore:.*(boundary|infinite)")

CRITICAL = chi2.ppf(0.95, 1)
DOSE = np.repeat([1.0, 2, 3, 4], 3)
PROBITS = {
    "library": lambda t, y, x: stats.bernoulli.logpmf(y, stats.norm.cdf(x, t[0], t[1])),
    "signed": lambda t, y, x: special.log_ndtr((2 * y - 1) * (x - t[0]) / t[1]),
}


def by_ml(loglik, y, x=None, *, init):
    return ab.fit(loglik, y, x, init=np.array(init, float), method="ml")


@pytest.mark.parametrize("init", [[2, 1], [0, 3]])
@pytest.mark.parametrize("form", PROBITS)
def test_a_separated_probit_has_no_spread(form, init):
    y = 1.0 * (DOSE > 2.5)
    fit = by_ml(PROBITS[form], y, DOSE, init=init)
    assert fit.status == ab.Status.BOUNDARY
    assert_array_equal(fit.coef, [np.nan, 0])
    y[3] = 1
    assert_allclose(by_ml(PROBITS[form], y, DOSE, init=init).coef, [2, 0], atol=1e-5)


@pytest.mark.slow
def test_its_profile_limits():
    fit = by_ml(PROBITS["signed"], np.repeat([0, 1, 0, 1], [3, 1, 2, 6]), DOSE, init=[2, 1])
    # From a grid over both parameters.
    assert_allclose(fit.confint(method="lr"), [[1.538, 2.773], [0, 1.342]], atol=2e-3)


@pytest.mark.parametrize("init", [[2, 1], [0, 3]])
def test_an_infinite_slope_leaves_the_median_dose_undetermined(init):
    def loglik(t, y, x):
        return special.log_ndtr((2 * y - 1) * (x - t[0]) * t[1])

    assert_array_equal(by_ml(loglik, 1.0 * (DOSE > 2.5), DOSE, init=init).coef, [np.nan, np.inf])


def test_a_rate_vanishes_as_its_ratio_grows():
    def loglik(t, y, x):
        return stats.poisson.logpmf(y, t[0] * t[1] ** x)

    y = np.array([0, 0, 0, 0, 2, 1, 3, 2])
    fit = by_ml(loglik, y, np.repeat([0.0, 1], 4), init=[1, 1])
    assert_array_equal(fit.coef, [0, np.inf])
    assert_allclose(fit.loglik, poisson.logpmf(y[4:], 2).sum(), atol=1e-4)
    assert_allclose(fit.confint(method="lr")[0], [0, CRITICAL / 8], 1e-4)


def pooled(p, y, size):
    return stats.bernoulli.logpmf(y, 1 - (1 - p) ** size)


@pytest.mark.parametrize("sizes", [[10.0] * 6, [5.0, 5, 10, 10, 10, 20]])
def test_pools_that_are_all_positive_or_all_negative(sizes):
    sizes = np.array(sizes)
    fit = by_ml(pooled, np.ones(6), sizes, init=0.1)
    lower = optimize.brentq(lambda p: 2 * np.log1p(-((1 - p) ** sizes)).sum() + CRITICAL, 0.01, 1)
    assert (fit.status, fit.coef) == (ab.Status.BOUNDARY, 1)
    assert_allclose(fit.confint(method="lr"), [[lower, 1]], 1e-5)
    for method in "ml", "mean":
        fit = ab.fit(pooled, np.zeros(6), sizes, init=0.1, method=method)
        assert (fit.status, fit.coef) == (ab.Status.BOUNDARY, 0)


def test_so_they_are_in_a_study():
    settings = {"x": np.full(4, 10.0), "replicates": 40, "key": 0}
    positive = np.asarray(ab.simulate(pooled, 0.15, **settings)).mean(1)
    found = ab.study(pooled, 0.15, methods="ml", **settings).estimates["ml"]
    assert 1 in positive
    assert_allclose(found[:, 0], 1 - (1 - positive) ** 0.1, 1e-5)


@pytest.mark.parametrize("method", ["ml", "mean"])
def test_limits_without_events(method):
    fit = ab.fit(lambda mean, y: stats.poisson.logpmf(y, mean), np.zeros(8), init=1, method=method)
    assert_allclose(fit.confint(method="score"), [[0, CRITICAL / 8]], 1e-5)


@pytest.mark.parametrize("method", ["ml", "mean"])
@pytest.mark.parametrize(
    "loglik",
    [
        lambda mean, y: stats.poisson.logpmf(y, mean) - jnp.log(1 - jnp.exp(-mean)),
        lambda mean, y: y * jnp.log(mean) - jnp.log(jnp.expm1(mean)) - special.gammaln(y + 1),
    ],
)
def test_truncated_counts_that_are_all_one(loglik, method):
    fit = ab.fit(loglik, np.ones(10), init=1.0, method=method)
    assert (fit.status, fit.coef) == (ab.Status.BOUNDARY, 0)


def test_a_folded_normal_that_is_a_half_normal():
    def loglik(t, y):
        return jnp.log(stats.norm.pdf(y, t[0], t[1]) + stats.norm.pdf(-y, t[0], t[1]))

    y = abs(np.random.default_rng(1).standard_t(4, size=20))
    fit = by_ml(loglik, y, init=[1, 1])
    sd = np.mean(y**2) ** 0.5
    assert fit.status == ab.Status.BOUNDARY
    assert_allclose([fit.coef, fit.se], [[0, sd], [np.nan, sd / 40**0.5]], 1e-5)


def test_an_ordinary_estimate_of_zero_is_no_edge():
    fit = by_ml(lambda mean, y: stats.norm.logpdf(y, mean), [-1.0, 0, 1], init=1)
    assert fit.converged


@pytest.mark.parametrize("method", ["ml", "mean"])
def test_underdispersed_counts_are_poisson(method):
    def loglik(t, y):
        return stats.nbinom.logpmf(y, 1 / t[1], 1 / (1 + t[1] * t[0]))

    y = np.array([2, 3, 3, 4, 2, 3, 5, 3, 2, 4, 3, 1])
    fit = ab.fit(loglik, y, init=np.array([2, 0.5]), method=method)
    assert fit.status == ab.Status.BOUNDARY
    assert_allclose([fit.coef, fit.se], [[y.mean(), 0], [(y.mean() / 12) ** 0.5, np.nan]], 1e-3)
    assert_allclose(fit.loglik, poisson.logpmf(y, y.mean()).sum(), atol=1e-4)


def between_studies(t, y, v):
    return stats.norm.logpdf(y, t[0], jnp.sqrt(v + t[1]))


WITHIN = np.array([0.04, 0.09, 0.05, 0.2, 0.12, 0.07])


@pytest.mark.parametrize("method", ["ml", "mean"])
def test_a_spike_is_no_estimate(method):
    y = [0.3, 0.35, 0.25, 0.4, 0.2, 0.31]
    with pytest.raises(ab.AutobiasError, match=r"without bound.*constraints="):
        ab.fit(between_studies, y, WITHIN, init=np.array([0, 0.1]), method=method)


def test_a_peak_short_of_the_spike_is_one():
    y = np.array([0.3, 0.75, 0.05, 0.9, -0.1, 0.31])

    def deviance(t):
        return -norm.logpdf(y, t[0], (WITHIN + t[1]) ** 0.5).sum()

    top = optimize.minimize(deviance, [0.3, -0.015], method="Nelder-Mead", tol=1e-12).x
    assert_allclose(by_ml(between_studies, y, WITHIN, init=[0, 0.1]).coef, top, 1e-5)


def test_a_skew_normal_leaves_its_point_of_inflection():
    def loglik(t, y):
        z = (y - t[1]) / t[2]
        return stats.norm.logpdf(y, t[1], t[2]) + special.log_ndtr(t[0] * z) + jnp.log(2)

    y = skewnorm.rvs(1, size=60, random_state=2)
    assert_allclose(by_ml(loglik, y, init=[0, y.mean(), y.std()]).coef, skewnorm.fit(y), 1e-3)


def test_of_a_sines_aliases_the_nearest_is_kept():
    x = np.arange(6.0)
    y = np.sin(0.7 * x) + np.random.default_rng(8).normal(0, 0.5, 6)
    fit = by_ml(lambda t, y, x: stats.norm.logpdf(y, jnp.sin(t[0] * x), t[1]), y, x, init=[0.4, 1])
    nearest = 0.4 + np.linspace(-np.pi, np.pi, 10_001)
    squares = ((y - np.sin(nearest[:, None] * x)) ** 2).sum(1)
    assert_allclose(fit.coef[0], nearest[squares.argmin()], atol=1e-3)
