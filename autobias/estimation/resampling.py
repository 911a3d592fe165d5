"""Ways to draw new data sets from a fit, and the refitting of many of them inside a trace."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.batch.mapping import map_within
from autobias.core.arrays import float_type, is_traced, take
from autobias.core.errors import AutobiasError, rows_where, unknown
from autobias.core.status import Status
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.problem import Problem, Resamples, Solution, replicate_controls
from autobias.estimation.sandwich import Groups, read_groups
from autobias.expectation.sampler import Inversion
from autobias.likelihood.calling import flat_shape, trace_with_covariates, with_covariates
from autobias.likelihood.setup import Setup
from autobias.tracing.program import Traced

MOST_ROWS = 10_000_000


def whole_frequencies(setup: Setup) -> np.ndarray | None:
    """The weights as counts, or None where there are none. Resampling needs them whole."""
    weights = setup.data.weights
    if weights is None:
        return None
    if is_traced(weights):
        raise AutobiasError(
            "Resampling needs to see the weights, so they cannot be traced by jit or vmap."
        )
    if np.any(weights % 1):
        raise AutobiasError(
            f"Resampling treats weights as frequencies, but they are not whole numbers in "
            f'{rows_where(weights % 1)}. Give counts, or use method="mean" or "empirical".'
        )
    if weights.sum() > MOST_ROWS:
        raise AutobiasError(
            f"The weights stand for {weights.sum():,.0f} observations, past the limit of "
            f"{MOST_ROWS:,} for resampling. Write the model for the counts themselves."
        )
    return weights.astype(int)


class Scheme(eqx.Module):
    """Draws data sets like the observed one.

    Attributes:
        rows: The rows, each repeated as often as its frequency, or None without weights. A
            scheme draws for `problem.repeated(rows)`.
    """

    needs_sampler: ClassVar[bool] = False

    rows: Array | None

    def written_out(self, problem: Problem, y: Array) -> tuple[Problem, Array]:
        """The problem and responses with their frequencies written out."""
        return problem.repeated(self.rows), y if self.rows is None else y[self.rows]

    @abstractmethod
    def draw(
        self, problem: Problem, y: Array, phi: Array, keys: Array
    ) -> tuple[Array, Array | None]:
        """Responses and, if they vary, weights for each key."""


class Parametric(Scheme):
    """Responses from the fitted model."""

    needs_sampler: ClassVar[bool] = True

    def draw(self, problem: Problem, y: Array, phi: Array, keys: Array) -> tuple[Array, None]:
        assert problem.sampler is not None
        return problem.sampler.draw(problem.likelihood, phi, keys), None


class Cases(Scheme):
    """Observations, or whole clusters, with replacement. A sample is a set of frequencies."""

    clusters: Groups | None
    observations: int = eqx.field(static=True)

    def draw(self, problem: Problem, y: Array, phi: Array, keys: Array) -> tuple[Array, Array]:
        weights = problem.likelihood.weights

        def frequencies(key: Array) -> Array:
            if self.clusters is None:
                chosen = jax.random.choice(
                    key, len(y), (self.observations,), p=weights / weights.sum()
                )
                return jnp.bincount(chosen, length=len(y)).astype(weights.dtype)
            count = self.clusters.count
            times_drawn = jnp.bincount(jax.random.randint(key, (count,), 0, count), length=count)
            return weights * times_drawn[self.clusters.index]

        return jnp.broadcast_to(y, (len(keys), *y.shape)), jax.vmap(frequencies)(keys)


def _shuffled(residuals: Array, keys: Array) -> Array:
    rows = len(residuals)
    return residuals[jax.vmap(lambda key: jax.random.randint(key, (rows,), 0, rows))(keys)]


class QuantileResiduals(Scheme):
    """Each response's level in its fitted distribution, resampled and mapped back."""

    needs_sampler: ClassVar[bool] = True

    def draw(self, problem: Problem, y: Array, phi: Array, keys: Array) -> tuple[Array, None]:
        sampler = problem.sampler
        if (
            not isinstance(sampler, Inversion)
            or sampler.domain.discrete
            or sampler.domain.atoms.size
        ):
            raise AutobiasError(
                "The default residual needs a continuous scalar response and a model without its "
                'own sampler. Give residual=(to_residual, to_response), or use kind="parametric".'
            )
        levels = _shuffled(sampler.levels(problem.likelihood, phi, y), keys)
        return sampler.quantiles(problem.likelihood, phi, levels), None


class OwnResiduals(Scheme):
    """The user's residuals, centred, resampled and mapped back."""

    to_residual: Traced
    to_response: Traced
    x: Any

    def draw(self, problem: Problem, y: Array, phi: Array, keys: Array) -> tuple[Array, None]:
        theta, x = problem.likelihood.coordinates.to_theta(phi), self.x
        residuals = jax.vmap(self.to_residual, (None, 0, 0))(theta, y, x)
        drawn = _shuffled(residuals - residuals.mean(axis=0), keys)
        return jax.vmap(jax.vmap(self.to_response, (None, 0, 0)), (None, 0, None))(
            theta, drawn, x
        ), None


