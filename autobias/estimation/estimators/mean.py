"""Firth's mean bias reduction."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import by_precision
from autobias.estimation.estimators.base import AdjustedScore, Estimator
from autobias.estimation.estimators.jeffreys import Jeffreys
from autobias.estimation.problem import Problem
from autobias.numerics.linalg import norm
from autobias.tensors.adjustments import mean_adjustment
from autobias.tensors.moments import Moments
from autobias.tracing.compiling import compiled


class Mean(AdjustedScore):
    """Removes the first-order bias by adjusting the score. Often finite where ML is not."""

    name: ClassVar[str] = "mean"
    label: ClassVar[str] = "mean bias reduction"

    def adjustment(self, moments: Moments) -> Array:
        return mean_adjustment(moments)

    def as_maximiser(self, problem: Problem, phi: Array) -> Estimator | None:
        """In the canonical parameters of an exponential family, this is Jeffreys' penalty."""
        gap, cov = _gap_to_jeffreys(problem, phi)
        # The two can also meet by symmetry at a single point, so look at a second.
        step = jnp.sqrt(jnp.diagonal(cov)) * jnp.cos(jnp.arange(len(phi))) / 10
        nearby, _ = _gap_to_jeffreys(problem, problem.likelihood.advance(phi, step))
        return Jeffreys() if jnp.maximum(gap, nearby) < by_precision(1e-6, 1e-3) else None


@compiled
def _gap_to_jeffreys(problem: Problem, phi: Array) -> tuple[Array, Array]:
    moments = problem.near(phi).moments(phi)
    cov = moments.inverse.matrix
    return norm(mean_adjustment(moments) - Jeffreys().adjustment(moments), cov), cov
