"""Sums over every outcome of a cluster of discrete responses.

All outcomes share one grid for u. So the kernel is needed only at each value of each row, and an
outcome's log-probability given u is a sum of those.
"""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import lru_cache, partial
from math import prod
from typing import Self

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from autobias.core.arrays import STATIC, float_type, node, take
from autobias.core.shapes import Array, Responses, Vector
from autobias.likelihood.domain import Domain
from autobias.models.random_effects.buckets import Bucket, runs
from autobias.models.random_effects.integrals import BLOCK_NUMBERS, Batch, quadrature_tolerance
from autobias.models.random_effects.likelihood import Integrated, Known, Members
from autobias.models.random_effects.rules.base import DataSets, OutcomeRule, Sums
from autobias.models.random_effects.rules.outcomes import (
    OutcomeProbabilities,
    add_compiled,
    add_on_host,
    grid_tolerance,
)
from autobias.numerics.normal_rules import grid

# The widest spacing of the grid, and the share of it that each finer one keeps.
_SPACING, _FINER, _USUAL_LEVEL = 0.6, 2**-0.25, 3
# In standard deviations of u. A cluster that needs a finer grid has mass further out too.
_LEAST_REACH = 6.3
_MOST_REACH = 9
_LEVELS_PER_REACH = 10
# The share of clusters that the first grid should serve.
_SERVED_AT_ONCE = 0.9
# A larger error than this says nothing of how much finer a grid must be.
_ROUGHEST_TRUSTED = 0.05
# The compiled sums are unrolled over pairs of parameters.
_MOST_COMPILED_PARAMETERS = 7
# Outcomes times nodes that one cluster may have.
_MOST_NUMBERS = 2**24
# Fits times clusters of one kind.
_WORTH_COMPILING = 10_000
# The sums leave out terms below e⁻³⁵, which rarer outcomes may need.
_RAREST = 1e-8


def _grid(level: int, q: int) -> tuple:
    return grid(
        _SPACING * _FINER**level, min(_LEAST_REACH + level / _LEVELS_PER_REACH, _MOST_REACH), q
    )


def count_values(domain: Domain) -> np.ndarray:
    return domain.upper - domain.lower + 1


@lru_cache(maxsize=8)
def _outcome_patterns(
    members: Members, values: bytes
) -> list[tuple[Bucket, np.ndarray, np.ndarray]]:
    """Clusters whose rows have the same numbers of values, with a member for each of those.

    With each bucket go its members' values above their lowest, and which each outcome has.
    """
    found = []
    by_row = np.frombuffer(values, int)
    for groups, rows, present in members.buckets:
        sizes = by_row[rows] * present
        order = np.argsort(-sizes, 1, kind="stable")
        rows, sizes = (np.take_along_axis(part, order, 1) for part in (rows, sizes))
        kinds, index = np.unique(sizes, axis=0, return_inverse=True)
        for number, kind in enumerate(kinds):
            is_alike = index.ravel() == number
            member = np.repeat(np.arange(len(kind)), kind)
            value = np.arange(len(member)) - (kind.cumsum() - kind)[member]
            outcomes = np.indices(kind[kind > 0]).reshape(-1, prod(kind[kind > 0])).T
            entries = rows[is_alike][:, member]
            found.append(
                (
                    Bucket(groups[is_alike], entries, entries >= 0),
                    value,
                    outcomes[:, member] == value,
                )
            )
    return found


def _outcomes(matches: Bool[Array, "units members"], has: Array) -> Int[Array, " units"]:
    """The outcome that has just the members which match the data; −1 outside the support."""
    is_met = matches.astype(np.float32) @ has.T == has.sum(1)
    return np.where(is_met.any(1), is_met.argmax(1), -1)


def _keep_observed(
    known: Known, batch: Batch, seen: Array, listed: OutcomeProbabilities, is_served: Array
) -> None:
    """Keep the outcomes that were `seen`, where the grid does as well for them as quadrature."""
    chance, score, rough, rim = (part[np.arange(len(seen)), seen] for part in listed)
    is_close = rough**2 + rim * chance < quadrature_tolerance() / 4 * chance**2
    is_sound = is_served & (seen >= 0) & (chance > _RAREST) & is_close
    place = batch.lane[is_sound], batch.cluster[is_sound]
    known.loglik[place] = np.log(chance[is_sound])
    known.score[place] = score[is_sound]


