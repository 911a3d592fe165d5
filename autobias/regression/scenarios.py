"""The rows of covariates over which an effect is averaged."""

from collections.abc import Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, listing, unknown
from autobias.likelihood.grouped import GROUP
from autobias.regression.covariates import Covariates
from autobias.regression.frames import Table, plain

# A numerical derivative's step, as a share of the variable's size.
_STEP = 1e-5


def _columns(values: np.ndarray) -> np.ndarray:
    """A view of a matrix's columns, or of a vector as the only one."""
    return np.atleast_2d(values.T)


def _changed_columns(
    before: Mapping[str, np.ndarray], after: Mapping[str, np.ndarray]
) -> dict[tuple[str, int], np.ndarray]:
    return {
        (key, j): _columns(after[key])[j].copy()
        for key in before
        for j in np.flatnonzero(_columns(before[key] != after[key]).any(axis=1)).tolist()
    }


class Population(NamedTuple):
    """Rows with their shares. With `pooled`, the design is averaged and not the mean."""

    covariates: Covariates
    frame: pd.DataFrame
    shares: np.ndarray
    pooled: bool
    # Each row's unit, where effects are absorbed.
    units: np.ndarray | None = None

    def with_values(self, values: Mapping[str, Any]) -> pd.DataFrame:
        frame = self.frame.copy(deep=False)
        for name, value in values.items():
            frame[name] = pd.Series(value, frame.index, self.covariates.frame[name].dtype)
        return frame

    def pool(self, x: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        x = {key: (self.shares @ rows)[None] if self.pooled else rows for key, rows in x.items()}
        if self.units is None:
            return x
        return x | {GROUP: np.zeros(1) if self.pooled else self.units}

    def design(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        return self.pool(self.covariates.for_new_rows(frame))

    def slope(self, frame: pd.DataFrame, name: str) -> dict[str, np.ndarray]:
        """The design's derivative in one numeric column, by differences through the formula."""
        value, fitted = frame[name].to_numpy(), self.covariates.frame[name]
        spread = fitted.std(ddof=0) or 1.0
        size = np.clip(np.abs(value), spread * 1e-4, spread) if fitted.min() > 0 else spread
        # One-sided and inwards, since a spline or a logarithm may not exist past the data's end.
        step = value + np.where(value > fitted.mean(), -_STEP, _STEP) * size - value

        def moved(steps: int) -> pd.DataFrame:
            return frame.assign(**{name: value + steps * step})

        # Few columns move, and only those are kept.
        here = self.covariates.design(frame)
        near, far = (_changed_columns(here, self.covariates.design(moved(j))) for j in (1, 2))
        # A step long enough to show whether aliasing leaves this slope open, which is warned of.
        self.covariates.for_new_rows(moved(1000))
        slopes = {key: np.zeros(values.shape, order="F") for key, values in here.items()}
        for key, j in near | far:
            start = _columns(here[key])[j]
            middle, end = near.get((key, j), start), far.get((key, j), start)
            with np.errstate(invalid="ignore"):
                first, second = (
                    np.where(a == b, 0.0, b - a) / step for a, b in ((start, middle), (middle, end))
                )
            scale = np.nan_to_num(np.abs(start), posinf=0).max() / spread
            if np.any(np.abs(first - second) > 1e-2 * (np.abs(first) + scale)):
                raise AutobiasError(
                    f"The formula is not differentiable in {name!r} at some of these values: it "
                    'has a jump or a kink there. Use a "difference" between two values.'
                )
            _columns(slopes[key])[j] = 1.5 * first - 0.5 * second
        return self.pool(slopes)


def population(
    covariates: Covariates,
    weights: np.ndarray,
    others: str,
    given: set[str],
    units: np.ndarray | None,
) -> Population:
    """The fitted rows, or their average case. The columns `given` will be overwritten."""
    if others not in ("observed", "average"):
        raise unknown("choice of others=", others, ["observed", "average"])
    frame = covariates.frame
    frame = frame if weights.all() else frame[weights > 0]
    shares = weights[weights > 0] / weights.sum()
    if units is None and given >= set(frame.columns):
        return Population(covariates, frame[:1], np.ones(1), False)
    if others == "average":
        numeric = [name for name in frame.columns if name not in covariates.levels]
        frame = frame.assign(**{name: shares @ frame[name].to_numpy() for name in numeric})
    units = None if units is None else units[weights > 0]
    return Population(covariates, frame, shares, others == "average", units)


def check_variable(covariates: Covariates, name: Any) -> str:
    names = list(covariates.frame.columns)
    if name not in names:
        raise unknown("variable of the formula", name, names)
    return str(name)


def conforming(covariates: Covariates, name: str, values: Any) -> list[Any]:
    """Some values of a variable, checked."""
    name = check_variable(covariates, name)
    if np.ndim(values) == 0 and not isinstance(values, str):
        values = np.asarray(values).item()
    column = plain(
        pd.Series([values] if np.ndim(values) == 0 else np.asarray(values, object)), name
    )
    if column.isna().any() or not len(column):
        raise AutobiasError(f"The values for {name!r} are empty or missing. Give at least one.")
    return covariates.conform(column).tolist()


def read_cases(covariates: Covariates, at: Any) -> list[dict[str, Any]]:
    """Every combination of a dict's values, or each row of a frame."""
    if at is None:
        return [{}]
    if isinstance(at, Mapping):
        columns = {name: conforming(covariates, name, values) for name, values in at.items()}
        if np.prod([float(len(values)) for values in columns.values()]) > 10**5:
            raise AutobiasError("at= makes over 100,000 combinations. Give fewer values.")
        return [dict(zip(columns, row, strict=True)) for row in product(*columns.values())]
    if isinstance(at, str):
        raise AutobiasError(
            'at= takes values, such as {"age": [30, 60]}. For the average case, others="average".'
        )
    table = Table(at)
    names = [name for name in covariates.frame.columns if name in table.names]
    if not names:
        raise AutobiasError(
            f"at= has none of the formula's variables, {listing(covariates.frame)}."
        )
    columns = {name: conforming(covariates, name, table.column(name)) for name in names}
    return [dict(zip(names, row, strict=True)) for row in zip(*columns.values(), strict=True)]
