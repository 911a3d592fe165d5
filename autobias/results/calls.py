"""The call behind a fit of `el` or `indirect`: made again, made on other data, or saved."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError, listing, unwarned
from autobias.core.shapes import Key, Tree
from autobias.estimation.recipe import key_record, restored_key
from autobias.io.records import Encoder, Missing, Record, first_missing
from autobias.likelihood.columns import as_numbers, column_names, is_column, is_frame, take_rows
from autobias.likelihood.dependence import RowClusters, read_dependence
from autobias.likelihood.labels import shared_index
from autobias.likelihood.parameters import flatten
from autobias.likelihood.support import Support
from autobias.likelihood.weights import Weights, accepted
from autobias.results.storing import Given, layout_record, restored_layout

Kind = TypeVar("Kind", bound=type)


class Entry(NamedTuple):
    """A public function, and the names of its arguments that are the data."""

    function: Callable[..., Any]
    data: tuple[str, ...]


# A file may name these functions and these classes of settings, and no others.
FUNCTIONS: dict[str, Entry] = {}
SETTINGS: dict[str, type] = {"Support": Support, "Weights": Weights}
# Other names that files hold for them.
_ALIASES = {"quantile's quantity": "quantity"}
# The keys that mark a setting, and a frame or column that was polars'.
_SETTING = "autobias setting"
_POLARS = "autobias polars"


def setting(kind: Kind) -> Kind:
    """Let a file hold a dataclass of plain values, such as a correction."""
    SETTINGS[kind.__name__] = kind
    return kind


class Call(NamedTuple):
    """One of the `FUNCTIONS`, with the arguments that were given, by name."""

    name: str
    arguments: dict[str, Any]

    @property
    def data(self) -> Tree:
        """A tuple, where the data are several arguments."""
        parts = tuple(self.arguments[name] for name in FUNCTIONS[self.name].data)
        return parts if len(parts) > 1 else parts[0]

    def with_arguments(self, **others: Any) -> "Call":
        return Call(self.name, self.arguments | others)

    def with_data(self, data: Tree) -> "Call":
        names = FUNCTIONS[self.name].data
        parts = data if len(names) > 1 else (data,)
        return self.with_arguments(**dict(zip(names, parts, strict=True)))

    def takes(self, argument: str) -> bool:
        return argument in inspect.signature(FUNCTIONS[self.name].function).parameters

    def argument(self, name: str) -> Any:
        """As it was given, or else the function's default."""
        parameters = inspect.signature(FUNCTIONS[self.name].function).parameters
        return self.arguments.get(name, parameters[name].default)


def _made_before(name: str, arguments: dict[str, Any]) -> Call:
    if arguments.get("weights") is not None:
        arguments["weights"] = accepted(arguments["weights"])
    return Call(name, arguments)


def as_call(function: Callable[..., Any], positional: tuple, keywords: Mapping[str, Any]) -> Call:
    name = next(name for name, entry in FUNCTIONS.items() if entry.function is function)
    named = zip(inspect.signature(function).parameters, positional, strict=False)
    return _made_before(name, {**dict(named), **keywords})


def run_calls(calls: Sequence[Call]) -> Any:
    """The first call's fit, seen through the quantity of each later call."""
    fit = FUNCTIONS[calls[0].name].function(**calls[0].arguments)
    for call in calls[1:]:
        fit = fit.quantity(**call.arguments)
    return fit


# The same call on other data.


def repeated_rows(data: Tree, rows: np.ndarray) -> Tree:
    """The data at these positions. Frames stay frames, and lists lists."""

    def of_part(part: Any) -> Any:
        taken = take_rows(part, rows)
        return taken.reset_index(drop=True) if hasattr(taken, "iloc") else taken

    return jax.tree.map(of_part, data, is_leaf=is_column)


