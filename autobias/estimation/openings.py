"""Ways to get from a poor start to somewhere an estimator can begin."""

import jax
import jax.numpy as jnp
from jax import Array

from autobias.estimation.newton import OPENING_TOLERANCE, maximise
from autobias.estimation.problem import Solution, controls
from autobias.estimation.sandwich import objective
from autobias.likelihood.likelihood import Likelihood
from autobias.tracing.compiling import compiled


def approach(likelihood: Likelihood, y: Array, start: Array) -> Solution:
    """Climb to within half a standard error of the maximum.

    Stopping early matters: where the ML estimate is infinite, the point reached is still moderate.
    """
    return maximise(objective(likelihood, y, start), y, start, controls(OPENING_TOLERANCE, 300))


def by_newton(likelihood: Likelihood, y: Array, start: Array) -> Array:
    return approach(likelihood, y, start).phi


def unchanged(likelihood: Likelihood, y: Array, start: Array) -> Array:
    return start


@compiled
def _nudge(likelihood: Likelihood, y: Array, start: Array) -> Array:
    """A nearby point off any symmetry, pulled towards zero as far as the likelihood allows."""
    theta = likelihood.coordinates.to_theta(start)
    # Rounded multiples of the golden ratio: fixed, and different for every parameter.
    pattern = (jnp.arange(1, len(start) + 1) * 0.618034) % 1 - 0.5
    size = jnp.where(start == 0, 1, jnp.abs(start))
    best = start
    for pull, spread in ((0.0, 1e-3), (0.0, 0.1), (0.9, 0.03)):
        towards_zero = likelihood.coordinates.inverse @ (-pull * theta)
        candidate = likelihood.advance(start, towards_zero + spread * size * pattern)
        best = jnp.where(jnp.isfinite(likelihood.loglik(candidate, y)), candidate, best)
    return best


def by_nudging(likelihood: Likelihood, y: Array, start: Array) -> Array:
    """Leave a saddle, or a start so far out that the likelihood is flat."""
    return by_newton(likelihood, y, _nudge(objective(likelihood, y, start), y, start))


@compiled
def _lbfgs(likelihood: Likelihood, y: Array, start: Array) -> Array:
    import optax  # Slow to import, and needed only when Newton's method has failed.

    def loss(phi: Array) -> Array:
        value = -likelihood.loglik(phi, y)
        return jnp.where(jnp.isfinite(value) & likelihood.admits(phi), value, jnp.inf)

    search = optax.scale_by_backtracking_linesearch(60, decrease_factor=0.5, increase_factor=4.0)
    solver = optax.lbfgs(linesearch=search)

    def iterate(
        state: tuple[Array, optax.OptState, Array, Array],
    ) -> tuple[Array, optax.OptState, Array, Array]:
        phi, memory, idle, count = state
        loglik, score = likelihood.loglik_and_score(phi, y)
        step, memory = solver.update(-score, memory, phi, value=-loglik, grad=-score, value_fn=loss)
        gain = -loglik - loss(phi + step)
        return (
            jnp.where(gain > 0, phi + step, phi),
            memory,
            jnp.where(gain > 1e-2, 0, idle + 1),
            count + 1,
        )

    state = (start, solver.init(start), jnp.array(0), jnp.array(0))
    return jax.lax.while_loop(lambda s: (s[2] < 3) & (s[3] < 500), iterate, state)[0]


def by_lbfgs(likelihood: Likelihood, y: Array, start: Array) -> Array:
    """Climb by line searches, which follow another path than Newton's method."""
    return by_newton(likelihood, y, _lbfgs(objective(likelihood, y, start), y, start))
