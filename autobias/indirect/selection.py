"""Model selection by Bayesian cost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np

from autobias.batch.replicates import over_inputs
from autobias.core.errors import AutobiasError, check_count, listing, unknown, warn
from autobias.core.shapes import Flag, Matrix, Scalar, Theta, Vector
from autobias.core.status import Status
from autobias.estimation.descent import Moves, Quadratic, minimise
from autobias.indirect.fits import Fit
from autobias.inference.intervals import check_choice
from autobias.inference.surfaces import Surface
from autobias.inference.targets import named_positions
from autobias.likelihood.dependence import RowClusters
from autobias.numerics.linalg import invert, norm, times
from autobias.results.summary import Summarised, Summary, Table, frame, number, summarise

_MOST_OPTIONAL = 16
_MOST_STEPS = 1000
_WINDOW = 6


@dataclass(frozen=True, repr=False)
class Selection(Summarised):
    """The result of `indirect.select`. Everything is in order of cost, the best first.

    Attributes:
        models: The candidates' names.
        distance: The least H under each; NaN if its fit failed.
        size: Each one's number of free parameters.
        cost: distance + size · log n.
        probability: Posterior probabilities, for equal prior ones.
        coef: Each one's flat estimates.
    """

    models: list[str]
    distance: np.ndarray
    size: np.ndarray
    cost: np.ndarray
    probability: np.ndarray
    coef: np.ndarray
    notes: tuple[str, ...]

    @property
    def best(self) -> str:
        """The model of least cost."""
        return self.models[0]

    @property
    def plausible(self) -> list[str]:
        """The models that cost at most 6 more than the best: at least a twentieth as probable."""
        return self.models[: int(np.sum(self.cost <= self.cost[0] + _WINDOW))]

    def bayes_factor(self, first: str, second: str) -> float:
        """The evidence for `first` against `second`."""
        for model in (first, second):
            if model not in self.models:
                raise unknown("model", model, self.models)
        costs = self.cost[[self.models.index(first), self.models.index(second)]]
        with np.errstate(over="ignore"):
            return float(np.exp((costs[1] - costs[0]) / 2))

    def to_frame(self) -> Any:
        """Every candidate as a row of a DataFrame, with its Bayes factor against the best."""
        columns = {
            name: getattr(self, name) for name in ("size", "distance", "cost", "probability")
        }
        columns["bayes_factor"] = np.exp((self.cost[0] - self.cost) / 2)
        return frame(columns, index=self.models).rename_axis("model")

    def summary(self, most: int = 20) -> Summary:
        """A table of the plausible models, or of the first `most` of them."""
        shown = self.to_frame().head(min(most, max(len(self.plausible), 5)))
        rows = [
            [name, str(size), f"{distance:.3f}", f"{cost:.3f}", *(number(v, 3) for v in rest)]
            for name, size, distance, cost, *rest in shown.itertuples()
        ]
        facts = [
            f"Candidates: {len(self.models):,}. Within {_WINDOW} of the least cost: "
            f"{len(self.plausible):,}. Shown: {len(rows)}."
        ]
        table = Table(["model", "size", "H", "cost", "probability", "Bayes factor"], rows)
        return summarise("Selection by Bayesian cost", facts, [table], self.notes)


def _masked(matrix: Matrix, held: Flag) -> Matrix:
    return jnp.where(held | held[:, None], jnp.eye(len(held)), matrix)


def _quadratic(surface: Surface, held: Flag, values: Vector) -> tuple[Scalar, Vector]:
    gap = held * (values - surface.theta)
    precision = invert(_masked(surface.cov, ~held)).matrix
    theta = surface.theta + times(surface.cov, times(precision, gap))
    return surface.value + norm(gap, precision) ** 2, jnp.where(held, values, theta)


def _exact(surface: Surface, held: Flag, values: Vector) -> tuple[Scalar, Vector]:
    def restricted(theta: Theta) -> Quadratic:
        point = surface.objective(jnp.where(held, values, theta))
        return Quadratic(
            point.value, jnp.where(held, 0, point.gradient), _masked(point.hessian, held)
        )

    start = jnp.where(held, surface.theta, _quadratic(surface, held, values)[1])
    if surface.box is not None:
        start = surface.theta + surface.box.shorten(surface.theta, start - surface.theta)
    theta, point, status = minimise(restricted, start, Moves(surface.box), _MOST_STEPS)
    return jnp.where(status == Status.CONVERGED, point.value, jnp.nan), jnp.where(
        held, values, theta
    )


def _subsets(fit: Fit, optional: Any) -> tuple[list[str], Flag, Theta]:
    positions = list(dict.fromkeys(named_positions(fit._layout, optional)))
    if len(positions) > _MOST_OPTIONAL:
        raise AutobiasError(
            f"{len(positions)} optional parameters give {2 ** len(positions):,} models; the limit "
            f"is {_MOST_OPTIONAL} parameters. List the models of interest in candidates."
        )
    kept = (np.arange(2 ** len(positions))[:, None] >> np.arange(len(positions))) % 2 == 1
    held = np.zeros((len(kept), len(fit.names)), bool)
    names = np.array(fit.names)[positions]
    held[:, positions] = ~kept
    return [" + ".join(names[row]) or "none" for row in kept], held, np.zeros(held.shape)


def _listed(fit: Fit, candidates: Any) -> tuple[list[str], Flag, Theta]:
    if not isinstance(candidates, Mapping) or not candidates:
        raise AutobiasError(
            'candidates must be a dict of models, such as {"full": [], "no slope": ["beta[1]"]}.'
        )
    values = np.full((len(candidates), len(fit.names)), np.nan)
    for row, given in zip(values, candidates.values(), strict=True):
        if not isinstance(given, Mapping):
            given = dict.fromkeys(named_positions(fit._layout, () if given is None else given), 0)
        assigned = fit._layout.assignments(given)
        row[list(assigned)] = list(assigned.values())
    return list(map(str, candidates)), ~np.isnan(values), np.nan_to_num(values)


def select(
    fit: Fit,
    candidates: Mapping[str, Any] | None = None,
    *,
    optional: Sequence[str] | str | None = None,
    method: str = "quadratic",
    n: int | None = None,
) -> Selection:
    """Score submodels of a fit by their Bayesian cost, all in one batch.

    Args:
        fit: The largest model, from `indirect.fit` or `indirect.gmm`.
        candidates: For each model's name, the parameters that it sets to zero, or a dict of the
            values at which it holds them.
        optional: In place of `candidates`, parameters of which every subset is tried, with the
            others at zero. A model is named by those that it keeps.
        method: "quadratic" uses H's expansion about the fit; "exact" minimises H itself.
        n: The sample size in the penalty, if it is not the number of clusters, or else of rows.
    """
    if not isinstance(fit, Fit) or not fit._is_plain or fit._view.function is not None:
        raise AutobiasError("select takes one result of indirect.fit or gmm, outside jit and vmap.")
    if (candidates is None) == (optional is None):
        raise AutobiasError("Give either candidates or optional=; one and not both.")
    exact = check_choice("method", method, ("quadratic", "exact")) == "exact"
    (fit._require_smooth if exact else fit._require_usable)()
    units: Scalar
    if n is not None:
        units = check_count("n", n, 2)
    elif fit.n is None or fit.n <= fit._size + 1:
        raise AutobiasError("The data's rows do not tell the sample size. Give n=.")
    else:
        units = fit._dependence.units if isinstance(fit._dependence, RowClusters) else fit.n
    models, held, values = _listed(fit, candidates) if optional is None else _subsets(fit, optional)
    free = np.asarray(fit._view.matrix).any(axis=1)
    surface = fit._surface
    if (clash := held.any(axis=0) & ~free).any():
        raise AutobiasError(f"{fit._layout.describe(clash)} is already fixed in the fit.")
    held = held[:, free]
    values = values[:, free]
    score = _exact if exact else _quadratic
    numbers = fit._size * held.shape[1]
    distance, theta = over_inputs(score, surface, (held, values), numbers)
    size = (~held).sum(axis=1)
    notes = []
    cost = distance + size * np.log(units)
    if (failed := np.isnan(cost)).any():
        notes.append(
            f"{failed.sum():,} of {len(models):,} models could not be fitted, and have no cost or "
            f'probability: {listing(np.array(models)[failed], 3)}. method="quadratic" scores all.'
        )
        if failed.all():
            raise AutobiasError(notes[0])
        warn(notes[0])
    order = np.argsort(cost, kind="stable")
    support = np.exp((np.nanmin(cost) - cost) / 2)
    coef = np.where(failed[:, None], np.nan, fit._view.linearised(theta)[0])
    columns = distance, size, cost, support / np.nansum(support), coef
    distance, size, cost, probability, coef = (column[order] for column in columns)
    return Selection(
        [models[i] for i in order], distance, size, cost, probability, coef, tuple(notes)
    )
