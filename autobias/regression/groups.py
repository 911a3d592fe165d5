"""The strata or absorbed units of a regression: reading their labels, and finding them again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, listing
from autobias.likelihood.columns import LONG_INTEGER
from autobias.likelihood.labels import check_groups, check_rounding
from autobias.regression.families.base import Family
from autobias.regression.frames import Table, rows_of
from autobias.regression.random_terms import RandomTerm

# What is left of a column that is constant in each group is only rounding: at most this share of
# its sum of squares.
_ROUNDING = 1e-26


def grouping_columns(
    family: Family, absorb: Any, random: Sequence[RandomTerm]
) -> tuple[str, ...] | None:
    """The columns that group the rows; None for a model that has no groups, not even one."""
    strata = getattr(family, "_strata", None)
    if random and (absorb is not None or strata is not None):
        what = "absorb=" if strata is None else type(family).__name__
        raise AutobiasError(
            f"Random effects do not go with {what}. Make the groups fixed effects or strata, or "
            "allow for them with fit.robust(clusters=)."
        )
    if absorb is None:
        return random[0].factor if random else strata
    names = [absorb] if isinstance(absorb, str) else absorb
    if not isinstance(names, list | tuple) or not all(isinstance(n, str) for n in names):
        raise AutobiasError(
            f"absorb must be the name of a column; got {type(absorb).__name__}. Put the labels in "
            "the data."
        )
    if len(names) != 1:
        raise AutobiasError(
            "absorb takes one column. Absorb the factor with the most levels, and write any other "
            'in the formula, as in "y ~ x + C(period)".'
        )
    if strata is not None:
        raise AutobiasError(
            f"{type(family).__name__} has no intercept to absorb. Give the groups as its strata=."
        )
    if not family._has_intercept:
        raise AutobiasError(
            f"absorb gives each unit its own intercept, and {type(family).__name__} has several, "
            f"one for each category or cut point. Write C({names[0]}) in the formula."
        )
    return tuple(names)


def _labels(column: pd.Series) -> pd.Series:
    """Whole numbers as such, which `Table.column` gives as floats."""
    is_whole = (
        column.dtype == float and column.abs().max() < LONG_INTEGER and not np.any(column % 1)
    )
    return column.astype(int) if is_whole else column


def _index(table: Table, columns: Sequence[str], rows: pd.Index | np.ndarray) -> pd.Index:
    parts = [_labels(table.column(name)[rows]) for name in columns]
    return pd.Index(parts[0]) if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)


@dataclass(frozen=True)
class Grouping:
    """Each fitted row's group as its position in `labels`, which are sorted where they can be."""

    columns: tuple[str, ...]
    codes: np.ndarray
    labels: pd.Index

    @classmethod
    def of(
        cls, table: Table, columns: tuple[str, ...], rows: pd.Index | np.ndarray, count: int
    ) -> "Grouping":
        """The groups of these `count` rows of the table. With no columns they form one."""
        if not columns:
            return cls((), np.zeros(count, int), pd.Index([None]))
        index = _index(table, columns, rows)
        try:
            codes, labels = index.factorize(sort=True)
        except TypeError:
            codes, labels = index.factorize()
        return cls(columns, codes, labels.set_names(list(columns)))

    def check_labels(self, table: Table) -> None:
        """Refuse doubtful labels. Those of a categorical are taken at their word."""
        for level, name in enumerate(self.columns):
            labels = self.labels.get_level_values(level).unique()
            if table.column(name).dtype == object:
                check_groups(labels.tolist(), f"Column {name!r}")
            elif table.column(name).dtype == float:
                check_rounding(labels, f"Column {name!r}")

    def find(self, table: Table, rows: pd.Index) -> np.ndarray:
        """The codes of some rows of new data."""
        if not self.columns:
            return np.zeros(len(rows), int)
        for name in self.columns:
            if (missing := table.column(name)[rows].isna()).any():
                raise AutobiasError(
                    f"Column {name!r} is missing in {rows_of(missing)}. Fill it in."
                )
        given = _index(table, self.columns, rows)
        codes = self.labels.astype(object).get_indexer(given.astype(object))
        if (codes < 0).any():
            raise AutobiasError(
                f"{listing(map(repr, self.columns))} has a new label in "
                f"{rows_of(rows[codes < 0])}: "
                f"{listing(map(repr, given[codes < 0].unique().tolist()))}. The fit says nothing "
                "of groups that it has not seen."
            )
        return codes

    def within(self, matrix: np.ndarray) -> np.ndarray:
        """Columns less their groups' means."""
        counts = np.maximum(np.bincount(self.codes), 1)
        found = np.array(matrix, float, order="F")
        for column in found.T:
            size = column @ column
            column -= (np.bincount(self.codes, column) / counts)[self.codes]
            if not column @ column > _ROUNDING * size:
                column[:] = 0
        return found
