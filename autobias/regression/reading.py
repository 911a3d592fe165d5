"""Reads a formula and a frame into what the engine fits, and refuses what it could not."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import SimpleFormula

from autobias.core.errors import AutobiasError, UnidentifiedError, listing
from autobias.likelihood.clustering import DRAWS
from autobias.likelihood.grouped import GROUP
from autobias.likelihood.labels import Origin, check_rounding
from autobias.likelihood.model import Model
from autobias.likelihood.terms import Term
from autobias.likelihood.weights import (
    FREQUENCY,
    PRECISION,
    SAMPLING,
    Weights,
    check_stated,
    with_mean_one,
)
from autobias.models.random_effects.likelihood import LONE_ROWS
from autobias.regression import formula as formulas
from autobias.regression.covariates import GIVEN_OFFSET, Covariates, Matrix, find_terms, levels_of
from autobias.regression.encoding import Encoding
from autobias.regression.families.base import ROW_PRECISION, Family, Outcome, Response
from autobias.regression.formula import Language
from autobias.regression.frames import (
    Table,
    check_as_factor,
    holds_long_integers,
    holds_times,
    is_factor,
    numbers,
    plain,
    rows_of,
    settled_by,
)
from autobias.regression.groups import Grouping, grouping_columns
from autobias.regression.matrices import MOST_COLUMNS
from autobias.regression.random_terms import RandomPart, RandomTerm, key_of, split_random
from autobias.regression.structure import Structure
from autobias.regression.variables import Values, Variable, gaps_of

# The edition of the rules by which a formula is read, which a saved fit keeps. In the first, terms
# saw each complete row once, text as a categorical, and booleans as numbers. Before the third,
# they saw no index and no integers, and brackets could not take the intercept away.
RULES = 3
# Columns lie in a design's span if it explains all but this share of their length.
_SPANNED = 1e-8
# Whole numbers label units if their name says so, or if at least this many number them off.
_FEWEST_UNITS = 8
_UNIT_NAME = re.compile(
    r"(?i:(.*[ _.])?(id|unit|subject|patient|person|firm|school|site|cluster|group))|.*[a-z]I[Dd]"
)
# So many rows that each have their own label are no longer a small table of groups.
_FEWEST_IDENTIFIED = 20


class Parsed(NamedTuple):
    """A formula over its columns' aliases.

    Attributes:
        form: What joins the `responses`, as `read_response` gives it, if that is to be checked.
        predictors: Those between the bars.
        random_predictors: The terms before the bar in each of the `random` ones.
        groups: The columns of strata, absorbed units or clusters, if the model has any.
    """

    responses: list[str]
    form: str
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
        variables: Those of the terms and offsets, which have the `values` in these rows.
        spare: The columns whose values in the other rows play no part.
        dropped: How many rows that count were lost.
    """

    frame: pd.DataFrame
    responses: list[pd.Series]
    columns: pd.DataFrame
    levels: dict[str, list[Any]]
    variables: dict[str, Variable]
    values: dict[str, Values]
    spare: list[str]
    dropped: int
    notes: list[str]


def _parse(
    formula: str,
    language: Language,
    family: Family,
    weights: Any,
    offset: str | None,
    absorb: Any,
    checks: bool,
    rules: int,
) -> Parsed:
    left, (first, *further) = formulas.read_sides(formula)
    first, random = split_random(first)
    responses, form = formulas.read_response(left, language)
    offsets = [] if offset is None else [language.translate(offset)]
    groups = grouping_columns(family, absorb, random)
    # A dot stands for the columns that have no other part to play.
    taken = [*language.used([*responses, *offsets]), *family._columns().values(), *(groups or ())]
    taken += [weights] * isinstance(weights, str)
    others = [name for name in language.columns if name not in taken]
    parts: list[SimpleFormula] = []
    for text in [first, *further, *(term.terms for term in random)]:
        terms, inline = formulas.read_terms(text, language, others, rules >= 3)
        if checks:
            formulas.check_operators(text, language, others)
        if inline and parts:
            raise AutobiasError("An offset belongs to the first predictor. Move it before the bar.")
        parts.append(terms)
        offsets += inline
    language.forget_scope()
    fixed = 1 + len(further)
    parsed = Parsed(
        responses, form if checks else "", parts[:fixed], offsets, random, parts[fixed:], groups
    )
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


