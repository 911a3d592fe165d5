"""Where a response lives. Continuous supports also serve as constraints on parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf
from numbers import Real
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError, check_count
from autobias.core.shapes import Array, Tree

Bound = float | Callable[[Tree], Array | float]
MOST_OUTCOMES = 4096
# The outcomes that are listed on the way, before a total rules most of them out.
_MOST_LISTED = 64 * MOST_OUTCOMES


@dataclass(frozen=True)
class Support:
    """A range of integers, a list of outcomes, or an open interval with optional point masses.

    Build one from the constants and functions in `autobias.support`.
    """

    lower: Bound
    upper: Bound
    discrete: bool = False
    atoms: tuple[Bound, ...] = ()
    labels: bool = False
    unbounded_scale: bool = False
    # Whether the data may lie between the integers, as in a quasi-likelihood.
    fractions: bool = False
    # For a vector of whole numbers: the range of each, and of their sum.
    parts: tuple[tuple[int, int], ...] = ()
    total: tuple[int, int] | None = None
    # Outcomes given one by one, which the ranges above only enclose; and which a row can have.
    listed: tuple[Any, ...] = ()
    where: Callable[[Array, Tree], Array] | None = None

    @property
    def depends_on_x(self) -> bool:
        return any(map(callable, (self.lower, self.upper, *self.atoms, self.where)))

    def __repr__(self) -> str:
        def show(bound: Bound) -> str:
            return "f(x)" if callable(bound) else f"{bound:g}"

        if self.listed:
            return f"list of {len(self.listed):,} outcomes{', by row' * self.depends_on_x}"
        if self.parts:
            each = [f"{low} to {high}" for low, high in dict.fromkeys(self.parts)]
            total = "" if self.total is None else ", summing to {} to {}".format(*self.total)
            return f"vector of {len(self.parts)}, from {' or '.join(each)}{total}"
        if self.fractions:
            return f"{replace(self, fractions=False)}, with fractional data"
        if self in _NAMES:
            return _NAMES[self]
        if self.labels and not callable(self.upper):
            return f"categorical({self.upper + 1:g})"
        name = "integers" if self.discrete else "interval"
        masses = f" with mass at {', '.join(map(show, self.atoms))}" if self.atoms else ""
        return f"{name}({show(self.lower)}, {show(self.upper)}){masses}"


def _checked(bound: Any) -> Bound:
    if callable(bound):
        return bound
    if (isinstance(bound, Real) or getattr(bound, "shape", None) == ()) and bound == bound:
        return float(bound)
    raise AutobiasError(
        f"A bound must be a number or a function of one row of x; got {bound!r}. For a bound "
        'that differs by row, put it in x and pass, say, lambda x: x["limit"].'
    )


def interval(lower: Bound, upper: Bound) -> Support:
    """A density between two bounds. Each is a number, ±inf or a function of one row of `x`."""
    lower = _checked(lower)
    upper = _checked(upper)
    if not callable(lower) and not callable(upper) and not lower < upper:
        raise AutobiasError(f"A support needs lower < upper; got {lower:g} and {upper:g}.")
    return Support(lower, upper)


def integers(lower: Bound = 0, upper: Bound = inf) -> Support:
    """The integers from `lower` to `upper`, both included. Bounds may be functions of `x`."""
    support = replace(interval(lower, upper), discrete=True)
    for bound in (support.lower, support.upper):
        if not callable(bound) and bound != inf and not float(bound).is_integer():
            raise AutobiasError(
                f"integers() needs whole-number bounds and a finite lower one; got {bound:g}."
            )
    return support


def categorical(k: int) -> Support:
    """The labels 0, …, k − 1. They reach the log-likelihood as integers, so `logp[y]` works."""
    return Support(0.0, check_count("The number of categories", k, 2) - 1.0, True, labels=True)


def censored(base: Support, *, lower: Bound | None = None, upper: Bound | None = None) -> Support:
    """`base` cut off at `lower`, `upper` or both, with the mass beyond each piled on the bound.

    A censored response is recorded as the bound itself. There the log-likelihood must return
    the log-probability of being censored.
    """
    cuts = tuple(_checked(bound) for bound in (lower, upper) if bound is not None)
    if not cuts or not isinstance(base, Support):
        raise AutobiasError("censored() needs a support and lower=, upper= or both.")
    if base.listed:
        raise AutobiasError("censored() cannot cut a list. List the outcomes that are recorded.")
    bounds = (base.lower if lower is None else lower, base.upper if upper is None else upper)
    if base.discrete:
        return integers(*bounds)
    return replace(interval(*bounds), atoms=base.atoms + cuts)


def inflated(base: Support, *points: Bound) -> Support:
    """A density on `base` beside point masses, where the log-likelihood is a log-probability."""
    if not points or not isinstance(base, Support) or base.discrete:
        raise AutobiasError(
            "inflated() needs a continuous support and at least one point, as in "
            "inflated(positive, 0). Inflated counts need only support.counts."
        )
    return replace(base, atoms=base.atoms + tuple(map(_checked, points)))


def transformed(base: Support) -> Support:
    """`base`, with the response passed to the log-likelihood on an unbounded scale.

    The function receives logit((y − a)/(b − a)) on an interval and log(y − a) on a half-line,
    and still returns the log-density of y. Use it where mass lies so near a bound that y would
    round to the bound, as for a beta distribution with a shape below 1.
    """
    if not isinstance(base, Support) or base.discrete or base.atoms:
        raise AutobiasError("transformed() needs a continuous support with no point masses.")
    return replace(base, unbounded_scale=True)


def _finite_range(part: Support) -> tuple[int, int] | None:
    """The ends of a finite range of integers that is the same in every row, if it is one."""
    if not isinstance(part, Support) or callable(part.lower) or callable(part.upper):
        return None
    if part.listed:
        return None
    return (int(part.lower), int(part.upper)) if part.discrete and part.upper != inf else None


def vector(*parts: Support, total: int | tuple[int, int] | None = None) -> Support:
    """A vector of whole numbers with one support for each, as in `vector(*[binary] * 4)`.

    `total` is their sum, or its least and greatest values. There may be up to 4,096 outcomes.
    """
    ranges = tuple(filter(None, map(_finite_range, parts)))
    if len(parts) < 2 or len(ranges) < len(parts):
        raise AutobiasError("vector() needs two or more supports such as binary or integers(0, 3).")
    sums = None if total is None else tuple(np.broadcast_to(total, 2).astype(int).tolist())
    ends = float(min(min(ranges))), float(max(high for _, high in ranges))
    labels = any(part.labels for part in parts)
    found = Support(*ends, True, labels=labels, parts=ranges, total=sums)
    if (values := outcomes_of(found)) is None or not 1 < len(values) <= MOST_OUTCOMES:
        raise AutobiasError(
            f"A vector support must have from 2 to {MOST_OUTCOMES:,} outcomes. For more, give the "
            "model a sample= in its place."
        )
    return found


def outcomes(values: Any, where: Callable[[Array, Tree], Array] | None = None) -> Support:
    """A list of up to 4,096 numbers, or of vectors of one length, such as all rankings.

    `where(y, x)` says whether a row with covariates `x` can have the outcome `y`. For a
    likelihood that is conditional on each row's total, put the totals in `x` and pass, say,
    `where=lambda y, x: y.sum() == x["total"]`.
    """
    try:
        table = np.array(values if hasattr(values, "shape") else list(values), float)
    except (TypeError, ValueError):
        table = np.zeros(())
    if table.ndim not in (1, 2) or not table.size or not np.isfinite(table).all():
        raise AutobiasError(
            "outcomes() needs a list of finite numbers, or of vectors of one length. Code labels "
            "as numbers, and flatten tables. If outcomes differ by row, list all and give where=."
        )
    if where is not None and not callable(where):
        raise AutobiasError("where must be a function where(y, x) of one outcome and one row of x.")
    # Sorted, and each once: a repeat would count its probability twice.
    table = np.unique(table[:, 0] if table.shape[1:] == (1,) else table, axis=0)
    if not 1 < len(table) <= MOST_OUTCOMES:
        raise AutobiasError(
            f"outcomes() needs from 2 to {MOST_OUTCOMES:,} different outcomes; got "
            f"{len(table):,}. For more, give the model a sample= in its place."
        )
    found = Support(float(table.min()), float(table.max()), True, where=where)
    if table.ndim == 2:
        ranges = np.stack([np.floor(table.min(0)), np.ceil(table.max(0))], 1).astype(int).tolist()
        listed = tuple(map(tuple, table.tolist()))
        return replace(found, parts=tuple(map(tuple, ranges)), listed=listed)
    is_range = where is None and table[0] % 1 == 0 and (np.diff(table) == 1).all()
    return found if is_range else replace(found, listed=tuple(table.tolist()))


def outcomes_of(support: Support) -> np.ndarray | None:
    """Each value of a listed or vector response; None if there are far too many."""
    if support.listed:
        return np.array(support.listed)
    values = np.zeros((1, 0), int)
    least, most = support.total or (-inf, inf)
    for number, (low, high) in enumerate(support.parts, start=1):
        if len(values) * (high - low + 1) > _MOST_LISTED:
            return None
        entries = np.arange(low, high + 1)
        values = np.column_stack([values.repeat(len(entries), 0), np.tile(entries, len(values))])
        rest = np.sum([(0, 0), *support.parts[number:]], 0)
        sums = values.sum(1)
        values = values[(sums + rest[0] <= most) & (sums + rest[1] >= least)]
    return values


binary = integers(0, 1)
counts = integers(0, inf)
real = interval(-inf, inf)
positive = interval(0, inf)
unit_interval = interval(0, 1)

_NAMES = {
    binary: "binary",
    counts: "counts",
    real: "real",
    positive: "positive",
    unit_interval: "unit_interval",
    transformed(unit_interval): "transformed(unit_interval)",
    transformed(positive): "transformed(positive)",
}
