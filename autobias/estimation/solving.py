"""An estimator's fits of many data sets, as a task for `solve_many`.

A fit, a study's replicate, a bootstrap sample, a scan's column and a jackknife's refit all go down
the same list of remedies. The host steers them, and a `Mapper` says where each attempt runs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from autobias.batch.mapping import Host, Mapper
from autobias.batch.resident import fetched
from autobias.core.arrays import by_precision, namespace, quietly, select, take, with_lane
from autobias.core.distributions import chi_square_tail
from autobias.core.shapes import (
    Array,
    ByRow,
    Count,
    Flag,
    Key,
    Lanes,
    Responses,
    Scalar,
    Tree,
    Vector,
)
from autobias.core.status import Status
from autobias.estimation import warm_starts
from autobias.estimation.bound import Estimation
from autobias.estimation.boundary import along_the_edge
from autobias.estimation.estimators.base import Estimator, has_penalty, solve_sample
from autobias.estimation.estimators.ml import ML
from autobias.estimation.limits import at_limits, may_be_at_a_limit
from autobias.estimation.peaks import HIGHER, Landscape
from autobias.estimation.plateaus import beyond, plateaus
from autobias.estimation.problem import Problem, Searcher
from autobias.estimation.roots import CAUTIOUS_STEP, may_have_others, probes
from autobias.estimation.scoring import NO_DENSITY
from autobias.estimation.solution import Solution
from autobias.estimation.warm_starts import lbfgs
from autobias.numerics.linalg import diagonal
from autobias.numerics.retry import (
    PILOT,
    Remedy,
    Rivals,
    Task,
    past_rivals,
    retry,
    solve_many,
    with_lanes_replaced,
)

# No other start would change these.
_FINAL = (Status.CONVERGED, Status.INFINITE, Status.OUTSIDE, Status.RESAMPLING_FAILED)
_PATIENT_STEPS = 1000
_NO_RULE = -1
# The level of the likelihood ratio test by which a higher peak rules a lower one out.
_RULED_OUT = 0.01
# Two solutions are the same within so many standard errors.
_SAME_ROOT = 0.02
# Mirror images differ by less than this in log-likelihood, by precision.
_EQUALLY_HIGH = 1e-6, 1e-2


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


def _goes_on(attempt: Attempt) -> Flag:
    return ~_is_ended(attempt)


def _has_lost_its_rule(attempt: Attempt) -> Flag:
    return attempt.found.error > NO_DENSITY


class _Batch(NamedTuple):
    """Data sets, each with any weights of its own, its key, and where restarts set out from."""

    y: Responses
    weights: ByRow | None
    keys: Key
    starts: Vector
    origins: Vector


# Gives `function((problem, setting), *inputs)` for the inputs of these lanes.
Runner = Callable[[Callable[..., Tree], Problem, Any, Lanes, tuple], Tree]


def _solve(shared: tuple[Problem, Estimator], *sample: Array) -> Solution:
    return solve_sample(shared[1], shared[0], *sample)


def _solve_within(shared: tuple[Problem, Estimator], *inputs: Array) -> Solution:
    *sample, reach = inputs
    problem = replace(shared[0], controls=shared[0].controls._replace(reach=reach))
    return solve_sample(shared[1], problem, *sample)


def _solve_anchored(
    shared: tuple[Problem, Estimator], y: Responses, weights: ByRow, start: Vector, key: Key
) -> Solution:
    return solve_sample(shared[1], shared[0].anchored(start), y, weights, start, key)


def _solve_on_edge(
    shared: tuple[Problem, Estimator],
    y: Responses,
    weights: ByRow,
    stalled: Vector,
    origin: Vector,
    key: Key,
) -> Solution:
    problem = shared[0].reweighted(weights).with_key(key)
    return along_the_edge(shared[1], problem, y, stalled, origin)


def _solve_anchored_on_edge(
    shared: tuple[Problem, Estimator], y: Responses, weights: ByRow, stalled: Vector, *rest: Array
) -> Solution:
    return _solve_on_edge((shared[0].anchored(stalled), shared[1]), y, weights, stalled, *rest)


def _warm_up(
    shared: tuple[Problem, warm_starts.Departure], y: Responses, weights: ByRow, start: Vector
) -> Vector:
    return warm_starts.approach(shared[0].reweighted(weights), shared[1], y, start).phi


@dataclass(frozen=True)
class _Retries:
    """Further attempts at some lanes of a batch.

    Attributes:
        on_host: As `run`, but in NumPy if it can be, whatever the number of lanes.
    """

    problem: Problem
    estimator: Estimator
    batch: _Batch
    run: Runner
    on_host: Runner

    def again(self, problem: Problem, lanes: Lanes, phi: Vector, level: int = 0) -> Attempt:
        """From `phi`, with a rule that has been refined `level` times."""
        y, weights, keys, *_ = take(self.batch, lanes)
        solve = _solve_anchored if level > 0 else _solve
        found = self.run(solve, problem, self.estimator, lanes, (y, weights, phi, keys))
        return Attempt(found, np.full(len(lanes), level))

    def _warmed_up(self, departure: warm_starts.Departure | None, lanes: Lanes) -> Vector:
        batch = take(self.batch, lanes)
        return self.run(
            _warm_up, self.problem, departure, lanes, (batch.y, batch.weights, batch.origins)
        )

    def _restart(
        self, place: Callable[[Lanes], Vector], accelerate: bool, reach: float = np.inf
    ) -> Remedy:
        problem = self.problem
        steps = problem.controls.max_steps if problem.kind.most_steps else np.int32(_PATIENT_STEPS)
        settings = problem.controls._replace(max_steps=steps, accelerate=np.bool_(accelerate))
        settings = settings._replace(reach=np.minimum(settings.reach, reach))
        patient = replace(problem, controls=settings)
        return Remedy(_goes_on, lambda lanes, _: self.again(patient, lanes, place(lanes)))

    def _on_edge(self, problem: Problem, lanes: Lanes, stalled: Vector, level: int = 0) -> Attempt:
        y, weights, keys, _, origins = take(self.batch, lanes)
        solve = _solve_anchored_on_edge if level > 0 else _solve_on_edge
        inputs = y, weights, stalled, origins, keys
        # Only the host can leave out the inequalities that are not there.
        found = self.on_host(solve, problem, self.estimator._on_edge, lanes, inputs)
        inside = Remedy(
            lambda a: a.found.converged,
            lambda chosen, a: self.again(problem, lanes[chosen], a.found.phi, level),
        )
        return retry(Attempt(found, np.full(len(lanes), level)), [inside])

    def _has_stalled(self, last: Attempt, status: Status) -> Flag:
        is_able = self.estimator._on_edge is not None
        # A rule is lost at an edge too, to rounding. Elsewhere its loss is what stops a search.
        may_be_edge = status == Status.BOUNDARY or not self.estimator.needs_expectation
        is_real = (
            ~_has_lost_its_rule(last) | may_be_edge | (self.problem.likelihood.box is not None)
        )
        return is_able & is_real & (last.found.status == status) & _goes_on(last)

    def _along_edges(self, status: Status, afresh: bool) -> Remedy:
        def attempt(lanes: Lanes, last: Attempt) -> Attempt:
            stalled = self.batch.origins[lanes] if afresh else last.found.phi
            return self._on_edge(self.problem, lanes, stalled)

        return Remedy(partial(self._has_stalled, status=status), attempt)

    def _by_finer(self, finer: Problem, lanes: Lanes, phi: Vector, level: int) -> Attempt:
        along_edge = Remedy(
            partial(self._has_stalled, status=Status.BOUNDARY),
            lambda chosen, a: self._on_edge(finer, lanes[chosen], a.found.phi, level),
        )
        return retry(self.again(finer, lanes, phi, level), [along_edge])

    def _refined(self, finer: Problem, level: int) -> Remedy:
        return Remedy(
            lambda a: (a.found.status == Status.INEXACT) & (a.refinements == level - 1),
            lambda lanes, last: self._by_finer(finer, lanes, last.found.phi, level),
        )

    def remedies(self, falls_back: bool) -> Iterator[Remedy]:
        """In the order in which they are tried. `falls_back` is as for `fits_of`."""
        return (remedy._replace(keep=_is_ended) for remedy in self._remedies(falls_back))

    def _remedies(self, falls_back: bool) -> Iterator[Remedy]:
        problem = self.problem
        finer = self.problem.refinements()
        yield from (self._along_edges(Status.BOUNDARY, afresh) for afresh in (False, True))
        if is_cautious := self.estimator.needs_expectation and problem.kind.restarts:
            # The root that cautious scoring reaches is the estimate, so it precedes other starts.
            yield self._restart(
                self.batch.origins.__getitem__, accelerate=True, reach=CAUTIOUS_STEP
            )
        yield self._restart(partial(self._warmed_up, None), accelerate=True)
        if finer:
            # A rule that has lost the mass can itself be why the solver stalled.
            yield Remedy(
                lambda a: _goes_on(a) & ~problem.passes(a.found.error),
                lambda lanes, _: self._by_finer(finer[0], lanes, self._warmed_up(None, lanes), 1),
            )
        restarts = [self._restart(self.batch.origins.__getitem__, accelerate=False)]
        if problem.kind.restarts:
            restarts.append(self._restart(partial(self._warmed_up, warm_starts.nudge), True))
            restarts.append(self._restart(partial(self._warmed_up, lbfgs), accelerate=False))
        # Equations that lead out of every rule's reach, even in cautious steps, have no root.
        yield from (
            Remedy(lambda a: _goes_on(a) & ~(is_cautious & _has_lost_its_rule(a)), restart.attempt)
            for restart in restarts
        )
        yield from (self._along_edges(Status.NOT_CONVERGED, afresh) for afresh in (False, True))
        yield from map(self._refined, finer, range(1, len(finer) + 1))
        if falls_back and not self.estimator.needs_expectation:
            observed = replace(problem, expectation=None)
            yield Remedy(
                lambda a: a.found.status == Status.INEXACT,
                lambda lanes, _: self.again(observed, lanes, self.batch.starts[lanes], _NO_RULE),
            )


def refit(
    estimator: Estimator, problem: Problem, y: Responses, start: Vector, key: Key
) -> Solution:
    """A fit within another's solver or statistic, as of a jackknife. `problem` may have lanes.

    Compiled code makes one attempt, so its caller maps it `with_refits_retried`.
    """
    found = estimator._solve(problem, y, start, key)
    if namespace(start) is not np:
        return found
    # From so near a start, a singular information is the sample's own.
    has_failed = ~_is_final(Attempt(found, 0)) & (found.status != Status.UNIDENTIFIED)
    if not has_failed.any():
        return on_highest_peak(estimator, problem, y, found, key)
    if start.ndim == 1:
        return take(refit(estimator, problem, *with_lane((y, start, key))), 0)

    def attempt(failed: Lanes, last: Solution) -> Solution:
        def run(function: Any, variant: Problem, setting: Any, lanes: Lanes, inputs: tuple) -> Tree:
            return function((variant.of_lanes(failed[lanes]), setting), *inputs)

        batch = take(_Batch(y, None, key, start, start), failed)
        remedies = _Retries(problem, estimator, batch, run, run).remedies(falls_back=True)
        return retry(Attempt(last, np.zeros(len(failed), int)), remedies).found

    found = retry(found, [Remedy(lambda _: has_failed, attempt)])
    return on_highest_peak(estimator, problem, y, found, key)


def on_highest_peak(
    estimator: Estimator, problem: Problem, y: Responses, found: Solution, key: Key
) -> Solution:
    """A refit as `solve_many` would have left it, if the problem's `whole` asks for that."""
    if problem.whole is None or estimator._refits:
        return found
    if found.phi.ndim == 1:
        return take(on_highest_peak(estimator, problem, *with_lane((y, found, key))), 0)
    parts = replace(take(problem, 0), whole=None, shortcut=None).parts_of(Problem)
    bound = replace(problem.whole, **parts, estimator=estimator)
    weights = problem.likelihood.weights
    origins = np.broadcast_to(bound.origin, found.phi.shape)
    batch = _Batch(y, weights if weights.ndim > 1 else None, key, found.phi, origins)
    best = Attempt(found, np.zeros(len(y), int))
    return past_rivals(best, _Fits(bound, Host(bound.work), batch, True).rivals(best)).found


