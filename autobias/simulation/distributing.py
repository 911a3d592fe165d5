"""Runs a bootstrap on an executor, or with a checkpoint."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from autobias.batch.chunks import check_result_size, run_chunks
from autobias.batch.workers import DiffersError, on_executor
from autobias.core.arrays import by_precision
from autobias.core.devices import Placement
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Flag, Key, Theta
from autobias.estimation.bound import FittedModel
from autobias.estimation.recipe import Recipe, solve
from autobias.estimation.resampling import make_scheme
from autobias.inference.resampled import Refits
from autobias.io.checkpoint import Checkpoint, Kind
from autobias.io.digests import Contents
from autobias.simulation.bootstrap import Resampling, prepare_bootstrap
from autobias.simulation.identity import (
    bootstrap_contents,
    bootstrap_identity,
    refit_contents,
    refit_identity,
)
from autobias.simulation.refitting import RefitJob
from autobias.simulation.samples import Samples, as_refits, as_samples

_BOOTSTRAP = Kind("bootstrap", "the fit, its model or its method", Samples.probed)


@dataclass(frozen=True)
class _Job:
    run: Resampling
    errors: dict[str, str] = field(default_factory=dict)

    @property
    def placement(self) -> Placement:
        return self.run.placement

    def __call__(self, start: int, count: int) -> Samples:
        return as_samples(self.run.fitted, *self.run.task(start, count))


def _estimate(fitted: FittedModel) -> Theta:
    return fitted.coordinates.to_theta(fitted.solution.phi)


def _rebuilt(
    arguments: tuple[Any, ...],
    estimate: Theta,
    options: dict[str, Any],
    replicates: int,
    key: Key,
    device: str | None,
) -> tuple[_Job, Contents]:
    """A worker's job. It fits the model for itself, and must find the caller's `estimate`."""
    try:
        fitted, recipe = solve(*arguments)
        run = prepare_bootstrap(fitted, make_scheme(fitted, **options), replicates, key, device)
    except AutobiasError as error:
        raise DiffersError("fit") from error
    se = np.sqrt(fitted.coordinates.variances(fitted.solution.cov))
    allowed = by_precision(1e-6, 1e-2) * se + by_precision(1e-12, 1e-6) * np.abs(estimate)
    if not np.all(np.abs(_estimate(fitted) - estimate) <= allowed):
        raise DiffersError("fit")
    return _Job(run), bootstrap_contents(run, recipe, options["residual"])


def run_distributed(
    run: Resampling,
    recipe: Recipe,
    kind: str,
    residual: Any,
    progress: bool | None,
    executor: Any,
    checkpoint: Any,
    device: Any,
) -> tuple[Refits, Flag]:
    """What running the chunks here would give."""
    fitted = run.fitted
    job = _Job(run)
    workers = None
    check_result_size(run.replicates, (fitted.likelihood.size + 3) * fitted.layout.size)
    own = bootstrap_contents(run, recipe, residual)
    if checkpoint is not None:
        checkpoint = Checkpoint(
            checkpoint, *bootstrap_identity(run, kind, residual), own, _BOOTSTRAP
        )
    if executor is not None:
        groups = getattr(run.scheme, "clusters", None)
        options = {"kind": kind, "residual": residual, "clusters": groups and groups.index}
        build = partial(
            _rebuilt,
            recipe.arguments(fitted),
            _estimate(fitted),
            options,
            run.replicates,
            run.key,
            device,
        )
        workers = on_executor(executor, job, own, build, _BOOTSTRAP.name)
    samples = run_chunks(
        job, run.replicates, run.chunk, progress, workers, checkpoint, run.placement
    )
    return as_refits(fitted, samples)


def run_refits(
    job: RefitJob,
    rebuild: Callable[[], tuple[RefitJob, Contents]],
    about: Mapping[str, Any],
    progress: bool | None,
    executor: Any,
    checkpoint: Any,
) -> Samples:
    """The samples of a fit with its own objective. A checkpoint's must agree in what is `about`."""
    workers = None
    if executor is not None:
        workers = on_executor(executor, job, refit_contents(job), rebuild, _BOOTSTRAP.name)
    if checkpoint is not None:
        same = refit_identity(job, about)
        checkpoint = Checkpoint(checkpoint, same, {}, refit_contents(job), _BOOTSTRAP)
    return run_chunks(job, job.replicates, job.chunk, progress, workers, checkpoint, job.placement)
