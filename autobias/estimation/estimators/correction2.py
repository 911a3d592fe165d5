"""The ML estimate less its bias to second order."""

from dataclasses import replace
from typing import ClassVar

from autobias.core.shapes import Flag, Responses, Vector
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.correction import Correction
from autobias.estimation.planning import check_second_order
from autobias.estimation.problem import Problem
from autobias.tensors.moments import Moments
from autobias.tensors.second_order import DIVERGENT, SecondOrder


class Correction2(Correction):
    """An explicit correction that leaves a bias of order 1/n³. It needs a finite ML estimate."""

    name: ClassVar[str] = "correction2"
    label: ClassVar[str] = "maximum likelihood corrected to second order"
    _moment: ClassVar[int] = 5

    def prepare(self, setup: BoundModel) -> Estimator:
        check_second_order(setup, 'method="correction2"')
        return self

    @property
    def fits(self) -> int:
        return 4

    @property
    def _takes_shortcut(self) -> bool:
        return False

    def _moments(self, bound: Problem, phi: Vector, y: Responses | None = None) -> Moments:
        return bound.kind.higher_moments(replace(bound, order=4).near(phi), phi, y, True)

    def _correction(self, moments: Moments) -> Vector:
        size = moments.likelihood.size
        return moments.in_full(lambda whole: SecondOrder(whole).correction[..., :size])

    def _refusal(self, fitted: FittedModel) -> str | None:
        if fitted.solution.converged and fitted.run(_diverges, self, fitted.warm_start, fitted.y):
            return DIVERGENT
        return None


def _diverges(bound: Problem, estimator: Correction2, phi: Vector, y: Responses) -> Flag:
    return estimator._moments(bound, phi, y).in_full(lambda whole: SecondOrder(whole).diverges)
