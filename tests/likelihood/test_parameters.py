"""Which leaves are parameters, and which name goes with each."""

import pickle
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias.likelihood.parameters import flatten

Y = np.linspace(1.0, 4.0, 20)


class Erlang(eqx.Module):
    rate: jax.Array
    stages: int
    order: jax.Array | None = None


class Normal(eqx.Module):
    mean: float
    sizes: "tuple[int, ...]" = (2, 3)


class Pair(NamedTuple):
    shape: float
    scale: float
    count: int = 2


@pytest.mark.parametrize(
    ("theta", "names"),
    [
        (1, ["theta"]),
        ({"a": 0, "b": [0, 0], "c": np.zeros(1, int)}, ["a", "b[0]", "b[1]", "c[0]"]),
        (Erlang(jnp.array(1.0), 3, jnp.arange(2)), ["rate"]),
        ({"m": Erlang(1.0, np.int64(3), jax.random.key(0)), "s": 1}, ["m.rate", "s"]),
        (Normal(0), ["mean"]),
        (Pair(1, 2), ["shape", "scale"]),
        ({"a": 1.0, "mask": np.array([True, False])}, ["a"]),
    ],
)
def test_parameters(theta, names):
    layout = flatten(theta, "init")[1]
    assert list(layout.names) == names
    assert {layout} == {flatten(layout.unflatten(np.ones(layout.size)), "init")[1]}


def test_an_integer_in_a_field_of_arrays_is_ambiguous():
    with pytest.raises(ab.AutobiasError, match="integer 1 for rate"):
        flatten(Erlang(1, 3), "init")


def test_a_modules_integers_are_held():
    def loglik(theta, y):
        return jax.scipy.stats.gamma.logpdf(y, theta.stages + theta.order[1], scale=1 / theta.rate)

    init = Erlang(jnp.array(1.0), 2, jnp.arange(2))
    fit = ab.fit(ab.Model(loglik, ab.support.positive), Y, init=init)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(each.params.rate, (3 * len(Y) - 1) / Y.sum())
        assert each.params.stages == 2


@pytest.mark.parametrize(
    ("theta", "names", "values"),
    [
        ({"shape": 1, "scale": 2}, ["shape", "scale"], [1, 2]),
        ({"scale": 2, "shape": 1}, ["Shape", "Scale"], [1, 2]),
        ({"shape": 1, "scale": 2}, ["shape", "lambda"], [1, 2]),
        ({"shape": 1, "beta": [2, 3]}, ["shape", "Intercept", "dose"], [1, 2, 3]),
        ({"shape": 1, "beta": [2, 3]}, ["Intercept", "dose", "shape"], [2, 3, 1]),
        ({"g": [1], "b": [2, 3]}, ["g[0]", "b[0]", "b[1]"], [1, 2, 3]),
        ({"a": 1, "b": 2}, ["first", "second"], [1, 2]),
        ({"w": {"shape": 1, "scale": 2}}, ["shape", "scale"], [1, 2]),
        (Pair(1, 2), ["scale", "shape"], [2, 1]),
        (Pair(1, 2), ["k", "lambda"], [1, 2]),
        (pd.Series({"a": 1, "b": 2}), ["b", "a"], [2, 1]),
        ([1, 2], ["theta[1]", "theta[2]"], [1, 2]),
    ],
)
def test_names_go_by_label(theta, names, values):
    flat, layout = flatten(theta, "init", names)
    assert dict(zip(layout.names, flat, strict=True)) == dict(zip(names, values, strict=True))


@pytest.mark.parametrize(
    ("theta", "names"),
    [({"shape": 1, "scale": 2}, ["k", "lambda"]), ({"b0": 1, "b1": 2}, ["b1", "b2"])],
)
def test_names_with_two_readings_are_refused(theta, names):
    with pytest.raises(ab.AutobiasError, match="unclear which parameter"):
        flatten(theta, "init", names)


def test_names_of_a_fit_and_of_a_quantity():
    def loglik(theta, y):
        return jax.scipy.stats.norm.logpdf(y, theta["mu"], theta["log_sd"] ** 2)

    model = ab.Model(loglik, ab.support.real, names=["mu", "log_sd"])
    fit = ab.fit(model, Y, init={"mu": 2.0, "log_sd": 1.0}, method="ml")
    assert_allclose(fit.to_frame().loc["mu", "estimate"], Y.mean())
    found = ab.quantity(fit, lambda t: {"z": t["mu"], "a": 2 * t["mu"]}, names=["z", "a"])
    assert_allclose(found.to_frame().loc["z", "estimate"], Y.mean())


def test_a_series_is_read_by_its_labels(tmp_path):
    def loglik(theta, y):
        return -jnp.log(theta["sd"]) - (y - theta["mean"]) ** 2 / theta["sd"] ** 2 / 2

    fit = ab.fit(loglik, Y, init=pd.Series({"sd": 1.0, "mean": 0.0}), method="ml")
    assert_allclose(fit.coef, [Y.std(), Y.mean()])
    assert_allclose(
        fit.quantity(lambda theta: theta["sd"] / theta["mean"]).coef, Y.std() / Y.mean()
    )
    assert_allclose(fit.update(y=2 * Y).coef, [2 * Y.std(), 2 * Y.mean()])
    fit.save(tmp_path / "fit")
    loaded = ab.load(tmp_path / "fit", model=loglik)
    assert_allclose(loaded.update(y=2 * Y).coef, [2 * Y.std(), 2 * Y.mean()])


@pytest.mark.parametrize(
    ("loglik", "message"),
    [
        (lambda t, y: -((y - t["maen"]) ** 2), "KeyError..maen"),
        (lambda t, y: y + t[:2] * jnp.ones(3), "incompatible shapes"),
        (lambda t, y: y if t["mean"] else -y, "branches in Python"),
    ],
)
def test_a_mistake_is_told_whether_or_not_labels_are_read(loglik, message):
    with pytest.raises(ab.AutobiasError, match=message):
        ab.fit(loglik, Y, init=pd.Series({"sd": 1.0, "mean": 0.0}))
