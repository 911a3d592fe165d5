"""Saved and pickled results."""

import copy
import pickle
import subprocess
import sys
import threading
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias.core.packing import Packed
from tests.results.data import DATA, F, regress

TIMES = np.array([0.5, 1.5, 3.0, 0.7, 2.2])
NEW = pd.DataFrame({"x": [0.3, -1.0], "z": [1.5, 2.5], "g": ["c", "a"], "h": "u"})


def exponential(rate, y):
    return jnp.log(rate) - rate * y


@pytest.fixture
def reloaded(tmp_path):
    def through_a_file(result, *arguments, **options):
        result.save(tmp_path / "result")
        return ab.load(tmp_path / "result", *arguments, **options)

    return through_a_file


def pickled(result):
    return pickle.loads(pickle.dumps(result))


def analysis(fit):
    return [
        fit.coef,
        fit.predict(NEW).to_numpy(),
        fit.confint(method="profile"),
        fit.anova("lr").to_numpy(),
        ab.bootstrap(fit, replicates=20, key=0).estimates,
        fit.cooks_distance.to_numpy(),
        fit.update(method="ml").coef,
    ]


@pytest.mark.slow
def test_a_regression_works_in_a_new_process(tmp_path):
    knots, data = [-0.5, 0.5], DATA.assign(z=DATA.z.where(DATA.x < 1.5))
    with pytest.warns(ab.AutobiasWarning, match="Dropped"):
        fit = ab.regress(
            "event ~ bs(x, knots=knots, degree=1) + scale(np.log(z)) + g", data, F.Binomial
        )
    assert knots
    fit.save(tmp_path / "fit")
    code = (
        "import pickle, sys, warnings, autobias as ab; warnings.simplefilter('ignore');"
        "from tests.results.test_saving import analysis; fit = ab.load(sys.argv[1]);"
        "pickle.dump((str(fit), analysis(fit), fit), open(sys.argv[1] + '.out', 'wb'))"
    )
    subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit"], check=True, cwd=Path(__file__).parents[2]
    )
    text, found, back = pickle.loads((tmp_path / "fit.out").read_bytes())
    assert text == str(fit) == str(back)
    with pytest.warns(ab.AutobiasWarning, match="Dropped"):
        for ours, theirs in zip(analysis(fit), found, strict=True):
            assert_allclose(theirs, ours, rtol=1e-9, atol=1e-10)
    # A file leaves out the rows' names.
    pd.testing.assert_series_equal(back.fitted.set_axis(fit.fitted.index), fit.fitted)


def through_joblib(work, argument):
    return joblib.Parallel(n_jobs=2)([joblib.delayed(work)(argument)])[0]


def through_dask(work, argument):
    from distributed import Client, LocalCluster

    settings = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **settings) as cluster, Client(cluster) as client:
        return client.submit(work, argument).result()


@pytest.mark.slow
@pytest.mark.parametrize("through", [through_joblib, through_dask])
def test_results_go_to_a_worker_and_back(through):
    # The workers cannot import the tests, so these functions go by value.
    model = ab.Model(lambda rate, y: jnp.log(rate) - rate * y, ab.support.positive)
    fit = ab.fit(model, TIMES, init=1.0)
    ml, resampled = through(
        lambda sent: (sent.update(method="ml"), ab.bootstrap(sent, replicates=20, key=0)), fit
    )
    assert_allclose(ml.coef, 1 / TIMES.mean())
    assert_allclose(ml.update(method="mean").coef, (len(TIMES) - 1) / TIMES.sum())
    assert_allclose(resampled.estimates, ab.bootstrap(fit, replicates=20, key=0).estimates)


@pytest.mark.parametrize(
    "make",
    [
        lambda: regress("event ~ g + x", weights=DATA.w, offset=DATA.z / 9).robust("HC3", "site"),
        lambda: regress("grade ~ g + x", F.Multinomial(baseline=1), "median"),
        lambda: regress(
            "size ~ . - site - w - event - count - share - grade", F.Gaussian, fixed={"g": 0}
        ),
        lambda: regress("count ~ x + z", F.Poisson, ab.estimators.Empirical(DATA.site.to_list())),
        lambda: regress("count ~ x", F.Poisson, ab.estimators.Jackknife("site", base="mean")),
        lambda: regress("event ~ g + x", data=pl.from_pandas(DATA), key=jax.random.key(3)),
    ],
)
def test_regressions_come_back_whole(make, reloaded):
    fit = make()
    offset = [0, 1] if "offset" in fit.x else None
    for back in reloaded(reloaded(fit)), pickled(fit), copy.deepcopy(fit):
        assert str(back) == str(fit) and back.family == fit.family
        assert jax.tree.structure(back.params) == jax.tree.structure(fit.params)
        pd.testing.assert_frame_equal(
            back.predict(NEW, offset=offset), fit.predict(NEW, offset=offset)
        )
        assert_allclose(back.robust("HC1").cov, fit.robust("HC1").cov, rtol=1e-9, atol=1e-14)
        assert_allclose(back.update().cov, fit.cov, rtol=1e-6, atol=1e-12)


