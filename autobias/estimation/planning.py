"""Asks a model's kind for expectations and draws, when an estimator or a purpose needs them."""

from contextlib import suppress
from dataclasses import replace

from autobias.core.arrays import by_precision
from autobias.core.errors import AutobiasError, ExpectationError
from autobias.core.shapes import Key, Vector
from autobias.estimation.bound import Bound, BoundModel, Estimation, FittedModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.kind import NOT_ASKED, Feature, Plan
from autobias.expectation import diagnosis
from autobias.expectation.diagnosis import lacking_moment
from autobias.expectation.selection import exact_enough
from autobias.likelihood.model import Model, MonteCarlo, rule_settings
from autobias.tensors.second_order import MOST_PREDICTORS
from autobias.tensors.whitened import MOST_PARAMETERS

_REMEDY = "Use a first-order method, or a bootstrap."
# The error allowed in moments past the third, in float64 and float32. They enter only corrections.
_HIGHER_MOMENT_ERROR = 1e-5, 1e-2
# A rule this many times less exact than usual gives worse errors than the observed information.
_INEXACT = 10


def check_cubes(bound: BoundModel, what: str) -> None:
    """Refuse a model whose third cumulants are too many to hold."""
    if (size := bound.likelihood.size) > MOST_PARAMETERS:
        raise AutobiasError(
            f"{what} holds third cumulants, so {size:,} free parameters are past its limit of "
            f"{MOST_PARAMETERS}. {_REMEDY}"
        )


def check_second_order(bound: BoundModel, what: str) -> None:
    """Refuse a model that has no second-order expansion, or too large a one."""
    bound.require(Feature.SECOND_ORDER, what)
    check_cubes(bound, what)
    if (count := len(bound.likelihood.design.offset)) > MOST_PREDICTORS:
        raise AutobiasError(
            f"{what} takes fourth derivatives in each row's linear predictors, or in theta where "
            f"it has none. {count:,} of those are past the limit of {MOST_PREDICTORS}. {_REMEDY}"
        )


def with_moments(bound: Bound, moment: int, what: str) -> Bound:
    """A model that has expectations, with a rule whose checks reach this moment of the score."""
    if not bound.kind.has_distribution:
        return bound
    expectation = bound.expectation
    prober = bound.plan.prober
    if expectation is None:
        raise AutobiasError(f'{what} needs expectations, which expectation="observed" leaves out.')
    if expectation.moment >= moment:
        return bound
    if (
        bound.is_random
        and not bound.traced
        and (heavy := bound.kind.heavy_tails(bound, bound.warm_start, moment))
    ):
        raise ExpectationError(f"{what} needs the score's moments of order {moment}. {heavy}")
    if prober is None:
        return replace(bound, expectation=expectation.for_moment(moment))
    trial = prober.for_moment(moment)
    if trial.error > max(by_precision(*_HIGHER_MOMENT_ERROR), float(expectation.limit)):
        raise ExpectationError(
            f"{what} needs the score's moments of order {moment}. "
            f"{lacking_moment(prober, trial, moment)} {_REMEDY}"
        )
    return replace(bound, expectation=prober.expectation(trial).for_moment(moment))


def required(bound: Bound) -> Bound:
    """A planned model, using the rule that was chosen; or the error that says why there is none."""
    if bound.plan.obstacle is not None:
        raise bound.plan.obstacle
    return replace(bound, expectation=bound.plan.expectation)


def inexactness(bound: BoundModel, phi: Vector, error: float, moment: int = 3) -> str | None:
    """The warning that expectations up to this moment call for, given the error in their checks.

    Raises:
        ExpectationError: If they are simulated, and their error cannot be known.
    """
    if bound.is_random:
        if heavy := bound.kind.heavy_tails(bound, phi, moment):
            raise ExpectationError(heavy)
        return None
    if bound.plan.prober is None or error <= exact_enough():
        return None
    return diagnosis.inexact_message(bound.plan.prober, error)


def planned(bound: Bound, phi: Vector, key: Key | None = None, thrift: int = 1) -> Bound:
    """Choose a rule for parameters near `phi`. `thrift` divides the default Monte Carlo budget."""
    bound = replace(bound, warm_start=phi, plan=NOT_ASKED)
    try:
        return bound.with_plan(bound.kind.plan(bound, key, thrift))
    except ExpectationError as error:
        return bound.with_plan(Plan(None, obstacle=error))