@node
class Enumerated(OutcomeRule):
    """It sets out from the grid of this `level`, and refines that where a cluster needs it."""

    outcomes: int = field(metadata=STATIC)
    is_costly: bool = field(metadata=STATIC)
    level: int = field(default=0, metadata=STATIC)
    compiles: bool = field(default=False, metadata=STATIC)

    def describe(self) -> str:
        return f"enumeration of up to {self.outcomes:,} outcomes of a cluster"

    def suited(self, likelihood: Integrated, domain: Domain | None, phi: Vector) -> Self:
        """The rule that sets out from a grid which serves most clusters near `phi`."""
        if self.is_costly:
            return replace(self, level=_USUAL_LEVEL)
        return replace(
            self,
            level=int(np.quantile(self._sums(likelihood, domain, phi[None])[1], _SERVED_AT_ONCE)),
        )

    def sums(
        self, likelihood: Integrated, domain: Domain | None, phi: Float[Array, "lanes p"]
    ) -> Sums:
        return self._sums(likelihood, domain, phi)[0]

    def with_data(
        self,
        likelihood: Integrated,
        domain: Domain | None,
        phi: Float[Array, "lanes p"],
        y: Responses,
    ) -> tuple[Sums, Known | None]:
        """A cluster's responses are one of its outcomes, which spares a long run their integral."""
        if not self.compiles:
            return self.sums(likelihood, domain, phi), None
        known = likelihood.nothing_known(phi)
        return self._sums(likelihood, domain, phi, y, known)[0], known

    def data_sets(
        self, likelihood: Integrated, domain: Domain | None, most: int
    ) -> Iterator[DataSets]:
        """An outcome's number has a digit for each member, in the base of its count of values."""
        assert domain is not None
        rows, pick = likelihood.written_out()
        domain = domain.rows(pick)
        bases = count_values(domain).astype(int)
        place_values = np.ones_like(bases)
        outcomes = np.ones(rows.groups.count, int)
        for _, members, present in rows.members.buckets:
            products = np.where(present, bases[members], 1).cumprod(1)
            place_values[members[present]] = (products // bases[members])[present]
            outcomes[rows.groups.index[members[:, 0]]] = products[:, -1]
        for run in runs(outcomes.max(), most):
            numbers = np.arange(outcomes.max())[run, None]
            y = domain.lower + (numbers // place_values % bases).astype(float_type())
            yield DataSets(rows, y, np.where(numbers < outcomes, 0, -np.inf).astype(y.dtype))

    def for_long_run(self, likelihood: Integrated, domain: Domain, clusters: int) -> Self:
        """The rule for evaluating so many clusters in all."""
        kinds = len(
            _outcome_patterns(likelihood.members, count_values(domain).astype(int).tobytes())
        )
        is_small = likelihood.size <= _MOST_COMPILED_PARAMETERS
        return replace(self, compiles=clusters > _WORTH_COMPILING * kinds and is_small)

    def _sums(
        self,
        likelihood: Integrated,
        domain: Domain | None,
        phi: Array,
        data: Responses | None = None,
        known: Known | None = None,
    ) -> tuple[Sums, list[int]]:
        """And the level that served each unit. What is `known` of the `data` is filled in."""
        assert domain is not None
        sums = Sums.none(phi)
        levels = [self.level]
        for bucket, value, has in _outcome_patterns(
            likelihood.members, count_values(domain).astype(int).tobytes()
        ):
            for batch in likelihood.batches(phi, [bucket]):
                y = domain.lower[batch.rows] + value.astype(phi.dtype)
                counts = likelihood.counts(batch)
                wanted = np.where(counts > 0, self.level, np.inf)
                seen = None
                if data is not None:
                    seen = _outcomes(likelihood.responses(batch, data) == y, has)
                while (level := wanted.min()) < np.inf:
                    pending = np.flatnonzero(wanted == level)
                    wanted[pending] = self._at_level(
                        sums, likelihood, take((batch, y, counts, seen), pending), has, level, known
                    )
                    levels += [level] * np.isinf(wanted[pending]).sum()
        return sums, levels

    def _at_level(
        self,
        sums: Sums,
        likelihood: Integrated,
        units: tuple,
        has: Array,
        level: int,
        known: Known | None,
    ) -> np.ndarray:
        """Add the units that this grid serves. Gives infinity for those, and a level for others."""
        k, _, p = likelihood.design.shape
        outcomes, entries = has.shape
        rule = _grid(level, likelihood.dimension)
        if outcomes * (nodes := len(rule[1])) > _MOST_NUMBERS:
            sums.error[units[0].lane] = np.inf
            return np.full(len(units[1]), np.inf)
        shared = jax.tree.map(lambda part: part.astype(units[1].dtype), (has, rule))
        numbers = max(outcomes * max(nodes * p, p * p, entries * k * k), entries * nodes * k * k)
        most = max(1, BLOCK_NUMBERS // numbers)
        errors = []
        for run in runs(len(units[1]), most):
            *some, seen = take(units, run)
            is_compiled = self.compiles and level == self.level and 2 * len(some[1]) > most
            add = partial(add_compiled, most) if is_compiled else add_on_host
            rough, listed = add(sums, likelihood.kernel, *some, *shared)
            errors.append(rough)
            if known is not None and listed is not None:
                _keep_observed(known, some[0], seen, listed, rough <= grid_tolerance())
        # The logarithm of the error grows at least as fast as the nodes along an axis.
        rough = np.concatenate(errors)
        growth = np.log(grid_tolerance()) / np.log(np.minimum(rough, _ROUGHEST_TRUSTED))
        return np.where(
            rough > grid_tolerance(), level + np.ceil(np.log(growth) / -np.log(_FINER)), np.inf
        )
