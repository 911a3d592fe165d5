"""A fitted regression."""

import textwrap
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from autobias.core.errors import AutobiasError, warn
from autobias.core.status import Status
from autobias.estimation.bound import BoundModel
from autobias.estimation.recipe import Recipe
from autobias.inference.functionals import read_functional, standard_axes
from autobias.inference.intervals import check_choice
from autobias.likelihood.frequencies import noting_weights
from autobias.regression import diagnostics, prediction
from autobias.regression.effects import read_effect
from autobias.regression.reading import Reading
from autobias.regression.separation import MOST_ENTRIES, Separation, find_separation
from autobias.results.fit import Fit
from autobias.results.quantity import DRAWS, Quantity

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

    def __init__(self, fitted: BoundModel, recipe: Recipe, reading: Reading) -> None:
        super().__init__(fitted, recipe)
        self._reading, outcome = reading, reading.outcome
        self.formula, self.family = reading.formula, reading.structure.family
        self.x, self.y, self.weights = reading.x, outcome.y, outcome.weights
        if "trials" in self.x and np.all(self.weights == (self.x["trials"] > 0)):
            # These weights only mark rows without trials, which are empty in a study too.
            self.model = noting_weights(self.model, None)
        self.categories, self.dropped = list(outcome.labels), reading.dropped
        matrices = reading.covariates.matrices.values()
        self.aliased = list(dict.fromkeys(name for matrix in matrices for name in matrix.aliased))
        self.notes = (*reading.notes, *self.notes)
        if not self.converged:
            edge = self.family._beyond_the_edge() if self.status == Status.BOUNDARY else None
            self.notes += tuple(self.family._advice(self.params) or filter(None, [edge]))
        if self.method == "ml" and self.status != Status.INFINITE and self._quick_separation:
            self.notes += (
                f"{self._quick_separation} The values shown are only where the solver stopped. "
                'Use method="mean" for finite estimates.',
            )

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], arrays: Any) -> Fit:
        return Fit.tree_unflatten(static, arrays)

    @property
    def _theta(self) -> np.ndarray:
        """The estimate or, where it is infinite, a point at which the fit has reached its limit."""
        return self._case().bound.coordinates.to_theta(self._whole.solution.phi)

    def _by_row(self, values: np.ndarray, name: str) -> Any:
        if values.ndim == 1:
            return pd.Series(values, self._reading.index, name=name)
        return pd.DataFrame(values, self._reading.index, self.categories)

    @cached_property
    def fitted(self) -> Any:
        """The fitted means as a Series, or the categories' probabilities as a DataFrame."""
        mean, layout = self._reading.structure.mean, self._layout
        values = diagnostics.over_rows(
            lambda flat, x: mean(layout.unflatten(flat), x).value, self._theta, self.x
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
            diagnostics.residuals(self._reading, self._whole, self._theta, kind), kind
        )

    @cached_property
    def leverages(self) -> Any:
        """Each row's share of the information on the mean's coefficients: a GLM's hat values."""
        self._case(allow_infinite=False)
        of_mean = np.zeros(len(self.coef), bool)
        positions = self._layout.unflatten(np.arange(len(of_mean)))
        for block in self._reading.structure.blocks:
            of_mean[positions[block.key]] = block.key == "beta" or bool(block.labels)
        return self._by_row(diagnostics.leverages(self._whole, of_mean), "leverage")

    def predict(
        self, data: Any = None, kind: str = "mean", *, level: float = 0.95, offset: Any = None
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
        """
        case, reading = self._case(allow_infinite=False), self._reading
        axes = standard_axes(case.bound.coordinates, case.found.cov[0])
        function, labels = prediction.predicted(reading, kind)
        x, index, rows = self.x, reading.index, slice(None)
        if data is not None:
            frame, index = prediction.new_rows(reading.covariates, data, offset)
            x, rows = reading.covariates.for_new_rows(frame), frame.index
        elif offset is not None:
            raise AutobiasError("offset= goes with new data. Pass the rows to predict as well.")
        numbers = np.full((len(index), len(labels) or 1, 4), np.nan)
        numbers[rows] = prediction.predict_rows(function, self._layout, self.coef, axes, x, level)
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

        Args:
            kind: "prediction", "difference", "marginal" (a slope; for a factor, a difference),
                "odds_ratio", "risk_ratio" or "rate_ratio". A ratio is between averaged means.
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
        tau, names, scale, fact, bounds = read_effect(self._reading, kind, of, at, others)
        functional = read_functional(tau, self._layout, kind, names)
        return Quantity(
            self, tau, functional, method, scale, replicates, key, facts=(fact,), bounds=bounds
        )

    @property
    def _margin_entries(self) -> int:
        return len(self.y) * len(self.coef) * max(2, len(self.categories))

    @cached_property
    def _separation(self) -> Separation | None:
        margins, free = diagnostics.margins(self._reading, self._layout), self._whole.free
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
            raise AutobiasError(
                f"There is no linear programme for separation under {self.family}. Fit with "
                'method="ml" and look at fit.infinite.'
            )
        return self._separation

    def _facts(self) -> list[str]:
        facts = [
            f"Formula: {textwrap.shorten(self.formula, 500)}",
            " ".join([f"Family: {self.family}.", *self._reading.outcome.facts]),
            *super()._facts(),
        ]
        if self.method != "ml" and self._quick_separation:
            facts.append(str(self._quick_separation))
        return facts
