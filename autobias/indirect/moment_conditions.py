"""The generalised method of moments, as a bridge whose residual is the mean of the equations."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError
from autobias.core.status import Status
from autobias.equations.descent import minimise
from autobias.equations.diagnosis import STEPS
from autobias.equations.estimates import concrete
from autobias.equations.reading import Equations, check_enough, check_finite, read_equations
from autobias.equations.smoothness import flag_jumps
from autobias.equations.whitening import centred
from autobias.indirect.bridges import Bridge, sum_of_squares
from autobias.indirect.finishing import finish, read_free
from autobias.indirect.fits import Description, Fit
from autobias.indirect.matching import Distance, Match, Problem, match, standardiser
from autobias.indirect.variances import Observed, read_matrix
from autobias.inference.intervals import check_choice
from autobias.likelihood.model import Model
from autobias.numerics.linalg import invert
from autobias.tracing.compiling import compiled

_TITLES = {
    "two_step": "Two-step GMM",
    "iterated": "Iterated GMM",
    "continuous": "Continuously updated GMM",
}


class _Conditions(Bridge):
    equations: Equations

    def residual(self, theta: Array, s: Any) -> Array:
        return self.equations.total(theta) / self.equations.n

    def contributions(self, theta: Array, observed: Observed) -> Array:
        return centred(self.equations(theta), self.equations.counts)[0] / self.equations.n

    def variance(self, theta: Array, observed: Observed) -> Array:
        return sum_of_squares(self.contributions(theta, observed), self.equations.counts)


@partial(compiled, static_argnames="method")
def _estimate(problem: Problem, start: Array, opening: Any, method: str) -> Match:
    found = match(problem, start, 0.0, opening, two_step=method != "iterated")
    if method == "continuous":
        theta, point, status = minimise(Distance(problem, None), found.theta, problem.box)
        status = jnp.where(found.status == Status.CONVERGED, status, found.status)
        found = found._replace(theta=theta, value=point.value, status=status)
    theta, embed = found.theta, problem.embed
    jacobian = standardiser(problem.variance(theta)).T @ jax.jacfwd(problem.residual)(theta)
    cov = invert(jacobian.T @ jacobian).matrix
    status = flag_jumps(problem.observed.equations, theta, cov, found.status, embed)  # type: ignore[arg-type]
    return found._replace(cov=cov, status=status)


def _opening(first_weight: Any, size: int) -> Any:
    if first_weight is None:
        return np.eye(size)
    root = concrete(jnp.linalg.cholesky(read_matrix(first_weight, size, "first_weight")))
    if not is_traced(root) and not np.isfinite(root).all():
        raise AutobiasError("The weight matrix first_weight must be positive definite.")
    return root


def gmm(
    equations: Model | Callable[..., Any],
    data: Any,
    *,
    init: Any,
    method: str = "two_step",
    first_weight: Any = None,
    weights: Any = None,
    fixed: Mapping[Any, Any] | None = None,
    constraints: Any = None,
) -> Fit:
    """The generalised method of moments, for independent rows.

    Weights are the inverse of the equations' centred covariance, and standard errors use that
    covariance at the final estimate.

    Args:
        equations: `equations(theta, row)`, with mean zero at the truth and at least one entry for
            each parameter.
        data: An array, a data frame or a pytree of them, with one row for each observation.
        init: Starting values, in whatever pytree the equations take.
        method: "two_step", "iterated" or "continuous" (continuously updated).
        first_weight: The first step's weight matrix; the default is the identity.
        weights: How often each row occurs.
        fixed: Parameters to hold at known values, as `{name: value}`.
        constraints: Bounds on the parameters, as for `Model`.
    """
    method = check_choice("method", method, tuple(_TITLES))
    system = read_equations(equations, init, data, weights, "init").equations
    constraints = getattr(equations, "constraints", None) if constraints is None else constraints
    parameters = read_free(init, fixed, constraints, getattr(equations, "names", None))
    check_enough(system)
    if system.size < len(parameters.names):
        raise AutobiasError(
            f"{system.size} equation(s) cannot determine {len(parameters.names)} parameters. Add "
            "equations, or hold some parameters with fixed=."
        )
    observed = Observed(None, None, system, np.int32(0))
    problem = Problem(_Conditions(system), observed, parameters.embed, parameters.box)
    # With no equation to spare the weights do not matter, and the identity may be badly scaled.
    opening = _opening(first_weight, system.size) if system.size > len(parameters.names) else None
    found = concrete(_estimate(problem, parameters.start, opening, method))
    if not is_traced(found) and found.status != Status.CONVERGED:
        if found.status == Status.INEXACT:
            raise AutobiasError(STEPS)
        check_finite(system, parameters.embed(parameters.start), "init")
    names = tuple(f"equation {j}" for j in range(system.size))
    about = Description(_TITLES[method], "Rows are taken as independent.", names, None, None)
    distance = Distance(problem, None if method == "continuous" else found.transform)
    return finish(distance, found, parameters, about, [])
