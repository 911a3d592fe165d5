"""Fitted data sets awaiting inference: the one of a fit, or a chunk of a study's replicates."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from autobias.batch.mapping import Host, Mapper
from autobias.batch.resident import fetched
from autobias.core.arrays import namespace, take, with_lane
from autobias.core.errors import AutobiasError, ExpectationError
from autobias.core.random import raw_words
from autobias.core.shapes import Array, Flag, Key, Responses, Theta, Tree
from autobias.estimation.bound import Estimation, FittedModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.ml import ML
from autobias.estimation.planning import planned_once, required
from autobias.estimation.roots import may_have_others, probes
from autobias.estimation.solution import Solution
from autobias.estimation.solving import fits_of, lower_peaks, with_refits_retried
from autobias.inference import higher_order
from autobias.likelihood.design import Coordinates
from autobias.numerics.retry import Remedy, retry, solve_many

_MOST_REFINEMENTS = 2


class Located(NamedTuple):
    """Solutions without their model or data, which is all that Wald inference needs."""

    coordinates: Coordinates
    found: Solution
    keys: Key

    @property
    def estimates(self) -> Theta:
        return estimates(self.coordinates, self.found)


@dataclass(frozen=True)
class Cases:
    """Data sets with their solutions, as NumPy arrays with the data sets first."""

    bound: Estimation
    mapper: Mapper
    y: Responses
    found: Solution
    keys: Key

    @property
    def coordinates(self) -> Coordinates:
        return self.bound.coordinates

    @cached_property
    def estimates(self) -> Theta:
        """In the user's parameters, with infinite estimates as ±∞."""
        return estimates(self.bound.coordinates, self.found)

    def map(
        self,
        function: Callable[..., Array],
        bound: Estimation,
        *shared: Tree,
        restricts: bool = False,
        maximises: bool = False,
        has_failed: Callable[[Array], Flag] = lambda _: False,
    ) -> np.ndarray:
        """`function((bound, *shared), y, solution, key)` for each case.

        Restricted fits lie far from where the rule was chosen, so cases that give NaN are tried
        again with finer rules. Where it `maximises`, it seeks other maxima as a fit does. Where
        all that it does is `restricts`, and there is a shortcut, the host steers and the mapper
        takes only the restricted fits, so that none waits for the slowest path. An accelerator
        would wait for the host instead, so it takes whole paths, unless they look further. One
        that refits samples says where some refit `has_failed`, which calls for finer rules too.
        """
        inputs = self.y, self.found, self.keys
        usable = self.found.is_result
        needs_search = may_have_others(bound, self.found, penalised=True) & usable & maximises

        def remedy(variant: Estimation, concerned: Flag, if_lost: bool) -> Remedy:
            def attempt(lanes: Array, last: np.ndarray) -> np.ndarray:
                mapper = self.mapper.for_retries(len(lanes))
                found = run(variant, mapper, take(inputs, lanes), not if_lost)
                return np.where(np.isnan(found) & if_lost, last, found)

            def needed(found: np.ndarray) -> Flag:
                return concerned & (not if_lost or _has_gaps(found) | has_failed(found))

            return Remedy(needed, attempt)

        def run(variant: Estimation, mapper: Mapper, inputs: tuple, is_first: bool) -> Array:
            is_steered = is_first and restricts and variant.has_shortcut and variant.on_host
            if is_steered and (variant.looks_further or not self.mapper.takes_whole_paths):
                variant, mapper = replace(variant, restricter=self.mapper), Host(variant.work)
            return with_refits_retried(
                mapper, function, (variant.problem, *shared), inputs, has_failed
            )

        bound = bound.for_many()
        wider = bound.thorough()
        remedies = [remedy(wider, needs_search, False)]
        for base, concerned in (bound, usable & ~needs_search), (wider, needs_search):
            remedies += [remedy(r, concerned, True) for r in base.refinements()[:_MOST_REFINEMENTS]]
        if maximises and bound.expectation and not bound.estimator.needs_expectation:
            # A plain likelihood ratio wanted expectations only to steer by.
            remedies.append(remedy(replace(bound, expectation=None), usable, True))
        # Searches from a fit that failed would only wander, so a sound one stands in for it.
        sound = take(inputs, np.where(usable, np.arange(len(usable)), usable.argmax()))
        results = retry(np.array(run(bound, self.mapper, sound, True)), remedies)
        results[~usable] = np.nan
        return results

    @cached_property
    def on_lower_peaks(self) -> tuple[Array, "Cases"]:
        """Cases, each as often as its likelihood has another peak, and the same solved there."""
        y = fetched(self.y)
        lanes, found = lower_peaks(self.bound, y, self.found, self.keys)
        return lanes, Cases(self.bound, Host(self.bound.work), y[lanes], found, self.keys[lanes])

    def for_adjusting(self, kind: str) -> "Cases":
        """The same data sets fitted by ML, with the rule that r* or Lawley's factor needs."""
        bound = higher_order.prepared(self.bound, kind)
        return replace(self, bound=bound.with_estimator(ML()), found=self._by_ml)

    @cached_property
    def _by_ml(self) -> Solution:
        bound = self.bound
        if type(bound.estimator) is ML:
            return self.found
        # Neither statistic uses the fit's own expected information.
        by_ml = replace(bound, expectation=None).with_estimator(ML())
        fits = fits_of(by_ml, self.mapper, self.y, None, bound.warm_start, self.keys)
        return solve_many(fits).found

    def solver(self) -> Estimator:
        return as_solver(self.bound)

    def maximiser(self) -> Estimator:
        return as_maximiser(self.bound, self.found)


