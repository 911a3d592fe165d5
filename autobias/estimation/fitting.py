"""One fit, from the user's start to a solution."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import all_finite, quietly, take, with_lane
from autobias.core.errors import AutobiasError, ExpectationError, UnidentifiedError
from autobias.core.random import raw_words
from autobias.core.shapes import ByRow, Flag, Key, Matrix, Responses, Scalar, Vector
from autobias.core.status import Status
from autobias.estimation import warm_starts
from autobias.estimation.binding import check_design, not_finite, unidentified, uninformed
from autobias.estimation.bound import BoundModel, Estimation, FittedModel
from autobias.estimation.boundary import near_the_edge
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.messages import listed
from autobias.estimation.planning import for_estimator, noting_abrupt_end, planned_for
from autobias.estimation.problem import Problem
from autobias.estimation.sandwich import objective
from autobias.estimation.slopes import check_slopes
from autobias.estimation.solution import Solution
from autobias.estimation.solving import fits_of
from autobias.estimation.warm_starts import lbfgs
from autobias.expectation.diagnosis import AbruptEndError
from autobias.numerics.retry import Remedy, retry, solve_many

# Standard errors from the ML estimate within which the data do not rule a point out.
_MODERATE = 2.0
# An end of the density is sought within so many standard errors, as a log-density below this.
_NEAR, _VANISHED = 5.0, -100.0
# A gain in log-likelihood that is more than the looseness of a warm start.
_HIGHER = 0.15
# Predictors × rows × parameters², up to which hundreds of Newton steps take only seconds.
_QUICK_HESSIAN = 10**8
# A search is on a bound if only this share of its way is left.
_ON_A_BOUND = 1e-9
# Shares of the way back to the start. Up a spike, each gains about as much as the one before.
_ON_THE_WAY = 1e-2, 1e-3, 1e-4
# An information with a unit diagonal is singular below this eigenvalue.
_SINGULAR = 1e-7


def fitted(bound: BoundModel, estimator: Estimator, key: Any, solver: Any = None) -> FittedModel:
    """The model with its solution. Outside a trace it retries, and raises if it is unidentified."""
    key = raw_words(0 if key is None else key)
    if bound.traced and solver is not None:
        raise AutobiasError(
            "A solver's steps are steered from Python, so leave solver= out in jit."
        )
    if bound.traced:
        return _fitted_in_trace(bound, estimator, key)
    check_design(bound)
    bound.kind.check_identified(bound)
    warm_start, bound = _warm_start(bound) if solver is None else _warm_start_by(solver, bound)
    check_slopes(bound, warm_start.phi)
    if warm_start.converged:
        return _fitted_from(
            warm_start.phi, bound.kind.warmed_up(bound, warm_start.phi), estimator, key
        )
    doubt = uninformed(bound, [warm_start.phi, bound.run(_nudged, bound.y, bound.phi)])
    try:
        fit = _fitted_from(bound.phi, bound, estimator, key)
    except AutobiasError as error:
        raise doubt or error from None
    if doubt and fit.solution.status in (Status.INEXACT, Status.NOT_FINITE):
        raise doubt
    # A search that is lost may have met only underflow, which looks the same.
    return replace(fit, doubt=doubt) if doubt and fit.solution.usable else fit


def _nudged(bound: Problem, y: Responses, phi: Vector) -> Vector:
    return warm_starts.nudge(objective(bound.likelihood, y, phi), y, phi)


def _fitted_from(
    warm_start: Vector, bound: BoundModel, estimator: Estimator, key: Key
) -> FittedModel:
    def solved(planned: Estimation, start: Vector) -> FittedModel:
        lane = with_lane((bound.y, key))
        attempt = solve_many(
            fits_of(planned, planned.mapper(), lane[0], None, start, lane[1], bound.phi, False)
        )
        found, refinements = take(attempt, 0)
        if refinements:
            planned = quietly(planned.refinements()[refinements - 1].anchored)(found.phi)
        return planned.with_solution(found)

    def planned_at(last: BoundModel, phi: Vector) -> FittedModel:
        return solved(for_estimator(planned_for([estimator], last, phi, key), estimator), phi)

    def planned_again(last: FittedModel) -> FittedModel:
        return replace(planned_at(last, last.solution.phi), warm_start=last.warm_start)

    def at_first() -> FittedModel:
        try:
            return planned_at(bound, warm_start)
        except ExpectationError as error:
            return _from_short_of(bound, warm_start, planned_at, error)

    def is_inexact(last: FittedModel) -> Flag:
        return last.solution.status == Status.INEXACT

    def met_an_end(last: FittedModel) -> Flag:
        return isinstance(last.plan.obstacle, AbruptEndError) and last.solution.converged

    remedies = (
        # The rule was chosen at another point. Choosing again here gives a rule or the reason.
        Remedy(
            lambda last: is_inexact(last) or met_an_end(last), lambda _, last: planned_again(last)
        ),
        Remedy(
            lambda last: is_inexact(last) and not estimator.needs_expectation,
            lambda _, last: solved(replace(last, expectation=None), last.solution.phi),
        ),
    )
    fit = retry(at_first(), remedies)
    found = fit.solution
    if found.status == Status.UNIDENTIFIED:
        raise _why_singular(fit, found.phi)
    if found.status == Status.NOT_CONVERGED and _is_on_a_bound(fit, found.phi):
        found = found._replace(status=np.int32(Status.BOUNDARY))
    if found.status in (Status.BOUNDARY, Status.NOT_CONVERGED) and not found.on_edge:
        _check_bounded(fit)
    if found.converged and fit.plan.prober is None and _is_near_an_end(fit):
        fit = noting_abrupt_end(fit, found.phi)
    if (found.status == Status.BOUNDARY and not found.on_edge) or fit.lacks_information:
        found = found._replace(cov=found.cov * np.nan)
    return replace(fit, solution=found).with_key(key)


def _by_row(bound: Problem, y: Responses, phi: Vector) -> ByRow:
    return bound.likelihood.by_row(phi, y, 0)[0]


@quietly
def _check_bounded(fit: FittedModel) -> None:
    """Refuse a search that ran up a spike, at an edge which the model does not state.

    Where every row rises, the data are fitted exactly, and no bound would help.
    """
    phi = fit.solution.phi
    likelihood = fit.likelihood
    if not (likelihood.has_loglik and likelihood.is_rowwise) or _is_on_a_bound(fit, phi):
        return
    points = (phi + share * (fit.phi - phi) for share in _ON_THE_WAY)
    gains = np.diff([fit.run(_by_row, fit.y, point) for point in points], axis=0)
    first, second = likelihood.weighted(gains).sum(-1)
    is_exact = likelihood.counted(gains[1] > _HIGHER, True).all()
    if second > max(first / 2, _HIGHER) and not is_exact:
        raise AutobiasError(
            f"The likelihood rises without bound towards {listed(fit)}, an edge of the parameter "
            "space, and no estimate was found short of it. So it does where one row's variance "
            "falls to zero. State the parameters' bounds with Model(..., constraints=), such as "
            "support.positive for a variance between studies."
        )


@quietly
def _is_near_an_end(fit: FittedModel) -> bool:
    """Whether the likelihood vanishes within a few standard errors, along some axis."""
    likelihood = fit.likelihood
    if not (fit.on_host and likelihood.has_loglik and likelihood.is_rowwise):
        return False
    found = fit.solution
    # Each predictor moves as a whole, so that the cost does not grow with the parameters.
    eta = likelihood.design.predictors(found.phi)
    se = abs(np.einsum("aan->an", likelihood.design.spread(found.cov))) ** 0.5
    moves = np.vstack([np.eye(len(eta)), -np.eye(len(eta))]).T[..., None] * _NEAR * se[:, None]
    points = (eta[:, None] + moves).astype(eta.dtype)
    return any(
        not (likelihood.counted(likelihood.at(point, fit.y, 0)[0]) > _VANISHED).all()
        for point in points.swapaxes(0, 1)
    )


def _from_short_of(
    bound: BoundModel,
    warm_start: Vector,
    planned_at: Callable[[BoundModel, Vector], FittedModel],
    error: ExpectationError,
) -> FittedModel:
    """The fit where no rule serves at the ML estimate, which may be diverging; or else the error.

    The rule's checks must still hold at the solution.
    """
    moderate = bound.run(warm_starts.approach, None, bound.y, bound.phi, _MODERATE).phi
    for last, phi in pairwise((warm_start, moderate, bound.phi)):
        if np.array_equal(phi, last):
            continue
        with suppress(ExpectationError):
            fit = planned_at(bound, phi)
            if not (fit.solution.usable or fit.solution.on_edge):
                continue
            if not isinstance(error, AbruptEndError):
                return fit
            # The bias has a pole where it ceases to exist, which holds a root on the near side.
            if bound.run(_loglik, bound.y, warm_start) - fit.solution.loglik < _MODERATE**2 / 2:
                return replace(fit, doubt=error)
            break
    raise error


def _loglik(bound: Problem, y: Responses, phi: Vector) -> Scalar:
    return bound.likelihood.loglik(phi, y)


def _solve(bound: Problem, estimator: Estimator, y: Responses, start: Vector, key: Key) -> Solution:
    return estimator._solve(bound, y, start, key)


def _fitted_in_trace(bound: BoundModel, estimator: Estimator, key: Key) -> FittedModel:
    """One attempt, with trouble reported as a status."""
    first = bound.run(warm_starts.approach, None, bound.y, bound.phi)
    start = bound.run(warm_starts.reconsidered, bound.y, bound.phi, first).phi
    ready = for_estimator(planned_for([estimator], bound, start, key), estimator)
    found = ready.thorough().run(_solve, estimator, bound.y, start, key)
    weights = bound.likelihood.weights
    valid = all_finite(weights) & jnp.all(weights >= 0)
    if bound.domain is not None:
        valid &= jnp.all(bound.domain.holds(bound.data.y) | (weights == 0))
    status = jnp.where(valid, found.status, int(Status.NOT_FINITE))
    return ready.with_solution(found._replace(status=status))


def _warm_start(bound: BoundModel) -> tuple[Solution, BoundModel]:
    """A point near the estimate, at which a rule can be chosen; and the start."""
    first = bound.run(warm_starts.approach, None, bound.y, bound.phi)
    if first.status != Status.NOT_FINITE:
        return _improved(bound, first), bound
    error = not_finite(bound, "init")
    if not (bound.likelihood.has_loglik and np.isfinite(first.loglik)):
        raise error
    # Only a slope is lost, as that of |t| or of Student's tail is at t = 0.
    start = bound.run(warm_starts.just_off, bound.phi)
    bound = replace(bound, phi=start, origin=start)
    first = bound.run(warm_starts.approach, None, bound.y, start)
    if first.status == Status.NOT_FINITE:
        raise error
    return _improved(bound, first), bound


def _improved(bound: BoundModel, first: Solution) -> Solution:
    def remedy(departure: warm_starts.Departure, *statuses: Status) -> Remedy:
        return Remedy(
            lambda last: last.status in statuses,
            lambda *_: bound.run(warm_starts.approach, departure, bound.y, bound.phi),
        )

    remedies = (
        remedy(warm_starts.nudge, Status.NOT_CONVERGED, Status.UNIDENTIFIED),
        remedy(lbfgs, Status.NOT_CONVERGED),
    )
    found = retry(first, remedies)
    if found.has_others and bound.kind.restarts:
        found = bound.run(warm_starts.reconsidered, bound.y, bound.phi, found)
    if bound.likelihood.has_loglik and found.status == Status.BOUNDARY:
        inside = bound.run(near_the_edge, bound.y, found.phi, bound.phi)
        return inside if inside.converged else found
    return found


def _warm_start_by(solver: Any, bound: BoundModel) -> tuple[Solution, BoundModel]:
    """The usual warm start, unless the solver's is better or that is slow; and the start."""
    found = warm_starts.by_solver(bound, solver)
    k, rows, q = bound.likelihood.design.shape
    if not found.converged or k * rows * q * q <= _QUICK_HESSIAN:
        usual, bound = _warm_start(bound)
        if usual.converged and not bound.likelihood.has_loglik:
            return usual, bound
        if not found.converged or (usual.converged and warm_starts.higher(found, usual) is usual):
            return usual, bound
    # Any restart then sets out from the same hill.
    return found, replace(bound, phi=found.phi, origin=found.phi)