def _of_counted_levels(labels: Iterable[pd.Series], counted: np.ndarray) -> np.ndarray:
    """The rows whose levels all carry weight. The others have none themselves, and are let go."""
    rows = np.ones(len(counted), bool)
    for column in () if counted.all() else labels:
        rows &= (column.isin(column[counted]) | column.isna()).to_numpy()
    return rows


def _check_text_factors(
    formula: str, made: Mapping[str, pd.Series], raw: pd.DataFrame, language: Language
) -> None:
    """Check the text that becomes a factor unasked, whether a column or `made` from one."""
    texts = {name for name, dtype in raw.dtypes.items() if dtype == np.dtype(object)}
    texts -= set(language.used(made, as_factors=True))
    for text, column in made.items():
        names = language.standing([text])
        if is_factor(column) and not (names and is_factor(raw[names[0]])):
            check_rounding(column.cat.categories, f"The term {column.name!r}")
        is_unasked = names or (".str." in text and not text.startswith(("C(", "factor(")))
        if not (is_unasked and texts & set(language.used([text])) and is_factor(column)):
            continue
        if pd.api.types.infer_dtype(column.cat.categories) == "string":
            check_as_factor(column.rename(names[0]) if names else column)
        is_picked_up = names and names[0] not in formula
        if is_picked_up and len(column) >= _FEWEST_IDENTIFIED and column.is_unique:
            raise UnidentifiedError(
                f"The dot in the formula takes in {names[0]!r}, which has another label in every "
                "row, so each row would get its own coefficient. Leave it out, as in "
                f'"y ~ . - `{names[0]}`".'
            )


def _check_dispersion(parsed: Parsed, family: Family, language: Language, rows: Rows) -> None:
    """In fixest, "y ~ x | id" absorbs the effects of id. Here it would be a slope in its codes."""
    if len(parsed.predictors) < 2 or [e.name for e in family._extras()[:1]] != ["dispersion"]:
        return
    in_mean = language.used(formulas.expressions_of(parsed.predictors[0]))
    for text in formulas.expressions_of(parsed.predictors[1]):
        name = language.restore(text)
        if name not in rows.frame or name in in_mean or rows.frame[name].dtype != float:
            continue
        codes = np.unique(rows.frame[name])
        if len(codes) < 3 or 2 * len(codes) > len(rows.frame) or np.any(codes % 1):
            continue
        is_numbered = codes[0] in (0, 1) and np.ptp(codes) + 1 == len(codes) >= _FEWEST_UNITS
        if is_numbered or _UNIT_NAME.fullmatch(name):
            raise AutobiasError(
                f"After the bar stands the predictor of the dispersion, but {name!r} looks like "
                f"the labels of {len(codes):,} units. To give each an intercept, use "
                f"absorb={name!r}, or (1 | {name}) for random ones. For a dispersion in each, "
                f"write C({name}) after the bar; for a slope in the number itself, I({name})."
            )


def _check_withheld(
    withheld: Mapping[str, np.ndarray],
    variables: Iterable[Variable],
    frame: pd.DataFrame,
    gaps: pd.DataFrame,
    weights: pd.Series,
) -> pd.DataFrame:
    """The gaps that the data really had, once a saved fit is known to hold all that is needed."""
    if not (names := [name for name in withheld if name in frame]):
        return gaps
    gaps = gaps.assign(**{name: gaps[name] & ~withheld[name] for name in names if name in gaps})
    is_wanted = ~gaps.any(axis=1) & (weights > 0) & np.any([withheld[n] for n in names], axis=0)
    users = (variable for variable in variables if set(variable.columns) & set(names))
    if is_wanted.any() or any(each.state or not each.is_row_by_row(frame) for each in users):
        raise AutobiasError(
            "A saved fit holds no values of the rows that it dropped, and this formula needs "
            "them. Pass the whole frame to update() as data=."
        )
    return gaps


