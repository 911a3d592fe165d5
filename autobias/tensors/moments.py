"""The Fisher information at one point, and sums of other expectations over the rows."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from autobias.expectation.rule import Expectation, block_rows, fold_rows
from autobias.expectation.terms import Terms, check, make_terms
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.linalg import invert


class Moments:
    """Expectations at `phi`, in working coordinates.

    Small problems keep their derivatives at the nodes. Large ones compute them again, block by
    block, for each `total`, so that memory does not grow with the rows.

    Attributes:
        fisher: The expected information F.
        inverse: V = F⁻¹, with log det F and whether F is positive definite.
        error: The largest error in the rule's checks; zero for Monte Carlo.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        expectation: Expectation,
        phi: Array,
        order: int = 2,
        differentiable: bool = False,
    ) -> None:
        self.coordinates = likelihood.coordinates
        self._rows = likelihood.distinct()
        self._extras = expectation.domain, expectation.anchor
        rule, k = expectation.rule, len(likelihood.design.offset)
        self._size = block_rows(self._rows, rule.size * (k**order + k + 2))

        def terms(rows: Likelihood, extras: Any) -> Terms:
            return make_terms(rule, rows, extras[0], extras[1], phi, order, differentiable)

        def information(block: Terms) -> tuple[Array, Array]:
            by_row = block.information()
            error = (
                jnp.zeros(())
                if rule.is_random
                else check(block, by_row).error(expectation.normalised)
            )
            return block.design.gram(by_row * block.weights), error

        self._make = terms
        self._kept = (
            terms(self._rows, self._extras) if self._size == len(self._rows.weights) else None
        )
        self.fisher, self.error = self._fold(
            information, lambda a, b: (a[0] + b[0], jnp.maximum(a[1], b[1]))
        )
        self.inverse = invert(self.fisher)

    def _fold(self, function: Callable[[Terms], Any], combine: Callable[[Any, Any], Any]) -> Any:
        if self._kept is not None:
            return function(self._kept)
        return fold_rows(
            lambda *block: function(self._make(*block)),
            combine,
            self._rows,
            self._extras,
            self._size,
        )

    def total(self, function: Callable[[Terms], Any]) -> Any:
        """Sum a function of the rows' `Terms` over all blocks of rows."""
        return self._fold(function, lambda a, b: jax.tree.map(jnp.add, a, b))
