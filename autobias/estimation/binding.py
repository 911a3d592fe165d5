"""Puts a model, its parameters and its data together, checking each against the others."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from autobias.core.arrays import (
    by_precision,
    float_type,
    is_traced,
    namespace,
    under_transformation,
)
from autobias.core.errors import AutobiasError, UnidentifiedError, rows_where
from autobias.core.memory import check_memory
from autobias.core.shapes import Array, Matrix, Responses, Tree, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.kind import Parts, kind_of
from autobias.estimation.problem import Problem
from autobias.estimation.solution import controls
from autobias.likelihood.calling import check_at_data, check_categories
from autobias.likelihood.clustering import clustered
from autobias.likelihood.data import Data, check_not_sampled, read_data
from autobias.likelihood.density import trace_density, trace_sample
from autobias.likelihood.design import predictors_span
from autobias.likelihood.domain import check_responses, check_vectors, resolve
from autobias.likelihood.model import EstimatingFunction, Model, as_model
from autobias.likelihood.parameters import Box, Layout
from autobias.likelihood.unknowns import Unknowns, read_unknowns
from autobias.tracing.compiling import compiled
from autobias.tracing.guards import one_signed
from autobias.tracing.program import Traced
from autobias.tracing.rows import selected
from autobias.tracing.splitting import split

MANY_PARAMETERS = 2000
# A direction is flat below this eigenvalue of the whitened Gram matrix, by precision.
_ALIASED = 1e-9, 1e-3


def response_shape(model: Model, layout: Layout, data: Data) -> tuple[int, ...]:
    """That of one row's response, or of a joint model's whole data set."""
    if data.y is not None:
        return data.y.shape if model.joint else data.y.shape[1:]
    if model.support is not None and model.support.parts:
        return (len(model.support.parts),)
    if model.sample is not None:
        return trace_sample(model, layout, data.x, data.n)[0].result.shape
    if model.joint:
        raise AutobiasError("A joint model needs a sampler for this: give Model(..., sample=).")
    return ()


def copied(tree: Tree) -> Tree:
    """Later changes to the caller's arrays must not reach a fit."""
    return jax.tree.map(lambda leaf: np.array(leaf) if isinstance(leaf, np.ndarray) else leaf, tree)


def check_dense(size: int, rows: int, remedy: str) -> None:
    """Refuse so many parameters that their information, and any design, cannot be held."""
    numbers = size * (2 * rows + (8 if rows else 3) * size)
    check_memory(numbers * float_type().itemsize, f"A matrix for {size:,} parameters", remedy)


def has_design(model: Model, leaves: list[Array]) -> bool:
    """Whether the log-likelihood is cut at predictors that are linear in θ."""
    return bool(leaves) and not model.joint and not isinstance(model, EstimatingFunction)


def _parts(model: Model, density: Traced, data: Data, unknowns: Unknowns) -> Parts:
    x = jax.tree.map(lambda leaf: leaf[None], data.x) if model.joint else data.x
    leaves = jax.tree.leaves(x)
    box = unknowns.box
    if box is not None:
        # Parameters that are held fixed are not bounded.
        free = unknowns.free
        places = np.maximum(free.cumsum() - 1, 0)
        ends = zip(box, (-np.inf, np.inf), strict=True)
        box = Box(*(namespace(end).where(free, end[places], none) for end, none in ends))
    drawn = min(model.random, 1)
    parts = split(density, len(leaves), has_design(model, leaves), drawn)
    if parts.may_be_dependent:
        arguments = parts.predictors, leaves[drawn:]
        span = (compiled(predictors_span) if is_traced(arguments) else predictors_span)(*arguments)
        parts = parts._replace(kernel=replace(parts.kernel, span=span))
    # The data are the fit's own copies already. Columns are gathered, for the kernel to read fast.
    covariates = [
        np.ascontiguousarray(part) if isinstance(part, np.ndarray) else part
        for part in selected(parts.covariates, leaves[drawn:])
    ]
    x = None if model.sample is None else x
    return Parts(model, data, unknowns, parts, leaves, covariates, x, box)


def bind(
    model: Any,
    theta: Any,
    y: Any,
    x: Any,
    *,
    role: str = "theta",
    n: Any = None,
    weights: Any = None,
    fixed: Mapping[Any, Any] | None = None,
    key: Any = None,
) -> BoundModel:
    """Read and check everything. `role` is the name under which the user passed `theta`."""
    bound = bind_with_density(model, theta, y, x, role, n, weights, fixed, key)[0]
    check_not_sampled(bound.data)
    return bound