def with_refits_retried(
    mapper: Mapper,
    function: Callable[..., Tree],
    shared: tuple,
    inputs: tuple,
    has_failed: Callable[[Tree], Flag],
) -> Tree:
    """Map a function that calls `refit`, and again on the host where a compiled refit failed."""
    found = mapper(function, shared, inputs)
    host = mapper.for_retries(0)
    if mapper.on_host or not host.on_host:
        return found
    remedy = Remedy(has_failed, lambda lanes, _: host(function, shared, take(inputs, lanes)))
    return retry(found, [remedy])


def _needs_the_host(found: Solution) -> Flag:
    """Where a refit failed, or a correction went beyond its rule's reach."""
    is_beyond = (found.status == Status.OUTSIDE) & (found.error >= NO_DENSITY)
    return (found.resamples.failed > 0) | is_beyond


def _first_attempt(
    bound: Estimation, mapper: Mapper, inputs: tuple, may_fail: bool = False
) -> Solution:
    """By the shortcut, if there is one. What ends outside its box is solved afresh by the rule.

    So is what fails inside it, unless it `may_fail`, as one of many starts may.
    """
    estimator = bound.estimator
    reach = bound.controls.reach
    if not bound.has_shortcut or not estimator._takes_shortcut:
        shared = bound.problem, estimator
        return with_refits_retried(mapper, _solve, shared, inputs, _needs_the_host)
    inputs = *inputs, np.broadcast_to(reach, len(inputs[0]))
    bound = replace(bound, controls=bound.controls._replace(reach=reach.dtype.type(np.inf)))

    def falls_short(found: Solution) -> Flag:
        return ~(found.usable | may_fail) | ~bound.passes(found.error)

    return bound.by_shortcut(mapper, _solve_within, (estimator,), inputs, falls_short)


