"""A model's settings as plain data, around the functions that cannot be."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError
from autobias.io.records import Missing, Record, first_missing
from autobias.likelihood.constraints import make_box
from autobias.likelihood.model import EstimatingFunction, Exact, Model, MonteCarlo, as_model
from autobias.likelihood.parameters import Layout
from autobias.likelihood.support import Support
from autobias.likelihood.terms import Names

_RULES: dict[str, type[Exact | MonteCarlo]] = {"Exact": Exact, "MonteCarlo": MonteCarlo}


def support_record(support: Support | None) -> Record | None:
    if support is None:
        return None
    return {field.name: getattr(support, field.name) for field in fields(support)}


def restored_support(record: Record | None) -> Support | None:
    return None if record is None else Support(**record)


def model_record(model: Model, layout: Layout) -> Record:
    rule = model.expectation
    box = make_box(model.constraints, layout)
    return {
        "is_equations": isinstance(model, EstimatingFunction),
        "function": model.loglik,
        "sample": model.sample,
        "support": support_record(model.support),
        "bounds": box and np.array(box),
        "expectation": rule if isinstance(rule, str) else [type(rule).__name__, asdict(rule)],
        "joint": model.joint,
        "random": model.random,
    }


def _with_given(record: Record, given: Any) -> Record:
    """The record with the functions of the model that the user passed again."""
    model = as_model(given)
    if isinstance(given, Model) and isinstance(model, EstimatingFunction) != record["is_equations"]:
        kind = "an EstimatingFunction" if record["is_equations"] else "a log-likelihood"
        raise AutobiasError(f"This fit was made from {kind}. Pass the same as model=.")
    support = support_record(model.support)
    stored = record["support"]
    if support and stored and not first_missing(stored) and support != stored:
        raise AutobiasError(
            f"The model's support is {model.support}, but the fit's was {Support(**stored)}. Pass "
            "the model that was fitted."
        )
    sample = record["sample"] and (model.sample or record["sample"])
    record = record | {"function": model.loglik, "sample": sample, "support": support or stored}
    for part in ("sample", "support"):
        if first_missing(record[part]):
            raise AutobiasError(
                f"The fit's model had a {part}= made of your own functions, which a file does not "
                "hold. Pass the whole Model as model=."
            )
    return record


def restored_model(record: Record, layout: Layout, given: Any = None) -> Model | Missing:
    """The model, with its functions from `given` if that is a `Model` or a bare function."""
    record = record if given is None else _with_given(record, given)
    if missing := first_missing(record):
        return missing
    names = Names.of(layout.names, layout.terms)
    bounds = None
    rule = record["expectation"]
    if record["bounds"] is not None:
        ends = zip(names, record["bounds"].T.tolist(), strict=True)
        bounds = {name: Support(*pair) for name, pair in ends if np.isfinite(pair).any()}
    if record["is_equations"]:
        return EstimatingFunction(record["function"], bounds, names=names)
    rule = rule if isinstance(rule, str) else _RULES[rule[0]](**rule[1])
    support = restored_support(record["support"])
    settings = support, record["sample"], bounds, rule, record["joint"]
    return Model(record["function"], *settings, names=names, random=record.get("random", 0))
