"""Several fits side by side."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError, check_level, listing
from autobias.core.status import Status
from autobias.io.records import Record
from autobias.results.estimates import Estimates
from autobias.results.storing import Saved
from autobias.results.summary import Summarised, Summary, Table, number, percent, summarise

_COLUMNS = ["estimate", "se", "z", "pvalue", "lower", "upper"]
_STORED = (
    "level",
    "method",
    "exponentiate",
    "names",
    "_notes",
    "_tables",
    "_about",
    "_statuses",
    "_own_scale",
)


def default_labels(fits: Sequence[Estimates]) -> list[str]:
    """The methods' names if those tell the fits apart, and otherwise numbers."""

    def method(fit: Estimates) -> str:
        robust = _robust(fit)
        return str(getattr(fit, "method", "")) + ("" if robust is None else f", {robust.kind}")

    methods = list(map(method, fits))
    if all(methods) and len(set(methods)) == len(fits):
        return methods
    return [f"({number})" for number in range(1, len(fits) + 1)]


def _figure(fit: Estimates, name: str, form: str) -> str:
    marks = "_is_sandwich", "_is_quasi", "_is_sampled"
    if name != "n" and any(getattr(fit, mark, False) for mark in marks):
        return ""
    value = getattr(fit, name, None)
    return "" if value is None or np.isnan(value) else format(value, form)


def _family(fit: Any) -> str:
    if (family := getattr(fit, "family", None)) is None:
        return ""
    link = getattr(family, "link", None)
    return type(family).__name__ + f", {link if isinstance(link, str) else 'own link'}" * bool(link)


def _robust(fit: Any) -> Any:
    """That of a fit, or of the fit behind a quantity."""
    return getattr(getattr(fit, "_fit", fit), "_robust", None)


def _about(fit: Any) -> dict[str, str]:
    """A fit's entries under the estimates."""
    robust = _robust(fit)
    is_likelihood = hasattr(getattr(fit, "_fit", fit), "loglik")
    errors = "sandwich" if getattr(fit, "_is_sandwich", False) else "model" * is_likelihood
    return {
        "Method": str(getattr(fit, "method", "")),
        "Response": getattr(fit, "formula", "").partition("~")[0].strip(),
        "Family": _family(fit),
        "Standard errors": errors if robust is None else robust.kind,
        "Clusters": f"{robust.units:,}" if robust is not None and robust.units else "",
        "Observations": _figure(fit, "n", ",.10g"),
        "Log-likelihood": _figure(fit, "loglik", ".2f"),
        "AIC": _figure(fit, "aic", ".2f"),
    }


def _merged(orders: Sequence[Sequence[str]]) -> list[str]:
    """All the names. One that is new goes before the next that its own fit shares with others."""
    merged: list[str] = []
    for names in orders:
        place = len(merged)
        known = set(merged)
        for name in reversed(names):
            if name in known:
                place = merged.index(name)
            else:
                merged.insert(place, name)
    return merged


