"""What a study does with each chunk of data: fit, then make intervals and tests.

Quantities are further columns after the parameters'.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from autobias.core.arrays import by_precision, take
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Components, Count, Flag, Key, Matrix, Responses, Scalar
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel, Estimation, FittedModel
from autobias.estimation.resampling import count_refits
from autobias.estimation.sandwich import read_clusters
from autobias.estimation.solution import Solution
from autobias.estimation.solving import fits_of
from autobias.inference import functionals, higher_order, intervals, quantities, resampled, zeros
from autobias.inference.cases import Cases
from autobias.inference.covariance import robust_covariance
from autobias.inference.functionals import Functional, expand, limits_on_scale, values_at
from autobias.inference.leverage import LeverageOne, leverage_one, units_of
from autobias.inference.targets import Target, selection
from autobias.likelihood.parameters import Layout
from autobias.numerics.counting import Groups
from autobias.numerics.retry import solve_many

# The kind of interval that a study adds when a quantity has a scale.
SCALED_WALD = "scaled wald"

# Along the paths to both limits.
_FITS_FOR_AN_INTERVAL = 10
# A covariance may be singular below this ratio of its eigenvalues, by precision.
_SINGULAR = 1e-8, 1e-4


class Studied(NamedTuple):
    """A quantity, how it is estimated, the scale of its Wald intervals, and any known range."""

    functional: Functional
    method: str = "plugin"
    scale: Any = None
    bounds: Any = None


class Columns:
    """One function's estimates and limits in a chunk, each computed once however often asked."""

    def __init__(
        self, cases: Cases, target: Target, draws: int, probabilities: np.ndarray, refits: Any
    ) -> None:
        self._cases = cases
        self._target = target
        self._draws = draws
        self._probabilities = probabilities
        self._refits = refits
        # A cache of bound methods would be a cycle, and hold each chunk until it is collected.
        self._known = dict[tuple, Any]()

    def _once(self, function: Callable[..., Any], name: str) -> Any:
        if (key := (function, name)) not in self._known:
            self._known[key] = function(self, name)
        return self._known[key]

    def estimates(self, method: str) -> tuple[np.ndarray, np.ndarray]:
        return self._once(Columns._estimates, method)

    def limits(self, kind: str) -> np.ndarray:
        return self._once(Columns._limits, kind)

    @cached_property
    def _plugin(self) -> tuple[np.ndarray, np.ndarray]:
        return intervals.plug_in(self._target, self._cases.bound.coordinates, self._cases.found)

    @property
    def _is_finite(self) -> Flag:
        return self._cases.found.as_refit == Status.CONVERGED

    @cached_property
    def _median(self) -> tuple[np.ndarray, np.ndarray]:
        return quantities.median_estimates(self._cases, self._target)

    def _simulated(self, probabilities: Any = ()) -> list[np.ndarray]:
        """Means, standard deviations and limits; NaN where τ is not finite at some draw."""
        parts = [
            quantities.summarise_draws(values, probabilities)
            for values in quantities.simulated(self._cases, self._target, self._draws)
        ]
        *summaries, lost = map(np.concatenate, zip(*parts, strict=True))
        for summary in summaries:
            summary[(lost > 0) | ~self._cases.found.converged[:, None]] = np.nan
        return summaries

    def _estimates(self, method: str) -> tuple[np.ndarray, np.ndarray]:
        value, se = self._median if method == "median" else self._plugin
        if method == "simulation_average":
            value, se, _ = self._simulated()
        elif method == "corrected":
            bias = quantities.coefficient_bias(self._cases)
            taylor = quantities.expansion(self._cases, self._target, bias)
            with np.errstate(invalid="ignore"):
                value = value - taylor.shifted - taylor.transformation_bias
        if self._target.function is None:
            return value, se
        usable = np.isfinite(value) & self._is_finite[:, None]
        return np.where(usable, value, np.nan), np.where(usable, se, np.nan)

    def _limits(self, kind: str) -> np.ndarray:
        if kind == "simulation":
            return self._simulated(self._probabilities)[2]
        return intervals.limits(self._cases, kind, self._target, self._probabilities, self._refits)

    def scaled_limits(self, method: str, scale: Any) -> np.ndarray:
        if scale is None:
            return intervals.wald_limits(*self.estimates(method), self._probabilities)
        centre = self.estimates("plugin" if method == "corrected" else method)
        return limits_on_scale(scale, *centre, self._probabilities)


