"""Turns the arguments of `study` into a run. A cluster's workers repeat this for themselves."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from autobias.api.scenario import Scenario, just_inside
from autobias.batch.chunks import check_result_size
from autobias.core.arrays import take
from autobias.core.closures import held_by
from autobias.core.devices import Placement
from autobias.core.errors import AutobiasError, check_count, check_level
from autobias.estimation.binding import bind
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.registry import as_estimator, is_estimator
from autobias.inference import intervals as interval_kinds
from autobias.inference import resampled
from autobias.inference import tests as test_kinds
from autobias.inference.contrasts import as_function
from autobias.inference.functionals import check_finite, check_scale, read_functional, values_at
from autobias.inference.intervals import ALTERNATIVES, check_choice
from autobias.inference.quantities import METHODS
from autobias.inference.targets import read_hypothesis
from autobias.io.digests import Contents
from autobias.likelihood.frequencies import check_sample_size
from autobias.likelihood.parameters import Layout, flatten, is_as_written
from autobias.results.hypothesis import read_null
from autobias.results.quantity import Quantity
from autobias.simulation.identity import contents, functions_of
from autobias.simulation.procedures import SCALED_WALD, AskedTest, Request, Studied
from autobias.simulation.refitting import RefitMethod
from autobias.simulation.sizes import check_data, check_request
from autobias.simulation.sources import Source, from_function
from autobias.simulation.study import Run, model_source, prepare

Built = tuple[Run, Any, BoundModel | None]


class Entry(NamedTuple):
    """A quantity without any fit behind it, so that it can be sent to a cluster's workers."""

    tau: Any
    method: str = "plugin"
    scale: Any = None
    names: list[str] | None = None
    bounds: Any = None


def plain_quantities(quantities: Any) -> dict[str, Entry]:
    """Each of the forms that `study` takes, as an `Entry`."""
    usage = 'quantities must be a dict, such as {"odds": tau, "less biased": (tau, "corrected")}.'
    if not isinstance(quantities, Mapping | None):
        raise AutobiasError(usage)
    entries = {}
    for name, given in (quantities or {}).items():
        parts = given if isinstance(given, tuple) else (given,)
        if not 1 <= len(parts) <= 3:
            raise AutobiasError(usage)
        tau = parts[0]
        entry = Entry(*parts)
        if isinstance(tau, Quantity):
            tau._whole()
            method = entry.method if len(parts) > 1 else tau.method
            scale = entry.scale if len(parts) > 2 else tau.scale
            entry = Entry(tau.tau, method, scale, tau.names, tau._bounds)
        method = check_choice("method for a quantity", entry.method, METHODS)
        entries[str(name)] = entry._replace(method=method, scale=check_scale(entry.scale))
    return entries


def read_quantities(
    entries: Mapping[str, Entry], layout: Layout, truth: np.ndarray, methods: Mapping[str, Any]
) -> tuple[tuple[Studied, ...], np.ndarray]:
    """The quantities, and the flat truth with their true values after it."""
    functions = [name for name, method in methods.items() if not is_estimator(method)]
    studied = []
    truths = [truth]
    names = list(layout.names)
    targets: dict[int, Any] = {}
    for name, (tau, method, scale, labels, bounds) in entries.items():
        if functions and method != "plugin":
            raise AutobiasError(
                f"The quantity {name!r} needs a fitted model for {method!r}, but method "
                f"{functions[0]!r} is a function of the data. Study them apart."
            )
        function, written = as_function(tau, layout)
        functional = read_functional(function, layout, name)
        labels = labels or written or functional.names
        labels = [name] if len(labels) == 1 else labels
        labels = [label if label.startswith(name) else f"{name}: {label}" for label in labels]
        # Entries with one function share a target, and so its intervals.
        functional = replace(
            functional,
            target=targets.setdefault(id(tau), functional.target),
            layout=replace(functional.layout, names=tuple(labels)),
        )
        if taken := set(labels) & set(names):
            raise AutobiasError(f"The name {taken.pop()!r} is taken. Give the quantity another.")
        truths.append(values_at(functional.target, truth))
        check_finite(functional, truths[-1], "the truth")
        studied.append(Studied(functional, method, scale, bounds))
        names += labels
    return tuple(studied), np.concatenate(truths)


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return (value,) if isinstance(value, str) or not np.iterable(value) else tuple(value)


def named_methods(methods: Any, fits: tuple[type, ...] = ()) -> dict[str, Any]:
    """Each method under its name in the results. Instances of `fits` count as methods too."""
    if methods is None:
        raise AutobiasError('Give the methods to compare, such as methods=("ml", "mean").')
    given = list(methods.values()) if isinstance(methods, Mapping) else _as_tuple(methods)
    for method in given:
        if is_estimator(method) or not (callable(method) or isinstance(method, fits)):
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


