"""M-estimation with sandwich standard errors, plain and with empirical bias reduction."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import numpy as np

from autobias.core.arrays import all_finite, filled, frozen, namespace, select
from autobias.core.shapes import Key, Matrix, Responses, Scalar, Vector
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator, within_bounds
from autobias.estimation.kind import Feature
from autobias.estimation.newton import maximise
from autobias.estimation.problem import Problem
from autobias.estimation.sandwich import Clusters, Sandwich, objective, precision, read_clusters
from autobias.estimation.scoring import Equations, find_root
from autobias.estimation.solution import Controls, Solution
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.counting import Groups
from autobias.numerics.linalg import invert, norm, times, transposed

# Equations are solved where they are within so many of their standard errors of zero.
_AT_ROOT = 1e-3


class Unadjusted(Estimator):
    """The maximum of an objective, or the root of estimating functions, with sandwich errors.

    Attributes:
        clusters: A label for each row; rows with the same label may be dependent.
    """

    name: ClassVar[str] = "unadjusted"
    label: ClassVar[str] = "M-estimation"
    uses_expectation: ClassVar[bool] = False
    takes_equations: ClassVar[bool] = True
    has_equations: ClassVar[bool] = True
    sandwich: ClassVar[bool] = True
    _adjusts: ClassVar[bool] = False

    clusters: Any = None

    def prepare(self, setup: BoundModel) -> Estimator:
        setup.require(Feature.INDEPENDENT_UNITS, f"method={self.name!r}")
        if self._adjusts:
            setup.require(Feature.EMPIRICAL_ADJUSTMENT, f"method={self.name!r}")
        if self.clusters is None:
            setup.kind.check_independent(setup)
        if self.clusters is None or isinstance(self.clusters, Groups):
            return self
        groups = read_clusters(self.clusters, setup, "clusters")
        return replace(self, clusters=Clusters.of(groups, setup.likelihood.weights))

    def equations(self, problem: Problem, y: Responses, phi: Vector) -> Equations:
        parts = Sandwich(problem.likelihood, y, phi, self.clusters, order=1 + self._adjusts)
        score = parts.score
        information = parts.bread
        zero = filled(phi, 0.0)
        adjustment = parts.adjustment() if self._adjusts else namespace(phi).zeros_like(phi)
        if parts.loglik is not None:
            penalty = -self._adjusts * parts.dispersion() * phi.shape[-1] / 2
        else:
            # Weighted like this, equations of any sign and scale behave like a score.
            weighted = transposed(parts.bread) @ precision(parts.meat)
            penalty = zero
            score = times(weighted, score)
            adjustment = times(weighted, adjustment)
            information = weighted @ information
        inverse = invert(information)
        return Equations(parts.loglik, score, adjustment, information, inverse, zero, penalty)

    @property
    def _bias_source(self) -> str:
        return "none" if self._adjusts else "data"

    def _bias(self, bound: Problem, y: Responses, phi: Vector) -> Vector:
        at = Empirical(self.clusters).equations(bound, y, phi)
        return -times(at.inverse.matrix, at.adjustment)

    def covariance(
        self, problem: Problem, y: Responses, phi: Vector, at: Equations | None = None
    ) -> Matrix:
        return Sandwich(problem.likelihood, y, phi, self.clusters).cov

    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        return _finish(
            self, problem, y, _plain_estimate(problem.likelihood, y, start, problem.controls)
        )


class Empirical(Unadjusted):
    """Reduced-bias M-estimation (Kosmidis and Lunardon). It takes no expectation.

    Attributes:
        clusters: A label for each row; rows with the same label may be dependent.
        one_step: Take one step from the plain estimate, and do not solve the adjusted equations.
    """

    name: ClassVar[str] = "empirical"
    label: ClassVar[str] = "empirical bias reduction"
    _adjusts: ClassVar[bool] = True

    one_step: bool = eqx.field(static=True, default=False)

    @property
    def has_equations(self) -> bool:  # type: ignore[override]
        return not self.one_step

    @property
    def _on_edge(self) -> Estimator:
        # The adjustment divides by the observed information, which need not be definite there.
        return Unadjusted(self.clusters)

    def as_maximiser(self, problem: BoundModel, phi: Vector) -> Estimator | None:
        plain = self.clusters is None and not self.one_step and problem.likelihood.has_loglik
        return self if plain else None

    def solve(self, problem: Problem, y: Responses, start: Vector, key: Key) -> Solution:
        plain = _plain_estimate(problem.likelihood, y, start, problem.controls)
        return _finish(
            self, problem, y, (_step if self.one_step else _solve)(self, problem, y, plain)
        )


def _unit(likelihood: Likelihood, y: Responses, phi: Vector) -> Scalar:
    """The factor on the objective that puts tolerances in standard errors near `phi`."""
    if not likelihood.has_loglik or not likelihood.is_rowwise:
        return filled(phi, 1.0)
    dispersion = frozen(Sandwich(likelihood, y, phi, None).dispersion(), phi)
    return select(dispersion > 0, 1 / dispersion, filled(phi, 1.0))


def _plain_estimate(
    likelihood: Likelihood, y: Responses, start: Vector, controls: Controls
) -> Solution:
    rough = maximise(objective(likelihood, y, start), y, start, controls)
    rescaled = likelihood.reweighted(
        likelihood.weights * _unit(likelihood, y, rough.phi)[..., None]
    )
    exact = maximise(objective(rescaled, y, rough.phi), y, rough.phi, controls)
    return select(rough.status == Status.INFINITE, rough, exact)


def _step(estimator: Empirical, bound: Problem, y: Responses, plain: Solution) -> Solution:
    phi = bound.root(lambda p: Sandwich(bound.likelihood, y, p, None).score, plain.phi)
    parts = Sandwich(bound.likelihood, y, phi, estimator.clusters, order=2)
    return plain._replace(
        phi=select(plain.converged, phi + times(parts.inverse, parts.adjustment()), phi)
    )


def _solve(estimator: Empirical, bound: Problem, y: Responses, plain: Solution) -> Solution:
    def evaluate(data: tuple[Problem, Responses, Scalar], phi: Vector) -> Equations:
        at = estimator.equations(*data[:2], phi)
        unit = data[2][..., None]
        return at._replace(
            loglik=None if at.loglik is None else at.loglik * data[2],
            score=at.score * unit,
            adjustment=at.adjustment * unit,
            information=at.information * unit[..., None],
            inverse=at.inverse._replace(matrix=at.inverse.matrix / unit[..., None]),
        )

    bound = bound.frozen()
    y = frozen(y, plain.phi)
    data = bound, y, _unit(bound.likelihood, y, plain.phi)
    has_loglik = bound.likelihood.has_loglik
    root = find_root(evaluate, within_bounds, plain.phi, bound.controls, data, has_loglik)
    solved = plain._replace(phi=root.phi, status=root.status, iterations=root.evaluations)
    return select(plain.converged, solved, plain)


def _finish(estimator: Unadjusted, bound: Problem, y: Responses, found: Solution) -> Solution:
    phi = found.phi
    if estimator.has_equations:
        phi = bound.root(lambda p: estimator.equations(bound, y, p).value, phi)
    parts = Sandwich(bound.likelihood, y, phi, estimator.clusters)
    loglik = filled(phi, np.nan) if parts.loglik is None else parts.loglik
    found = found._replace(phi=phi, cov=parts.cov, loglik=loglik)
    # A least distance from zero need not be a root.
    if parts.loglik is None and not estimator._adjusts:
        found = found.unless(
            norm(parts.score, precision(parts.meat)) > _AT_ROOT, Status.NOT_CONVERGED
        )
    inside = all_finite(parts.loglik, parts.cov, lanes=phi.ndim - 1) & bound.likelihood.admits(phi)
    return found.unless(~inside, Status.OUTSIDE)
