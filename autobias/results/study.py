"""The result of a simulation study, and the tables that it prints."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from autobias.core.errors import AutobiasError, listing, unknown
from autobias.core.status import Status
from autobias.estimation.messages import describe_resamples
from autobias.estimation.solution import Resamples
from autobias.io.records import Record
from autobias.results.storing import Given, Restored
from autobias.results.summary import (
    Summarised,
    Summary,
    Table,
    frame,
    percent,
    summarise,
    with_error,
)
from autobias.simulation.measures import Measure, mean_with_error, measure, nearness
from autobias.simulation.procedures import SCALED_WALD, Outcome, Studied, out_of_range, split_errors

_WIDTH = 100
_ERRORS = {"bias": "bias", "rmse": "RMSE"}
# A measure, its kind of interval and its level.
Column = tuple[str, str | None, float | None]


class Part(NamedTuple):
    """One study's share of the tables, with the `labels` that lead its rows."""

    labels: Sequence[str]
    truths: Mapping[str, float]
    measures: Mapping[str, Sequence[Measure]]


def _cell(row: Measure) -> str:
    if row.measure in _ERRORS:
        return f"{row.value:.4g}" if row.mcse == 0 else with_error(row.value, row.mcse)
    if math.isnan(row.value):
        return "-"
    # A rate needs only its error's first digit, which leaves room for more kinds of interval.
    value = 100 * row.value
    error = 100 * row.mcse
    if not error > 0:
        return f"{value:.1f}"
    places = max(1, -math.floor(math.log10(error)))
    return f"{value:.{places}f} ({error:.{places}f})"


def _column(row: Measure) -> Column:
    return row.measure, row.interval, None if math.isnan(row.level) else row.level


def _rows(part: Part, columns: Sequence[Column], with_truth: bool) -> list[list[str]]:
    """A row for each name and method. What the row above has said is left blank."""
    cells: dict[str, dict[str, dict[Column, str]]] = {}
    for method, measures in part.measures.items():
        for row in measures:
            if (column := _column(row)) in columns:
                cells.setdefault(str(row.parameter), {}).setdefault(method, {})[column] = _cell(row)
    rows: list[list[str]] = []
    for name, by_method in cells.items():
        for index, (method, by_column) in enumerate(by_method.items()):
            labels = ["" if rows else label for label in part.labels]
            truth = ["" if index else f"{part.truths[name]:.4g}"] if with_truth else []
            figures = (by_column.get(column, "-") for column in columns)
            rows.append([*labels, "" if index else name, method, *truth, *figures])
    return rows


def performance_tables(
    parts: Sequence[Part], levels: Sequence[float], leading: Sequence[str] = ()
) -> tuple[list[str], list[Table]]:
    """Lines that explain the tables, and the tables. `leading` heads the parts' labels."""
    every = [row for part in parts for rows in part.measures.values() for row in rows]
    kinds = list(dict.fromkeys(row.interval for row in every if row.measure == "coverage"))

    def table(title: str, first: str, columns: Mapping[Column, str], with_truth: bool) -> Table:
        header = [*leading, first, "method", *["truth"] * with_truth, *columns.values()]
        rows = [row for part in parts for row in _rows(part, list(columns), with_truth)]
        return Table(header, rows, title, len(leading) + 2)

    def estimates(shown: Sequence[float]) -> Table:
        columns: dict[Column, str] = {(name, None, None): text for name, text in _ERRORS.items()}
        title = "Bias, RMSE and % coverage" if kinds else "Bias and RMSE"
        if len(shown) > 1:
            columns |= {("coverage", k, at): f"{percent(at)} {k}" for k in kinds for at in shown}
        elif kinds:
            columns |= {("coverage", kind, shown[0]): str(kind) for kind in kinds}
            title += f" of {percent(shown[0])} intervals"
        return table(title, "", columns, True)

    facts = ["Monte Carlo standard errors are in parentheses. to_frame() has every measure."]
    main = estimates(levels)
    if kinds and len(levels) > 1 and max(map(len, main.text().splitlines())) > _WIDTH:
        main = estimates(levels[:1])
        others = ", ".join(map(percent, levels[1:]))
        facts.append(f"Coverage is shown at {percent(levels[0])} only; to_frame() has {others}.")
    sizes: dict[Column, str] = {
        ("rejection", None, level): f"at {percent(round(1 - level, 12))}" for level in levels
    }
    tests = table("Rejection rate, %", "test", sizes, False)
    return facts, [main, tests] if tests.rows else [main]


