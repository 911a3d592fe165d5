"""The usual kind: a sum over independent rows of a kernel in a few linear predictors."""

from contextlib import suppress
from dataclasses import replace
from math import prod
from typing import ClassVar

import jax
import numpy as np

from autobias.core.arrays import float_type, is_traced, quietly
from autobias.core.errors import AutobiasError, ExpectationError
from autobias.core.memory import check_memory
from autobias.core.random import raw_words
from autobias.core.shapes import Array, Key, Matrix, Responses, RowMatrices, Vector
from autobias.estimation.binding import MANY_PARAMETERS, check_dense, has_design
from autobias.estimation.bound import BoundModel, Estimation, FittedModel
from autobias.estimation.influence import RowInfluence, RowTerms
from autobias.estimation.kind import HIGHER_ORDER, Feature, Kind, Parts, Plan
from autobias.estimation.planning import planned_once, required, with_exact_rule
from autobias.estimation.problem import Problem
from autobias.estimation.simulation_error import (
    batch_means,
    check_identities,
    heavy_tails,
    row_identities,
)
from autobias.expectation import diagnosis
from autobias.expectation.monte_carlo import Simulation, default_draws
from autobias.expectation.rule import Expectation, block_rows
from autobias.expectation.sampler import Sampler, UserSampler, check_no_floor, derive_sampler
from autobias.expectation.selection import Trial, exact_enough, untried_expectation
from autobias.expectation.shortcut_search import find_shortcut
from autobias.expectation.support_search import (
    AmbiguousSupportError,
    Choice,
    cells_of_data,
    infer_support,
    rounded,
    try_support,
)
from autobias.expectation.terms import make_terms
from autobias.expectation.vectors import Outcomes, OutcomeSampler, enumerated, over_outcomes
from autobias.likelihood.cone import WithCovariance
from autobias.likelihood.density import joint_hint, trace_sample
from autobias.likelihood.design import factored, make_design
from autobias.likelihood.domain import Domain, check_responses, resolve
from autobias.likelihood.likelihood import Likelihood, Patterns
from autobias.likelihood.model import Exact, Model, MonteCarlo, rule_settings
from autobias.likelihood.support import MOST_OUTCOMES
from autobias.models.rows.sampler_check import check_sampler, given_effects
from autobias.numerics.blocks import Pick, join_blocks, these_rows
from autobias.numerics.counting import Groups, repeated_rows
from autobias.tensors.moments import Moments, RowMoments
from autobias.tracing.compiling import compiled
from autobias.tracing.kernel import Kernel

# A table takes about as long to make as host fits on this many numbers.
_WORTH_A_TABLE = 5 * 10**5
_ABSORB = (
    'Effects of units need none in regress(absorb=), or in a fit by "ml", "correction", "mean", '
    '"median" or "jeffreys" that reads them only as theta["alpha"][x["unit"]], with no bounds. '
    "Study that fit's fit.common."
)


