"""Partial and conditional likelihoods of one linear predictor, which sum over sets of rows.

A `Coupling` takes the place of the kernel, and gives the derivatives that `curvature` finds for
any likelihood, at a cost linear in the rows. Its arrays always have one axis of lanes.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import ClassVar, Protocol, TypeAlias

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import STATIC, node
from autobias.core.shapes import (
    Array,
    ByRow,
    Directions,
    Matrix,
    Predictors,
    Responses,
    Scalar,
    Tree,
    Vector,
)
from autobias.estimation.influence import Losses
from autobias.likelihood.grouped import Grouped, GroupedLoglik
from autobias.likelihood.likelihood import Observed
from autobias.models.observed import Curvature
from autobias.numerics.counting import Groups

Columns: TypeAlias = Float[Array, "lanes q rows"]


class Expansion(Protocol):
    """The log-likelihood at some predictors, and its derivatives along some columns."""

    @property
    def observed(self) -> Observed: ...

    def trace(self, matrix: Matrix) -> Vector:
        """As in `Curvature`."""

    def scores(self) -> Columns:
        """Each observation's part in the score."""

    def informations(self) -> Iterator[Columns]:
        """Each observation's part in the information, a column at a time: less the slope of its
        part in the score.
        """

    def slopes(self) -> ByRow:
        """The slope in each row's predictor: the events observed there less those expected."""


class Coupling:
    """How the rows of one design enter the likelihood.

    Attributes:
        weights: How often each independent unit occurs, in the row that stands for it.
        can_draw: Whether the likelihood says how to draw responses.
    """

    weights: ByRow
    can_draw: ClassVar[bool] = False

    def encode(self, y: Responses) -> Responses:
        """One data set's responses, checked, with whatever is worked out once for them."""
        raise NotImplementedError

    def expand(self, eta: ByRow, columns: Columns, y: Responses, weights: ByRow) -> Expansion:
        raise NotImplementedError

    def draw(self, eta: ByRow, levels: ByRow) -> Responses:
        """Responses from a uniform number for each row."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class CoupledLoglik(GroupedLoglik):
    """`of_row` gives a row's linear predictor, and `coupling(groups, x, weights)` the rest.

    Attributes:
        by_group: Whether the groups are the independent units, and so what weights count.
    """

    what: ClassVar[str] = "a partial or conditional likelihood"

    coupling: Callable[[Groups, Tree, ByRow], Coupling]
    by_group: bool


@node
class Coupled(Grouped):
    """The likelihood of a `CoupledLoglik`."""

    what: ClassVar[str] = CoupledLoglik.what

    coupling: Coupling = field(metadata=STATIC)

    def encode(self, y: Responses) -> Responses:
        has_lanes = y.ndim > 1 + len(self.response.shape)
        return (
            np.stack(list(map(self.coupling.encode, y))) if has_lanes else self.coupling.encode(y)
        )

    def _expand(self, phi: Vector, y: Responses, columns: Columns | None = None) -> Expansion:
        eta = np.atleast_2d(self.design.predictors(phi)[0])
        y = np.broadcast_to(y, (len(eta), *y.shape[-1 - len(self.response.shape) :]))
        columns = self.design.jacobian.swapaxes(1, 2) if columns is None else columns
        # Sums over sets cancel, so they are taken in float64 at any working precision.
        eta, columns = (part.astype(np.float64, copy=False) for part in (eta, columns))
        return self.coupling.expand(eta, columns, y, np.broadcast_to(self.weights, eta.shape))

    def observed(self, phi: Vector, y: Responses) -> Observed:
        return self.curvature(phi, y).observed

    def loglik_and_score(self, phi: Vector, y: Responses) -> tuple[Scalar, Vector]:
        return self.observed(phi, y)[:2]

    def loglik(self, phi: Vector, y: Responses) -> Scalar:
        return _like(phi, self._expand(phi, y, np.zeros((1, 0, self.length))).observed.loglik)

    def curvature(self, phi: Vector, y: Responses) -> Curvature:
        expansion = self._expand(phi, y)
        q = self.size

        def cubes(directions: Directions) -> Array:
            along = directions.reshape(-1, *directions.shape[-2:]) @ self.design.jacobian[0].T
            one = np.ones((len(along), 1, 1))
            found = [
                self._expand(phi, y, column[:, None]).trace(one) for column in along.swapaxes(0, 1)
            ]
            return _like(phi, np.hstack(found))

        return Curvature(
            Observed(*(_like(phi, part) for part in expansion.observed)),
            lambda matrix: _like(phi, expansion.trace(matrix.reshape(-1, q, q))),
            cubes,
        )

    def row_slopes(self, phi: Vector, y: Responses) -> Predictors:
        return _like(phi, self._expand(phi, y, np.zeros((1, 0, self.length))).slopes())[None]

    def contributions(self, phi: Vector, y: Responses) -> tuple[Scalar, Array, Matrix]:
        found = self._expand(phi, y)
        loglik, _, information = (_like(phi, part) for part in found.observed)
        return loglik, _like(phi, found.scores().swapaxes(1, 2)), information

    def empirical_adjustment(self, phi: Vector, y: Responses, moves: Array, cov: Matrix) -> Vector:
        expansion = self._expand(phi, y)
        weighted = (moves * self.weights[..., None]).reshape(-1, *moves.shape[-2:])
        turned = sum(
            (column @ weighted[..., r, None])[..., 0]
            for r, column in enumerate(expansion.informations())
        )
        return _like(phi, turned + expansion.trace(cov.reshape(-1, *cov.shape[-2:])) / 2)

    def parts(self, phi: Vector, y: Responses) -> Losses:
        """Each row's score and information. A likelihood that sums over strata loses just those."""
        expansion = self._expand(phi, y)
        informations = np.concatenate(list(expansion.informations())).T
        return Losses(
            expansion.scores()[0].T, informations * (self.weights > 0)[:, None, None], self.weights
        )

    def levelled(self) -> "Coupled":
        """With offsets centred in each group, as the columns are."""
        offset = self.design.offset
        means = self.groups.sums(offset.T)[:, 0] / np.bincount(self.groups.index)
        centred = (offset - means[self.groups.index]).astype(offset.dtype)
        return replace(self, design=replace(self.design, offset=centred))


def _like(phi: Vector, found: Array) -> Array:
    """A coupling's result with the lanes and the precision of `phi`."""
    return found.astype(phi.dtype).reshape(phi.shape[:-1] + found.shape[1:])[()]
