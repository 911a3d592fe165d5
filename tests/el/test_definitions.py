"""The ratio, its corrections and its calibrations against their definitions."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import autobias as ab

TIME = ab.datasets.clotting()["time"].to_numpy(float)
N = len(TIME)
PAIRS = np.random.default_rng(1).exponential(size=(N, 2))


def deviation(mean, row):
    return row - mean


def plain(g):
    """−2 log R for scalar g, by bisection."""
    if g.min() >= 0 or g.max() <= 0:
        return np.inf
    ends = (1 - 1e-13) * np.array([-1 / g.max(), -1 / g.min()])
    root = optimize.brentq(lambda t: np.sum(g / (1 + t * g)), *ends, xtol=1e-16)
    return 2 * np.log1p(root * g).sum()


def adjusted(mean):
    g = TIME - mean
    return plain(np.append(g, -np.log(N) / 2 * g.mean()))


def balanced(mean):
    g = TIME - mean
    point = -1.9 * np.sign(g.mean()) * g.std(ddof=1)
    return plain(np.append(g, [point, 2 * g.mean() - point]))


def penalised(mean):
    def cost(nu):
        return plain(TIME - nu) + N**2 * (nu - mean) ** 2 / TIME.var()

    bounds = TIME.min(), TIME.max()
    return optimize.minimize_scalar(cost, bounds=bounds, options={"xatol": 1e-10}).fun


def extended(mean):
    def image(nu):
        return TIME.mean() + (1 + plain(TIME - nu) / (2 * N)) * (nu - TIME.mean()) - mean

    return plain(TIME - optimize.brentq(image, TIME.min() + 1e-9, TIME.max() - 1e-9, xtol=1e-13))


@pytest.mark.parametrize("definition", [adjusted, balanced, penalised, extended])
def test_corrections_follow_their_definitions(definition):
    fit = ab.el.mean(TIME, correction=definition.__name__)
    for mean in (5.0, 25.0, 60.0, 130.0):
        assert_allclose(fit.test(mean).statistic, definition(mean), rtol=1e-6)
    assert_allclose(fit.test(TIME.mean()).statistic, 0, atol=1e-12)
    assert_allclose([definition(limit) for limit in fit.confint()[0]], stats.chi2.isf(0.05, 1))


def test_a_bounded_statistic_gives_the_whole_line():
    limits = ab.el.mean(TIME, correction="adjusted").confint(0.9999)
    assert limits.tolist() == [[-np.inf, np.inf]]


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.floats(-0.2, 1.2))
def test_statistic_is_finite_exactly_inside_the_hull(seed, position):
    y = np.random.default_rng(seed).lognormal(0, 2, N).round(1)
    mean = y.min() + round(position, 6) * np.ptp(y)
    test, expected = ab.el.test(deviation, mean, y), plain(y - mean)
    assert_allclose(test.statistic, expected, rtol=1e-7, atol=1e-12)
    assert (test.status == ab.Status.OUTSIDE) == np.isinf(expected)


@settings(max_examples=40)
@given(st.integers(0, 10**6))
def test_hull_in_two_dimensions_and_affine_invariance(seed):
    rng = np.random.default_rng(seed)
    mean, matrix = rng.exponential(size=2), rng.normal(size=(2, 2)) * [1e-5, 1e5]
    constraints = {"A_eq": [*PAIRS.T, np.ones(N)], "b_eq": [*mean, 1]}
    statistic = ab.el.test(deviation, mean, PAIRS).statistic
    assert np.isfinite(statistic) == optimize.linprog(np.zeros(N), **constraints).success
    assert_allclose(ab.el.test(deviation, mean @ matrix, PAIRS @ matrix).statistic, statistic)


def test_a_face_of_the_hull_is_outside():
    points = np.vstack([[[0, 0], [3, 3]], PAIRS[2:].cumsum(axis=1)])
    test = ab.el.test(deviation, [1.0, 1.0], points)
    assert (test.statistic, test.pvalue, test.status) == (np.inf, 0, ab.Status.OUTSIDE)
    assert np.isnan(test.weights).all()
    assert np.isfinite(ab.el.test(deviation, [1.0, 1.00001], points).statistic)


def test_frequencies_are_repeated_rows():
    counts = np.arange(N) % 3
    fit, repeated = ab.el.mean(TIME, weights=counts), np.repeat(TIME, counts)
    assert_allclose(fit.confint(0.9, "bartlett"), ab.el.mean(repeated).confint(0.9, "bartlett"))
    assert_allclose(fit.test(50).statistic, plain(repeated - 50))
    assert counts[TIME.argmax()] == 0
    assert fit.test(repeated.max() + 1).statistic == np.inf


def test_probability_is_the_binomial_ratio():
    expected = 2 * (stats.binom.logpmf(5, N, 5 / N) - stats.binom.logpmf(5, N, 0.5))
    assert_allclose(ab.el.probability(np.arange(N) < 5).test(0.5).statistic, expected)


def test_gradient_is_the_multiplier():
    slope = jax.grad(lambda mean: ab.el.test(deviation, mean, TIME).statistic)(25.0)
    assert_allclose(slope, (plain(TIME - 25.0001) - plain(TIME - 24.9999)) / 2e-4, rtol=1e-6)


def test_f_and_bartlett_thresholds():
    fit = ab.el.mean(TIME)
    a = stats.kurtosis(TIME, fisher=False) / 2 - stats.skew(TIME) ** 2 / 3
    thresholds = {"f": stats.f.isf(0.1, 1, N - 1), "bartlett": (1 + a / N) * stats.chi2.isf(0.1, 1)}
    for method, threshold in thresholds.items():
        for limit in fit.confint(0.9, method)[0]:
            assert_allclose(plain(TIME - limit), threshold)
            assert_allclose(fit.test(limit, method).pvalue, 0.1)


@pytest.mark.filterwarnings("ignore:.*outside their hull")
def test_bootstrap_matches_a_plain_loop():
    samples = np.random.default_rng(0).choice(TIME, (4000, N))
    draws = np.array([plain(y - TIME.mean()) for y in samples])
    fit = ab.el.mean(TIME)
    upper = fit.confint(0.9, "bootstrap", replicates=9999)[0, 1]
    assert_allclose(np.mean(draws <= plain(TIME - upper)), 0.9, atol=0.02)
    assert_allclose(fit.test(upper, "bootstrap", replicates=9999).pvalue, 0.1, atol=3e-4)
    factor = fit.test(25, "bootstrap_bartlett", replicates=9999).factor
    assert_allclose(factor, draws[np.isfinite(draws)].mean(), rtol=0.15)


def test_region_is_a_contour_and_a_ratio_of_means_is_fiellers():
    fit = ab.el.mean(PAIRS)
    curve = fit.region(0.9, points=12)
    assert_allclose([ab.el.test(deviation, point, PAIRS).pvalue for point in curve], [0.1] * 13)
    ratio = fit.quantity(lambda theta: theta["mean"][0] / theta["mean"][1])
    found = [plain(PAIRS @ [1, -limit]) for limit in ratio.confint()[0]]
    assert_allclose(found, stats.chi2.isf(0.05, 1))


def test_auxiliary_information():
    fit = ab.el.fit(lambda mean, row: (row[0] - mean, row[1] - 1.2), PAIRS, init=-50.0)
    known = ab.el.test(deviation, 1.2, PAIRS[:, 1])
    assert_allclose(fit.weights, known.weights, rtol=1e-6)
    assert_allclose(fit.coef, known.weights @ PAIRS[:, 0])
    assert_allclose(fit.goodness_of_fit().pvalue, known.pvalue)
    joint = ab.el.test(deviation, [1.0, 1.2], PAIRS).statistic
    assert_allclose(fit.test(1.0).statistic, joint - known.statistic)
    with pytest.warns(ab.AutobiasWarning, match="No reweighting"):
        conflict = ab.el.fit(lambda mean, row: (row[0] - mean, row[1] - 1.2), PAIRS + 2, init=0.0)
    assert conflict.status == ab.Status.OUTSIDE


@pytest.mark.parametrize("probability", [0.25, 0.5, 0.8])
def test_quantiles(probability):
    fit = ab.el.quantile(TIME, probability)
    assert fit.coef == np.quantile(TIME, probability, method="inverted_cdf")
    assert fit.test(fit.coef[0]).statistic == pytest.approx(0, abs=1e-12)
    for value in (18.5, 30.0, 100.0):
        assert_allclose(fit.test(value).statistic, plain((value >= TIME) - probability), atol=1e-12)
    # Beyond the data it is the binomial's ratio for all the rows falling on one side.
    for value, chance in (11.0, 1 - probability), (200.0, probability):
        assert fit.test(value).statistic == pytest.approx(-2 * N * np.log(chance))
    # At an observation, the better of counting its ties as below or above.
    accepted = [
        value
        for value in np.unique(TIME)
        if min(plain(side - probability) for side in (value > TIME, value >= TIME)) < 3.8415
    ]
    assert fit.confint().tolist() == [[accepted[0], accepted[-1]]]
    assert_allclose([fit.test(value).weights.sum() for value in TIME], 1)


def test_heavy_ties_keep_the_median():
    fit = ab.el.quantile(np.repeat([1.0, 2.0, 3.0], [2, 14, 2]))
    assert (fit.test(2).pvalue, fit.confint().tolist()) == (1, [[2, 2]])


def test_a_quantile_that_the_sample_cannot_reach_has_no_limit_there():
    assert ab.el.quantile(TIME, 0.99).confint()[0, 1] == np.inf


def test_the_balanced_ratio_tends_to_hotellings():
    gap, s = PAIRS.mean(axis=0) - [1.5, 0.5], 1e4
    hotelling = N * gap @ np.linalg.solve(np.cov(PAIRS.T), gap)
    found = ab.el.test(deviation, [1.5, 0.5], PAIRS, correction=ab.el.Balanced(s)).statistic
    assert_allclose(2 * N * s**2 / (N + 2) ** 2 * found, hotelling, rtol=1e-3)


def test_a_quantity_is_named_after_tau_and_may_be_long():
    design = np.random.default_rng(0).normal(size=(2500, 2))
    means = ab.el.mean(PAIRS)
    predicted = means.quantity(lambda theta: design @ theta["mean"])
    assert predicted.names[:2] == ["tau[0]", "tau[1]"]
    assert_allclose(predicted.se, np.sqrt(np.sum(design @ means.cov * design, axis=1)))
    assert predicted.confint(method="wald", parameters="tau").shape == (2500, 2)


def test_a_finished_fit_can_be_used_inside_jit():
    fit = ab.el.mean(TIME)
    limits, test = jax.jit(lambda value: (fit.confint(), fit.test(value)))(30.0)
    assert_allclose(limits, fit.confint())
    assert_allclose(test.pvalue, fit.test(30.0).pvalue)
