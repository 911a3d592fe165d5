"""Refuses, before anything is drawn, a study that cannot fit in memory."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from autobias.core.arrays import float_type, is_traced
from autobias.core.errors import AutobiasError, rows_where
from autobias.core.memory import check_memory
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.registry import as_estimator, is_estimator
from autobias.estimation.resampling import MOST_ROWS
from autobias.estimation.sizes import Size, check_estimator, check_resamples, drawn_size, of_floats
from autobias.likelihood.data import Data, readings
from autobias.likelihood.parameters import flatten
from autobias.simulation.functions import EXAMPLES
from autobias.simulation.procedures import Request
from autobias.simulation.sources import from_function

LOWER_N = "Lower n; bias and fisher give first-order answers for any n."


def check_frequencies(data: Data) -> None:
    """Refuse weights that cannot be written out as rows."""
    if is_traced(data.weights):
        raise AutobiasError(
            "The weights set the number of draws, so they cannot be traced by jit or vmap. Pass "
            "them as a NumPy array."
        )
    if (fractional := data.weights % 1 != 0).any():
        raise AutobiasError(
            "A simulation draws each row as often as its weight says, but the weights are not "
            f"whole numbers in {rows_where(fractional)}. Give counts as weights=; ones draw each "
            "row once. bias and fisher give first-order answers for any weights."
        )
    if (total := data.weights.sum(dtype=np.float64)) > max(MOST_ROWS, data.n):
        raise AutobiasError(
            f"The weights stand for {total:,.0f} observations, past the limit of {MOST_ROWS:,} for "
            "a simulation. Write the model for the counts themselves; bias and fisher give "
            "first-order answers for any weights."
        )
    columns = sum(leaf[0].size for leaf in jax.tree.leaves(next(readings(data.x))))
    of_floats(int(total), int(total) * columns).check(2, 1, "Lower the weights.")


def _of_function(source: Any, truth: Any, x: Any, n: Any, joint: bool) -> Size:
    flat, layout = flatten(truth, "truth")
    traced = from_function(source, layout.unflatten(flat, jax.device_put), x, n).traced
    assert traced is not None
    leaves = jax.tree.leaves(traced.result)
    rows = 1 if joint else max((leaf.shape[0] for leaf in leaves if leaf.shape), default=1)
    return Size(rows, sum(a.size for a in leaves), sum(a.size * a.dtype.itemsize for a in leaves))


def check_data(
    model: Any, truth: Any, x: Any, n: Any, source: Any, methods: Mapping[str, Any]
) -> None:
    """Refuse a study in which a single replicate is too large."""
    remedy = LOWER_N
    if isinstance(source, tuple) and len(source) == 2:
        size = drawn_size(source[0], source[1], "The source's theta", x, n)
    elif callable(source):
        size = _of_function(source, truth, x, n, getattr(model, "joint", False))
        remedy = "Have the source return less, such as the statistics that the methods need."
    elif source is None and model is not None:
        size = drawn_size(model, truth, "truth", x, n)
    else:
        return
    if not all(map(is_estimator, methods.values())):
        size.check(EXAMPLES, 0, remedy)
    if any(map(is_estimator, methods.values())):
        # Each row has a weight, and a log-density with two derivatives.
        of_floats(size.rows, size.numbers).check(2, 4, remedy)


def check_request(bound: BoundModel, methods: Mapping[str, Any], request: Request) -> None:
    """Refuse more draws within one replicate than can be held."""
    estimators = [as_estimator(method) for method in methods.values() if is_estimator(method)]
    for estimator in estimators:
        check_estimator(estimator, bound)
    if estimators and request.is_nested:
        check_resamples("resamples", request.resamples, bound)
    averages = any(studied.method == "simulation_average" for studied in request.quantities)
    if estimators and (averages or "simulation" in request.intervals):
        check_memory(
            3 * request.resamples * request.layout.size * float_type().itemsize,
            f"resamples={request.resamples:,} simulated coefficients",
            "Lower resamples; a few thousand serve most purposes.",
        )
