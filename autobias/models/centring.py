"""The design of a model whose rows are in groups.

Each group has a level of its own, which is either estimated or drops out. So only differences
within a group inform θ, and the design is centred there before it is whitened.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision, is_traced, quietly, under_transformation
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, ByRow, Matrix, Predictors
from autobias.estimation.kind import Parts
from autobias.likelihood.design import Coordinates, Design, whitening
from autobias.likelihood.grouped import read_group
from autobias.numerics.counting import Groups, binned
from autobias.tracing import rows as by_rows

# Each row holds the cube of this many numbers.
MOST_PREDICTORS = 12
# Pairs are for float64 and float32. The share of a column's sum of squares that rounding leaves.
_ONLY_ROUNDING = 1e-26, 1e-12
# Where whitening stretches some direction by more than this, columns may be aliased.
_DOUBTFUL_STRETCH = 1e3, 10


class Centred(NamedTuple):
    """A design less `loading` times its groups' `centres`."""

    design: Design
    coordinates: Coordinates
    doubtful: Matrix | None
    loading: Predictors
    centres: Float[Array, "q groups"]
    groups: Groups
    weights: ByRow

    def likelihood_fields(self, parts: Parts) -> dict[str, Any]:
        """Those of a `Grouped` likelihood, but for the weights."""
        return {
            "kernel": parts.split.kernel,
            "design": self.design,
            "covariates": parts.covariates,
            "x": parts.x,
            "coordinates": self.coordinates,
            "box": parts.box,
            "patterns": None,
            "identical": False,
            "groups": self.groups,
        }


@quietly
def centred_design(parts: Parts, what: str) -> Centred:
    """A group's level shifts the predictors as a last entry past θ does; with none, all alike."""
    data = parts.data
    predictors = parts.split.predictors
    x = parts.leaves
    origin = parts.unknowns.held
    free = parts.unknowns.free
    if under_transformation((parts.unknowns.start, data)) or is_traced(predictors):
        raise AutobiasError(
            f"Sums over the groups of {what} run on the host, so it cannot be used inside jit, "
            "vmap or grad. Write its log-likelihood in JAX for that."
        )
    if (count := sum(kind.size for kind in predictors.result)) > MOST_PREDICTORS:
        raise AutobiasError(
            f"Effects can be absorbed beside at most {MOST_PREDICTORS} linear predictors, and this "
            f"model has {count:,}."
        )
    groups = read_group(data.x)
    weights = np.ones(data.n, origin.dtype) if data.weights is None else data.weights
    counted = weights > 0
    size = predictors.argument(0).size
    rows = len(counted)
    units = np.eye(size, dtype=origin.dtype)
    is_shifted = size > len(origin)
    selection = units[: len(origin), np.flatnonzero(free)]

    def slopes(directions: Matrix) -> Float[Array, "k q rows"]:
        return np.where(counted, by_rows.slopes(predictors, directions, x).swapaxes(1, 2), 0)

    columns = np.ascontiguousarray(slopes(units[:, np.flatnonzero(free)]))
    loading = slopes(units[:, -1:])[:, 0] if is_shifted else counted[None].astype(origin.dtype)
    sizes = np.einsum("aqn,aqn->q", columns, columns)
    totals = binned(groups.index, (loading**2).sum(0), groups.count)
    centres = binned(groups.index, np.einsum("an,aqn->qn", loading, columns), groups.count)
    centres = centres / np.where(totals > 0, totals, 1)
    for column, centre in zip(columns.swapaxes(0, 1), centres, strict=True):
        column -= loading * centre.take(groups.index)
    # What is left of a column that is constant in each group is only rounding.
    left = np.einsum("aqn,aqn->q", columns, columns)
    columns[:, left < by_precision(*_ONLY_ROUNDING) * sizes] = 0
    gram = (columns @ columns.swapaxes(1, 2)).sum(0)
    basis, inverse, stretch = whitening(gram)
    columns = basis.T @ columns
    doubtful = None
    if not stretch < by_precision(*_DOUBTFUL_STRETCH):
        doubtful = (columns @ columns.swapaxes(1, 2)).sum(0)
    offset = by_rows.values(predictors, np.pad(origin, (0, int(is_shifted))), x)
    design = Design(columns.swapaxes(1, 2), np.broadcast_to(offset, (len(offset), rows)))
    coordinates = Coordinates(origin, selection @ basis, inverse @ selection.T)
    return Centred(design, coordinates, doubtful, loading, basis.T @ centres, groups, weights)
