"""Where a study's data sets come from: a model, or a user's function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.batch.chunks import replicate_keys
from autobias.core.errors import AutobiasError
from autobias.expectation.sampler import Sampler
from autobias.likelihood.calling import accepts, explain_trace_failure
from autobias.likelihood.data import readings
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.setup import Setup
from autobias.tracing.compiling import compiled
from autobias.tracing.program import Traced, trace


@dataclass(frozen=True)
class Source:
    """Draws data sets from keys.

    Attributes:
        draw: Gives data with the replicates first.
        setup: The model that draws them, in whose engine terms they are; None for a function.
        numbers: The size of one data set.
    """

    draw: Callable[[Array], Any]
    setup: Setup | None
    numbers: int

    def chunk(self, key: Array, start: int, count: int, size: int) -> tuple[Any, np.ndarray]:
        """`count` data sets from number `start` on, with raw keys for their estimators."""
        data_keys, other_keys = replicate_keys(key, np.uint32(start), size)
        return jax.tree.map(
            lambda leaf: np.asarray(leaf)[:count], (self.draw(data_keys), other_keys)
        )

    def for_user(self, data: Any) -> Any:
        return data if self.setup is None else self.setup.for_user(data)


@compiled
def _tabulate(sampler: Sampler, likelihood: Likelihood, phi: Array) -> Sampler:
    return sampler.prepared(likelihood, phi)


# Always compiled alike, so that draws do not depend on the size of a chunk even in the last bit.
@partial(compiled, tuned=True)
def _draw(sampler: Sampler, likelihood: Likelihood, phi: Array, keys: Array) -> Array:
    return sampler.draw(likelihood, phi, keys)


def from_model(setup: Setup, sampler: Sampler) -> Source:
    """Data from a model at the parameters that it was set up with."""
    likelihood = setup.likelihood
    sampler = _tabulate(sampler, likelihood, setup.phi)
    numbers = len(likelihood.weights) * prod(likelihood.density.response.shape)
    return Source(lambda keys: _draw(sampler, likelihood, setup.phi, keys), setup, numbers)


@partial(compiled, tuned=True)
def _call_each(function: Traced, keys: Array) -> Any:
    return jax.vmap(function)(keys)


def from_function(function: Callable[..., Any], truth: Any, x: Any) -> Source:
    """Data from `function(key)`, `function(key, truth)` or `function(key, truth, x)`."""
    arguments = [truth] if x is None else [truth, next(readings(x))]
    while arguments and not accepts(function, 1 + len(arguments)):
        arguments.pop()
    try:
        traced = trace(
            lambda key: jax.tree.map(jnp.asarray, function(key, *arguments)), jax.random.key(0)
        )
    except Exception as error:
        context = (
            "It is called as source(key), source(key, truth) or source(key, truth, x), with a JAX "
            "key."
        )
        raise explain_trace_failure(error, "The source", context) from error
    if not any(0 in op.inputs for op in traced.program.operations):
        raise AutobiasError(
            "The source does not use its key, so every replicate would be the same. Draw with "
            "jax.random."
        )
    numbers = sum(leaf.size for leaf in jax.tree.leaves(traced.result))
    return Source(lambda keys: _call_each(traced, keys), None, numbers)
