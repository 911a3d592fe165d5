"""A fitted regression."""

import re
import textwrap
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from autobias.core.arrays import take, with_lane
from autobias.core.errors import AutobiasError, Remark, UnknownNameError, listing, warn
from autobias.core.random import raw_words
from autobias.core.scopes import callers_variables
from autobias.core.shapes import Scalar, Tree
from autobias.core.status import Status
from autobias.estimation.bound import FittedModel
from autobias.estimation.influence import RowInfluence
from autobias.estimation.recipe import Recipe, fixed_values, solve
from autobias.estimation.sandwich import read_clusters
from autobias.estimation.solution import UnitEffects
from autobias.inference import quantities
from autobias.inference.covariance import at_least_the_models, free_moves, sandwich_factor
from autobias.inference.functionals import Taylor, read_functional, standard_axes
from autobias.inference.intervals import check_choice, tail_probabilities, wald_limits
from autobias.inference.leverage import REASON
from autobias.inference.targets import Target
from autobias.io.records import Missing, Record
from autobias.likelihood.clustering import DRAWS
from autobias.likelihood.columns import as_numbers
from autobias.likelihood.frequencies import noting_weights
from autobias.likelihood.grouped import EFFECT, GROUP
from autobias.likelihood.labels import Origin
from autobias.likelihood.model import Model, restored_support, support_record, with_support
from autobias.likelihood.weights import FREQUENCY, PRECISION, Weights, frequency
from autobias.numerics.counting import Groups
from autobias.regression import diagnostics, prediction
from autobias.regression import record as records
from autobias.regression.calls import Call, carried, solved, updated
from autobias.regression.dummies import (
    Factor,
    absorbed_within,
    absorbing,
    as_if_absorbed,
    small_levels,
)
from autobias.regression.effects import (
    WithDummies,
    needs_correction,
    read_cases,
    read_effect,
    sampling_covariance,
)
from autobias.regression.estimability import Estimability
from autobias.regression.families.base import Family
from autobias.regression.families.partial import Cox, Relative
from autobias.regression.frames import Table, rows_of
from autobias.regression.groups import Grouping
from autobias.regression.prediction import Hazards, Sampled
from autobias.regression.random_terms import RANDOM
from autobias.regression.reading import Reading
from autobias.regression.separation import MOST_ENTRIES, Separation, find_separation
from autobias.results.estimates import read_only
from autobias.results.fit import Fit
from autobias.results.quantity import SIMULATED_COEFFICIENTS, Quantity
from autobias.results.storing import Given, no_code
from autobias.simulation.procedures import CovarianceAdjustment

# The largest logarithm of a float64, with room for a standard error many times the value.
_LARGEST_LOG = 690
# Past this many numbers, a summary does not wait for the linear programmes.
_QUICK_SEPARATION = 200_000


