"""The arguments of a regression: solving for them, and changing some."""

import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from autobias.core.errors import AutobiasError, warn
from autobias.core.shapes import Tree
from autobias.core.snapshots import snapshot
from autobias.estimation.bound import FittedModel
from autobias.estimation.estimators.registry import as_estimator, relabelled
from autobias.estimation.recipe import Recipe, solve
from autobias.likelihood.columns import index_of
from autobias.likelihood.data import Unshared
from autobias.likelihood.grouped import EFFECT
from autobias.likelihood.labels import kept_copy
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import by_name, flatten, is_labelled
from autobias.likelihood.weights import FREQUENCY, SAMPLING, Weights, as_weights, check_kind_given
from autobias.regression.allowed import FROM_A_FILE
from autobias.regression.families.base import Family
from autobias.regression.formula import read_sides, split_outside, with_dot
from autobias.regression.frames import Table
from autobias.regression.reading import Reading, check_variances, read


class Call(NamedTuple):
    """The arguments of `regress`, and the caller's variables that its formula may use."""

    formula: str
    data: Any
    family: Any
    method: Any
    weights: Any
    offset: Any
    init: Any
    key: Any
    fixed: Any
    absorb: Any
    scope: Mapping[str, Any]


def as_family(family: Any) -> Family:
    if isinstance(family, type) and issubclass(family, Family) and family.__name__ != "Custom":
        return family()
    if not isinstance(family, Family):
        raise AutobiasError(
            "family must come from autobias.families, such as families.Binomial(); for a "
            f"log-likelihood of your own, use families.Custom. Got {family!r}."
        )
    return family


def _overridden(start: Tree, init: Any, model: Model) -> Tree:
    flat, layout = flatten(start, "The default start", model.names)
    if isinstance(init, Mapping):
        for position, value in layout.assignments(init).items():
            flat[position] = value
    elif np.shape(init) == flat.shape:
        flat = np.asarray(init, float)
    else:
        raise AutobiasError(
            f"init must be a dict of some starting values by name, or all {len(flat)} of them in "
            f"the order {layout.describe(np.ones(len(flat), bool))}."
        )
    return layout.unflatten(flat)


def _by_position(values: Any, table: Table, name: str) -> Any:
    """A column's name as it is, or numbers in the order of the table's rows."""
    is_named = values is None or isinstance(values, str)
    return values if is_named else table.beside(values, name).to_numpy(copy=True)


def _plain(values: Any) -> Any:
    """A copy of values by name, or of an array of them."""
    if isinstance(values, Mapping):
        return {name: _plain(value) for name, value in values.items()}
    if is_labelled(values):
        return values.copy()
    return None if values is None else np.array(values)


def solved(call: Call) -> tuple[FittedModel, Recipe, Reading, Call]:
    """The fit, and its call as it can be repeated whatever becomes of the caller's objects."""
    family = snapshot(as_family(call.family))
    estimator = as_estimator(call.method)
    read_sides(call.formula)
    call = call._replace(init=by_name(call.init), fixed=by_name(call.fixed))
    if not (call.fixed is None or isinstance(call.fixed, Mapping)):
        raise AutobiasError(f"fixed must be a dict of values by name; got {call.fixed!r}.")
    table = call.data if isinstance(call.data, Table) else Table(call.data)
    weights = as_weights(call.weights)
    weights = replace(weights, values=_by_position(weights.values, table, "weights"))
    offset = _by_position(call.offset, table, "offset")
    needs_only_mean = (
        estimator.name == "ml" or estimator.takes_equations or weights.kind == SAMPLING
    )
    reading = read(
        call.formula, table, family, weights, offset, call.scope, needs_only_mean, call.absorb
    )
    for note in reading.notes:
        warn(note)
    check_variances(reading, call.fixed)
    structure = reading.structure
    outcome = reading.outcome
    model = reading.model
    start, x = structure.start(outcome, reading.x, bool(call.fixed or call.init is not None))
    given = start if call.init is None else _overridden(start, call.init, model)
    if structure.absorbs and (call.init is not None or call.fixed):
        held = _overridden(given, call.fixed or {}, model)
        x = structure.moved(x, held["beta"] - start["beta"])
    counts = Weights(outcome.weights, SAMPLING if weights.kind == SAMPLING else FREQUENCY)
    own = {key: part.view(Unshared) if part.ndim > 1 else part for key, part in x.items()}
    data = outcome.y, own, given, call.method, counts, call.fixed, call.key
    fitted, recipe = solve(model, *data, reading.origin)
    if structure.absorbs:
        reading = replace(reading, x={**x, EFFECT: fitted.data.x[EFFECT]})
    settings = recipe.method, weights, offset, _plain(call.init), call.key, _plain(call.fixed)
    scope = reading.covariates.language.borrowed
    return (
        fitted,
        recipe,
        reading,
        Call(call.formula, reading.table, family, *settings, call.absorb, scope),
    )


