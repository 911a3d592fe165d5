"""Minimises a residual's distance from zero, weighted by the inverse of its variance.

A match that fails, or whose bridge's rule proves inexact, is tried again.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import by_precision, is_traced
from autobias.core.errors import AutobiasError, ExpectationError
from autobias.core.shapes import Count, Flag, Matrix, Scalar, Theta, Vector
from autobias.core.status import RUNNING, Status, first_status
from autobias.estimation.descent import (
    TIMID_TRIES,
    Moves,
    Quadratic,
    least_squares,
    lowest,
    minimise,
    with_jacobian,
)
from autobias.estimation.method_of_moments import flag_discontinuities
from autobias.indirect.bridges import Bridge
from autobias.indirect.statistics import Intermediate, read_matrix
from autobias.inference.targets import Target
from autobias.likelihood.parameters import Box
from autobias.numerics.driver import drive, is_ended
from autobias.numerics.linalg import invert, norm
from autobias.numerics.retry import Remedy, retry
from autobias.results.estimates import concrete
from autobias.tracing.compiling import compiled

# Steps in a round, rounds in which they may fail, and rounds in all.
_SMOOTH_BUDGET, _ROUGH_BUDGET = (100, 4, 50), (16, 20, 20)
# In standard errors: a search that still moves this far is approaching, and one that runs out of
# rounds is usable if it moves this little.
_FAR, _NEAR = 3, 0.01
# From this round on, a move that undoes this share of the last is shortened, but to no less.
_FIRST_RELAXED, _SWING, _LEAST_SHARE = 4, 0.5, 0.05
# Probes should be this many standard errors long. They are stretched by a factor within these
# bounds, and trusted if it is within those.
_PROBE_LENGTH, _STRETCH, _TRUSTED_STRETCH = 2, (0.2, 4), (0.7, 1.4)
_FIRST_PROBE = 0.1
_SHARE_OF_ROOM = 0.9
_MOST_NEW_RULES = 3
# A variance with a unit diagonal is singular below this entry of its Cholesky factor, by
# precision.
_SINGULAR = 3e-7, 1e-3
# Stands for a curvature that is not positive.
_FLAT = 1e-30
# The squared move, in standard errors, that doubles the probes' squared length.
_FAR_SQUARED = 100
# With no statistic to spare, the least H of a match that is not exact, by precision.
_MATCHED = 1e-7, 1e-2


class Matching(eqx.Module):
    """A bridge at the observed statistic. `embed` adds the fixed parameters to the free ones.

    Attributes:
        centre: In a bootstrap sample, the residual's mean at the estimate that is being resampled.
    """

    bridge: Bridge
    observed: Intermediate
    embed: Target
    box: Box | None
    centre: Vector | None = None

    def residual(self, free: Vector) -> Vector:
        residual = self.bridge.residual(self.embed(free), self.observed.s)
        return residual if self.centre is None else residual - self.centre

    def variance(self, free: Vector) -> Matrix:
        return self.bridge.variance(self.embed(free), self.observed)

    def slopes(self, free: Vector) -> tuple[Matrix, Matrix]:
        """What standardises the residual here, and the Jacobian in those units."""
        transform = standardiser(self.variance(free))
        return transform, transform.T @ jax.jacfwd(self.residual)(free)


def standardiser(variance: Matrix) -> Matrix:
    """T with Tᵀ · variance · T = I; NaN if the variance is singular."""
    scale = jax.lax.rsqrt(jnp.diagonal(variance))
    root = jnp.linalg.cholesky(variance * scale * scale[:, None])
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.diag(scale), lower=True)
    return jnp.where(jnp.diagonal(root).min() > by_precision(*_SINGULAR), inverse.T, jnp.nan)


class Distance(eqx.Module):
    """The paper's H(θ), with the standardised residual's Jacobian as its extra.

    Attributes:
        transform: Standardises the residual. With None, that is done afresh at each θ.
        probes: For a rough bridge, the moves over which slopes are taken, as columns.
    """

    matching: Matching
    transform: Matrix | None
    probes: Matrix | None = None

    @property
    def roughness(self) -> float:
        return self.matching.bridge.roughness

    def standardised(self, free: Vector) -> Vector:
        matching = self.matching
        transform = self.transform
        transform = standardiser(matching.variance(free)) if transform is None else transform
        return matching.residual(free) @ transform

    def __call__(self, free: Vector) -> Quadratic:
        if not self.roughness:
            return least_squares(*with_jacobian(self.standardised, free))
        assert self.probes is not None
        moves = self.probes.T
        box = self.matching.box
        size = len(free)
        if box is not None:
            room = _SHARE_OF_ROOM * jnp.minimum(free - box.lower, box.upper - free)
            moves = moves * jnp.minimum(1, room / jnp.abs(moves)).min(axis=1, keepdims=True)
        values = jax.lax.map(self.standardised, free + jnp.vstack([moves, -moves, 0 * free]))
        jacobian = jnp.linalg.solve(moves, (values[:size] - values[size:-1]) / 2).T
        return least_squares(values[-1], jacobian)


class Match(NamedTuple):
    """The adjusted estimate; `value` is H there. The transform is NaN for a singular variance."""

    theta: Vector
    value: Scalar
    cov: Matrix
    transform: Matrix
    probes: Matrix
    status: Count
    rounds: Count
    approaching: Flag

    @property
    def converged(self) -> Flag:
        return self.status == Status.CONVERGED


def first_probes(start: Vector) -> Matrix:
    """Moves for a rough bridge's slopes, before any standard error is known."""
    return jnp.diag(_FIRST_PROBE * jnp.maximum(jnp.abs(start), _FIRST_PROBE))


