"""`solve_many`, which every estimate goes through: an attempt, remedies, and a search for rivals.

A `Task` says what can be tried for its estimates. The policy is here: each step is taken only on
the lanes that still need it, so a replicate gets what a single fit gets, and pays for nothing else.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Int

from autobias.core.arrays import take
from autobias.core.shapes import Array, Flag, Lanes

Result = TypeVar("Result")

# Where other optima are unlikely, a batch is searched for them only if so many lanes show one.
PILOT = 8
# A lane moves on to a better optimum up to so many times.
_MOST_MOVES = 4


class Remedy(NamedTuple):
    """`attempt(lanes, their best so far)` is made where `needed(best)` holds.

    `lanes` indexes the lanes concerned, or is `...` for a result that has none. `keep` says which
    of the attempt's lanes are better than before, by default all.
    """

    needed: Callable[[Any], Flag]
    attempt: Callable[[Any, Any], Any]
    keep: Callable[[Any], Flag] | None = None


class Rivals(NamedTuple):
    """The `lanes` that may have a better optimum than their own, the most doubtful first.

    Attributes:
        search: From all results and some lanes, gives the results with any better optima, the
            lanes that are worth another search, and whether any lane had a rival.
        is_piloted: Whether the rest are searched only if one of the first few has.
        break_ties: Chooses at last among optima that are equally good.
    """

    lanes: Lanes
    search: Callable[[Any, Lanes], tuple[Any, Lanes, bool]]
    is_piloted: bool = True
    break_ties: Callable[[Any], Any] = lambda best: best


class Task(ABC, Generic[Result]):
    """Estimates to find for some data sets. A result is a pytree in NumPy, with its lanes first."""

    @abstractmethod
    def attempt(self) -> Result:
        """The first, for every lane."""

    @abstractmethod
    def remedies(self, first: Result) -> Iterable[Remedy]:
        """In the order in which they are tried."""

    @abstractmethod
    def rivals(self, best: Result) -> Rivals | None:
        """None if no lane can have another optimum."""

    def finished(self, best: Result) -> Result:
        return best


def solve_many(task: Task[Result]) -> Result:
    """The best result for each lane."""
    first = task.attempt()
    best = retry(first, task.remedies(first))
    return task.finished(past_rivals(best, task.rivals(best)))


def past_rivals(best: Result, rivals: Rivals | None) -> Result:
    """The results, moved on to any better optima."""
    if rivals is None:
        return best
    lanes = rivals.lanes
    if rivals.is_piloted and len(lanes) > PILOT:
        best, moved, has_rivals = rivals.search(best, lanes[:PILOT])
        lanes = np.concatenate([moved, lanes[PILOT:]]) if has_rivals else moved
    for _ in range(_MOST_MOVES):
        if len(lanes):
            best, lanes, _ = rivals.search(best, lanes)
    return rivals.break_ties(best)


def retry(best: Result, remedies: Iterable[Remedy]) -> Result:
    """A result in NumPy, with each lane replaced by the attempts that are worth keeping."""
    for needed, attempt, keep in remedies:
        mask = needed(best)
        if not np.any(mask):
            continue
        if not np.ndim(mask):
            found = attempt(..., best)
            best = found if keep is None or keep(found) else best
            continue
        lanes = np.flatnonzero(mask)
        found = attempt(lanes, take(best, lanes))
        kept = np.ones(len(lanes), bool) if keep is None else keep(found)
        best = with_lanes_replaced(best, *take((lanes, found), kept))
    return best


def with_lanes_replaced(whole: Result, lanes: Int[Array, " lanes"], new: Result) -> Result:
    """A copy in NumPy."""
    whole = jax.tree.map(np.array, whole)
    for old, part in zip(jax.tree.leaves(whole), jax.tree.leaves(new), strict=True):
        old[lanes] = part
    return whole