def _settled_frame(
    raw: pd.DataFrame, weights: pd.Series, language: Language, parsed: Parsed, family: Family
) -> tuple[pd.DataFrame, list[str]]:
    """Every row, with each column in the form that it has in the rows that may be fitted."""
    responses = parsed.responses
    texts = [*responses, *parsed.terms, *parsed.offsets]
    declared = language.used(parsed.terms, as_factors=True)
    declared += language.used(responses, as_factors=not family._names_labels())
    declared += [n for n in language.standing(responses) if holds_long_integers(raw[n])]
    # Dates may be computed with, but do not stand by themselves.
    declared += [
        n for n in language.used(texts) if n not in language.standing(texts) and holds_times(raw[n])
    ]
    optional = language.used(filter(language.minds_gaps, texts))
    optional = [name for name in optional if name not in language.standing(texts)]
    required = raw.drop(columns=optional) if optional else raw
    complete = _usable_rows(required.isna(), weights)[0].to_numpy()
    doubts = list[str]()
    # Each column is copied once and apart, so that selections share it and keep no others alive.
    columns = {n: settled_by(c, complete, doubts, n in declared).copy() for n, c in raw.items()}
    return pd.DataFrame(columns, copy=False), doubts


def _with_text(
    frame: pd.DataFrame, raw: pd.DataFrame, texts: Sequence[str], language: Language
) -> pd.DataFrame:
    """An expression computes with text as it came, unless it asks for the levels."""
    labelled = [t for t in texts if language.used([t], as_factors=True) or language.standing([t])]
    computed = set(language.used(text for text in texts if text not in labelled))
    computed -= set(language.used(t for t in texts if ".cat." in t or "get_dummies" in t))
    names = [name for name in computed if is_factor(frame[name]) and not is_factor(raw[name])]
    return frame.astype(dict.fromkeys(names, object)) if names else frame


def _counts(weights: pd.Series, are_frequencies: bool) -> np.ndarray:
    """How often each row occurs, for the terms that learn from the rows."""
    counts = weights.fillna(0).to_numpy()
    return counts if are_frequencies and not np.any(counts % 1) else 1.0 * (counts > 0)


