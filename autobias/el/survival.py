"""The empirical likelihood of right-censored times, under a constraint on a mean (Zhou, 2005).

Masses p on the event times maximise Σ events · log p + Σ censored · log S, where S is the mass
still to come. With no constraint that is Kaplan and Meier's estimate. The problem is concave, and
S is a running sum of p, so a Newton step takes one sweep each way through the ordered times.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Int

from autobias.core.arrays import by_precision, float_type, is_traced, namespace
from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import Array, ByRow, Count, Flag, Matrix, Scalar, Theta, Tree, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.el import dual, profile
from autobias.el.corrections import HullCorrection
from autobias.el.fits import Fit
from autobias.el.profile import Maximum, Ratio
from autobias.el.ready_made import fit_mean
from autobias.estimation.descent import Minimum, Quadratic
from autobias.inference.targets import selection
from autobias.likelihood.calling import (
    as_vector,
    check_at_data,
    explain_trace_failure,
    failing_as,
    on_failure,
)
from autobias.likelihood.columns import as_numbers
from autobias.likelihood.data import read_data
from autobias.likelihood.dependence import read_dependence
from autobias.likelihood.equations import check_enough, read_equations
from autobias.likelihood.parameters import Box, Layout, flatten
from autobias.likelihood.unknowns import layout_of
from autobias.likelihood.weights import Weights
from autobias.numerics.driver import drive
from autobias.numerics.linalg import RowVectors, invert, sum_of_squares, whiten
from autobias.results.estimates import as_status, concrete
from autobias.results.repeatable import remembered
from autobias.tracing.compiling import compiled
from autobias.tracing.program import trace

_MOST_STEPS = 500
# Multiples of the last time's size, beyond it, at which the function is looked at.
_BEYOND = np.array([1e-3, 0.1, 1, 1e3])
# The maximum is reached once no mass changes by this fraction, by precision.
_SETTLED = 1e-6, 3e-3
# A function that changes by less than this share is constant.
_CONSTANT = 1e-6


def _later(values: ByRow) -> ByRow:
    return jnp.append(jnp.cumsum(values[:0:-1])[::-1], 0)


def _earlier(values: ByRow) -> ByRow:
    return jnp.append(0, jnp.cumsum(values[:-1]))


def _over(counts: ByRow, values: ByRow) -> ByRow:
    """Zero where nothing is counted."""
    return counts / jnp.where(counts > 0, values, 1)


class Lifetimes(NamedTuple):
    """How often each row, in order of time, is an event or is censored."""

    events: ByRow
    censored: ByRow

    def kaplan_meier(self) -> ByRow:
        """Each censored row hands its mass on to those after it, in equal shares."""
        counts = self.events + self.censored
        growth = jnp.log1p(_over(self.censored, _later(counts)))
        return self.events * jnp.exp(_earlier(growth)) / counts.sum()

    def drop(self, top: ByRow, masses: ByRow) -> Scalar:
        """Twice the fall in the log-likelihood from `top` to `masses`."""

        def part(counts: ByRow, before: ByRow, after: ByRow) -> Scalar:
            return counts @ jnp.log(jnp.where(counts > 0, before / after, 1))

        return 2 * (
            part(self.events, top, masses) + part(self.censored, *map(_later, (top, masses)))
        )

    def gradient(self, masses: ByRow) -> ByRow:
        return _over(self.events, masses) + _earlier(_over(self.censored, _later(masses)))

    def solve(self, masses: ByRow, sides: RowVectors) -> RowVectors:
        """The inverse of the negative Hessian, times `sides`.

        Given the change s in the mass still to come, the best that the rows so far can do is
        `pull` · s − `stiffness` · s²/2. Neither recursion subtracts one curvature from another,
        so masses of very different sizes lose no digits.
        """
        give = jnp.where(self.events > 0, masses**2 / self.events, 0)
        added = _over(self.censored, _later(masses) ** 2)

        def forward(state: tuple[Scalar, Vector], row: Tree) -> Tree:
            stiffness, pull = state
            give, added, side = row
            kept = 1 / (1 + give * stiffness)
            change = kept * give * (side + pull), kept * give * stiffness
            return (kept * stiffness + added, kept * pull - change[1] * side), change

        def backward(later: Vector, change: tuple[Vector, Scalar]) -> tuple[Vector, Vector]:
            of_row = change[0] - change[1] * later
            return later + of_row, of_row

        still = jnp.zeros_like(sides[0])
        changes = jax.lax.scan(forward, (still[0], still), (give, added, sides))[1]
        return jax.lax.scan(backward, still, changes, reverse=True)[1]


class _Constrained(NamedTuple):
    """`inverse` is the negative Hessian of the maximum in the constraints' right sides."""

    masses: ByRow
    multipliers: Vector
    inverse: Matrix
    status: Count
    steps: Count = 0


