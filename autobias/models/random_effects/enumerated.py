"""Sums over every outcome of a cluster of discrete responses.

All outcomes share one grid for u. So the kernel is needed only at each value of each row, and an
outcome's log-probability given u is a sum of those.

With L an outcome's probability, F = Σ L′L′ᵀ/L and P + Q = Σ L″ L′/L. L″ has a part from products
of the rows' scores, and one from their second derivatives. NumPy sums these by matrix products. XLA
is quick only with the units innermost, so long runs have a form of their own.
"""

from collections.abc import Iterator
from dataclasses import field, replace
from functools import lru_cache, partial
from math import prod
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from autobias.core.arrays import STATIC, by_precision, float_type, namespace, node, take
from autobias.core.shapes import Array, Responses, Tree, Vector
from autobias.likelihood.domain import Domain
from autobias.models.random_effects.integrals import (
    BLOCK_NUMBERS,
    Batch,
    Bucket,
    ByUnit,
    quadrature_tolerance,
    runs,
)
from autobias.models.random_effects.likelihood import Integrated, Known, Members
from autobias.models.random_effects.moments import (
    DataSets,
    OutcomeRule,
    Sums,
    add_bends,
    add_by_lane,
    add_products,
)
from autobias.numerics.normal_rules import grid
from autobias.tracing.compiling import compiled
from autobias.tracing.fusion import held
from autobias.tracing.kernel import Kernel

# Whether each outcome has each member, which is one value of one row.
Has = Float[Array, "outcomes members"]

# Nodes whose log weights are within this of the least are the grid's rim.
_RIM_DEPTH = 2
# In logarithms: a row's probability that adds nothing, the weight of a node that may overflow
# without harm, and what then stands for −∞, so that a product with an absent member's 0 is 0.
_NO_MASS = -35
_FAR_OUT = -20
_LOG_OF_NOTHING = -700
# Pairs are for float64 and float32. The whole grid's error is about the square of the first.
_HALF_GRID_ERROR = 2e-4, 3e-3
# A score's mean is measured against at least this share of the largest standard deviation.
_LEAST_SPREAD = 1e-3, 0.1
# These keep 0/0 away.
_LEAST_CHANCE = 1e-300, 1e-35
_TINY = 1e-30


class OutcomeProbabilities(NamedTuple):
    """Each outcome's probability and score, and how far the grid may have missed the first.

    Attributes:
        rough: The error of a grid of half the nodes.
        rim: The part that lies on the outermost nodes, which stands for what lies beyond them.
    """

    chance: Float[Array, "units outcomes"]
    score: Float[Array, "units outcomes p"]
    rough: Float[Array, "units outcomes"]
    rim: Float[Array, "units outcomes"]


def _rim(log_weights: Array) -> Array:
    return (log_weights < log_weights.min() + _RIM_DEPTH).astype(log_weights.dtype)


def grid_tolerance() -> float:
    """The largest error that a grid of half the nodes may make in a cluster's probabilities."""
    return by_precision(*_HALF_GRID_ERROR)


def _without_overflow(log_weights: Array, value: Array, first: Array, second: Array) -> list[Array]:
    """Derivatives may overflow where there is next to no mass."""
    xp = namespace(value)
    overflows = ~xp.isfinite(value + second.sum((0, 1)))
    is_dead = (value < _NO_MASS) | overflows & (log_weights < _FAR_OUT)
    return [
        xp.where(is_dead, blank, part)
        for blank, part in ((_LOG_OF_NOTHING, value), (0, first), (0, second))
    ]


def _scores(slope: Array, chance: Array) -> Array:
    return slope / namespace(slope).maximum(chance, by_precision(*_LEAST_CHANCE))


def _error(mean: Array, squares: Array) -> ByUnit:
    """The score's mean is zero, if each row's density is one. The parameters come first."""
    spread = squares**0.5
    return (abs(mean) / (spread + by_precision(*_LEAST_SPREAD) * spread.max(0) + _TINY)).max(0)


