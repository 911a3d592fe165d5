"""The jackknife. Observations are left out by lowering their weights, so all refits batch."""

from dataclasses import InitVar, field, replace
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from autobias.batch.mapping import for_samples
from autobias.core.arrays import namespace
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, ByRow, Count, Key, Responses, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.refitting import Refitting
from autobias.estimation.kind import Feature
from autobias.estimation.problem import Problem
from autobias.estimation.resampling import count_refits, whole_frequencies, with_refits
from autobias.estimation.sandwich import read_clusters
from autobias.estimation.solution import Solution, controls
from autobias.estimation.solving import refit
from autobias.numerics.counting import Groups

MOST_REFITS = 200_000
# In standard errors. The extrapolation multiplies the refits' errors by n or by n².
_REFIT_TOLERANCE = 1e-11


class Jackknife(Refitting):
    """Extrapolates in 1/n from fits that leave data out. Every refit must converge.

    Attributes:
        groups: A label for each row, to leave out a group at a time. By default one observation is
            left out at a time. Give them as `clusters=` if the rows of a group are dependent.
        order: 1 removes the bias of order 1/n; 2 also leaves out pairs and removes that of 1/n².
        base: The estimator to correct.
    """

    name: ClassVar[str] = "jackknife"
    label: ClassVar[str] = "jackknife"

    groups: Any = None
    order: int = eqx.field(static=True, default=1)
    _units: int = eqx.field(static=True, default=0, kw_only=True, repr=False)
    are_clusters: bool = eqx.field(static=True, default=False, kw_only=True)
    clusters: InitVar[Any] = field(default=None, kw_only=True)

    def __post_init__(self, clusters: Any) -> None:
        if clusters is None:
            return
        if self.groups is not None:
            raise AutobiasError("clusters and groups are two names for one setting. Give only one.")
        self.groups = clusters
        self.are_clusters = True

    def __check_init__(self) -> None:
        if self.order not in (1, 2):
            raise AutobiasError(f"The jackknife's order must be 1 or 2; got {self.order!r}.")

    @property
    def needs_sampler(self) -> bool:  # type: ignore[override]
        return self.base.needs_sampler

    @property
    def fits(self) -> int:
        return self._units * (1 if self.order == 1 else (self._units + 3) // 2) * self.base.fits

    @property
    def _given_clusters(self) -> Any:
        return self.groups if self.are_clusters else None

    def prepare(self, setup: BoundModel) -> Estimator:
        setup.require(Feature.REFITTING, f"method={self.name!r}")
        setup.require(Feature.INDEPENDENT_UNITS, "The jackknife")
        groups = self.groups
        if groups is None and setup.likelihood.units is not None:
            groups = setup.likelihood.units
        elif groups is None:
            setup.kind.check_independent(setup)
            whole_frequencies(setup)
        elif not isinstance(groups, Groups):
            groups = read_clusters(groups, setup, "clusters (or groups)")
        units = setup.data.n if groups is None else groups.count
        ready = replace(self, groups=groups, _units=units, base=self.base.prepare(setup))
        if ready.fits > MOST_REFITS:
            raise AutobiasError(
                f"This jackknife needs {ready.fits:,} refits, past the limit of {MOST_REFITS:,}. "
                "Leave out groups of rows, with Jackknife(clusters=...)."
            )
        return ready

    def _without(self, weights: ByRow, unit: Count) -> ByRow:
        xp = namespace(unit)
        unit = unit[..., None]
        if self.groups is None:
            return xp.maximum(weights - (xp.arange(weights.shape[-1]) == unit), 0)
        return xp.where(self.groups.index == unit, 0.0, weights)

    def _contrast(self, weights: ByRow) -> tuple[np.ndarray, Array]:
        """The units left out of each refit (-1 for none), and its part in the correction."""
        xp = namespace(weights)
        singles = np.column_stack([np.arange(self._units), np.full(self._units, -1)])
        if self.groups is None:
            copies = weights
            sizes = xp.ones_like(weights)
        else:
            sizes = self.groups.sums(weights[..., None])[..., 0]
            copies = (sizes > 0).astype(weights.dtype)
        if self.order == 1:
            # Weighting by what remains keeps unequal groups from biasing the extrapolation.
            return singles, -copies * (1 - sizes / weights.sum(-1, keepdims=True))
        n = copies.sum(-1, keepdims=True)
        first, second = np.triu_indices(self._units)
        one = copies[..., first]
        other = copies[..., second]
        pairs = xp.where(first == second, one * (one - 1) / 2, one * other)
        parts = [-((n - 1) ** 2) * copies / n, (n - 2) ** 2 * pairs / (n * (n - 1))]
        return np.concatenate([singles, np.column_stack([first, second])]), xp.concatenate(
            parts, -1
        )

    def correct(
        self, problem: Problem, y: Responses, found: Solution, key: Key
    ) -> tuple[Solution, Vector]:
        # The correction multiplies the refits' errors by n or n², so they need full accuracy.
        problem = replace(problem.for_many(), controls=controls(_REFIT_TOLERANCE))
        xp = namespace(found.phi)
        lanes = found.phi.shape[:-1]
        units, parts = self._contrast(problem.likelihood.weights)

        def leave_out(bound: Problem, y: Responses, phi: Vector, key: Key, pair: Array) -> tuple:
            rest = self._without(
                self._without(bound.likelihood.weights, pair[..., 0]), pair[..., 1]
            )
            without = refit(self.base, bound.reweighted(rest), y, phi, key)
            return without.phi, without.as_refit

        pairs = xp.broadcast_to(units[:, None] if lanes else units, (len(units), *lanes, 2))
        outer = problem, y, found.phi, key
        work = problem.work * self.base.fits
        phi, status = for_samples(leave_out, outer, (pairs,), lanes, work)
        shifts = xp.where(parts[..., None] != 0, phi - found.phi[..., None, :], 0.0)
        corrected = found.phi + (parts[..., None] * shifts).sum(-2)
        return with_refits(found, count_refits(status, parts != 0), 1.0), corrected
