"""`quantity` and `bias_split`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jax import Array

from autobias.api.tensors import expected
from autobias.core.errors import AutobiasError
from autobias.estimation.sizes import bind_design
from autobias.inference.functionals import (
    check_smooth,
    expand,
    read_functional,
    standard_axes,
    stem_of,
)
from autobias.likelihood.model import Model
from autobias.results.estimates import Estimates
from autobias.results.fit import Fit
from autobias.results.quantity import SIMULATED_COEFFICIENTS, split_frame
from autobias.tensors.moments import Moments, parameter_bias


def quantity(
    fit: Any,
    tau: Callable[[Any], Any] | str | Sequence[str],
    method: str = "plugin",
    *,
    names: Sequence[str] | str | None = None,
    scale: Any = None,
    null: Any = None,
    replicates: int = SIMULATED_COEFFICIENTS,
    key: Any = 0,
) -> Any:
    """Estimate a function of a fit's parameters.

    Args:
        fit: A converged fit. For "median", an ML fit with infinite estimates will also do. One
            from `el` or `indirect` takes only `names`, and gives a fit of its own kind.
        tau: A JAX function of `theta` that returns a number, an array or a pytree of them; or
            an expression in the parameters' names, such as "a / b", or a list of those.
        method: "plugin" for τ(θ̂). "corrected" removes from that the transformation-induced bias
            ½ tr(∇²τ V) and the first-order bias that the fit's method leaves in θ̂. "median"
            makes each component as likely to fall below the truth as above it.
            "simulation_average" averages τ over coefficients drawn from N(θ̂, V), which roughly
            doubles the transformation-induced bias.
        names: A name for each component.
        scale: The default scale of Wald intervals, as in `Quantity.confint`.
        null: A value to test, or one for each component, as a dict by name. It gives the tables
            p-values.
        replicates: The number of simulated coefficients. They are drawn in opposite pairs.
        key: Their random key.

    Raises:
        AutobiasError: If τ is not finite or not differentiable at the estimate. A correction that
            leaves τ's range is returned with a warning.
    """
    if isinstance(fit, Fit):
        options = {"names": names, "scale": scale, "null": null}
        return fit.quantity(tau, method, **options, replicates=replicates, key=key)
    if not isinstance(fit, Estimates) or not hasattr(fit, "quantity"):
        raise AutobiasError(
            "quantity takes a fit from autobias.fit, regress, el or indirect, with its model; got "
            f"{type(fit).__name__}."
        )
    return fit.quantity(tau, method, names=names, scale=scale, null=null)


def _bias_and_covariance(moments: Moments) -> tuple[Array, Array]:
    return parameter_bias(moments), moments.inverse.matrix


def bias_split(
    model: Model | Callable[..., Any],
    theta: Any,
    x: Any = None,
    *,
    tau: Callable[[Any], Any],
    n: int | None = None,
    weights: Any = None,
    names: Sequence[str] | str | None = None,
    key: Any = None,
    fixed: Mapping[Any, Any] | None = None,
) -> Any:
    """The first-order bias of a quantity estimated by ML, split by its source, at a true `theta`.

    Args:
        model: A `Model`, or a bare log-likelihood.
        theta: The true parameters.
        x: The covariates.
        tau: A JAX function of `theta`.
        n: The sample size, where there is no `x`.
        weights: How often each row occurs.
        names: A name for each component.
        key: An int or JAX key, for Monte Carlo expectations.
        fixed: Parameters that are known and not estimated, as `{name: value}`.

    Returns:
        A pandas DataFrame with a row for each component. `value` is τ(θ). `coefficient` is
        τ(E θ̂) − τ(θ), `transformation` is E τ(θ̂) − τ(E θ̂), and `simulation` is what averaging
        over simulated coefficients adds. `plugin_bias` sums the first two, and
        `simulation_average_bias` all three.
    """
    bound = bind_design(model, theta, x, n, weights, key, fixed)
    if bound.traced:
        raise AutobiasError("bias_split makes a table, so it cannot run inside jit, vmap or grad.")
    functional = read_functional(tau, bound.layout, stem_of(tau), names)
    bias, cov = expected(_bias_and_covariance, bound, key)[0]
    coordinates = bound.coordinates
    point = coordinates.to_theta(bound.phi)
    axes = standard_axes(coordinates, cov)
    taylor = expand(functional.target, point[None], axes[None], bias)
    check_smooth(functional, point, axes, taylor, "theta")
    return split_frame(taylor, functional.names)
