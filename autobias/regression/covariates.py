"""From a frame's columns to the design `x`, for the fitted rows and for new ones.

A `Matrix` is that of one predictor, without its aliased columns. `Covariates` holds them all, with
the offsets. `find_terms` says which coefficients belong to which term.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, listing
from autobias.likelihood.terms import Term
from autobias.regression.encoding import Encoding
from autobias.regression.families.base import Block
from autobias.regression.formula import Language
from autobias.regression.frames import holds_times, is_factor, nullable, numbers, rows_of
from autobias.regression.groups import Grouping
from autobias.regression.matrices import independent_columns, jittered
from autobias.regression.structure import Structure
from autobias.regression.variables import Values, Variable, gaps_of

# The column that holds an offset passed as an array.
GIVEN_OFFSET = "(offset)"
# A term that moves by this share of its size when its variable is rounded has crossed a threshold.
_JUMP = 1e-3
# An aliased column involves another if that has at least this part in it.
_INVOLVED = 1e-6
# Keeps a column of zeros from being divided by its size.
_TINY = 1e-300


def _rounding(
    encoding: Encoding, variables: Mapping[str, Variable], frame: pd.DataFrame
) -> np.ndarray | None:
    """How the matrix moves with the rounding errors of variables stored in single precision."""
    expressions = encoding.expressions
    language = encoding.language
    factors = language.used(expressions, as_factors=True)
    names = [n for n in language.used(expressions) if frame[n].dtype == float and n not in factors]
    values = np.nan_to_num(frame[names].to_numpy(float), posinf=0, neginf=0)
    if (moved := jittered(values)) is values:
        return None
    changed = frame.assign(
        **dict(zip(names, (frame[names].to_numpy() + (moved - values)).T, strict=True))
    )
    try:
        matrix, other = (
            encoding({text: variables[text](rows) for text in expressions}, rows.index)
            for rows in (frame, changed)
        )
    except AutobiasError:
        # A term makes labels of such a variable, and moving it made new ones.
        return None
    errors = other - matrix
    return np.where(np.abs(errors) < _JUMP * np.abs(matrix).max(axis=0), errors, 0.0)


@dataclass(frozen=True)
class Matrix:
    """How one predictor's matrix is made from a frame.

    Attributes:
        kept: Which of the formula's columns are used.
        aliased: The names of those that are constant or combinations of others.
        relation: Gives the columns that are not kept from the `implied` ones, which the model has
            anyway, and then the kept ones. `sizes` are those columns' largest entries.
    """

    encoding: Encoding
    kept: np.ndarray
    names: list[str]
    aliased: list[str]
    relation: np.ndarray | None
    implied: int
    sizes: np.ndarray

    @classmethod
    def learn(
        cls,
        encoding: Encoding,
        full: np.ndarray,
        variables: Mapping[str, Variable],
        frame: pd.DataFrame,
        implied: np.ndarray | None,
        grouping: Grouping | None,
    ) -> tuple["Matrix", np.ndarray]:
        """Learn the aliasing in the `full` matrix. The model has the columns `implied` anyway.

        With a `grouping`, only what varies within its groups counts.
        """
        names = np.array(encoding.names, object)
        before = np.zeros((len(frame), 0)) if implied is None else implied
        seen = full if grouping is None else grouping.within(full)
        rounding = partial(_rounding, encoding, variables, frame)
        kept = independent_columns(before, seen, rounding=rounding, raw=full)[before.shape[1] :]
        aliased = [name for name in names[~kept] if implied is None or name != "Intercept"]
        relation = None
        size = np.zeros(0)
        if aliased:
            basis = np.column_stack([before, seen[:, kept]])
            size = np.maximum(np.abs(basis).max(axis=0), np.finfo(float).tiny)
            relation = np.linalg.lstsq(basis / size, seen[:, ~kept])[0] / size[:, None]
        # A factor with a single level makes no column at all.
        aliased += [
            encoding.language.restore(":".join(f)) for f, width in encoding.terms if not width
        ]
        matrix = full if kept.all() else full[:, kept]
        learnt = kept, list(names[kept]), aliased, relation, before.shape[1], size
        return cls(encoding, *learnt), matrix

    def __call__(self, values: Mapping[str, Values], frame: pd.DataFrame) -> np.ndarray:
        """The matrix for other rows, in which the variables have these `values`."""
        full = self.encoding(values, frame.index)
        return full if self.kept.all() else full[:, self.kept]


@dataclass(frozen=True)
class Covariates:
    """How the design is made.

    Attributes:
        variables: Those of the terms and the offsets, by their expressions.
        matrices: By their keys in `x`.
        offsets: Expressions whose sum is the offset.
        known: Other columns that the mean needs, by their keys in `x`.
        frame: The fitted rows of every column that the mean needs.
        levels: The values that each factor, or column passed to `C`, takes.
    """

    language: Language
    variables: Mapping[str, Variable]
    matrices: Mapping[str, Matrix]
    offsets: Sequence[str]
    known: Mapping[str, str]
    frame: pd.DataFrame
    levels: Mapping[str, Sequence[Any]]

    @property
    def in_terms(self) -> list[str]:
        """The columns that have a part in some term, and not only in an offset or a limit."""
        encodings = [matrix.encoding for matrix in self.matrices.values()]
        return self.language.used(text for each in encodings for text in each.expressions)

    def conform(self, column: pd.Series) -> pd.Series:
        """New values in the form that their column had in the fit."""
        if (missing := column.isna()).any():
            return nullable(self.conform(column[~missing])).reindex(column.index)
        name = str(column.name)
        like = self.frame[name]
        if name not in self.levels:
            return numbers(column, f"Column {name!r}", name in self.known.values())
        if holds_times(like) and holds_times(column):
            return column
        levels = list(self.levels[name])
        if like.dtype == object and all(isinstance(label, str) for label in [*levels, *column]):
            # A term computes with this text, and refuses any new level that comes of it.
            return column.astype(object)
        codes = column.astype(object).map({level: code for code, level in enumerate(levels)})
        if codes.isna().any():
            raise AutobiasError(
                f"Column {name!r} has a new level in {rows_of(codes.isna())}: "
                f"{listing(map(repr, column[codes.isna()].drop_duplicates().tolist()))}. The "
                f"model was fitted to {listing(map(repr, levels), 20)}, and says nothing of others."
            )
        values = pd.Series(levels, dtype=like.dtype).iloc[codes.to_numpy(int)]
        return values.set_axis(column.index).rename(name)

    def _values(self, frame: pd.DataFrame) -> dict[str, Values]:
        return {text: variable(frame) for text, variable in self.variables.items()}

    def others(self, values: Mapping[str, Values], frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The entries of `x` that are not matrices."""
        x = {key: frame[name].to_numpy(float) for key, name in self.known.items()}
        for text in self.offsets:
            role = f"The offset {self.language.restore(text)!r}"
            x["offset"] = x.get("offset", 0.0) + numbers(values[text].single(role), role).to_numpy()
        return x

    def gaps(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Where new rows have no design, by the column or the term that is missing."""
        self._check_for_new_rows()
        return gaps_of(self.variables, self._values(frame), frame, self.known.values())

    def of_values(self, values: Mapping[str, Values], frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The design where the variables have these `values`."""
        for name, missing in gaps_of(self.variables, values, frame, ()).items():
            raise AutobiasError(
                f"The term {name!r} has no level or value in {rows_of(missing)}. Keep to the "
                "values that it covers, or widen it and fit again."
            )
        matrices = {key: matrix(values, frame) for key, matrix in self.matrices.items()}
        return matrices | self.others(values, frame)

    def design(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The design for conforming columns."""
        return self.of_values(self._values(frame), frame)

    def left_out(self, key: str, frame: pd.DataFrame) -> np.ndarray:
        """The columns of one matrix that are not kept."""
        matrix = self.matrices[key]
        return matrix.encoding(self._values(frame), frame.index)[:, ~matrix.kept]

    @cached_property
    def _across_rows(self) -> list[str]:
        """The terms whose value in a row would be another among other rows."""
        return [each.name for each in self.variables.values() if not each.is_row_by_row(self.frame)]

    def _check_for_new_rows(self) -> None:
        if self._across_rows:
            raise AutobiasError(
                f"The term {self._across_rows[0]!r} depends on other rows, as a rank or a lag "
                "does, or on the index, so it would mean something else in new data. Make it a "
                "column before fitting. "
                "A summary that stands in the formula itself, as in I(x > x.median()), "
                "is remembered, and so are center, scale, poly and bs."
            )
        for variable in self.variables.values():
            variable.check_unchanged()

    def for_new_rows(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The design for rows that were not fitted."""
        self._check_for_new_rows()
        return self.design(frame)


def levels_of(frame: pd.DataFrame, declared: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each column that holds labels."""
    levels = {}
    for name, column in frame.items():
        if column.dtype.kind == "b":
            levels[name] = [False, True]
        elif is_factor(column):
            levels[name] = column.cat.remove_unused_categories().cat.categories.tolist()
        elif name in declared or column.dtype == object:
            levels[name] = sorted(column.dropna().unique().tolist())
    return levels


class _Found(NamedTuple):
    term: Term
    predictor: str
    factors: frozenset[str]


def _restrictions(matrix: Matrix, of_term: np.ndarray) -> np.ndarray | None:
    """Without the columns `of_term`, those of other terms that were aliased with them come back."""
    if matrix.relation is None:
        return None
    rows = matrix.implied + np.flatnonzero(of_term[matrix.kept])
    scaled = matrix.relation * matrix.sizes[:, None]
    scaled = (scaled / np.maximum(np.abs(scaled).max(axis=0, initial=0), _TINY))[rows][
        :, ~of_term[~matrix.kept]
    ]
    if not (np.abs(scaled) > _INVOLVED).any():
        return None
    vectors, values, _ = np.linalg.svd(scaled)
    return vectors[:, np.sum(values > _INVOLVED) :].T * matrix.sizes[rows]


def _of_block(
    structure: Structure, block: Block, matrix: Matrix, start: int, taken: set[str]
) -> Iterator[_Found]:
    language = matrix.encoding.language
    copies = max(len(block.labels), 1)
    column = 0
    prefix = "" if block.key == "beta" or block.labels else f"{block.name}:"
    for factors, width in matrix.encoding.terms:
        of_term = np.zeros(len(matrix.kept), bool)
        of_term[column : (column := column + width)] = True
        kept = np.flatnonzero(of_term[matrix.kept])
        if factors == ["1"] or (not len(kept) and block.key == "beta" and taken):
            continue
        name = prefix + language.restore(":".join(factors))
        is_parameter = name in (other.key for other in structure.blocks[1:])
        if is_parameter or (name == "beta" and "beta" not in matrix.names):
            name = f"`{name}`"
        positions = start + (len(matrix.names) * np.arange(copies)[:, None] + kept).ravel()
        # With one variable to each factor, "g:x" will do for C(g):log(x).
        variables = [language.used([factor]) for factor in factors]
        is_plain = all(len(used) == 1 for used in variables)
        spellings = (prefix + ":".join(used[0] for used in variables),) if is_plain else ()
        rows = _restrictions(matrix, of_term)
        whole = None if rows is None else tuple(map(tuple, np.kron(np.eye(copies), rows).tolist()))
        term = Term(name, tuple(positions.tolist()), spellings, (), whole)
        yield _Found(term, prefix, frozenset(factors))


def find_terms(structure: Structure, matrices: Mapping[str, Matrix]) -> list[Term]:
    """Every term but the intercepts, in the order of the coefficients."""
    found = list[_Found]()
    start = 0
    # A term whose effect differs by cut point has taken the place of its common effect.
    by_cut = {"partial"} if "partial" in matrices and structure.family._has_cutpoints else set()
    for block in structure.flat_order:
        copies = max(len(block.labels), 1)
        if block.part is not None:
            found += _of_block(structure, block, matrices[block.key], start, by_cut)
            copies *= len(matrices[block.key].names)
        start += copies
    return [
        each.term._replace(
            within=tuple(
                other.term.name
                for other in found
                if other.predictor == each.predictor and each.factors < other.factors
                if other.term.positions
            )
        )
        for each in found
    ]
