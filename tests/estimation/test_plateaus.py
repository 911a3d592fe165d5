"""Searches that level ground, rounding or a mirror image would lead astray."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize
from scipy.stats import norm, skewnorm

import autobias as ab

pytestmark = pytest.mark.filterwarnings("ignore:.*(on the boundary|infinite)")

DOSE = np.linspace(0, 10, 60)


def by_ml(loglik, y, x=None, *, init):
    return ab.fit(loglik, y, x, init=np.array(init, float), method="ml")


def skew_normal(t, y):
    z = (y - t[0]) / t[1]
    return jnp.log(2 / t[1]) + stats.norm.logpdf(z) + stats.norm.logcdf(t[2] * z)


def best_shape(y):
    """By profiling over the shape, on either side of zero."""

    def profile(shape):
        return skewnorm.nnlf(skewnorm.fit(y, f0=shape, optimizer=simplex), y)

    def simplex(function, start, args, disp):
        return optimize.fmin(function, start, args, xtol=1e-6, ftol=1e-11, disp=disp)

    sides = (optimize.minimize_scalar(profile, bounds=side) for side in [(-3, 0), (0, 3)])
    return min(sides, key=lambda side: side.fun).x


@pytest.mark.parametrize(("seed", "n"), [(2, 500), (29, 500), (35, 500), (4, 200)])
def test_a_nearly_symmetric_skew_normal_has_its_peak_from_either_side(seed, n):
    y = np.random.default_rng(seed).normal(size=n)
    expected = best_shape(y)
    for shape in -1, 0, 1:
        assert_allclose(by_ml(skew_normal, y, init=[0, 1, shape]).coef[2], expected, 1e-2)


@pytest.mark.slow
def test_so_has_each_replicate():
    model, truth = ab.Model(skew_normal, ab.support.real), np.array([0.0, 1, 0.5])
    draws = {"n": 200, "replicates": 12, "key": 0}
    found = ab.study(model, truth, methods="ml", **draws).estimates["ml"][:, 2]
    expected = list(map(best_shape, np.asarray(ab.simulate(model, truth, **draws))))
    assert min(expected) < 0
    assert_allclose(found, expected, 1e-2)


def probit(t, y, x):
    return stats.bernoulli.logpmf(y, stats.norm.cdf((x - t[0]) / t[1]))


def linear_probit(y):
    def deviance(b):
        return -norm.logcdf((2 * y - 1) * (b[0] + b[1] * DOSE)).sum()

    a, b = optimize.minimize(deviance, [0, 0], method="Nelder-Mead", tol=1e-12).x
    return [-a / b, 1 / b]


@pytest.mark.parametrize("init", [[0, 3], [5, 10]])
def test_a_divisor_passes_through_infinity(init):
    y = 1.0 * (np.random.default_rng(0).random(60) < norm.cdf((5 - DOSE) / 2))
    expected = linear_probit(y)
    assert_allclose(by_ml(probit, y, DOSE, init=init).coef, expected, 1e-5)
    near, far = (ab.fit(probit, y, DOSE, init=np.array(t, float)) for t in (expected, init))
    assert_allclose(far.coef, near.coef, 1e-6)


def test_so_it_does_in_a_study():
    truth, draws = np.array([5.0, 20]), {"replicates": 20, "key": 0}
    found = ab.study(probit, truth, DOSE, methods="ml", **draws).estimates["ml"]
    expected = np.array(
        [*map(linear_probit, np.asarray(ab.simulate(probit, truth, DOSE, **draws)))]
    )
    assert expected[:, 1].min() < 0
    assert_allclose(found, expected, 1e-3)


@pytest.mark.parametrize(("n", "mean"), [(30, 3), (1000, 100)])
def test_a_group_without_events_in_single_precision(n, mean):
    group = np.arange(n) % 2 * 1.0
    y = (1 - group) * np.random.default_rng(0).poisson(mean, n)

    def loglik(t, y, x):
        return stats.poisson.logpmf(y, jnp.exp(t[0] + t[1] * x))

    with jax.enable_x64(False):
        fit = by_ml(loglik, y, group, init=[0, 0])
        assert_allclose(fit.coef, [np.log(2 * y.mean()), -np.inf], 1e-4)
        assert_allclose(fit.se[0], y.sum() ** -0.5, 1e-2)


@pytest.mark.parametrize(("double", "init"), [(False, 20), (True, 40)])
def test_a_score_that_rounds_to_zero_is_no_peak(double, init):
    with jax.enable_x64(double):
        fit = by_ml(lambda t, y: y * t - jax.nn.softplus(t), np.ones(5), init=init)
        assert_array_equal(fit.coef, np.inf)


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize(("size", "init"), [(15, 0.01), (50, 0.01), (50, 0.5)])
def test_large_pools_that_are_all_positive(double, size, init):
    def pooled(p, y, size):
        return special.xlogy(y, 1 - (1 - p) ** size) + special.xlogy(1 - y, (1 - p) ** size)

    with jax.enable_x64(double):
        fit = by_ml(pooled, np.ones(8), np.full(8, 1.0 * size), init=init)
        assert (fit.status, fit.coef) == (ab.Status.BOUNDARY, 1)


def test_an_overflow_is_no_edge():
    x = np.array([-500, -100, 100, 500.0])
    fit = by_ml(lambda b, y, x: y * b * x - jnp.log(1 + jnp.exp(b * x)), 1.0 * (x > 0), x, init=0)
    assert_array_equal(fit.coef, np.inf)


@pytest.mark.parametrize("frequency", [0.5, 2])
def test_of_a_sines_mirror_images_the_nearest_is_taken(frequency):
    x = np.linspace(0, 10, 50)

    def mean(t, x):
        return t[0] * jnp.sin(t[1] * x + t[2])

    def loglik(t, y, x):
        return stats.norm.logpdf(y, mean(t, x), t[3])

    y = np.asarray(mean([2, 1.3, 0.5], x)) + np.random.default_rng(0).normal(0, 0.5, 50)
    expected = optimize.least_squares(lambda t: mean(t, x) - y, [2, 1.3, 0.5]).x
    assert_allclose(by_ml(loglik, y, x, init=[1, frequency, 0, 1]).coef[:3], expected, 1e-4)


def folded(t, y):
    return jnp.log(stats.norm.pdf(y, t[0], t[1]) + stats.norm.pdf(-y, t[0], t[1]))


def test_a_start_on_a_saddle_is_not_nudged_into_underflow():
    y = abs(np.random.default_rng(2).normal(1, 1, 20))
    saddle, near = (ab.fit(folded, y, init=np.array([mean, 1.0])) for mean in (0, 1))
    assert_allclose(abs(saddle.coef), near.coef, 1e-6)


@pytest.mark.slow
def test_equations_without_a_root_are_called_so():
    # A grid over both parameters finds none.
    y = abs(np.random.default_rng(1).standard_t(4, size=20))
    with pytest.warns(ab.AutobiasWarning, match='No root.*method="ml"'):
        assert not ab.fit(folded, y, init=np.ones(2)).converged
    # One equation makes the rate the controls' mean, at which the other group is impossible.
    x = np.repeat([0.0, 1], 10)
    with pytest.warns(ab.AutobiasWarning, match="No root.*log"):
        ab.fit(lambda t, y, x: stats.poisson.logpmf(y, t[0] * t[1] ** x), 2 * x, x, init=np.ones(2))
