"""In Python `-x @ b` is `(-x) @ b`, which looks like a second predictor but is no free one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose

import autobias as ab
from tests.marks import slow

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(40), RNG.normal(size=(40, 2))])
LATENT = X @ [0.3, 0.8, -0.5] + RNG.normal(size=40)
Y = 1.0 * (LATENT > 0)
DATA = {"y": Y, "a": X[:, 1], "b": X[:, 2]}


def probit(up, down):
    return lambda b, y, x: y * special.log_ndtr(up(b, x)) + (1 - y) * special.log_ndtr(down(b, x))


MINUS_X = probit(lambda b, x: x @ b, lambda b, x: -x @ b)
TERM_BY_TERM = probit(
    lambda b, x: b[0] + b[1] * x[1] + b[2] * x[2], lambda b, x: -b[0] - b[1] * x[1] - b[2] * x[2]
)


@pytest.mark.parametrize("loglik", [MINUS_X, TERM_BY_TERM])
@pytest.mark.parametrize("method", ["mean", "median", "jeffreys"])
def test_a_probit_with_its_predictor_written_twice(loglik, method):
    fit = ab.fit(loglik, Y, X, init=np.zeros(3), method=method)
    family = ab.regress("y ~ a + b", DATA, ab.families.Binomial("probit"), method=method)
    assert_allclose(fit.coef, family.coef, atol=1e-7)
    assert_allclose(fit.cov, family.cov, atol=1e-7)
    assert_allclose(fit.confint(method="score"), family.confint(method="score"), atol=1e-5)


def test_a_tobit_has_the_bias_of_the_form_with_one_predictor():
    def tobit(censored):
        def loglik(t, y, x):
            seen = stats.norm.logpdf(y, x @ t["b"], t["s"])
            return jnp.where(y > 0, seen, special.log_ndtr(censored(t["b"], x) / t["s"]))

        model = ab.Model(loglik, ab.support.censored(ab.support.real, lower=0.0))
        return ab.fit(model, np.maximum(LATENT, 0), X, init={"b": np.zeros(3), "s": 1.0})

    twice, once = tobit(lambda b, x: -x @ b), tobit(lambda b, x: -(x @ b))
    assert_allclose(twice.coef, once.coef, atol=1e-6)
    assert_allclose(twice.cov, once.cov, atol=1e-6)


def test_a_function_that_is_no_density_along_that_line_is_still_refused():
    lopsided = probit(lambda b, x: x @ b, lambda b, x: -2 * x @ b)
    with pytest.raises(ab.AutobiasError, match="fails its checks"):
        ab.fit(lopsided, Y, X, init=np.zeros(3))


def with_random_intercept(down):
    def loglik(t, y, x, u):
        shift = t["sd"] * u[0]
        up = special.log_ndtr(x @ t["b"] + shift)
        return y * up + (1 - y) * special.log_ndtr(down(t["b"], x) - shift)

    model = ab.Model(loglik, constraints={"sd": ab.support.positive}, random=1)
    clusters = np.arange(40) // 4
    y = 1.0 * (LATENT + np.linspace(-2, 2, 10)[clusters] > 0)
    init = {"b": np.zeros(3), "sd": 1.0}
    return ab.fit(model, y, X, init=init, clusters=clusters, method="correction").coef


def in_a_study(down):
    model = probit(lambda b, x: x @ b, down)
    found = ab.study(model, np.array([0.3, 0.8, -0.5]), X, methods="mean", replicates=20, key=0)
    return found.estimates["mean"]


def under_jit(down):
    model = ab.Model(probit(lambda b, x: x @ b, down), ab.support.binary)
    fit = jax.jit(lambda y, x: ab.fit(model, y, x, init=np.zeros(3)))(Y, X)
    assert fit.converged
    return fit.coef


@pytest.mark.parametrize("use", [in_a_study, slow(with_random_intercept), slow(under_jit)])
def test_it_serves_wherever_the_other_form_does(use):
    assert_allclose(use(lambda b, x: -x @ b), use(lambda b, x: -(x @ b)), atol=1e-5)
