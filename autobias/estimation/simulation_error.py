"""Monte Carlo standard errors, and tests of the sampler and of the tails that they rely on."""

from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import Any

import jax
import numpy as np

from autobias.core import random
from autobias.core.arrays import namespace, quietly
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Array, Count, Key, Matrix, Responses, Theta, Tree, Vector
from autobias.estimation.bound import BoundModel, FittedModel
from autobias.estimation.estimators.base import Estimator
from autobias.estimation.estimators.refitting import Refitting
from autobias.estimation.problem import Problem
from autobias.estimation.solution import replicate_controls
from autobias.estimation.solving import fits_of
from autobias.expectation.diagnosis import JOINT_ROUTES, OTHER_ROUTES
from autobias.expectation.terms import Terms
from autobias.numerics.blocks import add
from autobias.numerics.driver import drive
from autobias.numerics.retry import solve_many
from autobias.tensors.moments import RowMoments

_BATCHES = 16
# With 16 batches a sound sampler passes this many standard errors about once in a million.
_ALARM = 8.0
# A variance is in doubt where one draw gives more than this share of it.
_DOMINANT = 0.05
# In a batch.
_FEWEST_DRAWS = 16
# The share of its scale by which an identity may fail where the draws do not vary.
_ROUNDING = 1e-6
# So many batches know a spread to an eighth. In a batch of too few draws a large score inflates the
# information along with the skewness, which hides part of the error.
_BATCHES_OF_A_FIT = 32
_SAMPLES_IN_A_BATCH = 12
_LINEAR_DRAWS = 4096
_NUMBERS_IN_A_BATCH = 2**18
_DRAWS_BY_PARAMETER = 32
# The slope of the equations is taken over this step, in standard errors, and with all the draws
# for up to so many parameters.
_SLOPE_STEP = 0.02
_FEW_PARAMETERS = 4
# Hosking and Wallis's, (i − 0.35)/n for i from 1.
_PLOTTING_POSITION = 0.65


