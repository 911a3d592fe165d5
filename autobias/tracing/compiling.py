"""Steers XLA's CPU back end, whose defaults suit large tensors and not many small fits."""

import gc
import time
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import namespace, under_transformation

Options = tuple[tuple[str, Any], ...]

_FOR_LARGE_ARRAYS = (
    # Library calls for small reductions cost more than the work.
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
    ("xla_cpu_prefer_vector_width", 512),
)
# On small arrays, so does sharing a loop among threads.
_TUNED = (*_FOR_LARGE_ARRAYS, ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"))
# These compile in a third of the time, which is what counts when the work is small.
_HASTY = (*_TUNED, ("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))
_SHORTEST_COMPILATION = 0.1
# XLA splits a longer sum into slow windows.
_LONGEST_FUSED_SUM = 32


@cache
def _known(options: Options) -> dict[str, Any]:
    """Those of the options that this release of XLA knows."""
    return dict(filter(_is_known, options)) if jax.default_backend() == "cpu" else {}


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    try:
        jax.jit(lambda: None).lower().compile(compiler_options=dict([option]))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _share_of_memory_maps() -> float:
    """How much of Linux's allowance of memory maps this process uses; 0 elsewhere."""
    try:
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
        return Path("/proc/self/maps").read_bytes().count(b"\n") / allowed
    except OSError:
        return 0.0


def _make_room_for_code() -> None:
    """Each compiled kernel takes memory maps, and XLA crashes the process when they run out."""
    if _share_of_memory_maps() > 0.75:
        jax.clear_caches()
        gc.collect()


def _options_for(leaves: list[Any]) -> Options:
    arrays = [leaf for leaf in leaves if getattr(leaf, "ndim", 0)]
    largest = max((array.size for array in arrays), default=0)
    if largest <= 2**16 and all(max(array.shape) <= 512 for array in arrays):
        return _HASTY
    return _TUNED if largest < 2**19 else _FOR_LARGE_ARRAYS


def compiled(
    function: Callable[..., Any], tuned: bool | None = None, **settings: Any
) -> Callable[..., Any]:
    """`jax.jit` with options, which JAX accepts only outside any other transformation.

    `tuned` code is slow to compile and fast to run. By default it is made for large arguments.
    The choice changes no result beyond rounding.
    """
    nested = jax.jit(function, **settings)

    @cache
    def outermost(options: Options) -> Callable[..., Any]:
        return jax.jit(function, compiler_options=_known(options), **settings)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        leaves = jax.tree.leaves((arguments, keywords))
        if under_transformation(leaves):
            return nested(*arguments, **keywords)
        chosen = _options_for(leaves) if tuned is None else _TUNED if tuned else _HASTY
        started = time.perf_counter()
        result = outermost(chosen)(*arguments, **keywords)
        if time.perf_counter() - started > _SHORTEST_COMPILATION:
            _make_room_for_code()
        return result

    return call


def held(x: Array) -> Array:
    """`x`, computed once and kept.

    XLA copies cheap arithmetic into each of its users, even across a broadcast, so that work for
    a row is redone at every node. It never copies a division, and cannot see through this one.
    """
    if namespace(x) is not jnp:
        return x
    return x / jnp.where(jnp.isnan(x), 2, 1).astype(x.dtype)


@jax.custom_jvp
def held_with_tangents(x: Array) -> Array:
    """`held`, for `x` and each of its forward derivatives. It has no reverse mode."""
    return held(x)


held_with_tangents.defjvps(lambda tangent, _, x: held_with_tangents(tangent))


def sum_along(values: Array, axis: int) -> Array:
    """A sum that fuses with the arithmetic before it."""
    axis %= values.ndim
    length = values.shape[axis]
    part = max(size for size in range(1, _LONGEST_FUSED_SUM + 1) if length % size == 0)
    if length <= _LONGEST_FUSED_SUM or part < 4:
        return values.sum(axis)
    parts = values.reshape(*values.shape[:axis], -1, part, *values.shape[axis + 1 :])
    return sum_along(held(parts.sum(axis + 1)), axis)