def _maximise(lifetimes: Lifetimes, top: ByRow, values: RowVectors) -> _Constrained:
    """Subject to Σ p = 1 and Σ p · values = 0. Steps are shortened as in `dual.maximise`."""
    n = lifetimes.events.sum() + lifetimes.censored.sum()
    # Uncensored data with Kaplan and Meier's frequencies give a feasible start, if there is one.
    start = dual.ratio(dual.Dual(values, n * top), len(top))
    sides = jnp.column_stack([jnp.ones(len(top)), values])
    goal = jnp.eye(sides.shape[1])[0]

    def iterate(last: _Constrained, _: None) -> _Constrained:
        masses = last.masses
        slack = lifetimes.gradient(masses) - sides @ last.multipliers
        solved = lifetimes.solve(masses, jnp.column_stack([slack, sides]))
        inverse = invert(sides.T @ solved[:, 1:])
        shift = inverse.matrix @ ((masses + solved[:, 0]) @ sides - goal)
        step = solved[:, 0] - solved[:, 1:] @ shift
        change = jnp.where(top > 0, step / masses, 0)
        status = first_status(
            (~inverse.definite, Status.OUTSIDE),
            (jnp.abs(change).max() < by_precision(*_SETTLED), Status.CONVERGED),
            (last.steps >= _MOST_STEPS, Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        masses += step / (1 + jnp.maximum(-change.min(), 0))
        return _Constrained(
            masses, last.multipliers + shift, inverse.matrix, status, last.steps + 1
        )

    status = first_status((start.status == Status.CONVERGED, RUNNING), otherwise=start.status)
    return drive(iterate, _Constrained(start.probabilities, n * goal, jnp.eye(len(goal)), status))


class CensoredRatio(Ratio):
    """The `equations` are a function's value at each time, less θ.

    Attributes:
        order: The rows by time, with events before those censored at the same time.
        time: The times in that order, as is `event`.
    """

    order: Int[Array, " rows"] = eqx.field(kw_only=True)
    time: ByRow = eqx.field(kw_only=True)
    event: Bool[Array, " rows"] = eqx.field(kw_only=True)

    @property
    def label(self) -> str:
        return "Censored empirical likelihood"

    @property
    def has_bartlett_factor(self) -> bool:
        return False

    @property
    def lifetimes(self) -> Lifetimes:
        """Those censored last have no one to hand their mass on to, and so keep it."""
        counts = jnp.asarray(self.equations.counts)[self.order]
        holds_mass = self.event | (self.time == jnp.where(counts > 0, self.time, -jnp.inf).max())
        return Lifetimes(counts * holds_mass, counts * ~holds_mass)

    def _unordered(self, masses: ByRow) -> ByRow:
        return jnp.zeros_like(masses).at[self.order].set(masses)

    def mean(self) -> Theta:
        """Kaplan and Meier's estimate."""
        return self.lifetimes.kaplan_meier() @ self.equations.data[self.order]

    def _solved(self, theta: Theta) -> tuple[dual.LogRatio, Vector, Matrix]:
        lifetimes = self.lifetimes
        top = lifetimes.kaplan_meier()
        white = whiten(self.equations(theta)[self.order], top)
        end = _maximise(lifetimes, top, white.rows)
        transform = white.transform
        status = first_status((white.redundant.any(), Status.UNIDENTIFIED), otherwise=end.status)
        found = dual.LogRatio(lifetimes.drop(top, end.masses), self._unordered(end.masses), status)
        gradient = -2 * transform @ end.multipliers[1:]
        return found.ending(status), gradient, 2 * transform @ end.inverse[1:, 1:] @ transform.T

    def __call__(self, theta: Theta) -> Quadratic:
        found, gradient, hessian = self._solved(theta)
        return Quadratic(found.value, gradient, hessian, found.probabilities)

    def at(self, theta: Theta) -> dual.LogRatio:
        return self._solved(theta)[0]

    def resampled(self, theta: Theta, counts: ByRow) -> Scalar:
        """`theta` is the estimate, so it is already true of the data that were resampled."""
        sample = self.with_counts(counts)
        return jnp.copysign(sample.at(theta).value, (sample.mean() - theta)[0])

    def influence(self, theta: Theta) -> RowVectors:
        counts = jnp.asarray(self.equations.counts)
        return jax.jacrev(lambda counts: self.with_counts(counts).mean())(counts).T

    def refitted(self, start: Theta, cov: Matrix, box: Box | None) -> Minimum:
        """Greenwood's covariance as a sum over rows, which holds even where it is singular."""
        theta = self.mean()
        counts = self.equations.counts
        influence = jnp.where(counts[:, None] > 0, self.influence(theta), 0)
        cov = sum_of_squares(influence, counts)
        return Minimum(theta, jnp.zeros(()), cov, jnp.int32(Status.CONVERGED))

    def maximum(self, start: Theta, box: Box | None) -> Maximum:
        """The covariance is the inverse of the curvature, which is Greenwood's."""
        found, _, hessian = self._solved(theta := self.mean())
        failed = jnp.where(found.status == Status.CONVERGED, 0, jnp.nan)
        cov = invert(hessian / 2).matrix + failed
        return Maximum(theta, jnp.zeros(()), cov, found.probabilities, found.status)


@remembered("el.survival", "time", "event")
def survival(
    time: Any,
    event: Any,
    function: Callable[[Any], Any],
    *,
    weights: Any = None,
    clusters: Any = None,
) -> Fit:
    """The mean of `function(t)`, from times that may be censored on the right.

    The estimate is Kaplan and Meier's. If anyone is censored at the last time, the function must
    be constant beyond it.

    Args:
        time: When each row's follow-up ended.
        event: Whether it ended in the event (true or 1) or was censored (false or 0).
        function: Of one time: `t > 5` gives a survival probability, and `jnp.minimum(t, 5)` a
            restricted mean. It may return a vector, or a dict that names its results.
        weights: How often each row occurs.
        clusters: A label for each row. The ratio is then that of the clusters' summed
            pseudo-values, since the likelihood of censored rows takes them as independent.
    """
    dependence = read_dependence((time, event), weights, clusters, None)[1]
    time, event, weights = _read_times(time, event, weights)
    xp = namespace(time, event)
    values, layout = _evaluated(function, xp.where(event, time, xp.nextafter(time, np.inf)))
    flat = flatten(np.zeros(layout.size), "mean")[1]
    equations = read_equations(lambda mean, row: row - mean, flat, values, weights)
    check_enough(equations)
    order = xp.lexsort((~event, time))
    ratio = CensoredRatio(
        equations, HullCorrection(), order=order, time=time[order], event=event[order]
    )
    top = concrete(profile.estimate(ratio, np.zeros(layout.size, float_type()), None))
    if not is_traced(top):
        _check_varies(top, values, layout, event)
        _check_tail(function, time, event, equations.counts)
    if not dependence.is_independent:
        whole = fit_mean(concrete(_pseudo_values(ratio)), None, weights, dependence)
        return replace(whole, _layout=layout)
    surface = profile.surface_of(ratio, top, None)
    whole_view = selection(layout, slice(None))
    status = as_status(top.status)
    return Fit(top.theta, top.cov, status, layout, (), surface, whole_view, top.probabilities)


def _read_times(time: Any, event: Any, weights: Any) -> tuple[ByRow, Flag, Weights]:
    given = time, event
    time, event = as_numbers(time, "time"), as_numbers(event, "event")
    if time.ndim != 1 or event.shape != time.shape:
        raise AutobiasError(
            f"time and event need one number for each row; got shapes {time.shape} and "
            f"{event.shape}."
        )
    if not is_traced(time) and (missing := ~np.isfinite(time)).any():
        raise AutobiasError(
            f"time is NaN or infinite in {rows_where(missing)}. Give the end of follow-up for "
            "those who never failed, and remove rows where it is unknown."
        )
    if not is_traced(event) and (other := (event != 0) & (event != 1)).any():
        raise AutobiasError(
            f"event must be true or false, or 1 or 0: see {rows_where(other)}. For other codes "
            "give a condition, such as status == 2."
        )
    if not is_traced(time) and (time < 0).any():
        raise AutobiasError(
            f"time is negative in {rows_where(time < 0)}. If that is a code for a missing value, "
            "remove those rows. For another scale, give the times and transform them in function=."
        )
    weights = read_data(*given, weights, joint=False).stated_weights
    return time.astype(float_type()), event == 1, weights


def _evaluated(function: Any, times: ByRow) -> tuple[RowVectors, Layout]:
    """The function at each time. No derivative is needed, so it need not be JAX's."""
    if not callable(function):
        raise AutobiasError(
            f"function must be a function of one time, such as lambda t: t > 5; got {function!r}."
        )
    values: RowVectors
    failures: list[Exception] = []
    with on_failure(failures.append):
        example = jax.eval_shape(function, jax.ShapeDtypeStruct((), times.dtype))
        values = concrete(jax.vmap(lambda t: as_vector(function(t)))(times))
    if failures:
        context = "It is called as function(t), on one time."
        with failing_as(lambda _: explain_trace_failure(failures[0], "function", context)):
            each = [function(t) for t in np.asarray(times)]
            example = each[0]
            values = np.array([_flat(value) for value in each])
    else:
        check_at_data(trace(function, times[0]), "function", [times])
    if not is_traced(values) and (bad := ~np.isfinite(values).all(axis=1)).any():
        raise AutobiasError(f"function is NaN or infinite at the times of {rows_where(bad)}.")
    return values.astype(float_type()), layout_of(example, "function", "mean")


def _flat(value: Tree) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(value)]).astype(float)


