"""Describes by value all that a trace depends on, where that can be done.

A function is then not traced again, and compiled code is found on the disk without a trace. Only
what is known to be pure has a description. Anything else is traced whenever it is needed.
"""

import builtins
import hashlib
import os
import sys
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from functools import lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.tree_util import PyTreeDef

from autobias.core.closures import names_in

_PLAIN = frozenset({type(None), bool, int, float, str})
_BUILT_IN = (tuple, list, dict, OrderedDict, type(None), bool, int, float)
# Equinox puts markers of its own in the structure of a module.
_PACKAGES = "autobias.", "equinox._module."
_PACKAGE = Path(__file__).parents[1]
_OURS = f"{_PACKAGE}{os.sep}"

# What a user's function may call. Of NumPy it may read only the names that `jax.numpy` has too,
# which leaves out its generators.
_LIBRARIES = "jax", "math", "numpy"
_OF_UFUNCS = "numpy", "scipy.special"
_PURE_BUILT_INS = frozenset(
    {"abs", "all", "any", "bool", "dict", "enumerate", "float", "int", "len", "list", "map", "max"}
    | {"min", "pow", "range", "reversed", "round", "slice", "sorted", "sum", "tuple", "zip"}
)
_IMPURE = frozenset({"config", "debug", "empty", "empty_like", "fromfile", "load", "save", "savez"})
_ONLY_NUMPYS = frozenset({*dir(np)} - {*dir(jnp)})
_SIDE_EFFECTS = "IMPORT_NAME", "STORE_GLOBAL", "DELETE_GLOBAL", "STORE_ATTR", "LOAD_NAME"

# Past these, describing would take longer than tracing. The depth also ends cycles.
_MOST_PARTS, _MOST_BYTES, _DEEPEST = 20_000, 2**18, 120


class _NoDescriptionError(Exception):
    """Something that may compute otherwise while it looks the same, as a user's class may."""


def _sources() -> str:
    digest = hashlib.sha256(b"".join(map(Path.read_bytes, sorted(_PACKAGE.rglob("*.py")))))
    return f"{digest.hexdigest()} {equinox.__version__} {np.__version__} {scipy.__version__}"


# Read on import, since an upgrade may replace the files while this process runs the old ones.
SOURCES = _sources()


def _require(condition: object) -> None:
    if not condition:
        raise _NoDescriptionError


def _is_in(module: str, thing: Any) -> bool:
    return getattr(sys.modules.get(module), thing.__name__, None) is thing


def _is_librarys(thing: Any) -> bool:
    """Whether it is one of a library's own, and no wrapper that has only taken such a name."""
    module, name = getattr(thing, "__module__", None), getattr(thing, "__name__", None)
    if not (isinstance(module, str) and isinstance(name, str)) or name in _IMPURE:
        return False
    return module.partition(".")[0] in ("jax", "math") and _is_in(module, thing)


def _name(thing: Any) -> str:
    """That of a class which the package's source defines, once and for all."""
    is_ours = str(thing.__module__).startswith(_PACKAGES) and "<" not in thing.__qualname__
    _require(is_ours or thing in _BUILT_IN or _is_librarys(thing))
    return f"{thing.__module__}.{thing.__qualname__}"


def _text(value: Any) -> Any:
    """Code with its lines, which messages cite, and with that of the functions defined in it."""
    if not isinstance(value, CodeType):
        return value
    names = value.co_names, value.co_varnames, value.co_freevars, value.co_cellvars
    arguments = value.co_argcount, value.co_kwonlyargcount, value.co_posonlyargcount, value.co_flags
    lines = value.co_firstlineno, value.co_linetable, value.co_exceptiontable
    return value.co_code, names, arguments, lines, list(map(_text, value.co_consts))


@lru_cache(maxsize=1024)
def _code_digest(code: CodeType) -> str:
    return hashlib.sha256(repr(_text(code)).encode()).hexdigest()


