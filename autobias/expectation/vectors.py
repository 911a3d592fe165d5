"""Sums over every value of a short vector of whole numbers, and draws from those."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np
from jaxtyping import Float

from autobias.core import random
from autobias.core.arrays import float_type, namespace, node, quietly
from autobias.core.shapes import Array, AtNodes, Keys, Predictors, Responses, Samples, Vector
from autobias.expectation.locate import finite_or_lowest
from autobias.expectation.rule import Expectation, Rule, block_rows
from autobias.expectation.sampler import Sampler
from autobias.expectation.selection import exact_enough, probed_rows
from autobias.expectation.terms import check, make_terms
from autobias.likelihood.domain import Domain
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.support import MOST_OUTCOMES, Support, outcomes_of
from autobias.numerics.blocks import Pick, join_blocks
from autobias.numerics.counting import count_below

NOT_LISTED = (
    f"Whole numbers need none if there are at most {MOST_OUTCOMES:,} outcomes, these hold the "
    "data, and the density sums to 1 over them: check any support.vector against that. "
)


@node
class Outcomes(Rule):
    """All that a vector response can be."""

    values: Float[Array, "nodes length"]

    @property
    def size(self) -> int:
        return len(self.values)

    @property
    def is_exhaustive(self) -> bool:
        return True

    def describe(self) -> str:
        return f"enumeration of {self.size:,} outcomes"

    def nodes(
        self, likelihood: Likelihood, domain: Domain | None, anchor: Array | None, eta: Predictors
    ) -> tuple[AtNodes, AtNodes]:
        y = self.values.reshape(self.size, *(1,) * (eta.ndim - 1), -1)
        return y, namespace(y).zeros_like(y[..., 0])


@node
class OutcomeSampler(Sampler):
    """Looks a uniform number up in each row's cumulative probabilities."""

    rule: Outcomes

    def draw(self, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
        levels = random.uniform(keys, likelihood.length)
        xp = namespace(levels, phi)

        def on_block(pick: Pick) -> Array:
            rows = likelihood.rows(pick)
            eta = rows.design.predictors(phi)
            y = self.rule.nodes(rows, self.domain, None, eta)[0]
            heights = finite_or_lowest(rows.log_at_nodes(eta, y))
            below = xp.exp(heights - heights.max(0)).cumsum(0)
            return count_below(below[:-1] / below[-1], 1 - pick(levels, -1))

        size = block_rows(likelihood, self.rule.size * prod(phi.shape[:-1]))
        return xp.asarray(self.rule.values)[join_blocks(on_block, phi, likelihood.length, size)]


def _candidates(stated: Support | None, seen: np.ndarray) -> Iterator[Support]:
    if stated is not None and stated.parts:
        yield stated
        return
    if seen.ndim != 2 or not len(seen) or np.any(seen % 1):
        return
    low = int(min(seen.min(), 1))
    high = int(max(seen.max(), 1))
    sums = seen.sum(1)
    ranges = [((min(low, 0), high + more),) * seen.shape[1] for more in (0, 1)]
    ranges += [tuple((min(low, 0), max(int(top), 1)) for top in seen.max(0))]
    ranges += [((1, high),) * seen.shape[1]] * (low == 1 < high)
    if stated is not None:
        if not stated.discrete or stated.depends_on_x or stated.upper == np.inf:
            return
        assert not callable(stated.lower) and not callable(stated.upper)
        ranges = [((int(stated.lower), int(stated.upper)),) * seen.shape[1]]
    base = stated or Support(float(min(low, 0)), float(high), True)
    for parts in dict.fromkeys(ranges):
        yield replace(base, parts=parts)
        if sums.min() >= 1:
            yield replace(base, parts=parts, total=(1, sum(top for _, top in parts)))
    if (total := int(sums[0])) == sums.min() == sums.max() and low >= 0:
        yield replace(base, parts=((0, total),) * seen.shape[1], total=(total, total))


@quietly
def enumerated(
    stated: Support | None, likelihood: Likelihood, phi: Vector, y: Responses | None
) -> tuple[Support, Expectation] | None:
    """The first set of outcomes that holds the data, and on which the density passes its checks."""
    rows = likelihood.distinct()
    rows = rows.rows(probed_rows(rows, phi))
    limit = float_type().type(exact_enough())
    for support in _candidates(stated, np.zeros(0) if y is None else y[likelihood.weights > 0]):
        values = outcomes_of(support)
        if values is None or not 1 < len(values) <= MOST_OUTCOMES:
            continue
        found = Expectation(Outcomes(values.astype(float_type())), None, None, np.True_, limit)
        terms = make_terms(rows, found, phi)
        checks = check(terms, terms.information())
        # Mass above 1 is an entry that some rows ignore, or a constant that was dropped.
        if checks.error(np.False_) <= limit and (
            support is stated or terms.log_mass.min() > -limit
        ):
            return support, replace(found, normalised=np.bool_(checks.mass <= limit))
    return None
