"""A data frame's columns as pandas Series, and the refusal of text that would mislead."""

import copy
import re
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, ValuesView
from datetime import timedelta
from decimal import Decimal
from difflib import get_close_matches
from functools import reduce
from itertools import chain
from numbers import Real
from typing import Any, Self

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, listing
from autobias.io.records import Record
from autobias.likelihood.columns import (
    LONG_INTEGER,
    Column,
    check_unnested,
    checked_numbers,
    column_names,
    frame_column,
    index_of,
    is_frame,
    read_column,
    unwrapped,
)
from autobias.likelihood.labels import Origin, aligned, folded, lookalikes, missing_marks

_DIGITS = r"[-+−(]?[$€£]?\s*[-+−]?[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?"
_NUMBER = re.compile(rf"{_DIGITS}\s*[%$€£)-]?")
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_DAY = r"\d\d?(st|nd|rd|th)?"
_YEAR = r"(19|20)\d\d"
_TIMES = ("datetime", "date", "timedelta")
# These match folded text, which has no spaces or capitals.
_DATE = re.compile(
    rf"""((mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?)?
    ( \d{{1,4}}(?P<mark>[-/.])\d\d?(?P=mark)\d.* | \d{{1,4}}年\d\d?月\d.*
    | {_YEAR}[-/](0?[1-9]|1[0-2]) | (0?[1-9]|1[0-2])[-/]{_YEAR}
    | {_YEAR}-?[qw]\d\d? | q[1-4][-/]?{_YEAR}
    | {_YEAR}\d{{4}}t\d.*
    | (\d{{4}}|{_DAY})[-/.]?{_MONTH}([-/.,]*\d.*)?
    | {_MONTH}[-/.]?\d.*
    | \d\d?\.?[^\W\d]{{3,}}\.?{_YEAR}
    | \d+:\d\d([:.]\d+)*([ap]\.?m\.?)? | -?\d+days?\+?\d+:.* )""",
    re.VERBOSE,
)
_MEASURE = re.compile(
    # Ordinals, stages such as 2b, and ranges such as 18-25 or 65+ are labels.
    rf"""{_DIGITS}(?!(st|nd|rd|th|[ab]|to\d.*)$)([^\W\d_]|[°%‰/×±*"(¥₹]).{{0,20}}
    | (usd|eur|gbp|chf|jpy|inr|cad|aud|rs\.?|kr\.?|[a-z]{{1,2}}\$|[¥₹~≈]){_DIGITS}
    | [a-z]{{2,4}}\d+[.,]\d+""",
    re.VERBOSE,
)
_LIMIT = re.compile(r"[<>≤≥~≈]=?(?=.)")
_RANGE = re.compile(r"\d+([.,]\d+)?(-|–|to)\d+([.,]\d+)?[^\W\d_]*")

# A fit's frame is copied whole up to this many cells.
_MOST_COPIED = 10**7
_CHECKED_AT_ONCE = 10**6


