"""Decides how a model's expectations will be taken, and how it will be simulated."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from autobias.core.errors import AutobiasError, ExpectationError
from autobias.core.random import as_key
from autobias.estimation.estimators.base import Estimator
from autobias.expectation import diagnosis
from autobias.expectation.monte_carlo import Simulation, default_draws
from autobias.expectation.rule import Expectation
from autobias.expectation.sampler import OwnSampler, Sampler, derive_sampler
from autobias.expectation.selection import Prober, exact_enough, untried_expectation
from autobias.expectation.support_search import (
    AmbiguousSupportError,
    Choice,
    infer_support,
    try_support,
)
from autobias.likelihood.density import trace_sample
from autobias.likelihood.model import Exact, Model, MonteCarlo, rule_settings, with_support
from autobias.likelihood.setup import Setup
from autobias.tensors.simulation_error import check_sampler
from autobias.tracing.program import Traced


@dataclass(frozen=True)
class Plan:
    """How expectations are taken, or why they cannot be.

    Attributes:
        model: The model, carrying its support if that was inferred.
        prober: What tried the exact rule, kept to explain any trouble later.
        obstacle: Why there are no expectations, or no sampler.
    """

    model: Model
    expectation: Expectation | None = None
    prober: Prober | None = None
    obstacle: ExpectationError | None = None

    def required(self) -> Expectation:
        """The expectation, or the error that says why there is none."""
        if self.obstacle is not None:
            raise self.obstacle
        assert self.expectation is not None
        return self.expectation

    def inexactness(self, error: float) -> str | None:
        """The warning that an error of this size in the rule's checks calls for."""
        if self.prober is None or error <= exact_enough():
            return None
        return diagnosis.inexact_message(self.prober, error)


def own_sample(setup: Setup) -> Traced:
    """The model's sampler, checked against the shape of a response."""
    sample, _ = trace_sample(setup.model, setup.layout, setup.data.x, setup.data.n)
    drawn, wanted = sample.result.shape, setup.likelihood.density.response.shape
    if drawn != wanted:
        unit = "the whole data set" if setup.model.joint else "one observation"
        raise AutobiasError(
            f"The sampler returned shape {drawn}, but it must draw {unit}, of shape {wanted}."
        )
    return sample


def _from_choice(model: Model, choice: Choice) -> Plan:
    if not diagnosis.is_tolerable(choice.prober, choice.trial):
        raise ExpectationError(diagnosis.failure_message(choice.support, choice.trial))
    return Plan(
        with_support(model, choice.support), choice.prober.expectation(choice.trial), choice.prober
    )


def _exact(setup: Setup, phi: Any, nodes: int | None) -> Plan:
    model, likelihood = setup.model, setup.likelihood
    if model.joint or likelihood.density.response.shape:
        kind = "dependent data" if model.joint else "a vector response"
        raise ExpectationError(
            f"Expectations for {kind} are taken by Monte Carlo, which needs a sampler: give "
            f'Model(..., sample=) and leave expectation="auto". {diagnosis.OTHER_ROUTES}'
        )
    if setup.traced:
        if model.support is None or setup.domain is None:
            raise ExpectationError(
                "Inside jit, vmap or grad the support cannot be inferred. Give Model(..., "
                "support=), or pass fit.model from an ordinary fit."
            )
        return Plan(
            model, untried_expectation(model.support, setup.domain, nodes).anchored(likelihood, phi)
        )
    if model.support is not None:
        return _from_choice(model, try_support(model.support, likelihood, phi, setup.y, nodes or 0))
    try:
        return _from_choice(model, infer_support(likelihood, phi, setup.y, nodes or 0))
    except AmbiguousSupportError as error:
        return replace(_from_choice(model, error.choice), model=model, obstacle=error)


def _monte_carlo(setup: Setup, phi: Any, draws: int | None, key: Any, thrift: int) -> Plan:
    model, likelihood = setup.model, setup.likelihood
    sampler: Sampler
    if model.sample is None:
        exact = _exact(setup, phi, None)
        model, sampler = (
            exact.model,
            derive_sampler(exact.required(), likelihood, phi, setup.traced),
        )
    else:
        sampler = OwnSampler(setup.domain, own_sample(setup))
    rule = Simulation(
        sampler,
        as_key(0 if key is None else key),
        jnp.asarray(phi),
        draws or default_draws(likelihood, thrift),
    )
    expectation = Expectation(
        rule, sampler.domain, None, jnp.array(False), jnp.asarray(exact_enough())
    )
    expectation = expectation.anchored(likelihood, rule.centre)
    if not setup.traced:
        check_sampler(likelihood, expectation, phi)
    return Plan(model, expectation)


def plan_expectations(setup: Setup, phi: Any, key: Any = None, thrift: int = 1) -> Plan:
    """Choose a rule for parameters near `phi`. `thrift` divides the default Monte Carlo budget."""
    settings = rule_settings(setup.model)
    try:
        if isinstance(settings, MonteCarlo):
            return _monte_carlo(setup, phi, settings.draws, key, thrift)
        try:
            return _exact(setup, phi, settings.nodes if isinstance(settings, Exact) else None)
        except ExpectationError:
            if isinstance(settings, Exact) or setup.model.sample is None:
                raise
        return _monte_carlo(setup, phi, None, key, thrift)
    except ExpectationError as error:
        return Plan(setup.model, obstacle=error)


def plan_for(
    estimators: list[Estimator], setup: Setup, phi: Any, key: Any = None, thrift: int = 1
) -> Plan:
    """A plan that serves these estimators, or the error that says why there is none."""
    needed = any(estimator.needs_expectation for estimator in estimators)
    if not needed and not any(e.uses_expectation or e.needs_sampler for e in estimators):
        return Plan(setup.model)
    plan = plan_expectations(setup, phi, key, thrift)
    if needed:
        plan.required()
    return plan


def expectation_for(estimator: Estimator, plan: Plan) -> Expectation | None:
    """The expectation that an estimator should use.

    One that needs only standard errors is better served by the observed information than by a
    rule that is inexact, or by simulation that was not asked for.
    """
    expectation = plan.expectation
    if estimator.needs_expectation or expectation is None:
        return expectation
    unasked = expectation.rule.is_random and not isinstance(rule_settings(plan.model), MonteCarlo)
    inexact = plan.prober is not None and np.asarray(expectation.limit) > 10 * exact_enough()
    return None if unasked or inexact or not estimator.uses_expectation else expectation


def plan_sampler(setup: Setup, phi: Any, plan: Plan | None = None) -> Sampler:
    """The model's own sampler, or else one derived from its log-likelihood."""
    if setup.model.sample is not None:
        return OwnSampler(setup.domain, own_sample(setup))
    if plan is None or (plan.expectation is None and plan.obstacle is None):
        plan = plan_expectations(setup, phi)
    expectation = plan.required()
    if isinstance(expectation.rule, Simulation):
        return expectation.rule.sampler
    return derive_sampler(expectation, setup.likelihood, phi, setup.traced)
