"""Matches labels that are passed apart from the data, such as clusters, to a fit's rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError, rows_where, warn


def on_index(values: Any, index: Any, name: str) -> Any:
    """A pandas Series in the order of `index`, or None if its own index cannot tell that."""
    if values.index.equals(index):
        return values
    if values.index.is_unique and index.isin(values.index).all():
        if len(values) == len(index) and not index.is_unique:
            warn(
                f"The data's index repeats labels, as after pandas.concat. {name} was matched to "
                "it by label, so some of its values are used twice and others not at all. To match "
                "by position, pass an array or reset the data's index."
            )
        return values.loc[index]
    return None


def _as_objects(values: Any) -> np.ndarray:
    # By way of a list, since an array of long integers with a gap would be rounded to floats.
    for method in ("to_list", "to_pylist"):
        if hasattr(values, method):
            return np.fromiter(getattr(values, method)(), object)
    return np.asarray(values, object if isinstance(values, list | tuple) else None)


def numbered(values: np.ndarray, rows: int, name: str) -> tuple[np.ndarray, list[Any]]:
    """Each row's group, numbered as they first appear, and the groups' labels."""
    if values.shape != (rows,):
        raise AutobiasError(
            f"{name} must have one label for each of the {rows:,} rows; got shape {values.shape}."
        )
    numbers: dict[Any, int] = {}
    missing = [
        v is None or type(v).__name__ in ("NAType", "NaTType") or v != v for v in values.tolist()
    ]
    if any(missing):
        raise AutobiasError(f"{name} is missing in {rows_where(missing)}. Give every row a label.")
    index = np.array([numbers.setdefault(value, len(numbers)) for value in values.tolist()])
    if len(numbers) < 2:
        raise AutobiasError(f"{name} puts all rows in one group. At least two are needed.")
    return index, list(numbers)


def kept_copy(labels: Any) -> Any:
    """Labels as a column's name, a Series or an array, safe from later changes to the caller's."""
    if hasattr(labels, "iloc"):
        return labels.copy()
    is_column = np.iterable(labels) and not isinstance(labels, str)
    return np.array(_as_objects(labels)) if is_column else labels


@dataclass(frozen=True, eq=False)
class Origin:
    """Where a fit's rows stood in the user's data.

    Attributes:
        index: The pandas index of all the user's rows, if they had one.
        kept: Which of those rows were fitted, if not simply all.
        column: Looks up a column of the user's frame by name.
        by_position: Whether the data's other parts were matched by position.
    """

    index: Any = None
    kept: np.ndarray | None = None
    column: Callable[[str], Any] | None = None
    by_position: bool = False

    def labels(self, values: Any, name: str) -> np.ndarray:
        """Labels for the fitted rows, from a column's name or from labels for them or for all."""
        if isinstance(values, str):
            if self.column is None:
                raise AutobiasError(
                    f"{name}={values!r} names a column, but this fit has no data frame to look in. "
                    "Pass the column itself."
                )
            values = self.column(values)
        elif self.index is not None and hasattr(values, "iloc") and values.ndim == 1:
            values = self._aligned(values, name)
        values = _as_objects(values)
        if self.kept is None or self.kept.all() or values.shape == (self.kept.sum(),):
            return values
        if values.shape != self.kept.shape:
            raise AutobiasError(
                f"{name} must have one label for each of the data's {len(self.kept):,} rows, or of "
                f"the {self.kept.sum():,} that were fitted; got shape {values.shape}."
            )
        import pandas  # Only a regression leaves rows out, and it has loaded this already.

        if (missing := pandas.isna(values) & self.kept).any():
            where = rows_where(missing)
            raise AutobiasError(f"{name} is missing in {where}. Give every row a label.")
        return values[self.kept]

    def _aligned(self, values: Any, name: str) -> Any:
        fitted = self.index if self.kept is None else self.index[self.kept]
        for index in (self.index, fitted):
            if (aligned := on_index(values, index, name)) is not None:
                if self.by_position and aligned is not values and len(aligned) == len(values):
                    warn(
                        f"The index of {name} is in another order than the data's, so it was "
                        "aligned on it. To match rows by position, pass an array."
                    )
                return aligned
        if len(values) in (len(self.index), len(fitted)):
            warn(
                f"The index of {name} does not match the data's, so rows were matched by position. "
                "Align them, or pass an array if that is what you mean."
            )
        return values
