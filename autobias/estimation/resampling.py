"""Ways to draw new data sets from a fit, and the refitting of many of them within a solver."""

from collections.abc import Callable
from dataclasses import field, replace
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from autobias.batch.mapping import for_samples
from autobias.core import random
from autobias.core.arrays import STATIC, float_type, is_traced, namespace, node, take
from autobias.core.errors import AutobiasError, rows_where, unknown
from autobias.core.shapes import (
    Array,
    ByRow,
    Flag,
    Key,
    Keys,
    Responses,
    Samples,
    Theta,
    Tree,
    Vector,
)
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.kind import Feature
from autobias.estimation.problem import AnyProblem, Problem
from autobias.estimation.sandwich import read_clusters
from autobias.estimation.solution import Resamples, Solution, replicate_controls
from autobias.estimation.solving import refit
from autobias.expectation.sampler import Inversion
from autobias.likelihood.calling import flat_shape, trace_with_covariates, with_covariates
from autobias.numerics.blocks import these_rows
from autobias.numerics.counting import Groups, count_below, tally
from autobias.tracing.kernel import Kernel

# A user's maps from a response to its residual, and back.
ResidualMaps = tuple[Callable[..., Tree], Callable[..., Tree]]

# Frequencies are written out as rows, up to this many.
MOST_ROWS = 10_000_000
_FEATURES = {
    "parametric": Feature.PARAMETRIC_BOOTSTRAP,
    "residual": Feature.RESIDUAL_BOOTSTRAP,
    "case": Feature.INDEPENDENT_UNITS,
}


def whole_frequencies(bound: BoundModel) -> np.ndarray | None:
    """The weights as counts, or None where there are none. Resampling needs them whole."""
    weights = bound.data.weights
    if weights is None:
        return None
    if is_traced(weights):
        raise AutobiasError(
            "Resampling needs to see the weights, so they cannot be traced by jit or vmap."
        )
    if np.any(weights % 1):
        raise AutobiasError(
            f"Resampling treats weights as frequencies, but they are not whole numbers in "
            f"{rows_where(weights % 1)}. Give counts, or use Wald or profile inference."
        )
    if weights.sum() > MOST_ROWS:
        raise AutobiasError(
            f"The weights stand for {weights.sum():,.0f} observations, past the limit of "
            f"{MOST_ROWS:,} for resampling. Write the model for the counts themselves."
        )
    return weights.astype(int)


@node
class Scheme:
    """Draws data sets like the observed one.

    Attributes:
        rows: The rows, each repeated as often as its frequency, or None without weights. A
            scheme draws for `bound.repeated(rows)`.
    """

    needs_sampler: ClassVar[bool] = False

    rows: Int[Array, " rows"] | None

    def written_out(self, bound: AnyProblem, y: Responses) -> tuple[AnyProblem, Responses]:
        """The model and responses with their frequencies written out."""
        axis = -1 - len(bound.likelihood.response.shape)
        return bound.repeated(self.rows), y if self.rows is None else these_rows(self.rows)(y, axis)

    def draw(
        self, bound: Problem, y: Responses, phi: Vector, keys: Keys
    ) -> tuple[Samples, Samples | None]:
        """Responses and, if they vary, weights for each key."""
        raise NotImplementedError

    def with_covariates(self, change: Callable[[Tree], Tree]) -> Self:
        """The same with a change to the user's covariates, if it holds them."""
        return self


@node
class Parametric(Scheme):
    """Responses from the fitted model."""

    needs_sampler: ClassVar[bool] = True

    def draw(self, bound: Problem, y: Responses, phi: Vector, keys: Keys) -> tuple[Samples, None]:
        assert bound.sampler is not None
        return bound.sampler.draw(bound.likelihood, phi, keys), None