@pytest.mark.quick
def test_a_likelihood_is_passed_again_and_checked(reloaded):
    model = ab.Model(
        exponential, ab.support.positive, constraints=ab.support.positive, names=["rate"]
    )
    fit = ab.fit(model, TIMES, init=1.0, weights=[1, 2, 1, 1, 3])
    bare = reloaded(fit)
    assert str(bare) == str(fit) and bare.model is None
    assert bare.test("rate = 1").pvalue == fit.test("rate = 1").pvalue
    assert_allclose(bare.quantity("1 / rate").se, fit.quantity("1 / rate").se)
    with pytest.raises(ab.AutobiasError, match=r"function exponential.*load\(path, model="):
        bare.confint(method="score")
    for back in reloaded(fit, model), reloaded(bare, exponential), pickled(fit):
        assert_array_equal(back.confint(method="score"), fit.confint(method="score"))
    at = float(fit.params)
    for wrong in (
        lambda t, y: exponential(t, y) + 1e-3,
        lambda t, y: exponential(t, y) + (t - at) ** 3,
    ):
        with pytest.raises(ab.AutobiasError, match="not the one that was fitted"):
            reloaded(fit, wrong)


def test_other_code_is_passed_again(reloaded):
    def halved(x):
        return x / 2

    family = F.Custom(
        lambda y, mu: y * jnp.log(mu) - mu - jax.scipy.special.gammaln(y + 1), link="log"
    )
    fit = ab.regress("count ~ halved(x) + g", DATA, family)
    bare = reloaded(fit)
    assert str(bare) == str(fit) and bare.anova().equals(fit.anova())
    with pytest.raises(ab.AutobiasError, match="model="):
        bare.predict()
    with pytest.raises(ab.AutobiasError, match="family Custom"):
        reloaded(fit, F.Poisson())
    back = reloaded(bare, family.loglik)
    assert_allclose(back.confint(method="profile"), fit.confint(method="profile"))
    with pytest.raises(ab.AutobiasError, match="your own 'halved'"):
        back.predict(NEW)
    pd.testing.assert_frame_equal(pickled(fit).predict(NEW), fit.predict(NEW))


def test_a_formulas_function_is_found_where_the_fit_is_loaded(tmp_path):
    calls = []

    def bent(x):
        calls.append(len(x))
        return x**3

    fit = ab.regress("event ~ bent(x) + g", DATA, F.Binomial)
    fit.save(tmp_path / "fit")
    expected, _ = fit.predict(NEW), calls.clear()
    back = ab.load(tmp_path / "fit")
    assert str(back) and back.anova("lr").df.tolist() == [1, 2] and len(back.predict()) == 120
    assert not calls
    pd.testing.assert_frame_equal(back.predict(NEW), expected)
    bent = np.square  # noqa: F811, F841
    with pytest.raises(ab.AutobiasError, match="no longer gives the design"):
        ab.load(tmp_path / "fit").predict(NEW)
    with pytest.raises(ab.AutobiasError, match="kept only the columns that it uses"):
        back.robust("HC1", "site")


class Rate(eqx.Module):
    rate: float


class Halfway(ab.estimators.AdjustedScore):
    name = "halfway"

    def adjustment(self, moments):
        return ab.estimators.mean_adjustment(moments) / 2


def test_own_classes_are_passed_again(reloaded):
    def loglik(theta, y):
        return exponential(theta.rate, y)

    fit = ab.fit(loglik, TIMES, init=Rate(1.0), method=Halfway())
    assert reloaded(fit).params == {"rate": fit.params.rate}
    with pytest.raises(ab.AutobiasError, match="method="):
        reloaded(fit, loglik)
    with pytest.raises(ab.AutobiasError, match="init="):
        reloaded(fit, loglik, method=Halfway())
    for back in reloaded(fit, loglik, method=Halfway(), init=Rate(0.0)), pickled(fit):
        assert isinstance(back.params, Rate)
        assert_allclose(back.covariance("observed"), fit.covariance("observed"))


