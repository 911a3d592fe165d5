"""The result of a bootstrap."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from autobias.core.arrays import take, with_lane
from autobias.core.errors import AutobiasError, warn
from autobias.core.shapes import Components, Count, Flag, Limits, Matrix
from autobias.core.status import Status
from autobias.estimation.messages import describe_resamples
from autobias.estimation.resampling import count_refits
from autobias.estimation.solution import Resamples, Solution
from autobias.inference import intervals, resampled, zeros
from autobias.inference.cases import Located
from autobias.inference.leverage import LeverageOne
from autobias.inference.resampled import Refits
from autobias.inference.targets import Target, named_positions, selection
from autobias.io.records import Record
from autobias.likelihood.design import Coordinates
from autobias.likelihood.parameters import Layout
from autobias.numerics.linalg import transposed
from autobias.results import storing
from autobias.results.storing import Given, Restored
from autobias.results.summary import (
    Labelled,
    Summarised,
    Summary,
    exponentiated,
    interval_frame,
    interval_table,
    number,
    percent,
    summarise,
    with_error,
)
from autobias.simulation.bootstrap import Samples
from autobias.simulation.measures import mean_with_error

# Nothing is drawn from the fit once its samples are in.
_NO_KEY = np.zeros((1, 2), np.uint32)
_LOST_EXTREMES = (
    "Samples that cannot be fitted are often the most extreme, as where a statistic leaves its "
    "bridge's range. The standard errors and intervals may then be too small."
)
_WHY_LACKING = {
    "studentised": (
        "A studentised interval needs each sample's own standard error. A quantile has none, and "
        'under cov="bootstrap" it would take a bootstrap inside every sample. Use "bca", or write '
        "the statistic with Means or Auxiliary and leave cov= out."
    ),
    "bca": (
        "BCa's acceleration needs the score of the model that drew the samples, or each row's "
        "influence. Samples from a simulator or a bridge's model have neither, nor has a plain "
        'function that cannot be jackknifed. Use "studentised" or "percentile", or kind="case" '
        "with Means or Auxiliary."
    ),
}


class Remarks(NamedTuple):
    """A summary's further `facts`, any `warnings`, and the intervals that the samples lack."""

    facts: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    lacking: tuple[str, ...] = ()


