"""Decides how a model's expectations will be taken, and how it will be simulated."""

from dataclasses import replace
from math import prod
from typing import Any

import numpy as np

from autobias.core.arrays import float_type, quietly
from autobias.core.errors import AutobiasError, ExpectationError
from autobias.core.memory import check_memory
from autobias.core.random import raw_words
from autobias.core.shapes import Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.higher_moments import with_moments
from autobias.estimation.integrating import at_some_draws, check_size, enumeration
from autobias.estimation.simulation_error import check_sampler, heavy_tails
from autobias.expectation import diagnosis
from autobias.expectation.clusters.enumerated import Enumerated
from autobias.expectation.clusters.normal import normal_rule
from autobias.expectation.clusters.simulated import ClusterSampler, Simulated, cluster_draws
from autobias.expectation.monte_carlo import Simulation, default_draws
from autobias.expectation.rule import Expectation
from autobias.expectation.sampler import CoupledSampler, OwnSampler, Sampler, derive_sampler
from autobias.expectation.selection import exact_enough, untried_expectation
from autobias.expectation.support_search import (
    AmbiguousSupportError,
    Choice,
    infer_support,
    try_support,
)
from autobias.expectation.vectors import NOT_LISTED, Outcomes, OutcomeSampler, enumerated
from autobias.likelihood.coupled import Coupled
from autobias.likelihood.density import trace_sample
from autobias.likelihood.domain import resolve
from autobias.likelihood.integrated import Integrated
from autobias.likelihood.model import Exact, MonteCarlo, rule_settings, with_support
from autobias.likelihood.support import real
from autobias.tracing.kernel import Kernel

_NO_DISTRIBUTION = (
    "A partial or conditional likelihood gives no distribution for each row, so it has only its "
    'observed information. Fit it, and read fit.cov; method="correction" subtracts the bias.'
)
NO_SAMPLER = (
    "A partial likelihood does not say how responses arise, and a conditional one draws only "
    "whole strata without weights. "
    'Bootstrap with kind="case", and give a study a source= that draws them.'
)


def required(bound: BoundModel) -> BoundModel:
    """A planned model, using the rule that was chosen; or the error that says why there is none."""
    if bound.obstacle is not None:
        raise bound.obstacle
    return replace(bound, expectation=bound.available)


def inexactness(bound: BoundModel, phi: Vector, error: float, moment: int = 3) -> str | None:
    """The warning that expectations up to this moment call for, given the error in their checks."""
    if bound.is_random and not bound.integrates:
        return heavy_tails(bound, phi, moment)
    if bound.prober is None or error <= exact_enough():
        return None
    return diagnosis.inexact_message(bound.prober, error)


def _own_sampler(bound: BoundModel) -> OwnSampler:
    """The model's sampler, checked against the shape of a response."""
    sample, _ = trace_sample(bound.model, bound.layout, bound.data.x, bound.data.n)
    drawn, wanted = sample.result.shape, bound.likelihood.response.shape
    if drawn != wanted:
        unit = "the whole data set" if bound.model.joint else "one observation"
        raise AutobiasError(
            f"The sampler returned shape {drawn}, but it must draw {unit}, of shape {wanted}."
        )
    return OwnSampler(bound.domain, Kernel(sample))  # type: ignore[arg-type]


def _chosen(bound: BoundModel, choice: Choice) -> BoundModel:
    if not diagnosis.is_tolerable(choice.prober, choice.trial):
        abrupt = diagnosis.abrupt_end(choice.prober)
        raise abrupt or ExpectationError(diagnosis.failure_message(*choice))
    model, available = (
        with_support(bound.model, choice.support),
        choice.prober.expectation(choice.trial),
    )
    return replace(bound, model=model, available=available, prober=choice.prober)


def _anchored(bound: BoundModel, expectation: Expectation) -> BoundModel:
    placed = replace(bound, expectation=expectation).run(_placed, bound.opening)
    return replace(bound, available=placed, prober=None)


def _placed(bound: BoundModel, phi: Vector) -> Expectation | None:
    return bound.anchored(phi).expectation


def _exact(bound: BoundModel, nodes: int | None) -> BoundModel:
    model, likelihood, phi = bound.model, bound.likelihood, bound.opening
    if model.joint or likelihood.response.shape:
        is_listed = not (model.joint or bound.traced or likelihood.is_score)
        if is_listed and (found := enumerated(model.support, likelihood, phi, bound.y)):
            return replace(bound, model=with_support(model, found[0]), available=found[1])
        kind = "dependent data" if model.joint else "a vector response"
        raise ExpectationError(
            f"Expectations for {kind} are taken by Monte Carlo, which needs a sampler: give "
            f'Model(..., sample=) and leave expectation="auto". {NOT_LISTED * is_listed}'
            f"{diagnosis.OTHER_ROUTES}"
        )
    if bound.traced:
        if model.support is None or bound.domain is None:
            raise ExpectationError(
                "Inside jit, vmap or grad the support cannot be inferred. Give Model(..., "
                "support=), or pass fit.model from an ordinary fit."
            )
        return _anchored(bound, untried_expectation(model.support, bound.domain, nodes))
    if model.support is not None:
        choice = try_support(
            model.support, likelihood, phi, bound.y, nodes or 0, domain=bound.domain
        )
        return _chosen(bound, choice)
    try:
        return _chosen(bound, infer_support(likelihood, phi, bound.y, nodes or 0))
    except AmbiguousSupportError as error:
        obstacle = None if error.agree else error
        return replace(_chosen(bound, error.choice), model=model, obstacle=obstacle, doubt=error)


