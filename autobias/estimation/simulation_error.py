"""Monte Carlo standard errors, and a test that a sampler matches its log-likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from autobias.core import random
from autobias.core.arrays import namespace
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Array, Matrix, Tree, Vector
from autobias.estimation.bound import BoundModel
from autobias.expectation.diagnosis import OTHER_ROUTES
from autobias.expectation.terms import Terms
from autobias.numerics.blocks import add
from autobias.numerics.driver import drive
from autobias.tensors.moments import Moments

_BATCHES = 16
# With 16 batches a sound sampler passes this many standard errors about once in a million.
_ALARM = 8.0


def batch_means(
    bound: BoundModel, statistic: Callable[[Moments], Tree], phi: Vector
) -> tuple[Tree, Tree]:
    """The mean and standard error of a statistic, from independent batches of fewer draws."""
    expectation: Any = bound.expectation
    xp, rule = namespace(phi), expectation.rule
    draws, keys = max(rule.draws // _BATCHES, 16), random.split(rule.key, _BATCHES)

    def powers(index: Array) -> Tree:
        batch = replace(expectation, rule=replace(rule, key=keys[index], draws=draws, centre=phi))
        value = statistic(replace(bound, expectation=batch, differentiable=False).moments(phi))
        return jax.tree.map(lambda v: xp.stack([v, v * v]) / _BATCHES, value)

    def add_batch(state: tuple[Tree, Array], _: None) -> tuple[Tree, Array]:
        return add(state[0], powers(state[1])), state[1] + 1

    sums, _ = drive(add_batch, (powers(0), xp.ones((), int)), done=lambda s: s[1] == _BATCHES)
    shrink = draws / rule.draws * _BATCHES / (_BATCHES - 1)
    errors = jax.tree.map(lambda s: xp.sqrt(xp.maximum(s[1] - s[0] ** 2, 0) * shrink), sums)
    return jax.tree.map(lambda s: s[0], sums), errors


def _identities(moments: Moments) -> tuple[Vector, Vector, Vector]:
    def on_block(terms: Terms) -> tuple[Vector, Matrix]:
        score = terms.design.pull(terms.mean(terms.score) * terms.weights)
        return score, terms.design.gram(terms.mean(terms.hessian) * terms.weights)

    score, curvature = moments.total(on_block)
    return score, (moments.fisher + curvature).diagonal(), moments.fisher.diagonal()


def check_sampler(bound: BoundModel, phi: Vector) -> None:
    """Refuse a sampler under which E[S] or E[SSᵀ + H] is plainly not zero."""
    means, errors = bound.run(batch_means, _identities, phi)
    if not all(np.isfinite(mean).all() for mean in means):
        raise ExpectationError(
            "The log-likelihood or its derivatives are not finite at some of the sampler's draws. "
            "Check that sample and loglik describe the same distribution."
        )
    scales = np.sqrt(means[2]), means[2]
    for mean, error, scale, name in zip(
        means, errors, scales, ("E[S]", "E[SS' + H]"), strict=False
    ):
        if np.any(np.abs(mean) > _ALARM * error + 1e-6 * scale):
            raise ExpectationError(
                f"The sampler does not match the log-likelihood: under its draws {name} is not "
                "zero. Check that both describe the same distribution, with the same "
                f"parametrisation, and that the density is normalised. {OTHER_ROUTES}"
            )