class Bootstrap(Restored, Labelled, Summarised):
    """The result of `autobias.bootstrap`. Arrays are flat, in the order of `names`.

    Attributes:
        estimates: Each sample's estimates: ±inf where infinite, NaN where the refit failed, and
            for what one row or cluster alone informs.
        converged: Which samples gave a finite estimate.
        status: Each sample's `Status`.
        bias: The mean of the samples' finite estimates, less the fit's.
        se: Their standard deviation.
        counts: The `total` number of samples, and how many were `infinite`, `singular` or
            `failed` in another way.
    """

    _RECORD = "bootstrap"

    def __init__(
        self,
        case: Located,
        refits: Refits,
        observed: Flag,
        kind: str,
        layout: Layout,
        label: str,
        own_scale: tuple[int, ...],
        remarks: Remarks | None = None,
        leverage_one: LeverageOne | None = None,
    ) -> None:
        self._leverage_one = leverage_one
        self._remarks = remarks or Remarks()
        self._case = case
        self._refits = refits
        self._observed = observed
        self.kind = kind
        self._layout = layout
        self._label = label
        self._own_scale = own_scale
        self._parameters = selection(layout, slice(None))
        self.names = list(layout.names)
        self.estimates = self._samples(self._parameters).estimates + self._blanks(self._parameters)
        self.status = refits.solutions.status
        self.converged = refits.solutions.converged
        on_edge = refits.solutions.on_edge
        self.counts = count_refits(np.where(on_edge, Status.CONVERGED, self.status))
        errors = self.estimates[self.converged | on_edge] - case.estimates[0]
        self.bias, self._bias_error, _ = np.transpose(
            [mean_with_error(column) for column in errors.T]
        )
        self.se = self._bias_error * np.sqrt(len(errors))
        self.notes: list[str] = []
        if any(self.counts[1:]):
            self.notes.append(
                f"{describe_resamples(self.counts)} The bias and standard errors leave them all "
                "out. Percentile, basic and BCa intervals keep infinite estimates in the ranking."
            )
        if on_edge.any():
            self.notes.append(
                f"{on_edge.sum():,} of {len(on_edge):,} samples have an estimate on the boundary. "
                "They are kept, except in studentised intervals where they lack a standard error."
            )
        if leverage_one is not None:
            self.notes.append(leverage_one.note(layout, "case bootstrap"))
        self.notes += self._remarks.warnings

    def _blanks(self, target: Target) -> Components:
        """NaN for each component whose error the samples cannot show, and otherwise zero."""
        theta = self._case.estimates[0]
        is_lone = self._leverage_one and self._leverage_one.components(target, theta)
        return np.where(False if is_lone is None else is_lone, np.nan, 0).astype(theta.dtype)

    def _warning(self) -> Self:
        for note in self.notes:
            warn(note)
        return self

    def _record(self) -> Record:
        coordinates = self._case.coordinates
        return {
            "parameters": storing.layout_record(self._layout),
            "location": storing.location_record(coordinates, take(self._case.found, 0)),
            "samples": storing.location_record(coordinates, self._refits.solutions),
            "linear": self._refits.linear,
            "observed": self._observed,
            "kind": self.kind,
            "label": self._label,
            "own_scale": self._own_scale,
            "remarks": self._remarks._asdict(),
            "leverage_one": self._leverage_one and self._leverage_one._asdict(),
        }

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        coordinates, found = storing.restored_location(record["location"])
        refits = Refits(storing.restored_location(record["samples"])[1], record["linear"])
        layout = storing.restored_layout(record["parameters"])
        about = record["observed"], record["kind"], layout, record["label"], record["own_scale"]
        remarks = Remarks(**record.get("remarks", {}))
        lone = record.get("leverage_one") and LeverageOne(**record["leverage_one"])
        return cls(Located(coordinates, with_lane(found), _NO_KEY), refits, *about, remarks, lone)

    def _samples(self, target: Target) -> resampled.Replicates:
        case = self._case
        return intervals.as_replicates(target, case.coordinates, case.found.phi, self._refits)

    def _limits_at(self, target: Target, method: str) -> Callable[[np.ndarray], np.ndarray]:
        method = intervals.check_choice("bootstrap interval", method, resampled.METHODS)
        estimate, se = intervals.plug_in(target, self._case.coordinates, self._case.found)
        samples = self._samples(target)
        samples = samples._replace(linear=samples.linear.reshape(samples.estimates.shape))
        if method in self._remarks.lacking:
            raise AutobiasError(_WHY_LACKING[method])
        if "studentised" in self._remarks.lacking:
            # It then only tells BCa how near a tie is, and a quantile's ties are exact.
            se = np.nan_to_num(se)
        blanks = self._blanks(target)
        return lambda p: (
            (resampled.bootstrap_limits(method, estimate[0], se[0], samples, p) + blanks).T
        )

    def _scores(self, method: str) -> np.ndarray:
        """The tests of zero that these intervals invert, as normal scores."""
        z = self._scores_of(self._parameters, method, 0.0)
        return np.where(self._case.coordinates.basis.any(axis=1), z, np.nan)

    def _scores_of(self, target: Target, method: str, null: Components | float) -> Components:
        limits = self._limits_at(target, method)
        size = len(target.shift)
        return zeros.by_inversion(lambda p: limits(p[None])[:, 0] - null, size, len(self.estimates))

    def _limits(self, target: Target, level: float, method: str, alternative: str) -> np.ndarray:
        limits = self._limits_at(target, method)
        probabilities = intervals.tail_probabilities(level, alternative)
        if len(self.estimates) < (fewest := resampled.fewest_samples(probabilities)):
            warn(
                f"{len(self.estimates):,} samples are too few for a {percent(level)} interval, "
                f"whose limits lie beyond them all and are infinite. Draw at least {fewest:,}."
            )
            return np.tile([-np.inf, np.inf], (len(target.shift), 1))
        if self._observed.any() and method in ("studentised", "studentized"):
            warn(
                f"In {self._observed.sum():,} of {len(self.estimates):,} samples no exact "
                "expectation could be had, so they are studentised by the observed information."
            )
        return intervals.with_open_ends(limits, probabilities)

    def confint(
        self,
        level: float = 0.95,
        method: str = "percentile",
        *,
        alternative: str = "two-sided",
        parameters: Any = None,
    ) -> np.ndarray:
        """Intervals by "percentile", "basic", "studentised" or "bca", a row for each parameter."""
        rows = named_positions(self._layout, parameters)
        return self._limits(self._parameters, level, method, alternative)[rows]

    def _table(
        self, level: float, method: str, exponentiate: bool, alternative: str
    ) -> tuple[dict[str, Components], Limits]:
        columns = {"estimate": self._case.estimates[0], "se": self.se}
        limits = self.confint(level, method, alternative=alternative)
        if exponentiate:
            # The bias of a logarithm says little of its exponential's.
            return exponentiated(columns, limits, self._own_scale)
        bias = {"bias": self.bias, "bias_mcse": self._bias_error}
        return {"estimate": columns["estimate"], **bias, "se": self.se}, limits

    def to_frame(
        self,
        level: float = 0.95,
        method: str = "percentile",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
    ) -> Any:
        """The summary's table as a pandas DataFrame."""
        table = self._table(level, method, exponentiate, alternative)
        return interval_frame("parameter", self.names, *table)

    def summary(
        self,
        level: float = 0.95,
        method: str = "percentile",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
    ) -> Summary:
        """Bias, standard errors and intervals. `exponentiate` leaves the bias out."""
        columns, limits = self._table(level, method, exponentiate, alternative)
        cells = {"estimate": list(map(number, columns["estimate"]))}
        if not exponentiate:
            cells["bias (mcse)"] = list(map(with_error, self.bias, self._bias_error))
        cells["se"] = [number(se, 4) for se in columns["se"]]
        table = interval_table(self.names, cells, limits, level, exponentiate)
        title = f"{self.kind.capitalize()} bootstrap of {self._label}"
        facts = [f"Samples: {len(self.estimates):,}. Intervals: {method}.", *self._remarks.facts]
        notes = [*self._on_exponentials() * bool(exponentiate), *self.notes]
        return summarise(title, facts, [table], notes)


