"""The QQ plot of a scan."""

from typing import Any

import numpy as np
from scipy import special

from autobias.core.errors import AutobiasError, check_level
from autobias.plot.canvas import REFERENCE, axes, caption, legend, literal
from autobias.plot.choosing import require
from autobias.scanning.result import Scan, log_tail

# Past the first of these, points lie on top of each other, and only so many more are drawn.
_ALL_DRAWN = 2000
_THINNED = 2000


def qq(scan: Scan, level: float = 0.95, *, label: str | None = None, ax: Any = None) -> Any:
    """A scan's p-values against those that chance would give, both as −log₁₀.

    Args:
        scan: The result of `autobias.scan`.
        level: That of the pointwise band, which holds for independent tests.
        label: For the legend, when several scans share the axes.
        ax: The axes to draw on.
    """
    require(scan, Scan, "qq", "autobias.scan")
    tail = (1 - check_level(level)) / 2
    statistic = scan._found.statistic
    df = scan._found.df
    is_known = ~np.isnan(statistic)
    if not (count := int(is_known.sum())):
        raise AutobiasError("This scan has no p-values to draw.")
    observed = -np.sort(log_tail(statistic[is_known], df[is_known])) / np.log(10)
    ax = axes(ax)
    later = np.geomspace(min(count, _ALL_DRAWN), count, _THINNED).round().astype(int)
    ranks = np.union1d(np.arange(1, min(count, _ALL_DRAWN)), later)
    expected = -np.log10(ranks / (count + 1))
    if not ax.collections:
        # The k-th smallest of n uniform p-values is Beta(k, n + 1 − k).
        band = (
            -np.log10(special.betaincinv(ranks, count + 1 - ranks, p)) for p in (tail, 1 - tail)
        )
        ax.fill_between(expected, *band, color="0.88", linewidth=0)
        ax.plot([0, expected[0]], [0, expected[0]], **REFERENCE)
    inflation = np.median(statistic[is_known]) / special.chdtri(df[0], 0.5)
    name = f"{literal(label)}, " if label is not None else ""
    ax.plot(expected, observed[ranks - 1], ".", markersize=4, label=f"{name}λ = {inflation:.2f}")
    ax.set(xlabel="expected −log₁₀ p", ylabel="observed −log₁₀ p")
    legend(ax, loc="upper left")
    caption(
        ax, [f"{(~is_known).sum():,} of {len(is_known):,} have no p-value."] * (not is_known.all())
    )
    return ax
