"""Quantiles, whose ratio is a step function. For independent rows it has a closed form."""

from dataclasses import field, replace
from numbers import Real
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from autobias.batch.replicates import check_whole, draw_counts
from autobias.core.arrays import STATIC, is_traced, namespace, node, select, under_transformation
from autobias.core.errors import AutobiasError, unwarned
from autobias.core.shapes import (
    ByRow,
    Components,
    Count,
    Key,
    Limits,
    Responses,
    Scalar,
    Theta,
    Vector,
)
from autobias.core.status import Status, first_status
from autobias.el import dual
from autobias.el.calibration import LABELS, Reference, read_method
from autobias.el.dual import LogRatio
from autobias.el.profile import pooled
from autobias.el.ready_made import one_variable
from autobias.inference.intervals import open_ended, read_side
from autobias.inference.targets import Target
from autobias.likelihood.dependence import Dependence, read_dependence
from autobias.likelihood.equations import RowEquations
from autobias.likelihood.parameters import Layout, flatten
from autobias.numerics.driver import drive
from autobias.results.abstract_fit import Inference, Purpose
from autobias.results.estimates import concrete
from autobias.results.hypothesis import HypothesisTest
from autobias.results.repeatable import Repeatable, remembered
from autobias.simulation.refitting import Refit, Refitting
from autobias.tracing.compiling import compiled
from autobias.tracing.program import trace

_OPEN = np.array([-np.inf, np.inf])


def _ratio(below: Scalar, up_to: Scalar, n: Scalar, probability: float) -> tuple[Scalar, Scalar]:
    """The statistic, and how many observations count as lower, given those < and ≤ a value.

    A value is a quantile if P(Y < value) ≤ probability ≤ P(Y ≤ value), so observations tied
    with it may be split between the sides in whatever way suits the hypothesis best.
    """
    lower = jnp.clip(n * probability, below, up_to)
    sides = (lower, n * probability), (n - lower, n * (1 - probability))
    statistic = 2 * sum(jax.scipy.special.rel_entr(*side) for side in sides)
    return jnp.where((lower > 0) & (lower < n), jnp.maximum(statistic, 0), jnp.inf), lower


@compiled
def _at(y: Responses, counts: ByRow, probability: float, value: Scalar) -> LogRatio:
    below, tied, above = (jnp.sum(counts * side) for side in (y < value, y == value, y > value))
    statistic, lower = _ratio(below, below + tied, below + tied + above, probability)
    is_low = (y < value) | (y == value) & (lower > below) & (lower >= below + tied)
    is_high = (y > value) | (y == value) & (lower <= below)
    each = jnp.select(
        [is_low, is_high],
        [probability / lower, (1 - probability) / (counts.sum() - lower)],
        1 / counts.sum(),
    )
    outside = jnp.isinf(statistic)
    status = first_status((outside, Status.OUTSIDE), otherwise=Status.CONVERGED)
    return LogRatio(statistic, jnp.where(outside, jnp.nan, counts * each), status)


@compiled
def _survey(
    y: Responses, counts: ByRow, probability: float, threshold: Scalar
) -> tuple[Theta, Limits]:
    """The estimate, and the extreme observations whose statistic is within the threshold."""
    y, counts = jax.lax.sort_key_val(y, counts)
    running = jnp.append(0, jnp.cumsum(counts))
    below, up_to = (running[jnp.searchsorted(y, y, side)] for side in ("left", "right"))
    n = running[-1]
    kept = (_ratio(below, up_to, n, probability)[0] <= threshold) & (counts > 0)
    estimate = y[jnp.argmax(up_to >= n * probability * (1 - 4 * jnp.finfo(y.dtype).eps))]
    inside = jnp.where(kept, y, estimate)
    return estimate[None], jnp.array([[inside.min(), inside.max()]])


@compiled
def _past_the_data(
    found: LogRatio, y: Responses, counts: ByRow, value: Scalar, beyond: Vector
) -> LogRatio:
    """`found`, or the statistic of `beyond` for the side on which `value` passes all the data."""
    is_past = jnp.array([((side | (counts == 0)).all()) for side in (value < y, value > y)])
    past = LogRatio(beyond @ is_past, found[1], jnp.int32(Status.CONVERGED))
    return select(is_past.any(), past, found)


def _unit_counts(dependence: Dependence, sums: ByRow) -> ByRow:
    return jnp.ones_like(sums) if dependence.unit_counts is None else dependence.unit_counts


@compiled
def _pooled_counts(counts: ByRow, dependence: Dependence) -> ByRow:
    """How much each row counts in the total over units."""

    def total(values: ByRow) -> Scalar:
        sums = dependence.pool(values, counts)
        return _unit_counts(dependence, sums) @ sums

    return jax.grad(total)(jnp.zeros_like(counts))


