"""Traces a model's log-likelihood and its sampler, as functions of flat θ and one row."""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Theta, Tree
from autobias.likelihood.calling import (
    accepts,
    as_vector,
    check_column_order,
    flat_shape,
    one_row,
    trace_with_covariates,
    with_covariates,
)
from autobias.likelihood.clustering import DRAWS, given_draws, given_x
from autobias.likelihood.cone import WithCovariance
from autobias.likelihood.data import readings
from autobias.likelihood.grouped import GroupedLoglik
from autobias.likelihood.model import EstimatingFunction, Model
from autobias.likelihood.parameters import Layout
from autobias.tracing.guards import add_guards
from autobias.tracing.program import Traced


def joint_hint(model: Model) -> str:
    """The end of a message about a function that may have been written for all rows at once."""
    if model.joint or model.random or isinstance(model, EstimatingFunction):
        return ""
    return " If it is written for the whole data set, use Model(..., joint=True)."


def trace_density(
    model: Model, layout: Layout, response_shape: tuple[int, ...], x: Any
) -> tuple[Traced, Tree]:
    """Trace the log-likelihood. Returns it with the reading of `x` that it accepted."""
    if (
        model.random
        and not accepts(model.loglik, 4)
        and (given_x(x) is not None or not accepts(model.loglik, 3))
    ):
        raise AutobiasError("With random=, the log-likelihood must be loglik(theta, y, x, u).")
    if x is not None and not model.random and not accepts(model.loglik, 3):
        raise AutobiasError(
            "x was given, so the log-likelihood must take three arguments: loglik(theta, y, x)."
        )

    loglik = model.loglik
    call = given_draws if model.random else with_covariates
    shifts = loglik.shifts if isinstance(loglik, GroupedLoglik) else 0

    def flat_loglik(theta: Array, y: Array, row: Tree) -> Array:
        if isinstance(loglik, GroupedLoglik):
            common = theta[: layout.size] if shifts else theta
            value = loglik.traced(layout.unflatten(common), theta, y, row)
        else:
            value = layout.given_to(lambda tree: call(loglik, tree, y, x=row), theta)
        if isinstance(model, EstimatingFunction):
            return _one_for_each_parameter(value, layout)
        return _one_number(value, model.joint)

    labels = model.support is not None and model.support.labels
    integer = jax.dtypes.canonicalize_dtype(int)
    responses = [
        jax.ShapeDtypeStruct(response_shape, kind)
        for kind in ([integer] if labels else [float_type(), integer])
    ]
    flat = jax.ShapeDtypeStruct((layout.size + shifts,), float_type())
    leading = [(flat, response) for response in responses]

    def context() -> str:
        theta = ", ".join(
            f"{name} {shape}"
            for name, shape in zip(layout.leaf_names, layout.shapes, strict=True)
            if shape is not None
        )
        row = jax.tree.map(lambda leaf: str(leaf.shape), one_row(next(readings(x)), model.joint))
        covariates = f"x {given_x(row)}".replace("'", "")
        covariates = "no x; pass x if it needs covariates" if given_x(x) is None else covariates
        covariates += f", and u ({model.random},)" * bool(model.random)
        seen = "the whole data set" if model.joint else "one observation at a time"
        shapes = f"{theta}, y {response_shape} and {covariates}"
        return f"It is called on {seen}, with shapes {shapes}.{joint_hint(model)}"

    given = x
    function, x = trace_with_covariates(
        flat_loglik, leading, x, model.joint, "The log-likelihood", context, checks=False
    )
    check_column_order(layout, given, x)
    leaves = [leaf[None] if model.joint else leaf for leaf in jax.tree.leaves(x)]
    add_guards(function, [None] * bool(model.random) + leaves[bool(model.random) :])
    if model.random and not isinstance(loglik, WithCovariance):
        _check_draws(flat_loglik, leading[0], one_row(x, False))
    return function, x


def _check_draws(flat_loglik: Callable[..., Array], leading: tuple[Tree, ...], row: Tree) -> None:
    """Past the end of u JAX reads the last entry, where NumPy objects."""
    u = np.zeros(row[DRAWS].shape)
    try:
        jax.eval_shape(lambda theta, y, x: flat_loglik(theta, y, x | {DRAWS: u}), *leading, row)
    except IndexError:
        raise AutobiasError(
            f"The log-likelihood reads past the end of u, which has {len(u)} with random={len(u)}. "
            "Set random= to the number of effects, and count them from u[0]."
        ) from None
    except (TypeError, ValueError, AttributeError):
        # The function does with u what only JAX's arrays allow, so it cannot be checked.
        pass


def trace_sample(model: Model, layout: Layout, x: Any, n: int) -> tuple[Traced, Tree]:
    """Trace the model's sampler as a function of flat θ, a key and one row of x."""
    found = _trace_sample(model, layout, x, n)
    shape = found[0].result.shape
    is_other = model.joint and n and n != (*shape, 1)[0]
    # A sampler that heeds n may put it on any axis.
    if is_other and _trace_sample(model, layout, x, 2 * n)[0].result.shape == shape:
        raise AutobiasError(
            f"The sampler returned shape {shape}, but the sample size is {n:,}. Write it as "
            "sample(key, theta, n) and draw that many, or use the size that it draws."
        )
    return found


def _trace_sample(model: Model, layout: Layout, x: Any, n: int) -> tuple[Traced, Tree]:
    sample = model.sample
    assert sample is not None
    call = given_draws if model.random else with_covariates
    if model.joint and "n" in inspect.signature(sample).parameters:
        if not n:
            raise AutobiasError("The model's sampler needs the sample size. Give n=.")
        sample = partial(sample, n=n)

    def flat_sample(theta: Theta, key: Array, row: Tree) -> Array:
        drawn = layout.given_to(lambda tree: call(sample, key, tree, x=row), theta)
        y = jnp.asarray(drawn, float_type())
        return y[0] if y.shape == (1,) and not model.joint else y

    def context() -> str:
        calls = "sample(key, theta, x), or as sample(key, theta) without x"
        return f"It is called as {calls}.{joint_hint(model)}"

    leading = [(flat_shape(layout), jax.eval_shape(jax.random.key, 0))]
    return trace_with_covariates(flat_sample, leading, x, model.joint, "The sampler", context)


def _one_for_each_parameter(value: Tree, layout: Layout) -> Array:
    vector = as_vector(value)
    if vector.size != layout.size:
        raise AutobiasError(
            f"The estimating function returned {vector.size} numbers for {layout.size} "
            "parameters. It must return one for each, for one observation."
        )
    return vector


def _one_number(value: Tree, joint: bool) -> Array:
    vector = as_vector(value)
    if vector.size != 1:
        remedy = (
            "Sum its terms with jnp.sum."
            if joint
            else "It is called on one observation at a time, so use only its arguments y and x, "
            "and sum over the parts of a vector response. If it needs the whole data set, sum "
            "it and use Model(..., joint=True)."
        )
        raise AutobiasError(
            f"The log-likelihood returned a vector of {vector.size} numbers, not one. {remedy}"
        )
    return vector.reshape(())
