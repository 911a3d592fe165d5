"""From a frame's columns to the design `x`, for the fitted rows and for new ones.

A `Matrix` is that of one predictor, without its aliased columns. `Covariates` holds them all, with
the offsets. `find_terms` says which coefficients belong to which term.
"""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor

from autobias.core.errors import AutobiasError, listing, warn
from autobias.likelihood.terms import Term
from autobias.regression.families.base import Block
from autobias.regression.formula import Language, expressions_of
from autobias.regression.frames import is_factor, numbers, rows_of
from autobias.regression.groups import Grouping
from autobias.regression.matrices import MOST_COLUMNS, independent_columns, jittered
from autobias.regression.structure import Structure

# The column that holds an offset passed as an array.
GIVEN_OFFSET = "(offset)"
# A term that moves by this share of its size when its variable is rounded has crossed a threshold.
_JUMP = 1e-3
# An aliased column involves another if that has at least this part in it.
_INVOLVED = 1e-6
# New rows that miss the relation among aliased columns by this share of its terms break it.
_BROKEN_RELATION = 1e-6
# Two evaluations of a term differ only by rounding if they agree to this share of its size.
_SAME_TERM = 1e-7
# Keeps a column of zeros from being divided by its size.
_TINY = 1e-300


def _materialise(
    spec: ModelSpec, language: Language, frame: pd.DataFrame, unfitted: pd.DataFrame | None = None
) -> tuple[np.ndarray, ModelSpec]:
    whole = frame if unfitted is None else pd.concat([frame, unfitted]).sort_index()
    text = " + ".join(map(str, spec.formula))
    with language.explaining(text), warnings.catch_warnings(), np.errstate(all="ignore"):
        # The unfitted rows have no levels, and are left out below.
        warnings.simplefilter("error" if unfitted is None else "ignore", DataMismatchWarning)
        found = spec.get_model_matrix(language.aliased(whole), context=language.context)
        matrix = np.asarray(found, float).reshape(len(whole), len(found.model_spec.column_names))
    matrix = matrix if unfitted is None else matrix[whole.index.isin(frame.index)]
    for j in np.flatnonzero(~np.isfinite(matrix).all(axis=0)):
        name = language.restore(found.model_spec.column_names[j])
        numbers(pd.Series(matrix[:, j], frame.index), f"The term {name!r}")
    return matrix, found.model_spec


def _rounding(
    spec: ModelSpec,
    language: Language,
    frame: pd.DataFrame,
    unfitted: pd.DataFrame | None,
    matrix: np.ndarray,
) -> np.ndarray | None:
    """How the matrix moves with the rounding errors of variables stored in single precision."""
    expressions = expressions_of(spec.formula)
    factors = language.used(expressions, as_factors=True)
    names = [n for n in language.used(expressions) if frame[n].dtype == float and n not in factors]
    values = frame[names].to_numpy(float)
    if (moved := jittered(values)) is values:
        return None
    try:
        changed = frame.assign(**dict(zip(names, moved.T, strict=True)))
        errors = _materialise(spec, language, changed, unfitted)[0] - matrix
    except AutobiasError:
        # A term makes labels of such a variable, and moving it made new ones.
        return None
    return np.where(np.abs(errors) < _JUMP * np.abs(matrix).max(axis=0), errors, 0.0)


def _check_width(terms: SimpleFormula, language: Language, frame: pd.DataFrame) -> None:
    def width(expression: str) -> int:
        names = language.used([expression], as_factors=True)
        names += [name for name in language.used([expression]) if is_factor(frame[name])]
        return max(frame[names[0]].nunique() - 1, 1) if names else 1

    widths = {
        str(term): np.prod([float(width(e)) for e in expressions_of([term])]) for term in terms
    }
    if (total := sum(widths.values())) > MOST_COLUMNS:
        raise AutobiasError(
            f"The formula makes about {total:,.0f} columns, past the limit of {MOST_COLUMNS:,}. "
            f"The widest term is {language.restore(max(widths, key=widths.__getitem__))!r}: leave "
            "it out if it is an identifier, or merge its levels. To give each level an intercept, "
            "name its column in absorb=, which has no such limit."
        )


