"""Binds a model with random effects, and chooses how its clusters' expectations are taken."""

from dataclasses import replace
from typing import Any

import numpy as np

from autobias.core.arrays import float_type, is_traced, quietly, under_transformation
from autobias.core.errors import AutobiasError, ExpectationError, rows_where
from autobias.core.shapes import Array, Matrix, Vector
from autobias.expectation.clusters.enumerated import Enumerated, count_values
from autobias.likelihood.cone import Cone, WithCovariance
from autobias.likelihood.constraints import Box
from autobias.likelihood.data import Data
from autobias.likelihood.design import Coordinates, Design, make_design, whitening
from autobias.likelihood.domain import Domain
from autobias.likelihood.grouped import read_group
from autobias.likelihood.integrated import Integrated, Members
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.unknowns import Unknowns
from autobias.tracing.kernel import Kernel
from autobias.tracing.splitting import Split

MOST_OBSERVATIONS, MOST_PARAMETERS = 10**7, 100
# About the nodes of an enumeration's grid, for each number of random effects.
_GRID = {1: 32, 2: 700, 3: 13_000}
# Outcomes times nodes: for one cluster, for one if exactness is asked for, and for them all. Past
# the last, Monte Carlo's fewest draws are quicker, unless the clusters are small.
_MOST_FOR_ONE, _MOST_IF_ASKED, _MOST_IN_ALL, _SMALL = 2**20, 2**22, 2**25, 2**14
_DRAWS = np.array([0.0, 1.0, -1.0, 2.5, -2.5, 3.5, -3.5])


def _in_draws(kernel: Kernel, covariates: int) -> Kernel:
    """The kernel with u as its first argument. It has few points, so its blocks are small."""
    function, u = kernel.function, kernel.pieces + 1
    order = u, *range(u), *range(u + 1, u + covariates)
    return Kernel(function.part(order, function.program.results), order=2, widest=256)


def integrated_likelihood(
    loglik: Any,
    parts: Split,
    leaves: list[Any],
    kept: tuple[list[Any], Any, Box | None],
    data: Data,
    unknowns: Unknowns,
) -> tuple[Integrated, Matrix | None]:
    """As `grouped_likelihood`. The first of the `leaves` of x holds the draws."""
    if under_transformation((unknowns.start, data)) or is_traced(parts.predictors):
        raise AutobiasError(
            "Random effects are integrated out on the host, so such a model cannot be used inside "
            "jit, vmap or grad."
        )
    weights = np.ones(data.n, float_type()) if data.weights is None else data.weights
    if np.any(weights % 1) or weights.sum() > MOST_OBSERVATIONS:
        fault = f"not whole in {rows_where(weights % 1)}" if np.any(weights % 1) else "too large"
        raise AutobiasError(
            f"With random effects a weight repeats a row within its cluster, up to "
            f"{MOST_OBSERVATIONS:,} observations in all. These are {fault}."
        )
    groups, (covariates, x, box) = read_group(data.x), kept
    members = Members(groups, weights.astype(int))
    if np.count_nonzero(members.sizes) < 2:
        raise AutobiasError("All the rows are in one cluster. Random effects need at least two.")
    if not parts.kernel.function.uses(parts.kernel.pieces + 1):
        raise AutobiasError("The log-likelihood does not use its draws u. Leave random= out.")
    selection = np.eye(len(unknowns.free), dtype=float_type())[:, unknowns.free]
    counted = None if data.weights is None else weights > 0
    design, coordinates, doubtful = make_design(
        parts.predictors, parts.nearest, leaves[1:], counted, unknowns.held, selection
    )
    places = loglik.places if isinstance(loglik, WithCovariance) else None
    if places is not None and (cone := Cone.of(places, coordinates)):
        design, coordinates = _whitened(cone, design, coordinates, unknowns)
    covariates = [np.zeros_like(leaves[0]), *covariates]
    plain = parts.kernel, design, covariates, x, weights, coordinates, box, None, False
    own = groups, _in_draws(parts.kernel, len(covariates)), members
    likelihood = Integrated(*plain, data.weights is None, *own)
    if places is not None:
        return replace(likelihood, cone=Cone.of(places, coordinates)), doubtful
    return _with_signs(likelihood, data, unknowns), doubtful