def fits_of(
    bound: Estimation,
    mapper: Mapper,
    y: Responses,
    weights: ByRow | None,
    start: Vector,
    keys: Key,
    origin: Vector | None = None,
    falls_back: bool = True,
) -> Task[Attempt]:
    """The task of fitting each of several data sets. Restarts begin at `origin` or `start`.

    With `falls_back`, an estimator that wanted expectations only for its standard errors takes the
    observed information where no rule is exact.
    """
    has_heights = bound.likelihood.has_loglik and not bound.traced
    if origin is None and has_heights and bound.likelihood.box is not None:
        start = warm_starts.clear_of_zero(bound, fetched(take(y, slice(1)))[0], start)
    starts = np.broadcast_to(start, (len(y), len(start)))
    origins = starts if origin is None else np.broadcast_to(origin, starts.shape)
    batch = _Batch(y, weights, keys, starts, origins)
    if has_heights and bound.estimator._refits and (host := mapper.for_retries(0)).on_host:
        y, weights = fetched(take((y, weights), slice(PILOT)))
        likelihood = bound.problem.reweighted(take(weights, 0)).likelihood
        landscape = Landscape(bound, likelihood, y[0], start)
        if landscape.is_simple:
            return _NearestFits(bound, mapper, batch, falls_back)
        if landscape.divides_samples(y):
            return _NearestFits(replace(bound, whole=bound), host, fetched(batch), falls_back)
    return (_Fits if has_heights else _NearestFits)(bound, mapper, batch, falls_back)


