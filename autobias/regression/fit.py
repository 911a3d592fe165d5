"""A fitted regression."""

import textwrap
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import jax
import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, UnknownNameError, listing, warn
from autobias.core.scopes import callers_variables
from autobias.core.status import Status
from autobias.estimation.bound import FittedModel
from autobias.estimation.influence import RowInfluence
from autobias.estimation.recipe import Recipe
from autobias.inference.covariance import free_moves
from autobias.inference.functionals import read_functional
from autobias.inference.intervals import check_choice
from autobias.likelihood.frequencies import noting_weights
from autobias.likelihood.grouped import EFFECT
from autobias.regression import diagnostics, prediction, record
from autobias.regression.calls import Call, carried, solved, updated
from autobias.regression.effects import read_effect
from autobias.regression.families.partial import Relative
from autobias.regression.grouped import WithGroups
from autobias.regression.random_terms import RANDOM
from autobias.regression.reading import Reading
from autobias.regression.separation import MOST_ENTRIES, Separation, find_separation
from autobias.results.fit import Fit
from autobias.results.quantity import DRAWS, Quantity
from autobias.results.robust import Robust
from autobias.results.storing import no_code

# Past this many numbers, a summary does not wait for the linear programmes.
_QUICK_SEPARATION = 200_000
_FRACTIONAL = (
    "The response is fractional, so this is a quasi-likelihood. Its standard errors, intervals and "
    "tests take the variance of whole successes, which is usually too large. Use fit.robust()."
)


