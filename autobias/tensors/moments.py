"""The Fisher information at one point, and sums of other expectations over the rows."""

from collections.abc import Callable
from functools import reduce
from math import prod
from typing import Any

import numpy as np

from autobias.core.arrays import filled, namespace
from autobias.core.shapes import Matrix, Scalar, Tree, Vector
from autobias.expectation.rule import Expectation, block_rows
from autobias.expectation.terms import Terms, terms_at
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Fresh, Pick, add, every_row, host_blocks, sum_blocks
from autobias.numerics.linalg import invert

# The host keeps the derivatives at the nodes of all blocks, up to this many numbers.
_MOST_KEPT = 2**24


class Moments:
    """Expectations at `phi`, in working coordinates.

    Small problems keep their derivatives at the nodes. Large ones compute them again, block by
    block, for each `total`, so that memory does not grow with the rows.

    `row_numbers` are those that a `total` will hold for each row, if more than its derivatives.

    Attributes:
        work: Roughly the numbers in one evaluation's largest array.
        fisher: The expected information F.
        inverse: V = F⁻¹, with log det F and whether F is positive definite.
        error: The largest error in the rule's checks; zero for Monte Carlo.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        expectation: Expectation,
        phi: Vector,
        order: int = 2,
        differentiable: bool = False,
        row_numbers: int = 0,
    ) -> None:
        xp, k = namespace(phi), len(likelihood.design.offset)
        # Under Monte Carlo each row has draws of its own.
        is_random = expectation.rule.is_random
        rows, chosen = (likelihood.distinct(), every_row) if is_random else likelihood.merged()
        self.likelihood, self.expectation = likelihood, expectation
        self.differentiable = differentiable
        expectation = expectation.rows(chosen)
        nodes = expectation.rule.size if expectation.shortcut is None else k**3
        numbers = nodes * (k**order + k + 2)
        self.coordinates, self.phi = likelihood.coordinates, phi
        self._blocks = rows.length, block_rows(rows, max(numbers, row_numbers))
        self.work = rows.length * max(nodes * k * k, k * rows.size)

        def terms(pick: Pick, fresh: Fresh) -> Any:
            block, own = rows.rows(pick, fresh), expectation.rows(pick)
            eta = block.design.predictors(phi)
            if own.shortcut is not None:
                return own.shortcut.cumulants(block, eta)
            return terms_at(block, own, eta, order, differentiable)

        def information(block: Terms) -> tuple[Matrix, Scalar]:
            by_row = block.information()
            fisher = block.design.gram(block.rows.weighted(by_row))
            if is_random:
                return fisher, filled(phi, 0.0)
            error = block.inexactness(by_row, expectation.normalised)
            if expectation.moment > 3:
                error = xp.maximum(error, block.tail_error(expectation.rule, expectation.moment))
            return fisher, error

        self._make, self._kept = terms, []
        fits = xp is np and numbers * rows.length * prod(phi.shape[:-1]) <= _MOST_KEPT
        if fits or self._blocks[1] == rows.length:
            self._kept = [terms(*block) for block in host_blocks(*self._blocks)]
        self.fisher, self.error = self.total(
            information, lambda a, b: (a[0] + b[0], xp.maximum(a[1], b[1]))
        )
        self.inverse = invert(self.fisher)

    def total(
        self, function: Callable[[Terms], Tree], combine: Callable[[Tree, Tree], Tree] = add
    ) -> Tree:
        """Sum a function of the rows' `Terms` over all blocks of rows."""
        if self._kept:
            return reduce(combine, map(function, self._kept))
        return sum_blocks(
            lambda *block: function(self._make(*block)), self.phi, *self._blocks, combine
        )
