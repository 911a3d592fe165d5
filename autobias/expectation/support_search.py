"""Infers the support of a scalar response from its log-likelihood and its data."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from autobias.core.arrays import quietly
from autobias.core.errors import ExpectationError, listing
from autobias.core.shapes import Array, ByRow, Responses, Vector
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
# So many probed rows on their grids are no chance.
_ENOUGH_ON_GRIDS = 3
# Sums over a row's grid are shifted by these parts of a cell, and fade out over so many cells.
_SHIFTS = np.array([0, 1 / 3, 2 / 3])
_CELLS = np.arange(-160, 161)
_FADING = 100
# Where the shift changes the score's moments by less than this share, integrals serve as sums.
_FINE = 1e-2
# A response's neighbours are this share of the data's range away. It has a mass of its own if the
# function differs there by so much, and by so many times its change over the next such step.
_BESIDE = 1e-4
_JUMP = 1e-3
_JUMP_OVER_SLOPE = 100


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
    # The middle level tells nothing where the density vanishes at the fold.
    median = (points[0] + points[-1]) / 2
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


def _check_no_masses(choice: Choice, likelihood: Likelihood, y: Responses) -> None:
    """Refuse a function that singles out values in the data, which no integral can see."""
    if not diagnosis.compares_responses(likelihood):
        return
    steps = _BESIDE * np.ptp(y[likelihood.weights > 0]) * np.array([[0], [-1], [1], [-2], [2]])
    eta = likelihood.design.predictors(choice.prober.phi)
    values = likelihood.log_at_nodes(eta, (y + steps).astype(y.dtype))
    near, far = values[1:3], values[3:]
    least = np.maximum(_JUMP, _JUMP_OVER_SLOPE * abs(far - near))
    has_mass = likelihood.counted((abs(near - values[0]) > least).all(0), False)
    if has_mass.any():
        singled = listing(f"{value:g}" for value in np.unique(y[has_mass]) + 0)
        raise ExpectationError(
            f"The log-likelihood treats y = {singled} unlike the values on either side, as for "
            f"heaped or censored data, so it is no density on {choice.support}. Give a support on "
            "which it sums to 1, by support.censored, support.inflated or support.outcomes. "
            f"{diagnosis.OTHER_ROUTES}"
        )


def _on_grids(y: ByRow, widths: ByRow) -> Bool[Array, " rows"]:
    """Whether each is a whole number of its cell's widths from 0, or from all with such cells."""

    def is_whole(cells: Array) -> Array:
        return abs(cells - cells.round()) < _ON_THE_GRID

    is_alike = abs(widths[:, None] / widths - 1) < _ON_THE_GRID
    apart = is_alike * (y[:, None] - y) / widths
    is_shared = is_whole(apart).all(0) & apart.round().any(0)
    return (is_whole(y / widths) | is_shared) & (abs(y) < _FINEST * widths)


def _changes_by_shift(
    rows: Likelihood, phi: Vector, y: ByRow, widths: ByRow
) -> tuple[ByRow, ByRow]:
    """The shares by which the mass and the score's moments on each row's grid change with a shift.

    The probabilities of cells sum to 1 wherever the grid lies, however coarse it is.
    """
    cells = (_SHIFTS[:, None] + _CELLS).reshape(-1, 1)
    nodes = (y + cells * widths).astype(rows.response.dtype)
    log, score = rows.at(rows.design.predictors(phi), nodes, 1)
    mass = np.exp(log - (cells / _FADING) ** 8)

    def change(power: int) -> ByRow:
        terms = np.nan_to_num(mass * score**power, posinf=0, neginf=0)
        terms = terms.reshape(len(score), len(_SHIFTS), len(_CELLS), -1)
        return np.nan_to_num(np.ptp(terms.sum(2), axis=1) / abs(terms).sum(2).max(1)).max(0)

    return change(0), np.maximum(change(2), change(3))


