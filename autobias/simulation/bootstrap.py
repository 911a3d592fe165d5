"""Refits a fit's estimator on resampled data, chunk by chunk."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from autobias.batch.chunks import check_result_size, replicate_keys, run_chunks
from autobias.batch.mapping import Batches, batch_width, chunk_size, is_long
from autobias.core.errors import AutobiasError
from autobias.estimation.problem import Problem, Solution, replicate_controls
from autobias.estimation.resampling import Scheme, work_size
from autobias.estimation.rescue import Attempts
from autobias.inference.cases import Method
from autobias.inference.resampled import sample_score, score_to_estimate
from autobias.tracing.compiling import compiled


class Refits(NamedTuple):
    """The samples' solutions, and their linear approximations, in working coordinates."""

    solutions: Solution
    linear: np.ndarray


@compiled
def _draw(scheme: Scheme, problem: Problem, y: Array, phi: Array, keys: Array) -> tuple[Any, Array]:
    samples = scheme.draw(problem, y, phi, keys)
    return samples, jax.vmap(partial(sample_score, problem, phi=phi))(*samples)


def run_bootstrap(
    method: Method,
    found: Solution,
    scheme: Scheme,
    replicates: int,
    key: Array,
    progress: bool | None,
) -> Refits:
    """Draw and refit `replicates` samples."""
    check_result_size(replicates, (len(found.phi) + 3) * len(found.phi))
    estimator, original = (
        method.estimator,
        method.with_sampler if scheme.needs_sampler else method.problem,
    )
    if scheme.rows is not None and (
        estimator.resamples or getattr(estimator, "clusters", None) is not None
    ):
        raise AutobiasError(
            f"A weighted fit by method={estimator.name!r} is tied to its rows, so it cannot be "
            "simulated. Repeat the rows in place of the weights."
        )
    problem, y = scheme.written_out(
        replace(original, controls=replicate_controls()), method.setup.y
    )
    size = chunk_size(y.size, estimator.fits)
    work = work_size(problem) * estimator.fits
    mapper = Batches(size, batch_width(work), is_long(work * replicates))
    to_estimate = np.asarray(score_to_estimate(original, estimator, method.setup.y, found))

    def task(start: int, count: int) -> Refits:
        data_keys, keys = replicate_keys(key, np.uint32(start), size)
        drawn = _draw(scheme, problem, y, found.phi, data_keys), keys
        ((drawn_y, weights), scores), keys = jax.tree.map(
            lambda leaf: np.asarray(leaf)[:count], drawn
        )
        solutions = Attempts(
            mapper, problem, estimator, drawn_y, weights, found.phi, keys
        ).persevere()
        return Refits(solutions, scores @ to_estimate.T)

    return run_chunks(task, replicates, size, progress)
