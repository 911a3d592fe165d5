"""The information on the common parameters that is left once each unit's effect is estimated.

The Schur complement takes every effect to be well determined. With few rows to a unit it is too
large by a share that more units do not lessen, in two ways that are undone here.

- It is evaluated at effects that are in error. A unit without events has a positive mean under bias
  reduction, and would count as informative. So each row's information has its own bias removed,
  which for Poisson counts leaves that of the likelihood given the units' totals.
- Each effect uses up a residual. So a further parameter, such as a dispersion, gets the information
  of the restricted likelihood, ½ zᵀ{(I − H) ∘ (I − H)}z for normal errors with hat matrix H.
"""

from collections.abc import Iterator

import numpy as np

from autobias.core.arrays import by_precision
from autobias.core.shapes import ByRow, Matrix, Predictors, RowMatrices
from autobias.models.fixed_effects.likelihood import Absorbed, WithinUnits

# A predictor's information is rounding if others explain all but this share of it, by precision.
_EXPLAINED = 1e-9, 1e-4


def _diagonal(matrices: RowMatrices) -> Predictors:
    return np.einsum("aa...->a...", matrices)


def less_its_bias(
    fisher: RowMatrices, below: RowMatrices, above: RowMatrices, step: float
) -> RowMatrices:
    """W − W″/2 at unbiased effects, by differences over `step` of their standard errors.

    Each predictor is scaled, so that W stays semidefinite.
    """
    here, low, high = map(_diagonal, (fisher, below, above))
    change = (2 * here - high - low) / (2 * step**2)
    scale = np.maximum(1 + np.nan_to_num(change / here, posinf=0, neginf=0), 0) ** 0.5
    return fisher * scale * scale[:, None]


def _further_roots(fisher: RowMatrices, loading: Predictors) -> Iterator[Predictors]:
    """Cholesky's columns for the information that is left beside that along the `loading`."""
    floor = by_precision(*_EXPLAINED) * _diagonal(fisher)
    mixed = (fisher * loading).sum(1)
    along = (mixed * loading).sum(0)
    rest = fisher - mixed * mixed[:, None] / np.where(along > 0, along, np.inf)
    for a in range(len(rest)):
        if (is_left := rest[a, a] > floor[a]).any():
            root = rest[a] / np.where(is_left, rest[a, a], np.inf) ** 0.5
            rest = rest - root * root[:, None]
            yield root


def restricted_information(
    rows: Absorbed, within: WithinUnits, fisher: RowMatrices, of_effect: ByRow, leverages: ByRow
) -> Matrix:
    """From the rows' weighted information, and one observation's `leverages` in each.

    The part `of_effect` of those is due to the unit's effect.
    """
    information = within.gram(fisher)
    copies = 1 if rows.copies is None else rows.copies[..., None, :]
    for root in _further_roots(fisher, within.loading):
        z = np.einsum("a...n,a...qn->...qn", root, np.stack(within.columns))
        own, whole = (
            rows.sums(z * (h * rows.weights**0.5)[..., None, :]) for h in (of_effect, leverages)
        )
        shared = own / copies @ whole.swapaxes(-1, -2)
        lost = 2 * (z * leverages[..., None, :]) @ z.swapaxes(-1, -2)
        information = information - lost + (shared + shared.swapaxes(-1, -2)) / 2
    return information
