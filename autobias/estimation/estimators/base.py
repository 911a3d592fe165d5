"""The interface of an estimator, and the two kinds that most estimators belong to."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import ClassVar

import equinox as eqx
import jax
import numpy as np

from autobias.core.arrays import Same, filled, frozen, joined, namespace, select, take, with_lane
from autobias.core.random import typed
from autobias.core.shapes import ByRow, Count, Flag, Key, Matrix, Responses, Scalar, Tree, Vector
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.problem import Problem, Searcher
from autobias.estimation.roots import may_have_others, preferred_root, with_agreed_norm
from autobias.estimation.scoring import NO_DENSITY, Equations, find_root
from autobias.estimation.solution import Solution, solution
from autobias.estimation.warm_starts import approach
from autobias.numerics.driver import drive, only_where
from autobias.numerics.linalg import invert, norm
from autobias.tensors.moments import Moments

# Monte Carlo draws are made again if the root is more standard errors than this from their centre.
_NEAR_DRAWS, _MOST_REDRAWS = 0.3, 5
# A standard error of fewer last places than this comes from a singularity.
_ROUNDINGS = 4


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
    # The highest moment of the score that it takes.
    _moment: ClassVar[int] = 3
    # Whether its `equations` are the slope of their `loglik + penalty` in every model.
    _is_maximiser: ClassVar[bool] = False
    # Whether it corrects another estimator by refitting that, and has no peak of its own.
    _refits: ClassVar[bool] = False

    # Equinox wraps a method at each look-up, which costs the host more than a solver's step.
    __getattribute__ = object.__getattribute__

    def prepare(self, setup: BoundModel) -> "Estimator":
        """Check and bind whatever depends on the data's layout; runs once, outside `jit`."""
        return self

    @property
    def fits(self) -> int:
        """Roughly how many fits one estimate takes, for sizing batches."""
        return 1

    @property
    def _takes_lanes(self) -> bool:
        """Whether its own code takes arrays with leading lanes, NumPy's too.

        A user's is written for one data set, and gets JAX's arrays wherever it can be compiled.
        """
        return type(self).__module__.startswith("autobias.")

    @property
    def _is_built_in(self) -> bool:
        """Whether that also holds of any estimator that it corrects."""
        return self._takes_lanes

    @property
    def _takes_shortcut(self) -> bool:
        """Whether it also takes lanes in a trace, and reports the error of all its `moments`."""
        return False

    @abstractmethod
    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        """Estimate from the responses `y`, given a `start` that is not far off."""

    def _in_lanes(
        self, function: Callable[..., Same], bound: Problem, y: Responses, phi: Vector, *rest: Tree
    ) -> Same:
        """`function` of these, where a user's estimator on the host sees one data set at a time."""
        if self._takes_lanes or namespace(phi) is not np:
            return function(bound, y, phi, *rest)
        if phi.ndim == 1:
            found = function(replace(bound, responses=y), y, phi, *rest)
            return jax.tree.map(lambda leaf: np.asarray(leaf)[()], found)
        arguments: Tree = bound, y, phi, *rest
        lanes = (take(arguments, lane) for lane in range(len(phi)))
        return joined([with_lane(self._in_lanes(function, *lane)) for lane in lanes])

    def _solve(self, bound: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        """`solve` as the engine calls it: for any lanes, and with raw keys."""

        def solve(bound: Problem, y: Responses, start: Vector, key: Key) -> Solution:
            takes_words = self._takes_lanes and namespace(start) is np
            found = self.solve(bound, y, start, key if takes_words else typed(key))
            # A user's estimator may have left these at their defaults, which have no axis.
            pinned = namespace(start).broadcast_to(found.pinned, found.drift.shape)
            return found._replace(pinned=pinned, edge=found.edge + 0 * found.drift)

        return self._in_lanes(solve, bound, y, start, key)

    def equations(self, problem: Problem, y: Responses, phi: Vector) -> Equations:
        """The estimating equations at `phi`."""
        raise NotImplementedError

    def covariance(self, problem: Problem, y: Responses, phi: Vector, at: Equations) -> Matrix:
        """The estimator's covariance at `phi`, given its `equations` there."""
        return at.inverse.matrix

    def as_maximiser(self, problem: BoundModel, phi: Vector) -> "Estimator | None":
        """This estimator as the maximiser of its equations' `loglik + penalty`, if it is one."""
        return None

    @property
    def _needs_host(self) -> bool:
        """Whether it runs only in NumPy, however long the work."""
        return False

    @property
    def _errors(self) -> str | None:
        """Where its standard errors come from, if not from the model's rule or a sandwich."""
        return None

    @property
    def _rescales_ratio(self) -> bool:
        return False

    def _rescaled_ratio(
        self, bound: Problem, y: Responses, found: Solution
    ) -> "tuple[Estimator, Solution, Scalar]":
        """Another maximiser and its solution, and the factor on that one's ratio for zeros."""
        raise NotImplementedError

    def _refusal(self, fitted: FittedModel) -> str | None:
        """Its own reason why a single fit has no estimate."""
        return None

    def _cautions(self, fitted: FittedModel) -> list[str]:
        """Warnings of its own about a single fit that converged."""
        return []

    def _is_penalised(self, bound: Problem, phi: Vector) -> Flag:
        """For each lane, whether `equations` are the gradient of their `loglik + penalty`."""
        return filled(phi, self._is_maximiser)

    @property
    def _on_edge(self) -> "Estimator | None":
        """Whose equations to solve along a boundary, where no correction can be made."""
        return self if self.has_equations else None

    @property
    def _bias_source(self) -> str | None:
        """What `_bias` rests on: "none" is left, the "model" or the "data"; None if not known."""
        return None

    def _bias(self, bound: Problem, y: Responses, phi: Vector) -> Vector:
        """The first-order bias that the estimator leaves; NaN where expectations fail."""
        raise NotImplementedError


class AdjustedScore(Estimator):
    """The root of S + A = 0. A subclass gives only the adjustment A."""

    needs_expectation: ClassVar[bool] = True
    has_equations: ClassVar[bool] = True

    @abstractmethod
    def adjustment(self, moments: Moments) -> Vector:
        """A, in the working coordinates of `moments`."""

    def penalty(self, moments: Moments) -> Scalar:
        """The function whose gradient is A, for an estimator that offers `as_maximiser`."""
        return filled(moments.phi, 0.0)

    def _adjustment_and_penalty(self, moments: Moments) -> tuple[Vector, Scalar]:
        """In the arrays of `moments`, whichever a user's subclass computes with."""
        xp = namespace(moments.phi)
        return xp.asarray(self.adjustment(moments)), xp.asarray(self.penalty(moments))[()]

    def equations(self, problem: Problem, y: Responses, phi: Vector) -> Equations:
        return self._in_lanes(partial(problem.kind.equations, self), problem, y, phi)

    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        return solve_equations(self, problem, y, start)

    @property
    def _takes_shortcut(self) -> bool:
        return self._takes_lanes

    @property
    def _bias_source(self) -> str:
        return "model"

    def _bias(self, bound: Problem, y: Responses, phi: Vector) -> Vector:
        def of_lanes(bound: Problem, y: Responses, phi: Vector) -> Vector:
            moments = bound.kind.moments_under(self, bound.near(phi), y, phi).whole
            adjustment = self._adjustment_and_penalty(moments)[0]
            return remaining_bias(bound, moments, adjustment)[..., : phi.shape[-1]]

        return self._in_lanes(of_lanes, bound, y, phi)


def remaining_bias(bound: Problem, moments: Moments, adjustment: Vector | None) -> Vector:
    """V(adjustment − A): what is left of the ML estimator's bias, −VA."""
    bias = moments.first_order_bias()
    if adjustment is not None:
        bias = bias + moments.step(adjustment)
    return select(bound.passes(moments.error), bias, bias * np.nan)


def has_penalty(bound: Problem, estimator: Estimator, phi: Vector) -> Flag:
    """`Estimator._is_penalised`, in the form that `bound.run` takes."""
    return estimator._is_penalised(bound, phi)


def solve_sample(
    estimator: Estimator,
    bound: Problem,
    y: Responses,
    weights: ByRow | None,
    start: Vector,
    key: Key,
) -> Solution:
    """One attempt at a data set, with its own weights, if any, and its own Monte Carlo draws."""
    key = key if namespace(start) is np else typed(key)
    bound = bound.reweighted(weights).with_key(key)
    found = estimator._solve(bound, y, start, key)
    return bound.kind.with_covariance(estimator, bound, y, start, found)


def within_bounds(data: tuple, phi: Vector, step: Vector) -> Vector:
    """For `find_root`, a step within the constraints of the model that leads `data`."""
    return data[0].likelihood.advance(phi, step)


def solve_equations(estimator: Estimator, bound: Problem, y: Responses, start: Vector) -> Solution:
    """The root of an estimator's `equations`, with the inverse of their information."""
    fixed = bound.frozen()
    responses, start = frozen((y, start), start)
    arrays, rest = eqx.partition(estimator, eqx.is_array) if bound.differentiable else (None, None)
    settings = estimator if rest is None else eqx.combine(frozen(arrays, start), rest)

    def search(problem: Problem, y: Responses, phi: Vector) -> Solution:
        data = problem.near(phi), y
        root = find_root(
            lambda d, p: settings.equations(d[0], d[1], p),
            within_bounds,
            phi,
            problem.controls,
            data,
            trusts_loglik=problem.likelihood.score_is_gradient,
            is_cornered=problem.likelihood.is_cornered,
        )
        at = root.equations
        found = solution(
            problem.likelihood,
            root.phi,
            at.inverse.matrix,
            at.loglik,
            root.status,
            root.evaluations,
        )
        found = found._replace(
            error=at.error, adjustment_norm=root.adjustment_norm, penalty=at.penalty
        )
        return found.unless(root.is_squeezed | _is_singular(problem, found), Status.BOUNDARY)

    searcher = bound.searcher or Searcher(search, None)

    def look_further(first: Solution, data: tuple[Problem, Responses]) -> Solution:
        penalised = filled(first.phi, bool(bound.penalised))
        if bound.penalised is None:
            penalised = settings._is_penalised(data[0], first.phi)
        needed = may_have_others(bound, first, penalised)
        return only_where(needed, partial(preferred_root, searcher), first, (*data, penalised))

    def redraw(state: tuple[Vector, Solution, Count], data: tuple[Problem, Responses]) -> tuple:
        return state[1].phi, search(*data, state[1].phi), state[2] + 1

    if bound.expectation is not None and (least := bound.expectation.rule.least_tolerance):
        loose = np.maximum(fixed.controls.tolerance, least)
        fixed = replace(fixed, controls=fixed.controls._replace(tolerance=loose))
    if bound.is_random:
        # Draw again until the root lies near where the draws were made, so the weights stay even.
        start = (first := approach(fixed, None, responses, start)).phi
        state = drive(redraw, (start, first, filled(start, 0)), (fixed, responses), _has_settled)
        bound = bound.near(state[0])
        found = state[1].unless(_wandered(state), Status.NOT_CONVERGED)
    else:
        found = with_agreed_norm(fixed, responses, searcher.solve(fixed, responses, start))
        if bound.looks_further:
            found = only_where(
                may_have_others(bound, found), look_further, found, (fixed, responses)
            )
    if bound.differentiable:
        phi = bound.root(lambda p: estimator.equations(bound, y, p).value, found.phi)
        at = estimator.equations(bound, y, phi)
        found = found._replace(phi=phi, cov=at.inverse.matrix, loglik=at.loglik)
    return checked_rule(bound, found)


def _is_singular(problem: Problem, found: Solution) -> Flag:
    """Whether a variance has reached zero, but for rounding.

    The error is then within rounding of its estimate. Or, as for a Poisson mean without events, it
    vanishes like the root of an estimate that is only what rounding left of the start.
    """
    coordinates = problem.coordinates
    share = _ROUNDINGS * np.finfo(found.phi.dtype).eps
    size = abs(coordinates.to_theta(found.phi))
    start = abs(coordinates.to_theta(problem.origin))
    variances = coordinates.variances(found.cov)
    is_gone = (
        (size < share * start) & (variances < share * start**2) & (size**2 < share * variances)
    )
    return (((variances < (share * size) ** 2) | is_gone) & problem.free).any(-1)


def _wandered(state: tuple[Vector, Solution, Count]) -> Flag:
    centre, found, _ = state
    return norm(found.phi - centre, invert(found.cov).matrix) > _NEAR_DRAWS


def _has_settled(state: tuple[Vector, Solution, Count]) -> Flag:
    return (state[2] > 0) & ((state[2] >= _MOST_REDRAWS) | ~_wandered(state))


def checked_rule(problem: Problem, found: Solution) -> Solution:
    """Mark a solution whose expectations failed their checks."""
    return found.unless(~problem.passes(found.error), Status.INEXACT)


def settle(
    problem: Problem, y: Responses, found: Solution, phi: Vector, like: Estimator | None = None
) -> Solution:
    """Move a converged solution to the corrected estimate `phi`, with the covariance there.

    That is the inverse of the information, or else the covariance of the estimator `like`.
    """
    xp = namespace(found.phi)
    phi = select(found.converged, xp.asarray(phi), found.phi)
    if like is not None:
        at = like.equations(problem, y, phi)
        loglik = filled(phi, 0.0) if at.loglik is None else at.loglik
        error = found.error
        inverse = at.inverse._replace(matrix=like.covariance(problem, y, phi, at))
    elif problem.expectation is None:
        loglik, _, information = problem.likelihood.observed(phi, y)
        inverse = invert(information)
        error = found.error
    else:
        moments = problem.near(phi).moments(phi, y)
        if xp is np and np.any(found.converged & (moments.error >= NO_DENSITY)):
            # A rule may fail to follow a heavy-tailed density over so long a step.
            moments = problem.anchored(phi).moments(phi, y)
        loglik = problem.likelihood.loglik(phi, y)
        inverse = moments.inverse
        error = xp.maximum(found.error, moments.error)
    # Outside the parameter space a formula may stay finite, but it stops being a density.
    inside = xp.isfinite(loglik) & problem.likelihood.admits(phi) & inverse.definite
    inside &= error < NO_DENSITY
    cov = select(found.converged, inverse.matrix, found.cov)
    moved = found._replace(phi=phi, cov=cov, loglik=loglik, error=error)
    return checked_rule(problem, moved.unless(~inside, Status.OUTSIDE))
