"""The likelihood penalised by a power of Jeffreys' prior."""

from numbers import Real
from typing import ClassVar

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Scalar, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import AdjustedScore, Estimator
from autobias.tensors.moments import Moments


class Jeffreys(AdjustedScore):
    """Maximises ℓ + power · log det F.

    Attributes:
        power: ½ gives Jeffreys' prior; larger values shrink more.
    """

    name: ClassVar[str] = "jeffreys"
    label: ClassVar[str] = "Jeffreys-penalised likelihood"
    _is_maximiser: ClassVar[bool] = True

    power: float = 0.5

    def __check_init__(self) -> None:
        if not is_traced(self.power) and not (
            isinstance(self.power, Real) and 0 <= self.power < float("inf")
        ):
            raise AutobiasError(
                f"power must be a number of at least 0, such as 0.5; got {self.power!r}."
            )

    def adjustment(self, moments: Moments) -> Vector:
        return self.power * moments.log_determinant_slope()

    def penalty(self, moments: Moments) -> Scalar:
        return self.power * moments.inverse.log_determinant

    def as_maximiser(self, problem: BoundModel, phi: Vector) -> Estimator:
        return self
