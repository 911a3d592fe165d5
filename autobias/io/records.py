"""Turns a result's record into JSON and arrays, and back. docs/saving.md states the format.

Decoding builds only the few plain types named here, so it runs no code from a file.
"""

import datetime
import decimal
import math
import sys
from collections import OrderedDict, namedtuple
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import jax
import numpy as np

Parts = dict[str, Any]

Record = dict[str, Any]

# Values that their text gives back.
_FROM_TEXT: dict[type, Callable[[str], Any]] = {
    float: float,
    decimal.Decimal: decimal.Decimal,
    datetime.date: datetime.date.fromisoformat,
    datetime.time: datetime.time.fromisoformat,
    datetime.datetime: datetime.datetime.fromisoformat,
}
_BY_NAME = {kind.__name__: read for kind, read in _FROM_TEXT.items()}


def _values(column: Any) -> Any:
    return column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array


def _zone(zone: Any) -> str | float | None:
    """A time zone's name, or else its offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)
    return name or (zone.utcoffset(None) or datetime.timedelta()).total_seconds()


def _scalar_apart(value: Any, pd: Any) -> tuple[str, Parts] | None:
    if value is pd.NA or value is pd.NaT:
        return "NA" if value is pd.NA else "NaT", {}
    if isinstance(value, pd.Timestamp):
        return "Timestamp", {"utc": str(value.to_datetime64()), "zone": _zone(value.tz)}
    if isinstance(value, datetime.timedelta):
        return "Timedelta", {"text": str(pd.Timedelta(value))}
    if isinstance(value, pd.Period):
        return "Period", {"ordinal": value.ordinal, "frequency": value.freqstr}
    if isinstance(value, pd.Interval):
        return "Interval", {"left": value.left, "right": value.right, "closed": value.closed}
    return None


def taken_apart(value: Any) -> tuple[str, Parts] | None:
    """The kind of a pandas object and its parts; None for anything else."""
    pd: Any = sys.modules.get("pandas")
    if pd is None:
        return None
    if isinstance(value, pd.DataFrame):
        columns = [_values(column) for _, column in value.items()]
        return "DataFrame", {"names": value.columns, "columns": columns, "index": value.index}
    if isinstance(value, pd.Series):
        return "Series", {"values": _values(value), "index": value.index, "name": value.name}
    if isinstance(value, pd.RangeIndex):
        return "RangeIndex", {"range": [value.start, value.stop, value.step], "name": value.name}
    if isinstance(value, pd.MultiIndex):
        return "MultiIndex", {"levels": list(map(value.get_level_values, range(value.nlevels)))}
    if isinstance(value, pd.Index):
        return "Index", {"values": _values(value), "name": value.name}
    if isinstance(value, pd.Categorical):
        levels = {"categories": value.categories, "ordered": bool(value.ordered)}
        return "Categorical", {"codes": np.asarray(value.codes), **levels}
    if isinstance(value, pd.api.extensions.ExtensionArray):
        return "array", {"items": list(value), "dtype": str(value.dtype)}
    return _scalar_apart(value, pd)


def _array(parts: Parts, pd: Any) -> Any:
    # A type that this pandas lacks, or that needs a library which is not here, becomes objects.
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        dtype = pd.api.types.pandas_dtype(parts["dtype"])
        if not isinstance(dtype, np.dtype):
            return pd.array(parts["items"], dtype)
    return np.fromiter(parts["items"], object)


def put_together(kind: str, parts: Parts) -> Any:
    """The inverse of `taken_apart`."""
    import pandas as pd

    match kind:
        case "DataFrame":
            table = pd.DataFrame(dict(enumerate(parts["columns"])), parts["index"])
            return table.set_axis(parts["names"], axis=1)
        case "Series":
            values = parts["values"]
            return pd.Series(values, parts["index"], values.dtype, parts["name"])
        case "RangeIndex":
            return pd.RangeIndex(*parts["range"], name=parts["name"])
        case "MultiIndex":
            return pd.MultiIndex.from_arrays(parts["levels"])
        case "Index":
            values = parts["values"]
            return pd.Index(values, values.dtype, name=parts["name"], tupleize_cols=False)
        case "Categorical":
            return pd.Categorical.from_codes(parts["codes"], parts["categories"], parts["ordered"])
        case "array":
            return _array(parts, pd)
        case "NA" | "NaT":
            return pd.NA if kind == "NA" else pd.NaT
        case "Timestamp":
            time = pd.Timestamp(np.datetime64(parts["utc"]))
            zone = parts["zone"]
            if isinstance(zone, float):
                zone = datetime.timezone(datetime.timedelta(seconds=zone))
            return time if zone is None else time.tz_localize("UTC").tz_convert(zone)
        case "Timedelta":
            return pd.Timedelta(parts["text"])
        case "Period":
            return pd.Period(ordinal=parts["ordinal"], freq=parts["frequency"])
        case "Interval":
            return pd.Interval(parts["left"], parts["right"], parts["closed"])
    raise ValueError(f"unknown kind of value {kind!r}")


@dataclass(frozen=True)
class Missing:
    """Stands where a record held code. `why` tells of any attempt to bring it along."""

    what: str
    why: str = ""


def first_missing(tree: Any) -> Missing | None:
    """The first part of a decoded record that is code."""
    if isinstance(tree, dict | list | tuple):
        parts = tree.values() if isinstance(tree, dict) else tree
        return next(filter(None, map(first_missing, parts)), None)
    return tree if isinstance(tree, Missing) else None


def _describe(value: Any) -> str:
    if isinstance(value, Missing):
        return value.what
    kind = "module" if isinstance(value, ModuleType) else type(value).__name__
    return f"{kind} {value.__name__}" if hasattr(value, "__name__") else kind


@dataclass
class Encoder:
    """Makes a tree of JSON's types, and collects what that refers to by number.

    Attributes:
        foreign: Functions and other objects that are not plain data.
        as_text: The types of labels that only their text stands for.
    """

    arrays: list[np.ndarray] = field(default_factory=list)
    foreign: list[Any] = field(default_factory=list)
    as_text: set[str] = field(default_factory=set)

    def __call__(self, value: Any, is_label: bool = False) -> Any:
        value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
        if value is None or isinstance(value, bool):
            return value
        if isinstance(value, str | int):
            return str.__str__(value) if isinstance(value, str) else int(value)
        kind = type(value)
        if kind is float and math.isfinite(value):
            return value
        if kind in _FROM_TEXT:
            return {"$": kind.__name__, "text": str(value)}
        if kind is bytes:
            return {"$": "bytes", "text": value.hex()}
        if kind is list:
            return [self(item, is_label) for item in value]
        if kind is dict and all(type(key) is str and key != "$" for key in value):
            return {key: self(item, is_label) for key, item in value.items()}
        if kind in (dict, OrderedDict, tuple):
            items = list(value) if kind is tuple else [list(item) for item in value.items()]
            return {"$": kind.__name__, "items": self(items, is_label)}
        if isinstance(value, np.ndarray | np.generic | jax.Array):
            return self._array(np.asarray(value))
        if (parts := taken_apart(value)) is not None:
            return {"$": f"pandas.{parts[0]}", **self(parts[1], True)}
        return self._foreign(value, is_label)

    def _array(self, array: np.ndarray) -> Any:
        if array.dtype == object:
            items = self(array.ravel().tolist(), True)
            return {"$": "objects", "shape": list(array.shape), "items": items}
        self.arrays.append(array)
        return {"$": "array", "number": len(self.arrays) - 1}

    def _foreign(self, value: Any, is_label: bool) -> Any:
        found: Record = {"$": "foreign", "what": _describe(value), "number": len(self.foreign)}
        self.foreign.append(value)
        if isinstance(value, tuple) and hasattr(value, "_fields"):
            named = {"name": type(value).__name__, "fields": list(value._fields)}
            found["instead"] = {"$": "namedtuple", **named, "items": self(list(value), is_label)}
        elif is_label:
            found["instead"] = str(value)
            self.as_text.add(type(value).__name__)
        return found


def decoded(
    tree: Any, arrays: Sequence[np.ndarray], foreign: Callable[[int, str], Any] | None = None
) -> Any:
    """The inverse of an `Encoder`. `foreign(number, what)` may give back what is not plain."""
    if isinstance(tree, list):
        return [decoded(item, arrays, foreign) for item in tree]
    if not isinstance(tree, dict):
        return tree
    parts = {key: decoded(item, arrays, foreign) for key, item in tree.items()}
    match kind := parts.pop("$", None):
        case None:
            return parts
        case "array":
            return arrays[parts["number"]]
        case "objects":
            return np.fromiter(parts["items"], object).reshape(parts["shape"])
        case "tuple":
            return tuple(parts["items"])
        case "dict" | "OrderedDict":
            return (dict if kind == "dict" else OrderedDict)(parts["items"])
        case "namedtuple":
            return namedtuple(parts["name"], parts["fields"], rename=True)(*parts["items"])
        case "bytes":
            return bytes.fromhex(parts["text"])
        case "foreign":
            value = foreign(parts["number"], parts["what"]) if foreign else Missing(parts["what"])
            return parts.get("instead", value) if isinstance(value, Missing) else value
    if kind in _BY_NAME:
        return _BY_NAME[kind](parts["text"])
    return put_together(kind.removeprefix("pandas."), parts)
