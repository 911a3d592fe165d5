"""Finds hidden state in a function, such as a NumPy draw or a counter, which a trace would freeze.

Such a function gives another program each time that it is traced. So each new program is traced
again, and one that has been seen to repeat costs nothing more.
"""

import gc
import pickle
import random
import zlib
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np

from autobias.core.errors import AutobiasError
from autobias.core.shapes import Tree
from autobias.tracing.program import OPAQUE, REMEMBERED, Traced, trace

Generator = np.random.Generator | np.random.RandomState | random.Random | ModuleType

# A discrete draw may well repeat. So a function is traced up to this often while a generator that
# it can reach keeps moving, which finds an outcome of probability 0.03 in 998 cases of 1,000.
_MOST_TRACES = 200
# Bounds on the search for generators: objects in all, and entries of one container.
_MOST_OBJECTS = 300
_MOST_ENTRIES = 20
_LIBRARIES = ("jax", "jaxlib", "numpy", "pandas", "builtins")

_steady: deque[int] = deque(maxlen=8 * REMEMBERED)


def _names(code: CodeType) -> Iterable[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _held_by(value: object) -> Iterable[object]:
    """What a function may use through this value."""
    if isinstance(value, dict | list | tuple):
        return islice(value.values() if isinstance(value, dict) else value, _MOST_ENTRIES)
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, FunctionType):
        package = str(value.__module__).partition(".")[0]
        if package in _LIBRARIES:
            return ()
        names = () if package == "autobias" else _names(value.__code__)
        # Unlike `cell_contents`, this allows for a variable that has no value yet.
        enclosed = gc.get_referents(*value.__closure__ or ())
        defaults = value.__defaults__, value.__kwdefaults__
        return *enclosed, *defaults, *map(value.__globals__.get, names)
    if type(value).__module__.partition(".")[0] in _LIBRARIES:
        return ()
    return getattr(value, "__dict__", None), vars(type(value)).get("__call__")


def _generators(function: object) -> list[Generator]:
    """Python's and NumPy's own, and those that the function holds or names."""
    found: list[Generator] = [random, np.random]
    queue = [function]
    seen = {id(function)}
    for value in islice(queue, _MOST_OBJECTS):
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            found += [] if isinstance(value, random.SystemRandom) else [value]
            continue
        for held in _held_by(value):
            if id(held) not in seen:
                seen.add(id(held))
                queue.append(held)
    return found


def _state(generator: Generator) -> bytes:
    if isinstance(generator, np.random.Generator):
        return pickle.dumps(generator.bit_generator.state)
    if hasattr(generator, "getstate"):
        return pickle.dumps(generator.getstate())
    return pickle.dumps(generator.get_state(legacy=False))


def _digest(function: Traced) -> int:
    """Equal for two traces of one computation, even where a part of it has no description."""
    program = function.program
    steps: list[Hashable] = [
        (op.name if op.signature.startswith(OPAQUE) else op.signature, op.inputs)
        for op in program.operations
    ]
    arrays = (value for value in function.known(()).values() if isinstance(value, np.ndarray))
    return hash((*steps, *(zlib.crc32(array.tobytes()) for array in arrays), *program.results))


def trace_steadily(function: Callable[..., Tree], name: str, *examples: Tree) -> Traced:
    """`trace`, for a user's function. It must compute the same at every call."""
    generators = _generators(function)
    states = list(map(_state, generators))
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
