"""Design matrices, with aliased columns left out."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.parser.types import Factor

from autobias.core.errors import AutobiasError, listing, warn
from autobias.regression.formula import Language, expressions_of
from autobias.regression.frames import is_factor, numbers, rows_of
from autobias.regression.groups import Grouping
from autobias.regression.triangles import column_sizes, condensed

MOST_COLUMNS = 2000
# A column is aliased if earlier ones explain all but this share of its length.
_ALIASED = 1e-8


def independent_columns(*matrices: np.ndarray) -> np.ndarray:
    """Which columns, of these side by side, are not combinations of those before them."""
    size = np.concatenate(list(map(column_sizes, matrices)))
    size = np.where(size > 0, size, 1.0)
    few = condensed(
        lambda rows: np.hstack([own[rows] for own in matrices]) / size, len(matrices[0]), len(size)
    )
    triangle: Any = np.linalg.qr(few, mode="r")
    basis = np.zeros((len(triangle), 0))
    kept = np.zeros(len(size), bool)
    for j, column in enumerate(triangle.T):
        rest = column - basis @ (column @ basis)
        rest -= basis @ (rest @ basis)
        if (length := np.linalg.norm(rest)) > _ALIASED * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / length])
            kept[j] = True
    return kept


def _materialise(
    spec: Any, language: Language, frame: pd.DataFrame, company: pd.DataFrame | None = None
) -> tuple[np.ndarray, Any]:
    whole = frame if company is None else pd.concat([frame, company]).sort_index()
    text = " + ".join(map(str, spec.formula))
    with language.explaining(text), warnings.catch_warnings(), np.errstate(all="ignore"):
        # The company has no levels, and is left out below.
        warnings.simplefilter("error" if company is None else "ignore", DataMismatchWarning)
        found = spec.get_model_matrix(language.aliased(whole), context=language.context)
        matrix = np.asarray(found, float).reshape(len(whole), len(found.model_spec.column_names))
    matrix = matrix if company is None else matrix[whole.index.isin(frame.index)]
    for j in np.flatnonzero(~np.isfinite(matrix).all(axis=0)):
        name = language.restore(found.model_spec.column_names[j])
        numbers(pd.Series(matrix[:, j], frame.index), f"The term {name!r}")
    return matrix, found.model_spec


def _check_width(terms: Any, language: Language, frame: pd.DataFrame) -> None:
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

    spec: Any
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
        terms: Any,
        language: Language,
        frame: pd.DataFrame,
        implied: np.ndarray | None,
        company: pd.DataFrame | None,
        grouping: Grouping | None,
    ) -> tuple["Matrix", np.ndarray]:
        """Learn levels, knots and aliasing. `implied` holds columns that the model has anyway.

        Terms also see the rows in `company`, so that bins do not move when those are dropped.
        With a `grouping`, only what varies within its groups counts.
        """
        _check_width(terms, language, frame)
        spec = ModelSpec(formula=terms, na_action="ignore", output="numpy")
        full, spec = _materialise(spec, language, frame, company)
        names = np.array([language.restore(name) for name in spec.column_names], object)
        before = np.zeros((len(frame), 0)) if implied is None else implied
        seen = full if grouping is None else grouping.within(full)
        kept = independent_columns(before, seen)[before.shape[1] :]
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
        self, frame: pd.DataFrame, check: bool, company: pd.DataFrame | None = None
    ) -> np.ndarray:
        """The matrix for other rows."""
        if company is None:
            for name, missing in self.gaps(frame).items():
                raise AutobiasError(
                    f"The term {name!r} has no level for the values in {rows_of(missing)}. Keep "
                    "to the values that it covers, or widen it and fit again."
                )
        full, _ = _materialise(self.spec, self.language, frame, company)
        matrix = full if self.kept.all() else full[:, self.kept]
        if self.relation is not None and check and self.implied <= 1 and not self.is_within:
            constant = np.ones((len(frame), self.implied))
            basis = np.column_stack([constant, matrix])
            left_out = full[:, ~self.kept]
            size = 1 + np.abs(basis) @ np.abs(self.relation)
            broken = (np.abs(basis @ self.relation - left_out) > 1e-6 * size).any(axis=1)
            if broken.any():
                warn(
                    f"The data do not determine the result in {rows_of(frame.index[broken])}: it "
                    f"depends on {listing(self.aliased)}, left out as constant or aliased. Their "
                    "coefficients are taken to be 0."
                )
        return matrix