class _Describer:
    """Walks one value. The names that users' code reads are judged when all of it is known."""

    def __init__(self) -> None:
        self.attributes: set[str] = set()
        self.reaches_numpy = False
        self._room = _MOST_PARTS
        self._depth = 0

    def __call__(self, value: Any) -> Hashable:
        if type(value) in _PLAIN:
            return repr(value)
        self._depth += 1
        _require(self._depth < _DEEPEST)
        parts = self._parts(value)
        self._depth -= 1
        return parts

    def _each(self, values: Any) -> Hashable:
        self._room -= len(values) + 1
        _require(self._room > 0)
        return tuple(map(self, values))

    def _parts(self, value: Any) -> Hashable:
        kind = type(value)
        if kind is tuple or kind is list:
            return kind.__name__, self._each(value)
        if kind is dict:
            return "dict", self._each(value), self._each(value.values())
        if kind is FunctionType and not _is_librarys(value):
            return self._function(value)
        if kind is MethodType:
            return "method", self._each((value.__func__, value.__self__))
        if kind is partial:
            return "partial", self._each((value.func, value.args, value.keywords, vars(value)))
        if isinstance(value, PyTreeDef):
            return "tree", self(value.node_data()), self._each(value.children())
        if isinstance(value, np.dtype):
            return repr(value)
        if kind is np.ndarray or isinstance(value, np.generic | jax.Array):
            return self._array(value)
        if kind is ModuleType:
            root = value.__name__.partition(".")[0]
            _require(root in _LIBRARIES and (root != "numpy" or value is np))
            _require(sys.modules.get(value.__name__) is value and value is not jax.debug)
            self.reaches_numpy |= value is np
            return "module", value.__name__
        if isinstance(value, type):
            return _name(value)
        if kind is np.ufunc:
            homes = [home for home in _OF_UFUNCS if _is_in(home, value)]
            _require(homes)
            return "function", homes[0], value.__name__
        if callable(value) and _is_librarys(value):
            return "function", value.__module__, value.__name__
        _require(kind is OrderedDict or str(kind.__module__).startswith(_PACKAGES))
        return _name(kind), self._instance(value)

    def _instance(self, value: Any) -> Hashable:
        if hasattr(value, "fingerprint"):
            _require(not value.is_opaque)
            return value.as_run.fingerprint
        items: Any = value if isinstance(value, tuple | list) else ()
        items = value.items() if isinstance(value, dict) else items
        # The default state, since a class's own may leave out what it would not pickle.
        return self._each(items), self(object.__getstate__(value))

    def _array(self, value: Any) -> Hashable:
        _require(not isinstance(value, jax.core.Tracer) and isinstance(value.dtype, np.dtype))
        _require(not value.dtype.hasobject and value.nbytes <= _MOST_BYTES)
        content = hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
        is_weak = getattr(value, "weak_type", False)
        return type(value).__name__, value.shape, repr(value.dtype), is_weak, content

    def _function(self, function: FunctionType) -> Hashable:
        code = function.__code__
        try:
            cells = [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:
            raise _NoDescriptionError from None
        held = self._each((*cells, function.__defaults__, function.__kwdefaults__))
        if code.co_filename.startswith(_OURS):
            return function.__module__, code.co_qualname, _code_digest(code), held
        _require(not names_in(code, *_SIDE_EFFECTS))
        _require({*names_in(code, "STORE_DEREF", "DELETE_DEREF")}.isdisjoint(code.co_freevars))
        self.attributes.update(names_in(code, "LOAD_ATTR", "LOAD_METHOD"))
        read = self._globals(function, names_in(code, "LOAD_GLOBAL"))
        return code.co_filename, _code_digest(code), held, read, self(vars(function))

    def _globals(self, function: FunctionType, names: Iterable[str]) -> Hashable:
        found = {}
        for name in names:
            try:
                found[name] = function.__globals__[name]
            except KeyError:
                _require(name in _PURE_BUILT_INS and function.__builtins__ is vars(builtins))  # type: ignore[attr-defined]
        return self(found)


def description(value: Any) -> Hashable | None:
    """The same in every process for values that trace alike; None if that cannot be known."""
    describer = _Describer()
    try:
        parts = describer(value)
    except _NoDescriptionError:
        return None
    read = describer.attributes
    is_pure = read.isdisjoint(_IMPURE) and not any(name.startswith("_") for name in read)
    if describer.reaches_numpy:
        is_pure &= read.isdisjoint(_ONLY_NUMPYS)
    return parts if is_pure else None
