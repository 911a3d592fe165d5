"""M-estimation with sandwich standard errors, plain and with empirical bias reduction."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import all_finite, select
from autobias.core.errors import AutobiasError
from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.newton import maximise
from autobias.estimation.problem import Problem, Solution
from autobias.estimation.sandwich import Groups, Sandwich, objective, precision, read_groups
from autobias.estimation.scoring import Equations, find_root
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.setup import Setup
from autobias.numerics.linalg import invert
from autobias.tracing.compiling import compiled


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

    def prepare(self, setup: Setup) -> Estimator:
        if setup.model.joint:
            raise AutobiasError(
                f"method={self.name!r} needs a sum over independent units, and a joint model has "
                "one. Write the log-likelihood of one observation, with lagged responses in x; "
                "pass clusters= for dependence within groups."
            )
        if self.clusters is None or isinstance(self.clusters, Groups):
            return self
        return replace(self, clusters=read_groups(self.clusters, setup.data.n, "clusters"))

    def equations(self, problem: Problem, y: Array, phi: Array) -> Equations:
        parts = Sandwich(problem.likelihood, y, phi, self.clusters, order=1 + self._adjusts)
        adjustment = parts.adjustment() if self._adjusts else jnp.zeros_like(phi)
        if parts.loglik is not None:
            penalty = -self._adjusts * parts.dispersion() * len(phi) / 2
            return Equations(
                parts.loglik,
                parts.score,
                adjustment,
                parts.bread,
                invert(parts.bread),
                jnp.zeros(()),
                penalty,
            )
        # Weighted like this, equations of any sign and scale behave like a score.
        weighted = parts.bread.T @ precision(parts.meat)
        information = weighted @ parts.bread
        return Equations(
            None,
            weighted @ parts.score,
            weighted @ adjustment,
            information,
            invert(information),
            jnp.zeros(()),
            jnp.zeros(()),
        )

    def covariance(
        self, problem: Problem, y: Array, phi: Array, at: Equations | None = None
    ) -> Array:
        return Sandwich(problem.likelihood, y, phi, self.clusters).cov

    def solve(self, problem: Problem, y: Array, start: Array, key: Array) -> Solution:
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

    def as_maximiser(self, problem: Problem, phi: Array) -> Estimator | None:
        plain = (
            self.clusters is None and not self.one_step and not problem.likelihood.density.is_score
        )
        return self if plain else None

    def solve(self, problem: Problem, y: Array, start: Array, key: Array) -> Solution:
        plain = _plain_estimate(problem.likelihood, y, start, problem.controls)
        return _finish(
            self, problem, y, (_step if self.one_step else _solve)(self, problem, y, plain)
        )


@compiled
def _in_standard_errors(likelihood: Likelihood, y: Array, phi: Array) -> Likelihood:
    """The objective rescaled so that the solver's tolerance is in standard errors near `phi`."""
    if likelihood.density.is_score:
        return likelihood
    dispersion = jax.lax.stop_gradient(Sandwich(likelihood, y, phi, None).dispersion())
    return likelihood.reweighted(likelihood.weights / jnp.where(dispersion > 0, dispersion, 1))


def _plain_estimate(likelihood: Likelihood, y: Array, start: Array, controls: Any) -> Solution:
    rough = maximise(objective(likelihood, y, start), y, start, controls)
    rescaled = objective(_in_standard_errors(likelihood, y, rough.phi), y, rough.phi)
    return select(
        rough.status == Status.INFINITE, rough, maximise(rescaled, y, rough.phi, controls)
    )


@compiled
def _step(estimator: Empirical, problem: Problem, y: Array, plain: Solution) -> Solution:
    phi = problem.root(lambda p: Sandwich(problem.likelihood, y, p, None).score, plain.phi)
    parts = Sandwich(problem.likelihood, y, phi, estimator.clusters, order=2)
    return plain._replace(
        phi=phi + jnp.where(plain.converged, parts.inverse @ parts.adjustment(), 0.0)
    )


@compiled
def _solve(estimator: Empirical, problem: Problem, y: Array, plain: Solution) -> Solution:
    problem, y = problem.frozen(), jax.lax.stop_gradient(y)
    likelihood = problem.likelihood
    scale = _in_standard_errors(likelihood, y, plain.phi).weights.sum() / likelihood.weights.sum()

    def evaluate(phi: Array) -> Equations:
        at = estimator.equations(problem, y, phi)
        scaled = jax.tree.map(lambda part: part * scale, at[:4])
        inverse = at.inverse._replace(matrix=at.inverse.matrix / scale)
        return Equations._make((*scaled, inverse, *at[5:]))

    root = find_root(
        evaluate, likelihood.advance, plain.phi, problem.controls, not likelihood.density.is_score
    )
    return select(
        plain.converged,
        plain._replace(phi=root.phi, status=root.status, iterations=root.evaluations),
        plain,
    )


@compiled
def _finish(estimator: Unadjusted, problem: Problem, y: Array, found: Solution) -> Solution:
    phi = found.phi
    if estimator.has_equations:
        phi = problem.root(lambda p: estimator.equations(problem, y, p).value, phi)
    parts = Sandwich(problem.likelihood, y, phi, estimator.clusters)
    found = found._replace(
        phi=phi,
        cov=parts.cov,
        loglik=jnp.full((), jnp.nan) if parts.loglik is None else parts.loglik,
    )
    inside = all_finite(*jax.tree.leaves((parts.loglik, parts.cov))) & problem.likelihood.admits(
        phi
    )
    # A least distance from zero need not be a root.
    if parts.loglik is None and not estimator._adjusts:
        found = found.unless(
            parts.score @ precision(parts.meat) @ parts.score > 1e-6, Status.NOT_CONVERGED
        )
    return found.unless(~inside, Status.OUTSIDE)
