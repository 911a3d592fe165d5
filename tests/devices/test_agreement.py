"""Long runs give on an accelerator what they give on the CPU."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from models import autoregression, censored_exponential, endometrial, gasoline
from tests.estimation.likelihoods import EXPONENTIAL, LINEAR_INIT, TIMES, X, Y, linear, poisson
from tests.released.test_own_estimators import Halfway

pytestmark = pytest.mark.slow

LINEAR = ab.Model(linear, ab.support.real)
# Sparse enough that many replicates are separated, and are searched for other roots.
SPARSE = ab.Model(endometrial.loglik, ab.support.binary), np.array([-1.0, 2.0, 0.5]), X


def first_draw(y):
    return y[0]


def looped(y):
    return 1 / np.asarray(y).mean()


def lognormal(key):
    return jnp.exp(jax.random.normal(key, (10,)))


def on_both(call, accelerator, blocks):
    with warnings.catch_warnings():
        # Infinite estimates are news, and the statuses are compared.
        warnings.simplefilter("ignore", ab.AutobiasWarning)
        expected = call(device="cpu")
        assert not blocks
        found = call(device=accelerator)
    assert set(blocks) == {accelerator}
    return found, expected


def assert_within(found, expected, se, allowed=1e-5):
    assert_array_equal(np.isfinite(found), finite := np.isfinite(expected))
    assert_array_equal(found[~finite], expected[~finite])
    assert finite.any()
    scale = np.broadcast_to(np.where(np.isfinite(se), se, 1), finite.shape)[finite]
    assert np.max(abs(found[finite] - expected[finite]) / scale) < allowed


STUDIES = {
    "roots": (SPARSE, {"methods": ("ml", "mean", "median")}),
    "profiles": (SPARSE, {"methods": "mean", "intervals": ("profile",), "replicates": 20}),
    "tests and quantities": (
        (ab.Model(poisson), np.array([1.0, 0.3, 0.0]), X),
        {
            "methods": "correction",
            "tests": {"slope": "theta[2]"},
            "quantities": {"rate": (lambda beta: jnp.exp(beta[0]), "corrected")},
        },
    ),
    "table": ((gasoline.loglik, gasoline.INIT, gasoline.data()[1]), {"methods": "mean"}),
    "no shortcut": (
        (censored_exponential.MODEL, 1.0, np.linspace(1, 3, 15)),
        {"methods": "mean", "tests": {"one": ({"rate": 1.0}, "score")}},
    ),
    "nested": (
        (EXPONENTIAL, 1.0),
        {"n": 10, "methods": ("ml", "jackknife"), "intervals": ("bca",), "resamples": 19},
    ),
    "own estimator": ((LINEAR, LINEAR_INIT, X), {"methods": [Halfway(), "empirical"]}),
    "own functions": ((EXPONENTIAL, 1.0), {"n": 10, "methods": ("ml", first_draw, looped)}),
    "source": ((EXPONENTIAL, 1.0), {"n": 10, "methods": "mean", "source": lognormal}),
    "joint": ((autoregression.MODEL, autoregression.TRUTH), {"n": 20, "methods": "ml"}),
}


@pytest.mark.parametrize("name", STUDIES)
def test_a_study(name, accelerator, blocks):
    design, options = STUDIES[name]
    call = partial(ab.study, *design, **{"replicates": 150, "key": 3} | options)
    found, expected = on_both(call, accelerator, blocks)
    for method, se in expected.se.items():
        assert_array_equal(found.status[method], expected.status[method])
        assert_within(found.estimates[method], expected.estimates[method], se)
        assert_allclose(found.se[method], se, rtol=1e-4)
        for kind, limits in expected.limits[method].items():
            assert_within(found.limits[method][kind], limits, se[..., None, None], 1e-4)
        for test, pvalues in expected.pvalues[method].items():
            assert_allclose(found.pvalues[method][test], pvalues, atol=1e-5)


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_draws_are_those_of_simulate(kind, accelerator):
    options = {"n": 10, "replicates": 150, "key": jax.random.key(5, impl=kind)}
    study = ab.study(EXPONENTIAL, 2.0, methods=["mean", first_draw], device=accelerator, **options)
    y = ab.simulate(EXPONENTIAL, 2.0, **options)
    assert_allclose(study.estimates["first_draw"][:, 0], y[:, 0], rtol=1e-12)
    assert_allclose(study.estimates["mean"][:, 0], 9 / y.sum(1), rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [{}, {"kind": "residual"}, {"kind": "case"}, {"kind": "case", "clusters": np.arange(12) // 2}],
    ids=str,
)
def test_a_weighted_bootstrap(options, accelerator, blocks):
    fit = ab.fit(LINEAR, Y, X, init=LINEAR_INIT, weights=1 + np.arange(12) % 2)
    call = partial(ab.bootstrap, fit, replicates=150, key=1, **options)
    found, expected = on_both(call, accelerator, blocks)
    assert_array_equal(found.status, expected.status)
    assert_within(found.estimates, expected.estimates, expected.se)
    assert_allclose(*(np.asarray(b.confint(method="bca")) for b in (found, expected)), atol=1e-4)


@pytest.mark.parametrize("role", ["columns", "responses"])
def test_a_scan_with_gaps(role, accelerator, blocks):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"age": rng.normal(size=200), "ill": 1 * (rng.random(200) < 0.2)})
    scanned = 1.0 * (rng.random((200, 40)) < rng.uniform(0.02, 0.3, 40))
    scanned[3, ::7] = np.nan
    formula = "ill ~ age" if role == "columns" else "y ~ age"
    call = partial(ab.scan, formula, data, ab.families.Binomial(), **{role: scanned})
    found, expected = on_both(call, accelerator, blocks)
    pd.testing.assert_frame_equal(found.to_frame(), expected.to_frame(), atol=1e-5)


def test_a_checkpoint_goes_from_one_device_to_another(tmp_path, accelerator):
    run = partial(ab.study, EXPONENTIAL, 2.0, n=10, methods="mean", key=0)
    first = run(replicates=100, checkpoint=tmp_path, device=accelerator).estimates["mean"]
    run(replicates=200, checkpoint=tmp_path, device="cpu")
    whole = run(replicates=300, checkpoint=tmp_path, device=accelerator).estimates["mean"]
    assert_array_equal(whole[:100], first)
    assert_allclose(whole, run(replicates=300).estimates["mean"], rtol=1e-6)


def test_float32_is_within_a_hundredth_of_a_standard_error(accelerator, blocks):
    with jax.enable_x64(False):
        y, x = gasoline.data()
        fit = ab.fit(gasoline.loglik, y, x, init={"beta": np.zeros(11), "phi": 10.0})
        call = partial(ab.study, fit, replicates=150, key=0)
        found, expected = on_both(call, accelerator, blocks)
    assert found.converged["mean"].all()
    assert_within(found.estimates["mean"], expected.estimates["mean"], expected.se["mean"], 1e-2)


def test_an_executor_s_threads_use_the_accelerator(accelerator, blocks, monkeypatch):
    monkeypatch.setattr("autobias.core.devices._WORTH_AN_ACCELERATOR", 0)
    call = partial(ab.bootstrap, ab.fit(EXPONENTIAL, TIMES, init=1.0), replicates=600, key=0)
    with ThreadPoolExecutor(2) as pool:
        found = call(executor=pool)
    assert set(blocks) == {accelerator} and len(blocks) > 4
    assert_allclose(found.estimates, call(device="cpu").estimates, rtol=1e-6)
