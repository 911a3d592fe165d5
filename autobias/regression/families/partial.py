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
from autobias.likelihood.columns import was_single
from autobias.likelihood.grouped import GROUP
from autobias.likelihood.support import Support
from autobias.models.partial.likelihood import CoupledLoglik
from autobias.models.partial.matched_sets import CASES, MatchedSets
from autobias.models.partial.risk_sets import RiskSets
from autobias.numerics.counting import Groups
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


def _margin(times: np.ndarray) -> np.ndarray:
    return _SAME_TIME * np.minimum(abs(times), _LARGE_TIME)


def _merged(times: np.ndarray) -> np.ndarray:
    """Times such as 0.1 + 0.2 and 0.3 as one."""
    if not np.any(times % 1):
        return times
    distinct, index = np.unique(times, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > _margin(distinct)
    return distinct[is_new][np.cumsum(is_new) - 1][index].reshape(times.shape)


def tied_to(times: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`times`, with any that only rounding keeps off one of the sorted `known` ones put on it."""
    past = np.searchsorted(known, times)
    with np.errstate(over="ignore"):
        is_single = any(was_single(part.ravel()) for part in (times, known))
        for near in known[np.clip([past - 1, past], 0, len(known) - 1)]:
            is_tied = abs(times - near) <= _margin(near)
            # Past 2²⁴ single precision holds only whole numbers, which say nothing of storage.
            is_rounded = is_single & (times % 1 != 0) & (near % 1 != 0)
            is_tied |= is_rounded & (times.astype(np.float32) == near.astype(np.float32))
            times = np.where(is_tied, near, times)
    return times


def _or_alone(is_compared: np.ndarray, sets: np.ndarray) -> np.ndarray:
    """With a set of its own for each row that is compared with no other."""
    return np.where(is_compared, sets, sets.max() + np.cumsum(~is_compared))


@dataclass(frozen=True, repr=False)
class Cox(Relative):
    """Proportional hazards by the partial likelihood. `method="mean"` is Firth's penalty.

    The response is `Surv(time, event)`, or `Surv(start, stop, event)` for a row that is at risk
    after `start` up to and including `stop`. A lone time is an event.

    Args:
        ties: "efron" or "breslow".
        strata: A column, or a list of them, whose groups each have a baseline hazard of their own.
    """

    _ratios: ClassVar[tuple[str, ...]] = ("hazard_ratio",)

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
        if len(times) == 1:
            remedy = (
                "If that is a code for a missing value, replace it. If such times are real, add a "
                "constant to them all, since only their order matters."
            )
            response.refuse(times[0], values[:, 0] < 0, "is negative", remedy)
        summary_lines = [f"Events: {events:,.10g}. Ties: {_TIES[self.ties]}."]
        if self._strata:
            summary_lines.append(
                f"Strata: {len(np.unique(response.known[GROUP][response.counted])):,}."
            )
        return response.outcome(np.column_stack([values, event]), summary_lines=summary_lines)

    def _sets(self, outcome: Outcome, groups: np.ndarray) -> np.ndarray:
        """Chains of risk sets, each of which shares a row with the next."""
        counted = np.ones(len(groups)) if outcome.weights is None else outcome.weights
        sets = RiskSets(False, Groups(groups, groups.max() + 1), None, counted)
        first, past = sets.encode(outcome.y)[:, -2:].T.astype(int)
        is_at_risk = first < past
        spans = (
            np.bincount(end[is_at_risk], minlength=past.max() + 1) for end in (first + 1, past)
        )
        # A chain begins at each time that no row at risk then shares with the time before.
        chains = np.cumsum(np.cumsum(np.subtract(*spans)) == 0)
        return _or_alone(is_at_risk, chains[first])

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

    _ratios: ClassVar[tuple[str, ...]] = ("odds_ratio",)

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

    def _sets(self, outcome: Outcome, groups: np.ndarray) -> np.ndarray:
        """The strata that have both a case and a control."""
        counted = np.ones(len(groups)) if outcome.weights is None else outcome.weights > 0
        cases, sizes = (
            np.bincount(groups, part)[groups] for part in (outcome.y * counted, counted)
        )
        return _or_alone((cases > 0) & (cases < sizes), groups)

    def _coupled(self, predictor: Callable[..., Array]) -> CoupledLoglik:
        return CoupledLoglik(predictor, MatchedSets, True)
