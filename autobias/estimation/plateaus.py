"""Looks beyond level ground on which a search was stranded, for a higher peak.

A point of inflection, as a skew-normal has at shape 0, draws in every start on one side of it. A
probit's σ runs off to +∞ if its peak is at a negative value. An adjustment has a pole at either,
and so a root on the wrong side too.
"""

from typing import NamedTuple

import numpy as np

from autobias.batch.mapping import for_samples
from autobias.batch.resident import fetched
from autobias.core.arrays import by_precision, filled, quietly, select, take
from autobias.core.shapes import Flag, Matrix, Responses, Samples, Vector
from autobias.core.status import Status
from autobias.estimation.newton import maximise
from autobias.estimation.peaks import HIGHER, heights_at
from autobias.estimation.problem import Problem
from autobias.estimation.roots import STRONG, highest
from autobias.estimation.solution import Solution, controls
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.linalg import diagonal, invert

# A variance inflated by this factor may be that of a point of inflection. A strong adjustment holds
# its root further off, where the factor is only the second.
_FLAT, _FLATTISH = 200, 20
# Climbs set out so many of a row's deviations along the ridge.
_LEAPS = np.array([-1.0, -0.5, -0.2, 0.2, 0.5, 1.0])[:, None, None]
# They end this near their tops, in standard errors, or are given up after so many steps.
_CLOSE, _MOST_STEPS = 1e-6, 60
# Two tops differ by more than this share of their height, by precision.
_DISTINCT = 1e-12, 1e-6
# A multiple of a parameter that is as good as infinite.
_ENDLESS = 1e9


class Plateaus(NamedTuple):
    """The lanes that may be at an inflection, and each one's parameters that may wrap around."""

    is_flat: Flag
    wraps: Flag


def _inflation(cov: Matrix) -> Vector:
    """The factor by which the other parameters inflate each variance."""
    return abs(diagonal(cov) * diagonal(invert(cov).matrix))


def _wraps_around(likelihood: Likelihood, y: Responses, phi: Vector) -> Flag:
    """The parameters whose +∞ and −∞ are one point, as a divisor's are."""
    coordinates = likelihood.coordinates
    moves = _ENDLESS * coordinates.to_theta(phi)[:, None] * coordinates.inverse.T
    up, down = heights_at(likelihood, y, phi + np.concatenate([moves, -moves])).reshape(2, -1)
    return moves.any(1) & (abs(up - down) < by_precision(*HIGHER))


@quietly
def plateaus(problem: Problem, y: Responses, found: Solution, origin: Vector) -> Plateaus:
    """Those that a batch may have met. A lone linear predictor has none."""
    likelihood = problem.likelihood
    k, _, q = likelihood.design.shape
    is_flat, wraps = filled(found.phi, False), np.zeros(found.drift.shape, bool)
    if not problem.kind.restarts or k == 1 < q:
        return Plateaus(is_flat, wraps)
    is_lost = ~found.is_result & (found.status != Status.BOUNDARY)
    is_strong = found.adjustment_norm > STRONG
    if q > 1:
        least = np.where(is_strong, _FLATTISH, _FLAT)
        is_flat = is_lost | found.converged & ~(_inflation(found.cov).max(1) < least)
    lanes = np.flatnonzero(is_lost | is_strong | (found.status == Status.INFINITE))
    theta = likelihood.coordinates.to_theta(found.phi[lanes])
    wraps[lanes] = ~(likelihood.coordinates.variances(found.cov[lanes]) < theta**2)
    if wraps.any():
        wraps &= _wraps_around(likelihood, fetched(take(y, slice(1)))[0], origin)
    return Plateaus(is_flat, wraps)


def _climb(likelihood: Likelihood, y: Responses, start: Vector) -> Solution:
    return maximise(likelihood, y, start, controls(_CLOSE, _MOST_STEPS))


def _along_the_ridge(likelihood: Likelihood, top: Solution) -> Samples:
    """Starts on either side. A ridge may curve, so the far ones can slip back."""
    inflation = np.nan_to_num(_inflation(top.cov))
    loosest = np.arange(len(top.phi)), inflation.argmax(1)
    size = (likelihood.weights.sum(-1) / inflation[loosest] / diagonal(top.cov)[loosest]) ** 0.5
    return likelihood.advance(top.phi, _LEAPS * size[:, None] * top.cov[loosest])


def _around(likelihood: Likelihood, origins: Vector) -> Samples:
    """The origins with their zeros moved to ±1; or if there are none, each value by half."""
    theta = likelihood.coordinates.to_theta(origins)
    step = np.where((theta == 0).any(1, keepdims=True), theta == 0, abs(theta) / 2)
    return likelihood.advance(origins, np.stack([step, -step]) @ likelihood.coordinates.inverse.T)


def _with_other_signs(likelihood: Likelihood, phi: Vector, origins: Vector, wraps: Flag) -> Samples:
    """The origins, with one parameter at a time on the other side of zero from `phi`."""
    coordinates = likelihood.coordinates
    start = coordinates.to_theta(origins)
    turns = np.where(wraps, -np.copysign(start, coordinates.to_theta(phi)) - start, np.nan)
    return (origins + turns.T[..., None] * coordinates.inverse.T[:, None])[wraps.any(0)]


@quietly
def beyond(
    likelihood: Likelihood, y: Responses, phi: Vector, origins: Vector, met: Plateaus
) -> tuple[Vector, Flag]:
    """For each lane a start on a higher peak, or NaN; and whether any climb ended elsewhere."""
    k, _, q = likelihood.design.shape
    own = _climb(likelihood, y, phi)
    leaps = np.concatenate([_along_the_ridge(likelihood, own), _around(likelihood, origins)])
    leaps = np.where(met.is_flat[:, None], leaps, np.nan)
    turns = _with_other_signs(likelihood, phi, origins, met.wraps)
    starts = np.concatenate([leaps, turns], dtype=phi.dtype)
    work = likelihood.observations * k * q
    tops = for_samples(_climb, (likelihood, y), (starts,), phi.shape[:1], work)
    gains = tops.loglik - own.loglik[:, None]
    is_other = abs(gains) > by_precision(*_DISTINCT) * (1 + abs(tops.loglik))
    # A finite peak is preferred to an infinite one, which is no place to start from.
    is_higher = is_other & (gains > 0) & (tops.converged | tops.usable & ~own.usable[:, None])
    points = select(tops.converged, tops.phi, starts.swapaxes(0, 1))
    best = highest(np.where(is_higher, gains, 0), points)
    return select(is_higher.any(1), best, phi * np.nan), is_other.any()