@compiled
def _pooled_ratio(
    y: Responses, counts: ByRow, probability: float, dependence: Dependence, value: Scalar
) -> LogRatio:
    """Observations tied with `value` count as lower in whatever share suits the hypothesis best."""
    shares = _pooled_counts(counts, dependence)
    lacking = probability * shares.sum() - shares @ (y < value)
    tied = shares @ (y == value)
    share = jnp.clip(lacking / jnp.where(tied > 0, tied, 1), 0, 1)
    sums = dependence.pool((y < value) + share * (y == value) - probability, counts)
    units = _unit_counts(dependence, sums)
    perfect = LogRatio(jnp.zeros(()), units / units.sum(), jnp.int32(Status.CONVERGED))
    found = dual.ratio(dual.Dual(sums[:, None], units), len(units))
    return select((lacking >= 0) & (lacking <= tied), perfect, found)


@compiled
def _pooled_limits(
    y: Responses,
    counts: ByRow,
    probability: float,
    dependence: Dependence,
    estimate: Scalar,
    threshold: Scalar,
) -> Limits:
    """The extreme observations within the threshold. The ratio is monotone on either side."""
    ordered = jnp.sort(jnp.where(counts > 0, y, estimate))

    def halve(bracket: tuple[Count, Count], _: None) -> tuple[Count, Count]:
        inside, outside = bracket
        middle = (inside + outside) // 2
        statistic = _pooled_ratio(y, counts, probability, dependence, ordered[middle]).value
        return select(statistic <= threshold, (middle, outside), (inside, middle))

    def limit(outside: Count) -> Scalar:
        start = jnp.searchsorted(ordered, estimate).astype(outside.dtype), outside
        return ordered[drive(halve, start, done=lambda ends: abs(ends[0] - ends[1]) <= 1)[0]]

    return jax.lax.map(limit, jnp.array([-1, len(y)]))[None]


def _refit(shared: tuple[RowEquations, Theta, float, Scalar], key: Key) -> Refit:
    """A bootstrap sample's quantile. The equations are the indicator of lying below θ."""
    equations, estimate, probability, turn = shared
    drawn = draw_counts(equations, key)
    rows = equations.unpooled
    dependence = getattr(equations, "dependence", None)
    counts = drawn
    if dependence is not None:
        counts = jax.grad(lambda ones: drawn @ dependence.pool(ones, rows.counts))(rows.data)
    found = turn * _survey(rows.data, counts, probability, 0.0)[0]
    linear = -turn * equations.with_counts(drawn).total(estimate)
    return Refit(found, jnp.full((1, 1), jnp.nan), linear, jnp.int32(Status.CONVERGED))


