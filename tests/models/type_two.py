"""A kind of model that the package lacks: the first r failures among n exponential lifetimes.

Its rows are order statistics, and so dependent. With T the total time on test, ℓ = r log λ − λT
and λT is Gamma(r), which gives everything in closed form (Epstein and Sobel, 1953).
"""

from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np

from autobias.core import random
from autobias.core.arrays import STATIC, node
from autobias.estimation.kind import Feature, Kind, Plan
from autobias.expectation.rule import Expectation, Rule
from autobias.expectation.sampler import Sampler
from autobias.likelihood.likelihood import Likelihood, Observed
from autobias.models.rows import Rows
from autobias.numerics.linalg import invert
from autobias.tensors.moments import Moments


@dataclass(frozen=True)
class FirstFailures:
    """What the user passes as the log-likelihood."""

    on_test: int

    def __call__(self, rate, y):
        return jnp.log(rate) - rate * y


@node
class TotalTime(Likelihood):
    what = "a life test"
    is_rowwise = is_traceable = False

    on_test: int = field(metadata=STATIC)

    def observed(self, phi, y):
        r, rate = self.length, self.coordinates.to_theta(phi)
        total = (y.sum(-1) + (self.on_test - r) * y.max(-1))[..., None]
        loglik = (r * np.log(rate) - rate * total)[..., 0]
        return Observed(loglik, r / rate - total, (r / rate**2)[..., None])

    def loglik_and_score(self, phi, y):
        return self.observed(phi, y)[:2]

    def loglik(self, phi, y):
        return self.observed(phi, y).loglik


class GammaMoments(Moments):
    """F = r/λ², P = −2r/λ³ and Q = 0."""

    def __init__(self, likelihood, phi):
        self.likelihood, self.phi, self.error = likelihood, phi, 0 * phi[..., 0]
        self.rate = likelihood.coordinates.to_theta(phi)
        self.fisher = (likelihood.length / self.rate**2)[..., None]
        self.inverse = invert(self.fisher)

    def mean_adjustment(self):
        return -1 / self.rate

    def log_determinant_slope(self):
        return -2 / self.rate

    def cubes(self, directions):
        return -2 * self.likelihood.length / self.rate**3 * directions[..., 0] ** 3 / 3


@node
class ClosedForm(Rule):
    size = 1

    def describe(self):
        return "closed form"


@node
class Spacings(Sampler):
    needs_host = True

    def draw(self, likelihood, phi, keys):
        r, rate = likelihood.length, likelihood.coordinates.to_theta(phi)
        gaps = -np.log(random.uniform(keys, r)) / (likelihood.on_test - np.arange(r))
        return gaps.cumsum(-1) / rate


class TypeTwo(Kind):
    def claims(self, model):
        return isinstance(model.loglik, FirstFailures)

    def likelihood(self, parts):
        rows, doubtful = Rows().likelihood(parts)
        return TotalTime(**vars(rows), on_test=parts.model.loglik.on_test), doubtful

    def plan(self, bound, key, thrift):
        return Plan(Expectation(ClosedForm(), None, None, np.True_, 1e-9))

    def moments(self, bound, phi, y):
        return GammaMoments(bound.likelihood, phi)

    def sampler(self, bound):
        return Spacings(None)

    def lacks(self, bound):
        reason = "Order statistics are not exchangeable, so only a parametric bootstrap holds."
        rows = Feature.INDEPENDENT_UNITS, Feature.RESIDUAL_BOOTSTRAP, Feature.EMPIRICAL_ADJUSTMENT
        return dict.fromkeys(rows, reason)
