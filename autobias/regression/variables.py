"""A formula's variables, as in R's model frame: learnt from all rows, and then applied to any."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from autobias.core.errors import AutobiasError
from autobias.regression.expressions import ALIAS, SEQUENTIAL, Evaluation, placed, steps_of
from autobias.regression.formula import Language
from autobias.regression.frames import is_factor

# Frequencies are written out for a summary such as a median, up to this many rows.
_MOST_WRITTEN_OUT = 10**7
# Two evaluations differ only by rounding if they agree to this share of their size.
_SAME = 1e-7


class Values(NamedTuple):
    """A variable in some rows.

    Attributes:
        data: Numbers, booleans or a categorical; or a frame of numbers. It means nothing in `gaps`.
        metadata: formulaic's, on how it becomes columns.
    """

    data: Any
    gaps: np.ndarray
    metadata: Any

    @property
    def has_labels(self) -> bool:
        return self.data.ndim == 1 and is_factor(self.data)

    @property
    def is_boolean(self) -> bool:
        return self.data.ndim == 1 and self.data.dtype == bool

    @property
    def size(self) -> float:
        """Its largest finite number."""
        numbers = 0.0 if self.has_labels else np.asarray(self.data, float)
        return np.abs(np.nan_to_num(numbers, posinf=0, neginf=0)).max()

    def single(self, role: str) -> pd.Series:
        if self.data.ndim > 1:
            raise AutobiasError(f"{role} has {self.data.shape[1]} columns, but needs one.")
        return self.data

    def at(self, rows: np.ndarray | slice) -> "Values":
        """In the rows of a mask, or at some positions."""
        if not isinstance(rows, slice) and rows.dtype == bool and rows.all():
            return self
        return Values(self.data.iloc[rows], self.gaps[rows], self.metadata)

    def agrees_with(self, other: "Values", size: Any) -> bool:
        present = ~self.gaps
        if not np.array_equal(self.gaps, other.gaps):
            return False
        first, second = (np.asarray(values.data)[present] for values in (self, other))
        if first.shape != second.shape or self.has_labels or other.has_labels:
            return not present.any() or first.tolist() == second.tolist()
        return bool(np.isclose(first * 1.0, second * 1.0, 0, _SAME * size, equal_nan=True).all())


def _as_values(run: Evaluation, text: str, index: pd.Index, name: str) -> Values:
    data, gaps, metadata = placed(run(steps_of(text)), run.labels)
    data = data.reset_index(drop=True) if hasattr(data, "iloc") else data
    if gaps is None or np.shape(data)[:1] != (len(index),):
        # A single value is repeated.
        data = pd.Series(data, pd.RangeIndex(len(index)))
        gaps = data.isna().to_numpy()
    if data.ndim > 1:
        names = getattr(data, "columns", getattr(metadata, "column_names", None))
        data = pd.DataFrame(np.asarray(_numbers(data), float), index, names)
        return Values(data, gaps & ~(run.undefined & data.isna().any(axis=1).to_numpy()), metadata)
    data = pd.Series(data, copy=False)
    is_declared = metadata is not None and metadata.kind is Factor.Kind.CATEGORICAL
    if data.dtype.kind in "mM" and not is_declared and not ALIAS.fullmatch(text):
        raise ValueError(
            "it gives dates or durations. Make them numbers, as in (end - start).dt.days, or put "
            "them in C()."
        )
    if is_factor(data):
        data = data.mask(gaps) if gaps.any() else data
    elif is_declared or data.dtype.kind not in "biuf":
        data = data[~gaps].astype("category").reindex(data.index)
    else:
        # What is undefined is not missing, and is refused if its row is fitted.
        gaps = gaps & ~(run.undefined & data.isna().to_numpy())
    return Values(data.set_axis(index).rename(name), gaps, metadata)


def _numbers(data: Any) -> Any:
    return data.to_numpy(float, na_value=np.nan) if isinstance(data, pd.DataFrame) else data


def _probes(frame: pd.DataFrame) -> Iterator[np.ndarray]:
    """Sets of rows among which any summary, rank or neighbour would be another."""
    rows = np.arange(len(frame))
    yield from (rows[:1], rows[-1:], rows[::-2])
    for _, column in frame.items():
        missing = column.isna().to_numpy()
        keys = column if column.dtype == float else pd.factorize(column)[0]
        order = rows[~missing][np.argsort(np.asarray(keys)[~missing])]
        half = len(order) // 2
        yield from filter(len, (order[:1], order[-1:], order[:half], order[half:]))
        if missing.any():
            yield rows[missing]


@dataclass(frozen=True)
class Variable:
    """An expression, with what it learnt from the fit's data.

    Attributes:
        is_known: Whether it is known to go row by row, without being tried.
        witness: If it uses the caller's objects, the rows that it learnt from and its values there.
        integers: The type in which it sees columns of integers, if floats give it other values.
    """

    text: str
    language: Language
    state: dict[str, Any]
    is_known: bool = False
    witness: tuple[pd.DataFrame, Values] | None = None
    integers: Any = None

    @property
    def name(self) -> str:
        return self.language.restore(self.text)

    @property
    def columns(self) -> list[str]:
        return self.language.used([self.text])

    @classmethod
    def learn(
        cls, text: str, language: Language, frame: pd.DataFrame, counts: np.ndarray
    ) -> tuple["Variable", Values]:
        """From rows that each occur `counts` times; and its values in them."""
        if ALIAS.fullmatch(text) and (column := frame[language.restore(text)]).dtype == float:
            # Most terms are plain numbers, which have nothing to learn.
            return cls(text, language, {}, True), Values(column, np.isnan(column.to_numpy()), None)
        variable, values = cls._learnt(text, language, frame, counts)
        if language.borrows(text) and (rows := (counts > 0) & ~values.gaps).any():
            witness = frame.loc[rows, variable.columns], values.at(rows)
            variable = replace(variable, witness=witness)
        return variable, values

    @classmethod
    def _learnt(
        cls, text: str, language: Language, frame: pd.DataFrame, counts: np.ndarray
    ) -> tuple["Variable", Values]:
        labels = language.labels(frame)
        variable, values, run = cls(text, language, {})._typed(frame, counts, labels)
        variable = replace(variable, is_known=run.is_known)
        if language.lacks_labels and not run.is_known:
            # Any use of labels shows if they are repeated and reversed.
            others = pd.Index(np.arange(len(frame))[::-1] // 2)
            if not variable._gives(values, frame, counts, others):
                raise AutobiasError(
                    f"The term {variable.name!r} needs the labels of the rows, which a saved fit "
                    "does not keep. Make it a column, and pass the frame to update() as data=."
                )
        # Copies of a row have no place in a sequence.
        if np.all(counts == 1) or run.called & SEQUENTIAL:
            return variable, values
        if not run.has_summaries and variable.is_row_by_row(frame):
            return variable, values
        if counts.sum() > _MOST_WRITTEN_OUT:
            raise AutobiasError(
                f"The term {variable.name!r} rests on all the rows, and their weights stand for "
                f"over {_MOST_WRITTEN_OUT:,}. Use center, scale, poly or bs, which take any "
                "weights, or make the term a column before fitting."
            )
        whole = counts.astype(int)
        written = frame[variable.columns].iloc[np.repeat(np.arange(len(frame)), whole)]
        variable = replace(variable, state={})
        copies = variable._evaluated(written, np.ones(len(written)), labels.repeat(whole))[0]
        if variable.is_row_by_row(frame):
            return variable, variable(frame)
        data, gaps, metadata = copies.at(np.maximum(whole.cumsum() - 1, 0))
        return variable, Values(data.set_axis(frame.index), gaps | (whole == 0), metadata)

    def _typed(
        self, frame: pd.DataFrame, counts: np.ndarray, labels: pd.Index
    ) -> tuple["Variable", Values, Evaluation]:
        """Floats cannot overflow, so integers are kept only for such things as text."""
        has_integers = any(name in self.language.integers for name in self.columns)
        try:
            values, run = self._evaluated(frame, counts, labels)
        except AutobiasError:
            if not has_integers:
                raise
            return self._in_integers(frame, counts, labels)
        if has_integers and not run.is_known:
            try:
                whole = self._in_integers(frame, counts, labels)
            except AutobiasError:
                if all(frame[name].dtype.kind != "i" for name in self.columns):
                    return self, values, run
                # Another term's C() has kept a column whole.
                floats = replace(self, state={}, integers=float)
                return floats, *floats._evaluated(frame, counts, labels)
            is_cut = whole[1].size <= np.iinfo(np.int64).max < values.size
            if not (is_cut or whole[1].agrees_with(values, values.size)):
                return whole
        return self, values, run

    def _in_integers(
        self, frame: pd.DataFrame, counts: np.ndarray, labels: pd.Index
    ) -> tuple["Variable", Values, Evaluation]:
        whole = replace(self, state={}, integers="Int64")
        values, run = whole._evaluated(frame, counts, labels)
        # What has overflowed comes out otherwise in each other type of integer.
        others = (replace(self, integers=kind) for kind in ("Int32", object))
        if not any(other._gives(values, frame, counts, labels) for other in others):
            raise AutobiasError(
                f"The term {self.name!r} needs integers, and they overflow. Make it a column."
            )
        return whole, values, run

    def _gives(
        self, values: Values, frame: pd.DataFrame, counts: np.ndarray, labels: pd.Index
    ) -> bool:
        """Whether it has these values when it learns afresh."""
        with suppress(AutobiasError):
            found = replace(self, state={})._evaluated(frame, counts, labels)[0]
            return found.agrees_with(values, values.size)
        return False

    def _column(self, column: pd.Series) -> pd.Series:
        if self.integers is None or column.name not in self.language.integers:
            return column
        if column.dtype == float and (column % 1 > 0).any():
            raise ValueError(f"it needs whole numbers in {column.name!r}, as in the fit.")
        return column.astype("Int64").astype(self.integers) if column.dtype != object else column

    def _evaluated(
        self, frame: pd.DataFrame, counts: Any, labels: pd.Index
    ) -> tuple[Values, Evaluation]:
        language = self.language
        single = {language.alias(n) for n in self.columns if n in language.single}
        names = language.names_for(self.text)
        with language.explaining(self.text), np.errstate(all="ignore"):
            for name in self.columns:
                names[language.alias(name)] = self._column(frame[name]).set_axis(labels)
            run = Evaluation(names, labels, self.state, counts, single)
            return _as_values(run, self.text, frame.index, self.name), run

    def __call__(self, frame: pd.DataFrame) -> Values:
        """In rows that have no labels, which will do if it goes row by row."""
        return self._evaluated(frame, None, pd.RangeIndex(len(frame)))[0]

    def check_unchanged(self) -> None:
        """A snapshot cannot hold what a class, a module or another library's object keeps."""
        if self.witness is None:
            return
        frame, fitted = self.witness
        if not self(frame).agrees_with(fitted, fitted.size):
            raise AutobiasError(
                f"The term {self.name!r} no longer has the values that were fitted, so it cannot "
                "be used on other rows. Something that it reads has changed, or is random. Restore "
                "that, or make the term a column and fit again."
            )

    def is_row_by_row(self, frame: pd.DataFrame) -> bool:
        """Whether a fitted row's value stays the same among other rows, and without its label."""
        if self.is_known:
            return True
        frame = frame[self.columns]
        try:
            whole = self._evaluated(frame, None, self.language.labels(frame))[0]
            size = whole.size
            return all(
                self(frame.iloc[rows]).agrees_with(whole.at(rows), size) for rows in _probes(frame)
            )
        except AutobiasError:
            return False


def gaps_of(
    variables: Mapping[str, Variable],
    values: Mapping[str, Values],
    frame: pd.DataFrame,
    columns: Iterable[str],
) -> pd.DataFrame:
    """Where some variables and `columns` are missing, by the column to blame or else the term."""
    gaps = {name: frame[name].isna().to_numpy() for name in columns}
    for text, variable in variables.items():
        if (rest := values[text].gaps).any():
            for name in variable.columns:
                missing = frame[name].isna().to_numpy()
                gaps[name] = gaps.get(name, False) | (missing & values[text].gaps)
                rest = rest & ~missing
            gaps[variable.name] = gaps.get(variable.name, False) | rest
    names = [*frame.columns, *gaps]
    return pd.DataFrame({n: gaps[n] for n in names if n in gaps and gaps[n].any()}, frame.index)