@node
class QuantileFit(Repeatable):
    """The result of `el.quantile`. It has no standard error, as no density is estimated.

    Intervals and tests are calibrated by "chi2", the default, or "f". An interval is closed, and
    runs between two observations; a limit is infinite where the quantile may well lie beyond all
    the data. A hypothesis is a number, `{"quantile": value}` or "quantile = value".

    What is on show is `_turn` times the quantile of `_y`, where `_turn` is −1 for a decreasing
    quantity and otherwise 1.
    """

    _y: Responses
    _weights: ByRow | None
    probability: float = field(metadata=STATIC)
    _turn: Scalar = 1.0
    _dependence: Dependence = field(default_factory=Dependence)

    _DEFAULT_METHOD = "chi2"

    @property
    def n(self) -> Scalar:
        """The number of observations, counting frequencies."""
        return self._y.shape[-1] if self._weights is None else self._weights.sum(axis=-1)

    @property
    def lags(self) -> Count | None:
        """The lags that were given or chosen. A block has one row more."""
        return self._dependence.lag_count

    @property
    def _title(self) -> str:
        return f"Empirical likelihood for the {self.probability:g} quantile"

    @property
    def _units(self) -> Scalar:
        """How many independent observations the data are worth."""
        if (counts := self._dependence.unit_counts) is not None:
            return counts.sum()
        return getattr(self._dependence, "units", self.n)

    @property
    def _sample(self) -> tuple[Responses, ByRow, float]:
        self._require_usable()
        counts = np.ones(len(self._y)) if self._weights is None else self._weights
        return self._y, counts, self.probability

    def _read_method(self, purpose: Purpose, method: Any) -> str:
        return read_method(method, ("chi2", "f"), "method for a quantile")

    def _reference(self, method: str) -> Reference:
        return Reference(method, 1, n=self._units if method == "f" else None)

    def _limits(self, level: float, how: Inference, positions: list[int]) -> Limits:
        rows = np.array(positions, int)
        side = read_side(how.alternative)
        threshold = self._reference(how.method).threshold(level, side)
        sample = self._sample
        reach = np.float64(abs(threshold))
        if self._dependence.is_independent:
            ends = _survey(*sample, reach)[1]
        else:
            ends = _pooled_limits(*sample, self._dependence, self._turn * self.coef[0], reach)
        ends = concrete(ends)
        xp = namespace(ends, self._beyond)
        limits = xp.sort(self._turn * xp.where(self._beyond <= reach, _OPEN, ends))
        if side:
            limits = open_ended(limits[:, [int((side < 0) == (threshold >= 0))]], side)
        if is_traced(limits):
            return jnp.where(self.converged, limits, jnp.nan)[rows]
        return limits[rows]

    @property
    def _beyond(self) -> Vector:
        """The statistic for a value below all the data, and for one above them all.

        No weights reach such a value, but all n units fall on one side of the quantile with chance
        (1 − p)ⁿ or pⁿ. So these are the binomial's likelihood ratios, as the others are.
        """
        return -2 * self._units * np.log([1 - self.probability, self.probability])

    def _test(self, null: Target, how: Inference) -> HypothesisTest:
        side = read_side(how.alternative)
        is_value = null.function is None and null.matrix.shape == (1, 1)
        if not is_value or not (is_traced(null.matrix) or null.matrix.all()):
            raise AutobiasError("Give the quantile's value under the hypothesis, as a number.")
        value = self._turn * null.shift[0] / null.matrix[0, 0]
        if self._dependence.is_independent:
            found = _at(*self._sample, value)
        else:
            found = _pooled_ratio(*self._sample, self._dependence, value)
        found = _past_the_data(found, *self._sample[:2], value, self._beyond)
        if is_traced(self.status):
            found = found.ending(jnp.where(self.converged, found.status, int(Status.NOT_CONVERGED)))
        title = "Empirical likelihood ratio test"
        return self._reference(how.method).judge(found, title, side, null(self.coef)[0])

    def _refitting(self) -> Refitting:
        y = self._y
        dependence = self._dependence
        estimate = self._turn * self.coef
        if dependence.is_independent:
            check_whole(self._weights)
        below = trace(lambda theta, row: (row <= theta) - self.probability, estimate, y[0])
        with unwarned():
            equations = pooled(RowEquations(below, y, self._weights), dependence)
        shared = equations, estimate, self.probability, self._turn
        facts = () if dependence.is_independent else (dependence.facts,)
        return Refitting(_refit, shared, len(y), (y, self._weights, dependence), facts)

    def _seen_through(self, target: Target, layout: Layout) -> Self:
        y, counts, _ = self._sample
        if layout.size != 1:
            raise AutobiasError(
                f"A function of a quantile must return one number, not {layout.size}. Call "
                "quantity once for each."
            )
        xp = jnp if under_transformation((y, counts, target)) else np
        # Rows that never occur stand at the estimate, where they can do no harm.
        shown = xp.append(xp.where(counts > 0, self._turn * y, self.coef), self.coef)
        mapped = target(shown[:, None])[:, 0]
        with np.errstate(invalid="ignore"):
            steps = xp.diff(mapped[xp.argsort(self._turn * shown)])
        rises = (steps > 0).any()
        falls = (steps < 0).any()
        sound = xp.isfinite(mapped).all() & (rises != falls)
        if not is_traced(sound) and not sound:
            raise AutobiasError(
                "A function of a quantile must be finite, and either rise or fall, over all the "
                "observations. For the quantile of another function of y, give el.quantile those "
                "values."
            )
        status = self.status if xp is np else jnp.where(sound, self.status, int(Status.NOT_FINITE))
        turn = xp.where(falls, -1, 1).astype(mapped.dtype)[()]
        coef = xp.where(sound, mapped[-1:], np.nan)
        y = turn * mapped[:-1]
        return replace(self, coef=coef, status=status, _layout=layout, _y=y, _turn=turn)

    def _scores(self, how: Inference) -> None:
        """Zero is seldom a quantile of interest, so a table tests none."""

    def _summary_lines(self) -> list[str]:
        lines = [f"Observations: {self.n:,.10g}."]
        return lines if self._dependence.is_independent else [*lines, self._dependence.facts]

    def _remarks(self, method: str, z: Components | None) -> list[str]:
        return [f"The interval is calibrated by {LABELS[method]}."]


@remembered("el.quantile", "y")
def quantile(
    y: Any,
    probability: float = 0.5,
    *,
    weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
) -> QuantileFit:
    """A quantile, exactly: nothing is smoothed, and ties are allowed.

    Args:
        y: The observations.
        probability: Which quantile; the default is the median.
        weights: How often each row occurs.
        clusters: As for `fit`.
        lags: As for `fit`.
    """
    if not isinstance(probability, Real) or not 0 < float(probability) < 1:
        raise AutobiasError(f"probability must lie between 0 and 1; got {probability!r}.")
    y, dependence = read_dependence(y, weights, clusters, lags, keep_column=False)
    y, weights = one_variable(y, weights)
    if len(y) < 2:
        raise AutobiasError("Too few observations: a quantile's interval needs at least two.")
    counts = np.ones(len(y)) if weights is None else weights

    def estimate(counts: ByRow) -> Theta:
        return concrete(_survey(y, counts, float(probability), np.float64(0))[0])

    coef = estimate(counts)
    if dependence.is_undecided:
        dependence = dependence.suited_to((y[:, None] <= coef).astype(y.dtype))
    if not dependence.is_independent:
        dependence.check_enough(1, pooled=True)
        coef = estimate(_pooled_counts(counts, dependence))
    layout = flatten({"quantile": 0.0}, "quantile")[1]
    cov = np.full((1, 1), np.nan)
    return QuantileFit(
        coef, cov, Status.CONVERGED, layout, (), y, weights, float(probability), 1.0, dependence
    )
