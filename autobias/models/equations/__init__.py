"""Estimating functions as a kind of model: rows whose kernel is already a first derivative."""

from typing import NoReturn

from autobias.core.errors import ExpectationError
from autobias.core.shapes import Key
from autobias.estimation.bound import BoundModel
from autobias.likelihood.model import EstimatingFunction, Model
from autobias.models.rows import Rows


class EstimatingEquations(Rows):
    """They say nothing of the responses' distribution."""

    def claims(self, model: Model) -> bool:
        return isinstance(model, EstimatingFunction)

    def plan(self, bound: BoundModel, key: Key | None, thrift: int) -> NoReturn:
        raise ExpectationError("Estimating functions have no distribution to average over.")

    def sampler(self, bound: BoundModel) -> NoReturn:
        raise ExpectationError(
            "Estimating functions do not say how data arise, so nothing can be drawn from this "
            'fit. Give study a source=, and bootstrap with kind="case" or residuals of your own.'
        )

    def can_draw(self, bound: BoundModel) -> bool:
        return False