def planned_once(bound: Bound) -> Bound:
    """The model as it was planned; or planned now, if its estimator had no use for that."""
    return planned(bound, bound.warm_start) if bound.plan is NOT_ASKED else bound


def planned_for(
    estimators: list[Estimator],
    bound: BoundModel,
    phi: Vector,
    key: Key | None = None,
    thrift: int = 1,
) -> BoundModel:
    """The model with a rule that serves these estimators, or the error that says why not."""
    needed = any(estimator.needs_expectation for estimator in estimators)
    is_used = needed or any(e.uses_expectation or e.needs_sampler for e in estimators)
    if not is_used or bound.kind.takes_observed:
        return replace(bound, warm_start=phi, plan=NOT_ASKED)
    if not needed and bound.kind.is_costly(bound):
        return replace(bound, warm_start=phi, plan=NOT_ASKED)
    bound = planned(bound, phi, key, thrift)
    return required(bound) if needed else bound


def noting_abrupt_end(bound: Bound, phi: Vector) -> Bound:
    """With any want of information at `phi` in its plan, though that has tried no exact rule."""
    plan = bound.plan
    if plan.prober is not None or plan.obstacle is not None:
        return bound
    plan = plan._replace(obstacle=bound.kind.abrupt_end(replace(bound, warm_start=phi)))
    return replace(bound, plan=plan) if plan.lacks_information else bound


def for_estimator(bound: BoundModel, estimator: Estimator) -> Estimation:
    """A planned model with what an estimator needs, and no more.

    One that needs only standard errors is better served by the observed information than by a
    rule that is inexact, or by simulation that was not asked for.
    """
    expectation = bound.plan.expectation
    if expectation is not None and not estimator.needs_expectation:
        unasked = expectation.rule.is_random and not isinstance(
            rule_settings(bound.model), MonteCarlo
        )
        unasked |= expectation.rule.is_costly
        inexact = bound.plan.prober is not None and expectation.limit > _INEXACT * exact_enough()
        expectation = None if unasked or inexact or not estimator.uses_expectation else expectation
    sampler = bound.kind.sampler(bound) if estimator.needs_sampler else None
    bound = replace(bound, expectation=expectation, sampler=sampler)
    if estimator._moment > 3:
        bound = with_moments(bound, estimator._moment, f"method={estimator.name!r}")
    return bound.with_estimator(estimator)


def with_sampler(bound: Bound) -> Bound:
    """The model, able to simulate."""
    return bound if bound.sampler else replace(bound, sampler=bound.kind.sampler(bound))


def settled_model(bound: BoundModel) -> Model:
    """The model with the support that its data show, so that it can be drawn from without them."""
    support = bound.model.support
    is_whole = support is not None and (support.parts or not bound.likelihood.response.shape)
    if is_whole or bound.model.sample is not None:
        return bound.model
    bound = planned_once(bound)
    bound.kind.sampler(bound)
    return bound.model


def needing_expectation(bound: Bound, purpose: str) -> Bound:
    """The model with the expectations that were planned, for a `purpose` that must have them."""
    if bound.expectation is not None or not bound.kind.has_distribution:
        return bound
    bound = planned_once(bound)
    if bound.plan.expectation is None or bound.plan.obstacle is not None:
        raise AutobiasError(f"{purpose} needs expectations under the model. {bound.plan.obstacle}")
    return replace(bound, expectation=bound.plan.expectation)


def needing_moments(bound: Bound, purpose: str) -> Bound:
    """`needing_expectation`, unless the observed information stands in."""
    return bound if bound.kind.takes_observed else needing_expectation(bound, purpose)


def with_exact_rule(fitted: FittedModel) -> FittedModel:
    """A fitted model with expectations if they can be exact and quick, and otherwise with none."""
    if fitted.expectation is None and not fitted.kind.is_costly(fitted):
        with suppress(ExpectationError):
            fitted = with_expectation(fitted)
    return replace(fitted, expectation=None) if fitted.is_random else fitted


def with_expectation(bound: FittedModel) -> FittedModel:
    """A fitted model with expectations at its estimate, which it may have done without."""
    return bound if bound.expectation else required(planned(bound, bound.solution.phi))