def choose_rows(
    raw: pd.DataFrame,
    weights: pd.Series,
    language: Language,
    parsed: Parsed,
    family: Family,
    needed: list[str],
    withheld: Mapping[str, np.ndarray],
    rules: int,
) -> Rows:
    """Evaluate the formula on all the rows and then drop those with gaps, as R does.

    The mean needs the columns `needed`.
    """
    frame, doubts = _settled_frame(raw, weights, language, parsed, family)
    texts = [text for text in dict.fromkeys([*parsed.terms, *parsed.offsets]) if text != "1"]
    if rules >= 2:
        frame = _with_text(frame, raw, [*parsed.responses, *texts], language)
    variables = {}
    values = {}
    counts = _counts(weights, rules >= 2)
    for text in parsed.responses:
        variables[text], values[text] = Variable.learn(text, language, frame, counts)
    responses = [values[t].single(f"The response {variables[t].name!r}") for t in parsed.responses]
    if family._weights_are_trials(responses):
        counts = _counts(weights, False)
    for text in texts:
        variables[text], values[text] = Variable.learn(text, language, frame, counts)

    gaps = gaps_of(variables, values, frame, [*family._columns().values(), *(parsed.groups or ())])
    gaps = _check_withheld(withheld, variables.values(), frame, gaps, weights)
    complete, dropped, notes = _usable_rows(gaps, weights)
    kept = complete.to_numpy(copy=True)
    for name in set(withheld) & set(frame):
        kept &= ~withheld[name]
    labels = [values[text].data for text in texts if values[text].has_labels]
    kinds = {name: dtype.kind for name, dtype in frame.dtypes.items()}
    labels += [frame[name] for name in needed if kinds[name] == "O"]
    kept[kept] = _of_counted_levels((column[kept] for column in labels), counts[kept] > 0)
    whole = {
        name
        for text, variable in variables.items()
        if variable.state or not variable.is_known or variable.name in set(gaps) - set(frame)
        for name in variable.columns
    }
    spare = [name for name in frame if name not in whole]

    if not kept.all():
        frame = pd.DataFrame({n: column[kept] for n, column in frame.items()}, copy=False)
        responses = [column[kept] for column in responses]
    if any(hasattr(dtype, "numpy_dtype") for dtype in frame.dtypes):
        frame = pd.DataFrame({name: plain(column) for name, column in frame.items()}, copy=False)
    columns = frame[needed]
    counted = columns if counts[kept].all() else columns[counts[kept] > 0]
    levels = levels_of(counted, language.used(parsed.terms, as_factors=True))
    factors = {n: columns[n].cat.set_categories(levels[n]) for n in levels if is_factor(columns[n])}
    learnt = (
        {text: variables[text] for text in texts},
        {text: values[text].at(kept) for text in texts},
    )
    return Rows(
        frame, responses, columns.assign(**factors), levels, *learnt, spare, dropped, notes + doubts
    )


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
        spare: The columns whose values in rows that were not kept play no part.
        rules: The edition of `RULES` that it was read by.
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
    spare: Sequence[str] = ()
    rules: int = RULES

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
    """From a column's name or its numbers."""
    if weights is None:
        return pd.Series(np.ones(len(table.index)), name="weights")
    column = table.column(weights) if isinstance(weights, str) else table.beside(weights, "weights")
    role = f"The weights column {weights!r}" if isinstance(weights, str) else "weights"
    values = numbers(column.dropna(), role)
    if (values < 0).any():
        raise AutobiasError(
            f"{role} is negative in {rows_of(values < 0)}. Weights must be zero or more."
        )
    return values.reindex(column.index)


def _outcome(family: Family, response: Response, kind: str | None) -> Outcome:
    """The family's reading of a response whose weights are of this kind."""
    weights = response.weights
    if weights is None or kind == FREQUENCY:
        return family._read(response)
    if kind is None:
        if not family._weights_are_trials(response.columns):
            check_stated(weights, kind)
        return family._read(response)
    if kind == SAMPLING:
        return family._read(replace(response, weights=with_mean_one(weights), is_sampled=True))
    if not family._takes_precisions:
        raise AutobiasError(
            f"Precision weights divide a dispersion, and {type(family).__name__} has none of that "
            "kind. They serve Gaussian, Gamma and InverseGaussian. For rates use offset=, for "
            "proportions their trials, and for known variances MetaAnalysis."
        )
    outcome = family._read(replace(response, weights=None if weights.all() else np.sign(weights)))
    known = {**outcome.known, ROW_PRECISION: np.where(weights > 0, weights, 1.0)}
    lines = [*outcome.summary_lines, "Precision weights divide each row's dispersion."]
    return replace(outcome, known=known, summary_lines=lines)


