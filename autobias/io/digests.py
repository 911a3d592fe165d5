"""Digests of what a job's functions compute, to tell whether two jobs are the same.

A function that JAX can trace is known by its trace. Any other is known by the values that it can
reach: its defaults, closure and globals, and those of the functions and objects among them.
"""

import dis
import hashlib
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

from autobias.tracing.program import Traced

_DEEPEST = 12
_MOST_LISTED = 32
# Where decorators, `numpy.vectorize` and properties keep a function.
_WRAPPED = ("__wrapped__", "pyfunc", "fget")
_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = (sysconfig.get_path("stdlib") + os.sep, _PACKAGE, "<frozen")

# For each path to a value, its digest, and whether it is a number that the function names itself.
Held = dict[str, tuple[str, bool]]


class Contents(NamedTuple):
    """Digests by the name of each function. Traces compare only under the same `versions`."""

    versions: str
    traced: dict[str, str]
    held: dict[str, Held]

    def changes(self, other: "Contents") -> dict[str, bool]:
        """What differs among the things that both know, and whether each surely matters."""
        found: dict[str, bool] = {}
        for name, held in self.held.items():
            if self.versions == other.versions and name in self.traced and name in other.traced:
                found |= {name: True} if self.traced[name] != other.traced[name] else {}
                continue
            for path, (digest, surely) in other.held.get(name, {}).items():
                if path in held and held[path][0] != digest:
                    found[f"{name} ({path.lstrip('.')})" if path else name] = surely
        return found


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jax.dtypes.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        if isinstance(part, np.ndarray | np.generic | jax.Array):
            digest.update(np.asarray(part).tobytes())
            part = part.shape, str(part.dtype)
        digest.update(repr(part).encode())
    return digest.hexdigest()


def digest_of_traces(traces: Sequence[Traced]) -> str | None:
    """None if there is no trace, or if one calls back into Python."""
    if not traces or any(trace.program.is_opaque for trace in traces):
        return None
    return _digest(*(p for trace in traces for p in (trace.program.fingerprint, *trace.constants)))


def instructions(value: Any) -> Any:
    """Code without its local names, line numbers and strings, which change no result."""
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, [instructions(c) for c in value.co_consts]
    return value if isinstance(value, int | float) else None


def _is_users(file: str | None) -> bool:
    return (
        bool(file)
        and "-packages" + os.sep not in str(file)
        and not str(file).startswith(_LIBRARIES)
    )


def _is_users_class(kind: type) -> bool:
    file = getattr(sys.modules.get(kind.__module__), "__file__", None)
    return kind.__module__ == "__main__" or _is_users(file)


def _steps(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _steps(inner)


def _variables(function: FunctionType) -> dict[str, Any]:
    code = function.__code__
    steps = list(_steps(function.__code__))
    read = [step.argval for step in steps if step.opname == "LOAD_GLOBAL"]
    found = {name: function.__globals__[name] for name in read if name in function.__globals__}
    if _is_users(code.co_filename):
        found[f"code for {sys.implementation.cache_tag}"] = repr(instructions(code))
    else:
        found = {name: value for name, value in found.items() if isinstance(value, Number)}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            found[name] = cell.cell_contents
    defaults = function.__defaults__ or ()
    found |= dict(zip(code.co_varnames[: code.co_argcount][::-1], defaults[::-1], strict=False))
    found |= function.__kwdefaults__ or {}
    attributes = [s.argval for s in steps if s.opname in ("LOAD_ATTR", "LOAD_METHOD")]
    for name, module in list(found.items()):
        if isinstance(module, ModuleType) and _is_users(vars(module).get("__file__")):
            found |= {
                f"{name}.{attribute}": vars(module)[attribute]
                for attribute in attributes
                if attribute in vars(module)
            }
    # What a function assigns to, such as a count of failures, is its state and not its setting.
    assigned = {s.argval for s in steps if s.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    assigned -= set(code.co_cellvars)
    return {name: value for name, value in found.items() if name not in assigned}


def _parts(value: Any) -> tuple[Mapping[Any, Any], bool]:
    """What a value holds, and whether it uses all of that, as an object or a dict need not."""
    if isinstance(value, FunctionType):
        return _variables(value), _is_users(value.__code__.co_filename)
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
        bases = [base for base in reversed(value.__mro__) if _is_users_class(base)]
        named = {name: item for base in bases for name, item in vars(base).items()}
        return {n: item for n, item in named.items() if n == "__call__" or n[:2] != "__"}, False
    if hasattr(type(value), "to_numpy"):
        return {"values": np.asarray(value)}, False
    if isinstance(value, np.ndarray):
        return {"values": value.tolist()}, False
    if isinstance(value, ModuleType):
        return {}, False
    if _is_users_class(type(value)) or is_dataclass(value) or isinstance(value, SimpleNamespace):
        return {"class": type(value), **getattr(value, "__dict__", {})}, False
    return {name: getattr(value, name) for name in _WRAPPED if hasattr(value, name)}, True


def _walk(path: str, value: Any, surely: bool, depth: int, seen: dict[int, Any]) -> Held:
    if isinstance(value, Number | np.generic | jax.Array) or (
        isinstance(value, np.ndarray) and value.dtype != object
    ):
        return {path: (_digest(value), surely and not isinstance(value, bool))}
    if isinstance(value, str | bytes | Enum | None):
        return {path: (_digest(value), False)}
    if isinstance(value, set | frozenset):
        return {
            path: (_digest(sorted(repr(v) for v in value if isinstance(v, Number | str))), False)
        }
    if id(value) in seen or depth > _DEEPEST:
        return {}
    if not isinstance(value, tuple):
        seen[id(value)] = value
    try:
        parts, uses_all = _parts(value)
    except (TypeError, ValueError, AttributeError, LookupError, RuntimeError, ImportError):
        # Any object may be met here, and one that resists inspection is left to the probe.
        return {}
    found: Held = {}
    for name, part in parts.items():
        found |= _walk(f"{path}.{name}", part, surely and uses_all, depth + 1, seen)
    if len(parts) > _MOST_LISTED and not isinstance(value, FunctionType):
        return {path: (_digest(sorted(found.items())), surely and uses_all)}
    return found


def held_by(functions: Mapping[str, Any]) -> dict[str, Held]:
    """Digests of the values that each function can reach."""
    return {name: _walk("", function, True, 0, {}) for name, function in functions.items()}
