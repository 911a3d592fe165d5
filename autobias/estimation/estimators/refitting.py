"""What the estimators that correct another by refitting it have in common."""

from abc import abstractmethod
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
from jax import Array

from autobias.batch.mapping import is_long
from autobias.core.errors import AutobiasError
from autobias.estimation.estimators.base import Estimator, settle
from autobias.estimation.problem import Problem, Solution
from autobias.estimation.resampling import for_refits, work_size
from autobias.tracing.compiling import compiled


def _as_estimator(method: Any) -> Estimator:
    from autobias.estimation.estimators import as_estimator  # The registry imports this module.

    return as_estimator(method)


class Refitting(Estimator):
    """Corrects the estimator `base`. Standard errors are those at the corrected estimate."""

    resamples: ClassVar[bool] = True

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

    @abstractmethod
    def correct(
        self, problem: Problem, y: Array, found: Solution, key: Array
    ) -> tuple[Solution, Array]:
        """The base solution with its tally of refits, and the corrected estimate."""

    def solve(self, problem: Problem, y: Array, start: Array, key: Array) -> Solution:
        inner = for_refits(problem, self.base)
        found = self.base.solve(replace(inner, controls=problem.controls), y, start, key)
        tuned = is_long(self.fits * work_size(inner))
        found, phi = _CORRECT[tuned](self, inner, y, found, key)
        if problem.differentiable:
            phi = _not_differentiable(
                phi,
                (
                    y,
                    problem.likelihood.weights,
                    problem.likelihood.design,
                    problem.likelihood.density,
                ),
            )
        return settle(problem, y, found, phi, self.base if self.sandwich else None)


def _correct(
    estimator: Refitting, problem: Problem, y: Array, found: Solution, key: Array
) -> tuple[Solution, Array]:
    return estimator.correct(*jax.lax.stop_gradient((problem, y)), found, key)


_CORRECT = {tuned: compiled(_correct, tuned) for tuned in (False, True)}


@jax.custom_jvp
def _not_differentiable(phi: Array, data: Any) -> Array:
    return phi


@_not_differentiable.defjvp
def _refuse(primals: Any, tangents: Any) -> Any:
    raise AutobiasError(
        'An estimator that resamples cannot be differentiated. Use method="mean" or "correction".'
    )
