"""What a rule for whole clusters gives: the sums of their cumulants."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from autobias.core.shapes import Array, Matrix, Responses, Scalar
from autobias.expectation.rule import Rule
from autobias.likelihood.domain import Domain
from autobias.models.random_effects.integrals import Batch
from autobias.models.random_effects.likelihood import Integrated, Known

Cubes = Float[Array, "lanes p p p"]


class Sums(NamedTuple):
    """F, then P = E[S_r S_s S_t] and P + Q = E[(S_r S_s + H_rs) S_t], and the rule's error."""

    fisher: Matrix
    skewness: Cubes
    both: Cubes
    error: Scalar

    @classmethod
    def none(cls, phi: Float[Array, "lanes p"]) -> "Sums":
        lanes, p = phi.shape
        return cls(*(np.zeros((lanes, *(p,) * axes), phi.dtype) for axes in (2, 3, 3, 0)))


class ClusterRule(Rule):
    """It works in blocks of its own, so that any number of lanes can share its calls."""

    @property
    def size(self) -> int:
        return 1

    def sums(self, likelihood: Integrated, domain: Domain, phi: Float[Array, "lanes p"]) -> Sums:
        raise NotImplementedError

    def with_data(
        self, likelihood: Integrated, domain: Domain, phi: Float[Array, "lanes p"], y: Responses
    ) -> tuple[Sums, Known | None]:
        """The `sums`, and whatever they show on the way of the data's own likelihood."""
        return self.sums(likelihood, domain, phi), None


def add_by_lane(total: Array, lane: Int[Array, " units"], values: Array) -> None:
    """Add each unit's values to its lane's total. The lanes are in order."""
    starts = np.flatnonzero(np.concatenate([[True], lane[1:] != lane[:-1]]))
    total[lane[starts]] += np.add.reduceat(values, starts).reshape(len(starts), *total.shape[1:])


def add_products(total: Array, lane: Int[Array, " units"], left: Array, right: Array) -> None:
    """Add Σ left ⊗ right, for arrays `[units, terms, *own]`, with none held for each unit."""
    left, right = (part.reshape(*part.shape[:2], -1) for part in (left, right))
    if lane[0] != lane[-1]:
        add_by_lane(total, lane, left.swapaxes(1, 2) @ right)
        return
    found = left.reshape(-1, left.shape[2]).T @ right.reshape(-1, right.shape[2])
    total[lane[0]] += found.reshape(total.shape[1:])


def add_bends(total: Cubes, batch: Batch, bends: Float[Array, "units t members k k"]) -> None:
    """Add Σ J_r J_s bends_t: the part of P + Q that the rows' second derivatives make."""
    columns = batch.columns.swapaxes(2, 3)
    for a, b in zip(*np.nonzero(np.triu(bends.any((0, 1, 2)))), strict=True):
        pairs = columns[:, a, :, :, None] * columns[:, b, :, None]
        pairs = pairs if a == b else pairs + pairs.swapaxes(2, 3)
        add_products(total, batch.lane, pairs, bends[..., a, b].swapaxes(1, 2))
