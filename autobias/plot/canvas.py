"""What all pictures share: choosing what to show, the axes, and the text on them.

Only this file imports matplotlib.
"""

import textwrap
from collections.abc import Iterable, Sequence
from types import UnionType
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError, listing, unknown

REFERENCE = {"color": "0.25", "linestyle": "--", "linewidth": 1}
_CAPTION = "autobias caption"
# Of small type, in a caption.
_LETTERS_PER_INCH = 16
# Beyond the values, as a share of their range; or of their size, if all are the same.
_MARGIN = 0.06
_LONE_MARGIN = 0.1


def require(result: Any, kinds: type | UnionType, function: str, source: str) -> None:
    """Refuse a result that is not of these kinds."""
    if not isinstance(result, kinds):
        raise AutobiasError(
            f"plot.{function} takes the result of {source}; got {type(result).__name__}."
        )


def one_of(kind: str, given: Any, known: Sequence[Any]) -> Any:
    """The given choice, which may be left out where there is only one."""
    if given is None and len(known) == 1:
        return known[0]
    if given is None:
        raise AutobiasError(f"Say which to draw: {kind}= one of {listing(map(repr, known))}.")
    if not any(np.array_equal(given, choice) for choice in known):
        raise unknown(kind, given, [str(choice) for choice in known])
    return given


def some_of(kind: str, given: Any, known: Sequence[Any]) -> list[Any]:
    """One choice or several; by default all."""
    if given is None:
        return list(known)
    chosen = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not chosen:
        raise AutobiasError(f"Name at least one {kind}: {listing(map(repr, known))}.")
    return [one_of(kind, choice, known) for choice in chosen]


def position(given: Any, names: Sequence[str], kind: str = "parameter") -> int:
    """The place among `names` of a name or an index."""
    if isinstance(given, int | np.integer) and -len(names) <= given < len(names):
        return int(given) % len(names)
    return list(names).index(one_of(kind, given, names))


def positions(given: Any, names: Sequence[str]) -> list[int]:
    """The places of names or indices; by default all. "beta" stands for every "beta[i]"."""
    if given is None:
        return list(range(len(names)))
    found: list[int] = []
    for name in [given] if isinstance(given, str) or not np.iterable(given) else given:
        within = [i for i, full in enumerate(names) if full.startswith((f"{name}[", f"{name}."))]
        found += within if within and name not in names else [position(name, names)]
    if not found:
        raise AutobiasError(f"Name at least one parameter: {listing(map(repr, names))}.")
    return found


def axes(ax: Any, height: float | None = None) -> Any:
    """The given axes, or those of a new figure at least `height` inches high."""
    try:
        import matplotlib.axes
    except ImportError as error:
        raise AutobiasError(
            'Plots need matplotlib. Install autobias with its "plot" extra, as in '
            'pip install ".[plot]" in a checkout, or pip install matplotlib.'
        ) from error
    if ax is None:
        from matplotlib import pyplot

        width, usual = pyplot.rcParams["figure.figsize"]
        return pyplot.subplots(figsize=(width, max(usual, height or 0)), layout="constrained")[1]
    if not isinstance(ax, matplotlib.axes.Axes):
        raise AutobiasError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
    return ax


def literal(name: Any) -> str:
    """A user's text, safe from mathtext and from the legend's rule that hides "_name"."""
    from matplotlib import rcParams

    text = str(name)
    if rcParams["text.parse_math"] or rcParams["text.usetex"]:
        text = text.replace("$", r"\$")
    return " " * text.startswith("_") + text


def caption(ax: Any, notes: Iterable[str]) -> None:
    """Say under the axes what the picture cannot show, after whatever is said there already."""
    lines = [
        literal(textwrap.fill(note, round(_LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi)))
        for note in notes
    ]
    if not lines:
        return
    for earlier in ax.texts:
        if earlier.get_gid() == _CAPTION:
            earlier.set_text("\n".join([earlier.get_text(), *lines]))
            return
    ax.annotate(
        "\n".join(lines),
        (0, 0),
        (0, -6),
        xycoords=("axes fraction", ax.xaxis.label),
        textcoords="offset points",
        va="top",
        fontsize="small",
        gid=_CAPTION,
    )


def legend(ax: Any, **options: Any) -> None:
    """A legend, if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", **options)


def finite_span(*arrays: np.ndarray | float) -> tuple[float, float]:
    """Axis limits with a margin around all the finite values."""
    values = np.concatenate([np.ravel(array) for array in arrays])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 0.0)
    margin = _MARGIN * (high - low) or _LONE_MARGIN * abs(low) or 1.0
    return low - margin, high + margin
