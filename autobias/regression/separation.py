"""Finds by linear programming the directions in which a likelihood never falls (Konis, 2007)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from autobias.core.errors import AutobiasError, listing

MOST_ENTRIES = 2 * 10**7
# Margins are on columns and rows scaled to 1; the solver's own tolerance is a hundredth of this.
_ZERO = 1e-7
_FEASIBLE = _ZERO / 100
# The rows that a linear programme starts from, and that it takes on in each round.
_ROWS_AT_ONCE = 500


@dataclass(frozen=True)
class Separation:
    """Whether the data are separated. It is true where they are.

    Attributes:
        infinite: The parameters with no finite ML estimate: +inf, -inf, or NaN where the
            likelihood reaches its supremum with the parameter going either way.
        complete: Whether every observation can be predicted perfectly.
    """

    infinite: dict[str, float]
    complete: bool

    def __bool__(self) -> bool:
        return bool(self.infinite)

    def __str__(self) -> str:
        if not self:
            return "No separation."
        limits = listing(
            f"{name} ({'undetermined' if np.isnan(limit) else f'{limit:+}'})"
            for name, limit in self.infinite.items()
        )
        kind = "Complete" if self.complete else "Quasi-complete"
        return f"{kind} separation: maximum likelihood has no finite estimate of {limits}."


def _farthest(margins: np.ndarray, aim: np.ndarray) -> np.ndarray:
    """The direction in the unit box that goes farthest along `aim` and lowers no margin."""
    from scipy.optimize import linprog  # Slow to import, and a fit does not need it.

    # Few of the rows bind, so start from a sample and add those that the answer breaks.
    active = np.zeros(len(margins), bool)
    active[:: 1 + len(margins) // _ROWS_AT_ONCE] = True
    while True:
        found = linprog(
            -aim,
            -margins[active],
            np.zeros(active.sum()),
            bounds=(-1, 1),
            options={"primal_feasibility_tolerance": _FEASIBLE},
        )
        if not found.success:
            raise AutobiasError(
                f"The search for separation failed: {found.message} Centre and scale the columns."
            )
        slack = np.where(active, 0.0, margins @ found.x)
        broken = np.flatnonzero(slack < -_FEASIBLE)
        if not len(broken):
            return found.x
        active[broken[np.argsort(slack[broken])[:_ROWS_AT_ONCE]]] = True


def _unit(rows: np.ndarray) -> np.ndarray:
    return rows / np.abs(rows).max(axis=1, keepdims=True)


def find_separation(margins: np.ndarray, names: Sequence[str]) -> Separation:
    """`margins` has a row for each linear function of θ that must not fall."""
    margins = margins[margins.any(axis=1)].astype(np.float64)
    if not margins.size:
        return Separation({}, False)
    margins = margins / np.abs(margins).max(axis=0)
    # Orthonormal columns keep the tolerance meaningful where the design's are nearly collinear.
    to_theta = np.linalg.inv(np.linalg.qr(margins, mode="r"))
    margins = _unit(margins @ to_theta)
    # A margin is tied if no direction raises it without lowering another. Each round frees some.
    tied = np.ones(len(margins), bool)
    while tied.any():
        freed = tied & (margins @ _farthest(margins, margins[tied].sum(axis=0)) > _ZERO)
        if not freed.any():
            break
        tied &= ~freed
    if tied.all():
        return Separation({}, False)
    # Only parameters that can move while the tied margins stay at zero are in question.
    _, sizes, directions = np.linalg.svd(np.linalg.qr(margins[tied], mode="r"))
    loose = directions[np.sum(sizes > _ZERO) :]
    infinite = {}
    for name, row in zip(names, _unit(to_theta), strict=True):
        if np.abs(loose @ row).max(initial=0.0) > _ZERO:
            up, down = (aim @ _farthest(margins, aim) > _ZERO for aim in (row, -row))
            if up or down:
                infinite[name] = np.nan if up and down else np.inf if up else -np.inf
    return Separation(infinite, bool(infinite) and not tied.any())
