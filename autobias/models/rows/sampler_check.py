"""Tests a user's sampler against the log-likelihood, before anything is drawn with it.

Under the right sampler a likelihood ratio has a mean of 1. For a small step that is Bartlett's
first two identities, but it also holds across a kink, and with a dropped term in y. Half of the
draws choose the steps that look worst, and the other half test them, so there are only two tests
however many rows and parameters there are. A scalar's whole distribution is compared as well.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import prod
from typing import Any, NamedTuple

import numpy as np

from autobias.core import random
from autobias.core.arrays import float_type, quietly
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Array, AtNodes, ByRow, Predictors, Samples, Tree, Vector
from autobias.estimation.binding import bind
from autobias.estimation.bound import BoundModel
from autobias.estimation.recipe import fixed_values
from autobias.expectation.sampler import UserSampler, derive_sampler
from autobias.expectation.selection import exact_enough, probed_rows
from autobias.expectation.support_search import infer_support, try_support
from autobias.likelihood.clustering import DRAWS, given_draws
from autobias.likelihood.domain import Domain, Listed
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.model import Model

# Draws for all rows together, unless they would take more numbers; and the fewest for one row.
_DRAWS = 2**16
_NUMBERS = 2**21
_FEWEST_DRAWS = 32
# A step, in standard deviations of one row's score. The next is the way to a second point, at
# which this share of the draws is made.
_STEP = 0.1
_ELSEWHERE = 0.25
_SHARE_ELSEWHERE = 4
# A sound sampler passes these many standard errors, plus the second over the number of draws for
# Student's tails, less than once in a million. Misses below the third, relative, are let through.
_ALARM = 6
_FOR_FEW = 32
_SLIGHT = 0.01
# A score is tested only if so many draws differ from its median, as those of a rare event do not.
_FEWEST_EVENTS = 25
# Draws that round to a bound have no finite density. A greater share of them is no accident.
_MOST_LOST = 0.2
# A log-density that falls by this much in one step has met the end of its support.
_FATAL_FALL = 30
_LEVELS = np.array([0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.85, 0.95, 0.99])

_NOT_FINITE = "the log-likelihood or its derivatives are not finite at many of its draws"


class _Verdict(NamedTuple):
    """What is wrong, if anything; and the size of one row's score in each parameter."""

    fault: str | None
    spread: Vector


def _exceeds(values: AtNodes, weights: ByRow, scale: float, lost: float) -> bool:
    """Whether a weighted sum over the rows, of terms with about this scale, has a mean above 0."""
    sums = values @ weights
    error = max(sums.std(), scale * np.linalg.norm(weights)) / len(sums) ** 0.5
    slack = (_SLIGHT * scale + lost) * abs(weights).sum()
    return bool(sums.mean() > (_ALARM + _FOR_FEW / len(sums)) * error + slack)


def _worst_steps(
    score: Array, hessian: Array, is_tested: Array
) -> tuple[tuple[Predictors, ByRow], tuple[Predictors, ByRow]]:
    """For each identity, each row's step along which it fails most, and by how much."""
    square = np.einsum("amr,bmr->rab", score, score) / score.shape[1]
    bend = np.moveaxis(hessian.mean(2), -1, 0)
    size = np.maximum(square.diagonal(0, 1, 2), abs(bend.diagonal(0, 1, 2)))
    scale = np.where(is_tested.T & (size > 0), size**-0.5, 0)
    mean = score.mean(1).T * scale
    gaps, axes = np.linalg.eigh((square + bend) * scale[:, None] * scale[..., None])
    worst = np.arange(len(gaps)), abs(gaps).argmax(1)

    def step(direction: Array) -> Predictors:
        v = direction * scale
        length = np.max([abs(np.einsum("ra,rab,rb->r", v, m, v)) for m in (square, bend)], 0) ** 0.5
        return np.where(length > 0, _STEP * v.T / length, 0)

    return (step(mean), np.linalg.norm(mean, axis=1)), (
        step(axes[worst[0], :, worst[1]]),
        gaps[worst],
    )


def _by_ratios(rows: Likelihood, phi: Vector, y: Samples, is_density: bool) -> _Verdict:
    eta = rows.design.predictors(phi)
    first, second = np.split(y, 2)
    value, score, hessian = rows.at(eta, first, 2)
    is_kept = np.isfinite(value + score.sum(0) + hessian.sum((0, 1)))
    lost = 1 - rows.counted(is_kept, True).mean()
    score, hessian = (np.where(rows.counted(is_kept, False), part, 0) for part in (score, hessian))
    squares = np.einsum("amr,bmr->abr", score, score) / score[0].size
    spread = rows.design.gram(squares).diagonal() ** 0.5
    if lost > _MOST_LOST:
        return _Verdict(_NOT_FINITE, spread)
    events = (score != np.median(score, axis=1, keepdims=True)).sum(1)
    is_free = rows.design.spread(np.eye(rows.size, dtype=phi.dtype)).diagonal().T > 0
    is_tested = is_free & (events >= min(_FEWEST_EVENTS, len(first) / 2))
    here = rows.log_at_nodes(eta, second)

    def ratios(step: Predictors) -> tuple[AtNodes, AtNodes, ByRow]:
        """Those a step up and down; and the rows whose support moves, where a mean is at most 1."""
        steps = (rows.log_at_nodes(eta + side * step.astype(eta.dtype), second) for side in (1, -1))
        gains = np.where(np.isfinite(here) & step.any(0), np.stack(list(steps)) - here, 0)
        is_alive = gains > -_FATAL_FALL
        up, down = np.where(is_alive, np.exp(np.minimum(gains, _FATAL_FALL)), 0)
        return up, down, (~is_alive).sum((0, 1)) > 0

    (step, miss), (other_step, other_miss) = _worst_steps(score, hessian, is_tested)
    up, down, moves = ratios(step)
    if _exceeds(np.where(moves, up - 1, (up - down) / 2), miss, _STEP, lost):
        return _Verdict("under its draws the score's mean is not zero", spread)
    up, down, moves = ratios(other_step)
    if is_density and _exceeds(up + down - 2, other_miss * ~moves, _STEP**2, lost):
        return _Verdict("under its draws the score's variance is not the information", spread)
    return _Verdict(None, spread)