def _matrices(
    structure: Structure,
    parsed: Parsed,
    language: Language,
    rows: Rows,
    counted: np.ndarray,
    grouping: Grouping | None,
    rules: int,
) -> tuple[dict[str, Matrix], dict[str, np.ndarray]]:
    """How each predictor's and random term's matrix is made, and those of the rows `counted`."""
    frame = rows.columns if counted.all() else rows.columns[counted]
    values = {text: each.at(counted) for text, each in rows.values.items()}

    def learnt(
        terms: SimpleFormula, copies: int, implied: np.ndarray | None, groups: Grouping | None
    ) -> tuple[Matrix, np.ndarray]:
        encoding, full = Encoding.learn(terms, language, values, frame.index, rules >= 2)
        if rules >= 2 and copies * full.shape[1] > MOST_COLUMNS:
            raise AutobiasError(
                f"Each of {copies} logits has {full.shape[1]:,} columns, which makes "
                f"{copies * full.shape[1]:,} coefficients, past the limit of {MOST_COLUMNS:,}. "
                "Merge categories, or use fewer terms."
            )
        return Matrix.learn(encoding, full, rows.variables, frame, implied, groups)

    matrices = {}
    x = {}
    implied = np.ones((len(frame), 1)) if structure.family._has_cutpoints else None
    # An effect that differs by cut point includes the common one, so it is read first.
    for block in reversed(structure.blocks):
        if block.part is not None:
            groups = grouping if block.key == "beta" and not parsed.random else None
            known = implied if groups is None else np.ones((len(frame), 1))
            terms = parsed.predictors[block.part]
            matrices[block.key], x[block.key] = learnt(terms, len(block.labels), known, groups)
            implied = None if implied is None else np.column_stack([implied, x[block.key]])
    matrices = dict(reversed(matrices.items()))
    for number, terms in enumerate(parsed.random_predictors):
        matrices[key_of(number)], x[key_of(number)] = learnt(terms, 1, None, None)
    return matrices, x


def _aliasing_notes(matrices: Mapping[str, Matrix], groups: Sequence[str] | None) -> list[str]:
    within = (
        f" within each {listing(groups)}" if groups else " among those at risk" * (groups == ())
    )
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
    weights: Weights,
    offset: Any,
    scope: Mapping[str, Any],
    needs_only_mean: bool,
    absorb: Any,
    checks_labels: bool = True,
    rules: int = RULES,
) -> Reading:
    """Check everything and make the design. `scope` holds the caller's variables.

    The labels of a saved fit have been accepted once, so it is read without `checks_labels`.
    """
    given = {}
    if offset is not None and not isinstance(offset, str):
        given[GIVEN_OFFSET] = table.beside(offset, "offset")
        offset = GIVEN_OFFSET
    columns = [*table.names, *given]
    settings = family, weights, offset, needs_only_mean, absorb, checks_labels, rules
    attempt = partial(_read, formula, table, given, *settings)
    language = Language(columns, scope, table, rules >= 3)
    try:
        return attempt(language)
    except AutobiasError as error:
        if not language.replaced or error.__cause__ is None:
            raise
        # A name such as `log` may be the caller's by accident, and mean nothing for a column.
        others = {name: value for name, value in scope.items() if name not in language.replaced}
        try:
            reading = attempt(Language(columns, others, table, rules >= 3))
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
    stated: Weights,
    offset: str | None,
    needs_only_mean: bool,
    absorb: Any,
    checks_labels: bool,
    rules: int,
    language: Language,
) -> Reading:
    weights = stated.values
    parsed = _parse(formula, language, family, weights, offset, absorb, checks_labels, rules)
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
    if rules < 2:
        raw = raw.dropna()
        frequencies = frequencies[raw.index]
    # Only frequencies make a row count more than once in what the terms learn.
    counts = np.sign(frequencies) if stated.kind in (PRECISION, SAMPLING) else frequencies
    rows = choose_rows(raw, counts, language, parsed, family, needed, table.withheld, rules)
    if checks_labels:
        made = {} if family._names_labels() else dict(zip(responses, rows.responses, strict=True))
        made |= {text: each.data for text, each in rows.values.items() if each.has_labels}
        _check_text_factors(formula, made, raw, language)
        _check_dispersion(parsed, family, language, rows)
    frame = rows.frame
    columns = rows.columns
    notes = rows.notes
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
    response = Response(
        rows.responses,
        None if weights is None else frequencies[frame.index].to_numpy(),
        beside,
        checks_labels and is_factor(labels) and labels.name not in table.unordered,
        notes,
        needs_only_mean and not random,
        form=parsed.form,
    )
    outcome = _outcome(family, response, stated.kind)

    # The design. Levels and aliasing are learnt from the rows that have weight.
    blocks = family._blocks(len(parsed.predictors), outcome.labels)
    structure = Structure(family, blocks, absorb is not None)
    if offsets and structure.blocks[0].labels:
        raise AutobiasError(f"{type(family).__name__} has several logits and takes no offset.")
    counted = np.ones(len(frame), bool) if outcome.weights is None else outcome.weights > 0
    within = grouping and replace(grouping, codes=family._sets(outcome, grouping.codes)[counted])
    matrices, x = _matrices(structure, parsed, language, rows, counted, within, rules)
    names = {key: matrix.names for key, matrix in matrices.items()}
    if random:
        structure = replace(
            structure, random=RandomPart.of(random, names, structure.blocks[0].labels, x)
        )
    covariates = Covariates(
        language, rows.variables, matrices, offsets, known, columns, rows.levels
    )
    if counted.all():
        x |= covariates.others(rows.values, columns)
    else:
        try:
            x = covariates.of_values(rows.values, columns)
        except AutobiasError:
            # Rows without weight may lie where a term is not defined, as a logarithm is at 0.
            frame = columns[counted]
            covariates = replace(covariates, frame=frame)
            outcome = outcome.of_counted()
            x = x | covariates.others({t: v.at(counted) for t, v in rows.values.items()}, frame)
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
        table.frozen(fitted, rows.frame),
        np.isin(np.arange(len(table.index)), frame.index),
        fitted,
        names,
        list(dict.fromkeys(name for matrix in matrices.values() for name in matrix.aliased)),
        find_terms(structure, matrices),
        rows.dropped,
        notes + _aliasing_notes(matrices, None if random else groups),
        grouping,
        [name for name in rows.spare if name in fitted and fitted.count(name) == 1],
        rules,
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


