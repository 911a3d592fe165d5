"""What the data determine of a predictor in rows that were not fitted.

A column that was left out as aliased could have any coefficient, with the others making up for it
in every fitted row. Where rows are compared only within sets (absorbed units, matched sets or risk
sets), so could a variable that is constant in each. A row's *departures* say how far those
coefficients move its predictor. A result is estimable if it stays the same as they move (Searle,
1971).
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from autobias.core.arrays import by_precision
from autobias.core.errors import listing
from autobias.core.shapes import Tree
from autobias.likelihood.grouped import GROUP
from autobias.regression.families.partial import Relative
from autobias.regression.reading import Reading

# A departure is rounding below this share of the terms that cancel in it, which allows for columns
# in double precision; or below so many times the largest departure of a fitted row.
_CANCELLED = 1e-11
_AS_FITTED = 10
# A result has moved if it changes by this share of its size, by precision.
_MOVED = 1e-10, 1e-5

Design = dict[str, np.ndarray]
# By each matrix's key, `[rows, open coefficients]`.
Departures = dict[str, np.ndarray]


class Estimability:
    """The coefficients that a regression's data leave open."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._covariates = covariates = reading.covariates
        outcome = reading.outcome
        structure = reading.structure
        counts = np.ones(len(outcome.y)) if outcome.weights is None else outcome.weights
        self._counted = counts > 0
        self._sets = np.zeros(len(counts), int)
        self._constant: list[str] = []
        if structure.compares_within:
            self._sets = structure.family._sets(outcome, reading.x[GROUP].astype(int))
            sets = self._sets[self._counted]
            first, index = np.unique(sets, return_index=True, return_inverse=True)[1:]
            for name in covariates.in_terms:
                values = self._as_numbers(covariates.frame[name])[self._counted]
                self._constant += [name] * np.array_equal(values, values[first][index])
        self._keys = [
            block.key
            for block in structure.blocks
            if block.part is not None
            if covariates.matrices[block.key].relation is not None
            or (block.key == "beta" and self._constant)
        ]

    def __bool__(self) -> bool:
        return bool(self._keys)

    @property
    def reason(self) -> str:
        """Why some result is NaN."""
        causes = []
        if aliased := self._reading.aliased:
            causes.append(f"{listing(aliased)}, left out as constant or aliased")
        if constant := [name for name in self._constant if name not in aliased]:
            causes.append(f"{listing(constant)}, constant within each unit, stratum or risk set")
        return (
            f"The data do not determine it: it depends on {'; or on '.join(causes)}. Keep to the "
            "combinations of values that the data have, or simplify the formula."
        )

    def _as_numbers(self, column: pd.Series) -> np.ndarray:
        if (levels := self._covariates.levels.get(str(column.name))) is None:
            return column.to_numpy(float)
        # No contrast among these values vanishes by accident.
        return np.cos(1.0 + pd.Index(levels, dtype=object).get_indexer(column.astype(object)))

    def _misses(self, key: str, frame: pd.DataFrame, x: Design) -> tuple[np.ndarray, np.ndarray]:
        """The open columns less what the others predict of them, and the sizes of those terms."""
        matrices = self._covariates.matrices
        matrix = matrices[key]
        names = self._constant if key == "beta" else []
        misses = [self._as_numbers(frame[name])[:, None] for name in names]
        sizes = list(map(abs, misses))
        if matrix.relation is not None:
            # Cut points stand for a constant, and for any effects that differ by cut point.
            implied = [np.ones((len(frame), 1)), *(x[k] for k in matrices if k == "partial")]
            basis = np.hstack([np.hstack(implied)[:, : matrix.implied], x[key]])
            misses.append(self._covariates.left_out(key, frame) - basis @ matrix.relation)
            sizes.append(abs(basis) @ abs(matrix.relation))
        return np.hstack(misses), np.hstack(sizes)

    @cached_property
    def _fitted(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each set's own level in the open columns, and how far rounding takes rows from that."""
        counted = self._counted
        x = {key: self._reading.x[key][counted] for key in self._covariates.matrices}
        found = {}
        for key in self._keys:
            misses, sizes = self._misses(key, self._covariates.frame[counted], x)
            sets = self._sets[counted] * (key == "beta")
            levels = np.zeros((self._sets.max() + 1, misses.shape[1]))
            levels[sets] = misses
            slack = _AS_FITTED * abs(misses - levels[sets]).max(0) + _CANCELLED * sizes.max(0)
            found[key] = levels if key == "beta" else levels[[0] * len(levels)], slack
        return found

    def _departures(
        self, frame: pd.DataFrame, x: Design, nearest: Callable[..., np.ndarray]
    ) -> Departures:
        found = {}
        for key, (levels, slack) in self._fitted.items():
            misses, sizes = self._misses(key, frame, x)
            gaps = misses - nearest(misses, levels)
            found[key] = np.where(abs(gaps) > slack + _CANCELLED * sizes, gaps, 0.0)
        return found

    def of_changed_rows(self, frame: pd.DataFrame, x: Design) -> Departures:
        """For the first of the rows that have weight, in their own sets, with other values."""
        sets = self._sets[self._counted][: len(frame)]
        return self._departures(frame, x, lambda _, levels: levels[sets])

    def of_new_rows(self, frame: pd.DataFrame, x: Design, groups: np.ndarray | None) -> Departures:
        """For rows that may be in any set of their unit or stratum; with None, in any set."""
        reading = self._reading
        rows = self._counted
        if isinstance(reading.structure.family, Relative):
            # A row that is compared with no other shows nothing.
            rows = rows & (np.bincount(self._sets, rows)[self._sets] > 1)
        own = np.zeros(rows.sum(), int) if groups is None else reading.x[GROUP][rows].astype(int)
        asked = np.zeros(len(frame), int) if groups is None else groups

        def nearest(misses: np.ndarray, levels: np.ndarray) -> np.ndarray:
            by_group = pd.DataFrame(levels[self._sets[rows]]).groupby(own)
            low, high = (end.reindex(asked).to_numpy() for end in (by_group.min(), by_group.max()))
            return np.fmin(np.fmax(misses, low), high)

        return self._departures(frame, x, nearest)


def as_columns(designs: Sequence[Design], departures: Sequence[Departures]) -> list[Design]:
    """The designs with one more column in each matrix, for a generic mix of open coefficients."""
    found = [dict(x) for x in designs]
    for key in departures[0]:
        sizes = np.max([abs(each[key]).max(0) for each in departures], axis=0)
        mix = np.random.default_rng(0).uniform(0.5, 1, len(sizes)) / np.where(sizes > 0, sizes, 1)
        mix /= max(int(np.count_nonzero(sizes)), 1)
        for x, each in zip(found, departures, strict=True):
            x[key] = np.column_stack([x[key], each[key] @ mix])
    return found


def with_coefficients(theta: Tree, values: Mapping[str, float]) -> Tree:
    """`theta` with coefficients for those columns. Each category's is different."""
    found = dict(theta)
    for key, value in values.items():
        rows = np.shape(theta[key])[:-1]
        last = value / np.arange(1, 1 + np.prod(rows, dtype=int)).reshape(*rows, 1)
        found[key] = np.concatenate([theta[key], last], -1)
    return found


def has_moved(before: np.ndarray, after: np.ndarray, size: np.ndarray | float = 0.0) -> np.ndarray:
    """Whether a result, a difference of numbers of this `size`, changed with those coefficients."""
    return ~np.isclose(after, before, by_precision(*_MOVED), by_precision(*_MOVED) * size)
