"""log |Γ| is finite below zero, where a likelihood has higher peaks but is no density."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special
from jax.scipy.stats import gamma
from numpy.testing import assert_allclose
from scipy import optimize
from scipy.special import digamma

import autobias as ab

Y = np.random.default_rng(0).gamma(2.0, size=20)
FORMS = {
    "library": lambda shape, y: gamma.logpdf(y, shape),
    "textbook": lambda shape, y: jnp.log(y ** (shape - 1) * jnp.exp(-y) / special.gamma(shape)),
}


def ml(y):
    return optimize.brentq(lambda shape: digamma(shape) - np.log(y).mean(), 1e-3, 1e3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("y", [Y, Y / 30], ids=["near the start", "where a step overshoots"])
def test_a_gamma_shape_stays_positive(form, y):
    for model in FORMS[form], ab.Model(FORMS[form], expectation="observed"):
        assert_allclose(ab.fit(model, y, init=1.0, method="ml").coef, ml(y), 1e-7)
    left_out = np.mean([ml(np.delete(y, row)) for row in range(20)])
    jackknife = ab.fit(FORMS[form], y, init=1.0, method="jackknife")
    assert_allclose(jackknife.coef, 20 * ml(y) - 19 * left_out, 1e-5)


def test_so_it_does_in_replicates_and_behind_a_shift():
    def loglik(excess, y):
        return gamma.logpdf(y, excess + 1)

    settings = {"n": 20, "replicates": 30, "key": 0}
    found = ab.study(loglik, -0.6, methods="ml", **settings).estimates["ml"]
    drawn = np.asarray(ab.simulate(loglik, -0.6, **settings))
    assert_allclose(found[:, 0] + 1, list(map(ml, drawn)), 1e-5)


def test_a_negative_start_is_refused():
    with pytest.raises(ab.AutobiasError, match="shape or precision must start above 0"):
        ab.fit(FORMS["library"], Y, init=-1.5)
