"""The shortcut for one predictor, where ℓ is affine in one statistic of the response.

So it is for Poisson counts and for every binomial link. The derivatives of ℓ at any response are
then a mix of those at two fixed responses, and so are their expectations. E[S] = 0 gives the mix.
Then F = −E[H]. H − E[H] is a multiple Γ of the score, so Q = E[H S] = ΓF, and the third Bartlett
identity gives P = E[S³] = −E[∂³ℓ] − 3Q.
"""

from dataclasses import replace
from typing import Self

import numpy as np
from jaxtyping import Float

from autobias.core.arrays import node
from autobias.core.shapes import Array, Predictors, RowMatrices
from autobias.expectation.rule import BLOCK_BUDGET, Expectation
from autobias.expectation.selection import exact_enough
from autobias.expectation.shortcuts.base import Cubic, Shortcut
from autobias.expectation.shortcuts.reference import by_rule, gaps, tensors_of
from autobias.expectation.terms import Terms, terms_at
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Pick

# Where it is compared with the rule, in standard errors to either side. It must reach the third.
_DISTANCES, _LEAST_DISTANCES = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 64, 128]), 3
# The two responses are picked among the nodes of at least this probability.
_LIKELY = 1e-3
# The first test of being affine is lenient, since the comparison with the rule decides.
_AFFINE_SLACK = 10


@node
class Affine(Shortcut):
    """Two responses for each row."""

    responses: Float[Array, "2 rows"]

    def rows(self, pick: Pick) -> Self:
        return type(self)(*(pick(part, -1) for part in (self.lower, self.upper, self.responses)))

    def _expectations(self, rows: Likelihood, eta: Predictors) -> tuple[RowMatrices, Cubic]:
        (_, score, curvature, third), other = (rows.at(eta, y, 3) for y in self.responses)
        inverse = 1 / (other[1] - score)
        multiple = (other[2] - curvature) * inverse
        fisher = multiple * score - curvature
        mean_third = third - score * inverse * (other[3] - third)
        Q = (multiple * fisher)[None]
        return fisher, lambda of_p, of_q: (of_q - 3 * of_p) * Q - of_p * mean_third


def _is_affine(terms: Terms) -> bool:
    """Whether the Hessian is an affine function of the score. This needs no third derivative."""
    score = terms.score[0]
    curvature = terms.hessian[0, 0]
    multiple = terms.mean(curvature * score) / terms.mean(score**2)
    left = terms.mean(abs(curvature - terms.mean(curvature) - multiple * score))
    size = terms.mean(abs(curvature))
    return bool(terms.rows.counted(left).sum() <= _AFFINE_SLACK * exact_enough() * size.sum())


def _far_apart(terms: Terms) -> Float[Array, "2 rows"]:
    probability = terms.probability
    likely = probability >= np.minimum(_LIKELY, np.sort(probability, axis=0)[-2])
    ends = np.stack([likely.argmax(axis=0), len(likely) - 1 - likely[::-1].argmax(axis=0)])
    return np.take_along_axis(np.broadcast_to(terms.nodes, likely.shape), ends, axis=0)


def find_affine(
    rows: Likelihood, expectation: Expectation, centre: Predictors, se: Predictors
) -> Affine | None:
    """The shortcut, as far from `centre` as it agrees with the rule."""
    if len(centre) > 1 or rows.length * expectation.rule.size > BLOCK_BUDGET:
        return None
    terms = terms_at(rows, expectation, centre)
    if len(terms.probability) < 2 or not _is_affine(terms):
        return None
    shortcut = Affine(centre, centre, _far_apart(terms))
    middle = len(_DISTANCES)
    distances = np.concatenate([-_DISTANCES[::-1], [0], _DISTANCES]).astype(centre.dtype)
    grid = centre + distances[:, None] * se
    wanted, errors = by_rule(rows, expectation, grid[None], exact_enough(), refinements=1)
    found = tensors_of(shortcut.cumulants(rows, grid[None]))
    agrees = np.maximum(gaps(found, wanted), errors) <= exact_enough()
    down, up = (np.cumprod(side).sum() - 1 for side in (agrees[middle::-1], agrees[middle:]))
    if max(down, up) < _LEAST_DISTANCES or min(down, up) < 1:
        return None
    lower, upper = np.broadcast_to(grid[[middle - down, middle + up], None], (2, 1, rows.length))
    return replace(shortcut, lower=lower, upper=upper)
