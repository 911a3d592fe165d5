"""Reads a formula and a frame into what the engine fits, and refuses what it could not."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from autobias.core.errors import AutobiasError, UnidentifiedError, listing
from autobias.likelihood.clustering import DRAWS
from autobias.likelihood.grouped import GROUP
from autobias.likelihood.labels import Origin
from autobias.likelihood.model import Model
from autobias.likelihood.terms import Term
from autobias.regression import formula as formulas
from autobias.regression.covariates import GIVEN_OFFSET, Covariates, Matrix, find_terms, levels_of
from autobias.regression.families.base import Family, Outcome, Response
from autobias.regression.formula import Language
from autobias.regression.frames import (
    Table,
    check_as_factor,
    holds_long_integers,
    is_factor,
    numbers,
    rows_of,
    settled,
)
from autobias.regression.groups import Grouping, grouping_columns
from autobias.regression.random_terms import RandomPart, RandomTerm, key_of, split_random
from autobias.regression.structure import Structure

# Columns lie in a design's span if it explains all but this share of their length.
_SPANNED = 1e-8


class Parsed(NamedTuple):
    """A formula over its columns' aliases.

    Attributes:
        predictors: Those between the bars.
        random_predictors: The terms before the bar in each of the `random` ones.
        groups: The columns of strata, absorbed units or clusters, if the model has any.
    """

    responses: list[str]
    predictors: list[SimpleFormula]
    offsets: list[str]
    random: list[RandomTerm]
    random_predictors: list[SimpleFormula]
    groups: tuple[str, ...] | None

    @property
    def terms(self) -> list[str]:
        """The expressions in all the predictors."""
        parts = [*self.predictors, *self.random_predictors]
        return [text for part in parts for text in formulas.expressions_of(part)]


class Rows(NamedTuple):
    """The rows to fit, indexed by their positions in the user's frame.

    Attributes:
        frame: Every column in use.
        columns: Those that the mean needs, with only the `levels` that carry weight.
        unfitted: The same for rows that were dropped because a term gives them no level.
        dropped: How many rows that count were lost.
    """

    frame: pd.DataFrame
    responses: list[pd.Series]
    columns: pd.DataFrame
    levels: dict[str, list[Any]]
    unfitted: pd.DataFrame | None
    dropped: int
    notes: list[str]


def _parse(
    formula: str, language: Language, family: Family, weights: Any, offset: str | None, absorb: Any
) -> Parsed:
    left, (first, *further) = formulas.read_sides(formula)
    first, random = split_random(first)
    responses = formulas.read_response(left, language)
    offsets = [] if offset is None else [language.translate(offset)]
    groups = grouping_columns(family, absorb, random)
    # A dot stands for the columns that have no other part to play.
    taken = [*language.used([*responses, *offsets]), *family._columns().values(), *(groups or ())]
    taken += [weights] * isinstance(weights, str)
    others = [name for name in language.columns if name not in taken]
    parts: list[SimpleFormula] = []
    for text in [first, *further, *(term.terms for term in random)]:
        terms, inline = formulas.read_terms(text, language, others)
        if inline and parts:
            raise AutobiasError("An offset belongs to the first predictor. Move it before the bar.")
        parts.append(terms)
        offsets += inline
    language.forget_scope()
    fixed = 1 + len(further)
    parsed = Parsed(responses, parts[:fixed], offsets, random, parts[fixed:], groups)
    if both := set(responses) & set(parsed.terms):
        raise AutobiasError(
            f"{language.restore(both.pop())!r} is on both sides of the formula. Remove it from one."
        )
    return parsed


def _usable_rows(gaps: pd.DataFrame, weights: pd.Series) -> tuple[pd.Series, int, list[str]]:
    """The rows without gaps, how many that count were lost, and the warning for them."""
    if not gaps.to_numpy().any() and (counts := weights.to_numpy()).min() >= 0 and counts.any():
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


def _as_unfitted(
    rows: pd.DataFrame, like: pd.DataFrame, levels: Mapping[str, Sequence[Any]]
) -> pd.DataFrame:
    """Rows that terms may see though they are not fitted, without any levels of their own."""
    known = {n: rows[n].where(rows[n].isin(values), values[0]) for n, values in levels.items()}
    return rows.assign(**known).astype(like.dtypes)


def _check_text_factors(
    expressions: Sequence[str], raw: pd.DataFrame, rows: Rows, language: Language
) -> None:
    """Check the text that becomes a factor unasked, whether a column or made from one."""
    declared = language.used(expressions, as_factors=True)
    texts = {n for n in raw if is_factor(rows.frame[n]) and not is_factor(raw[n])} - set(declared)
    factors = [rows.frame[name] for name in language.standing(expressions) if name in texts]
    for text in dict.fromkeys(expressions):
        if ".str." in text and set(language.used([text])) & texts:
            # Whatever fails here is explained when the matrix is made.
            with suppress(AutobiasError):
                made = language.evaluate(text, rows.frame)
                factors += [made] * (pd.api.types.infer_dtype(made) == "string")
    for column in factors:
        check_as_factor(column)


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
    complete, dropped, notes = _usable_rows(raw.isna(), weights)
    doubts = list[str]()
    # Each column is copied once and apart, so that selections share it and keep no others alive.
    usable = raw.items() if complete.all() else ((n, raw[n][complete]) for n in raw)
    frame = pd.DataFrame(
        {n: settled(c, doubts, n in declared).copy() for n, c in usable}, copy=False
    )
    columns, levels = _on_counted_levels(frame[needed], weights[complete] > 0, factors)
    frame = frame if len(columns) == len(frame) else frame.loc[columns.index]
    evaluated = [language.evaluate(text, frame) for text in responses]

    levelled = frame.assign(**{name: columns[name] for name in levels})
    unlabelled = language.gaps([*responses, *terms], levelled)
    unfitted = None
    if len(unlabelled.columns):
        gaps = pd.concat([raw.isna(), unlabelled.reindex(raw.index, fill_value=False)], axis=1)
        complete, dropped, notes = _usable_rows(gaps, weights)
        labelled = columns[complete[columns.index]]
        rest = columns[~complete[columns.index]]
        columns, levels = _on_counted_levels(labelled, weights[labelled.index] > 0, factors)
        unfitted = _as_unfitted(rest, columns, levels)
        frame = frame.loc[columns.index]
        evaluated = [column.loc[columns.index] for column in evaluated]
    return Rows(frame, evaluated, columns, levels, unfitted, dropped, notes + doubts)


@dataclass(frozen=True)
class Reading:
    """A regression that is ready to fit.

    Attributes:
        learn: Gives the `covariates`. For a fit that was loaded, this evaluates the formula.
        table: The user's data, of which the rows `kept` and the columns `used` are fitted.
        columns: The names of each matrix's columns.
        aliased: The names of those that were left out.
        dropped: How many rows had missing values.
        notes: What the user must be warned of.
        grouping: The strata, the absorbed units, or the clusters with random effects.
    """

    formula: str
    structure: Structure
    learn: Callable[[], Covariates]
    outcome: Outcome
    x: dict[str, np.ndarray]
    table: Table
    kept: np.ndarray
    used: list[str]
    columns: dict[str, list[str]]
    aliased: list[str]
    terms: Sequence[Term]
    dropped: int
    notes: list[str]
    grouping: Grouping | None

    @cached_property
    def covariates(self) -> Covariates:
        return self.learn()

    @cached_property
    def index(self) -> pd.Index:
        """The user's labels for the rows that were kept."""
        return self.table.index[self.kept]

    @property
    def origin(self) -> Origin:
        return self.table.origin(self.kept)

    @property
    def model(self) -> Model:
        return self.structure.model(self.outcome, self.columns, self.terms)


