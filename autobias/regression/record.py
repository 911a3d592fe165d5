"""A regression's part of a fit's record. Restoring it does not evaluate the formula."""

import builtins
import importlib
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, listing, unwarned
from autobias.core.shapes import Tree
from autobias.estimation.estimators.registry import relabelled
from autobias.estimation.recipe import key_record, restored_key, restored_method
from autobias.io.records import Missing, Record, first_missing
from autobias.likelihood.grouped import EFFECT, GROUP
from autobias.likelihood.labels import aligned
from autobias.likelihood.model import restored_support, support_record
from autobias.likelihood.terms import Term
from autobias.likelihood.weights import FREQUENCY, Weights
from autobias.regression.allowed import FROM_A_FILE
from autobias.regression.calls import Call
from autobias.regression.covariates import Covariates
from autobias.regression.families import (
    binomial,
    categorical,
    censored,
    continuous,
    counts,
    custom,
    partial,
)
from autobias.regression.families.base import Family, Outcome
from autobias.regression.formula import read_sides
from autobias.regression.frames import Table, stand_ins
from autobias.regression.groups import Grouping, grouping_columns
from autobias.regression.random_terms import RandomPart, split_random
from autobias.regression.reading import Reading, read
from autobias.regression.structure import Structure
from autobias.results.storing import Given

_FAMILIES = {
    name: kind
    for module in (binomial, categorical, censored, continuous, counts, custom, partial)
    for name, kind in vars(module).items()
    if isinstance(kind, type) and kind.__module__ == module.__name__ and name[0] != "_"
}
# A formula that used one of these finds it again under the same name.
_MODULES = ("math", "numpy", "pandas", "scipy", "scipy.special", "scipy.stats", "jax", "jax.numpy")


def _slack(stored: np.ndarray) -> np.ndarray:
    """How far rounding on another machine may move each column of a design."""
    size = np.abs(np.nan_to_num(stored, posinf=0, neginf=0)).max(0)
    return 1e3 * np.finfo(stored.dtype).eps ** 0.75 * size


def family_record(family: Family) -> Any:
    """A built-in family's name and settings."""
    if _FAMILIES.get(name := type(family).__name__) is not type(family):
        return family
    settings = {field.name: getattr(family, field.name) for field in fields(family)}
    if "base" in settings:
        settings["base"] = family_record(settings["base"])
    if np.iterable(order := settings.get("order")) and not isinstance(order, str):
        settings["order"] = list(order)
    if isinstance(family, custom.Custom):
        ranges = {n: support_record(s) for n, s in (family.parameters or {}).items()} or None
        settings |= {"support": support_record(family.support), "parameters": ranges}
    return {"name": name, "settings": settings}


def _built(record: Any, function: Any) -> Family:
    """The family, with `function` in place of any code that it lacks."""
    if isinstance(record, Family):
        return record
    settings = {k: function if isinstance(v, Missing) else v for k, v in record["settings"].items()}
    if "base" in settings:
        settings["base"] = _built(settings["base"], function)
    if record["name"] == "Custom":
        ranges = settings["parameters"]
        settings["parameters"] = ranges and {n: restored_support(s) for n, s in ranges.items()}
        settings["support"] = restored_support(settings["support"])
    return _FAMILIES[record["name"]](**settings)


def has_functions(record: Any) -> bool:
    """Whether a family's record holds the user's code."""
    if not isinstance(record, dict):
        return callable(record) or isinstance(record, Family)
    return any(map(has_functions, record.values()))


def _count_missing(tree: Tree) -> int:
    if isinstance(tree, dict | list | tuple):
        return sum(map(_count_missing, tree.values() if isinstance(tree, dict) else tree))
    return isinstance(tree, Missing)


def restored_family(record: Any, given: Any) -> Family | Missing:
    """The family. A user gives it again whole, or gives the one function of theirs that it had."""
    if given is None:
        return first_missing(record) or _built(record, None)
    loglik = getattr(given, "loglik", None)
    if isinstance(owner := getattr(getattr(loglik, "of_row", loglik), "__self__", None), Structure):
        given = owner.family
    name = record["name"] if isinstance(record, dict) else type(given).__name__
    if isinstance(given, Family) and type(given).__name__ == name:
        return given
    is_function = callable(given) and not isinstance(given, type)
    if is_function and isinstance(record, dict) and _count_missing(record) == 1:
        return _built(record, given)
    raise AutobiasError(
        f"This is a regression with the family {name}. "
        + ("Pass that family as model=." if first_missing(record) else "Leave model= out.")
    )


def regression_record(reading: Reading, call: Call, clusters: Any) -> Record:
    """Of the data it keeps the columns that the fit uses, and the others' names."""
    named = [clusters]
    outcome = reading.outcome

    def noted(labels: Any) -> Any:
        named.append(labels)
        return labels

    relabelled(call.method, noted)
    table = call.data.record([*reading.used, *(name for name in named if isinstance(name, str))])
    return {
        "formula": call.formula,
        "family": family_record(call.family),
        "table": table,
        "weights": call.weights.values,
        "weight_kind": call.weights.kind,
        **{name: getattr(call, name) for name in ("offset", "init", "fixed", "absorb")},
        "key": key_record(call.key),
        "variables": dict(call.scope),
        "known": list(outcome.known),
        "labels": np.fromiter(outcome.labels, object),
        "is_fractional": outcome.is_fractional,
        "columns": reading.columns,
        "aliased": reading.aliased,
        "dropped": reading.dropped,
        "used": reading.used,
        "reading_notes": reading.notes,
        "spare": list(reading.spare),
        "rules": reading.rules,
    }