@dataclass(frozen=True)
class _NearestFits(Task[Attempt]):
    """The solutions that the batch's starts lead to, with every remedy."""

    bound: Estimation
    mapper: Mapper
    batch: _Batch
    falls_back: bool

    def attempt(self) -> Attempt:
        y, weights, keys, starts, _ = self.batch
        found = _first_attempt(self.bound, self.mapper, (y, weights, starts, keys))
        return Attempt(found, np.zeros(len(y), int))

    def remedies(self, first: Attempt) -> Iterator[Remedy]:
        """Those for failures, and then the search for other roots by each rule."""
        bound = self.bound
        start = self.batch.starts[0]

        @cache
        def is_penalised_at(phi: tuple[float, ...]) -> bool:
            return bool(bound.run(has_penalty, bound.estimator, np.array(phi, start.dtype)))

        def is_penalised(found: Solution) -> bool:
            return any(is_penalised_at(tuple(phi.tolist())) for phi in probes(start, found))

        def needs_search(found: Solution) -> Flag:
            maybe = may_have_others(bound, found)
            return may_have_others(bound, found, is_penalised(found)) if maybe.any() else maybe

        is_final = _is_final(first).all()
        if is_final and not needs_search(first.found).any():
            return
        retries = _Retries(bound.problem, bound.estimator, self.batch, self._run, self._on_host)

        def look_further(problem: Problem, level: int) -> Remedy:
            if level == 0 and problem.has_shortcut:
                width = self.mapper.steered(problem.likelihood.length)
                problem = replace(problem, searcher=Searcher(self._from_starts, width))

            def needed(last: Attempt) -> Flag:
                return needs_search(last.found) & last.found.converged & (last.refinements == level)

            def attempt(lanes: Lanes, last: Attempt) -> Attempt:
                thorough = problem.thorough(is_penalised(last.found))
                return retries.again(thorough, lanes, last.found.phi, level)

            return Remedy(needed, attempt, lambda again: again.found.converged)

        if not is_final:
            yield from retries.remedies(self.falls_back)
        rules = [retries.problem, *retries.problem.refinements()]
        yield from map(look_further, rules, range(len(rules)))

    def rivals(self, best: Attempt) -> Rivals | None:
        return None

    def _run(
        self, function: Any, variant: Problem, setting: Any, lanes: Lanes, inputs: tuple
    ) -> Tree:
        return self.mapper.for_retries(len(lanes))(function, (variant, setting), inputs)

    def _on_host(
        self, function: Any, variant: Problem, setting: Any, _: Lanes, inputs: tuple
    ) -> Tree:
        return self.mapper.for_retries(0)(function, (variant, setting), inputs)

    def _from_starts(self, problem: Problem, y: Responses, start: Vector) -> Solution:
        """A search's own fits, by the code of the first attempt."""
        if start.ndim == 1:
            return take(self._from_starts(problem, *with_lane((y, start))), 0)
        weights = problem.likelihood.variation(self.batch.weights, len(y))
        inputs = y, weights, start, self.batch.keys[np.zeros(len(y), int)]
        is_scattered = np.ndim(problem.controls.reach) > 0
        controlled = replace(self.bound, controls=problem.controls)
        return _first_attempt(controlled, self.mapper, inputs, may_fail=is_scattered)


