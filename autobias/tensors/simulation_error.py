"""Monte Carlo standard errors, and a test that a sampler matches its log-likelihood."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from autobias.core.errors import ExpectationError
from autobias.expectation.diagnosis import OTHER_ROUTES
from autobias.expectation.rule import Expectation
from autobias.expectation.terms import Terms
from autobias.likelihood.likelihood import Likelihood
from autobias.tensors.adjustments import parameter_bias
from autobias.tensors.moments import Moments
from autobias.tracing.compiling import compiled

_BATCHES = 16
# With 16 batches a sound sampler passes this many standard errors about once in a million.
_ALARM = 8.0


@partial(compiled, static_argnames=("statistic", "order"))
def batch_means(
    statistic: Callable[[Moments], Any],
    likelihood: Likelihood,
    expectation: Expectation,
    phi: Array,
    order: int = 2,
) -> tuple[Any, Any]:
    """The mean and standard error of a statistic, from independent batches of fewer draws."""
    rule: Any = expectation.rule
    draws = max(rule.draws // _BATCHES, 16)

    def add_batch(sums: Any, key: Array) -> tuple[Any, None]:
        batch = replace(expectation, rule=replace(rule, key=key, draws=draws, centre=phi))
        value = statistic(Moments(likelihood, batch, phi, order))
        return jax.tree.map(lambda s, v: s + jnp.stack([v, v * v]) / _BATCHES, sums, value), None

    shapes = jax.eval_shape(lambda: statistic(Moments(likelihood, expectation, phi, order)))
    zeros = jax.tree.map(lambda leaf: jnp.zeros((2, *leaf.shape)), shapes)
    sums, _ = jax.lax.scan(add_batch, zeros, jax.random.split(rule.key, _BATCHES))
    shrink = draws / rule.draws * _BATCHES / (_BATCHES - 1)
    errors = jax.tree.map(lambda s: jnp.sqrt(jnp.maximum(s[1] - s[0] ** 2, 0) * shrink), sums)
    return jax.tree.map(lambda s: s[0], sums), errors


def bias_error(likelihood: Likelihood, expectation: Any, phi: Array) -> Array:
    """The Monte Carlo standard error of the first-order bias, and so of an estimate freed of it."""
    return batch_means(parameter_bias, likelihood, expectation, phi)[1]


def _identities(moments: Moments) -> tuple[Array, Array, Array]:
    def on_block(terms: Terms) -> tuple[Array, Array]:
        score = terms.design.pull(terms.mean(terms.score) * terms.weights)
        return score, terms.design.gram(terms.mean(terms.hessian) * terms.weights)

    score, curvature = moments.total(on_block)
    return score, jnp.diagonal(moments.fisher + curvature), jnp.diagonal(moments.fisher)


def check_sampler(likelihood: Likelihood, expectation: Expectation, phi: Array) -> None:
    """Refuse a sampler under which E[S] or E[SSᵀ + H] is plainly not zero."""
    means, errors = jax.device_get(batch_means(_identities, likelihood, expectation, phi))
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
