"""Variances that are zero or not identified, large counts, and slips in stating a model."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import optimize, stats

import autobias as ab
from autobias.families import Cumulative, Gaussian, MetaAnalysis, Poisson


def clustered(spread):
    rng, g = np.random.default_rng(3), np.repeat(np.arange(20), 4)
    x, noise = rng.normal(size=(2, 80))
    noise -= 0.5 * np.bincount(g, noise)[g] / 4
    return pd.DataFrame({"g": g, "x": x, "y": x / 5 + noise + spread * rng.normal(size=20)[g]})


@pytest.fixture(scope="module")
def at_zero():
    data = clustered(0)
    with pytest.warns(ab.AutobiasWarning, match="boundary"):
        fit = ab.regress("y ~ x + (1 | g)", data, Gaussian(), method="ml")
    return fit, ab.regress("y ~ x", data, Gaussian(), method="ml")


def test_covariances_hold_a_zero_variance_there(at_zero):
    fit, plain = at_zero
    pairs = [
        (fit.robust("HC0").cov, plain.robust("HC0", "g").cov),
        (fit.covariance("sandwich"), plain.covariance("sandwich", clusters="g")),
        *((fit.covariance(kind), plain.covariance(kind)) for kind in ("expected", "observed")),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found[:3, :3], expected, rtol=1e-5, atol=1e-8)
        assert np.isnan(found[3]).all()


def test_profile_table_tests_coefficients_at_a_zero_variance(at_zero):
    found, expected = (fit.to_frame(method="profile").pvalue[:2] for fit in at_zero)
    np.testing.assert_allclose(found, expected, rtol=1e-4)


@pytest.mark.parametrize(
    ("terms", "fewer", "tested"),
    [
        ("(1 | g)", "1", ["var(Intercept | g)"]),
        ("(x | g)", "(1 | g)", ["var(x | g)", "cov(Intercept, x | g)"]),
    ],
)
def test_a_variance_of_zero_is_tested_by_the_smaller_models_likelihood(terms, fewer, tested):
    data = ab.datasets.sleepstudy().set_axis(["g", "x", "y"], axis=1)
    fit, smaller = (
        ab.regress(f"y ~ x + {own}", data, Gaussian(), method="ml") for own in (terms, fewer)
    )
    found = fit.test(tested, "lr")
    assert found.statistic == pytest.approx(2 * (fit.loglik - smaller.loglik), rel=1e-6)
    assert found.df == len(tested)
    # Stram and Lee's even mixture. A variance of zero takes its covariances with it.
    fewer = stats.chi2.sf(found.statistic, found.df - 1) if found.df > 1 else 0
    mixture = (fewer + stats.chi2.sf(found.statistic, found.df)) / 2
    assert fit.test(tested[0], "lr").pvalue == pytest.approx(mixture, rel=1e-5, abs=0)


@pytest.mark.slow
def test_a_predictor_may_have_nothing_but_random_effects():
    data = clustered(1).assign(ill=lambda own: 1 * (own.y > 0))
    ordinal, binary = (
        ab.regress("ill ~ 1 + (1 | g)", data, family, method="ml")
        for family in (Cumulative(), ab.families.Binomial())
    )
    np.testing.assert_allclose(ordinal.coef * [-1, 1], binary.coef, rtol=1e-6)
    held = binary.update("ill ~ 0 + (1 | g)"), binary.update(fixed={"Intercept": 0})
    assert held[0].coef[0] == pytest.approx(held[1].coef[1], rel=1e-6)


def test_variances_that_nothing_informs_are_refused():
    data = clustered(1)
    with pytest.raises(ab.AutobiasError, match="already fit every cluster"):
        ab.regress("y ~ x + C(g) + (1 | g)", data, Gaussian())
    with pytest.raises(ab.AutobiasError, match=r"cov\(.*must be zero too"):
        ab.regress("y ~ x + (x | g)", data, Gaussian(), fixed={"var(x | g)": 0})
    with pytest.raises(ab.AutobiasError, match="tau2 is not identified"):
        ab.regress("y ~ 1", {"y": [0.3], "v": [0.1]}, MetaAnalysis(variance="v"))
    one = ab.regress("y ~ 1", {"y": [0.3], "v": [0.1]}, MetaAnalysis("v"), fixed={"tau2": 0})
    np.testing.assert_allclose([one.coef[0], one.cov[0, 0]], [0.3, 0.1])


def test_a_zero_variance_is_exact_and_is_no_evidence_against_zero(at_zero):
    fit = at_zero[0]
    assert fit.converged and fit.coef[3] == 0 and "NOT CONVERGED" not in fit.summary()
    assert [fit.test(fit.names[3], test).pvalue for test in ("wald", "score", "lr")] == [1, 1, 1]
    assert fit.confint(method="profile", parameters=3)[0, 0] == 0


def test_a_singular_covariance_has_ratio_tests():
    rng, g = np.random.default_rng(5), np.repeat(np.arange(12), 4)
    x, noise = rng.normal(size=(2, 48))
    data = {"g": g, "x": x, "arm": g % 2, "y": noise + 2 * (1 + x) * rng.normal(size=12)[g]}
    with pytest.warns(ab.AutobiasWarning, match="singular"):
        fit, smaller = (
            ab.regress(f"y ~ {fixed} + (x | g)", data, Gaussian(), method="ml")
            for fixed in ("arm", "1")
        )
    expected = 2 * (fit.loglik - smaller.loglik)
    assert fit.anova("lr").statistic["arm"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.slow
def test_a_search_that_creeps_along_a_singular_covariance_reaches_reml():
    rng = np.random.default_rng(1)
    x = np.exp(rng.normal(0, 0.7, (12, 4))) * np.r_[15, np.ones(11)][:, None]
    slopes = np.r_[0.7, rng.normal(0, 0.3, 12)[1:]][:, None]
    y = rng.normal(0, 0.4, (12, 1)) + slopes * x + rng.normal(size=(12, 4))
    design = np.dstack([np.ones_like(x), x])

    def deviance(factor):
        loadings = design @ [[factor[0], 0], factor[1:]]
        weights = np.linalg.inv(np.eye(4) + loadings @ loadings.swapaxes(1, 2))
        both = np.dstack([design, y])
        gram = (both.swapaxes(1, 2) @ weights @ both).sum(0)
        fixed, whole = (np.linalg.slogdet(part)[1] for part in (gram[:2, :2], gram))
        return fixed + 46 * (whole - fixed) - np.linalg.slogdet(weights)[1].sum()

    a, b, c = optimize.minimize(deviance, [1.0, 0, 1]).x
    data = {"y": y.ravel(), "x": x.ravel(), "g": np.repeat(np.arange(12), 4)}
    with pytest.warns(ab.AutobiasWarning, match="singular"):
        fit = ab.regress("y ~ x + (x | g)", data, Gaussian())
    np.testing.assert_allclose(fit.coef[3:] / fit.coef[2], [a * a, b * b + c * c, a * b], atol=1e-3)


@pytest.mark.parametrize("family", [ab.families.Binomial(), Cumulative()])
def test_one_categorical_row_in_each_cluster_is_refused(family):
    data = clustered(1).assign(ill=lambda own: 1 * (own.y > 0), person=np.arange(80))
    with pytest.raises(ab.AutobiasError, match="single categorical response"):
        ab.regress("ill ~ x + (1 | person)", data, family)


def test_a_random_term_is_taken_away_however_it_is_spelt():
    data = clustered(1)
    fit = ab.regress("y ~ x + (1 | g)", data, Gaussian())
    again = ab.regress("y ~ x + (1 + x | g) - (x|g) + (1 | g)", data, Gaussian())
    np.testing.assert_allclose(again.coef, fit.coef)
    with pytest.raises(ab.AutobiasError, match="no random term"):
        fit.update(". ~ . - (x | g)")


def test_reading_past_the_draws_is_refused():
    def loglik(theta, y, x, u):
        return norm.logpdf(y, jnp.exp(theta[0]) * u[0] + jnp.exp(theta[1]) * u[1] * x)

    data = clustered(1)
    with pytest.raises(ab.AutobiasError, match="past the end of u"):
        ab.fit(ab.Model(loglik, random=1), data.y, data.x, init=[0.0, 0.0], clusters=data.g)


@pytest.mark.slow
@pytest.mark.parametrize("mean", [300, 10**6])
def test_large_counts_are_drawn_from_their_own_law(mean):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(10), 2)
    data = {"g": g, "y": rng.poisson(mean * np.exp(rng.normal(0, 0.3, 10))[g])}
    fit = ab.regress("y ~ 1 + (1 | g)", data, Poisson(), method="ml")
    drawn = ab.simulate(fit, replicates=2000, key=0)
    first, second = np.asarray(drawn, float).reshape(-1, 2).T
    # Given their sum, one of two Poisson counts with the same mean is binomial.
    levels = stats.binom.cdf(first, first + second, 0.5)
    levels -= rng.random(len(first)) * stats.binom.pmf(first, first + second, 0.5)
    assert stats.kstest(levels, "uniform").pvalue > 0.01
    assert np.var(stats.norm.ppf(levels)) == pytest.approx(1, abs=0.03)


def test_a_score_limit_lies_where_the_variance_leaves_zero_if_the_test_rejects_from_there():
    y = "100100100000000011000010101000000000001000101111110001001000"
    y += "100111001100100000101000110101000000100010101011011000101000"
    x = np.random.default_rng(0).standard_normal(120)
    data = pd.DataFrame({"y": list(map(int, y)), "x": x, "g": np.arange(120) // 4})
    with pytest.warns(ab.AutobiasWarning, match="boundary"):
        fit = ab.regress("y ~ x + (1 | g)", data, ab.families.Binomial())
    upper = fit.confint(method="score", parameters=["x"])[0, 1]
    inside, outside = (fit.test({"x": upper + gap}, "score").pvalue for gap in (-0.002, 0.002))
    assert inside > 0.052 and outside < 0.048


@pytest.mark.parametrize("method", ["ml", "mean"])
def test_a_slope_s_variance_has_a_limit_of_zero_at_a_singular_covariance(method):
    rng, g = np.random.default_rng(1), np.arange(60) // 5
    x = rng.normal(size=60)
    data = {"g": g, "x": x, "y": x + 0.7 * rng.normal(size=12)[g] + rng.normal(size=60)}
    with pytest.warns(ab.AutobiasWarning, match="boundary"):
        fit = ab.regress("y ~ x + (1 + x | g)", data, Gaussian(), method=method)
    smaller = ab.regress("y ~ x + (1 | g)", data, Gaussian(), method="ml")
    assert 0 < 2 * abs(fit.loglik - smaller.loglik) < 1
    ((lower, upper),) = fit.confint(method="profile", parameters="var(x | g)")
    assert lower == 0 and 0.15 < upper < 0.3


@pytest.mark.filterwarnings("ignore:.*boundary")
@pytest.mark.parametrize("family", [Gaussian(), Poisson()], ids=str)
def test_a_slope_of_a_cluster_s_own_variable_needs_three_values(family):
    """Two arms have two variances, and the matrix has three entries."""
    rng, g = np.random.default_rng(7), np.arange(180) // 6
    y = rng.poisson(np.exp(1.5 + (g % 3 + 1) * rng.normal(0, 0.2, 30)[g]))
    with pytest.raises(ab.AutobiasError, match=r"not identified: .* constant within clusters"):
        ab.regress("y ~ k + (1 + k | g)", {"y": y, "k": g % 2, "g": g}, family, method="ml")
    data = {"y": y, "k": g % 3, "g": g}
    assert ab.regress("y ~ k + (1 + k | g)", data, family, method="ml").converged


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_a_study_at_a_variance_of_zero_tests_it_as_single_fits_do():
    data, name, truth = clustered(1), "var(Intercept | g)", np.array([0, 0.4, 1, 0])
    fit = ab.regress("y ~ x + (1 | g)", data, Gaussian())
    tests = {kind: (name, kind) for kind in ("score", "lr")}
    study = ab.study(fit, truth, tests=tests, replicates=8, key=0)
    for number, y in enumerate(np.asarray(ab.simulate(fit, truth, replicates=8, key=0))):
        own = ab.regress("y ~ x + (1 | g)", data.assign(y=y), Gaussian())
        for kind, found in study.pvalues["mean"].items():
            assert found[number] == pytest.approx(own.test(name, kind).pvalue, abs=1e-4)


def test_an_exact_fit_is_named():
    with pytest.raises(ab.AutobiasError, match="fits the data exactly"):
        ab.regress("y ~ x", clustered(0).assign(y=lambda data: 1 + 2 * data.x), Gaussian())
