"""What the estimators that correct another by refitting it have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax

from autobias.core.arrays import frozen
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Key, Responses, Vector
from autobias.estimation.estimators.base import Estimator, settle
from autobias.estimation.problem import Problem
from autobias.estimation.resampling import for_refits
from autobias.estimation.solution import Solution
from autobias.estimation.solving import on_highest_peak


def _as_estimator(method: Any) -> Estimator:
    from autobias.estimation.estimators.registry import (
        as_estimator,  # The registry imports this module.
    )

    return as_estimator(method)


class Refitting(Estimator):
    """Corrects the estimator `base`. Standard errors are those at the corrected estimate."""

    resamples: ClassVar[bool] = True
    _refits: ClassVar[bool] = True

    base: Estimator = eqx.field(default="ml", kw_only=True, converter=_as_estimator)

    @property
    def needs_expectation(self) -> bool:  # type: ignore[override]
        return self.base.needs_expectation

    @property
    def uses_expectation(self) -> bool:  # type: ignore[override]
        return self.base.uses_expectation

    @property
    def sandwich(self) -> bool:  # type: ignore[override]
        return self.base.sandwich

    @property
    def takes_equations(self) -> bool:  # type: ignore[override]
        return self.base.takes_equations and not self.needs_sampler

    @property
    def _moment(self) -> int:  # type: ignore[override]
        return self.base._moment

    @property
    def _is_built_in(self) -> bool:
        return self._takes_lanes and self.base._is_built_in

    @property
    def _on_edge(self) -> Estimator | None:
        return self.base._on_edge

    @property
    def _bias_source(self) -> str:
        return "none"

    @property
    def _given_clusters(self) -> Any:
        """Labels that say that rows are dependent."""
        return None

    @abstractmethod
    def correct(
        self, problem: Problem, y: Responses, found: Solution, key: Key
    ) -> tuple[Solution, Vector]:
        """The base solution with its tally of refits, and the corrected estimate."""

    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        inner = for_refits(problem, self.base)
        exact = replace(inner, controls=problem.controls)
        found = self.base._solve(exact, y, start, key)
        found = on_highest_peak(self.base, exact, y, found, key)
        found, phi = self.correct(*frozen((inner, y), start), found, key)
        if problem.differentiable:
            likelihood = problem.likelihood
            phi = _not_differentiable(
                phi, (y, likelihood.weights, likelihood.design, likelihood.kernel)
            )
        # The base has looked further already.
        found = found._replace(adjustment_norm=0 * found.adjustment_norm)
        return settle(problem, y, found, phi, self.base if self.sandwich else None)


@jax.custom_jvp
def _not_differentiable(phi: Vector, data: Any) -> Vector:
    return phi


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise AutobiasError(
        'An estimator that resamples cannot be differentiated. Use method="mean" or "correction".'
    )