class Rows(Kind):
    higher_order: ClassVar[frozenset[Feature]] = HIGHER_ORDER
    can_absorb: ClassVar[bool] = True

    def claims(self, model: Model) -> bool:
        return True

    def likelihood(self, parts: Parts) -> tuple[Likelihood, Matrix | None]:
        return self._of_rows(parts, parts.data.n)

    def _of_rows(self, parts: Parts, rows: int) -> tuple[Likelihood, Matrix | None]:
        model, data, unknowns, split, leaves, covariates, x, box = parts
        weights = data.weights
        free = unknowns.free
        origin = unknowns.held
        linear = has_design(model, leaves)
        if len(free) > MANY_PARAMETERS:
            check_dense(len(free), data.n, _ABSORB)
        selection = np.eye(len(free), dtype=origin.dtype)[:, free]
        counted = None if weights is None else weights > 0
        arguments = split.predictors, split.nearest, leaves, counted
        patterns = None
        traced = is_traced(arguments)
        make = compiled(make_design) if traced else make_design
        # Rows that do not count are blanked in the Jacobian, which x itself cannot be.
        in_place = linear and not traced and (counted is None or counted.all())
        design, coordinates, doubtful = make(
            *arguments, origin, selection, factored if in_place else None
        )
        if linear and not traced and (found := repeated_rows(jax.tree.leaves((leaves, counted)))):
            patterns = Patterns(*found, design.rows(these_rows(found[0])))
        counts = weights
        if weights is None:
            counts = np.broadcast_to(origin.dtype.type(1), rows)
        rest = coordinates, box, patterns, not leaves, weights is None
        return Likelihood(split.kernel, design, covariates, x, counts, *rest), doubtful

    def plan(self, bound: BoundModel, key: Key | None, thrift: int) -> Plan:
        settings = rule_settings(bound.model)
        if isinstance(settings, MonteCarlo):
            return self._simulated(bound, settings.draws, key, thrift)
        try:
            return self._exact(bound, settings.nodes if isinstance(settings, Exact) else None)
        except ExpectationError as error:
            # Simulation finds no moments that do not exist.
            is_final = isinstance(error, diagnosis.AbruptEndError) or isinstance(settings, Exact)
            if is_final or bound.model.sample is None:
                raise
        return self._simulated(bound, None, key, thrift)

    def abrupt_end(self, bound: BoundModel) -> diagnosis.AbruptEndError | None:
        if bound.likelihood.has_loglik and not bound.likelihood.response.shape:
            try:
                self._exact(bound, None)
            except ExpectationError as error:
                return error if isinstance(error, diagnosis.AbruptEndError) else None
        return None

    def _exact(self, bound: BoundModel, nodes: int | None) -> Plan:
        return exact(bound, nodes)

    def _simulated(
        self, bound: BoundModel, draws: int | None, key: Key | None, thrift: int
    ) -> Plan:
        if bound.model.sample is None:
            bound = bound.with_plan(self._exact(bound, None))
        return monte_carlo(bound, draws, key, thrift)

    def moments(self, bound: Problem, phi: Vector, y: Responses | None) -> Moments:
        assert bound.expectation is not None
        settings = bound.order, bound.differentiable
        return RowMoments(bound.likelihood, bound.expectation, phi, *settings)

    def higher_moments(
        self, bound: Problem, phi: Vector, y: Responses | None, has_cubes: bool
    ) -> Moments:
        return bound.cubic_moments(phi) if has_cubes else self.moments(bound, phi, None)

    def heavy_tails(self, bound: BoundModel, phi: Vector, moment: int) -> str | None:
        return heavy_tails(bound, phi, moment)

    def sampler(self, bound: BoundModel) -> Sampler:
        return derived_sampler(bound) if bound.model.sample is None else user_sampler(bound)

    def for_long_run(self, bound: Estimation, phi: Vector, count: int, fits: int) -> Estimation:
        """With any shortcut."""
        likelihood = bound.likelihood
        expectation = bound.expectation
        if expectation is None or bound.is_random or likelihood.response.shape:
            return bound
        if bound.traced or not bound.estimator._takes_shortcut:
            return bound
        may_compile = bound.compiles_shortcuts(count, fits)
        if not may_compile and count * fits * bound.work < _WORTH_A_TABLE:
            return bound
        cov = quietly(bound.moments)(phi).inverse.matrix
        return replace(
            bound, shortcut=find_shortcut(likelihood, expectation, phi, cov, may_compile)
        )

    def may_saturate(self, bound: Problem) -> bool:
        domain = None if bound.expectation is None or bound.is_random else bound.expectation.domain
        return domain is not None and (domain.discrete or len(domain.atoms) > 0)

    def row_terms(self, fitted: FittedModel) -> RowTerms:
        return row_terms(with_exact_rule(fitted))

    def inflated_meat(self, fitted: FittedModel, clusters: Groups | None, moves: Matrix) -> Matrix:
        return RowInfluence(self.row_terms(fitted), moves).meat(clusters)