class Table:
    """Any data frame or dict of columns, as pandas Series that are indexed by position.

    A frame's columns are read when they are asked for. A table that a saved fit holds has no frame,
    but only the columns that the fit used.

    Attributes:
        index: The labels of the rows, or their positions if the data have none.
        has_index: Whether they have.
        unordered: The categorical columns read so far whose levels came in no order.
        single: The columns read so far that came in single precision.
        integers: Those that came as integers.
        withheld: Where columns had values that a saved fit did not need, and left out.
    """

    def __init__(self, data: Any) -> None:
        self.unordered = set[str]()
        self.single = set[str]()
        self.integers = set[str]()
        self.withheld = dict[str, np.ndarray]()
        self._columns = dict[str, pd.Series]()
        self._frame: Any = None
        self._checksums = list[int]()
        if isinstance(data, Mapping):
            index, rows, columns = _read_mapping(data)
            self.names = list(map(str, data))
            for name, column in zip(self.names, columns, strict=True):
                self._columns[name] = self._series(column, name).copy()
        else:
            self._frame = _as_frame(data)
            self.names = list(map(_as_name, column_names(self._frame)))
            index = index_of(self._frame)
            rows = len(self._frame)
        if not rows:
            raise AutobiasError("The data frame has no rows.")
        self.has_index = index is not None
        self.index = pd.RangeIndex(rows) if index is None else index

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Older pickles do not say which columns held integers."""
        vars(self).update({"integers": set(), "_checksums": []} | state)

    def _series(self, column: Column, name: str) -> pd.Series:
        if column.levels is not None and not column.has_order:
            self.unordered.add(name)
        if column.values.dtype == np.float32:
            self.single.add(name)
        is_whole = column.values.dtype.kind in "iu" and column.holds_numbers
        if is_whole and not column.has_long_integers:
            self.integers.add(name)
        return as_series(column, name)

    @property
    def lacks_labels(self) -> bool:
        """Whether it came from a file, in which `stand_ins` took the place of its index."""
        return self._frame is None and self.index[:2].equals(stand_ins(2))

    def column(self, name: str) -> pd.Series:
        """In one of the forms that `as_series` gives."""
        if name not in self.names:
            raise no_column(name, self.names)
        if self.names.count(name) > 1:
            raise AutobiasError(f"The data have several columns named {name!r}. Rename them.")
        if name in self._columns:
            column = self._columns[name]
        elif self._frame is not None:
            j = self.names.index(name)
            if self._checksums and [self._checksums[j]] != _checksums(self._frame, j, j + 1):
                raise AutobiasError(
                    f"Column {name!r} has been changed in place since the fit, whose frame was too "
                    "large to copy. Pass the column itself, or to update() the frame as data=."
                )
            column = self._series(frame_column(self._frame, j), name)
        else:
            raise AutobiasError(
                f"This fit kept only the columns that it uses, and not {name!r}. Pass the column "
                "itself, or to update() the whole frame as data=."
            )
        if column.dtype == object:
            check_unnested(column.to_numpy(), f"Column {name!r}")
        return column

    def aligned(self, values: Any, name: str) -> Any:
        """Something that was passed apart from the frame, in the order of its rows."""
        return aligned(values, self.index if self.has_index else None, name)

    def beside(self, values: Any, name: str) -> pd.Series:
        """Numbers that were passed apart from the frame, one for each of its rows."""
        column = read_column(self.aligned(values, name), name)
        if column.values.shape != (len(self.index),):
            raise AutobiasError(
                f"{name} must be the name of a column, or hold one number for each of the "
                f"{len(self.index):,} rows; got shape {column.values.shape}."
            )
        return pd.Series(checked_numbers(column, name).floats(), name=name)

    def origin(self, kept: np.ndarray | None) -> Origin:
        """Where the rows that were `kept` came from."""
        return Origin(self.index if self.has_index else None, kept, self.column)

    def _with(self, frame: Any, columns: Mapping[str, pd.Series]) -> Self:
        table = copy.copy(self)
        table._frame = frame
        table._columns = dict(columns)
        return table

    def frozen(self, used: Sequence[str], copies: pd.DataFrame) -> Self:
        """The same, safe from later changes to the frame, or to arrays whose memory it shares.

        Of a huge frame it copies only the columns `used`, some of which have `copies` already. The
        others are refused once they have changed.
        """
        frame = self._frame
        if frame is None:
            return self._with(None, self._columns)
        rows = len(self.index)
        is_pandas = hasattr(frame, "iloc")
        if rows * frame.shape[1] <= _MOST_COPIED:
            gather = getattr(frame, "take", frame.__getitem__)
            return self._with(frame.copy() if is_pandas else gather(np.arange(rows)), self._columns)

        def own(name: str) -> pd.Series:
            column = self.column(name)
            is_held = len(copies) == rows and name in copies and copies[name].dtype == float
            return copies[name] if is_held and column.dtype == float else column.copy()

        table = self._with(frame.copy(deep=False) if is_pandas else frame[:], self._columns)
        table._columns |= {name: own(name) for name in used}
        count, width = frame.shape[1], max(1, _CHECKED_AT_ONCE // rows)
        runs = (_checksums(frame, j, min(j + width, count)) for j in range(0, count, width))
        table._checksums = self._checksums or list(chain.from_iterable(runs))
        return table

    def with_column(self, name: str, values: np.ndarray) -> Self:
        """The same with numbers under this name, in place of any column that has it."""
        table = self._with(self._frame, self._columns | {name: pd.Series(values, name=name)})
        table.names = self.names if name in self.names else [*self.names, name]
        return table

    def withholding(self, names: Iterable[str], rows: np.ndarray) -> Self:
        """The same without some columns' values in these rows, or any levels that only they had."""
        table = self._with(self._frame, self._columns)
        table.withheld = dict(self.withheld)
        for name in names:
            column = self.column(name)
            if (gone := rows & column.notna().to_numpy()).any():
                left = column.mask(gone)
                if is_factor(left):
                    levels = column.cat.categories
                    is_kept = levels.isin(left.dropna()) | ~levels.isin(column[gone])
                    left = left.cat.set_categories(levels[is_kept])
                table._columns[name] = left
                table.withheld[name] = gone
        return table

    def record(self, used: Sequence[str]) -> Record:
        """The columns `used`, and the others' names."""
        columns = {name: self.column(name) for name in used}
        return {
            "names": self.names,
            "index": self.index,
            "is_pandas": self.has_index,
            "columns": columns,
            # The format has this entry, which nothing reads.
            "arbitrary": [],
            "unordered": sorted(self.unordered),
            "single": sorted(self.single & set(used)),
            "integers": sorted(self.integers & set(used)),
            "withheld": self.withheld,
        }

    @classmethod
    def restored(cls, record: Record) -> Self:
        table = cls.__new__(cls)._with(None, record["columns"])
        table.names = record["names"]
        table.index = record["index"]
        table.has_index = record["is_pandas"]
        table.unordered = set(record["unordered"])
        table.single = set(record.get("single", ()))
        table.integers = set(record.get("integers", ()))
        table.withheld = record.get("withheld", {})
        return table


