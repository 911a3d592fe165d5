"""Evaluates an expression of a formula with R's meaning, one operation at a time.

Python's meaning differs in three ways that would give a wrong design. A missing value compares as
False, booleans add as a logical OR, and a summary such as `x.mean()` would be taken afresh from
whatever rows are to be predicted. So each value carries its gaps, arithmetic counts booleans, and
summaries are remembered, like the knots of a spline. All else is as in pandas: values keep their
labels and their order from step to step, and only the last is `placed` in the rows.
"""

import ast
import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from types import CodeType
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from formulaic import FactorValues

from autobias.core.closures import is_users
from autobias.core.syntax import parse_expression
from autobias.likelihood.columns import beside_single, in_single, read_column
from autobias.regression.frames import as_times
from autobias.regression.transforms import PROVIDED, WEIGHTED

ALIAS = re.compile(r"_column(\d+)_")

# Functions and methods whose result in a row rests on the rows around it.
SEQUENTIAL = frozenset(
    {
        *("shift", "lag", "roll", "diff", "pct_change", "rolling", "expanding", "ewm", "ffill"),
        *("bfill", "interpolate", "cumsum", "cumprod", "cummax", "cummin", "cumcount"),
    }
)
# These say for themselves what becomes of a missing value. Any other gives a missing result.
FOR_GAPS = SEQUENTIAL | {
    *("fillna", "isna", "isnull", "notna", "notnull", "isnan", "isfinite", "nan_to_num"),
    *("combine_first", "fmax", "fmin", "nansum", "nanmean", "nanmedian", "nanmax", "nanmin"),
}
# These pass the gaps of their values on, and a choice is missing where its condition is.
_CHOICES = ("where", "mask")
_PASSING = (
    *("replace", "groupby", "sort_values", "sort_index", "reset_index", "droplevel", "reindex"),
    *("index", "iloc", "loc", "head", "tail", "take", *_CHOICES),
)
_FILLING = ("fillna", "ffill", "bfill")
_LOGICAL = (ast.BitAnd, ast.BitOr, ast.Invert)
_ARITHMETIC = ("add", "sub", "radd", "rsub")
# These jump where numbers meet, so they see single precision as it was stored.
_MEETING = (
    *("lt", "le", "gt", "ge", "eq", "ne", "between", "isin", "floor", "ceil", "trunc"),
    *("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"),
)
# A gap of this share of a result's size is more than single precision's rounding.
_JUMP = 1e-3
# Parts that are not evaluated by themselves, and those that bind names or may skip an operand.
_OPEN = (ast.List, ast.Tuple, ast.Dict)
_CLOSED = (
    *(ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp),
    *(ast.IfExp, ast.BoolOp, ast.JoinedStr),
)
_ARRAYS = (pd.Series, pd.DataFrame, np.ndarray, pd.Index, pd.api.extensions.ExtensionArray)
_UNCLEAR = (
    "the labels of its values do not tell which row each belongs to. Make it a column before "
    "fitting."
)
_BY_ROW = tuple(PROVIDED[name] for name in ("I", "C", "exp10"))


class Step(NamedTuple):
    """One operation.

    Attributes:
        code: Does it, given the `inputs` by their names. A column has none.
        operator: The class of its operator, or else of its node.
        name: That of the function or method that it calls, or of the attribute that it takes.
        function: Gives that function, unless it is a method of an input.
        first: The name of the input that is its first argument, or that it subscripts.
    """

    text: str
    code: CodeType | None
    inputs: Mapping[str, "Step"]
    operator: type
    name: str = ""
    function: CodeType | None = None
    first: str = ""


class Value(NamedTuple):
    """A result, whose entries mean nothing in its `gaps`, in its own order. A summary has none.

    Attributes:
        metadata: formulaic's, on how it becomes columns.
    """

    data: Any
    gaps: np.ndarray | None
    metadata: Any = None


def _columns_in(node: ast.AST) -> list[str]:
    return [n.id for n in ast.walk(node) if isinstance(n, ast.Name) and ALIAS.fullmatch(n.id)]


def _compiled(node: Any) -> CodeType:
    return compile(ast.fix_missing_locations(ast.Expression(node)), "<formula>", "eval")