@dataclass(frozen=True)
class Matrix:
    """How one predictor's matrix is made from a frame.

    Attributes:
        kept: Which of the formula's columns are used.
        aliased: The names of those that are constant or combinations of others.
        relation: Gives the columns that are not kept from the `implied` ones, which the model has
            anyway, and then the kept ones. `sizes` are those columns' largest entries.
    """

    spec: ModelSpec
    language: Language
    kept: np.ndarray
    names: list[str]
    aliased: list[str]
    relation: np.ndarray | None
    implied: int
    sizes: np.ndarray
    is_within: bool

    @classmethod
    def learn(
        cls,
        terms: SimpleFormula,
        language: Language,
        frame: pd.DataFrame,
        implied: np.ndarray | None,
        unfitted: pd.DataFrame | None,
        grouping: Grouping | None,
    ) -> tuple["Matrix", np.ndarray]:
        """Learn levels, knots and aliasing. `implied` holds columns that the model has anyway.

        Terms also see the rows in `unfitted`, so that bins do not move when those are dropped.
        With a `grouping`, only what varies within its groups counts.
        """
        _check_width(terms, language, frame)
        spec = ModelSpec(formula=terms, na_action="ignore", output="numpy")
        full, spec = _materialise(spec, language, frame, unfitted)
        names = np.array([language.restore(name) for name in spec.column_names], object)
        before = np.zeros((len(frame), 0)) if implied is None else implied
        seen = full if grouping is None else grouping.within(full)
        rounding = partial(_rounding, spec, language, frame, unfitted, full)
        kept = independent_columns(before, seen, rounding=rounding)[before.shape[1] :]
        aliased = [name for name in names[~kept] if implied is None or name != "Intercept"]
        relation = None
        size = np.zeros(0)
        if aliased:
            basis = np.column_stack([before, seen[:, kept]])
            size = np.maximum(np.abs(basis).max(axis=0), np.finfo(float).tiny)
            relation = np.linalg.lstsq(basis / size, seen[:, ~kept])[0] / size[:, None]
        # A factor with a single level makes no column at all.
        aliased += [language.restore(str(row.term)) for row in spec.structure if not row.columns]
        matrix = full if kept.all() else full[:, kept]
        learnt = kept, list(names[kept]), aliased, relation, before.shape[1], size, seen is not full
        return cls(spec, language, *learnt), matrix

    def gaps(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows to which a term gives no level."""
        encoded = self.spec.encoder_state.items()
        factors = [text for text, (kind, _) in encoded if kind is Factor.Kind.CATEGORICAL]
        return self.language.gaps(factors, frame, self.spec.transform_state)

    def __call__(
        self, frame: pd.DataFrame, check: bool, unfitted: pd.DataFrame | None = None
    ) -> np.ndarray:
        """The matrix for other rows."""
        if unfitted is None:
            for name, missing in self.gaps(frame).items():
                raise AutobiasError(
                    f"The term {name!r} has no level for the values in {rows_of(missing)}. Keep "
                    "to the values that it covers, or widen it and fit again."
                )
        full, _ = _materialise(self.spec, self.language, frame, unfitted)
        matrix = full if self.kept.all() else full[:, self.kept]
        if self.relation is not None and check and self.implied <= 1 and not self.is_within:
            constant = np.ones((len(frame), self.implied))
            basis = np.column_stack([constant, matrix])
            left_out = full[:, ~self.kept]
            size = 1 + np.abs(basis) @ np.abs(self.relation)
            broken = (np.abs(basis @ self.relation - left_out) > _BROKEN_RELATION * size).any(
                axis=1
            )
            if broken.any():
                warn(
                    f"The data do not determine the result in {rows_of(frame.index[broken])}: it "
                    f"depends on {listing(self.aliased)}, left out as constant or aliased. Their "
                    "coefficients are taken to be 0."
                )
        return matrix


@dataclass(frozen=True)
class Covariates:
    """How the design is made.

    Attributes:
        matrices: By their keys in `x`.
        offsets: Expressions whose sum is the offset.
        known: Other columns that the mean needs, by their keys in `x`.
        frame: The fitted rows of every column that the mean needs.
        levels: The values that each factor, or column passed to `C`, takes.
    """

    language: Language
    matrices: Mapping[str, Matrix]
    offsets: Sequence[str]
    known: Mapping[str, str]
    frame: pd.DataFrame
    levels: Mapping[str, Sequence[Any]]

    @property
    def in_terms(self) -> list[str]:
        """The columns that have a part in some term, and not only in an offset or a limit."""
        formulas = [matrix.spec.formula for matrix in self.matrices.values()]
        return self.language.used(text for terms in formulas for text in expressions_of(terms))

    def conform(self, column: pd.Series) -> pd.Series:
        """New values, none of them missing, in the form that their column had in the fit."""
        name = str(column.name)
        like = self.frame[name]
        if name not in self.levels:
            return numbers(column, f"Column {name!r}", name in self.known.values())
        levels = list(self.levels[name])
        codes = column.astype(object).map({level: code for code, level in enumerate(levels)})
        if codes.isna().any():
            raise AutobiasError(
                f"Column {name!r} has a new level in {rows_of(codes.isna())}: "
                f"{listing(map(repr, column[codes.isna()].drop_duplicates().tolist()))}. The "
                f"model was fitted to {listing(map(repr, levels), 20)}, and says nothing of others."
            )
        values = pd.Series(levels, dtype=like.dtype).iloc[codes.to_numpy(int)]
        return values.set_axis(column.index).rename(name)

    def others(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The entries of `x` that are not matrices."""
        x = {key: frame[name].to_numpy(float) for key, name in self.known.items()}
        for text in self.offsets:
            role = f"The offset {self.language.restore(text)!r}"
            term = numbers(self.language.evaluate(text, frame), role).to_numpy()
            x["offset"] = x.get("offset", 0.0) + term
        return x

    def gaps(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The rows to which a term gives no level."""
        gaps = [matrix.gaps(frame) for matrix in self.matrices.values()]
        return pd.DataFrame({name: part[name] for part in gaps for name in part}, frame.index)

    def design(
        self, frame: pd.DataFrame, check: bool = False, unfitted: pd.DataFrame | None = None
    ) -> dict[str, np.ndarray]:
        """The design for conforming columns. `check` warns of rows that aliasing leaves open."""
        matrices = {key: matrix(frame, check, unfitted) for key, matrix in self.matrices.items()}
        return matrices | self.others(frame)

    @cached_property
    def _is_row_by_row(self) -> bool:
        """Whether a row's design stays the same among other rows."""
        if self.gaps(self.frame).any(axis=None):
            return False
        whole = self.design(self.frame)
        count = len(self.frame)
        for rows in (np.array([0]), np.array([count - 1]), np.arange(count)[::-2]):
            try:
                part = self.design(self.frame.iloc[rows])
            except AutobiasError:
                return False
            for key, values in whole.items():
                size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=0)
                if not np.isclose(part[key], values[rows], 0, _SAME_TERM * size).all():
                    return False
        return True

    def for_new_rows(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """The design for rows that were not fitted."""
        if not self._is_row_by_row:
            raise AutobiasError(
                "A term of the formula depends on other rows, as x - x.mean() does, so it would "
                "mean something else in new data. Use center(x), scale(x), poly(x, k) or bs(x), "
                "which remember the fitted data, or make the term a column before fitting."
            )
        return self.design(frame, check=True)


def levels_of(frame: pd.DataFrame, declared: Sequence[str]) -> dict[str, list[Any]]:
    """The values of each column that holds labels."""
    levels = {}
    for name, column in frame.items():
        if column.dtype == bool:
            levels[name] = [False, True]
        elif is_factor(column):
            levels[name] = column.cat.remove_unused_categories().cat.categories.tolist()
        elif name in declared:
            levels[name] = sorted(column.unique().tolist())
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
    scaled = (scaled / np.maximum(np.abs(scaled).max(axis=0), _TINY))[rows][
        :, ~of_term[~matrix.kept]
    ]
    if not (np.abs(scaled) > _INVOLVED).any():
        return None
    vectors, values, _ = np.linalg.svd(scaled)
    return vectors[:, np.sum(values > _INVOLVED) :].T * matrix.sizes[rows]


def _of_block(
    structure: Structure, block: Block, matrix: Matrix, start: int, taken: set[str]
) -> Iterator[_Found]:
    language = matrix.language
    copies = max(len(block.labels), 1)
    column = 0
    prefix = "" if block.key == "beta" or block.labels else f"{block.name}:"
    for row in matrix.spec.structure:
        of_term = np.zeros(len(matrix.kept), bool)
        of_term[column : (column := column + len(row.columns))] = True
        factors = expressions_of([row.term])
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
