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
from autobias.results.estimates import concrete
from autobias.results.hypothesis import HypothesisTest, read_null
from autobias.results.profiled import Profiled, with_contrasts
from autobias.results.repeatable import kept
from autobias.results.summary import Summary
from autobias.simulation.refitting import Refitting


@node
class Fit(Profiled):
    """The result of `el.fit`. It is a pytree, and its methods also work under `jit` and `vmap`.

    Attributes:
        coef: The flat estimates; `params` has them shaped like `init`.
        cov: Their asymptotic covariance; `se` is shaped like `init`.
        weights: The fitted probability of each row; or of each cluster, in the order in which
            they first appear; or of the block that starts at each row.
        status: How the fit ended.
        notes: Whatever was warned about.
    """

    weights: ByRow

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

    def confint(
        self,
        level: float = 0.95,
        method: str = "chi2",
        *,
        alternative: str = "two-sided",
        parameters: Any = None,
        replicates: int = 999,
        key: Any = 0,
    ) -> Limits:
        """Profile intervals, as an array with a row of (lower, upper) for each parameter.

        Args:
            level: The coverage aimed at.
            method: The calibration: "chi2" (also named "profile" or "lr"), "f", "bartlett" (the
                factor from moments), "bootstrap_bartlett" or "bootstrap". "wald" uses the
                standard errors instead.
            alternative: "two-sided", "less" for an upper limit only, or "greater" for a lower.
            parameters: Names, to compute only some rows.
            replicates: Bootstrap samples.
            key: The bootstrap's random key.
        """
        positions = named_positions(self._layout, parameters)
        level = check_level(level)
        if read_method(method) == "wald":
            return self._wald_limits(level, np.array(positions), alternative)
        calibration = read_calibration(method, replicates, key)
        side = read_side(alternative)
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

    def test(
        self,
        hypothesis: Any,
        method: str = "chi2",
        *,
        alternative: str = "two-sided",
        level: float = 0.95,
        replicates: int = 999,
        key: Any = 0,
    ) -> HypothesisTest:
        """Test a hypothesis, with the other parameters profiled out.

        Args:
            hypothesis: A dict `{name: value}`, names (all zero), text such as "a - b = 0", a
                matrix C (C @ coef = 0), a function of `theta` that is zero under the hypothesis,
                or the value of the only parameter.
            method: The calibration, or "wald", as for `confint`.
            alternative: For a single restriction, "less" or "greater" than the null value.
            level: The coverage of the interval that comes with a contrast.
            replicates: Bootstrap samples.
            key: Their random key.
        """
        options = {"alternative": alternative, "replicates": replicates, "key": key}
        test = self._test(read_null(hypothesis, self._layout), method, **options)
        return with_contrasts(test, self, hypothesis, level, method, **options)

    def _test(
        self, null: Target, method: str, alternative: str, replicates: int, key: Any
    ) -> HypothesisTest:
        if read_method(method) == "wald":
            return self._wald_test(null, alternative)
        calibration = read_calibration(method, replicates, key)
        self._require_usable()
        null, side = self._through_view(null), read_side(alternative, len(null.shift))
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

    def _inference(
        self, level: float, method: str, options: dict[str, Any]
    ) -> tuple[Limits, Components | None]:
        """A table's limits and, unless they are Wald's, the tests of zero that they invert."""
        rows = named_positions(self._layout, options.pop("parameters", None))
        if rows != [*range(len(self.names))]:
            raise AutobiasError("A table has every parameter. Give parameters= to confint.")
        if method == "wald" or not self.converged:
            return self.confint(level, "wald", **options), None
        limits = self.confint(level, method, **options)
        return limits, self._scores_from(
            lambda null: self.test(null, method, **options), options["alternative"]
        )

    def summary(
        self,
        level: float = 0.95,
        method: str = "chi2",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
        **options: Any,
    ) -> Summary:
        """A table of the estimates, with intervals and tests as in `confint`."""
        limits, z = self._inference(level, method, options | {"alternative": alternative})
        rows = f"Observations: {self.n:,.10g}. "
        facts = self._facts(rows, "Over-identification", self.goodness_of_fit)
        if not self._dependence.is_independent:
            facts.insert(1, self._dependence.facts)
        kind = "Wald's" if z is None else f"profile, calibrated by {LABELS[read_method(method)]}"
        notes = self._remarks(kind, z, self._flat_se == 0)
        return self._summary(self._title, facts, limits, level, notes, z, exponentiate, alternative)

    def to_frame(
        self,
        level: float = 0.95,
        method: str = "chi2",
        *,
        exponentiate: bool = False,
        alternative: str = "two-sided",
        **options: Any,
    ) -> Any:
        """The summary's table as a pandas DataFrame."""
        limits, z = self._inference(level, method, options | {"alternative": alternative})
        return self._frame(limits, z, exponentiate, alternative)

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
