"""Rules that also vouch for the score's fourth or fifth moments, and the limits of their use."""

from dataclasses import replace

from autobias.core.arrays import by_precision
from autobias.core.errors import AutobiasError, ExpectationError
from autobias.estimation.bound import Bound, BoundModel
from autobias.estimation.kind import Feature
from autobias.estimation.simulation_error import heavy_tails
from autobias.expectation.diagnosis import lacking_moment
from autobias.tensors.second_order import MOST_PREDICTORS
from autobias.tensors.whitened import MOST_PARAMETERS

_REMEDY = "Use a first-order method, or a bootstrap."


def check_cubes(bound: BoundModel, what: str) -> None:
    """Refuse a model whose cumulants cannot be summed over rows and held."""
    bound.require(Feature.SECOND_ORDER, what)
    if (size := bound.likelihood.size) > MOST_PARAMETERS:
        raise AutobiasError(
            f"{what} holds third cumulants, so {size:,} free parameters are past its limit of "
            f"{MOST_PARAMETERS}. {_REMEDY}"
        )


def check_second_order(bound: BoundModel, what: str) -> None:
    """`check_cubes`, and refuse too many fourth derivatives."""
    check_cubes(bound, what)
    if (count := len(bound.likelihood.design.offset)) > MOST_PREDICTORS:
        raise AutobiasError(
            f"{what} takes fourth derivatives in each row's linear predictors, or in theta where "
            f"it has none. {count:,} of those are past the limit of {MOST_PREDICTORS}. {_REMEDY}"
        )


def with_moments(bound: Bound, moment: int, what: str) -> Bound:
    """A model that has expectations, with a rule whose checks reach this moment of the score."""
    expectation, prober = bound.expectation, bound.plan.prober
    if expectation is None:
        raise AutobiasError(f'{what} needs expectations, which expectation="observed" leaves out.')
    if expectation.moment >= moment:
        return bound
    if (
        bound.is_random
        and not bound.traced
        and (heavy := heavy_tails(bound, bound.opening, moment))
    ):
        raise ExpectationError(f"{what} needs the score's moments of order {moment}. {heavy}")
    if prober is None:
        return replace(bound, expectation=expectation.for_moment(moment))
    trial = prober.for_moment(moment)
    if trial.error > max(by_precision(1e-5, 1e-2), expectation.limit):
        raise ExpectationError(
            f"{what} needs the score's moments of order {moment}. "
            f"{lacking_moment(prober, trial, moment)} {_REMEDY}"
        )
    return replace(bound, expectation=prober.expectation(trial).for_moment(moment))
