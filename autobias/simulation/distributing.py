"""Runs a likelihood's bootstrap here, on an executor, or with a checkpoint."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from autobias.batch.chunks import DiffersError, Portable, check_result_size, run_chunks, run_job
from autobias.core.arrays import by_precision
from autobias.core.devices import Placement
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Flag, Key, Theta
from autobias.estimation.bound import FittedModel
from autobias.estimation.recipe import Recipe, solve
from autobias.estimation.resampling import make_scheme
from autobias.inference.resampled import Refits
from autobias.io.checkpoint import Kind
from autobias.io.digests import Contents
from autobias.simulation.bootstrap import (
    Resampling,
    Samples,
    as_refits,
    as_samples,
    prepare_bootstrap,
)
from autobias.simulation.identity import bootstrap_contents, bootstrap_identity

BOOTSTRAP = Kind("bootstrap", "the fit, its model or its method", Samples.probed)
# A worker's fit is the caller's within these shares of a standard error and of the estimate, by
# precision.
_OF_SE = 1e-6, 1e-2
_OF_ESTIMATE = 1e-12, 1e-6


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
    allowed = by_precision(*_OF_SE) * se + by_precision(*_OF_ESTIMATE) * np.abs(estimate)
    if not np.all(np.abs(_estimate(fitted) - estimate) <= allowed):
        raise DiffersError("fit")
    return _Job(run), bootstrap_contents(run, recipe, options["residual"])


def run_bootstrap(
    run: Resampling,
    recipe: Recipe,
    kind: str,
    residual: Any,
    progress: bool | None,
    executor: Any,
    checkpoint: Any,
    device: Any,
) -> tuple[Refits, Flag]:
    """Every sample's refit, and which took the observed information."""
    fitted = run.fitted
    replicates = run.replicates
    if executor is None and checkpoint is None:
        # Refits that never leave this process can stay in working coordinates.
        return run_chunks(run.task, replicates, run.chunk, progress, placement=run.placement)

    def describe() -> Portable:
        groups = getattr(run.scheme, "clusters", None)
        options = {"kind": kind, "residual": residual, "clusters": groups and groups.index}
        call = recipe.arguments(fitted), _estimate(fitted), options, replicates, run.key, device
        identity = partial(bootstrap_identity, run, kind, residual)
        contents = bootstrap_contents(run, recipe, residual)
        return Portable(BOOTSTRAP, contents, partial(_rebuilt, *call), identity)

    check_result_size(replicates, (fitted.likelihood.size + 3) * fitted.layout.size)
    samples = run_job(_Job(run), replicates, run.chunk, progress, executor, checkpoint, describe)
    return as_refits(fitted, samples)
