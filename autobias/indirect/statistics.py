"""The intermediate statistic: a function of the data, sample means, or a naive fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import is_traced, under_transformation
from autobias.core.errors import AutobiasError
from autobias.core.status import Status
from autobias.equations import moments
from autobias.equations.diagnosis import check_root
from autobias.equations.estimates import concrete
from autobias.equations.reading import (
    Equations,
    Reading,
    check_enough,
    check_finite,
    read_equations,
)
from autobias.equations.smoothness import flag_jumps
from autobias.likelihood.calling import as_vector, trace_with_covariates
from autobias.likelihood.constraints import Box
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Layout, flatten
from autobias.tracing.compiling import compiled
from autobias.tracing.program import Traced


@dataclass(frozen=True)
class Means:
    """A statistic made of the sample means of `function(row)`, which may return any pytree."""

    function: Callable[[Any], Any]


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


class Statistic(NamedTuple):
    """A statistic bound to data. It has `equations`, or else a `function` of all the data.

    Attributes:
        start: Where a search for its value may begin.
        function: Traced where JAX can trace it, and otherwise as the user gave it.
        has_response: Whether the data are a model's, so that their first part is the response.
    """

    layout: Layout
    start: Any
    data: Any
    function: Any = None
    equations: Equations | None = None
    box: Box | None = None
    is_mean: bool = False
    has_response: bool = False


def layout_of(example: Any) -> Layout:
    """How a statistic's flat values fold into what the user returned, with "s" for a bare array."""
    zeros = jax.tree.map(lambda leaf: np.zeros(np.shape(leaf)), example)
    layout = flatten(zeros, "The statistic")[1]
    names = (f"s{name[5:]}" if name.partition("[")[0] == "theta" else name for name in layout.names)
    return replace(layout, names=tuple(names))


def _from_means(means: Means, data: Any, weights: Any) -> Statistic:
    layouts = []

    def values(_: Any, row: Any) -> Any:
        value = means.function(row)
        layouts.append(layout_of(value))
        return value

    read_equations(values, 0.0, data, weights, "init")
    zeros = np.zeros(layouts[-1].size)
    reading = read_equations(
        lambda s, row: as_vector(means.function(row)) - s, zeros, data, weights, "init"
    )
    equations = reading.equations
    return Statistic(layouts[-1], reading.theta, equations.data, None, equations, is_mean=True)


def _from_auxiliary(auxiliary: Auxiliary, data: Any, weights: Any) -> Statistic:
    equations, start, layout, box = read_equations(
        auxiliary.equations, auxiliary.init, data, weights, "The auxiliary init"
    )
    if equations.size != layout.size:
        raise AutobiasError(
            f"The auxiliary equations number {equations.size}, for {layout.size} parameter(s). "
            "Give one for each."
        )
    if getattr(auxiliary.equations, "names", None) is None:
        layout = replace(layout, names=layout_of(layout.unflatten(start)).names)
    is_model = isinstance(auxiliary.equations, Model)
    return Statistic(layout, start, equations.data, None, equations, box, has_response=is_model)


def _from_function(function: Any, data: Any, must_trace: bool) -> Statistic:
    layouts = []

    def flat(data: Any) -> Array:
        value = function(data)
        layouts.append(layout_of(value))
        return as_vector(value)

    context = "It is called as statistic(data), on the whole data set."
    try:
        traced, data = trace_with_covariates(flat, [()], data, True, "The statistic", context.strip)
    except AutobiasError as error:
        if must_trace or under_transformation(data):
            raise
        try:
            layout = layout_of(function(data))
        except Exception as direct:
            raise error from direct
        return Statistic(layout, np.zeros(layout.size), data, function)
    return Statistic(layouts[-1], np.zeros(layouts[-1].size), data, traced)


def read_statistic(
    statistic: Any, data: Any, weights: Any, init: Any, simulated: bool
) -> Statistic:
    """Bind a statistic to data. A bare `Model` has the parameters of `init`."""
    if isinstance(statistic, Means):
        return _from_means(statistic, data, weights)
    if isinstance(statistic, Auxiliary | Model):
        naive = statistic if isinstance(statistic, Auxiliary) else Auxiliary(statistic, init)
        return _from_auxiliary(naive, data, weights)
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


@compiled
def root_of(equations: Equations, start: Array, box: Box | None, is_mean: Any) -> moments.Root:
    """The statistic and its sandwich variance. `is_mean` is None unless they are sample means."""
    if is_mean is None:
        s, cov, status = moments.solve(equations, moments.climb(equations, start, box), box)
        return moments.Root(s, cov, flag_jumps(equations, s, cov, status))
    s = start + equations.total(start) / equations.n
    shares = equations(s) / equations.n
    status = jnp.where(jnp.isfinite(s).all(), 0, int(Status.NOT_FINITE)).astype(jnp.int32)
    return moments.Root(s, (equations.counts[:, None] * shares).T @ shares, status)


@compiled
def call(function: Traced, data: Any) -> Array:
    """A traced statistic's value."""
    return function(data)


def call_untraced(function: Callable[[Any], Any], data: Any) -> np.ndarray:
    """The flat value of a statistic that JAX cannot trace."""
    leaves = jax.tree.leaves(function(data))
    return np.concatenate([np.ravel(np.asarray(leaf, float)) for leaf in leaves])


def evaluate(statistic: Statistic) -> moments.Root:
    """The observed statistic, with its sandwich variance if it has one."""
    layout, start, data, function, equations, box, is_mean, _ = statistic
    if equations is None:
        s = concrete((call if isinstance(function, Traced) else call_untraced)(function, data))
        if not is_traced(s) and not np.isfinite(s).all():
            raise AutobiasError(
                f"The statistic is NaN or infinite in {layout.describe(~np.isfinite(s))}. Check "
                "the data for missing values."
            )
        return moments.Root(s, None, np.int32(0))  # type: ignore[arg-type]
    check_enough(equations)
    root = concrete(root_of(equations, start, box, is_mean or None))
    if not is_traced(root) and root.status != Status.CONVERGED:
        check_finite(equations, start, "its starting values")
        check_root(Reading(equations, start, layout, box), root.theta, Status(root.status))
        raise AutobiasError(
            "The auxiliary equations could not be solved. Try other starting values in "
            "Auxiliary(..., init), and check that a finite solution exists: separated data have "
            "none."
        )
    return root
