"""With equations to spare, the lowest minimum is taken, and quantiles can lie beyond the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import autobias as ab
from tests.marks import slow

RNG = np.random.default_rng(0)
# The first mean gives θ = ±2, and only the second tells which.
DATA = RNG.normal([4.0, 2.0], [1.0, 6.0], (100, 2))


def equations(theta, row):
    return row - jnp.array([theta**2, theta])


def distance(theta):
    gap = DATA.mean(axis=0) - [theta**2, theta]
    return gap @ np.linalg.solve(np.cov(DATA.T), gap)


@pytest.mark.parametrize("fit", [ab.el.fit, ab.indirect.gmm])
def test_the_lower_of_two_minima_is_found_from_beside_the_other(fit):
    nearer, lower = (optimize.minimize_scalar(distance, (x, x + 0.1)) for x in (-2, 2))
    assert nearer.x < 0 < lower.x and lower.fun < nearer.fun
    found = fit(equations, DATA, init=-2.0)
    assert found.coef[0] == pytest.approx(lower.x, abs=0.01)
    assert found.goodness_of_fit().pvalue > 0.05


def test_a_quantile_that_may_pass_all_the_data_has_an_open_limit():
    y = np.sort(DATA[:20, 0])
    high = ab.el.quantile(y, 0.95)
    [[lower, upper]] = high.confint()
    assert lower in y and upper == np.inf
    assert ab.el.quantile(y, 0.05).confint()[0, 0] == -np.inf
    assert high.quantity(lambda q: -q["quantile"]).confint().tolist() == [[-np.inf, -lower]]
    # All 20 lie below the true quantile with chance 0.95²⁰.
    assert high.test(y[-1] + 1).pvalue == pytest.approx(stats.chi2.sf(-40 * np.log(0.95), 1))
    assert high.test(y[0] - 1).pvalue < 1e-20


@pytest.mark.parametrize("fit", [ab.indirect.gmm, slow(ab.el.fit)])
def test_replicates_and_bootstrap_samples_find_the_lower_minimum_too(fit):
    def source(key):
        return jnp.array([4.0, 2.0]) + jnp.array([1.0, 6.0]) * jax.random.normal(key, (100, 2))

    # The second mean is 6.7 standard errors from −2, so nearly every fit should leave its start.
    found = ab.study(fit(equations, DATA, init=-2.0), 2.0, source=source, replicates=30, key=1)
    assert all((estimates > 0).all() for estimates in found.estimates.values())
    # With a standard error of 2, its sign is wrong in 16% of samples, and is so beyond doubt in 2%.
    weak = (DATA - DATA.mean(0)) * [1, 20 / DATA[:, 1].std()] + [4, 2]
    samples = ab.bootstrap(fit(equations, weak, init=2.0), replicates=600, key=1).estimates
    assert 0.01 < (samples < 0).mean() < 0.05
