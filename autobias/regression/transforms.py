"""The functions that a formula provides: formulaic's, amended where R or frequencies differ.

Those in `WEIGHTED` put what they learn in formulaic's `_state` themselves, as if each row stood
there `_counts` times, and leave the rest to it.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

State = dict[str, Any]


def _scale(
    data: Any,
    center: Any = True,
    scale: Any = True,
    ddof: float = 1,
    *,
    _state: State,
    _counts: np.ndarray,
) -> Any:
    values = np.asarray(data, float)
    if not _state:
        if center is True:
            center = np.average(values, 0, _counts)
        if scale is True:
            scale = np.sqrt(_counts @ (values - center) ** 2 / (_counts.sum() - ddof))
    scaled = TRANSFORMS["scale"](values, center, scale, _state=_state)
    is_frame = isinstance(data, pd.DataFrame)
    return pd.DataFrame(scaled, data.index, data.columns) if is_frame else scaled


def _center(data: Any, **learning: Any) -> Any:
    return _scale(data, True, False, **learning)


def _standardize(
    x: Any, center: Any = True, rescale: Any = True, ddof: float = 0, **learning: Any
) -> Any:
    return _scale(x, center, rescale, ddof, **learning)


def _poly(
    x: Any, *more: Any, degree: int = 1, raw: bool = False, _state: State, _counts: np.ndarray
) -> Any:
    """Orthogonal polynomials by their three-term recurrence (Kennedy and Gentle, 1980)."""
    if any(map(np.ndim, more)):
        raise ValueError("poly takes one variable. For a surface, write poly(x, 2) * poly(z, 2).")
    settings: tuple[Any, ...] = (*more, *(degree, raw)[len(more) :])
    degree, raw = settings
    x = np.asarray(x, float)
    if not (raw or _state):
        if degree >= (distinct := len(np.unique(x))):
            raise ValueError(f"the degree must be less than the {distinct} distinct values.")
        centres = dict[int, float]()
        norms = dict[int, float]()
        before = np.zeros(len(x))
        last = np.ones(len(x))
        for k in range(degree + 1):
            norms[k] = _counts @ last**2
            centres[k] = _counts @ (x * last**2) / norms[k]
            before, last = last, (x - centres[k]) * last - norms[k] / norms.get(k - 1, 1) * before
        _state.update(alpha=centres, norms2=norms)
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _quantiles(x: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """R's and NumPy's default ones, of the values written out."""
    if np.all(counts == 1):
        return np.quantile(x, shares)
    order = np.argsort(x)
    ends = counts[order].cumsum()
    places = shares * (ends[-1] - 1)
    below, above = (
        x[order[np.searchsorted(ends, whole(places), "right")]] for whole in (np.floor, np.ceil)
    )
    return below + (above - below) * (places % 1)


def _bs(
    x: Any,
    df: int | None = None,
    knots: Iterable[float] | None = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
    extrapolation: str = "extend",
    *,
    _state: State,
    _counts: np.ndarray,
) -> Any:
    """As in R, the outermost polynomials go on past the boundary knots."""
    x = np.asarray(x, float)
    if not _state:
        lower_bound = x.min() if lower_bound is None else lower_bound
        upper_bound = x.max() if upper_bound is None else upper_bound
        if df and knots is None and (inner := df - degree - include_intercept) >= 0:
            inside = (x >= lower_bound) & (x <= upper_bound)
            knots = _quantiles(x[inside], _counts[inside], np.linspace(0, 1, inner + 2)[1:-1])
            df = None
        knots = None if knots is None else sorted(knots)
    settings = df, knots, degree, include_intercept, lower_bound, upper_bound, extrapolation
    basis = TRANSFORMS["bs"](x, *settings, _state=_state)
    ends = _state["knots"][degree : len(_state["knots"]) - degree]
    # An inner knot on the boundary leaves no outermost polynomial.
    is_open = (ends[0] == ends[1] and x.min() < ends[0]) or (
        ends[-1] == ends[-2] and x.max() > ends[-1]
    )
    if is_open and extrapolation == "extend":
        raise ValueError("values lie past a boundary that is also an inner knot. Give knots=.")
    return basis


def _factor(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """Values that are not among the `levels` are missing."""
    if levels is not None:
        levels = list(levels)
        data = pd.Categorical.from_codes(pd.Index(levels).get_indexer(pd.Index(data)), levels)
    # Contrasts may count on every level. Otherwise those that no row has are left out.
    return TRANSFORMS["C"](data, contrasts, levels=None if contrasts is None else levels, **options)


def _exp10(x: Any) -> Any:
    """formulaic 1.2 has the base and the power the other way round."""
    return 10.0**x


def _log(x: Any, base: Any = None) -> Any:
    """R's, whose second argument is the base. NumPy's is where to write the result."""
    return np.log(x) if base is None else np.log(x) / np.log(base)


WEIGHTED = {
    "center": _center,
    "scale": _scale,
    "standardize": _standardize,
    "poly": _poly,
    "bs": _bs,
}
PROVIDED = {
    **TRANSFORMS,
    **WEIGHTED,
    "C": _factor,
    "factor": _factor,
    "exp10": _exp10,
    "log": _log,
    "sqrt": np.sqrt,
    "log1p": np.log1p,
}