class RowsWithVariances(Rows):
    """Rows whose random effects are integrated out in closed form, as in a meta-analysis."""

    has_variances: ClassVar[bool] = True
    can_absorb: ClassVar[bool] = False

    def claims(self, model: Model) -> bool:
        return isinstance(model.loglik, WithCovariance)


# How each row's expectations are taken, and how it is drawn.


def _traced_sampler(bound: BoundModel) -> UserSampler:
    sample, _ = trace_sample(bound.model, bound.layout, bound.data.x, bound.data.n)
    drawn = sample.result.shape
    wanted = bound.likelihood.response.shape
    if drawn != wanted:
        unit = "the whole data set" if bound.model.joint else "one observation"
        raise AutobiasError(
            f"The sampler returned shape {drawn}, but it must draw {unit}, of shape {wanted}."
            f"{joint_hint(bound.model)}"
        )
    return UserSampler(bound.domain, Kernel(sample))


def user_sampler(bound: BoundModel) -> UserSampler:
    """The model's sampler, checked against the log-likelihood wherever values can be seen."""
    sampler = _traced_sampler(bound)
    if not bound.traced:
        rows = given_effects(bound) if bound.model.random else bound
        own = _traced_sampler(rows) if bound.model.random else sampler
        check_sampler(rows, own, _domain(rows))
    return sampler


def _domain(bound: BoundModel) -> Domain | None:
    """That of a stated support, also where that is a list of vectors."""
    support = bound.model.support
    if support is None or not (support.listed and support.parts) or bound.model.joint:
        return bound.domain
    domain = resolve(support, bound.data.x, bound.likelihood.distinct().length)
    if bound.y is not None and not bound.traced:
        check_responses(domain, support, bound.y, bound.likelihood.weights > 0)
    return domain


def _chosen(choice: Choice) -> Plan:
    if not diagnosis.is_tolerable(choice.prober, choice.trial):
        abrupt = diagnosis.abrupt_end(choice.prober)
        raise abrupt or ExpectationError(diagnosis.failure_message(*choice))
    return Plan(choice.prober.expectation(choice.trial), choice.support, choice.prober)


def _anchored(bound: BoundModel, expectation: Expectation) -> Expectation:
    return replace(bound, expectation=expectation).run(_placed, bound.warm_start)


def _placed(bound: Problem, phi: Vector) -> Expectation | None:
    return bound.anchored(phi).expectation


def _listed(bound: BoundModel) -> Plan:
    """The sum over a vector's outcomes, or over any that are stated one by one."""
    support = bound.model.support
    is_stated = support is not None and bool(support.parts or support.listed)
    if bound.model.random:
        raise ExpectationError(
            "With random effects, number the outcomes from 0 and use support.categorical."
        )
    if bound.traced:
        if support is not None and is_stated:
            return Plan(over_outcomes(support, _domain(bound)))
    elif found := enumerated(support, bound.likelihood, bound.warm_start, bound.y, _domain(bound)):
        return Plan(found[1], found[0])
    cause = (
        f"exp(loglik) does not sum to 1, or to any constant, over the support, a {support}. Check "
        "the list, and restore any dropped term that involves y or theta."
        if is_stated
        else "A vector response needs a sampler, Model(..., sample=), for expectations by Monte "
        f"Carlo; or a list of up to {MOST_OUTCOMES:,} outcomes over which the density sums to 1, "
        "as support.outcomes or support.vector."
    )
    raise ExpectationError(f"{cause} {diagnosis.CONDITIONAL} {diagnosis.OTHER_ROUTES}")