def _is_on_a_bound(bound: BoundModel, phi: Vector) -> bool:
    if (box := bound.likelihood.box) is None:
        return False
    start = bound.coordinates.to_theta(bound.phi)
    end = bound.coordinates.to_theta(phi)
    return bool(
        np.any(np.minimum(end - box.lower, box.upper - end) < _ON_A_BOUND * np.abs(end - start))
    )


def _information(bound: Problem, y: Responses, phi: Vector) -> tuple[Matrix, Flag]:
    if bound.expectation is None:
        return objective(bound.likelihood, y, phi).observed(phi, y).information, np.False_
    moments = bound.near(phi).moments(phi)
    return moments.fisher, moments.inverse.definite


def check_information(bound: BoundModel, phi: Vector) -> None:
    """Refuse parameters at which the expected information is singular."""
    if bound.expectation is not None and not bound.run(_information, None, phi)[1]:
        raise _why_singular(bound, phi)


def _why_singular(bound: BoundModel, phi: Vector) -> AutobiasError:
    information = bound.run(_information, bound.y, phi)[0]
    coordinates = bound.coordinates
    size = np.sqrt(np.abs(np.diagonal(information)))
    size = np.where(size > 0, size, 1.0)
    rescaled = coordinates._replace(
        basis=coordinates.basis / size, inverse=coordinates.inverse * size[:, None]
    )
    flat = rescaled.flat_directions(np.nan_to_num(information / size / size[:, None]), _SINGULAR)
    error = unidentified(bound.layout, flat)
    return UnidentifiedError(f"{error} {hint}") if (hint := bound.kind.identification) else error
