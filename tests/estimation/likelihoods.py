"""Bare log-likelihoods and data that several test files share, so that they compile once."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jax.scipy import stats
from jax.scipy.special import gammaln

import autobias as ab

PEERS = json.loads((Path(__file__).parents[1] / "reference" / "peers.json").read_text())

_rng = np.random.default_rng(0)
N = 12
X = np.column_stack([np.ones(N), _rng.normal(size=(N, 2))])
Y = X @ [1.0, 0.5, -0.5] + _rng.normal(size=N)
LINEAR_INIT = {"beta": np.zeros(3), "variance": 1.0}
TIMES = _rng.exponential(size=10)


def linear(theta, y, x):
    return stats.norm.logpdf(y, x @ theta["beta"], jnp.sqrt(theta["variance"]))


def exponential(rate, y):
    return jnp.log(rate) - rate * y


def poisson(beta, y, x):
    eta = x @ beta
    return y * eta - jnp.exp(eta) - gammaln(y + 1)


def gamma(theta, y):
    return stats.gamma.logpdf(y, theta[0], scale=theta[1])


EXPONENTIAL = ab.Model(exponential, ab.support.positive)


def least_squares(y=Y, x=X):
    beta = np.linalg.lstsq(x, y)[0]
    return beta, np.sum((y - x @ beta) ** 2)


def measure(study, method, name, parameter=None, **where):
    """A study's measure and its Monte Carlo standard error."""
    table = study.to_frame()
    where |= {"method": method, "measure": name, "parameter": parameter or study.names[-1]}
    (row,) = table[(table[list(where)] == list(where.values())).all(axis=1)].itertuples()
    return row.value, row.mcse


def assert_within_mcse(found, expected, slack=0.0):
    value, mcse = found
    assert abs(value - expected) < 3.5 * mcse + slack, (value, mcse, expected)
