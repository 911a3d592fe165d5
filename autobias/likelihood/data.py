"""Turns data as people hold them into checked arrays."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError, check_count, rows_where
from autobias.likelihood.labels import Origin


class Data(NamedTuple):
    """Responses (None when only a design is given), covariates and frequency weights."""

    y: Any
    x: Any
    weights: Any
    n: int
    origin: Origin = Origin()


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def is_column(node: Any) -> bool:
    """Lists, and tuples of plain numbers, are data; other containers hold several variables."""
    if isinstance(node, tuple) and node:
        return all(np.isscalar(item) for item in node)
    return isinstance(node, list)


def as_numbers(value: Any, name: str) -> Any:
    """A numeric array that keeps whether it was boolean, integer or real."""
    if is_traced(value):
        return jnp.asarray(value)
    if is_frame(value) and len(value.columns):
        return np.column_stack(list(_columns(value, name).values()))
    if np.ma.is_masked(value):
        value = value.astype(float).filled(np.nan)
    try:
        array = np.asarray(value.toarray() if hasattr(value, "toarray") else value)
    except ValueError as error:
        raise AutobiasError(f"{name} is ragged: give every row the same length.") from error
    if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
        array = _from_objects(array)
    if array.dtype.kind not in "biuf":
        example = next((item for item in array.flat if isinstance(item, str)), array.dtype)
        raise AutobiasError(
            f"{name} must hold real numbers, but holds {str(example)!r}. Convert text to numbers, "
            "and code categories as 0, 1, … or as dummy columns."
        )
    if array.dtype.kind == "b":
        return array
    return array.astype(float_type() if array.dtype.kind == "f" else np.int64, copy=False)


def _from_objects(array: np.ndarray) -> np.ndarray:
    missing = ("NoneType", "NAType")
    items = [np.nan if type(item).__name__ in missing else item for item in array.flat]
    try:
        return np.array(items).reshape(array.shape)
    except ValueError:
        return array


def _columns(frame: Any, name: str) -> dict[str, Any]:
    by_position = hasattr(frame, "iloc")
    columns = {
        str(label): frame.iloc[:, j] if by_position else frame[label]
        for j, label in enumerate(frame.columns)
    }
    if len(columns) < len(frame.columns):
        raise AutobiasError(f"{name} has repeated column names. Give each column its own.")
    return {label: as_numbers(c, f"Column {label!r} of {name}") for label, c in columns.items()}


def shared_index(*values: Any) -> Any:
    """The index of the first pandas object, once no other has it in another order."""
    leaves = jax.tree.leaves(values, is_leaf=is_column)
    indexes = [leaf.index for leaf in leaves if hasattr(leaf, "iloc")]
    for index in indexes[1:]:
        reordered = len(index) == len(indexes[0]) and not index.equals(indexes[0])
        if reordered and set(index) == set(indexes[0]):
            raise AutobiasError(
                "The pandas objects hold the same index in different orders, and rows are matched "
                "by position. Align them first, as in x.loc[y.index], or pass arrays."
            )
    return indexes[0].copy() if indexes else None


def _check_finite(array: Any, name: str, allow_infinite: bool = False) -> None:
    if is_traced(array) or array.dtype.kind != "f" or np.isfinite(array.sum()):
        return
    bad = np.isnan(array) if allow_infinite else ~np.isfinite(array)
    if bad.any():
        rows = rows_where(bad.reshape(len(array) if array.ndim else 1, -1).any(axis=1))
        raise AutobiasError(
            f"{name} is NaN or infinite in {rows}. No row is dropped in silence: remove those "
            "rows from y, x and weights, or fill them in."
        )


def _covariates(x: Any, joint: bool, allow_infinite: bool) -> dict[str, Any]:
    named = {}
    for path, leaf in jax.tree.flatten_with_path(x, is_leaf=is_column)[0]:
        name = "x" + jax.tree_util.keystr(path)
        named[name] = as_numbers(leaf, name)
        if named[name].ndim == 0 and not joint:
            raise AutobiasError(
                f"{name} is a single number, but x needs one row for each observation. Repeat it, "
                "or use it directly inside the log-likelihood; a sample size goes in n=."
            )
        _check_finite(named[name], name, allow_infinite)
    return named


def _frequencies(weights: Any) -> Any:
    weights = as_numbers(weights, "weights").astype(float_type())
    if weights.ndim != 1:
        raise AutobiasError(
            f"weights must have one number for each row; got shape {weights.shape}."
        )
    _check_finite(weights, "weights")
    if not is_traced(weights):
        if (weights < 0).any():
            raise AutobiasError(
                f"weights are negative in {rows_where(weights < 0)}. They count how often each "
                "row occurs, so they must be zero or more."
            )
        if len(weights) and not weights.any():
            raise AutobiasError("All weights are zero, so the data are empty.")
    return weights


def read_data(
    y: Any, x: Any, weights: Any, n: Any = None, *, joint: bool, allow_infinite_x: bool = False
) -> Data:
    """Check the data's types, values and lengths. `x` is returned as given; see `readings`."""
    origin = Origin(shared_index(y, x, weights), by_position=True)
    lengths = {} if n is None else {"n": check_count("n", n)}
    if y is not None:
        y = as_numbers(y, "y").astype(float_type())
        if y.ndim == 0:
            raise AutobiasError(
                "y is a single number; give an array with one row for each observation."
            )
        y = y[:, 0] if y.shape[1:] == (1,) and not joint else y
        _check_finite(y, "y")
        lengths["y"] = len(y)
    covariates = _covariates(x, joint, allow_infinite_x)
    if weights is not None:
        if joint:
            raise AutobiasError("A joint model has no separate rows to weight. Leave weights out.")
        weights = _frequencies(weights)
        lengths["weights"] = len(weights)
    if not joint:
        lengths |= {name: len(leaf) for name, leaf in covariates.items()}
    if len(set(lengths.values())) > 1:
        found = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
        raise AutobiasError(
            f"The numbers of rows differ: {found}. Give one row for each observation."
        )
    if not lengths and not joint:
        raise AutobiasError("The sample size is unknown. Give the covariates x, or n=.")
    rows = next(iter(lengths.values()), None)
    if rows == 0:
        raise AutobiasError("The data are empty. Give at least one observation.")
    return Data(y, x if covariates else None, weights, rows or 0, origin)


def readings(x: Any) -> Iterator[Any]:
    """Ways to hand `x` to a function, the most usual first. Each is a copy, for a fit to keep.

    Integers become floats unless the function needs them as indices, and a data frame is a
    matrix unless the function asks for its columns by name.
    """

    def as_matrix(leaf: Any) -> Any:
        return as_numbers(leaf, "x")

    def by_name(leaf: Any) -> Any:
        return _columns(leaf, "x") if is_frame(leaf) else as_matrix(leaf)

    has_frame = any(map(is_frame, jax.tree.leaves(x, is_leaf=is_column)))
    for convert in (as_matrix, by_name) if has_frame else (as_matrix,):
        arrays = jax.tree.map(convert, x, is_leaf=is_column)
        yield jax.tree.map(lambda leaf: leaf.astype(float_type()), arrays)
        if any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(arrays)):
            yield jax.tree.map(lambda leaf: leaf.copy(), arrays)
