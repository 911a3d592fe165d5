"""`study` with a fit of `el` or `indirect` in the model's place, against a loop of plain fits."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias import el, indirect
from autobias.core.random import raw_key, replicate_keys, typed
from tests.el.test_bootstrap import COUNTS, GROUPS, N, X, Y, rows_of

FEW = {"replicates": 6, "key": 0}
DATA_KEYS, KEYS = replicate_keys(raw_key(0), 0, 6)


def exponential(key, n=N):
    return jax.random.exponential(key, (n,))


def data_sets(source):
    return [jax.device_get(source(typed(key))) for key in DATA_KEYS]


def assert_same(study, fits, interval=None, method=None):
    method = method or study.methods[0]
    assert_allclose(study.estimates[method], [fit.coef for fit in fits], rtol=1e-6)
    assert_allclose(study.se[method], [fit._flat_se for fit in fits], rtol=1e-5)
    if interval is not None:
        expected = [fit.confint(0.95, interval) for fit in fits]
        assert_allclose(study.limits[method][interval][:, :, 0], expected, rtol=1e-5)


def test_each_replicate_gets_the_fits_call_intervals_and_tests():
    fit = el.mean(Y, correction="adjusted")
    tests = {"one": (1.0, "lr", "less"), "by Wald": "mean = 1"}
    study = ab.study(
        fit, source=lambda key: exponential(key), intervals=("wald", "profile"), tests=tests, **FEW
    )
    fits = [el.mean(y, correction="adjusted") for y in data_sets(exponential)]
    assert_same(study, fits, "profile")
    assert (study.methods, study.names, study.n, study.truth) == (
        ["el.mean"],
        ["mean"],
        N,
        fit.coef,
    )
    pvalues = study.pvalues["el.mean"]
    assert_allclose(pvalues["one"], [own.test(1.0, alternative="less").pvalue for own in fits])
    assert_allclose(pvalues["by Wald"], [own.test(1.0, "wald").pvalue for own in fits])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 10}, "leave n= out"),
        ({"intervals": "score"}, "Unknown method 'score'"),
        ({"source": lambda key: (exponential(key), exponential(key))}, "like the fit's"),
        ({"methods": "ml"}, "needs a model"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ab.AutobiasError, match=message):
        ab.study(el.mean(Y), **{"source": lambda key: exponential(key)} | options, **FEW)


@pytest.mark.slow
def test_weights_are_written_out_with_the_clusters_and_covariates():
    frame = pd.DataFrame({"one": X[:, 0], "x": X[:, 1], "site": [f"s{g}" for g in GROUPS]})
    options = {"clusters": "site", "fixed": {"x": 0.0}}
    fit = el.regression(Y, frame, weights=COUNTS, offset=X[:, 1] / 9, **options)
    rows = rows_of(COUNTS)

    def source(key, truth, x):
        return x @ truth["beta"] + x[:, 1] / 9 + jax.random.normal(key, (len(x),))

    study = ab.study(fit, {"one": 2.0}, source=source, intervals="chi2", **FEW)
    data = data_sets(lambda key: source(key, {"beta": np.array([2.0, 0.0])}, X[rows]))
    fits = [el.regression(y, frame.iloc[rows], offset=X[rows, 1] / 9, **options) for y in data]
    assert_same(study, fits, "chi2")
    assert (study.fixed, study.n, study.names) == ({"x": 0.0}, len(rows), ["one", "x"])
    with pytest.raises(ab.AutobiasError, match="weights are frequencies"):
        ab.study(fit, source=lambda key: exponential(key), **FEW)


@pytest.mark.slow
@pytest.mark.parametrize("library", [pd, pl])
def test_a_source_may_draw_some_columns_of_a_frame(library):
    def fit_to(y):
        frame = library.DataFrame({"y": y, "x": X[:, 1], "site": [f"s{g}" for g in GROUPS]})
        return indirect.gmm(
            lambda slope, row: row["x"] * (row["y"] - slope * row["x"]),
            frame,
            init=0.0,
            clusters="site",
        )

    study = ab.study(fit_to(Y), source=lambda key: {"y": exponential(key)}, **FEW)
    assert_same(study, list(map(fit_to, data_sets(exponential))))


@pytest.mark.slow
def test_fits_are_compared_with_their_quantities_and_own_lags():
    fits = {"auto": el.variance(Y, lags="auto"), "none": el.variance(Y)}
    study = ab.study(
        fits["none"],
        1.0,
        source=lambda key: exponential(key, 200),
        methods=fits | {"plain": jnp.var},
        quantities={"sd": "sqrt(variance)"},
        **FEW,
    )
    for name, lags in ("auto", "auto"), ("none", None):
        own = [el.variance(y, lags=lags) for y in data_sets(lambda key: exponential(key, 200))]
        views = [fit.quantity(["variance", "sqrt(variance)"]) for fit in own]
        assert_same(study, views, method=name)


@pytest.mark.slow
def test_quantiles_and_censored_times():
    fit = el.quantile(Y, 0.4).quantity("log(quantile)")
    study = ab.study(fit, source=lambda key: exponential(key), intervals="profile", **FEW)
    fits = [el.quantile(y, 0.4).quantity("log(quantile)") for y in data_sets(exponential)]
    assert_same(study, fits, "profile")

    def censored(key):
        time, limit = jax.random.exponential(key, (2, N)) * np.array([[1], [3]])
        return jnp.minimum(time, limit), time < limit

    fits = [el.survival(*data, lambda t: t > 0.5) for data in data_sets(censored)]
    assert_same(ab.study(fits[0], source=censored, intervals="profile", **FEW), fits, "profile")


@pytest.mark.slow
def test_a_simulator_draws_its_own_data_and_each_replicate_has_its_own_key():
    def simulate(key, mean):
        return jnp.minimum(mean * exponential(key), 2.0)

    def fit_to(y, key):
        return indirect.fit(jnp.mean, y, init=1.0, simulate=simulate, simulations=10, key=key)

    fit = fit_to(np.minimum(Y, 2), 0)
    grid = ab.study_grid(fit, {"own": None, "other": 0.5}, intervals="profile", **FEW)
    for label, truth in ("own", fit.coef[0]), ("other", 0.5):
        data = data_sets(lambda key, truth=truth: simulate(key, truth))
        assert_same(grid.studies[N, label], list(map(fit_to, data, KEYS)), "profile")
    with pytest.raises(ab.AutobiasError, match="does not tell at which parameters"):
        ab.study(fit.quantity("1 / theta"), 2.0, **FEW)


@pytest.mark.slow
def test_a_true_model_draws_its_own_data():
    true = ab.Model(lambda b, y, x: -b * x - y * jnp.exp(-b * x))

    def fit_to(y, rows, **options):
        bridge = indirect.Expected(true, X[rows, 1] + 4)
        return indirect.fit(
            indirect.Means(lambda row: row[0] * row[1]),
            (y, X[rows, 1] ** 2),
            init=0.0,
            bridge=bridge,
            **options,
        )

    rows = rows_of(COUNTS)
    fit = fit_to(Y, np.arange(N), weights=COUNTS)
    data = ab.simulate(true, fit.params, X[rows, 1] + 4, **FEW)
    assert_same(ab.study(fit, **FEW), [fit_to(y, rows) for y in data])


@pytest.mark.slow
def test_a_statistic_in_pandas_runs_in_a_loop_that_counts_failures():
    def fit_to(y, key=0):
        options = {"bridge": lambda theta: 1 + jnp.exp(theta), "replicates": 30, "key": key}
        return indirect.fit(lambda y: y.rolling(1).mean().mean(), pd.Series(y), init=0.0, **options)

    with pytest.warns(ab.AutobiasWarning) as caught:
        study = ab.study(fit_to(Y + 1), source=lambda key: exponential(key), **FEW)
    means = np.mean(data_sets(exponential), axis=1)
    assert 0 < (means > 1).sum() < 6 and "outside the bridge's range" in str(caught[0].message)
    assert_allclose(
        study.estimates["indirect.fit"][:, 0],
        np.log(np.where(means > 1, means - 1, np.nan)),
        rtol=1e-6,
    )


@pytest.mark.slow
def test_other_processes_and_a_checkpoint(tmp_path):
    def run(fit, **options):
        return ab.study(fit, 1.0, source=lambda key: exponential(key), key=0, **options)

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        run(el.mean(Y), replicates=30, executor=pool, checkpoint=tmp_path)
    resumed = run(el.mean(Y), replicates=40, checkpoint=tmp_path)
    assert_allclose(resumed.se["el.mean"], run(el.mean(Y), replicates=40).se["el.mean"])
    with pytest.raises(ab.AutobiasError, match="checkpoint"):
        run(el.mean(Y, lags=2), replicates=40, checkpoint=tmp_path)
