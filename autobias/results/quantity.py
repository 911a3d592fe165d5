"""An estimated function of the parameters."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Self

import numpy as np

from autobias.core.errors import AutobiasError, listing, warn
from autobias.core.records import Record, first_missing
from autobias.core.shapes import Components, Limits, Probabilities
from autobias.core.status import Status
from autobias.inference import intervals, quantities, resampled, zeros
from autobias.inference.functionals import Taylor
from autobias.inference.scales import check_scale, limits_on_scale, scores_on_scale
from autobias.inference.targets import named_positions
from autobias.results import locations
from autobias.results.estimated import Estimated
from autobias.results.storing import Given, Restored
from autobias.results.summary import Summary, frame

INTERVALS = ("wald", "delta", "simulation", *intervals.METHODS[1:])
DRAWS, _LEVEL = 10_000, 0.95
_TITLES = {
    "plugin": "Plug-in estimate",
    "corrected": "Bias-corrected estimate",
    "median": "Median-unbiased estimate",
    "simulation_average": "Simulation average (King, Tomz and Wittenberg)",
}
_STORED = (
    *("coef", "_se", "_centre", "_turning", "_smooth", "_bounds", "null", "method", "scale"),
    *("notes", "_facts", "_source", "_replicates", "_fit", "tau"),
)
_DOUBLED = (
    "Averaging over simulated coefficients roughly doubles the transformation-induced bias of the "
    "plug-in estimate (Rainey and Kern). It is here for comparison."
)


def split_frame(taylor: Taylor, names: list[str]) -> Any:
    """The first-order bias of each component at one point, by its source."""
    coefficient, transformation = taylor.shifted[0], taylor.transformation_bias[0]
    columns = {
        "value": taylor.value[0],
        "coefficient": coefficient,
        "transformation": transformation,
        "simulation": transformation,
        "plugin_bias": coefficient + transformation,
        "simulation_average_bias": coefficient + 2 * transformation,
    }
    return frame(columns, index=names).rename_axis("quantity")


class Quantity(Restored, Estimated):
    """The result of `autobias.quantity`.

    Attributes:
        estimate: The estimate, shaped like the value of `tau`.
        se: Its standard error by the delta method; for a simulation average, the standard
            deviation of the draws.
        names: A name for each component.
        tau: The function of `theta`.
        method: How it was estimated.
        scale: The default scale of its Wald intervals.
        null: The value that its tables test, if they test one.
        notes: Whatever was warned about.
    """

    _KIND = _RECORD = "quantity"
    _LOST_LIMIT = "it may lie on the edge of the quantity's range. Use a bootstrap interval."

    def _wald(self, probabilities: Probabilities, scale: Any) -> Limits:
        if scale is None:
            if self._turning.any() and self.method != "simulation_average":
                self._warn(
                    f"The slope of {self._layout.describe(self._turning)} at the estimate is "
                    "tiny beside its curvature, so the standard error and the Wald interval are "
                    "far too small. Make an interval for the parameters, and transform that."
                )
            return intervals.wald_limits(self.coef, self._se, probabilities)
        limits = limits_on_scale(scale, *self._centre, probabilities)
        if (bad := np.isnan(limits).any(axis=1)).any():
            raise AutobiasError(
                f"The estimate of {self._layout.describe(bad)}, {self._centre[0][bad][0]:.4g}, "
                "or a limit for it, is not inside the domain of the scale. Use another scale=, or "
                'method="profile".'
            )
        return limits

    def confint(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        alternative: str = "two-sided",
        scale: Any = None,
        replicates: int | None = None,
        key: Any = 0,
        parameters: Any = None,
    ) -> Limits:
        """Confidence intervals, as an array with a row of (lower, upper) for each component.

        Only Wald intervals depend on how the quantity was estimated. A correction holds on the
        quantity's own scale alone, so on any other they are centred on the plug-in estimate.

        Args:
            level: The coverage aimed at.
            method: "wald" (or "delta"); "simulation", for quantiles over coefficients drawn from
                their normal approximation; or any other method of `Fit.confint`.
            alternative: "two-sided", "less" for an upper limit only, or "greater" for a lower.
            scale: Where a Wald interval is symmetric: "identity", "log", "logit", "probit",
                "atanh", or a JAX function and its inverse. The default is the quantity's.
            replicates: Simulated coefficients, by default as many as the quantity was given, or
                bootstrap samples, by default 999.
            key: Their random key.
            parameters: Names, to give only some rows.
        """
        rows = named_positions(self._layout, parameters)
        return self._inference(level, method, alternative, scale, replicates, key)[0][rows]

    def _inference(
        self, level: float, method: str, alternative: str, scale: Any, count: int | None, key: Any
    ) -> tuple[Limits, Callable[[Components], Components]]:
        """The limits, and what gives the normal scores of the tests that they invert."""
        method = intervals.check_choice("interval", method, INTERVALS)
        tails = intervals.tail_probabilities(level, alternative)
        if method in ("wald", "delta") and scale is None and first_missing(self.scale):
            if (level, alternative) != (_LEVEL, "two-sided"):
                raise AutobiasError("This quantity's scale was code. Pass it again, as scale=.")
            return self._default[0], lambda _: self._default[1]
        if method in ("wald", "delta"):
            chosen = self.scale if scale is None else check_scale(scale)
            centre = (self.coef, self._se) if chosen is None else self._centre
            limits = intervals.with_open_ends(lambda p: self._wald(p, chosen), tails)
            return limits, partial(scores_on_scale, chosen, *centre)
        if scale is not None:
            raise AutobiasError(f'scale= goes with method="wald", not {method!r}. Leave it out.')
        target = self._functional.target
        if method == "simulation":
            count = self._replicates if count is None else count
            limits = intervals.with_open_ends(lambda p: self._draws(count, key, p).limits[0], tails)
            return limits, partial(quantities.simulated_scores, self._case(key), target, count)
        if method != "percentile":
            self._expansion(False)
        if method in resampled.METHODS:
            samples = self._fit._bootstrap(999 if count is None else count, key, None)
            if lost := np.isnan(samples._samples(target).estimates).any(axis=1).sum():
                warn(
                    f"The quantity has no value in {lost:,} of {len(samples.estimates):,} "
                    "samples, those with infinite estimates included. The interval leaves them out."
                )
            limits = samples._limits(target, level, method, alternative)
            return limits, partial(samples._scores_of, target, method)
        case = self._fit._case_for(method, f"A {method} interval")
        limits = self._fit._limits_by(case, method, target, tails)
        return self._warn_if_lost(limits, method), partial(zeros.of_target, case, method, target)

    def bias_split(self) -> Any:
        """The first-order bias by source, as in `autobias.bias_split`, for this fit's method."""
        return split_frame(self._expansion(True), self.names)

    def to_frame(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
        replicates: int | None = None,
        key: Any = 0,
    ) -> Any:
        """The summary's table as a pandas DataFrame. Any `z` and `pvalue` come last."""
        limits, scores = self._inference(level, method, alternative, None, replicates, key)
        z = None if self.null is None else scores(self.null)
        table = self._frame(limits, z, exponentiate, alternative)
        return table[["estimate", "se", "lower", "upper", *["z", "pvalue"] * (z is not None)]]

    def summary(
        self,
        level: float = 0.95,
        method: str = "wald",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
        replicates: int | None = None,
        key: Any = 0,
    ) -> Summary:
        """A table of the estimates, with intervals as in `confint` and the tests they invert."""
        limits, scores = self._inference(level, method, alternative, None, replicates, key)
        kind, z = intervals.check_choice("interval", method, INTERVALS), None
        if method in ("wald", "delta") and self.scale is not None:
            kind += (
                f", on {f'the {self.scale}' if isinstance(self.scale, str) else 'a given'} scale"
            )
        facts = [*self._facts, f"{self._source}Intervals: {kind}."]
        if self.null is not None:
            z, values = scores(self.null), listing(dict.fromkeys(f"{v:g}" for v in self.null))
            facts[-1] += f" The p-values test {values} in the same way."
        title, notes = _TITLES[self.method], [_DOUBLED] * (self.method == "simulation_average")
        return self._summary(title, facts, limits, level, notes, z, exponentiate, alternative)

    @cached_property
    def _default(self) -> tuple[Limits, Components | None]:
        """The default table's limits and scores, which outlive a scale that is code."""
        limits, scores = self._inference(_LEVEL, "wald", "two-sided", None, None, 0)
        return limits, None if self.null is None else scores(self.null)

    def _record(self) -> Record:
        state = {name.lstrip("_"): getattr(self, name) for name in _STORED}
        state["on_own_scale"] = self._default if isinstance(self.scale, tuple) else None
        return state | {"parameters": locations.layout_record(self._layout)}

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        quantity = cls.__new__(cls)
        vars(quantity).update({name: record[name.lstrip("_")] for name in _STORED})
        quantity._layout = locations.restored_layout(record["parameters"])
        quantity.status, quantity.estimate = Status.CONVERGED, quantity.params
        if record["on_own_scale"] is not None:
            quantity._default = record["on_own_scale"]
        return quantity
