"""Simulated bridges, and indirect estimators inside studies."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from models import moving_average, nitrogen_dioxide


def assert_calibrated(study):
    table = study.to_frame()
    assert table.query("measure == 'failed'")["value"].sum() == 0
    for measure, expected in (("coverage", 0.95), ("median_bias", 0)):
        rows = table[table["measure"] == measure]
        assert len(rows) == 2
        assert (abs(rows["value"] - expected) < 3 * rows["mcse"]).all()


@pytest.mark.slow
def test_moving_average_covers():
    assert_calibrated(moving_average.study(256))


@pytest.mark.slow
def test_validation_data_recover_the_truth_and_cover():
    assert_calibrated(nitrogen_dioxide.study(400))


def test_one_simulation_doubles_the_variance():
    def simulate(key, mean):
        # The identity, through functions that branch inside but must count as smooth.
        return jnp.log(jnp.expm1(jax.nn.softplus(mean))) + jax.random.normal(key, (50,))

    y = simulate(jax.random.key(0), 1.0)
    fit = ab.indirect.fit(jnp.mean, y, init=0.0, simulate=simulate, cov=0.02, simulations=1, key=0)
    assert_allclose(fit.cov, 0.04)
    # The same key as the data's must not replay their noise.
    assert abs(fit.coef[0] - 1) > 1e-3


@pytest.mark.slow
def test_discrete_data_from_a_far_start():
    def simulate(key, theta):
        present, size = jax.random.uniform(key, (2, 200))
        return (present < theta["p"]) * jnp.ceil(-theta["scale"] * jnp.log(size))

    y = np.asarray(simulate(jax.random.key(1), {"p": 0.6, "scale": 20.0}))
    moments = ab.indirect.Means(lambda y: (y > 0, y))
    fit = ab.indirect.fit(moments, y, init={"p": 0.3, "scale": 1.0}, simulate=simulate)
    share, mean = np.mean(y > 0), y[y > 0].mean()
    exact = np.array([share, -1 / np.log1p(-1 / mean)])
    se = np.sqrt([share * (1 - share) / 200, exact[1] ** 2 / np.sum(y > 0)])
    assert_allclose((fit.coef - exact) / se, 0, atol=0.3)
    assert_allclose(np.sqrt(np.diag(fit.cov)), se, rtol=0.08)


def test_simulated_parts_are_not_matched_by_guesswork():
    x, y = np.random.default_rng(0).normal(size=(2, 50))

    def draw(key, slope):
        return slope * x + jax.random.normal(key, (50,))

    for statistic, data, simulate in [
        (lambda data: data[0] @ data[1], (x, y), draw),
        (lambda data: data["y"].var(), {"y": y, "x": x}, lambda *given: (draw(*given), x)),
    ]:
        with pytest.raises(ab.AutobiasError, match="like the observed"):
            ab.indirect.fit(statistic, data, init=1.0, simulate=simulate)
    naive = ab.Model(lambda slope, y, x: -((y - slope * x) ** 2) / 2)
    fit = ab.indirect.fit(naive, (y, x), init=1.0, simulate=draw)
    assert_allclose(fit.coef, x @ y / (x @ x), atol=0.3 / np.sqrt(x @ x))


def test_weights_that_swing_about_their_fixed_point_settle():
    # With the exact bridge and variance of an exponential, the fixed point is the mean. For these
    # data H is 10.04 there, and plain reweighting has a slope of −1.3.
    y = np.random.default_rng(2).gamma(0.7, 1 / 0.7, 48)
    means = ab.indirect.Means(lambda y: jnp.stack([y, jnp.log(y)]))
    found = ab.indirect.fit(
        means, y, init=1.0, simulate=lambda key, m: m * jax.random.exponential(key, (48,)), key=0
    )
    assert found.converged and abs(found.coef[0] - y.mean()) < found.se / 4
    assert_allclose(found.goodness_of_fit().statistic, 10.04, rtol=0.15)
