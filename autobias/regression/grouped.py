"""What a regression with strata, absorbed units or random effects adds to a fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from autobias.core.arrays import take
from autobias.core.errors import AutobiasError, Remark, warn
from autobias.core.status import Status
from autobias.estimation.recipe import fixed_values, solve
from autobias.inference.functionals import standard_axes
from autobias.inference.intervals import check_choice, tail_probabilities, wald_limits
from autobias.likelihood.clustering import DRAWS
from autobias.likelihood.grouped import EFFECT, GROUP
from autobias.models.fixed_effects.effects import UnitEffects, unit_effects
from autobias.regression import prediction
from autobias.regression.dummies import WithDummies
from autobias.regression.families.partial import Cox
from autobias.regression.frames import Table
from autobias.regression.groups import Grouping
from autobias.regression.hazards import Hazards
from autobias.regression.recorded import Recorded
from autobias.results.fit import Fit


class WithGroups(Recorded):
    """A base of `RegressionFit`."""

    _RESTS_ON_THE_COVARIANCE = ("_hazards", "_with_dummies")

    @property
    def _grouping(self) -> Grouping:
        assert self._reading.grouping is not None
        return self._reading.grouping

    @property
    def _axes(self) -> np.ndarray:
        case = self._located()
        return standard_axes(case.coordinates, case.found.cov[0])

    @cached_property
    def _effects(self) -> UnitEffects:
        if EFFECT not in self.x:
            raise AutobiasError("This fit has no unit effects. They come with regress(absorb=).")
        self._located(None, Status.INFINITE)
        return unit_effects(self._whole)

    @cached_property
    def _with_dummies(self) -> WithDummies:
        return WithDummies(self)

    def _for_effects(self, others: str) -> Fit:
        """The fit whose parameters determine the mean."""
        if EFFECT not in self.x:
            return self
        if others == "average" and self._on_units():
            raise AutobiasError(
                "Some units have infinite effects, so there is no average case. Use "
                'others="observed", or fit with method="mean".'
            )
        return self._with_dummies

    def _on_absorbing(self) -> list[str]:
        if EFFECT not in self.x:
            return []
        return [f"Absorbed: {self._absorbed:,} effects of {self._grouping.columns[0]}."]

    def _on_units(self) -> list[str]:
        """The note on those whose effects have no finite estimate."""
        infinite = self._whole.likelihood.infinite  # type: ignore[attr-defined]
        if not (count := int(np.sum(infinite & self._counted_units))):
            return []
        return [
            Remark(
                f"{count:,} of {self._counted_units.sum():,} units have no finite estimate of "
                "their effect, as when their responses are all alike. They say nothing of the "
                'first predictor\'s coefficients. With method="mean" or "median" they stay in.'
            )
        ]

    @property
    def _absorbed(self) -> int:
        if EFFECT not in getattr(self, "x", ()):
            return 0
        return int(self._counted_units.sum())

    @property
    def _counted_units(self) -> np.ndarray:
        return np.bincount(self.x[GROUP].astype(int), self.weights) > 0

    @property
    def bic(self) -> float:
        """Schwarz's criterion. For survival times the sample size is the number of events."""
        if not isinstance(self.family, Cox):
            return super().bic
        events = self.y[:, -1] @ (np.ones(len(self.y)) if self.weights is None else self.weights)
        return self._free * np.log(events) - 2 * self.loglik

    def _check_new_design(self, x: Any, weights: Any) -> None:
        super()._check_new_design(x, weights)
        if x is None and EFFECT in self.x and self._on_units():
            warn(
                "Some units of this fit have infinite effects, so their responses are all alike "
                'in every data set that is drawn from it. A fit by method="mean" has none.'
            )

    def _infinite_by_ml(self, most_entries: int) -> list[str]:
        """With strata or units there is no linear programme for separation, so ML is tried."""
        if GROUP not in self.x or DRAWS in self.x or self.x["beta"].size > most_entries:
            return []
        fitted, recipe = self._whole, self._recipe
        data, fixed = fitted.data, fixed_values(fitted)
        try:
            ml = solve(recipe.model, data.y, data.x, recipe.init, "ml", data.weights, fixed, None)
        except AutobiasError:
            return []
        return [self.names[j] for j in np.flatnonzero(ml[0].solution.drift != 0)]

    def _warn_if_robust(self) -> None:
        if self._robust is not None:
            warn(
                "A unit's few rows give no robust error for its effect, so these standard errors "
                "rest on the model's own variance. Those of the coefficients are robust."
            )

    def unit_effects(self, level: float = 0.95) -> Any:
        """The absorbed effects, as a DataFrame of `estimate`, `se` and Wald limits for each unit.

        Each is the unit's intercept in the first predictor. An infinite estimate has no error.
        """
        self._warn_if_robust()
        effects = self._effects
        se = effects.se(self._whole.solution.cov) + (0 if self.converged else np.nan)
        lower, upper = wald_limits(effects.estimates, se, tail_probabilities(level)).T
        table = {"estimate": effects.estimates, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(table, self._grouping.labels)[self._counted_units]

    @property
    def _labels(self) -> Any:
        return self._grouping.labels

    def _on_own_scale(self) -> tuple[np.ndarray, list[str]]:
        random: Any = self._reading.structure.random
        coordinates, found = self._point
        entries = coordinates.to_theta(found.phi)[-len(random.pairs) :]
        return random.root(entries), random.effects

    @property
    def _fitted_x(self) -> Any:
        """The design with any predicted random effects."""
        return self._with_units(self.x, None, None, None)[0] if DRAWS in self.x else self.x

    def _with_units(
        self, x: Any, data: Any, rows: Any, random: str | None
    ) -> tuple[Any, prediction.Units | None]:
        """A design with its rows' effects, and how those vary. `data` holds any new rows."""
        if DRAWS in self.x:
            return self._with_draws(x, data, rows, random or "conditional")
        if random is not None:
            raise AutobiasError("This fit has no random effects. Leave random= out.")
        if EFFECT not in self.x:
            return x, None
        effects, grouping = self._effects, self._grouping
        codes = grouping.codes if data is None else grouping.find(Table(data), rows)
        slopes = -(self._whole.coordinates.inverse.T @ effects.slopes).T[codes, None]
        own = np.where(np.isfinite(effects.estimates), effects.own, np.nan)[codes, None, None]
        self._warn_if_robust()
        return x | {EFFECT: effects.estimates[codes]}, {EFFECT: (slopes, own**0.5)}

    def _with_draws(
        self, x: Any, data: Any, rows: Any, kind: str
    ) -> tuple[Any, prediction.Units | None]:
        kind = check_choice("choice of random=", kind, ("conditional", "marginal", "zero"))
        x = {key: values for key, values in x.items() if key != DRAWS}
        if kind != "conditional":
            zeros = np.zeros((len(x["beta"]), self.model.random))
            return x | {DRAWS: zeros} if kind == "zero" else x, None
        try:
            codes = self._grouping.codes if data is None else self._grouping.find(Table(data), rows)
        except AutobiasError as error:
            raise AutobiasError(f'{error} For other clusters, use random="marginal".') from None
        u, cov, slopes = self._predicted
        own = slopes @ self._whole.coordinates.inverse, np.linalg.cholesky(cov)
        return x | {DRAWS: u[codes]}, {DRAWS: take(own, codes)}

    @cached_property
    def _hazards(self) -> Hazards:
        if not isinstance(self._reading.structure.family, Cox):
            raise AutobiasError("Hazards and survival curves are those of a families.Cox fit.")
        axes = self._axes
        return Hazards(self._whole, np.asarray(self.coef, float), axes)

    def baseline_hazard(self, times: Any = None) -> Any:
        """A Cox fit's `cumulative_hazard` and its `se`, where every column and the offset are 0.

        The DataFrame has a row for each event time of each stratum, with the numbers `at_risk` and
        of `events` then; or one for each of `times`. It is NaN past a stratum's follow-up.
        """
        hazards, grouping = self._hazards, self._grouping
        strata = np.unique(self.x[GROUP]).astype(int)
        zeros = {"beta": np.zeros((len(strata), len(self.coef)))}
        table, rows = hazards.curves(zeros, strata, times, 0.95)
        table = table.loc[:, :"hazard_se"].rename(columns={"hazard_se": "se"})
        return table.set_axis(grouping.labels[strata[rows]]) if grouping.columns else table

    def survival(
        self, data: Any, times: Any = None, *, level: float = 0.95, offset: Any = None
    ) -> Any:
        """A Cox fit's survival curves, as a DataFrame that is indexed like the rows of `data`.

        Each row has a line for each event time of its stratum, with the `time`, `survival`, its
        `se`, its limits `lower` and `upper`, and the `cumulative_hazard`. The limits are made on
        the log of that.

        Args:
            data: The covariates and strata of each curve, as a frame or a dict of columns.
            times: Other times to give them at. They are NaN past the stratum's follow-up.
            level: The coverage aimed at, at each time.
            offset: As for `predict`.
        """
        table, rows, _ = self._curves(data, times, level, offset)
        shown = table[["time", "survival", "se", "lower", "upper", "cumulative_hazard"]]
        return shown.set_axis(Table(data).index[rows])

    def _curves(
        self, data: Any, times: Any, level: float, offset: Any
    ) -> tuple[pd.DataFrame, np.ndarray, dict[int, float]]:
        """The curves, the position in `data` of each line, and where each curve ends."""
        hazards, covariates = self._hazards, self._reading.covariates
        frame, _ = prediction.new_rows(covariates, data, offset)
        strata = self._grouping.find(Table(data), frame.index)
        table, rows = hazards.curves(covariates.for_new_rows(frame), strata, times, level)
        return (
            table,
            np.asarray(frame.index)[rows],
            dict(zip(frame.index, hazards.ends[strata], strict=True)),
        )
