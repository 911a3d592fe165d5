"""Ways to get from a poor start to somewhere an estimator can begin.

optax takes only the score, and so follows other paths than Newton's method. It is imported when it
is first needed: for a user's solver, or after a damped Newton step.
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

from autobias.batch.mapping import for_samples
from autobias.core.arrays import (
    ahead_of,
    all_finite,
    filled,
    float_type,
    frozen,
    namespace,
    quietly,
    select,
    take,
)
from autobias.core.errors import AutobiasError
from autobias.core.shapes import Array, Count, Responses, Scalar, Theta, Tree, Vector
from autobias.estimation.bound import BoundModel
from autobias.estimation.newton import WARM_START_TOLERANCE, maximise
from autobias.estimation.problem import Problem
from autobias.estimation.sandwich import objective
from autobias.estimation.solution import Solution, controls
from autobias.likelihood.calling import explaining_failure
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.parameters import Layout
from autobias.numerics.driver import drive, only_where
from autobias.numerics.linalg import inner
from autobias.tracing.compiling import compiled
from autobias.tracing.kernel import Kernel
from autobias.tracing.program import trace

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

Departure = Callable[[Likelihood, Responses, Vector], Vector]

_MOST_STEPS = 300
# Two warm starts on one hill differ by less than this in log-likelihood, even if it rises for ever.
_CLEARLY_HIGHER = 0.6
# A change in log-likelihood that a start may be moved by, in up to so many powers of ten.
_FELT = 0.01
_MOST_DECADES = 30
_TOWARDS_THE_BOUND = -0.999
# Where a careful step is looked at.
_SHARES = np.concatenate([[0.0], 2.0 ** np.arange(-10, -4), np.arange(1, 17) / 16])
# Nudges, the boldest last: the share of the way towards zero, and the spread around that point.
_NUDGES = (0.0, 1e-3), (0.0, 0.1), (0.9, 0.03)
_GOLDEN = 0.618034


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


def approach(
    bound: Problem,
    departure: Departure | None,
    y: Responses,
    start: Vector,
    tolerance: Scalar = WARM_START_TOLERANCE,
) -> Solution:
    """Climb to within half a standard error of the maximum, after any `departure` from the start.

    Stopping early matters: where the ML estimate is infinite, the point reached is still moderate.
    """
    likelihood = bound.likelihood
    if departure is not None:
        start = departure(objective(likelihood, y, start), y, start)
    steps = bound.controls.max_steps if bound.kind.most_steps else _MOST_STEPS
    settings = controls()._replace(tolerance=tolerance, max_steps=np.int32(steps))
    return maximise(objective(likelihood, y, start), y, start, settings)


def reconsidered(bound: Problem, y: Responses, start: Vector, first: Solution) -> Solution:
    """The `first` warm start; or, if it met a rough surface, a clearly higher one by another path.

    A long step may cross a valley, as at a pole of a nonlinear mean. The other paths never do. One
    sets out from the start, and one from where L-BFGS leads.
    """
    likelihood = bound.likelihood
    settings = controls(WARM_START_TOLERANCE, _MOST_STEPS)

    def climb(surface: Likelihood, y: Responses, phi: Vector) -> Solution:
        return maximise(surface, y, phi, settings, _to_first_summit)

    def highest(first: Solution, _: None) -> Solution:
        surface, responses, phi = frozen((likelihood, y, start), start)
        starts = namespace(phi).stack([phi, lbfgs(surface, responses, phi)])
        others = for_samples(climb, (surface, responses), (starts,), (), bound.work)
        best = take(others, namespace(phi).where(others.converged, others.loglik, -np.inf).argmax())
        return higher(best, first)

    return only_where(first.has_others, highest, first, None) if likelihood.has_loglik else first


def by_solver(bound: BoundModel, solver: Any) -> Solution:
    """The warm start that a user's optax `solver` leads to."""
    likelihood = objective(bound.likelihood, bound.y, bound.phi)
    start = climb_by(solver, bound.layout, likelihood, bound.y, bound.phi)
    return bound.run(approach, None, bound.y, start)


def _to_first_summit(likelihood: Likelihood, y: Responses, phi: Vector, step: Vector) -> Vector:
    """As much of a step as goes uphill all the way."""
    xp = namespace(phi)
    points = phi + ahead_of(_SHARES, step).astype(phi.dtype) * step
    numbers = likelihood.length * len(likelihood.design.offset)
    heights = for_samples(
        lambda surface, y, point: surface.loglik(point, y),
        (likelihood, y),
        (points,),
        phi.shape[:-1],
        numbers,
    )
    rises = xp.cumprod(heights[..., 1:] >= heights[..., :-1], axis=-1).sum(-1)
    return step * xp.asarray(_SHARES, phi.dtype)[xp.maximum(rises, 1)][..., None]


def higher(found: Solution, first: Solution) -> Solution:
    """The `first` of two warm starts, unless the other is on a clearly higher hill."""
    return select(found.converged & (found.loglik > first.loglik + _CLEARLY_HIGHER), found, first)


@quietly
def clear_of_zero(problem: Problem, y: Responses, start: Vector) -> Vector:
    """`start`, with whatever is as good as on its lower bound raised until the likelihood feels it.

    So near an edge its derivatives are only rounding, and a search would be lost at once.
    """
    likelihood = problem.likelihood
    if (box := likelihood.box) is None:
        return start
    coordinates = likelihood.coordinates
    for j in np.flatnonzero(np.isfinite(box.lower) & problem.free):
        inward = coordinates.inverse[:, j]
        room = coordinates.to_theta(start)[j] - box.lower[j]
        if likelihood.cone is not None:
            room = 1 / np.fmax(1 / room, likelihood.cone.closing(start, -inward))
        here = likelihood.loglik(start, y)
        moved = start
        # First comes a step most of the way to the bound. Only that tells a value near it from one
        # that is as good as infinite, as degrees of freedom may be.
        for multiple in _TOWARDS_THE_BOUND, *10.0 ** np.arange(1, _MOST_DECADES):
            further = start + inward * (room * multiple).astype(start.dtype)
            is_faint = abs(likelihood.loglik(further, y) - here) < _FELT
            if not (is_faint and likelihood.admits(further)):
                start = moved
                break
            moved = further if multiple > 0 else start
    return start


def _uneven(start: Vector) -> Vector:
    """A move of the size of `start`, by multiples of the golden ratio, which differ everywhere."""
    pattern = (np.arange(1, start.shape[-1] + 1) * _GOLDEN) % 1 - 0.5
    return namespace(start).where(start == 0, 1, abs(start)) * pattern


def just_off(problem: Problem, start: Vector) -> Vector:
    """The least nudge, which is enough to leave a kink."""
    return problem.likelihood.advance(start, _NUDGES[0][1] * _uneven(start)).astype(start.dtype)


def nudge(likelihood: Likelihood, y: Responses, start: Vector) -> Vector:
    """Leave a saddle or a flat far-off start: off any symmetry, and as near zero as is allowed."""
    theta = likelihood.coordinates.to_theta(start)
    best = start
    for pull, spread in _NUDGES:
        towards_zero = -pull * theta @ likelihood.coordinates.inverse.T
        candidate = likelihood.advance(start, towards_zero + spread * _uneven(start))
        is_sound = all_finite(*likelihood.observed(candidate, y), lanes=start.ndim - 1)
        best = select(is_sound, candidate, best)
    return best
