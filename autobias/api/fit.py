"""`fit` and `bootstrap`."""

from collections.abc import Callable, Mapping
from typing import Any

from autobias.api.refits import bootstrap_fit
from autobias.core.devices import check_device
from autobias.core.errors import AutobiasError
from autobias.core.memory import within_memory
from autobias.estimation.estimators.base import Estimator
from autobias.likelihood.clustering import clustered
from autobias.likelihood.model import Model
from autobias.results.bootstrap import Bootstrap
from autobias.results.estimates import Estimates
from autobias.results.fit import Fit
from autobias.results.indexed import Call, made_fit
from autobias.results.repeatable import Repeatable
from autobias.results.stored import StoredEstimates


def fit(
    model: Model | Callable[..., Any],
    y: Any,
    x: Any = None,
    *,
    init: Any,
    method: str | Estimator = "mean",
    weights: Any = None,
    key: Any = None,
    fixed: Mapping[Any, Any] | None = None,
    clusters: Any = None,
    solver: Any = None,
) -> Fit:
    """Fit a model.

    Given an explicit support this also works inside `jit`, `vmap` and `grad`. There it makes one
    attempt, and reports trouble only through `status`.

    A vector of 200 or more parameters of which each row reads one entry, as in
    `theta["alpha"][x["unit"]]`, costs time and memory linear in its length.

    Args:
        model: A `Model`, or a bare `loglik(theta, y, x)`.
        y: The responses, one row for each observation.
        x: Covariates: an array, a data frame, or a pytree of them, with one row for each.
        init: Starting values, in whatever pytree the log-likelihood takes. Rough ones will do.
        method: "ml", "correction", "correction2", "mean", "median", "jeffreys", "empirical",
            "unadjusted", "jackknife", "bootstrap", "indirect", for logistic regression "flic" or
            "flac", or one from `autobias.estimators`.
        weights: How often each row occurs, or a kind from `autobias.weights`.
        key: An int or JAX key, for Monte Carlo expectations and resampling. The default is 0.
        fixed: Parameters to hold at known values, as `{name: value}`.
        clusters: For a `Model` with `random=`, a label for each row.
        solver: An optax transformation, such as `optax.adam(0.05)`, that also climbs the
            likelihood from `init`. The estimate is solved and checked from the highest point found.

    Raises:
        AutobiasError: For bad input, unidentified parameters, expectations that fail their
            checks, or a correction that cannot be made. A fit that does not converge, or an
            infinite ML estimate, is returned with a warning and a `status`.
    """
    x, labels = clustered(model, x, clusters, y)
    found = made_fit(Call(model, y, x, init, method, weights, fixed, key), solver)
    found._cluster_labels = labels
    return found


def bootstrap(
    fit: Estimates,
    *,
    replicates: int,
    key: Any,
    kind: str | None = None,
    residual: tuple[Callable[..., Any], Callable[..., Any]] | None = None,
    clusters: Any = None,
    progress: bool | None = None,
    executor: Any = None,
    checkpoint: Any = None,
    device: Any = None,
) -> Bootstrap:
    """Refit a fit's estimator on resampled data.

    Args:
        fit: A converged fit, also one from `autobias.el` or `autobias.indirect`.
        replicates: The number of samples.
        key: An int or JAX key.
        kind: "parametric" draws from the fitted model, "case" resamples observations, and
            "residual" resamples residuals on the same covariates. By default it is "parametric"
            if the fit can draw data and trusts its model's variance, and otherwise "case".
        residual: A pair `(to_residual(theta, y, x), to_response(theta, r, x))` for one
            observation; the residuals are centred. The default is each response's level in its
            fitted distribution, which serves any continuous response.
        clusters: For "case", labels as in `Fit.covariance`; whole clusters are resampled. By
            default they are the fit's.
        progress: Whether to show a progress bar; by default, in terminals and notebooks.
        executor: A Dask `Client`, or any `concurrent.futures.Executor`, to run the chunks. By
            default they run in this process.
        checkpoint: A folder that keeps each finished chunk. The same call then resumes, and one
            with more replicates extends it. One job at a time may use it.
        device: "cpu", "gpu", one of JAX's devices or a list of them. By default a run goes to
            JAX's accelerators if it is long enough to repay compiling for them.
    """
    if isinstance(fit, StoredEstimates):
        raise fit._only_tables()
    if isinstance(fit, Estimates) and not isinstance(fit, Fit | Repeatable):
        raise AutobiasError(
            "bootstrap takes a fit. Quantities resample in their own methods, under replicates=, "
            "with no executor or checkpoint."
        )
    if not isinstance(fit, Fit | Repeatable):
        raise AutobiasError(
            f"bootstrap takes the result of autobias.fit; got {type(fit).__name__}."
        )
    check_device(device, executor)
    options = residual, clusters, executor, checkpoint, device
    with within_memory("The bootstrap", "Lower replicates."):
        if isinstance(fit, Repeatable):
            return bootstrap_fit(fit, replicates, key, progress, kind, *options)
        if kind is None and clusters is None and fit._trusts_its_draws:
            kind = "parametric"
        return fit._bootstrap(replicates, key, progress, kind, *options)
