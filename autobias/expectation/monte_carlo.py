"""Expectations by simulation: fixed draws, reweighted by the likelihood ratio.

The draws are made at `centre` and kept while θ moves, so the solver sees a smooth, deterministic
function even when the response is discrete.
"""

import math
from dataclasses import field, replace
from typing import ClassVar, Self

import numpy as np
from jaxtyping import Int

from autobias.core import random
from autobias.core.arrays import STATIC, frozen, namespace, node
from autobias.core.shapes import Array, AtNodes, Key, Predictors, Responses, Vector
from autobias.expectation.rule import Rule
from autobias.expectation.sampler import Sampler
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood

# By default all rows share so many draws, or so many numbers if the responses are long.
_DEFAULT_DRAWS = 200_000
_DEFAULT_NUMBERS = 4_000_000
_FEWEST_DRAWS = 512


@node
class Simulation(Rule):
    """`draws` simulated responses for each row."""

    is_random: ClassVar[bool] = True

    sampler: Sampler
    key: Key
    centre: Vector
    draws: int = field(metadata=STATIC)

    @property
    def size(self) -> int:
        return self.draws

    def describe(self) -> str:
        return f"Monte Carlo, {self.draws:,} draws"

    def anchor(
        self, likelihood: Likelihood, domain: Domain | None, phi: Vector, hint: Responses | None
    ) -> Int[Array, " rows"] | None:
        return namespace(phi).arange(likelihood.length)

    def centred(self, phi: Vector) -> Self:
        return replace(self, centre=phi)

    def with_key(self, key: Key) -> Self:
        return replace(self, key=random.fold_in(key, random.Stream.MONTE_CARLO))

    def of_lanes(self, index: Int[Array, " lanes"]) -> Self:
        key, centre = (part[index] if part.ndim > 1 else part for part in (self.key, self.centre))
        return replace(self, key=key, centre=centre)

    def nodes(
        self, likelihood: Likelihood, domain: Domain | None, anchor: Array | None, eta: Predictors
    ) -> tuple[AtNodes, AtNodes]:
        assert anchor is not None
        sampler = replace(self.sampler, domain=domain)
        likelihood, centre, sampler = frozen((likelihood, self.centre, sampler), eta)
        key = self.key
        if lanes := eta.shape[1:-1]:
            key, centre = (np.broadcast_to(a, lanes + a.shape[-1:]) for a in (key, centre))
        # A block of rows takes its keys from the number of its first row.
        y = sampler.draw(
            likelihood, centre, random.split(random.fold_in(key, anchor[0]), self.draws)
        )
        proposal = likelihood.log_at_nodes(likelihood.design.predictors(centre), y)
        return y, -proposal - math.log(self.draws)


def default_draws(likelihood: Likelihood, thrift: int) -> int:
    """Draws for each row, within a fixed budget divided by `thrift`."""
    total = min(_DEFAULT_DRAWS, _DEFAULT_NUMBERS // math.prod(likelihood.response.shape)) // thrift
    return max(_FEWEST_DRAWS, total // likelihood.distinct().length)