def _read_weights(table: Table, weights: Any) -> pd.Series:
    if weights is None:
        return pd.Series(np.ones(len(table.index)), name="weights")
    column = table.column(weights) if isinstance(weights, str) else table.beside(weights, "weights")
    role = f"The weights column {weights!r}" if isinstance(weights, str) else "weights"
    values = numbers(column.dropna(), role)
    if (values < 0).any():
        raise AutobiasError(
            f"{role} is negative in {rows_of(values < 0)}. Weights count how often each row "
            "occurs, so they must be zero or more."
        )
    return values.reindex(column.index)


def _notes_on_sums(pairs: list[list[str]], frame: pd.DataFrame) -> list[str]:
    return [
        f"{listing(map(repr, pair))} are boolean, so their sum is a logical OR and not a count. "
        "To count them, multiply the first by 1."
        for pair in pairs
        if all(frame[name].dtype == "boolean" for name in pair)
    ]


def _matrices(
    structure: Structure,
    parsed: Parsed,
    language: Language,
    frame: pd.DataFrame,
    unfitted: pd.DataFrame | None,
    grouping: Grouping | None,
) -> tuple[dict[str, Matrix], dict[str, np.ndarray]]:
    """How each predictor's and random term's matrix is made, and those of the rows `frame`."""
    matrices = {}
    x = {}
    implied = np.ones((len(frame), 1)) if structure.family._has_cutpoints else None
    # An effect that differs by cut point includes the common one, so it is read first.
    for block in reversed(structure.blocks):
        if block.part is not None:
            groups = grouping if block.key == "beta" and not parsed.random else None
            known = implied if groups is None else np.ones((len(frame), 1))
            terms = parsed.predictors[block.part]
            learnt = Matrix.learn(terms, language, frame, known, unfitted, groups)
            matrices[block.key], x[block.key] = learnt
            implied = None if implied is None else np.column_stack([implied, x[block.key]])
    matrices = dict(reversed(matrices.items()))
    for number, terms in enumerate(parsed.random_predictors):
        key = key_of(number)
        matrices[key], x[key] = Matrix.learn(terms, language, frame, None, unfitted, None)
    return matrices, x


