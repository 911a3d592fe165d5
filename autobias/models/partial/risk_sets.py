"""Cox's partial likelihood by running sums, in O(n log n + np²).

The distinct event times are numbered stratum by stratum, so a row is at risk for a run of them. A
sum over each risk set is then a running sum over rows, and a sum over a row's risk sets one over
times. Under Efron's ties, the k-th of d tied events takes means E[g] + t·Δg, where E is that of
the whole risk set, ρ the tied rows' share of it, Δg = ρE[g] − E[g · tied], f = k/d and
t = f/(1 − fρ). So all that the ties add are sums of powers of t.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import Array, ByRow, Matrix, Responses, Tree, Vector
from autobias.likelihood.likelihood import Observed
from autobias.models.partial.likelihood import Columns, Coupling
from autobias.numerics.counting import Groups, binned

ByTime: TypeAlias = Float[Array, "lanes any times"]

# Efron's method has a term for each event that the weights stand for.
MOST_EVENTS = 10**7
# The least share of all the rows' risk that a risk set may hold and keep its digits: where rows
# only join it, and where they also leave. Smaller ones are summed again, without the other rows.
_LEAST_SHARE = 1e-150
_LEAST_SHARE_OF_A_DIFFERENCE = 1e-13
_MOST_SCALES = 64
# The numbers that one pass may hold and stay in the cache.
_CACHED = 2**17


class RiskSets(Coupling):
    """The responses are (time, event) or (start, stop, event).

    Encoded, they are followed by the numbers of the first time at risk and of that past the last.
    """

    def __init__(self, is_efron: bool, strata: Groups, x: Tree, weights: ByRow) -> None:
        self.weights = weights
        self.is_efron = is_efron
        self.strata = strata.index
        # Whole weights repeat a row. Others scale it, and leave it one event among those tied.
        self.unit = np.where(weights > 0, weights, 1) if np.any(weights % 1) else 1
        if is_efron and np.sum(weights / self.unit) > max(MOST_EVENTS, len(weights)):
            raise AutobiasError(
                f"The weights stand for {weights.sum():,.0f} observations, past the limit of "
                f'{MOST_EVENTS:,} for Efron\'s ties. Use ties="breslow".'
            )

    def encode(self, y: Responses) -> Responses:
        if y.ndim != 2 or y.shape[1] not in (2, 3):
            raise AutobiasError(
                "Survival data have the columns (time, event) or (start, stop, event), and a row "
                f"for each row of the design; got shape {y.shape}."
            )
        times = y[:, :-1]
        event = y[:, -1]
        counted = self.weights > 0
        if (bad := (event != 0) & (event != 1) & counted).any():
            raise AutobiasError(f"The last column must be 0 or 1, and is not in {rows_where(bad)}.")
        if (bad := ~(times[:, 0] < times[:, -1]) & counted).any() and y.shape[1] == 3:
            raise AutobiasError(f"start is not before stop in {rows_where(bad)}.")
        if (bad := np.isnan(times).any(axis=1)).any():
            raise AutobiasError(f"A time is NaN in {rows_where(bad)}.")
        distinct, ranks = np.unique(times, return_inverse=True)
        first = self.strata * (len(distinct) + 1)
        keys = first[:, None] + 1 + ranks.reshape(times.shape)
        is_event = (event == 1) & counted
        ends, place = np.unique(keys[:, -1], return_inverse=True)
        has_event = np.bincount(place, is_event) > 0
        starts = np.searchsorted(ends[has_event], keys[:, 0] if y.shape[1] == 3 else first, "right")
        runs = starts * counted, has_event.cumsum()[place] * counted
        return np.column_stack([times, is_event, *runs]).astype(y.dtype)

    def expand(self, eta: ByRow, columns: Columns, y: Responses, weights: ByRow) -> "Expansion":
        return Expansion(Runs(self, y, weights), eta[:, None], columns)


class Runs:
    """Who is at risk when. Arrays by row are `[lanes, any, rows]`."""

    def __init__(self, sets: RiskSets, y: Responses, weights: ByRow) -> None:
        self.first, self.past = (y[:, None, :, j].astype(np.intp) for j in (-2, -1))
        self.times = max(int(self.past.max()), 1)
        self.leaves = bool(self.first.any())
        self.weights = weights[:, None].astype(np.float64)
        self.event = y[:, None, :, -3]
        self.last = np.maximum(self.past - 1, 0)
        self.deaths = self.of_events(self.weights)
        self.tied = None
        if sets.is_efron:
            counts = np.rint(self.of_events(self.weights / sets.unit)).astype(np.intp).ravel()
            if (others := np.maximum(counts - 1, 0)).any():
                time = np.repeat(np.arange(len(counts)), others)
                k = 1 + np.arange(len(time)) - (np.cumsum(others) - others)[time]
                self.tied = time, k / counts[time], self.deaths.ravel()[time] / counts[time]

    def of_events(self, by_row: Array) -> ByTime:
        return binned(self.last, by_row * self.event, self.times)

    def at_risk(self, by_row: Array) -> ByTime:
        """The sum over each risk set."""

        def running(values: Array) -> ByTime:
            changes = binned(self.past, values, self.times + 1)
            if self.leaves:
                changes -= binned(self.first, values, self.times + 1)
            return changes[..., :0:-1].cumsum(-1)[..., ::-1]

        return _exactly(running, by_row) if self.leaves else running(by_row)

    def while_at_risk(self, by_time: ByTime) -> Array:
        """The sum over each row's risk sets."""

        def running(values: ByTime) -> Array:
            sums = np.zeros((*values.shape[:-1], self.times + 1))
            np.cumsum(values, -1, out=sums[..., 1:])
            found = picked(sums, self.past)
            return found - picked(sums, self.first) if self.leaves else found

        return _exactly(running, by_time) if self.leaves else running(by_time)