def _is_outside(domain: Domain, y: Samples) -> bool:
    if domain.unbounded_scale:
        return bool(np.isnan(y).any())
    rounded = False if domain.discrete else (y == domain.lower) | (y == domain.upper)
    return not (domain.holds(y) | rounded).all()


def _has_other_quantiles(
    bound: BoundModel, rows: Likelihood, domain: Domain | None, y: Samples
) -> bool:
    """Whether the density, if it can be tabulated, puts its quantiles elsewhere."""
    phi = bound.warm_start
    support = bound.model.support
    with suppress(ExpectationError):
        _, prober, trial = (
            infer_support(rows, phi, None)
            if support is None or domain is None
            else try_support(support, rows, phi, None, domain=domain)
        )
        # A sum of 1 vouches for a table, even of an irregular law. No other does for a support
        # that is inferred without data.
        is_whole = trial.checks.mass < _SLIGHT / 2
        if is_whole or (domain is not None and trial.error <= exact_enough()):
            derived = derive_sampler(prober.expectation(trial), rows, phi)
            levels = np.tile(_LEVELS[:, None], rows.length).astype(y.dtype)
            points = derived.quantiles(rows, phi, levels)[:, None]
            scales = (_LEVELS * (1 - _LEVELS)) ** 0.5
            # At a point mass a level lies between the shares below and up to its quantile.
            sides = (y < points) - levels[:, None], levels[:, None] - (y <= points)
            return any(
                _exceeds(misses, 1.0 * (rows.weights > 0), scale, 0)
                for side in sides
                for misses, scale in zip(side, scales, strict=True)
            )
    return False


def _fault(bound: BoundModel, sampler: UserSampler, domain: Domain | None) -> str | None:
    if not sampler.sample.function.uses(1):
        return "it does not use its key, so every draw is the same"
    phi = bound.warm_start
    pick = probed_rows(bound.likelihood.distinct(), phi)
    rows = bound.likelihood.distinct().rows(pick)
    domain = domain and domain.rows(pick)
    sampler = replace(sampler, domain=domain)
    is_density = not bound.kind.takes_observed
    numbers = prod(rows.response.shape) + len(rows.design.offset) ** 2
    count = min(_DRAWS, _NUMBERS // numbers) // rows.length

    def drawn(phi: Vector, count: int) -> Samples:
        # A fixed key, so that the verdict on a model never varies.
        keys = random.split(np.zeros(2, np.uint32), max(count // 2 * 2, _FEWEST_DRAWS))
        return sampler.draw(rows, phi, keys)

    y = drawn(phi, count)
    if not np.isfinite(y).all() and domain is None:
        return "some of its draws are NaN or infinite"
    fault, spread = _by_ratios(rows, phi, y, is_density)
    if fault:
        return fault
    if domain is not None and _is_outside(domain, y):
        return f"some of its draws lie outside the support {bound.model.support}"
    is_scalar = not (rows.response.shape or bound.model.joint or isinstance(domain, Listed))
    if is_density and is_scalar and _has_other_quantiles(bound, rows, domain, y):
        return "its draws do not have the density's quantiles"
    # A rate taken for a scale is right at 1, but refits draw elsewhere. One side may be outside the
    # parameter space, so both must fail.
    step = np.where(spread > 0, _ELSEWHERE / (spread * rows.size**0.5), 0).astype(phi.dtype)
    for point in (rows.advance(phi, step), rows.advance(phi, -step)):
        fault = _by_ratios(rows, point, drawn(point, count // _SHARE_ELSEWHERE), is_density).fault
        if fault in (None, _NOT_FINITE):
            return None
    return f"{fault}, at parameters near these"


@quietly
def check_sampler(bound: BoundModel, sampler: UserSampler, domain: Domain | None) -> None:
    """Refuse a sampler that does not draw from the log-likelihood, near the warm start."""
    if fault := _fault(bound, sampler, domain):
        raise ExpectationError(
            f"The sampler does not match the log-likelihood: {fault}. Check that both describe "
            "the same distribution, with the same parametrisation, and that theta is valid. If the "
            "objective is not a density, as a composite likelihood is not, use expectation="
            '"observed"; to draw from another law on purpose, give study a function as source=.'
        )


def given_effects(bound: BoundModel) -> BoundModel:
    """A model with random effects as one of plain rows, whose `x` holds a draw of the effects."""
    model = bound.model

    def with_draws(function: Any, first: Tree, second: Tree, x: Tree) -> Tree:
        return given_draws(function, first, second, x=x)

    loglik, sample = (partial(with_draws, function) for function in (model.loglik, model.sample))
    plain = Model(loglik, model.support, sample, model.constraints, names=model.names)
    x = bound.data.x
    u = np.random.default_rng(0).normal(size=x[DRAWS].shape).astype(float_type())
    theta = bound.layout.unflatten(bound.coordinates.to_theta(bound.warm_start))
    weights = bound.data.weights
    return bind(plain, theta, None, x | {DRAWS: u}, weights=weights, fixed=fixed_values(bound))
