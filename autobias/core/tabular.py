"""Takes pandas' objects apart into arrays and plain values, and puts them together again."""

import datetime
import sys
from contextlib import suppress
from typing import Any

import numpy as np

Parts = dict[str, Any]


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
            time, zone = pd.Timestamp(np.datetime64(parts["utc"])), parts["zone"]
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
