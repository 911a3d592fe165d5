"""A quantity's estimate and standard error, by each method, with their checks."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from autobias.core.arrays import float_type
from autobias.core.errors import AutobiasError, check_count, warn
from autobias.core.records import first_missing
from autobias.core.shapes import Components, Matrix, Tree
from autobias.core.status import Status
from autobias.inference import intervals, quantities, regularity
from autobias.inference.cases import Located
from autobias.inference.functionals import Functional, Taylor, read_functional, standard_axes
from autobias.inference.scales import check_scale
from autobias.results.estimates import Estimates
from autobias.results.fitted import Fitted

_MOST_DRAWN = 10**8
# A slope this many times smaller than its curvature gives no useful standard error.
_SWAMPED = 10


class Estimated(Estimates):
    """The base of `Quantity`."""

    def __init__(
        self,
        fit: Fitted,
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
    ) -> None:
        self._fit, self._functional, self._facts, self._bounds = fit, functional, facts, bounds
        self.tau, self._layout, self.scale = tau, functional.layout, check_scale(scale)
        self.method = intervals.check_choice("method for a quantity", method, quantities.METHODS)
        self.notes: list[str] = []
        self.null, self._source = _read_null(null, len(self.names)), _source(fit, self.method)
        self.status = Status.CONVERGED
        # A τ that comes with its bounds is the package's own, and known to be smooth.
        self._replicates, self._smooth = replicates, bounds is not None
        # The components whose slope is swamped by their curvature.
        self._turning = np.zeros(len(self.names), bool)
        if self.method == "median":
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
        self.estimate = self.params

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

    def _whole(self) -> Fitted:
        if missing := first_missing([self._fit, self.tau]):
            why = missing.why or "A file holds no code. Load the fit, and make the quantity again."
            raise AutobiasError(f"This quantity has only its Wald intervals. {why}")
        return self._fit

    @cached_property
    def _functional(self) -> Functional:
        return read_functional(self.tau, self._whole()._layout, "tau", self.names)

    def _case(self, key: Any = None) -> Located:
        return self._whole()._located(key)

    @property
    def cov(self) -> Matrix:  # type: ignore[override]
        """The covariance of the components, by the delta method."""
        if self.method not in ("plugin", "corrected"):
            raise AttributeError(f'Only "plugin" and "corrected" have a cov, not {self.method!r}.')
        slopes = self._expansion(False).slopes[0]
        return slopes.T @ slopes

    @property
    def _point(self) -> tuple[np.ndarray, np.ndarray]:
        case = self._case()
        return case.estimates[0], standard_axes(case.coordinates, case.found.cov[0])

    def _expansion(self, with_bias: bool) -> Taylor:
        if (linear := self._whole()._linearised(self._functional.target)) and not with_bias:
            regularity.check_finite(self._functional, (linear.value + linear.se)[0], "the estimate")
            return linear
        case = self._case()
        bias = quantities.coefficient_bias(self._fit._case()) if with_bias else 0.0
        if not np.isfinite(bias).all():
            raise AutobiasError(
                "The bias of the coefficients could not be computed: expectations fail their "
                'checks at the estimate. Check the support, or fit with method="empirical".'
            )
        taylor = quantities.expansion(case, self._functional.target, bias)
        if linear:
            taylor = taylor._replace(slopes=linear.slopes)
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

    def _median(self, key: Any) -> tuple[Components, Components]:
        if self._fit.converged:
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


def _read_null(null: Any, size: int) -> Components | None:
    if null is None:
        return None
    with suppress(TypeError, ValueError):
        if np.isfinite(values := np.broadcast_to(np.ravel(null), size).astype(float_type())).all():
            return values
    raise AutobiasError(f"null must be a finite number, or one for each component; got {null!r}.")


def _source(fit: Fitted, method: str) -> str:
    robust = "" if fit._robust is None else f"Standard errors: {fit._robust.source}. "
    return f"Fit: {fit._label}. {robust}" * (method != "median")
