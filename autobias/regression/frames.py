"""Reads the columns of data frames as people have them, and refuses those that would mislead."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, listing
from autobias.likelihood.labels import Origin, on_index

_DIGITS = r"[-+−(]?[$€£]?\s*[-+−]?[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?"
_NUMBER = re.compile(rf"{_DIGITS}\s*[%$€£)-]?")
_MISSING_MARKS = {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "-", "--", "–", "—", "?", "."}
_MONTH = (
    "(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    "|oct(ober)?|nov(ember)?|dec(ember)?)"
)
_DAY = r"\d\d?(st|nd|rd|th)?"
_YEAR = r"(19|20)\d\d"
# These match folded text, which has no spaces or capitals.
_DATE = re.compile(
    rf"""((mon|tue|wed|thu|fri|sat|sun)[a-z]*[.,]?)?
    ( \d{{1,4}}[-/.年]\d\d?[-/.月]\d.*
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

_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
# From here on, floats cannot tell neighbouring integers apart.
_LONG = 2**53
# Before pandas 3 a frame is kept only by copying it, which is not worth it past this many cells.
_MOST_COPIED = 10**7


def folded(label: Any) -> str:
    """A label without its case, spaces, invisible characters or Unicode form."""
    text = unicodedata.normalize("NFKC", str(label))
    return "".join(c for c in text if not c.isspace() and unicodedata.category(c)[0] != "C").lower()


def _is_number(label: Any) -> bool:
    return bool(_NUMBER.fullmatch(folded(label).lstrip("'")))


def missing_marks(labels: pd.Index) -> list[str]:
    """The labels that commonly stand for a missing value."""
    # Beside a plus, a dash is a negative result and not a gap.
    marks = _MISSING_MARKS - {"-", "--", "–"} if "+" in labels else _MISSING_MARKS
    return [label for label in labels if folded(label) in marks]


def number_labels(labels: Iterable[str]) -> list[str]:
    """The labels that are numbers, however they are punctuated."""
    return list(filter(_is_number, labels))


def doubt_as_factor(column: pd.Series) -> str | None:
    """The warning for a column of text that looks like dates or measurements, if it does."""
    counts = column.value_counts(sort=False)
    counts = counts[counts > 0]
    texts = {label: folded(label) for label in counts.index}
    dates = [label for label, text in texts.items() if _DATE.fullmatch(text)]
    measures = [label for label, text in texts.items() if _MEASURE.fullmatch(text)]
    numbers = number_labels(texts)
    amounts = {*numbers, *measures}
    if amounts:
        amounts |= {label for label, text in texts.items() if _LIMIT.match(text)}

    def prevail(labels: Any) -> bool:
        return 2 * len(labels) >= len(counts) or 2 * counts.loc[list(labels)].sum() > counts.sum()

    if prevail(dates):
        what = "dates or times"
        shown = dates
        remedy = "Convert it to numbers, such as days since a start, with pandas.to_datetime."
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
        return None
    return (
        f"Column {column.name!r} holds {what} as text, such as {listing(map(repr, shown[:3]))}, "
        f"and became a factor with {len(counts):,} levels. {remedy} If they are categories, make "
        f"the column categorical or write C({column.name})."
    )


def lookalikes(column: pd.Series) -> list[str]:
    """A message for each set of levels that a reader would take for one."""
    groups = defaultdict(list)
    for label in column.unique():
        groups[folded(label).rstrip(".,;")].append(label)
    messages = []
    for labels in (group for group in groups.values() if len(group) > 1):
        how = "case, spaces or a final stop"
        shown = map(repr, labels)
        remedy = ".str.strip().str.lower()"
        if len({unicodedata.normalize("NFKC", str(label)) for label in labels}) < len(labels):
            how = "how Unicode encodes an accent or a symbol"
            shown = map(ascii, labels)
            remedy = '.str.normalize("NFKC")'
        messages.append(
            f"Column {column.name!r} has levels that differ only by {how}: {listing(shown)}. Make "
            f"them the same, as with {remedy}."
        )
    return messages


class Table:
    """Any data frame, as pandas columns indexed by position.

    Attributes:
        arbitrary: The columns read so far whose order of levels may be an accident.
        unordered: Those that are categorical, but whose levels came in no order.
    """

    def __init__(self, data: Any) -> None:
        if isinstance(data, Mapping):
            data = _from_mapping(data)
        if not isinstance(data, pd.DataFrame):
            data = nw.from_native(data, pass_through=True)
            data = data.collect() if isinstance(data, nw.LazyFrame) else data
            if not isinstance(data, nw.DataFrame):
                raise AutobiasError(
                    "data must be a pandas or polars DataFrame, or a dict of columns; got "
                    f"{type(data).__name__}. For arrays, use autobias.fit."
                )
        self._data = data
        self.is_pandas = isinstance(data, pd.DataFrame)
        self.names = [str(name) for name in data.columns]
        self.index = data.index if self.is_pandas else pd.RangeIndex(len(data))
        self.arbitrary: set[str] = set()
        self.unordered: set[str] = set()
        if not len(data):
            raise AutobiasError("The data frame has no rows.")

    def column(self, name: str) -> pd.Series:
        """Floats, nullable booleans, a categorical or objects, with gaps for missing values.

        Integers that are too long for floats are objects.
        """
        if name not in self.names:
            raise no_column(name, self.names)
        if self.names.count(name) > 1:
            raise AutobiasError(f"The data have several columns named {name!r}. Rename them.")
        source = self._data.iloc[:, self.names.index(name)] if self.is_pandas else self._data[name]
        column = plain(source if self.is_pandas else _from_narwhals(source), name)
        is_arrow = _is_arrow(source) if self.is_pandas else source.implementation.is_pyarrow()
        if not self.is_pandas and not is_arrow and source.dtype == nw.Categorical:
            self.unordered.add(name)
        if is_arrow and is_factor(column) and not column.cat.ordered:
            from_pandas = not self.is_pandas and self._data.to_native().schema.pandas_metadata
            levels = column.cat.categories.tolist()
            if not from_pandas and sorted(levels) != levels == column.dropna().unique().tolist():
                self.arbitrary.add(name)
        return column

    def frozen(self, used: Sequence[str]) -> "Table":
        """The same, safe from later changes to the frame. A huge one may keep only those `used`."""
        if not self.is_pandas:
            return Table(self._data.clone())
        deep = int(pd.__version__.partition(".")[0]) < 3
        if deep and self._data.size > _MOST_COPIED:
            return self.only(used)
        return Table(self._data.copy(deep=deep))

    def only(self, used: Sequence[str]) -> "Kept":
        """Copies of some columns, and the others' names."""
        columns = {name: self.column(name).copy() for name in used}
        marks = sorted(self.arbitrary), sorted(self.unordered)
        return Kept(self.names, self.index.copy(), self.is_pandas, columns, *marks)

    def with_column(self, name: str, values: np.ndarray) -> "Table":
        """The same with numbers under this name, in place of any column that has it."""
        if self.is_pandas:
            return Table(self._data.assign(**{name: values}))
        own = nw.new_series(name, values, backend=self._data.implementation)
        return Table(self._data.with_columns(own))

    def origin(self, kept: np.ndarray) -> Origin:
        """Where the rows that were `kept` came from."""
        return Origin(self.index if self.is_pandas else None, kept, self.column)

    def beside(self, values: Any, name: str) -> pd.Series:
        """Numbers that were passed apart from the frame, one for each of its rows."""
        if np.ndim(values) != 1 or len(values) != len(self.index):
            raise AutobiasError(
                f"{name} must be the name of a column, or hold one number for each of the "
                f"{len(self.index):,} rows; got shape {np.shape(values)}."
            )
        if not isinstance(values, pd.Series):
            values = pd.Series(np.asarray(values))
        elif self.is_pandas and (values := on_index(values, self.index, name)) is None:
            raise AutobiasError(
                f"The index of {name} does not match the data's. Align them, or pass an array to "
                "match rows by position."
            )
        return plain(values, name)


class Kept(Table):
    """What is left of a table: some of its columns, and the names of all."""

    def __init__(
        self,
        names: list[str],
        index: pd.Index,
        is_pandas: bool,
        columns: Mapping[str, pd.Series],
        arbitrary: Sequence[str],
        unordered: Sequence[str],
    ) -> None:
        self.names = names
        self.index = index
        self.is_pandas = is_pandas
        self._columns = columns
        self.arbitrary = set(arbitrary)
        self.unordered = set(unordered)

    def column(self, name: str) -> pd.Series:
        if name not in self.names:
            raise no_column(name, self.names)
        if name not in self._columns:
            raise AutobiasError(
                f"This fit kept only the columns that it uses, and not {name!r}. Pass the column "
                "itself, or to update() the whole frame as data=."
            )
        return self._columns[name]

    def frozen(self, used: Sequence[str]) -> Table:
        return self

    def record(self) -> dict[str, Any]:
        """The arguments that make it again."""
        marks = {"arbitrary": sorted(self.arbitrary), "unordered": sorted(self.unordered)}
        known = {"names": self.names, "index": self.index, "is_pandas": self.is_pandas}
        return known | {"columns": dict(self._columns)} | marks


def _is_long(value: Any) -> bool:
    return isinstance(value, int | np.integer) and abs(int(value)) >= _LONG


def _is_arrow(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.ArrowDtype)


def _from_narwhals(column: Any) -> pd.Series:
    if column.dtype.is_numeric():
        ends = column.min() or 0, column.max() or 0
        if column.dtype.is_float() or max(map(abs, ends)) < _LONG:
            return pd.Series(column.cast(nw.Float64).to_numpy())
    if column.dtype == nw.Categorical and column.implementation.is_pyarrow():
        return column.to_native().to_pandas()
    values = pd.Series(column.to_list(), dtype=object)
    if column.dtype == nw.Enum:
        return values.astype(pd.CategoricalDtype(column.dtype.categories, ordered=True))
    return values.astype("category") if column.dtype == nw.Categorical else values


def _as_column(values: Any) -> Any:
    """A dict's entry, kept from losing its levels' order or its digits on the way into pandas."""
    if isinstance(values, list | tuple) and any(_is_long(value) for value in values):
        return pd.array(values, dtype=object)
    if hasattr(values, "to_pylist"):
        return pd.arrays.ArrowExtensionArray(values)
    if not isinstance(values, pd.Series):
        series = nw.from_native(values, series_only=True, pass_through=True)
        if isinstance(series, nw.Series):
            return _from_narwhals(series).array
    return values


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    single = all(np.ndim(value) == 0 for value in data.values())
    try:
        columns = {name: _as_column(values) for name, values in data.items()}
        return pd.DataFrame(columns, index=[0] if single else None)
    except ValueError as error:
        raise AutobiasError(f"The columns do not make a table: {error}.") from error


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


def plain(column: pd.Series, name: str) -> pd.Series:
    """A column in one of the four forms that `Table.column` gives."""
    if _is_arrow(column) and hasattr(column.dtype.pyarrow_dtype, "index_type"):
        column = column.array.__arrow_array__().to_pandas()
    return _typed(column.reset_index(drop=True).rename(name))


def _typed(column: pd.Series) -> pd.Series:
    if is_factor(column):
        return column
    kind = pd.api.types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return column.astype("boolean")
    if kind in (*_NUMERIC_OBJECTS, "integer-na") or column.isna().all():
        floats = pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
        is_long = kind != "floating" and (floats.abs() >= _LONG).any()
        if not is_long or np.isinf(floats).any() or (floats % 1 > 0).any():
            return floats
        exact = [None if pd.isna(value) else int(value) for value in column.tolist()]
        return pd.Series(exact, column.index, object, column.name)
    return column.astype(object)


def is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def holds_long_integers(column: pd.Series) -> bool:
    """Whether a column from `Table.column` holds integers that floats would round."""
    return column.dtype == object and pd.api.types.infer_dtype(column) == "integer"


def rows_of(rows: pd.Series | pd.Index) -> str:
    """Name some rows, or those where a mask holds, by their position in the user's frame."""
    rows = rows if isinstance(rows, pd.Index) else rows.index[rows.to_numpy(bool)]
    return f"row{'s' if len(rows) > 1 else ''} {listing(rows)} (counting from 0)"


def _check_text(column: pd.Series) -> None:
    """Refuse text that stands for numbers or for missing values."""
    counts = column.value_counts(sort=False)
    marks = missing_marks(counts.index)
    numbers = number_labels(counts.index)
    escape = f"If they are categories, make the column categorical or write C({column.name})."
    if numbers and 2 * counts.loc[numbers].sum() > counts.drop(marks).sum():
        odd = counts.index[pd.to_numeric(counts.index, errors="coerce").isna()]
        shown = list(odd) or numbers
        raise AutobiasError(
            f"Column {column.name!r} holds numbers stored as text, such as "
            f"{listing(map(repr, shown[:3]))} in {rows_of(column.isin(shown[:3]))}, so it would "
            "become a factor. Convert it with pandas.to_numeric, or read the file with decimal=, "
            f"thousands= or na_values=. {escape}"
        )
    if marks:
        raise AutobiasError(
            f"Column {column.name!r} holds {listing(map(repr, marks))} in "
            f"{rows_of(column.isin(marks))}, which would become a level. If that marks a missing "
            f"value, replace it with None. {escape}"
        )


def settled(column: pd.Series, notes: list[str], declared: bool = False) -> pd.Series:
    """A column without gaps as numbers, booleans or a categorical, once its text has been checked.

    A column that was `declared` to hold labels may hold any text, and keeps whole numbers whole.
    Doubts are added to `notes`.
    """
    # Text may have stood only in rows that have been dropped.
    column = _typed(column) if column.dtype == object else column
    if column.dtype == "boolean":
        return column.astype(bool)
    if column.dtype == float:
        whole = declared and (column.abs() < _LONG).all() and (column % 1 == 0).all()
        return column.astype(int) if whole else column
    if holds_long_integers(column):
        if declared:
            return column.infer_objects()
        if column.astype(float).nunique() < column.nunique():
            notes.append(
                f"Column {column.name!r} holds integers so long that some became equal as floats. "
                f"If they are identifiers, write C({column.name}); otherwise subtract a baseline."
            )
        return column.astype(float)
    if not is_factor(column):
        kind = pd.api.types.infer_dtype(column)
        if kind != "string" and not kind.startswith("mixed") and not declared:
            raise AutobiasError(
                f"Column {column.name!r} holds {kind} values. Convert them to numbers, such as "
                f"days since a start. In a predictor, C({column.name}) uses them as categories."
            )
        column = column.map(str).astype(object) if kind.startswith("mixed") else column
        if not declared:
            _check_text(column)
    for message in lookalikes(column):
        if not is_factor(column):
            raise AutobiasError(f"{message} If they do differ, make the column categorical.")
        notes.append(f"{message} As the column is categorical, they were kept apart.")
    return column.astype("category")


def numbers(column: pd.Series, role: str, allow_infinite: bool = False) -> pd.Series:
    """A column that must hold numbers, as floats. `role` opens the message, and names it."""
    if pd.api.types.infer_dtype(np.asarray(column)) not in (*_NUMERIC_OBJECTS, "boolean"):
        raise AutobiasError(
            f"{role} must hold numbers, but holds {listing(map(repr, column.unique()), 4)}. "
            "Convert it to numbers, as with pandas.to_numeric."
        )
    column = column.astype(float)
    bad = column.isna() if allow_infinite else ~np.isfinite(column)
    if bad.any():
        raise AutobiasError(
            f"{role} is infinite or undefined in {rows_of(bad)}. Correct or remove those rows; a "
            "logarithm needs values above 0."
        )
    return column