class Comparison(Saved, Summarised):
    """The result of `autobias.compare`. It prints as a table with a column for each fit.

    Attributes:
        fits: The fits by their labels. A comparison that was loaded has only its table.
        names: Every parameter that any of them has.
        level: That of the intervals.
        method: Their kind, if one was asked for.
        exponentiate: Whether the table shows exponentials.
    """

    _RECORD = "comparison"

    def __init__(
        self,
        fits: Mapping[str, Estimates],
        level: float,
        method: str | None,
        exponentiate: bool,
        options: Mapping[str, Any],
    ) -> None:
        self.fits = dict(fits)
        self.level = check_level(level)
        self.method = method
        self._options = options
        self.exponentiate = exponentiate
        self._notes = list[str]()
        self._tables = {label: self._table(label, fit) for label, fit in fits.items()}
        self._about = {label: _about(fit) for label, fit in fits.items()}
        self._statuses = {label: int(fit.status) for label, fit in fits.items()}
        self.names = _merged([list(table.index) for table in self._tables.values()])
        for key, what in ("Observations", "numbers of observations"), ("Response", "responses"):
            if len({about[key] for about in self._about.values()} - {""}) > 1:
                self._notes.append(
                    f"The fits have different {what}, so their likelihoods cannot be compared."
                )
        kept = (fit.names[j] for fit in fits.values() for j in fit._own_scale)
        self._own_scale = list(dict.fromkeys(kept))
        if exponentiate:
            left = f" Left as they are: {listing(self._own_scale)}." * bool(self._own_scale)
            self._notes.append(f"Estimates and limits are exponentiated.{left}")

    def _table(self, label: str, fit: Any) -> Any:
        is_usable = fit.converged or fit.status == Status.INFINITE
        method = [self.method] * (self.method is not None and is_usable)
        try:
            table = fit.to_frame(
                self.level, *method, exponentiate=self.exponentiate, **self._options
            )
        except AutobiasError as error:
            raise AutobiasError(f"In the fit {label!r}: {error}") from error
        table = table.reindex(columns=_COLUMNS)
        if infinite := listing(np.array(fit.names)[~np.isfinite(fit.coef)]):
            self._notes.append(f"{label}: there is no finite estimate of {infinite}.")
        self._notes += [
            f"{label}: {note}" for note in fit.notes if note in getattr(fit, "_caveats", ())
        ]
        if not is_usable:
            self._notes.append(f"{label}: the fit ended as {fit.status}. See its own summary.")
            if self.method not in (None, "wald"):
                table[_COLUMNS[2:]] = np.nan
        return table

    def to_frame(self) -> Any:
        """Every fit's table in one pandas DataFrame, indexed by `fit` and `parameter`."""
        import pandas

        return pandas.concat(self._tables, names=["fit", "parameter"])

    def summary(self, digits: int = 4) -> Summary:
        """Estimates to so many significant digits, above their standard errors or intervals."""
        has_limits = self.method is not None or self.exponentiate

        def cells(table: Any, name: str) -> tuple[str, str]:
            if name not in table.index:
                return "", ""
            estimate, se, *_, lower, upper = (number(value, digits) for value in table.loc[name])
            if has_limits:
                return estimate, "" if lower == upper == "-" else f"[{lower}, {upper}]"
            return estimate, {"-": "", "0": "(fixed)"}.get(se, f"({se})")

        rows = []
        for name in self.names:
            above, below = zip(
                *(cells(table, name) for table in self._tables.values()), strict=True
            )
            rows += [[name, *above], ["", *below]]
        entries = next(iter(self._about.values()))
        footer = [[key, *(about[key] for about in self._about.values())] for key in entries]
        footer = [row for row in footer if self._tells(*row)]
        kind = f"{percent(self.level)} {f'{self.method} ' * bool(self.method)}".replace(
            "wald", "Wald"
        )
        legend = (
            f"In brackets: {kind}intervals." if has_limits else "In parentheses: standard errors."
        )
        table = Table(["", *self._tables], rows + footer, footer=len(footer))
        return summarise("Comparison of fits", [], [table], [legend, *self._notes])

    def _tells(self, key: str, *entries: str) -> bool:
        """Whether a row under the estimates says anything new."""
        # What exponentials mean depends on the link.
        only_if_varied = key == "Response" or (key == "Family" and not self.exponentiate)
        is_usual = set(entries) <= {"", "model"} or (only_if_varied and len(set(entries)) == 1)
        return not is_usual and list(entries) != [label.split(",")[0] for label in self._tables]

    def to_html(self, digits: int = 4) -> str:
        """The summary as an HTML fragment."""
        return self.summary(digits).to_html()

    def to_latex(self, digits: int = 4) -> str:
        """The summary as a LaTeX `tabular`, with its notes after it."""
        return self.summary(digits).to_latex()

    def _record(self) -> Record:
        return {name.lstrip("_"): getattr(self, name) for name in _STORED}

    @classmethod
    def _restored(cls, record: Record, given: Any) -> "Comparison":
        comparison = cls.__new__(cls)
        for name in _STORED:
            setattr(comparison, name, record[name.lstrip("_")])
        comparison.fits = {}
        return comparison
