"""Describes by value all that a trace of our own code depends on, where that can be done.

Compiled code is then found on the disk without being traced again.
"""

import hashlib
from collections.abc import Hashable
from functools import cache, partial
from pathlib import Path
from types import FunctionType
from typing import Any

import equinox
import numpy as np
from jax.tree_util import PyTreeDef

_PLAIN = (type(None), bool, int, float, str, np.dtype, np.generic)
_BUILT_IN = (tuple, list, dict, type(None), bool, int, float)
# Equinox puts markers of its own in the structure of a module.
_PACKAGES = "autobias.", "equinox._module."


class _NoDescriptionError(Exception):
    """A user's own class or function, which may compute anything under one name."""


@cache
def _sources() -> str:
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths))
    return f"{digest.hexdigest()} {equinox.__version__} {np.__version__}"


def _name(thing: Any) -> str:
    """That of a class or function which the package's source defines, once and for all."""
    is_ours = thing.__module__.startswith(_PACKAGES) and "<" not in thing.__qualname__
    is_wrapper = hasattr(thing, "__wrapped__") or getattr(thing, "__closure__", None)
    if thing in _BUILT_IN or (is_ours and not is_wrapper):
        return f"{thing.__module__}.{thing.__qualname__}"
    raise _NoDescriptionError


def _parts(value: Any) -> Hashable:
    if isinstance(value, _PLAIN):
        return repr(value)
    if isinstance(value, type | FunctionType):
        return _name(value)
    if isinstance(value, PyTreeDef):
        return "tree", _parts(value.node_data()), *map(_parts, value.children())
    if type(value) is partial:
        return "partial", _parts((value.func, value.args, value.keywords))
    kind = _name(type(value))
    if isinstance(value, tuple | list | dict):
        return kind, *map(_parts, value.items() if isinstance(value, dict) else value)
    if hasattr(value, "fingerprint"):
        if value.is_opaque:
            raise _NoDescriptionError
        return kind, value.as_run.fingerprint
    return kind, _parts(value.__reduce_ex__(2)[2:])


def description(value: Any) -> Hashable | None:
    """The same in every process for values that trace alike; None if any part is a user's code."""
    try:
        return _sources(), _parts(value)
    except _NoDescriptionError:
        return None
