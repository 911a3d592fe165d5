"""Derivatives that JAX lacks: of incomplete gamma and beta functions, and of reverse-only calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy import special, stats
from numpy.testing import assert_allclose
from scipy import integrate
from scipy import special as reference
from scipy import stats as laws

import autobias as ab
from autobias.tracing.program import trace
from tests.marks import slow


def derivative(function, orders, *arguments):
    """Of the function as the engine replays it, `orders[j]` times in argument j."""

    def along(inner, j):
        return lambda *a: jax.jvp(lambda v: inner(*a[:j], v, *a[j + 1 :]), (a[j],), (1.0,))[1]

    found = trace(function, *(array[0] for array in arguments))
    for j, order in enumerate(orders):
        for _ in range(order):
            found = along(found, j)
    return jax.jit(jax.vmap(found))(*arguments)


def integral(function, lower, upper):
    return integrate.quad(function, lower, upper, epsabs=0, epsrel=1e-10, limit=200)[0]


@pytest.mark.parametrize("order", [2, slow(4)])
def test_gamma_tails_in_the_shape(order):
    def expected(a, x):
        # The density times a Bell polynomial in the derivatives of its logarithm.
        k2, k3, k4 = -reference.polygamma([1, 2, 3], a)
        bell = {2: [1, 0, k2], 4: [1, 0, 6 * k2, 4 * k3, 3 * k2**2 + k4]}[order]

        def integrand(s):
            density = np.exp(a * s - np.exp(s) - reference.gammaln(a))
            return density * np.polyval(bell, s - reference.digamma(a))

        s = np.log(x)
        return integral(integrand, s, s + 8) if x > a else -integral(integrand, s - 60 / a - 5, s)

    a = np.repeat([0.1, 1.0, 2.5, 400.0], 4)
    x = reference.gammainccinv(a, np.tile([1e-25, 0.1, 0.6, 1 - 1e-12], 4))
    found = derivative(special.gammaincc, (order, 0), a, x)
    assert_allclose(found, np.vectorize(expected)(a, x), rtol=1e-7)


def test_beta_tails_in_both_shapes():
    def expected(a, b, x):
        def integrand(s):
            logs = -np.logaddexp(0, [-s, s])
            scores = logs - reference.digamma([a, b]) + reference.digamma(a + b)
            density = np.exp(logs @ [a, b] - reference.betaln(a, b))
            return density * (scores.prod() + reference.polygamma(1, a + b))

        s = reference.logit(x)
        if x < a / (a + b):
            return integral(integrand, s - 60 / a - 5, s)
        return -integral(integrand, s, s + 60 / b + 5)

    a, b = np.repeat([[0.2, 3.0, 60.0, 2.0], [0.7, 0.5, 90.0, 500.0]], 3, axis=1)
    x = reference.betaincinv(a, b, np.tile([1e-20, 0.4, 0.999], 4))
    found = derivative(special.betainc, (1, 1, 0), a, b, x)
    assert_allclose(found, np.vectorize(expected)(a, b, x), rtol=1e-7)


def test_a_users_own_gradient_and_the_ends_of_the_range():
    a = np.full(4, 0.6)
    x = np.array([0, 0.3, 5, np.inf])
    inner = laws.gamma.pdf(x[1:3], 0.6) * (np.log(x[1:3]) - reference.digamma(0.6))
    assert_allclose(derivative(jax.grad(special.gammainc), (0, 1), a, x), [0, *inner, 0])


def test_the_slope_that_students_t_loses_at_zero_is_not_zero():
    found = derivative(lambda t: special.betainc(2.0, 0.5, 4 / (4 + t * t)), (1,), np.arange(2.0))
    assert_allclose(found, [np.nan, -2 * laws.t.pdf(1, 4)])


@pytest.mark.slow
def test_censored_gamma_lifetimes_in_a_branch():
    def loglik(theta, y):
        law = {"a": theta[0], "scale": theta[1]}
        return lax.cond(
            y < 3, lambda: stats.gamma.logpdf(y, **law), lambda: stats.gamma.logsf(3.0, **law)
        )

    y = np.minimum(np.random.default_rng(0).gamma(2.0, 1.0, 30), 3.0)
    shape, _, scale = laws.gamma.fit(laws.CensoredData.right_censored(y, y == 3), floc=0)
    model = ab.Model(loglik, ab.support.censored(ab.support.positive, upper=3.0))
    assert_allclose(ab.fit(model, y, init=np.ones(2), method="ml").coef, [shape, scale], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mean", "median"])
def test_a_pooled_tail_is_one_less_the_other_probabilities(method):
    def pooled(tail):
        def loglik(theta, y):
            return jnp.where(y < 4, stats.nbinom.logpmf(y, *theta), jnp.log(tail(*theta)))

        model = ab.Model(loglik, ab.support.integers(0, 4))
        counts = [40, 45, 36, 28, 51]
        return ab.fit(model, np.arange(5), weights=counts, init=[1.0, 0.5], method=method).coef

    by_sum = pooled(lambda size, p: 1 - stats.nbinom.pmf(jnp.arange(4), size, p).sum())
    assert_allclose(pooled(lambda size, p: special.betainc(4.0, size, 1 - p)), by_sum, rtol=1e-7)


def decayed(rate, time):
    return odeint(lambda u, _: -rate * u, 10.0, jnp.array([0.0, time]))[1]


@pytest.mark.slow
def test_a_mean_from_odeint():
    def fitted(mean):
        model = ab.Model(lambda rate, y, t: stats.norm.logpdf(y, mean(rate, t)), ab.support.real)
        return ab.fit(model, y, times, init=0.0).coef

    # At the last time a solution backwards would grow by e⁴⁸.
    times = np.array([0.2, 0.5, 1, 2, 3, 60])
    y = 10 * np.exp(-0.8 * times) + np.random.default_rng(0).normal(size=6) / 2
    assert_allclose(fitted(decayed), fitted(lambda rate, t: 10 * jnp.exp(-rate * t)), rtol=1e-6)


def test_odeint_in_reverse_mode():
    slope = jax.jit(jax.grad(trace(decayed, 0.5, 2.0)))(0.5, 2.0)
    assert_allclose(slope, -20 / np.e, rtol=1e-6)


@pytest.mark.slow
def test_a_reverse_mode_rule_with_a_loop():
    @jax.custom_vjp
    def root(a):
        return jnp.sqrt(lax.stop_gradient(a))

    def pull(value, cotangent):
        def closer(state):
            return state[0] + (cotangent - 2 * value * state[0]) / 5, state[1] + 1

        return lax.while_loop(lambda state: state[1] < 50, closer, (0 * cotangent, 0))[:1]

    root.defvjp(lambda a: (root(a),) * 2, pull)
    found = derivative(lambda a: lax.map(root, a[None])[0], (2,), np.array([4.0]))
    assert_allclose(found, -1 / 32)


def test_a_callback_without_a_rule_is_named():
    def mean(a):
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(np.exp, shape, a, vmap_method="expand_dims")

    with pytest.raises(ab.AutobiasError, match="custom_jvp"):
        ab.fit(lambda a, y: -((y - mean(a)) ** 2), [1.0, 2.0], init=0.0)


@pytest.mark.parametrize("setting", [jax.disable_jit, jax.debug_nans, jax.debug_infs])
def test_a_fit_while_jax_is_set_for_debugging(setting):
    with setting(True):
        fit = ab.fit(lambda rate, y: jnp.log(rate) - rate * y, [0.5, 1.5, 3.0], init=1.0)
    assert_allclose(fit.coef, 2 / 5)


def students_cdf(t, df):
    tail = special.betainc(df / 2, 0.5, df / (df + t**2)) / 2
    return jnp.where(t > 0, 1 - tail, tail)


def test_students_t_keeps_its_derivatives_near_zero():
    t, df = np.array([-1e-12, 1e-9, -1e-5, 0.3, -40]), np.full(5, 4.0)
    density = laws.t.pdf(t, df)
    assert_allclose(derivative(students_cdf, (0, 0), t, df), laws.t.cdf(t, df), rtol=1e-10)
    assert_allclose(derivative(students_cdf, (2, 0), t, df), -5 * t / (4 + t**2) * density)
    in_df = (laws.t.pdf(t, df + 1e-5) - laws.t.pdf(t, df - 1e-5)) / 2e-5
    assert_allclose(derivative(students_cdf, (1, 1), t, df), in_df, rtol=1e-6)


def test_a_robit_starts_and_ends_at_a_predictor_of_zero():
    def loglik(beta, y, x):
        return jnp.log(students_cdf((2 * y - 1) * (x @ beta), 4.0))

    x = np.repeat(np.eye(3)[:, :2], 10, axis=0)
    y = 1.0 * (np.arange(10) < [[5], [8], [3]]).ravel()
    fit = ab.fit(loglik, y, x, init=np.zeros(2), method="ml")
    shares = np.array([0.5, 0.8])
    assert_allclose(fit.coef, laws.t.ppf(shares, 4), atol=1e-9)
    assert_allclose(fit.se, (shares * (1 - shares) / 10) ** 0.5 / laws.t.pdf(fit.coef, 4))


def test_a_start_at_which_only_the_slope_is_lost_is_left():
    y = np.array([1.0, 2.0, 6.0])
    fit = ab.fit(lambda t, y: -((y - jnp.cbrt(t)) ** 2) / 2, y, init=0.0, method="ml")
    assert_allclose(fit.coef, y.mean() ** 3)


def test_a_function_that_jax_cannot_differentiate_is_named_as_the_cause():
    def loglik(rate, y):
        return jnp.log(rate) + 0 * jax.lax.zeta(1 + rate, 1.0) - rate * y

    with pytest.raises(ab.AutobiasError, match=r"cannot take your.*zeta"):
        ab.fit(loglik, [0.5, 1.5, 3.0], init=1.0)
