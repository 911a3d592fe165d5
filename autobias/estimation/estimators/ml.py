"""Maximum likelihood."""

from functools import partial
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
from autobias.likelihood.design import Coordinates
from autobias.numerics.driver import batch_of, only_where
from autobias.numerics.linalg import inner, invert, times

# Holding a parameter matters if it leaves less than this share of another's variance.
_NOTICEABLE = 0.99


class ML(Estimator):
    """Maximum likelihood. Its covariance is from the expected information where that can be had."""

    name: ClassVar[str] = "ml"
    label: ClassVar[str] = "maximum likelihood"
    has_equations: ClassVar[bool] = True
    _is_maximiser: ClassVar[bool] = True

    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        found = _with_information(problem, y, maximum(problem, y, start))
        is_lone = (found.drift != 0).sum(-1) == 1
        held = partial(_with_infinite_held, problem.coordinates)
        return only_where(is_lone, held, found, None, batch_of(start))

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


def _with_infinite_held(coordinates: Coordinates, found: Solution, _: None) -> Solution:
    """Where one parameter is infinite, the others get their errors with it held, as on any edge.

    Under separation that changes nothing. It does where a zero-inflation vanishes.
    """
    is_infinite = (found.drift != 0).astype(found.phi.dtype)
    slope = is_infinite @ coordinates.basis
    variance = inner(slope, times(found.cov, slope))[..., None]
    # The others' regression on it, which is taken out of their covariance.
    along = times(found.cov, slope) / variance**0.5
    alone = is_infinite @ coordinates.inverse.T * variance**0.5
    cov = (
        found.cov - along[..., None] * along[..., None, :] + alone[..., None] * alone[..., None, :]
    )
    before, after = map(coordinates.variances, (found.cov, cov))
    return found._replace(cov=select((after < _NOTICEABLE * before).any(-1), cov, found.cov))


def _with_information(problem: Problem, y: Responses, found: Solution) -> Solution:
    if problem.expectation is None and not problem.differentiable:
        return found
    at = ML().equations(problem.near(found.phi), y, found.phi)
    cov = select(at.inverse.definite, at.inverse.matrix, found.cov)
    loglik = at.loglik if problem.differentiable else found.loglik
    found = checked_rule(problem, found._replace(cov=cov, loglik=loglik, error=at.error))
    return found.unless(~at.inverse.definite, Status.UNIDENTIFIED)
