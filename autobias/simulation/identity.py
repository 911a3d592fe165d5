"""What makes a study or bootstrap the one in a checkpoint. Stored folders depend on each detail."""

import hashlib
import sys
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from autobias.core.arrays import float_type
from autobias.core.closures import Held, held_by, instructions
from autobias.core.random import typed
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.estimators.registry import as_estimator, is_estimator
from autobias.estimation.recipe import Recipe, fixed_values
from autobias.io.checkpoint import REVISION
from autobias.io.digests import Contents, digest_of_traces
from autobias.likelihood.data import readings
from autobias.likelihood.density import trace_density, trace_sample
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Box, make_box
from autobias.numerics.counting import Groups
from autobias.simulation.bootstrap import Resampling
from autobias.simulation.procedures import EstimatorProcedure
from autobias.simulation.refitting import RefitJob
from autobias.simulation.study import Run
from autobias.tracing.program import Traced


def _digest_of_arrays(arrays: Any) -> str:
    digest = hashlib.sha256()
    for leaf in jax.tree.leaves(arrays):
        values = np.ascontiguousarray(leaf, "<f8")
        digest.update(repr(values.shape).encode())
        digest.update(values.data)
    return digest.hexdigest()


def _digest_of_code(function: Any) -> str | None:
    """A digest of a user's plain function. The package's own may change between releases."""
    code = getattr(function, "__code__", None)
    module = getattr(function, "__module__", None)
    if code is None or str(module).partition(".")[0] in ("autobias", "jax", "numpy"):
        return None
    return hashlib.sha256(repr(instructions(code)).encode()).hexdigest()


def _digests_of_code(functions: Mapping[str, Any]) -> dict[str, str]:
    return {
        f"{name} (as code for {sys.implementation.cache_tag})": digest
        for name, function in functions.items()
        if (digest := _digest_of_code(function))
    }


def _words(key: Any) -> list[int]:
    return np.asarray(jax.random.key_data(typed(key))).tolist()


def _versions() -> str:
    release = sys.modules["autobias"].__version__
    return f"JAX {jax.__version__}, autobias {release}, revision {REVISION}"


def _within(tree: Any, kind: type) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, kind))
    return [node for node in nodes if isinstance(node, kind)]


def _digest_of_labels(tree: Any) -> str:
    return _digest_of_arrays([groups.index for groups in _within(tree, Groups)])


def identity(
    run: Run,
    model: Any,
    source: Any,
    methods: Mapping[str, Any],
    truth: Any,
    x: Any,
    n: Any,
    fixed: Mapping[str, float],
) -> tuple[dict[str, Any], dict[str, str]]:
    """The study's settings, and digests of its functions that hold for this Python only.

    Weights show in the sample size, the covariates and the groups, which have them written out.
    """
    request = run.request
    estimators = {
        name: procedure.bound.estimator
        for name, procedure in run.procedures.items()
        if isinstance(procedure, EstimatorProcedure)
    }
    settings = {
        "key": _words(run.key),
        "precision": float_type().name,
        "fixed parameters": fixed,
        # A setting that a folder lacks is not compared, and early ones lack the one above.
        "parameters": [f"{name} (fixed)" if name in fixed else name for name in request.names],
        "true values": np.asarray(truth).tolist(),
        "sample size": n,
        "covariates": _digest_of_arrays(next(readings(x))),
        "methods": sorted(methods),
        "methods' groups": _digest_of_labels(estimators),
        "levels": request.levels,
        "intervals": sorted(set(request.intervals) - {"wald"}),
        "tests": {name: test.label for name, test in request.tests.items()},
    }
    robust = request.robust
    settings["robust errors"] = robust and [robust.kind, _digest_of_labels(robust.clusters)]
    if request.cov_adjustment is not None:
        settings["robust errors"] = ["as if absorbed"]
    functions = {"model": getattr(model, "loglik", model), "source": source}
    functions |= {f"method {name!r}": method for name, method in methods.items()}
    return settings, _digests_of_code(functions)


def functions_of(
    model: Any, source: Any, methods: Mapping[str, Any], tests: Any, quantities: Mapping[str, Any]
) -> dict[str, Any]:
    """A study's arguments that may hold the user's functions, by what messages call them."""

    def of_model(given: Any) -> Any:
        return (given.loglik, given.sample) if isinstance(given, Model) else (given, None)

    is_pair = isinstance(source, tuple) and len(source) == 2
    functions = {"model": of_model(model), "source": of_model(source[0]) if is_pair else source}
    if is_pair:
        functions["source's theta"] = tuple(jax.tree.leaves(source[1]))
    for name, method in methods.items():
        functions[f"method {name!r}"] = as_estimator(method) if is_estimator(method) else method
    if isinstance(tests, Mapping):
        functions |= {f"test {str(name)!r}": test for name, test in tests.items()}
    return functions | {f"quantity {name!r}": entry.tau for name, entry in quantities.items()}


