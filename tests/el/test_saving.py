"""A saved fit of `el` or `indirect` comes back whole, once it has any code of the user's."""

import json
import pickle
import zipfile
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias import el, indirect
from tests.el.test_bootstrap import COUNTS, GROUPS, X, Y

# It stands for users' files, so never write it again.
FOLDER = Path(__file__).parents[1] / "reference" / "saved-calls-1"
FRAME = {"y": Y, "x": X[:, 1], "site": [f"s{group}" for group in GROUPS]}
MEAN = indirect.Means(lambda y: y)


def deviation(mean, y):
    return y - mean


def simulate(key, mean):
    return mean * jax.random.exponential(key, Y.shape)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.autobias"


def test_own_functions_are_asked_for_by_name_and_checked(path):
    fit = el.fit(deviation, Y, init=0.0).quantity(jnp.log).quantity("2 * tau")
    fit.save(path)
    tables = ab.load(path)
    assert str(tables) == str(fit)
    usage = 'model={"equations": ..., "tau": ...}'
    for refused in (
        lambda: tables.confint(0.9),
        lambda: ab.bootstrap(tables, replicates=9, key=0),
        lambda: ab.study(tables, replicates=9, key=0),
        lambda: ab.load(path, deviation),
    ):
        with pytest.raises(ab.AutobiasError, match=usage):
            refused()
    tables.save(path)
    back = ab.load(path, {"equations": deviation, "tau": jnp.log})
    assert type(back) is el.Fit
    assert_allclose(back.confint(0.9), fit.confint(0.9))
    with pytest.raises(ab.AutobiasError, match="does not give its stored values"):
        ab.load(path, {"equations": deviation, "tau": jnp.sqrt})


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    whole = json.loads(files["record.json"])
    change(whole["record"]["calls"][0])
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (files | {"record.json": json.dumps(whole)}).items():
            archive.writestr(name, content)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda call: call.update(function="el.later"), "'el.later', which is new"),
        (lambda call: call["arguments"].update(later=1), "call of el.mean is new"),
        (lambda call: call["arguments"].update(y=(Y + 1).tolist()), "its stored values"),
    ],
)
def test_a_call_that_cannot_be_repeated_leaves_the_tables(path, change, message):
    el.mean(Y).save(path)
    rewritten(path, change)
    with pytest.warns(ab.AutobiasWarning, match=message):
        assert str(ab.load(path)) == str(el.mean(Y))


def test_a_quantile_as_release_0_2_0_pickled_it():
    fit, back = el.quantile(Y), object.__new__(el.QuantileFit)
    back.__setstate__({name: value for name, value in vars(fit).items() if name != "_call"})
    assert repr(pickle.loads(pickle.dumps(back))) == repr(fit)


# Each with the code that `load` needs again.
FITS = {
    "mean": (
        lambda: el.mean(pl.DataFrame(FRAME), clusters="site", correction=el.Balanced(1.6)).quantity(
            "x / y"
        ),
        None,
    ),
    "probability": (lambda: el.probability(list(Y > 1), weights=pl.Series(COUNTS)), None),
    "variance": (lambda: el.variance(pd.Series(Y), lags=2), None),
    "volatility": (lambda: el.volatility(jnp.asarray(Y), 12, correction="extended"), None),
    "correlation": (lambda: el.correlation(range(len(Y)), y=Y), None),
    "regression": (
        lambda: el.regression(Y, pd.DataFrame(X, columns=["one", "x"]), "gamma", fixed={"x": 0.0}),
        None,
    ),
    "quantile": (lambda: el.quantile(Y, 0.4, clusters=FRAME["site"]).quantity("-quantile"), None),
    "survival": (lambda: el.survival(Y, (GROUPS % 3 > 0) | (Y > 2), jnp.tanh), jnp.tanh),
    "fit": (lambda: el.fit(deviation, Y, init=1.0, constraints=ab.support.positive), deviation),
    "gmm": (lambda: indirect.gmm(deviation, Y, init=1.0, lags="auto"), {"equations": deviation}),
    "indirect": (
        lambda: indirect.fit(MEAN, Y, init=1.0, simulate=simulate, key=jax.random.key(7)),
        {"statistic": MEAN, "simulate": simulate},
    ),
}


def answers(fit):
    return [fit.confint(0.8, "profile"), ab.bootstrap(fit, replicates=5, key=0).estimates]


@pytest.mark.slow
@pytest.mark.parametrize("name", FITS)
def test_fits_come_back_whole(name, path):
    make, code = FITS[name]
    fit = make()
    fit.save(path)
    expected = answers(fit)
    for back in ab.load(path, code), ab.load(FOLDER / f"{name}.autobias", code):
        assert (type(back), str(back)) == (type(fit), str(fit))
        for found, wanted in zip(answers(back), expected, strict=True):
            assert_allclose(found, wanted, rtol=1e-9)


@pytest.mark.slow
def test_a_bridge_that_differs_only_away_from_the_estimate_is_refused(path):
    indirect.fit(MEAN, Y, init=1.0, bridge=lambda mean: mean).save(path)
    curved = {"statistic": MEAN, "bridge": lambda mean: mean + (mean - Y.mean()) ** 3}
    with pytest.raises(ab.AutobiasError, match="does not give its stored values"):
        ab.load(path, curved)


@pytest.mark.slow
def test_a_statistic_gets_its_own_librarys_frame(path):
    def statistic(frame):
        return frame.group_by("site").agg(pl.col("y").mean())["y"].mean()

    frame, code = pl.DataFrame(FRAME), {"statistic": statistic, "bridge": jnp.exp}
    fit = indirect.fit(data=frame, init=0.0, clusters="site", replicates=30, **code)
    fit.save(path)
    assert_allclose(ab.load(path, code).confint(0.9, "profile"), fit.confint(0.9, "profile"))


class Centre(eqx.Module):
    mean: float


@pytest.mark.slow
def test_a_class_for_theta_is_passed_as_init(path):
    def equations(theta, y):
        return y - theta.mean**2

    fit = el.fit(equations, Y, init=Centre(-1.0))
    fit.save(path)
    with pytest.raises(ab.AutobiasError, match=r"init=\.\.\."):
        ab.load(path, equations)
    back = ab.load(path, equations, init=Centre(1.0))
    assert type(back.params) is Centre and back.params.mean < 0
    assert_allclose(back.confint(0.9), fit.confint(0.9))


@pytest.mark.slow
def test_another_precision(path):
    el.mean(Y).save(path)
    with jax.enable_x64(False):
        assert_allclose(ab.load(path).confint(0.9), el.mean(Y).confint(0.9), rtol=1e-4)
        el.mean(Y).save(path)
    assert_allclose(ab.load(path).confint(0.9), el.mean(Y).confint(0.9), rtol=1e-4)


if __name__ == "__main__":
    FOLDER.mkdir()
    for name, (make, _) in FITS.items():
        make().save(FOLDER / f"{name}.autobias")
