"""A fit by empirical likelihood, with its intervals, tests and regions."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import is_traced, node
from autobias.core.errors import AutobiasError, check_count, check_level, warn
from autobias.core.shapes import ByRow, Components, Limits, Scalar
from autobias.core.status import Status
from autobias.el import profile
from autobias.el.calibration import (
    LABELS,
    Calibration,
    Reference,
    read_calibration,
    redraw_point,
    redraw_profile,
)
from autobias.el.dual import LogRatio
from autobias.inference.targets import Target, named_positions
from autobias.results.hypothesis import HypothesisTest, read_null
from autobias.results.profiled import SIDES, Profiled
from autobias.results.summary import Summary


@node
class Fit(Profiled):
    """The result of `el.fit`. It is a pytree, and its methods also work under `jit` and `vmap`.

    Attributes:
        coef: The flat estimates; `params` has them shaped like `init`.
        cov: Their asymptotic covariance; `se` is shaped like `init`.
        weights: The fitted probability of each row.
        status: How the fit ended.
        notes: Whatever was warned about.
    """

    weights: ByRow

    _PARTS = "equations"

    @property
    def n(self) -> Scalar:
        """The number of observations, counting frequencies."""
        return self._ratio.equations.n

    @property
    def _ratio(self) -> profile.Ratio:
        return self._surface.objective

    @property
    def _size(self) -> int:
        return self._ratio.equations.size

    def _reference(self, target: Target, calibration: Calibration) -> Reference:
        ratio, theta, df = self._ratio, self._surface.theta, len(target.shift)
        if profile.fixes_everything(ratio, target):
            return calibration.reference(ratio, theta, df, redraw_point, (ratio, theta))
        shared = self._surface, self.weights, target
        return calibration.reference(ratio, theta, df, redraw_profile, shared)

    def _boundary(
        self, positions: list[int], units: Components, level: float, calibration: Calibration
    ) -> Components:
        """Where these parameters' region ends, along directions given in standard errors."""
        self._require_usable()
        target = self._picking(positions)
        self._testable(target)
        threshold = self._reference(target, calibration).threshold(level)
        return self._contour(target, units, threshold, self._ratio.correction._expansion(self.n))

    def confint(
        self,
        level: float = 0.95,
        method: str = "chi2",
        *,
        parameters: Any = None,
        replicates: int = 999,
        key: Any = 0,
    ) -> Limits:
        """Profile intervals, as an array with a row of (lower, upper) for each parameter.

        Args:
            level: The coverage aimed at.
            method: The calibration: "chi2", "f", "bartlett" (the factor from moments),
                "bootstrap_bartlett" or "bootstrap". "wald" uses the standard errors instead.
            parameters: Names, to compute only some rows.
            replicates: Bootstrap samples.
            key: The bootstrap's random key.
        """
        positions, level = named_positions(self._layout, parameters), check_level(level)
        if method == "wald":
            return self._wald_limits(level, np.array(positions))
        calibration = read_calibration(method, replicates, key)
        rows = [self._boundary([i], SIDES, level, calibration)[:, 0] for i in positions]
        return self._checked_limits(rows, positions)

    def region(
        self,
        level: float = 0.95,
        method: str = "chi2",
        *,
        parameters: Any = None,
        points: int = 100,
        replicates: int = 999,
        key: Any = 0,
    ) -> Components:
        """The boundary of a joint region for two parameters, as a closed curve `[points + 1, 2]`.

        It is found along rays from the estimate. The arguments are those of `confint`.
        """
        positions, level = named_positions(self._layout, parameters), check_level(level)
        if len(positions) != 2:
            raise AutobiasError(
                f"A region is for two parameters, not {len(positions)}. Name two in parameters=."
            )
        calibration = read_calibration(method, replicates, key)
        angles = np.linspace(0, 2 * np.pi, check_count("points", points, 3), endpoint=False)
        units = np.column_stack([np.cos(angles), np.sin(angles)])
        curve = self._boundary(positions, units, level, calibration)
        if not is_traced(curve) and np.isinf(curve).any():
            warn("The region is unbounded, so some of its points are infinite. Lower the level.")
        return self._checked_limits(list(curve.T), positions).T[np.r_[: len(angles), 0]]

    def test(
        self, hypothesis: Any, method: str = "chi2", *, replicates: int = 999, key: Any = 0
    ) -> HypothesisTest:
        """Test a hypothesis, with the other parameters profiled out.

        Args:
            hypothesis: A dict `{name: value}`, names (all zero), a matrix C (C @ coef = 0), a
                function of `theta` that is zero under the hypothesis, or the value of the only
                parameter.
            method: The calibration, as for `confint`.
            replicates: Bootstrap samples.
            key: Their random key.
        """
        calibration = read_calibration(method, replicates, key)
        return self._test(read_null(hypothesis, self._layout), calibration)

    def _test(self, null: Target, calibration: Calibration) -> HypothesisTest:
        self._require_usable()
        null = self._through_view(null)
        self._testable(null)
        found = profile.profiled(self._surface, null)
        if is_traced(self.status):
            found = found.ending(jnp.where(self.converged, found.status, int(Status.NOT_CONVERGED)))
        title = f"{self._ratio.correction._label} ratio test"
        return self._reference(null, calibration).judge(found, title)

    def goodness_of_fit(
        self, method: str = "chi2", *, replicates: int = 999, key: Any = 0
    ) -> HypothesisTest:
        """The test of over-identification: whether all the equations can hold at once."""
        calibration, surface = read_calibration(method, replicates, key), self._surface
        self._require_surplus()
        shared = surface, self.weights, None
        reference = calibration.reference(
            self._ratio, surface.theta, self._surplus, redraw_profile, shared
        )
        title = f"{self._ratio.correction._label} test of over-identification"
        return reference.judge(LogRatio(surface.value, self.weights, self.status), title)

    def _inference(
        self, level: float, method: str, options: dict[str, Any]
    ) -> tuple[Limits, Components | None]:
        """A table's limits and, unless they are Wald's, the tests of zero that they invert."""
        if method == "wald" or not self.converged:
            return self.confint(level, "wald", **options), None
        limits = self.confint(level, method, **options)
        drawing = {name: value for name, value in options.items() if name != "parameters"}
        return limits, self._scores_from(lambda null: self.test(null, method, **drawing))

    def summary(self, level: float = 0.95, method: str = "chi2", **options: Any) -> Summary:
        """A table of the estimates, with intervals and tests as in `confint`."""
        (limits, z), rows = (
            self._inference(level, method, options),
            f"Observations: {self.n:,.10g}. ",
        )
        facts = self._facts(rows, "Over-identification", self.goodness_of_fit)
        kind = "Wald's" if z is None else f"profile, calibrated by {LABELS[method.lower()]}"
        title = self._ratio.correction._label
        return self._summary(title, facts, limits, level, self._remarks(kind, z), z)

    def to_frame(self, level: float = 0.95, method: str = "chi2", **options: Any) -> Any:
        """The summary's table as a pandas DataFrame."""
        return self._frame(*self._inference(level, method, options))