def _next_probes(probes: Matrix, information: Matrix) -> tuple[Matrix, Flag]:
    """Moves nearer to two standard errors in every direction, and whether these were near that.

    Shorter ones would let the noise of the simulations into the slopes.
    """
    values, directions = jnp.linalg.eigh(probes.T @ information @ probes)
    stretch = jnp.clip(_PROBE_LENGTH * jax.lax.rsqrt(jnp.maximum(values, _FLAT)), *_STRETCH)
    moved = jnp.where(jnp.isfinite(values).all(), probes @ (directions * stretch), probes / 4)
    return moved, jnp.all((stretch > _TRUSTED_STRETCH[0]) & (stretch < _TRUSTED_STRETCH[1]))


class _Weighting(NamedTuple):
    """Where the weights are taken, how far the last minimum was from there, and the share gone."""

    centre: Vector
    gap: Vector
    share: Scalar

    def after(self, theta: Vector, metric: Matrix, may_relax: Flag) -> "_Weighting":
        """The minimum `theta` itself, unless the minima swing to and fro about the fixed point.

        The share of the way that would still them is Aitken's (Irons and Tuck, 1969).
        """
        gap = theta - self.centre
        change = gap - self.gap
        swings = gap @ metric @ self.gap < -_SWING * self.gap @ metric @ self.gap
        share = -self.share * (self.gap @ metric @ change) / (change @ metric @ change)
        is_relaxed = may_relax & (swings | (self.share < 1)) & (share > 0)
        share = jnp.where(is_relaxed, jnp.clip(share, _LEAST_SHARE, 1), 1)
        return _Weighting(jnp.where(is_relaxed, self.centre + share * gap, theta), gap, share)


