"""`bootstrap` of an indirect or GMM fit, against plain refits of the very same samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import autobias as ab
from autobias import indirect
from autobias.core.random import Stream, fold_in, integers, raw_key, replicate_keys, typed
from autobias.likelihood.equations import RowEquations
from tests.el.test_bootstrap import assert_same_fits, drawn, errors, rows_of

RNG = np.random.default_rng(5)
N = 60
Y = RNG.exponential(2.0, N)
X = RNG.normal(size=N)
COUNTS = RNG.integers(0, 4, N)
EVEN = np.arange(N) // 3
UNEVEN = np.sort(np.r_[np.arange(15), RNG.integers(0, 15, N - 15)])
DATA_KEYS, KEYS = replicate_keys(raw_key(0), 0, 200)
MEAN = indirect.Means(lambda y: y)


def boot(fit, replicates=10, **options):
    return ab.bootstrap(fit, replicates=replicates, key=0, **options)


def cases(weights=None, samples=10):
    return [rows_of(counts) for counts in drawn(RowEquations(None, Y, weights), samples)]


def clusters(labels, key):
    """A sample's rows, and a label for each cluster as it was drawn."""
    picked = integers(key, len(set(labels)), len(set(labels)))
    members = [np.flatnonzero(labels == label) for label in picked]
    return np.concatenate(members), np.repeat(np.arange(len(picked)), list(map(len, members)))


def blocks(lags, key):
    return (integers(key, N, N)[:, None] + np.arange(lags + 1)).ravel()[:N] % N


def simulate(key, mean):
    return mean * jax.random.exponential(key, (N,))


def test_a_stated_bridge_is_inverted_in_each_sample():
    fit = indirect.fit(MEAN, Y, init=1.0, bridge=jnp.exp, weights=COUNTS)
    samples, data = boot(fit, 200), Y[np.array(cases(1.0 * COUNTS, 200))]
    means, se = data.mean(axis=1), data.std(axis=1) / np.sqrt(COUNTS.sum())
    assert_allclose(samples.estimates[:, 0], np.log(means))
    assert_allclose(errors(samples)[:, 0], se / means, rtol=1e-6)
    assert_allclose(np.corrcoef(samples._refits.linear[:, 0], means)[0, 1], 1)
    with pytest.raises(ab.AutobiasError, match="has neither"):
        boot(fit, kind="parametric")


def test_a_given_variance_has_no_cases():
    with pytest.raises(ab.AutobiasError, match="does not say which rows"):
        boot(indirect.fit(MEAN, Y, init=1.0, bridge=jnp.exp, cov=0.1))


def moments(mean, y):
    return jnp.array([y - mean, y**2 - 2 * mean**2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("two_step", {"first_weight": [3.0, 1.0]}),
        ("iterated", {"clusters": EVEN}),
        ("continuous", {"lags": 4}),
    ],
)
def test_gmm_is_recentred(method, options):
    fit = indirect.gmm(moments, Y, init=1.0, method=method, **options)
    misfit = np.mean(moments(fit.coef[0], Y), axis=1)
    rows = cases()
    if "clusters" in options:
        rows = [clusters(EVEN, key)[0] for key in KEYS[:10]]
    elif "lags" in options:
        rows = [blocks(4, key) for key in KEYS[:10]]

    def recentred(mean, y):
        return moments(mean, y) - misfit

    refits = [indirect.gmm(recentred, Y[own], init=2.0, method=method, **options) for own in rows]
    assert_same_fits(boot(fit), refits)


@pytest.mark.slow
def test_spare_statistics_with_unequal_clusters_and_a_fixed_parameter():
    def fit_to(rows, labels, misfit):
        def bridge(theta):
            mean, shape = theta["mean"], theta["shape"]
            return jnp.array([mean, mean**2 * (1 + 1 / shape)]) + misfit

        powers = indirect.Means(lambda y: jnp.array([y, y**2]))
        init, held = {"mean": 2.0, "shape": 1.0}, {"shape": 1.0}
        return indirect.fit(powers, Y[rows], init=init, bridge=bridge, clusters=labels, fixed=held)

    fit = fit_to(np.arange(N), UNEVEN, np.zeros(2))
    misfit = fit.naive - np.array([fit.coef[0], 2 * fit.coef[0] ** 2])
    refits = [fit_to(*clusters(UNEVEN, key), misfit).quantity("1 / mean") for key in KEYS[:4]]
    assert_same_fits(boot(fit.quantity("1 / mean"), 4), refits)


NAIVE = ab.Model(lambda s, y, x: -((y - s[0] - s[1] * x) ** 2) / 2, ab.support.real)
TRUE = ab.Model(
    lambda b, y, x: -b[0] - b[1] * x - y * jnp.exp(-b[0] - b[1] * x), ab.support.positive
)