class _Fits(_NearestFits):
    """The same, solved again wherever the likelihood has a higher peak."""

    def remedies(self, first: Attempt) -> Iterator[Remedy]:
        yield from super().remedies(first)
        yield Remedy(lambda _: True, lambda _, last: self._beyond_plateaus(last))

    def _beyond_plateaus(self, best: Attempt) -> Attempt:
        """Solutions that were stranded on level ground, solved again on any higher peak."""
        bound, batch = self.bound, self.batch
        met = plateaus(bound.problem, batch.y, best.found, batch.origins[0])
        stranded = np.flatnonzero(met.is_flat | met.wraps.any(1))
        for lanes in filter(len, np.split(stranded, [PILOT])):
            some = fetched(take(batch, lanes))
            likelihood = bound.problem.reweighted(some.weights).likelihood
            phi = best.found.phi[lanes]
            starts, has_others = beyond(likelihood, some.y, phi, some.origins, take(met, lanes))
            some = some._replace(starts=starts, origins=starts)
            lanes, some = take((lanes, some), np.isfinite(starts).all(1))
            if len(lanes):
                again = solve_many(
                    _NearestFits(bound, self.mapper.for_retries(len(lanes)), some, self.falls_back)
                )
                best = with_lanes_replaced(best, *take((lanes, again), _is_ended(again)))
            if not (has_others or met.wraps.any()):
                break
        return best

    def rivals(self, best: Attempt) -> Rivals | None:
        lanes = np.flatnonzero(best.found.as_refit == Status.CONVERGED)
        if not len(lanes):
            return None
        y, weights = take(fetched(take(self.batch[:2], lanes[:1])), 0)
        likelihood = self.bound.problem.reweighted(weights).likelihood
        landscape = Landscape(self.bound, likelihood, y, best.found.phi[lanes[0]])
        if landscape.is_simple:
            return None
        ascent = _Ascent(landscape, self.mapper, fetched(self.batch), self.falls_back)
        is_piloted = len(lanes) > PILOT and not landscape.is_treacherous
        return Rivals(lanes, ascent.step, is_piloted, ascent.homeward)

    def finished(self, best: Attempt) -> Attempt:
        return _at_limits(self.bound, self.batch, best)