def _monte_carlo(bound: BoundModel, draws: int | None, key: Any, thrift: int) -> BoundModel:
    if bound.absorbs:
        raise ExpectationError("Effects can be absorbed only where expectations are exact.")
    if bound.model.sample is None:
        bound = _exact(bound, None)
    sampler = sampler_of(bound)
    draws = draws or default_draws(bound.likelihood, thrift)
    # Each draw of one row has a key, a response and a log-density.
    least = draws * (8 + (prod(bound.likelihood.response.shape) + 1) * float_type().itemsize)
    check_memory(least, f"Monte Carlo with {draws:,} draws for each row", "Lower draws.")
    rule = Simulation(sampler, raw_words(0 if key is None else key), bound.opening, draws)
    limit = float_type().type(exact_enough())
    bound = _anchored(bound, Expectation(rule, sampler.domain, None, np.False_, limit))
    if not bound.traced:
        check_sampler(required(bound), bound.opening)
    return bound


def _by_rows(bound: BoundModel, likelihood: Integrated) -> tuple[BoundModel, Any, Sampler]:
    """The model with its support, any rule that is exact for its clusters, and their sampler."""
    model, is_normalised = bound.model, False
    domain: Any = bound.domain
    rule: Any = None
    rows: Any = None
    if model.support in (None, real) and (rule := normal_rule(likelihood, bound.y, bound.opening)):
        model, rows = with_support(model, real), rule.law
        domain = resolve(real, None, likelihood.length)
    elif not likelihood.response.shape:
        given, zero = at_some_draws(likelihood, bound.opening), np.zeros(1, float_type())
        found = required(_exact(replace(bound, likelihood=given, opening=zero), None))
        assert found.expectation is not None
        model, domain = found.model, found.expectation.domain
        rows = derive_sampler(found.expectation, given, zero)
        is_normalised = bool(found.expectation.normalised)
        rule = enumeration(likelihood, domain, isinstance(rule_settings(model), Exact))
    elif model.sample is None:
        raise ExpectationError("With random effects, a vector response needs Model(..., sample=).")
    rows = rows if model.sample is None else _own_sampler(bound)
    return replace(bound, model=model), rule, ClusterSampler(domain, rows, is_normalised)


@quietly
def _for_clusters(bound: BoundModel, settings: Any, key: Any, thrift: int) -> BoundModel:
    likelihood: Any = bound.likelihood
    check_size(likelihood)
    (bound, rule, sampler), phi = _by_rows(bound, likelihood), bound.opening
    if rule is None and isinstance(settings, Exact):
        raise ExpectationError(
            "These clusters are not normal, and have too many outcomes to list. Leave "
            'expectation="auto" for Monte Carlo.'
        )
    if rule is None or isinstance(settings, MonteCarlo):
        draws = getattr(settings, "draws", None) or cluster_draws(likelihood, thrift)
        least = 2 * draws * likelihood.members.sizes.sum() * float_type().itemsize
        check_memory(least, f"Monte Carlo with {draws:,} draws of each cluster", "Lower draws.")
        rule = Simulated(sampler, raw_words(0 if key is None else key), phi, draws)
    elif isinstance(rule, Enumerated):
        rule = rule.suited(likelihood, sampler.domain, phi)
    limit = float_type().type(10 * exact_enough())
    bound = replace(bound, available=Expectation(rule, sampler.domain, None, np.False_, limit))
    if rule.is_random and bound.model.sample is not None:
        check_sampler(required(bound), phi)
    return bound


def _unplanned(bound: BoundModel, phi: Vector) -> BoundModel:
    return replace(bound, opening=phi, available=None, prober=None, obstacle=None, doubt=None)


def planned(bound: BoundModel, phi: Vector, key: Any = None, thrift: int = 1) -> BoundModel:
    """Choose a rule for parameters near `phi`. `thrift` divides the default Monte Carlo budget."""
    bound, settings = _unplanned(bound, phi), rule_settings(bound.model)
    if isinstance(bound.likelihood, Coupled):
        return replace(bound, obstacle=ExpectationError(_NO_DISTRIBUTION))
    try:
        if bound.integrates:
            return _for_clusters(bound, settings, key, thrift)
        if isinstance(settings, MonteCarlo):
            return _monte_carlo(bound, settings.draws, key, thrift)
        try:
            return _exact(bound, settings.nodes if isinstance(settings, Exact) else None)
        except ExpectationError:
            if isinstance(settings, Exact) or bound.model.sample is None:
                raise
        return _monte_carlo(bound, None, key, thrift)
    except ExpectationError as error:
        return replace(bound, obstacle=error)


