"""`compare`."""

from collections.abc import Mapping, Sequence
from typing import Any

from autobias.core.errors import AutobiasError
from autobias.results.comparison import Comparison, default_labels
from autobias.results.estimates import Estimates


def compare(
    *fits: Any,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    method: str | None = None,
    exponentiate: bool = False,
    **options: Any,
) -> Comparison:
    """Set fits side by side, in a table for the terminal, HTML or LaTeX.

    Args:
        *fits: Fits of any kind, or quantities; or one list of them, or a dict that labels them.
        names: A label for each. The default is their methods if those differ, or else numbers.
        level: The coverage aimed at.
        method: A kind of interval, as in each fit's `confint`, to show in place of standard errors.
        exponentiate: Whether to show exponentials, such as odds ratios, with their intervals.
        **options: For each fit's `to_frame`, such as `replicates`, `key` or `alternative`.
    """
    if len(fits) == 1 and isinstance(only := fits[0], Mapping | list | tuple):
        names = list(only) if isinstance(only, Mapping) and names is None else names
        fits = tuple(only.values() if isinstance(only, Mapping) else only)
    strangers = [type(fit).__name__ for fit in fits if not isinstance(fit, Estimates)]
    if strangers or not fits:
        got = strangers[0] if strangers else "none"
        raise AutobiasError(
            f"compare takes fits or quantities, as in compare(ml, mean); got {got}."
        )
    if not all(fit._is_plain for fit in fits):
        raise AutobiasError("compare takes single fits, and not a batch from vmap.")
    names = [names] if isinstance(names, str) else names
    labels = default_labels(fits) if names is None else list(map(str, names))
    if len(set(labels)) != len(labels) or len(labels) != len(fits):
        raise AutobiasError(f"Give each of the {len(fits)} fits a name of its own; got {labels}.")
    return Comparison(
        dict(zip(labels, fits, strict=True)), level, method, bool(exponentiate), options
    )
