"""Puts a model, its parameters and its data together, checking each against the others."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.arrays import by_precision, float_type, under_transformation
from autobias.core.errors import AutobiasError, rows_where
from autobias.likelihood.constraints import make_box
from autobias.likelihood.data import Data, read_data
from autobias.likelihood.density import trace_density, trace_sample
from autobias.likelihood.domain import Domain, check_responses, resolve
from autobias.likelihood.likelihood import Likelihood, bind, flat_directions
from autobias.likelihood.model import Model, as_model
from autobias.likelihood.parameters import Layout, flatten
from autobias.tracing.compiling import compiled


@dataclass(frozen=True)
class Setup:
    """A model bound to its data.

    Attributes:
        data: The data in the user's terms, with `x` as the log-likelihood accepted it.
        y: The responses as the engine holds them, or None where only a design was given.
        phi: The given parameters in working coordinates.
        domain: The rows' supports, if the model states one.
        design_gram: Singular where columns of the design are aliased.
        traced: Whether this runs inside `jit`, `vmap` or `grad`, where values cannot be checked.
    """

    model: Model
    layout: Layout
    data: Data
    likelihood: Likelihood
    y: Any
    phi: Any
    domain: Domain | None
    design_gram: Any
    traced: bool

    @property
    def free(self) -> Any:
        """Which parameters are estimated."""
        return np.asarray(self.likelihood.coordinates.basis).any(axis=1)

    def for_user(self, y: Any) -> Any:
        """Simulated responses `[replicates, rows, ...]` in the user's terms."""
        if self.model.joint:
            return y[:, 0]
        return y if self.domain is None else self.domain.decode(y)

    def for_engine(self, y: Any) -> Any:
        """The inverse of `for_user`."""
        if self.model.joint:
            return y[:, None]
        return y if self.domain is None else self.domain.encode(y)


def _response_shape(model: Model, layout: Layout, data: Data) -> tuple[int, ...]:
    if data.y is not None:
        return data.y.shape if model.joint else data.y.shape[1:]
    if model.sample is not None:
        return trace_sample(model, layout, data.x, data.n)[0].result.shape
    if model.joint:
        raise AutobiasError("A joint model needs a sampler for this: give Model(..., sample=).")
    return ()


def _fixing(theta: Any, layout: Layout, fixed: Mapping[Any, Any] | None) -> tuple[Any, np.ndarray]:
    free, values = np.ones(layout.size, bool), np.zeros(layout.size, float_type())
    if fixed is None:
        return theta, free
    for position, value in layout.assignments(fixed).items():
        free[position], values[position] = False, value
    if not free.any():
        raise AutobiasError("Every parameter is fixed, so there is nothing to estimate.")
    return theta * free + values, free


def set_up(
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
) -> Setup:
    """Read and check everything. `role` is the name under which the user passed `theta`."""
    model = as_model(model)
    support = model.support
    flat, layout = flatten(theta, role, model.names)
    flat, free = _fixing(flat, layout, fixed)
    bounds_in_x = support is not None and (callable(support.lower) or callable(support.upper))
    data = read_data(y, x, weights, n, joint=model.joint, allow_infinite_x=bounds_in_x)
    shape = _response_shape(model, layout, data)
    density, x = trace_density(model, layout, shape, data.x)
    data = data._replace(x=x, n=data.n or (shape[0] if shape else 1))
    traced = under_transformation((flat, data, density, key))

    box = make_box(model.constraints, layout)
    if box is not None and not traced and not box.holds(flat)[free].all():
        raise AutobiasError(
            f"{role} breaks the model's constraints in {layout.describe(~box.holds(flat) & free)}. "
            "Give values strictly inside the bounds."
        )
    if box is not None:
        box.lower[~free], box.upper[~free] = -np.inf, np.inf
    rows = 1 if model.joint else data.n
    counts = np.ones(rows, float_type()) if data.weights is None else data.weights
    y, x = jax.tree.map(lambda leaf: leaf[None], (data.y, x)) if model.joint else (data.y, x)
    likelihood, gram = bind(density, x, counts, flat, free, box)
    if density.is_split and model.sample is None and not (support and support.depends_on_x):
        # The design now holds what these columns said, and a second copy would double the memory.
        likelihood = replace(likelihood, x=jax.device_put(density.needed_covariates(likelihood.x)))

    domain = None
    if support is not None and shape == () and not model.joint:
        domain = resolve(support, x, 1 if x is None else rows)
        if y is not None and not traced:
            check_responses(domain, support, y, counts > 0)
        y = None if y is None else domain.encode(y)
    coordinates = likelihood.coordinates if traced else jax.device_get(likelihood.coordinates)
    y = None if y is None else jax.device_put(y)
    return Setup(
        model, layout, data, likelihood, y, coordinates.from_theta(flat), domain, gram, traced
    )


def check_design(setup: Setup) -> None:
    """Refuse a design whose columns are aliased."""
    gram, coordinates = jax.device_get((setup.design_gram, setup.likelihood.coordinates))
    if not np.isfinite(gram).all():
        raise AutobiasError(
            "The linear predictors are not finite for some rows of x. Check any transformation "
            "of x inside the log-likelihood, such as the log of zero or of a negative number."
        )
    aliased = flat_directions(gram, coordinates, by_precision(1e-9, 1e-3))
    if aliased.any():
        raise unidentified(setup.layout, aliased)


def unidentified(layout: Layout, mask: np.ndarray) -> AutobiasError:
    """The error for parameters that the data cannot tell apart."""
    return AutobiasError(
        f"Parameters are not identified: {layout.describe(mask) or 'some combination of them'}. "
        "They can change, alone or together, without changing the likelihood. Look for a column "
        "of x that is zero, repeated or a combination of others, or a parameter that the "
        "log-likelihood does not use; then drop it, or hold it with fixed=."
    )


@compiled
def _finite_rows(likelihood: Likelihood, y: Array, phi: Array) -> tuple[Array, Array]:
    value, slope, curvature = likelihood.by_row(phi, y, 2)
    value, slope, curvature = (
        part.reshape(-1, len(y)).sum(axis=0) for part in (value, slope, curvature)
    )
    return jnp.isfinite(value), jnp.isfinite(slope + curvature)


def not_finite(setup: Setup, role: str) -> AutobiasError:
    """The error for a log-likelihood that cannot be evaluated at the given parameters."""
    values, slopes = jax.device_get(_finite_rows(setup.likelihood, setup.y, setup.phi))
    if values.all():
        where = "" if setup.model.joint or slopes.all() else f" in {rows_where(~slopes)}"
        return AutobiasError(
            f"The derivatives of the log-likelihood are not finite at {role}{where}. Start "
            "elsewhere, or rewrite terms such as sqrt(0), 0**b or an exp that overflows."
        )
    where = "" if setup.model.joint else f" in {rows_where(~values)}"
    return AutobiasError(
        f"The log-likelihood is not finite at {role}{where}. Either {role} is outside the "
        "parameter space (a scale or precision must start above 0) or so far off that a term "
        "overflows, or y is outside the support of the distribution."
    )
