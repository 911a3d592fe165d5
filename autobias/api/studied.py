"""Reads the `quantities` of a study."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from autobias.core.errors import AutobiasError
from autobias.estimation.estimators.registry import is_estimator
from autobias.inference.contrasts import as_function
from autobias.inference.functionals import check_finite, read_functional, values_at
from autobias.inference.intervals import check_choice
from autobias.inference.quantities import METHODS
from autobias.inference.scales import check_scale
from autobias.likelihood.parameters import Layout
from autobias.results.quantity import Quantity
from autobias.simulation.quantities import Studied


class Entry(NamedTuple):
    """A quantity without any fit behind it, so that it can be sent to a cluster's workers."""

    tau: Any
    method: str = "plugin"
    scale: Any = None
    names: list[str] | None = None
    bounds: Any = None


def plain_quantities(quantities: Any) -> dict[str, Entry]:
    """Each of the forms that `study` takes, as an `Entry`."""
    usage = 'quantities must be a dict, such as {"odds": tau, "less biased": (tau, "corrected")}.'
    if not isinstance(quantities, Mapping | None):
        raise AutobiasError(usage)
    entries = {}
    for name, given in (quantities or {}).items():
        parts = given if isinstance(given, tuple) else (given,)
        if not 1 <= len(parts) <= 3:
            raise AutobiasError(usage)
        tau = parts[0]
        entry = Entry(*parts)
        if isinstance(tau, Quantity):
            tau._whole()
            method = entry.method if len(parts) > 1 else tau.method
            scale = entry.scale if len(parts) > 2 else tau.scale
            entry = Entry(tau.tau, method, scale, tau.names, tau._bounds)
        method = check_choice("method for a quantity", entry.method, METHODS)
        entries[str(name)] = entry._replace(method=method, scale=check_scale(entry.scale))
    return entries


def read_quantities(
    entries: Mapping[str, Entry], layout: Layout, truth: np.ndarray, methods: Mapping[str, Any]
) -> tuple[tuple[Studied, ...], np.ndarray]:
    """The quantities, and the flat truth with their true values after it."""
    functions = [name for name, method in methods.items() if not is_estimator(method)]
    studied = []
    truths = [truth]
    names = list(layout.names)
    targets: dict[int, Any] = {}
    for name, (tau, method, scale, labels, bounds) in entries.items():
        if functions and method != "plugin":
            raise AutobiasError(
                f"The quantity {name!r} needs a fitted model for {method!r}, but method "
                f"{functions[0]!r} is a function of the data. Study them apart."
            )
        function, written = as_function(tau, layout)
        functional = read_functional(function, layout, name)
        labels = labels or written or functional.names
        labels = [name] if len(labels) == 1 else labels
        labels = [label if label.startswith(name) else f"{name}: {label}" for label in labels]
        # Entries with one function share a target, and so its intervals.
        functional = replace(
            functional,
            target=targets.setdefault(id(tau), functional.target),
            layout=replace(functional.layout, names=tuple(labels)),
        )
        if taken := set(labels) & set(names):
            raise AutobiasError(f"The name {taken.pop()!r} is taken. Give the quantity another.")
        truths.append(values_at(functional.target, truth))
        check_finite(functional, truths[-1], "the truth")
        studied.append(Studied(functional, method, scale, bounds))
        names += labels
    return tuple(studied), np.concatenate(truths)