def _checksums(frame: Any, start: int, stop: int) -> list[int]:
    """Of the memory of a run of columns, which for text is far quicker than reading it."""
    if hasattr(frame, "to_series"):
        # polars borrows no memory for any other type.
        return [
            zlib.crc32(part.hash().to_numpy())
            if part.dtype.is_numeric() or part.dtype.is_temporal()
            else 0
            for part in frame[:, start:stop]
        ]
    if not hasattr(frame, "iloc"):
        return [_checksum(frame.column(position)) for position in range(start, stop)]
    run = frame.iloc[:, start:stop]
    if len(kinds := set(run.dtypes)) == 1 and isinstance(kinds.pop(), np.dtype):
        return list(map(_checksum, run.to_numpy().T))
    return [
        _checksum(p.to_numpy() if isinstance(p.dtype, np.dtype) else p.array)
        for _, p in run.items()
    ]


def _checksum(array: Any) -> int:
    if isinstance(array, np.ndarray | pd.arrays.NumpyExtensionArray):
        return zlib.crc32(np.asarray(array).tobytes())
    if isinstance(array, pd.arrays.ArrowExtensionArray):
        array = array.__arrow_array__()
    if isinstance(array, pd.api.extensions.ExtensionArray):
        return zlib.crc32(pd.util.hash_array(array, categorize=False))
    chunks = getattr(array, "chunks", [array])
    return hash(tuple(zlib.crc32(part) for chunk in chunks for part in chunk.buffers() if part))


def _as_name(label: Any) -> str:
    """As in pandas, a column of a MultiIndex whose further levels are blank goes by its first."""
    is_padded = isinstance(label, tuple) and set(label[1:]) == {""}
    return str(label[0] if is_padded else label)


def stand_ins(rows: int) -> pd.Index:
    """Labels that match nothing of the user's."""
    return pd.Index([f"row {row}" for row in range(rows)], object)


def collected(data: Any) -> Any:
    """The same without any wrapper, and computed if it is a lazy frame."""
    data = unwrapped(data)
    if is_frame(data):
        return data
    wrapped = nw.from_native(data, pass_through=True)
    return unwrapped(wrapped.collect()) if isinstance(wrapped, nw.LazyFrame) else data