@jax.tree_util.register_pytree_node_class
class RegressionFit(Fit):
    """The result of `autobias.regress`: a `Fit` that knows its formula and data.

    `params` is a dict. It has the first predictor's coefficients under "beta", and the family's
    further parameters under their names.

    Attributes:
        formula: The formula.
        family: The family.
        x: The design, as `fit.model` takes it. Each matrix has the key of its coefficients.
        y: The responses, with labels as their positions in `categories`.
        weights: The rows' frequencies, or None.
        categories: The labels of a multinomial or ordinal response, in the model's order.
        dropped: How many rows were left out for missing values.
        aliased: The columns that were left out as constant or as combinations of others.
    """

    _RECORD = "regression"

    x: dict[str, np.ndarray]
    y: np.ndarray
    weights: np.ndarray | None
    family: Any
    _read: Reading | Missing
    _call: Call
    _of_mean: np.ndarray
    _df_resid: Scalar
    _stored: Record

    _RESTS_ON_THE_COVARIANCE = ("_hazards", "_with_dummies")

    def __init__(self, fitted: FittedModel, recipe: Recipe, reading: Reading, call: Call) -> None:
        super().__init__(fitted, recipe)
        self._read = reading
        self._call = call
        outcome = reading.outcome
        self.formula = " ".join(reading.formula.split())
        self.family = reading.structure.family
        self.x = reading.x
        self.y = outcome.y
        self.weights = outcome.weights
        read_only(*self.x.values(), self.y, self.weights)
        if "trials" in self.x and np.all(self.weights == (self.x["trials"] > 0)):
            # These weights only mark rows without trials, which are empty in a study too.
            self.model = noting_weights(self.model, None)
        self.categories = list(outcome.labels)
        self.dropped = reading.dropped
        self.aliased, self.notes = list(reading.aliased), (*reading.notes, *self.notes)
        places = self._layout.unflatten(np.arange(len(self.coef)))
        self._own_scale = tuple(int(places[key]) for key in reading.structure.unlinked)
        self._own_scale += tuple(map(int, places[RANDOM])) if reading.structure.random else ()
        self._of_mean = np.zeros(len(self.coef), bool)
        for block in reading.structure.blocks:
            self._of_mean[places[block.key]] = block.key == "beta" or bool(block.labels)
        counted = self._of_mean | (not self.family._has_deviance)
        self._df_resid = self.n - int(np.sum(counted & fitted.free))
        if reading.structure.absorbs:
            self._df_resid -= self._absorbed
            self.notes += tuple(self._infinite_unit_notes())
        elif getattr(fitted.model.loglik, "by_group", False):
            self._df_resid += fitted.likelihood.weights.sum() - self.n
        if not (self.status == Status.CONVERGED or (fitted.kind.has_variances and self.converged)):
            edge = self.family._beyond_the_edge() if self.status == Status.BOUNDARY else None
            self.notes += tuple(self.family._advice(self.params) or filter(None, [edge]))
        if self.method == "ml" and self.status != Status.INFINITE and self._quick_separation:
            self.notes += (
                f"{self._quick_separation} The values shown are only where the solver stopped. "
                'Use method="mean" for finite estimates.',
            )

    @property
    def _reading(self) -> Reading:
        no_code(self._read, "model")
        assert isinstance(self._read, Reading)
        return self._read

    @property
    def _kept(self) -> np.ndarray:
        return self._read.kept if isinstance(self._read, Reading) else self._problem["kept"]

    def _check_new_design(self, x: Any, given: Weights) -> None:
        weights = given.values
        if weights is not None and given.kind != FREQUENCY and self._call.weights.kind == PRECISION:
            raise AutobiasError(
                "This fit's precision weights are part of its design, which a simulation takes "
                "from it. Leave weights out; or to repeat rows, give autobias.weights.frequency(w)."
            )
        if x is not None and not (isinstance(x, Mapping) and set(x) == set(self.x)):
            raise AutobiasError(
                f"For a regression, x is a design like fit.x: a dict of {listing(self.x)}. For "
                "other rows, fit those with fit.update(data=...), and give truth=fit.params."
            )
        if x is None and EFFECT in self.x and self._infinite_unit_notes():
            warn(
                "Some units of this fit have infinite effects, so their responses are all alike "
                'in every data set that is drawn from it. A fit by method="mean" has none.'
            )
        if x is not None or weights is None:
            return
        reading = self._reading
        fitted = self._reading.outcome.weights
        has_both = "trials" in self.x and self._call.weights.values is not None
        if has_both and (fitted is None or all(fitted == (self.x["trials"] > 0))):
            raise AutobiasError(
                "This fit's weights are its trials, which a simulation takes from it. Leave "
                'weights out; for other trials, give x=fit.x | {"trials": ...}.'
            )
        if isinstance(weights, str) or np.shape(weights) == reading.kept.shape:
            table = reading.table
            column = table.column(weights) if isinstance(weights, str) else weights
            counts = as_numbers(table.aligned(column, "weights"), "weights")
            if lost := np.sum(counts[~reading.kept] > 0):
                warn(f"Only the fit's rows are drawn. Others with a positive weight: {lost:,}.")

    @cached_property
    def _model_record(self) -> Record:
        """The family says the rest."""
        support = self.model.support
        is_inferred = self._reading.model.support is None
        return {"inferred_support": support_record(support if is_inferred else None)}

    def _record(self) -> Record:
        if isinstance(self._read, Missing):
            return super()._record() | {"regression": self._stored}
        part = records.regression_record(
            self._read, self._call, self._robust and self._robust.clusters
        )
        part |= {"of_mean": self._of_mean, "own_scale": self._own_scale, "df_resid": self._df_resid}
        return super()._record() | {"regression": part}

    def _file_record(self) -> Record:
        return records.for_a_file(self._record())

    def _restore_model(self, record: Record, given: Given) -> tuple[Model | Missing, Origin, bool]:
        part = record["regression"]
        problem = record["problem"]
        family = records.restored_family(part["family"], given.model)
        self._call = call = records.restored_call(part, problem, family, given)
        self._of_mean = part["of_mean"]
        self._own_scale = part["own_scale"]
        self._df_resid = part["df_resid"]
        origin = call.data.origin(problem["kept"])
        public: dict[str, Any] = {name: problem[name] for name in ("x", "y", "weights")}
        public |= {name: part[name] for name in ("dropped", "aliased")}
        public |= {"formula": " ".join(call.formula.split()), "categories": list(part["labels"])}
        vars(self).update(public, family=None if isinstance(family, Missing) else family)
        if isinstance(family, Missing):
            self._read = family
            self._stored = part
            return family, origin, False
        self._read = records.restored_reading(part, problem, call, self._layout.terms)
        self.x = self._read.x
        read_only(*self.x.values(), self.y, self.weights)
        model = self._read.model
        inferred = restored_support(record["model"]["inferred_support"])
        is_ours = given.model is None and not records.has_functions(part["family"])
        return with_support(model, model.support or inferred), origin, is_ours

    @property
    def _grouping(self) -> Grouping:
        assert self._reading.grouping is not None
        return self._reading.grouping

    @property
    def _axes(self) -> np.ndarray:
        case = self._located()
        return standard_axes(case.coordinates, case.found.cov[0])

    @property
    def _axes_of_mean(self) -> np.ndarray:
        """Where only a parameter such as the inflation went to 0, the simpler family's."""
        coordinates, found = self._located(None, Status.INFINITE)[:2]
        places = self._layout.unflatten(np.arange(len(self.coef)))
        spare = [places[key] for key in self._reading.structure.family._without if key in places]
        is_gone = np.isin(np.arange(len(self.coef)), [at for at in spare if np.ndim(at) == 0])
        is_gone &= found.drift[0] == -1
        if not is_gone.any() or found.drift[0][~is_gone].any():
            return self._axes
        rest = coordinates.inverse[:, ~is_gone] @ coordinates.basis[~is_gone]
        return standard_axes(coordinates, rest @ found.cov[0] @ rest.T)

    @cached_property
    def _effects(self) -> UnitEffects:
        self._located(None, Status.INFINITE)
        return self._whole.kind.unit_effects(self._whole)

    @cached_property
    def _with_dummies(self) -> WithDummies:
        return WithDummies(self)

    def _for_effects(self, others: str) -> "RegressionFit | WithDummies":
        """The fit whose parameters determine the mean."""
        self._check_unchanged()
        if EFFECT not in self.x:
            return self
        if self._is_sampled and self._robust is None and self.converged:
            # The model's own variance, which would serve for the effects, ignores the weights.
            return self.robust()._for_effects(others)
        if others == "average" and self._infinite_unit_notes():
            raise AutobiasError(
                "Some units have infinite effects, so there is no average case. Use "
                'others="observed", or fit with method="mean".'
            )
        return self._with_dummies

    def _absorption_lines(self) -> list[str]:
        if EFFECT not in self.x:
            return []
        return [f"Absorbed: {self._absorbed:,} effects of {self._grouping.columns[0]}."]

    def _infinite_unit_notes(self) -> list[str]:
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
    def bic(self) -> Scalar:
        """Schwarz's criterion. For survival times the sample size is the number of events."""
        if not isinstance(self.family, Cox):
            return super().bic
        events = self.y[:, -1] @ (np.ones(len(self.y)) if self.weights is None else self.weights)
        return self._criterion(np.log(events))

    def _infinite_by_ml(self, most_entries: int) -> list[str]:
        """With strata or units there is no linear programme for separation, so ML is tried."""
        if not self._reading.structure.compares_within or self.x["beta"].size > most_entries:
            return []
        fitted = self._whole
        recipe = self._recipe
        data = fitted.data
        fixed = fixed_values(fitted)
        weights = frequency(data.weights)
        try:
            ml = solve(recipe.model, data.y, data.x, recipe.init, "ml", weights, fixed, None)
        except AutobiasError:
            return []
        return [self.names[j] for j in np.flatnonzero(ml[0].solution.drift != 0)]

    def _warn_if_robust(self) -> None:
        if self._robust is not None:
            warn(
                "A unit's few rows give no robust error for its effect, so these standard errors "
                "rest on the model's own variance. Those of the coefficients are robust."
            )

    def unit_effects(self, level: float = 0.95) -> pd.DataFrame:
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
    def _labels(self) -> pd.Index:
        return self._grouping.labels

    def _on_own_scale(self) -> tuple[np.ndarray, list[str]]:
        random = self._reading.structure.random
        assert random is not None
        coordinates, found = self._point
        entries = coordinates.to_theta(found.phi)[-len(random.pairs) :]
        return random.root(entries), random.effects

    @property
    def _fitted_x(self) -> Tree:
        """The design with any predicted random effects."""
        return self._with_units(self.x, None, None, None)[0] if DRAWS in self.x else self.x

    def _with_units(
        self, x: Tree, data: Any, rows: pd.Index | slice | None, random: str | None
    ) -> tuple[Tree, prediction.Units | None]:
        """A design with its rows' effects, and how those vary. `data` holds any new rows."""
        if DRAWS in self.x:
            return self._with_draws(x, data, rows, random or "conditional")
        if random is not None:
            raise AutobiasError("This fit has no random effects. Leave random= out.")
        if EFFECT not in self.x:
            return x, None
        effects = self._effects
        grouping = self._grouping
        codes = grouping.codes if data is None else grouping.find(Table(data), rows)
        slopes = -(self._whole.coordinates.inverse.T @ effects.slopes).T[codes, None]
        variances = np.where(np.isfinite(effects.estimates), effects.variances, np.nan)[
            codes, None, None
        ]
        self._warn_if_robust()
        return x | {EFFECT: effects.estimates[codes]}, {EFFECT: (slopes, variances**0.5)}

    def _with_draws(
        self, x: Tree, data: Any, rows: pd.Index | slice | None, kind: str
    ) -> tuple[Tree, prediction.Units | None]:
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
        errors = slopes @ self._whole.coordinates.inverse, np.linalg.cholesky(cov)
        return x | {DRAWS: u[codes]}, {DRAWS: take(errors, codes)}

    @cached_property
    def _hazards(self) -> Hazards:
        if not isinstance(self._reading.structure.family, Cox):
            raise AutobiasError("Hazards and survival curves are those of a families.Cox fit.")
        axes = self._axes
        fitted = self._whole
        sampled = None
        if (robust := self._robust) is not None or self._is_sandwich or self._is_sampled:
            labels = self._clusters_of_method if robust is None else robust.numbers
            clusters = None if labels is None else read_clusters(labels, fitted, "clusters")
            if clusters is None and self._is_sampled:
                clusters = Groups(np.arange(fitted.data.n), fitted.data.n)
            kind = "HC0" if robust is None else robust.kind
            factor = sandwich_factor(fitted, kind, clusters, self.df_resid)
            sampled = Sampled.of(fitted, clusters, factor)
        return Hazards(fitted, np.asarray(self.coef, float), axes, sampled)

    def baseline_hazard(self, times: Any = None) -> pd.DataFrame:
        """A Cox fit's `cumulative_hazard` and its `se`, where every column and the offset are 0.

        The DataFrame has a row for each event time of each stratum, with the numbers `at_risk` and
        of `events` then; or one for each of `times`. It is NaN past a stratum's follow-up.
        """
        hazards = self._hazards
        grouping = self._grouping
        strata = np.unique(self.x[GROUP]).astype(int)
        zeros = {"beta": np.zeros((len(strata), len(self.coef)))}
        table, rows = hazards.curves(zeros, strata, times, 0.95)
        logs = table.pop("log_hazard")
        if (logs := logs[np.isfinite(logs) & (abs(logs) > _LARGEST_LOG)]).size:
            raise AutobiasError(
                f"Where every column is 0 the cumulative hazard is about exp({logs.iloc[0]:,.0f}), "
                "which no float holds: 0 is far from the data. Centre the covariates, as in "
                "I(year - 2000), or ask fit.survival for the curve at values of your choice."
            )
        table = table.loc[:, :"hazard_se"].rename(columns={"hazard_se": "se"})
        return table.set_axis(grouping.labels[strata[rows]]) if grouping.columns else table

    def survival(
        self, data: Any, times: Any = None, *, level: float = 0.95, offset: Any = None
    ) -> pd.DataFrame:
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
        hazards = self._hazards
        covariates = self._reading.covariates
        frame, _ = prediction.new_rows(covariates, data, offset)
        strata = self._grouping.find(Table(data), frame.index)
        x = covariates.for_new_rows(frame)
        table, rows = hazards.curves(x, strata, times, level)
        table.loc[self._undetermined(data, frame, x, "beta")[rows], "cumulative_hazard":] = np.nan
        if self._leverage_one is not None:
            lone = self._noted(self._leverage_one.by_slopes(x["beta"] - self.x["beta"].mean(0)))
            table.loc[lone[rows], ["hazard_se", "se", "lower", "upper"]] = np.nan
        return (
            table,
            np.asarray(frame.index)[rows],
            dict(zip(frame.index, hazards.ends[strata], strict=True)),
        )

    @cached_property
    def _estimability(self) -> Estimability:
        return Estimability(self._reading)

    def _undetermined(self, data: Any, frame: pd.DataFrame, x: Tree, *keys: str) -> np.ndarray:
        """The new rows in which the data leave one of these predictors open, with a warning."""
        if not self._estimability:
            return np.zeros(len(frame), bool)
        table = Table(data)
        has_sets = self._reading.structure.compares_within
        is_placed = has_sets and set(self._grouping.columns) <= set(table.names)
        groups = self._grouping.find(table, frame.index) if is_placed else None
        return self._open_rows(frame, x, groups, keys)

    def _undetermined_without_weight(self, *keys: str) -> np.ndarray:
        """The same for the fit's own rows. One that has no weight may be like none that has."""
        if self.weights is None or self.weights.all() or not self._estimability:
            return np.zeros(len(self.y), bool)
        has_sets = self._reading.structure.compares_within
        groups = self.x[GROUP].astype(int) if has_sets else None
        return self._open_rows(self._reading.covariates.frame, self.x, groups, keys)

    @property
    def _in_mean(self) -> list[str]:
        """The predictors that it depends on: the first, unless the family works its mean out."""
        return ["beta"] if type(self.family)._mean is Family._mean else list(self.x)

    def _open_rows(
        self, frame: pd.DataFrame, x: Tree, groups: np.ndarray | None, keys: tuple[str, ...]
    ) -> np.ndarray:
        is_open = np.zeros(len(frame), bool)
        for key, departures in self._estimability.of_new_rows(frame, x, groups).items():
            is_open |= departures.any(axis=1) & (key in keys)
        if is_open.any():
            warn(
                f"The result is NaN in {rows_of(frame.index[is_open])}. {self._estimability.reason}"
            )
        return is_open

    @classmethod
    def _made(cls, call: Call) -> Self:
        fitted, recipe, reading, call = solved(call)
        fit = cls(fitted, recipe, reading, call)
        for note in fit.notes[len(reading.notes) :]:
            warn(note)
        if fit._small_levels:
            factor, model = fit._small_levels
            lane = with_lane((fitted.y, fitted.solution, raw_words(0)))
            [cov] = as_if_absorbed(model, fitted, *lane, factor=factor).cov
            if not np.array_equal(cov, fitted.solution.cov, equal_nan=True):
                fit._own_cov = fitted.solution.cov
                fit._model_errors += f", allowing for the few rows in each level of {factor.name}"
                fit._take_covariance(cov)
        is_shares = fit._is_quasi and not fit._is_sandwich
        return fit._for_shares() if is_shares else fit._with_its_clusters()

    @cached_property
    def _small_levels(self) -> tuple[Factor, Model] | None:
        """Any factor of many small levels, and the model that absorbs it."""
        factor = small_levels(self._whole)
        return (factor, model) if factor and (model := absorbing(self._reading)) else None

    @property
    def _cov_adjustment(self) -> CovarianceAdjustment | None:
        found = None if self._robust else self._small_levels
        return found and partial(as_if_absorbed, found[1])

    def _for_samples_of(self, clusters: Groups) -> tuple[FittedModel, Recipe] | None:
        return absorbed_within(self._reading, self._whole, clusters)

    @property
    def _kind_for_shares(self) -> str:
        """Absorbed effects, or many small levels, take a lasting share of the residuals."""
        return "HC1" if EFFECT in self.x or self._small_levels else "HC0"

    def _for_shares(self) -> Self:
        """A fractional response does not have the variance of whole successes."""
        if self.converged:
            return self.robust(self._kind_for_shares)
        coordinates, found = self._point
        self._location = coordinates, found._replace(cov=found.cov * np.nan)
        self.cov = self.cov * np.nan
        read_only(self.cov)
        self.notes += (Remark("Shares need a sandwich for their errors, and this fit has none."),)
        return self

    def robust(self, kind: str = "HC1", clusters: Any = None) -> Self:
        fit = super().robust(kind, clusters)
        found = self._quick_separation
        separated = found.infinite if found else self._infinite_by_ml(_QUICK_SEPARATION)
        if not separated:
            return fit
        chosen = np.isin(self.names, list(separated))
        fit._take_covariance(at_least_the_models(self._whole, fit._point[1].cov, chosen))
        note = (
            f"The data are separated in {listing(separated)}, where residuals are near zero and "
            "show no variance. So the standard errors there are at least the model's own."
        )
        fit._caveats += (note,)
        fit.notes += (note,)
        warn(note)
        return fit

    def update(self, formula: str | None = None, **changes: Any) -> Self:
        """Fit again, with other values for some arguments of `autobias.regress`, given by name.

        A robust fit stays robust, and takes other `clusters=` too. Rows are dropped afresh for
        missing values.

        Args:
            formula: A dot stands for what was there, as in ". ~ . + age" or ". ~ . - x | . + z".
            **changes: Such as `method=`, `data=` or `family=`.
        """
        changes |= {} if formula is None else {"formula": formula}
        kept = self._kept
        robust = self._robust_after(self._call.method, changes)
        if robust and self._is_quasi and "clusters" not in changes and robust.clusters is None:
            # Such a fit is robust unasked, and the next will be if it has to.
            robust = None if robust.kind == self._kind_for_shares else robust
        is_given = robust is not None and "clusters" in changes
        clusters = changes.pop("clusters") if is_given else robust and robust.clusters
        call = updated(self._call, kept, changes, callers_variables())
        no_code(call.family, "model")
        no_code(call.method, "method")
        if "family" not in changes:
            self._check_unchanged()
        records.check_variables(call._replace(scope={n: call.scope[n] for n in self._call.scope}))
        clusters = clusters if is_given else carried(clusters, kept, "data" in changes, "clusters")
        asked = changes | {"clusters": clusters} if is_given else changes
        call = call._replace(method=self._method_after(call.method, asked, clusters))
        try:
            fit = self._made(call)
        except UnknownNameError as error:
            if call.fixed and "fixed" not in changes and error.kind == "parameter":
                raise AutobiasError(f"{error} The old fit held it fixed: pass fixed=.") from None
            raise
        if robust and not is_given and clusters is None and robust.numbers is not None:
            clusters = self._clusters_for(fit)
            if DRAWS not in fit.x:
                method = self._method_after(call.method, asked | {"clusters": clusters}, clusters)
                fit = fit if method is call.method else self._made(call._replace(method=method))
        return fit.robust(robust.kind, clusters) if robust else fit

    def _clusters_for(self, fit: Self) -> Any:
        """Those of the random term, for an update. None where that one's own stand in."""
        columns = self._grouping.columns
        if DRAWS in fit.x and fit._grouping.columns == columns:
            return None
        table = fit._reading.table
        labels: Any = columns[0]
        try:
            if len(columns) > 1:
                rows = np.flatnonzero(fit._kept)
                labels = Grouping.of(table, columns, rows, len(rows)).codes
            read_clusters(labels, fit._whole, "clusters")
        except AutobiasError as error:
            if DRAWS in fit.x:
                return None
            raise AutobiasError(
                f"{error} The old errors were clustered by {listing(columns)}: pass clusters=."
            ) from None
        return labels

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Any) -> Fit:
        return Fit.tree_unflatten(static, arrays)

    @property
    def df_resid(self) -> Scalar:
        return self._df_resid

    @property
    def _theta(self) -> np.ndarray:
        """The estimate or, where it is infinite, a point at which the fit has reached its limit."""
        located = self._located(None, Status.INFINITE)
        self._check_unchanged()
        return located.coordinates.to_theta(located.found.phi[0])

    def _check_unchanged(self) -> None:
        """Only a user's own link or family can change."""
        if records.has_functions(records.family_record(self._reading.structure.family)):
            super()._check_unchanged()

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series | pd.DataFrame:
        if values.ndim == 1:
            return pd.Series(values, self._reading.index, name=name)
        return pd.DataFrame(values, self._reading.index, self.categories)

    @cached_property
    def fitted(self) -> pd.Series | pd.DataFrame:
        """The fitted means as a Series, or the categories' probabilities as a DataFrame.

        Under a partial or conditional likelihood, they are the expected numbers of events or cases.
        """
        if isinstance(self.family, Relative):
            return (self.y if self.y.ndim == 1 else self.y[:, -1]) - self.residuals().rename(
                "fitted"
            )
        mean = self._reading.structure.mean
        layout = self._layout
        values = diagnostics.over_rows(
            lambda flat, x: mean(layout.unflatten(flat), x).value, self._theta, self._fitted_x
        )
        is_open = self._undetermined_without_weight(*self._in_mean)
        return self._by_row(np.where(is_open, np.nan, values.T).T, "fitted")

    def residuals(self, kind: str = "response") -> pd.Series | pd.DataFrame:
        """Each row's residual, indexed like the data; NaN where its weight is zero.

        Args:
            kind: "response" (observed less fitted), "pearson" (that over the response's standard
                deviation), "deviance", or "score" (the slope of the row's log-likelihood in its
                first predictor). Pearson and deviance residuals are scaled by the dispersion.
        """
        kind = check_choice("kind of residual", kind, diagnostics.RESIDUALS)
        return self._by_row(
            diagnostics.residuals(
                replace(self._reading, x=self._fitted_x), self._whole, self._theta, kind
            ),
            kind,
        )

    @cached_property
    def leverages(self) -> pd.Series:
        """Each row's share of the information on the mean's coefficients: a GLM's hat values.

        Absorbed and random effects count among those coefficients.
        """
        return self._by_row(self._influence().leverages, "leverage")

    @cached_property
    def cooks_distance(self) -> pd.Series:
        """How far the mean's coefficients move without one of a row's observations, by one step.

        It is NaN where the row has no weight, or alone determines a coefficient.
        """
        distances = self._influence().cooks_distances()
        counted = self._whole.likelihood.weights > 0
        return self._by_row(np.where(counted, distances, np.nan), "cooks_distance")

    def _influence(self) -> RowInfluence:
        fitted = self._finite()
        return RowInfluence(fitted.kind.row_terms(fitted), free_moves(fitted, self._of_mean))

    @cached_property
    def deviance(self) -> float:
        """The residual deviance of a GLM, not divided by its dispersion; for categories, −2ℓ."""
        return diagnostics.deviance(
            replace(self._reading, x=self._fitted_x), self._whole, self._theta
        )

    def predict(
        self,
        data: Any = None,
        kind: str = "mean",
        *,
        level: float = 0.95,
        offset: Any = None,
        random: str | None = None,
    ) -> pd.DataFrame:
        """Predictions as a pandas DataFrame of `estimate`, `se`, `lower` and `upper`.

        The limits are Wald confidence limits for the mean, made on the scale of the link. With
        several categories, each row of the data has a row for each `category`. `Cox` and
        `ConditionalLogit` give ratios to the average row. What the data do not determine is NaN.

        Args:
            data: New rows, as a frame or a dict of columns. The default is the fitted rows.
            kind: "mean", "link" for the first linear predictor, or the name of a further
                parameter, such as "precision".
            level: The coverage aimed at.
            offset: The new rows' offset, if the fit's was an array.
            random: With random effects: "conditional", the default, for each row's own cluster;
                "marginal", the mean over all clusters; or "zero", for a cluster with no effect.
        """
        axes = self._axes_of_mean if kind == "mean" else self._axes
        reading = self._reading
        function, labels = prediction.predicted(reading, kind)
        x = self.x
        index = reading.index
        rows = slice(None)
        keys = {"mean": self._in_mean, "link": ["beta"]}.get(kind, [kind])
        if data is not None:
            frame, index = prediction.new_rows(reading.covariates, data, offset)
            x = reading.covariates.for_new_rows(frame)
            rows = frame.index
            undetermined = frame.index[self._undetermined(data, frame, x, *keys)]
        elif offset is not None:
            raise AutobiasError("offset= goes with new data. Pass the rows to predict as well.")
        else:
            undetermined = self._undetermined_without_weight(*keys)
        x = prediction.centred(reading, x) if isinstance(self.family, Relative) else x
        x, units = self._with_units(x, data, rows, random)
        numbers = np.full((len(index), len(labels) or 1, 4), np.nan)
        along = partial(prediction.predict_rows, function, self._layout, self._theta)
        found = along(axes, x, level, units)
        if self._leverage_one is not None:
            known = units and {
                key: (rise, np.zeros_like(root)) for key, (rise, root) in units.items()
            }
            lone = self._leverage_one.by_errors(lambda axes: along(axes, x, level, known)[..., 1])
            found[self._noted(lone), 1:] = np.nan
        numbers[rows] = found
        if kind == "mean":
            numbers[rows] = prediction.within_range(found, self.family._limits(x))
        if lost := np.isnan(numbers[rows, :, 0]).any(axis=1).sum():
            cause = self.family._beyond_the_edge() or "The model is not defined there."
            warn(f"{lost:,} of {len(index):,} predictions are NaN. {cause}")
        numbers[undetermined] = np.nan
        return prediction.prediction_frame(numbers, index, labels)

    def _noted(self, lone: np.ndarray) -> np.ndarray:
        if lone.any():
            warn(f"The sandwich gives {lone.sum():,} of these no standard error. {REASON}")
        return lone

    def effect(
        self,
        kind: str,
        of: Any = None,
        *,
        at: Any = None,
        others: str = "observed",
        method: str | None = None,
        replicates: int = SIMULATED_COEFFICIENTS,
        key: Any = 0,
    ) -> Quantity:
        """A prediction, or the effect of variables on the mean, as a `Quantity`.

        Variables are the data's columns. A change in one passes through every term that uses it.
        Its tables test that a difference or slope is 0, or that a ratio is 1. An effect that the
        data do not determine is NaN, with a warning that says why.

        Args:
            kind: "prediction", "difference", "marginal" (a slope; for a factor, a difference),
                "odds_ratio", "risk_ratio" or "rate_ratio". A ratio is between averaged means. `Cox`
                has only "hazard_ratio", and `ConditionalLogit` only "odds_ratio". The ratios of
                `Weibull` are "time_ratio" and "hazard_ratio", and that of `LogNormal` the first.
            of: A variable or a list of them; by default all. Each level of a factor is compared
                with the first, 1 with 0 in a 0/1 column, and any other number with itself plus 1.
                A number that enters only through indicators or factors moves between its classes.
                `{name: (start, end)}` states the change.
            at: Values to hold variables at: a dict, whose lists are crossed, or a frame of cases.
            others: What the other variables are. "observed" averages the effect over the fitted
                rows. "average" takes one case, with numbers at their means and factors at their
                shares.
            method: As for `autobias.quantity`. The default is "plugin", or "corrected" for an
                average over absorbed effects, or many small levels, whose errors would bias it.
            replicates: As for `autobias.quantity`.
            key: As for `autobias.quantity`.
        """
        fit = self._for_effects(others)
        estimate = fit._layout.unflatten(fit._theta)
        effect = read_effect(self._reading, estimate, kind, of, at, others)
        tau, names, scale, description, bounds, null, reasons, by_row = effect
        functional = read_functional(tau, fit._layout, kind, names)
        is_biased = (
            others == "observed"
            and (isinstance(fit, WithDummies) or self._averages_over_levels(of, at))
            and needs_correction(self._reading, self._whole.estimator, kind)
        )
        is_sampled = self._is_sampled and self.converged
        if method is None:
            method = "corrected" if is_biased else "plugin"
        return Quantity(
            fit,
            tau,
            functional,
            method,
            scale,
            replicates,
            key,
            null=null,
            facts=(description,),
            bounds=bounds,
            reasons=reasons,
            is_recentred=is_biased,
            of_rows=partial(sampling_covariance, fit, by_row) if by_row and is_sampled else None,
        )

    def _averages_over_levels(self, of: Any, at: Any) -> bool:
        """Whether an effect is an average over the many small levels of a factor."""
        if not (self.converged and (found := self._small_levels)):
            return False
        chosen = set(read_cases(self._reading.covariates, at)[0])
        if of is not None and len(names := [of] if isinstance(of, str) else list(of)) == 1:
            chosen.update(names)
        return not any(
            re.search(rf"(?<!\w){re.escape(name)}(?!\w)", found[0].name) for name in chosen
        )

    def _linearised(self, target: Target, with_bias: bool) -> Taylor | None:
        """A sandwich cannot see the levels' errors, so the model gives the bias that they cause."""
        if not (with_bias and self._robust and self._small_levels):
            return None
        case = self._case()
        slopes = quantities.expansion(self._located(), target).slopes
        taylor = quantities.expansion(case, target, quantities.coefficient_bias(case))
        return taylor._replace(slopes=slopes)

    @property
    def _margin_entries(self) -> int:
        return len(self.y) * len(self.coef) * max(2, len(self.categories))

    @cached_property
    def _separation(self) -> Separation | None:
        reading = self._reading
        free = self._estimated.copy()
        if random := reading.structure.random:
            free[-len(random.pairs) :] = False
            reading = replace(reading, structure=replace(reading.structure, random=None))
        elif reading.grouping is not None:
            return None
        margins = diagnostics.margins(reading, self._layout)
        if margins is None:
            return None
        return find_separation(margins[:, free], [self.names[i] for i in np.flatnonzero(free)])

    @property
    def _quick_separation(self) -> Separation | None:
        return self._separation if self._margin_entries <= _QUICK_SEPARATION else None

    @property
    def separation(self) -> Separation:
        """Which ML estimates are infinite, found by linear programming whatever the method.

        It serves binomial and cumulative models whose link is a built-in distribution function,
        multinomial and adjacent-category logits, and log-linear Poisson models.
        """
        if self._margin_entries > MOST_ENTRIES:
            raise AutobiasError(
                f"The search for separation needs {self._margin_entries:,} numbers, past the limit "
                f'of {MOST_ENTRIES:,}. Fit with method="ml" and look at fit.infinite.'
            )
        if self._separation is None:
            absorbed = " with absorbed effects" * (EFFECT in self.x)
            raise AutobiasError(
                f"There is no linear programme for separation under {self.family}{absorbed}. Fit "
                'with method="ml" and look at fit.infinite.'
            )
        return self._separation

    def _describe(self) -> list[str]:
        summary_lines = [
            f"Formula: {textwrap.shorten(self.formula, 500)}",
            " ".join([f"Family: {self.family}.", *self._reading.outcome.summary_lines]),
            *self._absorption_lines(),
            *super()._describe(),
        ]
        if self.method != "ml" and self._quick_separation:
            summary_lines.append(str(self._quick_separation))
        return summary_lines
