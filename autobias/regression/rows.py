"""Chooses the rows that a regression fits, and settles their columns."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from autobias.core.errors import AutobiasError, listing
from autobias.regression.covariates import levels_of
from autobias.regression.formula import Language
from autobias.regression.frames import holds_long_integers, is_factor, settled
from autobias.regression.text import doubt_as_factor


class Rows(NamedTuple):
    """The rows to fit, indexed by their positions in the user's frame.

    Attributes:
        frame: Every column in use.
        columns: Those that the mean needs, with only the `levels` that carry weight.
        company: The same for rows that were dropped because a term gives them no level.
        dropped: How many rows that count were lost.
    """

    frame: pd.DataFrame
    responses: list[pd.Series]
    columns: pd.DataFrame
    levels: dict[str, list[Any]]
    company: pd.DataFrame | None
    dropped: int
    notes: list[str]


def _usable_rows(gaps: pd.DataFrame, weights: pd.Series) -> tuple[pd.Series, int, list[str]]:
    """The rows without gaps, how many that count were lost, and the warning for them."""
    if not gaps.to_numpy().any() and (own := weights.to_numpy()).min() >= 0 and own.any():
        return pd.Series(True, gaps.index), 0, []
    gaps = pd.concat([gaps, weights.isna()], axis=1)
    incomplete = gaps.any(axis=1)
    lost = incomplete & (weights != 0)
    counts = gaps[lost].sum()
    causes = listing(f"{name!r} ({count:,})" for name, count in counts.items() if count)
    if not (weights[~incomplete] > 0).any():
        why = f"Values are missing in {causes}" if causes else "Every weight is zero"
        raise AutobiasError(f"No row is left to fit. {why}.")
    note = f"Dropped {lost.sum():,} of {len(gaps):,} rows for missing values in {causes}."
    return ~incomplete, int(lost.sum()), [note] * bool(causes)


def _on_counted_levels(
    frame: pd.DataFrame, counted: pd.Series, declared: Sequence[str]
) -> tuple[pd.DataFrame, dict[str, list[Any]]]:
    """Keep only the levels that carry weight. Rows of other levels have none, and are let go."""
    levels = levels_of(frame if counted.all() else frame[counted], declared)
    for name, values in levels.items():
        frame = frame[frame[name].isin(values)]
        if is_factor(frame[name]):
            frame[name] = frame[name].cat.set_categories(values)
    return frame, levels


def _as_company(
    rows: pd.DataFrame, like: pd.DataFrame, levels: Mapping[str, Sequence[Any]]
) -> pd.DataFrame:
    """Rows that terms may see though they are not fitted, without any levels of their own."""
    known = {n: rows[n].where(rows[n].isin(values), values[0]) for n, values in levels.items()}
    return rows.assign(**known).astype(like.dtypes)


def _text_doubts(
    expressions: Sequence[str], texts: Sequence[str], language: Language, frame: pd.DataFrame
) -> list[str]:
    """Warnings for the columns `texts`, where they or text that is made of them become factors."""
    factors = [frame[name] for name in language.standing(expressions) if name in texts]
    for text in dict.fromkeys(expressions):
        if ".str." in text and set(language.used([text])) & set(texts):
            with suppress(AutobiasError):
                made = language.evaluate(text, frame)
                factors += [made] * (pd.api.types.infer_dtype(made) == "string")
    return [doubt for column in factors if (doubt := doubt_as_factor(column))]


def choose_rows(
    raw: pd.DataFrame,
    weights: pd.Series,
    language: Language,
    responses: Sequence[str],
    terms: Sequence[str],
    needed: list[str],
    names_labels: bool,
) -> Rows:
    """Drop rows with gaps, in the data or made by a term. The mean needs the columns `needed`."""
    factors = language.used(terms, as_factors=True)
    declared = [*factors, *language.used(responses, as_factors=not names_labels)]
    declared += [n for n in language.standing(responses) if holds_long_integers(raw[n])]
    (complete, dropped, notes), doubts = _usable_rows(raw.isna(), weights), list[str]()
    # Each column is copied once and apart, so that selections share it and keep no others alive.
    own = raw.items() if complete.all() else ((n, raw[n][complete]) for n in raw)
    frame = pd.DataFrame({n: settled(c, doubts, n in declared).copy() for n, c in own}, copy=False)
    columns, levels = _on_counted_levels(frame[needed], weights[complete] > 0, factors)
    frame = frame if len(columns) == len(frame) else frame.loc[columns.index]
    evaluated = [language.evaluate(text, frame) for text in responses]

    levelled = frame.assign(**{name: columns[name] for name in levels})
    unlabelled, company = language.gaps([*responses, *terms], levelled), None
    if len(unlabelled.columns):
        gaps = pd.concat([raw.isna(), unlabelled.reindex(raw.index, fill_value=False)], axis=1)
        complete, dropped, notes = _usable_rows(gaps, weights)
        labelled, rest = columns[complete[columns.index]], columns[~complete[columns.index]]
        columns, levels = _on_counted_levels(labelled, weights[labelled.index] > 0, factors)
        company, frame = _as_company(rest, columns, levels), frame.loc[columns.index]
        evaluated = [column.loc[columns.index] for column in evaluated]

    texts = [n for n in raw if is_factor(frame[n]) and not is_factor(raw[n]) and n not in declared]
    doubts += _text_doubts([*responses, *terms], texts, language, frame)
    return Rows(frame, evaluated, columns, levels, company, dropped, notes + doubts)
