"""Directions of leverage one, which neither a sandwich nor a case bootstrap can estimate.

Along a direction that one row or cluster alone informs, the estimate makes that unit's score zero,
and no other unit has one. The sandwich then misses the whole error in that direction.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from autobias.core.arrays import by_precision, is_traced
from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import Array, Flag, Matrix, Responses, Vector
from autobias.estimation.bound import Estimation, FittedModel
from autobias.estimation.estimators.registry import clusters_of_method
from autobias.estimation.influence import GroupEffects
from autobias.estimation.problem import Problem
from autobias.estimation.sandwich import read_clusters
from autobias.inference.functionals import expand
from autobias.inference.targets import Target
from autobias.likelihood.dependence import Dependence, RowClusters
from autobias.likelihood.design import Design
from autobias.likelihood.equations import RowEquations
from autobias.likelihood.parameters import Layout
from autobias.numerics.blocks import these_rows
from autobias.numerics.counting import Groups, binned
from autobias.tracing.compiling import compiled

# A sandwich may miss this share of a variance, as that of an average over many clusters.
_NEGLIGIBLE = 0.05
# Pairs are for float64 and float32. One less a leverage, below which a unit alone informs a
# direction; and the share of the model's variance below which a sandwich's is rounding.
_ALONE = 1e-8, 1e-4
_NO_SPREAD = 1e-14, 1e-9
# So many standard axes stand for an error of unknown size.
_UNKNOWN = 1e6
# Equations are also read this share of each parameter away, where no row is fitted exactly.
_ASIDE = 0.1

REASON = (
    "One row or cluster alone informs it, or all that do are fitted exactly, so the residuals do "
    "not show its error. Merge or drop that level, or use the model's own standard errors."
)


class LeverageOne(NamedTuple):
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

    def including(self, chosen: Flag) -> "LeverageOne":
        """With no error either for whatever depends at all on the `chosen` parameters."""
        axes = np.diag(_UNKNOWN * np.linalg.norm(self.every, axis=0))[chosen]
        return LeverageOne(np.vstack([self.lone, axes]), np.vstack([self.every, axes]))

    def note(self, layout: Layout, source: str = "sandwich") -> str:
        names = layout.describe(self.parameters) or "some contrast"
        return f"The {source} gives {names} no standard error. {REASON}"


def _lone_axes(
    design: Design,
    weights: Float[Array, "k rows"],
    index: Int[Array, " rows"],
    effects: GroupEffects | None = None,
) -> tuple[Matrix, dict[int, Matrix]]:
    """Standard axes as columns, and for each unit the combinations of them that it alone informs.

    The design must be orthogonal to any `effects`.
    """
    k, _, q = design.shape
    sizes, vectors = np.linalg.eigh(design.gram(np.eye(k)[..., None] * weights))
    is_informed = sizes > q * np.finfo(design.offset.dtype).eps * sizes[-1]
    root = vectors[:, is_informed] / sizes[is_informed] ** 0.5
    leverages = (np.einsum("aan->an", design.spread(root @ root.T)) * weights).sum(0)
    if effects is not None:
        # Without a unit, the effects that it shares move to the mean of the rows that are left.
        levels = effects.groups.index
        loading = effects.loading[:, 0] * weights**0.5
        cells = np.unique(index * effects.groups.count + levels, return_inverse=True)[1]
        whole, lost = (np.bincount(by, (loading**2).sum(0))[by] for by in (levels, cells))
        left = np.where(whole > lost, whole - lost, np.inf)
        leverages = leverages * (1 + lost / left)
    nearly_one = 1 - by_precision(*_ALONE)
    lone = {}
    # Few units have leverages that sum to 1.
    for unit in np.flatnonzero(np.bincount(index, leverages) > nearly_one):
        rows = np.flatnonzero(index == unit)
        own = design.rows(these_rows(rows)).for_lanes(0) @ root * weights[:, rows, None] ** 0.5
        if effects is not None:
            pulls = np.einsum("an,anq->qn", loading[:, rows] / left[rows] ** 0.5, own)
            shared, places = np.unique(levels[rows], return_inverse=True)
            own = [*own, binned(places, pulls, len(shared)).T]
        _, shares, directions = np.linalg.svd(np.vstack(own), full_matrices=False)
        if (is_lone := shares**2 > nearly_one).any():
            lone[int(unit)] = directions[is_lone]
    return root, lone


def _informing(bound: Problem, y: Responses, phi: Vector) -> Flag:
    """Which predictors each row's score depends on."""
    likelihood = bound.likelihood
    score, slopes = likelihood.slopes(phi, y, 1)[1]
    return (slopes != 0).any(axis=1) | (score != 0 if likelihood.has_loglik else False)