def _trace_row_function(function: Callable[..., Any], setup: Setup, name: str) -> Traced:
    def flat(theta: Array, value: Array, row: Any) -> Array:
        result = with_covariates(function, setup.layout.unflatten(theta), value, x=row)
        return jnp.asarray(result, float_type()).reshape(value.shape)

    value = jax.ShapeDtypeStruct(setup.likelihood.density.response.shape, float_type())
    leading = [(flat_shape(setup.layout), value)]
    context = "It is called like the log-likelihood, on one observation."
    return trace_with_covariates(flat, leading, setup.data.x, False, name, lambda: context)[0]


def make_scheme(setup: Setup, kind: str, residual: Any = None, clusters: Any = None) -> Scheme:
    """The scheme that a bootstrap's arguments ask for."""
    if kind not in ("parametric", "case", "residual"):
        raise unknown("kind of bootstrap", kind, ["parametric", "case", "residual"])
    if (residual is not None and kind != "residual") or (clusters is not None and kind != "case"):
        raise AutobiasError('residual= goes with kind="residual", and clusters= with kind="case".')
    if setup.model.joint and kind != "parametric":
        raise AutobiasError(
            'A joint model has no separate rows to resample. Use kind="parametric".'
        )
    if clusters is not None:
        return Cases(None, read_groups(clusters, setup.data.n, "clusters"), 0)
    counts = whole_frequencies(setup)
    if kind == "case":
        return Cases(None, None, setup.data.n if counts is None else int(counts.sum()))
    rows = None if counts is None else jnp.asarray(np.repeat(np.arange(len(counts)), counts))
    if kind == "parametric":
        return Parametric(rows)
    if residual is None:
        return QuantileResiduals(rows)
    if (
        not isinstance(residual, tuple | list)
        or len(residual) != 2
        or not all(map(callable, residual))
    ):
        raise AutobiasError(
            "residual must be a pair of functions, (to_residual(theta, y, x), to_response(theta, "
            "r, x))."
        )
    return OwnResiduals(
        rows,
        _trace_row_function(residual[0], setup, "The residual"),
        _trace_row_function(residual[1], setup, "The map from residual to response"),
        setup.data.x if rows is None else take(setup.data.x, rows),
    )


def for_refits(problem: Problem, estimator: Estimator) -> Problem:
    """The problem for refits whose standard errors are not wanted."""
    expectation = problem.expectation if estimator.needs_expectation else None
    return replace(
        problem, expectation=expectation, controls=replicate_controls(), differentiable=False
    )


def work_size(problem: Problem) -> int:
    """Roughly the numbers in one fit's largest array."""
    likelihood = problem.likelihood
    k, _, q = likelihood.design.jacobian.shape
    rows = len(likelihood.weights) * int(np.prod(likelihood.density.response.shape))
    nodes = 0 if problem.expectation is None else problem.expectation.rule.size
    distinct = rows if likelihood.x is not None else rows // len(likelihood.weights)
    return max(
        rows * k * k,
        distinct * nodes * k * k,
        q * q,
        0 if likelihood.design.products is not None else rows * k * q,
    )


def refit(
    estimator: Estimator, problem: Problem, y: Array, weights: Any, start: Array, keys: Array
) -> Solution:
    """One attempt at each of several data sets, inside a trace. `start` has a row for each."""

    def solve(inputs: tuple[Array, Any, Array, Array]) -> Solution:
        responses, frequencies, phi, key = inputs
        own = problem if frequencies is None else problem.reweighted(frequencies)
        return estimator.solve(own.with_key(key), responses, phi, key)

    start = jnp.broadcast_to(start, (len(y), start.shape[-1]))
    return map_within(
        solve,
        (y, weights, start, jax.vmap(jax.random.fold_in, (0, None))(keys, 2)),
        work_size(problem),
    )


def count_refits(status: Any, counted: Any = True) -> Resamples:
    """Tally the refits that count, by how they ended."""
    counted = counted & (status == status)
    infinite, singular = status == Status.INFINITE, status == Status.UNIDENTIFIED
    failed = (status != Status.CONVERGED) & ~infinite & ~singular
    return Resamples(
        *((kind & counted).sum().astype(np.int32) for kind in (True, infinite, singular, failed))
    )


def mean_estimate(refits: Solution, counted: Any = True) -> Array:
    """The mean over the refits that converged."""
    return jnp.mean(refits.phi, axis=0, where=(refits.converged & counted)[:, None])


def with_refits(found: Solution, counts: Resamples, least_share: float) -> Solution:
    """Record the tally, and fail unless at least this share of the refits converged."""
    lost = counts.infinite + counts.singular + counts.failed
    found = found._replace(resamples=jax.tree.map(lambda count: count * found.converged, counts))
    return found.unless(counts.total - lost < least_share * counts.total, Status.RESAMPLING_FAILED)
