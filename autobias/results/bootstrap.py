"""The result of a bootstrap."""

from collections.abc import Callable
from typing import Any

import numpy as np

from autobias.core.errors import warn
from autobias.core.shapes import Flag
from autobias.core.status import Status
from autobias.estimation.messages import describe_resamples
from autobias.estimation.resampling import count_refits
from autobias.inference import intervals, resampled, zeros
from autobias.inference.cases import Cases
from autobias.inference.resampled import Refits
from autobias.inference.targets import Target, selection
from autobias.results.summary import Summarised, Summary, number, percent, summarise, with_error
from autobias.results.tables import interval_frame, interval_table
from autobias.simulation.measures import mean_with_error


class Bootstrap(Summarised):
    """The result of `autobias.bootstrap`. Arrays are flat, in the order of `names`.

    Attributes:
        estimates: Each sample's estimates: ±inf where infinite, NaN where the refit failed.
        converged: Which samples gave a finite estimate.
        status: Each sample's `Status`.
        bias: The mean of the samples' finite estimates, less the fit's.
        se: Their standard deviation.
        counts: The `total` number of samples, and how many were `infinite`, `singular` or
            `failed` in another way.
    """

    def __init__(self, case: Cases, refits: Refits, observed: Flag, kind: str) -> None:
        self._observed = int(observed.sum())
        self._case, self._refits, self.kind = case, refits, kind
        layout = case.bound.layout
        self._parameters = selection(layout, slice(None))
        self.names = list(layout.names)
        self.estimates = self._samples(self._parameters).estimates
        self.status, self.converged = refits.solutions.status, refits.solutions.converged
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
        for note in self.notes:
            warn(note)

    def _samples(self, target: Target) -> resampled.Replicates:
        return intervals.as_replicates(
            target, self._case.bound.coordinates, self._case.found.phi, self._refits
        )

    def _limits_at(self, target: Target, method: str) -> Callable[[np.ndarray], np.ndarray]:
        method = intervals.check_choice("bootstrap interval", method, resampled.METHODS)
        estimate, se = intervals.plug_in(target, self._case.bound.coordinates, self._case.found)
        samples = self._samples(target)
        samples = samples._replace(linear=samples.linear.reshape(samples.estimates.shape))
        return lambda p: resampled.bootstrap_limits(method, estimate[0], se[0], samples, p).T

    def _scores(self, method: str) -> np.ndarray:
        """The tests of zero that these intervals invert, as normal scores."""
        limits = self._limits_at(self._parameters, method)
        z = zeros.by_inversion(
            lambda p: limits(p[None])[:, 0], len(self.names), len(self.estimates)
        )
        return np.where(self._case.bound.free, z, np.nan)

    def _limits(self, target: Target, level: float, method: str, alternative: str) -> np.ndarray:
        limits = self._limits_at(target, method)
        probabilities = intervals.tail_probabilities(level, alternative)
        tail = (1 - level) / (2 if alternative == "two-sided" else 1)
        if (len(self.estimates) + 1) * tail < 1 - 1e-9:
            warn(
                f"{len(self.estimates):,} samples are too few for a {percent(level)} interval, "
                "which will be too short. Draw more."
            )
        if self._observed and method in ("studentised", "studentized"):
            warn(
                f"In {self._observed:,} of {len(self.estimates):,} samples no exact expectation "
                "could be had, so they are studentised by the observed information."
            )
        return intervals.with_open_ends(limits, probabilities)

    def confint(
        self, level: float = 0.95, method: str = "percentile", *, alternative: str = "two-sided"
    ) -> np.ndarray:
        """Intervals by "percentile", "basic", "studentised" or "bca", a row for each parameter."""
        return self._limits(self._parameters, level, method, alternative)

    def to_frame(self, level: float = 0.95, method: str = "percentile") -> Any:
        """The summary's table as a pandas DataFrame."""
        columns = {
            "estimate": self._case.estimates[0],
            "bias": self.bias,
            "bias_mcse": self._bias_error,
            "se": self.se,
        }
        return interval_frame("parameter", self.names, columns, self.confint(level, method))

    def summary(self, level: float = 0.95, method: str = "percentile") -> Summary:
        """Bias, standard errors and intervals."""
        columns = {
            "estimate": map(number, self._case.estimates[0]),
            "bias (mcse)": map(with_error, self.bias, self._bias_error),
            "se": [number(se, 4) for se in self.se],
        }
        table = interval_table(self.names, columns, self.confint(level, method), level)
        title = f"{self.kind.capitalize()} bootstrap of {self._case.bound.estimator.label}"
        facts = [f"Samples: {len(self.estimates):,}. Intervals: {method}."]
        return summarise(title, facts, [table], self.notes)
