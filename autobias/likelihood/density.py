"""The traced log-likelihood, split at its linear predictors."""

import inspect
from functools import partial
from math import prod
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError
from autobias.likelihood.calling import (
    accepts,
    as_vector,
    flat_shape,
    one_row,
    trace_with_covariates,
    with_covariates,
)
from autobias.likelihood.data import readings
from autobias.likelihood.model import EstimatingFunction, Model
from autobias.likelihood.parameters import Layout
from autobias.tracing.predictors import (
    RESPONSE,
    THETA,
    downstream,
    find_predictors,
    last_before_response,
)
from autobias.tracing.program import Program, Traced


class Density(eqx.Module):
    """ℓ(θ; y, x) = log(η, y, x) with η = predictors(θ, x) affine in θ."""

    function: Traced
    cut: tuple[int, ...] = eqx.field(static=True)

    @property
    def _shapes(self) -> list[tuple[int, ...]]:
        return [self.function.program.types[slot].shape for slot in self.cut]

    @property
    def is_split(self) -> bool:
        """Whether the predictors are fewer than the parameters."""
        return self.cut != (THETA,)

    @property
    def is_score(self) -> bool:
        """Whether the function is a vector of estimating functions and not a log-density."""
        return self.function.result.shape != ()

    @property
    def response(self) -> Any:
        """The shape and dtype of one response, as the function receives it."""
        return self.function.program.types[RESPONSE]

    def _covariates(self, x: Any) -> dict[int, Any]:
        return dict(enumerate(jax.tree.leaves(x), start=RESPONSE + 1))

    def needed_covariates(self, x: Any) -> Any:
        """`x` with no columns left in the leaves that matter only through the predictors."""
        program = self.function.program
        operations = program.needed(program.results, self.cut)
        used = {slot for op in operations for slot in op.inputs}
        leaves = [
            leaf if slot in used else np.zeros((len(leaf), 0), leaf.dtype)
            for slot, leaf in self._covariates(x).items()
        ]
        return jax.tree.unflatten(jax.tree.structure(x), leaves)

    def predictors(self, theta: Array, x: Any) -> Array:
        """η for one row."""
        pieces = self.function.run({THETA: theta} | self._covariates(x), self.cut)
        return jnp.concatenate([jnp.ravel(piece) for piece in pieces])

    def log(self, eta: Array, y: Array, x: Any, many: bool = False) -> Array:
        """The log-density of one response. With `many`, work that is free of y is done once."""
        known, start = self._covariates(x), 0
        for slot, shape in zip(self.cut, self._shapes, strict=True):
            known[slot] = eta[start : start + prod(shape)].reshape(shape)
            start += prod(shape)
        known[RESPONSE] = y.astype(self.response.dtype)
        program = self.function.program
        kept = last_before_response(program) if many else ()
        return self.function.run(known, program.results, kept)[0]


def trace_density(
    model: Model, layout: Layout, response_shape: tuple[int, ...], x: Any
) -> tuple[Density, Any]:
    """Trace the log-likelihood. Returns it with the reading of `x` that it accepted."""
    if x is not None and not accepts(model.loglik, 3):
        raise AutobiasError(
            "x was given, so the log-likelihood must take three arguments: loglik(theta, y, x)."
        )

    def flat_loglik(theta: Array, y: Array, row: Any) -> Array:
        value = with_covariates(model.loglik, layout.unflatten(theta), y, x=row)
        if isinstance(model, EstimatingFunction):
            return _one_for_each_parameter(value, layout)
        return _one_number(value, model.joint)

    labels = model.support is not None and model.support.labels
    integer = jax.dtypes.canonicalize_dtype(int)
    responses = [
        jax.ShapeDtypeStruct(response_shape, kind)
        for kind in ([integer] if labels else [float_type(), integer])
    ]
    leading = [(flat_shape(layout), response) for response in responses]

    def context() -> str:
        theta = ", ".join(
            f"{name} {shape}"
            for name, shape in zip(layout.leaf_names, layout.shapes, strict=True)
            if shape is not None
        )
        row = jax.tree.map(lambda leaf: str(leaf.shape), one_row(next(readings(x)), model.joint))
        covariates = (
            "no x; pass x if it needs covariates" if x is None else f"x {row}".replace("'", "")
        )
        seen = "the whole data set" if model.joint else "one observation at a time"
        return f"It is called on {seen}, with shapes {theta}, y {response_shape} and {covariates}."

    function, x = trace_with_covariates(
        flat_loglik, leading, x, model.joint, "The log-likelihood", context
    )
    _guard_products(function.program)
    split = not model.joint and x is not None and not isinstance(model, EstimatingFunction)
    return Density(function, find_predictors(function.program) if split else (THETA,)), x


def trace_sample(model: Model, layout: Layout, x: Any, n: int) -> tuple[Traced, Any]:
    """Trace the model's sampler as a function of a key, flat θ and one row of x."""
    sample: Any = model.sample
    if model.joint and "n" in inspect.signature(sample).parameters:
        if not n:
            raise AutobiasError("The model's sampler needs the sample size. Give n=.")
        sample = partial(sample, n=n)

    def flat_sample(key: Array, theta: Array, row: Any) -> Array:
        y = jnp.asarray(with_covariates(sample, key, layout.unflatten(theta), x=row), float_type())
        return y[0] if y.shape == (1,) and not model.joint else y

    def context() -> str:
        return "It is called as sample(key, theta, x), or as sample(key, theta) without x."

    leading = [(jax.random.key(0), flat_shape(layout))]
    return trace_with_covariates(flat_sample, leading, x, model.joint, "The sampler", context)


def _one_for_each_parameter(value: Any, layout: Layout) -> Array:
    vector = as_vector(value)
    if vector.size != layout.size:
        raise AutobiasError(
            f"The estimating function returned {vector.size} numbers for {layout.size} "
            "parameters. It must return one for each, for one observation."
        )
    return vector


def _one_number(value: Any, joint: bool) -> Array:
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


def _guard_products(program: Program) -> None:
    """Mark each product of data and a logarithm that involves θ, so that 0 · log 0 is 0."""
    varying = downstream(program, THETA)
    logs = {op.outputs[0] for op in program.operations if op.name in ("log", "log1p")} & varying
    for index, op in enumerate(program.operations):
        if op.name == "mul":
            data, term = sorted(op.inputs, key=varying.__contains__)
            if term in logs and data not in varying and data not in program.literals:
                name = "data_times_log"
                program.operations[index] = op._replace(
                    name=name, signature=name, inputs=(data, term)
                )