@pytest.mark.slow
def test_a_true_model_follows_the_rows_or_draws_its_own():
    def fit_to(y, x):
        return indirect.fit(NAIVE, (y, x), init=np.zeros(2), bridge=TRUE)

    fit = fit_to(Y, X)
    assert_same_fits(boot(fit), [fit_to(Y[rows], X[rows]) for rows in cases()])
    responses = ab.simulate(TRUE, fit.coef, X, replicates=10, key=0)
    assert_same_fits(boot(fit, kind="parametric"), [fit_to(y, X) for y in responses])


@pytest.mark.slow
def test_validation_data_are_resampled_too():
    true_x = RNG.normal(size=30)
    noisy = true_x + 0.3 * RNG.normal(size=30)

    def fit_to(rows, pairs):
        bridge = indirect.Validation(lambda b, x: b[0] + b[1] * x, true_x[pairs], noisy[pairs])
        return indirect.fit(NAIVE, (Y[rows] + X[rows], X[rows]), init=np.zeros(2), bridge=bridge)

    def pairs(key):
        key = typed(fold_in(key, Stream.SIMULATED_BRIDGE))
        return rows_of(np.asarray(jax.random.multinomial(key, 30.0, np.ones(30) / 30), int))

    fit = fit_to(np.arange(N), np.arange(30))
    assert_same_fits(boot(fit), list(map(fit_to, cases(), map(pairs, KEYS))))
    with pytest.raises(ab.AutobiasError, match="stay the same in every replicate"):
        ab.study(fit, source=simulate, replicates=5, key=0)


@pytest.mark.slow
@pytest.mark.parametrize("median", [jnp.median, np.median])
def test_a_plain_function_has_no_studentised_interval(median):
    fit = indirect.fit(median, Y, init=1.0, bridge=lambda mean: mean * np.log(2), lags=2)
    samples = boot(fit, 99)
    expected = [np.median(Y[blocks(2, key)]) / np.log(2) for key in KEYS[:99]]
    assert_allclose(samples.estimates[:, 0], expected)
    with pytest.raises(ab.AutobiasError, match="a bootstrap inside every sample"):
        samples.confint(0.9, "studentised")


@pytest.mark.slow
def test_a_plain_function_has_the_jackknifes_influence():
    frame = pd.DataFrame({"y": Y, "site": [f"site {label}" for label in UNEVEN]})

    def mean_of_sites(data):
        return data.groupby("site")["y"].mean().mean()

    fit = indirect.fit(mean_of_sites, frame, init=1.0, bridge=lambda t: t, clusters="site")
    samples, means = boot(fit, 50), np.bincount(UNEVEN, Y) / np.bincount(UNEVEN)
    expected = np.array([means[integers(key, 15, 15)].mean() for key in KEYS[:50]])
    assert_allclose(samples.estimates[:, 0], expected)
    assert_allclose(stats.skew(samples._refits.linear[:, 0]), stats.skew(expected))


@pytest.mark.slow
def test_a_simulated_variance_makes_the_bootstrap_parametric():
    def fit_to(y, key):
        return indirect.fit(jnp.mean, y, init=1.0, simulate=simulate, simulations=5, key=key)

    fit = fit_to(Y, 0)
    samples = boot(fit.quantity("log(theta)"))
    data = [simulate(typed(key), fit.coef[0]) for key in DATA_KEYS[:10]]
    assert samples.kind == "parametric"
    assert_same_fits(
        samples, [fit_to(y, k).quantity("log(theta)") for y, k in zip(data, KEYS[:10], strict=True)]
    )
    with pytest.raises(ab.AutobiasError, match="needs the score"):
        samples.confint(0.5, "bca")


@pytest.mark.slow
def test_cases_carry_the_simulations_noise_about_the_estimate():
    fit = indirect.fit(MEAN, Y, init=1.0, simulate=simulate, simulations=1, cov="sandwich", key=3)
    samples = boot(fit, 4000)
    # One simulation leaves the estimate far from the mean, which samples must not centre on.
    assert abs(fit.coef[0] - Y.mean()) > 0.5
    assert abs(np.median(samples.estimates) - fit.coef[0]) < 0.04
    assert_allclose(samples.se**2, (Y.var() + fit.coef**2) / N, rtol=0.2)


@pytest.mark.slow
def test_samples_beyond_the_bridges_range_are_counted():
    least = Y.mean() - 0.2
    fit = indirect.fit(MEAN, Y, init=1.0, bridge=lambda theta: least + jnp.exp(theta))
    with pytest.warns(ab.AutobiasWarning) as caught:
        samples = boot(fit, 200)
    assert_array_equal(~samples.converged, Y[np.array(cases(samples=200))].mean(axis=1) < least)
    assert "often the most extreme" in str(caught[1].message)


@pytest.mark.slow
def test_a_statistic_of_one_length_lacks_only_bca():
    fit = indirect.fit(lambda y: y @ np.ones(N) / N, Y, init=1.0, bridge=lambda mean: mean)
    samples = boot(fit, 99)
    assert_allclose(samples.estimates[:, 0], [Y[integers(key, N, N)].mean() for key in KEYS[:99]])
    with pytest.raises(ab.AutobiasError, match="cannot be jackknifed"):
        samples.confint(0.9, "bca")
