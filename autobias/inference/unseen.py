"""What a sandwich cannot estimate.

Along a direction that one row or cluster alone informs, the estimate makes that unit's score zero,
and no other unit has one. The sandwich then misses the whole error in that direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision
from autobias.core.shapes import Array, Flag, Matrix, Responses, Vector
from autobias.estimation.bound import FittedModel
from autobias.estimation.problem import Problem
from autobias.inference.functionals import expand
from autobias.inference.targets import Target
from autobias.likelihood.design import Design
from autobias.likelihood.parameters import Layout
from autobias.numerics.blocks import these_rows
from autobias.numerics.counting import Groups

# A sandwich may miss this share of a variance, as that of an average over many clusters.
_NEGLIGIBLE = 0.05
# Pairs are for float64 and float32. One less a leverage, below which a unit alone informs a
# direction; and the share of the model's variance below which a sandwich's is rounding.
_ALONE = 1e-8, 1e-4
_NO_SPREAD = 1e-14, 1e-9

REASON = (
    "One row or cluster alone informs it, or all that do are fitted exactly, so the residuals do "
    "not show its error. Merge or drop that level, or use the model's own standard errors."
)


class Unseen(NamedTuple):
    """Standard axes of the design in the user's parameters: the `lone` ones, and `every` one."""

    lone: Float[Array, "lone p"]
    every: Float[Array, "q p"]

    def by_errors(self, errors: Callable[[Matrix], Array]) -> Flag:
        """Which results have no standard error, given their `errors` along any axes."""
        return errors(self.lone) ** 2 > _NEGLIGIBLE * errors(self.every) ** 2

    def by_slopes(self, slopes: Matrix) -> Flag:
        return self.by_errors(lambda axes: np.linalg.norm(slopes @ axes.T, axis=1))

    @property
    def parameters(self) -> Flag:
        return self.by_errors(lambda axes: np.linalg.norm(axes, axis=0))

    def components(self, target: Target, theta: Vector) -> Flag:
        slopes = expand(target, theta[None], np.vstack(self)[None]).slopes[0] ** 2
        lone, every = (part.sum(0) for part in np.split(slopes, [len(self.lone)]))
        return lone > _NEGLIGIBLE * every

    def spoils(self, slopes: Matrix) -> bool:
        """Whether any combination of some restrictions has no standard error."""
        shares = np.linalg.lstsq(slopes @ self.every.T, slopes @ self.lone.T, rcond=None)[0]
        return bool(np.linalg.norm(shares, 2) ** 2 > _NEGLIGIBLE)

    def blanked(self, cov: Matrix) -> Matrix:
        lacks = self.parameters
        return np.where(lacks | lacks[:, None], np.nan, cov)

    def note(self, layout: Layout) -> str:
        names = layout.describe(self.parameters) or "some contrast"
        return f"The sandwich gives {names} no standard error. {REASON}"


def _informing(bound: Problem, y: Responses, phi: Vector) -> Flag:
    """Which predictors each row's score depends on."""
    likelihood = bound.likelihood
    score, slopes = likelihood.slopes(phi, y, 1)[1]
    return (slopes != 0).any(axis=1) | (score != 0 if likelihood.has_loglik else False)


def unseen_by(fitted: FittedModel, units: Groups | None, cov: Matrix | None) -> Unseen | None:
    """What a sandwich over these units misses, if anything. `cov` is it, if not the fit's own."""
    likelihood = fitted.likelihood
    design = likelihood.design
    found = fitted.solution
    k, _, q = design.shape
    weights = np.broadcast_to(likelihood.weights, (k, likelihood.length))
    if likelihood.is_rowwise:
        weights = weights * fitted.run(_informing, fitted.y, found.phi)
    elif k == 1:
        # Rows that are only compared with each other have a level, which no column shows.
        design = Design(
            np.dstack([design.for_lanes(0), np.ones((1, design.shape[1]))]), design.offset
        )
    sizes, vectors = np.linalg.eigh(design.gram(np.eye(k)[..., None] * weights))
    is_informed = sizes > q * np.finfo(found.phi.dtype).eps * sizes[-1]
    root = vectors[:, is_informed] / sizes[is_informed] ** 0.5
    leverages = (np.einsum("aan->an", design.spread(root @ root.T)) * weights).sum(0)
    index = np.arange(len(leverages)) if units is None else units.index
    nearly_one = 1 - by_precision(*_ALONE)
    lone = [np.zeros((0, root.shape[1]))]
    # At most q units have leverages that sum to 1.
    for unit in np.flatnonzero(np.bincount(index, leverages) > nearly_one):
        rows = np.flatnonzero(index == unit)
        own = design.rows(these_rows(rows)).for_lanes(0) @ root * weights[:, rows, None] ** 0.5
        _, shares, directions = np.linalg.svd(np.vstack(own), full_matrices=False)
        lone.append(directions[shares**2 > nearly_one])
    basis = fitted.coordinates.basis
    every = (basis @ root[:q]).T
    if cov is not None and found.converged:
        robust, model = (((basis @ each) * basis).sum(1) for each in (cov, found.cov))
        flat = every.T[robust < by_precision(*_NO_SPREAD) * model]
        lone.append(flat / np.linalg.norm(flat, axis=1, keepdims=True))
    axes = np.vstack(lone) @ every
    return Unseen(axes.astype(basis.dtype), every.astype(basis.dtype)) if len(axes) else None
