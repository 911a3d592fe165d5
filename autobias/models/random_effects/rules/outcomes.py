"""The cumulants of some clusters, as sums over their outcomes on one grid for u.

With L an outcome's probability, F = Σ L′L′ᵀ/L and P + Q = Σ L″ L′/L. L″ has a part from products
of the rows' scores, and one from their second derivatives. NumPy sums these by matrix products. XLA
is quick only with the units innermost, so long runs have a form of their own.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision, namespace, take
from autobias.core.shapes import Array, Tree
from autobias.models.random_effects.integrals import Batch, ByUnit
from autobias.models.random_effects.rules.base import Sums, add_bends, add_by_lane, add_products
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
