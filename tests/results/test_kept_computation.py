"""A fit goes on using the functions that it was made with, whatever becomes of their values."""

import pickle
from dataclasses import dataclass
from functools import partial
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias.core.snapshots import snapshot

Y = np.random.default_rng(0).exponential(2.0, 30)
EXPOSURE = 1.0


def exponential(rate, y, exposure):
    return jnp.log(rate * exposure) - rate * exposure * y


def by_global(rate, y):
    return exponential(rate, y, EXPOSURE)


def by_helper(rate, y):
    return by_global(rate, y)


class ByMethod:
    def __call__(self, rate, y):
        return exponential(rate, y, EXPOSURE)


@dataclass
class Settings:
    exposure: float


def ways(monkeypatch):
    """Log-likelihoods, each with what changes its exposure from 1 to 10."""
    listed = [1.0]
    array = np.ones(1)
    table = {"exposure": 1.0}
    space = SimpleNamespace(exposure=1.0)
    settings = Settings(1.0)
    rebound = 1.0

    def rebind():
        nonlocal rebound
        rebound = 10.0

    return {
        "global": (by_helper, partial(monkeypatch.setitem, globals(), "EXPOSURE", 10.0)),
        "closure": (lambda rate, y: exponential(rate, y, rebound), rebind),
        "list": (lambda rate, y: exponential(rate, y, listed[0]), partial(listed.insert, 0, 10.0)),
        "array": (lambda rate, y, a=array: exponential(rate, y, a[0]), partial(array.fill, 10.0)),
        "dict": (lambda rate, y: exponential(rate, y, **table), partial(table.update, exposure=10)),
        "namespace": (
            lambda rate, y: exponential(rate, y, space.exposure),
            partial(setattr, space, "exposure", 10.0),
        ),
        "object": (
            partial(lambda held, rate, y: exponential(rate, y, held.exposure), settings),
            partial(setattr, settings, "exposure", 10.0),
        ),
    }


@pytest.mark.parametrize(
    "way", ["global", "closure", "list", "array", "dict", "namespace", "object"]
)
def test_a_fit_draws_refits_and_pickles_as_it_was_fitted(way, monkeypatch):
    loglik, change = ways(monkeypatch)[way]
    fit = ab.fit(ab.Model(loglik, ab.support.positive), Y, init=1.0, method="ml")
    change()
    assert ab.fit(loglik, Y, init=1.0, method="ml").coef == pytest.approx(0.1 / Y.mean())
    assert np.mean(ab.simulate(fit, replicates=200, key=0)) == pytest.approx(Y.mean(), rel=0.05)
    assert fit.update(method="mean").coef == pytest.approx(29 / Y.sum())
    assert pickle.loads(pickle.dumps(fit)).update().coef == pytest.approx(1 / Y.mean())


def test_a_bootstrap_draws_with_the_sampler_as_it_was():
    exposure = 1.0
    model = ab.Model(
        lambda rate, y: exponential(rate, y, exposure),
        ab.support.positive,
        sample=lambda key, rate: jax.random.exponential(key) / rate / exposure,
    )
    fit = ab.fit(model, Y, init=1.0)
    exposure = 10.0
    samples = ab.bootstrap(fit, replicates=200, key=0)
    assert samples.estimates.mean() == pytest.approx(fit.coef[0], rel=0.05)


def test_a_change_that_no_copy_can_hold_is_refused(monkeypatch):
    fit = ab.fit(ab.Model(ByMethod(), ab.support.positive), Y, init=1.0)
    monkeypatch.setitem(globals(), "EXPOSURE", 10.0)
    with pytest.raises(ab.AutobiasError, match="has changed since this fit"):
        ab.simulate(fit, replicates=2, key=0)


def test_an_unchanged_function_is_pickled_by_name():
    fit = ab.fit(ab.Model(by_helper, ab.support.positive), Y, init=1.0)
    assert b"_make_function" not in pickle.dumps(fit)