def leverage_one(
    fitted: FittedModel, units: Groups | None, cov: Matrix | None
) -> LeverageOne | None:
    """What a sandwich over these units misses, if anything. `cov` is it, if not the fit's own."""
    likelihood = fitted.likelihood
    design = likelihood.design
    found = fitted.solution
    k, _, q = design.shape
    weights = np.broadcast_to(likelihood.weights, (k, likelihood.length))
    effects = fitted.kind.absorbed(fitted)
    if likelihood.is_rowwise:
        weights = weights * fitted.run(_informing, fitted.y, found.phi)
    elif effects is not None:
        # The design was centred without weights.
        weights = 1.0 * (weights > 0)
    elif k == 1:
        # Rows that are only compared with each other have a level, which no column shows.
        design = Design(
            np.dstack([design.for_lanes(0), np.ones((1, design.shape[1]))]), design.offset
        )
    index = np.arange(likelihood.length) if units is None else units.index
    root, by_unit = _lone_axes(design, weights, index, effects)
    lone = [np.zeros((0, root.shape[1])), *by_unit.values()]
    basis = fitted.coordinates.basis
    every = (basis @ root[:q]).T
    if cov is not None and found.converged:
        robust, model = (((basis @ each) * basis).sum(1) for each in (cov, found.cov))
        flat = every.T[robust < by_precision(*_NO_SPREAD) * model]
        lone.append(flat / np.linalg.norm(flat, axis=1, keepdims=True))
    axes = np.vstack(lone) @ every
    return LeverageOne(axes.astype(basis.dtype), every.astype(basis.dtype)) if len(axes) else None


def units_of(bound: Estimation) -> Groups | None:
    """Those that an estimator's own sandwich sums over."""
    labels = clusters_of_method(bound.estimator)
    if not (labels is None or isinstance(labels, Groups)):
        labels = read_clusters(labels, bound, "clusters")
    return labels or bound.likelihood.units


@compiled
def _around(equations: RowEquations, theta: Vector) -> Float[Array, "2 rows size"]:
    step = _ASIDE * (abs(theta) + _ASIDE) * np.cos(np.arange(len(theta), dtype=theta.dtype))
    return jax.vmap(equations)(jnp.stack([theta, theta + step]))


def _is_regular(theta: Vector, cov: Matrix) -> bool:
    scale = abs(theta) + cov.diagonal().max() ** 0.5
    return bool(
        scale.all() and np.linalg.eigvalsh(cov / scale / scale[:, None])[0] > by_precision(*_ALONE)
    )


def refusal(is_lone: Flag, dependence: Dependence) -> AutobiasError:
    """For these rows of units whose leverage is one, where a variance must give the weights."""
    unit = "cluster" if isinstance(dependence, RowClusters) else "row"
    return AutobiasError(
        f"One {unit} alone informs some combination of the equations or statistics, whose variance "
        f"the data then do not show: the leverage is 1 in {rows_where(is_lone)}. Merge or drop the "
        f"level or term that only one {unit} has. Or fit a likelihood with robust errors, where "
        "the other parameters keep theirs."
    )


def check_leverages(
    equations: RowEquations,
    dependence: Dependence,
    theta: Vector,
    root_cov: Matrix | None = None,
    is_solved: bool = True,
) -> None:
    """Refuse equations of which one unit alone has some combination.

    At their root that leaves the covariance singular. Where they are weighted, and it `is_solved`
    by no parameter, it may matter too little to the estimate.
    """
    if is_traced((theta, root_cov)) or (root_cov is not None and _is_regular(theta, root_cov)):
        return
    if is_traced(values := _around(equations, theta)):
        return
    # Neither an equation's units nor an outlier must pass for a leverage of one.
    values = np.where(np.isfinite(values := np.asarray(values)), values, 0)
    sizes = np.sort(np.abs(values).reshape(-1, equations.size).T)
    medians = sizes[np.arange(len(sizes)), -1 - np.count_nonzero(sizes, axis=1) // 2]
    scales = 1 / (medians + (medians == 0))
    lengths = np.abs(values) @ scales
    values = values * scales / (lengths + (lengths == 0))[..., None]
    index = getattr(dependence, "index", np.arange(equations.length))
    root, lone = _lone_axes(Design(values, lengths), np.ones_like(lengths), np.asarray(index))
    if not lone:
        return
    axes = root.T * scales
    found = LeverageOne(np.vstack([*lone.values()]) @ axes, axes)
    if is_solved or found.spoils(np.nan_to_num(jax.jacfwd(equations.total)(theta)).T):
        raise refusal(np.isin(index, list(lone)), dependence)
