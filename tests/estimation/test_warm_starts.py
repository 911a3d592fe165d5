"""Naive starts, diverging ML estimates, and messages that name what is wrong with a likelihood."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.stats import gamma, norm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import autobias as ab


def emax(theta, y, x):
    return norm.logpdf(y, theta[0] + theta[1] * x / (theta[2] + x), theta[3])


@pytest.mark.slow
@given(
    seed=st.integers(0, 1000),
    effect=st.sampled_from([-80.0, 8.0, 50.0]),
    unit=st.sampled_from([0.01, 0.2, 1.0, 10.0]),
)
@settings(max_examples=12)
def test_a_start_from_ones_does_not_end_beyond_a_pole(seed, effect, unit):
    x, truth = np.repeat([0, 5, 25, 50, 100.0], 8) * unit, [2.0, effect, 20 * unit]

    def mean(t):
        return t[0] + t[1] * x / (t[2] + x)

    y = mean(truth) + abs(effect) / 8 * np.random.default_rng(seed).normal(size=40)
    expected = optimize.least_squares(lambda t: mean(t) - y, truth, xtol=1e-14, ftol=1e-14).x
    fit = ab.fit(ab.Model(emax, ab.support.real), y, x, init=np.ones(4), method="ml")
    assert_allclose(fit.coef[1:3], expected[1:], rtol=1e-5)


def skew_normal(theta, y):
    z = (y - theta[0]) / theta[1]
    return jnp.log(2 / theta[1]) + norm.logpdf(z) + norm.logcdf(theta[2] * z)


@pytest.mark.parametrize("shape", [4, -4])
def test_a_start_on_a_point_of_inflection_is_left(shape):
    y = stats.skewnorm(shape).rvs(80, random_state=1)
    fit = ab.fit(skew_normal, y, init=np.array([y.mean(), y.std(), 0]), method="ml")
    assert_allclose(fit.coef, np.roll(stats.skewnorm.fit(y), -1), atol=2e-3)


def test_rules_are_not_judged_at_a_diverged_estimate():
    y = stats.skewnorm(4).rvs(50, random_state=np.random.RandomState(11))
    # From a dense quadrature that shares no code with the library.
    assert_allclose(ab.fit(skew_normal, y, init=np.array([0.0, 1, 1])).coef[2], 5.7427983, 1e-6)


def test_a_status_read_from_x_is_named_as_the_cause():
    def lifetime(rate, y, event):
        return event * jnp.log(rate) - rate * y

    y = np.array([0.3, 1.2, 2.0, 0.7, 2.0, 1.6])
    for support in (None, ab.support.censored(ab.support.positive, upper=2.0)):
        with pytest.raises(ab.AutobiasError, match=r"status .* must be computed from y"):
            ab.fit(ab.Model(lifetime, support), y, 1.0 * (y < 2), init=1.0)


def test_whole_numbers_under_a_density_need_a_support_only_to_be_simulated():
    def times(theta, y):
        return gamma.logpdf(y, theta[1], scale=theta[0] / theta[1])

    y, init = np.array([118.0, 98, 102, 95, 127, 125, 121, 119, 108]), np.array([50.0, 2.0])
    fit, stated = (ab.fit(ab.Model(times, s), y, init=init) for s in (None, ab.support.positive))
    assert_allclose(fit.coef, stated.coef, rtol=1e-7)
    assert "this fit takes the widest" in fit.notes[0]
    with pytest.raises(ab.AutobiasError, match="Say which you mean"):
        ab.bootstrap(fit, replicates=5, key=0)
