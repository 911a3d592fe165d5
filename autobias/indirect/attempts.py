"""What is tried next when a match fails, or its bridge's rule proves inexact."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from autobias.core.arrays import is_traced
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Flag, Theta, Vector
from autobias.core.status import Status, first_status
from autobias.indirect.bridges import Bridge
from autobias.indirect.matching import Match, Matching, match, nearby
from autobias.numerics.retry import Remedy, retry
from autobias.results.estimates import concrete

# The damping of the first steps, in each try after the bold one.
_CAUTIONS = (1.0, 1e2, 1e5)
_MOST_NEW_RULES = 3


class CheckedMatch(NamedTuple):
    """A search from `start`, and whether the bridge is `inexact` where it ended."""

    matching: Matching
    start: Vector
    found: Match
    inexact: Flag

    def accepted(self) -> "CheckedMatch":
        """This attempt, unless it converged with a bridge that cannot be trusted."""
        if self.inexact and self.found.converged:
            raise ExpectationError(
                "The expectation of the naive estimating function could not be made exact. It may "
                "have a step in y or no finite mean, or the true model may be far from the data. "
                "Give simulate= instead."
            )
        return self


def checked(matching: Matching, start: Vector, found: Match) -> CheckedMatch:
    """Check the bridge where a search ended. In a trace, where nothing is retried, by a status."""
    theta, s = matching.embed(found.theta), matching.observed.s
    exact = matching.bridge.is_exact(theta, s, found.transform)
    if not is_traced(exact):
        return CheckedMatch(matching, start, found, not exact)
    status = first_status((~exact, Status.INEXACT), otherwise=found.status)
    return CheckedMatch(matching, start, found._replace(status=status), False)


def _search(matching: Matching, start: Vector) -> CheckedMatch:
    """Bold steps first. They can leap over a pole of the bridge, so on failure try timid ones.

    The last try sets out a little way off, in case the bridge is flat just at the start.
    """

    def timidly(caution: float, aside: bool, *_: Any) -> Match:
        return concrete(match(matching, nearby(matching, start) if aside else start, caution))

    found = concrete(match(matching, start, 0.0))
    if not is_traced(found):
        tries = [*((caution, False) for caution in _CAUTIONS), (_CAUTIONS[0], True)]
        remedies = [Remedy(lambda best: ~best.converged, partial(timidly, *one)) for one in tries]
        found = retry(found, remedies, keep=lambda other: other.converged)
    return checked(matching, start, found)


def match_exactly(
    matching: Matching, start: Vector, derive: Callable[[Theta], Bridge]
) -> CheckedMatch:
    """Match, and where the rule chosen at the start fails at the end, choose again from there."""

    def needed(last: CheckedMatch) -> Flag:
        return last.inexact and last.found.status != Status.NOT_FINITE

    def with_new_rule(refinements: int, _: Any, last: CheckedMatch) -> CheckedMatch:
        # A search that ran away says nothing about where the rule is needed.
        ran_away = not last.found.converged
        start = last.start if ran_away else last.found.theta
        fresh = derive(matching.embed(start))
        *_, finest = fresh, *islice(fresh.refinements(), refinements + ran_away)
        return _search(replace(matching, bridge=finest), start)

    remedies = [Remedy(needed, partial(with_new_rule, count)) for count in range(_MOST_NEW_RULES)]
    return retry(_search(matching, start), remedies).accepted()
