"""The interface of an estimator, and the two kinds that most estimators belong to."""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import all_finite
from autobias.core.status import Status
from autobias.estimation.openings import by_newton
from autobias.estimation.problem import Problem, Solution, solution
from autobias.estimation.scoring import Equations, find_root
from autobias.likelihood.setup import Setup
from autobias.numerics.linalg import invert, norm
from autobias.tensors.moments import Moments
from autobias.tracing.compiling import compiled


class Estimator(eqx.Module):
    """An estimator is a pytree with a `solve` method that works under `jit` and `vmap`.

    Class attributes:
        name: Its key in a study's results.
        label: Its name in a summary.
        needs_expectation: Whether it is useless without expectations. Others get them where
            they can be had, for the expected information, unless `uses_expectation` is false.
        needs_sampler: Whether it simulates from the model.
        resamples: Whether it draws random numbers in some other way.
        has_equations: Whether the estimate is the root of its `equations`.
        takes_equations: Whether it also serves an `EstimatingFunction`.
        sandwich: Whether its covariance is the sandwich.
    """

    name: ClassVar[str] = "custom"
    label: ClassVar[str] = "custom estimator"
    needs_expectation: ClassVar[bool] = False
    uses_expectation: ClassVar[bool] = True
    needs_sampler: ClassVar[bool] = False
    resamples: ClassVar[bool] = False
    has_equations: ClassVar[bool] = False
    takes_equations: ClassVar[bool] = False
    sandwich: ClassVar[bool] = False

    def prepare(self, setup: Setup) -> "Estimator":
        """Check and bind whatever depends on the data's layout; runs once, outside `jit`."""
        return self

    @property
    def fits(self) -> int:
        """Roughly how many fits one estimate takes, for sizing batches."""
        return 1

    @abstractmethod
    def solve(self, problem: Problem, y: Array, start: Array, key: Array) -> Solution:
        """Estimate from the responses `y`, given a `start` that is not far off."""

    def equations(self, problem: Problem, y: Array, phi: Array) -> Equations:
        """The estimating equations at `phi`."""
        raise NotImplementedError

    def covariance(self, problem: Problem, y: Array, phi: Array, at: Equations) -> Array:
        """The estimator's covariance at `phi`, given its `equations` there."""
        return at.inverse.matrix

    def as_maximiser(self, problem: Problem, phi: Array) -> "Estimator | None":
        """This estimator as the maximiser of its equations' `loglik + penalty`, if it is one."""
        return None


class AdjustedScore(Estimator):
    """The root of S + A = 0. A subclass gives only the adjustment A."""

    needs_expectation: ClassVar[bool] = True
    has_equations: ClassVar[bool] = True

    @abstractmethod
    def adjustment(self, moments: Moments) -> Array:
        """A, in the working coordinates of `moments`."""

    def penalty(self, moments: Moments) -> Array:
        """The function whose gradient is A, for an estimator that offers `as_maximiser`."""
        return jnp.zeros(())

    def equations(self, problem: Problem, y: Array, phi: Array) -> Equations:
        moments = problem.moments(phi)
        loglik, score = problem.likelihood.loglik_and_score(phi, y)
        adjustment, penalty = self.adjustment(moments), self.penalty(moments)
        return Equations(
            loglik, score, adjustment, moments.fisher, moments.inverse, moments.error, penalty
        )

    def solve(self, problem: Problem, y: Array, start: Array, key: Array) -> Solution:
        return solve_equations(self, problem, y, start)


@compiled
def solve_equations(estimator: Estimator, problem: Problem, y: Array, start: Array) -> Solution:
    """The root of an estimator's `equations`, with the inverse of their information."""
    fixed, data, settings = problem.frozen(), *jax.lax.stop_gradient((y, estimator))

    def search(phi: Array) -> Solution:
        near = fixed.near(phi)
        root = find_root(
            lambda p: settings.equations(near, data, p), near.likelihood.advance, phi, near.controls
        )
        at = root.equations
        found = solution(
            near.likelihood, root.phi, at.inverse.matrix, at.loglik, root.status, root.evaluations
        )
        return found._replace(error=at.error)

    start = jax.lax.stop_gradient(start)
    if problem.is_random:
        start, found = _follow_draws(search, by_newton(fixed.likelihood, data, start))
        problem = problem.near(start)
    else:
        found = search(start)
    if problem.differentiable:
        phi = problem.root(lambda p: estimator.equations(problem, y, p).value, found.phi)
        at = estimator.equations(problem, y, phi)
        found = found._replace(phi=phi, cov=at.inverse.matrix, loglik=at.loglik)
    return vouched(problem, found)


def _follow_draws(search: Callable[[Array], Solution], start: Array) -> tuple[Array, Solution]:
    """Draw again until the root lies near where the draws were made, so the weights stay even."""

    def wandered(state: tuple[Array, Solution, Array]) -> Array:
        centre, found, _ = state
        return norm(found.phi - centre, invert(found.cov).matrix) > 0.3

    def again(state: tuple[Array, Solution, Array]) -> tuple[Array, Solution, Array]:
        return state[1].phi, search(state[1].phi), state[2] + 1

    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(search, start))._replace(phi=start)
    state = (start, empty, jnp.array(0))
    state = jax.lax.while_loop(lambda s: (s[2] == 0) | (s[2] < 5) & wandered(s), again, state)
    return state[0], state[1].unless(wandered(state), Status.NOT_CONVERGED)


def vouched(problem: Problem, found: Solution) -> Solution:
    """Mark a solution whose expectations failed their checks."""
    if problem.expectation is None:
        return found
    return found.unless(~(found.error <= problem.expectation.limit), Status.INEXACT)


@compiled
def settle(
    problem: Problem, y: Array, found: Solution, phi: Array, like: Estimator | None = None
) -> Solution:
    """Move a converged solution to the corrected estimate `phi`, with the covariance there.

    That is the inverse of the information, or else the covariance of the estimator `like`.
    """
    phi = jnp.where(found.converged, phi, found.phi)
    if like is not None:
        at = like.equations(problem, y, phi)
        loglik, error = jnp.zeros(()) if at.loglik is None else at.loglik, found.error
        inverse = at.inverse._replace(matrix=like.covariance(problem, y, phi, at))
    elif problem.expectation is None:
        loglik, _, information = problem.likelihood.observed(phi, y)
        inverse, error = invert(information), found.error
    else:
        moments = problem.near(phi).moments(phi)
        loglik, inverse = problem.likelihood.loglik(phi, y), moments.inverse
        error = jnp.maximum(found.error, moments.error)
    # Outside the parameter space a formula may stay finite, but it stops being a density.
    inside = all_finite(loglik) & problem.likelihood.admits(phi) & inverse.definite & (error < 0.5)
    cov = jnp.where(found.converged, inverse.matrix, found.cov)
    moved = found._replace(phi=phi, cov=cov, loglik=loglik, error=error)
    return vouched(problem, moved.unless(~inside, Status.OUTSIDE))
