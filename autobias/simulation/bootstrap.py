"""Refits a fit's estimator on resampled data, chunk by chunk.

Working coordinates and the solver's `Solution` may change between releases and machines, so the
`Samples` that checkpoints store and workers send are in the user's parameters (docs/scaling.md).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from autobias.batch.chunks import check_result_size
from autobias.batch.mapping import chunk_size
from autobias.batch.resident import chunk_keys, drawing_device, first_drawn
from autobias.core.arrays import quietly
from autobias.core.devices import Placement
from autobias.core.errors import AutobiasError
from autobias.core.random import draw_together, each_alone
from autobias.core.shapes import Array, Flag, Key, Keys, Matrix, Responses, Vector
from autobias.estimation.bound import BoundModel, Estimation, FittedModel
from autobias.estimation.planning import with_sampler
from autobias.estimation.problem import Problem
from autobias.estimation.resampling import Scheme
from autobias.estimation.solution import replicate_controls, solution
from autobias.estimation.solving import fits_of
from autobias.inference.cases import estimates
from autobias.inference.resampled import Refits, sample_score, score_to_estimate
from autobias.numerics.linalg import transposed
from autobias.numerics.retry import solve_many
from autobias.tracing.compiling import compiled


class Samples(NamedTuple):
    """Each field's name is that of a stored array.

    Attributes:
        cov_factor: R, where RRᵀ is the covariance. The covariance itself would lose twice the
            digits in an ill-conditioned design.
    """

    estimates: Float[Array, "samples p"]
    cov_factor: Float[Array, "samples p q"]
    linear: Float[Array, "samples p"]
    status: Int[Array, " samples"]
    pinned: Bool[Array, "samples p"]
    observed: Bool[Array, " samples"]

    def probed(self) -> dict[str, np.ndarray]:
        """What must come out the same when samples are refitted, as a factor need not."""
        regular: Flag = np.isfinite(self.estimates).all(axis=1) & ~self.pinned.any(axis=1)
        se = np.linalg.norm(np.where(regular[:, None, None], self.cov_factor, np.nan), axis=2)
        return {"estimates": self.estimates, "se": se, "status": self.status}


@quietly
def covariance_factor(cov: Matrix) -> Matrix:
    """Also of singular matrices, as on a boundary; NaN for those that are not finite."""
    finite = np.isfinite(cov).all(axis=(1, 2), keepdims=True)
    size = np.sqrt(np.abs(np.diagonal(cov, axis1=1, axis2=2)))[..., None]
    values, vectors = np.linalg.eigh(
        np.nan_to_num(cov / size / transposed(size), posinf=0, neginf=0)
    )
    return np.where(finite, size * vectors * np.sqrt(np.maximum(values, 0))[:, None], np.nan)


@quietly
def as_samples(fitted: FittedModel, refits: Refits, observed: Flag) -> Samples:
    """Refits in the user's parameters."""
    found = refits.solutions
    coordinates = fitted.coordinates
    kept = (found.usable | found.on_edge)[:, None]
    return Samples(
        np.where(kept, estimates(coordinates, found), np.nan),
        coordinates.basis @ covariance_factor(np.where(kept[..., None], found.cov, np.nan)),
        refits.linear @ coordinates.basis.T,
        found.status,
        found.pinned & kept,
        observed,
    )


@quietly
def as_refits(fitted: FittedModel, samples: Samples) -> tuple[Refits, Flag]:
    """The inverse of `as_samples`, in all that a bootstrap's result reads."""
    coordinates = fitted.coordinates
    finite = np.isfinite(samples.estimates)
    theta = np.where(finite, samples.estimates, coordinates.to_theta(fitted.solution.phi))
    phi = coordinates.from_theta(theta)
    factor = coordinates.inverse @ samples.cov_factor
    found = solution(
        fitted.likelihood, phi, factor @ transposed(factor), phi[:, 0] * np.nan, samples.status
    )
    drift = np.where(finite, 0, np.sign(samples.estimates))
    found = found._replace(drift=drift, pinned=samples.pinned)
    return Refits(found, samples.linear @ coordinates.inverse.T), samples.observed


class Resampling(NamedTuple):
    """A bootstrap that is ready to run.

    Attributes:
        source: The model that draws the samples.
        task: Refits `count` samples from `start` on, and tells which took the observed information.
    """

    fitted: FittedModel
    source: BoundModel
    scheme: Scheme
    replicates: int
    key: Key
    chunk: int
    placement: Placement
    task: Callable[[int, int], tuple[Refits, Flag]]


def _draw(scheme: Scheme, bound: Problem, y: Responses, phi: Vector, keys: Keys) -> tuple:
    return each_alone(partial(scheme.draw, bound, y, phi), keys)


def prepare_bootstrap(
    fitted: FittedModel, scheme: Scheme, replicates: int, key: Key, device: Any
) -> Resampling:
    """Set up the drawing and refitting of `replicates` samples."""
    estimator = fitted.estimator
    phi = fitted.solution.phi
    check_result_size(replicates, (len(phi) + 3) * len(phi))
    if scheme.rows is not None and (
        estimator.resamples or getattr(estimator, "clusters", None) is not None
    ):
        raise AutobiasError(
            f"A weighted fit by method={estimator.name!r} is tied to its rows, so it cannot be "
            "simulated. Repeat the rows in place of the weights."
        )
    to_estimate = fitted.run(score_to_estimate, estimator, fitted.y, fitted.solution)
    bound: Estimation = with_sampler(fitted) if scheme.needs_sampler else fitted
    bound, y = scheme.written_out(replace(bound, controls=replicate_controls()), bound.y)
    placement = Placement(device)
    with placement.on_first():
        source = bound
        bound = bound.kind.for_long_run(bound, phi, replicates, 1)
    placement = placement.for_work(bound.long_run_work(replicates), bound.kept_on_host)
    with placement.on_first():
        size = chunk_size(y.size, estimator.fits, bound.is_quick(replicates))
        mapper = bound.mapper(replicates, size)
    if bound.sampler is not None:
        source = replace(source, sampler=bound.sampler.prepared(bound.likelihood, phi))
    on_host = mapper.on_host and isinstance(key, np.ndarray) and not draw_together(key)
    on_host |= bound.sampler is not None and bound.sampler.needs_host

    def task(start: int, count: int) -> tuple[Refits, Flag]:
        data_keys, keys = chunk_keys(key, start, count, count if on_host else size)
        draw = quietly(_draw) if on_host else compiled(_draw, device=drawing_device(data_keys))
        data_keys = jax.device_get(data_keys) if on_host else data_keys
        drawn, weights = first_drawn(draw(scheme, source, y, phi, data_keys), count)
        scores = mapper(
            sample_score, bound.problem, (drawn, weights, np.broadcast_to(phi, (count, len(phi))))
        )
        attempt = solve_many(fits_of(bound, mapper, drawn, weights, phi, keys))
        return Refits(attempt.found, scores @ to_estimate.T), attempt.fell_back

    return Resampling(fitted, source, scheme, replicates, key, size, placement, task)
