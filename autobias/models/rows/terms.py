"""Each row's score and information at a fit's estimate, from which its influence follows."""

import numpy as np

from autobias.core.shapes import Array, Responses, RowMatrices, Vector
from autobias.estimation.bound import FittedModel
from autobias.estimation.influence import RowTerms
from autobias.estimation.problem import Problem
from autobias.expectation.rule import block_rows
from autobias.expectation.terms import make_terms
from autobias.numerics.blocks import Pick, join_blocks


def _expected(bound: Problem, phi: Vector) -> RowMatrices:
    likelihood = bound.likelihood
    expectation = bound.expectation
    assert expectation is not None

    def of_rows(pick: Pick) -> RowMatrices:
        return make_terms(likelihood.rows(pick), expectation.rows(pick), phi).information()

    if likelihood.identical:
        return make_terms(likelihood.distinct(), expectation, phi).information()
    size = block_rows(likelihood, expectation.rule.size * (len(likelihood.design.offset) + 1) ** 2)
    return join_blocks(of_rows, phi, likelihood.length, size)


def _slopes(bound: Problem, y: Responses, phi: Vector) -> list[Array]:
    return bound.likelihood.slopes(phi, y, 1)[1]


def row_terms(fitted: FittedModel) -> RowTerms:
    """With the expected information if the fit holds an exact rule."""
    likelihood = fitted.likelihood
    phi = fitted.solution.phi
    weights = np.asarray(likelihood.weights)
    slopes, curvatures = fitted.run(_slopes, fitted.y, phi)
    information = observed = -curvatures.swapaxes(0, 1)
    if fitted.expectation is not None and not fitted.is_random:
        information = np.broadcast_to(fitted.run(_expected, phi), observed.shape)
    information = np.where(weights > 0, information, 0.0)
    return RowTerms(likelihood.design, weights, slopes, information, observed)
