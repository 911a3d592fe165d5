"""An estimated function of the parameters, by each method, with its checks and intervals."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError, check_count, listing, warn
from autobias.core.shapes import Components, Limits, Matrix, Probabilities, Tree
from autobias.core.snapshots import snapshot_of_code
from autobias.core.status import Status
from autobias.inference import functionals, intervals, quantities, resampled, zeros
from autobias.inference.cases import Located
from autobias.inference.functionals import (
    Functional,
    Taylor,
    check_scale,
    limits_on_scale,
    read_functional,
    scores_on_scale,
    standard_axes,
)
from autobias.inference.leverage import REASON
from autobias.inference.targets import Target, named_positions
from autobias.io.records import Record, first_missing
from autobias.results import storing
from autobias.results.estimates import Estimates
from autobias.results.storing import Given, Restored
from autobias.results.summary import Summary, frame

if TYPE_CHECKING:
    from autobias.results.fit import Fit

_MOST_DRAWN = 10**8
# A slope this many times smaller than its curvature gives no useful standard error.
_SWAMPED = 10
# A bias of so many standard errors takes the coverage of a 95% interval down to 92%.
_TOLERATED_BIAS = 0.5
_ALLOWING_FOR_BIAS = ("basic", "studentised", "rstar")

INTERVALS = ("wald", "delta", "simulation", *intervals.METHODS[1:])
SIMULATED_COEFFICIENTS = 10_000
_LEVEL = 0.95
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
# A share of a variance that is only rounding.
_SAME_VARIANCE = 1e-4
_FIXED_ROWS = (
    "would take the population's covariates as known, and under sampling weights this average "
    "has only a sample of them."
)
_DOUBLED = (
    "Averaging over simulated coefficients roughly doubles the transformation-induced bias of the "
    "plug-in estimate (Rainey and Kern). It is here for comparison."
)


def _read_null(null: Any, functional: Functional) -> Components | None:
    """One value for all components, or one for each: by name, or else in their order."""
    if null is None:
        return None
    size = functional.layout.size
    if hasattr(null, "iloc") and null.ndim == 1 and any(isinstance(n, str) for n in null.index):
        null = null.to_dict()
    if isinstance(null, Mapping):
        given = functional.layout.assignments(null)
        if (is_left := ~np.isin(np.arange(size), list(given))).any():
            raise AutobiasError(f"null has no value for {functional.describe(is_left)}. Add one.")
        return np.array([given[j] for j in range(size)], float_type())
    values = np.array(np.nan)
    with suppress(TypeError, ValueError):
        values = np.broadcast_to(np.ravel(null), size).astype(float_type())
    if np.isfinite(values).all():
        if np.ptp(values) and not functional.is_as_written:
            raise AutobiasError(
                "The quantity is a dict whose keys are not in alphabetical order, which is the "
                f"flat one. Give null by name, as in {{{functional.names[0]!r}: 0, ...}}."
            )
        return values
    raise AutobiasError(f"null must be a finite number, or one for each component; got {null!r}.")


def _standing_in(tau: Callable[[Any], Any], is_open: np.ndarray) -> Callable[[Any], Any]:
    """τ with a copy of another component in place of each NaN one, which no method could follow."""
    places = np.where(is_open, is_open.argmin(), np.arange(len(is_open)))
    return lambda theta: tau(theta)[places]


def _source(fit: "Fit", method: str) -> str:
    robust = "" if fit._robust is None else f"Standard errors: {fit._robust.source}. "
    return f"Fit: {fit._label}. {robust}" * (method != "median")


def split_frame(taylor: Taylor, names: list[str]) -> Any:
    """The first-order bias of each component at one point, by its source."""
    coefficient = taylor.shifted[0]
    transformation = taylor.transformation_bias[0]
    columns = {
        "value": taylor.value[0],
        "coefficient": coefficient,
        "transformation": transformation,
        "simulation": transformation,
        "plugin_bias": coefficient + transformation,
        "simulation_average_bias": coefficient + 2 * transformation,
    }
    return frame(columns, index=names).rename_axis("quantity")


class Quantity(Restored, Estimates):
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
    # Axes of its whole covariance, where it averages over rows that are a sample.
    _axes: Matrix | None = None
    _LOST_LIMIT = "it may lie on the edge of the quantity's range. Use a bootstrap interval."

    def __init__(
        self,
        fit: "Fit",
        tau: Callable[[Any], Any],
        functional: Functional,
        method: str,
        scale: Any,
        replicates: int,
        key: Any,
        *,
        null: Any = None,
        facts: tuple[str, ...] = (),
        bounds: tuple[Components, Components] | None = None,
        reasons: Sequence[str] = (),
        is_recentred: bool = False,
        of_rows: Callable[[Target], Matrix] | None = None,
    ) -> None:
        self._fit = fit
        self._facts = facts
        self._bounds = bounds
        self.tau = snapshot_of_code(tau)
        self._layout = functional.layout
        self.scale = check_scale(scale)
        self.method = intervals.check_choice("method for a quantity", method, quantities.METHODS)
        self.notes: list[str] = []
        self.null, self._source = _read_null(null, functional), _source(fit, self.method)
        self.status = Status.CONVERGED
        # A τ that comes with its bounds is the package's own, and known to be smooth.
        self._replicates = replicates
        self._smooth = bounds is not None
        # The components whose slope is swamped by their curvature.
        self._turning = np.zeros(len(self.names), bool)
        # Those that are NaN, each for one of the `reasons`.
        self._is_open = np.array(reasons or [""] * len(self.names)) != ""
        for reason in filter(None, dict.fromkeys(reasons)):
            self._warn(f"{functional.describe(np.equal(reasons, reason))}: NaN. {reason}")
        if not self._is_open.any():
            self._functional = functional
        if of_rows is not None and not self._is_open.all():
            self._add_covariance(of_rows)
        if self._is_open.all():
            self._centre = self.coef, self._se = self._blanks, self._blanks
        elif self.method == "median":
            self._centre = self.coef, self._se = self._median(key)
        elif self.method == "simulation_average":
            drawn = self._draws(replicates, key)
            self._centre = self.coef, self._se = drawn.mean[0], drawn.sd[0]
        else:
            taylor = self._expansion(self.method == "corrected")
            self._centre = self.coef, self._se = taylor.value[0], taylor.se[0]
            if self.method == "corrected":
                self.coef = (taylor.value - taylor.shifted - taylor.transformation_bias)[0]
                self._check_range(bounds)
                if is_recentred and bounds is not None:
                    # A bias that does not shrink with the error must be removed on every scale.
                    is_inside = (bounds[0] < self.coef) & (self.coef < bounds[1])
                    self._centre = np.where(is_inside, self.coef, taylor.value[0]), self._se
        if (
            not self._is_open.all()
            and (lone := fit._has_leverage_one(self._functional.target)).any()
        ):
            self._warn(f"The sandwich gives {functional.describe(lone)} no error. {REASON}")
            self._se = np.where(lone, np.nan, self._se)
            self._centre = self._centre[0], self._se
        self.coef, self._se = self.coef + self._blanks, self._se + self._blanks
        self.estimate = self.params
        if self.scale is None:
            self._se = self._usable_se()

    def _usable_se(self) -> Components:
        """On the quantity's own scale: NaN where the delta method fails."""
        is_lost = self._turning & (self.method != "simulation_average") & ~np.isnan(self._se)
        if is_lost.any():
            self._warn(
                f"The slope of {self._layout.describe(is_lost)} at the estimate is tiny beside "
                "its curvature, so the delta method gives no standard error. Make an interval "
                "for the parameters, and transform that."
            )
        return np.where(is_lost, np.nan, self._se)

    def _add_covariance(self, of_rows: Callable[[Target], Matrix]) -> None:
        slopes = self._expansion(False).slopes[0]
        known = np.outer(*[~self._is_open] * 2)
        own = np.where(known, slopes.T @ slopes, 0)
        cov = own + np.where(known, of_rows(self._functional.target), 0)
        if np.allclose(cov.diagonal(), own.diagonal(), _SAME_VARIANCE, 0):
            return
        se = np.where(cov.diagonal() > 0, cov.diagonal(), 1) ** 0.5
        values, vectors = np.linalg.eigh(cov / se / se[:, None])
        self._axes = (vectors * np.maximum(values, 0) ** 0.5).T * se
        if self.method == "simulation_average":
            raise AutobiasError(f'A simulation average {_FIXED_ROWS} Use method="plugin".')

    @property
    def _blanks(self) -> Components:
        return np.where(self._is_open, np.nan, 0).astype(float_type())

    @property
    def _flat_se(self) -> Components:
        return self._se

    def _shaped(self, flat: Components) -> Tree:
        return self._layout.unflatten(flat, lambda leaf: leaf[()])

    def _columns(self, z: Components | None) -> dict[str, Components]:
        return {"estimate": self.coef, "se": self._se} if z is None else super()._columns(z)

    def _warn(self, note: str) -> None:
        self.notes += [note] * (note not in self.notes)
        warn(note)

    def _whole(self) -> "Fit":
        if missing := first_missing([self._fit, self.tau]):
            why = missing.why or "A file holds no code. Load the fit, and make the quantity again."
            raise AutobiasError(f"This quantity has only its Wald intervals. {why}")
        return self._fit

    @cached_property
    def _functional(self) -> Functional:
        tau = _standing_in(self.tau, self._is_open) if self._is_open.any() else self.tau
        return read_functional(tau, self._whole()._layout, "tau", self.names)

    def _case(self, key: Any = None) -> Located:
        return self._whole()._located(key)

    @property
    def cov(self) -> Matrix:  # type: ignore[override]
        """The covariance of the components, by the delta method."""
        if self.method not in ("plugin", "corrected"):
            raise AttributeError(f'Only "plugin" and "corrected" have a cov, not {self.method!r}.')
        blanks = np.where(np.isnan(self._se), np.nan, self._blanks)[None]
        slopes = blanks if self._is_open.all() else self._expansion(False).slopes[0] + blanks
        return slopes.T @ slopes

    @property
    def _point(self) -> tuple[np.ndarray, np.ndarray]:
        case = self._case()
        return case.estimates[0], standard_axes(case.coordinates, case.found.cov[0])

    def _expansion(self, with_bias: bool) -> Taylor:
        taylor = self._in_parameters(with_bias)
        return taylor if self._axes is None else taylor._replace(slopes=self._axes[None])

    def _in_parameters(self, with_bias: bool) -> Taylor:
        if linear := self._whole()._linearised(self._functional.target, with_bias):
            found = linear.value + linear.se + linear.shifted + linear.transformation_bias
            functionals.check_finite(self._functional, found[0], "the estimate")
            return linear
        case = self._case()
        bias = quantities.coefficient_bias(self._fit._case()) if with_bias else 0.0
        if not np.isfinite(bias).all():
            raise AutobiasError(
                "The bias of the coefficients could not be computed: expectations fail their "
                "checks at the estimate. Check the support."
            )
        taylor = quantities.expansion(case, self._functional.target, bias)
        if (bare := self._lacks_spread).any():
            return self._with_gaps(taylor, bare)
        if self._smooth:
            found = taylor.value + taylor.se + taylor.transformation_bias
            functionals.check_finite(self._functional, found[0], "the estimate")
        else:
            functionals.check_smooth(self._functional, *self._point, taylor, "the estimate")
            self._smooth = True
        self._turning = taylor.se[0] < np.linalg.norm(taylor.curvatures[0], axis=0) / _SWAMPED
        return taylor

    @property
    def _lacks_spread(self) -> np.ndarray:
        """The components of a user's τ that rest on a parameter with no standard error."""
        coordinates, found, _ = self._case()
        if self._bounds is not None:
            return np.zeros(len(self.names), bool)
        is_held = intervals.is_held(self._functional.target, coordinates, found)[0]
        return is_held | np.isnan(found.cov).all()

    def _with_gaps(self, taylor: Taylor, bare: np.ndarray) -> Taylor:
        """The expansion with only a value for the `bare` components."""
        functional = self._functional
        value = functionals.values_at(functional.target, self._case().estimates)
        functionals.check_finite(functional, value[0], "the estimate")
        functionals.check_smooth(functional, *self._point, taylor, "the estimate", ~bare)
        if not self._smooth:
            self._warn(
                f"The quantity {functional.describe(bare)} rests on an estimate with no standard "
                "error, so it has none, and no correction. Use an interval that the fit has."
            )
        self._smooth = True
        slopes = np.where(bare, np.nan, taylor.slopes)
        return Taylor(value, slopes, *(np.where(bare, 0, part) for part in taylor[2:]))

    def _check_range(self, bounds: tuple[Components, Components] | None) -> None:
        low, high = bounds or functionals.reachable(
            self._functional, *self._point, self._fit._whole.likelihood.box
        )
        outside = functionals.outside(self.coef, self._centre[0], low, high) & ~self._is_open
        if outside.any():
            first = np.argmax(outside)
            self._warn(
                f"The correction takes {self._functional.describe(outside)} outside the range of "
                f"the quantity: from {self._centre[0][first]:.4g} to {self.coef[first]:.4g}"
                f"{' in the first' * (int(outside.sum()) > 1)}. It is nearly unbiased on average, "
                'but no parameters give this value. Use method="median", which stays in range.'
            )

    def _median(self, key: Any) -> tuple[Components, Components]:
        if self._fit.status == Status.CONVERGED:
            self._expansion(False)
        case = self._fit._case(key, trusting="A median-unbiased estimate")
        value, se = quantities.median_estimates(case, self._functional.target)
        if (bad := ~np.isfinite(value[0] + se[0])).any():
            raise AutobiasError(
                f"No median-unbiased estimate of {self._functional.describe(bad)} was found. The "
                "method needs a quantity whose slope is clearly not zero near the estimate. Use "
                'method="corrected" or "plugin".'
            )
        return value[0], se[0]

    def _draws(self, replicates: int, key: Any, probabilities: Any = ()) -> quantities.Simulated:
        case = self._case(key)
        if (
            bare := self._lacks_spread | self._fit._has_leverage_one(self._functional.target)
        ).any():
            raise AutobiasError(
                f"The quantity {self._functional.describe(bare)} rests on an estimate with no "
                "standard error, which cannot be simulated. Use a profile or bootstrap interval."
            )
        count = check_count("replicates", replicates, 2)
        if count * (len(self.names) + len(self._fit.coef)) > _MOST_DRAWN:
            raise AutobiasError(
                f"{count:,} draws of these quantities are past the limit of {_MOST_DRAWN:,} "
                "numbers. Lower replicates=."
            )
        [values] = quantities.simulated(case, self._functional.target, count)
        drawn = quantities.summarise_draws(values, probabilities)
        functionals.check_finite(self._functional, drawn.mean[0], "the simulated coefficients")
        if drawn.lost.any():
            self._warn(
                f"The quantity {self._functional.describe(drawn.lost[0])} is not finite at up to "
                f"{drawn.lost.max():,} of {values.shape[1]:,} simulated coefficients, which were "
                "left out. Normal draws ignore bounds: use a profile or bootstrap interval."
            )
        return drawn

    def _wald(self, probabilities: Probabilities, scale: Any) -> Limits:
        if scale is None:
            return intervals.wald_limits(self.coef, self._usable_se(), probabilities)
        limits = limits_on_scale(scale, *self._centre, probabilities)
        if (bad := np.isnan(limits).any(axis=1) & ~np.isnan(self._centre[1])).any():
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
    ) -> tuple[Limits, Callable[[Components], Components | None]]:
        """The limits, and what gives the normal scores of the tests that they invert."""
        method = intervals.check_choice("interval", method, INTERVALS)
        intervals.tail_probabilities(level, alternative)
        blanks = self._blanks
        if self._is_open.all():
            return np.column_stack([blanks, blanks]), lambda _: blanks
        limits, scores = self._inferred(level, method, alternative, scale, count, key)
        return limits + blanks[
            :, None
        ], lambda null: None if (z := scores(null)) is None else z + blanks

    def _inferred(
        self, level: float, method: str, alternative: str, scale: Any, count: int | None, key: Any
    ) -> tuple[Limits, Callable[[Components], Components | None]]:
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
        if self._axes is not None:
            raise AutobiasError(f'A {method} interval {_FIXED_ROWS} Use "wald".')
        self._check_centre(method)
        target = self._functional.target
        if method == "simulation":
            count = self._replicates if count is None else count
            limits = intervals.with_open_ends(lambda p: self._draws(count, key, p).limits[0], tails)
            return limits, partial(quantities.simulated_scores, self._case(key), target, count)
        if method != "percentile":
            self._expansion(False)
        if method in resampled.METHODS:
            asked = 999 if count is None else count
            samples = self._fit._samples_for(level, alternative, asked, key)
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

    def _check_centre(self, method: str) -> None:
        """Refuse an interval about the plug-in estimate, where the correction moved the centre."""
        if self.method != "corrected" or method in _ALLOWING_FOR_BIAS:
            return
        if np.array_equal(self._centre[0], self.coef, equal_nan=True) and np.any(
            abs(self.coef - self._expansion(False).value[0]) > _TOLERATED_BIAS * self._se
        ):
            raise AutobiasError(
                f"A {method} interval is that of the plug-in estimate, which the errors in the "
                'absorbed effects bias by much of its standard error. Use "wald".'
            )

    def bias_split(self) -> Any:
        """The first-order bias by source, as in `autobias.bias_split`, for this fit's method."""
        if self._is_open.all():
            raise AutobiasError(" ".join(self.notes))
        return split_frame(self._expansion(True), self.names).add(self._blanks, axis=0)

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
        kind = intervals.check_choice("interval", method, INTERVALS)
        z = None
        if method in ("wald", "delta") and self.scale is not None:
            kind += (
                f", on {f'the {self.scale}' if isinstance(self.scale, str) else 'a given'} scale"
            )
        facts = [*self._facts, f"{self._source}Intervals: {kind}."]
        if self.null is not None:
            z = scores(self.null)
            values = listing(dict.fromkeys(f"{v:g}" for v in self.null))
            facts[-1] += f" The p-values test {values} in the same way."
        title = _TITLES[self.method]
        notes = [_DOUBLED] * (self.method == "simulation_average")
        return self._summary(title, facts, limits, level, notes, z, exponentiate, alternative)

    @cached_property
    def _default(self) -> tuple[Limits, Components | None]:
        """The default table's limits and scores, which outlive a scale that is code."""
        limits, scores = self._inference(_LEVEL, "wald", "two-sided", None, None, 0)
        return limits, None if self.null is None else scores(self.null)

    def _record(self) -> Record:
        state = {name.lstrip("_"): getattr(self, name) for name in _STORED}
        state["on_own_scale"] = self._default if isinstance(self.scale, tuple) else None
        return state | {"axes": self._axes, "parameters": storing.layout_record(self._layout)}

    @classmethod
    def _restored(cls, record: Record, given: Given) -> Self:
        quantity = cls.__new__(cls)
        vars(quantity).update({name: record[name.lstrip("_")] for name in _STORED})
        quantity._axes = record.get("axes")
        quantity._is_open = np.isnan(quantity.coef)
        quantity._layout = storing.restored_layout(record["parameters"])
        quantity.status, quantity.estimate = Status.CONVERGED, quantity.params
        if record["on_own_scale"] is not None:
            quantity._default = record["on_own_scale"]
        return quantity
