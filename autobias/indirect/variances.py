"""The variance of the intermediate statistic."""

from typing import Any, NamedTuple

import numpy as np

from autobias.batch.replicates import check_losses
from autobias.core.arrays import by_precision, float_type, is_traced, namespace
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Count, Matrix, Vector
from autobias.indirect.statistics import BoundStatistic, shares_of_root
from autobias.inference.intervals import check_choice
from autobias.likelihood.data import as_numbers
from autobias.likelihood.dependence import Dependence
from autobias.likelihood.equations import RowEquations
from autobias.results.estimates import concrete
from autobias.tracing.compiling import compiled

LABELS = {
    "sandwich": "the sandwich",
    "bootstrap": "the bootstrap",
    "simulated": "simulation at the estimate",
    "given": "as given",
}
FROM_ROWS = ("bootstrap", "sandwich")
# A given matrix is symmetric if its correlations are, to within this.
_SYMMETRIC = 1e-5
# A statistic with a variance below this share of its square is constant, by precision.
_CONSTANT = 1e-26, 1e-12


class Intermediate(NamedTuple):
    """The statistic with its variance, which is None where the bridge works it out."""

    s: Vector
    cov: Matrix | None
    equations: RowEquations | None
    status: Count
    dependence: Dependence = Dependence()


def _from_draws(draws: Matrix) -> tuple[Matrix, list[str]]:
    xp = namespace(draws)
    notes = []
    kept = xp.isfinite(draws).all(axis=1, keepdims=True)
    if xp is np and not kept.all():
        notes.append(
            f"The statistic could not be computed in {(~kept).sum():,} of {len(draws):,} "
            "bootstrap samples, which its variance leaves out."
        )
    usable = check_losses(kept, ~kept, notes, "choose another cov=")
    deviations = xp.where(kept, draws - xp.where(kept, draws, 0).sum(axis=0) / kept.sum(), 0)
    return deviations.T @ deviations / (usable * (kept.sum() - 1)), notes


@compiled
def _sandwich(equations: RowEquations, dependence: Dependence, s: Vector) -> Matrix:
    return dependence.variance(shares_of_root(equations, s), equations.counts)


def read_matrix(given: Any, size: int, name: str) -> Matrix:
    """A symmetric matrix, given whole or by its diagonal."""
    matrix = as_numbers(given, name).astype(float_type())
    matrix = namespace(matrix).diag(matrix.ravel()) if matrix.ndim < 2 else matrix
    if matrix.shape != (size, size):
        raise AutobiasError(
            f"{name} must be a {size}×{size} matrix or its diagonal; got shape {np.shape(given)}."
        )
    if not is_traced(matrix):
        scale = np.sqrt(np.abs(np.outer(matrix.diagonal(), matrix.diagonal())))
        if not np.isfinite(matrix).all() or (np.abs(matrix - matrix.T) > _SYMMETRIC * scale).any():
            raise AutobiasError(f"{name} must be finite and symmetric.")
    return matrix


def source_of(cov: Any, statistic: BoundStatistic, simulated: bool, dependence: Dependence) -> str:
    """Where the variance will come from."""
    if cov is None:
        if simulated and dependence.is_independent:
            return "simulated"
        return "sandwich" if statistic.equations else "bootstrap"
    source = "given"
    if isinstance(cov, str):
        source = check_choice("cov", cov, ("sandwich", "bootstrap", "simulated"))
    if source not in FROM_ROWS and not dependence.is_independent:
        raise AutobiasError(
            f"clusters= and lags= shape the sandwich or the bootstrap, but a {source} variance "
            "must allow for the dependence itself. Leave them out, or leave out cov=."
        )
    if source == "simulated" and not simulated:
        raise AutobiasError('cov="simulated" needs simulate=.')
    if source == "sandwich" and statistic.equations is None:
        raise AutobiasError(
            "The sandwich needs each row's contribution. Write the statistic with Means or "
            'Auxiliary, or use cov="bootstrap".'
        )
    return source


def observe(
    statistic: BoundStatistic,
    dependence: Dependence,
    source: str,
    cov: Any,
    data: Any,
    key: Any,
    replicates: int,
) -> tuple[Intermediate, list[str]]:
    """The statistic and its variance, with anything that was warned about."""
    s, sandwich, status, _ = statistic.evaluate()
    notes = list[str]()
    if dependence.is_undecided:
        dependence = dependence.suited_to(statistic.series(s))
    dependence.check_enough(len(s))
    if source == "bootstrap":
        cov, notes = _from_draws(statistic.resample(s, dependence, key, replicates))
    elif source == "sandwich" and not dependence.is_independent:
        cov = concrete(_sandwich(statistic.equations, dependence, s))
    elif source == "given":
        cov = read_matrix(cov(data) if callable(cov) else cov, len(s), "cov")
    else:
        cov = sandwich if source == "sandwich" else None
    if source in FROM_ROWS:
        # Rounding gives a constant a tiny variance, which would pass for great precision.
        varies = cov.diagonal() > by_precision(*_CONSTANT) * s**2
        cov = cov * varies * varies[:, None]
    return Intermediate(s, cov, statistic.equations, status, dependence), notes
