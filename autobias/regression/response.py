"""The response as the formula gives it, and the checks that families make of it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, listing
from autobias.likelihood.labels import folded
from autobias.regression.frames import is_factor, numbers, rows_of

# A count that is this near a whole number was kept from it only by arithmetic.
_WHOLE = 1e-8


def is_fractional(column: pd.Series) -> pd.Series:
    return (column - column.round()).abs() > _WHOLE


@dataclass(frozen=True)
class Outcome:
    """The response as a family has read it.

    Attributes:
        known: What else the log-likelihood needs of each row, such as its trials.
        labels: The categories that `y` counts through.
        summary_lines: Lines for the summary.
        is_fractional: Whether `y` lies between the counts that the family describes.
    """

    y: np.ndarray
    weights: np.ndarray | None
    known: Mapping[str, np.ndarray] = field(default_factory=dict)
    labels: Sequence[Any] = ()
    summary_lines: Sequence[str] = ()
    is_fractional: bool = False

    def of_counted(self) -> "Outcome":
        """Without the rows of zero weight."""
        assert self.weights is not None
        rows = self.weights > 0
        known = {key: values[rows] for key, values in self.known.items()}
        return replace(self, y=self.y[rows], weights=self.weights[rows], known=known)


@dataclass(frozen=True)
class Response:
    """The left side of a formula, with the weights and any columns that the family named.

    Attributes:
        is_ordered_by_user: Whether the user, and not sorting, put its labels in order.
        notes: Collects what the user must be warned of.
        needs_only_mean: Whether the method is consistent whenever the model's mean is right.
    """

    columns: Sequence[pd.Series]
    weights: np.ndarray | None
    known: Mapping[str, pd.Series]
    is_ordered_by_user: bool
    notes: list[str]
    needs_only_mean: bool

    @property
    def name(self) -> str:
        return str(self.columns[0].name)

    @property
    def counted(self) -> np.ndarray:
        return self.frequencies > 0

    @property
    def frequencies(self) -> np.ndarray:
        return np.ones(len(self.columns[0])) if self.weights is None else self.weights

    def single(self) -> pd.Series:
        if len(self.columns) != 1:
            raise AutobiasError(
                f"The response has {len(self.columns)} columns, but this family takes one. To add "
                "columns up, write I(a + b)."
            )
        return self.columns[0]

    def refuse(
        self, column: pd.Series, bad: pd.Series | np.ndarray, fault: str, remedy: str
    ) -> None:
        """Raise if `bad` holds in a row that counts."""
        bad = pd.Series(np.asarray(bad) & self.counted, column.index)
        if bad.any():
            shown = listing(map(repr, column[bad].drop_duplicates().tolist()), 4)
            raise AutobiasError(f"{column.name!r} {fault} in {rows_of(bad)}: {shown}. {remedy}")

    def numbers(self, column: pd.Series | None = None) -> pd.Series:
        column = self.single() if column is None else column
        return numbers(column, f"For this family, {column.name!r}")

    def counts(self, column: pd.Series | None = None) -> pd.Series:
        column = self.numbers(column)
        remedy = "Counts are 0, 1, 2, …; if that is a code for a missing value, replace it."
        self.refuse(column, column < 0, "is negative", remedy)
        remedy = "Counts are whole numbers. For a rate, model the count with offset(log(exposure))."
        self.refuse(column, is_fractional(column), "is fractional", remedy)
        return column.round()

    def positive(self, column: pd.Series | None = None) -> pd.Series:
        column = self.numbers(column)
        remedy = "This family needs values above 0. Correct those rows, or choose another family."
        self.refuse(column, column <= 0, "is zero or negative", remedy)
        return column

    def events(self, column: pd.Series) -> pd.Series:
        """The status of survival times."""
        column = self.numbers(column)
        remedy = "Code an event as 1 and a censored time as 0, as in Surv(time, status == 2)."
        self.refuse(column, ~column.isin([0, 1]), "is not 0 or 1", remedy)
        return column

    def labels(self) -> list[Any]:
        """The values that occur, in a categorical's own order or else sorted."""
        column = self.single()[self.counted]
        if is_factor(column):
            return column.cat.remove_unused_categories().cat.categories.tolist()
        values = sorted(column.unique().tolist())
        whole = all(isinstance(value, float) and value.is_integer() for value in values)
        return [int(value) for value in values] if whole else values

    def second_of(self, labels: Sequence[Any]) -> Any:
        """The second of two labels. Text is put in alphabetical order, whatever its capitals."""
        first, second = labels
        is_text = isinstance(first, str) and isinstance(second, str)
        if is_text and folded(second).startswith("control") and not self.is_ordered_by_user:
            self.notes.append(
                f"The success in {self.name!r} is {second!r}, the later in the alphabet. To model "
                f"{first!r}, give the family success={first!r}."
            )
        if not is_text or not (first < second and folded(first) > folded(second)):
            return second
        if self.is_ordered_by_user and self.single().cat.ordered:
            return second
        chosen = second if self.is_ordered_by_user else first
        rule = "its second category" if self.is_ordered_by_user else "the later in the alphabet"
        self.notes.append(
            f"The order of {first!r} and {second!r} in {self.name!r} depends on capitals or "
            f"spaces. The success is {chosen!r}, {rule}. State it with success=."
        )
        return chosen

    def outcome(self, y: pd.Series | np.ndarray, **rest: Any) -> Outcome:
        return Outcome(np.asarray(y, float), self.weights, **rest)
