"""A rule's expectations at many values of the predictors, to build and judge shortcuts by."""

from itertools import islice

import jax
import numpy as np
from jaxtyping import Float

from autobias.core.arrays import by_precision, joined, take
from autobias.core.shapes import Array, Scalar
from autobias.expectation.rule import BLOCK_BUDGET, Expectation
from autobias.expectation.selection import THIRD_MOMENT_SLACK
from autobias.expectation.shortcuts.base import Cumulants, Tensors
from autobias.expectation.terms import LEAST_SHARE, Terms, terms_at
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

    def on_run(chosen: Expectation, points: Array) -> tuple:
        terms = terms_at(rows, take(chosen, points), eta[:, points])
        tensors = tensors_of(terms)
        error = terms.inexactness(tensors[0], chosen.normalised)
        return [np.moveaxis(part, -2, 0) for part in tensors], error

    def at(chosen: Expectation, points: Array) -> tuple:
        numbers = len(points) * rows.length * chosen.rule.size * len(eta) ** 3
        runs = np.array_split(points, min(len(points), 1 + numbers // BLOCK_BUDGET))
        return joined([on_run(chosen, run) for run in runs])

    def refine(finer: Expectation) -> Remedy:
        return Remedy(lambda found: ~(found[1] <= limit), lambda points, _: at(finer, points))

    remedies = map(refine, islice(expectation.refinements(), refinements))
    tensors, errors = retry(at(expectation, np.arange(eta.shape[1])), remedies)
    return jax.tree.map(lambda part: np.moveaxis(part, 0, -2), tuple(tensors)), errors


def tensors_of(terms: Cumulants | Terms) -> Tensors:
    return terms.information(), terms.cubic(1, 0), terms.cubic(0, 1)


def gaps(found: Tensors, wanted: Tensors) -> Scalar:
    """The largest relative difference in each lane, weighed as it is between two rules."""
    each = np.arange(len(wanted[0]))
    size = wanted[0][each, each]
    size = size + by_precision(*LEAST_SHARE) * size.mean(axis=-1, keepdims=True)
    square = (size[:, None] * size[None]) ** 0.5
    scales = (
        square,
        *(THIRD_MOMENT_SLACK * (square[:, :, None] * size**0.5 + abs(part)) for part in wanted[1:]),
    )
    lanes = size.ndim - 2
    worst = [
        (abs(a - b) / scale).max((*range(b.ndim - lanes - 1), -1))
        for a, b, scale in zip(found, wanted, scales, strict=True)
    ]
    return np.max(worst, axis=0)