@jax.tree_util.register_pytree_node_class
class RegressionFit(WithGroups):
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

    def __init__(self, fitted: FittedModel, recipe: Recipe, reading: Reading, call: Call) -> None:
        super().__init__(fitted, recipe)
        self._read, self._call, outcome = reading, call, reading.outcome
        self.formula, self.family = " ".join(reading.formula.split()), reading.structure.family
        self.x, self.y, self.weights = reading.x, outcome.y, outcome.weights
        if "trials" in self.x and np.all(self.weights == (self.x["trials"] > 0)):
            # These weights only mark rows without trials, which are empty in a study too.
            self.model = noting_weights(self.model, None)
        self.categories, self.dropped = list(outcome.labels), reading.dropped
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
            self.notes += tuple(self._on_units())
        elif getattr(fitted.model.loglik, "by_group", False):
            self._df_resid += fitted.likelihood.weights.sum() - self.n
        self._caveats = (_FRACTIONAL,) * (self._is_quasi and not self._is_sandwich)
        self.notes += self._caveats
        if not (self.converged or (fitted.kind.has_variances and fitted.solution.on_edge)):
            edge = self.family._beyond_the_edge() if self.status == Status.BOUNDARY else None
            self.notes += tuple(self.family._advice(self.params) or filter(None, [edge]))
        if self.method == "ml" and self.status != Status.INFINITE and self._quick_separation:
            self.notes += (
                f"{self._quick_separation} The values shown are only where the solver stopped. "
                'Use method="mean" for finite estimates.',
            )

    @classmethod
    def _made(cls, call: Call, is_robust: bool = False) -> Self:
        fitted, recipe, reading, call = solved(call)
        fit = cls(fitted, recipe, reading, call)
        for note in fit.notes[len(reading.notes) :]:
            if not is_robust or note not in fit._caveats:
                warn(note)
        return fit

    def _doubts_of_a_sandwich(self, robust: Robust) -> list[str]:
        doubts = super()._doubts_of_a_sandwich(robust)
        found = self._quick_separation
        if separated := found.infinite if found else self._infinite_by_ml(_QUICK_SEPARATION):
            doubts.append(
                f"The data are separated in {listing(separated)}. Residuals there are "
                "near zero, so the robust standard errors are far too small. Use profile intervals "
                "from the fit before robust()."
            )
        return doubts

    def update(self, formula: str | None = None, **changes: Any) -> Self:
        """Fit again, with other values for some arguments of `autobias.regress`, given by name.

        A robust fit stays robust, and takes other `clusters=` too. Rows are dropped afresh for
        missing values.

        Args:
            formula: A dot stands for what was there, as in ". ~ . + age" or ". ~ . - x | . + z".
            **changes: Such as `method=`, `data=` or `family=`.
        """
        changes |= {} if formula is None else {"formula": formula}
        kept, robust = self._kept, self._robust
        is_given = robust is not None and "clusters" in changes
        clusters = changes.pop("clusters") if is_given else robust and robust.clusters
        call = updated(self._call, kept, changes, callers_variables())
        no_code(call.family, "model")
        no_code(call.method, "method")
        record.check_variables(call._replace(scope={n: call.scope[n] for n in self._call.scope}))
        clusters = clusters if is_given else carried(clusters, kept, "data" in changes, "clusters")
        try:
            fit = self._made(call, robust is not None)
        except UnknownNameError as error:
            if call.fixed and "fixed" not in changes and error.kind == "parameter":
                raise AutobiasError(f"{error} The old fit held it fixed: pass fixed=.") from None
            raise
        return fit.robust(robust.kind, clusters) if robust else fit

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Any) -> Fit:
        return Fit.tree_unflatten(static, arrays)

    @property
    def df_resid(self) -> float:
        return self._df_resid

    @property
    def _theta(self) -> np.ndarray:
        """The estimate or, where it is infinite, a point at which the fit has reached its limit."""
        located = self._located(None, Status.INFINITE)
        return located.coordinates.to_theta(located.found.phi[0])

    def _by_row(self, values: np.ndarray, name: str) -> Any:
        if values.ndim == 1:
            return pd.Series(values, self._reading.index, name=name)
        return pd.DataFrame(values, self._reading.index, self.categories)

    @cached_property
    def fitted(self) -> Any:
        """The fitted means as a Series, or the categories' probabilities as a DataFrame.

        Under a partial or conditional likelihood, they are the expected numbers of events or cases.
        """
        if isinstance(self.family, Relative):
            return (self.y if self.y.ndim == 1 else self.y[:, -1]) - self.residuals().rename(
                "fitted"
            )
        mean, layout = self._reading.structure.mean, self._layout
        values = diagnostics.over_rows(
            lambda flat, x: mean(layout.unflatten(flat), x).value, self._theta, self._fitted_x
        )
        return self._by_row(values, "fitted")

    def residuals(self, kind: str = "response") -> Any:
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
    def leverages(self) -> Any:
        """Each row's share of the information on the mean's coefficients: a GLM's hat values.

        Absorbed and random effects count among those coefficients.
        """
        return self._by_row(self._influence().leverages, "leverage")

    @cached_property
    def cooks_distance(self) -> Any:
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
    ) -> Any:
        """Predictions as a pandas DataFrame of `estimate`, `se`, `lower` and `upper`.

        The limits are Wald confidence limits for the mean, made on the scale of the link. With
        several categories, each row of the data has a row for each `category`.

        Args:
            data: New rows, as a frame or a dict of columns. The default is the fitted rows.
            kind: "mean", "link" for the first linear predictor, or the name of a further
                parameter, such as "precision".
            level: The coverage aimed at.
            offset: The new rows' offset, if the fit's was an array.
            random: With random effects: "conditional", the default, for each row's own cluster;
                "marginal", the mean over all clusters; or "zero", for a cluster with no effect.
        """
        axes, reading = self._axes, self._reading
        function, labels = prediction.predicted(reading, kind)
        x, index, rows = self.x, reading.index, slice(None)
        if data is not None:
            frame, index = prediction.new_rows(reading.covariates, data, offset)
            x, rows = reading.covariates.for_new_rows(frame), frame.index
        elif offset is not None:
            raise AutobiasError("offset= goes with new data. Pass the rows to predict as well.")
        x, units = self._with_units(x, data, rows, random)
        numbers = np.full((len(index), len(labels) or 1, 4), np.nan)
        numbers[rows] = prediction.predict_rows(
            function, self._layout, self._theta, axes, x, level, units
        )
        if lost := np.isnan(numbers[rows, :, 0]).any(axis=1).sum():
            cause = self.family._beyond_the_edge() or "The model is not defined there."
            warn(f"{lost:,} of {len(index):,} predictions are NaN. {cause}")
        if kind == "mean":
            bounds = (np.reshape(bound, (-1, 1, 1)) for bound in self.family._limits(x))
            numbers[rows, :, 2:] = np.clip(numbers[rows, :, 2:], *bounds)
        return prediction.prediction_frame(numbers, index, labels)

    def effect(
        self,
        kind: str,
        of: Any = None,
        *,
        at: Any = None,
        others: str = "observed",
        method: str = "plugin",
        replicates: int = DRAWS,
        key: Any = 0,
    ) -> Quantity:
        """A prediction, or the effect of variables on the mean, as a `Quantity`.

        Variables are the data's columns. A change in one passes through every term that uses it.
        Its tables test that a difference or slope is 0, or that a ratio is 1.

        Args:
            kind: "prediction", "difference", "marginal" (a slope; for a factor, a difference),
                "odds_ratio", "risk_ratio" or "rate_ratio". A ratio is between averaged means. `Cox`
                has only "hazard_ratio", and `ConditionalLogit` only "odds_ratio".
            of: A variable or a list of them; by default all. Each level of a factor is compared
                with the first, 1 with 0 in a 0/1 column, and any other number with itself plus 1.
                `{name: (start, end)}` states the change.
            at: Values to hold variables at: a dict, whose lists are crossed, or a frame of cases.
            others: What the other variables are. "observed" averages the effect over the fitted
                rows. "average" takes one case, with numbers at their means and factors at their
                shares.
            method: As for `autobias.quantity`.
            replicates: As for `autobias.quantity`.
            key: As for `autobias.quantity`.
        """
        tau, names, scale, fact, bounds, null = read_effect(self._reading, kind, of, at, others)
        fit = self._for_effects(others)
        functional = read_functional(tau, fit._layout, kind, names)
        known: Any = {"null": null, "facts": (fact,), "bounds": bounds}
        return Quantity(fit, tau, functional, method, scale, replicates, key, **known)

    @property
    def _margin_entries(self) -> int:
        return len(self.y) * len(self.coef) * max(2, len(self.categories))

    @cached_property
    def _separation(self) -> Separation | None:
        reading, free = self._reading, self._estimated.copy()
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
        facts = [
            f"Formula: {textwrap.shorten(self.formula, 500)}",
            " ".join([f"Family: {self.family}.", *self._reading.outcome.facts]),
            *self._on_absorbing(),
            *super()._describe(),
        ]
        if self.method != "ml" and self._quick_separation:
            facts.append(str(self._quick_separation))
        return facts
