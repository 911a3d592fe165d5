"""Median bias reduction (Kenne Pagui, Salvan and Sartori), for all parameters or for some."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from autobias.core.shapes import Array, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import AdjustedScore, Estimator
from autobias.estimation.estimators.penalised import by_blocks
from autobias.tensors.moments import Moments


class Median(AdjustedScore):
    """Makes each estimate as likely to fall below the truth as above it."""

    name: ClassVar[str] = "median"
    label: ClassVar[str] = "median bias reduction"

    def _chosen(self) -> Array | None:
        return None

    def adjustment(self, moments: Moments) -> Vector:
        return moments.mean_adjustment() - moments.median_pull(self._chosen())

    def as_maximiser(self, problem: BoundModel, phi: Vector) -> Estimator | None:
        return by_blocks(self, problem, phi)


def _as_tuple(names: Any) -> tuple[Any, ...]:
    return (names,) if isinstance(names, str | int) else tuple(names)


class Mixed(Median):
    """Median bias reduction for some parameters, such as a dispersion, and mean for the rest.

    Attributes:
        median: The name of a parameter or of a part of `theta`, or a list of names.
    """

    name: ClassVar[str] = "mixed"
    label: ClassVar[str] = "mixed mean and median bias reduction"

    median: Sequence[Any] | str = eqx.field(static=True, converter=_as_tuple)
    _mask: Array = eqx.field(default=None, kw_only=True, repr=False)

    def prepare(self, setup: BoundModel) -> Estimator:
        positions = [position for name in self.median for position in setup.layout.positions(name)]
        return replace(self, _mask=np.isin(np.arange(setup.layout.size), positions))

    def _chosen(self) -> Array:
        return self._mask
