"""A pickled fit keeps its tables, and rebuilds its objective only when that is needed."""

import copy
import pickle
import threading

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import autobias as ab
from autobias.el import profile

TIME = ab.datasets.clotting()["time"].to_numpy(float)


def through_pickle(result):
    return pickle.loads(pickle.dumps(result))


def test_the_call_is_repeated_late_and_once_with_the_data_as_they_were(monkeypatch):
    y = TIME.copy()
    fit = ab.el.fit(lambda mean, row: row - mean, y, init=0.0).quantity("2 * theta")
    y[:], fits, estimate = 0, [], profile.estimate
    monkeypatch.setattr(profile, "estimate", lambda *given: fits.append(1) or estimate(*given))
    back = through_pickle(through_pickle(fit))
    assert type(back) is ab.el.Fit and back.summary(method="wald") == fit.summary(method="wald")
    assert_array_equal(back.weights, fit.weights)
    assert back.test([[1.0]], "wald") == fit.test([[1.0]], "wald")
    assert_array_equal(copy.deepcopy(fit).confint(), fit.confint())
    assert not fits
    assert_allclose(back.confint(), 2 * ab.el.mean(TIME).confint())
    assert back.test(50) == fit.test(50) and len(fits) == 2


class Settings:
    shift = 0.0


def changed():
    Settings.shift = 0.0
    fit = ab.el.fit(lambda mean, row: row - mean - Settings.shift, TIME, init=0.0)
    Settings.shift = 1.0
    return fit


def locked():
    lock = threading.Lock()
    return ab.el.fit(lambda mean, row: lock and row - mean, TIME, init=0.0)


def mapped():
    return jax.tree.map(lambda leaf: leaf, ab.el.mean(TIME))


@pytest.mark.parametrize(
    ("make", "message"),
    [(changed, "another estimate"), (locked, "could not be pickled"), (mapped, "jit, vmap")],
)
def test_a_call_that_cannot_be_repeated_leaves_the_tables(make, message):
    back = through_pickle(make())
    assert_allclose([back.coef[0], back.cov[0, 0]], [TIME.mean(), TIME.var() / len(TIME)])
    assert "32.5" in repr(back)
    with pytest.raises(ab.AutobiasError, match=message):
        back.confint()


def test_ready_made_fits_and_tests():
    for fit in ab.el.mean(TIME), ab.el.quantile(TIME).quantity("-quantile"):
        assert repr(through_pickle(fit)) == repr(fit)
        assert through_pickle(fit.test(20)) == fit.test(20)
    assert np.isfinite(through_pickle(ab.el.probability(TIME > 20)).confint()).all()