def test_a_call_of_el_is_repeated_as_it_was():
    power = 1
    fit = ab.el.fit(lambda mean, y: y**power - mean, Y, init=1.0)
    power = 2
    again = pickle.loads(pickle.dumps(fit))
    np.testing.assert_allclose(again.confint(), fit.confint(), rtol=1e-6)


def test_a_snapshot_keeps_recursion_sharing_and_later_globals(monkeypatch):
    shared = [3]

    def countdown(steps, same=shared):
        return (same is shared, shared[0], LATER) if not steps else countdown(steps - 1)  # noqa: F821

    kept = snapshot(countdown)
    shared[0] = 4
    monkeypatch.setitem(globals(), "LATER", "defined since")
    assert kept(2) == (True, 3, "defined since")


def test_estimates_cannot_be_written_to(tmp_path):
    fit = ab.regress("y ~ 1", {"y": Y}, ab.families.Gaussian())
    fit.save(tmp_path / "fit")
    mean = ab.el.mean(Y)
    for each in (
        fit,
        fit.robust(),
        ab.load(tmp_path / "fit"),
        mean,
        pickle.loads(pickle.dumps(mean)),
    ):
        for array in each.coef, each.cov:
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


def test_a_fit_can_be_saved_without_its_data(tmp_path):
    data = ab.datasets.endometrial().rename(index="patient {}".format)
    fit = ab.regress("HG ~ NV + PI", data, ab.families.Binomial())
    fit.save(tmp_path / "fit", data=False)
    record = repr(ab.io.archive.read(tmp_path / "fit"))
    assert "patient" not in record
    assert "'y'" not in record
    again = ab.load(tmp_path / "fit")
    assert str(again.summary()) == str(fit.summary())
    np.testing.assert_allclose(again.confint(0.9), fit.confint(0.9))
    assert again.test("NV + PI = 0").pvalue == pytest.approx(fit.test("NV + PI = 0").pvalue)


def test_a_regression_predicts_with_its_own_link_and_terms():
    x = np.linspace(-1, 1, 30)
    fits = {}
    for power in (1.0, 3.0):

        def bent(x):
            return x * power  # noqa: B023

        family = ab.families.Gaussian(lambda eta: power * eta)  # noqa: B023
        fits[power] = ab.regress("y ~ bent(x)", {"x": x, "y": Y}, family)
    first = fits[1.0]
    line = np.polyfit(x, Y, 1)
    assert first.predict({"x": 2.0}).estimate.item() == pytest.approx(np.polyval(line, 2.0))
    np.testing.assert_allclose(first.fitted, np.polyval(line, x))
    assert first.effect("difference").coef == pytest.approx(line[0])


def test_what_no_snapshot_holds_is_checked_before_it_is_used_again():
    class Settings:
        power = 1.0

    data = {"y": np.array([1.0, 3.0, 2.0, 5.0, 9.0]), "z": np.array([1.0, 2.0, 3.0, 4.0, 50.0])}
    line = np.polyfit(data["z"][:4], data["y"][:4], 1)
    weights = [1, 1, 1, 1, 0]
    fit = ab.regress("y ~ I(z**Settings.power)", data, ab.families.Gaussian(), weights=weights)
    rate = ab.fit(lambda r, y: jnp.log(r) - r * y**Settings.power, data["y"], init=1.0)
    Settings.power = 2.0
    for call in lambda: fit.predict({"z": [2.5]}), lambda: fit.effect("marginal"):
        with pytest.raises(ab.AutobiasError, match="no longer has the values"):
            call()
    with pytest.raises(ab.AutobiasError, match="changed since this fit"):
        rate.update(method="ml")
    Settings.power = 1.0
    assert_allclose(fit.predict({"z": [2.5]}).estimate, np.polyval(line, 2.5))
    assert_allclose(rate.update(method="ml").coef, 1 / 4)
