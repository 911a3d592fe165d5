"""Minimises a residual's distance from zero, weighted by the inverse of its variance."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from autobias.core.arrays import by_precision
from autobias.core.status import Status, first_status
from autobias.equations.descent import RUNNING, Point, least_squares, minimise
from autobias.indirect.bridges import Bridge
from autobias.indirect.variances import Observed
from autobias.inference.targets import Target
from autobias.likelihood.constraints import Box
from autobias.numerics.linalg import inner, invert, norm
from autobias.tracing.compiling import compiled


class Problem(eqx.Module):
    """A bridge at the observed statistic. `embed` adds the fixed parameters to the free ones."""

    bridge: Bridge
    observed: Observed
    embed: Target
    box: Box | None

    def residual(self, free: Array) -> Array:
        return self.bridge.residual(self.embed(free), self.observed.s)

    def variance(self, free: Array) -> Array:
        return self.bridge.variance(self.embed(free), self.observed)


def standardiser(variance: Array) -> Array:
    """T with Tᵀ · variance · T = I; NaN if the variance is singular."""
    scale = jax.lax.rsqrt(jnp.diagonal(variance))
    root = jnp.linalg.cholesky(variance * scale * scale[:, None])
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.diag(scale), lower=True)
    return jnp.where(jnp.diagonal(root).min() > by_precision(3e-7, 1e-3), inverse.T, jnp.nan)


class Distance(eqx.Module):
    """The paper's H(θ), with the standardised residual's Jacobian as its extra.

    Attributes:
        transform: Standardises the residual. With None, that is done afresh at each θ.
        probes: For a rough bridge, the moves over which slopes are taken, as columns.
    """

    problem: Problem
    transform: Any
    probes: Any = None

    def standardised(self, free: Array) -> Array:
        problem, transform = self.problem, self.transform
        transform = standardiser(problem.variance(free)) if transform is None else transform
        return problem.residual(free) @ transform

    def __call__(self, free: Array) -> Point:
        if not self.problem.bridge.roughness:
            return least_squares(self.standardised, free)
        moves, box, size = self.probes.T, self.problem.box, len(free)
        if box is not None:
            room = 0.9 * jnp.minimum(free - box.lower, box.upper - free)
            moves = moves * jnp.minimum(1, room / jnp.abs(moves)).min(axis=1, keepdims=True)
        values = jax.lax.map(self.standardised, free + jnp.vstack([moves, -moves, 0 * free]))
        value = values[-1]
        jacobian = jnp.linalg.solve(moves, (values[:size] - values[size:-1]) / 2).T
        return Point(inner(value, value), 2 * value @ jacobian, 2 * jacobian.T @ jacobian, jacobian)


class Match(NamedTuple):
    """The adjusted estimate; `value` is H there. The transform is NaN for a singular variance."""

    theta: Array
    value: Array
    cov: Array
    transform: Array
    probes: Array
    status: Array


def first_probes(start: Array) -> Array:
    """Moves for a rough bridge's slopes, before any standard error is known."""
    return jnp.diag(0.1 * jnp.maximum(jnp.abs(start), 0.1))


def nearby(problem: Problem, start: Array) -> Array:
    """A point a little way from `start`, which may itself be special, as zero often is."""
    step = first_probes(start) @ jnp.cos(jnp.arange(1.0, len(start) + 1))
    return start + (step if problem.box is None else problem.box.shorten(start, step))


def _next_probes(probes: Array, information: Array) -> tuple[Array, Array]:
    """Moves nearer to two standard errors in every direction, and whether these were near that.

    Shorter ones would let the noise of the simulations into the slopes.
    """
    values, directions = jnp.linalg.eigh(probes.T @ information @ probes)
    stretch = jnp.clip(2 * jax.lax.rsqrt(jnp.maximum(values, 1e-30)), 0.2, 4)
    moved = jnp.where(jnp.isfinite(values).all(), probes @ (directions * stretch), probes / 4)
    return moved, jnp.all((stretch > 0.7) & (stretch < 1.4))


@partial(compiled, static_argnames="two_step")
def match(
    problem: Problem, start: Array, caution: Any = 0.0, opening: Any = None, two_step: bool = False
) -> Match:
    """Minimise H, weighting afresh until nothing moves. `opening` standardises the first round.

    A rough or cautious search approaches with the statistics' correlations ignored, since those
    at a poor start can point far astray, and takes few steps between new weights and probes.
    """
    roughness, close = problem.bridge.roughness, problem.bridge.precision
    size = jax.eval_shape(problem.residual, start).size
    steps, patience, most = (16, 20, 20) if roughness else (100, 4, 2 if two_step else 50)

    def refit(state: tuple[Match, Array, Array]) -> tuple[Match, Array, Array]:
        last, count, approaching = state[0], state[1] + 1, state[2]
        variance = problem.variance(last.theta)
        transform = standardiser(jnp.where(approaching, jnp.diag(variance.diagonal()), variance))
        if opening is not None:
            # Any multiple gives the same estimate, and this one suits the solver's tolerances.
            scaled = opening * jnp.sqrt(size / jnp.trace(opening.T @ variance @ opening))
            transform = jnp.where(count == 1, scaled, transform)
        distance = Distance(problem, transform, last.probes)
        damping = caution * approaching / count**2
        theta, point, ending = minimise(
            distance, last.theta, problem.box, None, steps, roughness, damping
        )
        inverse, finite = invert(point.hessian / 2), ending != Status.NOT_FINITE
        move = norm(theta - last.theta, point.hessian / 2)
        probes, trusted = last.probes, jnp.array(True)
        if roughness:
            # Far from the solution, slopes need a longer base.
            probes, trusted = _next_probes(probes, point.hessian / 2 / (1 + move**2 / 100))
            trusted &= ending == Status.CONVERGED
        settled = (move < close) & trusted
        failing = (ending != Status.CONVERGED) & (count >= patience)
        usable = two_step | (move < max(4 * close, 0.01)) & trusted
        unmatched = (size == len(start)) & (point.value > roughness + by_precision(1e-7, 1e-2))
        status = first_status(
            (jnp.isnan(transform).any(), Status.NOT_FINITE),
            (approaching | (count < 2) | ~(settled | failing | (count >= most)), RUNNING),
            (~finite, Status.NOT_FINITE),
            (unmatched, Status.OUTSIDE),
            ((ending == Status.CONVERGED) & ~usable, Status.NOT_CONVERGED),
            otherwise=ending,
        )
        found = Match(theta, point.value, inverse.matrix, transform, probes, status)
        return found, count, approaching & (move > 3) & (count < most // 2)

    square, running = jnp.eye(len(start)), jnp.int32(RUNNING)
    blank = Match(start, jnp.zeros(()), square, jnp.eye(size), first_probes(start), running)
    state = blank, jnp.int32(0), jnp.asarray(roughness + caution > 0)
    return jax.lax.while_loop(lambda state: state[0].status == RUNNING, refit, state)[0]
