"""`bootstrap` of an EL fit, against plain refits of the very same samples."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import autobias as ab
from autobias import el
from autobias.batch.replicates import draw_counts
from autobias.core.random import raw_key, replicate_keys
from autobias.el.profile import pooled
from autobias.likelihood.equations import RowEquations

RNG = np.random.default_rng(3)
N = 40
X = np.column_stack([np.ones(N), RNG.normal(size=N)])
Y = RNG.exponential(1 + 0.2 * X[:, 1] ** 2)
COUNTS = RNG.integers(0, 4, N)
GROUPS = np.sort(np.r_[np.arange(12), RNG.integers(0, 12, N - 12)])


def drawn(equations, samples, tilted=None):
    """How often each unit occurs in each sample under key=0."""
    keys = replicate_keys(raw_key(0), 0, samples)[1]
    counts = jax.jit(jax.vmap(lambda key: draw_counts(equations, key, tilted)))(keys)
    return np.asarray(counts).astype(int)


def rows_of(counts):
    return np.repeat(np.arange(len(counts)), counts)


def errors(samples):
    return samples._samples(samples._parameters).se


def assert_same_fits(samples, fits):
    assert_allclose(samples.estimates, [fit.coef for fit in fits], rtol=1e-6, atol=1e-9)
    assert_allclose(errors(samples), [fit._flat_se for fit in fits], rtol=1e-5, atol=1e-12)


def test_the_intervals_of_a_mean_are_the_textbooks(tmp_path):
    fit = el.mean(Y)
    samples = ab.bootstrap(fit, replicates=999, key=0)
    data = np.array([Y[rows_of(counts)] for counts in drawn(fit._ratio.equations, 999)])
    means, se = data.mean(axis=1), data.std(axis=1) / np.sqrt(N)
    assert_allclose(samples.estimates[:, 0], means)
    ends, pivots = np.sort(means)[[24, 974]], np.sort((means - Y.mean()) / se)[[974, 24]]
    assert_allclose(samples.confint()[0], ends)
    assert_allclose(samples.confint(method="basic")[0], 2 * Y.mean() - ends[::-1])
    assert_allclose(samples.confint(method="studentised")[0], Y.mean() - fit.se["mean"] * pivots)
    shift = stats.norm.ppf(np.mean(means < Y.mean()))
    z = shift + stats.norm.ppf([0.025, 0.975])
    levels = stats.norm.cdf(shift + z / (1 - stats.skew(means) / 6 * z))
    assert_allclose(samples.confint(method="bca")[0], np.quantile(means, levels, method="weibull"))
    samples.save(tmp_path / "samples")
    assert str(ab.load(tmp_path / "samples").summary(0.9, "bca")) == str(
        samples.summary(0.9, "bca")
    )
    assert str(samples).startswith("Case bootstrap of empirical likelihood")


def test_samples_with_no_events_stay_in_the_tail():
    events = np.arange(N) < 2
    fit = el.probability(events)
    samples = ab.bootstrap(fit, replicates=999, key=0)
    shares = drawn(fit._ratio.equations, 999) @ events / N
    assert (shares == 0).mean() > 0.1 and samples.converged.all()
    assert_allclose(samples.estimates[:, 0], shares, atol=1e-12)
    assert samples.confint(method="studentised")[0, 1] > 1e6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kind": "parametric"}, "assumes no distribution"),
        ({"kind": "residual"}, "none to resample"),
        ({"kind": "cases"}, "Did you mean 'case'"),
        ({"clusters": GROUPS}, "Give clusters= to the fit"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ab.AutobiasError, match=message):
        ab.bootstrap(el.mean(Y), replicates=9, key=0, **options)


def test_a_checkpoint_is_extended_and_knows_its_data(tmp_path):
    fit, options = el.mean(Y), {"key": 0, "checkpoint": tmp_path}
    ab.bootstrap(fit, replicates=30, **options)
    longer = ab.bootstrap(fit, replicates=50, **options)
    assert_allclose(longer.estimates, ab.bootstrap(fit, replicates=50, key=0).estimates)
    with pytest.raises(ab.AutobiasError, match="differs in its data"):
        ab.bootstrap(el.mean(Y[::-1]), replicates=50, **options)


READY_MADE = {
    "variance": lambda rows, **more: el.variance(Y[rows], **more),
    "volatility": lambda rows, **more: el.volatility(Y[rows], 12, **more),
    "correlation": lambda rows, **more: el.correlation(X[rows, 1], Y[rows], **more),
    "regression": lambda rows, **more: el.regression(Y[rows], X[rows], "gamma", **more),
    "quantity": lambda rows, **more: el.mean(
        pd.DataFrame({"a": Y[rows], "b": X[rows, 1] + 5}), **more
    ).quantity(["a / b", "log(a)"]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", READY_MADE)
def test_weights_are_frequencies(name):
    fit = READY_MADE[name](np.arange(N), weights=COUNTS)
    counts = drawn(fit._ratio.equations, 10)
    assert (counts.sum(axis=1) == COUNTS.sum()).all() and not counts[:, COUNTS == 0].any()
    refits = [READY_MADE[name](rows_of(own)) for own in counts]
    assert_same_fits(ab.bootstrap(fit, replicates=10, key=0), refits)
    with pytest.raises(ab.AutobiasError, match="whole numbers"):
        ab.bootstrap(READY_MADE[name](np.arange(N), weights=COUNTS / 2), replicates=9, key=0)


@pytest.mark.slow
def test_a_cluster_drawn_twice_is_two_clusters():
    weights = COUNTS + 1
    fit = el.regression(Y, X, clusters=GROUPS, weights=weights)
    samples = ab.bootstrap(fit, replicates=10, key=0)
    for j, times in enumerate(drawn(fit._ratio.equations, 10)):
        weighted = X.T * weights * times[GROUPS]
        beta = np.linalg.solve(weighted @ X, weighted @ Y)
        scores = X * (weights * (Y - X @ beta))[:, None]
        sums = np.array([scores[g == GROUPS].sum(axis=0) for g in rows_of(times)])
        moves = np.linalg.solve(weighted @ X, sums.T)
        assert_allclose(samples.estimates[j], beta)
        assert_allclose(errors(samples)[j], np.linalg.norm(moves, axis=1), rtol=1e-5)


@pytest.mark.slow
def test_a_series_is_drawn_in_blocks():
    fit = el.mean(Y, lags=3)
    blocks = np.convolve(Y, np.ones(4) / 4, "valid")
    data = np.array([blocks[rows_of(counts)] for counts in drawn(fit._ratio.equations, 20)])
    samples = ab.bootstrap(fit, replicates=20, key=0)
    assert data.shape[1] == N / 4 and "Lags: 3" in str(samples.summary(0.5))
    assert_allclose(samples.estimates[:, 0], data.mean(axis=1))
    assert_allclose(errors(samples)[:, 0], data.std(axis=1) / np.sqrt(N / 4))


@pytest.mark.slow
@pytest.mark.parametrize("correction", [None, "adjusted"])
def test_spare_equations_hold_in_what_is_resampled(correction):
    def fit_to(rows):
        return el.regression(Y[rows], X[rows], fixed={"beta[1]": 0.1}, correction=correction)

    fit = fit_to(np.arange(N))
    values = X * (Y - X @ fit.coef)[:, None]
    tilted = el.test(lambda _, row: row, 0.0, values).weights
    assert_allclose(tilted @ values, 0, atol=1e-9)
    refits = [fit_to(rows_of(counts)) for counts in drawn(fit._ratio.equations, 10, tilted)]
    samples = ab.bootstrap(fit, replicates=10, key=0)
    assert_same_fits(samples, refits)
    assert (samples.estimates[:, 1] == 0.1).all() and samples.se[1] == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The last time")
def test_censored_times():
    aml = ab.datasets.aml()
    time, event = aml["time"].to_numpy(float), aml["status"].to_numpy()

    def fit_to(rows):
        return el.survival(time[rows], event[rows], lambda t: (t > 20, jnp.minimum(t, 45)))

    fit = fit_to(np.arange(len(time)))
    refits = [fit_to(rows_of(counts)) for counts in drawn(fit._ratio.equations, 40)]
    assert_same_fits(ab.bootstrap(fit, replicates=40, key=0), refits)


@pytest.mark.slow
def test_quantiles():
    fit = el.quantile(Y, 0.3, weights=COUNTS).quantity("-quantile")
    samples = ab.bootstrap(fit, replicates=199, key=0)
    counts = drawn(RowEquations(None, Y, 1.0 * COUNTS), 199)
    expected = [np.quantile(Y[rows_of(own)], 0.3, method="inverted_cdf") for own in counts]
    assert_array_equal(-samples.estimates[:, 0], expected)
    assert np.isfinite(samples.confint(0.9, "bca")).all()
    with pytest.raises(ab.AutobiasError, match="A quantile has none"):
        samples.confint(method="studentised")
    fit = el.quantile(Y, clusters=GROUPS)
    times = drawn(pooled(el.mean(Y)._ratio.equations, fit._dependence), 20)
    expected = [np.quantile(Y[rows_of(own[GROUPS])], 0.5, method="inverted_cdf") for own in times]
    assert_array_equal(ab.bootstrap(fit, replicates=20, key=0).estimates[:, 0], expected)


@pytest.mark.slow
def test_lost_samples_are_counted():
    rare = np.column_stack([np.ones(N), np.arange(N) < 2])
    fit = el.regression(Y, rare)
    lacking = drawn(fit._ratio.equations, 200)[:, :2].sum(axis=1) == 0
    with pytest.warns(ab.AutobiasWarning) as caught:
        samples = ab.bootstrap(fit, replicates=200, key=0)
    assert f"Of 200 refitted samples, {lacking.sum()} " in str(caught[0].message)
    assert_array_equal(np.isnan(samples.estimates[:, 0]), lacking)


@pytest.mark.slow
def test_other_processes_give_the_same_samples():
    fit = el.fit(lambda mean, row: row - mean, Y, init=0.0).quantity(lambda mean: mean**2)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        far = ab.bootstrap(fit, replicates=50, key=0, executor=pool, device="cpu")
    assert_allclose(far.estimates, ab.bootstrap(fit, replicates=50, key=0).estimates)
