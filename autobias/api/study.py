"""`simulate` and `study`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from autobias.api.building import build_study, described, job, named_methods, plain_quantities
from autobias.api.refits import read_study
from autobias.api.scenario import Scenario, read_scenario
from autobias.batch.chunks import Portable, check_result_size, run_chunks
from autobias.batch.mapping import chunk_size
from autobias.core.devices import check_device
from autobias.core.errors import AutobiasError, check_count, warn
from autobias.core.memory import within_memory
from autobias.core.random import raw_key, replicate_keys
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.registry import as_estimator, is_estimator
from autobias.estimation.sizes import drawn_size
from autobias.io.checkpoint import STUDY
from autobias.likelihood.frequencies import check_sample_size
from autobias.likelihood.model import Model
from autobias.results.estimates import Estimates
from autobias.results.fit import Fit
from autobias.results.repeatable import Repeatable
from autobias.results.study import Setting, Study
from autobias.simulation.identity import identity
from autobias.simulation.procedures import Request
from autobias.simulation.refitting import RefitMethod
from autobias.simulation.study import Run, model_source, run_study


def _check_drawn_like(fit: Fit, remedy: str) -> None:
    """Refuse to draw from a fit's model where the fit does not take the data to follow it."""
    if fit._clusters is not None:
        unlike = "has clusters, but its model draws them as independent rows"
    elif fit._is_quasi:
        unlike = "has a fractional response, but its model draws whole successes"
    elif fit._robust is not None:
        unlike = "has robust standard errors, so it does not trust its model's variance"
    else:
        return
    raise AutobiasError(f"This fit {unlike}. Data drawn so would not vary like yours. {remedy}")


def simulate(
    model: Fit | Model | Callable[..., Any],
    theta: Any = None,
    x: Any = None,
    *,
    n: int | None = None,
    replicates: int,
    key: Any,
    progress: bool | None = None,
    weights: Any = None,
    clusters: Any = None,
) -> Any:
    """Draw data sets, replicates first. They are the ones that `study` uses with the same key.

    The arguments are as for `study`, so a fit may stand for the model, `theta` and the design.
    Under weights, each row has as many columns, side by side, as its weight.
    """
    replicates = check_count("replicates", replicates)
    key = raw_key(key)
    with within_memory("The simulation", "Lower n or replicates."):
        scenario = read_scenario(model, theta, x, n, weights, role="theta", clusters=clusters)
        if isinstance(model, Fit) and model._clusters is not None:
            _check_drawn_like(model, "For those draws anyway, pass the fit without its clusters.")
        size = drawn_size(scenario.model, scenario.truth, "theta", scenario.x, scenario.n)
        check_result_size(replicates, size.numbers)
        size.check(2, 1, "Lower n.")
        bound = scenario.bound("theta", scenario.held_at_truth, key=key)
        return _simulated(bound, replicates, key, progress)


def _simulated(bound: BoundModel, replicates: int, key: Any, progress: bool | None) -> Any:
    check_sample_size(bound.model, bound.data)
    source = model_source(bound, replicates)
    if bound.traced:
        return source.for_user(source.draw(replicate_keys(key, 0, replicates)[0]))
    size = chunk_size(source.numbers)
    y = run_chunks(
        lambda start, count: np.asarray(source.for_user(source.chunk(key, start, count, size)[0])),
        replicates,
        size,
        progress,
    )
    if not np.isfinite(y).all():
        raise AutobiasError(
            "Some draws are NaN or infinite. Check that theta gives every row a valid distribution."
        )
    support = bound.model.support
    is_label = np.issubdtype(bound.likelihood.response.dtype, np.integer) or (
        support is not None and support.labels
    )
    return y.astype(int) if is_label else y


def methods_of(model: Any, methods: Any) -> dict[str, Any]:
    """The methods by name; for a fit, by default its own, and others as its `update` takes them."""
    if methods is None and isinstance(model, Fit):
        return named_methods([model._recipe.method])
    named = named_methods(methods)
    if not isinstance(model, Fit) or model._robust is None or model._robust.clusters is None:
        return named
    clusters = model._robust.numbers
    return {
        name: model._method_after(method, {"method": method}, clusters)
        if is_estimator(method)
        else method
        for name, method in named.items()
    }


def _for_workers(scenario: Scenario, methods: Mapping[str, Any]) -> Scenario:
    """Without the user's whole frame, unless a method names one of its columns."""
    estimators = [as_estimator(method) for method in methods.values() if is_estimator(method)]
    if scenario.origin is None or any(isinstance(a, str) for a in jax.tree.leaves(estimators)):
        return scenario
    return scenario._replace(origin=replace(scenario.origin, column=None))


def _holds(method: Any, fixed: Mapping[int, float]) -> bool:
    """Whether a method is bound by the study's fixed parameters."""
    return method.held == fixed if isinstance(method, RefitMethod) else is_estimator(method)


def _rows_drawn(run: Run) -> int | None:
    """By a source that is a function, if it draws rows."""
    assert run.source.traced is not None
    shape = jax.tree.leaves(run.source.traced.result)[0].shape
    return shape[0] if shape else None


def _setting(
    request: Request, n: int | None, fixed: Mapping[int, float], methods: Mapping[str, Any]
) -> Setting:
    names = request.names
    return Setting(
        names,
        request.layout.size,
        request.levels,
        None if n is None else int(n),
        "wald" in request.intervals,
        [name for s in request.quantities if s.scale is not None for name in s.functional.names],
        {names[position]: float(fixed[position]) for position in sorted(fixed)},
        [name for name, method in methods.items() if _holds(method, fixed)],
    )


