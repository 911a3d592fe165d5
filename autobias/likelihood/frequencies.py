"""Frequency weights where a design stands alone: remembered by a fit's model, or written out."""

import copy
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from autobias.core.errors import AutobiasError
from autobias.core.shapes import ByRow
from autobias.likelihood.columns import index_of, is_column, read_column, take_rows
from autobias.likelihood.data import Data
from autobias.likelihood.labels import Origin
from autobias.likelihood.model import Model

# Not a field, so that models still compare and trace alike.
_SIZES = "_fitted_sizes"


def noting_weights(model: Model, weights: ByRow | None) -> Model:
    """The model as a fit with these weights hands it on."""
    sizes = None
    if weights is not None and not np.isclose(weights.sum(), len(weights)):
        sizes = len(weights), float(weights.sum())
    if sizes != getattr(model, _SIZES, None):
        model = copy.copy(model)
        object.__setattr__(model, _SIZES, sizes)
    return model


def check_sample_size(model: Model, data: Data) -> None:
    """Refuse a weighted fit's rows without their weights, which might be meant either way."""
    rows, total = getattr(model, _SIZES, None) or (None, None)
    is_weighted = data.weights is not None or isinstance(data.origin, WrittenOut)
    if data.x is not None and not is_weighted and data.n == rows:
        raise AutobiasError(
            f"This model comes from a fit whose weights stand for {total:,.10g} observations, but "
            f"its {rows:,} rows have none here. Give the fit's weights=, or pass the fit itself to "
            "study or simulate. To count each row once, give weights of 1."
        )


@dataclass(frozen=True, eq=False)
class WrittenOut(Origin):
    """The origin of rows that were each repeated `counts` times. Their labels repeat with them."""

    counts: np.ndarray = field(kw_only=True)

    def labels(self, values: Any, name: str) -> np.ndarray:
        rows = len(self.counts)
        total = int(self.counts.sum())
        is_plain = not isinstance(values, str) and index_of(values) is None
        is_clear = total not in (rows, rows if self.kept is None else len(self.kept))
        if is_plain and is_clear and read_column(values, name).values.shape == (total,):
            return Origin().labels(values, name)
        values = super().labels(values, name)
        if values.shape != (rows,):
            raise AutobiasError(
                f"{name} must have one label for each of the {rows:,} weighted rows, or be an "
                f"array for the {total:,} observations that they stand for; got shape "
                f"{values.shape}."
            )
        return values.repeat(self.counts)


def written_out(data: Data) -> Data:
    """A design with each row as often as its whole weight says. Frames stay frames."""
    counts = data.weights.astype(int)
    rows = np.repeat(np.arange(len(counts)), counts)
    x = jax.tree.map(lambda leaf: take_rows(leaf, rows), data.x, is_leaf=is_column)
    return Data(None, x, None, len(rows), WrittenOut(**vars(data.origin), counts=counts))
