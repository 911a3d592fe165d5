"""Monte Carlo standard errors, and tests of the sampler and of the tails that they rely on."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from autobias.core import random
from autobias.core.arrays import namespace, quietly
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Array, Count, Matrix, Tree, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.problem import Problem
from autobias.expectation.diagnosis import OTHER_ROUTES
from autobias.expectation.terms import Terms
from autobias.numerics.blocks import add
from autobias.numerics.driver import drive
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


def row_identities(moments: RowMoments) -> tuple[Vector, Vector, Vector]:
    """E[S] and the diagonal of E[SSᵀ + H], which should be zero; and that of F, their scale."""

    def on_block(terms: Terms) -> tuple[Vector, Matrix]:
        score = terms.design.pull(terms.mean(terms.score) * terms.weights)
        return score, terms.design.gram(terms.mean(terms.hessian) * terms.weights)

    score, curvature = moments.total(on_block)
    return score, (moments.fisher + curvature).diagonal(), moments.fisher.diagonal()


def check_identities(means: tuple[Vector, ...], errors: tuple[Vector, ...]) -> None:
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
                f"parametrisation, and that the density is normalised. {OTHER_ROUTES}"
            )


def _largest_scores(bound: Problem, phi: Vector, count: range) -> Array:
    """The greatest lengths, in standard errors, of one row's score among the draws, ascending."""
    xp = namespace(phi)
    moments = bound.near(phi).moments(phi)

    def largest(*parts: Array) -> Array:
        return xp.sort(xp.concatenate([xp.zeros(len(count)), *parts]))[-len(count) :]

    def on_block(terms: Terms) -> Array:
        spread = terms.design.spread(moments.inverse.matrix)
        square = (terms.score[:, None] * spread[:, :, None] * terms.score[None]).sum((0, 1))
        return largest((abs(square) ** 0.5 * terms.weights ** (1 / 3)).ravel())

    return moments.total(on_block, largest)


@quietly
def heavy_tails(bound: BoundModel, phi: Vector, moment: int) -> str | None:
    """The warning for a score whose `moment`, being simulated, has no finite variance.

    A generalised Pareto shape ξ is fitted to the largest draws by probability-weighted moments
    (Hosking and Wallis, 1987). Moments exist up to order 1/ξ.
    """
    assert bound.expectation is not None
    draws = bound.expectation.rule.size * bound.likelihood.distinct().length
    top = bound.run(_largest_scores, phi, range(int(min(3 * draws**0.5, draws / 5)) + 2))
    excess = top[1:] - top[0]
    beyond = 1 - (np.arange(len(excess)) + _PLOTTING_POSITION) / len(excess)
    shape = 2 - excess.mean() / (excess.mean() - 2 * (excess * beyond).mean())
    is_dominated = _DOMINANT * np.sum((top / top[-1]) ** (2 * moment)) < 1
    if not (shape - 2 / len(excess) ** 0.5 > 1 / (2 * moment) and is_dominated):
        return None
    return (
        f"The Monte Carlo error cannot be trusted: the simulated score is heavy-tailed, with "
        f"moments up to about order {1 / shape:.1f}, where the error needs order {2 * moment}. The "
        "result may be many stated errors off, and more draws help little. Use "
        'expectation="exact" for a scalar response, or a method that needs no expectation, such as '
        '"bootstrap".'
    )
