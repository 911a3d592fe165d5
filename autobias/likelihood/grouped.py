"""Log-likelihoods whose rows are tied together in groups, and what the engine makes of them alike.

Each group has a level of its own, which is either estimated or drops out. So only differences
within a group inform θ, and the design is centred there before it is whitened.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, NoReturn

import numpy as np
from jaxtyping import Bool, Float

from autobias.core.arrays import by_precision, node, quietly
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Matrix, Predictors, Responses, Scalar, Theta, Vector
from autobias.likelihood.design import Coordinates, Design, whitening
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.counting import Groups, binned
from autobias.tracing import rows as by_rows
from autobias.tracing.program import Traced

# The keys in `x` of each row's group, and of the effect that its unit starts from or truly has.
GROUP, EFFECT = "(group)", "(effect)"


@dataclass(frozen=True, eq=False)
class GroupedLoglik:
    """Stands in a `Model` for a log-likelihood that is no plain sum of a function of each row."""

    # How messages speak of such a model.
    what: ClassVar[str]

    of_row: Callable[..., Any]

    def __call__(self, theta: Any, y: Any, x: Any) -> NoReturn:
        raise AutobiasError(f"The rows of {self.what} have no separate log-likelihoods.")


@node
class Grouped(Likelihood):
    """Its sums over groups run in NumPy, whatever the backend."""

    what: ClassVar[str]

    groups: Groups

    def contributions(
        self, phi: Vector, y: Responses
    ) -> tuple[Scalar, Float[Array, "*lanes rows q"], Matrix]:
        """The log-likelihood, each observation's part in the score, and the information."""
        raise NotImplementedError

    def with_products(self) -> Any:
        return self


class Centred(NamedTuple):
    """A design less `loading` times its groups' `centres`."""

    design: Design
    coordinates: Coordinates
    doubtful: Matrix | None
    loading: Predictors
    centres: Float[Array, "q groups"]


def read_group(x: Any) -> Groups:
    """Number the groups in `x`, which may have lost some of its rows."""
    if not isinstance(x, dict) or GROUP not in x:
        raise AutobiasError(f"This model needs a design like fit.x, with the key {GROUP!r}.")
    labels, index = np.unique(x[GROUP], return_inverse=True)
    return Groups(index, len(labels))


@quietly
def centred_design(
    predictors: Traced,
    x: list[Array],
    counted: Bool[Array, " rows"],
    origin: Theta,
    free: Bool[Array, " p"],
    groups: Groups,
) -> Centred:
    """A group's level shifts the predictors as a last entry past θ does; with none, all alike."""
    size, rows = predictors.argument(0).size, len(counted)
    units, is_shifted = np.eye(size, dtype=origin.dtype), size > len(origin)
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
    columns[:, np.einsum("aqn,aqn->q", columns, columns) < by_precision(1e-26, 1e-12) * sizes] = 0
    gram = (columns @ columns.swapaxes(1, 2)).sum(0)
    basis, inverse, stretch = whitening(gram)
    columns = basis.T @ columns
    doubtful = None
    if not stretch < by_precision(1e3, 10):
        doubtful = (columns @ columns.swapaxes(1, 2)).sum(0)
    offset = by_rows.values(predictors, np.pad(origin, (0, int(is_shifted))), x)
    design = Design(columns.swapaxes(1, 2), np.broadcast_to(offset, (len(offset), rows)))
    coordinates = Coordinates(origin, selection @ basis, inverse @ selection.T)
    return Centred(design, coordinates, doubtful, loading, basis.T @ centres)