class _Inputs(ast.NodeTransformer):
    """Puts a name in place of each operand that uses a column, and marks the others."""

    def __init__(self, method: ast.AST | None) -> None:
        self.found = dict[str, Step]()
        self.method = method

    def visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.keyword | ast.Starred | ast.Slice):
            return self.generic_visit(node)
        if isinstance(node, ast.expr) and not _columns_in(node):
            return ast.Call(ast.Name("_constant_", ast.Load()), [node], [])
        if isinstance(node, (ast.Name, *_CLOSED)) or not _columns_in(node):
            self.found |= {name: Step(name, None, {}, ast.Name) for name in _columns_in(node)}
            return node
        if isinstance(node, _OPEN) or node is self.method:
            return self.generic_visit(node)
        name = f"_input{len(self.found)}_"
        self.found[name] = _step(node)
        return ast.Name(name, ast.Load())


def _step(node: Any) -> Step:
    text = ast.unparse(node)
    if ALIAS.fullmatch(text):
        return Step(text, None, {}, ast.Name)
    if isinstance(node, ast.Compare) and any(
        isinstance(getattr(side, "op", None), ast.BitAnd | ast.BitOr)
        for side in (node.left, *node.comparators)
    ):
        raise ValueError("& and | bind before a comparison, so put each comparison in brackets.")
    is_call = isinstance(node, ast.Call)
    name = getattr(node.func, "attr", getattr(node.func, "id", "")) if is_call else ""
    function = _compiled(node.func) if is_call and not _columns_in(node.func) else None
    inputs = _Inputs(node.func if is_call and isinstance(node.func, ast.Attribute) else None)
    node = inputs.visit(node) if isinstance(node, _CLOSED) else inputs.generic_visit(node)
    first = getattr(node.args[0], "id", "") if is_call and node.args else ""
    first = getattr(node.value, "id", "") if isinstance(node, ast.Subscript) else first
    name = getattr(node, "attr", name)
    if is_call:
        node.keywords.append(ast.keyword(None, ast.Name("_learning_", ast.Load())))
    operator = type(getattr(node, "op", node))
    return Step(text, _compiled(node), inputs.found, operator, name, function, first)


@lru_cache(maxsize=4096)
def steps_of(text: str) -> Step:
    """The last operation of an expression over aliases."""
    return _step(parse_expression(text).body)


def _users_code(function: Any) -> CodeType | None:
    code = getattr(getattr(function, "func", function), "__code__", None)
    return code if code and is_users(code.co_filename) else None


def names_in(function: Any) -> set[str]:
    """Those that the code of a user's function mentions, which tell whether it minds gaps."""
    # A library's function may look for gaps only to code them as −1, or to spread them.
    return set(code.co_names) if (code := _users_code(function)) else set()


def _has_rows(data: Any, rows: int) -> bool:
    return isinstance(data, _ARRAYS) and data.shape[:1] == (rows,)


def _is_summary(data: Any, rows: int) -> bool:
    if isinstance(data, list | tuple | dict):
        parts = data.values() if isinstance(data, dict) else data
        return all(_is_summary(part, rows) for part in parts)
    return rows not in data.shape if isinstance(data, _ARRAYS) else pd.api.types.is_scalar(data)


def _taken(data: Any, rows: np.ndarray) -> Any:
    return data.iloc[rows] if hasattr(data, "iloc") else data[rows]


def _are_in_step(*parts: Any) -> bool:
    """Whether those that have labels have the same ones in the same order."""
    found = [part.index for part in parts if isinstance(part, pd.Series | pd.DataFrame)]
    return all(index.equals(found[0]) for index in found[1:])


def _is_numbered(data: Any, rows: int) -> bool:
    """Whether it has the index that pandas gives to a new Series."""
    index = getattr(data, "index", None)
    return isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(rows))


def _aligned(data: Any, labels: pd.Index) -> Any:
    """A Series or a frame in the order of these rows, with gaps in those that it lacks."""
    if data.index.equals(labels):
        return data
    # An operation on groups puts their keys before the labels.
    keys = data.index.nlevels - labels.nlevels
    if keys > 0 and labels.is_unique and data.index.names[keys:] == labels.names:
        data = data.droplevel(list(range(keys)))
    is_alike = data.index.nlevels == labels.nlevels and data.index.is_unique
    if not (is_alike and data.index.isin(labels).all()):
        raise ValueError(_UNCLEAR)
    return data.reindex(labels)


def placed(value: Value, labels: pd.Index) -> Value:
    """In the rows that its labels name, if it has any."""
    data, gaps, metadata = value
    is_whole = gaps is not None and _has_rows(data, len(labels))
    if not isinstance(data, pd.Series | pd.DataFrame) or (is_whole and data.index.equals(labels)):
        return value
    missing = pd.Series(gaps if is_whole else _missing(data), data.index)
    found = _aligned(data.astype("boolean") if _kind(data) == "b" else data, labels)
    return Value(_filled(found), _aligned(missing, labels).ne(False).to_numpy(), metadata)


