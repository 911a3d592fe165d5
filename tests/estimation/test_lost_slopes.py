"""Automatic derivatives that are not the slopes of the values."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.ode import odeint
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize

import autobias as ab
from tests.marks import slow

Y = 1 + np.random.default_rng(5).exponential(1, 30)


def root(t, newton_steps=0):
    """That of s³ + s = t."""

    def halve(_, ends):
        middle = ends.mean()
        return jnp.where(middle**3 + middle > t, ends.at[1].set(middle), ends.at[0].set(middle))

    s = lax.fori_loop(0, 50, halve, jnp.array([0.0, 10.0])).mean()
    for _ in range(newton_steps):
        s -= (s**3 + s - t) / (3 * s**2 + 1)
    return s


def doubled(t):
    return t + lax.stop_gradient(t)


@pytest.mark.parametrize(
    "model",
    [
        lambda t, y: norm.logpdf(y, t + root(t)),
        lambda t, y: norm.logpdf(y, root(t, 1)),
        lambda t, y: norm.logpdf(y, doubled(t)),
        ab.EstimatingFunction(lambda t, y: y - doubled(t)),
        slow(ab.Model(lambda t, y: norm.logpdf(y, doubled(t)).sum(), joint=True)),
    ],
    ids=["bisection", "second derivative", "stop_gradient", "equations", "joint"],
)
def test_a_lost_slope_is_refused(model):
    method = "unadjusted" if isinstance(model, ab.EstimatingFunction) else "ml"
    with pytest.raises(ab.AutobiasError, match="derivatives disagree"):
        ab.fit(model, Y, init=2.0, method=method)


@pytest.mark.slow
def test_an_empirical_likelihood_refuses_one_too():
    with pytest.raises(ab.AutobiasError, match="stop_gradient"):
        ab.el.fit(lambda t, y: y - t - lax.stop_gradient(t) / 2, Y, init=1.0)


def test_the_remedy_gives_the_delta_methods_error():
    fit = ab.fit(lambda t, y: norm.logpdf(y, root(t, 2)), Y, init=8.0, method="ml")
    mean = Y.mean()
    assert_allclose([fit.params, fit.se], [mean**3 + mean, (3 * mean**2 + 1) / 30**0.5], 1e-6)


def test_kinks_pass():
    def huber(t, y):
        return -jnp.where(abs(y - t) < 0.5, (y - t) ** 2, abs(y - t) - 0.25)

    expected = optimize.brentq(lambda t: np.clip(Y - t, -0.5, 0.5).sum(), 0, 5)
    assert_allclose(ab.fit(huber, Y, init=2.0, method="unadjusted").params, expected, 1e-6)


@pytest.mark.slow
def test_a_loose_solver_passes():
    def loglik(rate, y):
        def fall(level, _, rate):
            return -jnp.where(rate > 0, rate, 0) * level

        return norm.logpdf(y, odeint(fall, 5.0, jnp.arange(2.0), rate, rtol=1e-3, atol=1e-3)[1])

    assert_allclose(ab.fit(loglik, Y, init=1.0, method="ml").params, np.log(5 / Y.mean()), 1e-2)


def fit_clusters(effect):
    model = ab.Model(lambda t, y, x, u: norm.logpdf(y, t[0] + effect(t[1], u[0])), random=1)
    clusters = np.arange(30) // 5
    return ab.fit(model, Y + clusters, 0 * Y, init=np.ones(2), clusters=clusters, method="ml")


@pytest.mark.parametrize(
    ("effect", "message"),
    [
        (lambda sd, u: doubled(sd) * u, "derivatives disagree"),
        (lambda sd, u: sd * lax.stop_gradient(u), "derivatives disagree"),
        (lambda sd, u: jnp.where(u > 0.5, sd, -sd), "jumps as a random effect"),
    ],
)
def test_slopes_are_checked_in_random_effects(effect, message):
    with pytest.raises(ab.AutobiasError, match=message):
        fit_clusters(effect)


def test_a_smooth_branch_in_a_random_effect_passes():
    fit = fit_clusters(lambda sd, u: jnp.where(u > 0, sd * u, u * sd))
    means = (Y + np.arange(30) // 5).reshape(6, 5).mean(1)
    assert_allclose(fit.coef, [means.mean(), (means.var() - 1 / 5) ** 0.5], 1e-6)
