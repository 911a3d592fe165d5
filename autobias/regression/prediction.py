"""Predictions for a frame, with intervals made on the scale of the link."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from autobias.core.distributions import normal_quantile
from autobias.core.errors import AutobiasError, check_level, listing, unknown, warn
from autobias.core.shapes import Tree
from autobias.inference.targets import propagate
from autobias.likelihood.parameters import Layout
from autobias.regression.covariates import GIVEN_OFFSET, Covariates
from autobias.regression.diagnostics import over_rows
from autobias.regression.families.base import Row
from autobias.regression.frames import Table
from autobias.regression.links import IDENTITY, Linked
from autobias.regression.reading import Reading

# Links whose inverse turns round, or ends, where the predictor is zero.
_ONE_SIDED = ("sqrt", "inverse", "inverse_squared")
# By their key in `x`: the slopes of each row's effects in the coefficients, and a square root of
# their covariance given those.
Units = dict[str, tuple[np.ndarray, np.ndarray]]


def predicted(reading: Reading, kind: str) -> tuple[Callable[[Tree, Row], Linked], Sequence[Any]]:
    """What `kind` stands for, as a function of `theta` and one row, and its categories if any."""
    structure = reading.structure
    further = [block.key for block in structure.blocks[1:] if not block.labels]
    if kind not in (kinds := ["mean", "link", *further]):
        raise unknown("kind of prediction", kind, kinds)
    if kind == "mean":
        return structure.mean, reading.outcome.labels
    if kind == "link":
        labels = structure.blocks[0].labels
        return lambda theta, x: Linked(IDENTITY, structure.values(theta, x)["beta"].eta), labels
    return lambda theta, x: structure.values(theta, x)[kind], ()


def new_rows(covariates: Covariates, data: Any, offset: Any) -> tuple[pd.DataFrame, pd.Index]:
    """The complete rows of new data in the fit's form, and the labels of all the rows."""
    table = Table(data)
    names = list(covariates.frame.columns)
    if (offset is None) == (GIVEN_OFFSET in names):
        raise AutobiasError(
            "Pass offset= with new data if, and only if, the fit's offset was an array. An offset "
            "that was given by name is read from the new data."
        )
    frame = pd.DataFrame(
        {
            n: table.beside(offset, "offset") if n == GIVEN_OFFSET else table.column(n)
            for n in names
        },
        index=pd.RangeIndex(len(table.index)),
    )
    gaps = frame.isna()
    frame = frame.dropna()
    if len(frame):
        frame = pd.DataFrame({n: covariates.conform(frame[n]) for n in names}, index=frame.index)
        gaps = pd.concat(
            [gaps, covariates.gaps(frame).reindex(gaps.index, fill_value=False)], axis=1
        )
    lost = gaps.any(axis=1)
    if lost.any():
        where = listing(map(repr, gaps.columns[gaps.any()]))
        if lost.all():
            raise AutobiasError(f"Every row of the new data has a missing value, in {where}.")
        warn(f"{lost.sum():,} of {len(lost):,} predictions are NaN, for missing values in {where}.")
    return frame[~lost[frame.index]], table.index


def predict_rows(
    function: Callable[[Tree, Row], Linked],
    layout: Layout,
    coef: np.ndarray,
    axes: np.ndarray,
    x: Row,
    level: float,
    units: Units | None = None,
) -> np.ndarray:
    """`[rows, categories, 4]`: the estimate, its standard error, and its limits.

    The covariance comes as its `standard_axes`, since its entries cancel where a column's mean
    dwarfs its spread. Absorbed or random effects add their own error to that of the coefficients.
    """
    reach = float(normal_quantile((1 + check_level(level)) / 2))

    def of_row(flat: Array, both: tuple[Row, Units | None]) -> Array:
        """The delta method on the link's scale, with the limits then mapped to the mean's."""
        row, unit = both
        link, eta = function(layout.unflatten(flat), row)
        eta = jnp.atleast_1d(eta)
        slope = jax.jacrev(lambda t: jnp.atleast_1d(function(layout.unflatten(t), row).eta))(flat)
        parts = slope @ axes.T
        for key, (rise, root) in (unit or {}).items():
            by_effects = jax.jacfwd(lambda a: function(layout.unflatten(flat), {**row, **a}).eta)
            gain = by_effects({key: row[key]})[key].reshape(len(eta), -1)
            alone = jnp.where(gain.any(1, keepdims=True), gain @ root, 0)
            parts = jnp.hstack([(slope + gain @ rise) @ axes.T, alone])
        se = propagate(parts, np.eye(parts.shape[1], dtype=axes.dtype))
        ends = eta + np.array([[-reach], [reach]]) * se
        if link.name in _ONE_SIDED:
            ends = jnp.where(ends * eta > 0, ends, jnp.copysign(0.0, eta))
        value, value_se = jax.jvp(link.inverse, (eta,), (se,))
        return jnp.stack([value, jnp.abs(value_se), *jnp.sort(link.inverse(ends), axis=0)], axis=1)

    return over_rows(of_row, coef, (x, units))


def prediction_frame(numbers: np.ndarray, index: pd.Index, labels: Sequence[Any]) -> pd.DataFrame:
    """A row for each prediction; with categories, for each category of each row."""
    table = pd.DataFrame(numbers.reshape(-1, 4), columns=["estimate", "se", "lower", "upper"])
    if labels:
        table.insert(0, "category", list(labels) * len(index))
    return table.set_axis(index.repeat(numbers.shape[1]))
