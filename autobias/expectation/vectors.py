"""Sums over a list of outcomes, such as all values of a short vector, and draws from those."""

from collections.abc import Iterator
from dataclasses import replace
from math import prod

import numpy as np
from jaxtyping import Float

from autobias.core import random
from autobias.core.arrays import float_type, namespace, node, quietly
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Array, AtNodes, Keys, Predictors, Responses, Samples, Vector
from autobias.expectation.diagnosis import pieces_message
from autobias.expectation.locate import finite_or_lowest
from autobias.expectation.pieces import has_pieces
from autobias.expectation.rule import Expectation, Rule, block_rows
from autobias.expectation.sampler import Sampler
from autobias.expectation.selection import exact_enough, probed_rows
from autobias.expectation.terms import check, make_terms
from autobias.likelihood.domain import Domain, Listed
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.support import MOST_OUTCOMES, Support, outcomes, outcomes_of
from autobias.numerics.blocks import Pick, join_blocks
from autobias.numerics.counting import count_below

# More different values than this in scalar data are not tried as a list.
_MOST_VALUES = 32


@node
class Outcomes(Rule):
    """All that a response can be. A `Listed` domain may rule some out in each row."""

    values: Float[Array, " nodes *length"]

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
        xp = namespace(eta, self.values)
        shape = self.size, *(1,) * (eta.ndim - 1)
        log_weights = xp.zeros(shape, self.values.dtype)
        if isinstance(domain, Listed) and domain.possible is not None:
            log_weights = xp.where(domain.possible.reshape(*shape[:-1], -1), log_weights, -np.inf)
        return self.values.reshape(*shape, *self.values.shape[1:]), log_weights


@node
class OutcomeSampler(Sampler):
    """Looks a uniform number up in each row's cumulative probabilities."""

    rule: Outcomes

    def draw(self, likelihood: Likelihood, phi: Vector, keys: Keys) -> Samples:
        levels = random.uniform(keys, likelihood.length)
        xp = namespace(levels, phi)
        domain = None if likelihood.identical else self.domain

        def on_block(pick: Pick) -> Array:
            rows = likelihood.rows(pick)
            eta = rows.design.predictors(phi)
            y, log_weights = self.rule.nodes(rows, domain and domain.rows(pick), None, eta)
            heights = finite_or_lowest(rows.log_at_nodes(eta, y) + log_weights)
            below = xp.exp(heights - heights.max(0)).cumsum(0)
            return count_below(below[:-1] / below[-1], 1 - pick(levels, -1))

        size = block_rows(likelihood, self.rule.size * prod(phi.shape[:-1]))
        return xp.asarray(self.rule.values)[join_blocks(on_block, phi, likelihood.length, size)]


def _ranges(stated: Support | None, seen: np.ndarray) -> Iterator[Support]:
    """Vectors of whole numbers that hold the data, with any limit on the total that those keep."""
    low = int(min(seen.min(), 1))
    high = int(max(seen.max(), 1))
    sums = seen.sum(1)
    ranges = [((min(low, 0), high + more),) * seen.shape[1] for more in (0, 1)]
    ranges += [tuple((min(low, 0), max(int(top), 1)) for top in seen.max(0))]
    ranges += [((1, high),) * seen.shape[1]] * (low == 1 < high)
    if stated is not None:
        if not stated.discrete or stated.depends_on_x or stated.listed or stated.upper == np.inf:
            return
        assert not callable(stated.lower) and not callable(stated.upper)
        ranges = [((int(stated.lower), int(stated.upper)),) * seen.shape[1]]
    base = stated or Support(float(min(low, 0)), float(high), True)
    total = int(sums[0])
    is_fixed = sums.min() == sums.max()
    for parts in dict.fromkeys(ranges):
        yield replace(base, parts=parts)
        if sums.min() >= 1:
            yield replace(base, parts=parts, total=(1, sum(top for _, top in parts)))
        if is_fixed:
            yield replace(base, parts=parts, total=(total, total))
    if is_fixed and low >= 0:
        yield replace(base, parts=((0, total),) * seen.shape[1], total=(total, total))


def _patterns(values: np.ndarray) -> np.ndarray:
    """Whether each vector's entries all differ, as in a ranking; never fall; and never rise."""
    steps = np.diff(values, axis=1)
    tests = np.diff(np.sort(values, 1), axis=1) > 0, steps >= 0, steps <= 0
    return np.stack([test.all(1) for test in tests], 1)


def _candidates(stated: Support | None, seen: np.ndarray) -> Iterator[Support]:
    if stated is not None and (stated.parts or (stated.listed and seen.ndim == 1)):
        yield stated
    elif seen.ndim == 1 and 1 < len(values := np.unique(seen)) <= _MOST_VALUES:
        yield replace(outcomes(values), listed=tuple(values.tolist()))
    elif seen.ndim == 2 and len(seen) and not np.any(seen % 1):
        yield from _ranges(stated, seen)
        kept = _patterns(seen).all(0)
        for support in _ranges(stated, seen) if kept.any() else ():
            if (every := outcomes_of(support)) is not None:
                values = every[_patterns(every)[:, kept].all(1)]
                if 1 < len(values) <= MOST_OUTCOMES:
                    yield replace(outcomes(values), labels=support.labels)


def over_outcomes(support: Support, domain: Domain | None) -> Expectation | None:
    """The sum over all of them, which must come to 1; None if there are too many."""
    values = outcomes_of(support)
    if values is None or not 1 < len(values) <= MOST_OUTCOMES:
        return None
    limit = float_type().type(exact_enough())
    return Expectation(Outcomes(values.astype(float_type())), domain, None, np.True_, limit)


@quietly
def enumerated(
    stated: Support | None,
    likelihood: Likelihood,
    phi: Vector,
    y: Responses | None,
    domain: Domain | None = None,
) -> tuple[Support, Expectation] | None:
    """The first list of outcomes that holds the data, and on which the density sums to 1.

    Failing that, the first on which only a constant is missing. `domain` is that of a stated list.

    Raises:
        ExpectationError: Where the density is a distribution on unknown parts of a list.
    """
    pick = probed_rows(likelihood.distinct(), phi)
    rows = likelihood.distinct().rows(pick)
    seen = np.zeros(0) if y is None else y[likelihood.weights > 0]
    unnormalised = []
    doubts = []
    for support in dict.fromkeys(_candidates(stated, seen)):
        if (found := over_outcomes(support, domain)) is None:
            continue
        terms = make_terms(rows, found.rows(pick), phi)
        checks = check(terms, terms.information())
        if checks.error(np.True_) <= found.limit:
            return support, found
        is_stated = support is stated
        # Only a sum of 1 shows that scalar data have met all their outcomes.
        if not (checks.error(np.False_) <= found.limit and (is_stated or support.parts)):
            continue
        if has_pieces(terms, True, is_stated and bool(support.listed)):
            doubts.append(pieces_message(support, terms.log_mass))
        else:
            unnormalised.append((support, replace(found, normalised=np.False_)))
    if doubts and not unnormalised:
        raise ExpectationError(doubts[0])
    return unnormalised[0] if unnormalised else None