def for_drawn_data(call: Call, rows: np.ndarray | None) -> Call:
    """The call with its weights written out as these `rows`, and its clusters by position."""
    with unwarned():
        dependence = read_dependence(call.data, None, call.arguments.get("clusters"), None)[1]
    if rows is not None:
        call = call.with_data(repeated_rows(call.data, rows)).with_arguments(weights=None)
        if call.arguments.get("offset") is not None:
            call = call.with_arguments(offset=repeated_rows(call.arguments["offset"], rows))
    if not isinstance(dependence, RowClusters) or isinstance(call.arguments["clusters"], str):
        return call
    labels = dependence.index if rows is None else dependence.index[rows]
    if dependence.column is not None:
        import pandas

        # The name tells a statistic's own bootstrap which column holds the labels.
        labels = pandas.Series(labels, shared_index(call.data), name=dependence.column)
    return call.with_arguments(clusters=labels)


def _is_pair(data: Tree) -> bool:
    return isinstance(data, tuple) and len(data) == 2 and not is_column(data)


def has_covariates(call: Call) -> bool:
    """Whether the data are (y, x), so that a source may draw y alone."""
    return FUNCTIONS[call.name].data in (("data",), ("y", "x")) and _is_pair(call.data)


def covariates(call: Call) -> Tree:
    """The x of data (y, x), as the fit reads it. Other data have None."""
    if not has_covariates(call):
        return None
    # A ready-made regression leaves out a column of labels, where users' own functions keep it.
    is_own = FUNCTIONS[call.name].data == ("data",)
    return read_dependence(call.data, None, call.arguments.get("clusters"), None, is_own)[0][1]


def _drawn_columns(drawn: Tree, frame: Any, labels: Any) -> dict[Any, Any]:
    """A frame's columns, with those that were drawn in their places."""
    names = column_names(frame)
    if isinstance(drawn, Mapping):
        by_text = {str(name): name for name in names}
        if unknown := [name for name in drawn if str(name) not in by_text]:
            raise AutobiasError(
                f"The source drew {listing(unknown)}, but the fit's data have only the columns "
                f"{listing(names)}."
            )
        new = {by_text[str(name)]: values for name, values in drawn.items()}
    else:
        matrix = drawn.reshape(len(drawn), -1)
        is_unlabelled = isinstance(labels, str) and matrix.shape[1] == len(names) - 1
        wanted = [name for name in names if not (is_unlabelled and name == labels)]
        if matrix.shape[1] != len(wanted):
            raise AutobiasError(
                f"The source drew {matrix.shape[1]} column(s), but the fit's data have "
                f"{listing(names)}. Draw them all, or return a dict of those that change."
            )
        new = dict(zip(wanted, matrix.T, strict=True))
    return {name: new[name] if name in new else frame[name].to_numpy() for name in names}


def _like_frame(drawn: Tree, frame: Any, labels: Any, by_name: bool) -> Any:
    columns = _drawn_columns(drawn, frame, labels)
    lengths = {len(values) for values in columns.values()}
    if len(lengths) > 1:
        raise AutobiasError(
            f"The fit's data have {len(frame):,} rows, so a source that draws only some of their "
            "columns must draw as many."
        )
    if is_traced(drawn) and by_name:
        return {str(name): values for name, values in columns.items()}
    if is_traced(drawn):
        return jax.numpy.column_stack([as_numbers(values, "data") for values in columns.values()])
    if hasattr(frame, "iloc"):
        return type(frame)(columns, index=frame.index if lengths == {len(frame)} else None)
    import narwhals

    return narwhals.from_dict(columns, backend=narwhals.get_native_namespace(frame)).to_native()


