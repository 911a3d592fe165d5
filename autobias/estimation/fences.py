"""The edges of the parameter space, as linear inequalities.

They are the model's constraints, and the places where a row's log-likelihood stops being finite.
Those are measured from inside, along each predictor in turn, so the model need not state them.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import ahead_of, by_precision, namespace
from autobias.core.shapes import Array, Matrix, Predictors, Responses, Vector
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.driver import drive
from autobias.numerics.linalg import times, transposed

ByFence = Float[Array, "*lanes fences"]

# Edges are sought up to this multiple of the largest predictor away.
_REACH = 4.0
# Their tilt is measured over this share of the distance to the nearest.
_SIDESTEP = 0.01
# A row's fence pushes until its slack is this multiple of its room.
_FARTHEST = 5.0


class Fences(NamedTuple):
    """slack(φ) = room − normals · (φ − centre) > 0. With no fence, the room is infinite."""

    centre: Vector
    normals: Float[Array, "*lanes fences q"]
    room: ByFence
    pull: ByFence

    def closing(self, phi: Vector, step: Vector) -> Array:
        """The share of the way to the nearest fence that a step goes."""
        return (times(self.normals, step) / self.slack(phi)).max(-1)

    def slack(self, phi: Vector) -> ByFence:
        return self.room - times(self.normals, phi - self.centre)

    def barrier(self, phi: Vector) -> tuple[Array, Vector, Matrix]:
        """Σ log s − pull · s, for s = slack/room, with its gradient and negative Hessian.

        Without a pull it would push a flat likelihood away from the fences for ever.
        """
        xp, slack = namespace(phi), self.slack(phi)
        share = xp.where(self.room < np.inf, slack / self.room, 1.0)
        pushes = self.normals / slack[..., None]
        slope = (pushes * (self.pull * share - 1)[..., None]).sum(-2)
        return (xp.log(share) - self.pull * (share - 1)).sum(-1), slope, transposed(pushes) @ pushes


def _distances(
    likelihood: Likelihood, y: Responses, eta: Predictors, axis: int, leap: Array
) -> Array:
    """What share of each `leap` in one predictor stays finite; infinity where all of it does."""
    xp = namespace(eta)
    along = ahead_of(np.arange(len(eta)) == axis, eta[0]) * leap

    def is_finite(share: Array) -> Array:
        value = likelihood.at(eta + share * along, y, 0)[0]
        return xp.isfinite(likelihood.counted(value).reshape(-1, *y.shape[: eta.ndim - 1]).sum(0))

    def halve(state: tuple[Array, Array], _: None) -> tuple[Array, Array]:
        inside, count = state
        further = inside + 0.5 ** count.astype(inside.dtype)
        return xp.where(is_finite(further), further, inside), count + 1

    zero = xp.zeros(eta.shape[1:], eta.dtype)
    is_open = is_finite(zero + 1)
    halvings = by_precision(53, 24) * ~is_open.all()
    share = drive(halve, (zero, xp.ones((), int)), done=lambda state: state[1] > halvings)[0]
    return xp.where(is_open, np.inf, share)


def _of_rows(
    likelihood: Likelihood, y: Responses, phi: Vector, origin: Vector
) -> list[tuple[Array, Array]]:
    xp, design = namespace(phi), likelihood.design
    eta = design.predictors(phi)
    eta = xp.broadcast_to(eta, (*eta.shape[:-1], likelihood.length))
    size = xp.maximum(abs(eta), abs(design.predictors(origin))).max(-1, keepdims=True)
    leaps, axes = _REACH * xp.where(size > 0, size, 1.0), range(len(eta))
    shares = {
        (a, sign): _distances(likelihood, y, eta, a, sign * leaps[a])
        for a in axes
        for sign in (1, -1)
    }
    nearest = xp.stack([xp.minimum(shares[a, 1], shares[a, -1]).clip(0, 1) for a in axes])
    sidesteps, found = _SIDESTEP * nearest * leaps, []
    for (a, sign), share in shares.items():
        if xp is np and not np.isfinite(share).any():
            continue
        normal = sign / leaps[a][..., None] * design.jacobian[a]
        for b in (b for b in axes if b != a):
            aside = eta + ahead_of(np.arange(len(eta)) == b, eta[0]) * sidesteps
            nearer = share - _distances(likelihood, y, aside, a, sign * leaps[a])
            tilt = xp.where(xp.isfinite(nearer), nearer / sidesteps[b], 0.0)
            normal = normal + tilt[..., None] * design.jacobian[b]
        found.append((xp.broadcast_to(normal, (*share.shape, phi.shape[-1])), share))
    return found


def _of_box(likelihood: Likelihood, phi: Vector) -> list[tuple[Array, Array]]:
    if (box := likelihood.box) is None:
        return []
    theta, basis = likelihood.coordinates.to_theta(phi), likelihood.coordinates.basis
    basis = namespace(phi).broadcast_to(basis, phi.shape[:-1] + basis.shape)
    return [(basis, box.upper - theta), (-basis, theta - box.lower)]


def find_fences(likelihood: Likelihood, y: Responses, phi: Vector, origin: Vector) -> Fences:
    """The fences around `phi`, as far off as `origin` is and some more."""
    xp = namespace(phi)
    none = xp.zeros_like(phi)[..., None, :], xp.zeros_like(phi)[..., :1] + np.inf
    stated = [none, *_of_box(likelihood, phi)]
    is_known = likelihood.states_its_edges
    measured = [] if is_known else _of_rows(likelihood, y, phi, origin)
    normals, rooms = zip(*stated, *measured, strict=True)
    # Clusters that are predicted perfectly stay so as their variance grows, so that is pulled too.
    pulls = [
        xp.full_like(room, (is_known or i >= len(stated)) / _FARTHEST)
        for i, room in enumerate(rooms)
    ]
    return Fences(
        phi, xp.concatenate(normals, -2), *(xp.concatenate(a, -1) for a in (rooms, pulls))
    )