def _one_grid(
    width: float, likelihood: Likelihood, phi: Vector, y: Responses
) -> tuple[Support, Expectation] | None:
    """The grid of all rows, if the data are on it and the function sums to 1 there."""
    seen = y[likelihood.weights > 0].astype(float)
    low = seen.min()
    cells = (seen - low) / width
    top = cells.max().round()
    spare = min(_SPARE * (top + _SPARE), (supports.MOST_OUTCOMES - top - 1) // 2)
    if not (top > 0 and spare > 0 and abs(cells - cells.round()).max() < _ON_THE_GRID):
        return None
    values = (low + np.ptp(seen) / top * np.arange(-spare, top + spare + 1)).round(12)
    # A formula for times may mean nothing below zero.
    for listed in [values] + [values[values >= 0]] * bool(low >= 0 > values[0]):
        grid = replace(supports.outcomes(listed), listed=tuple(listed.tolist()))
        with suppress(ExpectationError):
            if (found := enumerated(grid, likelihood, phi, y)) and found[1].normalised:
                return found
    return None


@quietly
def cells_of_data(
    likelihood: Likelihood, phi: Vector, y: Responses | None, trial: Trial | None
) -> tuple[Support, Expectation] | None:
    """The data's own grid, if the function is the probability of a cell and sums to 1 on that.

    The width is the mass in a `trial`, since a sum over counts passes for cells of a whole width.
    Nothing may pass for times that were rounded down, and then it is the data's smallest step.
    """
    if y is None or not _logs_a_difference(likelihood):
        return None
    if trial is not None:
        return _one_grid(float(np.exp(np.median(trial.log_mass))), likelihood, phi, y)
    gaps = np.diff(np.unique(y[likelihood.weights > 0].astype(float)))
    return _one_grid(float(gaps.min()), likelihood, phi, y) if len(gaps) else None


@quietly
def rounded(
    choice: Choice, likelihood: Likelihood, phi: Vector, y: Responses | None, may_list: bool
) -> tuple[Support, Expectation] | None:
    """The grid of rounded data, where a supposed density is the probability of each one's cell.

    Its integral is then the cell's width, and the data are whole numbers of such widths apart.

    Raises:
        ExpectationError: If the data are rounded or heaped, but no one list holds their outcomes.
    """
    support, prober, trial = choice
    if support.discrete or support.atoms or support.unbounded_scale:
        return None
    if y is not None:
        _check_no_masses(choice, likelihood, y)
    is_difference = _logs_a_difference(likelihood)
    if trial.normalised and not is_difference:
        return None
    looks_rounded = is_difference and not trial.normalised
    widths = np.exp(trial.log_mass.astype(float))
    if y is None:
        if not looks_rounded:
            return None
        rows = prober.rows
        expectation = replace(prober.probed, rule=trial.rule)
        halves = np.full((1, rows.length), 0.5, phi.dtype)
        seen = derive_sampler(expectation, rows, phi).quantiles(rows, phi, halves)[0]
        is_on = np.ones(len(seen), bool)
    elif may_list and (found := _one_grid(float(np.median(widths)), likelihood, phi, y)):
        return found
    else:
        pick = probed_rows(likelihood, phi)
        rows = likelihood.rows(pick)
        seen = pick(y, -1).astype(float)
        widths = np.broadcast_to(widths, seen.shape)
        is_on = _on_grids(seen, widths)
    enough = min(_ENOUGH_ON_GRIDS, len(seen))
    if is_on.sum() < enough:
        return None
    of_mass, of_moments = _changes_by_shift(rows, phi, seen, widths)
    is_cell = is_on & (of_mass <= exact_enough())
    is_coarse = bool((is_cell & (of_moments > _FINE)).any())
    if is_cell.sum() < enough or not (is_coarse or looks_rounded):
        return None
    message = (
        "The log-likelihood is that of data rounded to "
        f"{listing(dict.fromkeys(f'{width:.4g}' for width in np.sort(widths[is_cell])))}, which "
        f"cannot lie all over {support}. List each row's outcomes, as in Model(loglik, "
        "support=ab.support.outcomes(grid, where=lambda y, width: y % width == 0)); or give "
        "Model(loglik, sample=) a sampler that rounds, and no support."
    )
    if is_coarse:
        raise ExpectationError(f"{message} {diagnosis.OTHER_ROUTES}")
    error = AmbiguousSupportError(message)
    error.choice = choice
    error.agree = True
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