def _aliasing_notes(matrices: Mapping[str, Matrix], groups: Sequence[str] | None) -> list[str]:
    within = f" within each {listing(groups)}" if groups else ""
    places = {key: f" of the {key} predictor" for key in matrices if key[0] != "("} | {"beta": ""}
    return [
        f"Left out{places.get(key, ' of the random effects')}, as constant"
        f"{within * (key == 'beta')} or a combination of other columns: "
        f"{listing(matrix.aliased, 50)}."
        for key, matrix in matrices.items()
        if matrix.aliased
    ]


def read(
    formula: str,
    table: Table,
    family: Family,
    weights: Any,
    offset: Any,
    scope: Mapping[str, Any],
    needs_only_mean: bool,
    absorb: Any,
    checks_labels: bool = True,
) -> Reading:
    """Check everything and make the design. `scope` holds the caller's variables.

    The labels of a saved fit have been accepted once, so it is read without `checks_labels`.
    """
    given = {}
    if offset is not None and not isinstance(offset, str):
        given[GIVEN_OFFSET] = table.beside(offset, "offset")
        offset = GIVEN_OFFSET
    columns = [*table.names, *given]
    rows = len(table.index)
    settings = family, weights, offset, needs_only_mean, absorb, checks_labels
    attempt = partial(_read, formula, table, given, *settings)
    language = Language(columns, scope, rows)
    try:
        return attempt(language)
    except AutobiasError as error:
        if not language.replaced or error.__cause__ is None:
            raise
        # A name such as `log` may be the caller's by accident, and mean nothing for a column.
        others = {name: value for name, value in scope.items() if name not in language.replaced}
        try:
            reading = attempt(Language(columns, others, rows))
        except AutobiasError:
            raise error from error.__cause__
        reading.notes.append(
            f"The formula failed with your own {listing(sorted(language.replaced))}, so the "
            f"built-in one was used in its place. Rename yours. {error}"
        )
        return reading


