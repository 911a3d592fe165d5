"""`el.survival`: means of functions of a right-censored time."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from autobias.core.arrays import float_type, is_traced, namespace
from autobias.core.errors import AutobiasError, rows_where, warn
from autobias.core.shapes import ByRow, Flag, Tree
from autobias.core.status import Status
from autobias.el import profile
from autobias.el.censoring import CensoredRatio
from autobias.el.corrections import HullCorrection
from autobias.el.fits import Fit
from autobias.el.ready_made import fit_mean
from autobias.inference.targets import selection
from autobias.likelihood.calling import as_vector, explain_trace_failure
from autobias.likelihood.data import as_numbers, read_data
from autobias.likelihood.dependence_reading import read_dependence
from autobias.likelihood.equations import check_enough, read_equations
from autobias.likelihood.parameters import Layout, flatten
from autobias.likelihood.unknowns import layout_of
from autobias.numerics.whitening import RowVectors
from autobias.results.estimates import as_status, concrete
from autobias.results.repeatable import remembered
from autobias.tracing.compiling import compiled

# Multiples of the last time's size, beyond it, at which the function is looked at.
_BEYOND = np.array([1e-3, 0.1, 1, 1e3])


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

    The estimate is Kaplan and Meier's. Anyone censored at the last time is taken to fail just
    after it, with a warning if that matters to the function.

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
    notes = []
    if not is_traced(top):
        _check_varies(top, values, layout, event)
        notes = _on_the_tail(function, time, event, equations.counts)
    if not dependence.is_independent:
        whole = fit_mean(concrete(_pseudo_values(ratio)), None, weights, dependence)
        return replace(whole, _layout=layout, notes=(*whole.notes, *notes))
    surface, whole_view = profile.surface_of(ratio, top, None), selection(layout, slice(None))
    status = as_status(top.status)
    return Fit(
        top.theta, top.cov, status, layout, (*notes,), surface, whole_view, top.probabilities
    )


def _read_times(time: Any, event: Any, weights: Any) -> tuple[ByRow, Flag, ByRow | None]:
    given, (time, event) = (time, event), (as_numbers(time, "time"), as_numbers(event, "event"))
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
        warn(f"time is negative in {rows_where(time < 0)}. Check that this is no code for missing.")
    if not is_traced(time) and np.asarray(given[0]).dtype == np.float32 != time.dtype:
        # By way of its digits, so that a single-precision 0.3 does not become more than 0.3.
        time = np.asarray(given[0]).astype(str).astype(time.dtype)
    weights = read_data(*given, weights, joint=False).weights
    return time.astype(float_type()), event == 1, weights


def _evaluated(function: Any, times: ByRow) -> tuple[RowVectors, Layout]:
    """The function at each time. No derivative is needed, so it need not be JAX's."""
    if not callable(function):
        raise AutobiasError(
            f"function must be a function of one time, such as lambda t: t > 5; got {function!r}."
        )
    values: RowVectors
    try:
        example = jax.eval_shape(function, jax.ShapeDtypeStruct((), times.dtype))
        values = concrete(jax.vmap(lambda t: as_vector(function(t)))(times))
    except Exception as error:
        try:
            each = [function(t) for t in np.asarray(times)]
            example, values = each[0], np.array([_flat(value) for value in each])
        except Exception:
            context = "It is called as function(t), on one time."
            raise explain_trace_failure(error, "function", context) from error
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


def _on_the_tail(function: Any, time: ByRow, event: Flag, counts: ByRow) -> list[str]:
    """Warn if the answer depends on when those who outlast the study fail."""
    last = time[counts > 0].max()
    if event[(time == last) & (counts > 0)].all():
        return []
    later = np.append(np.nextafter(last, np.inf), last + abs(last) * _BEYOND).astype(time.dtype)
    try:
        with np.errstate(all="ignore"):
            values = _evaluated(function, later)[0]
        if np.allclose(values, values[0], rtol=1e-6, atol=0):
            return []
    except AutobiasError:
        pass
    note = (
        f"The last time, {last:g}, is censored and the function still changes beyond it. Those "
        f"alive then are taken to fail at once, so this is the mean of function(min(t, {last:g}))."
    )
    warn(note)
    return [note]


@compiled
def _pseudo_values(ratio: CensoredRatio) -> RowVectors:
    """The estimate, plus n times its derivative in each row's frequency."""
    estimate = ratio.mean()
    return estimate + ratio.equations.n * ratio.influence(estimate)