def _traces(bound: BoundModel | None) -> list[Traced]:
    if bound is None:
        return []
    model = bound.model
    layout = bound.layout
    data = bound.data
    density = trace_density(model, layout, bound.likelihood.response.shape, data.x)[0]
    return (
        [density]
        if model.sample is None
        else [density, trace_sample(model, layout, data.x, data.n)[0]]
    )


def contents(
    run: Run,
    bound: BoundModel | None,
    quantities: Mapping[str, Any],
    before: Mapping[str, Held],
    after: Mapping[str, Held],
) -> Contents:
    """What the study's functions compute, given what they held `before` and `after` its building.

    Whatever changed in between, as a log or a cache does, is no part of the study.
    """
    source = run.source
    request = run.request
    traced = {"model": digest_of_traces(_traces(bound))}
    if source.traced is not None:
        traced["source"] = digest_of_traces([source.traced])
    elif bound is None or source.bound is None or source.bound.data is not bound.data:
        traced["source"] = digest_of_traces(_traces(source.bound))
    functions = {f"method {n!r}": getattr(p, "traced", None) for n, p in run.procedures.items()}
    functions |= {f"test {name!r}": test.null.function for name, test in request.tests.items()}
    for name, studied in zip(quantities, request.quantities, strict=True):
        functions[f"quantity {name!r}"] = studied.functional.target.function
    traced |= {
        name: digest_of_traces([trace]) for name, trace in functions.items() if trace is not None
    }
    return Contents(
        _versions(),
        {name: digest for name, digest in traced.items() if digest},
        {name: dict(sorted(held.items() & before[name].items())) for name, held in after.items()},
    )


def _stated_bounds(fitted: FittedModel) -> Box | None:
    """Those that are inferred follow from the model, and may change between releases."""
    box = make_box(fitted.model.constraints, fitted.layout)
    return box and Box(
        np.where(fitted.free, box.lower, -np.inf), np.where(fitted.free, box.upper, np.inf)
    )


def bootstrap_identity(
    run: Resampling, kind: str, residual: Any
) -> tuple[dict[str, Any], dict[str, str]]:
    """As `identity`. The fit's estimates are left to the probe, which allows for rounding."""
    fitted = run.fitted
    data = run.fitted.data
    settings = {
        "key": _words(run.key),
        "precision": float_type().name,
        "parameters": fitted.layout.names,
        "kind": kind,
        "residual": "default" if residual is None else "own",
        "responses": _digest_of_arrays(data.y),
        "covariates": _digest_of_arrays(data.x),
        "weights": _digest_of_arrays(data.weights),
        "clusters": _digest_of_labels(run.scheme),
        "fixed parameters": fixed_values(fitted),
        "constraints": _digest_of_arrays(_stated_bounds(fitted)),
        "method": fitted.estimator.name,
        "method's groups": _digest_of_labels(fitted.estimator),
    }
    functions = {"model": fitted.model.loglik}
    functions |= dict(zip(("residual", "map to responses"), residual or (), strict=False))
    return settings, _digests_of_code(functions)


def bootstrap_contents(run: Resampling, recipe: Recipe, residual: Any) -> Contents:
    """What a bootstrap's functions compute, by the very traces that it runs."""
    fitted = run.fitted
    traces = {
        "model": [recipe.density],
        "sampler": _within((run.source.sampler, run.source.expectation), Traced),
        "residual": _within(run.scheme, Traced),
        "method's residual": _within(fitted.estimator, Traced),
    }
    functions = {
        "model": fitted.model.loglik,
        "sampler": fitted.model.sample if traces["sampler"] else None,
        "residual": tuple(residual or ()),
        "method": fitted.estimator,
        "method's residual": None,
    }
    traced = {name: digest for name, parts in traces.items() if (digest := digest_of_traces(parts))}
    return Contents(_versions(), traced, held_by(functions))


def refit_identity(
    job: RefitJob, about: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, str]]:
    """As `bootstrap_identity`, for a fit with its own objective."""
    data = _digest_of_arrays(job.scheme.data)
    return {"key": _words(job.key), "precision": float_type().name, **about, "data": data}, {}


def refit_contents(job: RefitJob) -> Contents:
    """What its functions compute, where they could be traced."""
    digest = digest_of_traces(_within(job.scheme.shared, Traced))
    return Contents(_versions(), {"fit": digest} if digest else {}, {"fit": {}})