@quietly
def _whitened(
    cone: Cone, design: Design, coordinates: Coordinates, unknowns: Unknowns
) -> tuple[Design, Coordinates]:
    """In coordinates where changes to the starting covariance are about uncorrelated."""
    origin, basis, inverse = coordinates
    gram = cone.barrier(unknowns.start @ inverse[:, unknowns.free].T)[2]
    if not np.isfinite(gram).all():
        raise AutobiasError(
            "The random effects' covariance matrix is not positive definite at the values given. "
            "Make each covariance smaller than the product of its standard deviations."
        )
    change, back, _ = whitening(gram + np.diag(gram.diagonal() == 0))
    return Design(design.jacobian @ change, design.offset), Coordinates(
        origin, basis @ change, back @ inverse
    )


@quietly
def _with_signs(likelihood: Integrated, data: Data, unknowns: Unknowns) -> Integrated:
    """Keep a standard deviation on the side of zero where it starts, as its sign means nothing.

    That is a parameter which removes a draw when it is zero, and whose sign the draw's undoes.
    """
    box, free, q = likelihood.box, np.flatnonzero(unknowns.free), likelihood.dimension
    if len(free) > MOST_PARAMETERS:
        return likelihood
    theta = unknowns.held.copy()
    # Away from the start, where a coefficient of zero may hide what a parameter does.
    theta[free] = np.where(unknowns.start == 0, 0.0137, unknowns.start)
    index = np.flatnonzero(likelihood.weights)[:: 1 + data.n // 64]
    rows, u = likelihood.rows(lambda a, axis: a.take(index, axis)), np.array([0.7, -1.1, 0.4])[:q]

    # Without data, a response that most supports hold.
    y = np.ones((len(index), *likelihood.response.shape)) if data.y is None else data.y[index]

    def values(factor: float, draws: Array) -> Array:
        moved = theta * np.where(np.eye(len(theta), dtype=bool)[free], factor, 1)
        eta = rows.design.predictors(rows.coordinates.from_theta(moved.astype(theta.dtype)))
        return rows.kernel(eta, [y, draws[None].astype(theta.dtype), *rows.covariates[1:]])[0]

    def are_same(one: Array, other: Array) -> Array:
        return (np.isclose(one, other, 1e-9) | np.isnan(one + other)).all(1)

    is_scale = np.zeros(len(theta), bool)
    for signs in 1 - 2 * np.eye(q):
        plain, flipped = values(1, u), values(1, u * signs)
        is_scale[free] |= (
            are_same(values(0, u), values(0, u * signs))
            & are_same(values(-1, u), flipped)
            & ~are_same(plain, flipped)
        )
    is_scale[free] &= unknowns.start != 0
    if not is_scale.any():
        return likelihood
    lower, upper = (
        (np.full_like(theta, -np.inf), np.full_like(theta, np.inf)) if box is None else box[:2]
    )
    lower = np.where(is_scale & (theta > 0), np.maximum(lower, 0), lower)
    upper = np.where(is_scale & (theta < 0), np.minimum(upper, 0), upper)
    return replace(likelihood, box=Box(lower, upper))


def at_some_draws(likelihood: Integrated, phi: Vector) -> Likelihood:
    """The rows given draws from all over their range, on which a rule for one row can be tried."""
    eta, index = likelihood.design.predictors(phi), np.arange(likelihood.length)
    u = _DRAWS[(index[:, None] + 2 * np.arange(likelihood.dimension)) % len(_DRAWS)]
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
    counts, groups = likelihood.members.counts, likelihood.groups
    logs = np.where(counts > 0, counts * np.log(count_values(domain)), 0)
    outcomes = np.exp(np.bincount(groups.index, logs)).round()
    work = outcomes * _GRID[likelihood.dimension]
    is_small = work.max() <= _MOST_FOR_ONE and (work.sum() <= _MOST_IN_ALL or work.mean() <= _SMALL)
    if not (is_small or (is_asked and work.max() <= _MOST_IF_ASKED)):
        return None
    return Enumerated(int(outcomes.max()), not is_asked and work.mean() > _SMALL)