def _solutions(estimates: Components, cov: Matrix, status: Count) -> Solution:
    """Estimates that are their own working coordinates, with lanes first."""
    none = np.zeros(len(status), np.int32)
    zero = none.astype(estimates.dtype)
    drift = np.zeros_like(estimates)
    found = Solution(
        estimates, cov, zero * np.nan, status, none, zero, drift, Resamples(*[none] * 4)
    )
    return found._replace(
        adjustment_norm=zero,
        has_others=none != 0,
        pinned=drift != 0,
        penalty=zero,
        edge=drift * np.nan,
    )


def from_samples(
    coef: Components,
    cov: Matrix,
    samples: Samples,
    kind: str,
    layout: Layout,
    title: str,
    facts: tuple[str, ...],
) -> Bootstrap:
    """The bootstrap of a fit that has no working coordinates, with its warnings given."""
    identity = np.eye(len(coef), dtype=coef.dtype)
    coordinates = Coordinates(np.zeros_like(coef), identity, identity)
    fitted = _solutions(coef[None], cov[None], np.array([Status.CONVERGED], np.int32))
    factor = samples.cov_factor
    found = _solutions(samples.estimates, factor @ transposed(factor), samples.status)
    label = title[0].lower() + title[1:]
    warnings = () if found.converged.all() else (_LOST_EXTREMES,)
    needed = {"studentised": found.cov, "bca": samples.linear}
    lacking = tuple(name for name, values in needed.items() if np.isnan(values).all())
    remarks = Remarks(facts, warnings, lacking if found.converged.any() else ())
    about = samples.observed, kind, layout, label, (), remarks
    located = Located(coordinates, fitted, _NO_KEY)
    return Bootstrap(located, Refits(found, samples.linear), *about)._warning()
