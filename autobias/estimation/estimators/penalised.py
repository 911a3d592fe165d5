"""Adjustments that are the slope of Σ c_b log det F_b, over orthogonal blocks b of parameters.

REML is such a penalty, and so are both kinds of bias reduction in a meta-analysis (Kosmidis, Guolo
and Varin, 2017; Kyriakou, Kosmidis and Sartori, 2019). The blocks and their powers are found
numerically, and checked at more points than it takes to find them.
"""

import copy
from typing import ClassVar

import numpy as np

from autobias.core.arrays import by_precision, namespace, quietly
from autobias.core.shapes import Array, Matrix, Scalar, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import AdjustedScore, Estimator
from autobias.numerics.linalg import invert
from autobias.tensors.moments import Moments

_MOST_BLOCKS = 4
_POINTS = 6
# Parameters are orthogonal below this correlation of their scores, by precision.
_ORTHOGONAL = 1e-7, 1e-3
# The share of the adjustment that the penalty's slope may miss, by precision.
_MISFIT = 1e-6, 1e-3


class Penalised(AdjustedScore):
    """`base`, with its penalty. Each row of `blocks` marks some working coordinates."""

    name: ClassVar[str] = "penalised"
    _is_maximiser: ClassVar[bool] = True

    base: AdjustedScore
    blocks: Array
    powers: Array

    @property
    def _takes_lanes(self) -> bool:
        return self.base._takes_lanes

    def adjustment(self, moments: Moments) -> Vector:
        return self.base.adjustment(moments)

    def penalty(self, moments: Moments) -> Scalar:
        xp = namespace(moments.fisher)
        identity = np.eye(self.blocks.shape[1], dtype=moments.phi.dtype)
        return sum(
            power
            * invert(xp.where(block & block[:, None], moments.fisher, identity)).log_determinant
            for block, power in zip(self.blocks, self.powers, strict=True)
        )


def orthogonal_blocks(fisher: Matrix) -> np.ndarray:
    size = np.sqrt(fisher.diagonal())
    linked = abs(fisher) > by_precision(*_ORTHOGONAL) * size * size[:, None]
    while not np.array_equal(further := linked @ linked, linked):
        linked = further
    return np.unique(linked, axis=0)


@quietly
def by_blocks(estimator: AdjustedScore, bound: BoundModel, phi: Vector) -> Estimator | None:
    """The estimator with its penalty, if it has one of this form."""
    if not bound.on_host or bound.expectation is None or bound.is_random:
        return None
    if not bound.likelihood.score_is_gradient:
        return None
    found = _near(estimator, bound, phi)
    # Beside a variance of zero, rounding may hide the penalty.
    return (
        _near(estimator, bound, bound.origin) if not found and bound.kind.has_variances else found
    )


def _near(estimator: AdjustedScore, bound: BoundModel, phi: Vector) -> Estimator | None:
    first = bound.moments(phi)
    if not 1 < len(blocks := orthogonal_blocks(first.fisher)) <= _MOST_BLOCKS:
        return None
    equations = []
    for number in range(1, _POINTS + 1):
        step = first.inverse.matrix.diagonal() ** 0.5 * np.cos(number * (np.arange(len(phi)) + 1))
        moments = bound.moments(bound.likelihood.advance(phi, step.astype(phi.dtype) / 4))
        if not (
            moments.inverse.definite and np.array_equal(orthogonal_blocks(moments.fisher), blocks)
        ):
            return None
        columns = []
        for block in blocks:
            part = copy.copy(moments)
            part.inverse = moments.inverse._replace(
                matrix=moments.inverse.matrix * block * block[:, None]
            )
            columns.append(part.log_determinant_slope())
        root = np.linalg.cholesky(moments.inverse.matrix)
        equations.append(root.T @ np.column_stack([*columns, estimator.adjustment(moments)]))
    slopes, adjustments = np.split(np.vstack(equations), [-1], axis=1)
    powers = np.linalg.lstsq(slopes, adjustments, by_precision(*_ORTHOGONAL))[0]
    if (
        not abs(slopes @ powers - adjustments).max()
        < by_precision(*_MISFIT) * abs(adjustments).max()
    ):
        return None
    return Penalised(estimator, blocks, powers[:, 0])