def _kind(data: Any) -> str:
    return getattr(getattr(data, "dtype", None), "kind", "")


def _changed(change: Callable[[Any], np.ndarray], value: Any) -> Any:
    """The same with a `change` to any floats in it."""
    if type(value) in (list, tuple, set):
        return type(value)(_changed(change, part) for part in value)
    if type(value) is dict:
        return dict(_changed(change, item) for item in value.items())
    if isinstance(value, float | np.floating):
        return float(change(float(value)))
    if isinstance(value, pd.IntervalIndex):
        ends = (_changed(change, end) for end in (value.left, value.right))
        return pd.IntervalIndex.from_arrays(*ends, value.closed)
    if _kind(value) != "f":
        return value
    floats = change(np.asarray(value, float))
    return pd.Series(floats, value.index, name=value.name) if hasattr(value, "iloc") else floats


def _missing(data: Any) -> np.ndarray:
    missing = np.asarray(pd.isna(data))
    return np.asarray(missing.any(axis=tuple(range(1, missing.ndim))))


def _filled(data: Any) -> Any:
    """Nullable booleans and numbers in NumPy's types, where comparing them gives no third value."""
    if isinstance(data, pd.Series) and hasattr(data.dtype, "numpy_dtype") and _kind(data) in "biuf":
        blank = {"b": False, "f": np.nan}.get(_kind(data), 0)
        values = data.to_numpy(data.dtype.numpy_dtype, na_value=blank)
        return pd.Series(values, data.index, name=data.name)
    return data


def _masked(value: Value) -> Any:
    """With its gaps showing."""
    data, gaps, _ = value
    if gaps is None or not gaps.any() or not _has_rows(data, len(gaps)):
        return data
    if isinstance(data, np.ndarray):
        is_text = _kind(data) not in "biuf"
        return np.where(gaps, np.array(None) if is_text else np.nan, data.T).T
    if not hasattr(data, "iloc"):
        return _masked(Value(pd.Series(data), gaps)).array
    data = data.astype("boolean") if _kind(data) == "b" else data
    return data.mask(np.broadcast_to(gaps, data.shape[::-1]).T)


def _unwrapped(data: Any, labels: pd.Index) -> tuple[Any, Any]:
    """A result as pandas or NumPy holds it, and any metadata."""
    metadata = None
    if isinstance(data, FactorValues):
        metadata = data.__formulaic_metadata__
        data = data.__wrapped__
    if isinstance(data, list) and len(data) == len(labels):
        data = np.fromiter(data, object)
    if isinstance(data, dict) and data and all(np.ndim(part) == 1 for part in data.values()):
        data = pd.DataFrame({key: np.asarray(part) for key, part in data.items()})
        data = data.set_axis(labels) if len(data) == len(labels) else data
    return np.asarray(data) if isinstance(data, jax.Array) else data, metadata


