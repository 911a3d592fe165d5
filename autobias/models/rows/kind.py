"""The usual kind: a sum over independent rows of a kernel in a few linear predictors."""

from dataclasses import replace
from typing import ClassVar

import jax
import numpy as np

from autobias.core.arrays import is_traced, quietly
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Key, Matrix, Responses, Vector
from autobias.estimation.binding import MANY_PARAMETERS, check_dense, has_design
from autobias.estimation.bound import BoundModel, Estimation, FittedModel
from autobias.estimation.influence import RowInfluence, RowTerms
from autobias.estimation.kind import HIGHER_ORDER, Feature, Kind, Parts, Plan
from autobias.estimation.planning import with_exact_rule
from autobias.estimation.problem import Problem
from autobias.estimation.simulation_error import heavy_tails
from autobias.expectation.sampler import Sampler
from autobias.expectation.shortcuts.finding import find_shortcut
from autobias.likelihood.cone import WithCovariance
from autobias.likelihood.design import make_design
from autobias.likelihood.factored import factored
from autobias.likelihood.likelihood import Likelihood, Patterns
from autobias.likelihood.model import Exact, Model, MonteCarlo, rule_settings
from autobias.models.rows.rules import derived_sampler, exact, monte_carlo, user_sampler
from autobias.models.rows.terms import row_terms
from autobias.numerics.blocks import these_rows
from autobias.numerics.counting import Groups, repeated_rows
from autobias.tensors.moments import Moments, RowMoments
from autobias.tracing.compiling import compiled

# A table takes about as long to make as host fits on this many numbers.
_WORTH_A_TABLE = 5 * 10**5
_ABSORB = (
    'Effects of units need none in regress(absorb=), or in a fit by "ml", "correction", "mean", '
    '"median" or "jeffreys" that reads them only as theta["alpha"][x["unit"]], with no bounds. '
    "Study that fit's fit.common."
)


class Rows(Kind):
    higher_order: ClassVar[frozenset[Feature]] = HIGHER_ORDER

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
        except ExpectationError:
            if isinstance(settings, Exact) or bound.model.sample is None:
                raise
        return self._simulated(bound, None, key, thrift)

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

    def higher_moments(self, bound: Problem, phi: Vector, y: Responses, has_cubes: bool) -> Moments:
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
        may_compile = not bound.mapper(count, 1, fits).on_host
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

    def claims(self, model: Model) -> bool:
        return isinstance(model.loglik, WithCovariance)
