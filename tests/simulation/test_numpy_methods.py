"""Functions written for NumPy keep its meaning where a trace would give them another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import autobias as ab

MODEL = ab.Model(lambda mean, y: jax.scipy.stats.norm.logpdf(y, mean), ab.support.real)


def median(y):
    y.sort()
    return y[len(y) // 2]


def trimmed(y):
    distances = y - y.min()
    distances.sort()
    return jnp.mean(distances[1:-1])


def aliased(y):
    deviations = y
    deviations -= y[0]
    return y.mean()


def capped(y):
    y = np.asarray(y)
    if y.max() > 1:
        y[y > 1] = 1
    return y.mean()


def with_a_fallback(y):
    try:
        return scipy.stats.trim_mean(y, 0.2)
    except Exception:
        return y.mean()


def by_type(y):
    return y.max() if isinstance(y, np.ndarray) else y.min()


def plain(y):
    return y[0]


def test_each_method_gets_the_data_as_drawn_and_numpys_meaning():
    every = median, trimmed, aliased, capped, with_a_fallback, by_type, plain
    methods = {each.__name__: each for each in every}
    design = {"n": 7, "replicates": 40, "key": 0}
    study = ab.study(MODEL, 0.0, methods=methods, **design)
    data = np.asarray(ab.simulate(MODEL, 0.0, **design))
    for name, method in methods.items():
        assert_allclose(study.estimates[name][:, 0], [method(y.copy()) for y in data])


def test_what_differs_only_in_a_few_replicates_has_numpys_meaning_too():
    def past_the_end(y):
        return y[y.argsort()][(y < 0).sum() + 4]

    def turned(y):
        same = y
        same *= 1 - 2 * (y.min() < -1.3)
        return y.mean()

    design = {"n": 8, "replicates": 400, "key": 0}
    with pytest.warns(ab.AutobiasWarning):
        study = ab.study(MODEL, 1.0, methods=[past_the_end, turned], **design)
    data = np.asarray(ab.simulate(MODEL, 1.0, **design))
    assert np.array_equal(np.isnan(study.estimates["past_the_end"][:, 0]), (data < 0).sum(1) > 3)
    assert_allclose(study.estimates["turned"][:, 0], [turned(y.copy()) for y in data])


def test_changes_to_x_do_not_reach_later_replicates():
    def shifted(y, x):
        x[0] += 1
        return x[0]

    model = ab.Model(lambda b, y, x: jax.scipy.stats.norm.logpdf(y, b * x), ab.support.real)
    study = ab.study(model, 1.0, np.arange(4.0), methods=[shifted], replicates=5, key=0)
    assert (study.estimates["shifted"] == 1).all()


def test_a_statistic_has_numpys_meaning_or_is_refused():
    y = np.random.default_rng(0).normal(size=21)
    given = y.copy()
    fit = ab.indirect.fit(median, y, bridge=lambda mean: mean, init=0.0)
    assert_allclose(fit.coef, np.median(y), 1e-6)
    assert np.array_equal(y, given)
    with pytest.raises(ab.AutobiasError, match="in place"):
        ab.indirect.fit(
            median, y, simulate=lambda key, mean: mean + jax.random.normal(key, (21,)), init=0.0
        )


def test_masked_and_complex_results_are_failures():
    methods = {
        "masked": lambda y: np.ma.masked_less(np.asarray(y), 1).mean(),
        "complex": lambda y: (float(np.max(np.asarray(y))) - 1) ** 0.5,
    }
    design = {"n": 5, "replicates": 40, "key": 0}
    with pytest.warns(ab.AutobiasWarning, match="no finite estimate"):
        study = ab.study(MODEL, 0.0, methods=methods, **design)
    has_none = np.asarray(ab.simulate(MODEL, 0.0, **design)).max(1) < 1
    for name in methods:
        assert np.array_equal(np.isnan(study.estimates[name][:, 0]), has_none)
