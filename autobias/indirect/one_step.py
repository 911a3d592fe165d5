"""One Newton step on the true log-likelihood, from a consistent estimate."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import is_traced, node
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Flag, Matrix, Theta, Tree
from autobias.core.status import Status, first_status
from autobias.indirect.statistics import Intermediate
from autobias.likelihood.dependence import Dependence, read_dependence
from autobias.likelihood.equations import RowEquations, read_equations
from autobias.likelihood.model import Model
from autobias.likelihood.parameters import Box
from autobias.likelihood.unknowns import read_unknowns
from autobias.likelihood.weights import Weights, frequency
from autobias.numerics.linalg import invert
from autobias.results.estimates import Estimates, as_status, concrete
from autobias.results.profiled import WaldEstimates
from autobias.tracing.compiling import compiled


@compiled
def _newton_step(
    score: RowEquations, theta: Theta, free: Flag, box: Box | None, dependence: Dependence | None
) -> Tree:
    def inverse_information(theta: Theta) -> tuple[Matrix, Flag]:
        both = free & free[:, None]
        inverse = invert(jnp.where(both, -jax.jacfwd(score.total)(theta), jnp.eye(len(free))))
        return jnp.where(both, inverse.matrix, 0), inverse.definite

    before, concave = inverse_information(theta)
    theta = theta + before @ score.total(theta)
    cov, still_concave = inverse_information(theta)
    if dependence is not None:
        cov = cov @ dependence.variance(score(theta), score.counts, centre=True) @ cov
    inside = jnp.isfinite(score.each(score.loglik, theta).sum())  # type: ignore[arg-type]
    inside &= True if box is None else (box.holds(theta) | ~free).all()
    status = first_status(
        (~concave, Status.NOT_CONVERGED),
        (~inside, Status.OUTSIDE),
        (~still_concave, Status.NOT_CONVERGED),
        otherwise=Status.CONVERGED,
    )
    return theta, cov, status


@node
class OneStep(WaldEstimates):
    """The result of `Fit.one_step`, with standard errors from the observed information."""

    _TITLE = "One-step efficient update"
    _SOURCE = "observed information"


@node
class DependentOneStep(OneStep):
    """The same where the likelihood's rows are not independent."""

    _SOURCE = "sandwich, for the clusters, lags or sampling weights"


def _carried_weights(observed: Intermediate, y: Any) -> Weights | None:
    """The fit's weights, for responses that are given without any."""
    own = observed.equations
    if own is None or own.weights is None:
        return None
    if (shape := np.shape(y)[:1]) == (own.length,):
        # Sampling weights have made each row a cluster, which brings the sandwich.
        return frequency(own.weights)
    is_written_out = not is_traced(own.weights) and shape == (own.n,)
    if not (is_written_out and observed.dependence.is_independent):
        raise AutobiasError(
            f"This fit has weights for its {own.length:,} rows, which cannot be carried over to "
            "others. Give the likelihood the same rows, or weights= for its own."
        )
    return None


def update(
    fit: Estimates, model: Model, data: Tree, weights: Any, observed: Intermediate
) -> OneStep:
    """The step from `fit`, whose own statistic was `observed`."""
    dependence = observed.dependence
    weights = _carried_weights(observed, data[0]) if weights is None else weights
    layout, theta, box = read_unknowns(fit.params, "The estimate", model)[:3]
    score = read_equations(model, layout, data, weights)
    if score.loglik is None:
        raise AutobiasError("The update needs the true log-likelihood, as a Model.")
    sampled = read_dependence(score.data, weights, None, None)[1]
    carried = None if sampled.is_independent else sampled
    if not dependence.is_independent:
        rows, units = dependence.rows, dependence.units  # type: ignore[attr-defined]
        if score.length not in (rows, units):
            raise AutobiasError(
                f"This fit allows for dependence among its {rows:,} rows, which cannot be carried "
                f"over to {score.length:,} others. Give the likelihood the same rows, or one for "
                "each cluster."
            )
        carried = dependence if score.length == rows else carried
    coef, cov, status = concrete(_newton_step(score, theta, fit._flat_se > 0, box, carried))
    if not is_traced(status) and status != Status.CONVERGED:
        raise AutobiasError(
            "The Newton step leaves the parameter space, or the log-likelihood is not concave "
            'around it. Maximise it fully: autobias.fit(..., init=fit.params, method="ml").'
        )
    if is_traced(status):
        status = jnp.where(fit.converged, status, int(Status.NOT_CONVERGED))
        cov = jnp.where(status == Status.CONVERGED, cov, jnp.nan)
    result = OneStep if carried is None else DependentOneStep
    return result(coef, cov, as_status(status), fit._layout, ())