class Evaluation:
    """One expression on one set of rows.

    Args:
        names: The columns by their aliases, and all else that it may use.
        labels: The index of the columns.
        state: What its summaries and transforms learnt, by their text.
        counts: How often each row occurs, if they are to learn now.
        single: The aliases of the columns that came in single precision.

    Attributes:
        called: The names of the functions and methods that it called, and those in their code.
        has_summaries: Whether it learnt something for which each row counted once.
        is_known: Whether each operation is known to go row by row, given the state.
        undefined: Where arithmetic on numbers gave none, as the logarithm of −1 does.
    """

    def __init__(
        self,
        names: Mapping[str, Any],
        labels: pd.Index,
        state: dict[str, Any],
        counts: np.ndarray | None,
        single: set[str],
    ) -> None:
        self._names = dict(names)
        self._single = single
        self.labels = labels
        self._rows = len(labels)
        self._state = state
        self._counts = counts
        self.called = set[str]()
        self.has_summaries = False
        self.is_known = True
        self.undefined = np.zeros(len(labels), bool)

    def __call__(self, step: Step) -> Value:
        if step.code is None:
            column = as_times(self._names[step.text])
            return Value(_filled(column), _missing(column))
        if isinstance(known := self._state.get(step.text), Value):
            return known
        inputs = {name: self(each) for name, each in step.inputs.items()}
        done = self._done_in_single if self._is_single(step, inputs) else self._done
        data, gaps, metadata = done(step, inputs)
        if self._counts is not None and _is_summary(data, self._rows):
            self.has_summaries = True
            self._state[step.text] = Value(data, None)
            return self._state[step.text]
        if not _has_rows(data, self._rows):
            return Value(data, gaps)
        gaps = gaps | _missing(data)
        if data.ndim == 1 and data.dtype == object:
            # As after a gap in booleans.
            column = read_column(np.where(gaps, np.array(None), np.asarray(data)))
            if column.values.dtype.kind in "biuf":
                labels = self._labels_of([data, *(value.data for value in inputs.values())])
                data = pd.Series(column.values, labels)
        return Value(_filled(data), gaps, metadata)

    def _labels_of(self, parts: Iterable[Any], rows: int = 0) -> pd.Index:
        """Those of the first part that has one for each row, or for each of so many `rows`."""
        rows = rows or self._rows
        found = (p.index for p in parts if _has_rows(p, rows) and hasattr(p, "iloc"))
        return next(found, self.labels[:rows])

    def _is_single(self, step: Step, inputs: Mapping[str, Value]) -> bool:
        """Whether the numbers in its rows are all such as pandas would hold in single precision."""
        found = []
        for name, value in inputs.items():
            if self._single and _kind(value.data) == "f":
                used = {match[0] for match in ALIAS.finditer(step.inputs[name].text)}
                is_picked = bool(used & self._single) and np.array_equal(
                    in_single(value.data), value.data, equal_nan=True
                )
                found.append(used <= self._single or is_picked)
        return bool(found) and all(found)

    def _done_in_single(
        self, step: Step, inputs: Mapping[str, Value]
    ) -> tuple[Any, np.ndarray, Any]:
        """`_done`, in double precision but for ties, which are those of single precision."""

        def done(change: Callable[[Any], np.ndarray]) -> tuple[Any, np.ndarray, Any]:
            changed = {n: v._replace(data=_changed(change, v.data)) for n, v in inputs.items()}
            return self._done(step, changed, change)

        if step.operator is ast.Compare or step.name in _MEETING:
            return done(in_single)
        data, gaps, metadata = self._done(step, inputs, beside_single)
        if step.operator is ast.Sub and _kind(data) == "f":
            return data * (done(in_single)[0] != 0), gaps, metadata
        function = step.function and eval(step.function, self._names)
        if _users_code(function) and _has_rows(data, self._rows):
            # Its own constants are out of reach, so it is asked again with the column as stored.
            stored = {
                name: value._replace(data=_changed(partial(np.asarray, dtype="f4"), value.data))
                for name, value in inputs.items()
            }
            other = self._done(step, stored)
            if _kind(data) != "f":
                return other
            size = np.abs(np.nan_to_num(np.asarray(data), posinf=0, neginf=0)).max()
            jumps = np.abs(np.asarray(other[0]) - np.asarray(data)) > _JUMP * size
            if jumps.any() and np.isfinite(np.asarray(other[0])[jumps]).all():
                return other
        return data, gaps, metadata

    def _run(
        self, step: Step, inputs: Mapping[str, Any], rows: int = 0, **learning: Any
    ) -> tuple[Any, Any]:
        """On all the rows, or on inputs that have so many `rows`."""
        assert step.code is not None
        result = eval(step.code, {**self._names, **inputs, "_learning_": learning})
        labels = self._labels_of(inputs.values(), rows)
        parts = [part for part in inputs.values() if _has_rows(part, len(labels))]
        data, metadata = _unwrapped(result, labels)
        is_new = step.function and _is_numbered(data, len(labels))
        if is_new and not data.index.equals(labels) and _are_in_step(*parts):
            # A function's new Series goes by position, unless positions are labels too.
            if not data.index.isin(labels).all():
                data = data.set_axis(labels)
            elif not self.labels.equals(pd.RangeIndex(self._rows)):
                raise ValueError(_UNCLEAR)
        return data, metadata

    def _done(
        self, step: Step, inputs: Mapping[str, Value], change: Callable[..., Any] | None = None
    ) -> tuple[Any, np.ndarray, Any]:
        """The result, the gaps that it inherits and its metadata. `change` is made to constants."""
        self._names["_constant_"] = partial(_changed, change) if change else lambda value: value
        function = step.function and eval(step.function, self._names)
        names = {step.name} | names_in(function)
        self.called |= names
        is_weighted = any(function is each for each in WEIGHTED.values())
        remembers = is_weighted or hasattr(function, "__is_stateful_transform__")
        if (remembers or function is PROVIDED["C"]) and step.first in inputs:
            # These drop the labels.
            inputs = {**inputs, step.first: placed(inputs[step.first], self.labels)}
        data = {name: value.data for name, value in inputs.items()}
        none = np.zeros(self._rows, bool)
        gaps = np.any([none, *(v.gaps for v in inputs.values() if v.gaps is not None)], axis=0)
        is_ufunc = isinstance(function, np.ufunc) or function is abs or function is PROVIDED["log"]
        is_operator = issubclass(step.operator, ast.operator | ast.unaryop)
        is_listed = any(function is each for each in (*_BY_ROW, *WEIGHTED.values()))
        self.is_known &= is_ufunc or is_operator or is_listed or step.operator is ast.Compare
        self.is_known &= step.operator is not ast.MatMult
        by_row = [value.data for value in inputs.values() if value.gaps is not None]
        is_slice = step.operator is ast.Subscript and _has_rows(data.get(step.first), self._rows)
        if names & FOR_GAPS or step.name in _PASSING or is_slice:
            shown = {name: _masked(value) for name, value in inputs.items()}
            if step.name in _CHOICES and step.first in inputs:
                shown[step.first] = data[step.first]
                none = none if (unsure := inputs[step.first].gaps) is None else unsure
            result = self._run(step, shown)[0]
            if none.any() and not _are_in_step(result, data[step.first]):
                raise ValueError(_UNCLEAR)
            if step.name in _FILLING and by_row and _kind(by_row[0]) == "i":
                result = result.astype("Int64") if (result % 1).max() == 0 else result
            return result, none, None
        if step.operator in _LOGICAL:
            return *self._logical(step, inputs, gaps), None
        if step.operator is ast.BitXor and not all(_kind(part) == "b" for part in data.values()):
            raise ValueError("^ is not a power here.")
        is_logical = step.operator is ast.BitXor or step.name.startswith(("logical", "bit", "inv"))
        if (is_operator or is_ufunc or step.name in _ARITHMETIC) and not is_logical:
            return *self._arithmetic(step, inputs, gaps), None
        if function is PROVIDED["I"] and step.first in inputs:
            return data[step.first], gaps, inputs[step.first].metadata
        may_fail = step.operator is ast.Call or (step.operator is ast.Subscript and not step.first)
        if gaps.any() and not _are_in_step(*by_row):
            raise ValueError(_UNCLEAR)
        if remembers:
            result, metadata = self._transformed(step, inputs, gaps, is_weighted)
        elif may_fail and gaps.any() and not (is_listed or function is len):
            result, metadata = self._around_gaps(step, inputs, gaps)
            if _has_rows(result, self._rows) and not _are_in_step(result, *by_row):
                labels = self._labels_of(by_row)
                order = _aligned(pd.Series(np.arange(self._rows), result.index), labels)
                gaps = gaps[np.argsort(order.to_numpy())]
        else:
            result, metadata = self._run(step, data)
        return result, gaps, metadata

    def _arithmetic(
        self, step: Step, inputs: Mapping[str, Value], gaps: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        """Booleans count, and integers stay integers only where that changes no value."""

        def cast(kinds: str, to: type) -> dict[str, Any]:
            found = {name: value.data for name, value in inputs.items()}
            return {n: v.astype(to) if _kind(v) in set(kinds) else v for n, v in found.items()}

        kinds = {_kind(value.data) for value in inputs.values()}
        numbers = cast("biu", float) if kinds <= set("biuf") else cast("b", int)
        result = self._run(step, numbers)[0]
        if kinds <= set("biu"):
            with suppress(ValueError, OverflowError):
                whole = self._run(step, cast("biu", int))[0]
                result = whole if np.array_equal(whole, result) else result
        if not _are_in_step(result, *(v.data for v in inputs.values() if v.gaps is not None)):
            # pandas has matched the operands by their labels, so their gaps must go with them.
            shown = {n: _masked(v._replace(data=numbers[n])) for n, v in inputs.items()}
            return self._run(step, shown)[0] if gaps.any() else result, np.zeros_like(gaps)
        if _has_rows(result, self._rows) and (undefined := _missing(result) & ~gaps).any():
            labels = self._labels_of([result])
            with suppress(ValueError):
                self.undefined |= _aligned(pd.Series(undefined, labels), self.labels).eq(1).values
        return result, gaps

    def _logical(
        self, step: Step, inputs: Mapping[str, Value], gaps: np.ndarray
    ) -> tuple[Any, np.ndarray]:
        """Any number but 0 is true, and one operand may decide whatever the other is."""
        if len(inputs) < 2 and step.operator is not ast.Invert:
            return self._run(step, {name: value.data for name, value in inputs.items()})[0], gaps
        truths = {name: value.data != 0 for name, value in inputs.items()}
        if gaps.any() and not _are_in_step(*truths.values()):
            shown = {n: _masked(v._replace(data=truths[n])) for n, v in inputs.items()}
            return self._run(step, shown)[0], np.zeros_like(gaps)
        for name, value in inputs.items():
            if step.operator is not ast.Invert and value.gaps is not None and gaps.any():
                decides = np.asarray(truths[name]) == (step.operator is ast.BitOr)
                gaps = gaps & ~(decides & ~value.gaps)
        return self._run(step, truths)[0], gaps

    def _on(
        self, rows: np.ndarray, step: Step, inputs: Mapping[str, Value], **learning: Any
    ) -> tuple[Any, Any]:
        """A call on some rows alone. In the others its result repeats a neighbour's."""
        if rows.all():
            return self._run(step, {name: v.data for name, v in inputs.items()}, **learning)
        places = np.flatnonzero(rows)
        some = {n: v.data if v.gaps is None else _taken(v.data, places) for n, v in inputs.items()}
        result, metadata = self._run(step, some, len(places), **learning)
        nearest = np.maximum(rows.cumsum() - 1, 0)
        labels = self._labels_of(value.data for value in inputs.values())

        def widened(part: Any) -> Any:
            if not _has_rows(part, len(places)):
                return part
            if not hasattr(part, "iloc"):
                return part[nearest]
            if part.index.equals(labels[places]):
                return part.iloc[nearest].set_axis(labels)
            return part

        return tuple(map(widened, result)) if type(result) is tuple else widened(result), metadata

    def _transformed(
        self, step: Step, inputs: Mapping[str, Value], gaps: np.ndarray, is_weighted: bool
    ) -> tuple[Any, Any]:
        """A call of a transform that remembers, which learns from the rows that count."""
        if gaps.all():
            return np.full(self._rows, np.nan), None
        state = self._state.setdefault(step.text, {})
        weighted: dict[str, Any] = {"_counts": None} if is_weighted else {}
        call: Callable[..., Any] = partial(
            self._on, step=step, inputs=inputs, _state=state, **weighted
        )
        if self._counts is not None:
            # The knots of cubic splines rest only on which values occur.
            is_cubic = step.name in ("cr", "cs", "cc") and "constraints" not in step.text
            self.has_summaries |= not (is_weighted or is_cubic)
            rows = ~gaps & (self._counts > 0)
            if step.first in inputs and _kind(values := inputs[step.first].data) == "f":
                rows &= np.isfinite(np.asarray(values)).reshape(self._rows, -1).all(axis=1)
            counts: dict[str, Any] = {"_counts": self._counts[rows]} if is_weighted else {}
            learnt = call(rows, **counts)
            if not np.array_equal(rows, ~gaps):
                # Rows that do not count may lie where the transform is not defined.
                with suppress(ValueError):
                    return call(~gaps)
            return _masked(Value(learnt[0], ~rows)), learnt[1]
        return call(~gaps)

    def _around_gaps(
        self, step: Step, inputs: Mapping[str, Value], gaps: np.ndarray
    ) -> tuple[Any, Any]:
        """A call that may not expect gaps is spared them, unless it looks from row to row."""
        shown = {name: _masked(value) for name, value in inputs.items()}
        if not all(v.gaps is None or _has_rows(v.data, self._rows) for v in inputs.values()):
            return self._run(step, shown)
        if gaps.all():
            return np.full(self._rows, np.nan), None
        spared = self._on(~gaps, step, inputs)
        with suppress(TypeError, ValueError, LookupError, AttributeError):
            whole = self._run(step, shown)
            if not _has_rows(whole[0], self._rows):
                # Such as differences, which are one fewer than the rows.
                is_long = isinstance(whole[0], _ARRAYS) and whole[0].shape != np.shape(spared[0])
                return whole if is_long and step.name != "unique" else spared
            if not (_has_rows(spared[0], self._rows) and _are_in_step(whole[0], spared[0])):
                return whole
            # A gap that spreads to some other rows shows that the function minds their order.
            spread = _missing(whole[0])[~gaps]
            if not spread.all() and np.any(spread & ~_missing(spared[0])[~gaps]):
                return whole
        return spared
