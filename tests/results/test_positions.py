"""Nothing is handed on by position where labels, or nothing at all, say what belongs where."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import autobias as ab

RNG = np.random.default_rng(0)
CLUSTERS = np.repeat(np.arange(12), 5)
X = RNG.normal(size=12)[CLUSTERS] + RNG.normal(size=60) / 3
Y = X + 2 * RNG.normal(size=12)[CLUSTERS] + RNG.normal(size=60)
WEIGHTS = RNG.integers(1, 5, 60)
ORDER = RNG.permutation(60)


def loglik(slope, y, x):
    return -((y - slope * x) ** 2) / 2


@pytest.fixture(scope="module")
def fit():
    return ab.fit(loglik, Y, X, init=0.0, method="ml")


def test_clusters_do_not_follow_replaced_rows_by_position(fit):
    robust = fit.robust("HC0", CLUSTERS)
    with pytest.raises(ab.AutobiasError, match="clusters may belong to other rows"):
        robust.update(y=Y[ORDER], x=X[ORDER])
    scores = np.bincount(CLUSTERS, X * (Y - X * (X @ Y) / (X @ X)))
    moved = robust.update(y=Y[ORDER], x=X[ORDER], clusters=CLUSTERS[ORDER])
    assert_allclose(moved.se, np.linalg.norm(scores) / (X @ X))
    assert_allclose(robust.update(y=Y, x=2 * X).se, moved.se / 2)
    y, x, clusters = map(pd.Series, (Y, X, CLUSTERS))
    labelled = fit.update(y=y, x=x).robust("HC0", clusters)
    with pytest.warns(ab.AutobiasWarning, match="aligned"):
        assert_allclose(labelled.update(y=y[ORDER], x=x[ORDER]).se, moved.se)


def test_weights_do_not_follow_replaced_rows_by_position(fit):
    weighted = fit.update(weights=WEIGHTS)
    with pytest.raises(ab.AutobiasError, match="weights may belong to other rows"):
        weighted.update(y=Y[ORDER], x=X[ORDER])
    moved = weighted.update(y=Y[ORDER], x=X[ORDER], weights=WEIGHTS[ORDER])
    assert_allclose(moved.coef, (WEIGHTS * X) @ Y / ((WEIGHTS * X) @ X))
    assert_allclose(fit.update(y=Y[ORDER], x=X[ORDER]).coef, fit.coef)


def test_a_quantitys_nulls_are_matched_by_name(fit):
    def tau(slope):
        return {"ratio": jnp.exp(slope), "log": slope}

    slope, se = X @ Y / (X @ X), (X @ X) ** -0.5
    z = {"ratio": (np.exp(slope) - 2) / (np.exp(slope) * se), "log": (slope - 0.5) / se}
    named = {"ratio": 2.0, "log": 0.5}
    for null in named, pd.Series(named):
        found = ab.quantity(fit, tau, null=null).to_frame().pvalue
        assert_allclose(found[list(z)], 2 * stats.norm.sf(np.abs(list(z.values()))))
    with pytest.raises(ab.AutobiasError, match="null by name"):
        ab.quantity(fit, tau, null=[2.0, 0.5])
    with pytest.raises(ab.AutobiasError, match="no value for 'log'"):
        ab.quantity(fit, tau, null={"ratio": 2.0})


def test_nor_do_they_where_a_long_vector_was_absorbed():
    rng = np.random.default_rng(1)
    unit = np.repeat(np.arange(200), 3)
    x = {"unit": unit, "x": rng.normal(size=600)}
    y = x["x"] + rng.normal(size=200)[unit] + rng.normal(size=600)
    weights = rng.integers(1, 4, 600)
    order = rng.permutation(600)
    moved = {"y": y[order], "x": {name: column[order] for name, column in x.items()}}

    def loglik(theta, y, x):
        return -((y - theta["alpha"][x["unit"]] - theta["slope"] * x["x"]) ** 2) / 2

    init = {"alpha": np.zeros(200), "slope": 0.0}
    fit = ab.fit(loglik, y, x, init=init, method="ml", weights=weights)
    with pytest.raises(ab.AutobiasError, match="weights may belong to other rows"):
        fit.update(**moved)
    with pytest.raises(ab.AutobiasError, match="clusters may belong to other rows"):
        fit.robust(clusters=unit).update(**moved, weights=weights[order])
    within = x["x"] - (np.bincount(unit, weights * x["x"]) / np.bincount(unit, weights))[unit]
    slope = (weights * within) @ y / ((weights * within) @ within)
    assert_allclose(fit.update(**moved, weights=weights[order]).common.coef, [slope])
