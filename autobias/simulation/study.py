"""Runs a simulation study, chunk by chunk."""

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np

from autobias.batch.chunks import Portable, check_result_size, run_job
from autobias.batch.mapping import chunk_size
from autobias.batch.resident import fetched
from autobias.core.arrays import float_type, quietly
from autobias.core.devices import Placement
from autobias.core.errors import AutobiasError, warn
from autobias.core.shapes import Key
from autobias.estimation.binding import check_design
from autobias.estimation.bound import BoundModel, Estimation
from autobias.estimation.estimators.registry import clusters_of_method, is_estimator, prepared
from autobias.estimation.fitting import check_information
from autobias.estimation.planning import (
    for_estimator,
    inexactness,
    noting_abrupt_end,
    planned_for,
    planned_once,
)
from autobias.estimation.solution import replicate_controls
from autobias.estimation.warm_starts import clear_of_zero
from autobias.inference import higher_order, resampled
from autobias.inference.cases import as_maximiser, as_solver, check_ratio
from autobias.inference.tests import check_restrictions
from autobias.likelihood.clustering import given_x
from autobias.likelihood.domain import check_responses, resolve
from autobias.simulation.functions import EXAMPLES, FunctionProcedure
from autobias.simulation.procedures import SCALED_WALD, Chunk, EstimatorProcedure, Outcome, Request
from autobias.simulation.refitting import RefitMethod, RefitProcedure
from autobias.simulation.sources import Source, from_model

# Each replicate has Monte Carlo draws of its own, whose errors average out, so fewer will do.
_THRIFT = 20
# A true value may be as good as on its bound within this share of the largest, or of 1.
_NEAR_A_BOUND = 1e-3

# In a grid, the rows of the longer sample whose compiled code a scenario is to share.
padded_rows = ContextVar("padded_rows", default=0)


def _recurring(estimation: Estimation) -> Estimation:
    rows = padded_rows.get()
    return replace(
        estimation, recurs=True, padded_rows=rows * (rows >= estimation.likelihood.length)
    )


def model_source(bound: BoundModel, replicates: int) -> Source:
    """Data from a model, with a warning if its expectations, and so its draws, are inexact."""
    if bound.model.sample is None:
        bound = planned_once(bound)
        error = (
            0.0
            if bound.traced or bound.plan.expectation is None
            else bound.plan.expectation.limit / 10
        )
        if inexact := inexactness(bound, bound.phi, float(error)):
            warn(inexact)
    return from_model(bound, replicates)


def _responses(bound: BoundModel | None, source: Source, data: Any) -> Any:
    """The data as the engine of any other model that is fitted to them takes them."""
    if bound is None:
        return data
    y = np.asarray(source.for_user(data), float_type())
    y = y[..., 0] if y.shape[2:] == (1,) and not bound.model.joint else y
    support = bound.model.support
    if support is not None and (y.ndim == 2 or support.listed) and not bound.model.joint:
        domain = bound.domain or resolve(support, bound.data.x, 1)
        for replicate in y[~domain.holds(y).all(axis=1)][:1]:
            check_responses(domain, support, replicate, np.ones(len(replicate), bool))
    return np.asarray(bound.for_engine(y))


def _start_clear_of_zero(bound: BoundModel, source: Source | None, key: Key) -> BoundModel:
    """The model to fit. Beside a truth on a bound, its derivatives would be only rounding."""
    box = bound.likelihood.box
    if box is None or bound.traced or not bound.likelihood.has_loglik:
        return bound
    theta = bound.coordinates.to_theta(bound.phi)
    if not (theta - box.lower < _NEAR_A_BOUND * abs(theta).max(initial=1)).any():
        return bound
    drawing = source or model_source(bound, EXAMPLES)
    data = fetched(drawing.chunk(key, 0, EXAMPLES, EXAMPLES)[0])
    y = np.asarray(_responses(None if source is None else bound, drawing, data))[0]
    start = quietly(clear_of_zero)(bound, y, bound.phi)
    return replace(bound, warm_start=start, origin=start)


@dataclass(frozen=True)
class Run:
    """A study that is ready to run: where the data come from and what is done with them.

    `bound` is the model to fit, where the data come from elsewhere and must be checked against it.
    `errors` collects the first exception of each of the user's functions.
    """

    bound: BoundModel | None
    source: Source
    procedures: Mapping[str, Any]
    request: Request
    key: Key
    replicates: int
    errors: dict[str, str]
    placement: Placement

    @cached_property
    def chunk(self) -> int:
        procedures = self.procedures.values()
        is_quick = all(
            isinstance(procedure, EstimatorProcedure)
            and procedure.bound.is_quick(self.replicates, procedure.request.fits)
            for procedure in procedures
        )
        with self.placement.on_first():
            return chunk_size(self.source.numbers, max(each.fits for each in procedures), is_quick)

    def __call__(self, start: int, count: int) -> dict[str, Outcome]:
        data, keys = self.source.chunk(self.key, start, count, self.chunk)
        chunk = Chunk(
            lambda: jax.device_get(self.source.for_user(data)),
            _responses(self.bound, self.source, data),
            keys,
            self.chunk,
            self.replicates,
        )
        return {name: procedure(chunk) for name, procedure in self.procedures.items()}


