"""Lets a weighted fit's model remember its weights, which its design alone does not carry."""

import copy

import numpy as np

from autobias.core.errors import warn
from autobias.core.shapes import ByRow
from autobias.likelihood.data import Data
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
    """Warn if a weighted fit's rows are about to count once each."""
    rows, total = getattr(model, _SIZES, None) or (None, None)
    if data.x is not None and data.weights is None and data.n == rows:
        warn(
            f"This model comes from a fit whose weights stand for {total:,.10g} observations, but "
            f"each of the {rows:,} rows of x counts once here. To keep the fit's sample size, "
            "repeat the rows: jax.tree.map(lambda a: a.repeat(weights.astype(int), axis=0), x)."
        )