def _check_residuals(reading: Reading) -> None:
    """A mean that fits every row leaves nothing to estimate a continuous response's spread from."""
    family = reading.structure.family
    spreads = [e.name for e in family._extras() if e.name in ("dispersion", "precision", "scale")]
    # Counts have a variance even so.
    if not spreads or family._without or hasattr(family, "base"):
        return
    weights = reading.outcome.weights
    counted = np.ones(len(reading.outcome.y), bool) if weights is None else weights > 0
    size = len(reading.columns["beta"])
    size += len(np.unique(reading.x[GROUP][counted])) if reading.structure.absorbs else 0
    if counted.sum() <= size:
        widest = max(reading.terms, key=lambda term: len(term.positions), default=None)
        hint = f"; the widest term is {widest.name!r}" if widest else ""
        raise UnidentifiedError(
            f"The {spreads[0]} is not identified: the mean has {size:,} coefficients for "
            f"{counted.sum():,} rows, so it fits them all. Simplify the model{hint}."
        )


def check_variances(reading: Reading, fixed: Any) -> None:
    """Where the coefficients fit every cluster, ML's variance is zero and REML is flat."""
    structure = reading.structure
    x = reading.x
    weights = reading.outcome.weights
    if structure.random and isinstance(fixed, Mapping):
        _check_held(reading, fixed)
    if not (fixed or structure.random or structure.family._ends_in_a_variance):
        _check_residuals(reading)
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
    sizes = np.bincount(x[GROUP].astype(int), weights)
    if (
        reading.outcome.labels
        and sizes.max() == 1
        and any("Intercept" in names for names in structure.random.columns)
    ):
        raise UnidentifiedError(LONE_ROWS)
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