def _check_varies(top: profile.Maximum, values: RowVectors, layout: Layout, event: Flag) -> None:
    if top.status == Status.CONVERGED:
        return
    if not event.any():
        raise AutobiasError("There are no events: every time is censored. Check event's coding.")
    raise AutobiasError(
        "Over the observed event times the function is constant, or some of its results follow "
        "from the others, so no reweighting can change its mean. That happens for a time before "
        "the first event or after the last follow-up, and for two with no event between them."
    )


def _check_tail(function: Any, time: ByRow, event: Flag, counts: ByRow) -> None:
    """Refuse an answer that depends on when those who outlast the study fail."""
    last = time[counts > 0].max()
    if event[(time == last) & (counts > 0)].all():
        return
    later = np.append(np.nextafter(last, np.inf), last + abs(last) * _BEYOND).astype(time.dtype)
    with suppress(AutobiasError), np.errstate(all="ignore"):
        values = _evaluated(function, later)[0]
        if np.allclose(values, values[0], rtol=_CONSTANT, atol=0):
            return
    raise AutobiasError(
        f"The last time, {last:g}, is censored and the function still changes beyond it, so the "
        "data do not determine its mean. Restrict it to the follow-up, as in "
        f"function(min(t, {float(last)!r}))."
    )


@compiled
def _pseudo_values(ratio: CensoredRatio) -> RowVectors:
    """The estimate, plus n times its derivative in each row's frequency."""
    estimate = ratio.mean()
    return estimate + ratio.equations.n * ratio.influence(estimate)