def for_a_file(record: Record) -> Record:
    """A fit's record without what it does not need: dropped rows' values, and the rows' names.

    An index of whole numbers without a name only counts rows, and stays. Any other gives way to
    labels that match nothing of the user's, so that no table is aligned wrongly in silence.
    """
    part = record["regression"]
    problem = record["problem"]
    clusters = [name for name in part["table"]["columns"] if name not in part["used"]]
    spare = [*part.get("spare", ()), *clusters]
    table = Table.restored(part["table"]).withholding(spare, ~problem["kept"])
    index = table.index
    if index.dtype.kind not in "iu" or index.name is not None:
        table.index = stand_ins(len(index))

    def renamed(tree: Any) -> Any:
        if type(tree) is dict:
            return {key: renamed(value) for key, value in tree.items()}
        if not isinstance(tree, pd.Series) or table.index is index:
            return tree
        # These are labels of clusters, for all the rows or for those that were fitted.
        rows = (
            problem["kept"] if tree.index.equals(index[problem["kept"]]) else index.isin(tree.index)
        )
        return aligned(tree, index[rows], "clusters").set_axis(table.index[rows])

    return record | {
        "regression": part | {"table": table.record(list(part["table"]["columns"]))},
        "problem": problem
        | {"index": table.origin(None).index, "method": renamed(problem["method"])},
        "robust": renamed(record["robust"]),
    }


def _variables(stored: Record, scope: Mapping[str, Any]) -> dict[str, Any]:
    """What the formula borrowed. Code is taken from the loader's own variables of those names."""

    def found(name: str, value: Any) -> Any:
        if not (missing := first_missing(value)):
            return value
        if missing is value and (module := value.what.removeprefix("module ")) in _MODULES:
            return importlib.import_module(module)
        return scope.get(name, getattr(builtins, name, missing))

    return {name: found(name, value) for name, value in stored.items()}


def restored_call(record: Record, problem: Record, family: Any, given: Given) -> Call:
    stored = restored_method(problem["method"])
    stored = given.method if isinstance(stored, Missing) and given.method is not None else stored
    weights = Weights(record["weights"], record.get("weight_kind", FREQUENCY))
    settings = (weights, record["offset"], record["init"], restored_key(record["key"]))
    table = Table.restored(record["table"])
    variables = _variables(record["variables"], given.scope)
    variables |= {} if given.is_pickle else {FROM_A_FILE: True}
    return Call(
        record["formula"],
        table,
        family,
        stored,
        *settings,
        record["fixed"],
        record.get("absorb"),
        variables,
    )


def check_variables(call: Call) -> None:
    """Refuse to evaluate a formula that lacks some of its functions."""
    if lost := {name: value for name, value in call.scope.items() if isinstance(value, Missing)}:
        why = next(iter(lost.values())).why or (
            "A file holds no code, so define that under the same name, and then load the fit again."
        )
        raise AutobiasError(f"The formula uses your own {listing(map(repr, lost))}. {why}")


def _learnt_again(call: Call, problem: Record, columns: Record, rules: int) -> Covariates:
    """Knots, centres and levels come out of the same rows as before, which the design must show."""
    check_variables(call)
    with unwarned():
        again = read(
            *call[:3], call.weights, call.offset, call.scope, True, call.absorb, False, rules
        )
    # Rows without weight that a term did not cover may be covered now.
    rows = problem["kept"][again.kept]
    for key, stored in problem["x"].items():
        if key in (EFFECT, GROUP):
            continue
        found = again.x[key][rows] if key in again.x else np.zeros(())
        slack = _slack(stored)
        is_same = np.shape(found) == stored.shape and np.isclose(found, stored, 0, slack).all()
        if not is_same or again.columns.get(key) != columns.get(key):
            raise AutobiasError(
                f"The formula no longer gives the design that was fitted ({key!r} differs), so it "
                "cannot be used on other rows. A function that it calls has changed, or is "
                "random. Restore the function, or fit again with update()."
            )
    return replace(again.covariates, frame=again.covariates.frame[rows])


def restored_reading(record: Record, problem: Record, call: Call, terms: Sequence[Term]) -> Reading:
    stored = problem["x"]
    kept = problem["kept"]
    labels = list(record["labels"])
    x = {key: np.asarray(values, float) for key, values in stored.items()}
    known = {key: x[key] for key in record["known"]}
    outcome = Outcome(problem["y"], problem["weights"], known, labels)
    rules = record.get("rules", 1)
    random = split_random(read_sides(call.formula)[1][0])[1]
    blocks = call.family._blocks(len(record["columns"]) - len(random), labels)
    groups = grouping_columns(call.family, call.absorb, random)
    part = RandomPart.of(random, record["columns"], blocks[0].labels, x) if random else None
    return Reading(
        call.formula,
        Structure(call.family, blocks, call.absorb is not None, part),
        lambda: _learnt_again(call, problem, record["columns"], rules),
        replace(outcome, is_fractional=record["is_fractional"]),
        x,
        call.data,
        kept,
        record["used"],
        record["columns"],
        record["aliased"],
        terms,
        record["dropped"],
        record["reading_notes"],
        None if groups is None else Grouping.of(call.data, groups, kept, kept.sum()),
        record.get("spare", ()),
        rules,
    )