def as_solver(bound: Estimation) -> Estimator:
    """The estimator, if it is the root of equations."""
    estimator = bound.estimator
    if not estimator.has_equations:
        raise AutobiasError(
            f"method={estimator.name!r} corrects another estimate, so it has neither an "
            "adjusted score nor a penalised likelihood. Use Wald or bootstrap inference, or "
            'fit with method="mean".'
        )
    return estimator


def as_maximiser(bound: Estimation, found: Solution | None = None) -> Estimator:
    """The estimator as the maximiser of a penalised likelihood, if it is one."""
    solver = as_solver(bound)
    points = probes(bound.warm_start, found)
    maximiser = next(filter(None, (solver.as_maximiser(bound, phi) for phi in points)), None)
    offer = 'Use the adjusted score in its place, with method="score".'
    if maximiser is None:
        raise AutobiasError(
            f"method={bound.estimator.name!r} has no penalised likelihood for this model, "
            f"so there is no likelihood ratio. {offer}"
        )
    if maximiser.sandwich:
        try:
            required(planned_once(bound))
        except ExpectationError as error:
            raise AutobiasError(
                f"A likelihood ratio needs a true likelihood, and this objective could not be "
                f"shown to be one. {offer}"
            ) from error
    return maximiser


def check_ratio(bound: Estimation, found: Solution | None = None) -> None:
    """Refuse a likelihood ratio test that the estimator does not have."""
    if not bound.estimator._rescales_ratio:
        as_maximiser(bound, found)


def _has_gaps(results: np.ndarray) -> Flag:
    return np.isnan(results).reshape(len(results), -1).any(axis=1)


def estimates(coordinates: Coordinates, found: Solution) -> Theta:
    """Solutions in the user's parameters: ±∞ or NaN where the estimate is infinite."""
    xp = namespace(found.drift)
    finite = found.drift == 0
    theta = xp.where(xp.isnan(found.edge), coordinates.to_theta(found.phi), found.edge)
    return xp.where(finite, theta, (found.drift + finite) * np.inf)


def single_case(bound: FittedModel, key: Any = None) -> Cases:
    """A fit as a batch of one."""
    parts = bound.y, bound.solution, raw_words(0 if key is None else key)
    return Cases(bound, bound.mapper(), *with_lane(parts))