def _check_methods(bound: Estimation, request: Request) -> None:
    """Refuse, before anything is drawn, inference that this estimator cannot have."""
    kinds = {*request.intervals, *(test.kind for test in request.tests.values())}
    if bound.plan.lacks_information and (request.tests or kinds - {"wald", "percentile", "basic"}):
        raise AutobiasError(
            f"{bound.plan.obstacle.cause} At the truth the information does not exist either, so "  # type: ignore[union-attr]
            'there are no tests, and no intervals but "percentile" and "basic".'
        )
    is_clustered = clusters_of_method(bound.estimator) is not None
    if is_clustered and not bound.estimator.sandwich and request.robust is None:
        raise AutobiasError(
            f"method={bound.estimator.name!r} has clusters, which its own standard errors ignore. "
            'Give it base="unadjusted", or study a fit by this method.'
        )
    trusting = kinds - {"wald", "simulation", SCALED_WALD}
    if request.robust is not None and trusting:
        raise AutobiasError(
            f"The study's {trusting.pop()!r} inference would trust the model's own variance, and "
            'ignore the fit\'s robust one. Use "wald", or study the fit before robust().'
        )
    if is_clustered and trusting & {*resampled.METHODS, "bartlett"}:
        raise AutobiasError(
            "A bootstrap within each replicate would take the rows as independent, although "
            f'method={bound.estimator.name!r} has clusters. Use "wald" or "score", or a function '
            "that fits and resamples."
        )
    if "lr" in kinds:
        check_ratio(bound)
    if kinds & {"profile", "bartlett"}:
        as_maximiser(bound)
    if "score" in kinds:
        as_solver(bound)
    for kind in kinds.intersection(higher_order.KINDS):
        higher_order.prepared(bound, kind)


def prepare(
    bound: BoundModel | None,
    source: Source | None,
    x: Any,
    methods: Mapping[str, Any],
    request: Request,
    key: Key,
    replicates: int,
    placement: Placement,
) -> Run:
    """Choose rules and bind each method. Without a `source`, the model draws its own data."""
    procedures: dict[str, Any] = {}
    estimators = {name: method for name, method in methods.items() if is_estimator(method)}
    if estimators:
        if bound is None:
            raise AutobiasError(
                f"method {next(iter(estimators))!r} needs a model to fit; with model=None, give "
                "functions of the data."
            )
        check_design(bound)
        estimators = {name: prepared(method, bound) for name, method in estimators.items()}
        bound = replace(bound.for_many(), controls=replicate_controls())
        bound = planned_for(list(estimators.values()), bound, bound.phi, key, _THRIFT)
        bound = noting_abrupt_end(bound, bound.phi)
        fitting = _start_clear_of_zero(bound, source, key)
        for name, estimator in estimators.items():
            estimation = _recurring(for_estimator(fitting, estimator))
            check_information(estimation, bound.phi)
            # Simulated expectations are refused if their error cannot be known.
            inexactness(estimation, bound.phi, 0.0)
            _check_methods(estimation, request)
            for null, *_ in request.tests.values():
                check_restrictions(estimation, null, bound.phi)
            with placement.on_first():
                estimation = estimation.kind.for_long_run(
                    estimation, bound.phi, replicates, request.fits
                )
            procedures[name] = EstimatorProcedure(estimation, request)
    checked = bound if estimators and source is not None else None
    if source is None:
        assert bound is not None
        source = model_source(bound, replicates)
    errors: dict[str, str] = {}
    for name, function in methods.items():
        if name not in estimators:
            data, keys = source.chunk(key, 0, EXAMPLES, EXAMPLES)
            examples = jax.device_get((source.for_user(data), keys))
            on_error = partial(errors.setdefault, name)
            procedures[name] = (
                RefitProcedure(function.fit, None, request, examples, on_error)
                if isinstance(function, RefitMethod)
                else FunctionProcedure(function, given_x(x), request, examples, on_error)
            )
    obstacles = (procedures[name].bound.kept_on_host for name in estimators)
    work = sum(procedure.work(replicates) for procedure in procedures.values())
    placement = placement.for_work(work, next(filter(None, obstacles), None))
    in_order = {name: procedures[name] for name in methods}
    return Run(checked, source, in_order, request, key, replicates, errors, placement)


def run_study(
    run: Run,
    progress: bool | None,
    executor: Any,
    checkpoint: Any,
    describe: Callable[[], Portable],
) -> dict[str, Outcome]:
    """Every method's outcomes."""
    request = run.request
    limits = 2 * len(request.levels) * len(set(request.intervals) - {"wald"})
    check_result_size(run.replicates, len(run.procedures) * (len(request.names) * (2 + limits) + 3))
    outcomes = run_job(run, run.replicates, run.chunk, progress, executor, checkpoint, describe)
    for name in run.procedures:
        if name in run.errors:
            warn(
                f"Method {name!r} raised on some replicates, which count as failed. The first: "
                f"{run.errors[name]}"
            )
    return {name: outcomes[name] for name in run.procedures}
