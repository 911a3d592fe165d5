"""Simulated tests of discrete data, against the exact tests that they approximate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab
from autobias import indirect

MANY = {"method": "simulated", "replicates": 19_999}


def trials(key, chance):
    return jax.random.uniform(key, (30,)) < chance


@pytest.mark.parametrize("events", [1, 4, 29])
def test_a_chance_gets_clopper_and_pearsons_interval(events):
    fit = indirect.fit(jnp.mean, np.arange(30) < events, init=0.3, simulate=trials)
    for alternative in ("two-sided", "less", "greater"):
        exact = stats.binomtest(events, 30, alternative=alternative).proportion_ci()
        limits = np.clip(fit.confint(alternative=alternative, **MANY)[0], 0, 1)
        assert_allclose(limits, exact, atol=0.1 * fit.se)
    tails = stats.binom.cdf(events, 30, 0.1), stats.binom.sf(events - 1, 30, 0.1)
    for alternative, exact in zip(("less", "greater"), tails, strict=True):
        assert_allclose(fit.test(0.1, alternative=alternative, **MANY).pvalue, exact, atol=0.01)
    assert_allclose(fit.test(0.1, **MANY).pvalue, min(1, 2 * min(tails)), atol=0.02)
    with pytest.raises(ab.AutobiasError, match='method="simulated"'):
        fit.confint(method="profile")
    with pytest.raises(ab.AutobiasError, match="too few"):
        fit.confint(0.999, "simulated")


def test_a_nuisance_parameter_is_estimated_under_the_hypothesis():
    def arms(key, theta):
        return jax.random.uniform(key, (30, 2)) < theta["base"] + jnp.array([0, theta["gain"]])

    data = np.arange(30)[:, None] < [10, 17]
    init = {"base": 0.4, "gain": 0.0}
    fit = indirect.fit(lambda y: y.mean(axis=0), data, init=init, simulate=arms)
    chances, counts = stats.binom.pmf(np.arange(31), 30, 27 / 60), np.arange(31)
    gains = counts - counts[:, None]
    # Ties are broken by the noise in the slopes, so they may count or not.
    strict, loose = (chances @ (gains >= least) @ chances for least in (8, 7))
    assert strict < fit.test("gain", alternative="greater", **MANY).pvalue < loose + 0.005
    assert fit.test({"base": 0.35, "gain": 0.2}, **MANY).pvalue > 0.9
    assert fit.test({"base": 0.7, "gain": 0.0}, **MANY).pvalue < 0.001


def test_it_needs_a_simulator():
    fit = indirect.fit(jnp.mean, np.arange(30.0), init=0.0, bridge=lambda mean: mean, cov=1.0)
    with pytest.raises(ab.AutobiasError, match="needs a fit with simulate="):
        fit.test(0.0, "simulated")
