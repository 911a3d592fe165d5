"""Where a study's data sets come from: a model, or a user's function."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from inspect import Parameter, signature
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from autobias.batch.resident import chunk_keys, drawing_device, fetched, first_drawn
from autobias.core import devices, random
from autobias.core.arrays import joined, quietly
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Key, Keys, Samples, Tree, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.planning import with_sampler
from autobias.estimation.problem import Problem
from autobias.expectation.sampler import Sampler
from autobias.likelihood.calling import explaining_failure, trace_checked
from autobias.likelihood.clustering import given_x
from autobias.likelihood.data import readings
from autobias.likelihood.likelihood import Likelihood
from autobias.tracing.compiling import compiled
from autobias.tracing.program import Traced

# Fewer draws than this do not repay a compilation.
_FEW_DRAWS = 2**21
# A processor draws in blocks of up to so many, so that a short chunk is not padded to a full one.
_DRAWN_AT_ONCE = 1024
# An argument of a source that has one of these names takes that value, even if it has a default.
_NAMES = {"truth": ("truth", "theta", "params"), "x": ("X",)}


@dataclass(frozen=True)
class Source:
    """Draws data sets from keys.

    Attributes:
        draw: Gives data with the replicates first.
        bound: The model that draws them, in whose engine terms they are; None for a function.
        numbers: The size of one data set.
        traced: The function, if that is what draws them.
    """

    draw: Callable[[Keys], Tree]
    bound: BoundModel | None
    numbers: int
    traced: Traced | None = None

    def chunk(self, key: Key, start: int, count: int, size: int) -> tuple[Tree, Keys]:
        """`count` data sets from number `start` on, with keys for their estimators."""
        if devices.is_accelerator(drawing_device(key)) or size <= _DRAWN_AT_ONCE:
            data_keys, other_keys = chunk_keys(key, start, count, size)
            return first_drawn(self.draw(data_keys), count), other_keys
        firsts = range(0, count, _DRAWN_AT_ONCE)
        data_keys, other_keys = chunk_keys(key, start, count, len(firsts) * _DRAWN_AT_ONCE)
        parts = [self.draw(data_keys[first : first + _DRAWN_AT_ONCE]) for first in firsts]
        return first_drawn(joined(parts), count), other_keys

    def for_user(self, data: Tree) -> Tree:
        data = fetched(data)
        return data if self.bound is None else self.bound.for_user(data)


def _tabulate(bound: Problem, phi: Vector) -> Sampler:
    assert bound.sampler is not None
    return bound.sampler.prepared(bound.likelihood, phi)


def _draw(sampler: Sampler, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
    if sampler.needs_host:
        return sampler.draw(likelihood, phi, np.asarray(random.as_words(keys)))
    return random.each_alone(partial(sampler.draw, likelihood, phi), keys)


def from_model(bound: BoundModel, replicates: int) -> Source:
    """Data from a model at the parameters that it was bound with.

    Draws do not depend on how many there are, even in the last bit. So they are always compiled,
    and alike, unless NumPy would give the very same.
    """
    likelihood = bound.likelihood
    sampler = with_sampler(bound).run(_tabulate, bound.phi)
    numbers = likelihood.length * prod(likelihood.response.shape)
    on_host = bound.on_host and sampler.is_exact_anywhere and replicates * numbers < _FEW_DRAWS

    def draw(keys: Keys) -> Samples:
        in_numpy = (on_host and isinstance(keys, np.ndarray)) or sampler.needs_host
        run = quietly(_draw) if in_numpy else compiled(_draw, True, device=drawing_device(keys))
        return run(sampler, likelihood, bound.phi, keys)

    return Source(draw, bound, numbers)


def _call_each(function: Traced, keys: Keys) -> Tree:
    return random.each_alone(jax.vmap(function), random.typed(keys))


def _parameters(function: Any) -> list[Parameter]:
    """Those after the key. A function without a signature is taken to have room for anything."""
    try:
        return list(signature(function).parameters.values())[1:]
    except ValueError:
        return [Parameter("arguments", Parameter.VAR_POSITIONAL)]


def takes_size(function: Any) -> bool:
    """Whether a source is a function that asks for the sample size."""
    return callable(function) and any(each.name == "n" for each in _parameters(function))


def _arguments(
    function: Callable[..., Any], truth: Any, x: Any, n: int | None
) -> tuple[list[Any], dict[str, Any]]:
    """What a source is passed after its key: `n` and `x` by their names, and the rest in order."""
    by_name = {"n": n if x is None else len(jax.tree.leaves(x)[0]), "x": x}
    parameters = _parameters(function)
    waiting = {"truth": truth}
    if x is not None and all(each.name != "x" for each in parameters):
        waiting["x"] = x
    in_order: list[Any] = []
    named: dict[str, Any] = {}
    for each in parameters:
        has_default = each.default is not each.empty
        if each.kind is each.VAR_POSITIONAL:
            return [*in_order, *waiting.values()], named
        if by_name.get(each.name) is not None:
            value = by_name[each.name]
        elif each.name == "n" and not has_default:
            raise AutobiasError("The source takes the sample size. Give n=.")
        elif each.name == "n" or not waiting or each.kind in (each.KEYWORD_ONLY, each.VAR_KEYWORD):
            continue
        else:
            role = next(iter(waiting))
            value = waiting.pop(role)
            if has_default and each.default is not None and each.name not in _NAMES[role]:
                raise AutobiasError(
                    f"The source's argument {each.name!r} has a default, and stands where the "
                    f"{role} is passed. If it is the {role}, take its default away. If it is a "
                    "setting, put a * before it, as in source(key, *, scale=2.0)."
                )
        if each.kind is each.POSITIONAL_ONLY:
            in_order.append(value)
        else:
            named[each.name] = value
    return in_order, named


def from_function(function: Callable[..., Any], truth: Any, x: Any, n: int | None) -> Source:
    """Data from `function(key)`, `function(key, truth)` or `function(key, truth, x)`."""
    x = given_x(x)
    arguments, named = _arguments(function, truth, None if x is None else next(readings(x)), n)
    context = (
        "It is called as source(key), source(key, truth) or source(key, truth, x), with a JAX key."
    )
    with explaining_failure("The source", context):
        traced = trace_checked(
            lambda key: jax.tree.map(jnp.asarray, function(key, *arguments, **named)),
            "The source",
            jax.random.key(0),
        )
    if not traced.uses(0):
        raise AutobiasError(
            "The source does not use its key, so every replicate would be the same. Draw with "
            "jax.random."
        )
    numbers = sum(leaf.size for leaf in jax.tree.leaves(traced.result))

    def draw(keys: Keys) -> Tree:
        return compiled(_call_each, True, device=drawing_device(keys))(traced, keys)

    return Source(draw, None, numbers, traced)
