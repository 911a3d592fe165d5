"""Chooses how each row's expectations are taken, and how it is drawn."""

from dataclasses import replace
from math import prod

import numpy as np

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError, ExpectationError
from autobias.core.memory import check_memory
from autobias.core.random import raw_words
from autobias.core.shapes import Key, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.kind import Plan
from autobias.estimation.planning import planned_once, required
from autobias.estimation.problem import Problem
from autobias.estimation.simulation_error import batch_means, check_identities, row_identities
from autobias.expectation import diagnosis
from autobias.expectation.monte_carlo import Simulation, default_draws
from autobias.expectation.rule import Expectation
from autobias.expectation.sampler import Sampler, UserSampler, derive_sampler
from autobias.expectation.selection import exact_enough, untried_expectation
from autobias.expectation.support_search import (
    AmbiguousSupportError,
    Choice,
    infer_support,
    try_support,
)
from autobias.expectation.vectors import NOT_LISTED, Outcomes, OutcomeSampler, enumerated
from autobias.likelihood.density import trace_sample
from autobias.tracing.kernel import Kernel


def user_sampler(bound: BoundModel) -> UserSampler:
    """The model's sampler, checked against the shape of a response."""
    sample, _ = trace_sample(bound.model, bound.layout, bound.data.x, bound.data.n)
    drawn = sample.result.shape
    wanted = bound.likelihood.response.shape
    if drawn != wanted:
        unit = "the whole data set" if bound.model.joint else "one observation"
        raise AutobiasError(
            f"The sampler returned shape {drawn}, but it must draw {unit}, of shape {wanted}."
        )
    return UserSampler(bound.domain, Kernel(sample))


def _chosen(choice: Choice) -> Plan:
    if not diagnosis.is_tolerable(choice.prober, choice.trial):
        abrupt = diagnosis.abrupt_end(choice.prober)
        raise abrupt or ExpectationError(diagnosis.failure_message(*choice))
    return Plan(choice.prober.expectation(choice.trial), choice.support, choice.prober)


def _anchored(bound: BoundModel, expectation: Expectation) -> Expectation:
    return replace(bound, expectation=expectation).run(_placed, bound.warm_start)


def _placed(bound: Problem, phi: Vector) -> Expectation | None:
    return bound.anchored(phi).expectation


def exact(bound: BoundModel, nodes: int | None) -> Plan:
    """The smallest sum or quadrature that passes its checks."""
    model = bound.model
    likelihood = bound.likelihood
    phi = bound.warm_start
    if likelihood.response.shape:
        is_listed = not bound.traced
        if is_listed and (found := enumerated(model.support, likelihood, phi, bound.y)):
            return Plan(found[1], found[0])
        raise ExpectationError(
            "Expectations for a vector response are taken by Monte Carlo, which needs a sampler: "
            f'give Model(..., sample=) and leave expectation="auto". {NOT_LISTED * is_listed}'
            f"{diagnosis.OTHER_ROUTES}"
        )
    if bound.traced:
        if model.support is None or bound.domain is None:
            raise ExpectationError(
                "Inside jit, vmap or grad the support cannot be inferred. Give Model(..., "
                "support=), or pass fit.model from an ordinary fit."
            )
        return Plan(_anchored(bound, untried_expectation(model.support, bound.domain, nodes)))
    if model.support is not None:
        choice = try_support(
            model.support, likelihood, phi, bound.y, nodes or 0, domain=bound.domain
        )
        return _chosen(choice)
    try:
        return _chosen(infer_support(likelihood, phi, bound.y, nodes or 0))
    except AmbiguousSupportError as error:
        obstacle = None if error.agree else error
        return _chosen(error.choice)._replace(support=None, obstacle=obstacle, doubt=error)


def monte_carlo(bound: BoundModel, draws: int | None, key: Key | None, thrift: int) -> Plan:
    """Simulated expectations. `thrift` divides the default number of draws."""
    sampler = bound.kind.sampler(bound)
    draws = draws or default_draws(bound.likelihood, thrift)
    # Each draw of one row has a key, a response and a log-density.
    least = draws * (8 + (prod(bound.likelihood.response.shape) + 1) * float_type().itemsize)
    check_memory(least, f"Monte Carlo with {draws:,} draws for each row", "Lower draws.")
    rule = Simulation(sampler, raw_words(0 if key is None else key), bound.warm_start, draws)
    limit = float_type().type(exact_enough())
    placed = _anchored(bound, Expectation(rule, sampler.domain, None, np.False_, limit))
    if not bound.traced:
        simulating = replace(bound, expectation=placed)
        check_identities(*simulating.run(batch_means, row_identities, bound.warm_start))
    return Plan(placed, bound.model.support)


def derived_sampler(bound: BoundModel) -> Sampler:
    """One that follows from the log-likelihood alone."""
    bound = planned_once(bound)
    if isinstance(bound.plan.obstacle, diagnosis.AbruptEndError):
        return derive_sampler(bound.plan.obstacle.for_draws, bound.likelihood, bound.warm_start)
    bound = required(bound)
    if isinstance(bound.plan.doubt, AmbiguousSupportError):
        raise bound.plan.doubt
    expectation = bound.expectation
    assert expectation is not None
    if isinstance(expectation.rule, Simulation):
        return expectation.rule.sampler
    if isinstance(expectation.rule, Outcomes):
        return OutcomeSampler(expectation.domain, expectation.rule)
    return derive_sampler(expectation, bound.likelihood, None if bound.traced else bound.warm_start)
