"""What a study passes to users' functions, and how it reads what they return."""

import multiprocessing
from collections import OrderedDict, namedtuple
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import autobias as ab

TRUTH = {"shape": 2.0, "scale": 5.0}
Written = namedtuple("Written", "shape scale")
RATE = ab.Model(lambda rate, y: jnp.log(rate) - rate * y, ab.support.positive)


def three_normals(key):
    return jax.random.normal(key, (3,))


def returned(result, truth=TRUTH):
    methods = {"own": lambda y: result}
    study = ab.study(None, truth, methods=methods, source=three_normals, replicates=2, key=0)
    return study.estimates["own"][0].tolist(), study.se["own"][0].tolist()


@pytest.mark.parametrize("form", [dict, OrderedDict, pd.Series, lambda values: Written(**values)])
def test_named_results_are_matched_by_name(form):
    estimates, se = returned((form(TRUTH), form({"shape": 0.2, "scale": 0.5})))
    assert estimates == [5.0, 2.0]
    assert se == [0.5, 0.2]


def test_a_series_is_matched_to_a_series_and_within_a_leaf():
    assert returned(pd.Series({"b": 2.0, "a": 1.0}), pd.Series({"a": 0.0, "b": 0.0}))[0] == [1, 2]
    truth = {"beta": pd.Series({"a": 0.0, "b": 0.0}), "sigma": 1.0}
    assert returned({"sigma": 3.0, "beta": pd.Series({"b": 2.0, "a": 1.0})}, truth)[0] == [1, 2, 3]
    assert returned({"sigma": 3.0, "beta": [1.0, 2.0]}, truth)[0] == [1, 2, 3]


def test_order_serves_where_only_one_order_can_be_meant():
    assert returned(np.array([5.0, 2.0]), {"scale": 0.0, "shape": 0.0})[0] == [5, 2]
    assert returned(Written(2.0, 5.0), np.zeros(2))[0] == [2, 5]
    assert returned({"coef": 1.0, "se": 2.0}, {"se": 0.0, "coef": 0.0})[0] == [1, 2]


@pytest.mark.parametrize(
    ("result", "truth", "message"),
    [
        (np.array([2.0, 5.0]), TRUTH, "alphabetical order"),
        (TRUTH, np.zeros(2), "alphabetical order"),
        ({"shape": 2.0, "rate": 0.2}, TRUTH, "estimates of rate, shape, but"),
        ((pd.Series(TRUTH), np.ones(2)), TRUTH, "have no labels"),
    ],
)
def test_results_that_could_be_read_two_ways_are_refused(result, truth, message):
    with pytest.raises(ab.AutobiasError, match=message):
        returned(result, truth)


def test_a_regression_as_a_method_is_matched_by_its_names():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(20, 3)), columns=["y", "a", "b"])
    fit = ab.regress("y ~ a + b", data, ab.families.Gaussian())

    def swapped(y):
        return ab.regress("y ~ b + a", data.assign(y=np.asarray(y)), ab.families.Gaussian())

    study = ab.study(fit, methods={"mean": "mean", "swapped": swapped}, replicates=3, key=0)
    np.testing.assert_allclose(study.estimates["swapped"], study.estimates["mean"], atol=1e-5)


def drawn_by(source, **design):
    methods = {"sum": lambda y: y.sum()}
    return ab.study(None, 7.0, methods=methods, source=source, replicates=2, key=0, **design)


def ones(key, n):
    return 0 * jax.random.normal(key, (n,)) + 1


@pytest.mark.parametrize(
    ("source", "total"),
    [
        (ones, 4),
        (lambda key, n=9: ones(key, n), 4),
        (lambda key, n, truth: truth * ones(key, n), 28),
        (lambda key, mean, *, n: mean * ones(key, n), 28),
        (lambda key, *, scale=2.0: scale * ones(key, 4), 8),
        (lambda key, *rest: rest[0] * ones(key, 4), 28),
    ],
)
def test_a_source_gets_the_size_by_name_and_the_truth_in_order(source, total):
    assert drawn_by(source, n=4).estimates["sum"][0] == total


def test_a_source_is_refused_where_it_is_unclear_what_it_wants():
    with pytest.raises(ab.AutobiasError, match="Give n="):
        drawn_by(ones)
    with pytest.raises(ab.AutobiasError, match="'scale' has a default"):
        drawn_by(lambda key, scale=2.0: scale * ones(key, 4))


def test_a_grid_passes_each_size_to_its_source():
    methods = {"sum": lambda y: y.sum()}
    grid = ab.study_grid(None, [0.0], n=(3, 5), methods=methods, source=ones, replicates=2, key=0)
    assert grid.to_frame().query("measure == 'bias'")["value"].tolist() == [3, 5]


def test_a_forking_pool_is_refused():
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(ab.AutobiasError, match="spawn"):
        ab.study(RATE, 2.0, n=10, methods="ml", replicates=5, key=0, executor=pool)


def test_enough_samples_are_drawn_for_the_level():
    fit = ab.fit(RATE, np.linspace(0.05, 0.95, 12), init=1.0)
    enough = ab.bootstrap(fit, replicates=39, key=0)
    limits = fit.confint(method="percentile", replicates=9)
    np.testing.assert_allclose(limits[0], [enough.estimates.min(), enough.estimates.max()])
    with pytest.warns(ab.AutobiasWarning, match="Draw at least 199"):
        assert enough.confint(0.99).tolist() == [[-np.inf, np.inf]]


@pytest.mark.parametrize("method", ["bootstrap", "indirect"])
def test_a_correction_by_samples_states_its_monte_carlo_error(method):
    """A rate from 12 lifetimes has sd θ · 12 / (11 √10), and `indirect` divides by its slope."""
    fit = ab.fit(RATE, np.linspace(0.05, 0.95, 12), init=1.0, method=method)
    spread = 2 * 12 / 11 if method == "bootstrap" else fit.coef[0]
    assert fit.mc_error[0] == pytest.approx(spread / np.sqrt(10 * 999), rel=0.3)
    assert "Monte Carlo error of the correction" in fit.summary()


def test_a_fit_that_did_not_converge_has_no_errors():
    with pytest.warns(ab.AutobiasWarning, match="did not converge"):
        fit = ab.fit(lambda a, y: -abs(y - a), [0.0, 1, 3], init=0.3, method="unadjusted")
    assert fit.to_frame().drop(columns="estimate").isna().all(axis=None)