def _tidied(old: str, new: str) -> str | None:
    """A plain sum without the terms that `. - a - b` takes away, if that is all there is to it."""
    terms = split_outside(old, "+")
    dot, *gone = split_outside(new, "-")
    is_sum = all(len(split_outside(old, mark)) == 1 for mark in "-*/^") and not with_dot(old)
    spelt, gone = (["".join(text.split()) for text in texts] for texts in (terms, gone))
    if not is_sum or dot.strip() != "." or not set(gone) <= set(spelt) - {"0", "1"}:
        return None
    left = [term.strip() for term, text in zip(terms, spelt, strict=True) if text not in gone]
    return " + ".join(left) or "1"


def _updated_part(old: str, new: str) -> str:
    if new.strip() == ".":
        return old.strip()
    if (tidy := _tidied(old, new)) is not None:
        return tidy
    terms = [term.strip() for term in split_outside(old, "+")]
    offsets = [term for term in terms if re.fullmatch(r"offset\(.*\)", term)]
    if offsets and re.match(r"\s*\.\s*[*:/^]|\s*\(\s*\.", new):
        # An offset takes no part in an interaction.
        rest = " + ".join(term for term in terms if term not in offsets) or "1"
        return " + ".join([_updated_part(rest, new), *offsets])
    if re.match(r"\s*\.\s*[-+]", new):
        rest = new.strip()[1:].strip()
        return f"{old.strip()} {with_dot(rest, f'({old.strip()})') or rest}"
    return (with_dot(new, f"({old.strip()})") or new).strip()


def updated_formula(old: str, new: Any) -> tuple[str, bool]:
    """The formula with each dot replaced by what stood there, and whether it had any."""
    if isinstance(new, str):
        new = re.sub(r"^\s*(?=~)", ". ", f". ~ . {new}" if re.match(r"\s*[-+][^~]*$", new) else new)
    left, parts = read_sides(new)
    old_left, old_parts = read_sides(old)
    left = old_left if left == "." else with_dot(left, old_left) or left
    if not (refers := any(map(with_dot, parts))):
        return f"{left} ~ {' | '.join(part.strip() for part in parts)}", False
    old_parts += ["1"] * (len(parts) - len(old_parts))
    parts += ["."] * (len(old_parts) - len(parts))
    return f"{left} ~ {' | '.join(map(_updated_part, old_parts, parts))}", refers


def carried(labels: Any, kept: np.ndarray, is_new_data: bool, name: str) -> Any:
    """Labels of a fit's rows, for a refit that may keep other rows."""
    if labels is None or isinstance(labels, str):
        return labels
    if is_new_data:
        raise AutobiasError(
            f"This fit was given {name} as values, which belong to its own rows. Give them for the "
            "new data as well, or fit with the name of a column."
        )
    if index_of(labels) is not None or len(labels) == len(kept):
        return labels
    everywhere = np.full(len(kept), None, object)
    everywhere[kept] = kept_copy(labels)
    return everywhere


def updated(
    call: Call, kept: np.ndarray, changes: dict[str, Any], scope: Mapping[str, Any]
) -> Call:
    """The call with `changes`, made where the caller's variables are `scope`."""
    if unknown := set(changes) - set(Call._fields[:-1]):
        raise AutobiasError(
            f"A regression has no argument {unknown.pop()!r} to update. It has "
            f"{', '.join(Call._fields[:-1])}."
        )
    formula, refers = updated_formula(call.formula, changes.get("formula", ". ~ ."))
    # Whatever the old formula used keeps the value that it had then.
    named = set(re.findall(r"\w+", call.formula)) if refers else set()
    scopes = [dict(call.scope), {name: scope[name] for name in scope if name not in named}]
    is_own = (
        not refers and read_sides(formula)[0] == changes.get("formula", "").split("~")[0].strip()
    )
    if (
        FROM_A_FILE in call.scope
        and is_own
        and ("offset" in changes or not isinstance(call.offset, str))
    ):
        # Nothing is left of what a file may have said.
        scopes[0][FROM_A_FILE] = False
    call = call._replace(scope=ChainMap(*(scopes if refers else scopes[::-1])))
    if "weights" in changes:
        check_kind_given(call.weights, changes["weights"])
    is_new = "data" in changes
    for name, values in ("weights", as_weights(call.weights).values), ("offset", call.offset):
        if name not in changes:
            carried(values, kept, is_new, name)
    if "method" not in changes:
        method = relabelled(call.method, lambda labels: carried(labels, kept, is_new, "clusters"))
        call = call._replace(method=method)
    if formula != call.formula or is_new or "family" in changes:
        call = call._replace(init=None)
    return call._replace(**changes)._replace(formula=formula)
