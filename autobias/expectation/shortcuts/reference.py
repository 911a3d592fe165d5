"""A rule's expectations at many values of the predictors, to build and judge shortcuts by."""

from itertools import islice

import jax
import numpy as np
from jaxtyping import Float

from autobias.core.arrays import joined, take
from autobias.core.shapes import Array, Scalar
from autobias.expectation.rule import BLOCK_BUDGET, Expectation
from autobias.expectation.shortcuts.base import Tensors, tensors_of
from autobias.expectation.terms import terms_at
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.retry import Remedy, retry


def by_rule(
    rows: Likelihood,
    expectation: Expectation,
    eta: Float[Array, "k points rows"],
    limit: float,
    refinements: int,
) -> tuple[Tensors, Scalar]:
    """The tensors and the error in the checks. A point past the `limit` gets finer rules."""

    def on_run(own: Expectation, points: Array) -> tuple:
        terms = terms_at(rows, take(own, points), eta[:, points])
        tensors = tensors_of(terms)
        error = terms.inexactness(tensors[0], own.normalised)
        return [np.moveaxis(part, -2, 0) for part in tensors], error

    def at(own: Expectation, points: Array) -> tuple:
        numbers = len(points) * rows.length * own.rule.size * len(eta) ** 3
        runs = np.array_split(points, min(len(points), 1 + numbers // BLOCK_BUDGET))
        return joined([on_run(own, run) for run in runs])

    def refine(finer: Expectation) -> Remedy:
        return Remedy(lambda found: ~(found[1] <= limit), lambda points, _: at(finer, points))

    remedies = map(refine, islice(expectation.refinements(), refinements))
    tensors, errors = retry(at(expectation, np.arange(eta.shape[1])), remedies)
    return jax.tree.map(lambda part: np.moveaxis(part, 0, -2), tuple(tensors)), errors
