"""The draws that a key gave in version 0.1.0. Each case says how far they may move."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import autobias as ab
from autobias.estimators import Bootstrap, Indirect
from models import endometrial
from tests.estimation.likelihoods import EXPONENTIAL, TIMES, N, X, exponential, gamma, poisson
from tests.released.cases import LINEAR, RELEASED, STUDY, el_mean, linear_fit, rate_fit, regression


def sample_exponential(key, rate):
    return jax.random.exponential(key) / rate


OWN_SAMPLER = ab.Model(exponential, ab.support.positive, sample_exponential)
COUNTS = ab.Model(poisson, ab.support.counts)
WEIGHTS = np.arange(len(TIMES)) % 3 + 1
RESIDUAL = (lambda t, y, x: y - x @ t["beta"], lambda t, r, x: x @ t["beta"] + r)


def close(values):
    return values, 1e-6 * np.abs(values)


def within_se(values, se):
    return values, 1e-5 * np.asarray(se)


def simulated(model, theta, x=None, key=7):
    return close(ab.simulate(model, theta, x, n=10 if x is None else None, replicates=2, key=key))


def bootstrapped(fit, **options):
    found = ab.bootstrap(fit, replicates=4, key=7, **options)
    return within_se(found.estimates, np.sqrt(np.diag(fit.cov)))


def weighted(kind):
    return bootstrapped(ab.fit(EXPONENTIAL, TIMES, init=1.0, weights=WEIGHTS), kind=kind)


def estimated(model, method="mean", key=7):
    fit = ab.fit(model, TIMES, init=1.0, method=method, key=key)
    return within_se(fit.coef, fit.se)


def by_monte_carlo(sample):
    return estimated(ab.Model(exponential, ab.support.positive, sample, None, ab.MonteCarlo(500)))


def percentile_limits():
    study = ab.study(EXPONENTIAL, 1.0, intervals="percentile", resamples=39, **STUDY)
    return within_se(study.limits["mean"]["percentile"], study.se["mean"][..., None, None])


def averaged(fit, tau):
    found = ab.quantity(fit, tau, "simulation_average", replicates=20, key=7)
    return within_se([found.estimate, found.se], found.se)


def cubed(theta):
    return sum(jnp.sum(leaf) for leaf in jax.tree.leaves(theta)) ** 3


def statistic(test):
    return test.statistic, 1e-5 * test.statistic


DRAWS = {
    "simulate binary": lambda: simulated(endometrial.loglik, np.array([0.2, 1, -1]), X),
    "simulate counts": lambda: simulated(COUNTS, np.array([1.5, 1, -1]), X),
    "simulate positive": lambda: simulated(EXPONENTIAL, 2.0),
    "simulate real": lambda: simulated(LINEAR, {"beta": np.array([9.0, 1, 1]), "variance": 2.0}, X),
    "simulate an inferred support": lambda: simulated(gamma, [2.0, 3.0]),
    "simulate with own sampler": lambda: simulated(OWN_SAMPLER, 2.0),
    "simulate with a typed key": lambda: simulated(EXPONENTIAL, 2.0, key=jax.random.key(8)),
    "simulate with a raw key": lambda: simulated(EXPONENTIAL, 2.0, key=jax.random.PRNGKey(9)),
    "bootstrap parametric": lambda: bootstrapped(linear_fit()),
    "bootstrap case": lambda: bootstrapped(linear_fit(), kind="case"),
    "bootstrap clusters": lambda: bootstrapped(
        linear_fit(), kind="case", clusters=np.arange(N) // 2
    ),
    "bootstrap residual": lambda: bootstrapped(linear_fit(), kind="residual"),
    "bootstrap own residual": lambda: bootstrapped(
        linear_fit(), kind="residual", residual=RESIDUAL
    ),
    "bootstrap weighted parametric": partial(weighted, "parametric"),
    "bootstrap weighted case": partial(weighted, "case"),
    "Bootstrap": lambda: estimated(EXPONENTIAL, Bootstrap(20)),
    "Bootstrap with the default key": lambda: estimated(EXPONENTIAL, Bootstrap(20), None),
    "Bootstrap of cases": lambda: estimated(EXPONENTIAL, Bootstrap(20, "case")),
    "Bootstrap inner": lambda: estimated(EXPONENTIAL, Bootstrap(20, inner=1)),
    "Indirect": lambda: estimated(EXPONENTIAL, Indirect(20)),
    "Bartlett test": lambda: statistic(
        rate_fit("ml").test({"theta": 2.0}, "bartlett", replicates=20, key=7)
    ),
    "study with percentile intervals": percentile_limits,
    "MonteCarlo": partial(by_monte_carlo, None),
    "MonteCarlo with own sampler": partial(by_monte_carlo, sample_exponential),
    "simulation average": lambda: averaged(linear_fit(), cubed),
    "simulation average of a regression": lambda: averaged(regression(), cubed),
    "simulation average of an intercept": lambda: averaged(regression("y ~ 1"), cubed),
    "simulation average of one column": lambda: averaged(regression("y ~ 0 + a"), cubed),
    "el bootstrap": lambda: statistic(
        el_mean().test(1.0, "bootstrap_bartlett", replicates=39, key=7)
    ),
}


@pytest.mark.parametrize("name", DRAWS)
def test_a_key_gives_the_released_draws(name):
    released, tolerance = map(np.array, RELEASED["draws"][name])
    present = np.ravel(DRAWS[name]()[0])
    assert present.shape == released.shape
    assert np.all(np.abs(present - released) <= tolerance), (present, released)