def add_on_host(
    sums: Sums, kernel: Kernel, batch: Batch, y: Array, counts: ByUnit, has: Has, grid: Tree
) -> tuple[ByUnit, OutcomeProbabilities | None]:
    """Add any units that the grid serves, and give each one's error under half the nodes."""
    (u, log_weights), signs = grid
    units, k, p, members = batch.columns.shape
    value, first, second = found = batch.at(kernel, y, u[None], 2)
    if not np.isfinite(value.sum() + second.sum()):
        value, first, second = _without_overflow(log_weights, *found)
    joint = np.exp(has @ value + log_weights)
    mass = (chance := joint.sum(-1)).sum(1)
    rough = (halved := abs(joint @ signs).sum(2)).sum(1) / mass
    if not (is_served := ~(rough > grid_tolerance())).any():
        return rough, None
    columns = np.ascontiguousarray(batch.columns.transpose(0, 3, 2, 1))
    by_member = columns @ np.ascontiguousarray(first.transpose(1, 2, 0, 3))
    given = (has @ by_member.reshape(units, members, -1)).reshape(units, len(has), p, -1)
    weighted = given * joint[:, :, None]
    score = _scores(slope := weighted.sum(-1), chance[..., None])
    counted = score * (counts * is_served / mass)[:, None, None]
    add_products(sums.fisher, batch.lane, slope, counted)
    add_products(sums.skewness, batch.lane, slope[..., None] * score[:, :, None], counted)
    add_products(sums.both, batch.lane, weighted @ given.swapaxes(2, 3), counted)
    bends = joint @ second.transpose(2, 4, 3, 0, 1).reshape(units, len(u), -1)
    bends = counted.swapaxes(1, 2) @ (bends * has.repeat(k * k, 1))
    add_bends(sums.both, batch, bends.reshape(units, p, members, k, k))
    error = _error(slope.sum(1).T, (slope * score).sum(1).T * mass)
    np.maximum.at(sums.error, batch.lane, np.where(is_served, error, 0))
    return rough, OutcomeProbabilities(chance, score, halved, joint @ _rim(log_weights))


def _unit_sums(
    kernel: Kernel, batch: Batch, y: Array, has: Has, grid: Tree
) -> tuple[Sums, ByUnit, OutcomeProbabilities]:
    (u, log_weights), signs = grid
    _, k, p, _ = batch.columns.shape
    eta = jnp.moveaxis(batch.eta, 0, -1)
    columns = jnp.moveaxis(batch.columns, 0, -1)
    others = [y.T[:, None], u[:, None], *(x.swapaxes(0, 1)[:, None] for x in batch.covariates)]
    value, first, second = _without_overflow(
        log_weights[:, None], *kernel(eta[:, :, None], others, 2, True)
    )
    first = held(first)
    second = held(second)
    joint = jnp.exp(jnp.tensordot(has, value, 1) + log_weights[:, None])
    mass = (chance := joint.sum(1)).sum(0)
    halved = jnp.stack([abs((joint * sign[:, None]).sum(1)) for sign in signs.T]).sum(0)
    by_member = (sum(columns[a, r, :, None] * first[a] for a in range(k)) for r in range(p))
    given = [jnp.tensordot(has, slopes, 1) for slopes in by_member]
    score = _scores(slope := jnp.stack([(s * joint).sum(1) for s in given]), chance)
    pairs = [[given[min(r, s)] * given[max(r, s)] * joint for s in range(p)] for r in range(p)]
    both = (jnp.array([[pair.sum(1) for pair in row] for row in pairs])[:, :, None] * score).sum(-2)
    shares = [jnp.tensordot(has.T, joint * s[:, None], 1) for s in score]
    for a, b in np.ndindex(k, k):
        bends = jnp.stack([(share * second[min(a, b), max(a, b)]).sum(1) for share in shares])
        both += (columns[a, :, None, None] * columns[b, :, None] * bends).sum(-2)
    fisher = (slope[:, None] * score).sum(-2)
    skewness = (slope[:, None, None] * score[:, None] * score).sum(-2)
    error = _error(slope.sum(1), fisher.diagonal().T * mass)
    listed = OutcomeProbabilities(
        chance, score, halved, (joint * _rim(log_weights)[:, None]).sum(1)
    )
    return Sums(fisher / mass, skewness / mass, both / mass, error), halved.sum(0) / mass, listed


def add_compiled(
    size: int, sums: Sums, kernel: Kernel, batch: Batch, y: Array, counts: ByUnit, *shared: Tree
) -> tuple[ByUnit, OutcomeProbabilities]:
    """The same as `add_on_host`, by code for `size` units."""
    padded = batch, y
    if len(y) < size:
        padded = take(padded, np.minimum(np.arange(size), len(y) - 1))
    each, rough, listed = compiled(_unit_sums, True)(kernel, *padded, *shared)
    *parts, error, rough = (np.asarray(part)[..., : len(y)] for part in (*each, rough))
    is_served = ~(rough > grid_tolerance())
    for total, part in zip(sums, parts, strict=False):
        add_by_lane(total, batch.lane, np.moveaxis(part * (counts * is_served), -1, 0))
    np.maximum.at(sums.error, batch.lane, np.where(is_served, error, 0))
    return rough, OutcomeProbabilities(*(np.asarray(part).T[: len(y)] for part in listed))


# The rule, which lists the outcomes and finds a grid that is fine enough for each cluster.

# The widest spacing of the grid, and the share of it that each finer one keeps.
_SPACING = 0.6
_FINER = 2**-0.25
_USUAL_LEVEL = 3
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
