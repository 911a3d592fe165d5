"""`simulate` and `study`."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np

from autobias.api.studied import plain_quantities, read_quantities
from autobias.batch.checkpoint import Checkpoint
from autobias.batch.chunks import check_result_size, run_chunks
from autobias.batch.contents import Contents, held_by
from autobias.batch.mapping import chunk_size
from autobias.batch.workers import on_executor
from autobias.core.arrays import take
from autobias.core.errors import AutobiasError, check_count, check_level, warn
from autobias.core.memory import within_memory
from autobias.core.random import raw_key, replicate_keys
from autobias.estimation.binding import bind
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators import as_estimator, is_estimator
from autobias.estimation.sizes import drawn_size
from autobias.inference import intervals as interval_kinds
from autobias.inference import tests as test_kinds
from autobias.inference.targets import Target, read_hypothesis
from autobias.likelihood.frequencies import check_sample_size
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Layout, flatten
from autobias.results.study import Study
from autobias.simulation.identity import contents, functions_of, identity
from autobias.simulation.procedures import Request
from autobias.simulation.quantities import SCALED_WALD
from autobias.simulation.sizes import check_data, check_request
from autobias.simulation.sources import Source, from_function
from autobias.simulation.study import Run, model_source, prepare, run_study

Built = tuple[Run, Any, BoundModel | None]


def simulate(
    model: Model | Callable[..., Any],
    theta: Any,
    x: Any = None,
    *,
    n: int | None = None,
    replicates: int,
    key: Any,
    progress: bool | None = None,
) -> Any:
    """Draw data sets, replicates first. They are the ones that `study` uses with the same key."""
    replicates, key = check_count("replicates", replicates), raw_key(key)
    size = drawn_size(model, theta, "theta", x, n)
    check_result_size(replicates, size.numbers)
    size.check(2, 1, "Lower n.")
    with within_memory("The simulation", "Lower n or replicates."):
        return _simulated(bind(model, theta, None, x, n=n, key=key), replicates, key, progress)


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


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return (value,) if isinstance(value, str) or not np.iterable(value) else tuple(value)


def named_methods(methods: Any) -> dict[str, Any]:
    given = list(methods.values()) if isinstance(methods, Mapping) else _as_tuple(methods)
    for method in given:
        if is_estimator(method) or not callable(method):
            as_estimator(method)
    names = (
        list(map(str, methods))
        if isinstance(methods, Mapping)
        else [
            as_estimator(method).name
            if is_estimator(method)
            else getattr(method, "__name__", type(method).__name__)
            for method in given
        ]
    )
    if not names or len(set(names)) < len(names):
        raise AutobiasError(
            f"A study needs one or more methods with distinct names; got {names}. Name them with "
            'a dict, such as methods={"weak": Jeffreys(0.25), "strong": Jeffreys(1.0)}.'
        )
    return dict(zip(names, given, strict=True))


def _read_tests(tests: Any, layout: Layout) -> dict[str, tuple[Target, str]]:
    if not isinstance(tests or {}, Mapping):
        raise AutobiasError('tests must be a dict, such as {"no slope": ("beta[1]", "lr")}.')
    read = {}
    for name, test in (tests or {}).items():
        hypothesis, kind = test if isinstance(test, tuple) and len(test) == 2 else (test, "wald")
        read[str(name)] = (
            read_hypothesis(hypothesis, layout),
            interval_kinds.check_choice("test", kind, test_kinds.METHODS),
        )
    return read


def _read_source(source: Any, truth: Any, x: Any, n: int | None, replicates: int) -> Source | None:
    if source is None:
        return None
    if isinstance(source, tuple) and len(source) == 2:
        return model_source(bind(*source, None, x, role="The source's theta", n=n), replicates)
    if not callable(source):
        raise AutobiasError(
            "source must be a pair (model, theta), or a function source(key) that draws one data "
            "set."
        )
    flat, layout = flatten(truth, "truth")
    return from_function(source, layout.unflatten(flat, jax.device_put), x)


def study(
    model: Model | Callable[..., Any] | None,
    truth: Any,
    x: Any = None,
    *,
    n: int | None = None,
    methods: Sequence[Any] | Mapping[str, Any],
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
) -> Study:
    """Compare methods on simulated data.

    Args:
        model: The model to fit and, without a `source`, to draw from. It may be None if every
            method is a function.
        truth: The true parameters, against which estimates are measured. Fits start there.
        x: The covariates, the same in every replicate.
        n: The sample size, where there is no `x`.
        methods: Names or estimators as for `fit`, and functions `f(y)` or `f(y, x)` of a whole
            data set that return estimates, `(estimates, se)` or an `Estimate`. A function gets
            `key` and `levels` if it has such arguments. A dict names the methods.
        replicates: The number of data sets.
        key: An int or JAX key. A replicate's draws depend only on it and the replicate's number.
        levels: Confidence levels. Tests are run at one minus each.
        intervals: The kinds of interval to assess, as for `Fit.confint`, and "simulation" for
            quantiles over coefficients drawn from their normal approximation.
        tests: `{name: hypothesis}` or `{name: (hypothesis, method)}`, as for `Fit.test`.
        quantities: Functions of `theta` to assess beside the parameters: `{name: tau}`,
            `{name: (tau, method)}` or `{name: (tau, method, scale)}` as for `quantity`. A
            `Quantity` may stand for `tau`. A scale adds intervals of the kind "scaled wald".
        source: Data from elsewhere than the fitted model: a pair `(model, theta)`, or a JAX
            function `source(key)`, `source(key, truth)` or `source(key, truth, x)`.
        resamples: Samples inside each replicate, for bootstrap intervals, Bartlett tests and
            simulated coefficients.
        progress: Whether to show a progress bar; by default, in terminals and notebooks.
        executor: A Dask `Client`, or any `concurrent.futures.Executor`, to run the chunks. By
            default they run on all local cores and devices.
        checkpoint: A folder that keeps each finished chunk. The same call then resumes, and one
            with more replicates extends it. One job at a time may use it.
    """
    replicates, key, named = (
        check_count("replicates", replicates),
        raw_key(key),
        named_methods(methods),
    )
    options = {"n": n, "levels": levels, "intervals": intervals, "tests": tests, "source": source}
    options["quantities"] = plain_quantities(quantities)
    build = partial(_build, model, truth, x, named, replicates, key, resamples=resamples, **options)
    with within_memory("The study", "Lower n or resamples, or the size of what a source draws."):
        if checkpoint is None and executor is None:
            (run, flat, bound), workers = build(), None
        else:
            run, flat, bound, own = _described(build)
            workers = (
                None if executor is None else on_executor(executor, run, own, partial(_job, build))
            )
        n = n if bound is None else bound.data.n
        if checkpoint is not None:
            same = identity(run, model, source, named, flat, x, n)
            checkpoint = Checkpoint(checkpoint, *same, own)
        outcomes = run_study(run, progress, workers, checkpoint)
    box = None if bound is None else bound.likelihood.box
    result = Study(outcomes, flat, run.request, n, box)
    for note in result._warnings:
        warn(note)
    return result


def _described(build: partial[Built]) -> tuple[Run, Any, BoundModel | None, Contents]:
    """What `build` gives, and what its functions compute."""
    model, _, _, methods, *_ = build.args
    source, tests, quantities = (build.keywords[k] for k in ("source", "tests", "quantities"))
    functions = functions_of(model, source, methods, tests, quantities)
    before = held_by(functions)
    run, flat, bound = build()
    return run, flat, bound, contents(run, bound, quantities, before, held_by(functions))


def _job(build: partial[Built]) -> tuple[Run, Contents]:
    run, _, _, own = _described(build)
    return run, own


def _build(
    model: Any,
    truth: Any,
    x: Any,
    methods: dict[str, Any],
    replicates: int,
    key: Any,
    *,
    n: int | None,
    levels: Any,
    intervals: Any,
    tests: Any,
    quantities: Any,
    source: Any,
    resamples: int,
) -> Built:
    """The run, the flat truth and the model to fit. A cluster's workers repeat this call."""
    levels = tuple(dict.fromkeys(map(check_level, _as_tuple(levels))))
    kinds = tuple(
        interval_kinds.check_choice("interval", kind, (*interval_kinds.METHODS, "simulation"))
        for kind in _as_tuple(intervals)
    )
    if not levels or (model is None and source is None):
        raise AutobiasError(
            "A study needs at least one level, and a model or a source to draw its data from."
        )
    flat, layout = flatten(truth, "truth", getattr(model, "names", None))
    check_result_size(replicates, 2 * layout.size * len(methods))
    check_data(model, truth, x, n, source, methods)
    drawn = _read_source(source, truth, x, n, replicates)
    bound = None
    if model is not None:
        example = None if drawn is None else take(drawn.for_user(drawn.chunk(key, 0, 1, 1)[0]), 0)
        bound = bind(model, truth, example, x, role="truth", n=n)
        if bound.traced:
            raise AutobiasError(
                "study manages its own compilation and cannot run inside jit, vmap or grad."
            )
    studied, flat = read_quantities(quantities, layout, flat, methods)
    if "wald" in kinds and any(entry.scale is not None for entry in studied):
        kinds = (*kinds, SCALED_WALD)
    resamples = check_count("resamples", resamples, 2)
    request = Request(layout, levels, kinds, _read_tests(tests, layout), resamples, studied)
    if bound is not None:
        check_request(bound, methods, request)
    run = prepare(bound, drawn, x, methods, request, key, replicates)
    if (drawing := run.source.bound or bound) is not None:
        check_sample_size(drawing.model, drawing.data)
    return run, flat, bound
