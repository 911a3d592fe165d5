"""The result of a simulation study."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError, listing, unknown
from autobias.core.status import Status
from autobias.estimation.messages import describe_resamples
from autobias.estimation.solution import Resamples
from autobias.results.summary import (
    Summarised,
    Summary,
    Table,
    frame,
    number,
    percent,
    summarise,
    with_error,
)
from autobias.simulation.measures import Measure, mean_with_error, measure, nearness
from autobias.simulation.procedures import Outcome, Request
from autobias.simulation.quantities import SCALED_WALD, Studied, out_of_range, split_errors

_ESTIMATE_TABLES = {
    "Bias": {"bias": "bias", "percent_bias": "% bias", "median_bias": "median bias"},
    "Precision": {
        "empirical_se": "empirical se",
        "model_se": "model se",
        "mse": "MSE",
        "percent_mse": "% MSE",
    },
}


class Study(Summarised):
    """The result of `autobias.study`. The dicts are keyed by method, with the replicates first.

    Attributes:
        estimates: `[replicates, parameters]`: ±inf where infinite, NaN where the fit failed. Any
            quantities follow the parameters, here and in `names`, `se`, `limits` and `truth`.
        se: The model's standard errors.
        converged: Which replicates gave a finite estimate.
        status: Each replicate's `Status`.
        limits: For each kind of interval but Wald's, `[replicates, parameters, levels, 2]`.
        pvalues: For each test, `[replicates]`.
        truth: The flat true values, in the order of `names`.
    """

    def __init__(
        self,
        outcomes: Mapping[str, Outcome],
        truth: np.ndarray,
        request: Request,
        n: int | None,
        box: Any,
    ) -> None:
        self._outcomes, self._wald, self._box = outcomes, "wald" in request.intervals, box
        self.truth, self.names, self.levels, self.n = (truth, request.names, request.levels, n)
        self._quantities, self._parameters = request.quantities, request.layout.size
        self.methods = list(outcomes)
        self.estimates, self.se, self.status, self.limits, self.pvalues = (
            {name: getattr(outcome, field) for name, outcome in outcomes.items()}
            for field in ("estimates", "se", "status", "limits", "pvalues")
        )
        self.converged = {name: status == Status.CONVERGED for name, status in self.status.items()}
        self.replicates = len(self.status[self.methods[0]])

    def _by_quantity(self, method: str) -> Iterator[tuple[Studied, slice, np.ndarray, np.ndarray]]:
        """Each quantity's columns, with the parameters and estimates wherever it has any."""
        estimates, end = self.estimates[method], self._parameters
        for studied in self._quantities:
            own = slice(end, end := end + len(studied.functional.names))
            kept = estimates[self.converged[method] & ~np.isnan(estimates[:, own]).any(axis=1)]
            if len(kept):
                yield studied, own, kept[:, : self._parameters], kept[:, own]

    @cached_property
    def _out_of_range(self) -> dict[str, list[Measure]]:
        return {
            method: [
                Measure(name, "out_of_range", int(count), np.nan, len(theta))
                for studied, own, theta, estimates in self._by_quantity(method)
                if studied.method == "corrected"
                for name, count in zip(
                    self.names[own], out_of_range(studied, theta, estimates, self._box), strict=True
                )
                if count
            ]
            for method in self.methods
        }

    @cached_property
    def _measures(self) -> dict[str, list[Measure]]:
        scaled = {n for s in self._quantities if s.scale is not None for n in s.functional.names}
        return {
            name: [
                row
                for row in measure(outcome, self.names, self.truth, self.levels, self._wald)
                if row.interval != SCALED_WALD or row.parameter in scaled
            ]
            + self._out_of_range[name]
            for name, outcome in self._outcomes.items()
        }

    def to_frame(self) -> Any:
        """Every measure with its Monte Carlo standard error, one to a row of a DataFrame."""
        rows = [(method, *row) for method, measures in self._measures.items() for row in measures]
        table = frame(rows, columns=["method", *Measure._fields])
        table["truth"] = table["parameter"].map(dict(zip(self.names, self.truth, strict=True)))
        labels = ["method", "parameter", "truth", "measure", "interval", "level"]
        return table[[*labels, "value", "mcse", "replicates"]]

    def pitman(self, first: str, second: str) -> Any:
        """Pitman nearness: how often `first` lands nearer the truth than `second`."""
        for method in (first, second):
            if method not in self.methods:
                raise unknown("method", method, self.methods)
        columns = zip(self.estimates[first].T, self.estimates[second].T, self.truth, strict=True)
        rows = [nearness(*column) for column in columns]
        return frame(rows, index=self.names, columns=["value", "mcse", "replicates"]).rename_axis(
            "parameter"
        )

    def bias_split(self) -> Any:
        """Each quantity's bias by its source, with Monte Carlo standard errors, as a DataFrame.

        The sources are "coefficient", τ(E θ̂) − τ(θ); "transformation", E τ(θ̂) − τ(E θ̂); what
        "simulation" or a "correction" adds to the plug-in estimate; and their "total".
        """
        if not self._quantities:
            raise AutobiasError("This study has no quantities. Run it with quantities=.")
        rows = []
        for method in self.methods:
            for studied, own, theta, estimates in self._by_quantity(method):
                parts = dict(split_errors(studied, theta, estimates, self.truth[own]))
                rows += [
                    (method, name, source, *mean_with_error(errors[:, j]))
                    for j, name in enumerate(self.names[own])
                    for source, errors in parts.items()
                ]
        return frame(rows, columns=["method", "quantity", "source", "value", "mcse", "replicates"])

    @property
    def notes(self) -> list[str]:
        """Which replicates had trouble, and what was done with them."""
        notes = self._warnings
        for method, outcome in self._outcomes.items():
            if 0 < outcome.observed.sum() == self.converged[method].sum():
                notes.append(
                    f"{method}: no exact expectation could be had, so all standard errors and Wald "
                    "intervals use the observed information."
                )
            if outside := self._out_of_range[method]:
                where = listing(f"{row.parameter!r} in {row.value:,}" for row in outside)
                notes.append(
                    f"{method}: the corrected estimate lies outside the quantity's range for "
                    f"{where} of {self.replicates:,} replicates. Every measure keeps those values. "
                    'The method "median" stays in range.'
                )
        return notes

    @property
    def _warnings(self) -> list[str]:
        """The notes on figures that leave replicates out, or mix two kinds of them."""
        notes = []
        for method, outcome in self._outcomes.items():
            lost = ~self.converged[method] & ~outcome.on_edge
            codes, counts = np.unique(outcome.status[lost], return_counts=True)
            if len(codes):
                causes = ", ".join(
                    f"{count:,} {Status(code)}" for code, count in zip(codes, counts, strict=True)
                )
                notes.append(
                    f"{method}: {counts.sum():,} of {self.replicates:,} replicates gave no finite "
                    f"estimate ({causes}). "
                    "Means, variances and Wald intervals leave them out; medians keep the infinite "
                    "ones." + " Quantities leave them all out." * bool(self._quantities)
                )
            if on_edge := outcome.on_edge.sum():
                notes.append(
                    f"{method}: {on_edge:,} of {self.replicates:,} estimates are on the boundary. "
                    "Measures of the parameters' estimates keep them, as do Wald intervals and "
                    "tests of parameters that it does not hold. Everything else leaves them out, "
                    "and so is conditional on an estimate inside."
                )
            if 0 < (observed := outcome.observed.sum()) < self.converged[method].sum():
                notes.append(
                    f"{method}: in {observed:,} of {self.replicates:,} replicates no exact "
                    "expectation could be had, so their standard errors and Wald intervals use the "
                    "observed information. They count as converged."
                )
            if outcome.resamples[:, 1:].any():
                counted = describe_resamples(Resamples(*outcome.resamples.sum(axis=0)))
                notes.append(
                    f"{method}, resampling within replicates: {counted} Means over the samples "
                    "leave them out."
                )
            converged = self.converged[method]
            missing = {
                f"{kind} interval": np.isnan(v[converged, :columns]).any(axis=(1, 2, 3)).sum()
                for kind, v in outcome.limits.items()
                for columns in [self._parameters if kind == "own" else None]
            }
            gaps = np.isnan(outcome.estimates[converged])
            lacking = listing(repr(self.names[j]) for j in np.flatnonzero(gaps.any(axis=0)))
            missing[f"estimate of {lacking}"] = gaps.any(axis=1).sum()
            missing |= {
                f"test {name!r}": np.isnan(v[converged]).sum()
                for name, v in outcome.pvalues.items()
            }
            notes += [
                f"{method}: the {what} could not be computed in {count:,} converged replicates, "
                "which its rates leave out."
                for what, count in missing.items()
                if count
            ]
        return notes

    def _tables(self) -> list[Table]:
        cells: dict[tuple[Any, ...], dict[Any, str]] = defaultdict(dict)
        for method, measures in self._measures.items():
            for row in measures:
                is_rate = row.measure in ("coverage", "rejection")
                group = (
                    row.measure
                    if row.measure in ("coverage", "width", "rejection")
                    else "estimates"
                )
                column = row.measure if group == "estimates" else row.level
                cells[group, row.parameter, method, row.interval][column] = with_error(
                    row.value, row.mcse, 100 if is_rate else 1
                )

        def table(group: str, title: str, columns: Mapping[Any, str]) -> Table:
            keys = [key for key in cells if key[0] == group and key[1] is not None]
            order = list(dict.fromkeys(key[1] for key in keys))
            keys.sort(key=lambda key: order.index(key[1]))
            rows = [
                [key[1], key[2], *key[3:] * (key[3] is not None), *(cells[key][c] for c in columns)]
                for key in keys
            ]
            for row, before in zip(rows[:0:-1], rows[-2::-1], strict=True):
                row[0] = "" if row[0] == before[0] else row[0]
            labels = ["test" if group == "rejection" else "", "method"] + ["interval"] * (
                group in ("coverage", "width")
            )
            return Table([*labels, *columns.values()], rows, title, len(labels))

        tables = [table("estimates", title, columns) for title, columns in _ESTIMATE_TABLES.items()]
        truths = dict(zip(self.names, self.truth, strict=True))
        with_truth = [
            [*row[:2], number(truths[row[0]]) if row[0] else "", *row[2:]] for row in tables[0].rows
        ]
        tables[0] = tables[0]._replace(
            header=[*tables[0].header[:2], "truth", *tables[0].header[2:]], rows=with_truth
        )
        by_level = {level: percent(level) for level in self.levels}
        tables += [
            table("coverage", "Coverage, %", by_level),
            table("width", "Mean width", by_level),
        ]
        tables.append(
            table(
                "rejection",
                "Rejection rate, %",
                {level: f"at {percent(round(1 - level, 12))}" for level in self.levels},
            )
        )
        counts = [
            [method, *(f"{int(row.value):,}" for row in rows[:2])]
            for method, rows in self._measures.items()
        ]
        return [Table(["method", "failed", "infinite"], counts), *(t for t in tables if t.rows)]

    def summary(self) -> Summary:
        """Tables of bias, precision, coverage, width and rejection rates."""
        size = "" if self.n is None else f" of {self.n:,} observations"
        facts = ["Monte Carlo standard errors are in parentheses."]
        tables = self._tables()
        return summarise(
            f"Simulation study: {self.replicates:,} replicates{size}", facts, tables, self.notes
        )
