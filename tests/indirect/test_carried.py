"""What a fit takes from the user's data and hands on: pandas' meanings, weights and clusters."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias import indirect

RANDOM = np.random.default_rng(0)
Y, W = RANDOM.exponential(size=20), RANDOM.integers(1, 4, 20)
MODEL = ab.Model(lambda rate, y: jnp.log(rate) - rate * y, ab.support.positive)


def rate(y, **options):
    return indirect.fit(indirect.Means(lambda y: y), y, init=1.0, bridge=lambda r: 1 / r, **options)


def test_one_step_keeps_the_weights():
    ml = 1 / np.average(Y, weights=W)
    counted = rate(Y, weights=W)
    for step in counted.one_step(MODEL, Y), counted.one_step(MODEL, Y.repeat(W)):
        assert_allclose([step.coef[0], step.se], [ml, ml / W.sum() ** 0.5], 1e-6)
    survey = ab.weights.sampling(50.5 * W)
    se = ml**2 * np.linalg.norm(W * (1 / ml - Y)) / W.sum()
    sampled = rate(Y, weights=survey)
    for step in sampled.one_step(MODEL, Y), counted.one_step(MODEL, Y, weights=survey):
        assert_allclose([step.coef[0], step.se], [ml, se], 1e-6)
    with pytest.raises(ab.AutobiasError, match="weights for its 20 rows"):
        counted.one_step(MODEL, Y[:15])


def test_a_statistic_of_a_series_or_frame_is_what_it_gives_there():
    def fit(statistic, data, init=1.0):
        return indirect.fit(statistic, data, init=init, bridge=lambda s: s, replicates=30)

    for series in pd.Series(Y), pl.Series(Y):
        assert_allclose(fit(lambda y: y.var(), series).coef, Y.var(ddof=1))
    frame = pd.DataFrame({"y": Y, "w": W})
    assert_allclose(fit(lambda d: d.mean(), frame, np.ones(2)).coef, frame.mean())
    assert_allclose(fit(lambda d: d["y"].std(), frame).coef, Y.std(ddof=1))
    with pytest.raises(ab.AutobiasError, match="by label"):
        fit(lambda y: (y[1:] * y[:-1]).mean(), frame.y)
    with pytest.raises(ab.AutobiasError, match="ddof=1"):
        jax.jit(lambda init: fit(lambda y: y.var(), frame.y, init).coef)(1.0)
    traced = jax.jit(lambda init: fit(lambda y: y.var(ddof=1), frame.y, init).coef)(1.0)
    assert_allclose(traced, Y.var(ddof=1))


def test_a_simulator_needs_a_statistic_that_means_the_same_on_arrays():
    def fit(statistic, y):
        def draw(key, mean):
            return mean + jax.random.normal(key, (20,))

        return indirect.fit(statistic, pd.Series(y), init=0.5, simulate=draw, replicates=30)

    with pytest.raises(ab.AutobiasError, match="ddof=1"):
        fit(lambda y: y.mean() / y.std(), Y)
    for y in Y - Y.mean(), Y.astype(np.float32):
        assert fit(lambda y: y.mean(), y).converged


def test_rows_repeated_within_clusters_change_no_cost():
    fits = rate(Y), rate(Y.repeat(4), clusters=np.arange(20).repeat(4))
    once, repeated = (indirect.select(fit, {"free": []}).cost for fit in fits)
    assert_allclose([once, repeated], np.log(20), 1e-6)
