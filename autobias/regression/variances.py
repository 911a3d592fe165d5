"""Refuses variance components of which a regression's data or `fixed=` leave nothing to say."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError, UnidentifiedError, listing
from autobias.likelihood.grouped import GROUP
from autobias.regression.random_terms import key_of
from autobias.regression.reading import Reading

# Columns lie in a design's span if it explains all but this share of their length.
_SPANNED = 1e-8


def _is_spanned(design: np.ndarray, column: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether the design can fit a multiple of the column in each cluster."""
    if len(labels := np.unique(clusters[column != 0])) > design.shape[1]:
        return False
    effects = (clusters[:, None] == labels) * column[:, None]
    rest = effects - design @ np.linalg.lstsq(design, effects, rcond=None)[0]
    return bool(np.linalg.norm(rest) < _SPANNED * np.linalg.norm(effects))


def _check_held(reading: Reading, fixed: Mapping[str, Any]) -> None:
    random = reading.structure.random
    assert random is not None
    names = dict(zip(random.pairs, (reading.model.names or ())[-len(random.pairs) :], strict=True))
    for (a, b), name in names.items():
        zeros = [
            each for each in (names[a, a], names[b, b]) if np.array_equal(fixed.get(each, 1), 0)
        ]
        if zeros and a != b and name not in fixed:
            raise AutobiasError(
                f"With {zeros[0]} held at zero, {name} must be zero too. Hold it there as well, "
                "or take that effect out of the formula."
            )


def check_variances(reading: Reading, fixed: Any) -> None:
    """Where the coefficients fit every cluster, ML's variance is zero and REML is flat."""
    structure = reading.structure
    x = reading.x
    weights = reading.outcome.weights
    if structure.random and isinstance(fixed, Mapping):
        _check_held(reading, fixed)
    if fixed or not (structure.random or structure.family._ends_in_a_variance):
        return
    counted = slice(None) if weights is None else weights > 0
    design = np.asarray(x["beta"], float)[counted]
    if not structure.random:
        if (len(design) if weights is None else weights.sum()) <= design.shape[1]:
            name = structure.family._extras()[-1].name
            raise UnidentifiedError(
                f"{name} is not identified without more rows "
                f"than coefficients. Simplify the model, or hold it with fixed={{{name!r}: 0}}."
            )
        return
    if not np.ptp(x[GROUP]):
        return  # A single cluster has an error of its own.
    spanned = [
        name
        for number, names in enumerate(structure.random.columns)
        for name, column in zip(names, x[key_of(number)][counted].T, strict=True)
        if _is_spanned(design, column, x[GROUP][counted])
    ]
    if spanned:
        raise UnidentifiedError(
            f"The variance of the random {listing(spanned)} is not identified, since the fixed "
            "effects already fit every cluster. Take the grouping factor out of one or the other."
        )
