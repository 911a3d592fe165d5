"""Censored empirical likelihood against emplik, survival and closed forms."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize

import autobias as ab
from autobias import el

PEER = json.loads((Path(__file__).parents[1] / "reference/censored.json").read_text())
TIME, EVENT = (ab.datasets.aml()[name].to_numpy() for name in ("time", "status"))


def agrees(fit, case):
    assert_allclose(fit.coef, case["estimate"])
    assert_allclose([fit.test(null).statistic for null in case["null"]], case["minus2logR"])
    assert_allclose(fit.confint()[0], case["limits95"])


def test_a_survival_probability():
    fit = el.survival(TIME, EVENT, lambda t: t > 20)
    agrees(fit, PEER["censored-el-surv"])
    assert_allclose(fit.se, 0.101142675175)  # Greenwood's, from survival::survfit
    assert fit.test(1.0).statistic == np.inf


def test_a_mean_must_be_restricted_where_the_tail_is_unseen():
    with pytest.raises(ab.AutobiasError, match=r"min\(t, 161.0\)"):
        el.survival(TIME, EVENT, lambda t: t)
    agrees(el.survival(TIME, EVENT, lambda t: min(t, 161)), PEER["censored-el-mean"])


@pytest.mark.slow
def test_two_means_at_once_from_plain_python():
    fit = el.survival(TIME, EVENT, lambda t: {"alive": t > 20, "mean": min(t, 45)})
    case = PEER["censored-el-joint"]
    test = fit.test(dict(zip(fit.names, case["null"], strict=True)))
    assert_allclose(test.statistic, case["minus2logR"])
    assert_allclose(test.weights @ np.c_[TIME > 20, np.minimum(TIME, 45)], case["null"])
    assert_allclose(fit.confint(parameters="alive")[0], PEER["censored-el-surv"]["limits95"])


def by_hazards(time, event, counts, horizon, survival):
    """Thomas and Grunkemeier's statistic, in which one multiplier is added to those at risk."""
    times = np.unique(time[(event == 1) & (time <= horizon) & (counts > 0)])
    deaths = np.array([counts @ ((time == t) & (event == 1)) for t in times])
    risk = np.array([counts @ (time >= t) for t in times])
    shift = optimize.brentq(
        lambda k: np.prod(1 - deaths / (risk + k)) - survival,
        (deaths - risk).max(),
        1e9,
        xtol=1e-14,
    )
    left = risk - deaths
    return 2 * np.sum(risk * np.log1p(shift / risk) - left * np.log1p(shift / left))


@given(st.integers(0, 1000), st.floats(0.001, 0.999), st.sampled_from([3, 6]))
def test_ties_weights_and_a_common_end_of_study(seed, survival, horizon):
    generator = np.random.default_rng(seed)
    time = np.r_[1, 6, generator.integers(1, 7, 21)]
    event = np.r_[1, 0, generator.random(21) < 0.6]
    counts = np.r_[1, 1, generator.integers(0, 4, 21)]
    fit = el.survival(time, event, lambda t: t > horizon, weights=counts)
    expected = by_hazards(time, event, counts, horizon, survival)
    assert_allclose(fit.test(survival).statistic, expected, rtol=1e-7, atol=1e-10)


@pytest.mark.slow
def test_with_no_censoring_the_bootstrap_is_that_of_a_mean():
    options = {"method": "bootstrap", "alternative": "less", "replicates": 99}
    fit = el.survival(TIME, np.ones(23), jnp.log)
    expected = el.test(lambda mean, y: y - mean, 3.3, np.log(TIME), **options)
    test = fit.test(3.3, **options)
    assert_allclose([test.statistic, test.pvalue], [expected.statistic, expected.pvalue])


def test_clusters_give_the_robust_error_of_survfit():
    fit = el.survival(TIME, EVENT, lambda t: t > 20, clusters=np.arange(23) % 8)
    assert_allclose([fit.coef[0], fit.se], [PEER["censored-el-surv"]["estimate"], 0.0652641374607])


def test_times_as_people_hold_them():
    fit = el.survival(np.float32(TIME / 100), EVENT, lambda t: t > 0.23)
    assert_allclose(fit.coef, el.survival(TIME, EVENT, lambda t: t > 23).coef)
    with pytest.raises(ab.AutobiasError, match="code for a missing"):
        el.survival(np.r_[-1, TIME[1:]], EVENT, lambda t: t > 20)


def test_it_runs_under_jit():
    statistic = jax.jit(lambda t, e: el.survival(t, e, lambda t: t > 20).test(0.5).statistic)
    assert_allclose(statistic(TIME, EVENT), PEER["censored-el-surv"]["minus2logR"][1])


@pytest.mark.parametrize(
    ("time", "event", "function", "message"),
    [
        (TIME, EVENT + 1, jnp.log, "status == 2"),
        (TIME, 0 * EVENT, lambda t: t > 20, "no events"),
        (TIME, EVENT, lambda t: t > 1, "before the first event"),
        (TIME, EVENT, 20, "function of one time"),
        (TIME, EVENT, lambda t: jnp.log(t - 5), "NaN or infinite at the times"),
        (np.where(EVENT, TIME, np.inf), EVENT, jnp.log, "end of follow-up"),
    ],
)
def test_refusals(time, event, function, message):
    with pytest.raises(ab.AutobiasError, match=message):
        el.survival(time, event, function)
