"""Simulated tests of discrete data, against the exact tests that they approximate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab
from autobias import indirect
from tests.marks import slow

MANY = {"method": "simulated", "replicates": 19_999}


def trials(key, chance):
    return jax.random.uniform(key, (30,)) < chance


@pytest.mark.parametrize("events", [slow(1), 4, slow(29)])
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


def arms(key, theta):
    return jax.random.uniform(key, (30, 2)) < jnp.array([theta["a"], theta["b"]])


def means(y):
    return y.mean(axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("events", [(17, 10), (8, 1), (6, 1)], ids=str)
def test_a_nuisance_parameter_is_estimated_under_the_hypothesis(events):
    init, unit = {"a": 0.5, "b": 0.5}, ab.support.unit_interval
    data, bounds = np.arange(30)[:, None] < events, {"a": unit, "b": unit}
    fit = indirect.fit(means, data, init=init, simulate=arms, constraints=bounds)
    chances, counts = stats.binom.pmf(np.arange(31), 30, sum(events) / 60), np.arange(31)
    beyond = counts[:, None] - counts - (events[0] - events[1])
    # Ties are broken by the noise in the slopes, so they may count or not.
    strict, loose = (chances @ (beyond >= least) @ chances for least in (1, 0))
    difference = fit.test(np.array([[1.0, -1.0]]), alternative="greater", **MANY)
    assert 0.8 * strict < difference.pvalue < 1.2 * loose
    assert (difference.lower > 0) == (difference.pvalue < 0.05)
    if events == (8, 1):
        assert (
            0.8 * strict
            < fit.quantity("a / b").test(1, alternative="greater", **MANY).pvalue
            < 1.2 * loose
        )
        assert fit.test({"a": 0.27, "b": 0.04}, **MANY).pvalue > 0.8
        assert fit.test({"a": 0.7, "b": 0.7}, **MANY).pvalue < 0.001


@pytest.mark.slow
def test_a_limit_is_followed_along_the_bound_of_another_parameter():
    init, unit = {"a": 0.5, "b": 0.5}, ab.support.unit_interval
    data, bounds = np.arange(30)[:, None] < (0, 8), {"a": unit, "b": unit}
    with pytest.warns(ab.AutobiasWarning, match="of a is on or near its bound"):
        fit = indirect.fit(means, data, init=init, simulate=arms, constraints=bounds)
    assert_allclose(fit.se["b"], (8 * 22 / 30**3) ** 0.5, rtol=0.2)
    assert np.isnan(fit.se["a"]) and np.isfinite(fit.test({"b": 0.5}).pvalue)
    # Out there `a` stays at zero, so the limit is that of the other chance alone.
    upper = stats.binomtest(8, 30).proportion_ci().high
    assert_allclose(fit.test("b - a = 0", "simulated").upper, upper, atol=0.03)


def test_it_needs_a_simulator():
    fit = indirect.fit(jnp.mean, np.arange(30.0), init=0.0, bridge=lambda mean: mean, cov=1.0)
    with pytest.raises(ab.AutobiasError, match="needs a fit with simulate="):
        fit.test(0.0, "simulated")
