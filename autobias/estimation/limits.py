"""Finds ML estimates at an edge, or at infinity, where the likelihood has gone flat.

A probit's σ falls to 0 under separation, and a prevalence rises to 1 if every pool is positive.
Newton's steps take those for an escape to infinity, or for a peak. Such an edge is at 0 or 1: the
likelihood is greatest there, and beyond it either breaks off or is its own mirror image.
"""

from itertools import product

import numpy as np

from autobias.core.arrays import by_precision, quietly, select
from autobias.core.shapes import Flag, Matrix, Responses, Theta, Vector
from autobias.core.status import Status
from autobias.estimation.boundary import USUAL_EDGES
from autobias.estimation.peaks import HIGHER, heights_at
from autobias.estimation.solution import Solution
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.linalg import diagonal, inner, times, transposed

# A converged search may be on an edge if this share of its way there is left.
_NEARLY = 1e-2
# The estimate stays this share of the way inside, by precision.
_INSIDE = 1e-6, 1e-3
# A row's information is lost in rounding below this, by precision.
_FAINT = 1e-12, 1e-5
# A change in log-likelihood that an escape may leave, or rounding make, over all its way again.
_LEVEL = 0.25
# The information has vanished if this share of a standard error costs more than a whole one should.
_SHARE_OF_SE = 0.1
# A multiple of a parameter's size that is as good as infinite.
_FAR = 10
# A parameter is undetermined if it can move by this share of its size at no cost.
_SLIGHT = 1e-3


def _drifting(found: Solution) -> Flag:
    """The parameters that moved off. Any may have, if a search was lost at a perfect fit."""
    is_perfect = ~found.is_result & (abs(found.loglik) < by_precision(*HIGHER))
    return (found.drift != 0) | is_perfect[:, None]


def _heading(likelihood: Likelihood, found: Solution, origin: Vector, edge: float) -> Flag:
    """The parameters that may have been on their way to this edge."""
    theta, start = map(likelihood.coordinates.to_theta, (found.phi, origin))
    share = np.where(found.converged[:, None], _NEARLY, _drifting(found))
    return ~found.pinned & (abs(theta - edge) < share * abs(start - edge))


def may_be_at_a_limit(likelihood: Likelihood, found: Solution, origin: Vector) -> Flag:
    """The lanes that are worth a look. A lone linear predictor has its limits at infinity."""
    k, _, q = likelihood.design.shape
    if not likelihood.is_rowwise or k == 1 < q:
        return _has_faded(likelihood, found)
    headings = [_heading(likelihood, found, origin, edge) for edge in USUAL_EDGES]
    return np.any(headings, (0, 2)) | _has_several(found) | _has_faded(likelihood, found)


def _has_faded(likelihood: Likelihood, found: Solution) -> Flag:
    """Where rounding may have taken the information, or the score, before an escape was seen."""
    is_faint = diagonal(found.cov) * likelihood.length * by_precision(*_FAINT) > 1
    return (found.status == Status.UNIDENTIFIED) | found.converged & is_faint.any(1)


def _flat_directions(likelihood: Likelihood, y: Responses, phi: Vector) -> tuple[Matrix, Flag]:
    """The information's eigenvectors, and those along which it is lost in rounding."""
    values, vectors = np.linalg.eigh(np.nan_to_num(likelihood.observed(phi, y).information))
    sizes = abs(values)
    return vectors, sizes < by_precision(*_FAINT) * np.fmax(likelihood.length, values[:, -1:])


def _unless_escaped(likelihood: Likelihood, y: Responses, found: Solution) -> Solution:
    """Infinite, where the likelihood has risen along its flat directions and stays level beyond."""
    coordinates = likelihood.coordinates
    vectors, is_flat = _flat_directions(likelihood, y, found.phi)
    way = times(vectors, is_flat * times(transposed(vectors), found.phi))
    back, here, onward = heights_at(likelihood, y, found.phi + np.stack([-way, 0 * way, way])).T
    is_level = (onward >= here - _LEVEL * ~found.converged) & (onward < here + _LEVEL)
    has_escaped = is_level & (back < here - 2 * _LEVEL) & (back > -np.inf)
    # What was flat before the escape too is not identified, wherever the search left it.
    has_escaped &= found.converged | ~_flat_directions(likelihood, y, found.phi - way)[1].any(1)
    # Each parameter's move is measured against the size of its column.
    moves = way @ coordinates.basis.T * np.linalg.norm(coordinates.inverse, axis=0)
    drift = np.sign(moves) * (abs(moves) > _SLIGHT * abs(moves).max(1, keepdims=True))
    infinite = found._replace(status=np.full_like(found.status, Status.INFINITE), drift=drift)
    return select(has_escaped & _has_faded(likelihood, found), infinite, found)


def _has_several(found: Solution) -> Flag:
    return (abs(found.drift) == 1).sum(1) > 1


