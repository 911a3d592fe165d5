"""Sums of the data's own derivatives: the sandwich, and the empirical bias adjustment.

With ψ the score or the estimating function, j = −Σ ∂ψᵢ/∂θ and e = Σ ψᵢψᵢᵀ over independent
units (Kosmidis and Lunardon).
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.errors import AutobiasError, rows_where
from autobias.likelihood.likelihood import Likelihood, Observed
from autobias.numerics.linalg import invert
from autobias.tracing.compiling import compiled


class Groups(eqx.Module):
    """Each row's group, as a number from 0."""

    index: Array
    count: int = eqx.field(static=True)


def read_groups(labels: Any, rows: int, name: str) -> Groups:
    """Number the groups that a column of labels of any kind defines."""
    values = np.asarray(labels)
    if values.shape != (rows,):
        raise AutobiasError(
            f"{name} must have one label for each of the {rows:,} rows; got shape {values.shape}."
        )
    numbers: dict[Any, int] = {}
    missing = [
        v is None or type(v).__name__ in ("NAType", "NaTType") or v != v for v in values.tolist()
    ]
    if any(missing):
        raise AutobiasError(f"{name} is missing in {rows_where(missing)}. Give every row a label.")
    index = np.array([numbers.setdefault(value, len(numbers)) for value in values.tolist()])
    if len(numbers) < 2:
        raise AutobiasError(f"{name} puts all rows in one group. At least two are needed.")
    return Groups(jnp.asarray(index), len(numbers))


class Sandwich:
    """ψ, j and e at one point, in working coordinates. `order` 2 allows the adjustment."""

    def __init__(
        self, likelihood: Likelihood, y: Array, phi: Array, clusters: Groups | None, order: int = 1
    ) -> None:
        self._design, weights = likelihood.design, likelihood.weights
        self.loglik, slopes = likelihood.slopes(phi, y, order)
        self._slopes = [slope * weights for slope in slopes]
        self.score = self._design.pull(self._slopes[0])
        # Derivative axes come first, so the equation's own axis must be moved to the front.
        self.bread = -self._design.gram(jnp.swapaxes(self._slopes[1], 0, 1))
        rows = jnp.sum(slopes[0][:, :, None] * self._design.jacobian, axis=0)
        # For each row, the score of the independent unit that it belongs to.
        self._units = rows
        if clusters is not None:
            self._units = jax.ops.segment_sum(
                rows * weights[:, None], clusters.index, clusters.count
            )[clusters.index]
        self.meat = (rows * weights[:, None]).T @ self._units
        self.inverse = (
            invert(self.bread).matrix if self.loglik is not None else jnp.linalg.inv(self.bread)
        )
        self.cov = self.inverse @ self.meat @ self.inverse.T

    def adjustment(self) -> Array:
        """A_r = −tr(j⁻¹d_r) − ½ tr(j⁻¹ e j⁻ᵀ u_r); for an objective, the slope of −½ tr(j⁻¹e)."""
        _, first, second = self._slopes
        moved = (self._design.jacobian * (self._units @ self.inverse.T)).sum(-1)
        curved = jnp.sum(second * self._design.spread(self.cov)[:, :, None], axis=(0, 1))
        return -self._design.pull(jnp.sum(first * moved[:, None], axis=0) + curved / 2)

    def dispersion(self) -> Array:
        """tr(j⁻¹e)/p, which is near 1 for a correct likelihood."""
        return jnp.sum(self.inverse * self.meat) / len(self.meat)


class _Distance(Likelihood):
    """−½ ψᵀWψ in place of a log-likelihood, so that Newton's method can seek a root of ψ."""

    metric: Array

    def observed(self, phi: Array, y: Array) -> Observed:
        parts = Sandwich(self, y, phi, None)
        weighted = parts.bread.T @ self.metric
        return Observed(
            -parts.score @ self.metric @ parts.score / 2,
            weighted @ parts.score,
            weighted @ parts.bread,
        )

    def loglik(self, phi: Array, y: Array) -> Array:
        return self.observed(phi, y).loglik

    def loglik_and_score(self, phi: Array, y: Array) -> tuple[Array, Array]:
        return self.observed(phi, y)[:2]


def precision(meat: Array) -> Array:
    """The inverse of e, or of its diagonal where e is singular."""
    inverse, diagonal = invert(meat), jnp.diagonal(meat)
    return jnp.where(
        inverse.definite, inverse.matrix, jnp.diag(1 / jnp.where(diagonal > 0, diagonal, 1))
    )


@compiled
def _metric(likelihood: Likelihood, y: Array, phi: Array) -> Array:
    return precision(Sandwich(likelihood, y, phi, None).meat)


def objective(likelihood: Likelihood, y: Array, phi: Array) -> Likelihood:
    """What to maximise: the likelihood, or for estimating functions a distance set at `phi`."""
    if not likelihood.density.is_score:
        return likelihood
    parts = (likelihood.density, likelihood.design, likelihood.x, likelihood.weights)
    return _Distance(*parts, likelihood.coordinates, likelihood.box, _metric(likelihood, y, phi))
