"""Maxima on the edge of the parameter space, and parameters that the data say nothing of."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import autobias as ab
from autobias import families
from tests.marks import slow_except


def on_edge(fit, *arguments, saying="boundary", **options):
    with pytest.warns(ab.AutobiasWarning) as caught:
        found = fit(*arguments, **options)
    assert found.status == ab.Status.BOUNDARY
    assert any(saying in str(warning.message) for warning in caught)
    return found


def underdispersed():
    rng = np.random.default_rng(2)
    x = rng.normal(size=40)
    return pd.DataFrame({"x": x, "y": rng.binomial(8, special.expit(0.4 * x))})


@pytest.mark.parametrize("method", ["ml", "correction"])
def test_with_no_overdispersion_the_rest_is_the_poisson_fit(method):
    data, family = underdispersed(), families.NegativeBinomial()
    fit = on_edge(ab.regress, "y ~ x", data, family, method=method, saying="Use Poisson")
    peer = sm.GLM(data.y, sm.add_constant(data.x), sm.families.Poisson()).fit(tol=1e-12)
    assert_allclose(fit.coef, [*peer.params, 0], atol=1e-6)
    assert_allclose(np.diag(fit.cov) ** 0.5, [*peer.bse, np.nan], rtol=1e-5)


def test_with_no_overdispersion_inference_is_the_poisson_fits():
    data = underdispersed()
    fit = on_edge(ab.regress, "y ~ x", data, families.NegativeBinomial(), method="ml")
    plain = ab.regress("y ~ x", data, families.Poisson(), method="ml")
    assert fit.converged and fit.coef[2] == 0
    for method in ("wald", "score", "lr"):
        assert_allclose(fit.anova(method), plain.anova(method), rtol=1e-5)
        assert_allclose(fit.confint(0.9, method)[:2], plain.confint(0.9, method), rtol=1e-5)
    assert_allclose(fit.predict({"x": [1.0]}), plain.predict({"x": [1.0]}), rtol=1e-5)
    assert_allclose(*(f.quantity("exp(x)").to_frame() for f in (fit, plain)), rtol=1e-5)
    assert fit.confint(method="profile", parameters="dispersion")[0, 0] == 0


def test_a_dispersion_of_zero_is_tested_on_one_side():
    rng = np.random.default_rng(4)
    data = underdispersed().assign(y=rng.negative_binomial(8, 2 / 3, 40))
    fit, plain = (
        ab.regress("y ~ x", data, family, method="ml")
        for family in (families.NegativeBinomial(), families.Poisson())
    )
    expected = stats.chi2.sf(2 * (fit.loglik - plain.loglik), 1) / 2
    for hypothesis in ("dispersion", "dispersion / (1 + dispersion) = 0"):
        assert_allclose(fit.test(hypothesis, "lr").pvalue, expected, rtol=1e-4)
    for side in ("two-sided", "greater"):
        table = fit.to_frame(method="profile", alternative=side)
        assert_allclose(table.pvalue["dispersion"], expected, rtol=1e-4)
    # Dean and Lawless's statistic.
    mean = np.exp(plain.coef[0] + plain.coef[1] * data.x)
    score = ((data.y - mean) ** 2 - data.y).sum() / (2 * mean @ mean) ** 0.5
    assert_allclose(fit.test("dispersion", "score").pvalue, stats.norm.sf(score), rtol=1e-3)


@pytest.mark.filterwarnings("ignore:.*boundary")
def test_two_means_at_their_bounds_have_the_law_of_their_correlation():
    def loglik(theta, y, x):
        return norm.logpdf(y, x @ theta)

    x = np.c_[np.ones(12), np.linspace(-0.5, 1.5, 12)]
    model = ab.Model(loglik, ab.support.real, constraints=ab.support.positive)
    fit = ab.fit(model, x @ [0.3, 0.4] + np.cos(np.arange(12) * 2), x, init=np.ones(2), method="ml")
    found = fit.test(np.eye(2), "lr")
    cov = np.linalg.inv(x.T @ x)
    both = np.arccos(-cov[0, 1] / cov.diagonal().prod() ** 0.5) / (2 * np.pi)
    assert_allclose(found.pvalue, [0.5, both] @ stats.chi2.sf(found.statistic, [1, 2]), rtol=0.01)
    draws = {"source": lambda key: jax.random.normal(key, (12,)), "replicates": 400, "key": 0}
    study = ab.study(fit, np.ones(2), tests={"none": (np.eye(2), "lr")}, **draws)
    for level in (0.1, 0.3):
        assert abs(np.mean(study.pvalues["ml"]["none"] < level) - level) < 0.06


@pytest.mark.parametrize("mean", [1e9, pytest.param(1e5, marks=pytest.mark.slow)])
def test_huge_overdispersed_counts_are_fitted_as_gamma_responses_are(mean):
    data = underdispersed()
    data["y"] = np.round(mean * np.exp(data.x / 3) * np.random.default_rng(0).gamma(5, 0.2, 40))
    fit = ab.regress("y ~ x", data, families.NegativeBinomial())
    limit = ab.regress("y ~ x", data, families.Gamma())
    assert_allclose(fit.coef, limit.coef, atol=1e-6 + 10 / mean)


@pytest.mark.slow
@given(seed=st.integers(0, 50))
@settings(max_examples=5)
def test_a_risk_of_one_gives_the_constrained_maximum(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.normal(size=60), "t": np.arange(60) % 2})
    y, x = 1 * (rng.random(60) < special.expit(3 * data.x + data.t)), np.c_[np.ones(60), data]
    expected = optimize.minimize(
        lambda b: -np.where(y, x @ b, np.log(np.maximum(-np.expm1(x @ b), 1e-300))).sum(),
        [-1, 0, 0],
        constraints={"type": "ineq", "fun": lambda b: -x @ b},
        method="SLSQP",
        tol=1e-13,
    )
    arguments = "y ~ x + t", data.assign(y=y), families.Binomial("log")
    fit = on_edge(ab.regress, *arguments, method="ml", saying="end of its range")
    assert_allclose(fit.coef, expected.x, atol=1e-5)
    smaller = on_edge(fit.update, "y ~ x")
    assert_allclose(fit.test("t", "lr").statistic, 2 * (fit.loglik - smaller.loglik), atol=1e-4)


@pytest.mark.parametrize(
    ("between", "constraints"),
    [
        (lambda t: t, {"tau": ab.support.positive}),
        (lambda t: t**2, {"tau": ab.support.positive}),
        (lambda t: jnp.where(t >= 0, t, jnp.nan), None),
    ],
)
def test_a_variance_of_zero_leaves_the_weighted_mean(between, constraints):
    def meta_analysis(theta, y, within):
        return norm.logpdf(y, theta["mu"], jnp.sqrt(within + between(theta["tau"])))

    y, within = np.array([0.9, 1.3, 0.6, 1.1, 1.2]), np.array([0.5, 1.0, 2.0, 0.7, 1.5])
    model, init = ab.Model(meta_analysis, constraints=constraints), {"mu": 0.0, "tau": 1.0}
    fit = on_edge(ab.fit, model, y, within, init=init, method="ml", saying="holds tau")
    assert_allclose(fit.coef[0], np.average(y, weights=1 / within), atol=1e-7)
    assert_allclose(fit.cov[0, 0], 1 / np.sum(1 / within), rtol=1e-5)
    assert fit.coef[1] < 1e-3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*infinite")
def test_a_ratio_is_had_where_the_smaller_model_has_an_infinite_estimate():
    rng = np.random.default_rng(1)
    a, x = np.arange(200) % 2, rng.normal(size=200)
    y = rng.poisson(np.exp(0.7 + 0.6 * a)) * (rng.random(200) > 0.25 * a + 0.05 * (1 - a) * (x > 1))
    fit = ab.regress("y ~ a | a", {"y": y, "a": a}, families.ZeroInflated(), method="ml")
    for value in (0.0, 1.0):
        smaller = fit.update(fixed={"a": value})
        found = fit.test({"a": value}, "lr").statistic
        assert_allclose(found, 2 * (fit.loglik - smaller.loglik), atol=1e-4)


def test_cumulative_curves_that_meet_are_named():
    data = pd.DataFrame({"t": np.repeat(["a", "b"], 12), "y": [0, 1, 2] * 4 + [0, 2] * 6})
    arguments = "y ~ 1 | t", data, families.Cumulative()
    fit = on_edge(ab.regress, *arguments, method="ml", saying="Cumulative curves cross")
    # Saturated: each group's cut points are its own cumulative logits.
    assert_allclose(fit.coef, np.log(2) * np.array([-1, 1, -1, 1]), atol=1e-6)


def test_predictions_where_curves_cross_say_so():
    rng = np.random.default_rng(0)
    x, u = rng.uniform(-1, 1, 200), rng.random(200)
    data = {"x": x, "y": 1 * (u > special.expit(-1 - x)) + (u > special.expit(1))}
    fit = ab.regress("y ~ 1 | x", data, families.Cumulative())
    with pytest.warns(ab.AutobiasWarning, match="1 of 2 predictions are NaN. Cumulative curves"):
        found = fit.predict({"x": [0.0, -9.0]})
    assert_allclose(found.estimate.loc[0].sum(), 1)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mean", "ml"])
def test_a_hurdle_level_with_no_positive_count_is_named(method):
    y = [0, 4, 3, 0, 5, 2, 0, 6, 3, 1, 2, 0, 0, 3, 1, 0, 4, 2, 0, 0] + [0] * 10
    data = pd.DataFrame({"t": np.repeat(["a", "b", "c"], 10), "y": y})
    with pytest.raises(ab.AutobiasError, match=r"identified: t\[T.c\]\. .* no positive count"):
        ab.regress("y ~ t | t", data, families.Hurdle(), method=method)


def test_bootstrap_samples_with_no_overdispersion_are_kept_as_poisson_fits():
    rng = np.random.default_rng(3)
    data = {"y": rng.negative_binomial(12, 0.75, 40)}
    fit = ab.regress("y ~ 1", data, families.NegativeBinomial(), method="ml")
    with pytest.warns(ab.AutobiasWarning, match="on the boundary. They are kept"):
        samples = ab.bootstrap(fit, replicates=40, key=0)
    y = np.asarray(ab.simulate(fit.model, fit.params, fit.x, replicates=40, key=0))
    np.testing.assert_array_equal(samples.status == ab.Status.BOUNDARY, y.var(1) <= y.mean(1))
    assert_allclose(samples.estimates[:, 0], np.log(y.mean(1)), atol=1e-6)
    assert_allclose(samples.se, samples.estimates.std(0, ddof=1))


@pytest.mark.parametrize(
    ("family", "y"),
    [
        (families.NegativeBinomial(), [2, 3, 3, 4, 2, 3, 5, 4, 6, 5, 4, 5]),
        (families.Binomial("log"), [1, 1, 1, 0, 0, 0, 1, 1, 1, 1, 1, 1]),
    ],
)
def test_an_estimate_may_be_on_the_boundary_and_infinite_too(family, y):
    data = {"g": np.repeat(["a", "b", "c"], 6), "y": y + [0] * 6}
    with pytest.warns(ab.AutobiasWarning):
        fit = ab.regress("y ~ g", data, family, method="ml")
    assert fit.status == ab.Status.INFINITE and "also on the boundary" in " ".join(fit.notes)
    first, second = np.log(np.reshape(y, (2, 6)).mean(1))
    assert_allclose(fit.coef[:3], [first, second - first, -np.inf], atol=1e-6)


@pytest.mark.slow
def test_a_likelihood_that_loses_its_digits_at_the_edge_still_reaches_it():
    def loglik(theta, y, x):
        mean, k = jnp.exp(x @ theta["beta"]), 1 / theta["phi"]
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return ways + y * jnp.log(mean / (mean + k)) + k * jnp.log(k / (mean + k))

    data = underdispersed()
    model, x = ab.Model(loglik, constraints={"phi": ab.support.positive}), sm.add_constant(data.x)
    fit = on_edge(ab.fit, model, data.y, x, init={"beta": np.zeros(2), "phi": 1.0}, method="ml")
    assert_allclose(fit.coef[:2], sm.GLM(data.y, x, sm.families.Poisson()).fit().params, atol=1e-5)


@pytest.mark.slow
def test_steps_that_vanish_with_the_standard_error_have_found_the_boundary():
    def loglik(beta, y, x):
        return y * jnp.log(x @ beta) - x @ beta - gammaln(y + 1)

    model, init = ab.Model(loglik, ab.support.counts), np.array([1.5, 2])
    y, x = [0, 0, 0, 0, 6, 1, 2, 2, 4, 5, 9, 6], np.c_[np.ones(12), np.repeat([0, 1, 2], 4)]
    fit = on_edge(ab.fit, model, y, x, init=init)
    # The line through the origin, whose slope is unbiased.
    assert_allclose(fit.coef, [0, 35 / 12], atol=1e-6)
    assert_allclose(fit.se, [np.nan, 35**0.5 / 12], rtol=1e-6)

    with pytest.warns(ab.AutobiasWarning, match="boundary"):
        study = ab.study(model, np.array([0.4, 2]), x, methods=("ml", "mean"), replicates=60, key=0)
    assert (study.status["ml"] == ab.Status.BOUNDARY).sum() > 5
    assert (study.status["mean"] == study.status["ml"]).all()


@pytest.mark.parametrize("seed", slow_except(range(6), 0))
def test_a_risk_of_one_does_not_hide_a_risk_of_zero(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(3, 200, 4)
    events = np.array([rng.integers(1, sizes[0]), sizes[1], 0, rng.integers(1, sizes[3])])
    y = np.concatenate([np.arange(n) < k for n, k in zip(sizes, events, strict=True)])
    data = {"g": np.repeat(list("abcd"), sizes), "y": y * 1}
    with pytest.warns(ab.AutobiasWarning):
        fit = ab.regress("y ~ g", data, families.Binomial("log"), method="ml")
    a, b, d = np.log((events / sizes)[[0, 1, 3]])
    assert fit.status == ab.Status.INFINITE
    assert_allclose(fit.coef, [a, b - a, -np.inf, d - a], atol=1e-6)


def test_a_table_tests_a_variance_on_its_one_side(tmp_path):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.normal(size=12), "v": np.full(12, 0.1)})
    fit = ab.regress("y ~ 1", data, families.MetaAnalysis("v"), method="ml")
    total = data.y.var(ddof=0)
    z = np.array([data.y.mean() / (total / 12) ** 0.5, (total - 0.1) / (total * (2 / 12) ** 0.5)])
    expected = [2, 1] * stats.norm.sf(abs(z))
    assert_allclose(fit.to_frame().pvalue, expected, rtol=1e-6)
    assert_allclose(fit.test(fit.names[1]).pvalue, expected[1], rtol=1e-6)
    fit.save(tmp_path / "fit", data=False)
    assert_allclose(ab.load(tmp_path / "fit").to_frame(0.9).pvalue, expected, rtol=1e-6)


def test_a_mean_past_its_range_is_not_predicted():
    data = {"x": [0, 1, 2, 3.0], "s": [2, 4, 6, 8], "f": [8, 6, 4, 2]}
    fit = ab.regress("cbind(s, f) ~ x", data, ab.families.Binomial("log"), method="ml")
    with pytest.warns(ab.AutobiasWarning, match="1 of 2 predictions are NaN"):
        table = fit.predict({"x": [1, 12]})
    assert table.iloc[1].isna().all()
    assert_allclose(table.estimate[0], np.exp(fit.coef.sum()))