def picked(by_time: ByTime, index: Array) -> Array:
    """For each row, the entry at its time."""
    if len(index) == 1:
        return by_time.take(index[0, 0], axis=-1)
    starts = by_time.shape[-1] * np.arange(by_time[..., 0].size).reshape(*by_time.shape[:-1], 1)
    return by_time.take(starts + index)


def _few_columns(shape: tuple[int, ...]) -> Iterator[slice]:
    """Runs of the columns of `[lanes, columns, rows]` whose passes stay in the cache."""
    most = max(1, _CACHED // (shape[0] * shape[2]))
    return (slice(start, start + most) for start in range(0, shape[1], most))


def _exactly(sums: Callable[[Array], Array], values: Array) -> Array:
    """Sums and differences that keep twice the digits, as the leading ones add without rounding."""
    big = 3 * 2.0 ** np.frexp(abs(values).sum(-1, keepdims=True))[1]
    leading = (values + big) - big
    return sums(leading) + sums(values - leading)


class Scale(NamedTuple):
    """The risk sets that can be summed with the predictors measured from `top`.

    Attributes:
        risk: exp(η − top) of their rows, and `inverse` one over their weighted totals.
        powers: The sums over each time's events of 1, t, t² and t³; without ties, only the first.
        logs: The sum of the logarithms of their denominators.
    """

    runs: Runs
    top: Array
    risk: Array
    inverse: ByTime
    share: ByTime
    powers: list[ByTime]
    logs: Array

    def means(self, by_row: Array) -> list[ByTime]:
        """E[g], and with ties Δg: a polynomial in t."""
        runs = self.runs
        risk = self.risk * self.runs.weights
        shape = len(risk), *by_row.shape[1:]
        found = np.empty((1 + (runs.tied is not None), *shape[:2], runs.times))
        for few in _few_columns(shape):
            weighted = by_row[:, few] * risk
            mean = np.multiply(runs.at_risk(weighted), self.inverse, out=found[0, :, few])
            if runs.tied is not None:
                found[1, :, few] = self.share * mean - runs.of_events(weighted) * self.inverse
        return list(found)

    def sums(self, polynomial: Sequence[ByTime | float]) -> tuple[ByTime, ByTime | None]:
        """Over each time's events, its sum for a row at risk, and what a tied row loses of that."""
        whole = sum(term * power for term, power in zip(polynomial, self.powers, strict=False))
        if self.runs.tied is None:
            return whole * self.inverse, None
        lost = sum(term * power for term, power in zip(polynomial, self.powers[1:], strict=False))
        return (whole + self.share * lost) * self.inverse, lost * self.inverse

    def shared_out(self, polynomial: Sequence[ByTime | float]) -> Array:
        """Its sum over all events, each times an observation's chance of being that event."""
        return self.exposed(polynomial) * self.risk

    def exposed(self, polynomial: Sequence[ByTime | float]) -> Array:
        """The same for each unit of an observation's risk."""
        runs = self.runs
        whole, lost = self.sums(polynomial)
        found = runs.while_at_risk(whole)
        if lost is not None:
            found -= picked(lost, runs.last) * runs.event
        return found


def scales(runs: Runs, eta: Array) -> Iterator[Scale]:
    """Nearly always one. Whatever is left after too many makes the last one's `logs` NaN."""
    left = runs.deaths > 0
    rows = (runs.weights > 0) & (runs.past > runs.first)
    least = _LEAST_SHARE_OF_A_DIFFERENCE if runs.leaves else _LEAST_SHARE
    for number in range(1, _MOST_SCALES + 1):
        log_risk = np.where(rows, eta, -np.inf)
        top = np.nan_to_num(log_risk.max(-1, keepdims=True), nan=np.nan, posinf=np.nan, neginf=0)
        risk = np.exp(log_risk - top)
        totals = runs.at_risk(weighted := risk * runs.weights)
        live = left & ~(totals < least * weighted.sum(-1, keepdims=True))
        totals = np.where(live, totals, 1)
        deaths = runs.deaths * live
        left = left & ~live
        logs = deaths * (np.log(totals) + top)
        powers = [deaths]
        share = 0 * totals
        if runs.tied is not None:
            time, f, weight = runs.tied
            share = runs.of_events(weighted) / totals * live
            weight = weight * live.ravel()[time]
            gone = f * share.ravel()[time]
            t = f / (1 - gone)
            terms = np.stack([np.log1p(-gone), t, t * t, t * t * t]) * weight
            more, *higher = binned(time, terms, totals.size).reshape(4, *totals.shape)
            logs = logs + more
            powers = powers + higher
        logs = np.where(left & (number == _MOST_SCALES), np.nan, logs).sum((1, 2))
        yield Scale(runs, top, risk, live / totals, share, powers, logs)
        if not left.any():
            return
        rows = rows & (runs.while_at_risk(left * 1.0) > 0.5)


def _product(one: list[ByTime], other: list[ByTime]) -> list[ByTime]:
    """The inner product of two polynomials in t, for a symmetric form."""
    dots = [[np.einsum("lqg,lqg->lg", a, b)[:, None] for b in other] for a in one]
    return dots[0] if len(one) == 1 else [dots[0][0], 2 * dots[0][1], dots[1][1]]


def _times(one: list[ByTime], other: list[ByTime]) -> list[ByTime]:
    """The product of two polynomials in t, entry by entry."""
    if len(one) == 1:
        return [one[0] * other[0]]
    return [one[0] * other[0], one[0] * other[1] + one[1] * other[0], one[1] * other[1]]


class Expansion:
    """With m an event's mean of the columns x, the information sums E[x(x − m)ᵀ].

    Attributes:
        expected: Each observation's expected number of events.
    """

    def __init__(self, runs: Runs, eta: Array, columns: Columns) -> None:
        self.runs = runs
        self.columns = columns
        self.scales = list(scales(runs, eta))
        self.means = [scale.means(columns) for scale in self.scales]
        self.expected = sum(scale.shared_out([1.0]) for scale in self.scales)
        at_events = np.where(runs.event * runs.weights > 0, eta * runs.weights, 0).sum((1, 2))
        information = (columns * (runs.weights * self.expected)) @ columns.swapaxes(1, 2)
        for scale, means in zip(self.scales, self.means, strict=True):
            for (a, one), (b, other) in product(enumerate(means), repeat=2):
                information -= (one * scale.powers[a + b]) @ other.swapaxes(1, 2)
        self.observed = Observed(
            at_events - sum(scale.logs for scale in self.scales),
            (columns @ self.slopes()[..., None])[..., 0],
            (information + information.swapaxes(1, 2)) / 2,
        )

    def slopes(self) -> ByRow:
        return ((self.runs.event - self.expected) * self.runs.weights)[:, 0]

    def trace(self, matrix: Matrix) -> Vector:
        """Sums E[x · ((x − m)ᵀV(x − m) − its mean)], which is the third central moment's trace."""
        mapped = matrix @ self.columns
        squares = np.einsum("...qn,...qn->...n", mapped, self.columns)[:, None]
        by_row = squares * self.expected
        for scale, means in zip(self.scales, self.means, strict=True):
            crossed = sum(
                np.einsum("lqn,lqn->ln", mapped[:, few], scale.exposed([m[:, few] for m in means]))
                for few in _few_columns(mapped.shape)
            )
            by_row -= 2 * scale.risk * np.expand_dims(crossed, 1)
            twice = _product(means, [2 * matrix @ mean for mean in means])
            for power, mean in enumerate(scale.means(squares)):
                twice[power] = twice[power] - mean
            by_row += scale.shared_out(twice)
        return (self.columns @ (by_row * self.runs.weights).swapaxes(1, 2))[..., 0]

    def _at_event(self, polynomials: list[list[ByTime]]) -> Array:
        """For each row that is an event, the average of each scale's polynomial over its ties."""
        runs = self.runs
        total = sum(
            coefficient * power
            for scale, polynomial in zip(self.scales, polynomials, strict=True)
            for coefficient, power in zip(polynomial, scale.powers, strict=False)
        )
        return runs.event * picked(total / np.where(runs.deaths > 0, runs.deaths, 1), runs.last)

    def _shared_out(self, polynomials: list[list[ByTime]]) -> Array:
        return reduce(np.add, map(Scale.shared_out, self.scales, polynomials))

    def scores(self) -> Columns:
        """The score residuals (Lin and Wei, 1989): x − m at a row's event, less what it risked."""
        observed = self.runs.event * self.columns - self._at_event(self.means)
        return observed - (self.expected * self.columns - self._shared_out(self.means))

    def informations(self) -> Iterator[Columns]:
        """With C an event's covariance of x, and π a row's chance of being that event, the row has
        C at its own event and Σ π{(x − m)(x − m)ᵀ − C} over those that it risked.
        """
        shared = self._shared_out(self.means)
        for r in range(self.columns.shape[1]):
            z = self.columns[:, r, None]
            covariances = []
            rests = []
            for scale, means in zip(self.scales, self.means, strict=True):
                outer = _times(means, [mean[:, r, None] for mean in means])
                moments = [*scale.means(self.columns * z), 0]
                covariances.append([a - b for a, b in zip(moments, outer, strict=False)])
                rests.append([2 * b - a for a, b in zip(moments, outer, strict=False)])
            risked = (self.expected * z - shared[:, r, None]) * self.columns - z * shared
            yield self._at_event(covariances) + risked + self._shared_out(rests)
