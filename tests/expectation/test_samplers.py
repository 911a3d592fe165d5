"""A user's sampler is checked before any use, and Monte Carlo's error is the spread over keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random
from jax.scipy import stats
from numpy.testing import assert_allclose

import autobias as ab
from autobias import support
from tests.estimation.likelihoods import TIMES, exponential
from tests.marks import slow_except

FEW = {"replicates": 3, "key": 0}
X = np.linspace(-1, 1, 40)


def location(mean, y):
    return stats.norm.logpdf(y, mean).sum()


def logit(beta, y, x):
    return y * beta * x - jnp.logaddexp(0, beta * x)


def uniform(top, y):
    return jnp.where((y > 0) & (y < top), -jnp.log(top), -jnp.inf)


def series(rho, y):
    return stats.norm.logpdf(y, rho * jnp.append(0.0, y[:-1])).sum()


def draw_series(key, rho, n):
    return jax.lax.scan(lambda last, e: (rho * last + e,) * 2, 0.0, random.normal(key, (n,)))[1]


def mixed(beta, y, x, u):
    return logit(beta + u[0], y, x)


def simulated(loglik, sample, theta, x=None, clusters=None, **settings):
    model = ab.Model(loglik, sample=sample, **settings)
    return ab.simulate(model, theta, x, n=40 if x is None else None, clusters=clusters, **FEW)


def in_clusters(sign):
    def sample(key, beta, x, u):
        return random.bernoulli(key, jax.nn.sigmoid((beta + sign * u[0]) * x))

    return simulated(mixed, sample, 1.0, X, np.arange(40) // 4, random=1, support=support.binary)


def correlated(key, mean):
    return mean + random.normal(key) * jnp.ones(2)


WRONG = {
    "a scale for a rate of 1": lambda: simulated(
        exponential, lambda k, r: r * random.exponential(k), 1.0
    ),
    "a slope's sign": lambda: simulated(
        logit, lambda k, b, x: random.bernoulli(k, jax.nn.sigmoid(-b * x)), 0.5, X
    ),
    "too little noise": lambda: simulated(
        location, lambda k, m: m + 0.8 * random.normal(k, (2,)), 0.0
    ),
    "dependent entries": lambda: simulated(location, correlated, 0.0),
    "two moments alone": lambda: simulated(
        location, lambda k, m: m + random.exponential(k) - 1, 0.0
    ),
    "no fold": lambda: simulated(
        lambda s, y: jnp.log(2) + stats.norm.logpdf(y, 0, s), lambda k, s: s * random.normal(k), 1.0
    ),
    "half the range": lambda: simulated(
        uniform, lambda k, top: top * random.uniform(k) / 2, 2.0, support=support.positive
    ),
    "a series": lambda: simulated(
        series, lambda k, rho, n: draw_series(k, rho**2, n), 0.5, joint=True
    ),
    "no key": lambda: simulated(location, lambda k, m: m, 0.0),
    "an effect's sign": lambda: in_clusters(-1),
}
RIGHT = {
    "a moving end": lambda: simulated(
        uniform, lambda k, top: top * random.uniform(k), 2.0, support=support.positive
    ),
    "a kink": lambda: simulated(
        lambda m, y: -abs(y - m).sum(), lambda k, m: m + random.laplace(k, (2,)), 0.0
    ),
    "rare events": lambda: simulated(
        logit, lambda k, b, x: random.bernoulli(k, jax.nn.sigmoid(b * x)), -9.0, X + 2
    ),
    "no log y!": lambda: simulated(lambda m, y: y * jnp.log(m) - m, random.poisson, 0.3),
    "no moments": lambda: simulated(
        lambda m, y: stats.cauchy.logpdf(y, m), lambda k, m: m + random.cauchy(k), 0.0
    ),
    "draws that round to a bound": lambda: simulated(
        lambda a, y: stats.beta.logpdf(y, a, a), lambda k, a: random.beta(k, a, a), 0.1
    ),
    "a composite likelihood": lambda: simulated(location, correlated, 0.0, expectation="observed"),
    "a unit root": lambda: simulated(series, draw_series, 1.0, joint=True),
    "random effects": lambda: in_clusters(1),
}


@pytest.mark.parametrize(
    "case", slow_except(WRONG, "a scale for a rate of 1", "dependent entries", "two moments alone")
)
def test_a_wrong_sampler_is_refused(case):
    with pytest.raises(ab.AutobiasError, match="sampler does not match"):
        WRONG[case]()


@pytest.mark.parametrize("case", slow_except(RIGHT, "a moving end", "rare events"))
def test_a_right_sampler_is_used_where_the_usual_identities_fail_or_cannot_be_seen(case):
    assert np.isfinite(RIGHT[case]()).all()


def test_no_use_escapes_the_check():
    model = ab.Model(exponential, support.positive, lambda k, r: r * random.exponential(k))
    fit = ab.fit(model, TIMES / 3, init=1.0)
    for use in (
        lambda: ab.bootstrap(fit, **FEW),
        lambda: ab.study(fit, **FEW),
        lambda: fit.update(method="bootstrap"),
        lambda: fit.test({"theta": 2.0}, "bartlett", replicates=99),
    ):
        with pytest.raises(ab.AutobiasError, match="sampler does not match"):
            use()


@pytest.mark.parametrize(
    "sample", [lambda k, rho: draw_series(k, rho, 30), lambda k, rho, n: draw_series(k, rho, 30)]
)
def test_a_sample_size_is_never_ignored(sample):
    model = ab.Model(series, sample=sample, joint=True)
    for call in (lambda: ab.bias(model, 0.5, n=300), lambda: ab.simulate(model, 0.5, n=9, **FEW)):
        with pytest.raises(ab.AutobiasError, match=r"shape \(30,\), but the sample size is"):
            call()


def test_errors_about_dependent_data_offer_what_works():
    with pytest.raises(ab.AutobiasError, match="joint=True"):
        ab.fit(series, np.sin(9 * X), init=0.1)
    with pytest.raises(ab.AutobiasError, match='expectation="observed"') as caught:
        ab.fit(ab.Model(series, joint=True), np.sin(9 * X), init=0.1)
    assert "empirical" not in str(caught.value)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mean", "correction"])
def test_the_monte_carlo_error_is_the_spread_over_keys(method):
    # With four rows the adjustment is steep, so a root moves by far more than the bias does.
    model = ab.Model(
        exponential,
        support.positive,
        lambda k, r: random.exponential(k) / r,
        None,
        ab.MonteCarlo(4000),
    )
    fits = [ab.fit(model, TIMES[:4], init=1.0, method=method, key=key) for key in range(30)]
    spread = np.sqrt(np.mean([(fit.coef - 3 / TIMES[:4].sum()) ** 2 for fit in fits]))
    assert_allclose(np.mean([fit.mc_error for fit in fits[:6]]), spread, 0.3)


@pytest.mark.slow
def test_a_row_of_high_leverage_is_no_heavy_tail():
    model = ab.Model(
        lambda theta, y, x: stats.norm.logpdf(y, theta[0] * x, theta[1] ** 0.5).sum(),
        sample=lambda key, theta, x: theta[0] * x + theta[1] ** 0.5 * random.normal(key, (2,)),
    )
    x = np.append(np.linspace(-1, 1, 999), 100)
    assert_allclose(ab.bias(model, np.ones(2), x, key=0)[1], -1 / 2000, 0.3)


COUNTS = np.array([2.0, 5, 3, 1, 4, 3, 0, 6])
FLOORS = {
    "counts": (lambda mean, y: jnp.log(stats.poisson.pmf(y, mean) + 1e-10), COUNTS),
    "the line": (lambda mean, y: jnp.log(stats.norm.pdf(y, mean, 2) + 1e-12), COUNTS + 0.3),
    "small units": (
        lambda mean, y: jnp.log(jnp.maximum(stats.norm.pdf(y, mean / 1e6, 2e-6), 1e-9)),
        (COUNTS + 0.3) / 1e6,
    ),
}


@pytest.mark.parametrize("name", FLOORS)
def test_a_density_with_a_floor_is_fitted_but_not_drawn_from(name):
    loglik, y = FLOORS[name]
    fit = ab.fit(loglik, y, init=3.0)
    assert_allclose(fit.coef, 3 + 0.3 * (name != "counts"), 1e-6)
    with pytest.raises(ab.AutobiasError, match="levels off"):
        ab.bootstrap(fit, replicates=10, key=0)


def test_a_floor_that_holds_no_mass_is_harmless():
    binary = ab.Model(lambda p, y: jnp.log(y * p + (1 - y) * (1 - p) + 1e-10), support.binary)
    normal = ab.Model(lambda mean, y: jnp.log(stats.norm.pdf(y, mean) + 1e-300), support.real)
    for model, variance in (binary, 0.21), (normal, 1.0):
        y = np.asarray(ab.simulate(model, 0.3, n=100, replicates=100, key=0))
        assert_allclose([y.mean(), y.var()], [0.3, variance], atol=0.04)
