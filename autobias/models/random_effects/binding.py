"""Makes the likelihood of a model with random effects."""

from dataclasses import replace

import numpy as np

from autobias.core.arrays import float_type, is_traced, quietly, under_transformation
from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import Array, Matrix
from autobias.estimation.kind import Parts
from autobias.likelihood.cone import Cone, WithCovariance
from autobias.likelihood.constraints import Box
from autobias.likelihood.data import Data
from autobias.likelihood.design import Coordinates, Design, make_design, whitening
from autobias.likelihood.grouped import read_group
from autobias.likelihood.unknowns import Unknowns
from autobias.models.random_effects.likelihood import Integrated, Members
from autobias.tracing.kernel import Kernel

MOST_OBSERVATIONS = 10**7
# Expectations hold the cube of this many numbers.
MOST_PARAMETERS = 100
# A symmetry is tested on about so many rows, at values that have none of their own, to this error.
_PROBED_ROWS = 64
_GENERIC_VALUE = 0.0137
_GENERIC_DRAWS = np.array([0.7, -1.1, 0.4])
_SAME = 1e-9


def _in_draws(kernel: Kernel, covariates: int) -> Kernel:
    """The kernel with u as its first argument. It has few points, so its blocks are small."""
    function = kernel.function
    u = kernel.pieces + 1
    order = u, *range(u), *range(u + 1, u + covariates)
    return Kernel(function.part(order, function.program.results), order=2, widest=256)


def integrated_likelihood(parts: Parts) -> tuple[Integrated, Matrix | None]:
    """As `Kind.likelihood`. The first of the leaves of x holds the draws."""
    model, data, unknowns, split, leaves, covariates, x, box = parts
    if under_transformation((unknowns.start, data)) or is_traced(split.predictors):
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
    groups = read_group(data.x)
    members = Members(groups, weights.astype(int))
    if np.count_nonzero(members.sizes) < 2:
        raise AutobiasError("All the rows are in one cluster. Random effects need at least two.")
    if not split.kernel.function.uses(split.kernel.pieces + 1):
        raise AutobiasError("The log-likelihood does not use its draws u. Leave random= out.")
    selection = np.eye(len(unknowns.free), dtype=float_type())[:, unknowns.free]
    counted = None if data.weights is None else weights > 0
    design, coordinates, doubtful = make_design(
        split.predictors, split.nearest, leaves[1:], counted, unknowns.held, selection
    )
    places = model.loglik.places if isinstance(model.loglik, WithCovariance) else None
    if places is not None and (cone := Cone.of(places, coordinates)):
        design, coordinates = _whitened(cone, design, coordinates, unknowns)
    covariates = [np.zeros_like(leaves[0]), *covariates]
    plain = split.kernel, design, covariates, x, weights, coordinates, box, None, False
    of_clusters = groups, _in_draws(split.kernel, len(covariates)), members
    likelihood = Integrated(*plain, data.weights is None, *of_clusters)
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
    box = likelihood.box
    free = np.flatnonzero(unknowns.free)
    q = likelihood.dimension
    if len(free) > MOST_PARAMETERS:
        return likelihood
    theta = unknowns.held.copy()
    # Away from the start, where a coefficient of zero may hide what a parameter does.
    theta[free] = np.where(unknowns.start == 0, _GENERIC_VALUE, unknowns.start)
    index = np.flatnonzero(likelihood.weights)[:: 1 + data.n // _PROBED_ROWS]
    rows = likelihood.rows(lambda a, axis: a.take(index, axis))
    u = _GENERIC_DRAWS[:q]

    # Without data, a response that most supports hold.
    y = np.ones((len(index), *likelihood.response.shape)) if data.y is None else data.y[index]

    def values(factor: float, draws: Array) -> Array:
        moved = theta * np.where(np.eye(len(theta), dtype=bool)[free], factor, 1)
        eta = rows.design.predictors(rows.coordinates.from_theta(moved.astype(theta.dtype)))
        return rows.kernel(eta, [y, draws[None].astype(theta.dtype), *rows.covariates[1:]])[0]

    def are_same(one: Array, other: Array) -> Array:
        return (np.isclose(one, other, _SAME) | np.isnan(one + other)).all(1)

    is_scale = np.zeros(len(theta), bool)
    for signs in 1 - 2 * np.eye(q):
        plain = values(1, u)
        flipped = values(1, u * signs)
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
