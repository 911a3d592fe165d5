"""What a family is given, what it provides, and what most families share."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from autobias.core.errors import AutobiasError, listing
from autobias.core.shapes import Scalar
from autobias.likelihood import support
from autobias.likelihood.labels import folded
from autobias.likelihood.support import Support
from autobias.regression.frames import is_factor, numbers, rows_of
from autobias.regression.links import IDENTITY, LOG, LOGIT, Link, Linked, LinkLike, as_link
from autobias.regression.matrices import least_squares

# A count that is this near a whole number was kept from it only by arithmetic.
_WHOLE = 1e-8
# Beside any other label, these are not the event.
_CONTROL = re.compile(r"(healthy|matched)?[-_]?(controls?|ctrls?)[-_]?(group)?")

# The key in `x` of precision weights.
ROW_PRECISION = "(precision)"

Row = Mapping[str, Any]
Values = Mapping[str, Linked]
# Numbers for each entry of `theta`, by its key.
Start = dict[str, np.ndarray | float]

# A further parameter that ends below this has gone to 0.
_VANISHED = 1e-6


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
        is_sampled: Whether the weights are sampling weights, and so never trials.
        form: "cbind", "Surv" or "+", if that joined its columns.
    """

    columns: Sequence[pd.Series]
    weights: np.ndarray | None
    known: Mapping[str, pd.Series]
    is_ordered_by_user: bool
    notes: list[str]
    needs_only_mean: bool
    is_sampled: bool = False
    form: str = ""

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
        if self.form == "+":
            raise AutobiasError(
                "To add times up, write I(a + b); for censoring, Surv(time, event)."
            )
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
        """The second of two labels. Text is sorted whatever its capitals, with controls first."""
        first, second = labels
        is_text = isinstance(first, str) and isinstance(second, str)
        controls = [is_text and bool(_CONTROL.fullmatch(folded(label))) for label in labels]
        # A categorical may hold 1 before 0, or True before False.
        controls = [False, True] if (first, second) == (1, 0) else controls
        if sum(controls) == 1 and not self.is_ordered_by_user:
            return labels[controls.index(False)]
        if controls == [False, True] and not self.single().cat.ordered:
            raise AutobiasError(
                f"The second category of {self.name!r} is {second!r}, which would be the success. "
                f"Say which is, as with the family's success={first!r}."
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


class Extra(NamedTuple):
    """A parameter beside the mean. With no link it is itself, or linked once it has a predictor."""

    name: str
    range: Support
    link: LinkLike | None = None


class Block(NamedTuple):
    """One entry of `theta`.

    Attributes:
        part: Which of the formula's predictors it multiplies, if any.
        labels: One for each row of coefficients, where each category has its own.
    """

    key: str
    link: Link
    range: Support
    part: int | None
    labels: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        return self.key if self.link is IDENTITY else f"{self.link.name}({self.key})"


def natural_link(bounds: Support) -> Link:
    """The link that maps a range to the whole line."""
    return {support.positive: LOG, support.unit_interval: LOGIT}.get(bounds, IDENTITY)


@dataclass(frozen=True, repr=False)
class Family:
    """The base of every family. `Custom` makes one from a log-likelihood.

    Methods get the parameters of one row as `values`, by their keys in `theta`, with the one that
    the first predictor models under "beta". `x` is that row of the design.
    """

    # Where the first parameter lives.
    _range: ClassVar[Support] = support.real
    # Whether a row's likelihood is greatest where the first parameter equals its response.
    _has_deviance: ClassVar[bool] = False
    # Whether its dispersion is divided by a row's `ROW_PRECISION`, if that is given.
    _takes_precisions: ClassVar[bool] = False
    # Whether the family supplies intercepts of its own.
    _has_cutpoints: ClassVar[bool] = False
    # Whether the first predictor has a single intercept, which units can have in their turn.
    _has_intercept: ClassVar[bool] = True
    # Whether the last parameter is a variance between studies, which may well be 0.
    _ends_in_a_variance: ClassVar[bool] = False
    # The ratios that `effect` offers, beside the odds ratio of a probability.
    _ratios: ClassVar[tuple[str, ...]] = ("risk_ratio", "rate_ratio")
    # The simpler family that remains where a further parameter is 0.
    _without: ClassVar[Mapping[str, str]] = {}

    def __post_init__(self) -> None:
        self._blocks(1, ())

    def __repr__(self) -> str:
        settings = {field.name: getattr(self, field.name) for field in fields(self)}
        shown = (
            f"{name}={getattr(value, '__name__', None) or repr(value)}"
            for name, value in settings.items()
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    @cached_property
    def _link(self) -> Link:
        link = as_link(getattr(self, "link", "identity"))
        if link.image == (0, 1) and self._range == support.positive:
            raise AutobiasError(
                f"The {link.name} link keeps the mean below 1, which does not suit "
                f'{type(self).__name__}. Use "log", "identity", "sqrt" or "inverse".'
            )
        return link

    def _extras(self) -> Sequence[Extra]:
        """The further parameters, in the order of the formula's bars."""
        return ()

    def _columns(self, predicting: bool = False) -> dict[str, str]:
        """The columns that the family's settings name; when `predicting`, those the mean needs."""
        return {}

    def _names_labels(self) -> bool:
        """Whether the settings say that the response holds labels, however they look."""
        return False

    def _weights_are_trials(self, responses: Sequence[pd.Series]) -> bool:
        """Whether `weights=` mean those for these responses, and not how often each row occurs."""
        return False

    def _check_parts(self, parts: int, names: Sequence[str]) -> None:
        if parts > 1 + len(names):
            layout = " | ".join(["mean", *names])
            raise AutobiasError(
                f"The formula has {parts} predictors, but {type(self).__name__} takes at most "
                f'{1 + len(names)}: "y ~ {layout}". Remove a bar, or choose another family. Fixed '
                "effects go in absorb=, a family's strata in its strata=, and random effects in "
                "brackets, as in (1 | group)."
            )

    def _blocks(self, parts: int, labels: Sequence[Any]) -> list[Block]:
        self._check_parts(parts, [extra.name for extra in self._extras()])
        blocks = [Block("beta", self._link, self._range, 0)]
        for part, (name, bounds, link) in enumerate(self._extras(), start=1):
            default = natural_link(bounds) if part < parts else IDENTITY
            chosen = default if link is None else as_link(link)
            blocks.append(Block(name, chosen, bounds, part if part < parts else None))
        return blocks

    def _read(self, response: Response) -> Outcome:
        return response.outcome(response.numbers())

    def _sets(self, outcome: Outcome, groups: np.ndarray) -> np.ndarray:
        """Numbers for the sets of rows within which it compares, given their units or strata."""
        return groups

    def _support(self, outcome: Outcome) -> Support | None:
        raise NotImplementedError

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        raise NotImplementedError

    def _mean(self, values: Values, x: Row) -> Linked:
        """The mean, on the scale where its intervals are made."""
        return values["beta"]

    def _log_hazard(self, values: Values) -> Array:
        """Up to a baseline, for a family that has a "hazard_ratio"."""
        return values["beta"].eta

    def _limits(self, x: Row) -> tuple[Scalar, Scalar]:
        """The bounds of the mean."""
        return self._range.lower, self._range.upper

    def _beyond_the_edge(self) -> str | None:
        """What goes wrong where the first predictor leaves the parameter space, and the remedy."""
        if self._range == support.real or self._link.image == (
            self._range.lower,
            self._range.upper,
        ):
            return None
        return (
            f"With the {self._link.name} link a row's mean can reach the end of its range, "
            f"{self._range}. The family's default link never lets it."
        )

    def _advice(self, theta: Start) -> list[str]:
        """What to try after a fit that stopped at `theta` without converging."""
        return [
            f"The {block.key} went to 0, so the data show no need of it. Use {simpler} instead."
            for block in self._blocks(1, ())
            if (simpler := self._without.get(block.key)) and np.ndim(theta[block.key]) == 0
            if block.link.in_numpy(np.ravel(theta[block.key])) < _VANISHED
        ]

    def _variance(self, values: Values, x: Row) -> Array | None:
        return None

    def _dispersion(self, values: Values) -> Array | float:
        """What divides a row's deviance in its likelihood."""
        return 1.0

    def _observed(self, y: Array, x: Row) -> Array:
        """The response on the scale of the mean."""
        return y

    def _margins(self, values: Values, y: Array, x: Row) -> Array | None:
        """Linear functions of `theta` that can all grow without lowering the row's likelihood."""
        return None

    def _guess(self, y: np.ndarray, x: Row, weights: np.ndarray) -> np.ndarray:
        """Each row's first parameter, roughly, and strictly inside its range."""
        return y

    def _guess_extras(self, y: np.ndarray, mean: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        """For each further parameter, numbers whose average is a rough value."""
        return {}

    def _rough_predictors(self, y: np.ndarray, x: Row, weights: np.ndarray) -> np.ndarray:
        link = self._link
        guess = self._guess(y, x, weights)
        with np.errstate(all="ignore"):
            target = link.forward(guess)
            # A line through the data may leave the range of a link that does not enforce it.
            if link.image != (self._range.lower, self._range.upper):
                target = np.full(len(y), link.forward(np.average(guess, weights=weights)))
        return np.where(np.isfinite(target), target, 0.0)

    def _start(self, blocks: Sequence[Block], y: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        """Least squares on the linked responses, as a GLM starts; then moments for the rest."""
        link = self._link
        target = self._rough_predictors(y, x, weights)
        offset = x.get("offset", 0.0)
        matrix = x["beta"]
        beta = least_squares(matrix, target - offset, weights)
        start: Start = {"beta": beta}
        if len(blocks) > 1:
            mean = link.in_numpy(matrix @ beta + offset)
            with np.errstate(all="ignore"):
                rough = self._guess_extras(y, mean, x, weights)
            for block in blocks[1:]:
                by_row = np.broadcast_to(rough[block.key], y.shape) * x.get(ROW_PRECISION, 1.0)
                value = np.average(by_row, weights=weights)
                eta = block.link.forward(_inside(value, block.range))
                start[block.key] = (
                    eta if block.part is None else least_squares(x[block.key], eta, weights)
                )
        return start


def _inside(value: float, bounds: Any) -> float:
    """`value` if it is strictly inside a range, and otherwise some point that is."""
    if bounds.lower < value < bounds.upper:
        return value
    if np.isfinite([bounds.lower, bounds.upper]).all():
        return (bounds.lower + bounds.upper) / 2
    return float(np.clip(0.0, bounds.lower + 1, bounds.upper - 1))
