"""A fit by empirical likelihood, with its intervals, tests and regions."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from autobias.core.arrays import is_traced, node
from autobias.core.errors import AutobiasError, check_count, check_level, warn
from autobias.core.shapes import ByRow, Components, Count, Limits, Scalar
from autobias.core.status import Status
from autobias.el import profile
from autobias.el.calibration import (
    LABELS,
    Calibration,
    Reference,
    read_calibration,
    read_method,
    redraw_point,
    redraw_profile,
    refitting,
)
from autobias.el.dual import LogRatio
from autobias.inference.intervals import read_side
from autobias.inference.targets import Target, named_positions
from autobias.likelihood.dependence import Dependence
from autobias.results.abstract_fit import Inference, Purpose
from autobias.results.estimates import concrete
from autobias.results.hypothesis import HypothesisTest
from autobias.results.profiled import Profiled
from autobias.results.repeatable import kept
from autobias.results.summary import Summary
from autobias.simulation.refitting import Refitting


@node
class Fit(Profiled):
    """The result of `el.fit`. It is a pytree, and its methods also work under `jit` and `vmap`.

    Intervals and tests profile out the other parameters. Their `method` is the calibration: "chi2",
    the default (also named "profile" or "lr"); "f"; "bartlett" (the factor from moments);
    "bootstrap_bartlett"; or "bootstrap". "wald" uses the standard errors instead.

    Attributes:
        coef: The flat estimates; `params` has them shaped like `init`.
        cov: Their asymptotic covariance; `se` is shaped like `init`.
        weights: The fitted probability of each row; or of each cluster, in the order in which
            they first appear; or of the block that starts at each row.
        status: How the fit ended.
        notes: Whatever was warned about.
    """

    weights: ByRow

    _DEFAULT_METHOD = "chi2"
    _PARTS = "equations"

    @kept
    def n(self) -> Scalar:
        """The number of observations, counting frequencies."""
        frequencies = self._ratio.equations.unpooled.weights
        rows = getattr(self._dependence, "rows", self.weights.shape[-1])
        return rows if frequencies is None else frequencies.sum(axis=-1)

    @property
    def lags(self) -> Count | None:
        """The lags that were given or chosen. A block has one row more."""
        return self._dependence.lag_count

    @kept
    def _dependence(self) -> Dependence:
        return self._ratio.dependence

    @kept
    def _units(self) -> Scalar:
        """How many independent observations the data are worth."""
        counts = self._ratio.equations.weights
        return self.weights.shape[-1] if counts is None else counts.sum(axis=-1)

    @property
    def _ratio(self) -> profile.Ratio:
        return self._surface.objective

    @kept
    def _size(self) -> int:
        return self._ratio.equations.size

    @kept
    def _title(self) -> str:
        return self._ratio.label

    @property
    def _expansion(self) -> Scalar:
        return self._ratio.correction._expansion(self._units)

    def _reference(self, target: Target, calibration: Calibration, side: int = 0) -> Reference:
        ratio = self._ratio
        theta = self._surface.theta
        df = len(target.shift)
        if not profile.fixes_everything(ratio, target):
            shared = self._surface, self.weights, target
            return calibration.reference(ratio, theta, df, redraw_profile, shared)
        reference = calibration.reference(ratio, theta, df, redraw_point, (ratio, theta))
        if not side or reference.draws is None:
            return reference
        # These draws have the sign of the equation's mean, which may oppose the target's.
        fall = concrete(profile.bearing(ratio.equations, theta)[1])
        slope = target.matrix[0, 0]
        return reference.turned(fall * slope / abs(slope))

    def _read_method(self, purpose: Purpose, method: Any) -> str:
        return read_method(method)

    def _method_label(self, method: str) -> str:
        return f"profile, calibrated by {LABELS[method]}"

    def _limits(self, level: float, how: Inference, positions: list[int]) -> Limits:
        if how.method == "wald":
            return super()._limits(level, how, positions)
        calibration = read_calibration(how.method, how.replicates, how.key)
        side = read_side(how.alternative)
        self._require_usable()

        def threshold(target: Target) -> Scalar:
            return self._reference(target, calibration, side).threshold(level, side)

        return self._profile_limits(positions, side, threshold, self._expansion)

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
        positions = named_positions(self._layout, parameters)
        level = check_level(level)
        if len(positions) != 2:
            raise AutobiasError(
                f"A region is for two parameters, not {len(positions)}. Name two in parameters=."
            )
        calibration = read_calibration(method, replicates, key)
        angles = np.linspace(0, 2 * np.pi, check_count("points", points, 3), endpoint=False)
        units = np.column_stack([np.cos(angles), np.sin(angles)])
        self._require_usable()
        self._testable(target := self._picking(positions))
        threshold = self._reference(target, calibration).threshold(level)
        curve = self._contour(target, units, threshold, self._expansion)
        if not is_traced(curve) and np.isinf(curve).any():
            warn("The region is unbounded, so some of its points are infinite. Lower the level.")
        return self._checked_limits(list(curve.T), positions).T[np.r_[: len(angles), 0]]

    def _test(self, null: Target, how: Inference) -> HypothesisTest:
        if how.method == "wald":
            return super()._test(null, how)
        calibration = read_calibration(how.method, how.replicates, how.key)
        self._require_usable()
        side = read_side(how.alternative, len(null.shift))
        null = self._through_view(null)
        gap = self._testable(null)[0]
        found = profile.profiled(self._surface, null)
        if is_traced(self.status):
            found = found.ending(jnp.where(self.converged, found.status, int(Status.NOT_CONVERGED)))
        reference = self._reference(null, calibration, side)
        return reference.judge(found, f"{self._title} ratio test", side, gap[0])

    def _refitting(self) -> Refitting:
        return refitting(self._surface, self._view)

    def goodness_of_fit(
        self, method: str = "chi2", *, replicates: int = 999, key: Any = 0
    ) -> HypothesisTest:
        """The test of over-identification: whether all the equations can hold at once."""
        calibration = read_calibration(method, replicates, key)
        df = self._surplus
        self._require_surplus()
        if (reference := calibration.asymptotic(df, self._units)) is None:
            shared = self._surface, self.weights, None
            theta = self._surface.theta
            reference = calibration.reference(self._ratio, theta, df, redraw_profile, shared)
        title = f"{self._title} test of over-identification"
        return reference.judge(LogRatio(self._least, self.weights, self.status), title)

    def _limits_and_scores(self, level: float, how: Inference) -> tuple[Limits, Components | None]:
        """A fit that failed has no profile, but still a table."""
        how = how if self.converged else how._replace(method="wald")
        return super()._limits_and_scores(level, how)

    def _summary_lines(self) -> list[str]:
        rows = f"Observations: {self.n:,.10g}. "
        lines = self._facts(rows, "Over-identification", self.goodness_of_fit)
        if not self._dependence.is_independent:
            lines.insert(1, self._dependence.facts)
        return lines

    def _shown(self) -> Summary:
        """An unpickled fit whose call cannot be repeated still prints, with Wald intervals."""
        try:
            return self.summary()
        except AutobiasError:
            return self.summary(method="wald")

    def __repr__(self) -> str:
        return str(self._shown()) if self._is_plain else super().__repr__()

    def _repr_html_(self) -> str:
        return self._shown()._repr_html_()
