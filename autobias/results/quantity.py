"""An estimated function of the parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np

from autobias.core.errors import AutobiasError, check_count, warn
from autobias.core.shapes import Components, Limits, Probabilities, Tree
from autobias.core.status import Status
from autobias.inference import intervals, quantities, regularity, resampled
from autobias.inference.functionals import Functional, Taylor, standard_axes
from autobias.inference.scales import check_scale, limits_on_scale
from autobias.results.estimates import Estimates
from autobias.results.fit import Fit
from autobias.results.summary import Summary, frame

INTERVALS = ("wald", "delta", "simulation", *intervals.METHODS[1:])
DRAWS = 10_000
_MOST_DRAWN = 10**8
# A slope this many times smaller than its curvature gives no useful standard error.
_SWAMPED = 10
_TITLES = {
    "plugin": "Plug-in estimate",
    "corrected": "Bias-corrected estimate",
    "median": "Median-unbiased estimate",
    "simulation_average": "Simulation average (King, Tomz and Wittenberg)",
}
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


class Quantity(Estimates):
    """The result of `autobias.quantity`.

    Attributes:
        estimate: The estimate, shaped like the value of `tau`.
        se: Its standard error by the delta method; for a simulation average, the standard
            deviation of the draws.
        names: A name for each component.
        tau: The function of `theta`.
        method: How it was estimated.
        scale: The default scale of its Wald intervals.
        notes: Whatever was warned about.
    """

    _KIND = "quantity"
    _LOST_LIMIT = "it may lie on the edge of the quantity's range. Use a bootstrap interval."

    def __init__(
        self,
        fit: Fit,
        tau: Callable[[Any], Any],
        functional: Functional,
        method: str,
        scale: Any,
        replicates: int,
        key: Any,
        *,
        facts: tuple[str, ...] = (),
        bounds: tuple[Components, Components] | None = None,
    ) -> None:
        self._fit, self._functional, self._facts, self._bounds = fit, functional, facts, bounds
        self.tau, self._layout, self.scale = tau, functional.layout, check_scale(scale)
        self.method = intervals.check_choice("method for a quantity", method, quantities.METHODS)
        self.notes: list[str] = []
        self.status = Status.CONVERGED
        # A τ that comes with its bounds is the package's own, and known to be smooth.
        self._replicates, self._key, self._smooth = replicates, key, bounds is not None
        # The components whose slope is swamped by their curvature.
        self._turning = np.zeros(len(self.names), bool)
        if self.method == "median":
            self._centre = self.coef, self._se = self._median()
        elif self.method == "simulation_average":
            drawn = self._draws(replicates, key)
            self._centre = self.coef, self._se = drawn.mean[0], drawn.sd[0]
        else:
            taylor = self._expansion(self.method == "corrected")
            self._centre = self.coef, self._se = taylor.value[0], taylor.se[0]
            if self.method == "corrected":
                self.coef = (taylor.value - taylor.shifted - taylor.transformation_bias)[0]
                self._check_range(bounds)
        self.estimate = self.params

    @property
    def _flat_se(self) -> Components:
        return self._se

    def _shaped(self, flat: Components) -> Tree:
        return self._layout.unflatten(flat, lambda leaf: leaf[()])

    def _columns(self, z: Components | None) -> dict[str, Components]:
        return {"estimate": self.coef, "se": self._se}

    def _warn(self, note: str) -> None:
        self.notes += [note] * (note not in self.notes)
        warn(note)

    def _case(self, key: Any = None) -> Any:
        return self._fit._case(key, allow_infinite=False)

    @property
    def _point(self) -> tuple[np.ndarray, np.ndarray]:
        case = self._case()
        return case.estimates[0], standard_axes(case.bound.coordinates, case.found.cov[0])

    def _expansion(self, with_bias: bool) -> Taylor:
        case = self._case()
        bias = quantities.coefficient_bias(case) if with_bias else 0.0
        if not np.isfinite(bias).all():
            raise AutobiasError(
                "The bias of the coefficients could not be computed: expectations fail their "
                'checks at the estimate. Check the support, or fit with method="empirical".'
            )
        taylor = quantities.expansion(case, self._functional.target, bias)
        if self._smooth:
            found = taylor.value + taylor.se + taylor.transformation_bias
            regularity.check_finite(self._functional, found[0], "the estimate")
        else:
            regularity.check_smooth(self._functional, *self._point, taylor, "the estimate")
            self._smooth = True
        self._turning = taylor.se[0] < np.linalg.norm(taylor.curvatures[0], axis=0) / _SWAMPED
        return taylor

    def _check_range(self, bounds: tuple[Components, Components] | None) -> None:
        box = self._fit._whole.likelihood.box
        low, high = bounds or regularity.reachable(self._functional, *self._point, box)
        outside = regularity.outside(self.coef, self._centre[0], low, high)
        if outside.any():
            first = np.argmax(outside)
            self._warn(
                f"The correction takes {self._functional.describe(outside)} outside the range of "
                f"the quantity: from {self._centre[0][first]:.4g} to {self.coef[first]:.4g}"
                f"{' in the first' * (int(outside.sum()) > 1)}. It is nearly unbiased on average, "
                'but no parameters give this value. Use method="median", which stays in range.'
            )

    def _median(self) -> tuple[Components, Components]:
        if self._fit.converged:
            self._expansion(False)
        value, se = quantities.median_estimates(self._fit._case(self._key), self._functional.target)
        if (bad := ~np.isfinite(value[0] + se[0])).any():
            raise AutobiasError(
                f"No median-unbiased estimate of {self._functional.describe(bad)} was found. The "
                "method needs a quantity whose slope is clearly not zero near the estimate. Use "
                'method="corrected" or "plugin".'
            )
        return value[0], se[0]

    def _draws(self, replicates: int, key: Any, probabilities: Any = ()) -> quantities.Simulated:
        case, count = self._case(key), check_count("replicates", replicates, 2)
        if count * (len(self.names) + len(self._fit.coef)) > _MOST_DRAWN:
            raise AutobiasError(
                f"{count:,} draws of these quantities are past the limit of {_MOST_DRAWN:,} "
                "numbers. Lower replicates=."
            )
        [values] = quantities.simulated(case, self._functional.target, count)
        drawn = quantities.summarise_draws(values, probabilities)
        regularity.check_finite(self._functional, drawn.mean[0], "the simulated coefficients")
        if drawn.lost.any():
            self._warn(
                f"The quantity {self._functional.describe(drawn.lost[0])} is not finite at up to "
                f"{drawn.lost.max():,} of {values.shape[1]:,} simulated coefficients, which were "
                "left out. Normal draws ignore bounds: use a profile or bootstrap interval."
            )
        return drawn

    def _wald(self, probabilities: Probabilities, scale: Any) -> Limits:
        if scale is None:
            if self._turning.any() and self.method != "simulation_average":
                self._warn(
                    f"The slope of {self._functional.describe(self._turning)} at the estimate is "
                    "tiny beside its curvature, so the standard error and the Wald interval are "
                    "far too small. Make an interval for the parameters, and transform that."
                )
            return intervals.wald_limits(self.coef, self._se, probabilities)
        limits = limits_on_scale(scale, *self._centre, probabilities)
        if (bad := np.isnan(limits).any(axis=1)).any():
            raise AutobiasError(
                f"The estimate of {self._functional.describe(bad)}, {self._centre[0][bad][0]:.4g}, "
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
        """
        method = intervals.check_choice("interval", method, INTERVALS)
        tails, target = intervals.tail_probabilities(level, alternative), self._functional.target
        if method in ("wald", "delta"):
            chosen = self.scale if scale is None else check_scale(scale)
            return intervals.with_open_ends(lambda p: self._wald(p, chosen), tails)
        if scale is not None:
            raise AutobiasError(f'scale= goes with method="wald", not {method!r}. Leave it out.')
        if method == "simulation":
            count = self._replicates if replicates is None else replicates
            return intervals.with_open_ends(lambda p: self._draws(count, key, p).limits[0], tails)
        if method != "percentile":
            self._expansion(False)
        if method in resampled.METHODS:
            samples = self._fit._bootstrap(999 if replicates is None else replicates, key, None)
            if lost := np.isnan(samples._samples(target).estimates).any(axis=1).sum():
                warn(
                    f"The quantity has no value in {lost:,} of {len(samples.estimates):,} "
                    "samples, those with infinite estimates included. The interval leaves them out."
                )
            return samples._limits(target, level, method, alternative)
        limits = intervals.with_open_ends(
            lambda p: intervals.limits(self._case(), method, target, p)[0], tails
        )
        return self._warn_if_lost(limits, method)

    def bias_split(self) -> Any:
        """The first-order bias by source, as in `autobias.bias_split`, for this fit's method."""
        return split_frame(self._expansion(True), self.names)

    def to_frame(self, level: float = 0.95, method: str = "wald") -> Any:
        """The summary's table as a pandas DataFrame."""
        return self._frame(self.confint(level, method))

    def summary(self, level: float = 0.95, method: str = "wald") -> Summary:
        """A table of the estimates, with intervals by `method` as in `confint`."""
        limits, kind = self.confint(level, method), method
        if method in ("wald", "delta") and self.scale is not None:
            kind += (
                f", on {f'the {self.scale}' if isinstance(self.scale, str) else 'a given'} scale"
            )
        source = f"Fit: {self._fit._whole.estimator.label}. " * (self.method != "median")
        facts = [*self._facts, f"{source}Intervals: {kind}."]
        notes = [_DOUBLED] * (self.method == "simulation_average")
        return self._summary(_TITLES[self.method], facts, limits, level, notes)
