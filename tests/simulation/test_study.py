"""Simulation: the derived sampler, the measures, and the bias of every estimator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import autobias as ab
from autobias.estimators import AdjustedScore, Bootstrap, Indirect, Jackknife, mean_adjustment
from models import censored_exponential, endometrial
from tests.estimation.likelihoods import EXPONENTIAL, assert_within_mcse, gamma, measure, poisson

n = 16
# The ML estimate of a rate has expectation (1 + b)·rate.
b = 1 / (n - 1)


def rate_study(methods, replicates=1500, **options):
    return ab.study(EXPONENTIAL, 1.0, n=n, methods=methods, replicates=replicates, key=0, **options)


def bias_against_unbiased(study, method):
    """Differences from an exactly unbiased estimator have far less Monte Carlo error."""
    gaps = study.estimates[method][:, 0] - study.estimates["ml"][:, 0] / (1 + b)
    return gaps.mean(), gaps.std() / np.sqrt(len(gaps))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "expected", "slack"),
    [
        ("mean", 0, 1e-6),
        ("correction", 0, 1e-6),
        ("jeffreys", 0, 1e-6),
        # These leave a term of order 1/n² or less, with no closed form.
        ("jackknife", 0, 2 / n**2),
        (Bootstrap(50, "case"), 0, 2 / n**2),
        (Indirect(30), 0, 1 / (n * 30)),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_each_estimator_removes_the_bias_that_theory_says(method, expected, slack):
    study = rate_study({"ml": "ml", "reduced": method}, 500)
    assert_within_mcse(bias_against_unbiased(study, "ml"), b)
    assert_within_mcse(bias_against_unbiased(study, "reduced"), expected, slack)


@pytest.mark.slow
@pytest.mark.parametrize(("inner", "samples"), [(0, 200), (1, 800), (3, 400)])
def test_each_level_of_the_bootstrap_removes_one_more_term(inner, samples):
    # Five observations make the second term, b², large enough to see beside Monte Carlo error.
    b, methods = 1 / 4, {"ml": "ml", "reduced": Bootstrap(samples, inner=inner)}
    study = ab.study(EXPONENTIAL, 1.0, n=5, methods=methods, replicates=100, key=0)
    # The ratio does not depend on the data. Times 1 + b, its mean is 1 − b² or 1 + b³.
    ratio = study.estimates["reduced"][:, 0] / study.estimates["ml"][:, 0]
    assert_within_mcse((ratio.mean(), stats.sem(ratio)), 1 - b + b**2 * (inner > 0))
    assert 7 * stats.sem(ratio) < b**2


def test_empirical_bias_reduction_leaves_a_term_of_second_order():
    def exact_bias(n):
        # The estimate is u/ȳ, where u solves a quadratic and is independent of ȳ.
        y = np.random.default_rng(0).exponential(size=(50_000, n))
        a = np.mean(y**2, axis=1) / y.mean(axis=1) ** 2
        return np.mean((np.sqrt((n - 1) ** 2 + 4 * a * n) - n + 1) / (2 * a)) * n / (n - 1) - 1

    study = rate_study(("ml", "empirical"))
    assert_within_mcse(bias_against_unbiased(study, "empirical"), exact_bias(n))
    assert exact_bias(n) < b / 3 and exact_bias(4 * n) < exact_bias(n) / 10


@pytest.mark.slow
def test_second_order_jackknife_removes_the_next_term():
    study = rate_study({"ml": "ml", "second": Jackknife(order=2)})
    # E[estimate from m observations] is m/(m − 1).
    expected = (n**3 / (n - 1) - 2 * (n - 1) ** 3 / (n - 2) + (n - 2) ** 3 / (n - 3)) / 2 - 1
    assert_within_mcse(bias_against_unbiased(study, "second"), expected)


def test_indirect_with_a_discrete_response():
    model, x, y = ab.Model(poisson, ab.support.counts), np.ones((8, 1)), np.array([2.0, 3] * 4)
    fit = ab.fit(model, y, x, init=[0.0], method=Indirect(20_000))
    totals = np.arange(1, 200)
    mean_ml = stats.poisson.pmf(totals, 8 * np.exp(fit.coef[0])) @ np.log(totals / 8)
    assert_within_mcse((mean_ml, fit.se[0] / np.sqrt(20_000)), np.log(2.5))


@pytest.mark.quick
def test_measures_against_the_exact_distribution():
    study = rate_study(("ml", "median"), 20_000, levels=(0.9, 0.95))
    total, mse = stats.gamma(n), (n + 2) / ((n - 1) * (n - 2))
    expected = {
        "bias": b,
        "percent_bias": 100 * b,
        "median_bias": n / total.median() - 1,
        "empirical_se": np.sqrt(mse - b**2),
        "model_se": np.sqrt(n / ((n - 1) * (n - 2))),
        "mse": mse,
        "percent_mse": 100 * mse,
        "rmse": np.sqrt(mse),
    }
    for name, value in expected.items():
        assert_within_mcse(measure(study, "ml", name), value)
    reach = stats.norm.ppf(0.95) / np.sqrt(n)
    coverage = np.diff(total.cdf([n * (1 - reach), n * (1 + reach)]))[0]
    assert_within_mcse(measure(study, "ml", "coverage", level=0.9), coverage)
    assert_within_mcse(measure(study, "ml", "width", level=0.9), 2 * reach * (1 + b))
    assert_within_mcse(measure(study, "median", "median_bias"), 0)
    nearer = study.pitman("median", "ml").iloc[0]
    assert_within_mcse((nearer.value, nearer.mcse), total.cdf(n - 1 / 6))


def test_intervals_and_tests_in_a_study():
    tests = {"true": ({"theta": 1.0}, "lr"), "false": ({"theta": 2.0}, "score")}
    intervals = ("profile", "score", "studentised", "percentile")
    study = rate_study("ml", 400, intervals=intervals, tests=tests, resamples=39)
    total, z = stats.gamma(n), stats.norm.ppf(0.975)
    accepted = np.array([n - z * np.sqrt(n), n + z * np.sqrt(n)])
    by_score = measure(study, "ml", "coverage", interval="score")
    assert_within_mcse(by_score, np.diff(total.cdf(accepted))[0])
    assert_within_mcse(measure(study, "ml", "coverage", interval="studentised"), 0.95)
    by_ratio = measure(study, "ml", "coverage", interval="profile")
    assert_within_mcse(by_ratio, 0.948)
    assert measure(study, "ml", "rejection", "true")[0] == pytest.approx(1 - by_ratio[0])
    power = 1 - np.diff(total.cdf(accepted / 2))[0]
    assert_within_mcse(measure(study, "ml", "rejection", "false"), power)


def test_draws_depend_only_on_the_key_and_the_index():
    few, many = (ab.simulate(EXPONENTIAL, 1.0, n=n, replicates=r, key=0) for r in (7, 1500))
    assert_array_equal(few, many[:7])
    assert_allclose(rate_study("ml").estimates["ml"][:, 0], 1 / many.mean(axis=1), rtol=1e-6)
    assert not np.any(few == ab.simulate(EXPONENTIAL, 1.0, n=n, replicates=7, key=1))


def test_functions_of_the_data_and_data_from_another_model():
    def with_numpy(y):
        return 1 / np.mean(np.asarray(y)), 0.3

    methods = {"ml": "ml", "jax": lambda y: 1 / jnp.mean(y), "numpy": with_numpy}
    study = rate_study(methods, 400, source=(gamma, [4.0, 0.5]))
    assert_allclose(study.estimates["jax"], study.estimates["ml"], rtol=1e-6)
    assert_allclose(study.estimates["numpy"], study.estimates["jax"], rtol=1e-12)
    assert_within_mcse(measure(study, "ml", "bias"), 32 / 63 - 1)


def test_a_function_that_raises_counts_as_failed():
    def fragile(y):
        if np.asarray(y)[0] > 2:
            raise RuntimeError("too large")
        return 1.0

    with pytest.warns(ab.AutobiasWarning) as caught:
        study = rate_study([fragile], 200)
    first = ab.simulate(EXPONENTIAL, 1.0, n=n, replicates=200, key=0)[:, 0]
    assert_array_equal(study.converged["fragile"], first <= 2)
    assert "too large" in str(caught[0].message)


def test_a_new_estimator_is_a_few_lines():
    class Twice(AdjustedScore):
        def adjustment(self, moments):
            return 2 * mean_adjustment(moments)

    study = rate_study({"ml": "ml", "twice": Twice()}, 50)
    assert_allclose(study.estimates["twice"], study.estimates["ml"] * (n - 2) / n, rtol=1e-6)


def test_infinite_replicates_are_counted():
    y, x = endometrial.data()
    fit = ab.fit(endometrial.MODEL, y, x, init=endometrial.INIT)
    with pytest.warns(ab.AutobiasWarning, match="ml: .* infinite estimate"):
        study = ab.study(fit.model, fit.params, x, methods=("ml", "mean"), replicates=1000, key=0)
    drawn = ab.simulate(fit.model, fit.params, x, replicates=1000, key=0)
    separated = drawn[:, x[:, 1] == 1].all(axis=1)
    assert np.all(study.estimates["ml"][separated, 1] == np.inf)
    assert np.mean(np.isinf(study.estimates["ml"][~separated])) < 0.005
    assert set(study.status["ml"]) == {ab.Status.CONVERGED, ab.Status.INFINITE}
    assert study.converged["mean"].all()


def student(theta, y):
    return jax.scipy.stats.t.logpdf(y, 1.0, theta[0], theta[1])


@pytest.mark.parametrize(
    ("loglik", "theta", "distribution"),
    [
        (gamma, [0.3, 1e4], stats.gamma(0.3, scale=1e4)),
        (student, [50.0, 0.01], stats.cauchy(50, 0.01)),
    ],
)
def test_continuous_draws(loglik, theta, distribution):
    y = ab.simulate(loglik, theta, n=20, replicates=5000, key=0).ravel()
    assert stats.kstest(y, distribution.cdf).pvalue > 0.001
    assert len(np.unique(y)) == len(y)


def test_count_and_censored_draws():
    means = np.array([0.01, 3.0, 1e6])
    y = ab.simulate(
        ab.Model(poisson, ab.support.counts),
        [1.0],
        np.log(means)[:, None],
        replicates=20_000,
        key=0,
    )
    assert np.all(np.abs(y.mean(axis=0) - means) < 3.5 * np.sqrt(means / 20_000))
    assert_allclose(y.var(axis=0)[1:], means[1:], rtol=0.04)
    limits = np.linspace(1, 3, 15)
    y = ab.simulate(censored_exponential.MODEL, 0.7, limits, replicates=20_000, key=0)
    assert_allclose(np.mean(y == limits, axis=0), np.exp(-0.7 * limits), atol=0.012)
    assert np.all(y <= limits)


def test_wald_coverage_counts_a_proportion_of_zero():
    model = ab.Model(lambda p, y: jax.scipy.stats.bernoulli.logpmf(y, p), ab.support.binary)
    design = {"n": 12, "replicates": 200, "key": 0}
    with pytest.warns(ab.AutobiasWarning, match="on the boundary"):
        study = ab.study(model, 0.1, methods="ml", **design)
    p = np.asarray(ab.simulate(model, 0.1, **design)).mean(1)
    covers = abs(p - 0.1) <= stats.norm.ppf(0.975) * np.sqrt(p * (1 - p) / 12)
    row = study.to_frame().query("measure == 'coverage'")
    assert_allclose(row[["value", "replicates"]], [[covers.mean(), 200]])
