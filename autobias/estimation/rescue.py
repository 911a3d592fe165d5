"""Solves for each data set, and tries again wherever the estimator fell short.

A fit, a bootstrap sample and a study's replicate all go down the same list of remedies.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from autobias.batch.mapping import Mapper
from autobias.core.arrays import take, with_lane
from autobias.core.shapes import Array, ByRow, Count, Flag, Key, Responses, Scalar, Vector
from autobias.core.status import Status
from autobias.estimation import openings
from autobias.estimation.bound import BoundModel, Searcher
from autobias.estimation.boundary import along_the_edge
from autobias.estimation.estimators.base import Estimator, has_penalty, solve_sample
from autobias.estimation.gradient import lbfgs
from autobias.estimation.roots import may_have_others, probes
from autobias.estimation.solution import Solution
from autobias.numerics.retry import Remedy, retry

# No other start would change these.
_FINAL = (Status.CONVERGED, Status.INFINITE, Status.OUTSIDE, Status.RESAMPLING_FAILED)
_PATIENT_STEPS = 1000
_NO_RULE = -1

Lanes = Int[Array, " lanes"]


class Attempt(NamedTuple):
    """Solutions, and how many times the rule was refined for each."""

    found: Solution
    refinements: Count

    @property
    def fell_back(self) -> Flag:
        """Where no rule held, so that a finite estimate has the observed information."""
        return (self.refinements == _NO_RULE) & self.found.converged


def _is_final(attempt: Attempt) -> Flag:
    return np.equal.outer(_FINAL, attempt.found.status).any(0) | attempt.found.on_edge


def _is_ended(attempt: Attempt) -> Flag:
    return _is_final(attempt) | (attempt.found.status == Status.INEXACT)


def _solve(shared: tuple[BoundModel, Estimator], *sample: Array) -> Solution:
    return solve_sample(shared[1], shared[0], *sample)


def _solve_within(shared: tuple[BoundModel, Estimator], reach: Scalar, *sample: Array) -> Solution:
    bound = replace(shared[0], controls=shared[0].controls._replace(reach=reach))
    return solve_sample(shared[1], bound, *sample)


def _first_attempt(bound: BoundModel, mapper: Mapper, inputs: tuple) -> Solution:
    """By the shortcut, if there is one. What it cannot vouch for is solved afresh by the rule."""
    estimator, reach = bound.estimator, bound.controls.reach
    if not bound.has_shortcut or not estimator._takes_shortcut:
        return mapper(_solve, (bound, estimator), inputs)
    inputs = np.broadcast_to(reach, len(inputs[0])), *inputs
    bound = replace(bound, controls=bound.controls._replace(reach=reach.dtype.type(np.inf)))
    return bound.by_shortcut(
        mapper, _solve_within, (estimator,), inputs, lambda s: ~s.usable | ~bound.passes(s.error)
    )


def _solve_anchored(
    shared: tuple[BoundModel, Estimator], y: Responses, weights: ByRow, start: Vector, key: Key
) -> Solution:
    return solve_sample(shared[1], shared[0].anchored(start), y, weights, start, key)


def _solve_on_edge(
    shared: tuple[BoundModel, Estimator],
    y: Responses,
    weights: ByRow,
    stalled: Vector,
    origin: Vector,
    key: Key,
) -> Solution:
    return along_the_edge(
        shared[1], shared[0].reweighted(weights).with_key(key), y, stalled, origin
    )


def _open(
    shared: tuple[BoundModel, openings.Departure], y: Responses, weights: ByRow, start: Vector
) -> Vector:
    return openings.approach(shared[0].reweighted(weights), shared[1], y, start).phi


def persevere(
    bound: BoundModel,
    mapper: Mapper,
    y: Responses,
    weights: ByRow | None,
    start: Vector,
    keys: Key,
    origin: Vector | None = None,
    falls_back: bool = True,
) -> Attempt:
    """The best solution for each of several data sets. Restarts begin at `origin` or `start`.

    With `falls_back`, an estimator that wanted expectations only for its standard errors takes the
    observed information where no rule is exact.
    """
    starts = np.broadcast_to(start, (len(y), len(start)))
    origins = starts if origin is None else np.broadcast_to(origin, starts.shape)
    found = _first_attempt(bound, mapper, (y, weights, starts, keys))
    first = Attempt(found, np.zeros(len(y), int))

    @cache
    def is_penalised_at(phi: tuple[float, ...]) -> bool:
        return bool(bound.run(has_penalty, bound.estimator, np.array(phi, start.dtype)))

    def is_penalised(found: Solution) -> bool:
        return any(is_penalised_at(tuple(phi.tolist())) for phi in probes(start, found))

    def is_strained(found: Solution) -> Flag:
        maybe = may_have_others(bound, found)
        return may_have_others(bound, found, is_penalised(found)) if maybe.any() else maybe

    is_final = _is_final(first).all()
    if is_final and not is_strained(found).any():
        return first

    def again(own: BoundModel, lanes: Lanes, phi: Vector, level: int = 0) -> Attempt:
        inputs = *take((y, weights), lanes), phi, keys[lanes]
        solve = _solve_anchored if level > 0 else _solve
        found = mapper.for_retries(len(lanes))(solve, (own, bound.estimator), inputs)
        return Attempt(found, np.full(len(lanes), level))

    def opened(departure: openings.Departure | None, lanes: Lanes) -> Vector:
        inputs = take((y, weights, origins), lanes)
        return mapper.for_retries(len(lanes))(_open, (bound, departure), inputs)

    def restart(place: Callable[[Lanes], Vector], accelerate: bool) -> Remedy:
        steps = bound.controls.max_steps if bound.kind.most_steps else np.int32(_PATIENT_STEPS)
        settings = bound.controls._replace(max_steps=steps, accelerate=np.bool_(accelerate))
        patient = replace(bound, controls=settings)
        return Remedy(lambda a: ~_is_ended(a), lambda lanes, _: again(patient, lanes, place(lanes)))

    def refine(finer: BoundModel, level: int) -> Remedy:
        return Remedy(
            lambda a: (a.found.status == Status.INEXACT) & (a.refinements == level - 1),
            lambda lanes, last: again(finer, lanes, last.found.phi, level),
        )

    def remedies() -> Iterator[Remedy]:
        finer = bound.refinements()
        yield from (along_edges(Status.BOUNDARY, afresh) for afresh in (False, True))
        yield restart(partial(opened, None), accelerate=True)
        if finer:
            # A rule that has lost the mass can itself be why the solver stalled.
            yield Remedy(
                lambda a: ~_is_ended(a) & ~bound.passes(a.found.error),
                lambda lanes, _: again(finer[0], lanes, opened(None, lanes), 1),
            )
        yield restart(origins.__getitem__, accelerate=False)
        if bound.kind.restarts:
            yield restart(partial(opened, openings.nudge), accelerate=True)
            yield restart(partial(opened, lbfgs), accelerate=False)
        yield from (along_edges(Status.NOT_CONVERGED, afresh) for afresh in (False, True))
        yield from map(refine, finer, range(1, len(finer) + 1))
        if falls_back and not bound.estimator.needs_expectation:
            yield Remedy(
                lambda a: a.found.status == Status.INEXACT,
                lambda lanes, _: again(
                    replace(bound, expectation=None), lanes, starts[lanes], _NO_RULE
                ),
            )

    def searcher(own: BoundModel, y: Responses, start: Vector) -> Solution:
        if start.ndim == 1:
            return take(searcher(own, *with_lane((y, start))), 0)
        inputs = y, own.likelihood.variation(weights, len(y)), start, keys[np.zeros(len(y), int)]
        return _first_attempt(replace(bound, controls=own.controls), mapper, inputs)

    def look_further(own: BoundModel, level: int) -> Remedy:
        if level == 0 and own.has_shortcut:
            own = replace(own, searcher=Searcher(searcher, mapper.steered))
        return Remedy(
            lambda a: is_strained(a.found) & a.found.converged & (a.refinements == level),
            lambda lanes, a: again(own.thorough(is_penalised(a.found)), lanes, a.found.phi, level),
        )

    def along_edges(status: Status, afresh: bool) -> Remedy:
        def attempt(lanes: Lanes, last: Attempt) -> Attempt:
            stalled = origins[lanes] if afresh else last.found.phi
            inputs = *take((y, weights), lanes), stalled, origins[lanes], keys[lanes]
            # Only the host can leave out the fences that are not there, so it is asked for.
            found = mapper.for_retries(0)(_solve_on_edge, (bound, solver), inputs)
            inside = Remedy(
                lambda a: a.found.converged, lambda own, a: again(bound, lanes[own], a.found.phi)
            )
            return retry(Attempt(found, 0 * last.refinements), [inside])

        solver = bound.estimator._on_edge
        is_able = solver is not None
        return Remedy(lambda a: is_able & (a.found.status == status) & ~_is_ended(a), attempt)

    best = first if is_final else retry(first, remedies(), _is_ended)
    rules = [bound, *bound.refinements()]
    return retry(best, map(look_further, rules, range(len(rules))), lambda a: a.found.converged)
