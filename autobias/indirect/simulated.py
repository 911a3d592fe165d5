"""A bridge by simulation, with the same random numbers at every θ."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from autobias.batch.mapping import map_within
from autobias.core.errors import AutobiasError
from autobias.core.memory import check_memory
from autobias.core.random import Stream, fold_in, raw_key, split, typed
from autobias.core.shapes import Key, Matrix, Theta, Tree, Vector
from autobias.indirect.bridges import Bridge
from autobias.indirect.statistics import BoundStatistic, Intermediate
from autobias.likelihood.calling import explaining_failure, flat_shape, trace_checked
from autobias.likelihood.parameters import Layout
from autobias.tracing.program import Traced, may_be_discontinuous

SIMULATOR_CALL = "It is called as simulate(key, theta), with a JAX key."
# Random streams within the bridge's own.
_FOR_MEAN, _FOR_VARIANCE, _FOR_LIMIT = 0, 1, 2
# So many data sets leave an error of 0.005 standard errors in the bridge's limit.
_DRAWS_FOR_LIMIT = 40_000
_FEWEST_FOR_SLOPES = 20
# The bridge's `precision`, in standard errors, if it is smooth and if it is rough.
_SETTLED = 0.02
_ROUGHLY_SETTLED = 0.25


class BySimulation(Bridge):
    """The mean over simulated data sets of `draw(θ, s, key)`.

    For estimating equations that is their value at s, so no simulated data set has to be fitted.
    """

    draw: Traced
    key: Key
    simulations: int = eqx.field(static=True)
    replicates: int = eqx.field(static=True)
    numbers: int = eqx.field(static=True)
    smooth: bool = eqx.field(static=True)

    @property
    def label(self) -> str:
        steps = "" if self.smooth else ", with slopes by differences"
        return f"{self.simulations:,} simulated data sets{steps}"

    @property
    def roughness(self) -> float:
        return 0.0 if self.smooth else 0.5

    @property
    def precision(self) -> float:
        return _SETTLED if self.smooth else _ROUGHLY_SETTLED

    def draws(self, theta: Theta, s: Vector, key: Key, count: int) -> Matrix:
        """The residual at `s` of each of `count` data sets."""
        # Each has a key and a statistic, both as they are made and as they are kept.
        least = 2 * count * (8 + s.size * s.dtype.itemsize)
        check_memory(least, f"{count:,} simulated data sets", "Lower simulations or replicates.")
        keys = typed(split(key, count))
        return map_within(lambda key: self.draw(theta, s, key), keys, self.numbers)

    def residual(self, theta: Theta, s: Vector) -> Vector:
        return self.draws(theta, s, fold_in(self.key, _FOR_MEAN), self.simulations).mean(axis=0)

    def variance(self, theta: Theta, observed: Intermediate) -> Matrix:
        if observed.cov is not None:
            return super().variance(theta, observed) * (1 + 1 / self.simulations)
        draws = self.draws(theta, observed.s, fold_in(self.key, _FOR_VARIANCE), self.replicates)
        return jnp.atleast_2d(jnp.cov(draws, rowvar=False)) * (1 + 1 / self.simulations)

    def redrawn(self, key: Key) -> Bridge:
        return replace(self, key=key)

    def mean_residual(self, theta: Theta, s: Vector) -> Vector:
        return self.draws(theta, s, fold_in(self.key, _FOR_LIMIT), _DRAWS_FOR_LIMIT).mean(axis=0)


def _like(drawn: Tree, statistic: BoundStatistic) -> Tree:
    """Simulated data in the form of the observed. A model's responses keep its covariates."""
    data = statistic.data
    leaves = jax.tree.leaves(drawn)
    observed, structure = jax.tree.flatten(data)
    if statistic.has_response and len(leaves) == 1:
        leaves += observed[1:]
    shapes = [[jnp.shape(leaf) for leaf in part] for part in (leaves, observed)]
    # JAX sorts a dict's keys, so its parts cannot be matched with a tuple's by position.
    keys = [sorted(part) if isinstance(part, dict) else None for part in (drawn, data)]
    renamed = keys[0] != keys[1] and (len(leaves) > 1 or None not in keys)
    if shapes[0] != shapes[1] or renamed:
        found, wanted = (jax.tree.map(lambda a: list(jnp.shape(a)), part) for part in (drawn, data))
        raise AutobiasError(
            f"simulate returned shapes {found}, but the data have {wanted}. It must draw one data "
            "set like the observed one."
        )
    cast = (jnp.asarray(new).astype(old.dtype) for new, old in zip(leaves, observed, strict=True))
    return jax.tree.unflatten(structure, cast)


def read_simulator(
    simulate: Callable[..., Any],
    layout: Layout,
    statistic: BoundStatistic,
    key: Any,
    simulations: int,
    replicates: int,
) -> BySimulation:
    """Trace `simulate(key, theta)` through to the statistic."""
    equations = statistic.equations
    if equations is not None and equations.weights is not None:
        raise AutobiasError("Simulated data have one row for each observation. Expand the weights.")

    def draw(theta: Theta, s: Vector, key: jax.Array) -> Vector:
        return statistic.residual(s, _like(simulate(key, layout.unflatten(theta)), statistic))

    shapes = flat_shape(layout), flat_shape(statistic.unknowns.layout), jax.random.key(0)
    with explaining_failure("simulate", SIMULATOR_CALL):
        traced = trace_checked(draw, "simulate", *shapes)
    if not traced.uses(2):
        raise AutobiasError("simulate does not use its key. Draw with jax.random, not NumPy.")
    smooth = not may_be_discontinuous(traced)
    if not smooth and simulations < _FEWEST_FOR_SLOPES:
        raise AutobiasError(
            "The simulated statistic may jump as the parameters move, so its slopes come from "
            f"differences, and those need simulations={_FEWEST_FOR_SLOPES} or more."
        )
    numbers = sum(np.size(leaf) for leaf in jax.tree.leaves(statistic.data))
    key = fold_in(raw_key(key), Stream.SIMULATED_BRIDGE)
    return BySimulation(traced, key, simulations, replicates, numbers, smooth)
