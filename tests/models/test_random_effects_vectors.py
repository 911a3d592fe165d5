"""Short vectors of whole numbers need no sampler."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import autobias as ab
from autobias import support

HISTORIES = np.array([[1, 0, 0], [0, 1, 1], [1, 1, 0], [0, 0, 1], [1, 1, 1], [0, 1, 0]] * 3)


def caught(p, count, ways):
    return (
        jnp.log(ways)
        + count * jnp.log(p)
        + (3 - count) * jnp.log1p(-p)
        - jnp.log1p(-((1 - p) ** 3))
    )


def history(p, y):
    return caught(p, y.sum(), 1.0)


@pytest.mark.quick
@pytest.mark.parametrize("method", ["mean", "median", "correction2"])
def test_capture_histories_give_what_their_counts_do(method):
    counts = ab.Model(
        lambda p, y: caught(p, y, jnp.where(y == 3, 1.0, 3.0)), support.integers(1, 3)
    )
    fit, scalar = (
        ab.fit(*call, init=0.5, method=method)
        for call in [(history, HISTORIES), (counts, HISTORIES.sum(1))]
    )
    assert fit.model.support == support.vector(*[support.binary] * 3, total=(1, 3))
    assert_allclose([fit.coef, fit.cov[0]], [scalar.coef, scalar.cov[0]], 1e-8)
    assert_allclose(fit.confint(method="rstar"), scalar.confint(method="rstar"), 1e-6)


def test_multinomial_counts_get_a_half_each():
    def counts(logits, y):
        return (
            y @ jax.nn.log_softmax(jnp.append(0, logits))
            + jnp.log(24)
            - jax.scipy.special.gammaln(y + 1).sum()
        )

    fit = ab.fit(counts, [[3, 1, 0], [2, 2, 0]], init=np.zeros(2))
    assert_allclose(fit.coef, np.log(np.array([3.5, 0.5]) / 5.5), 1e-7)


def test_occupancy_is_drawn_and_studied_from_its_likelihood():
    def occupancy(theta, y):
        psi, p = jax.nn.sigmoid(theta)
        return jnp.log(psi * jnp.prod(jnp.where(y == 1, p, 1 - p)) + (1 - psi) * (y.sum() == 0))

    model, truth = ab.Model(occupancy, support.vector(*[support.binary] * 4)), np.zeros(2)
    y = np.asarray(ab.simulate(model, truth, n=60, replicates=500, key=0))
    assert_allclose([y.mean(), np.mean(y[..., 0] * y[..., 1])], [1 / 4, 1 / 8], 0.03)
    fit = ab.fit(occupancy, y[3], init=truth)
    study = ab.study(fit, truth, replicates=5, key=0)
    assert_allclose(study.estimates["mean"][3], fit.coef, atol=1e-5)
    assert ab.bootstrap(fit, replicates=20, key=0).converged.all()


@pytest.mark.slow
@pytest.mark.parametrize("expectation", ["auto", "observed"])
def test_a_fit_that_took_no_expectations_is_drawn_from_all_the_same(expectation):
    fit = ab.fit(
        ab.Model(history, expectation=expectation), HISTORIES, init=0.5, method="empirical"
    )
    plain = ab.fit(history, HISTORIES, init=0.5)
    assert_allclose(*(ab.simulate(own, 0.4, replicates=5, key=0) for own in (fit, plain)))
    assert ab.study(fit, replicates=5, key=0).converged["empirical"].all()


def test_data_outside_a_stated_support_are_refused():
    model = ab.Model(history, support.vector(*[support.binary] * 3, total=(1, 2)))
    with pytest.raises(ab.AutobiasError, match="outside its support"):
        ab.fit(model, HISTORIES, init=0.5)
    with pytest.raises(ab.AutobiasError, match="4,096 outcomes"):
        support.vector(*[support.binary] * 40)