class Setting(NamedTuple):
    """What a study was asked, as plain data.

    Attributes:
        names: Those of the `parameters`, which are so many, and then of the quantities.
        wald: Whether Wald intervals are assessed.
        scaled: The names of the quantities that have a scale.
        fixed: The values, by name, at which the `estimators` among the methods hold parameters.
    """

    names: Sequence[str]
    parameters: int
    levels: Sequence[float]
    n: int | None
    wald: bool
    scaled: Sequence[str]
    fixed: Mapping[str, float]
    estimators: Sequence[str]


class Study(Restored, Summarised):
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
        fixed: The values, by name, at which parameters were held.
    """

    _RECORD = "study"

    def __init__(
        self,
        outcomes: Mapping[str, Outcome],
        truth: np.ndarray,
        setting: Setting,
        quantities: Sequence[Studied] = (),
        box: Any = None,
    ) -> None:
        self._outcomes = outcomes
        self.truth = truth
        self._setting = setting
        # Only `_out_of_range` and `_split_rows` read these; given those two, a study needs neither.
        self._quantities = quantities
        self._box = box
        self.names = list(setting.names)
        self.levels = tuple(setting.levels)
        self.n = setting.n
        self.fixed = dict(setting.fixed)
        self._parameters = setting.parameters
        self.methods = list(outcomes)
        self.estimates, self.se, self.status, self.limits, self.pvalues = (
            {name: getattr(outcome, field) for name, outcome in outcomes.items()}
            for field in ("estimates", "se", "status", "limits", "pvalues")
        )
        self.converged = {name: status == Status.CONVERGED for name, status in self.status.items()}
        self.replicates = len(self.status[self.methods[0]])

    def _record(self) -> Record:
        return {
            "setting": self._setting._asdict(),
            "truth": self.truth,
            "outcomes": {name: outcome._asdict() for name, outcome in self._outcomes.items()},
            "out_of_range": self._out_of_range,
            "bias_split": self._split_rows,
        }

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        outcomes = {name: Outcome(**outcome) for name, outcome in record["outcomes"].items()}
        study = cls(outcomes, record["truth"], Setting(**record["setting"]))
        vars(study).update(_out_of_range=record["out_of_range"], _split_rows=record["bias_split"])
        return study

    @property
    def _has_quantities(self) -> bool:
        return len(self.names) > self._parameters

    def _held(self, method: str) -> np.ndarray:
        """Which columns a method holds fixed. A user's function holds none."""
        return np.isin(self.names, list(self.fixed)) & (method in self._setting.estimators)

    def _by_quantity(self, method: str) -> Iterator[tuple[Studied, slice, np.ndarray, np.ndarray]]:
        """Each quantity's columns, with the parameters and estimates wherever it has any."""
        estimates = self.estimates[method]
        end = self._parameters
        for studied in self._quantities:
            columns = slice(end, end := end + len(studied.functional.names))
            kept = estimates[self.converged[method] & ~np.isnan(estimates[:, columns]).any(axis=1)]
            if len(kept):
                yield studied, columns, kept[:, : self._parameters], kept[:, columns]

    @cached_property
    def _out_of_range(self) -> list[tuple[str, str, int, int]]:
        """A method, a corrected quantity, and how often it left its range in how many estimates."""
        rows = []
        for method in self.methods:
            free = ~self._held(method)[: self._parameters]
            for studied, columns, theta, estimates in self._by_quantity(method):
                if studied.method == "corrected":
                    counts = out_of_range(studied, theta, estimates, self._box, free)
                    rows += [
                        (method, name, int(count), len(theta))
                        for name, count in zip(self.names[columns], counts, strict=True)
                        if count
                    ]
        return rows

    @cached_property
    def _split_rows(self) -> list[tuple[str, str, str, float, float, int]]:
        """The rows of `bias_split`."""
        rows = []
        for method in self.methods:
            for studied, columns, theta, estimates in self._by_quantity(method):
                parts = dict(split_errors(studied, theta, estimates, self.truth[columns]))
                rows += [
                    (method, name, source, *mean_with_error(errors[:, j]))
                    for j, name in enumerate(self.names[columns])
                    for source, errors in parts.items()
                ]
        return rows

    def _outside(self, method: str) -> list[Measure]:
        return [
            Measure(name, "out_of_range", count, np.nan, total)
            for owner, name, count, total in self._out_of_range
            if owner == method
        ]

    @cached_property
    def _measures(self) -> dict[str, list[Measure]]:
        setting = self._setting

        def applies(method: str, row: Measure) -> bool:
            if row.interval and row.parameter in self.fixed and method in setting.estimators:
                return False
            return row.interval != SCALED_WALD or row.parameter in setting.scaled

        return {
            method: [
                row
                for row in measure(outcome, self.names, self.truth, self.levels, setting.wald)
                if applies(method, row)
            ]
            + self._outside(method)
            for method, outcome in self._outcomes.items()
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
        if not self._has_quantities:
            raise AutobiasError("This study has no quantities. Run it with quantities=.")
        columns = ["method", "quantity", "source", "value", "mcse", "replicates"]
        return frame(self._split_rows, columns=columns)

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
            if outside := self._outside(method):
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
                    "ones." + " Quantities leave them all out." * self._has_quantities
                )
            if on_edge := outcome.on_edge.sum():
                notes.append(
                    f"{method}: {on_edge:,} of {self.replicates:,} estimates are on the boundary. "
                    "Measures of the parameters' estimates keep them. A Wald interval that has no "
                    "standard error there is the estimate alone. Any other interval, test or "
                    "quantity that cannot be had there leaves them out, and is then conditional "
                    "on an estimate inside: see the column replicates of to_frame()."
                )
            if 0 < (observed := outcome.observed.sum()) < self.converged[method].sum():
                notes.append(
                    f"{method}: in {observed:,} of {self.replicates:,} replicates no exact "
                    "expectation could be had, so their standard errors and Wald intervals use the "
                    "observed information. They count as converged."
                )
            if outcome.resamples.any() and outcome.resamples[:, 1:].any():
                counted = describe_resamples(Resamples(*outcome.resamples.sum(axis=0)))
                notes.append(
                    f"{method}, resampling within replicates: {counted} Means over the samples "
                    "leave them out."
                )
            converged = self.converged[method]
            wants_errors = self._setting.wald and method in self._setting.estimators
            if wants_errors and converged.any() and np.isnan(outcome.se).all():
                notes.append(
                    f"{method}: there are no standard errors, and so no Wald intervals, as "
                    "where a density stops too abruptly to have an information."
                )
            is_bare = np.isnan(outcome.se[converged]) & ~np.isnan(outcome.estimates[converged])
            if wants_errors and is_bare.any() and not np.isnan(outcome.se).all():
                notes.append(
                    f"{method}: {listing(np.array(self.names)[is_bare.any(0)])} had no standard "
                    f"error in {is_bare.any(1).sum():,} converged replicates, which Wald inference "
                    "leaves out. A sandwich has none for what one row or cluster alone informs."
                )
            free = ~self._held(method)
            is_parameter = np.arange(len(free)) < self._parameters
            missing = {
                f"{kind} interval": np.isnan(v[converged][:, columns]).any(axis=(1, 2, 3)).sum()
                for kind, v in outcome.limits.items()
                for columns in [is_parameter if kind == "own" else free]
            }
            gaps = np.flatnonzero(np.isnan(outcome.estimates))
            rows, columns = np.divmod(gaps[converged[gaps // len(free)]], len(free))
            lacking = listing(repr(self.names[j]) for j in np.unique(columns))
            missing[f"estimate of {lacking}"] = len(np.unique(rows))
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

    @property
    def _on_fixed(self) -> list[str]:
        """What a summary says of the fixed parameters."""
        if not self.fixed:
            return []
        values = listing(f"{name} = {value:.6g}" for name, value in self.fixed.items())
        functions = listing(repr(m) for m in self.methods if m not in self._setting.estimators)
        return [
            f"Held fixed, with no intervals: {values}."
            + f" That does not bind the functions {functions}." * bool(functions)
        ]

    def _part(self, *labels: str) -> Part:
        return Part(labels, dict(zip(self.names, self.truth, strict=True)), self._measures)

    def summary(self) -> Summary:
        """Bias, RMSE and coverage for each parameter and method, and any tests' rejection rates."""
        size = "" if self.n is None else f" of {self.n:,} observations"
        title = f"Simulation study: {self.replicates:,} replicates{size}"
        facts, tables = performance_tables([self._part()], self.levels)
        return summarise(title, [*facts, *self._on_fixed], tables, self.notes)
