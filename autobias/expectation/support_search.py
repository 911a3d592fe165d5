"""Infers the support of a scalar response from its log-likelihood and its data."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from autobias.core.arrays import quietly
from autobias.core.errors import ExpectationError
from autobias.core.shapes import Responses, Vector
from autobias.expectation import diagnosis
from autobias.expectation.pieces import is_several
from autobias.expectation.rule import Expectation
from autobias.expectation.sampler import derive_sampler
from autobias.expectation.selection import Prober, Trial, disagreement, exact_enough, probed_rows
from autobias.expectation.vectors import enumerated
from autobias.likelihood import support as supports
from autobias.likelihood.domain import Domain, resolve
from autobias.likelihood.likelihood import Likelihood
from autobias.likelihood.support import Support
from autobias.numerics.blocks import these_rows

# Categories are tried up to so many past the top response, or these many where there are none.
_UNSEEN = 3
_LABELS_WITHOUT_DATA = 12
_GRADES_WITHOUT_DATA = 7
_MOST_CATEGORIES = 32
# Responses at which the function is tried, and the parts of the line that they lie in.
_NEGATIVE = slice(0, 4)
_INSIDE_UNIT = slice(4, 7)
_ABOVE_ONE = slice(7, None)
_TEST_POINTS = np.array([-100.5, -2.5, -0.7, -1e-3, 1e-3, 0.37, 0.91, 1.01, 2.5, 30.5, 1000.5])
# A law is its own mirror image if the score at these quantiles, taken backwards, is the same to
# this share of its size. The middle one is the median.
_MIRRORED_LEVELS = np.array([0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95])
_MIRRORED = 1e-2
# Rounded data lie within this share of a cell from their grid, and span fewer cells than so many.
_ON_THE_GRID, _FINEST = 1e-3, 10**6
# The grid goes on for about so many of the data's ranges at each end.
_SPARE = 4
# With a spread of so many cells, sums over the grid equal integrals.
_FINE = 3


class Choice(NamedTuple):
    """A support with its best rule."""

    support: Support
    prober: Prober
    trial: Trial


class AmbiguousSupportError(ExpectationError):
    """Two supports both pass. Expectations may `agree`; draws do not."""

    choice: Choice
    agree: bool


def try_support(
    support: Support,
    likelihood: Likelihood,
    phi: Vector,
    y: Responses | None,
    nodes: int = 0,
    thorough: bool = True,
    domain: Domain | None = None,
) -> Choice:
    """Find the best rule for one support. Bounds that depend on x must come as a `domain`."""
    domain = domain or resolve(support, None, 1 if likelihood.identical else likelihood.length)
    prober = Prober(likelihood, domain, phi, y)
    return Choice(support, prober, prober.with_pieces_checked(prober.best(nodes, thorough)))


def _continuous(likelihood: Likelihood, phi: Vector, seen: np.ndarray) -> Iterator[Support]:
    """The candidates that hold the data and on which the function is defined, widest first."""
    if np.issubdtype(likelihood.response.dtype, np.integer):
        return
    first = likelihood.rows(these_rows(slice(8)))
    values = first.log_at_nodes(first.design.predictors(phi), _TEST_POINTS[:, None])
    defined = np.isfinite(values).sum(axis=1) > 0
    negative = np.any(seen <= 0)
    beyond = np.any(seen >= 1)
    if defined[_NEGATIVE].any() or np.any(seen < 0):
        yield supports.real
    # A density that stops short of 1 does so at an end of its own, which may move past it.
    is_open = defined[_ABOVE_ONE].any() or not defined[_INSIDE_UNIT][-1]
    if not negative and (is_open or (np.any(seen % 1 != 0) and beyond)):
        yield supports.positive
    if not negative and not beyond and defined[_INSIDE_UNIT].any():
        yield supports.unit_interval


def _discrete(likelihood: Likelihood, seen: np.ndarray) -> Iterator[Support]:
    """The candidates that hold the data, narrowest first."""
    if np.any(seen < 0) or np.any(seen % 1 != 0):
        return
    top = int(seen.max(initial=1))
    if top == 1:
        yield supports.binary
    as_labels = np.issubdtype(likelihood.response.dtype, np.integer)
    if not as_labels:
        yield supports.counts
    # The top categories may not have been seen.
    without_data = _LABELS_WITHOUT_DATA if as_labels else _GRADES_WITHOUT_DATA
    last = min(top + _UNSEEN if len(seen) else without_data, _MOST_CATEGORIES)
    for k in range(max(3, top + 1), max(last, top + 1 if as_labels else 0) + 1):
        yield supports.categorical(k) if as_labels else supports.integers(0, k - 1)
    if seen.min(initial=1) >= 1:
        yield supports.integers(1, top) if as_labels and top > 1 else supports.integers(1)


@quietly
def _fold(choice: Choice, likelihood: Likelihood, y: Responses) -> float | None:
    """A point about which the law is symmetric whatever θ, if the data are all on one side."""
    prober = choice.prober
    rows = prober.rows
    expectation = replace(prober.probed, rule=choice.trial.rule)
    levels = np.tile(_MIRRORED_LEVELS[:, None], rows.length).astype(y.dtype)
    points = derive_sampler(expectation, rows, prober.phi).quantiles(rows, prober.phi, levels)
    median = points[len(points) // 2]
    pick = probed_rows(likelihood.distinct(), prober.phi)
    gaps = likelihood.rows(pick).counted(pick(y, -1) - median)
    if (gaps > 0).any() and (gaps < 0).any():
        return None
    score = np.delete(
        rows.at(rows.design.predictors(prober.phi), points, 1)[1], len(points) // 2, 1
    )
    is_even = abs(score - score[:, ::-1]) <= _MIRRORED * abs(score).max(1, keepdims=True)
    return float(median[0].round(3)) + 0 if rows.counted(is_even, True).all() else None


def _logs_a_difference(likelihood: Likelihood) -> bool:
    """Whether the function takes the logarithm of a difference of two terms in y."""
    program = likelihood.kernel.function.program
    of_y = program.downstream(likelihood.kernel.pieces)
    differences = {
        op.outputs for op in program.operations if op.name == "sub" and of_y >= {*op.inputs}
    }
    return any(op.name == "log" and op.inputs in differences for op in program.operations)


@quietly
def rounded(
    choice: Choice, likelihood: Likelihood, phi: Vector, y: Responses | None
) -> tuple[Support, Expectation] | None:
    """The grid of rounded data, where a supposed density is the probability of each one's cell.

    Its integral is then the cell's width, and the data are whole numbers of such widths apart.
    """
    trial = choice.trial
    if (
        y is None
        or choice.support.discrete
        or (trial.normalised and not _logs_a_difference(likelihood))
    ):
        return None
    seen = y[likelihood.weights > 0].astype(float)
    low = seen.min()
    cells = (seen - low) / np.exp(float(np.median(trial.log_mass)))
    top = cells.max().round()
    if not (0 < top < _FINEST and abs(cells - cells.round()).max() < _ON_THE_GRID):
        return None
    width = np.ptp(seen) / top
    spare = min(_SPARE * (top + _SPARE), (supports.MOST_OUTCOMES - top - 1) // 2)
    if spare > 0:
        values = (low + width * np.arange(-spare, top + spare + 1)).round(12)
        grid = replace(supports.outcomes(values), listed=tuple(values.tolist()))
        with suppress(ExpectationError):
            if (found := enumerated(grid, likelihood, phi, y)) and found[1].normalised:
                return found
    if trial.normalised or not _logs_a_difference(likelihood):
        return None
    error = AmbiguousSupportError(
        f"The log-likelihood is that of data rounded to {width:g}, on a grid that is too long to "
        "list. Give Model(loglik, support=ab.support.real, sample=), with a sampler that rounds."
    )
    error.choice = choice
    error.agree = bool(seen.std() > _FINE * width)
    raise error


def infer_support(
    likelihood: Likelihood, phi: Vector, y: Responses | None, nodes: int = 0
) -> Choice:
    """The widest continuous candidate that passes, or else the narrowest discrete one.

    One on which the density sums to 1 comes before any that needs a dropped constant.
    """
    seen = np.zeros(0) if y is None else y[likelihood.weights > 0]
    tried: list[Choice] = []

    def first_passing(candidates: list[Support], thorough: bool) -> Choice | None:
        for support in candidates:
            tried.append(try_support(support, likelihood, phi, y, nodes, thorough))
            choice = tried[-1]
            if choice.trial.error <= exact_enough() or (
                thorough and diagnosis.is_tolerable(choice.prober, choice.trial)
            ):
                return choice
        return None

    def normalised_among(candidates: list[Support], thorough: bool) -> Choice | None:
        passing = (first_passing([support], thorough) for support in candidates)
        return next((choice for choice in passing if choice and choice.trial.normalised), None)

    def preferred(found: Choice) -> Choice:
        if found.trial.normalised:
            return found
        if found.support.discrete:
            return normalised_among([s for s in discrete if s != found.support], False) or found
        fold = None if y is None else _fold(found, likelihood, y)
        if fold is None and not is_several(found.trial.log_mass).any():
            return found
        narrower = continuous[continuous.index(found.support) + 1 :]
        narrower += [supports.interval(-np.inf, 0)] * bool(len(seen) and seen.max() < 0)
        if (half := normalised_among(narrower, True)) or fold is None:
            return half or found
        error = AmbiguousSupportError(
            f"The density is symmetric about {fold:g} and does not sum to 1, and the data are all "
            "on one side, so the support cannot be inferred. Say which you mean: Model(loglik, "
            f"support=ab.support.{found.support}), or the half, such as support.positive or "
            "support.interval(a, b)."
        )
        error.choice = found
        error.agree = True
        raise error

    discrete = list(_discrete(likelihood, seen))
    found = first_passing(discrete[:1], False) if discrete[:1] == [supports.binary] else None
    if found:
        return preferred(found)
    continuous = list(_continuous(likelihood, phi, seen))
    discrete = [support for support in discrete if support != supports.binary]
    # Small rules settle most cases.
    for thorough in (False, True):
        smooth = first_passing(continuous, thorough)
        rivals = [s for s in discrete if s == supports.counts] if smooth else discrete
        whole = first_passing(rivals, thorough or (smooth is not None and len(seen) > 0))
        if smooth and whole:
            error = AmbiguousSupportError(
                f"The log-likelihood is a valid density both on {whole.support} and on "
                f"{smooth.support}, so the support cannot be inferred. Say which you mean: "
                f"Model(loglik, support=ab.support.{whole.support}) or "
                f"support=ab.support.{smooth.support}."
            )
            error.choice = smooth
            error.agree = disagreement(whole.trial, smooth.trial) <= exact_enough()
            raise error
        if found := smooth or whole:
            return preferred(found)
    if not tried:
        raise ExpectationError(
            "No standard support holds these responses. Give Model(..., support=)."
        )
    for choice in {choice.support: choice for choice in tried}.values():
        if abrupt := diagnosis.abrupt_end(choice.prober):
            raise abrupt
    names = ", ".join(dict.fromkeys(str(choice.support) for choice in tried))
    # A few categories hold too little of any density to tell what is wrong with it.
    standard = [c for c in tried if c.support.upper in (1, np.inf)]
    closest = min(standard or tried, key=lambda c: 0 if c.trial.has_pieces else c.trial.error)
    zeros = ""
    if np.any(seen % 1 != 0) and seen.min() == 0:
        zeros = (
            "y is exactly 0 in some rows, which rules out the support positive. Correct or censor "
            "those values, or use support.inflated. "
        )
    raise ExpectationError(
        f"{zeros}The log-likelihood fails its checks on every support tried ({names}). If the "
        "response lives elsewhere, give Model(..., support=). For the closest: "
        + diagnosis.failure_message(*closest)
    )
