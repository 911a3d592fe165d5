"""The ML estimate less its first-order bias."""

from typing import ClassVar

from jax import Array

from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator, settle, vouched
from autobias.estimation.estimators.ml import maximum
from autobias.estimation.problem import Problem, Solution
from autobias.tensors.adjustments import first_order_bias
from autobias.tracing.compiling import compiled


class Correction(Estimator):
    """θ̂ − b(θ̂)/n. It needs a finite ML estimate."""

    name: ClassVar[str] = "correction"
    label: ClassVar[str] = "bias-corrected maximum likelihood"
    needs_expectation: ClassVar[bool] = True

    def solve(self, problem: Problem, y: Array, start: Array, key: Array) -> Solution:
        return settle(problem, y, *_corrected(problem, maximum(problem, y, start)))


@compiled
def _corrected(problem: Problem, found: Solution) -> tuple[Solution, Array]:
    moments = problem.near(found.phi).moments(found.phi)
    found = vouched(problem, found._replace(error=moments.error))
    return found.unless(
        ~moments.inverse.definite, Status.UNIDENTIFIED
    ), found.phi - first_order_bias(moments)