@partial(compiled, static_argnames="two_step")
def match(
    matching: Matching,
    start: Vector,
    caution: Scalar = 0.0,
    warm_start: Matrix | None = None,
    two_step: bool = False,
) -> Match:
    """Minimise H, weighting afresh until nothing moves. `warm_start` standardises the first round.

    A rough or cautious search approaches with the statistics' correlations ignored, since those
    at a poor start can point far astray, and takes few steps between new weights and probes.
    """
    roughness = matching.bridge.roughness
    close = matching.bridge.precision
    size = jax.eval_shape(matching.residual, start).size
    steps, patience, most = _ROUGH_BUDGET if roughness else _SMOOTH_BUDGET
    most = 2 if two_step else most

    def refit(state: tuple[Match, _Weighting], _: None) -> tuple[Match, _Weighting]:
        last, weighting = state
        count = last.rounds + 1
        approaching = last.approaching
        variance = matching.variance(weighting.centre)
        transform = standardiser(jnp.where(approaching, jnp.diag(variance.diagonal()), variance))
        if warm_start is not None:
            # Any multiple gives the same estimate, and this one suits the solver's tolerances.
            scaled = warm_start * jnp.sqrt(size / jnp.trace(warm_start.T @ variance @ warm_start))
            transform = jnp.where(count == 1, scaled, transform)
        distance = Distance(matching, transform, last.probes)
        damping = caution * approaching / count**2
        theta, point, ending = minimise(
            distance, last.theta, Moves(matching.box), steps, roughness=roughness, caution=damping
        )
        cov = invert(point.hessian / 2).matrix
        finite = ending != Status.NOT_FINITE
        move = norm(theta - weighting.centre, point.hessian / 2)
        probes = last.probes
        trusted = jnp.array(True)
        if roughness:
            # Far from the solution, slopes need a longer base.
            probes, trusted = _next_probes(probes, point.hessian / 2 / (1 + move**2 / _FAR_SQUARED))
            trusted &= ending == Status.CONVERGED
        settled = (move < close) & trusted
        failing = (ending != Status.CONVERGED) & (count >= patience)
        usable = two_step | (move < max(4 * close, _NEAR)) & trusted
        unmatched = (size == len(start)) & (point.value > roughness + by_precision(*_MATCHED))
        status = first_status(
            (jnp.isnan(transform).any(), Status.NOT_FINITE),
            (approaching | (count < 2) | ~(settled | failing | (count >= most)), RUNNING),
            (~finite, Status.NOT_FINITE),
            (unmatched, Status.OUTSIDE),
            ((ending == Status.CONVERGED) & ~usable, Status.NOT_CONVERGED),
            otherwise=ending,
        )
        weighting = weighting.after(theta, point.hessian, count >= _FIRST_RELAXED)
        approaching &= (move > _FAR) & (count < most // 2)
        found = Match(theta, point.value, cov, transform, probes, status, count, approaching)
        return found, weighting

    blank = start, jnp.zeros(()), jnp.eye(len(start)), jnp.eye(size), first_probes(start)
    first = Match(*blank, jnp.int32(RUNNING), 0, jnp.asarray(roughness + caution > 0))
    weighting = _Weighting(start, 0 * start, jnp.ones((), start.dtype))
    return drive(refit, (first, weighting), done=lambda state: is_ended(state[0]))[0]


@partial(compiled, static_argnames="method")
def match_moments(
    matching: Matching, start: Vector, warm_start: Matrix | None, method: str
) -> Match:
    """The GMM estimate by one of `gmm`'s methods."""
    found = match(matching, start, 0.0, warm_start, two_step=method != "iterated")
    if method == "continuous":
        theta, point, status = minimise(Distance(matching, None), found.theta, Moves(matching.box))
        status = jnp.where(found.converged, status, found.status)
        found = found._replace(theta=theta, value=point.value, status=status)
    theta = found.theta
    embed = matching.embed
    transform, jacobian = matching.slopes(theta)
    residual = matching.residual(theta) @ transform
    cov = invert(jacobian.T @ jacobian).matrix
    # On the way to an infinite root an equation shrinks, but so does its spread.
    is_rootless = (residual.size == len(start)) & (residual @ residual > _NEAR)
    status = jnp.where(found.converged & is_rootless, Status.NOT_CONVERGED, found.status)
    status = flag_discontinuities(matching.observed.equations, theta, cov, status, embed)  # type: ignore[arg-type]
    return found._replace(cov=cov, status=status)


def first_transform(first_weight: Any, size: int, unknowns: int) -> Matrix | None:
    """What standardises the equations in GMM's first step."""
    if size == unknowns:
        # With no equation to spare the weights do not matter, and the identity may be badly scaled.
        return None
    if first_weight is None:
        return np.eye(size)
    root = concrete(jnp.linalg.cholesky(read_matrix(first_weight, size, "first_weight")))
    if not is_traced(root) and not np.isfinite(root).all():
        raise AutobiasError("The weight matrix first_weight must be positive definite.")
    return root


class CheckedMatch(NamedTuple):
    """A search from `start`, and whether the bridge is `inexact` where it ended."""

    matching: Matching
    start: Vector
    found: Match
    inexact: Flag

    def accepted(self) -> "CheckedMatch":
        """This attempt, unless it converged with a bridge that cannot be trusted."""
        if self.inexact and self.found.converged:
            raise ExpectationError(
                "The expectation of the naive estimating function could not be made exact. It may "
                "have a step in y or no finite mean, or the true model may be far from the data. "
                "Give simulate= instead."
            )
        return self


def checked(matching: Matching, start: Vector, found: Match) -> CheckedMatch:
    """Check the bridge where a search ended. In a trace, where nothing is retried, by a status."""
    theta = matching.embed(found.theta)
    s = matching.observed.s
    exact = matching.bridge.is_exact(theta, s, found.transform)
    if not is_traced(exact):
        return CheckedMatch(matching, start, found, not exact)
    status = first_status((~exact, Status.INEXACT), otherwise=found.status)
    return CheckedMatch(matching, start, found._replace(status=status), False)


def _search(matching: Matching, start: Vector) -> CheckedMatch:
    """Bold steps first. They can leap over a pole of the bridge, so on failure try timid ones."""
    spare = len(matching.observed.s) - len(start)
    return checked(
        matching, start, lowest(match, matching, start, spare, matching.box, TIMID_TRIES)
    )


def match_exactly(
    matching: Matching, start: Vector, derive: Callable[[Theta], Bridge]
) -> CheckedMatch:
    """Match, and where the rule chosen at the start fails at the end, choose again from there."""

    def needed(last: CheckedMatch) -> Flag:
        return last.inexact and last.found.status != Status.NOT_FINITE

    def with_new_rule(refinements: int, _: Any, last: CheckedMatch) -> CheckedMatch:
        # A search that ran away says nothing about where the rule is needed.
        ran_away = not last.found.converged
        start = last.start if ran_away else last.found.theta
        fresh = derive(matching.embed(start))
        *_, finest = fresh, *islice(fresh.refinements(), refinements + ran_away)
        return _search(replace(matching, bridge=finest), start)

    remedies = [Remedy(needed, partial(with_new_rule, count)) for count in range(_MOST_NEW_RULES)]
    return retry(_search(matching, start), remedies).accepted()