def test_a_pickle_keeps_its_tables_where_a_function_cannot_follow():
    lock = threading.Lock()
    fit = ab.fit(lambda rate, y: lock and exponential(rate, y), TIMES, init=1.0)
    back = pickled(fit)
    assert str(back) == str(fit)
    with pytest.raises(ab.AutobiasError, match="could not be pickled"):
        back.confint(method="score")
    assert copy.deepcopy(fit).covariance("observed") == fit.covariance("observed")
    assert pickled(jax.tree.map(lambda leaf: leaf, fit)).coef == fit.coef


def own_mean():
    return ab.el.fit(lambda theta, y: y - theta["mean"], TIMES, init={"mean": 0.0})


def test_other_results_come_back(reloaded):
    fit = regress("event ~ h", method="mean")
    samples, effect = ab.bootstrap(fit, replicates=99, key=0), fit.effect("odds_ratio", "h")
    tau = {"odds": (lambda theta: jnp.exp(theta["beta"][1]), "corrected")}
    study = ab.study(fit, replicates=20, key=0, quantities=tau, tests={"h": "h"})
    grid = ab.study_grid(exponential, {(1, "a"): 1.0}, n=5, methods="ml", replicates=20, key=0)
    for result in samples, effect, study, grid, ab.compare(fit), ab.el.mean(TIMES):
        for back in reloaded(reloaded(result)), pickled(result):
            assert str(back) == str(result)
            pd.testing.assert_frame_equal(back.to_frame(), result.to_frame())
    assert_array_equal(reloaded(samples).confint(0.8, "bca"), samples.confint(0.8, "bca"))
    pd.testing.assert_frame_equal(reloaded(study).bias_split(), study.bias_split())
    assert_allclose(pickled(effect).confint(method="lr"), effect.confint(method="lr"))
    with pytest.raises(ab.AutobiasError, match="make the quantity again"):
        reloaded(effect).confint(method="lr")
    with pytest.raises(ab.AutobiasError, match="only its default table"):
        reloaded(own_mean()).confint(0.9)
    assert str(pickled(fit.test("h = 1"))) == str(fit.test("h = 1"))


def test_saved_tables_keep_their_own_intervals(reloaded):
    ratio = regress("event ~ h").quantity("exp(h)", scale=(jnp.sqrt, jnp.square), null=1)
    pd.testing.assert_frame_equal(reloaded(reloaded(ratio)).to_frame(), ratio.to_frame())
    with pytest.raises(ab.AutobiasError, match="scale was code"):
        reloaded(ratio).confint(0.9)
    mean = own_mean()
    back = reloaded(mean)
    assert back.test("mean = 1", "wald").pvalue == mean.test("mean = 1", "wald").pvalue
    assert_allclose(back.quantity("log(mean)").cov, mean.quantity("log(mean)").cov)


def test_another_precision_is_named(tmp_path):
    fit = regress("event ~ g + x")
    fit.save(tmp_path / "double")
    with jax.enable_x64(False):
        with pytest.warns(ab.AutobiasWarning, match="made in float64"):
            assert str(ab.load(tmp_path / "double")) == str(fit)
        regress("event ~ g + x").save(tmp_path / "single")
    assert_allclose(ab.load(tmp_path / "single").predict(), fit.predict(), atol=1e-3)


@pytest.mark.slow
def test_a_scripts_own_class_is_found_again(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import pickle, sys, equinox, jax.numpy as jnp, autobias as ab\n"
        "class Rate(equinox.Module):\n    rate: float\n"
        "fit = ab.fit(lambda t, y: jnp.log(t.rate) - t.rate * y, [0.5, 1.5, 3.0], init=Rate(1.0))\n"
        "back = pickle.loads(whole := pickle.dumps(fit))\n"
        "assert type(back.params) is Rate and back.covariance('observed') > 0\n"
        "sys.stdout.buffer.write(whole)\n"
    )
    whole = subprocess.run([sys.executable, script], check=True, capture_output=True).stdout
    assert_allclose(pickle.loads(whole).to_frame().estimate, 0.4)


@pytest.mark.parametrize(
    "path",
    [
        "likelihood.absorbed AbsorbingLoglik",
        "likelihood.coupled CoupledLoglik",
        "likelihood.indexing _Entry",
        "regression.matched_sets MatchedSets",
        "regression.risk_sets RiskSets",
    ],
)
def test_a_pickle_finds_our_functions_where_version_0_2_had_them(path):
    module, name = path.split()
    packed = Packed(None)
    packed._by_name, packed._bytes = b"", f"cautobias.{module}\n{name}\n.".encode()
    assert packed.unpacked("The model").__name__ == name