@node
class Frequencies(Scheme):
    """Observations, or whole clusters, with replacement. A sample is a set of frequencies."""

    clusters: Groups | None
    observations: int = field(metadata=STATIC)
    are_given: bool = field(default=False, metadata=STATIC)

    @property
    def labelled(self) -> Groups | None:
        """The clusters, if they are the user's and not the model's own."""
        return self.clusters if self.are_given else None

    def written_out(self, bound: AnyProblem, y: Responses) -> tuple[AnyProblem, Responses]:
        if self.clusters is not None:
            bound = replace(
                bound, likelihood=bound.kind.resampled_by(bound.likelihood, self.clusters)
            )
        return bound.for_many(), y

    def draw(
        self, bound: Problem, y: Responses, phi: Vector, keys: Keys
    ) -> tuple[Samples, Samples]:
        xp = namespace(phi)
        weights = bound.likelihood.weights
        if self.clusters is None:
            edges = (weights / weights.sum(-1, keepdims=True)).cumsum(-1)
            levels = edges[..., -1:] * (1 - random.uniform(keys, self.observations))
            edges = xp.moveaxis(edges, -1, 0)[..., None]
            drawn = tally(count_below(edges, levels), len(edges))
        else:
            count = self.clusters.count
            drawn = (
                weights
                * tally(random.integers(keys, count, count), count)[..., self.clusters.index]
            )
        return xp.broadcast_to(y, (len(keys), *y.shape)), drawn


def _shuffled(residuals: Responses, lanes: int, keys: Keys) -> Samples:
    index = random.integers(keys, residuals.shape[lanes], residuals.shape[lanes])
    return residuals[np.arange(len(residuals))[:, None], index] if lanes else residuals[index]


@node
class QuantileResiduals(Scheme):
    """Each response's level in its fitted distribution, resampled and mapped back."""

    needs_sampler: ClassVar[bool] = True

    def draw(self, bound: Problem, y: Responses, phi: Vector, keys: Keys) -> tuple[Samples, None]:
        sampler = bound.sampler
        if not (isinstance(sampler, Inversion) and sampler.has_levels):
            raise AutobiasError(
                "The default residual needs a continuous scalar response and a model without its "
                'own sampler. Give residual=(to_residual, to_response), or use kind="parametric".'
            )
        levels = _shuffled(sampler.levels(bound.likelihood, phi, y), phi.ndim - 1, keys)
        return sampler.quantiles(bound.likelihood, phi, levels), None


@node
class UserResiduals(Scheme):
    """The user's residuals, centred, resampled and mapped back."""

    to_residual: Kernel
    to_response: Kernel
    x: Tree

    def with_covariates(self, change: Callable[[Tree], Tree]) -> Self:
        return replace(self, x=change(self.x))

    def draw(self, bound: Problem, y: Responses, phi: Vector, keys: Keys) -> tuple[Samples, None]:
        theta = bound.coordinates.to_theta(phi)
        lanes = phi.ndim - 1
        x = jax.tree.leaves(self.x)
        residuals = self.to_residual.at(theta, [y, *x])
        drawn = _shuffled(residuals - residuals.mean(axis=lanes, keepdims=True), lanes, keys)
        return self.to_response.at(theta, [drawn, *x]), None


def _row_kernel(function: Callable[..., Tree], bound: BoundModel, name: str) -> Kernel:
    def flat(theta: Theta, value: Array, row: Tree) -> Array:
        result = with_covariates(function, bound.layout.unflatten(theta), value, x=row)
        return jnp.asarray(result, float_type()).reshape(value.shape)

    value = jax.ShapeDtypeStruct(bound.likelihood.response.shape, float_type())
    leading = [(flat_shape(bound.layout), value)]
    context = "It is called like the log-likelihood, on one observation."
    return Kernel(
        trace_with_covariates(flat, leading, bound.data.x, False, name, lambda: context)[0]
    )


