"""Solves many scalar equations at once, each of which falls through zero as its own unknown rises.

Each takes Newton or secant steps inside a radius of its own, which halves when a step crosses the
root and doubles when steps keep reaching it. Nothing is bracketed, so the equations may depend a
little on each other's unknowns.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from autobias.core.arrays import by_precision, filled
from autobias.core.shapes import Array, Count, Scalar, Tree
from autobias.core.status import RUNNING, Status, first_status
from autobias.numerics.driver import drive

Each: TypeAlias = Float[Array, "*lanes equations"]
Marks: TypeAlias = Bool[Array, "*lanes equations"]
# The equations' values, their information, and whatever else the caller wants of the last point.
Evaluate = Callable[[Any, Each], tuple[Each, Each, Tree]]

_MOST_STEPS = 100
_MOST_IDLE = 3
# In standard errors: the first radius, and a step that is short enough to cross a root by noise.
_RADIUS, _SHORT = 3.0, 0.1
# A secant's slope is kept within these multiples of the information.
_LEAST_RATIO, _MOST_RATIO = 0.2, 10.0
# On the way to a root at infinity, each step is at least this share of the last, and the
# information at most this share. It must not fall by the last factor at once, lest it underflow.
_CREEPING, _COLLAPSE = 0.6, 1e-30
# No gain is left on that way below this squared step, by precision.
_SPENT = 1e-13, 1e-7
# A step is idle unless it leaves this share of the least so far. Idle steps this short have met
# rounding, by precision.
_PROGRESS = 0.7
_NOISE_FLOOR = 1e-5, 2e-2


class Guess(NamedTuple):
    """Where a search begins, and what it leaves for the next.

    Attributes:
        ratio: Each equation's slope over its information.
        infinite: Where the root is at infinity, and `point` so far out that no gain is left.
    """

    point: Each
    ratio: Each
    infinite: Marks


class Search(NamedTuple):
    """`extra` belongs to `guess.point`, from which `newton` is the plain step."""

    guess: Guess
    value: Each
    information: Each
    newton: Each
    step: Each
    radius: Each
    crossed: Marks
    least: Scalar
    goal: Scalar
    idle: Count
    evaluations: Count
    status: Count
    extra: Tree


def solve_each(
    evaluate: Evaluate, guess: Guess, data: Tree, tolerance: float, share: float, is_exact: bool
) -> Search:
    """Search on the host until every step is below `tolerance` standard errors.

    Args:
        evaluate: Called as `evaluate(data, point)`.
        guess: The start. Where the equations are not finite there, it is drawn towards zero.
        data: As for `drive`.
        tolerance: Rounding may stop the search short of it.
        share: Steps that are this share of the first are short enough too. With none, the guess is
            not from an earlier search.
        is_exact: Whether the information is minus the slope. Only then may a root be infinite.
    """

    def advance(last: Search, data: Tree) -> Search:
        point, ratio, infinite = last.guess
        moved = last.guess.point + last.step
        value, size, extra = evaluate(data, moved)
        is_new = np.isnan(last.value)
        before = last.information
        taken = np.isfinite(value + size) & ~(abs(size) < _COLLAPSE * abs(before))
        if not is_exact:
            secant = 2 * (last.value - value) / (last.step * (size + before))
            is_known = np.isfinite(secant) & taken
            ratio = np.where(is_known, np.clip(secant, _LEAST_RATIO, _MOST_RATIO), ratio)
        is_flat = value == 0
        newton = np.where(is_flat, 0, value / np.maximum(size * ratio, 0))
        length = np.where(is_flat, 0, abs(value) / np.maximum(size, 0) ** 0.5)

        is_long = abs(last.step) >= last.radius
        crossed = value * last.value < 0
        crossed &= is_long | (last.step**2 * np.maximum(size, before) > _SHORT**2)
        radius = last.radius * np.where(is_long & ~last.crossed, 2, 1)
        radius = np.where(crossed | ~taken, abs(last.step) / 2, radius)
        if is_new.any():
            sizes = np.where(taken, abs(size), 0)
            typical = np.maximum(sizes, sizes.mean(-1, keepdims=True))
            radius = np.where(is_new, _RADIUS / np.where(typical > 0, typical, 1) ** 0.5, radius)
        step = newton
        if is_exact:
            creeps = (newton / last.newton > _CREEPING) & (size < _CREEPING * before)
            step = newton * np.where(creeps, 2 * np.maximum(last.step / last.newton, 0.5), 1)
            is_spent = length**2 < by_precision(*_SPENT) * np.where(infinite, 10, 1)
            infinite = taken & is_spent & (infinite | creeps | (size == 0))
            step = np.where(infinite, 0, step)
            length = np.where(infinite, 0, length)
        step = np.where(taken, np.clip(step, -radius, radius), last.step / 2)

        worst = np.where(taken, length, np.inf).max(-1)
        is_first = last.evaluations == 0
        count = last.evaluations + 1
        goal = np.where(is_first, np.fmax(tolerance, share * np.minimum(worst, 1)), last.goal)
        idle = (last.idle + 1) * ~(worst < _PROGRESS * last.least)
        at_floor = (idle >= _MOST_IDLE) & (worst < by_precision(*_NOISE_FLOOR))
        # Only a second point tells a root from a place far out on the way to an infinite one.
        is_settled = (worst < goal) & (~is_first | bool(share) | (not is_exact))
        status = first_status(
            (is_settled | at_floor, Status.CONVERGED),
            ((count >= _MOST_STEPS) | (~taken & (step == 0)).all(-1), Status.NOT_CONVERGED),
            otherwise=RUNNING,
        )
        new = moved, value, size, newton
        old = point, last.value, before, last.newton
        point, *found = new if taken.all() else map(np.where, [taken] * 4, new, old)
        counts = np.minimum(worst, last.least), goal[()], idle, count, status
        rest: list[Any] = [*found, step, radius, crossed | ~taken, *counts, extra]
        return Search(Guess(point, ratio, infinite), *rest)

    start = guess.point
    none = filled(guess.point, 0)
    blank = np.full_like(start, np.nan)
    far = filled(start, np.inf)
    marks: list[Any] = [blank, blank, blank, start, blank, np.zeros(start.shape, bool)]
    counts: list[Any] = [far, far, none, none, none + RUNNING, None]
    origin = guess._replace(point=np.zeros_like(start))
    return drive(advance, Search(origin, *(marks + counts)), data)
