"""What every rule for E_θ provides, and a rule bound to a model's rows."""

from collections.abc import Iterator
from dataclasses import field, replace
from math import prod
from typing import ClassVar, Self

from jaxtyping import Int

from autobias.core.arrays import STATIC, frozen, node
from autobias.core.shapes import Array, AtNodes, Flag, Key, Predictors, Responses, Scalar, Vector
from autobias.expectation.shortcut import Shortcut
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.numerics.blocks import Pick, cache_rows, every_row

# Numbers held at once for one block of rows.
BLOCK_BUDGET = 2**21


class Rule:
    """E[f(Y)] = Σⱼ f(yⱼ) exp(ℓ(yⱼ) + log wⱼ), for each row. A subclass is a `node`."""

    is_random: ClassVar[bool] = False
    # Roots need be no nearer than so many standard errors, since the rule's error is far more.
    least_tolerance: ClassVar[float] = 0.0
    # Whether it takes far longer than a fit, and was not asked for.
    is_costly: bool = False
    seeks_ends: bool = False

    @property
    def size(self) -> int:
        """The number of nodes for each row."""
        raise NotImplementedError

    @property
    def is_exhaustive(self) -> bool:
        """Whether the nodes are the whole support."""
        return False

    def nodes(
        self, likelihood: Likelihood, domain: Domain | None, anchor: Array | None, eta: Predictors
    ) -> tuple[AtNodes, AtNodes]:
        """The nodes yⱼ and log wⱼ. Any axis but the first may be 1 long."""
        raise NotImplementedError

    def describe(self) -> str:
        """A few words for a summary."""
        raise NotImplementedError

    def anchor(
        self, likelihood: Likelihood, domain: Domain | None, phi: Vector, hint: Responses | None
    ) -> Array | None:
        """Whatever the rule keeps about each row to place nodes near `phi`; rows last."""
        return None

    def centred(self, phi: Vector) -> Self:
        """The rule for parameters near `phi`. Only Monte Carlo's depends on them."""
        return self

    def with_key(self, key: Key) -> Self:
        """The rule with fresh draws, if it has any."""
        return self

    def of_lanes(self, index: Int[Array, " lanes"]) -> Self:
        return self

    def for_moment(self, moment: int) -> Self:
        """The rule for the score's moments up to this order."""
        return self

    def edges(self, is_live: AtNodes) -> AtNodes | None:
        """Among the nodes with mass, those beyond which the sum has been cut off, if it ever is."""
        return None

    def finer(self) -> "Rule | None":
        """The rule to try where this one fails its checks."""
        return None

    def doubled(self) -> "Rule | None":
        """The rule with twice the nodes, if this one must agree with that to be trusted."""
        return None

    def table_cells(self, likelihood: Likelihood, domain: Domain, phi: Vector | None) -> int:
        """The cells that the sampler derived from this rule needs; near `phi`, if that is known."""
        raise NotImplementedError


@node
class Expectation:
    """A rule with the rows' domains and anchors.

    Attributes:
        domain: Each row's support, if the response is a scalar.
        normalised: Whether the density should have mass 1; not where a constant was dropped.
        limit: The largest error in the rule's checks that still counts as exact.
        shortcut: What stands in for the rule in a long run of data sets.
        moment: The highest moment of the score that the checks vouch for.
    """

    rule: Rule
    domain: Domain | None
    anchor: Array | None
    normalised: Flag
    limit: Scalar
    shortcut: Shortcut | None = None
    moment: int = field(default=3, metadata=STATIC)

    def for_moment(self, moment: int) -> "Expectation":
        return replace(self, rule=self.rule.for_moment(moment), moment=moment)

    def anchored(self, likelihood: Likelihood, phi: Vector) -> "Expectation":
        """The same rule, placed afresh for parameters near `phi`."""
        rule = self.rule.centred(phi)
        anchor = rule.anchor(*frozen((likelihood.distinct(), self.domain, phi), phi), None)
        return replace(self, rule=rule, anchor=anchor)

    def refinements(self) -> Iterator["Expectation"]:
        """The same with each finer rule in turn."""
        rule = self.rule.finer()
        while rule is not None:
            yield replace(self, rule=rule.for_moment(self.moment))
            rule = rule.finer()

    def rows(self, pick: Pick) -> "Expectation":
        """The same for some of the rows."""
        if pick is every_row:
            return self
        anchor = None if self.anchor is None else pick(self.anchor, -1)
        shortcut = self.shortcut and self.shortcut.rows(pick)
        domain = self.domain and self.domain.rows(pick)
        return replace(self, domain=domain, anchor=anchor, shortcut=shortcut)

    def of_lanes(self, index: Int[Array, " lanes"]) -> "Expectation":
        anchor = self.anchor
        if anchor is not None and anchor.ndim > 2:
            anchor = anchor[:, index]
        return replace(self, rule=self.rule.of_lanes(index), anchor=anchor)


def block_rows(likelihood: Likelihood, numbers_per_row: int) -> int:
    """How many rows to work on at once."""
    k, _, q = likelihood.design.shape
    design = 0 if likelihood.design.is_shared or likelihood.design.products is not None else k * q
    per_row = numbers_per_row * prod(likelihood.response.shape)
    most = cache_rows(design) if design > per_row else max(1, BLOCK_BUDGET // per_row)
    blocks = -(-likelihood.length // most)
    return -(-likelihood.length // blocks)
