"""The values that a user's function can reach, and digests of them.

They are its defaults, closure and globals, and those of the functions and objects among these.
"""

import dis
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from functools import lru_cache, partial
from itertools import islice, pairwise
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

_DEEPEST = 12
_MOST_LISTED = 32
_MOST_NEARBY = 300
_PLAIN = (str, int, float, type(None), ModuleType, np.ndarray)
_REMEMBERED = 1024
# Where decorators, `numpy.vectorize` and properties keep a function, and SciPy's laws a generator.
_WRAPPED = ("__wrapped__", "pyfunc", "fget", "random_state")
# What an object that resists inspection raises. Any may be met.
_RESISTING = (TypeError, ValueError, AttributeError, LookupError, RuntimeError, ImportError)
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = (sysconfig.get_path("stdlib") + os.sep, _PACKAGE, "<frozen")

# For each path to a value, its digest, and whether it is a number that the function names itself.
Held = dict[str, tuple[str, bool]]


def digest(*parts: Any) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        if isinstance(part, np.ndarray | np.generic | jax.Array):
            hashed.update(np.asarray(part).tobytes())
            part = part.shape, str(part.dtype)
        hashed.update(repr(part).encode())
    return hashed.hexdigest()


def instructions(value: Any) -> Any:
    """Code without its local names, line numbers and strings, which change no result."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [instructions(c) for c in value.co_consts]
    return value if isinstance(value, int | float) else None


@lru_cache(maxsize=_REMEMBERED)
def is_users(file: str | None) -> bool:
    """Whether code from this file is the user's own, and no library's."""
    return (
        bool(file)
        and "-packages" + os.sep not in str(file)
        and not str(file).startswith(_LIBRARIES)
    )


def is_users_class(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return kind.__module__ == "__main__" or is_users(file)


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _steps(inner)


@lru_cache(maxsize=_REMEMBERED)
def names_in(code: CodeType, *operations: str) -> tuple[str, ...]:
    """The names on which it, or a function defined in it, does one of these operations."""
    return tuple(dict.fromkeys(step.argval for step in _steps(code) if step.opname in operations))


def _variables(function: FunctionType) -> dict[str, Any]:
    code = function.__code__
    read = names_in(code, "LOAD_GLOBAL")
    found = {name: function.__globals__[name] for name in read if name in function.__globals__}
    if is_users(code.co_filename):
        found[f"code for {sys.implementation.cache_tag}"] = repr(instructions(code))
    else:
        found = {name: value for name, value in found.items() if isinstance(value, Number)}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            found[name] = cell.cell_contents
    defaults = function.__defaults__ or ()
    found |= dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False))
    found |= function.__kwdefaults__ or {}
    attributes = names_in(code, "LOAD_ATTR", "LOAD_METHOD")
    for name, module in list(found.items()):
        if isinstance(module, ModuleType) and is_users(vars(module).get("__file__")):
            found |= {
                f"{name}.{attribute}": vars(module)[attribute]
                for attribute in attributes
                if attribute in vars(module)
            }
    # What a function assigns to, such as a count of failures, is its state and not its setting.
    assigned = set(names_in(code, "STORE_GLOBAL", "STORE_DEREF"))
    assigned -= set(code.co_cellvars)
    return {name: value for name, value in found.items() if name not in assigned}


def _parts(value: Any) -> tuple[Mapping[Any, Any], bool]:
    """What a value holds, and whether it uses all of that, as an object or a dict need not."""
    if isinstance(value, FunctionType):
        return _variables(value), is_users(value.__code__.co_filename)
    if isinstance(value, partial):
        return {"function": value.func, **dict(enumerate(value.args)), **value.keywords}, True
    if isinstance(value, MethodType):
        return {"function": value.__func__, "self": value.__self__}, True
    if isinstance(value, tuple | list):
        return {"length": len(value), **dict(enumerate(value))}, isinstance(value, tuple)
    if isinstance(value, dict):
        return {"length": len(value)} | {
            repr(key) if isinstance(key, Number | str) else position: item
            for position, (key, item) in enumerate(list(value.items()))
        }, False
    if isinstance(value, type):
        bases = [base for base in reversed(value.__mro__) if is_users_class(base)]
        named = {name: item for base in bases for name, item in vars(base).items()}
        return {n: item for n, item in named.items() if n == "__call__" or n[:2] != "__"}, False
    if hasattr(type(value), "to_numpy"):
        return {"values": np.asarray(value)}, False
    if isinstance(value, np.ndarray):
        return {"values": value.tolist()}, False
    if isinstance(value, ModuleType):
        return {}, False
    if is_users_class(type(value)) or is_dataclass(value) or isinstance(value, SimpleNamespace):
        return {"class": type(value), **getattr(value, "__dict__", {})}, False
    return {name: getattr(value, name) for name in _WRAPPED if hasattr(value, name)}, True


def _walk(path: str, value: Any, surely: bool, depth: int, seen: dict[int, Any]) -> Held:
    if isinstance(value, Number | np.generic | jax.Array) or (
        isinstance(value, np.ndarray) and value.dtype != object
    ):
        return {path: (digest(value), surely and not isinstance(value, bool))}
    if isinstance(value, str | bytes | Enum | None):
        return {path: (digest(value), False)}
    if isinstance(value, set | frozenset):
        return {
            path: (digest(sorted(repr(v) for v in value if isinstance(v, Number | str))), False)
        }
    if id(value) in seen or depth > _DEEPEST:
        return {}
    if not isinstance(value, tuple):
        seen[id(value)] = value
    try:
        parts, uses_all = _parts(value)
    except _RESISTING:
        # It is left to the probe.
        return {}
    found: Held = {}
    for name, part in parts.items():
        found |= _walk(f"{path}.{name}", part, surely and uses_all, depth + 1, seen)
    if len(parts) > _MOST_LISTED and not isinstance(value, FunctionType):
        return {path: (digest(sorted(found.items())), surely and uses_all)}
    return found


def nearby(function: Any) -> Iterator[Any]:
    """The first objects that a function reaches. Arrays and long lists of data are not opened."""
    queue = [function]
    seen = {id(function)}
    for value in islice(queue, _MOST_NEARBY):
        yield value
        is_long = isinstance(value, list | tuple | dict) and len(value) > _MOST_NEARBY
        if is_long or hasattr(type(value), "__array__"):
            continue
        with suppress(*_RESISTING):
            for part in _parts(value)[0].values():
                if not isinstance(part, _PLAIN) and id(part) not in seen:
                    seen.add(id(part))
                    queue.append(part)


def users_functions(function: Any) -> list[FunctionType]:
    """The user's own among the objects `nearby`."""
    found = (each for each in nearby(function) if isinstance(each, FunctionType))
    return [each for each in found if is_users(each.__code__.co_filename)]


def may_need_numpy(function: Any) -> bool:
    """Whether its code catches errors, discards a call's result or has an operator like `-=`.

    A trace raises errors of its own. And `y.sort()` or `y -= 1` changes a NumPy array under all
    its names, but makes a new one of JAX's.
    """
    return any(
        (step.opname.startswith("CALL") and following.opname == "POP_TOP")
        or (step.opname == "BINARY_OP" and step.argrepr.endswith("="))
        or step.opname == "PUSH_EXC_INFO"
        for each in users_functions(function)
        for step, following in pairwise(_steps(each.__code__))
    )


def held_by(functions: Mapping[str, Any]) -> dict[str, Held]:
    """Digests of the values that each function can reach."""
    return {name: _walk("", function, True, 0, {}) for name, function in functions.items()}