def _as_frame(data: Any) -> Any:
    """A frame of pandas, polars or Arrow."""
    frame = collected(data)
    if not is_frame(frame):
        raise AutobiasError(
            "data must be a pandas or polars DataFrame, an Arrow table or a dict of columns; got "
            f"{type(data).__name__}. For arrays, use autobias.fit."
        )
    return frame


def _read_mapping(data: Mapping[Any, Any]) -> tuple[pd.Index | None, int, list[Column]]:
    """The index of a dict's columns if they have one, their length, and the columns.

    As in pandas, Series are joined by their labels, and a single value is repeated.
    """
    entries = {}
    for name, entry in data.items():
        entry = list(entry) if isinstance(entry, Iterator | ValuesView) else unwrapped(entry)
        if isinstance(entry, list | tuple) and {list, tuple, np.ndarray} & set(map(type, entry)):
            # Such a column does no harm unless the formula uses it.
            entry = np.fromiter(entry, object)
        entries[name] = pd.Series(entry) if isinstance(entry, Mapping) else entry
    indexes = [index for index in map(index_of, entries.values()) if index is not None]
    index = indexes[0] if indexes else None
    if not all(other.equals(index) for other in indexes):
        has_arrays = any(index_of(entry) is None and np.ndim(entry) for entry in entries.values())
        if has_arrays or not all(other.is_unique for other in indexes):
            raise AutobiasError(
                "The Series in data have different indexes, which repeat labels or stand beside "
                "columns that have none. Align them first, or pass them all as arrays."
            )
        index = reduce(pd.Index.union, indexes)
        # By way of objects, since a gap would turn long integers into floats.
        entries = {
            name: entry if index_of(entry) is None else _exact(entry).reindex(index)
            for name, entry in entries.items()
        }
    columns = {name: read_column(entry, f"Column {name!r}") for name, entry in entries.items()}
    shapes = {name: column.values.shape for name, column in columns.items() if column.values.ndim}
    shape = next(iter(shapes.values()), (1,))
    if len(shape) > 1 or len(set(shapes.values())) > 1:
        found = listing(f"{name!r} has shape {shape}" for name, shape in shapes.items())
        raise AutobiasError(
            f"The columns do not make a table: {found}. Give each one value for each row."
        )
    repeated = (
        column if column.values.ndim else read_column(column.labels().repeat(shape[0]))
        for column in columns.values()
    )
    return index, shape[0], list(repeated)


def _exact(entry: pd.Series) -> pd.Series:
    return entry.astype(object) if read_column(entry).has_long_integers else entry


def as_series(column: Column, name: Any) -> pd.Series:
    """Floats, nullable booleans, a categorical or objects, with gaps for missing values.

    Integers that are too long for floats are objects.
    """
    values: Any = column.values
    if values.ndim != 1:
        raise AutobiasError(
            f"Column {name!r} must have one value in each row; got shape {values.shape}. Give each "
            "of its parts a column."
        )
    if column.levels is not None:
        codes = np.where(column.missing, -1, values.astype(int))
        values = pd.Categorical.from_codes(codes, column.levels, column.is_ordinal)
    elif values.dtype == bool:
        values = pd.arrays.BooleanArray(values, column.missing)
    elif column.holds_numbers and not column.has_long_integers:
        values = column.floats()
    elif values.dtype.kind in "mM":
        return pd.Series(values, name=name).mask(column.missing).astype(object)
    else:
        return pd.Series(column.labels(), dtype=object, name=name)
    return pd.Series(values, name=name, copy=False)


def no_column(name: Any, names: Sequence[str]) -> AutobiasError:
    """The error for a column that is not there."""
    by_folded = {folded(known): known for known in names}
    close = [by_folded[match] for match in get_close_matches(folded(name), by_folded, 1, 0.5)]
    close = close or [known for known in names if str(name) in known.split()]
    hint = f" Did you mean {close[0]!r}?" if close else ""
    if len(names) == 1 and re.search("[;,\t|]", names[0]):
        hint = " They are all in one column: read the file again with the right separator."
    elif close and not close[0].isidentifier():
        hint += f" In a formula, write it in backticks: `{close[0]}`."
    return AutobiasError(
        f"The data have no column {name!r}.{hint} They have {listing(map(repr, names), 20)}."
    )


