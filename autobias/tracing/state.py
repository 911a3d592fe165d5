"""Finds hidden state in a function, such as a NumPy draw or a counter, which a trace would freeze.

Such a function gives another program each time that it is traced. So each new program is traced
again, and one that has been seen to repeat costs nothing more. A function that can be described by
value has no hidden state, and is traced only once while its description stands.
"""

import pickle
import random
import zlib
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import replace
from types import FunctionType, ModuleType
from weakref import WeakKeyDictionary

import jax
import numpy as np

from autobias.core import devices
from autobias.core.arrays import is_traced
from autobias.core.closures import Held, held_by, nearby, users_functions
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Tree
from autobias.tracing.compiling import jax_settings, kinds_of
from autobias.tracing.describing import description
from autobias.tracing.program import OPAQUE, REMEMBERED, Traced, trace

Generator = np.random.Generator | np.random.RandomState | random.Random | ModuleType

# A discrete draw may well repeat. So a function is traced up to this often while a generator that
# it can reach keeps moving, which finds an outcome of probability 0.03 in 998 cases of 1,000.
_MOST_TRACES = 200

_steady: deque[int] = deque(maxlen=8 * REMEMBERED)
_WITH_KEPT_BODIES = "scan", "while", "cond", "custom_vjp_call"
_last_held: WeakKeyDictionary[FunctionType, dict[str, Held]] = WeakKeyDictionary()
_traces: dict[Hashable, Traced] = {}


def _generators(function: object) -> list[Generator]:
    """Python's and NumPy's own, and those that the function holds or names."""
    kinds = np.random.Generator | np.random.RandomState | random.Random
    held = [value for value in nearby(function) if isinstance(value, kinds)]
    return [random, np.random, *(g for g in held if not isinstance(g, random.SystemRandom))]


def _state(generator: Generator) -> object:
    if isinstance(generator, np.random.Generator):
        return pickle.dumps(generator.bit_generator.state)
    if hasattr(generator, "getstate"):
        return generator.getstate()
    state = generator.get_state(legacy=False)
    return [np.asarray(part).tobytes() for part in jax.tree.leaves(state)]


def _digest(function: Traced) -> int:
    """Equal for two traces of one computation, even where a part of it has no description."""
    program = function.program
    steps: list[Hashable] = [
        (op.name if op.signature.startswith(OPAQUE) else op.signature, op.inputs)
        for op in program.operations
    ]
    arrays = (value for value in function.known(()).values() if isinstance(value, np.ndarray))
    return hash((*steps, *(zlib.crc32(array.tobytes()) for array in arrays), *program.results))


def _may_be_stale(function: Callable[..., Tree], traced: Traced) -> bool:
    """Whether JAX may have kept the trace of a part that reads a value which has since changed.

    It knows what is passed to `jit`, `scan` and the like only by identity.
    """
    wrapped = (getattr(each, "__wrapped__", None) for each in nearby(function) if callable(each))
    parts = [part for each in filter(None, wrapped) for part in users_functions(each)]
    if any(op.name in _WITH_KEPT_BODIES for op in traced.program.operations):
        parts = users_functions(function)
    has_changed = False
    for part in parts:
        held = held_by({"": part})
        has_changed |= _last_held.get(part, held) != held
        _last_held[part] = held
    return has_changed


def trace_steadily(function: Callable[..., Tree], name: str, *examples: Tree) -> Traced:
    """`trace`, for a user's function. It must compute the same at every call."""
    leaves, structure = jax.tree.flatten(examples)
    if (described := description((function, structure))) is None:
        return _repeated(function, name, examples)
    key = described, kinds_of(leaves), devices.room(), *jax_settings().values()
    if (traced := _traces.get(key)) is None:
        traced = _repeated(function, name, examples)
        # A function that notes something as it runs, as in a list, must run each time.
        has_noted = description((function, structure)) != described
        if has_noted or traced.program.is_opaque or is_traced(traced):
            return traced
        if len(_traces) >= REMEMBERED:
            _traces.clear()
        _traces[key] = traced
    # Guards are added to a program in place.
    return replace(traced, program=traced.program.without(()))


def _repeated(function: Callable[..., Tree], name: str, examples: Tree) -> Traced:
    generators = _generators(function)
    states = list(map(_state, generators))
    traced = trace(function, *examples)
    if _may_be_stale(function, traced):
        jax.clear_caches()
        traced = trace(function, *examples)
    digest = _digest(traced)
    for count in range(_MOST_TRACES):
        before, states = states, list(map(_state, generators))
        if states == before and (count or digest in _steady):
            break
        if _digest(trace(function, *examples)) != digest:
            raise AutobiasError(
                f"{name} computes something else each time it is called, as when it draws with "
                "NumPy, SciPy or random, or keeps a counter. It is traced once, which would freeze "
                "that value for all rows and replicates. Draw with jax.random from the key that "
                "a sampler or source is given; make any fixed draws outside the function."
            )
    if digest not in _steady:
        _steady.append(digest)
    return traced
