"""Large data, with the sizes from which they count as large brought down."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import autobias as ab
from autobias.likelihood import design, likelihood
from autobias.likelihood.design import Design, Factored
from models.endometrial import loglik as logistic


@pytest.fixture(autouse=True)
def everything_is_large(monkeypatch):
    monkeypatch.setattr(design, "_LEAST_ENTRIES", 0)
    monkeypatch.setattr(likelihood, "_ROWS_AT_ONCE", 2048)


def design_of(fit):
    return fit._whole.likelihood.design


def binary(n, p):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    return 1.0 * (rng.logistic(size=n) < x.sum(axis=1) / p), x


def firth(y, x):
    beta = np.zeros(x.shape[1])
    for _ in range(20):
        chance = special.expit(x @ beta)
        cov = np.linalg.inv(x.T * chance * (1 - chance) @ x)
        leverage = chance * (1 - chance) * (x @ cov * x).sum(axis=1)
        beta += cov @ x.T @ (y - chance + leverage * (0.5 - chance))
    return beta, cov


@pytest.mark.parametrize(("centre", "in_place"), [(0, True), (400, True), (1e4, False)])
def test_raw_columns_cost_no_accuracy(centre, in_place):
    y, x = binary(5000, 4)
    mixing = np.diag([1, 1e8, 1e-8, 1])
    mixing[0, 3] = centre
    fit, (beta, cov) = ab.fit(logistic, y, x @ mixing, init=np.zeros(4)), firth(y, x)
    assert isinstance(design_of(fit), Factored) == in_place
    back = np.linalg.inv(mixing)
    se = np.sqrt(np.diag(back @ cov @ back.T))
    assert_allclose((fit.coef - back @ beta) / se, 0, atol=1e-7)
    assert_allclose(fit.se, se, rtol=1e-8)


@pytest.mark.parametrize("change", [lambda x: x.clip(-3, 3), lambda x: x * x])
def test_columns_that_the_likelihood_transforms_are_not_read_in_place(change):
    y, x = binary(5000, 3)
    fit = ab.fit(lambda beta, y, x: logistic(beta, y, change(x)), y, x, init=np.zeros(3))
    assert_allclose(fit.coef, firth(y, change(x))[0], rtol=1e-7)


def test_intercept_offset_and_scale_beside_a_matrix():
    def loglik(theta, y, x):
        mean = theta["a"] + x["z"] @ theta["b"] + x["offset"]
        return -((y - mean) ** 2) / theta["v"] / 2 - jnp.log(2 * jnp.pi * theta["v"]) / 2

    rng = np.random.default_rng(1)
    x = {"z": rng.normal(3, size=(3000, 3)), "offset": rng.normal(size=3000)}
    y = x["z"][:, 0] + x["offset"] + rng.normal(size=3000)
    fit = ab.fit(loglik, y, x, init={"a": 0.0, "b": np.zeros(3), "v": 1.0})
    peer = sm.OLS(y - x["offset"], sm.add_constant(x["z"])).fit()
    assert_allclose(fit.coef, [*peer.params, peer.scale], rtol=1e-7)
    assert_allclose(np.sqrt(fit.cov.diagonal()[:4]), peer.bse, rtol=1e-7)

    design = pickle.loads(pickle.dumps(design_of(fit)))
    assert isinstance(design, Factored)
    dense = Design(design.jacobian, design.offset)
    for lanes in [(), (3,)]:
        shapes = (*lanes, 5), (2, *lanes, 3000), (2, 2, *lanes, 3000), (*lanes, 5, 5)
        for name, shape in zip(("predictors", "pull", "gram", "spread"), shapes, strict=True):
            method, argument = getattr(Factored, name), rng.normal(size=shape)
            expected = getattr(dense, name)(argument)
            for run in [method] if lanes else [method, jax.jit(method)]:
                assert_allclose(run(design, argument), expected, atol=1e-11)


def test_a_fit_holds_one_copy_of_x_and_it_is_its_own():
    y, x = binary(40_000, 50)
    ab.fit(logistic, y[:1000], x[:1000], init=np.zeros(50))
    tracemalloc.start()
    try:
        fit = ab.fit(logistic, y, x, init=np.zeros(50))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.5 * x.nbytes
    held = jax.tree.leaves((fit._whole, fit._whole.y, fit._whole.data[:3]))
    assert not any(np.may_share_memory(own, given) for own in held for given in (y, x))
