"""The one reader of users' columns.

`read_column` turns any container into a `Column`, and no other code looks at how values are held.
So a mask, a null and a NaN all mean the same, as do a list and an Arrow array. Libraries are known
by their methods and never imported, which keeps pandas out of a fit on arrays.
"""

from collections.abc import Hashable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Tree

# From here on, floats cannot tell neighbouring integers apart.
LONG_INTEGER = 2**53
# Single precision keeps any decimal of six digits. These make such a one whole, by its exponent.
_SIX_DIGITS = 10.0 ** np.clip(5 - np.floor((np.arange(256) - 127) * np.log10(2)), 0, 22)
# What a few operations in double precision lose, as in 3 * 0.1.
_ROUNDING = 1e-14
_INT64 = np.iinfo(np.int64)
_MISSING_TYPES = ("NoneType", "NAType", "NaTType", "MaskedConstant")
_TYPES_WITH_NAN = (float, np.floating, Decimal, np.datetime64, np.timedelta64)


class Column(NamedTuple):
    """Values with their rows first. They may be the user's own memory, so are never written to.

    Attributes:
        values: Numbers in the precision that they came in; otherwise dates or Python objects, which
            may be integers too long for 64 bits. Those of a categorical are positions in `levels`.
        mask: Where values are missing, and any number stands. NaN needs no mask.
        levels: Those of a categorical.
        has_order: Whether the user chose the order of the levels. If not, they are sorted.
        is_ordinal: Whether that order also ranks them.
    """

    values: np.ndarray
    mask: np.ndarray | None = None
    levels: Any = None
    has_order: bool = False
    is_ordinal: bool = False

    @property
    def missing(self) -> np.ndarray:
        missing = np.zeros(self.values.shape, bool) if self.mask is None else self.mask
        return missing | np.isnan(self.values) if self.values.dtype.kind in "fmM" else missing

    @property
    def holds_numbers(self) -> bool:
        if self.values.dtype != object:
            return self.values.dtype.kind in "biuf" and self.levels is None
        return all(type(value) is int for value in self.values[~self.missing])

    @property
    def has_long_integers(self) -> bool:
        """Whether it holds integers that floats may round."""
        if self.values.dtype not in (np.int64, np.uint64, object) or not self.holds_numbers:
            return False
        present = self.values if self.mask is None else self.values[~self.mask]
        return max(-int(present.min(initial=0)), int(present.max(initial=0))) >= LONG_INTEGER

    def decoded(self) -> "Column":
        """A categorical's values in place of their positions."""
        if self.levels is None:
            return self
        missing = self.missing
        return _scattered(read_column(self.levels).values[self.values[~missing]], missing)

    def floats(self) -> np.ndarray:
        """Its numbers, with NaN for what is missing."""
        values = self.values if self.mask is None else self.values.copy()
        if values.dtype != np.float32:
            values = values.astype(float, copy=False)
        if self.mask is not None:
            values[self.mask] = np.nan
        return _widened(values) if values.dtype == np.float32 else values

    def labels(self) -> np.ndarray:
        """Its values exactly, with None for what is missing."""
        column = self.decoded()
        missing = column.missing
        return np.where(missing, np.array(None), column.values) if missing.any() else column.values


def _widened(values: np.ndarray) -> np.ndarray:
    """Single precision as the decimals that were typed, so that its 0.1 is not more than 0.1.

    Each number is judged alone, so those that were equal in any two columns stay equal.
    """
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    with np.nditer([values, None], flags, op_dtypes=[np.float32, float]) as parts:
        for single, wide in parts:
            scale = _SIX_DIGITS[(single.view(np.uint32) >> 23) & 255]
            decimals = np.rint(single * scale) / scale
            wide[...] = np.where(decimals.astype(np.float32) == single, decimals, single)
        return np.asarray(parts.operands[1])


