"""Refits a fit's estimator on resampled data, chunk by chunk."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from autobias.batch.chunks import check_result_size
from autobias.batch.mapping import chunk_size
from autobias.core.arrays import quietly, take
from autobias.core.errors import AutobiasError
from autobias.core.random import draw_together, each_alone, replicate_keys
from autobias.core.shapes import Flag, Key, Keys, Responses, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.long_run import for_long_run
from autobias.estimation.planning import with_sampler
from autobias.estimation.resampling import Scheme
from autobias.estimation.rescue import persevere
from autobias.estimation.solution import replicate_controls
from autobias.inference.resampled import Refits, sample_score, score_to_estimate
from autobias.tracing.compiling import compiled


class Resampling(NamedTuple):
    """A bootstrap that is ready to run.

    Attributes:
        source: The model that draws the samples.
        task: Refits `count` samples from `start` on, and tells which took the observed information.
    """

    fitted: BoundModel
    source: BoundModel
    scheme: Scheme
    replicates: int
    key: Key
    chunk: int
    task: Callable[[int, int], tuple[Refits, Flag]]


def _draw(scheme: Scheme, bound: BoundModel, y: Responses, phi: Vector, keys: Keys) -> tuple:
    return each_alone(partial(scheme.draw, bound, y, phi), keys)


def prepare_bootstrap(fitted: BoundModel, scheme: Scheme, replicates: int, key: Key) -> Resampling:
    """Set up the drawing and refitting of `replicates` samples."""
    estimator, phi = fitted.estimator, fitted.solution.phi
    check_result_size(replicates, (len(phi) + 3) * len(phi))
    if scheme.rows is not None and (
        estimator.resamples or getattr(estimator, "clusters", None) is not None
    ):
        raise AutobiasError(
            f"A weighted fit by method={estimator.name!r} is tied to its rows, so it cannot be "
            "simulated. Repeat the rows in place of the weights."
        )
    to_estimate = fitted.run(score_to_estimate, estimator, fitted.y, fitted.solution)
    bound = with_sampler(fitted) if scheme.needs_sampler else fitted
    bound, y = scheme.written_out(replace(bound, controls=replicate_controls()), bound.y)
    source, bound = bound, for_long_run(bound, phi, replicates)
    size = chunk_size(y.size, estimator.fits, bound.is_quick(replicates))
    if bound.sampler is not None:
        source = replace(source, sampler=bound.sampler.prepared(bound.likelihood, phi))
    mapper = bound.mapper(replicates, size)
    on_host = mapper.on_host and isinstance(key, np.ndarray) and not draw_together(key)
    on_host |= bound.sampler is not None and bound.sampler.needs_host
    draw = partial(quietly(_draw) if on_host else compiled(_draw), scheme, source, y, phi)

    def task(start: int, count: int) -> tuple[Refits, Flag]:
        data_keys, keys = replicate_keys(key, start, count if on_host else size)
        (drawn, weights), keys = take(jax.device_get((draw(data_keys), keys)), slice(count))
        scores = mapper(sample_score, bound, (drawn, weights, np.tile(phi, (count, 1))))
        attempt = persevere(bound, mapper, drawn, weights, phi, keys)
        return Refits(attempt.found, scores @ to_estimate.T), attempt.fell_back

    return Resampling(fitted, source, scheme, replicates, key, size, task)
