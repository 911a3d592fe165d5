"""Peaks that no single row shows, and ratios where there are several, against grids."""

import jax.numpy as jnp
import jax.scipy.stats as js
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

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
