"""What a study does with each chunk of data: fit, then make intervals and tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from autobias.core.shapes import Array, Components, Count, Flag, Key, Responses, Scalar
from autobias.core.status import Status
from autobias.estimation.bound import Estimation
from autobias.estimation.resampling import count_refits
from autobias.estimation.solving import solve_many
from autobias.inference import adjusted, intervals, resampled, tests, zeros
from autobias.inference.cases import Cases
from autobias.inference.targets import Target, selection
from autobias.likelihood.parameters import Layout
from autobias.simulation.quantities import Columns, Studied, side_by_side

# Along the paths to both limits.
_FITS_FOR_AN_INTERVAL = 10


class Outcome(NamedTuple):
    """One method's results, with the replicates first. Limits are `[parameters, levels, 2]`.

    `observed` marks standard errors from the observed information where the expected was wanted.
    """

    estimates: Components
    se: Components
    status: Count
    limits: dict[str, Array]
    pvalues: dict[str, Scalar]
    resamples: Array
    observed: Flag

    @property
    def on_edge(self) -> Flag:
        """Which replicates have an estimate on the boundary, and did not just stop there."""
        found = self.status == Status.BOUNDARY
        found[found] = ~np.isnan(self.estimates[found]).all(axis=1)
        return found


class AskedTest(NamedTuple):
    """A hypothesis, and how to test it."""

    null: Target
    kind: str
    alternative: str

    @property
    def label(self) -> str:
        """What a checkpoint knows it by."""
        return self.kind if self.alternative == "two-sided" else f"{self.kind}, {self.alternative}"


@dataclass(frozen=True)
class Request:
    """The inference that a study asks of every estimator."""

    layout: Layout
    levels: tuple[float, ...]
    intervals: tuple[str, ...]
    tests: Mapping[str, AskedTest]
    resamples: int
    quantities: tuple[Studied, ...] = ()

    @property
    def names(self) -> list[str]:
        """The parameters, and then the quantities."""
        return [*self.layout.names, *(n for s in self.quantities for n in s.functional.names)]

    @property
    def is_nested(self) -> bool:
        """Whether each replicate has a bootstrap of its own."""
        kinds = {*self.intervals, *(test.kind for test in self.tests.values())}
        return not kinds.isdisjoint({*resampled.METHODS, "bartlett"})

    @property
    def fits(self) -> int:
        """Roughly the fits that it adds to each replicate."""
        kinds = {"profile", "score", *adjusted.KINDS} & {*self.intervals}
        inverted = len(kinds) * _FITS_FOR_AN_INTERVAL * len(self.names) * len(self.levels)
        return 1 + inverted + self.resamples * self.is_nested


class Chunk(NamedTuple):
    """Some replicates' data in the user's terms and the engine's, and their raw keys."""

    data: Callable[[], Any]
    y: Responses
    keys: Key
    size: int
    # In the whole study.
    replicates: int


@dataclass(frozen=True)
class EstimatorProcedure:
    """Fits with one of the engine's estimators, starting at the truth."""

    bound: Estimation
    request: Request

    @property
    def fits(self) -> int:
        return self.bound.estimator.fits * self.request.fits

    def work(self, replicates: int) -> int:
        """A measure of the time that it takes on a CPU."""
        return self.bound.long_run_work(replicates, self.request.fits)

    def __call__(self, chunk: Chunk) -> Outcome:
        bound = self.bound
        request = self.request
        mapper = partial(bound.mapper, chunk.replicates, chunk.size)
        attempt = solve_many(bound, mapper(), chunk.y, None, bound.warm_start, chunk.keys)
        found = attempt.found
        observed = attempt.fell_back
        if (
            bound.expectation is None
            and bound.estimator.uses_expectation
            and not (bound.estimator.sandwich or bound.kind.takes_observed)
        ):
            observed = found.converged
        cases = Cases(bound, mapper(request.fits), chunk.y, found, chunk.keys)
        target = selection(request.layout, slice(None))
        probabilities = np.concatenate(
            [intervals.tail_probabilities(level) for level in request.levels]
        )
        counts = np.stack(found.resamples, axis=1)
        refits = None
        if set(request.intervals) & set(resampled.METHODS):
            refits = intervals.nested_refits(cases, request.resamples)
            nested = count_refits(refits.solutions.as_refit, found.converged[:, None])
            counts = counts + np.stack(nested, axis=1)
        columns = partial(
            Columns, cases, draws=request.resamples, probabilities=probabilities, refits=refits
        )
        targets = {id(s.functional.target): s.functional.target for s in request.quantities}
        shared = {number: columns(quantity) for number, quantity in targets.items()}
        estimates, se, limits = side_by_side(
            [
                (columns(target), "plugin", None),
                *((shared[id(s.functional.target)], s.method, s.scale) for s in request.quantities),
            ],
            [kind for kind in request.intervals if kind != "wald"],
        )
        pvalues = {}
        for name, (null, kind, side) in request.tests.items():
            inside = zeros.just_inside(cases, kind, null)
            tested = tests.statistics(cases, kind, inside, request.resamples)
            pvalues[name] = tested.p_values(len(null.shift), side)
        return Outcome(estimates, se, found.status, limits, pvalues, counts, observed)
