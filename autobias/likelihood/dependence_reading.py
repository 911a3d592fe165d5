"""Reads `clusters=` and `lags=` beside the data of estimating equations or of a statistic."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import jax
import numpy as np

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError, warn
from autobias.core.shapes import Tree
from autobias.likelihood.data import as_numbers, is_column, is_frame, shared_index
from autobias.likelihood.dependence import Dependence, RowBlocks, RowClusters
from autobias.likelihood.labels import Origin, numbered


def read_dependence(
    data: Tree, weights: Any, clusters: Any, lags: Any, keep_column: bool = True
) -> tuple[Tree, Dependence]:
    """The data and how their rows depend.

    A column that `clusters` names stays in its place, with numbers for any text, so that a user's
    function finds the others where they were. Without `keep_column` it is taken out.
    """
    if clusters is None and lags is None:
        return data, Dependence()
    if clusters is not None and lags is not None:
        raise AutobiasError(
            "Give clusters= or lags=, not both. Clusters allow any dependence within them, so for "
            "many short series the clusters will do."
        )
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(data, is_leaf=is_column)]
    if not shapes or not shapes[0]:
        raise AutobiasError("clusters= and lags= need data with one row for each observation.")
    rows, index = shapes[0][0], shared_index(data)
    if lags is not None:
        return data, _blocks(lags, rows, index, weights)
    if is_traced(clusters):
        raise AutobiasError(
            "clusters must be known outside jit and vmap, since their number sets a shape. Keep "
            "them in a NumPy array that the function closes over."
        )
    origin = Origin(index, column=lambda name: column_of(data, name), by_position=True)
    numbers = numbered(origin.labels(clusters, "clusters"), rows, "clusters")[0]
    name = clusters if isinstance(clusters, str) else getattr(clusters, "name", None)
    if isinstance(clusters, str) and not keep_column:
        data = with_column(data, clusters, None)
    elif (
        isinstance(clusters, str) and np.asarray(column_of(data, clusters)).dtype.kind not in "biuf"
    ):
        data = with_column(data, clusters, numbers)
    return data, _clusters(numbers, weights, name if isinstance(name, str) else None)


def _blocks(lags: Any, rows: int, index: Any, weights: Any) -> RowBlocks:
    automatic = isinstance(lags, str) and lags == "auto"
    is_whole = isinstance(lags, Integral) and not isinstance(lags, bool) and 0 <= int(lags) < 2**31
    if not (automatic or is_whole):
        raise AutobiasError(f'lags must be a whole number from 0, or "auto"; got {lags!r}.')
    if weights is not None:
        raise AutobiasError(
            "Frequencies lose the order of a time series, so lags= takes no weights=. Give a row "
            "for each time."
        )
    is_time = getattr(index, "inferred_type", None) in ("datetime64", "date", "period")
    if is_time and not (index.is_monotonic_increasing or index.is_monotonic_decreasing):
        warn("lags= takes the rows in their order, but their index of times is not. Sort them.")
    return RowBlocks(np.int32(0 if automatic else lags), rows, automatic)


def _clusters(numbers: np.ndarray, weights: Any, name: str | None) -> RowClusters:
    occurs = np.ones(len(numbers), bool)
    if weights is not None and not is_traced(weights) and np.shape(weights) == numbers.shape:
        occurs = as_numbers(weights, "weights") != 0
    sizes = np.bincount(numbers[occurs], minlength=numbers.max() + 1)
    # A cluster with no weight joins a neighbour, to which it adds nothing.
    index = np.maximum(np.cumsum(sizes > 0) - 1, 0)[numbers]
    sizes = sizes[sizes > 0] if sizes.any() else sizes
    return RowClusters(index, len(sizes), (int(sizes.min()), int(sizes.max())), name)


def _has(part: Any, name: str) -> bool:
    return name in (part.columns if is_frame(part) else part if isinstance(part, Mapping) else ())


def column_of(data: Tree, name: str) -> Any:
    """From whichever frame or dict among the data has it."""
    for part in jax.tree.leaves(data, is_leaf=lambda part: _has(part, name) or is_column(part)):
        if _has(part, name):
            return part[name]
    raise AutobiasError(
        f"clusters={name!r} names no column of the data. Pass the labels themselves, one for each "
        "row."
    )


def with_column(data: Tree, name: str, values: np.ndarray | None) -> Tree:
    """The data with other values in a column, or with None without it."""

    def of_part(part: Any) -> Any:
        if not _has(part, name):
            return part
        if isinstance(part, Mapping):
            if values is not None:
                return {**part, name: values}
            rest = {key: value for key, value in part.items() if key != name}
            return next(iter(rest.values())) if len(rest) == 1 else rest
        import narwhals

        frame = narwhals.from_native(part, eager_only=True)
        if values is None:
            return frame.drop(name).to_native()
        column = narwhals.new_series(name, values, backend=frame.implementation)
        return frame.with_columns(column).to_native()

    return jax.tree.map(of_part, data, is_leaf=lambda part: _has(part, name) or is_column(part))
