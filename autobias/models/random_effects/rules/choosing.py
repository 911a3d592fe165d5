"""Chooses how clusters' expectations are taken, and how they are drawn."""

from dataclasses import replace

import numpy as np

from autobias.core.arrays import float_type, quietly
from autobias.core.errors import ExpectationError
from autobias.core.memory import check_memory
from autobias.core.random import raw_words
from autobias.core.shapes import Key, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.kind import Plan
from autobias.estimation.planning import required
from autobias.estimation.simulation_error import batch_means, check_identities
from autobias.expectation.rule import Expectation
from autobias.expectation.sampler import Inversion, UserSampler, derive_sampler
from autobias.expectation.selection import exact_enough
from autobias.likelihood.domain import Domain, resolve
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Exact, MonteCarlo, rule_settings, with_support
from autobias.likelihood.support import real
from autobias.models.random_effects.binding import MOST_PARAMETERS
from autobias.models.random_effects.likelihood import Integrated
from autobias.models.random_effects.rules.base import ClusterRule
from autobias.models.random_effects.rules.enumerated import Enumerated, count_values
from autobias.models.random_effects.rules.normal import normal_rule
from autobias.models.random_effects.rules.simulated import ClusterSampler, Simulated, cluster_draws
from autobias.models.rows.rules import exact, user_sampler
from autobias.tracing.kernel import Kernel

# About the nodes of an enumeration's grid, for each number of random effects.
_GRID_NODES = {1: 32, 2: 700, 3: 13_000}
# Outcomes times nodes: for one cluster, for one if exactness is asked for, and for them all. Past
# the last, Monte Carlo's fewest draws are quicker, unless the clusters are small.
_MOST_FOR_ONE, _MOST_IF_ASKED, _MOST_IN_ALL, _SMALL = 2**20, 2**22, 2**25, 2**14
# A cluster's checks also carry the error of its integral over u, so they may be this much looser.
_INTEGRATION_SLACK = 10
# Values of u over its whole range, at which a rule for one row is tried.
_TRIAL_DRAWS = np.array([0.0, 1.0, -1.0, 2.5, -2.5, 3.5, -3.5])


def at_some_draws(likelihood: Integrated, phi: Vector) -> Likelihood:
    """The rows given draws from all over their range, on which a rule for one row can be tried."""
    eta = likelihood.design.predictors(phi)
    index = np.arange(likelihood.length)
    u = _TRIAL_DRAWS[(index[:, None] + 2 * np.arange(likelihood.dimension)) % len(_TRIAL_DRAWS)]
    eta = np.broadcast_to(eta, (len(eta), len(index)))
    given = likelihood.given(eta, u / likelihood.dimension**0.5, index)
    return replace(given, weights=likelihood.weights, unweighted=likelihood.unweighted)


def check_size(likelihood: Integrated) -> None:
    if likelihood.size > MOST_PARAMETERS:
        raise ExpectationError(
            f"With random effects, expectations are taken for at most {MOST_PARAMETERS} "
            f'parameters, and this model has {likelihood.size:,}. Use method="ml" or "empirical".'
        )


@quietly
def enumeration(likelihood: Integrated, domain: Domain, is_asked: bool) -> Enumerated | None:
    """The rule that lists each cluster's outcomes, if they are few enough."""
    if not domain.discrete:
        return None
    counts = likelihood.members.counts
    groups = likelihood.groups
    logs = np.where(counts > 0, counts * np.log(count_values(domain)), 0)
    outcomes = np.exp(np.bincount(groups.index, logs)).round()
    work = outcomes * _GRID_NODES[likelihood.dimension]
    is_small = work.max() <= _MOST_FOR_ONE and (work.sum() <= _MOST_IN_ALL or work.mean() <= _SMALL)
    if not (is_small or (is_asked and work.max() <= _MOST_IF_ASKED)):
        return None
    return Enumerated(int(outcomes.max()), not is_asked and work.mean() > _SMALL)


def _identities(bound: BoundModel, phi: Vector) -> tuple[tuple, tuple]:
    """As `row_identities`, of which clusters have only the second."""
    expectation = bound.expectation
    assert expectation is not None and isinstance(expectation.rule, Simulated)
    gaps = replace(expectation, rule=replace(expectation.rule, by_squares=True))
    (size, _), (gap, error) = (
        model.run(batch_means, lambda moments: moments.fisher.diagonal(), phi)
        for model in (bound, replace(bound, expectation=gaps))
    )
    return (0 * gap, gap, size), (error, error)


def by_rows(
    bound: BoundModel, likelihood: Integrated
) -> tuple[BoundModel, ClusterRule | None, ClusterSampler]:
    """The model with its support, any rule that is exact for its clusters, and their sampler."""
    model = bound.model
    is_normalised = False
    domain = bound.domain
    rule: ClusterRule | None = None
    rows: Inversion | UserSampler | Kernel | None = None
    may_be_normal = model.support in (None, real)
    if may_be_normal and (normal := normal_rule(likelihood, bound.y, bound.warm_start)):
        model = with_support(model, real)
        rule = normal
        rows = normal.law
        domain = resolve(real, None, likelihood.length)
    elif not likelihood.response.shape:
        given = at_some_draws(likelihood, bound.warm_start)
        zero = np.zeros(1, float_type())
        found = required(
            bound.with_plan(exact(replace(bound, likelihood=given, warm_start=zero), None))
        )
        assert found.expectation is not None
        model = found.model
        rows = derive_sampler(found.expectation, given, zero)
        domain = rows.domain
        is_normalised = bool(found.expectation.normalised)
        rule = enumeration(likelihood, domain, isinstance(rule_settings(model), Exact))
    rows = rows if model.sample is None else user_sampler(bound)
    if rows is None:
        raise ExpectationError("With random effects, a vector response needs Model(..., sample=).")
    return replace(bound, model=model), rule, ClusterSampler(domain, rows, is_normalised)


@quietly
def for_clusters(bound: BoundModel, likelihood: Integrated, key: Key | None, thrift: int) -> Plan:
    """As `Kind.plan`: in closed form, by listing the outcomes, or else by Monte Carlo."""
    settings = rule_settings(bound.model)
    check_size(likelihood)
    bound, rule, sampler = by_rows(bound, likelihood)
    phi = bound.warm_start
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
    limit = float_type().type(_INTEGRATION_SLACK * exact_enough())
    expectation = Expectation(rule, sampler.domain, None, np.False_, limit)
    if rule.is_random and bound.model.sample is not None:
        check_identities(*_identities(replace(bound, expectation=expectation), phi))
    return Plan(expectation, bound.model.support)
