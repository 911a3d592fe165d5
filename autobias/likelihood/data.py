"""The responses, covariates and weights of a fit, checked against each other."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError, check_count, rows_where
from autobias.core.shapes import Array, ByRow, Tree
from autobias.likelihood.columns import (
    as_numbers,
    column_names,
    is_column,
    is_frame,
    numbers_by_name,
)
from autobias.likelihood.labels import Origin, shared_index
from autobias.likelihood.weights import (
    FREQUENCY,
    PRECISION,
    SAMPLING,
    Weights,
    as_weights,
    check_stated,
    with_mean_one,
)


class Data(NamedTuple):
    """Responses (None when only a design is given), covariates and weights."""

    y: Any
    x: Any
    weights: Any
    n: int
    origin: Origin = Origin()
    is_sampled: bool = False

    @property
    def stated_weights(self) -> Weights:
        """The weights as they would be given again."""
        return Weights(self.weights, SAMPLING if self.is_sampled else FREQUENCY)


def check_finite(array: Array, name: str, allow_infinite: bool = False) -> None:
    if is_traced(array) or array.dtype.kind != "f" or np.isfinite(array.sum()):
        return
    bad = np.isnan(array) if allow_infinite else ~np.isfinite(array)
    if bad.any():
        rows = rows_where(bad.reshape(len(array) if array.ndim else 1, -1).any(axis=1))
        raise AutobiasError(
            f"{name} is NaN or infinite in {rows}. No row is dropped in silence: remove those "
            "rows from y, x and weights, or fill them in."
        )


def _covariates(x: Any, x_name: str, joint: bool, allow_infinite: bool) -> dict[str, Array]:
    named = {}
    for path, leaf in jax.tree.flatten_with_path(x, is_leaf=is_column)[0]:
        name = x_name + jax.tree_util.keystr(path)
        named[name] = as_numbers(leaf, name)
        if named[name].ndim == 0 and not joint:
            raise AutobiasError(
                f"{name} is a single number, but {x_name} needs one row for each observation. "
                "Repeat it, or use it directly inside your function; a sample size goes in n=."
            )
        check_finite(named[name], name, allow_infinite)
    return named


def read_weights(given: Weights, name: str = "weights") -> ByRow:
    """Frequencies, or sampling weights on their common scale."""
    if given.kind == PRECISION:
        raise AutobiasError(
            "Precision weights divide a dispersion, which only regress knows of. Put them in the "
            "data, and divide the variance by them in your own function."
        )
    weights = as_numbers(given.values, name).astype(float_type())
    if weights.ndim != 1:
        raise AutobiasError(f"{name} must have one number for each row; got shape {weights.shape}.")
    check_finite(weights, name)
    if not is_traced(weights):
        if (weights < 0).any():
            raise AutobiasError(
                f"{name} are negative in {rows_where(weights < 0)}. They must be zero or more."
            )
        if len(weights) and not weights.any():
            raise AutobiasError("All weights are zero, so the data are empty.")
    check_stated(weights, given.kind, name)
    return with_mean_one(weights) if given.kind == SAMPLING else weights


def read_data(
    y: Any,
    x: Any,
    weights: Any,
    n: Any = None,
    *,
    joint: bool,
    allow_infinite_x: bool = False,
    x_name: str = "x",
) -> Data:
    """Check the data's types, values and lengths. `x` is returned as given; see `readings`."""
    given = as_weights(weights)
    weights = given.values
    names = tuple(map(str, column_names(x))) if is_frame(x) else ()
    origin = Origin(shared_index(y, x, weights), by_position=True, names=names)
    lengths = {} if n is None else {"n": check_count("n", n)}
    if y is not None:
        y = as_numbers(y, "y").astype(float_type())
        if y.ndim == 0:
            raise AutobiasError(
                "y is a single number; give an array with one row for each observation."
            )
        y = y[:, 0] if y.shape[1:] == (1,) and not joint else y
        check_finite(y, "y")
        lengths["y"] = len(y)
    covariates = _covariates(x, x_name, joint, allow_infinite_x)
    if weights is not None:
        if joint:
            raise AutobiasError("A joint model has no separate rows to weight. Leave weights out.")
        weights = read_weights(given)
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
    is_sampled = weights is not None and given.kind == SAMPLING
    return Data(y, x if covariates else None, weights, rows or 0, origin, is_sampled)


def check_not_sampled(data: Data) -> None:
    """Refuse sampling weights where rows are to follow the model."""
    if data.is_sampled:
        raise AutobiasError(
            "Sampling weights come from a design that the model knows nothing of, so it cannot "
            "draw or average over such data. Give frequencies; or for a study, a source= that "
            "draws the responses and their weights, and a function that fits them."
        )


class Unshared(np.ndarray):
    """Marks covariates that the package made itself, which a fit may keep without a copy."""


def readings(x: Any) -> Iterator[Tree]:
    """Ways to hand `x` to a function, the most usual first. Each is a copy, for a fit to keep.

    Integers become floats unless the function needs them as indices, and a data frame is a
    matrix unless the function asks for its columns by name.
    """

    def as_matrix(leaf: Any) -> Array:
        return as_numbers(leaf, "x")

    def by_name(leaf: Any) -> Tree:
        return numbers_by_name(leaf, "x") if is_frame(leaf) else as_matrix(leaf)

    def as_floats(given: Any, read: Tree) -> Tree:
        if isinstance(given, Unshared):
            return np.asarray(given, float_type())
        return jax.tree.map(lambda leaf: leaf.astype(float_type()), read)

    has_frame = any(map(is_frame, jax.tree.leaves(x, is_leaf=is_column)))
    for convert in (as_matrix, by_name) if has_frame else (as_matrix,):
        arrays = jax.tree.map(convert, x, is_leaf=is_column)
        yield jax.tree.map(as_floats, x, arrays, is_leaf=is_column)
        if any(leaf.dtype.kind != "f" for leaf in jax.tree.leaves(arrays)):
            yield jax.tree.map(lambda leaf: leaf.copy(), arrays)
