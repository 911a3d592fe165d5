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


FRAME = pd.DataFrame({"y": Y, "x": X, "z": RNG.normal(size=60), "w": 100 * WEIGHTS})
SHUFFLED = pd.Series({"z": 0.0, "x": 2.0, "Intercept": 5.0})


def regress(**options):
    return ab.regress("y ~ x + z", FRAME, ab.families.Gaussian(), **options)


def test_a_series_of_coefficients_is_matched_by_label(tmp_path):
    fit = regress()
    truth = {"beta": SHUFFLED, "dispersion": 1e-10}
    for model, x in (fit, None), (fit.model, fit.x):
        assert_allclose(ab.simulate(model, truth, x, replicates=1, key=0)[0], 5 + 2 * X, atol=1e-4)
    held = regress(fixed={"beta": SHUFFLED})
    held.save(tmp_path / "held.ab")
    for each in held, held.update(method="ml"), ab.load(tmp_path / "held.ab").update(method="ml"):
        assert_allclose(each.coef[:3], [5, 2, 0])
    assert_allclose(regress(fixed=SHUFFLED[["x"]], init=SHUFFLED).coef[1], 2)
    assert fit.test({"beta": SHUFFLED}).pvalue == fit.test({"beta": [5, 2, 0]}).pvalue
    with pytest.raises(ab.AutobiasError, match="stands for"):
        ab.simulate(fit, truth | {"beta": SHUFFLED.rename({"z": "w"})}, replicates=1, key=0)
    with pytest.raises(ab.AutobiasError, match="fixed must be a dict"):
        regress(fixed=np.ones(4))


def test_labelled_coefficients_must_be_in_the_order_of_the_columns():
    def by_position(beta, y, x):
        return -((y - x @ beta) ** 2) / 2

    def by_name(beta, y, x):
        return -((y - x["z"] * beta[0] - x["x"] * beta[1]) ** 2) / 2

    columns = FRAME[["x", "z"]]
    init = SHUFFLED[["z", "x"]]
    with pytest.raises(ab.AutobiasError, match="another order than the columns"):
        ab.fit(by_position, Y, columns, init=init)
    with pytest.raises(ab.AutobiasError, match="another order than the columns"):
        ab.el.fit(
            lambda b, row: (row[0] - row[1:] @ b) * row[1:], FRAME[["y", "x", "z"]], init=init
        )
    x, z = np.linalg.lstsq(columns, Y, rcond=None)[0]
    assert_allclose(ab.fit(by_name, Y, columns, init=init, method="ml").coef, [z, x])
    assert_allclose(ab.fit(by_position, Y, columns, init=init[::-1], method="ml").coef, [x, z])


@pytest.mark.parametrize("kind", [ab.weights.sampling, ab.weights.precision])
def test_weights_that_are_given_again_must_say_their_kind(kind, fit):
    weighted = regress(weights=kind("w"))
    with pytest.raises(ab.AutobiasError, match="would be taken as frequencies"):
        weighted.update(weights="w")
    assert_allclose(weighted.update(weights=kind("w")).cov, weighted.cov)
    assert_allclose(weighted.update(weights=None).cov, regress().cov)
    if kind is ab.weights.sampling:
        with pytest.raises(ab.AutobiasError, match="would be taken as frequencies"):
            fit.update(weights=kind(WEIGHTS)).update(weights=WEIGHTS)
    else:
        with pytest.raises(ab.AutobiasError, match="part of its design"):
            ab.simulate(weighted, weights="w", replicates=1, key=0)
