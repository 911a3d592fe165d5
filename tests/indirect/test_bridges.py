"""Ways to state the statistic, its variance and the bridge; and what is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import autobias as ab
from autobias.indirect import Auxiliary, Expected, Implicit, Means, fit, select

Y = np.random.default_rng(0).gamma(4, size=60)
MEAN, TWO = Means(lambda y: y), Means(lambda y: (y, y**2))
SE = Y.std() / np.sqrt(60)


@pytest.mark.quick
@given(st.integers(-6, 6), st.floats(-3, 3))
def test_inverts_the_bridge_with_the_delta_method(power, offset):
    y = Y * 10.0**power
    found = fit(MEAN, y, init=np.log(y.mean()) + offset, bridge=jnp.exp)
    assert_allclose([found.coef[0], found.se], [np.log(y.mean()), SE / Y.mean()])


def test_an_implicit_bridge_agrees_and_profiles_are_invariant():
    implicit = fit(MEAN, Y, init=0.0, bridge=Implicit(lambda theta, s: 5 * (jnp.log(s) - theta)))
    explicit = fit(MEAN, Y, init=0.0, bridge=jnp.exp)
    assert_allclose(implicit.confint(), explicit.confint())
    limits = Y.mean() + 1.959963985 * SE * np.array([-1, 1])
    assert_allclose(explicit.confint(method="profile")[0], np.log(limits))
    assert_allclose(explicit.test(np.log(limits[0]), "lr").pvalue, 0.05, rtol=1e-6)


@pytest.mark.parametrize("statistic", [jnp.mean, lambda y: np.asarray(y).mean()])
def test_bootstrap_variance_of_any_function(statistic):
    found = fit(statistic, Y, init=0.0, bridge=jnp.exp, replicates=4000)
    assert_allclose(found.naive_cov**0.5, SE, rtol=0.04)


def test_given_the_covariates_only_the_responses_vary():
    x = np.linspace(0, 3, 60)
    y = 2 * x**2 + Y - 4
    slope = Auxiliary(lambda b, row: row[1] * (row[0] - b * row[1]), 0.0)
    found = fit(slope, (y, x), init=0.0, bridge=Expected(lambda c, x: c * x**2))
    assert_allclose(found.coef, x @ y / np.sum(x**3))
    assert_allclose(found.se, np.linalg.norm(x * (y - found.coef * x**2)) / np.sum(x**3))


def test_a_start_where_the_bridge_is_flat():
    assert_allclose(fit(MEAN, Y, init=0.0, bridge=jnp.square).coef ** 2, Y.mean())


def product(theta):
    return theta["a"] * theta["b"]


def test_fixing_what_the_message_asks_for():
    options = {"init": {"a": 1.0, "b": 1.0}, "bridge": product}
    with pytest.raises(ab.AutobiasError, match=r"not determine a, b.*fixed=\{'b'"):
        fit(MEAN, Y, **options)
    found = fit(MEAN, Y, fixed={"b": 2}, **options)
    assert_allclose([found.coef, np.sqrt(np.diag(found.cov))], [[Y.mean() / 2, 2], [SE / 2, 0]])
    assert_allclose(found.test({"a": 2}).statistic, ((Y.mean() - 4) / SE) ** 2)
    assert_allclose(found.quantity(product).coef, Y.mean())
    assert "Held fixed: b" in found.summary()


def test_a_batch_of_tests_is_one_test():
    def wald(y):
        return fit(MEAN, y, init=0.0, bridge=jnp.exp).test(1.3)

    batch = jax.vmap(wald)(np.stack([Y, 2 * Y]))
    assert type(batch) is ab.el.Test
    assert_allclose(batch.statistic, [wald(Y).statistic, wald(2 * Y).statistic])
    assert wald(Y) == wald(Y) != wald(2 * Y)
    with pytest.raises(ab.AutobiasError, match="batch of tests"):
        batch.summary()


@pytest.mark.slow
def test_a_limit_is_refused_when_no_finer_rule_settles_it():
    positive = ab.support.positive
    model = ab.Model(lambda mean, y: -jnp.log(mean) - y / mean, support=positive)
    with pytest.raises(ab.AutobiasError, match="could not be made exact"):
        ab.indirect.limit(Means(lambda y: jnp.minimum(y, 2.0)), 2.0, bridge=model)


def test_a_batch_reports_a_statistic_out_of_range():
    def adjust(s):
        return fit(lambda s: s, s, init=0.0, bridge=lambda t: t / (1 + t**2), cov=0.01)

    found = jax.vmap(adjust)(jnp.array([0.4, 0.6]))
    assert found.status.tolist() == [ab.Status.CONVERGED, ab.Status.OUTSIDE]
    assert_allclose(found.coef[0], 0.5)
    assert np.isnan(found.se[1])


def plain():
    return fit(MEAN, Y, init=0.0, bridge=jnp.exp)


REFUSED = {
    "outside the bridge's range": lambda: fit(MEAN, -Y, init=0.0, bridge=jnp.exp),
    "rank-deficient": lambda: fit(
        TWO, Y, init={"a": 1.0, "b": 1.0}, bridge=lambda t: (product(t), product(t) ** 2)
    ),
    r"singular in s\[0\], s\[1\]": lambda: fit(
        Means(lambda y: (y, 1 - y)), Y, init=1.0, bridge=lambda t: (t, 1 - t)
    ),
    "one and not both": lambda: fit(MEAN, Y, init=0.0),
    "the statistic has 2": lambda: fit(TWO, Y, init=0.0, bridge=jnp.exp),
    "same keys": lambda: fit(Means(lambda y: {"m": y}), Y, init=0.0, bridge=lambda t: {"n": t}),
    "table of counts": lambda: fit(jnp.mean, [125, 18, 20, 34], init=0.0, bridge=jnp.exp),
    "1×1 matrix": lambda: fit(MEAN, Y, init=0.0, bridge=jnp.exp, cov=np.eye(2)),
    "statistic is NaN": lambda: fit(jnp.mean, np.append(Y, np.nan), init=0.0, bridge=jnp.exp),
    "like the observed": lambda: fit(
        MEAN, Y, init=0.0, simulate=lambda key, t: t + jax.random.normal(key, (9,))
    ),
    "not use its key": lambda: fit(MEAN, Y, init=0.0, simulate=lambda key, t: t + Y),
    "not linear": lambda: fit(TWO, Y, init=0.0, bridge=Expected(lambda t, x: t, Y)),
    "nothing to test": lambda: plain().goodness_of_fit(),
    "candidates or optional": lambda: select(plain()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusal(message):
    with pytest.raises(ab.AutobiasError, match=message):
        REFUSED[message]()
