"""Bootstrap refits as checkpoints store them and workers send them. docs/scaling.md promises this.

Working coordinates and the solver's `Solution` may change between releases and machines, so these
arrays are in the user's parameters.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from autobias.core.arrays import quietly
from autobias.core.shapes import Array, Flag, Matrix
from autobias.estimation.bound import FittedModel
from autobias.estimation.solution import solution
from autobias.inference.cases import estimates
from autobias.inference.resampled import Refits
from autobias.numerics.linalg import transposed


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