def _without_passengers(
    likelihood: Likelihood, y: Responses, found: Solution, origin: Vector
) -> Solution:
    """A parameter is not infinite if the others get there alone, and then it cannot follow."""
    coordinates = likelihood.coordinates
    theta, start = map(coordinates.to_theta, (found.phi, origin))
    is_infinite = abs(found.drift) == 1
    onward = np.where(is_infinite, found.drift * (abs(theta) + abs(theta - start)), 0)
    own = np.eye(theta.shape[1], dtype=theta.dtype)[:, None] * onward
    ahead = found.phi + _FAR**2 * (onward - own) @ coordinates.inverse.T
    alone, followed = (
        heights_at(likelihood, y, points) > found.loglik[:, None] - by_precision(*HIGHER)
        for points in (ahead, ahead + _FAR * own @ coordinates.inverse.T)
    )
    is_passenger = is_infinite & alone & ~followed & _has_several(found)[:, None]
    return found._replace(drift=np.where(is_passenger, np.nan, found.drift))


def _undetermined(likelihood: Likelihood, y: Responses, phi: Vector, start: Theta) -> Flag:
    theta = likelihood.coordinates.to_theta(phi)
    sizes = _SLIGHT * (abs(theta) + abs(theta - start))
    moves = sizes.T[..., None] * likelihood.coordinates.inverse.T[:, None]
    heights = heights_at(likelihood, y, np.concatenate([phi[None], phi + moves, phi - moves]))
    is_level = heights[:, 1:] > heights[:, :1] - by_precision(*HIGHER)
    return is_level.reshape(len(phi), 2, -1).any(1)


def _at_edge(
    likelihood: Likelihood, y: Responses, found: Solution, origin: Vector, j: int, edge: float
) -> Solution:
    """With parameter j on the edge, in those lanes where that is its limit."""
    coordinates = likelihood.coordinates
    theta, start = map(coordinates.to_theta, (found.phi, origin))
    is_own = np.arange(theta.shape[1]) == j
    others = _drifting(found) & ~is_own
    is_lone = ~others.any(1)
    tolerance = by_precision(*HIGHER)
    low = found.loglik - tolerance
    covariances = times(found.cov, coordinates.basis[j])
    variance = inner(covariances, coordinates.basis[j])[:, None]
    slopes = covariances / variance
    inside = by_precision(*_INSIDE)
    shares = np.array([inside, -inside, 1, -1])[:, None, None]
    # Rounding can hide the edge of a power, such as (1 − p)⁵⁰, until the other edge's mirror image.
    ends = np.multiply.outer([1 - 2 * edge, 2 * edge - 1], np.ones_like(variance))
    gaps = np.concatenate([shares * (start[:, [j]] - edge), [_SHARE_OF_SE * variance**0.5], ends])
    # The others get their errors with it held.
    cov = found.cov + (gaps[0] ** 2 - variance)[..., None] * slopes[:, None] * slopes[..., None]
    # The others are held; or they go along, as an LD50 does to the one dose with both outcomes.
    for way, go_along in (coordinates.inverse[:, j], False), (slopes, True):
        points = (found.phi + (edge + gaps - theta[:, [j]]) * way).astype(found.phi.dtype)
        near, beyond, far, mirror, aside, other, past = heights_at(likelihood, y, points).T
        is_mirrored = is_lone & (abs(far - mirror) < tolerance) & (aside < low - 1 / 2)
        # A formula that only overflows is finite at the other edge.
        is_ended = (past < low) & ((past > -np.inf) | (other == -np.inf)) & _drifting(found)[:, j]
        is_broken = (beyond < low) | is_lone & is_ended
        has_risen = go_along | (far < low) | is_ended & (other < low)
        is_limit = (near > low) & (is_broken | is_mirrored) & has_risen
        is_limit &= _heading(likelihood, found, origin, edge)[:, j] & ~(go_along & is_lone)
        if not is_limit.any():
            continue
        is_free = others & (_undetermined(likelihood, y, points[0], start) if go_along else True)
        moved = found._replace(
            phi=points[0],
            cov=cov.astype(found.cov.dtype),
            status=np.full_like(found.status, Status.BOUNDARY),
            drift=np.where(is_free, np.nan, 0 * theta),
            pinned=found.pinned | is_own | others & ~is_free,
            edge=np.where(is_own, edge, found.edge),
        )
        found = select(is_limit, moved, found)
    return found


@quietly
def at_limits(likelihood: Likelihood, y: Responses, found: Solution, origin: Vector) -> Solution:
    """ML solutions, on the boundary wherever a parameter tends to a finite edge."""
    if _has_faded(likelihood, found).any():
        found = _unless_escaped(likelihood, y, found)
    k, _, q = likelihood.design.shape
    if not likelihood.is_rowwise or k == 1 < q:
        return found
    for edge, j in product(USUAL_EDGES, range(found.drift.shape[1])):
        if _heading(likelihood, found, origin, edge)[:, j].any():
            found = _at_edge(likelihood, y, found, origin, j, edge)
    return _without_passengers(likelihood, y, found, origin) if _has_several(found).any() else found
