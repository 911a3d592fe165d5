"""The constraint that some parameters form a positive definite matrix."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from autobias.core.shapes import Array, Matrix, Scalar, Theta, Tree, Vector
from autobias.likelihood.design import Coordinates

Square = Float[Array, "*lanes d d"]

# Two gradients are those of one parameter within this share.
_SAME_SLOPE = 1e-5


@dataclass(frozen=True, eq=False)
class WithCovariance:
    """A log-likelihood whose last parameters are a covariance matrix, Σ = Σ_j θ_j `places[j]`.

    Any draws u are read from `x`.
    """

    of_row: Callable[..., Scalar]
    places: Float[Array, "entries d d"]

    def __call__(self, theta: Tree, y: Array, x: Tree, *u: Array) -> Scalar:
        return self.of_row(theta, y, x)


@dataclass(frozen=True, eq=False)
class Cone:
    """Σ(φ) = origin + Σ_j φ_j slopes[j], without any variable whose variance is held at zero.

    Attributes:
        entries: Which parameters are its free entries.
        to_phi: Takes a flat change in Σ to that in φ, with the other parameters unchanged.
    """

    origin: Square
    slopes: Float[Array, "q d d"]
    entries: Theta
    to_phi: Float[Array, "dd q"]

    @classmethod
    def of(cls, places: Array, coordinates: Coordinates) -> "Cone | None":
        """None where bounds on the variances say it all."""
        origin, basis = (part[-len(places) :] for part in coordinates[:2])
        matrix = np.tensordot(origin, places, 1)
        slopes = np.tensordot(basis.T, places, 1)
        kept = (matrix.diagonal() != 0) | slopes.diagonal(0, 1, 2).any(0)
        matrix, slopes = (a[..., kept, :][..., kept].astype(origin.dtype) for a in (matrix, slopes))
        if not np.triu((matrix != 0) | slopes.any(0), 1).any():
            return None
        entries = np.pad(basis.any(1), (len(coordinates.origin) - len(places), 0))
        own = coordinates.inverse[:, entries]
        to_phi = np.linalg.pinv(own.T @ slopes.reshape(len(slopes), -1)) @ own.T
        return cls(matrix, slopes, entries, to_phi)

    def at(self, phi: Vector) -> Square:
        return self.origin + np.tensordot(phi, self.slopes, 1)

    def _whitening(self, phi: Vector) -> tuple[Square, Scalar]:
        """T with TᵀΣT = I, and log det Σ; NaN outside the cone."""
        matrix = self.at(phi)
        size = np.sqrt(matrix.diagonal(0, -2, -1))
        scaled = np.nan_to_num(matrix / size[..., None] / size[..., None, :], posinf=0, neginf=0)
        values, vectors = np.linalg.eigh(scaled)
        root = vectors / size[..., None] / np.sqrt(values)[..., None, :]
        return root, np.log(values * size**2).sum(-1)

    def rescaled(self, phi: Vector, slope: Vector, change: Scalar) -> Vector:
        """With this `change` in the variance whose `slope` in φ is given, and in no correlation.

        That stays inside, where a straight step towards zero would not. Other slopes do nothing.
        """
        variances = self.slopes.diagonal(0, 1, 2).T
        size = abs(slope).max(-1)[..., None]
        is_own = abs(slope[..., None, :] - variances).max(-1) < _SAME_SLOPE * size
        matrix = self.at(phi)
        scales = np.where(is_own, 1 + change[..., None] / matrix.diagonal(0, -2, -1), 1) ** 0.5
        moves = matrix * (scales[..., None] * scales[..., None, :] - 1)
        step = moves.reshape(*phi.shape[:-1], -1) @ self.to_phi
        return phi + np.nan_to_num(step, posinf=0, neginf=0).astype(phi.dtype)

    def holds(self, phi: Vector) -> Array:
        return np.isfinite(self._whitening(phi)[1])

    def closing(self, phi: Vector, step: Vector) -> Scalar:
        """The share of the way to the edge that a step goes."""
        root = self._whitening(phi)[0]
        change = root.swapaxes(-1, -2) @ np.tensordot(step, self.slopes, 1) @ root
        return -np.linalg.eigvalsh(np.nan_to_num(change, posinf=0, neginf=0))[..., 0]

    def barrier(self, phi: Vector) -> tuple[Scalar, Vector, Matrix]:
        """log det Σ, with its gradient and negative Hessian."""
        root, value = self._whitening(phi)
        slopes = root.swapaxes(-1, -2)[..., None, :, :] @ self.slopes @ root[..., None, :, :]
        return value, slopes.trace(0, -2, -1), np.einsum("...rab,...sab->...rs", slopes, slopes)