def bind_with_density(
    model: Any, theta: Any, y: Any, x: Any, role: str, n: Any, weights: Any, fixed: Any, key: Any
) -> tuple[BoundModel, Traced]:
    """`bind`, and the whole trace of the log-likelihood."""
    model = as_model(model)
    support = model.support
    x = clustered(model, x, None)[0]
    unknowns = read_unknowns(theta, role, model, fixed=fixed)
    layout = unknowns.layout
    bounds_in_x = support is not None and (callable(support.lower) or callable(support.upper))
    data = read_data(y, x, weights, n, joint=model.joint, allow_infinite_x=bounds_in_x)
    shape = response_shape(model, layout, data)
    density, x = trace_density(model, layout, shape, data.x)
    # Any random effects come first in x, as zeros that stand for every value.
    known = [None] * bool(model.random) + jax.tree.leaves(x)[bool(model.random) :]
    name = (
        "The estimating function" if isinstance(model, EstimatingFunction) else "The log-likelihood"
    )
    check_at_data(density, name, [None, data.y, *known], data.weights, model.joint)
    if not isinstance(model, EstimatingFunction):
        leaves = data.y, *jax.tree.leaves(x)
        check_categories(density, unknowns.start, leaves, data.weights, model.joint)
    data = data._replace(x=x, n=data.n or (shape[0] if shape else 1))
    traced = under_transformation((unknowns.start, data, density, key))

    kind = kind_of(model)
    unknowns = unknowns.keeping_signs(one_signed(density.program))
    likelihood, doubtful = kind.likelihood(_parts(model, density, data, unknowns))

    y = data.y
    domain = None
    if support is not None and support.parts:
        if y is not None and not traced:
            check_vectors(support, y, likelihood.weights > 0)
    elif support is not None and shape == () and not model.joint:
        domain = resolve(support, x, 1 if x is None else data.n)
        if y is not None and not traced:
            check_responses(domain, support, y, likelihood.weights > 0)
        y = None if y is None else domain.encode(y)
    y = None if y is None else likelihood.encode(y)
    phi = unknowns.start @ likelihood.coordinates.inverse[:, unknowns.free].T
    bound = BoundModel(
        likelihood=likelihood,
        kind=kind,
        controls=controls(max_steps=kind.most_steps) if kind.most_steps else controls(),
        origin=phi,
        differentiable=traced,
        model=model,
        layout=layout,
        data=data,
        y=y,
        phi=phi,
        domain=domain,
        doubtful_gram=doubtful,
        traced=traced,
        warm_start=phi,
    )
    return bound, density


def check_design(bound: BoundModel) -> None:
    """Refuse a design whose columns are aliased."""
    if (gram := bound.doubtful_gram) is None:
        return
    if not np.isfinite(gram).all():
        raise AutobiasError(
            "The linear predictors are not finite for some rows of x. Check any transformation "
            "of x inside the log-likelihood, such as the log of zero or of a negative number."
        )
    aliased = bound.coordinates.flat_directions(gram, by_precision(*_ALIASED))
    if aliased.any():
        raise unidentified(bound.layout, aliased)


def unidentified(layout: Layout, mask: np.ndarray) -> AutobiasError:
    """The error for parameters that the data cannot tell apart."""
    return UnidentifiedError(
        f"Parameters are not identified: {layout.describe(mask) or 'some combination of them'}. "
        "They can change, alone or together, without changing the likelihood. Look for a column "
        "of x that is zero, repeated or a combination of others, or a parameter that the "
        "log-likelihood does not use; then drop it, or hold it with fixed=."
    )


def _informed_gram(bound: Problem, y: Responses, points: list[Vector]) -> Matrix:
    """The design's Gram matrix, without the predictors that a row's likelihood ignores."""
    likelihood = bound.likelihood
    k = len(bound.likelihood.design.offset)
    matters = False
    for phi in points:
        _, slope, curvature = likelihood.by_row(phi, y, 2)
        matters = matters | (slope != 0) | (curvature != 0).any(axis=0)
    return likelihood.design.gram(np.eye(k, dtype=points[0].dtype)[..., None] * matters)


def uninformed(bound: BoundModel, points: list[Vector]) -> AutobiasError | None:
    """The error for parameters that the data's likelihood ignores at all these points, if any."""
    if not bound.likelihood.has_loglik or not bound.likelihood.is_rowwise:
        return None
    gram = bound.run(_informed_gram, bound.y, points)
    mask = bound.coordinates.flat_directions(gram, by_precision(*_ALIASED))
    if not mask.any():
        return None
    return UnidentifiedError(
        f"Parameters are not identified: {bound.layout.describe(mask)}. They can change without "
        "changing the likelihood of these data. Look for a group with no response of the kind that "
        "would inform them, such as a level with no positive count in a hurdle model, or for a "
        "parameter that is not used; then merge or drop it, or hold it with fixed=."
    )


def _finite_rows(bound: Problem, y: Responses, phi: Vector) -> tuple[Array, Array]:
    parts = bound.likelihood.by_row(phi, y, 2)
    value, slope, curvature = (part.reshape(-1, len(y)).sum(axis=0) for part in parts)
    return namespace(phi).isfinite(value), namespace(phi).isfinite(slope + curvature)


def rows_are_finite(bound: BoundModel) -> bool:
    """Whether the kernel and its derivatives are, at the given parameters."""
    return all(part.all() for part in bound.run(_finite_rows, bound.y, bound.phi))


def not_finite(bound: BoundModel, role: str) -> AutobiasError:
    """The error for a log-likelihood that cannot be evaluated at the given parameters."""
    if reason := bound.kind.why_not_finite(bound, role):
        return AutobiasError(reason)
    values, slopes = bound.run(_finite_rows, bound.y, bound.phi)
    if values.all():
        where = "" if len(slopes) == 1 or slopes.all() else f" in {rows_where(~slopes)}"
        return AutobiasError(
            f"The derivatives of the log-likelihood are not finite at {role}{where}. Start "
            "elsewhere, or rewrite terms such as sqrt(0), 0**b or an exp that overflows."
        )
    where = "" if len(values) == 1 else f" in {rows_where(~values)}"
    return AutobiasError(
        f"The log-likelihood is not finite at {role}{where}. Either {role} is outside the "
        "parameter space (a scale, shape or precision must start above 0) or so far off that a "
        "term overflows, or y is outside the support of the distribution."
    )