def planned_once(bound: BoundModel) -> BoundModel:
    """The model as it was planned; or planned now, if its estimator had no use for that."""
    is_planned = bound.available is not None or bound.obstacle is not None
    return bound if is_planned else planned(bound, bound.opening)


def _is_costly(bound: BoundModel) -> bool:
    """Whether clusters' expectations were not asked for, and would take far longer than a fit."""
    likelihood, support = bound.likelihood, bound.model.support
    if not isinstance(likelihood, Integrated) or rule_settings(bound.model) != "auto":
        return False
    if bound.domain is None or support == real:
        return False
    return (rule := enumeration(likelihood, bound.domain, False)) is None or rule.is_costly


def planned_for(
    estimators: list[Estimator], bound: BoundModel, phi: Vector, key: Any = None, thrift: int = 1
) -> BoundModel:
    """The model with a rule that serves these estimators, or the error that says why not."""
    needed = any(estimator.needs_expectation for estimator in estimators)
    is_used = needed or any(e.uses_expectation or e.needs_sampler for e in estimators)
    if not is_used or bound.takes_observed:
        return _unplanned(bound, phi)
    if not needed and _is_costly(bound):
        return _unplanned(bound, phi)
    bound = planned(bound, phi, key, thrift)
    return required(bound) if needed else bound


def for_estimator(bound: BoundModel, estimator: Estimator) -> BoundModel:
    """A planned model with what an estimator needs, and no more.

    One that needs only standard errors is better served by the observed information than by a
    rule that is inexact, or by simulation that was not asked for.
    """
    expectation = bound.available
    if expectation is not None and not estimator.needs_expectation:
        unasked = expectation.rule.is_random and not isinstance(
            rule_settings(bound.model), MonteCarlo
        )
        unasked |= getattr(expectation.rule, "is_costly", False)
        inexact = bound.prober is not None and expectation.limit > 10 * exact_enough()
        expectation = None if unasked or inexact or not estimator.uses_expectation else expectation
    sampler = sampler_of(bound) if estimator.needs_sampler else None
    bound = replace(bound, estimator=estimator, expectation=expectation, sampler=sampler)
    if estimator._moment > 3:
        return with_moments(bound, estimator._moment, f"method={estimator.name!r}")
    return bound


def sampler_of(bound: BoundModel) -> Sampler:
    """The model's own sampler, or else one derived from its log-likelihood."""
    if isinstance(bound.likelihood, Integrated):
        return quietly(_by_rows)(bound, bound.likelihood)[2]
    if bound.model.sample is not None:
        return _own_sampler(bound)
    if isinstance(bound.likelihood, Coupled):
        if not bound.likelihood.coupling.can_draw:
            raise ExpectationError(NO_SAMPLER)
        return CoupledSampler(None)  # type: ignore[arg-type]
    bound = planned_once(bound)
    if isinstance(bound.obstacle, diagnosis.AbruptEndError):
        return derive_sampler(bound.obstacle.for_draws, bound.likelihood, bound.opening)
    bound = required(bound)
    if isinstance(bound.doubt, AmbiguousSupportError):
        raise bound.doubt
    expectation = bound.expectation
    assert expectation is not None
    if isinstance(expectation.rule, Simulation):
        return expectation.rule.sampler
    if isinstance(expectation.rule, Outcomes):
        return OutcomeSampler(expectation.domain, expectation.rule)
    return derive_sampler(expectation, bound.likelihood, None if bound.traced else bound.opening)


def with_sampler(bound: BoundModel) -> BoundModel:
    """The model, able to simulate."""
    return bound if bound.sampler else replace(bound, sampler=sampler_of(bound))


def needing_expectation(bound: BoundModel, purpose: str) -> BoundModel:
    """The model with the expectations that were planned, for a `purpose` that must have them."""
    if bound.expectation is not None:
        return bound
    bound = bound if bound.likelihood.is_score else planned_once(bound)
    if bound.available is None or bound.obstacle is not None:
        why = bound.obstacle or "Estimating functions have none."
        raise AutobiasError(f"{purpose} needs expectations under the model. {why}")
    return replace(bound, expectation=bound.available)


def needing_moments(bound: BoundModel, purpose: str) -> BoundModel:
    """`needing_expectation`, unless the observed information stands in."""
    if bound.absorbs:
        raise AutobiasError(
            f"{purpose} is not worked out for a model with absorbed effects. Fit with "
            'method="mean" for a corrected quantity, or take the plug-in one.'
        )
    return bound if bound.takes_observed else needing_expectation(bound, purpose)


def can_draw(bound: BoundModel) -> bool:
    """False for a likelihood that declares the observed information and defines no sampler."""
    if isinstance(bound.likelihood, Coupled):
        return bound.likelihood.coupling.can_draw and bound.data.weights is None
    return not bound.takes_observed or bound.model.joint or bound.model.sample is not None


def with_expectation(bound: BoundModel) -> BoundModel:
    """A fitted model with expectations at its estimate, which it may have done without."""
    return bound if bound.expectation else required(planned(bound, bound.solution.phi))
