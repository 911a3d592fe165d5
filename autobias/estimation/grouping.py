"""Binds a log-likelihood whose rows are tied in groups, and says what such a model cannot do."""

from typing import Any

import numpy as np

from autobias.core.arrays import is_traced, under_transformation
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Matrix
from autobias.likelihood.absorbed import Absorbed
from autobias.likelihood.constraints import Box
from autobias.likelihood.coupled import Coupled, CoupledLoglik
from autobias.likelihood.data import Data
from autobias.likelihood.grouped import Grouped, GroupedLoglik, centred_design, read_group
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.unknowns import Unknowns
from autobias.tracing.splitting import Split

# Each row holds the cube of this many numbers.
MOST_PREDICTORS = 12
NO_EFFECTS = (
    "The effect of some unit could not be found: its equation has no root inside the parameter "
    "space. That happens where a link lets the mean reach the end of its range, or where a unit "
    "has no response that informs its effect, as with only zeros in a hurdle or zero-inflated "
    'model. Use the default link, leave such units out, or try method="ml". With few units, a '
    "factor in the formula has more remedies."
)


def grouped_likelihood(
    loglik: GroupedLoglik,
    parts: Split,
    leaves: list[Any],
    kept: tuple[list[Any], Any, Box | None],
    data: Data,
    unknowns: Unknowns,
) -> tuple[Grouped, Matrix | None]:
    """The likelihood and any doubtful Gram matrix. It keeps its covariates, `x` and box."""
    if under_transformation((unknowns.start, data)) or is_traced(parts.predictors):
        raise AutobiasError(
            f"Sums over the groups of {loglik.what} run on the host, so it cannot be used inside "
            "jit, vmap or grad. Write its log-likelihood in JAX for that."
        )
    if (count := sum(kind.size for kind in parts.predictors.result)) > MOST_PREDICTORS:
        raise AutobiasError(
            f"Effects can be absorbed beside at most {MOST_PREDICTORS} linear predictors, and this "
            f"model has {count:,}."
        )
    groups, (covariates, x, box) = read_group(data.x), kept
    weights = np.ones(data.n, unknowns.held.dtype) if data.weights is None else data.weights
    found = centred_design(
        parts.predictors, leaves, weights > 0, unknowns.held, unknowns.free, groups
    )
    start = parts.kernel, found.design, covariates, x
    rest = found.coordinates, box, None, False
    if isinstance(loglik, CoupledLoglik):
        coupling = loglik.coupling(groups, data.x, weights)
        coupled = Coupled(*start, coupling.weights, *rest, False, groups, coupling)
        return coupled.levelled(), found.doubtful
    own = groups, found.loading, found.centres, 0 * found.centres[0]
    absorbed = Absorbed(*start, weights, *rest, data.weights is None, *own)
    phi = unknowns.start @ found.coordinates.inverse[:, unknowns.free].T
    return absorbed.shifted(phi @ found.centres), found.doubtful


def check_separate_rows(likelihood: Likelihood, what: str, remedy: str) -> None:
    """Refuse `what`, which takes the log-likelihood for a sum over rows with few parameters."""
    if isinstance(likelihood, Grouped):
        raise AutobiasError(
            f"{what} needs rows with separate log-likelihoods, which {likelihood.what} does not "
            f"have. {remedy}"
        )
