"""Climbs by optax, which takes only the score and so follows other paths than Newton's method.

optax is imported when it is first needed: for a user's solver, or after a damped Newton step.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from autobias.core.arrays import filled, float_type, namespace, quietly, select
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Count, Responses, Scalar, Theta, Tree, Vector
from autobias.likelihood.calling import explaining_failure
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.parameters import Layout
from autobias.numerics.driver import drive
from autobias.numerics.linalg import inner
from autobias.tracing.compiling import compiled
from autobias.tracing.flattening import trace
from autobias.tracing.kernel import Kernel

_MOST_HALVINGS = 60
# A climb ends when it gains less than this in log-likelihood. Newton's method does the rest.
_SMALL_GAIN = 1e-2
# L-BFGS may gain that little in so many steps in a row, and a user's solver in so many together.
_MOST_IDLE, _PATIENCE = 3, 50
_MOST_EVALUATIONS = 2000
_MOST_SOLVER_STEPS = 10_000
# The share of the gain that its slope promises which a step must make (Armijo's rule).
_ARMIJO = 1e-4
# Where the surface is not concave along a step, the next is this many times as long.
_ONWARD = 4
# Parameters are padded to a power of two from here on, so that most models share one compilation.
_LEAST_PADDED = 32


@cache
def _quasi_newton(size: int, dtype: np.dtype) -> Kernel:
    """`optax.lbfgs` as a kernel, so that it is kept on disk.

    From the score and φ, and its state as a vector that starts at zero, it gives step and state.
    """
    import optax

    # Its own line search would compile the whole likelihood, for each shape of the data.
    solver = optax.lbfgs(linesearch=None)
    blank = jax.eval_shape(solver.init, jax.ShapeDtypeStruct((size,), dtype))

    def turn(point: Array, flat: Array) -> Array:
        gradient = -point[:size]
        phi = point[size:]
        last, *rest = ravel_pytree(solver.init(phi))[1](flat)
        step, (learnt, *rest) = solver.update(gradient, (last, *rest), phi)
        # A move along which the score has not fallen has no curvature worth remembering.
        is_concave = inner(phi - last.params, gradient - last.updates) > 0
        unlearnt = last._replace(params=phi, updates=gradient)
        memory = select(is_concave | (last.count == 0), learnt, unlearnt)
        return jnp.concatenate([step, ravel_pytree((memory, *rest))[0]])

    lengths = 2 * size, sum(leaf.size for leaf in jax.tree.leaves(blank))
    return Kernel(
        trace(turn, *(jax.ShapeDtypeStruct((n,), dtype) for n in lengths)), widest=1, tuned=False
    )


class _LineSearch(NamedTuple):
    phi: Vector
    loglik: Scalar
    score: Vector
    memory: Float[Array, "*lanes state"]
    step: Vector
    halvings: Count
    idle: Count
    evaluations: Count


def lbfgs(likelihood: Likelihood, y: Responses, start: Vector) -> Vector:
    """Climb by L-BFGS, halving each step until it gains enough."""
    xp = namespace(start)
    q = start.shape[-1]
    size = max(_LEAST_PADDED, 1 << (q - 1).bit_length())
    kernel = _quasi_newton(size, float_type())
    padding = filled(start, 0.0, size - q)

    def step(state: _LineSearch, data: tuple[Likelihood, Responses, Vector]) -> _LineSearch:
        likelihood, y, padding = data
        phi = state.phi + state.step
        loglik, score = likelihood.loglik_and_score(phi, y)
        gain = loglik - state.loglik
        accept = (gain > _ARMIJO * inner(state.step, state.score)) & likelihood.admits(phi)
        accept &= xp.isfinite(loglik + score.sum(-1))
        count = state.evaluations + 1
        stayed = state._replace(step=state.step / 2, halvings=state.halvings + 1, evaluations=count)
        if xp is np and not accept.any():
            return stayed
        point = xp.concatenate([score, padding, phi, padding], -1)
        turned = kernel.at(point, [state.memory[..., None, :]])[..., 0, :]
        is_learnt = (inner(state.step, state.score - score) > 0) | (state.evaluations == 0)
        onward = select(is_learnt, turned[..., :q], _ONWARD * state.step)
        idle = (state.idle + 1) * ~(gain > _SMALL_GAIN)
        moved = _LineSearch(phi, loglik, score, turned[..., size:], onward, 0 * count, idle, count)
        return select(accept, moved, stayed)

    def done(state: _LineSearch) -> Array:
        ended = (state.idle >= _MOST_IDLE) | (state.halvings >= _MOST_HALVINGS)
        return ended | (state.evaluations >= _MOST_EVALUATIONS)

    none = filled(start, 0)
    still = 0 * start
    memory = filled(start, 0.0, kernel.function.argument(1).size)
    state = _LineSearch(start, filled(start, -np.inf), still, memory, still, none, none, none)
    return drive(step, state, (likelihood, y, padding), done).phi


def _loss_and_gradient(likelihood: Likelihood, y: Responses, theta: Theta) -> tuple[Scalar, Theta]:
    """The negative log-likelihood for each observation, which learning rates are made for."""
    xp = namespace(theta)
    coordinates = likelihood.coordinates
    phi = coordinates.from_theta(theta)
    loglik, score = likelihood.loglik_and_score(phi, y)
    is_inside = xp.isfinite(loglik + score.sum()) & likelihood.admits(phi)
    n = likelihood.weights.sum()
    gradient = -score @ coordinates.inverse / n
    return xp.where(is_inside, -loglik / n, np.inf), xp.where(is_inside, gradient, 0)


def _update(
    solver: Any, layout: Layout, evaluate: Callable, state: Tree, theta: Theta, *at_theta: Array
) -> tuple[Theta, Tree]:
    """The solver's step. It sees the user's own pytree, so masks and labels on that work."""

    def shaped(flat: Theta) -> Tree:
        return eqx.filter(layout.unflatten(jnp.asarray(flat)), eqx.is_inexact_array)

    @jax.custom_jvp
    def loss(flat: Theta) -> Scalar:
        return evaluate(flat)[0]

    @loss.defjvp
    def _(primals: tuple[Theta], tangents: tuple[Theta]) -> tuple[Scalar, Scalar]:
        value, gradient = evaluate(*primals)
        return value, jnp.dot(gradient, *tangents)

    value = at_theta[0]
    gradient = shaped(at_theta[1])
    state = solver.init(shaped(theta)) if state is None else state
    extras = {"value": value, "grad": gradient, "value_fn": lambda t: loss(ravel_pytree(t)[0])}
    step, state = solver.update(gradient, state, shaped(theta), **extras)
    return ravel_pytree(step)[0], state


def _eagerly(solver: Any, layout: Layout, evaluate: Callable, *rest: Any) -> tuple[Theta, Tree]:
    """`_update` for a likelihood that runs only in NumPy, which a line search has to call."""

    def on_host(theta: Theta) -> tuple[Scalar, Theta]:
        with jax.disable_jit(False):
            return jax.device_put(evaluate(np.asarray(theta)))

    with jax.disable_jit():
        return _update(solver, layout, on_host, *rest)


@quietly
def climb_by(
    solver: Any, layout: Layout, likelihood: Likelihood, y: Responses, start: Vector
) -> Vector:
    """The highest point on the path of a user's optax transformation."""
    import optax

    if isinstance(solver, optax.MultiSteps):
        solver = solver.gradient_transformation()
    if not isinstance(solver, optax.GradientTransformation):
        raise AutobiasError(
            f"solver must be an optax transformation, such as optax.adam(0.05); got {solver!r}."
        )
    solver = optax.with_extra_args_support(solver)
    evaluate = jax.tree_util.Partial(_loss_and_gradient, likelihood, y)
    update: Callable[..., tuple[Theta, Tree]] = partial(_eagerly, solver, layout)
    if likelihood.is_traceable:
        update = compiled(partial(_update, solver, layout))
    coordinates = likelihood.coordinates
    small = _SMALL_GAIN / likelihood.weights.sum()
    theta = coordinates.to_theta(start)
    state = None
    loss, gradient = evaluate(theta)
    best = theta
    least = loss
    milestone = loss
    idle = 0
    for _ in range(_MOST_SOLVER_STEPS):
        with explaining_failure("The solver", "Its parameters are shaped like init."):
            step, state = update(evaluate, state, theta, loss, gradient)
        step = np.asarray(step) * coordinates.basis.any(axis=1)
        # The solver knows nothing of the parameter space, so a step out of it is shortened.
        for halvings in range(_MOST_HALVINGS):
            moved = theta + step / 2**halvings
            loss, gradient = evaluate(moved)
            if np.isfinite(loss):
                break
        else:
            break
        theta = moved
        if loss < least:
            best = theta
            least = loss
        milestone, idle = (loss, 0) if loss < milestone - small else (milestone, idle + 1)
        if idle == _PATIENCE:
            break
    return coordinates.from_theta(best)
