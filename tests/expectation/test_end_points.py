"""Densities that stop at a point, which may move with θ; and Monte Carlo on heavy tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import autobias as ab
from models.exceedances import MODEL, loglik, published_bias
from tests.marks import slow

START = {"scale": 1.0, "shape": 0.1}


def quantiles(shape, n):
    return stats.genpareto(shape).ppf((np.arange(n) + 0.5) / n)


def mean_root(y):
    """From the closed forms of the score, the information and the bias."""

    def adjusted(theta):
        scale, shape = theta
        z, t = y / scale, 1 + shape * y / scale
        by_shape = np.log(t) / shape**2 - (1 + 1 / shape) * z / t
        score = np.array([((1 + shape) * z / t - 1).sum() / scale, by_shape.sum()])
        cov = (1 + shape) * np.array([[2 * scale**2, -scale], [-scale, 1 + shape]]) / len(y)
        return cov @ score - published_bias(scale, shape, len(y))

    return optimize.root(adjusted, [y.mean(), -0.1], tol=1e-12).x


@given(scale=st.floats(1e-3, 1e3), shape=st.floats(-0.32, -0.02))
@settings(max_examples=6)
def test_the_bias_is_the_published_one(scale, shape):
    found = ab.bias(MODEL, {"scale": scale, "shape": shape}, n=50)
    assert_allclose(found, published_bias(scale, shape, 50), rtol=1e-5)


def test_a_fit_with_a_negative_shape_solves_the_closed_form_equations():
    y = quantiles(-0.25, 80)
    assert_allclose(ab.fit(loglik, y, init=START).coef, mean_root(y), atol=1e-6)


def test_replicates_may_have_an_end_where_the_truth_has_none():
    draws = {"n": 40, "replicates": 24, "key": 1}
    study = ab.study(MODEL, START, methods="mean", **draws)
    expected = np.array([mean_root(y) for y in np.asarray(ab.simulate(MODEL, START, **draws))])
    assert expected[:, 1].min() < -0.08
    assert_allclose(study.estimates["mean"], expected, atol=1e-4)


def test_draws_follow_the_law_up_to_its_end():
    y = np.ravel(ab.simulate(MODEL, {"scale": 3.0, "shape": -0.3}, n=20_000, replicates=1, key=0))
    assert y.max() < 10 and stats.kstest(y, stats.genpareto(-0.3, scale=3).cdf).pvalue > 0.01


def test_a_lower_end_is_found_too():
    def shifted_gamma(end, y):
        return 2.5 * jnp.log(y - end) - (y - end)

    # With shape α the score is 1 − (α − 1)/G, for G gamma; its moments are ratios of Γ.
    inverse = [special.gamma(3.5 - j) / special.gamma(3.5) for j in range(4)]
    information = 2.5 * inverse[2]
    skewness = sum(special.comb(3, j) * (-2.5) ** j * inverse[j] for j in range(4))
    mixed = -2.5 * (inverse[2] - 2.5 * inverse[3])
    found = ab.bias(ab.Model(shifted_gamma, ab.support.real), 7.0, n=1)
    assert_allclose(found, -(skewness + mixed) / 2 / information**2, rtol=1e-6)


def test_where_third_moments_do_not_exist_the_cause_is_named():
    with pytest.raises(ab.AutobiasError, match=r"power 1.5\. The score's third moments"):
        ab.bias(MODEL, {"scale": 1.0, "shape": -0.4}, n=50)
    with pytest.raises(ab.AutobiasError, match="third moments"):
        ab.fit(MODEL, quantiles(-0.5, 200), init=START)
    with pytest.warns(ab.AutobiasWarning, match="third moments"):
        near = ab.fit(MODEL, quantiles(-0.33, 60), init=START)
    assert_allclose(near.coef, mean_root(quantiles(-0.33, 60)), atol=1e-6)


def test_a_profile_may_reach_shapes_where_expectations_fail():
    y = quantiles(-0.25, 60)
    fit = ab.fit(MODEL, y, init=START, method="ml")
    lower = float(fit.confint(method="profile", parameters="shape")[0, 0])
    best = optimize.minimize_scalar(
        lambda scale: -stats.genpareto.logpdf(y, lower, scale=scale).sum(),
        bounds=(-lower * y.max(), 5),
        options={"xatol": 1e-10},
    )
    assert lower < -1 / 3
    assert_allclose(2 * (fit.loglik + best.fun), stats.chi2.ppf(0.95, 1), atol=1e-4)


@pytest.mark.slow
def test_monte_carlo_refuses_heavy_tails_and_only_those():
    model = ab.Model(loglik, ab.support.positive, expectation="monte_carlo")
    with pytest.raises(ab.AutobiasError, match=r'cannot be trusted.*expectation="exact"'):
        ab.fit(model, quantiles(-0.27, 60), init=START, key=0)
    with pytest.raises(ab.AutobiasError, match=r'cannot be trusted.*expectation="exact"'):
        ab.bias(model, {"scale": 1.0, "shape": -0.25}, n=50, key=0)
    light = ab.bias(model, {"scale": 1.0, "shape": 0.5}, n=50, key=0)
    assert_allclose(light, published_bias(1.0, 0.5, 50), rtol=0.1)


def test_a_floor_in_place_of_minus_infinity_and_tiny_units_change_nothing():
    def floored(theta, y):
        inside = jnp.maximum(1 + theta["shape"] * y / theta["scale"], 1e-300)
        return -jnp.log(theta["scale"]) - (1 + 1 / theta["shape"]) * jnp.log(inside)

    y = quantiles(-0.2, 100)
    fit = ab.fit(floored, y * 1e-7, init={"scale": 1e-7, "shape": 0.1})
    assert_allclose(fit.coef / np.array([1e-7, 1]), mean_root(y), atol=1e-6)
    assert fit.model.support == ab.support.positive


def test_past_the_limit_ml_is_still_simulated_and_says_when_its_errors_fail():
    y = np.ravel(ab.simulate(MODEL, {"scale": 1.0, "shape": -0.7}, n=5000, replicates=1, key=0))
    assert stats.kstest(y, stats.genpareto(-0.7).cdf).pvalue > 0.01
    with pytest.warns(ab.AutobiasWarning, match="information does not exist"):
        ab.fit(MODEL, y[:200], init=START, method="ml")


def test_mass_that_rounds_to_a_bound_is_refused_where_it_matters():
    def power(shape, y):
        return jnp.log(shape) + (shape - 1) * jnp.log1p(-y)

    with pytest.raises(ab.AutobiasError, match=r"support\.transformed"):
        ab.bias(ab.Model(power, ab.support.unit_interval), 0.15, n=10)
    on_logits = ab.Model(
        lambda shape, u: jnp.log(shape) - (shape - 1) * jnp.logaddexp(0, u),
        ab.support.transformed(ab.support.unit_interval),
    )
    assert_allclose(ab.bias(on_logits, 0.15, n=10), 0.015, 1e-6)


def drawn_by_inversion(key, theta):
    return theta["scale"] * (jax.random.uniform(key) ** -theta["shape"] - 1) / theta["shape"]


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (MODEL, "unadjusted"),
        slow(MODEL, "empirical"),
        slow(ab.Model(loglik, sample=drawn_by_inversion), "ml"),
        slow(ab.Model(loglik, expectation="observed"), "ml"),
    ],
)
def test_no_method_has_errors_without_information(model, method):
    with pytest.warns(ab.AutobiasWarning, match="information does not exist"):
        fit = ab.fit(model, quantiles(-0.7, 200), init=START, method=method)
    assert np.isnan(fit.cov).all()
    assert_allclose(fit.coef, [1, -0.7], atol=0.05)
    regular = ab.fit(model, quantiles(-0.1, 200), init=START, method=method)
    assert_allclose(regular.se["shape"], 0.9 / 200**0.5, rtol=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["ml", "unadjusted"])
def test_a_study_has_no_errors_without_information(method):
    truth = {"scale": 1.0, "shape": -0.7}
    options = {"n": 400, "methods": method, "replicates": 10, "key": 0}
    with pytest.warns(ab.AutobiasWarning, match="no standard errors"):
        study = ab.study(MODEL, truth, **options)
    assert np.isnan(study.se[method]).all()
    assert_allclose(study.estimates[method].mean(0), [1, -0.7], atol=0.06)
    with pytest.raises(ab.AutobiasError, match="information does not exist"):
        ab.study(MODEL, truth, intervals=["profile"], **options)
