"""Copies of users' functions that later changes to their globals and closures do not reach.

Python looks a global up when a function runs. So of fits made in a loop over a constant, all would
see its last value whenever they trace their functions again, to draw, to predict or to refit.
"""

import copy
from argparse import Namespace
from contextlib import suppress
from dataclasses import is_dataclass
from enum import Enum
from functools import partial
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

from autobias.core.arrays import Same
from autobias.core.closures import held_by, is_users, is_users_class, names_in

# Values further down than this are shared with the original.
_DEEPEST = 48
_PLAIN = frozenset({type(None), bool, int, float, str})
_HOLDERS = SimpleNamespace, Namespace, jax.custom_jvp, jax.custom_vjp
# A field-by-field copy is wrong for a class that has one of these.
_OWN_WAYS = "__del__", "__deepcopy__"
# Python reads these globals itself.
_OF_A_MODULE = "__name__", "__package__", "__path__", "__file__", "__builtins__"


class _Globals(dict[str, Any]):
    """The globals that a function read. Any other, as one defined later, is the original's."""

    def __init__(self, original: FunctionType) -> None:
        live = original.__globals__
        super().__init__({name: live[name] for name in _OF_A_MODULE if name in live})
        self.original = original

    def __missing__(self, name: str) -> Any:
        return self.original.__globals__[name]


class _Copier:
    """Copies each value once, so that what was shared stays shared and cycles end."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[Any, Any]] = {}
        self._depth = 0
        self.has_met_code = False

    def __call__(self, value: Any) -> Any:
        if type(value) in _PLAIN or self._depth > _DEEPEST:
            return value
        if id(value) not in self._copies:
            self._note(value, value)
            self._depth += 1
            self._note(value, self._copy(value))
            self._depth -= 1
        return self._copies[id(value)][1]

    def _note(self, value: Any, twin: Same) -> Same:
        # The value is kept too, so that its id cannot pass to another.
        self._copies[id(value)] = value, twin
        return twin

    def _copy(self, value: Any) -> Any:
        kind = type(value)
        if kind is FunctionType:
            return self._function(value)
        if kind is MethodType:
            return MethodType(self(value.__func__), self(value.__self__))
        if kind in (partial, jax.tree_util.Partial):
            self.has_met_code = True
            return kind(self(value.func), *self(value.args), **self(value.keywords))
        if isinstance(value, np.ndarray | set) or hasattr(kind, "iloc"):
            return value.copy()
        if isinstance(value, dict):
            twin = self._note(value, copy.copy(value))
            dict.update(twin, {key: self(part) for key, part in value.items()})
            return twin
        if kind is list:
            return [self(part) for part in value]
        if kind is tuple or hasattr(kind, "_make"):
            parts = [self(part) for part in value]
            is_same = all(new is old for new, old in zip(parts, value, strict=True))
            return value if is_same else getattr(kind, "_make", tuple)(parts)
        if isinstance(value, type | Enum) or any(hasattr(kind, name) for name in _OWN_WAYS):
            return value
        if is_dataclass(value) or isinstance(value, _HOLDERS) or is_users_class(kind):
            return self._instance(value)
        return value

    def _instance(self, value: Any) -> Any:
        fields = getattr(value, "__dict__", {})
        is_frozen = is_dataclass(value) and value.__dataclass_params__.frozen  # type: ignore[union-attr]
        if is_frozen and all(self(part) is part for part in fields.values()):
            return value
        if not fields:
            return value
        self.has_met_code |= is_users_class(type(value))
        try:
            twin = self._note(value, copy.copy(value))
        except (TypeError, RecursionError):
            # As that of a class whose __getattr__ reads its own fields.
            return value
        vars(twin).update({name: self(part) for name, part in fields.items()})
        return twin

    def _function(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        live = function.__globals__
        is_own = is_users(code.co_filename)
        if isinstance(live, _Globals) or not (is_own or function.__closure__):
            return function
        cells = tuple(CellType() for _ in code.co_freevars)
        kept = _Globals(function) if is_own else live
        twin = self._note(function, FunctionType(code, kept, function.__name__, None, cells))
        is_same = not is_own
        for cell, old in zip(cells, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # An empty cell stays empty.
                cell.cell_contents = self._read_by(function, old.cell_contents)
                is_same &= cell.cell_contents is old.cell_contents
        if is_same:
            return function
        self.has_met_code = True
        if is_own:
            read = filter(live.__contains__, names_in(code, "LOAD_GLOBAL", "LOAD_NAME"))
            kept.update({name: self._read_by(function, live[name]) for name in read})
        twin.__defaults__ = self(function.__defaults__)
        twin.__kwdefaults__ = self(function.__kwdefaults__)
        twin.__qualname__ = function.__qualname__
        twin.__module__ = function.__module__
        vars(twin).update(self(vars(function)))
        return twin

    def _read_by(self, function: FunctionType, value: Any) -> Any:
        """Of a user's module, such as one of settings, only what the function names is copied."""
        if not (isinstance(value, ModuleType) and is_users(vars(value).get("__file__"))):
            return self(value)
        named = names_in(function.__code__, "LOAD_ATTR", "LOAD_METHOD")
        twin = ModuleType(value.__name__)
        vars(twin).update(vars(value))
        vars(twin).update({name: self(vars(value)[name]) for name in named if name in vars(value)})
        return twin


def snapshot(value: Same) -> Same:
    """The value with its own copy of every container, array and user's function in it.

    Classes and other libraries' objects are shared, and so is what their methods read.
    """
    return _Copier()(value)


def snapshot_of_code(value: Same) -> Same:
    """A `snapshot`; or where all that can change is the package's own, the value itself."""
    copier = _Copier()
    twin = copier(value)
    return twin if copier.has_met_code else value


def unchanged_original(value: Any) -> FunctionType | None:
    """If the value is a snapshot of an importable function whose values still stand, that one."""
    if not (isinstance(value, FunctionType) and isinstance(value.__globals__, _Globals)):
        return None
    original = value.__globals__.original
    if original.__module__ == "__main__" or "<" in value.__qualname__:
        return None
    return original if held_by({"": value}) == held_by({"": original}) else None
