"""Maximum likelihood."""

from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator, vouched
from autobias.estimation.newton import maximise
from autobias.estimation.problem import Problem, Solution
from autobias.estimation.scoring import Equations
from autobias.numerics.linalg import invert
from autobias.tracing.compiling import compiled


class ML(Estimator):
    """Maximum likelihood. Its covariance is from the expected information where that can be had."""

    name: ClassVar[str] = "ml"
    label: ClassVar[str] = "maximum likelihood"
    has_equations: ClassVar[bool] = True

    def solve(self, problem: Problem, y: Array, start: Array, key: Array) -> Solution:
        return _with_information(problem, y, maximum(problem, y, start))

    def equations(self, problem: Problem, y: Array, phi: Array) -> Equations:
        if problem.expectation is None:
            loglik, score, information = problem.likelihood.observed(phi, y)
            return Equations(
                loglik, score, jnp.zeros_like(phi), information, invert(information), jnp.zeros(())
            )
        moments = problem.moments(phi)
        loglik, score = problem.likelihood.loglik_and_score(phi, y)
        return Equations(
            loglik, score, jnp.zeros_like(phi), moments.fisher, moments.inverse, moments.error
        )

    def as_maximiser(self, problem: Problem, phi: Array) -> Estimator:
        return self


def maximum(problem: Problem, y: Array, start: Array) -> Solution:
    """The ML estimate with the observed information."""
    found = maximise(problem.likelihood, y, start, problem.controls)
    if not problem.differentiable:
        return found
    return found._replace(
        phi=problem.root(lambda p: problem.likelihood.loglik_and_score(p, y)[1], found.phi)
    )


@compiled
def _with_information(problem: Problem, y: Array, found: Solution) -> Solution:
    if problem.expectation is None and not problem.differentiable:
        return found
    at = ML().equations(problem.near(found.phi), y, found.phi)
    cov = jnp.where(at.inverse.definite, at.inverse.matrix, found.cov)
    loglik = at.loglik if problem.differentiable else found.loglik
    found = vouched(problem, found._replace(cov=cov, loglik=loglik, error=at.error))
    return found.unless(~at.inverse.definite, Status.UNIDENTIFIED)