def make_scheme(
    bound: BoundModel, kind: str, residual: ResidualMaps | None = None, clusters: Tree = None
) -> Scheme:
    """The scheme that a bootstrap's arguments ask for."""
    if kind not in ("parametric", "case", "residual"):
        raise unknown("kind of bootstrap", kind, ["parametric", "case", "residual"])
    if (residual is not None and kind != "residual") or (clusters is not None and kind != "case"):
        raise AutobiasError('residual= goes with kind="residual", and clusters= with kind="case".')
    bound.require(_FEATURES[kind], f"A {kind} bootstrap")
    effects = bound.kind.absorbed(bound)
    groups = bound.likelihood.units if effects is None else effects.groups
    if clusters is not None:
        given = read_clusters(clusters, bound, "clusters")
        # Rows that are independent, as sampled ones are, make independent units.
        is_by_row = groups is not None and given.count == len(given.index)
        return Frequencies(None, groups if is_by_row else given, 0, True)
    if kind == "case" and groups is not None:
        return Frequencies(None, groups, 0)
    counts = whole_frequencies(bound)
    if kind == "case":
        bound.kind.check_independent(bound)
        return Frequencies(None, None, int(np.sum(bound.likelihood.weights, dtype=np.float64)))
    rows = None if counts is None else np.repeat(np.arange(len(counts)), counts)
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
    return UserResiduals(
        rows,
        _row_kernel(residual[0], bound, "The residual"),
        _row_kernel(residual[1], bound, "The map from residual to response"),
        bound.data.x if rows is None else take(bound.data.x, rows),
    )


def inner_scheme(bound: BoundModel) -> Scheme:
    """The scheme for samples within each of many data sets."""
    return make_scheme(bound, "parametric" if bound.kind.can_draw(bound) else "case")


def for_refits(bound: Problem, estimator: Estimator) -> Problem:
    """The model for refits whose standard errors are not wanted."""
    expectation = bound.expectation if estimator.needs_expectation else None
    return replace(
        bound, expectation=expectation, controls=replicate_controls(), differentiable=False
    ).thorough()


def refit_sample(
    estimator: Estimator, bound: Problem, start: Vector, y: Responses, weights: ByRow, key: Key
) -> Solution:
    """The fit of a sample that was drawn with `key`."""
    key = random.fold_in(key, random.Stream.REFITS)
    key = key if namespace(start) is np else random.typed(key)
    return refit(estimator, bound.reweighted(weights).with_key(key), y, start, key)


def resampled(
    function: Callable[..., Tree],
    scheme: Scheme,
    bound: Problem,
    y: Responses,
    phi: Vector,
    keys: Keys,
    fits: int = 1,
    fitted_by: Estimator | None = None,
) -> Tree:
    """`function(bound, phi, responses, weights, key)` for a sample drawn at `phi` with each key.

    Its results have the samples after the lanes. Each call takes about `fits` fits. Where `phi` was
    `fitted_by` some estimator, samples are drawn at its estimates of any further parameters too.
    """
    draw = scheme.draw if fitted_by is None else partial(bound.kind.draws, scheme, fitted_by)
    samples = *draw(bound, y, phi, keys), keys
    return for_samples(function, (bound, phi), samples, phi.shape[:-1], fits * bound.work)


def count_refits(status: Int[Array, "*lanes samples"], counted: Flag = np.True_) -> Resamples:
    """Tally the refits that count, by how they ended."""
    infinite = status == Status.INFINITE
    singular = status == Status.UNIDENTIFIED
    failed = (status != Status.CONVERGED) & ~infinite & ~singular
    kinds = status == status, infinite, singular, failed
    return Resamples(*((kind & counted).sum(-1).astype(np.int32) for kind in kinds))


def mean_where(values: Array, kept: Array) -> Vector:
    """The mean of vectors `[*lanes, samples, q]` over the samples that are kept."""
    total = namespace(values).where(kept[..., None], values, 0.0).sum(-2)
    return total / kept.sum(-1)[..., None]


def with_refits(found: Solution, counts: Resamples, least_share: float) -> Solution:
    """Record the tally, and fail unless at least this share of the refits converged."""
    lost = counts.infinite + counts.singular + counts.failed
    found = found._replace(resamples=Resamples(*(count * found.converged for count in counts)))
    return found.unless(counts.total - lost < least_share * counts.total, Status.RESAMPLING_FAILED)
