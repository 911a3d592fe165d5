"""The ML estimate less its first-order bias."""

from typing import ClassVar

from autobias.core.shapes import Key, Responses, Vector
from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator, checked_rule, settle
from autobias.estimation.estimators.ml import ML, maximum
from autobias.estimation.problem import Problem
from autobias.estimation.solution import Solution
from autobias.tensors.moments import Moments


class Correction(Estimator):
    """θ̂ − b(θ̂)/n. It needs a finite ML estimate."""

    name: ClassVar[str] = "correction"
    label: ClassVar[str] = "bias-corrected maximum likelihood"
    needs_expectation: ClassVar[bool] = True

    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        found = maximum(problem, y, start)
        moments = self._moments(problem, found.phi, y)
        found = checked_rule(problem, found._replace(error=moments.error))
        found = found.unless(~moments.inverse.definite, Status.UNIDENTIFIED)
        problem = problem.kind.corrected(problem, moments)
        return settle(problem, y, found, found.phi - self._correction(moments))

    def _moments(self, bound: Problem, phi: Vector, y: Responses | None = None) -> Moments:
        return bound.near(phi).moments(phi, y)

    def _correction(self, moments: Moments) -> Vector:
        return moments.first_order_bias()

    @property
    def _on_edge(self) -> Estimator:
        return ML()

    @property
    def _takes_shortcut(self) -> bool:
        return self._takes_lanes

    @property
    def _bias_source(self) -> str:
        return "none"