def exact(bound: BoundModel, nodes: int | None) -> Plan:
    """The smallest sum or quadrature that passes its checks."""
    model = bound.model
    likelihood = bound.likelihood
    phi = bound.warm_start
    if likelihood.response.shape or (model.support is not None and model.support.listed):
        return _listed(bound)
    if bound.traced:
        if model.support is None or bound.domain is None:
            raise ExpectationError(
                "Inside jit, vmap or grad the support cannot be inferred. Give Model(..., "
                "support=), or pass fit.model from an ordinary fit."
            )
        return Plan(_anchored(bound, untried_expectation(model.support, bound.domain, nodes)))
    # With random effects and a sampler, the rule serves only to find the support.
    is_summed = not (model.random and model.sample)
    if model.support is not None:
        choice = try_support(
            model.support, likelihood, phi, bound.y, nodes or 0, domain=bound.domain
        )
        # One that was inferred at other parameters may have held all the mass only there.
        if bound.domain is not None or diagnosis.is_tolerable(choice.prober, choice.trial):
            plan = _chosen(choice)
            if is_summed:
                with suppress(AmbiguousSupportError):
                    rounded(choice, likelihood, phi, bound.y, may_list=False)
            return plan

    def of_cells(trial: Trial | None = None) -> Plan | None:
        found = None if model.random else cells_of_data(likelihood, phi, bound.y, trial)
        return found and Plan(found[1], found[0])

    try:
        choice = infer_support(likelihood, phi, bound.y, nodes or 0)
        if (
            choice.support.discrete
            and not choice.trial.normalised
            and (cells := of_cells(choice.trial))
        ):
            return cells
        grid = is_summed and rounded(choice, likelihood, phi, bound.y, may_list=not model.random)
        return Plan(grid[1], grid[0]) if grid else _chosen(choice)
    except AmbiguousSupportError as error:
        if not error.choice.trial.normalised and (cells := of_cells(error.choice.trial)):
            return cells
        obstacle = None if error.agree else error
        return _chosen(error.choice)._replace(support=None, obstacle=obstacle, doubt=error)
    except ExpectationError:
        if cells := of_cells():
            return cells
        if model.random or not (found := enumerated(None, likelihood, phi, bound.y)):
            raise
        return Plan(found[1], found[0])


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
        means, errors = simulating.run(batch_means, row_identities, bound.warm_start)
        check_identities(means, errors, bound.model.joint)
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
    if not bound.traced:
        check_no_floor(expectation, bound.likelihood, bound.warm_start)
    return derive_sampler(expectation, bound.likelihood, None if bound.traced else bound.warm_start)


# Each row's score and information at a fit's estimate, from which its influence follows.


def _expected(bound: Problem, phi: Vector) -> RowMatrices:
    likelihood = bound.likelihood
    expectation = bound.expectation
    assert expectation is not None

    def of_rows(pick: Pick) -> RowMatrices:
        return make_terms(likelihood.rows(pick), expectation.rows(pick), phi).information()

    if likelihood.identical:
        return make_terms(likelihood.distinct(), expectation, phi).information()
    size = block_rows(likelihood, expectation.rule.size * (len(likelihood.design.offset) + 1) ** 2)
    return join_blocks(of_rows, phi, likelihood.length, size)


def _slopes(bound: Problem, y: Responses, phi: Vector) -> list[Array]:
    return bound.likelihood.slopes(phi, y, 1)[1]


def row_terms(fitted: FittedModel) -> RowTerms:
    """With the expected information if the fit holds an exact rule."""
    likelihood = fitted.likelihood
    phi = fitted.solution.phi
    weights = np.asarray(likelihood.weights)
    slopes, curvatures = fitted.run(_slopes, fitted.y, phi)
    information = observed = -curvatures.swapaxes(0, 1)
    if fitted.expectation is not None and not fitted.is_random:
        information = np.broadcast_to(fitted.run(_expected, phi), observed.shape)
    information = np.where(weights > 0, information, 0.0)
    return RowTerms(likelihood.design, weights, slopes, information, observed)
