"""Maximum likelihood."""

from typing import ClassVar

from autobias.core.arrays import filled, namespace, select
from autobias.core.shapes import Key, Responses, Vector
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator, checked_rule, remaining_bias
from autobias.estimation.newton import maximise
from autobias.estimation.problem import Problem
from autobias.estimation.scoring import Equations
from autobias.estimation.solution import Solution
from autobias.numerics.linalg import invert


class ML(Estimator):
    """Maximum likelihood. Its covariance is from the expected information where that can be had."""

    name: ClassVar[str] = "ml"
    label: ClassVar[str] = "maximum likelihood"
    has_equations: ClassVar[bool] = True
    _is_maximiser: ClassVar[bool] = True

    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        return _with_information(problem, y, maximum(problem, y, start))

    def equations(self, problem: Problem, y: Responses, phi: Vector) -> Equations:
        none = namespace(phi).zeros_like(phi)
        zero = filled(phi, 0.0)
        if problem.expectation is None:
            loglik, score, information = problem.likelihood.observed(phi, y)
            return Equations(loglik, score, none, information, invert(information), zero, zero)
        moments = problem.moments(phi, y)
        loglik, score = problem.likelihood.loglik_and_score(phi, y)
        return Equations(loglik, score, none, moments.fisher, moments.inverse, moments.error, zero)

    @property
    def _takes_shortcut(self) -> bool:
        return self._takes_lanes

    @property
    def _bias_source(self) -> str:
        return "model"

    def _bias(self, bound: Problem, y: Responses, phi: Vector) -> Vector:
        return remaining_bias(bound, bound.near(phi).moments(phi, y), None)

    def as_maximiser(self, problem: BoundModel, phi: Vector) -> Estimator:
        return self


def maximum(problem: Problem, y: Responses, start: Vector) -> Solution:
    """The ML estimate with the observed information."""
    found = maximise(problem.likelihood, y, start, problem.controls)
    if not problem.differentiable:
        return found
    return found._replace(
        phi=problem.root(lambda p: problem.likelihood.loglik_and_score(p, y)[1], found.phi)
    )


def _with_information(problem: Problem, y: Responses, found: Solution) -> Solution:
    if problem.expectation is None and not problem.differentiable:
        return found
    at = ML().equations(problem.near(found.phi), y, found.phi)
    cov = select(at.inverse.definite, at.inverse.matrix, found.cov)
    loglik = at.loglik if problem.differentiable else found.loglik
    found = checked_rule(problem, found._replace(cov=cov, loglik=loglik, error=at.error))
    return found.unless(~at.inverse.definite, Status.UNIDENTIFIED)
