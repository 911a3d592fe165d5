"""From the values of a predictor's variables to its columns, as in R's `model.matrix`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.parser.types import Factor, Term

from autobias.core.errors import AutobiasError, listing
from autobias.core.syntax import PARSING
from autobias.regression.formula import Language, expressions_of
from autobias.regression.frames import numbers, rows_of
from autobias.regression.matrices import MOST_COLUMNS
from autobias.regression.variables import Values

_ROWS_AT_ONCE = 2**15


def _two_levels(values: Any, reduced_rank: bool, **_: Any) -> FactorValues:
    """A boolean is a factor, whose one contrast keeps the variable's own name."""
    true = np.asarray(values.__wrapped__, float)
    if reduced_rank:
        return FactorValues({True: true}, format="{name}")
    return FactorValues({False: 1 - true, True: true})


def _check_width(
    terms: SimpleFormula, levels: Mapping[str, int], widths: Mapping[str, int], language: Language
) -> None:
    """Count the columns before any is built.

    Each set of a term's factors adds the product of their contrasts, unless an earlier term has.
    """
    spans = {}
    for term in terms:
        texts = tuple(expressions_of([term]))
        spans[texts] = prod(levels.get(text, widths.get(text, 1)) for text in texts)
    parts = {}
    for texts in (texts for texts, span in spans.items() if span <= MOST_COLUMNS):
        factors = [text for text in texts if levels.get(text, 1) > 1]
        others = frozenset(text for text in texts if text in widths)
        for size in range(len(factors) + 1):
            for some in combinations(factors, size):
                contrasts = prod(levels[text] - 1 for text in some)
                parts[others.union(some)] = contrasts * prod(widths[text] for text in others)
    if (total := max([sum(parts.values()), *spans.values()])) > MOST_COLUMNS:
        widest = language.restore(":".join(max(spans, key=spans.__getitem__)))
        raise AutobiasError(
            f"The formula makes at least {total:,} columns, past the limit of {MOST_COLUMNS:,}. "
            f"The widest term is {widest!r}: leave it out if it is an identifier, or merge its "
            "levels. To give each level an intercept, name its column in absorb=, which has no "
            "such limit."
        )


@dataclass(frozen=True)
class Encoding:
    """formulaic chooses each term's contrasts and names its columns, but evaluates nothing.

    Attributes:
        levels: Those of each variable that has labels.
        booleans: The variables that are factors with the levels False and True.
    """

    spec: ModelSpec
    language: Language
    levels: Mapping[str, pd.Index]
    booleans: frozenset[str]

    @classmethod
    def learn(
        cls,
        terms: SimpleFormula,
        language: Language,
        values: Mapping[str, Values],
        rows: pd.Index,
        nests_booleans: bool,
    ) -> tuple["Encoding", np.ndarray]:
        """From the levels that occur in these rows; and their matrix."""
        values = {text: values[text] for text in expressions_of(terms) if text != "1"}
        levels = {
            text: each.data.cat.remove_unused_categories().cat.categories
            for text, each in values.items()
            if each.has_labels
        }
        booleans = frozenset(t for t, each in values.items() if each.is_boolean and nests_booleans)
        counts = {text: len(each) for text, each in levels.items()} | dict.fromkeys(booleans, 2)
        widths = {t: prod(each.data.shape[1:]) for t, each in values.items() if t not in counts}
        _check_width(terms, counts, widths, language)
        looked_up = SimpleFormula(
            Term(
                Factor(f.expr, eval_method="lookup") if f.expr in values else f
                for f in term.factors
            )
            for term in terms
        )
        spec = ModelSpec(formula=looked_up, na_action="ignore", output="numpy")
        encoding = cls(spec, language, levels, booleans)
        matrix, spec = encoding._made(values, rows)
        return replace(encoding, spec=spec), matrix

    @property
    def expressions(self) -> list[str]:
        return [text for text in dict.fromkeys(expressions_of(self.spec.formula)) if text != "1"]

    @property
    def names(self) -> list[str]:
        return [self.language.restore(name) for name in self.spec.column_names]

    @property
    def terms(self) -> list[tuple[list[str], int]]:
        """Each term's expressions, and how many columns it has."""
        return [(expressions_of([row.term]), len(row.columns)) for row in self.spec.structure]

    def _labels(self, text: str, values: Values) -> pd.Series:
        levels = self.levels[text]
        labels = values.data.astype("category").cat.set_categories(levels)
        if (is_new := labels.isna()).any():
            raise AutobiasError(
                f"The term {self.language.restore(text)!r} has a new level in {rows_of(is_new)}: "
                f"{listing(map(repr, values.data[is_new].drop_duplicates().tolist()))}. The model "
                f"was fitted to {listing(map(repr, levels.tolist()), 20)}, and says nothing of "
                "others."
            )
        return labels.reset_index(drop=True)

    def _factor(self, text: str, values: Values) -> Any:
        if text in self.booleans:
            truths = values.data.to_numpy(bool)
            return FactorValues(
                truths, kind="categorical", spans_intercept=True, encoder=_two_levels
            )
        if text in self.levels:
            data = self._labels(text, values)
        elif values.data.ndim == 1:
            data = values.data.to_numpy(float)
        else:
            data = {name: column.to_numpy() for name, column in values.data.items()}
        return data if values.metadata is None else FactorValues(data, values.metadata)

    def _made(self, values: Mapping[str, Values], rows: pd.Index) -> tuple[np.ndarray, ModelSpec]:
        factors = {text: self._factor(text, values[text]) for text in self.expressions}
        matrix = np.zeros(0)
        with self.language.explaining(" + ".join(factors)), np.errstate(all="ignore"):
            # formulaic holds each column twice, so it is given a block of rows at a time.
            for start in range(0, max(len(rows), 1), _ROWS_AT_ONCE):
                block = slice(start, start + _ROWS_AT_ONCE)
                count = len(rows[block])
                if count < len(rows):
                    factors = {text: self._factor(text, values[text].at(block)) for text in factors}
                with PARSING:
                    found = self.spec.get_model_matrix(pd.DataFrame(index=range(count)), factors)
                names = found.model_spec.column_names
                matrix = matrix if start else np.empty((len(rows), len(names)))
                matrix[block] = np.asarray(found, float).reshape(count, len(names))
            suspects = np.flatnonzero(~np.isfinite(matrix.sum(axis=0)))
        for j in suspects:
            numbers(pd.Series(matrix[:, j], rows), f"The term {self.language.restore(names[j])!r}")
        return matrix, found.model_spec

    def __call__(self, values: Mapping[str, Values], rows: pd.Index) -> np.ndarray:
        return self._made(values, rows)[0]
