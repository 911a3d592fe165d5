"""Bad input is named; data as people hold them give the clean result."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy import stats
from numpy.testing import assert_allclose

import autobias as ab
from models import endometrial
from tests.estimation.likelihoods import EXPONENTIAL, LINEAR_INIT, TIMES, X, Y, linear, poisson


def changed(array, index, value):
    array = np.array(array)
    array[index] = value
    return array


def normal(y=Y, x=X, init=LINEAR_INIT, model=linear, **options):
    return ab.fit(model, y, x, init=init, **options)


def no_factorial(log_mean, y):
    return y * log_mean - jnp.exp(log_mean)


def uniform(top, y):
    return jnp.where((y > 0) & (y < top), -jnp.log(top), -jnp.inf)


def product(theta, y):
    return stats.norm.logpdf(y, theta["a"] * theta["b"], theta["scale"])


REFUSALS = {
    r"y is NaN or infinite in rows 2, 5": lambda: normal(changed(Y, [2, 5], np.nan)),
    r"x is NaN or infinite in row 3": lambda: normal(x=changed(X, (3, 1), np.inf)),
    r"y has 11, x has 12": lambda: normal(Y[:11]),
    r"empty": lambda: normal(Y[:0], X[:0]),
    r"weights are negative in row 0": lambda: normal(weights=changed(np.ones(12), 0, -1)),
    r"must hold real numbers.*'1,5'": lambda: normal(["1,5"] * 12),
    r"different orders": lambda: normal(pd.Series(Y), pd.DataFrame(X)[::-1]),
    r"outside the support positive in row 4": lambda: ab.fit(
        EXPONENTIAL, changed(TIMES, 4, -1), init=1.0
    ),
    r"not finite at init": lambda: normal(init=LINEAR_INIT | {"variance": -1.0}),
    r"vector of 12 numbers": lambda: normal(model=lambda t, y, x: linear(t, Y, x)),
    r"calls NumPy": lambda: ab.fit(lambda rate, y: np.log(rate) - rate * y, TIMES, init=1.0),
    r"jnp.where": lambda: ab.fit(lambda rate, y: rate if y > 0 else 0, TIMES, init=1.0),
    r'log y!.*method="empirical"': lambda: ab.fit(
        ab.Model(no_factorial, ab.support.counts), [1, 2, 0], init=0.0
    ),
    r"depends on theta": lambda: ab.bias(ab.Model(uniform, ab.support.positive), 2.0, n=5),
    r"not identified: beta\[1\], beta\[2\]\.": lambda: normal(x=X[:, [0, 1, 1]] * [1, 1, 3]),
    r"not identified: a, b\.": lambda: ab.fit(product, Y, init={"a": 1.0, "b": 2.0, "scale": 1.0}),
    r'infinite in NV.*method="mean"': lambda: ab.fit(
        endometrial.MODEL, *endometrial.data(), init=endometrial.INIT, method="correction"
    ),
    r"leaves the parameter space": lambda: ab.fit(
        EXPONENTIAL,
        [1.0, 2.0],
        weights=ab.weights.frequency([0.4, 0.4]),
        init=1.0,
        method="correction",
    ),
    r"Did you mean 'median'": lambda: normal(method="medain"),
    r"limit is 200 parameters": lambda: ab.cumulants(poisson, np.zeros(5000), np.ones((1, 5000))),
    r"past the limit of 8 GiB": lambda: ab.study(
        EXPONENTIAL, 1.0, n=5, methods="ml", replicates=10**10, key=0
    ),
    r"sample size is unknown": lambda: ab.fisher(EXPONENTIAL, 1.0),
    r"needs a sampler": lambda: ab.fit(lambda m, y: -jnp.sum((y - m) ** 2), X, init=np.zeros(3)),
    r"sampler does not match": lambda: ab.bias(
        ab.Model(EXPONENTIAL.loglik, sample=lambda key, rate: 2 / rate, expectation="monte_carlo"),
        1.0,
        n=5,
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal_names_the_cause(message):
    with pytest.raises(ab.AutobiasError, match=message):
        REFUSALS[message]()


@pytest.mark.slow
def test_an_unbounded_likelihood_is_never_reported_as_converged():
    with pytest.warns(ab.AutobiasWarning, match="did not converge|infinite"):
        fit = normal(X @ [1.0, 2.0, 3.0], method="ml")
    assert not fit.converged and "NOT CONVERGED" in fit.summary()


def test_ml_needs_no_expectation():
    fit = ab.fit(no_factorial, [1, 2, 0], init=0.5, method="ml")
    assert_allclose([fit.params, fit.se], [0, 3**-0.5], atol=1e-9)
    assert "observed information" in fit.summary()


def test_a_dropped_constant_is_harmless():
    def loglik(theta, y, x):
        return -((y - x @ theta["beta"]) ** 2 / theta["variance"] + jnp.log(theta["variance"])) / 2

    assert_allclose(normal(model=loglik).coef, normal().coef, rtol=1e-8)


@pytest.mark.parametrize(
    "convert",
    [
        lambda y, x: (y.tolist(), x.tolist()),
        lambda y, x: (y.astype(bool), x.astype(int)),
        lambda y, x: (y.astype(np.float32), x.astype(np.float32)),
        lambda y, x: (pd.Series(y, dtype="Int64"), pd.DataFrame(x).convert_dtypes()),
        lambda y, x: (pd.DataFrame(y), jnp.asarray(x)),
    ],
)
def test_containers_and_dtypes_give_the_same_fit(convert):
    y, x = endometrial.data()
    x = np.round(x * [1, 1, 1, 100])
    expected = ab.fit(endometrial.loglik, y.astype(float), x, init=np.zeros(4))
    fit = ab.fit(endometrial.loglik, *convert(y, x), init=[0, 0, 0, 0])
    assert_allclose(fit.coef, expected.coef, rtol=1e-12)


def test_weights_are_frequencies():
    counts = np.arange(12) % 3
    repeated = normal(np.repeat(Y, counts), np.repeat(X, counts, axis=0))
    weighted = normal(weights=counts)
    assert_allclose(weighted.coef, repeated.coef, rtol=1e-8)
    assert_allclose(weighted.cov, repeated.cov, rtol=1e-7, atol=1e-10)
    assert weighted.bic == pytest.approx(repeated.bic)


def test_names_stay_text_in_html():
    fit = ab.fit(ab.Model(EXPONENTIAL.loglik, names=["<script>"]), TIMES, init=1.0)
    assert "&lt;script&gt;" in fit._repr_html_() and "<script>" not in fit._repr_html_()


def test_a_changed_closure_is_not_served_from_a_cache():
    scale = {"value": 1.0}

    def loglik(rate, y):
        return EXPONENTIAL.loglik(rate * scale["value"], y)

    first = ab.fit(loglik, TIMES, init=1.0).params
    scale["value"] = 2.0
    assert ab.fit(loglik, TIMES, init=1.0).params == pytest.approx(first / 2)
