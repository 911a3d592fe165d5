"""Peaks that no single row shows, and ratios where there are several, against grids."""

import jax
import jax.numpy as jnp
import jax.scipy.stats as js
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import autobias as ab

CAUCHY = ab.Model(lambda centre, y: js.cauchy.logpdf(y, centre), ab.support.real)


def test_a_peak_beside_the_edge_of_the_parameter_space_is_found():
    def correlated(r, y):
        form = y[0] ** 2 - 2 * r * y[0] * y[1] + y[1] ** 2
        return -(form / (1 - r * r) + jnp.log(1 - r * r)) / 2

    y = 0.4 * np.random.default_rng(5).normal(size=(8, 2))
    grid = np.linspace(-0.999, 0.999, 1999)
    best = grid[correlated(grid, y.T[..., None]).sum(0).argmax()]
    assert_allclose(ab.fit(correlated, y, init=-0.5, method="ml").coef, best, atol=1e-3)


@pytest.mark.parametrize("has_contrast", [False, True])
def test_a_common_mean_under_unequal_variances_is_on_the_higher_peak(has_contrast):
    def normal(theta, y, group):
        sd = jnp.exp(theta[1] + theta[2] * group) if has_contrast else jnp.exp(theta[1:])[group]
        return js.norm.logpdf(y, theta[0], sd)

    model = ab.Model(normal, ab.support.real, expectation="observed")
    grid = np.linspace(-1, 6, 7001)
    group = np.repeat([0, 1], [7, 9])
    for seed in range(4):
        y = np.random.default_rng(seed).normal(5 * group, 0.3)
        squares = [((y[group == j, None] - grid) ** 2).mean(0) for j in (0, 1)]
        best = grid[(7 * np.log(squares[0]) + 9 * np.log(squares[1])).argmin()]
        other = 5.0 * (best < 2.5)
        logs = [np.log(((y[group == j] - other) ** 2).mean()) / 2 for j in (0, 1)]
        init = np.array([other, logs[0], logs[1] - has_contrast * logs[0]])
        assert_allclose(ab.fit(model, y, group, init=init, method="ml").coef[0], best, atol=1e-3)


def test_profile_intervals_span_every_peak_that_the_ratio_accepts():
    draws = {"n": 4, "replicates": 40, "key": 0}
    study = ab.study(CAUCHY, 0.0, methods="ml", intervals=["profile"], **draws)
    widths = []
    for y in np.asarray(ab.simulate(CAUCHY, 0.0, **draws)):
        grid = np.ravel(y[:, None] + np.linspace(-30, 30, 12001))
        heights = -np.log1p((y[:, None] - grid) ** 2).sum(0)
        widths.append(np.ptp(grid[2 * (heights.max() - heights) < stats.chi2.isf(0.05, 1)]))
    found = study.to_frame().query("measure == 'width'").value
    assert_allclose(found, np.mean(widths), atol=0.01)
    fit = ab.fit(CAUCHY, [-5, -4.8, 4.7, 5, 0.5], init=0.0, method="ml")
    assert_allclose(fit.confint(method="profile"), [[-5.653, 5.737]], atol=1e-3)


def test_a_ratio_takes_the_highest_restricted_peak():
    x = np.repeat([0.0, 1.0], [7, 9])
    y = np.repeat([0, 10, 0, 10, 20], [4, 3, 2, 3, 4]) + np.random.default_rng(0).normal(0, 0.1, 16)
    model = ab.Model(lambda b, y, x: js.cauchy.logpdf(y, b[0] + b[1] * x), ab.support.real)
    fit = ab.fit(model, y, x, init=np.zeros(2), method="ml")
    grid = np.linspace(-12, 22, 17001)
    for slope in -10, 0, 10:
        best = stats.cauchy.logpdf((y - slope * x)[:, None], grid).sum(0).max()
        found = fit.test({"theta[1]": slope}, "lr").statistic
        assert_allclose(found, 2 * (fit.loglik - best), atol=1e-3)


def test_outliers_of_high_leverage_do_not_hold_the_line():
    x = np.r_[np.linspace(0, 2, 14), 8, 8.3, 8.6]
    y = np.r_[2 * x[:14], 0, 0.2, -0.1] + np.random.default_rng(1).normal(0, 0.15, 17)

    def loglik(t, y, x):
        return js.t.logpdf(y, 2, t[0] + t[1] * x, t[2])

    fit = ab.fit(loglik, y, x, init=np.array([2.0, 0, 1]), method="ml")
    best = optimize.minimize(
        lambda t: -stats.t.logpdf(y, 2, t[0] + t[1] * x, np.exp(t[2])).sum(), [0, 2, -2]
    )
    assert_allclose(fit.coef[:2], best.x[:2], atol=1e-4)


