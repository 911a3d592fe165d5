"""Clusters and time series, against the same sums written out by hand."""

import pickle

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats
from statsmodels.datasets import nile

import autobias as ab
from autobias import el

GENERATOR = np.random.default_rng(3)
N = 100
Y = signal.lfilter([1], [1, -0.5], GENERATOR.normal(size=N))
IDS = GENERATOR.permutation(np.repeat(np.arange(20), [2, 8] * 10))
FLOW = nile.load().data["volume"].to_numpy()
CRITICAL = stats.chi2.ppf(0.95, 1)


def plain(g):
    """−2 log R for scalar g, by bisection."""
    if g.min() >= 0 or g.max() <= 0:
        return np.inf
    ends = (1 - 1e-13) * np.array([-1 / g.max(), -1 / g.min()])
    root = optimize.brentq(lambda t: np.sum(g / (1 + t * g)), *ends, xtol=1e-16)
    return 2 * np.log1p(root * g).sum()


def by_clusters(g):
    return plain(np.bincount(IDS, g))


def by_blocks(g, lags):
    means = np.convolve(g, np.ones(lags + 1), "valid") / (lags + 1)
    return plain(means) * len(g) / (len(means) * (lags + 1))


def deviation(mean, y):
    return y - mean


def test_clusters_are_summed():
    fit = el.mean(Y, clusters=IDS)
    assert_allclose(fit.coef, Y.mean())
    assert_allclose(fit.cov, np.sum(np.bincount(IDS, Y - Y.mean()) ** 2) / N**2)
    assert_allclose([by_clusters(Y - end) for end in fit.confint()[0]], CRITICAL, rtol=1e-7)
    test = el.test(deviation, 0.3, Y, clusters=IDS, method="f")
    assert_allclose(test.statistic, by_clusters(Y - 0.3))
    assert_allclose(test.pvalue, stats.f.sf(test.statistic, 1, 19))
    assert (fit.n, fit.weights.shape, fit.lags) == (N, (20,), None)
    assert "Clusters: 20, of 2 to 8 rows." in str(pickle.loads(pickle.dumps(fit)).summary())


@given(st.integers(0, 20), st.floats(-0.4, 0.4))
def test_blocks_have_kitamuras_scaling(lags, mean):
    test = el.test(deviation, mean, Y, lags=lags)
    assert_allclose(test.statistic, by_blocks(Y - mean, lags), rtol=1e-8, atol=1e-12)


def test_blockwise_limits_and_the_automatic_choice():
    fit = el.mean(FLOW, lags="auto")
    # R's sandwich::bwAndrews gives 6.4986, so a block has 7 rows.
    assert fit.lags == 6
    assert_allclose([by_blocks(FLOW - end, 6) for end in fit.confint()[0]], CRITICAL, rtol=1e-7)
    means = np.convolve(FLOW, np.ones(7) / 7, "valid")
    assert_allclose([fit.coef[0], fit.cov[0, 0]], [means.mean(), means.var() * 7 / N])
    assert el.mean(GENERATOR.normal(size=N), lags="auto").lags == 4
    with pytest.raises(ab.AutobiasError, match=r"short for its dependence.*up to 24"):
        el.mean(Y.cumsum(), lags="auto")


@pytest.mark.slow
def test_lags_are_chosen_inside_a_trace():
    def chosen(y):
        fit = el.mean(y, lags="auto")
        return fit.lags, fit.test(0.3).statistic

    series = np.stack([(FLOW - 900) / 150, np.random.default_rng(0).normal(size=N)])
    lags, statistics = jax.jit(jax.vmap(chosen))(series)
    assert lags.tolist() == [6, 4]
    assert_allclose(
        statistics, [by_blocks(y - 0.3, int(k)) for y, k in zip(series, lags, strict=True)]
    )


@pytest.mark.parametrize("dependence", [{"clusters": np.arange(600) // 6}, {"lags": 11}], ids=str)
def test_the_bootstrap_draws_whole_units(dependence):
    # Were rows drawn, the statistic's mean would be far from 1.
    y = np.random.default_rng(0).normal(size=100).repeat(6)
    test = el.test(deviation, 0.0, y, method="bootstrap_bartlett", **dependence)
    assert 0.9 < test.factor < 1.25


@pytest.mark.parametrize("lags", [None, 3])
def test_a_quantile_inverts_the_ratio_of_its_indicators(lags):
    y = Y.round(1)
    ratio = by_clusters if lags is None else lambda g: by_blocks(g, lags)
    fit = el.quantile(y, 0.3, **({"clusters": IDS} if lags is None else {"lags": lags}))

    def best(value):
        shares = np.linspace(0, 1, 21)
        return min(ratio((y < value) + share * (y == value) - 0.3) for share in shares)

    kept = [value for value in np.unique(y) if best(value) <= CRITICAL]
    assert_allclose(fit.confint(), [[kept[0], kept[-1]]])
    assert_allclose(fit.test(kept[-1]).statistic, best(kept[-1]))
    assert fit.test(fit.coef[0]).statistic == 0


def test_weights_repeat_rows_within_their_clusters():
    weights = np.where(IDS == 0, 0, 1 + np.arange(N) % 3)
    test = el.test(deviation, 0.3, Y, clusters=IDS, weights=weights, method="f")
    assert_allclose(test.statistic, by_clusters(weights * (Y - 0.3)))
    assert_allclose(test.pvalue, stats.f.sf(test.statistic, 1, 18))


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, dict])
def test_a_named_column_keeps_its_place_except_in_ready_made_fits(kind):
    frame = kind({"id": [f"c{label}" for label in IDS], "y": Y})
    test = el.test(
        lambda mean, row: row["y" if kind is dict else 1] - mean, 0.3, frame, clusters="id"
    )
    assert_allclose(test.statistic, by_clusters(Y - 0.3))
    assert_allclose(el.mean(frame, clusters="id").cov, el.mean(Y, clusters=IDS).cov)


def test_a_regression_has_the_cluster_sandwich():
    x = np.c_[np.ones(N), np.arange(N) / N]
    fit = el.regression(Y, x, clusters=IDS)
    scores = np.linalg.pinv(x) * (Y - x @ np.linalg.lstsq(x, Y)[0])
    sums = np.array([np.bincount(IDS, row) for row in scores])
    assert_allclose(fit.cov, sums @ sums.T)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": IDS, "lags": 2}, "not both"),
        ({"clusters": IDS[1:]}, "one label for each"),
        ({"clusters": "id"}, "names no column"),
        ({"clusters": np.where(IDS == 3, np.nan, IDS)}, "is missing in"),
        ({"lags": 1.5}, "whole number"),
        ({"lags": N - 1}, "too many"),
        ({"lags": 2, "weights": np.ones(N)}, "takes no weights"),
        ({"lags": 2, "method": "bartlett"}, "no lags"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ab.AutobiasError, match=message):
        el.test(deviation, 0.0, Y, **options)


def test_too_few_blocks_and_times_out_of_order_are_refused():
    with pytest.raises(ab.AutobiasError, match="under 4 separate blocks"):
        el.test(deviation, 0.0, Y, lags=25)
    series = pd.Series(Y, pd.date_range("2020-01-01", periods=N)).sample(frac=1, random_state=0)
    with pytest.raises(ab.AutobiasError, match="Sort them"):
        el.test(deviation, 0.0, series, lags=2)