def is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def holds_long_integers(column: pd.Series) -> bool:
    """Whether a column from `Table.column` holds integers that floats would round."""
    return column.dtype == object and read_column(column).has_long_integers


def rows_of(rows: pd.Series | pd.Index) -> str:
    """Name some rows, or those where a mask holds, by their position in the user's frame."""
    rows = rows if isinstance(rows, pd.Index) else rows.index[rows.to_numpy(bool)]
    return f"row{'s' if len(rows) > 1 else ''} {listing(rows)} (counting from 0)"


def _number_labels(labels: Iterable[str]) -> list[str]:
    """The labels that are numbers, however they are punctuated."""
    return [label for label in labels if _NUMBER.fullmatch(folded(label).lstrip("'"))]


def _escape(column: pd.Series) -> str:
    return f"If they are categories, make the column categorical or write C({column.name})."


def _check_text(column: pd.Series) -> None:
    """Refuse text that stands for numbers or for missing values."""
    counts = column.value_counts(sort=False)
    marks = missing_marks(counts.index)
    numbers = _number_labels(counts.index)
    if numbers and 2 * counts.loc[numbers].sum() > counts.drop(marks).sum():
        odd = counts.index[pd.to_numeric(counts.index, errors="coerce").isna()]
        shown = list(odd) or numbers
        raise AutobiasError(
            f"Column {column.name!r} holds numbers stored as text, such as "
            f"{listing(map(repr, shown[:3]))} in {rows_of(column.isin(shown[:3]))}, so it would "
            "become a factor. Convert it with pandas.to_numeric, or read the file with decimal=, "
            f"thousands= or na_values=. {_escape(column)}"
        )
    if marks:
        raise AutobiasError(
            f"Column {column.name!r} holds {listing(map(repr, marks))} in "
            f"{rows_of(column.isin(marks))}, which would become a level. If that marks a missing "
            f"value, replace it with None. {_escape(column)}"
        )


def check_as_factor(column: pd.Series) -> None:
    """Refuse to make a factor of text that looks like dates or measurements."""
    counts = column.value_counts(sort=False)
    counts = counts[counts > 0]
    texts = {label: folded(label) for label in counts.index}
    dates = [label for label, text in texts.items() if _DATE.fullmatch(text)]
    measures = [label for label, text in texts.items() if _MEASURE.fullmatch(text)]
    ranges = [label for label, text in texts.items() if _RANGE.fullmatch(text)]
    numbers = _number_labels(texts)
    amounts = {*numbers, *measures}
    if amounts:
        amounts |= {label for label, text in texts.items() if _LIMIT.match(text)}

    def prevail(labels: Collection[str]) -> bool:
        return 2 * len(labels) >= len(counts) or 2 * counts.loc[list(labels)].sum() > counts.sum()

    if prevail(dates):
        what = "dates or times"
        shown = dates
        remedy = "Convert it to numbers, such as days since a start, with pandas.to_datetime."
    elif len({*numbers, *measures}) <= len(ranges):
        # Amounts beside as many ranges are the ends of a set of bins, as in 0, 1-5, 6-10.
        return
    elif len(numbers) == len(texts):
        what = "numbers"
        shown = numbers
        remedy = "Convert it with pandas.to_numeric."
    elif numbers and len(numbers) >= len(measures) and (len(numbers) > 1 or prevail(amounts)):
        what = "numbers among marks"
        shown = [label for label in texts if label not in numbers]
        remedy = "Decide what the marks stand for, and convert it with pandas.to_numeric."
    elif len(amounts) > 1 and prevail(amounts):
        what = "numbers with units"
        shown = measures
        remedy = "Strip the units, and convert it with pandas.to_numeric."
    else:
        return
    raise AutobiasError(
        f"Column {column.name!r} holds {what} as text, such as {listing(map(repr, shown[:3]))}, "
        f"so it would become a factor with {len(counts):,} levels. {remedy} {_escape(column)}"
    )