def _read_tests(tests: Any, layout: Layout, has_refits: bool) -> dict[str, AskedTest]:
    if not isinstance(tests or {}, Mapping):
        raise AutobiasError('tests must be a dict, such as {"no slope": ("beta[1]", "lr")}.')
    read = {}
    for name, test in (tests or {}).items():
        is_paired = isinstance(test, tuple) and len(test) == 2
        is_sided = isinstance(test, tuple) and len(test) == 3 and str(test[2]) in ALTERNATIVES
        hypothesis, kind, side = (
            (*test, "two-sided")[:3] if is_paired or is_sided else (test, "wald", "two-sided")
        )
        null = (read_null if has_refits else read_hypothesis)(hypothesis, layout)
        if not has_refits:
            kind = interval_kinds.check_choice("test", kind, test_kinds.METHODS)
            test_kinds.check_method(kind, null, side)
        read[str(name)] = AskedTest(null, kind, side)
    return read


def read_source(source: Any, scenario: Scenario, replicates: int) -> Source | None:
    """None where the model that is fitted also draws the data."""
    _, truth, x, n, fixed, *_ = scenario
    if source is None:
        if fixed == scenario.held_at_truth:
            return None
        return model_source(scenario.bound("truth", scenario.held_at_truth), replicates)
    if isinstance(source, tuple) and len(source) == 2:
        role = "The source's theta"
        inside = just_inside(source[0], source[1], role)
        drawing = bind(source[0], source[1] if inside is None else inside, None, x, role=role, n=n)
        return model_source(scenario.placed(drawing), replicates)
    if not callable(source):
        raise AutobiasError(
            "source must be a pair (model, theta), or a function source(key) that draws one data "
            "set."
        )
    flat, layout = flatten(truth, "truth")
    return from_function(source, layout.unflatten(flat, jax.device_put), x, n)


def described(build: partial[Built]) -> tuple[Run, Any, BoundModel | None, Contents]:
    """What `build` gives, and what its functions compute."""
    scenario, methods, *_ = build.args
    source, tests, quantities = (build.keywords[k] for k in ("source", "tests", "quantities"))
    functions = functions_of(scenario.model, source, methods, tests, quantities)
    before = held_by(functions)
    run, flat, bound = build()
    return run, flat, bound, contents(run, bound, quantities, before, held_by(functions))


def job(build: partial[Built]) -> tuple[Run, Contents]:
    """What a worker runs, and what it compares with the caller's."""
    run, _, _, computed = described(build)
    return run, computed


def build_study(
    scenario: Scenario,
    methods: dict[str, Any],
    replicates: int,
    key: Any,
    *,
    levels: Any,
    intervals: Any,
    tests: Any,
    quantities: Any,
    source: Any,
    resamples: int,
    device: Any,
) -> Built:
    """The run, the flat truth and the model to fit."""
    model, truth, x, n, fixed, _, names, robust, _, cov_adjustment = scenario
    # A fit's own methods tell which intervals and tests it has.
    has_refits = any(isinstance(method, RefitMethod) for method in methods.values())
    levels = tuple(dict.fromkeys(map(check_level, _as_tuple(levels))))
    kinds = tuple(
        str(kind)
        if has_refits
        else interval_kinds.check_choice("interval", kind, (*interval_kinds.METHODS, "simulation"))
        for kind in _as_tuple(intervals)
    )
    if not levels or (model is None and source is None):
        raise AutobiasError(
            "A study needs at least one level, and a model or a source to draw its data from."
        )
    flat, layout = flatten(truth, "truth", getattr(model, "names", names))
    check_result_size(replicates, 2 * layout.size * len(methods))
    check_data(model, truth, x, n, source, methods)
    drawn = read_source(source, scenario, replicates)
    bound = None
    if model is not None:
        example = None if drawn is None else take(drawn.for_user(drawn.chunk(key, 0, 1, 1)[0]), 0)
        bound = scenario.bound("truth", fixed, example)
        if bound.traced:
            raise AutobiasError(
                "study manages its own compilation and cannot run inside jit, vmap or grad."
            )
    studied, flat = read_quantities(quantities, layout, flat, methods)
    if has_refits and any(entry.scale is not None for entry in studied):
        raise AutobiasError(
            "A quantity of a fit from autobias.el or autobias.indirect takes no scale. Leave it "
            'out: "profile" intervals are the same on every scale.'
        )
    if "wald" in kinds and any(entry.scale is not None for entry in studied):
        kinds = (*kinds, SCALED_WALD)
    resamples = check_count("resamples", resamples, 2)
    if set(kinds) & set(resampled.METHODS):
        tails = interval_kinds.tail_probabilities(max(levels))
        resamples = max(resamples, resampled.fewest_samples(tails))
    request = Request(
        layout,
        levels,
        kinds,
        _read_tests(tests, layout, has_refits),
        resamples,
        studied,
        is_as_written(truth),
        None if robust is None or bound is None else robust.bound_to(bound),
        cov_adjustment,
    )
    if bound is not None:
        check_request(bound, methods, request)
    run = prepare(bound, drawn, x, methods, request, key, replicates, Placement(device))
    if (drawing := run.source.bound or bound) is not None:
        check_sample_size(drawing.model, drawing.data)
    return run, flat, bound
