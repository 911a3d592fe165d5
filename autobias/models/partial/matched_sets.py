"""The exact conditional likelihood of m cases among k, by recursion over the k members.

Among the first j members, a choice of r either leaves the last out or takes it. So the law of the
chosen rows' sum of columns is a mixture of two laws that are known already, and its cumulants
follow from theirs. No subset is listed, and nothing is subtracted or can overflow.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from autobias.core.errors import AutobiasError, rows_where
from autobias.core.shapes import Array, ByRow, Matrix, Responses, Tree, Vector
from autobias.likelihood.likelihood import Observed
from autobias.models.partial.likelihood import Columns, Coupling
from autobias.numerics.counting import Groups

# The key in `x` of the number of cases in each row's stratum, which draws keep.
CASES = "(cases)"
# The sum over strata of members × cases × columns², which takes some seconds for each evaluation.
MOST_WORK = 10**9
# The log-probability of what cannot happen. It is finite, so that differences are not NaN.
_NEVER = -1e300
# The numbers held for one block of strata, which then stay in the cache.
_BLOCK_NUMBERS = 2**18


class _Bucket(NamedTuple):
    """Strata of about one size, padded to the largest."""

    rows: Int[Array, "members strata"]
    present: Bool[Array, "members strata"]


class MatchedSets(Coupling):
    """A stratum's weight, and its score, are held by its first row."""

    can_draw = True

    def __init__(self, strata: Groups, x: Tree, weights: ByRow) -> None:
        self.cases = x[CASES]
        self.counted = weights > 0
        order = np.flatnonzero(self.counted)[np.argsort(strata.index[self.counted], kind="stable")]
        _, starts, sizes = np.unique(strata.index[order], return_index=True, return_counts=True)
        if (differs := weights[order] != np.repeat(weights[order[starts]], sizes)).any():
            raise AutobiasError(
                "A weight says how often a whole stratum occurs, so its rows must share it. They "
                f"do not in fitted {rows_where(np.isin(np.arange(len(weights)), order[differs]))}. "
                "To count a member several times, repeat its row."
            )
        self.weights = np.zeros_like(weights)
        self.weights[order[starts]] = weights[order[starts]]
        self.buckets = []
        # The sizes in a bucket differ by less than a factor of √2, which bounds the padding.
        bands = np.ceil(2 * np.log2(sizes))
        for band in np.unique(bands):
            first = starts[bands == band]
            size = sizes[bands == band]
            members = np.arange(size.max())[:, None]
            self.buckets.append(
                _Bucket(order[first + np.minimum(members, size - 1)], members < size)
            )

    def encode(self, y: Responses) -> Responses:
        if y.ndim != 1 or ((y != 0) & (y != 1) & self.counted).any():
            raise AutobiasError("The responses must be a 1 for each case and a 0 for each control.")
        return y

    def blocks(self, eta: ByRow, cases: ByRow, numbers: int, are_totals: bool) -> Iterator["Block"]:
        """Some strata at a time, when each holds `numbers` for every count of cases."""
        for rows, present in self.buckets:
            size = max(1, _BLOCK_NUMBERS // (len(eta) * numbers * (len(rows) // 2 + 1)))
            for start in range(0, rows.shape[1], size):
                bucket = _Bucket(rows[:, start : start + size], present[:, start : start + size])
                yield Block(bucket, eta, cases, are_totals)

    def expand(self, eta: ByRow, columns: Columns, y: Responses, weights: ByRow) -> "Expansion":
        return Expansion(self, eta, columns, y, weights)

    def draw(self, eta: ByRow, levels: ByRow) -> Responses:
        y = np.zeros(eta.shape)
        cases = np.broadcast_to(self.cases, eta.shape)
        for block in self.blocks(eta, cases, 1, True):
            left = block.count
            drawn = []
            for chance, level in zip(block.chances(), block.of(levels), strict=True):
                drawn.append(level < np.take_along_axis(chance, left[None], 0)[0])
                left = left - drawn[-1]
            block.put(y, np.array(drawn) ^ block.is_turned)
        return y


class Block:
    """Strata whose arrays end in `[lanes, strata]`. Where most are cases, controls are chosen."""

    def __init__(self, bucket: _Bucket, eta: ByRow, cases: ByRow, are_totals: bool) -> None:
        self.bucket = bucket
        self.present = bucket.present[:, None]
        by_member = self.of(cases) * self.present
        size = self.present.sum(0)
        count = np.rint(by_member[0] if are_totals else by_member.sum(0)).astype(int)
        self.is_turned = 2 * count > size
        self.sign = 1 - 2 * self.is_turned
        self.count = np.minimum(count, size - count)
        self.chosen = self.present & ((by_member > 0) ^ self.is_turned)
        self.eta = np.where(self.present, self.sign * self.of(eta), _NEVER)

    def of(self, by_row: Array) -> Array:
        """`[members, *shape, lanes, strata]`, from `[lanes, *shape, rows]`."""
        return np.moveaxis(by_row[..., self.bucket.rows], (-2, 0), (0, -2))

    def put(self, by_row: ByRow, by_member: Array) -> None:
        rows, present = self.bucket
        by_row[:, rows[present]] = by_member.swapaxes(0, 1)[:, present]

    def at_count(self, by_count: Array) -> Array:
        index = self.count.reshape((1,) * (by_count.ndim - 2) + self.count.shape)
        return np.take_along_axis(by_count, index, 0)[0]

    def recursion(self, eta: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each member, the log sums by count, and the chances that it is left out and taken."""
        logs = np.full((self.count.max() + 1, *self.count.shape), _NEVER)
        logs[0] = 0
        for j, log_odds in enumerate(eta):
            top = min(j + 2, len(logs))
            without = logs[1:top]
            within = logs[: top - 1] + log_odds
            is_likely = within > without
            ratio = np.exp(-abs(within - without))
            logs[1:top] = np.maximum(without, within) + np.log1p(ratio)
            larger = 1 / (1 + ratio)
            smaller = ratio / (1 + ratio)
            yield logs, np.where(is_likely, smaller, larger), np.where(is_likely, larger, smaller)

    def chances(self) -> list[Array]:
        """Each member's chance of being chosen, by how many are left for it and those after it."""
        found = []
        for logs, _, taken in self.recursion(self.eta[::-1]):
            found.append(np.zeros_like(logs))
            found[-1][1 : 1 + len(taken)] = taken
        return found[::-1]

    def cumulants(self, columns: Array, matrix: Array | None) -> list[Array]:
        """The log sum, the mean, the covariance, and any third cumulant's trace with `matrix`."""
        shape = self.count.shape
        q = columns.shape[1]
        mean, third = np.zeros((2, self.count.max() + 1, q, *shape))
        cov = np.zeros((len(mean), q, q, *shape))
        for found, x in zip(self.recursion(self.eta), columns, strict=True):
            logs, out, taken = found
            old = slice(len(out))
            new = slice(1, 1 + len(out))
            a = out[:, None]
            b = taken[:, None]
            # The cumulants of a mixture, with weights a and b, of laws whose means differ by `gap`.
            gap = mean[old] + x - mean[new]
            if matrix is not None:
                wider = cov[old] - cov[new]
                mapped = np.einsum("lab,rbls->rals", matrix, gap)
                square = (mapped * gap).sum(1, keepdims=True)
                growth = np.einsum("lab,rabls->rls", matrix, wider)[:, None] + (a - b) * square
                mixed = gap * growth + 2 * np.einsum("rabls,rbls->rals", wider, mapped)
                third[new] = a * third[new] + b * (third[old] + a * mixed)
            spread = (a * gap)[:, None] * gap[:, :, None]
            cov[new] = a[:, None] * cov[new] + b[:, None] * (cov[old] + spread)
            mean[new] = a * mean[new] + b * (mean[old] + x)
        return list(map(self.at_count, (logs, mean, cov, third)))


class Expansion:
    """The sum of the cases' columns is sufficient, so the derivatives are its cumulants."""

    def __init__(
        self, sets: MatchedSets, eta: ByRow, columns: Columns, y: Responses, weights: ByRow
    ) -> None:
        self.weights = weights
        self.columns = columns
        lanes, rows = eta.shape
        q = columns.shape[1]
        self.blocks = list(sets.blocks(eta, y, max(q * q, 1), False))
        work = sum(b.eta[:, 0].size * b.count.max() for b in self.blocks) * (q + 1) ** 2
        if work > MOST_WORK:
            raise AutobiasError(
                f"These strata need {work:,} steps for each evaluation, past the limit of "
                f"{MOST_WORK:,}. Large strata need no conditioning: use families.Binomial() with "
                "absorb=."
            )
        self._scores = np.zeros((lanes, q, rows))
        loglik = np.zeros(lanes)
        information = np.zeros((lanes, q, q))
        for block in self.blocks:
            x, weight = self._of(block)
            logs, mean, cov, _ = block.cumulants(x, None)
            loglik += (weight * (np.where(block.chosen, block.eta, 0).sum(0) - logs)).sum(-1)
            score = (x * block.chosen[:, None]).sum(0) - mean
            self._scores[..., block.bucket.rows[0]] = score.swapaxes(0, 1)
            information += np.einsum("abls,ls->lab", cov, weight)
        self.observed = Observed(loglik, (self._scores @ weights[..., None])[..., 0], information)

    def _of(self, block: Block) -> tuple[Array, Array]:
        return block.sign * block.of(self.columns), self.weights[:, block.bucket.rows[0]]

    def trace(self, matrix: Matrix) -> Vector:
        total = np.zeros(matrix.shape[:-1])
        for block in self.blocks:
            x, weight = self._of(block)
            total += np.einsum("als,ls->la", block.cumulants(x, matrix)[3], weight)
        return total

    def scores(self) -> Columns:
        return self._scores

    def informations(self) -> Iterator[Columns]:
        covariances = [block.cumulants(self._of(block)[0], None)[2] for block in self.blocks]
        for column in range(self.columns.shape[1]):
            found = np.zeros_like(self._scores)
            for block, cov in zip(self.blocks, covariances, strict=True):
                found[..., block.bucket.rows[0]] = cov[column].swapaxes(0, 1)
            yield found

    def slopes(self) -> ByRow:
        found = np.zeros(self.weights.shape)
        for block in self.blocks:
            left = np.arange(block.count.max() + 1)[:, None, None] == block.count
            expected = []
            for chance in block.chances():
                taken = left * chance
                left = left - taken + np.roll(taken, -1, 0)
                expected.append(taken.sum(0))
            weight = block.sign * self.weights[:, block.bucket.rows[0]]
            block.put(found, (block.chosen - np.array(expected)) * weight)
        return found