def holds_times(column: pd.Series) -> bool:
    """Whether its objects are dates, times or durations."""
    return column.dtype == object and pd.api.types.infer_dtype(column.dropna()) in _TIMES


def as_times(column: pd.Series) -> pd.Series:
    """Any such objects in the type with which pandas computes."""
    if not holds_times(column):
        return column
    is_span = isinstance(column.dropna().iloc[0], timedelta)
    return pd.to_timedelta(column) if is_span else pd.to_datetime(column)


def settled(column: pd.Series, notes: list[str], declared: bool) -> pd.Series:
    """A column without gaps as numbers, booleans or a categorical, once its text has been checked.

    A column that was `declared` to hold labels may hold any text, and keeps whole numbers whole.
    """
    subject = f"Column {column.name!r}"
    if column.dtype == object:
        # Text may have stood only in rows that have been dropped.
        column = as_series(read_column(column), column.name).set_axis(column.index)
    if column.dtype == "boolean":
        return column.astype(bool)
    if column.dtype == float:
        whole = declared and (column.abs() < LONG_INTEGER).all() and (column % 1 == 0).all()
        return column.astype(int) if whole else column
    if holds_long_integers(column):
        return column.infer_objects() if declared else numbers(column, subject)
    if is_factor(column):
        for message in lookalikes(column.unique().tolist(), subject):
            notes.append(f"{message} As the column is categorical, they were kept apart.")
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind != "string" and not kind.startswith("mixed") and not declared:
        raise AutobiasError(
            f"{subject} holds {kind} values. Convert them to numbers, such as days since a start, "
            f"as in I(({column.name} - start).dt.days). "
            f"In a predictor, C({column.name}) uses them as categories."
        )
    # Levels are named by their text, so 1 and "1" are one level.
    labels = list({str(label): label for label in column.unique()}.values())
    column = column.map(str).astype(object) if kind.startswith("mixed") else column
    if not declared:
        _check_text(column)
    if messages := lookalikes(labels, subject):
        raise AutobiasError(f"{messages[0]} If they do differ, make the column categorical.")
    return column.astype("category")


def nullable(column: pd.Series) -> pd.Series:
    """In a type that can take gaps without turning booleans or whole numbers into others."""
    return column.convert_dtypes() if column.dtype.kind in "biu" else column


def plain(column: pd.Series) -> pd.Series:
    """The inverse of `nullable`, for a column without gaps."""
    is_nullable = hasattr(column.dtype, "numpy_dtype") and not column.hasnans
    return column.astype(column.dtype.numpy_dtype) if is_nullable else column


def settled_by(column: pd.Series, rows: np.ndarray, notes: list[str], declared: bool) -> pd.Series:
    """A whole column in the form that those `rows` settle, where it is not missing in them."""
    rows = rows & ~column.array.isna()
    if rows.all():
        return settled(column, notes, declared)
    like = settled(column[rows], notes, declared)
    if is_factor(column):
        return column
    if is_factor(like):
        is_text = pd.api.types.infer_dtype(like.cat.categories) == "string"
        return (column.map(str, na_action="ignore") if is_text else column).astype("category")
    if column.dtype == object:
        column = column.where([isinstance(value, Real | Decimal | np.bool_) for value in column])
    present = settled(column.dropna(), [], declared)
    return nullable(present if present.dtype == like.dtype else like).reindex(column.index)


def numbers(column: pd.Series, role: str, allow_infinite: bool = False) -> pd.Series:
    """A column that must hold numbers, as floats. `role` opens the message, and names it."""
    values = checked_numbers(read_column(column), role).floats()
    bad = np.isnan(values) if allow_infinite else ~np.isfinite(values)
    if bad.any():
        raise AutobiasError(
            f"{role} is infinite or undefined in {rows_of(column.index[bad])}. Correct or remove "
            "those rows; a logarithm needs values above 0."
        )
    return pd.Series(values, column.index, name=column.name)
