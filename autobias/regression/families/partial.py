"""Families whose likelihood compares rows within sets, and so has no intercept."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from jax import Array

from autobias.core.errors import AutobiasError, unknown
from autobias.likelihood import support
from autobias.likelihood.grouped import GROUP
from autobias.likelihood.support import Support
from autobias.models.partial.likelihood import CoupledLoglik
from autobias.models.partial.matched_sets import CASES, MatchedSets
from autobias.models.partial.risk_sets import RiskSets
from autobias.regression.families.base import Block, Family, Outcome, Response, Row, Start, Values
from autobias.regression.families.binomial import Binomial
from autobias.regression.links import LOG, Link

_TIES = {"efron": "Efron's", "breslow": "Breslow's"}
# Times this close, as a share of their size, differ only by the rounding of arithmetic.
_SAME_TIME = 1e-10
# Past this size the margin stops growing, so that seconds since 1970 keep their fractions.
_LARGE_TIME = 1e6


class Relative(Family):
    """exp(xᵀβ) is a ratio to a baseline that the likelihood leaves out."""

    _range: ClassVar[Support] = support.positive
    # The kind of effect that such a ratio is.
    _ratio: ClassVar[str]
    strata: str | Sequence[str] | None

    def __post_init__(self) -> None:
        strata = self.strata
        names = [strata] if isinstance(strata, str) else strata
        is_list = isinstance(names, list | tuple) and all(isinstance(n, str) for n in names)
        if strata is not None and not (is_list and names):
            raise AutobiasError(
                "strata must be the name of a column, or a list of names whose combinations are "
                f"the strata; got {type(strata).__name__}. Put the labels in the data."
            )
        if isinstance(strata, list):
            object.__setattr__(self, "strata", tuple(strata))

    @cached_property
    def _link(self) -> Link:
        return LOG

    @property
    def _strata(self) -> tuple[str, ...]:
        strata = self.strata
        return (strata,) if isinstance(strata, str) else tuple(strata or ())

    def _support(self, outcome: Outcome) -> None:
        return None

    def _loglik(self, values: Values, y: Array, x: Row) -> Array:
        return values["beta"].eta

    def _coupled(self, predictor: Callable[..., Array]) -> CoupledLoglik:
        raise NotImplementedError

    def _start(self, blocks: Sequence[Block], y: np.ndarray, x: Row, weights: np.ndarray) -> Start:
        return {"beta": np.zeros(x["beta"].shape[1])}


def _merged(times: np.ndarray) -> np.ndarray:
    """Times such as 0.1 + 0.2 and 0.3 as one."""
    if not np.any(times % 1):
        return times
    distinct, index = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _SAME_TIME * np.minimum(
        abs(distinct), _LARGE_TIME
    )
    return distinct[is_new][np.cumsum(is_new) - 1][index].reshape(times.shape)


@dataclass(frozen=True, repr=False)
class Cox(Relative):
    """Proportional hazards by the partial likelihood. `method="mean"` is Firth's penalty.

    The response is `Surv(time, event)`, or `Surv(start, stop, event)` for a row that is at risk
    after `start` up to and including `stop`. A lone time is an event.

    Args:
        ties: "efron" or "breslow".
        strata: A column, or a list of them, whose groups each have a baseline hazard of their own.
    """

    _ratio: ClassVar[str] = "hazard_ratio"

    ties: str = "efron"
    strata: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.ties, str) or self.ties not in _TIES:
            raise unknown("method for ties", self.ties, list(_TIES))
        super().__post_init__()

    def _read(self, response: Response) -> Outcome:
        columns = list(map(response.numbers, response.columns))
        if len(columns) > 3:
            raise AutobiasError("Write Surv(time, event), or Surv(start, stop, event).")
        *times, event = columns if len(columns) > 1 else [*columns, columns[0] * 0 + 1]
        event = response.events(event)
        values = _merged(np.column_stack(times))
        if len(times) == 2:
            remedy = "A row is at risk after its start. Correct those rows, or leave them out."
            fault = f"is not after {times[0].name!r}"
            response.refuse(times[1], values[:, 1] <= values[:, 0], fault, remedy)
        if not (events := response.frequencies @ event):
            raise AutobiasError(f"There are no events: {event.name!r} is 0 in every row.")
        if len(times) == 1 and (early := np.sum((values[:, 0] < 0) & response.counted)):
            response.notes.append(
                f"{times[0].name!r} is negative in {early:,} rows. Only the order of times "
                "matters, so they come first. If that is a code for a missing value, replace it."
            )
        summary_lines = [f"Events: {events:,.10g}. Ties: {_TIES[self.ties]}."]
        if self._strata:
            summary_lines.append(
                f"Strata: {len(np.unique(response.known[GROUP][response.counted])):,}."
            )
        return response.outcome(np.column_stack([values, event]), summary_lines=summary_lines)

    def _coupled(self, predictor: Callable[..., Array]) -> CoupledLoglik:
        return CoupledLoglik(predictor, partial(RiskSets, self.ties == "efron"), False)


@dataclass(frozen=True, repr=False)
class ConditionalLogit(Relative):
    """Logistic regression given each stratum's number of cases. `method="mean"` is Firth's penalty.

    The likelihood is exact for any numbers of cases and controls. The response is 0/1, boolean or
    two labels. A weight counts how often a whole stratum occurs.

    Args:
        strata: The column of matched sets, or a list of columns whose combinations are those.
        success: The label of a case. The default is the second of the two.
    """

    _ratio: ClassVar[str] = "odds_ratio"

    strata: str | Sequence[str] | None = None
    success: Any = None

    def __post_init__(self) -> None:
        if self.strata is None:
            raise AutobiasError('Name the column of matched sets: ConditionalLogit(strata="set").')
        super().__post_init__()

    def _names_labels(self) -> bool:
        return self.success is not None

    def _read(self, response: Response) -> Outcome:
        column = response.single()
        if self.success is None and pd.api.types.is_float_dtype(column):
            remedy = "Give each member a row, with 1 for a case; or name the case with success=."
            response.refuse(column, ~column.isin([0, 1]), "is not 0 or 1", remedy)
        read = Binomial(success=self.success)._read(replace(response, weights=None))
        strata = np.asarray(response.known[GROUP], int)
        counted = response.counted
        cases = np.bincount(strata, read.y * counted)
        sizes = np.bincount(strata, counted)
        is_mixed = (cases > 0) & (cases < sizes)
        if not is_mixed.any():
            raise AutobiasError(
                "No stratum has both a case and a control, so the data carry no information. Check "
                "that strata= names the matched sets."
            )
        counts = np.bincount(strata, response.weights) / np.maximum(sizes, 1)
        description = f"Strata: {counts.sum():,.10g}."
        if idle := counts[~is_mixed].sum():
            description = (
                f"{description[:-1]}, of which {idle:,.10g} have only cases or only controls "
                "and carry no information."
            )
        return response.outcome(
            read.y, known={CASES: cases[strata]}, summary_lines=[*read.summary_lines, description]
        )

    def _coupled(self, predictor: Callable[..., Array]) -> CoupledLoglik:
        return CoupledLoglik(predictor, MatchedSets, True)
