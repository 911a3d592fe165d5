"""One fit, from the user's start to a solution and the words for any trouble."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import all_finite, take
from autobias.core.errors import AutobiasError
from autobias.core.random import as_key
from autobias.core.status import Status
from autobias.estimation import openings
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.planning import (
    Plan,
    expectation_for,
    plan_for,
    plan_sampler,
)
from autobias.estimation.problem import Problem, Solution, controls
from autobias.estimation.rescue import Attempts, one_by_one
from autobias.estimation.sandwich import objective
from autobias.likelihood.likelihood import flat_directions
from autobias.likelihood.setup import Setup, check_design, not_finite, unidentified
from autobias.tracing.compiling import compiled


@dataclass(frozen=True)
class Fitted:
    """Everything that later inference needs to know about a fit."""

    setup: Setup
    plan: Plan
    problem: Problem
    estimator: Estimator
    solution: Solution
    # Near the estimate, and moderate even where the estimate is infinite.
    opening: Any


def make_problem(
    setup: Setup, plan: Plan, estimator: Estimator, phi: Any, settings: Any
) -> Problem:
    """What an estimator needs, and no more."""
    sampler = plan_sampler(setup, phi, plan) if estimator.needs_sampler else None
    return Problem(
        setup.likelihood, expectation_for(estimator, plan), sampler, settings, setup.traced
    )


def fit_traced(setup: Setup, estimator: Estimator, key: Any) -> Fitted:
    """A fit inside `jit`, `vmap` or `grad`: one attempt, with trouble reported as a status."""
    start = openings.by_newton(setup.likelihood, setup.y, setup.phi)
    plan = plan_for([estimator], setup, start, key)
    problem = make_problem(setup, plan, estimator, start, controls())
    found = estimator.solve(problem, setup.y, start, as_key(0 if key is None else key))
    weights = setup.likelihood.weights
    valid = all_finite(weights) & jnp.all(weights >= 0)
    if setup.domain is not None:
        valid &= jnp.all(setup.domain.holds(setup.data.y) | (weights == 0))
    found = found._replace(status=jnp.where(valid, found.status, int(Status.NOT_FINITE)))
    return Fitted(setup, plan, problem, estimator, found, start)


def _opening(setup: Setup) -> np.ndarray:
    """A point near the estimate, at which a rule can be chosen."""
    likelihood, y = setup.likelihood, setup.y
    first = found = jax.device_get(openings.approach(likelihood, y, setup.phi))
    if first.status == Status.NOT_FINITE:
        raise not_finite(setup, "init")
    for opening in (openings.by_nudging, openings.by_lbfgs):
        if found.status == Status.NOT_CONVERGED or (
            found.status == Status.UNIDENTIFIED and opening is openings.by_nudging
        ):
            found = jax.device_get(
                openings.approach(likelihood, y, opening(likelihood, y, setup.phi))
            )
    return found.phi if found.status == Status.CONVERGED else setup.phi


def fit_checked(setup: Setup, estimator: Estimator, key: Any) -> Fitted:
    """A fit that retries where it falls short, and raises where no number would mean anything."""
    check_design(setup)
    start = _opening(setup)
    plan = plan_for([estimator], setup, start, key)
    problem = make_problem(setup, plan, estimator, start, controls())
    keys = _key_data(0 if key is None else key)[None]

    def attempt(problem: Problem, start: Any) -> tuple[Problem, Solution]:
        attempts = Attempts(
            one_by_one, problem, estimator, np.asarray(setup.y)[None], None, start, keys
        )
        found = take(attempts.persevere(setup.phi), 0)
        return _refined(problem, attempts.refinements[0], found.phi), found

    problem, found = attempt(problem, start)
    if found.status == Status.INEXACT:
        # The rule was chosen at another point. Choosing again here gives a rule or the reason.
        plan = plan_for([estimator], replace(setup, model=plan.model), found.phi, key)
        problem, found = attempt(
            make_problem(setup, plan, estimator, found.phi, controls()), found.phi
        )
    if found.status == Status.INEXACT and not estimator.needs_expectation:
        problem, found = attempt(replace(problem, expectation=None), found.phi)
    if found.status == Status.UNIDENTIFIED:
        raise _why_singular(setup, problem, found.phi)
    if found.status == Status.NOT_CONVERGED and _is_on_a_bound(setup, found.phi):
        found = found._replace(status=np.int32(Status.BOUNDARY))  # type: ignore[arg-type]
    if problem.is_random:
        problem = problem.with_key(jax.random.wrap_key_data(keys[0]))
    return Fitted(setup, plan, problem, estimator, found, start)


def _is_on_a_bound(setup: Setup, phi: Any) -> bool:
    box, coordinates = jax.device_get((setup.likelihood.box, setup.likelihood.coordinates))
    if box is None:
        return False
    start, end = coordinates.to_theta(setup.phi), coordinates.to_theta(phi)
    return bool(np.any(np.minimum(end - box.lower, box.upper - end) < 1e-9 * np.abs(end - start)))


def _key_data(key: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(as_key(key)))


def _refined(problem: Problem, times: int, phi: Any) -> Problem:
    """The problem with the rule that the solution was found with."""
    if not times:
        return problem
    expectation: Any = problem.expectation
    for _ in range(times):
        expectation = replace(expectation, rule=expectation.rule.finer())
    return replace(problem, expectation=expectation).anchored(phi)


@compiled
def _information(problem: Problem, phi: Array) -> tuple[Array, Array]:
    moments = problem.near(phi).moments(phi)
    return moments.fisher, moments.inverse.definite


def check_information(setup: Setup, problem: Problem, phi: Any) -> None:
    """Refuse parameters at which the expected information is singular."""
    if problem.expectation is not None and not _information(problem, phi)[1]:
        raise _why_singular(setup, problem, phi)


def _why_singular(setup: Setup, problem: Problem, phi: Any) -> AutobiasError:
    if problem.expectation is None:
        information = objective(setup.likelihood, setup.y, phi).observed(phi, setup.y).information
    else:
        information = _information(problem, phi)[0]
    information, coordinates = jax.device_get((information, setup.likelihood.coordinates))
    size = np.sqrt(np.abs(np.diagonal(information)))
    size = np.where(size > 0, size, 1.0)
    rescaled = coordinates._replace(
        basis=coordinates.basis / size, inverse=coordinates.inverse * size[:, None]
    )
    return unidentified(
        setup.layout,
        flat_directions(np.nan_to_num(information / size / size[:, None]), rescaled, 1e-7),
    )
