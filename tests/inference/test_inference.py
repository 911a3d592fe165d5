"""Intervals, tests and covariances against peers and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab
from autobias.inference.resampled import Replicates, bootstrap_limits
from models import endometrial
from tests.estimation.likelihoods import (
    EXPONENTIAL,
    LINEAR_INIT,
    TIMES,
    N,
    X,
    Y,
    least_squares,
    linear,
)

# From firthmodels 0.8.2, with gtol = xtol = 1e-6 and the limits to 1e-10.
PROFILE_LIMITS = [
    [1.08253711, 7.2092805],
    [0.60972444, 7.85463171],
    [-0.12445872, 0.04045547],
    [-4.36518325, -1.23272106],
]
RATIO_P_VALUES = [0.0041936279, 0.0091236675, 0.3874822, 2.5068672e-05]
Z = stats.norm.ppf(0.975)


def logistic(method="mean"):
    return ab.fit(endometrial.MODEL, *endometrial.data(), init=endometrial.INIT, method=method)


def normal(method="ml", **options):
    return ab.fit(linear, Y, X, init=LINEAR_INIT, method=method, **options)


@pytest.mark.quick
def test_profile_penalised_intervals_and_p_values_equal_firthmodels():
    fit = logistic()
    assert_allclose(fit.confint(method="profile"), PROFILE_LIMITS, rtol=1e-5)
    assert_allclose([fit.test(name, "lr").pvalue for name in fit.names], RATIO_P_VALUES, rtol=1e-6)


@given(st.floats(-3, 12))
def test_a_penalised_ratio_is_never_negative(value):
    fit = logistic()
    statistic = fit.test({"NV": value}, "lr").statistic
    inside = PROFILE_LIMITS[1][0] < value < PROFILE_LIMITS[1][1]
    assert statistic >= 0 and (statistic < Z**2) == inside


@pytest.mark.slow
def test_profile_interval_of_an_infinite_estimate_is_half_open():
    with pytest.warns(ab.AutobiasWarning, match="infinite"):
        fit = logistic("ml")
    ((lower, upper),) = fit.confint(method="profile", parameters="NV")
    y, x = endometrial.data()
    others = np.delete(x, 1, axis=1)
    top = sm.Logit(y[x[:, 1] == 0], others[x[:, 1] == 0]).fit(disp=0).llf
    at_limit = sm.Logit(y, others, offset=lower * x[:, 1]).fit(disp=0).llf
    assert upper == np.inf and 2 * (top - at_limit) == pytest.approx(Z**2, rel=1e-5)
    # With NV at infinity, the other parameters see only the rows where NV is 0.
    rest = {"y": y[x[:, 1] == 0], "x": others[x[:, 1] == 0]}
    for limit in fit.confint(method="profile", parameters="EH")[0]:
        offset, family = limit * rest["x"][:, 2], sm.families.Binomial()
        held = sm.GLM(rest["y"], rest["x"][:, :2], family, offset).fit()
        assert 2 * (top - held.llf) == pytest.approx(Z**2, rel=1e-5)
    null = sm.Logit(rest["y"], rest["x"][:, :2]).fit(disp=0).llf
    assert fit.test("EH", "lr").statistic == pytest.approx(2 * (top - null), rel=1e-6)
    with pytest.raises(ab.AutobiasError, match="no Wald test"):
        fit.test("NV")


def test_score_intervals_for_a_rate():
    n, total = len(TIMES), TIMES.sum()
    for method, centre in (("ml", n), ("mean", n - 1)):
        fit = ab.fit(EXPONENTIAL, TIMES, init=1.0, method=method)
        expected = (centre + np.array([-Z, Z]) * np.sqrt(n)) / total
        assert_allclose(fit.confint(method="score")[0], expected, rtol=1e-5)
    one_sided = fit.confint(0.975, "score", alternative="less")[0]
    assert_allclose(one_sided, [-np.inf, expected[1]], rtol=1e-5)


def test_the_three_tests_in_a_normal_model():
    fit, full, null = normal(), least_squares()[1], least_squares(x=X[:, :1])[1]
    expected = {
        "wald": N * (null - full) / full,
        "score": N * (null - full) / null,
        "lr": N * np.log(null / full),
    }
    for method, statistic in expected.items():
        test = fit.test(["beta[1]", "beta[2]"], method)
        assert_allclose([test.statistic, test.df], [statistic, 2], rtol=1e-6)
        assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-5)


def test_a_ratio_test_does_not_depend_on_how_the_hypothesis_is_written():
    fit = normal()
    by_matrix = fit.test([0, 1, 1, 0], "lr")
    by_function = fit.test(lambda t: jnp.exp(t["beta"][1]) - jnp.exp(-t["beta"][2]), "lr")
    null = least_squares(x=np.column_stack([X[:, 0], X[:, 1] - X[:, 2]]))[1]
    expected = N * np.log(null / least_squares()[1])
    assert_allclose([by_matrix.statistic, by_function.statistic], expected, rtol=1e-5)
    sides = [fit.test([0, 1, 1, 0], "lr", alternative=side).pvalue for side in ("less", "greater")]
    assert sum(sides) == pytest.approx(1) and 2 * min(sides) == pytest.approx(by_matrix.pvalue)
    assert (sides[1] < 0.5) == (fit.coef[1] + fit.coef[2] > 0)


def test_bartlett_factor_is_the_exact_null_mean():
    from scipy.special import digamma

    fit = normal()
    plain, corrected = (fit.test("beta[1]", m, replicates=4000) for m in ("lr", "bartlett"))
    exact = N * (digamma((N - 2) / 2) - digamma((N - 3) / 2))
    assert plain.statistic / corrected.statistic == pytest.approx(
        exact, rel=3.5 * (2 / 4000) ** 0.5
    )


def test_fixed_parameters():
    fit = normal("mean", fixed={"beta[2]": 0.25})
    beta, rss = least_squares(Y - 0.25 * X[:, 2], X[:, :2])
    assert_allclose(fit.coef, [*beta, 0.25, rss / (N - 2)], rtol=1e-8)
    assert fit.se["beta"][2] == 0 and "Held fixed: beta[2]" in fit.summary()


def test_covariances_and_criteria_equal_statsmodels():
    fit, peer, groups = normal(), sm.OLS(Y, X), np.arange(N) // 2
    clustered = peer.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    assert_allclose(fit.covariance("sandwich")[:3, :3], peer.fit().cov_HC0, rtol=1e-7)
    assert_allclose(
        fit.covariance("sandwich", clusters=groups)[:3, :3], clustered.cov_params(), rtol=1e-7
    )
    assert_allclose(fit.covariance("observed"), fit.covariance("expected"), rtol=1e-6, atol=1e-9)
    # statsmodels does not count the variance as a parameter.
    assert_allclose([fit.aic, fit.bic], [peer.fit().aic + 2, peer.fit().bic + np.log(N)])
    robust = ab.fit(linear, Y, X, init=LINEAR_INIT, method=ab.estimators.Unadjusted(groups))
    assert_allclose(robust.cov[:3, :3], clustered.cov_params(), rtol=1e-7)


def test_a_method_without_a_penalised_likelihood_offers_the_score():
    with pytest.raises(ab.AutobiasError, match=r'no penalised likelihood.*method="score"'):
        logistic("median").confint(method="profile")
    with pytest.raises(ab.AutobiasError, match="redundant"):
        normal().test([[0, 1, 0, 0], [0, 2, 0, 0]])


@pytest.mark.slow
def test_parametric_bootstrap_intervals_for_a_rate():
    fit = ab.fit(EXPONENTIAL, TIMES, init=1.0, method="ml")
    samples, n, rate = ab.bootstrap(fit, replicates=40_000, key=0), len(TIMES), fit.coef[0]
    pivot = stats.gamma.ppf([0.05, 0.95], n) / n
    expected = {
        "percentile": rate / pivot[::-1],
        "basic": 2 * rate - rate / pivot,
        "studentised": rate * pivot,
        "bca": rate * pivot,
    }
    for method, limits in expected.items():
        assert_allclose(samples.confint(0.9, method)[0], limits, atol=0.025 * rate)
    assert samples.bias[0] == pytest.approx(rate / (n - 1), abs=3.5 * samples.se[0] / 200)
    assert samples.se[0] == pytest.approx(rate * n / (n - 1) / np.sqrt(n - 2), rel=0.03)
    assert samples.confint(0.95, alternative="greater")[0, 1] == np.inf


def test_residual_bootstrap_of_a_regression():
    residual = (lambda t, y, x: y - x @ t["beta"], lambda t, r, x: r + x @ t["beta"])
    fit = normal()
    for options in ({"residual": residual}, {}):
        samples = ab.bootstrap(fit, replicates=4000, key=0, kind="residual", **options)
        assert samples.bias[3] == pytest.approx(-3 / N * fit.coef[3], abs=3.5 * samples.se[3] / 63)
        assert_allclose(samples.se[:3], fit.se["beta"], rtol=0.05)


def test_case_resampling_reports_singular_designs():
    x = np.column_stack([X[:, :2], np.arange(N) == 0])
    fit = ab.fit(linear, Y, x, init=LINEAR_INIT, method="ml")
    with (
        pytest.warns(ab.AutobiasWarning, match=r"gives beta\[2\] no standard error"),
        pytest.warns(ab.AutobiasWarning, match="singular design.*leave them all out"),
    ):
        samples = ab.bootstrap(fit, replicates=400, key=0, kind="case")
    assert samples.counts.singular / 400 == pytest.approx((1 - 1 / N) ** N, abs=0.08)
    assert np.isnan(samples.estimates).all(axis=1).sum() == 400 - samples.converged.sum()


def test_bootstrap_reports_infinite_estimates():
    def bernoulli(logit, y):
        return y * logit - jnp.logaddexp(0, logit)

    fit = ab.fit(bernoulli, [1, 0], init=0.0, weights=[2, 8], method="ml")
    with pytest.warns(ab.AutobiasWarning, match="had an infinite estimate"):
        samples = ab.bootstrap(fit, replicates=2000, key=0)
    assert samples.counts.infinite / 2000 == pytest.approx(0.8**10, abs=0.025)
    assert samples.confint()[0, 0] == -np.inf


@pytest.mark.parametrize("skew", [-1.0, 1.0])
@pytest.mark.parametrize("side", [-1.0, 1.0])
def test_bca_has_no_limits_when_every_sample_is_on_one_side(side, skew):
    gaps = np.arange(1.0, 20.0)[:, None]
    samples = Replicates(side * gaps, 0 * gaps + 1, skew * gaps**2)
    limits = bootstrap_limits("bca", np.zeros(1), np.ones(1), samples, np.array([0.025, 0.975]))
    assert np.isnan(limits).all()
