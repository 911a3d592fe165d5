"""What every rule for E_θ provides, and a rule bound to a model's rows."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Pick, cache_rows, join_blocks, sum_blocks

# Numbers held at once for one block of rows.
BLOCK_BUDGET = 2**21


class Rule(eqx.Module):
    """E[f(Y)] = Σⱼ f(yⱼ) exp(ℓ(yⱼ) + log wⱼ), for each row."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of nodes for each row."""

    @abstractmethod
    def nodes(
        self, likelihood: Likelihood, domain: Any, anchor: Any, eta: Array
    ) -> tuple[Array, Array]:
        """The nodes yⱼ and log wⱼ, each `[nodes, rows]` or `[nodes, 1]`."""

    @abstractmethod
    def describe(self) -> str:
        """A few words for a summary."""

    def anchor(self, likelihood: Likelihood, domain: Any, phi: Array, hint: Any) -> Any:
        """Whatever the rule keeps about each row to place nodes near `phi`; rows first."""
        return None

    def finer(self) -> "Rule | None":
        """The rule to try where this one fails its checks."""
        return None

    @property
    def is_exhaustive(self) -> bool:
        """Whether the nodes are the whole support."""
        return False

    @property
    def is_random(self) -> bool:
        return False


class Expectation(eqx.Module):
    """A rule with the rows' domains and anchors.

    Attributes:
        normalised: Whether the density should have mass 1; not where a constant was dropped.
        limit: The largest error in the rule's checks that still counts as exact.
    """

    rule: Rule
    domain: Domain | None
    anchor: Any
    normalised: Any
    limit: Any

    def anchored(self, likelihood: Likelihood, phi: Array) -> "Expectation":
        """The same rule, placed afresh for parameters near `phi`."""
        rule = replace(self.rule, centre=phi) if self.rule.is_random else self.rule  # type: ignore[call-arg]
        anchor = place(rule, likelihood.distinct(), self.domain, phi, None)
        return replace(self, rule=rule, anchor=anchor)


def place(rule: Rule, likelihood: Likelihood, domain: Any, phi: Array, hint: Any) -> Any:
    """The rule's anchor for each row."""
    return rule.anchor(*jax.lax.stop_gradient((likelihood, domain, phi, hint)))


def block_rows(likelihood: Likelihood, numbers_per_row: int) -> int:
    """How many rows to work on at once."""
    k, _, q = likelihood.design.jacobian.shape
    design = 0 if likelihood.design.is_shared else k * q
    per_row = numbers_per_row * prod(likelihood.density.response.shape)
    most = cache_rows(design) if design > per_row else max(1, BLOCK_BUDGET // per_row)
    rows = len(likelihood.weights)
    blocks = -(-rows // most)
    return -(-rows // blocks)


def _block(likelihood: Likelihood, extras: Any, pick: Pick) -> tuple[Likelihood, Any]:
    return likelihood.rows(pick), jax.tree.map(lambda leaf: pick(leaf, 0), extras)


def fold_rows(
    function: Callable[[Likelihood, Any], Any],
    combine: Callable[[Any, Any], Any],
    likelihood: Likelihood,
    extras: Any,
    size: int,
) -> Any:
    """Combine `function(rows, their extras)` over blocks of rows, starting from zeros."""

    def on_block(pick: Pick, fresh: Array) -> Any:
        rows, own = _block(likelihood, extras, pick)
        return function(rows.reweighted(jnp.where(fresh, rows.weights, 0.0)), own)

    return sum_blocks(on_block, len(likelihood.weights), size, combine)


def map_rows(
    function: Callable[[Likelihood, Any], Array], likelihood: Likelihood, extras: Any, size: int
) -> Array:
    """`function(rows, their extras)`, which has the rows first, computed block by block."""
    if size >= len(likelihood.weights):
        return function(likelihood, extras)
    rows = len(likelihood.weights)
    return join_blocks(lambda pick: function(*_block(likelihood, extras, pick)), rows, size)