def _like(drawn: Tree, original: Tree, labels: Any, by_name: bool) -> Tree:
    """Drawn arrays in the form of the fit's `own` data, which supply what was not drawn.

    A trace has no frames, so there one becomes a matrix or, `by_name`, a dict.
    """
    if is_frame(original):
        return _like_frame(drawn, original, labels, by_name)
    if isinstance(original, Mapping) and isinstance(drawn, Mapping) and set(drawn) <= set(original):
        new = {name: _like(part, original[name], labels, by_name) for name, part in drawn.items()}
        return {**original, **new}
    if (
        isinstance(original, tuple)
        and isinstance(drawn, tuple | list)
        and len(drawn) == len(original)
    ):
        parts = [_like(*pair, labels, by_name) for pair in zip(drawn, original, strict=True)]
        return getattr(type(original), "_make", tuple)(parts)
    forms: list[Any] = [jax.tree.structure(data, is_leaf=is_column) for data in (drawn, original)]
    if forms[0] != forms[1]:
        raise AutobiasError(
            f"The source drew data of the form {forms[0]}, but the fit's are {forms[1]}, where * "
            "is an array. It must draw one data set like the fit's."
        )
    if hasattr(original, "iloc") and not is_traced(drawn) and drawn.ndim == 1:
        return type(original)(
            drawn, original.index if len(drawn) == len(original) else None, name=original.name
        )
    return drawn


@dataclass(frozen=True)
class SameCall:
    """Fits a drawn data set by the `calls` that made a fit.

    Attributes:
        weighted_rows: The rows of a fit whose weights stand for another number of observations.
    """

    calls: tuple[Call, ...]
    weighted_rows: int | None = None

    def __call__(self, drawn: Tree, key: Key) -> Any:
        if np.shape(jax.tree.leaves(drawn)[0])[:1] == (self.weighted_rows,):
            raise AutobiasError(
                f"The source drew {self.weighted_rows:,} rows, as the fit has, but its weights "
                "are frequencies. Draw a row for each observation that they stand for."
            )
        try:
            return self._fitted(drawn, key, by_name=False)
        except AutobiasError:
            if not is_traced(drawn):
                raise
            # As in any fit, a frame is a matrix unless a function reads its columns by name.
            return self._fitted(drawn, key, by_name=True)

    def _fitted(self, drawn: Tree, key: Key, by_name: bool) -> Any:
        call, *quantities = self.calls
        labels = call.arguments.get("clusters")
        if has_covariates(call) and not isinstance(drawn, tuple | list):
            y, x = call.data
            data = _like(drawn, y, labels, by_name), x
        else:
            data = _like(drawn, call.data, labels, by_name)
        call = call.with_data(data)
        if call.takes("key"):
            call = call.with_arguments(key=key)
        return run_calls([call, *quantities])


# Calls in files.


def _is_setting(value: Any) -> bool:
    return SETTINGS.get(type(value).__name__) is type(value)


def _plain(value: Any) -> Any:
    """With settings, and other libraries' tables and columns, as types that a record holds."""
    if _is_setting(value):
        values = {field.name: _plain(getattr(value, field.name)) for field in fields(value)}
        return {_SETTING: type(value).__name__, "values": values}
    if type(value) is dict:
        return {name: _plain(part) for name, part in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_plain, value))
    if type(value).__module__.startswith("pandas") or np.isscalar(value):
        return value
    if is_frame(value) or hasattr(value, "to_frame"):
        import pandas

        table = value if is_frame(value) else value.to_frame()
        columns = pandas.DataFrame({name: table[name].to_numpy() for name in column_names(table)})
        is_polars = type(value).__module__.startswith("polars")
        plain = columns if is_frame(value) else columns.iloc[:, 0]
        return {_POLARS: plain} if is_polars else plain
    return np.asarray(value) if isinstance(value, range) or hasattr(value, "__array__") else value


def _in_polars(table: Any) -> Any:
    """A statistic may use the library's own methods. Where it is missing, pandas will do."""
    try:
        import polars
    except ImportError:
        return table
    if is_frame(table):
        return polars.DataFrame([_in_polars(column) for _, column in table.items()])
    values = table.to_numpy()
    return polars.Series(table.name, values.tolist() if values.dtype == object else values)