def batch_means(
    bound: Problem, statistic: Callable[[RowMoments], Tree], phi: Vector
) -> tuple[Tree, Tree]:
    """The mean and standard error of a statistic, from independent batches of fewer draws."""
    expectation: Any = bound.expectation
    xp = namespace(phi)
    rule = expectation.rule
    draws = max(rule.draws // _BATCHES, _FEWEST_DRAWS)
    keys = random.split(rule.key, _BATCHES)

    def powers(index: Count) -> Tree:
        batch = replace(expectation, rule=replace(rule, key=keys[index], draws=draws, centre=phi))
        value = statistic(replace(bound, expectation=batch, differentiable=False).moments(phi))
        return jax.tree.map(lambda v: xp.stack([v, v * v]) / _BATCHES, value)

    def add_batch(state: tuple[Tree, Array], _: None) -> tuple[Tree, Array]:
        return add(state[0], powers(state[1])), state[1] + 1

    sums, _ = drive(add_batch, (powers(0), xp.ones((), int)), done=lambda s: s[1] == _BATCHES)
    shrink = draws / rule.draws * _BATCHES / (_BATCHES - 1)
    errors = jax.tree.map(lambda s: xp.sqrt(xp.maximum(s[1] - s[0] ** 2, 0) * shrink), sums)
    return jax.tree.map(lambda s: s[0], sums), errors


def _adjusted_score(bound: Problem, estimator: Estimator, y: Responses, phi: Vector) -> Vector:
    return estimator.equations(bound, y, phi).value


def _estimate(bound: Problem, estimator: Estimator, y: Responses, phi: Vector, key: Key) -> Vector:
    return estimator._solve(bound, y, phi, key).phi


@quietly
def estimates_error(fitted: FittedModel) -> Theta:
    """The spread of a fit's estimates over keys, from batches that each have a share of the draws.

    A root moves by the error in its equations over their slope. Where the adjustment is steep that
    is several times the error in the bias.
    """
    expectation: Any = fitted.expectation
    rule = expectation.rule
    found = fitted.solution
    phi = found.phi
    estimator = fitted.estimator
    while isinstance(estimator, Refitting):
        estimator = estimator.base
    units = fitted.likelihood.units
    count = fitted.likelihood.distinct().length if units is None else units.count
    affordable = _NUMBERS_IN_A_BATCH // prod(fitted.likelihood.response.shape)
    in_all = max(min(_LINEAR_DRAWS, affordable), _DRAWS_BY_PARAMETER * len(phi))
    least = max(_FEWEST_DRAWS, in_all // count)
    few = min(rule.draws, max(rule.draws // _BATCHES_OF_A_FIT, least))

    def under(function: Callable[..., Vector], key: Key, draws: int, *rest: Array) -> Vector:
        batch = replace(expectation, rule=replace(rule, key=key, draws=draws, centre=phi))
        return replace(fitted, expectation=batch).run(function, estimator, fitted.y, *rest)

    keys = random.split(np.asarray(rule.key), _BATCHES_OF_A_FIT)
    if not estimator.has_equations:
        moves = np.array([under(_estimate, key, few, phi, key) for key in keys])
    else:
        scores = np.array([under(_adjusted_score, key, few, phi) for key in keys])
        inverse = np.nan_to_num(found.cov)
        if found.converged:
            # The slope costs an evaluation for each parameter, so with many it takes fewer draws.
            draws = max(few, rule.draws // -(-len(phi) // _FEW_PARAMETERS))
            steps = _SLOPE_STEP * np.diag(found.cov.diagonal() ** 0.5)
            here, *others = (under(_adjusted_score, rule.key, draws, phi + s) for s in (0, *steps))
            if np.isfinite(falls := here - np.array(others)).all():
                inverse = np.linalg.pinv(falls) @ steps
        moves = scores @ inverse
    moves = moves[np.isfinite(moves).all(1)] @ fitted.coordinates.basis.T
    if len(moves) < 2:
        return np.where(fitted.free, np.inf, 0).astype(phi.dtype)
    return moves.std(0, ddof=1) * (few / rule.draws) ** 0.5


def _thinned(estimator: Any) -> tuple[Estimator, float]:
    """The estimator with few samples, and their share of its own; 0 if it draws none."""
    if not isinstance(estimator, Refitting):
        return estimator, 0.0
    if (replicates := getattr(estimator, "replicates", None)) is None:
        base, share = _thinned(estimator.base)
        return replace(estimator, base=base), share
    few = min(_SAMPLES_IN_A_BATCH, replicates)
    return replace(estimator, replicates=few), few / replicates  # type: ignore[call-arg]


def resampling_error(fitted: FittedModel) -> Theta:
    """The spread over keys that an estimator's own samples give it, from batches of a few."""
    estimator, share = _thinned(fitted.estimator)
    if not share or not fitted.solution.converged:
        return np.zeros(fitted.layout.size, fitted.phi.dtype)
    batches = replace(fitted, estimator=estimator, controls=replicate_controls())
    keys = random.split(random.raw_words(0), _BATCHES_OF_A_FIT)
    y = np.broadcast_to(fitted.y, (len(keys), *fitted.y.shape))
    fits = fits_of(batches, batches.mapper(len(keys)), y, None, fitted.warm_start, keys)
    found = solve_many(fits).found
    theta = fitted.coordinates.to_theta(found.phi[found.converged])
    if len(theta) < 2:
        return np.where(fitted.free, np.inf, 0).astype(theta.dtype)
    return np.where(fitted.free, theta.std(0, ddof=1), 0) * share**0.5


def row_identities(moments: RowMoments) -> tuple[Vector, Vector, Vector]:
    """E[S] and the diagonal of E[SSᵀ + H], which should be zero; and that of F, their scale."""

    def on_block(terms: Terms) -> tuple[Vector, Matrix]:
        score = terms.design.pull(terms.mean(terms.score) * terms.weights)
        return score, terms.design.gram(terms.mean(terms.hessian) * terms.weights)

    score, curvature = moments.total(on_block)
    return score, (moments.fisher + curvature).diagonal(), moments.fisher.diagonal()


def check_identities(
    means: tuple[Vector, ...], errors: tuple[Vector, ...], joint: bool = False
) -> None:
    """Refuse a sampler under which the `row_identities`, or a kind's own, plainly fail."""
    if not all(np.isfinite(mean).all() for mean in means):
        raise ExpectationError(
            "The log-likelihood or its derivatives are not finite at some of the sampler's draws. "
            "Check that sample and loglik describe the same distribution."
        )
    scales = np.sqrt(means[2]), means[2]
    for mean, error, scale, name in zip(
        means, errors, scales, ("E[S]", "E[SS' + H]"), strict=False
    ):
        if np.any(np.abs(mean) > _ALARM * error + _ROUNDING * scale):
            raise ExpectationError(
                f"The sampler does not match the log-likelihood: under its draws {name} is not "
                "zero. Check that both describe the same distribution, with the same "
                "parametrisation, and that the density is normalised and smooth in theta. "
                f"{JOINT_ROUTES if joint else OTHER_ROUTES}"
            )


def _largest_scores(bound: Problem, phi: Vector, count: range) -> Array:
    """The greatest lengths of one row's score among the draws, ascending.

    They are in standard errors, and then as multiples of their own row's mean, so that a row of
    high leverage does not pass for a heavy tail.
    """
    xp = namespace(phi)
    moments = bound.near(phi).moments(phi)

    def largest(*parts: Array) -> Array:
        return xp.sort(xp.concatenate([xp.zeros((2, len(count))), *parts], 1))[:, -len(count) :]

    def on_block(terms: Terms) -> Array:
        spread = terms.design.spread(moments.inverse.matrix)
        square = (terms.score[:, None] * spread[:, :, None] * terms.score[None]).sum((0, 1))
        length = abs(square) ** 0.5 * terms.weights ** (1 / 3)
        usual = length.mean(0)
        return largest(xp.stack([length, length / xp.where(usual > 0, usual, 1)]).reshape(2, -1))

    return moments.total(on_block, largest)


@quietly
def heavy_tails(bound: BoundModel, phi: Vector, moment: int) -> str | None:
    """The refusal for a score whose `moment`, being simulated, has no finite variance.

    A generalised Pareto shape ξ is fitted to the largest draws by probability-weighted moments
    (Hosking and Wallis, 1987). Moments exist up to order 1/ξ.
    """
    assert bound.expectation is not None
    draws = bound.expectation.rule.size * bound.likelihood.distinct().length
    top, tail = bound.run(_largest_scores, phi, range(int(min(3 * draws**0.5, draws / 5)) + 2))
    excess = tail[1:] - tail[0]
    beyond = 1 - (np.arange(len(excess)) + _PLOTTING_POSITION) / len(excess)
    shape = 2 - excess.mean() / (excess.mean() - 2 * (excess * beyond).mean())
    is_dominated = _DOMINANT * np.sum((top / top[-1]) ** (2 * moment)) < 1
    if not (shape - 2 / len(excess) ** 0.5 > 1 / (2 * moment) and is_dominated):
        return None
    remedy = (
        'Leave expectation="auto" and use method="ml" or "bootstrap", which need no expectation.'
        if bound.likelihood.response.shape
        else 'Use expectation="exact".'
    )
    return (
        f"The Monte Carlo error cannot be trusted: the simulated score is heavy-tailed, with "
        f"moments up to about order {1 / shape:.1f}, where the error needs order {2 * moment}. A "
        f"result could be many stated errors off, and more draws help little. {remedy}"
    )
