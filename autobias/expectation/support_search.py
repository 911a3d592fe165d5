"""Infers the support of a scalar response from its log-likelihood and its data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from autobias.core.errors import ExpectationError
from autobias.core.shapes import Responses, Vector
from autobias.expectation import diagnosis
from autobias.expectation.selection import Prober, Trial, disagreement, exact_enough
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


class Choice(NamedTuple):
    """A support with its best rule."""

    support: Support
    prober: Prober
    trial: Trial


class AmbiguousSupportError(ExpectationError):
    """A discrete and a continuous support both pass. Expectations may `agree`; draws do not."""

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
    return Choice(support, prober, prober.best(nodes, thorough))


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


def infer_support(
    likelihood: Likelihood, phi: Vector, y: Responses | None, nodes: int = 0
) -> Choice:
    """The widest continuous candidate that passes, or else the narrowest discrete one."""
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

    discrete = list(_discrete(likelihood, seen))
    found = first_passing(discrete[:1], False) if discrete[:1] == [supports.binary] else None
    if found:
        return found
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
            return found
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
    closest = min(standard or tried, key=lambda choice: choice.trial.error)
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