def side_by_side(
    columns: Sequence[tuple[Columns, str, Any]], kinds: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Estimates, standard errors and limits for each `(columns, method, scale)`."""
    pairs = (part.estimates(method) for part, method, _ in columns)
    value, se = map(np.hstack, zip(*pairs, strict=True))
    limits = {}
    for kind in kinds:
        found = np.concatenate(
            [
                part.scaled_limits(method, scale) if kind == SCALED_WALD else part.limits(kind)
                for part, method, scale in columns
            ],
            axis=1,
        )
        limits[kind] = found.reshape(*found.shape[:2], -1, 2)
    return value, se, limits


def with_plugins(outcome: Any, studied: Sequence[Studied]) -> Any:
    """The outcome of a user's function, with τ of its estimates. These have no standard error."""
    if not studied:
        return outcome
    finite = np.isfinite(outcome.estimates).all(axis=1, keepdims=True)
    values = np.hstack([values_at(s.functional.target, outcome.estimates) for s in studied])
    values = np.where(finite & np.isfinite(values), values, np.nan)

    def widened(array: np.ndarray) -> np.ndarray:
        widths = [(0, values.shape[1] * (axis == 1)) for axis in range(array.ndim)]
        return np.pad(array, widths, constant_values=np.nan)

    return outcome._replace(
        estimates=np.hstack([outcome.estimates, values]),
        se=widened(outcome.se),
        limits={kind: widened(limits) for kind, limits in outcome.limits.items()},
    )


def out_of_range(
    studied: Studied, theta: np.ndarray, estimates: np.ndarray, box: Any, free: np.ndarray
) -> np.ndarray:
    """For each component, how many corrected `estimates` are values that no parameters give.

    Unless the range is known, it is sought along lines through the replicates' own parameters, in
    those that are `free`.
    """
    plugin = values_at(studied.functional.target, theta)
    if studied.bounds is not None:
        return functionals.outside(estimates, plugin, *studied.bounds).sum(axis=0)
    centre = np.median(theta, axis=0)
    spread = np.median(np.abs(theta - centre), axis=0)
    axes = np.diag(np.where(spread > 0, spread, np.ptp(theta, axis=0) + np.abs(centre) / 10))[free]
    reached = np.vstack([plugin, functionals.reachable(studied.functional, centre, axes, box)])
    low = np.nanmin(reached, axis=0)
    high = np.nanmax(reached, axis=0)
    return functionals.outside(estimates, plugin, low, high).sum(axis=0)


_ADDED_BY = {"simulation_average": "simulation", "corrected": "correction", "median": "correction"}


def split_errors(
    studied: Studied, theta: np.ndarray, estimates: np.ndarray, truth: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """For each source of bias, numbers `[replicates, components]` whose mean is that bias.

    τ(E θ̂) is linearised about the mean estimate, which leaves its mean as it is and gives it the
    right Monte Carlo error.
    """
    target = studied.functional.target
    centre = theta.mean(axis=0)
    taylor = expand(target, centre[None], np.eye(len(centre))[None])
    at_mean = taylor.value + (theta - centre) @ taylor.slopes[0]
    plugin = values_at(target, theta)
    yield "coefficient", at_mean - truth
    yield "transformation", plugin - at_mean
    if studied.method != "plugin":
        yield _ADDED_BY[studied.method], estimates - plugin
    yield "total", estimates - truth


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


# Gives the solutions of some data sets another covariance, for Wald inference.
CovarianceAdjustment = Callable[[Estimation, Responses, Solution, Key], Solution]


class Sandwiched(NamedTuple):
    """A robust covariance for every replicate, as `Fit.robust` makes it.

    Attributes:
        clusters: A label for each row; or once it is bound, their `Groups`.
        parameters: How many the degrees of freedom lose.
    """

    kind: str
    clusters: Any
    parameters: float

    def bound_to(self, bound: BoundModel) -> "Sandwiched":
        if self.clusters is None:
            return self._replace(clusters=bound.likelihood.units)
        return self._replace(clusters=read_clusters(self.clusters, bound, "The fit's clusters"))

    def applied(self, bound: Estimation, y: Responses, found: Solution) -> Solution:
        """The solutions with that covariance, which is NaN where there is none."""
        cov = np.full_like(found.cov, np.nan)
        df_resid = np.sum(bound.likelihood.weights) - self.parameters
        for lane in np.flatnonzero(found.converged | found.on_edge).tolist():
            with suppress(AutobiasError):
                fitted = bound.kind.finished(_fit_of(bound, y, found, lane))
                cov[lane] = robust_covariance(fitted, self.kind, self.clusters, df_resid)
        return found._replace(cov=cov)


def _fit_of(bound: Estimation, y: Responses, found: Solution, lane: int) -> FittedModel:
    own = np.asarray(take(y, np.array([lane])))[0]
    data = bound.data._replace(y=bound.for_user(own))
    return replace(bound, y=own, data=data).with_solution(take(found, lane))


def _leverages_of_one(
    bound: Estimation, y: Responses, found: Solution, cov: Matrix, units: Groups | None
) -> dict[int, LeverageOne]:
    """For each replicate that has any, the directions that its sandwich `cov` misses.

    Those of the design show in the first. Any that the responses cause leave `cov` singular.
    """
    lanes = np.flatnonzero((found.converged | found.on_edge) & np.isfinite(cov).all((1, 2)))

    def of(lane: int) -> LeverageOne | None:
        return leverage_one(_fit_of(bound, y, found, lane), units, cov[lane])

    if len(lanes) and of(lanes[0]) is None:
        sizes = np.linalg.eigvalsh(cov[lanes])
        typical = np.median(sizes[:, -1])
        lanes = lanes[sizes[:, 0] <= by_precision(*_SINGULAR) * typical]
    return {lane: lone for lane in lanes.tolist() if (lone := of(lane))}


@dataclass(frozen=True)
class Request:
    """The inference that a study asks of every estimator.

    Attributes:
        is_as_written: Whether the truth's flat order is the one in which the user wrote it.
    """

    layout: Layout
    levels: tuple[float, ...]
    intervals: tuple[str, ...]
    tests: Mapping[str, AskedTest]
    resamples: int
    quantities: tuple[Studied, ...] = ()
    is_as_written: bool = True
    robust: Sandwiched | None = None
    cov_adjustment: CovarianceAdjustment | None = None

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
        kinds = {"profile", "score", *higher_order.KINDS} & {*self.intervals}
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
    """Fits with one of the engine's estimators, as `fit` would from a start at the truth."""

    bound: Estimation
    request: Request

    def __post_init__(self) -> None:
        self.bound.kind.check_identified(self.bound)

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
        attempt = solve_many(fits_of(bound, mapper(), chunk.y, None, bound.warm_start, chunk.keys))
        found = attempt.found
        observed = attempt.fell_back
        if (
            bound.expectation is None
            and bound.estimator.uses_expectation
            and not (bound.estimator.sandwich or bound.kind.takes_observed)
        ):
            observed = found.converged
        if request.robust is not None:
            found = request.robust.applied(bound, np.asarray(chunk.y), found)
        if bound.plan.lacks_information:
            found = found._replace(cov=found.cov * np.nan)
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

        def table(cases: Cases, kinds: list[str]) -> tuple[Components, Components, dict]:
            columns = partial(
                Columns, cases, draws=request.resamples, probabilities=probabilities, refits=refits
            )
            targets = {id(s.functional.target): s.functional.target for s in request.quantities}
            shared = {number: columns(quantity) for number, quantity in targets.items()}
            rest = (
                (shared[id(s.functional.target)], s.method, s.scale) for s in request.quantities
            )
            return side_by_side([(columns(target), "plugin", None), *rest], kinds)

        estimates, se, limits = table(cases, [kind for kind in request.intervals if kind != "wald"])
        adjusted = cases
        if request.cov_adjustment is not None:
            # As in a fit, inference that refits keeps the estimator's own covariance.
            y, keys = np.asarray(chunk.y), np.asarray(chunk.keys)
            adjusted = replace(cases, found=request.cov_adjustment(bound, y, found, keys))
            kinds = [kind for kind in limits if kind in ("simulation", SCALED_WALD)]
            estimates, se, others = table(adjusted, kinds)
            limits |= others
        pvalues = {
            name: zeros.p_values(
                adjusted if kind == "wald" else cases, kind, null, side, request.resamples
            )
            for name, (null, kind, side) in request.tests.items()
        }
        outcome = Outcome(estimates, se, found.status, limits, pvalues, counts, observed)
        if request.robust is None and not bound.estimator.sandwich:
            return outcome
        units = request.robust.clusters if request.robust else units_of(bound)
        gaps = _leverages_of_one(bound, chunk.y, attempt.found, found.cov, units)
        return self._blanked(outcome, found, gaps) if gaps else outcome

    def _blanked(
        self, outcome: Outcome, found: Solution, gaps: Mapping[int, LeverageOne]
    ) -> Outcome:
        """Without the errors, intervals and tests that each replicate's sandwich cannot give."""
        request = self.request
        outcome = jax.tree.map(np.array, outcome)
        # Samples from the model show every error.
        drawn = {"percentile", "basic", "bca"} if self.bound.kind.can_draw(self.bound) else set()
        for lane, lone in gaps.items():
            theta = self.bound.coordinates.to_theta(found.phi[lane])
            others = (lone.components(s.functional.target, theta) for s in request.quantities)
            is_lone = np.hstack([lone.parameters, *others])
            for part in outcome.se, *(v for k, v in outcome.limits.items() if k not in drawn):
                part[lane, is_lone] = np.nan
            for name, test in request.tests.items():
                if lone.spoils(test.null.linearised(theta)[1]):
                    outcome.pvalues[name][lane] = np.nan
        return outcome
