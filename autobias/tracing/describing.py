"""Describes by value all that a trace of our own code depends on, where that can be done.

Compiled code is then found on the disk without being traced again.
"""

import hashlib
from collections.abc import Hashable
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import equinox
import numpy as np
from jax.tree_util import PyTreeDef

_PLAIN = (type(None), bool, int, float, str)
_BUILT_IN = (tuple, list, dict, type(None), bool, int, float)
# Equinox puts markers of its own in the structure of a module.
_PACKAGES = "autobias.", "equinox._module."


class _NoDescriptionError(Exception):
    """A user's own class or function, which may compute anything under one name."""


def _sources() -> str:
    paths = sorted(Path(__file__).parents[1].rglob("*.py"))
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in paths))
    return f"{digest.hexdigest()} {equinox.__version__} {np.__version__}"


# Read on import, since an upgrade may replace the files while this process runs the old ones.
_SOURCES = _sources()


def _name(thing: Any) -> str:
    """That of a class or function which the package's source defines, once and for all."""
    is_ours = str(thing.__module__).startswith(_PACKAGES) and "<" not in thing.__qualname__
    is_wrapper = hasattr(thing, "__wrapped__") or getattr(thing, "__closure__", None)
    if thing in _BUILT_IN or (is_ours and not is_wrapper):
        return f"{thing.__module__}.{thing.__qualname__}"
    raise _NoDescriptionError


def _parts(value: Any) -> Hashable:
    if type(value) in _PLAIN or isinstance(value, np.dtype):
        return repr(value)
    if isinstance(value, np.generic):
        return value.dtype.name, value.tobytes()
    if isinstance(value, type | FunctionType):
        return _name(value)
    if isinstance(value, PyTreeDef):
        return "tree", _parts(value.node_data()), *map(_parts, value.children())
    if type(value) is partial:
        return "partial", _parts((value.func, value.args, value.keywords))
    kind = _name(type(value))
    if hasattr(value, "fingerprint"):
        if value.is_opaque:
            raise _NoDescriptionError
        return kind, value.as_run.fingerprint
    items: Any = value if isinstance(value, tuple | list) else ()
    items = value.items() if isinstance(value, dict) else items
    # The default state, since a class's own may leave out what it would not pickle.
    return kind, tuple(map(_parts, items)), _parts(object.__getstate__(value))


def description(value: Any) -> Hashable | None:
    """The same in every process for values that trace alike; None if any part is a user's code."""
    try:
        return _SOURCES, _parts(value)
    except _NoDescriptionError:
        return None
