"""The generalised method of moments, as a bridge whose residual is the mean of the equations."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from autobias.core.arrays import is_traced
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Vector
from autobias.core.status import Status
from autobias.estimation.descent import lowest
from autobias.estimation.method_of_moments import STEPS, check_finite
from autobias.indirect.bridges import Conditions
from autobias.indirect.fits import Description, Fit, finish
from autobias.indirect.matching import Distance, Match, Matching, first_transform, match_moments
from autobias.indirect.statistics import Intermediate
from autobias.inference.intervals import check_choice
from autobias.inference.leverage import check_leverages
from autobias.inference.surfaces import embedding
from autobias.likelihood.dependence import read_dependence
from autobias.likelihood.equations import check_enough, read_equations
from autobias.likelihood.model import Model
from autobias.likelihood.unknowns import read_unknowns
from autobias.results.repeatable import remembered

_TITLES = {
    "two_step": "Two-step GMM",
    "iterated": "Iterated GMM",
    "continuous": "Continuously updated GMM",
}


@remembered("indirect.gmm", "data")
def gmm(
    equations: Model | Callable[..., Any],
    data: Any,
    *,
    init: Any,
    method: str = "two_step",
    first_weight: Any = None,
    weights: Any = None,
    clusters: Any = None,
    lags: int | str | None = None,
    fixed: Mapping[Any, Any] | None = None,
    constraints: Any = None,
) -> Fit:
    """The generalised method of moments.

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
        clusters: A label for each row, or the name of a column of them. Each cluster's equations
            are summed in the covariance.
        lags: For a time series in order, the lags in Newey and West's covariance, or "auto".
        fixed: Parameters to hold at known values, as `{name: value}`.
        constraints: Bounds on the parameters, as for `Model`.
    """
    method = check_choice("method", method, tuple(_TITLES))
    unknowns = read_unknowns(init, "init", equations, constraints, fixed)
    data, dependence = read_dependence(data, weights, clusters, lags)
    system = read_equations(equations, unknowns.layout, data, weights)
    start = unknowns.start
    check_enough(system, len(start), "hold some parameters with fixed=")
    dependence.check_enough(system.size)
    no_statistic = np.zeros(0, start.dtype)
    observed = Intermediate(no_statistic, None, system, np.int32(Status.CONVERGED), dependence)
    matching = Matching(Conditions(system), observed, embedding(unknowns), unknowns.box)
    warm_start = first_transform(first_weight, system.size, len(start))
    if dependence.is_undecided:
        first = matching.embed(match_moments(matching, start, warm_start, method).theta)
        observed = observed._replace(dependence=dependence.suited_to(system(first)))
        matching = replace(matching, observed=observed)

    def search(weighted: tuple[Matching, Any], start: Vector, _: float) -> Match:
        return match_moments(weighted[0], start, weighted[1], method)

    found = lowest(search, (matching, warm_start), start, system.size - len(start), unknowns.box)
    has_surplus = system.size > len(start)
    if not is_traced(found) and not found.converged:
        if found.status == Status.INEXACT:
            raise AutobiasError(STEPS)
        check_finite(system, matching.embed(start), "init")
        check_leverages(system, dependence, matching.embed(start), None, not has_surplus)
    else:
        root_cov = None if has_surplus or not unknowns.free.all() else found.cov
        check_leverages(system, dependence, matching.embed(found.theta), root_cov, not has_surplus)
    names = tuple(f"equation {j}" for j in range(system.size))
    about = Description(_TITLES[method], "", names, None, None, True)
    distance = Distance(matching, None if method == "continuous" else found.transform)
    return finish(distance, found, unknowns, about, [])
