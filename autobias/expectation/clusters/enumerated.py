"""Sums over every outcome of a cluster of discrete responses.

All outcomes share one grid for u. So the kernel is needed only at each value of each row, and an
outcome's log-probability given u is a sum of those.
"""

from dataclasses import field, replace
from functools import lru_cache
from math import prod
from typing import Self

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import STATIC, by_precision, node, take
from autobias.core.shapes import Array, Vector
from autobias.expectation.clusters.base import ClusterRule, Sums, add_bends, add_products
from autobias.likelihood.domain import Domain
from autobias.likelihood.integrals import BLOCK_NUMBERS, Batch
from autobias.likelihood.integrated import Integrated, Members
from autobias.numerics.normal_rules import grid
from autobias.numerics.shelves import Shelf, runs

# The widest spacing of the grid, and the share of it that each finer one keeps.
_SPACING, _FINER = 0.6, 2**-0.25
# Outcomes times nodes that one cluster may have.
_MOST_NUMBERS = 2**24
_LEAST_LOG = -700.0


def _grid(level: int, q: int) -> tuple:
    return grid(_SPACING * _FINER**level, min(6.3 + level / 10, 9), q)


def count_values(domain: Domain) -> np.ndarray:
    return domain.upper - domain.lower + 1


@lru_cache(maxsize=8)
def _kinds(members: Members, values: bytes) -> list[tuple[Shelf, np.ndarray, np.ndarray]]:
    """Clusters whose rows have the same numbers of values, with a member for each of those.

    With each shelf go its members' values above their lowest, and which each outcome has.
    """
    found, by_row = [], np.frombuffer(values, int)
    for groups, rows, present in members.shelves:
        sizes = by_row[rows] * present
        order = np.argsort(-sizes, 1, kind="stable")
        rows, sizes = (np.take_along_axis(part, order, 1) for part in (rows, sizes))
        kinds, index = np.unique(sizes, axis=0, return_inverse=True)
        for number, kind in enumerate(kinds):
            own, member = index.ravel() == number, np.repeat(np.arange(len(kind)), kind)
            value = np.arange(len(member)) - (kind.cumsum() - kind)[member]
            outcomes = np.indices(kind[kind > 0]).reshape(-1, prod(kind[kind > 0])).T
            entries = rows[own][:, member]
            found.append(
                (Shelf(groups[own], entries, entries >= 0), value, outcomes[:, member] == value)
            )
    return found


@node
class Enumerated(ClusterRule):
    """It sets out from the grid of this `level`, and refines that where a cluster needs it."""

    outcomes: int = field(metadata=STATIC)
    numbers: int = field(metadata=STATIC)
    level: int = field(default=0, metadata=STATIC)

    @property
    def size(self) -> int:
        return self.numbers

    def describe(self) -> str:
        return f"enumeration of up to {self.outcomes:,} outcomes of a cluster"

    def suited(self, likelihood: Integrated, domain: Domain, phi: Vector) -> Self:
        """The rule that sets out from a grid which serves most clusters near `phi`."""
        return replace(
            self, level=int(np.quantile(self._sums(likelihood, domain, phi[None])[1], 0.9))
        )

    def sums(self, likelihood: Integrated, domain: Domain, phi: Float[Array, "lanes p"]) -> Sums:
        return self._sums(likelihood, domain, phi)[0]

    def _sums(self, likelihood: Integrated, domain: Domain, phi: Array) -> tuple[Sums, list[int]]:
        sums, levels, (k, _, p) = Sums.none(phi), [self.level], likelihood.design.shape
        values = count_values(domain).astype(int).tobytes()
        for shelf, value, has in _kinds(likelihood.members, values):
            (outcomes, entries), has = has.shape, has.astype(phi.dtype)
            for whole in likelihood.batches(phi, [shelf]):
                wanted = np.where(likelihood.counts(whole) > 0, self.level, np.inf)
                while (level := wanted.min()) < np.inf:
                    own, count = (
                        np.flatnonzero(wanted == level),
                        len(_grid(level, likelihood.dimension)[1]),
                    )
                    if outcomes * count > _MOST_NUMBERS:
                        sums.error[whole.lane[wanted < np.inf]] = np.inf
                        break
                    by_outcome = max(count * p, p * p, entries * k * k)
                    most = BLOCK_NUMBERS // max(outcomes * by_outcome, entries * count * k * k)
                    for run in runs(len(own), most):
                        batch = take(whole, own[run])
                        y = domain.lower[batch.rows] + value.astype(phi.dtype)
                        wanted[own[run]] = _add(sums, likelihood, batch, y, has, level)
                    levels += [level] * np.isinf(wanted[own]).sum()
        return sums, levels