def test_a_position_from_precise_ranges_is_on_the_right_side():
    x = np.array([[0, 0], [10, 0.5], [5, -0.5], [2, 1.0], [8, 1]] * 2)
    y = np.hypot(*(x - [4, -6]).T) + np.random.default_rng(0).normal(0, 0.1, 10)

    def loglik(t, y, x):
        return js.norm.logpdf(y, jnp.sqrt(((x - t) ** 2).sum()), 0.1)

    best = optimize.least_squares(lambda t: y - np.hypot(*(x - t).T), [4, -6]).x
    assert_allclose(ab.fit(loglik, y, x, init=np.array([5.0, 3]), method="ml").coef, best, 1e-5)


def test_a_bump_that_is_started_in_the_noise_is_found():
    x = np.linspace(0, 20, 41)
    y = 3 * np.exp(-((x - 15) ** 2) / 2) + np.random.default_rng(1).normal(0, 0.1, 41)

    def loglik(t, y, x):
        return js.norm.logpdf(y, t[0] * jnp.exp(-((x - t[1]) ** 2) / 2), t[2])

    best = optimize.least_squares(lambda t: y - t[0] * np.exp(-((x - t[1]) ** 2) / 2), [3, 15]).x
    fit = ab.fit(loglik, y, x, init=np.array([1.0, 5, 1]), method="ml")
    assert_allclose(fit.coef[:2], best, 1e-5)


def restricted_profile(y, x, g, ratio, is_reml):
    """Of a random intercept, at a ratio of its variance to the rows'. And the slope there."""
    sizes = np.bincount(g)
    table = np.column_stack([np.ones(len(y)), x, y])
    means = np.column_stack([np.bincount(g, column) / sizes for column in table.T])
    table = table - ((1 - (1 + sizes * ratio) ** -0.5)[:, None] * means)[g]
    design = table[:, :2]
    coef, (squares,), *_ = np.linalg.lstsq(design, table[:, 2])
    penalty = is_reml * np.linalg.slogdet(design.T @ design)[1] + np.log1p(sizes * ratio).sum()
    return -((len(y) - 2 * is_reml) * np.log(squares) + penalty) / 2, coef[1]


@pytest.mark.filterwarnings("ignore:.*boundary")
@pytest.mark.parametrize("method", ["mean", "ml"])
@pytest.mark.parametrize(("spread", "noise"), [(3, 0.25), (30, 0.05), (3, 2)])
@pytest.mark.parametrize("sizes", [np.full(30, 4), np.arange(1, 10)])
def test_slopes_within_and_between_clusters_each_have_a_peak(sizes, spread, noise, method):
    rng, g = np.random.default_rng(3), np.repeat(np.arange(len(sizes)), sizes)
    between, within = rng.normal(0, spread, len(sizes))[g], rng.normal(0, 0.4, len(g))
    x, y = between + within, between - within + rng.normal(0, noise, len(g))
    data = {"y": y, "x": x, "g": g}
    fit = ab.regress("y ~ x + (1 | g)", data, ab.families.Gaussian(), method=method)
    ratios = np.r_[0, np.geomspace(1e-3, 1e8, 300), fit.coef[3] / fit.coef[2]]
    heights, slopes = np.transpose(
        [restricted_profile(y, x, g, r, method == "mean") for r in ratios]
    )
    assert heights[-1] > heights.max() - 1e-6
    assert_allclose(fit.coef[1], slopes[-1], atol=1e-5)


def test_so_do_those_of_large_counts():
    rng, g = np.random.default_rng(1), np.arange(80) // 10
    between, within = rng.normal(0, 1, 8)[g], rng.normal(0, 0.105, 80)
    x, y = between + within, rng.poisson(np.exp(3 + between - within))
    u = np.linspace(-7, 7, 2001)

    def deviance(p):
        eta = (p[0] + p[1] * x)[:, None] + p[2] * u
        by_cluster = (y[:, None] * eta - np.exp(eta)).reshape(8, 10, -1).sum(1)
        return -special.logsumexp(by_cluster - u * u / 2, 1).sum()

    low, high = (optimize.minimize(deviance, start) for start in ([3, 1, 0.05], [3, -1, 1.5]))
    assert low.fun > high.fun + 1
    fit = ab.regress(
        "y ~ x + (1 | g)", {"y": y, "x": x, "g": g}, ab.families.Poisson(), method="ml"
    )
    assert_allclose(fit.coef, high.x ** [1, 1, 2], 1e-3)


@pytest.mark.parametrize("estimates_scale", [False, True])
def test_a_change_point_is_found_where_the_levels_must_change_with_it(estimates_scale):
    def loglik(t, y, x):
        mean = t[0] + t[1] * jax.nn.sigmoid(4 * (x - t[2]))
        return js.norm.logpdf(y, mean, t[3] if estimates_scale else 0.3)

    x = np.linspace(0, 10, 60)
    y = (x > 2) + 1.6 * (x > 8) + np.random.default_rng(7).normal(0, 0.3, 60)
    grid = np.linspace(0.5, 9.5, 901)
    squares = [np.polyfit(special.expit(4 * (x - c)), y, 1, full=True)[1] for c in grid]
    fit = ab.fit(loglik, y, x, init=np.array([0, 1, 2, 0.3])[: 3 + estimates_scale], method="ml")
    assert_allclose(fit.coef[2], grid[np.argmin(squares)], atol=0.01)