def study(
    model: Estimates | Model | Callable[..., Any] | None,
    truth: Any = None,
    x: Any = None,
    *,
    n: int | None = None,
    methods: Sequence[Any] | Mapping[str, Any] | None = None,
    replicates: int,
    key: Any,
    levels: Sequence[float] = (0.95,),
    intervals: Sequence[str] = ("wald",),
    tests: Mapping[str, Any] | None = None,
    quantities: Mapping[str, Any] | None = None,
    source: Any = None,
    resamples: int = 999,
    progress: bool | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    weights: Any = None,
    clusters: Any = None,
    fixed: Mapping[Any, Any] | None = None,
    device: Any = None,
) -> Study:
    """Compare methods on simulated data.

    Args:
        model: The model to fit and, without a `source`, to draw from. It may be None if every
            method is a function. A fit by `fit` or `regress` also supplies its estimates as the
            truth, and its design, weights, fixed parameters and method, unless you give others.
            For a fit from `el` or `indirect`, each replicate repeats its call on the drawn data.
        truth: The true parameters, against which estimates are measured. Fits start there.
            With a fit, a dict of some values by name will also do.
        x: The covariates, the same in every replicate.
        n: The sample size, where there is no `x`.
        methods: Names or estimators as for `fit`, and functions `f(y)` or `f(y, x)` of a whole
            data set that return estimates, `(estimates, se)` or an `Estimate`. A function gets
            `key` and `levels` if it has such arguments. A dict names the methods. Beside a fit
            from `el` or `indirect`, other such fits may be methods.
        replicates: The number of data sets.
        key: An int or JAX key. A replicate's draws depend only on it and the replicate's number.
        levels: Confidence levels. Tests are run at one minus each.
        intervals: The kinds of interval to assess, as for `Fit.confint`, and "simulation" for
            quantiles over coefficients drawn from their normal approximation.
        tests: `{name: hypothesis}`, `{name: (hypothesis, method)}` or
            `{name: (hypothesis, method, alternative)}`, as for `Fit.test`.
        quantities: Functions of `theta` to assess beside the parameters: `{name: tau}`,
            `{name: (tau, method)}` or `{name: (tau, method, scale)}` as for `quantity`. A
            `Quantity` may stand for `tau`. A scale adds intervals of the kind "scaled wald".
        source: Data from elsewhere than the fitted model: a pair `(model, theta)`, a fit, or
            a JAX function `source(key)`, `source(key, truth)` or `source(key, truth, x)`. An
            argument named `n` gets the sample size. A robust or clustered fit needs a source.
        resamples: Samples inside each replicate, for bootstrap intervals, Bartlett tests and
            simulated coefficients.
        progress: Whether to show a progress bar; by default, in terminals and notebooks.
        executor: A Dask `Client`, or any `concurrent.futures.Executor`, to run the chunks. By
            default they run in this process.
        checkpoint: A folder that keeps each finished chunk. The same call then resumes, and one
            with more replicates extends it. One job at a time may use it.
        weights: How often each row occurs, in whole numbers. Each occurrence has its own draw.
        clusters: For a `Model` with `random=`, a label for each row. A fit supplies its own.
        fixed: Parameters that every fit holds at known values, as `{name: value}`. The data are
            still drawn at the truth.
        device: "cpu", "gpu", one of JAX's devices or a list of them. By default a run goes to
            JAX's accelerators if it is long enough to repay compiling for them.
    """
    replicates = check_count("replicates", replicates)
    key = raw_key(key)
    check_device(device, executor)
    source = (source.model, source.params) if isinstance(source, Fit) else source
    options = {"levels": levels, "intervals": intervals, "tests": tests, "device": device}
    options |= {"quantities": plain_quantities(quantities), "resamples": resamples}
    with within_memory("The study", "Lower n or resamples, or the size of what a source draws."):
        if isinstance(model, Repeatable):
            design = {"x": x, "n": n, "weights": weights, "clusters": clusters, "fixed": fixed}
            scenario, source, named = read_study(model, truth, source, methods, design)
        else:
            scenario = read_scenario(model, truth, x, n, weights, fixed, source, clusters=clusters)
            named = methods_of(model, methods)
        if isinstance(model, Fit) and source is None:
            remedy = "Give a source= that draws such data, or source=fit to draw from the model."
            _check_drawn_like(model, remedy)
        scenario = _for_workers(scenario, named)
        build = partial(build_study, scenario, named, replicates, key, source=source, **options)
        if checkpoint is None and executor is None:
            run, flat, bound = build()
        else:
            run, flat, bound, contents = described(build)
        n = scenario.n if bound is None else bound.data.n
        if isinstance(model, Repeatable) and n is None:
            n = _rows_drawn(run)
        setting = _setting(run.request, n, scenario.fixed, named)

        def describe() -> Portable:
            design = scenario.model, source, named, flat, scenario.x, n, setting.fixed
            return Portable(STUDY, contents, partial(job, build), partial(identity, run, *design))

        outcomes = run_study(run, progress, executor, checkpoint, describe)
    box = None if bound is None else bound.likelihood.box
    result = Study(outcomes, flat, setting, run.request.quantities, box)
    for note in result._warnings:
        warn(note)
    return result
