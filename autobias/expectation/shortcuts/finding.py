"""Chooses a shortcut, if there is one and the work repays looking for it."""

import numpy as np

from autobias.core.arrays import quietly
from autobias.core.shapes import Matrix, Vector
from autobias.expectation.rule import Expectation
from autobias.expectation.shortcuts.affine import find_affine
from autobias.expectation.shortcuts.base import Shortcut
from autobias.expectation.shortcuts.chebyshev import find_table
from autobias.likelihood.likelihood import Likelihood

# A sum over fewer nodes than this is as quick as a table.
FEWEST_NODES = 8


@quietly
def find_shortcut(
    likelihood: Likelihood, expectation: Expectation, phi: Vector, cov: Matrix, may_compile: bool
) -> Shortcut | None:
    """A shortcut for estimates that vary about `phi` with this covariance."""
    rows = likelihood.distinct()
    each = np.arange(len(likelihood.design.offset))
    around = rows.design.predictors(phi), rows.design.spread(cov)[each, each] ** 0.5
    if not np.isfinite(around).all():
        return None
    # Third derivatives take a kernel of their own.
    if may_compile and (affine := find_affine(rows, expectation, *around)):
        return affine
    return find_table(rows, expectation, *around) if expectation.rule.size >= FEWEST_NODES else None