def _at_limits(bound: Estimation, batch: _Batch, best: Attempt) -> Attempt:
    if type(bound.estimator) is not ML:
        return best
    lanes = np.flatnonzero(may_be_at_a_limit(bound.likelihood, best.found, batch.origins))
    if not len(lanes):
        return best
    y, weights, _, _, origins = fetched(take(batch, lanes))
    last = take(best, lanes)
    found = at_limits(bound.problem.reweighted(weights).likelihood, y, last.found, origins)
    return with_lanes_replaced(best, lanes, last._replace(found=found))


@dataclass(frozen=True)
class _Ascent:
    """Moves the solutions of a batch on to higher peaks."""

    landscape: Landscape
    mapper: Mapper
    batch: _Batch
    falls_back: bool

    def _from(self, bound: Estimation, mapper: Mapper, lanes: Lanes, starts: Vector) -> Attempt:
        batch = take(self.batch, lanes)._replace(starts=starts, origins=starts)
        return solve_many(_NearestFits(bound, mapper, batch, self.falls_back))

    def _gain(self, lanes: Lanes, starts: Vector, own: Solution) -> Scalar:
        """How much higher the peak near each start is than that of the lane's `own` solution."""
        judge = self.landscape.judge
        host = Host(judge.work)
        rival = self._from(judge, host, lanes, starts).found
        if not self.landscape.judges_itself:
            # An adjusted estimate lies off the top of its own hill.
            own = self._from(judge, host, lanes, own.phi).found
        gain = rival.loglik + rival.penalty - own.loglik - own.penalty
        return np.where(rival.as_refit == Status.CONVERGED, gain, -np.inf)

    @quietly
    def _is_density(self, lanes: Lanes, phi: Vector) -> Flag:
        y, weights, *_ = take(self.batch, lanes)
        problem = self.landscape.bound.problem.reweighted(weights).anchored(phi)
        return problem.moments(phi, y).error <= NO_DENSITY

    def _moved(
        self, last: Attempt, lanes: Lanes, starts: Vector, gain: Scalar
    ) -> tuple[Attempt, Flag]:
        """Those lanes solved from their higher peaks, and where that led to another solution.

        Where it did not, and the data rule the lower peak out, the estimator has no solution.
        """
        again = self._from(self.landscape.bound, self.mapper.for_retries(len(lanes)), lanes, starts)
        own = last.found
        has_moved = again.found.as_refit == Status.CONVERGED
        se = np.nan_to_num(abs(diagonal(own.cov)) ** 0.5)
        has_moved &= (abs(again.found.phi - own.phi) > _SAME_ROOT * se).any(1)
        is_ruled_out = chi_square_tail(2 * gain, starts.shape[1]) < _RULED_OUT
        if len(lost := np.flatnonzero(is_ruled_out & _has_lost_its_rule(again))):
            # A height where the formula is no density, as at a negative scale, is no evidence.
            is_ruled_out[lost] = self._is_density(lanes[lost], starts[lost])
        status = np.where(is_ruled_out, np.int32(Status.NOT_CONVERGED), own.status)
        return select(has_moved, again, last._replace(found=own._replace(status=status))), has_moved

    def step(self, best: Attempt, lanes: Lanes) -> tuple[Attempt, Lanes, bool]:
        """The batch after one search of `lanes`, those that moved, and if any had another peak."""
        y, weights, _, _, origins = take(self.batch, lanes)
        has_rivals = False
        moved = lanes[:0]
        for starts in self.landscape.rivals(weights, y, take(best.found, lanes), origins):
            chosen, starts = take((lanes, starts), np.isfinite(starts).all(1))
            if len(chosen):
                has_rivals = True
                gain = self._gain(chosen, starts, take(best.found, chosen))
                chosen, starts, gain = take((chosen, starts, gain), gain > by_precision(*HIGHER))
            if len(chosen):
                again, has_moved = self._moved(take(best, chosen), chosen, starts, gain)
                best = with_lanes_replaced(best, chosen, again)
                moved = np.union1d(moved, chosen[has_moved])
        return best, moved, has_rivals

    def homeward(self, best: Attempt) -> Attempt:
        """Of peaks that are equally high, as a sine's are, the one nearest the start."""
        lanes = np.flatnonzero(self.landscape.may_have_twins(best.found, self.batch.origins))
        if len(lanes):
            y, weights, _, _, origins = take(self.batch, lanes)
            starts = self.landscape.twins(weights, y, take(best.found, lanes), origins)
            lanes, starts = take((lanes, starts), np.isfinite(starts).all(1))
        if not len(lanes):
            return best
        again = self._from(self.landscape.bound, self.mapper.for_retries(len(lanes)), lanes, starts)
        gap = abs(again.found.loglik - best.found.loglik[lanes])
        is_twin = again.found.converged & (gap < by_precision(*_EQUALLY_HIGH))
        return with_lanes_replaced(best, *take((lanes, again), is_twin))


def lower_peaks(
    bound: Estimation, y: Responses, found: Solution, keys: Key
) -> tuple[Lanes, Solution]:
    """Data sets, each as often as it has a peak beside its estimate's, and the solutions there."""
    lanes = np.flatnonzero(found.converged)
    none = lanes[:0], take(found, lanes[:0])
    if not (len(lanes) and not bound.traced and bound.likelihood.has_loglik):
        return none
    landscape = Landscape(bound, bound.likelihood, y[lanes[0]], found.phi[lanes[0]])
    is_piloted = len(lanes) > PILOT and not landscape.is_treacherous
    if is_piloted and not len(landscape.lesser(*take((y, found), lanes[:PILOT]))[0]):
        return none
    chosen, starts = landscape.lesser(*take((y, found), lanes))
    if not len(lanes := lanes[chosen]):
        return none
    batch = _Batch(y[lanes], None, keys[lanes], starts, starts)
    others = solve_many(_NearestFits(bound, Host(bound.work), batch, falls_back=True)).found
    return take((lanes, others), others.converged)