def _read(
    formula: str,
    table: Table,
    given: Mapping[str, pd.Series],
    family: Family,
    weights: Any,
    offset: str | None,
    needs_only_mean: bool,
    absorb: Any,
    checks_labels: bool,
    language: Language,
) -> Reading:
    parsed = _parse(formula, language, family, weights, offset, absorb)
    responses = parsed.responses
    expressions = parsed.terms
    offsets = parsed.offsets
    random = parsed.random
    groups = parsed.groups

    # The rows that can be fitted.
    frequencies = _read_weights(table, weights)
    named = family._columns()
    known = family._columns(predicting=True)
    needed = list(dict.fromkeys([*language.used([*expressions, *offsets]), *known.values()]))
    used = dict.fromkeys([*language.used(responses), *needed, *named.values()])
    raw = pd.DataFrame({n: given[n] if n in given else table.column(n) for n in used}, copy=False)
    for name in (name for name in groups or () if name not in used):
        # Only its gaps matter here.
        raw[name] = np.where(table.column(name).isna(), np.nan, 0.0)
        used[name] = None
    rows = choose_rows(
        raw, frequencies, language, responses, expressions, needed, family._names_labels()
    )
    if checks_labels:
        labelled = [] if family._names_labels() else responses
        _check_text_factors([*labelled, *expressions], raw, rows, language)
    frame = rows.frame
    columns = rows.columns
    unfitted = rows.unfitted
    notes = rows.notes
    notes += _notes_on_sums(language.added([*responses, *expressions]), raw)
    labels = next((raw[name] for name in language.standing(responses)), rows.responses[0])
    del raw  # A copy of the data, which need not stand beside the design.

    # Their groups and responses.
    beside = {key: frame[name] for key, name in named.items()}
    grouping = None
    if groups is not None:
        grouping = Grouping.of(table, groups, frame.index, len(frame))
        beside[GROUP] = pd.Series(grouping.codes, frame.index)
        if checks_labels:
            grouping.check_labels(table)
    outcome = family._read(
        Response(
            rows.responses,
            None if weights is None else frequencies[frame.index].to_numpy(),
            beside,
            is_factor(labels) and labels.name not in table.unordered,
            notes,
            needs_only_mean and not random,
        )
    )

    # The design. Knots, levels and aliasing are learnt from the rows that have weight.
    blocks = family._blocks(len(parsed.predictors), outcome.labels)
    structure = Structure(family, blocks, absorb is not None)
    if offsets and structure.blocks[0].labels:
        raise AutobiasError(f"{type(family).__name__} has several logits and takes no offset.")
    counts = outcome.weights
    counted = columns if counts is None or counts.all() else columns[counts > 0]
    within = grouping and replace(grouping, codes=beside[GROUP][counted.index].to_numpy())
    matrices, x = _matrices(structure, parsed, language, counted, unfitted, within)
    names = {key: matrix.names for key, matrix in matrices.items()}
    if random:
        structure = replace(
            structure, random=RandomPart.of(random, names, structure.blocks[0].labels, x)
        )
    covariates = Covariates(language, matrices, offsets, known, columns, rows.levels)
    if len(counted) == len(columns):
        x |= covariates.others(columns)
    else:
        try:
            x = covariates.design(columns, unfitted=unfitted)
        except AutobiasError:
            # Rows without weight may lie where a term is not defined, as beyond a spline's knots.
            covariates = replace(covariates, frame=counted)
            outcome = outcome.of_counted()
            x = x | covariates.others(counted)
            frame = counted
    if grouping is not None:
        if len(frame) < len(beside[GROUP]):
            grouping = Grouping.of(table, grouping.columns, frame.index, len(frame))
        x[GROUP] = grouping.codes.astype(float)
    if structure.random:
        x[DRAWS] = np.zeros((len(frame), len(structure.random.effects)))
    fitted = [name for name in used if name not in given] + [weights] * isinstance(weights, str)
    return Reading(
        formula,
        structure,
        lambda: covariates,
        outcome,
        {**x, **outcome.known},
        table.frozen(fitted),
        np.isin(np.arange(len(table.index)), frame.index),
        fitted,
        names,
        list(dict.fromkeys(name for matrix in matrices.values() for name in matrix.aliased)),
        find_terms(structure, matrices),
        rows.dropped,
        notes + _aliasing_notes(matrices, None if random else groups),
        grouping,
    )


def _is_spanned(design: np.ndarray, column: np.ndarray, clusters: np.ndarray) -> bool:
    """Whether the design can fit a multiple of the column in each cluster."""
    if len(labels := np.unique(clusters[column != 0])) > design.shape[1]:
        return False
    effects = (clusters[:, None] == labels) * column[:, None]
    rest = effects - design @ np.linalg.lstsq(design, effects, rcond=None)[0]
    return bool(np.linalg.norm(rest) < _SPANNED * np.linalg.norm(effects))


def _check_held(reading: Reading, fixed: Mapping[str, Any]) -> None:
    random = reading.structure.random
    assert random is not None
    names = dict(zip(random.pairs, (reading.model.names or ())[-len(random.pairs) :], strict=True))
    for (a, b), name in names.items():
        zeros = [
            each for each in (names[a, a], names[b, b]) if np.array_equal(fixed.get(each, 1), 0)
        ]
        if zeros and a != b and name not in fixed:
            raise AutobiasError(
                f"With {zeros[0]} held at zero, {name} must be zero too. Hold it there as well, "
                "or take that effect out of the formula."
            )


def check_variances(reading: Reading, fixed: Any) -> None:
    """Where the coefficients fit every cluster, ML's variance is zero and REML is flat."""
    structure = reading.structure
    x = reading.x
    weights = reading.outcome.weights
    if structure.random and isinstance(fixed, Mapping):
        _check_held(reading, fixed)
    if fixed or not (structure.random or structure.family._ends_in_a_variance):
        return
    counted = slice(None) if weights is None else weights > 0
    design = np.asarray(x["beta"], float)[counted]
    if not structure.random:
        if (len(design) if weights is None else weights.sum()) <= design.shape[1]:
            name = structure.family._extras()[-1].name
            raise UnidentifiedError(
                f"{name} is not identified without more rows "
                f"than coefficients. Simplify the model, or hold it with fixed={{{name!r}: 0}}."
            )
        return
    if not np.ptp(x[GROUP]):
        return  # A single cluster has an error of its own.
    spanned = [
        name
        for number, names in enumerate(structure.random.columns)
        for name, column in zip(names, x[key_of(number)][counted].T, strict=True)
        if _is_spanned(design, column, x[GROUP][counted])
    ]
    if spanned:
        raise UnidentifiedError(
            f"The variance of the random {listing(spanned)} is not identified, since the fixed "
            "effects already fit every cluster. Take the grouping factor out of one or the other."
        )
