"""The intermediate statistic: a function of the data, sample means, or a naive fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from autobias.core.arrays import under_transformation
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Tree, Vector
from autobias.indirect.bound import (
    BoundStatistic,
    RootOfEquations,
    Untraced,
    by_averaging,
    by_search,
)
from autobias.likelihood.calling import as_vector, trace_with_covariates
from autobias.likelihood.equations import read_equations
from autobias.likelihood.model import Model
from autobias.likelihood.unknowns import Unknowns, layout_of, read_unknowns


@dataclass(frozen=True)
class Means:
    """A statistic made of the sample means of `function(row)`, which may return any pytree."""

    function: Callable[[Any], Any]

    def _bind(self, data: Tree, weights: Any) -> BoundStatistic:
        found = []

        def values(_: Any, row: Tree) -> Tree:
            value = self.function(row)
            found.append(_zeros(value))
            return value

        def deviations(s: Tree, row: Tree) -> Vector:
            return as_vector(self.function(row)) - as_vector(s)

        read_equations(values, _zeros(0.0).layout, data, weights)
        equations = read_equations(deviations, found[-1].layout, data, weights)
        return RootOfEquations(found[-1], equations.data, by_averaging, equations)


@dataclass(frozen=True)
class Auxiliary:
    """A statistic that is the root of estimating equations, or a naive model's ML estimate.

    Args:
        equations: `equations(s, row)` with one entry for each of `s`, or a `Model`. A model's
            data are `y` or the pair `(y, x)`.
        init: Starting values for `s`, in any pytree.
    """

    equations: Model | Callable[..., Any]
    init: Any

    def _bind(self, data: Tree, weights: Any) -> BoundStatistic:
        function = self.equations
        unknowns = read_unknowns(self.init, "The auxiliary init", function)
        layout = unknowns.layout
        equations = read_equations(function, layout, data, weights)
        if equations.size != layout.size:
            raise AutobiasError(
                f"The auxiliary equations number {equations.size}, for {layout.size} "
                "parameter(s). Give one for each."
            )
        if getattr(function, "names", None) is None:
            names = _zeros(layout.unflatten(unknowns.start)).layout.names
            unknowns = unknowns._replace(layout=replace(layout, names=names))
        is_model = isinstance(function, Model)
        return RootOfEquations(unknowns, equations.data, by_search, equations, is_model)


def _zeros(example: Tree) -> Unknowns:
    """A start shaped like what a user's function returned, with "s" for a bare array."""
    layout = layout_of(example, "The statistic", "s")
    return read_unknowns(np.zeros(layout.size), "The statistic")._replace(layout=layout)


def _from_function(function: Any, data: Tree, must_trace: bool) -> BoundStatistic:
    found = []

    def flat(data: Tree) -> Vector:
        value = function(data)
        found.append(_zeros(value))
        return as_vector(value)

    context = "It is called as statistic(data), on the whole data set."
    try:
        traced, data = trace_with_covariates(flat, [()], data, True, "The statistic", context.strip)
    except AutobiasError as error:
        if must_trace or under_transformation(data):
            raise
        try:
            return Untraced(_zeros(function(data)), data, function)
        except Exception as direct:
            raise error from direct
    return BoundStatistic(found[-1], data, traced, original=flat)


def read_statistic(
    statistic: Any, data: Tree, weights: Any, init: Any, simulated: bool
) -> BoundStatistic:
    """Bind a statistic to data. A bare `Model` has the parameters of `init`."""
    statistic = Auxiliary(statistic, init) if isinstance(statistic, Model) else statistic
    if isinstance(statistic, Means | Auxiliary):
        return statistic._bind(data, weights)
    if not callable(statistic):
        raise AutobiasError(
            "The statistic must be a function of the data, Means, Auxiliary or a Model; got "
            f"{type(statistic).__name__}. For a value already in hand, pass it as the data, with "
            "lambda s: s as the statistic and its variance in cov=."
        )
    if weights is not None:
        raise AutobiasError(
            "A plain function of the data cannot be given weights. Repeat the rows, or write the "
            "statistic with Means or Auxiliary."
        )
    return _from_function(statistic, data, simulated)
