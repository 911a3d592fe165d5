"""Expected, observed and sandwich covariance at an estimate."""

from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array

from autobias.core.errors import AutobiasError
from autobias.estimation.planning import plan_expectations
from autobias.estimation.problem import Problem
from autobias.estimation.sandwich import Groups, Sandwich, read_groups
from autobias.inference.cases import Method
from autobias.numerics.linalg import Inverse, invert
from autobias.tracing.compiling import compiled

KINDS = ("expected", "observed", "sandwich")


@compiled
def _expected(problem: Problem, phi: Array) -> Inverse:
    return problem.near(phi).moments(phi).inverse


@compiled
def _from_data(
    problem: Problem, y: Array, phi: Array, clusters: Groups | None
) -> tuple[Inverse, Array]:
    parts = Sandwich(problem.likelihood, y, phi, clusters)
    return invert(parts.bread), parts.cov


def covariance(method: Method, phi: Any, kind: str, clusters: Any = None) -> np.ndarray:
    """The covariance of the user's parameters."""
    setup, problem = method.setup, method.problem
    if clusters is not None and kind != "sandwich":
        raise AutobiasError('clusters= goes with kind="sandwich".')
    if problem.likelihood.density.is_score and kind != "sandwich":
        raise AutobiasError('Estimating functions have no information matrix. Use kind="sandwich".')
    if setup.model.joint and kind == "sandwich":
        raise AutobiasError(
            "The sandwich needs independent rows or clusters, and a joint model has one."
        )
    if kind == "expected":
        if problem.expectation is None:
            problem = replace(problem, expectation=plan_expectations(setup, phi).required())
        inverse = _expected(problem, phi)
    else:
        groups = None if clusters is None else read_groups(clusters, setup.data.n, "clusters")
        inverse, sandwich = _from_data(replace(problem, expectation=None), setup.y, phi, groups)
        if kind == "sandwich":
            return method.coordinates.covariance(np.asarray(sandwich))
    if not inverse.definite:
        raise AutobiasError(
            f"The {kind} information is not positive definite at this estimate. Use another kind."
        )
    return method.coordinates.covariance(np.asarray(inverse.matrix))
