"""From a frame's columns to the design `x`, for the fitted rows and for new ones."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, listing
from autobias.regression.formula import Language, expressions_of
from autobias.regression.frames import is_factor, numbers, rows_of
from autobias.regression.matrices import Matrix

# The column that holds an offset passed as an array.
GIVEN_OFFSET = "(offset)"


@dataclass(frozen=True)
class Covariates:
    """How the design is made.

    Attributes:
        matrices: By their keys in `x`.
        offsets: Expressions whose sum is the offset.
        known: Other columns that the mean needs, by their keys in `x`.
        frame: The fitted rows of every column that the mean needs.
        levels: The values that each factor, or column passed to `C`, takes.
    """

    language: Language
    matrices: Mapping[str, Matrix]
    offsets: Sequence[str]
    known: Mapping[str, str]
    frame: pd.DataFrame
    levels: Mapping[str, Sequence[Any]]

    @property
    def in_terms(self) -> list[str]:
        """The columns that have a part in some term, and not only in an offset or a limit."""
        formulas = [matrix.spec.formula for matrix in self.matrices.values()]
        return self.language.used(text for terms in formulas for text in expressions_of(terms))

    def conform(self, column: pd.Series) -> pd.Series:
        """New values, none of them missing, in the form that their column had in the fit."""
        name = str(column.name)
        like = self.frame[name]
        if name not in self.levels:
            return numbers(column, f"Column {name!r}", name in self.known.values())
        levels = list(self.levels[name])
        codes = column.astype(object).map({level: code for code, level in enumerate(levels)})
        if codes.isna().any():
            raise AutobiasError(
                f"Column {name!r} has a new level in {rows_of(codes.isna())}: "
                f"{listing(map(repr, column[codes.isna()].drop_duplicates().tolist()))}. The "
                f"model was fitted to {listing(map(repr, levels), 20)}, and says nothing of others."
            )
        values = pd.Series(levels, dtype=like.dtype).iloc[codes.to_numpy(int)]
        return values.set_axis(column.index).rename(name)

    def others(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The entries of `x` that are not matrices."""
        x = {key: frame[name].to_numpy(float) for key, name in self.known.items()}
        for text in self.offsets:
            role = f"The offset {self.language.restore(text)!r}"
            term = numbers(self.language.evaluate(text, frame), role).to_numpy()
            x["offset"] = x.get("offset", 0.0) + term
        return x

    def gaps(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows to which a term gives no level."""
        gaps = [matrix.gaps(frame) for matrix in self.matrices.values()]
        return pd.DataFrame({name: own[name] for own in gaps for name in own}, frame.index)

    def design(
        self, frame: pd.DataFrame, check: bool = False, company: pd.DataFrame | None = None
    ) -> dict[str, np.ndarray]:
        """The design for conforming columns. `check` warns of rows that aliasing leaves open."""
        matrices = {key: matrix(frame, check, company) for key, matrix in self.matrices.items()}
        return matrices | self.others(frame)

    @cached_property
    def _is_row_by_row(self) -> bool:
        """Whether a row's design stays the same in other company."""
        if self.gaps(self.frame).any(axis=None):
            return False
        whole = self.design(self.frame)
        count = len(self.frame)
        for rows in (np.array([0]), np.array([count - 1]), np.arange(count)[::-2]):
            try:
                part = self.design(self.frame.iloc[rows])
            except AutobiasError:
                return False
            for key, values in whole.items():
                size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=0)
                if not np.isclose(part[key], values[rows], 0, 1e-7 * size).all():
                    return False
        return True

    def for_new_rows(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The design for rows that were not fitted."""
        if not self._is_row_by_row:
            raise AutobiasError(
                "A term of the formula depends on other rows, as x - x.mean() does, so it would "
                "mean something else in new data. Use center(x), scale(x), poly(x, k) or bs(x), "
                "which remember the fitted data, or make the term a column before fitting."
            )
        return self.design(frame, check=True)


def levels_of(frame: pd.DataFrame, declared: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each column that holds labels."""
    levels = {}
    for name, column in frame.items():
        if column.dtype == bool:
            levels[name] = [False, True]
        elif is_factor(column):
            levels[name] = column.cat.remove_unused_categories().cat.categories.tolist()
        elif name in declared:
            levels[name] = sorted(column.unique().tolist())
    return levels