def in_single(values: Any) -> np.ndarray:
    """Numbers as they would be read from single precision, where they are within its range."""
    with np.errstate(over="ignore"):
        single = np.asarray(values, np.float32)
    is_held = np.isfinite(single) & (single != 0)
    return np.where(is_held, _widened(np.atleast_1d(single)).reshape(single.shape), values)


def beside_single(values: Any) -> np.ndarray:
    """Constants moved as single precision is when read, which keeps their order with it.

    A decimal that was typed is there already.
    """
    values = np.asarray(values, float)
    read = in_single(values)
    with np.errstate(over="ignore", invalid="ignore"):
        moved = read + (values - values.astype(np.float32))
    return np.where(np.isclose(values, read, _ROUNDING, 0), read, moved)


def was_single(values: np.ndarray) -> np.ndarray:
    """Whether each column may have been stored in single precision, whose type is often lost."""
    with np.errstate(over="ignore"):
        single = np.atleast_1d(values).astype(np.float32)
    is_exact = single == values
    if not is_exact.any():
        return is_exact.any(0)
    return np.asarray(is_exact.any(0) & (is_exact | (_widened(single) == values)).all(0))


def read_column(value: Any, name: str = "A column") -> Column:
    """An array of any shape, a list, a sparse matrix, or a column of pandas, polars or Arrow."""
    if type(value) is np.ndarray:
        return _from_numpy(value)
    value = unwrapped(value)
    if isinstance(value, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(value)
        return _scattered(np.asarray(value)[~mask], mask)
    if isinstance(value, list | tuple):
        return _from_list(value, name)
    if hasattr(value, "toarray"):
        return _from_numpy(value.toarray())
    if hasattr(value, "dtype") and hasattr(value, "isna"):
        return _from_pandas(getattr(value, "array", value) if hasattr(value, "iloc") else value)
    if hasattr(value, "null_count") and hasattr(value, "type"):
        return _from_arrow(value)
    if hasattr(value, "null_count") and hasattr(value, "dtype"):
        return _from_polars(value)
    return _from_numpy(np.asarray(value))


def unwrapped(value: Any) -> Any:
    """What a wrapper of narwhals holds, which alone knows its index and its order of levels."""
    return value.to_native() if type(value).__module__.startswith("narwhals") else value


def _scattered(present: np.ndarray, missing: np.ndarray) -> Column:
    """The column that has the values `present` wherever it is not `missing`."""
    column = _from_numpy(present)
    if not missing.any():
        mask = None if column.mask is None else column.mask.reshape(missing.shape)
        return Column(column.values.reshape(missing.shape), mask)
    values = np.zeros(missing.shape, column.values.dtype)
    values[~missing] = column.values
    mask = missing.copy()
    mask[~missing] = column.missing
    return Column(values, mask)


def _from_numpy(array: np.ndarray) -> Column:
    if array.dtype.kind in "UTV":
        array = array.astype(object)
    if array.dtype != object:
        return Column(array)
    items = array.ravel().tolist()
    types = set(map(type, items))
    blank = {kind for kind in types if kind.__name__ in _MISSING_TYPES}
    with_nan = {kind for kind in types if issubclass(kind, _TYPES_WITH_NAN)}
    if blank or with_nan:
        is_missing = [type(v) in blank or (type(v) in with_nan and v != v) for v in items]
        missing = np.reshape(is_missing, array.shape)
        if missing.any():
            return _scattered(array[~missing], missing)
    are_numbers = all(issubclass(kind, Real | Decimal | np.bool_) for kind in types)
    if not are_numbers or np.timedelta64 in types:
        return Column(array)
    return Column(_exact_numbers(items, types).reshape(array.shape))


def _exact_numbers(items: list[Any], types: set[type]) -> np.ndarray:
    """Python's numbers in an array that rounds no integer."""
    if types and types <= {bool, np.bool_}:
        return np.array(items, bool)
    if not (types and all(issubclass(kind, Integral) for kind in types)):
        floats = np.array(items, float)
        may_round = not all(issubclass(kind, float | np.floating) for kind in types)
        is_whole = may_round and np.isfinite(floats).all() and not np.any(floats % 1)
        if not is_whole or np.abs(floats).max() < LONG_INTEGER:
            return floats
    integers = list(map(int, items))
    fits = min(integers) >= _INT64.min and max(integers) <= _INT64.max
    return np.array(integers, np.int64 if fits else object)


def _from_list(items: list[Any] | tuple[Any, ...], name: str) -> Column:
    if any(issubclass(kind, np.ma.MaskedArray) for kind in set(map(type, items))):
        items = [item.tolist() if np.ma.isMaskedArray(item) else item for item in items]
    try:
        array = np.asarray(items)
    except ValueError as error:
        raise AutobiasError(f"{name} is ragged: give every row the same length.") from error
    # NumPy writes numbers among text as text, and rounds long integers among floats.
    kind = array.dtype.kind
    is_changed = kind in "US" or (array.dtype == float and np.any(np.abs(array) >= LONG_INTEGER))
    return _from_numpy(np.array(items, object) if is_changed else array)


def _from_pandas(array: Any) -> Column:
    """From an index, or the array behind a Series."""
    dtype = array.dtype
    if hasattr(dtype, "pyarrow_dtype"):
        return _from_arrow(getattr(array, "array", array).__arrow_array__())
    if hasattr(dtype, "categories"):
        codes = np.asarray(array.codes)
        return Column(codes, codes < 0, dtype.categories, True, bool(dtype.ordered))
    if dtype.kind in "mMO":
        return _from_numpy(np.asarray(array, object))
    missing = np.asarray(array.isna())
    if not missing.any():
        return _from_numpy(np.asarray(array))
    return _scattered(np.asarray(array[~missing]), missing)


def _from_arrow(array: Any) -> Column:
    if hasattr(array.type, "index_type"):
        if hasattr(array, "chunks"):
            array = array.unify_dictionaries().combine_chunks()
        codes = _from_arrow(array.indices)
        levels = _from_arrow(array.dictionary)
        if levels.missing.any():
            return _categorical(_from_arrow(array.dictionary_decode()))
        column = Column(codes.values, codes.mask, levels.values, True, array.type.ordered)
        # Arrow lists values as it meets them, so only an order that is declared means anything.
        return column if array.type.ordered else _categorical(column.decoded())
    present = array.drop_null()
    is_plain = str(array.type).startswith(("int", "uint", "float", "double", "halffloat", "bool"))
    values = np.asarray(present) if is_plain else np.fromiter(present.to_pylist(), object)
    return _scattered(values, np.asarray(array.is_null()))


def _is_plain(polars_type: Any) -> bool:
    """Whether NumPy has the same type."""
    kind = type(polars_type).__name__
    return kind.startswith(("Int", "UInt", "Float", "Boolean")) and not kind.endswith("128")


def _from_polars(series: Any) -> Column:
    kind = type(series.dtype).__name__
    if kind == "Array":
        return _from_numpy(series.to_numpy())
    has_nulls = series.null_count()
    missing = series.is_null().to_numpy() if has_nulls else np.zeros(len(series), bool)
    present = series.drop_nulls() if has_nulls else series
    if kind == "Enum":
        codes = _scattered(present.to_physical().to_numpy(), missing)
        return Column(codes.values, codes.mask, series.dtype.categories.to_list(), True, True)
    values = (
        present.to_numpy() if _is_plain(series.dtype) else np.fromiter(present.to_list(), object)
    )
    column = _scattered(values, missing)
    return _categorical(column) if kind == "Categorical" else column


def _categorical(column: Column) -> Column:
    """The same values as a categorical with sorted levels."""
    missing = column.missing
    labels = column.values[~missing].tolist()
    positions = {level: position for position, level in enumerate(sorted(set(labels)))}
    codes = np.zeros(missing.shape, int)
    codes[~missing] = [positions[label] for label in labels]
    return Column(codes, missing, list(positions))


def check_unnested(values: np.ndarray, name: str) -> None:
    """Refuse lists and the like where each row needs one value."""
    if values.dtype == object:
        for kind in set(map(type, values.ravel().tolist())):
            if not issubclass(kind, Hashable):
                raise AutobiasError(
                    f"{name} holds {kind.__name__} objects, but needs one value in each row. Give "
                    "each of their parts a column."
                )


# Frames.


def is_frame(value: Any) -> bool:
    """Whether it is a table of named columns: pandas's, polars's or Arrow's."""
    return (hasattr(value, "to_numpy") and hasattr(value, "columns")) or _is_arrow_table(value)


def _is_arrow_table(value: Any) -> bool:
    return hasattr(type(value), "column_names") and hasattr(type(value), "schema")


def is_column(node: Any) -> bool:
    """Lists, and tuples of plain numbers, are data; other containers hold several variables."""
    if isinstance(node, tuple) and node:
        return all(np.isscalar(item) for item in node)
    return isinstance(node, list)


def index_of(value: Any) -> Any:
    """The labels of the rows, which only pandas objects have; otherwise None."""
    value = unwrapped(value)
    return value.index if hasattr(value, "iloc") else None


def column_names(frame: Any) -> list[Any]:
    return list(frame.column_names if _is_arrow_table(frame) else frame.columns)


def frame_column(frame: Any, position: int) -> Column:
    """By position, since names may repeat."""
    frame = unwrapped(frame)
    if hasattr(frame, "iloc"):
        is_plain = frame.columns.is_unique and isinstance(name := frame.columns[position], str)
        return read_column(frame[name] if is_plain else frame.iloc[:, position])
    if not _is_arrow_table(frame):
        return read_column(frame.to_series(position))
    array = frame.column(position)
    if hasattr(array.type, "index_type"):
        # A table that came from pandas says so, and the order of its levels was the user's.
        described = (frame.schema.pandas_metadata or {}).get("columns", ())
        chosen = [each["field_name"] for each in described if each["pandas_type"] == "categorical"]
        if frame.column_names[position] in chosen:
            return read_column(array.to_pandas())
    return read_column(array)


def frame_parts(frame: Any, start: int, stop: int) -> list[Column]:
    """A run of its columns. Numbers of one type come as one matrix, which is read far faster."""
    frame = unwrapped(frame)
    if _is_arrow_table(frame):
        return [frame_column(frame, position) for position in range(start, stop)]
    frame = frame.iloc[:, start:stop] if hasattr(frame, "iloc") else frame[:, start:stop]
    kinds = set(frame.dtypes)
    kind = kinds.pop() if len(kinds) == 1 else None
    if isinstance(kind, np.dtype) and kind.kind in "biuf":
        return [Column(frame.to_numpy())]
    if not hasattr(frame, "iloc") and kind and _is_plain(kind) and kind.is_numeric():
        values = frame.to_numpy()
        # polars turns integers into floats where some are null.
        if kind.is_integer() and values.dtype.kind == "f":
            return [Column(frame.fill_null(0).to_numpy(), np.isnan(values))]
        return [Column(values)]
    return [frame_column(frame, position) for position in range(frame.shape[1])]


def take_rows(part: Any, rows: np.ndarray) -> Any:
    """The rows at these positions. A frame stays a frame, and what is missing stays missing."""
    part = unwrapped(part)
    if hasattr(part, "iloc"):
        return part.iloc[rows]
    if hasattr(part, "take") and (_is_arrow_table(part) or hasattr(part, "null_count")):
        return part.take(rows)
    if isinstance(part, list | tuple | range):
        return [part[row] for row in rows]
    return (part.tocsr() if hasattr(part, "tocsr") else part)[rows]


def _has_column(part: Any, name: str) -> bool:
    if is_frame(part):
        return name in column_names(part)
    return isinstance(part, Mapping) and name in part


def column_of(data: Tree, name: str) -> Any:
    """The column that `clusters` names, from whichever frame or dict among the data has it."""
    parts = jax.tree.leaves(data, is_leaf=lambda part: _has_column(part, name) or is_column(part))
    for part in parts:
        if _has_column(part, name):
            return part[name]
    raise AutobiasError(
        f"clusters={name!r} names no column of the data. Pass the labels themselves, one for each "
        "row."
    )


def with_column(data: Tree, name: str, values: np.ndarray | None) -> Tree:
    """The data with other values in a column, or with None without it."""

    def of_part(part: Any) -> Any:
        if not _has_column(part, name):
            return part
        if isinstance(part, Mapping):
            if values is not None:
                return {**part, name: values}
            rest = {key: value for key, value in part.items() if key != name}
            return next(iter(rest.values())) if len(rest) == 1 else rest
        import narwhals

        frame = narwhals.from_native(unwrapped(part), eager_only=True)
        if values is None:
            return frame.drop(name).to_native()
        column = narwhals.new_series(name, values, backend=frame.implementation)
        return frame.with_columns(column).to_native()

    return jax.tree.map(
        of_part, data, is_leaf=lambda part: _has_column(part, name) or is_column(part)
    )


# Columns that must hold numbers.


def checked_numbers(column: Column, name: str) -> Column:
    """The column, once it is known to hold numbers that floats keep apart."""
    column = column.decoded()
    if not column.holds_numbers:
        present = column.values[~column.missing]
        example = next((value for value in present if isinstance(value, str)), None)
        shown = repr(str(example)) if example is not None else f"{_described(present)} values"
        raise AutobiasError(
            f"{name} must hold real numbers, but holds {shown}. Convert text and dates to numbers, "
            "and code categories as 0, 1, … or as dummy columns."
        )
    if column.has_long_integers:
        distinct = np.unique(column.values[~column.missing])
        if len(np.unique(distinct.astype(float))) < len(distinct):
            raise AutobiasError(
                f"{name} holds integers so long that some would become equal as floats. Subtract a "
                "baseline. If they are identifiers, number them from 0, or in a formula use C(...)."
            )
    return column


def _described(values: np.ndarray) -> str:
    if values.dtype != object:
        return str(values.dtype)
    return next(type(value).__name__ for value in values if not isinstance(value, Real))


def as_numbers(value: Any, name: str) -> Array:
    """An array that keeps whether it was boolean, integer or real. What is missing is NaN."""
    if is_traced(value):
        return jnp.asarray(value)
    if is_frame(value):
        columns = list(numbers_by_name(value, name).values())
        return np.column_stack(columns) if columns else np.zeros((len(value), 0), float_type())
    return _working_numbers(read_column(value, name), name)


def numbers_by_name(frame: Any, name: str) -> dict[str, Array]:
    """`as_numbers` for each column of a frame."""
    labels = list(map(str, column_names(frame)))
    if len(set(labels)) < len(labels):
        raise AutobiasError(f"{name} has repeated column names. Give each column its own.")
    return {
        label: _working_numbers(frame_column(frame, position), f"Column {label!r} of {name}")
        for position, label in enumerate(labels)
    }


def _working_numbers(column: Column, name: str) -> Array:
    if column.values.dtype.kind != "f" or column.levels is not None:
        column = checked_numbers(column, name)
    values = column.values
    if column.mask is not None or values.dtype == np.float32 != float_type():
        values = column.floats()
    if values.dtype.kind == "b":
        return values
    kind = values.dtype.kind
    is_integer = kind == "i" or (kind == "u" and int(values.max(initial=0)) <= _INT64.max)
    return values.astype(np.int64 if is_integer else float_type(), copy=False)