def _from_plain(value: Any) -> Any:
    if type(value) is dict and _POLARS in value:
        return _in_polars(value[_POLARS])
    if type(value) is dict and _SETTING in value:
        return SETTINGS[value[_SETTING]](**_from_plain(value["values"]))
    if type(value) is dict:
        return {name: _from_plain(part) for name, part in value.items()}
    return type(value)(map(_from_plain, value)) if type(value) in (list, tuple) else value


def _holds_code(value: Any) -> bool:
    encode = Encoder()
    encode(value)
    return bool(encode.foreign)


def call_record(call: Call) -> Record:
    """Arguments that hold code are left for the encoder to mark."""
    given = dict(call.arguments)
    record: Record = {"function": call.name}
    if "key" in given:
        record["key"] = key_record(given.pop("key"))
    arguments = {name: _plain(value) for name, value in given.items()}
    if _holds_code(arguments.get("init")):
        # `load` is given only the class, so the values must come from the file.
        flat, layout = flatten(given["init"], "init")
        record["init"] = {"values": flat, "parameters": layout_record(layout)}
        del arguments["init"]
    return record | {"arguments": arguments}


class Wanted(NamedTuple):
    """The argument of the call with this `number` that held code."""

    number: int
    argument: str


def wanted_code(records: Sequence[Record]) -> dict[str, Wanted]:
    """What `load` needs again, by its name in `model=`. A second `tau` is "tau2"."""
    wanted: dict[str, Wanted] = {}
    for number, record in enumerate(records):
        for argument, value in record["arguments"].items():
            if first_missing(value):
                earlier = sum(other.argument == argument for other in wanted.values())
                wanted[f"{argument}{earlier + 1}" if earlier else argument] = Wanted(
                    number, argument
                )
    return wanted


def lacks_class(records: Sequence[Record]) -> bool:
    """Whether `init` was of a class of the user's own."""
    return "init" in records[0] and isinstance(first_missing(records[0]["init"]), Missing)


def how_to_load(records: Sequence[Record]) -> str | None:
    """The call of `load` that gives the code again, if any is needed."""
    names = list(wanted_code(records))
    entries = ", ".join(f'"{name}": ...' for name in names)
    passed = [f"model={{{entries}}}"] * bool(names) + ["init=..."] * lacks_class(records)
    return f"autobias.load(path, {', '.join(passed)})" if passed else None


def _check_known(record: Record) -> None:
    name = record["function"]
    if name not in FUNCTIONS:
        raise AutobiasError(f"This fit was made by {name!r}, which is new. Upgrade autobias.")
    try:
        inspect.signature(FUNCTIONS[name].function).bind_partial(**record["arguments"])
    except TypeError as error:
        raise AutobiasError(
            f"This fit's call of {name} is new ({error}). Upgrade autobias."
        ) from error


def restored_calls(records: Sequence[Record], given: Given) -> list[Call]:
    """The inverse of `call_record`, with the code that was `given` again."""
    records = [r | {"function": _ALIASES.get(r["function"], r["function"])} for r in records]
    for record in records:
        _check_known(record)
    wanted = wanted_code(records)
    code = {} if given.model is None else given.model
    if not isinstance(code, Mapping) or not set(code) <= set(wanted):
        code = dict.fromkeys(wanted, code) if len(wanted) == 1 else None
    if code is None or set(code) != set(wanted) or (lacks_class(records) and given.init is None):
        usage = how_to_load(records)
        raise AutobiasError(
            f"Pass each of your own arguments as it was in the fit: {usage}."
            if usage
            else "This fit used no code of yours. Leave model= out."
        )
    calls = [
        _made_before(record["function"], _from_plain(record["arguments"])) for record in records
    ]
    for name, (number, argument) in wanted.items():
        calls[number].arguments[argument] = code[name]
    if "key" in records[0]:
        calls[0].arguments["key"] = restored_key(records[0]["key"])
    if init := records[0].get("init"):
        layout = restored_layout(init["parameters"], given.init)
        calls[0].arguments["init"] = layout.unflatten(init["values"])
    return calls
