"""Likelihoods written the naive way, and the stand-ins that replace their primitives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy import stats
from numpy.testing import assert_allclose
from scipy import integrate, special

import autobias as ab
from autobias.tracing import rewrites as series
from models import endometrial
from tests.estimation.likelihoods import X, Y


def test_cauchy():
    def loglik(theta, y):
        return -jnp.log(jnp.pi * theta[1] * (1 + ((y - theta[0]) / theta[1]) ** 2))

    assert_allclose(ab.fisher(loglik, [3.0, 2.0], n=8), np.eye(2), atol=1e-7)


def test_von_mises():
    def loglik(theta, y):
        return theta[1] * jnp.cos(y - theta[0]) - jnp.log(
            2 * jnp.pi * jax.scipy.special.i0(theta[1])
        )

    ratio = special.i1(2) / special.i0(2)
    found = ab.fisher(ab.Model(loglik, ab.support.interval(-np.pi, np.pi)), [3.0, 2.0], n=1)
    assert_allclose(found, np.diag([2 * ratio, 1 - ratio / 2 - ratio**2]), atol=1e-7)


def test_mixture():
    def parts(y, numpy):
        return [numpy.exp(-((y - mean) ** 2) / 2) / np.sqrt(2 * np.pi) for mean in (0, 5)]

    def loglik(p, y):
        first, second = parts(y, jnp)
        return jnp.log(p * first + (1 - p) * second)

    def integrand(y):
        first, second = parts(y, np)
        return (first - second) ** 2 / (0.3 * first + 0.7 * second)

    assert ab.fisher(loglik, 0.3, n=1)[0, 0] == pytest.approx(integrate.quad(integrand, -10, 15)[0])


def test_a_kink_is_named():
    with pytest.raises(ab.AutobiasError, match="kink"):
        ab.bias(lambda theta, y: stats.laplace.logpdf(y, theta[0], theta[1]), [0.0, 1.0], n=9)


def test_complete_separation_in_a_naive_probit_is_infinite():
    def loglik(beta, y, x):
        return y * jnp.log(stats.norm.cdf(x @ beta)) + (1 - y) * jnp.log(
            1 - stats.norm.cdf(x @ beta)
        )

    x = np.column_stack([np.ones(40), np.linspace(-2, 2, 40)])
    with pytest.warns(ab.AutobiasWarning, match="infinite"):
        fit = ab.fit(loglik, x[:, 1] > 0.3, x, init=np.zeros(2), method="ml")
    assert fit.coef.tolist() == [-np.inf, np.inf]


def test_an_equinox_module_as_parameters():
    def loglik(layer, y, x):
        return stats.bernoulli.logpmf(y, jax.nn.sigmoid(layer(x)[0]))

    y, x = endometrial.data()
    fit = ab.fit(loglik, y, x[:, 1:], init=eqx.nn.Linear(3, 1, key=jax.random.key(0)))
    assert_allclose(fit.params.bias, 3.774559714, rtol=1e-7)
    assert_allclose(fit.params.weight[0], [2.929273353, -0.03475175987, -2.604163925], rtol=1e-7)


@pytest.mark.slow
def test_many_rows_are_summed_in_blocks():
    from tests.estimation.likelihoods import LINEAR_INIT, linear

    copies = 4001
    fit = ab.fit(linear, np.tile(Y, copies), np.tile(X, (copies, 1)), init=LINEAR_INIT)
    weighted = ab.fit(linear, Y, X, init=LINEAR_INIT, weights=np.full(len(Y), copies))
    assert_allclose(fit.coef, weighted.coef, rtol=1e-9)
    assert_allclose(fit.cov, weighted.cov, rtol=1e-7, atol=1e-13)


@jax.jit
def stand_ins(x):
    values = [series.log(x), series.log1p(x), series.lgamma(x), series.betaln(x, 2.0)]
    return jnp.stack(values + [series.polygamma(order, x) for order in range(3)])


@pytest.mark.quick
@given(st.floats(-30, 30))
def test_stand_ins_equal_scipy(power):
    x = 10.0**power
    expected = [np.log(x), np.log1p(x), special.gammaln(x), -np.log(x) - np.log1p(x)]
    expected += [special.polygamma(order, x) for order in range(3)]
    assert_allclose(stand_ins(x), expected, rtol=1e-13, atol=1e-14)


def test_the_logarithm_s_special_values():
    found = series.log(jnp.array([0.0, -1.0, np.inf, np.nan, 1.0, 1 + 2**-52]))
    assert_allclose(found, [-np.inf, np.nan, np.inf, np.nan, 0, 2**-52], rtol=1e-15)
