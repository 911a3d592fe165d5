"""The ML estimate less its first-order bias."""

from typing import ClassVar

from autobias.core.shapes import Responses, Vector
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator, settle, vouched
from autobias.estimation.estimators.ml import ML, maximum
from autobias.estimation.solution import Solution
from autobias.tensors.adjustments import first_order_bias


class Correction(Estimator):
    """θ̂ − b(θ̂)/n. It needs a finite ML estimate."""

    name: ClassVar[str] = "correction"
    label: ClassVar[str] = "bias-corrected maximum likelihood"
    needs_expectation: ClassVar[bool] = True

    def solve(self, problem: BoundModel, y: Responses, start: Vector, key: Responses) -> Solution:
        return settle(problem, y, *_corrected(problem, maximum(problem, y, start)))

    @property
    def _on_edge(self) -> Estimator:
        return ML()

    @property
    def _takes_shortcut(self) -> bool:
        return self.runs_on_host

    @property
    def _bias_source(self) -> str:
        return "none"


def _corrected(problem: BoundModel, found: Solution) -> tuple[Solution, Vector]:
    moments = problem.near(found.phi).moments(found.phi)
    found = vouched(problem, found._replace(error=moments.error))
    found = found.unless(~moments.inverse.definite, Status.UNIDENTIFIED)
    return found, found.phi - first_order_bias(moments)