def _add(
    sums: Sums, likelihood: Integrated, batch: Batch, y: Array, has: Array, level: int
) -> np.ndarray:
    """Add the units that this grid serves. Gives infinity for those, and a level for the rest."""
    (u, log_weights), signs = _grid(level, likelihood.dimension)
    u, log_weights, signs = (part.astype(y.dtype) for part in (u, log_weights, signs))
    (units, k, p, entries), (outcomes, _), nodes = batch.columns.shape, has.shape, len(u)
    value, first, second = batch.at(likelihood.kernel, y, u[None], 2)
    if not np.isfinite(value.sum() + second.sum()):
        is_dead = (value < -35) | ~np.isfinite(value + second.sum((0, 1))) & (log_weights < -20)
        value = np.where(is_dead, _LEAST_LOG, value)
        first, second = (np.where(is_dead, 0, part) for part in (first, second))
    joint = has @ value
    joint = np.exp(np.add(joint, log_weights, out=joint), out=joint)
    both = joint.reshape(-1, nodes) @ np.column_stack([signs[:, 0] ** 2, signs])
    chance, rough = both[:, 0].reshape(units, -1), abs(both[:, 1:]).reshape(units, -1).sum(1)
    mass, goal = chance.sum(1), by_precision(1e-4, 3e-3)
    is_served = ~(rough > goal * mass)
    # The logarithm of the error grows at least as fast as the nodes along an axis.
    growth = np.log(goal) / np.log(np.minimum(rough / mass, 0.05))
    wanted = np.where(is_served, np.inf, level + np.ceil(np.log(growth) / -np.log(_FINER)))
    if not is_served.any():
        return wanted
    columns = np.ascontiguousarray(batch.columns.transpose(0, 3, 2, 1))
    by_entry = columns @ np.ascontiguousarray(first.transpose(1, 2, 0, 3))
    given = (has @ by_entry.reshape(units, entries, -1)).reshape(units, outcomes, p, nodes)
    weighted = given * joint[:, :, None]
    slope = (weighted.reshape(-1, nodes) @ np.ones(nodes, y.dtype)).reshape(units, outcomes, p)
    score = slope / np.maximum(chance, by_precision(1e-300, 1e-35))[..., None]
    counted = score * (likelihood.counts(batch) * is_served / mass)[:, None, None]
    add_products(sums.fisher, batch.lane, slope, counted)
    add_products(sums.skewness, batch.lane, slope[..., None] * score[:, :, None], counted)
    add_products(sums.both, batch.lane, weighted @ given.swapaxes(2, 3), counted)
    bends = joint @ second.transpose(2, 4, 3, 0, 1).reshape(units, nodes, -1)
    bends = counted.swapaxes(1, 2) @ (bends * np.repeat(has, k * k, 1))
    add_bends(sums.both, batch, bends.reshape(units, p, entries, k, k))
    # The score's mean is zero, if each row's density is one.
    spread = np.sqrt((slope * score).sum(1) * mass[:, None])
    error = (
        abs(slope.sum(1)) / (spread + by_precision(1e-3, 0.1) * spread.max(1)[:, None] + 1e-30)
    ).max(1)
    np.maximum.at(sums.error, batch.lane, np.where(is_served, error, 0))
    return wanted
